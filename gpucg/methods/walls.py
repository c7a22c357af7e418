"""Bounds inside the lane step. A search follows `x + α·d` clipped to the box, and so bends along its walls."""

import functools
import operator

import numpy as np

from ..base.box import Box, Kinds, is_held
from ..codegen.indices import Index
from .machine import Machine, Value


class Walls:
    """Each method gives a vector expression. An open end is None, and costs nothing."""

    def __init__(self, machine: Machine, kinds: Kinds) -> None:
        self.low, self.high = (
            None if kind == "open" else machine.param(name) if kind == "number" else machine.port(name)[Index()]
            for name, kind in zip(Box._fields, kinds, strict=True)
        )

    def clip(self, x: Value) -> Value:
        x = x if self.low is None else np.where(x < self.low, self.low, x)
        return x if self.high is None else np.where(x > self.high, self.high, x)

    def _either(self, x: Value, at_low: Value, at_high: Value) -> Value:
        sides = [] if self.low is None else [(x <= self.low) & at_low]
        sides += [] if self.high is None else [(x >= self.high) & at_high]
        return functools.reduce(operator.or_, sides)

    def holds(self, x: Value, slope: Value) -> Value:
        return is_held(x, slope, self.low, self.high)

    def touches(self, x: Value) -> Value:
        return self._either(x, True, True)

    def fixes(self) -> Value:
        """Where the two ends are equal; None if one is open."""
        return None if self.low is None or self.high is None else self.low == self.high

    def rests(self, x: Value, vector: Value) -> Value:
        """Where x is on a bound and the vector is zero. Of a gradient that `holds` has masked, that is what is held."""
        return self.touches(x) & (vector == 0)

    def allowed(self, x: Value, gradient: Value, direction: Value) -> Value:
        """The direction without what is held or points out of the box. The latter only went uphill."""
        return np.where(self._either(x, direction < 0, direction > 0) | self.rests(x, gradient), 0, direction)

    def inward(self, x: Value, step: Value) -> Value:
        """`x + step`, or `x − step` if that has more room."""
        ahead, behind = self.clip(x + step), self.clip(x - step)
        return np.where((ahead == x + step) | (abs(ahead - x) >= abs(behind - x)), ahead, behind)
