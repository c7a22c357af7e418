"""The lane step, written once for every back end.

`begin` readies a lane, `step` makes exactly one evaluation, and `settle` moves a lane that has
ended to the best point it saw. Between steps the lane's answer is `x + best·d`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..expr import program as ir
from ..expr.machine import Machine, Value, dot, fma, peak
from ..status import RUNNING, Status
from .directions import Vectors, direction
from .rule import Rule, Step
from .searches import SEARCHES, Point

RESULTS = ("status", "nit", "nfev", "best_f", "best_norm")
TRACED = ("moved", "taken", "took_steepest")

# Each says, from the step and the number of steps since the last restart, whether to restart.
RESTARTS: dict[str, Callable[[Step, Value], Value]] = {
    "none": lambda step, since: False,
    "powell": lambda step, since: abs(step.g_g0) >= 0.2 * step.gg,
    "every-n": lambda step, since: since >= step.n,
    "every-n+1": lambda step, since: since > step.n,
    "angle": lambda step, since: False,  # needs the new direction; see `_turn`
}


@dataclass(frozen=True)
class Recipe:
    """All that shapes the generated step. Tolerances, limits and options are run-time numbers."""

    rule: Rule
    search: str
    restarts: tuple[str, ...]
    euclidean: bool  # the norm of the stopping test
    first_step: str  # "max" or "euclidean": the norm that sizes it; "direction": scale d instead
    pairs: int
    dtype: np.dtype
    fingerprint: Any = None  # a user's rule as traced now, in case its closure has changed


def lane_program(recipe: Recipe, n: int, traced: bool) -> ir.Program:
    lane = _Lane(recipe, n)
    for routine in (lane.begin, lane.step, lane.settle):
        with lane.m.routine(routine.__name__):
            routine()
    return ir.prune(lane.m.program(), outputs(traced))


def outputs(traced: bool) -> list[tuple[str, Any]]:
    return [("row", "x"), *(("state", name) for name in RESULTS + TRACED * traced)]


class _Lane:
    def __init__(self, recipe: Recipe, n: int) -> None:
        self.recipe = recipe
        self.m = m = Machine(n)
        self.s = m.state
        self.x = m.vector("x")
        self.v = Vectors(m.vector("d"), m.vector("g"), m.vector("g0"))
        self.direction = direction(m, recipe.rule, recipe.pairs)
        self.search = SEARCHES[recipe.search](m, recipe.dtype, recipe.rule.newton)
        self.huge = 1e100 if recipe.dtype == np.float64 else 1e30

    def begin(self) -> None:
        s = self.s
        self.m.sweep((self.v.d, 0), (self.v.g0, 0))
        s.status, s.nit, s.nfev, s.alpha = RUNNING, -1, 0, 0
        s.best, s.best_f, s.best_norm, s.unlogged = 0, np.nan, np.nan, True
        s.forced, s.failures, s.steepest, s.idle = True, 0, False, 0

    def step(self) -> None:
        m, s, (d, g, g0), y = self.m, self.s, self.v, self.v.y
        sums = dict(dg=dot(d, g), gg=dot(g, g), peak=peak(g), yg=dot(y, g), yy=dot(y, y), g_g0=dot(g, g0))
        found = m.evaluate(fma(s.alpha, d, self.x), g, **sums)
        trial = Point(s.alpha, found["f"], found["dg"])
        start = s.nfev == 0
        s.nfev, s.moved = s.nfev + 1, False
        finite = np.isfinite(trial.value) & np.isfinite(trial.slope)  # 0·∞ shows a bad gradient at the start too
        norm = found["peak"]
        if self.recipe.euclidean:  # the sum of squares can underflow, but is never truly the smaller
            norm = np.maximum(np.sqrt(found["gg"]), norm)

        verdict, forced = self.search.judge(trial, finite), s.forced != 0
        accept = verdict.accept | (forced & finite)
        converged = (verdict.may_stop | accept) & (norm <= m.param("gtol"))
        better = accept | converged | start | (finite & (trial.value < s.best_f))
        s.best = np.where(better, trial.alpha, s.best)
        s.best_f = np.where(better, trial.value, s.best_f)
        s.best_norm = np.where(better, np.where(finite, norm, np.nan), s.best_norm)
        s.unlogged = np.logical_or(s.unlogged, better)

        outcomes = [
            (converged, Status.CONVERGED),
            (forced & ~finite, Status.NON_FINITE),
            (~start & (trial.value < -self.huge), Status.UNBOUNDED),
            (accept & (s.nit + 1 >= m.param("maxiter")), Status.MAXITER),
            (s.nfev >= m.param("maxfev"), Status.MAXFEV),
        ]
        status: Value = RUNNING
        for condition, outcome in reversed(outcomes):
            status = np.where(condition, outcome, status)
        s.status = status
        with m.when((status < 0) & ~accept):
            self._retry(trial, finite)
        with m.when((status < 0) & accept):
            products = {name: found[name] for name in ("gg", "g_g0", "dg", "yg", "yy", "f")}
            before = dict(gg0=s.gg, dg0=s.slope, dd=s.dd, f0=s.f)
            step = Step(**products, **before, alpha=trial.alpha, n=m.param("n"))
            self._watch(step, norm, start, forced)
            self._turn(step, found["peak"], start, forced)

    def settle(self) -> None:
        s = self.s
        s.moved = True  # so that a trace always ends on the answer
        s.status = np.where(s.best_norm <= self.m.param("gtol"), Status.CONVERGED, s.status)
        with self.m.when(s.unlogged):
            self.m.sweep((self.x, fma(s.best, self.v.d, self.x)))
            self._log(s.best)

    def _log(self, alpha: Value) -> None:
        s = self.s
        s.nit, s.moved, s.taken, s.took_steepest = s.nit + 1, True, alpha, s.steepest
        s.best, s.unlogged = 0, False

    def _retry(self, trial: Point, finite: Value) -> None:
        """After a failed search, go to its best point and try −g; a second failure is the end."""
        m, s = self.m, self.s
        failed = self.search.retry(trial, finite)
        runaway = (s.bracketed == 0) & (failed | (s.alpha * s.alpha * s.dd > self.huge))
        with m.when(failed | runaway):
            s.failures, s.forced, s.alpha = s.failures + 1, True, s.best
            hopeless = (s.failures > 1) | ((s.steepest != 0) & (s.best == 0))
            wall = ~(np.isfinite(s.far_f) & np.isfinite(s.far_slope))
            reason = np.where(wall, Status.NON_FINITE, Status.PRECISION_LIMIT)
            fell = runaway & (s.best_f < s.f) & (s.best * s.best * s.dd > self.huge**0.2)
            s.status = np.where(fell, Status.UNBOUNDED, np.where(hopeless, reason, RUNNING))

    def _watch(self, step: Step, norm: Value, start: Value, forced: Value) -> None:
        """End a lane in which neither the value nor the gradient has set a record for long."""
        s = self.s
        lower, flatter = start | (step.f < s.record_f), start | (norm < s.record_norm)
        s.record_f, s.record_norm = np.where(lower, step.f, s.record_f), np.where(flatter, norm, s.record_norm)
        s.idle = np.where(lower | flatter, 0, s.idle + 1)
        s.failures = np.where(lower & ~forced, 0, s.failures)
        s.status = np.where(s.idle > self.m.param("patience"), Status.PRECISION_LIMIT, RUNNING)

    def _turn(self, step: Step, largest: Value, start: Value, forced: Value) -> None:
        """Take the accepted step, and set out on the next direction."""
        m, s, recipe, (d, g, g0) = self.m, self.s, self.recipe, self.v
        self._log(step.alpha)
        s.since_restart = s.since_restart + 1
        restart = forced
        for name in recipe.restarts:
            restart = restart | RESTARTS[name](step, s.since_restart)

        scale: Value = 1  # steepest descent is −scale·g
        if recipe.first_step == "direction":
            scale = np.where(forced, 1 / np.sqrt(step.gg), step.alpha * step.dd / step.gg)
        self._set_out(self.direction.propose(step, self.v, restart, scale), (self.x, fma(step.alpha, d, self.x)))
        s.steepest, s.reach = restart, scale * largest
        steep_enough = -1e-3 * np.sqrt(step.gg) * np.sqrt(s.dd) if "angle" in recipe.restarts else 0
        with m.when(~((s.slope < steep_enough) & (s.dd < np.inf))):
            square = step.gg * scale * scale
            scale = np.where((square < self.huge) & (square > 1 / self.huge), scale, 1 / largest)
            self._set_out(-scale * g)
            s.steepest, s.reach = True, scale * largest
        m.move(g0, g)

        def opening() -> Value:
            """The step of unit length along steepest descent."""
            return 1 / (np.sqrt(s.dd) if recipe.first_step == "euclidean" else s.reach)

        s.f, s.gg, s.forced = step.f, step.gg, False
        s.alpha = 1 if recipe.rule.newton else step.alpha * np.sqrt(step.dd / s.dd)  # as long as the last step
        with m.when(s.steepest):
            s.since_restart = 0
            self.direction.forget()
            s.alpha = opening() if recipe.rule.newton else np.where(s.alpha > 0, s.alpha, opening())
        self.search.open()

    def _set_out(self, new: Value, *also: tuple[Value, Value]) -> None:
        sums = self.m.sweep(*also, (self.v.d, new), slope=dot(new, self.v.g), dd=dot(new, new))
        self.s.slope, self.s.dd = sums["slope"], sums["dd"]
