"""The default stop and first steps, which mean the same in any units. docs/stopping.md describes them.

A lane that does not look ordinary at its start works in units of its own, in which it does. It is a success by the
quick test, or when it is *settled*, with little left to go, and its gradient is small or at its rounding floor.
"""

from typing import NamedTuple

import numpy as np

from ..base.status import RUNNING, Status
from .machine import Sum, Value, peak
from .recipe import Recipe
from .rule import Step
from .searches import MOST_TRIES, Point, Verdict, larger, smaller
from .step import Arrival, Lane

MEMORY = 1e-3  # a variable's size is at least this share of the largest that it has been
STRIDE = 0.8  # of the variables' span, for a first trial; 1 would land on x = 0, which is often a saddle
FLOOR = 4  # roundings that a gradient may hold
PLAIN = 1e3  # variables are ordinary within this factor of 1
WORK = 1e-4, 1e8  # and f is, if moving a variable by its size changes it by so much
LAST_TRIES = 4  # of a search from a settled point, unless one has failed before


class Tolerances(NamedTuple):
    """Lengths are shares of the variables' size."""

    sharp: float  # the step still to go, at a settled point
    quick: float  # in the quick test, what the gradient would change f by over that size, as a share of f
    flat: float  # there, the step still to go, which at a flat minimum is long
    fall: float  # the gradient in the quick test, as a share of what it was a long step ago
    vanish: float  # or else f itself, as a share of what that gradient changed it by
    least: float  # the least such earlier gradient, for gtol to mean something
    work: float  # what a larger one is scaled to; float32 needs the room below, as a start may be far too high
    stalled: float  # roundings that the gradient may hold where it has fallen and searches fail; a kink holds more


DOUBLE = Tolerances(sharp=1e-6, quick=1e-5, flat=1e-2, fall=1e-5, vanish=1e-11, least=1e-3, work=1, stalled=1e6)
SINGLE = Tolerances(sharp=1e-3, quick=1e-2, flat=5e-2, fall=3e-3, vanish=1e-6, least=0.3, work=1e12, stalled=100)


