"""The solver's options, checked at the boundary, with the defaults and protocols filled in."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from ..base.arrays import as_number
from ..base.names import canonical, choose, look_up
from ..tracing.errors import TraceError
from ..tracing.symbolic import lift
from . import three_term, two_term
from .directions import WITH_MEMORY
from .machine import Machine
from .recipe import RESTARTS, Recipe
from .rule import Rule, Step
from .searches import SEARCHES

METHODS: dict[str, Rule] = {
    found.name: found
    for found in (*vars(two_term).values(), *vars(three_term).values(), *WITH_MEMORY)
    if isinstance(found, Rule)
}
ALIASES = {"new1": "bayati1", "new2": "bayati2", "dixon": "cd", "prp": "pr", "cg": "dk", "l-bfgs": "lbfgs"}


class Protocol(NamedTuple):
    search: str = "approx-wolfe"
    restarts: tuple[str, ...] | None = None
    norm: float = math.inf
    gtol: float | None = None
    first_step: str = "max"


_CUBIC_FIT = Protocol("bunday", ("powell", "every-n"), 2, 1e-5, "direction")
PROTOCOLS = {
    "memoryless": _CUBIC_FIT,
    "mdy": _CUBIC_FIT,
    "sampling": Protocol("bunday", (), 2, 2e-5, "direction"),
    "hybrid": Protocol("wolfe", ("angle",), math.inf, 1e-6, "euclidean"),
    "andrei": Protocol("wolfe", ("powell",), math.inf, 1e-6, "euclidean"),
}


@dataclass(frozen=True)
class Settings:
    recipe: Recipe
    options: Mapping[str, float]
    gtol: float
    maxiter: int
    maxfev: int
    c1: float
    c2: float  # of strong-wolfe

    def numbers(self, n: int) -> dict[str, float]:
        """The value of each run-time parameter of the lane step."""
        patience = min(30 + 2 * n, 1000)  # iterations without a record before a lane is given up
        limits = {"gtol": self.gtol, "maxiter": self.maxiter, "maxfev": self.maxfev, "patience": patience}
        return {
            "n": n,
            "epsilon": float(np.finfo(self.recipe.dtype).eps),
            "tiny": float(np.finfo(self.recipe.dtype).tiny),
            "c1": self.c1,
            "c2": self.c2,
            **limits,
            **{f"option {name}": value for name, value in self.options.items()},
        }

    def describe(self) -> dict[str, Any]:
        recipe = self.recipe
        return {
            "method": recipe.rule.name,
            "options": dict(self.options),
            "line_search": recipe.search,
            "restart": list(recipe.restarts),
            "first_step": recipe.first_step,
            "norm": "2" if recipe.euclidean else "inf",
            "stop": "scale-free" if recipe.scale_free else "absolute",
            "gtol": self.gtol,
            "maxiter": self.maxiter,
            "maxfev": self.maxfev,
            "dtype": recipe.dtype.name,
        }


def find_rule(method: str | Rule) -> Rule:
    if isinstance(method, Rule):
        return method
    if not isinstance(method, str):
        raise TypeError("method must be a name, or a function decorated with @gpucg.rule")
    return look_up("method", ALIASES.get(canonical(method), method), METHODS, "`gpucg methods` lists them")


def is_auto(value: object) -> bool:
    return value is None or (isinstance(value, str) and canonical(value) == "auto")


def resolve(
    n: int,
    dtype: np.dtype,
    rule: Rule,
    *,
    options: Mapping[str, float] | None = None,
    line_search: str | None = None,
    restart: str | Sequence[str] | None = None,
    protocol: str | None = None,
    gtol: float | None = None,
    norm: float | str | None = None,
    maxiter: int | None = None,
    maxfev: int | None = None,
    wolfe: tuple[float | None, float | None] = (None, None),
) -> Settings:
    protocol = None if is_auto(protocol) else choose("protocol", protocol, PROTOCOLS)
    base = PROTOCOLS[protocol] if protocol else Protocol()
    if not isinstance(options, Mapping | None):
        raise TypeError("options must be a dict of the rule's parameters")
    preset = {"reset": n} if protocol == "sampling" and rule.memory and "reset" in rule.defaults else {}
    values = rule.options({**preset, **(options or {})})

    restarts = base.restarts
    if restarts is None:
        restarts = () if rule.memory else (choose("restart", rule.restart, RESTARTS),)
    elif protocol == "hybrid" and rule is three_term.scaled_hybrid:
        restarts += ("powell",)
    elif protocol == "sampling" and rule.unit_step:
        restarts = ("every-n",)
    if restart is not None and not is_auto(restart):
        names = restart.split(",") if isinstance(restart, str) else restart
        restarts = tuple(choose("restart", name, RESTARTS) for name in names)

    norm = base.norm if is_auto(norm) else {"inf": math.inf, "2": 2}.get(canonical(norm), norm)
    if norm not in (2, math.inf):
        raise ValueError(f"norm must be 2 or inf, not {norm!r}")
    scale_free = gtol is None and not protocol
    if gtol is None:
        gtol = base.gtol or default_gtol(dtype)
    if not isinstance(gtol, Real) or not 0 <= gtol < math.inf:
        raise ValueError(f"gtol must be a finite number, zero or more, not {gtol!r}")
    most = 2**31 - 1 if dtype == np.float64 else 2**24  # counts are kept in the lane's own type
    maxiter = min(whole("maxiter", maxiter, 0) if maxiter is not None else max(10_000, 200 * n), most)
    maxfev = min(whole("maxfev", maxfev, 1) if maxfev is not None else 100 + 20 * maxiter, most)

    recipe = Recipe(
        rule,
        base.search if is_auto(line_search) else choose("line search", line_search, SEARCHES),
        tuple(sorted(set(restarts) - {"none"})),
        norm == 2,
        base.first_step,
        int(values.get("m", 0)) if rule.memory else 0,
        dtype,
        None if METHODS.get(rule.name) is rule else _fingerprint(rule),
        scale_free,
    )
    return Settings(recipe, values, float(gtol), maxiter, maxfev, *_wolfe(*wolfe, scale_free))


def default_gtol(dtype: np.dtype) -> float:
    return 1e-6 if dtype == np.float64 else 1e-3


def _wolfe(c1: float | None, c2: float | None, scale_free: bool) -> tuple[float, float]:
    if c1 is None and c2 is None:
        return 0.1 if scale_free else 1e-4, 0.1  # a weak demand for decrease lets a step leap onto a plateau
    c1 = 1e-4 if c1 is None else c1
    if c2 is None:  # ours, or else that of SciPy's CG or BFGS
        c2 = next((own for own in (0.1, 0.4) if c1 < own), 0.9)
    if not 0 < c1 < c2 < 1:
        raise ValueError(f"c1 and c2 must satisfy 0 < c1 < c2 < 1, not {c1!r} and {c2!r}")
    return c1, c2


def whole(name: str, value: Any, least: int) -> int:
    value = as_number(value)
    if isinstance(value, bool) or not isinstance(value, Real) or not least <= value < math.inf or value % 1:  # type: ignore[operator]
        raise ValueError(f"{name} must be a whole number, at least {least}, not {value!r}")
    return int(value)  # type: ignore[call-overload, no-any-return]


def _fingerprint(rule: Rule) -> tuple[Any, ...]:
    step = Step(*(Machine.param(field.name) for field in fields(Step)))
    options = {name: Machine.param(f"option {name}") for name in rule.defaults}
    try:
        return tuple(lift(value).node for value in rule.coefficients(step, options))
    except (TraceError, AttributeError) as error:
        raise TypeError(f"cannot trace rule {rule.name!r}: {error}") from None
