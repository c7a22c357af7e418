"""Line searches. Each is a state machine on φ(α) and φ′(α): it accepts, tries again, or gives up.

The lane's state holds φ(0) as `f`, φ′(0) as `slope`, and the step to try as `alpha`.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .machine import Machine, Value
from .rule import Step

MOST_TRIES = 50
EXACTING_TRIES = 4  # in float32, of approx-wolfe


class Point(NamedTuple):
    alpha: Value
    value: Value
    slope: Value


class Verdict(NamedTuple):
    accept: Value
    may_stop: Value  # the stopping test may end the lane here


def larger(a: Value, b: Value) -> Value:
    """The larger, or `b` if either is NaN."""
    return np.where(a > b, a, b)


def smaller(a: Value, b: Value) -> Value:
    """The smaller, or `b` if either is NaN."""
    return np.where(a < b, a, b)


def _choose(condition: Value, a: Point, b: Point) -> Point:
    return Point(*(np.where(condition, u, v) for u, v in zip(a, b, strict=True)))


@dataclass
class Search:
    """The bracket that every search keeps: its low end, and the other point to interpolate with."""

    machine: Machine
    dtype: np.dtype
    unit_step: bool

    def begin(self) -> None:
        """Ready a new lane."""

    def first_trial(self, step: Step) -> Value:
        """For a direction with no natural length: go as far as the last step did."""
        return step.alpha * np.sqrt(step.dd / self.machine.state.dd)

    def open(self, taken: Value) -> None:
        """Begin the search that follows a step of `taken`. Its first trial is the state's `alpha`."""
        self.machine.state.tries = 0

    def noise(self) -> Value:
        """How much of a difference in f may be rounding."""
        return 0

    def is_low(self, trial: Point) -> Value:
        s = self.machine.state
        return trial.value <= s.f + self.machine.param("c1") * trial.alpha * s.slope

    def judge(self, trial: Point) -> Verdict:
        raise NotImplementedError

    def retry(self, trial: Point, finite: Value) -> Value:
        """Set the next trial. Returns whether there is none worth making."""
        raise NotImplementedError

    def _ends(self) -> tuple[Point, Point, Value]:
        """The low end, the far point, and whether they bracket a minimum."""
        s = self.machine.state
        low = _choose(s.tries > 0, Point(s.low, s.low_f, s.low_slope), Point(0, s.f, s.slope))
        return low, Point(s.far, s.far_f, s.far_slope), (s.tries > 0) & (s.far > s.low)

    def _narrow(self, trial: Point, beyond: Value) -> tuple[Point, Point, Value]:
        """Put the trial in the bracket. Until one is found, the far point is the previous low end."""
        s, (low, far, bracketed) = self.machine.state, self._ends()
        low, far = _choose(beyond, low, trial), _choose(beyond, trial, _choose(bracketed, far, low))
        (s.low, s.low_f, s.low_slope), (s.far, s.far_f, s.far_slope) = low, far
        s.tries = s.tries + 1
        return low, far, bracketed | beyond

    def _cubic(self, a: Point, b: Point) -> tuple[Value, Value]:
        """The cubic's minimiser, as a fraction of the way from a to b: numerator and denominator."""
        width = b.alpha - a.alpha
        ga, gb, rise = a.slope * width, b.slope * width, b.value - a.value
        if self.dtype == np.float32:  # its squares would overflow at values that are common
            unit = 1 / (abs(ga) + abs(gb) + abs(rise))
            ga, gb, rise = ga * unit, gb * unit, rise * unit
        theta = ga + gb - 3 * rise
        gamma = np.sqrt(theta * theta - ga * gb)
        return gamma - ga + theta, 2 * gamma - ga + gb

    def _try(self, alpha: Value, low: Point, far: Point, bracketed: Value) -> Value:
        s = self.machine.state
        s.alpha = alpha
        inside = (alpha > low.alpha) & (~bracketed | (alpha < far.alpha))
        return ~inside | (s.tries >= MOST_TRIES)


