"""The lane step, written once for every back end.

`begin` readies a lane, `step` makes exactly one evaluation, and `settle` moves a lane that has
ended to the best point it saw. Between steps the lane's answer is `x + best·d`.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..base.status import RUNNING, Status
from ..codegen import program as ir
from ..codegen.liveness import prune
from .directions import Coefficients, direction
from .machine import Machine, Value, dot, fma, peak
from .rule import Rule, Step, Vectors
from .searches import SEARCHES, Point, larger, smaller

RESULTS = ("status", "nit", "nfev", "best_f", "best_norm")
TRACED = ("moved", "taken", "took_steepest")
FORCED = -1  # as the count of tries: take this trial whatever it gives
MOST_FAILURES = 5  # of searches, in close succession


def _was_quadratic(step: Step) -> Value:
    """Dai and Kou's measure. Where it holds, gradients overlap only because the search was inexact."""
    return abs(2 * step.df - step.alpha * (step.dg0 + step.dg)) < -1e-3 * step.alpha * step.dg0


# Each says, from the step and the number of steps since the last restart, whether to restart.
RESTARTS: dict[str, Callable[[Step, Value], Value]] = {
    "none": lambda step, since: False,
    "powell": lambda step, since: abs(step.g_g0) >= 0.2 * step.gg,
    "adaptive": lambda step, since: abs(step.g_g0) >= np.where(_was_quadratic(step), 1, 0.2) * step.gg,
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


@functools.lru_cache(maxsize=128)
def lane_program(recipe: Recipe, n: int, traced: bool, deferred: bool = False) -> ir.Program:
    """With `deferred`, a rule whose direction is `a·g + b·d` leaves its update to the start of the next step."""
    lane = _Lane(recipe, n, traced, deferred)
    for routine in (lane.begin, lane.step, lane.settle):
        with lane.m.routine(routine.__name__):
            routine()
    return prune(lane.m.program(), outputs(traced))


def outputs(traced: bool) -> list[tuple[str, Any]]:
    return [("row", "x"), *(("state", name) for name in RESULTS + TRACED * traced)]


class _Lane:
    def __init__(self, recipe: Recipe, n: int, traced: bool, deferred: bool) -> None:
        self.recipe, self.traced = recipe, traced
        self.m = m = Machine(n)
        self.s = m.state
        self.x = m.vector("x")
        self.v = Vectors(m.vector("d"), m.vector("g"), m.vector("g0"))
        self.direction = direction(m, recipe.rule, recipe.pairs)
        self.deferred = deferred and isinstance(self.direction, Coefficients) and self.direction.has_two_terms()
        self.search = SEARCHES[recipe.search](m, recipe.dtype, recipe.rule.unit_step)
        self.huge = 1e100 if recipe.dtype == np.float64 else 1e30

    def begin(self) -> None:
        s = self.s
        self.m.sweep((self.v.d, 0), (self.v.g0, 0))
        s.status, s.nit, s.nfev, s.alpha, s.tries = RUNNING, -1, 0, 0, FORCED
        s.best, s.best_f, s.best_norm, s.steepest, s.since_restart = 0, np.nan, np.nan, False, 0
        self.search.begin()
        s.failures, s.failed_at, s.idle, s.record_f, s.record_norm = 0, 0, 0, np.inf, np.inf
        if self.deferred:
            s.due, s.dd = False, 0

    def step(self) -> None:
        self._catch_up()
        m, s, (d, g, g0), y = self.m, self.s, self.v, self.v.y
        sums = {"dg": dot(d, g), "gg": dot(g, g), "yg": dot(y, g), "yy": dot(y, y), "g_g0": dot(g, g0)}
        found = m.evaluate(fma(s.alpha, d, self.x), g, self.recipe.rule.second_order, peak=peak(g), **sums)
        trial = Point(s.alpha, found["f"], found["dg"])
        s.nfev, s.moved = s.nfev + 1, False
        # At the start d is zero, and 0·∞ still shows a bad gradient.
        finite = 0 * trial.value == 0 * trial.slope
        norm = found["peak"]
        if self.recipe.euclidean:  # the sum of squares can underflow, but is never truly the smaller
            norm = np.maximum(np.sqrt(found["gg"]), norm)

        verdict, forced = self.search.judge(trial), s.tries == FORCED
        accept = finite & (verdict.accept | forced)
        converged = finite & (verdict.may_stop | forced) & (norm <= m.param("gtol"))
        better = accept | converged | (finite & (trial.value < s.best_f))
        s.best, s.best_f = np.where(better, trial.alpha, s.best), np.where(better, trial.value, s.best_f)
        s.best_norm = np.where(better, norm, s.best_norm)

        outcomes = {
            Status.MAXFEV: s.nfev >= m.param("maxfev"),
            Status.MAXITER: accept & (s.nit >= m.param("maxiter") - 1),
            Status.UNBOUNDED: ~forced & (trial.value < -self.huge),
            Status.NON_FINITE: forced & ~finite,
            Status.CONVERGED: converged,
        }
        ending = functools.reduce(np.logical_or, outcomes.values())
        with m.when(ending):
            for outcome, condition in outcomes.items():  # a later one outranks an earlier
                s.status = np.where(condition, outcome, s.status)
            s.best_f = np.where(s.nit < 0, trial.value, s.best_f)
        with m.when(~(ending | accept)):
            self._retry(trial, finite)
        with m.when(~ending & accept):
            products = {name: found[name] for name in (*sums, "f")}
            step = Step(**products, gg0=s.gg, dg0=s.slope, dd=s.dd, f0=s.f, alpha=trial.alpha, n=m.param("n"))
            with m.when(~forced & (step.f >= step.f0)):
                self._watch(step.f, norm)
            self._turn(step, found["peak"], forced)

    def settle(self) -> None:
        s = self.s
        self._catch_up()
        s.moved = True  # so that a trace always ends on the answer
        s.status = np.where(s.best_norm <= self.m.param("gtol"), Status.CONVERGED, s.status)
        with self.m.when((s.best > 0) | (s.nit < 0)):
            self.m.sweep((self.x, fma(s.best, self.v.d, self.x)))
            self._log(s.best)

    def _log(self, alpha: Value) -> None:
        s = self.s
        s.nit, s.moved, s.taken, s.took_steepest, s.best = s.nit + 1, True, alpha, s.steepest, 0

    def _retry(self, trial: Point, finite: Value) -> None:
        """After a failed search, go to the best point that it saw. Repeated failures are the end."""
        m, s = self.m, self.s
        failed = self.search.retry(trial, finite)
        open_ended = s.far < s.low
        runaway = open_ended & (s.alpha * s.alpha * s.dd > self.huge)
        with m.when(failed | runaway):
            s.failures, s.failed_at = np.where(s.nit > s.failed_at + 3, 1, s.failures + 1), s.nit
            s.tries, s.alpha = FORCED, s.best
            hopeless = (s.failures >= MOST_FAILURES) | ((s.steepest != 0) & (s.best == 0))
            wall = ~(np.isfinite(s.far_f) & np.isfinite(s.far_slope))
            reason = np.where(wall, Status.NON_FINITE, Status.PRECISION_LIMIT)
            fell = open_ended & (s.best * s.best * s.dd > self.huge**0.2)
            s.status = np.where(fell, Status.UNBOUNDED, np.where(hopeless, reason, RUNNING))

    def _watch(self, f: Value, norm: Value) -> None:
        """Of the steps that do not lower f, end the lane when none has set a record for long."""
        s = self.s
        s.idle = np.where((f < s.record_f) | (norm < s.record_norm), 0, s.idle + 1)
        s.record_f, s.record_norm = smaller(f, s.record_f), smaller(norm, s.record_norm)
        s.status = np.where(s.idle > self.m.param("patience"), Status.PRECISION_LIMIT, RUNNING)

    def _turn(self, step: Step, largest: Value, forced: Value) -> None:
        """Take the accepted step, and set out on the next direction."""
        m, s, recipe, (d, g, g0) = self.m, self.s, self.recipe, self.v
        self._log(step.alpha)
        s.since_restart = s.since_restart + 1
        # A failed search that gained something may have met only rounding; after a second, try −g.
        fresh = forced & ((step.alpha == 0) | (s.failures == 2))
        restart = fresh = fresh & (s.failures > 0) if recipe.rule.second_order else fresh
        for name in recipe.restarts:
            restart = restart | RESTARTS[name](step, s.since_restart)

        reach = larger(2 * step.alpha * s.length, 1)

        def first_trial() -> Value:
            if recipe.rule.second_order:  # near an inflection, its own step can be of any length
                return smaller(reach / s.length, 1)
            return 1 if recipe.rule.unit_step else self.search.first_trial(step)

        def begin_afresh(scale: Value) -> None:
            s.steepest, s.since_restart = True, 0
            self.direction.forget()
            with m.when(True if recipe.rule.unit_step else ~(s.alpha > 0)):
                s.alpha = 1 / (np.sqrt(s.dd) if recipe.first_step == "euclidean" else scale * largest)

        scale: Value = 1  # steepest descent is −scale·g
        if recipe.first_step == "direction":
            scale = np.where(fresh, 1 / np.sqrt(step.gg), step.alpha * step.dd / step.gg)
        if self.deferred:
            assert isinstance(self.direction, Coefficients)
            self._defer(step, *self.direction.coefficients(step, restart, scale)[:2])
        else:
            self._set_out(self.direction.propose(step, self.v, restart, scale), (self.x, fma(step.alpha, d, self.x)))
        s.steepest, s.alpha = False, first_trial()
        with m.when(restart):
            begin_afresh(scale)
        steep_enough = -1e-3 * np.sqrt(step.gg) * np.sqrt(s.dd) if "angle" in recipe.restarts else 0
        with m.when(~((s.slope < steep_enough) & (s.dd < np.inf))):
            square = step.gg * scale * scale
            scale = np.where((square < self.huge) & (square > 1 / self.huge), scale, 1 / largest)
            self._defer(step, -scale) if self.deferred else self._set_out(-scale * g)
            s.alpha = first_trial()
            begin_afresh(scale)
        m.move(g0, g)
        s.f, s.gg = step.f, step.gg
        self.search.open(step)
        if self.traced:
            self._catch_up()

    def _defer(self, step: Step, a: Value, b: Value = None) -> None:
        """Note the step and the direction `a·g + b·d`, whose sums follow from those at hand."""
        s, slope, dd = self.s, a * step.gg, a * step.gg * a
        if b is not None:
            slope, dd = slope + b * step.dg, dd + b * (2 * a * step.dg + b * step.dd)
        s.due, s.due_alpha, s.due_a, s.due_b = True, step.alpha, a, 0 if b is None else b
        s.slope, s.dd = slope, np.where(dd > 0, dd, np.inf)  # rounding may leave nothing of it

    def _catch_up(self) -> None:
        if self.deferred:
            s, (d, _, g0) = self.s, self.v
            alpha, a, b = s.due_alpha, s.due_a, s.due_b
            with self.m.when(s.due):
                self.m.sweep((self.x, fma(alpha, d, self.x)), (d, fma(b, d, a * g0)))
                s.due = False

    def _set_out(self, new: Value, *also: tuple[Value, Value]) -> None:
        sums = self.m.sweep(*also, (self.v.d, new), slope=dot(new, self.v.g), dd=dot(new, new), length=peak(new))
        self.s.slope, self.s.dd, self.s.length = sums["slope"], sums["dd"], sums["length"]
