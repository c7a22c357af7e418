"""Bounds on the variables, as arrays."""

from typing import Any, NamedTuple

import numpy as np

from .arrays import Array, namespace

Kinds = tuple[str, str]  # of the low and the high end: "open", "number" or "row"
OPEN: Kinds = ("open", "open")


class Box(NamedTuple):
    """On the host. Each end is one number, one row that all lanes share, or a row for each lane."""

    low: np.ndarray
    high: np.ndarray

    @property
    def kinds(self) -> Kinds:
        low, high = ("row" if end.ndim else "open" if np.isinf(end) else "number" for end in self)
        return low, high

    @property
    def per_lane(self) -> bool:
        return self.lanes > 1

    @property
    def lanes(self) -> int:
        return max(len(end) if end.ndim else 1 for end in self)

    def of_lanes(self, which: Any) -> "Box":
        return Box(*(end[which] if end.ndim and len(end) > 1 else end for end in self))

    def clip(self, x: Array) -> Array:
        xp = namespace(x)
        return xp.minimum(xp.maximum(x, xp.asarray(self.low)), xp.asarray(self.high))

    def free_part(self, x: Array, gradient: Array) -> Array:
        return namespace(x).where(is_held(x, gradient, *self), 0, gradient)


def is_held(x: Any, slope: Any, low: Any, high: Any) -> Any:
    """Whether a variable is fixed, or lies on a bound and would go on through it. An end that is None is open."""
    at_low, at_high = low is not None and x <= low, high is not None and x >= high
    if low is None or high is None:
        return at_low & (slope >= 0) if high is None else at_high & (slope <= 0)
    return (at_low & (slope >= 0)) | (at_high & (slope <= 0)) | (at_low & at_high)