class Wolfe(Search):
    """Sufficient decrease and φ′(α) ≥ 0.9·φ′(0).

    As in Andrei's programs, the first trial must also have |φ′(α)| ≤ 0.5·|φ′(0)|.
    """

    def _flat(self, trial: Point) -> Value:
        s = self.machine.state
        return (trial.slope >= 0.9 * s.slope) & ((s.tries > 0) | (abs(trial.slope) <= -0.5 * s.slope))

    def judge(self, trial: Point) -> Verdict:
        accept = self.is_low(trial) & self._flat(trial)
        return Verdict(accept, accept)

    def retry(self, trial: Point, finite: Value) -> Value:
        s, noise = self.machine.state, self.noise()
        falling = finite & self.is_low(trial) & (trial.slope <= 0) & (trial.value <= self._ends()[0].value + noise)
        low, far, bracketed = self._narrow(trial, ~falling)
        # Where f cannot tell the two apart, their slopes still can.
        blurred = abs(far.value - low.value) < 100 * noise
        over, under = self._cubic(low, far)
        width = far.alpha - low.alpha
        fraction = np.where(blurred, low.slope, over) / np.where(blurred, low.slope - far.slope, under)
        # Behind a steep wall the cubic barely retreats, and the parabola does.
        rise = far.value - low.value
        steep = bracketed & (rise > -30 * low.slope * width) & ~blurred
        fraction = np.where(steep, smaller(fraction, 0.1), fraction)
        margin = np.where(s.tries > 2, 0.1, 1e-3)
        between = low.alpha + width * larger(smaller(np.where(fraction == fraction, fraction, 0.1), 1 - margin), margin)
        ahead = low.alpha + fraction * width
        farther = np.where(ahead > low.alpha, ahead, np.inf)
        farther = smaller(larger(farther, np.where(s.tries > 2, 2, 1.01) * low.alpha), 100 * low.alpha)
        return self._try(np.where(bracketed, between, farther), low, far, bracketed)


class StrongWolfe(Wolfe):
    """Sufficient decrease and |φ′(α)| ≤ 0.1·|φ′(0)|."""

    def _flat(self, trial: Point) -> Value:
        return abs(trial.slope) <= -self.machine.param("c2") * self.machine.state.slope


class ApproximateWolfe(Wolfe):
    """Hager and Zhang's idea: where f cannot resolve the decrease, the slope decides alone.

    Sufficient decrease is asked for up to the noise in f, a small share of the running mean of |f|.
    """

    def begin(self) -> None:
        s = self.machine.state
        s.level, s.root_alpha = 0, 0

    def first_trial(self, step: Step) -> Value:
        """α follows the curvature, and often alternates; so take the geometric mean of the last two."""
        before = self.machine.state.root_alpha
        return np.where(before > 0, before * np.sqrt(step.alpha), step.alpha)

    def open(self, taken: Value) -> None:
        s = self.machine.state
        s.level, s.root_alpha = 0.7 * s.level + 0.3 * abs(s.f), np.sqrt(taken)
        super().open(taken)

    def noise(self) -> Value:
        return (1e-10 if self.dtype == np.float64 else 1e-5) * self.machine.state.level

    def is_low(self, trial: Point) -> Value:
        return super().is_low(trial._replace(value=trial.value - self.noise()))

    def _flat(self, trial: Point) -> Value:
        s = self.machine.state
        share: Value = 0.9 if self.unit_step else 0.1
        if self.dtype == np.float32 and not self.unit_step:
            # Between neighbouring floats the slope can jump right over a narrow window, and
            # searches that fail for that alone would end the lane well short of the minimum.
            share = np.where(s.tries < EXACTING_TRIES, share, 0.9)
        return abs(trial.slope) <= -share * s.slope

    def judge(self, trial: Point) -> Verdict:
        low = self.is_low(trial)
        return Verdict(low & self._flat(trial), low)


class Bunday(Search):
    """Bunday's cubic fit: double the step until it brackets, then take the first minimiser that is
    no higher than both ends. Unlike the original, it bisects when the cubic makes no progress.
    """

    def open(self, taken: Value) -> None:
        s = self.machine.state
        first = smaller(abs(2 * s.f / s.slope), 1)
        s.alpha = np.where(first > 0, first, 1)
        super().open(taken)

    def judge(self, trial: Point) -> Verdict:
        low, far, bracketed = self._ends()
        accept = bracketed & (trial.value <= low.value) & ~(trial.value > far.value)
        return Verdict(accept, accept)

    def retry(self, trial: Point, finite: Value) -> Value:
        falling = finite & (trial.slope <= 0) & (trial.value <= self._ends()[0].value)
        low, far, bracketed = self._narrow(trial, ~falling)
        over, under = self._cubic(low, far)
        width = far.alpha - low.alpha
        fit = low.alpha + over / under * width
        fit = np.where(
            (fit > low.alpha) & (fit < far.alpha) & (self.machine.state.tries < 40), fit, low.alpha + width / 2
        )
        return self._try(np.where(bracketed, fit, low.alpha - 2 * width), low, far, bracketed)


SEARCHES: dict[str, type[Search]] = {
    "approx-wolfe": ApproximateWolfe,
    "strong-wolfe": StrongWolfe,
    "wolfe": Wolfe,
    "bunday": Bunday,
}
