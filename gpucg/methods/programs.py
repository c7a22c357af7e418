"""A lane's program for a recipe: its routines recorded, and what the result does not need pruned."""

from ..base.box import Box
from ..base.caches import cached
from ..codegen import program as ir
from ..codegen.liveness import prune
from . import errors
from .few import FEW, WithHessian, WithProbes
from .many import Many
from .marquardt import Marquardt
from .normal import NORMAL
from .once import Once
from .recipe import Recipe
from .step import ASKED, ASKING, INVERSE, Lane

RESULTS = ("status", "nit", "nfev", "best_f", "best_norm")
TRACED = ("moved", "taken", "took_steepest")


@cached
def lane_program(recipe: Recipe, n: int, traced: bool, deferred: bool = False) -> ir.Program:
    """With `deferred`, a rule whose direction is `a·g + b·d` leaves its update to the start of the next step."""
    default: type[Lane] = Many if n > FEW else WithHessian if recipe.rule.second_order else WithProbes
    searching = default if recipe.scale_free else Lane
    lane: Lane | Marquardt | Once
    if recipe.only_evaluates:
        lane = Once(n)
    else:
        lane = Marquardt(recipe, n) if recipe.rule.gauss_newton else searching(recipe, n, traced, deferred)
    for routine in ("begin", "step", "settle", *["resume"] * (recipe.preconditioner == "host")):
        with lane.m.routine(routine):
            getattr(lane, routine)()
    return prune(lane.m.program(), outputs(recipe, n, traced))


def ports(recipe: Recipe, n: int) -> dict[str, int]:
    """The numbers in each. The reports come last."""
    found = {name: n for name, kind in zip(Box._fields, recipe.bounds, strict=True) if kind == "row"}
    found |= {ASKED: n, ASKING: 1} if recipe.preconditioner == "host" else {}
    found |= {NORMAL: n * (n + 1)} if recipe.given_curvature else {}
    return found | errors.input_ports(recipe.fit_inputs, n) | report_ports(recipe, n)


def report_ports(recipe: Recipe, n: int) -> dict[str, int]:
    """The numbers in each port that the host reads once a lane has ended."""
    if recipe.fit_inputs:
        return errors.output_ports(recipe.fit_inputs, n)
    return {INVERSE: n * (2 * recipe.pairs or n)} if recipe.reports else {}


def outputs(recipe: Recipe, n: int, traced: bool) -> list[ir.Memory]:
    written = (("port", name) for name in (ASKED, ASKING, *report_ports(recipe, n)))
    return [("row", "x"), *written, *(("state", name) for name in RESULTS + TRACED * traced)]
