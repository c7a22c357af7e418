"""The slope of a function along one variable, from two further values, for one lane or several."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..base.arrays import Array, namespace

SMALL = 1e-2  # a variable below this may be in a far smaller unit than the default step supposes
MOST_TRIES = 4


class Line(NamedTuple):
    at: Callable[[Array], Array]  # the value with the variable moved there
    x: Array
    value: Array
    low: Array = None
    high: Array = None

    def slope(self, step: Array) -> tuple[Array, Array, Array]:
        """Also how much f bends over the step, and how much it changes. No point lies outside the bounds."""
        xp, x = namespace(self.x), self.x
        first, second = x + step, x - step
        if self.low is not None:  # beside a bound, both points lie on the side that has more room
            up, down = self.high - x, x - self.low
            way = xp.minimum(step, xp.maximum(up, down) / 2) * xp.where(up >= down, 1, -1).astype(x.dtype)
            inside = (first <= self.high) & (second >= self.low)
            first = xp.where(inside, first, x + way)
            second = xp.where(inside, second, xp.minimum(xp.maximum(x + 2 * way, self.low), self.high))
        ahead, behind = self.at(first), self.at(second)
        with np.errstate(all="ignore"):
            slope, rises = (ahead - behind) / (first - second), (ahead - self.value, behind - self.value)
            bend = rises[0] + rises[1]
            if self.low is not None:
                p, q = first - x, second - x
                sided = xp.where(p * q * (q - p) != 0, (rises[0] * (q / p) - rises[1] * (p / q)) / (q - p), 0 * x)
                slope, bend = xp.where(inside, slope, sided), xp.where(inside, bend, rises[1] - 2 * rises[0])
            return slope, abs(bend), abs(rises[0]) + abs(rises[1])

    def adapted_slope(self, step: Array) -> Array:
        """Near zero a variable does not show its unit, so the step shrinks while f bends too much over it.

        At zero itself it also grows while f does not change.
        """
        xp, eps, size = namespace(self.x), float(np.finfo(self.x.dtype).eps), abs(self.value)
        least, factor = eps ** (1 / 3) * abs(self.x), eps**0.25
        may_shrink, may_grow = abs(self.x) < SMALL, self.x == 0
        slope, bend, change = self.slope(step)
        for left in reversed(range(MOST_TRIES)):
            with np.errstate(all="ignore"):
                may_shrink = may_shrink & ~(bend <= 30 * eps**0.5 * size) & (step > 2 * least) & (size > 0)
                may_grow = may_grow & ~may_shrink & (change < eps**0.75 * size)
            if not (may_shrink | may_grow).any():
                break
            shorter = xp.maximum(step * factor**0.75, least)
            shorter = shorter if left else xp.where(least > 0, least, shorter)
            step = xp.where(may_shrink, shorter, xp.where(may_grow, step / factor, step))
            slope, bend, change = self.slope(step)
        return slope


def slopes_of_curves(line: Callable[[np.ndarray], Line], lanes: np.ndarray, into: np.ndarray, eps: float) -> None:
    """For values that are whole curves, rounded by `eps`. `line` gives that of some lanes, with x as a column.

    A curve shows how straight it is over a step, so a step shrinks until it is, or grows until it beats rounding.
    """
    size, straight = abs(line(lanes).x), 100 * eps ** (1 / 3)
    step, longest = eps ** (1 / 3) * np.where(size > 0, size, 1), min(straight, 0.1) * np.maximum(size, 1)
    may_grow = np.ones(step.shape, bool)
    for _ in range(MOST_TRIES + 1):
        if not len(lanes):
            return
        own = line(lanes)
        into[lanes], *changes = own.slope(step)
        bend, change, level = (np.linalg.norm(part, axis=1, keepdims=True) for part in (*changes, own.value))
        least = 1e3 * np.spacing(abs(own.x))
        shrinks = ~(bend <= min(straight, 0.03) * change + 16 * eps * level) & (step > 2 * least)
        grows = may_grow & ~shrinks & (change < eps**0.5 * level) & (step < longest)
        shorter = np.maximum(step * np.where(bend < 0.1 * change, eps ** (1 / 8), eps ** (1 / 3)), least)
        step, again = np.where(shrinks, shorter, np.minimum(step / eps**0.25, longest)), (shrinks | grows)[:, 0]
        lanes, step, longest, may_grow = lanes[again], step[again], longest[again], grows[again]
