"""The inverse Hessian at a lane's point, from one further gradient for each free variable.

Each probe gives a column of the Hessian, which borders the inverse of the block before it. A pivot is made positive,
and large enough that its part of Newton's step stays within the variables' span.
"""

from typing import Protocol

import numpy as np

from ..codegen.indices import Index
from .machine import Machine, Sum, Value, dot, peak
from .rule import Vectors
from .searches import larger
from .symmetric import Rows
from .walls import Walls

MOST_RETRIES = 3  # of a probe that was too short or too long


class Probed(Protocol):
    """A lane at rest. Its gradient is g0, and d is free to use."""

    m: Machine
    v: Vectors
    walls: Walls | None
    eps: float
    x: Value
    scale: Value
    size: Value
    room: Value
    guess: Value
    root: Value


class Probes:
    """The state's `probe` is one more than the variable in hand, or zero once all are done."""

    def __init__(self, lane: Probed) -> None:
        self.lane, self.m = lane, lane.m
        m = lane.m
        self.inverse = m.aside("W", m.n)
        self.rows = Rows(m, self.inverse, m.aside("product", 1)[Index()])
        self.column = m.aside("column", 1)[Index()]
        self.held = lane.walls.rests(lane.x, lane.v.g0) if lane.walls else np.False_

    def begin(self) -> None:
        s = self.m.state
        self.rows.fill(0)
        self.m.sweep((self.lane.root, 0))
        s.probe, s.stretch, s.retries, s.sound = 1, 1, 0, True

    def send(self) -> None:
        """Make the next trial the probe of the first free variable from `probe` on."""
        m, s, lane, x = self.m, self.m.state, self.lane, self.lane.x
        if lane.walls:
            left = m.sweep(left=peak(np.where(self.held | (m.position() + 1 < s.probe), 0, m.n - m.position())))["left"]
            s.probe = m.n + 1 - left
        s.probe, s.alpha = np.where(s.probe > m.n, 0, s.probe), 1
        step = s.stretch * lane.eps**0.5 * np.where(x != 0, lane.size, lane.room)
        step = np.where(x < 0, -step, step)  # a domain often ends at zero
        step = (lane.walls.inward(x, step) if lane.walls else x + step) - x
        m.sweep((lane.v.d, np.where(self._in_hand(), step / lane.scale, 0)))

    def take(self, value: Value) -> None:
        """The probe has been evaluated."""
        m, s, lane, (d, g, g0, *_) = self.m, self.m.state, self.lane, self.lane.v
        y = np.where(self.held, 0, g - g0)
        picks = {"step": d, "slope": g0, "change": y, "place": lane.x}
        found = m.sweep(bad=dot(y, 0 * y), **{name: self._picked(vector) for name, vector in picks.items()})
        step, slope, change, at_zero = found["step"], found["slope"], found["change"], found["place"] == 0
        finite = (0 * value == found["bad"]) & (step != 0)
        curved = abs(value - s.f - step * slope) > 1e-3 * (s.depth + abs(s.f))
        too_long = (~finite | curved) & (s.stretch <= 1) & (at_zero | (s.retries < 1))
        too_short = finite & (abs(change) < lane.eps**0.75 * abs(slope)) & (s.stretch >= 1)
        again = (too_long | too_short) & (s.retries < MOST_RETRIES)
        s.sound = (s.sound != 0) & (again | finite)
        with m.when(~again & finite):
            regauged = self._in_hand() & (at_zero | (s.stretch > 1))
            curvature = abs(change / step)
            m.sweep(
                (self.column, y * (1 / step)),
                (lane.root, np.where(self._in_hand(), np.sqrt(curvature), lane.root)),
                (lane.guess, np.where(regauged, s.stretch * lane.guess, lane.guess)),
            )
            self._border(curvature)
        s.stretch = np.where(again, s.stretch * np.where(too_long, lane.eps**0.25, lane.eps**-0.25), 1)
        s.probe, s.retries = np.where(again, s.probe, s.probe + 1), np.where(again, s.retries + 1, 0)

    def times(self, vector: Value) -> Value:
        self.m.sweep((self.column, vector))
        return self.rows.times(self.column)

    def _border(self, curvature: Value) -> None:
        m, lane, column = self.m, self.lane, self.column
        way = self._in_hand() - self.rows.times(column)  # conjugate to the variables before
        sums = m.sweep(
            (column, way), pivot=dot(way, column), slope=dot(way, lane.v.g0), share=peak(way * lane.scale / lane.room)
        )
        pivot = larger(larger(abs(sums["pivot"]), 4 * lane.eps * curvature), abs(sums["slope"]) * sums["share"])
        self.rows.add_square(np.where(1 / pivot < np.inf, 1 / pivot, 0), column)

    def _in_hand(self) -> Value:
        return self.m.position() + 1 == self.m.state.probe

    def _picked(self, vector: Value) -> Sum:
        return "add", np.where(self._in_hand(), vector, 0)