class ScaleFree(Lane):
    """Subclasses know the variables' sizes, and say when the lane is settled."""

    def __init__(self, recipe: Recipe, n: int, traced: bool, deferred: bool) -> None:
        super().__init__(recipe, n, traced, deferred)
        self.tolerance, self.eps = DOUBLE if recipe.dtype == np.float64 else SINGLE, float(np.finfo(recipe.dtype).eps)

    def begin(self) -> None:
        super().begin()
        s = self.s
        s.unit, s.per_unit, s.per_level = 1, 1, 1  # of x, where one serves all; of f
        s.ordinary = not self.recipe.preconditioner  # it may take the quick test
        s.extent, s.length, s.norm = 0, 0, 0  # the largest elements of x, d and g
        s.slope_afar, s.travel = 0, 0  # the gradient a long step ago; the length of its path
        s.compliance, s.lingered = 0, 0  # one over the least curvature of late; steps that gained nothing
        self.believe(False, False)

    def evaluate(self, own: Value = None, **more: Sum) -> dict[str, Value]:
        scale, per_level = self.units()
        return super().evaluate(self.v.g * (scale * per_level), **more)

    # The start.

    def landed(self, arrival: Arrival) -> Arrival:
        m, s, (_, g, *_), step = self.m, self.s, self.v, arrival.step
        s.gg = step.gg
        with m.when(s.nit < 1):
            sums = m.sweep(extent=peak(self.x), work=peak(self.x * g))
            extent, depth = sums["extent"], abs(step.f)
            signs, work = (extent, sums["work"], arrival.largest), extent * arrival.largest
            s.span, s.depth, s.extent, s.first_extent = extent, depth, extent, extent
            self.note_slopes(arrival.largest)
            with m.when(
                self.is_uneven(*signs) | ~(self._is_plain(extent) & (work >= WORK[0]) & (work <= WORK[1])), rare=True
            ):
                # From zero, the only length at hand is that over which the slope would use up f.
                odd, guess = self.is_odd(*signs), depth / m.sweep(total=("add", abs(g)))["total"]
                span = np.where(extent > 0, extent, np.where((guess > 0) & (guess < np.inf), guess, 1))
                s.unit = np.where(odd | ~self._is_plain(span), span, 1)
                s.per_unit, s.span = 1 / s.unit, span / s.unit
                self.choose_units(odd, np.where(sums["work"] > 0, sums["work"], depth), span)
                scale = self.units()[0]
                work = m.sweep(work=peak(g * scale))["work"]
                s.per_level = np.where(
                    work < WORK[0], 1 / work, np.where(work > WORK[1], smaller(self.tolerance.work / work, 1), 1)
                )
                own = g * (scale * s.per_level)
                s.gg, s.depth = m.sweep((g, own), gg=("add", own * own))["gg"], depth * s.per_level
        step = Step(**vars(step) | {"gg": s.gg, "f": s.best_f * s.per_level})
        return arrival._replace(step=step, largest=arrival.largest * (s.unit * s.per_level))

    @staticmethod
    def _is_plain(length: Value) -> Value:
        return (length >= 1 / PLAIN) & (length <= PLAIN)

    def note_slopes(self, largest: Value) -> None:
        """Those of the start."""

    def is_odd(self, extent: Value, work: Value, largest: Value) -> Value:
        """Whether each variable needs a unit of its own."""
        return np.False_

    def is_uneven(self, extent: Value, work: Value, largest: Value) -> Value:
        """Whether it may be odd, by a test that costs less."""
        return np.False_

    def choose_units(self, odd: Value, work: Value, span: Value) -> None:
        """`work` is a change of f that is not small."""

    # First trials.

    def stride(self) -> Value:
        return STRIDE * larger(self.s.extent * self.s.per_unit, self.s.span)

    def first_step(self, length: Value) -> Value:
        return self.stride() / (length if self.deferred else self.s.length)

    def first_trial(self, step: Step, reach: Value) -> Value:
        if self.deferred or self.recipe.rule.second_order:
            return super().first_trial(step, reach)
        wanted, longest = super().first_trial(step, reach), reach / self.s.length
        return np.where(longest < 0.7 * wanted, longest, wanted)

    # Trials.

    def judge(self, trial: Point, found: dict[str, Value], norm: Value) -> Verdict:
        """At a point that is surely settled, a small gradient is not given up for a far larger one."""
        verdict, s = super().judge(trial, found, norm), self.s
        return verdict._replace(accept=verdict.accept & (norm <= s.most_norm))

    def is_blurred(self, fall: Value) -> Value:
        return fall <= 16 * self.eps * abs(self.s.f)

    def beats_best(self, value: Value) -> Value:
        return value < self.s.best_f - 16 * self.eps * abs(value)

    def enough(self) -> Value:
        return 0

    def converged(self, may_stop: Value, trial: Point, norm: Value, gg: Value) -> Value:
        m, s = self.m, self.s
        s.done = False
        with m.when(may_stop & self.is_small(norm)):
            compliance = larger(trial.alpha * s.dd / (trial.slope - s.slope), s.compliance)
            to_go = compliance * norm * (s.unit * s.unit * s.per_level)
            s.done = (norm == 0) | ((s.nit >= 0) & self.is_quick(norm, to_go, trial.value, compliance * gg))
        return s.done != 0

    def is_small(self, norm: Value) -> Value:
        return norm <= self.m.param("gtol")

    def is_quick(self, norm: Value, to_go: Value, value: Value, fall: Value) -> Value:
        """The absolute test holds. This says whether that means something, from the step and the fall of f to come."""
        s, tolerance, (most, even) = self.s, self.tolerance, self.largest_ever()
        ordinary = (s.ordinary != 0) & even & (most >= 1 / PLAIN) & (s.extent <= PLAIN)
        fallen = (s.slope_afar >= tolerance.least) & (norm <= tolerance.fall * s.slope_afar)
        size = larger(s.extent, smaller(most, 1))
        # In a narrow valley the gradient is small long before the end, but not beside what is left of f.
        level = norm * size * s.per_level <= tolerance.quick * abs(value)
        lost = tolerance.vanish * s.slope_afar * size * s.per_level
        # After a start on a steep wall any f looks slight. One that vanishes is used up by its slope in a short way;
        # or, on a tail that never ends, it has come far lower than any wall is high.
        slight = (value <= 10 * fall) | (value <= lost)
        vanishing = slight & (value >= 0) & (value * to_go <= 0.1 * tolerance.flat * size * fall)
        near = (level | vanishing) & (to_go <= tolerance.flat * size)
        return ordinary & fallen & (near | (abs(value) <= tolerance.vanish**2 * lost))

    def largest_ever(self) -> tuple[Value, Value]:
        """The largest that any variable has been, and whether all have been about as large."""
        raise NotImplementedError

    def limits(self, accept: Value) -> dict[Status, Value]:
        """An accepted point is tested first."""
        return {Status.MAXFEV: ~accept & (self.s.nfev >= self.m.param("maxfev"))}

    def retry(self, trial: Point, finite: Value) -> None:
        """Beyond the variables' span a search gathers speed slowly, lest one variable carry another onto a plateau."""
        s = self.s
        super().retry(trial, finite)
        with self.m.when((s.alpha > 4 * trial.alpha) & (s.tries > 0)):
            s.alpha = smaller(larger(self.stride() / s.length, 4 * s.tries * s.tries * trial.alpha), s.alpha)

    def gives_up(self, failed: Value) -> Value:
        return failed | (self.s.tries >= self.s.most_tries)

    def has_run_off(self) -> Value:
        """A way that is long in the lane's units may only show that they were far too small."""
        return super().has_run_off() & (self.s.best_f < -PLAIN)

    def has_no_other_way(self) -> Value:
        """Each failure before the last is followed by a test."""
        return self.s.failures > 2

    # Accepted steps.

    def turn(self, arrival: Arrival) -> None:
        m, s, step = self.m, self.s, arrival.step
        s.travel, moved = s.travel + step.alpha * s.length, step.alpha * s.length * s.unit
        super().turn(arrival)
        long = moved >= 0.25 * larger(s.extent, smaller(s.span * s.unit, 1))
        s.slope_afar = larger(np.where(long, s.norm, s.slope_afar), arrival.norm)
        if not self.recipe.rule.second_order:  # for which the last step tells enough
            latest = larger(step.alpha * step.dd / step.dy, self.fading(s.compliance))
            s.compliance = np.where(step.dy > 0, latest, s.compliance)
        self.review(arrival, moved)
        s.norm = arrival.norm
        out_of_steps = s.nit >= m.param("maxiter")
        with m.when(out_of_steps | (s.nfev >= m.param("maxfev")), rare=True):
            self.end(np.where(out_of_steps, Status.MAXITER, Status.MAXFEV), s.status == RUNNING)

    @staticmethod
    def fading(most: Value) -> Value:
        """What is left after a step of the most that was met lately."""
        return most * (1 / 1.1)

    def review(self, arrival: Arrival, moved: Value) -> None:
        """Test the point."""
        raise NotImplementedError

    def believe(self, settled: Value, sure: Value) -> None:
        """Whether the method's own step says that the lane is settled, and whether a Hessian does."""
        s = self.s
        s.most_tries = np.where(settled, np.where(s.failures > 0, MOST_TRIES, LAST_TRIES), np.inf)
        s.most_norm = np.where(sure, 100 * s.best_norm, np.inf)

    def roundings(self, stalled: Value, norm: Value) -> Value:
        """How far from zero a gradient may be at its floor, relative to the numbers that make it."""
        return self.eps * np.where(stalled, np.where(self._has_fallen(norm), self.tolerance.stalled, 8 * FLOOR), FLOOR)

    def is_truly_small(self, norm: Value) -> Value:
        """At a kink the steps shrink as they do at a minimum, but the gradient does not."""
        warm = self.s.travel <= self.tolerance.sharp**0.5 * self.stride()
        return self.is_small(norm) & (warm | self._has_fallen(norm))

    def _has_fallen(self, norm: Value) -> Value:
        return norm <= self.tolerance.sharp**0.5 * self.s.slope_afar

    def is_spent(self, fall: Value, noise: Value) -> Value:
        """Whether f has little left to fall. A variable far from zero is not settled by its size alone."""
        level = abs(self.s.f)
        return fall <= 100 * self.tolerance.sharp**2 * np.where(level <= 100 * fall, self.s.depth, level) + noise

    def has_vanished(self) -> Value:
        """Around x = 0 and f = 0 nothing is rounded, so there the floor is set by what f once was."""
        s = self.s
        return (abs(s.f) <= smaller(self.eps**2 * s.depth, -1e4 * s.alpha * s.slope)) & self._has_fallen(s.best_norm)

    def cannot_fall(self, fall: Value) -> Value:
        """Whether what is left is lost in rounding."""
        return (fall <= FLOOR * self.eps * abs(self.s.f)) | self.is_all_but_gone(fall)

    def is_all_but_gone(self, fall: Value) -> Value:
        return abs(self.s.f) <= smaller(self.eps**1.5 * self.s.depth, 1e4 * fall)

    def end(self, status: Value, condition: Value) -> None:
        self.s.status = np.where(condition, status, self.s.status)
