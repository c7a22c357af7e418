"""The inverse Hessian at a lane's point, from one further gradient for each free variable.

Each probe gives a column of the Hessian, which borders the inverse of the block before it. A pivot is made positive,
and large enough that its part of Newton's step is not absurdly long. One that is lost in the
differences' error, as in a narrow valley, is measured by a second probe along the valley.
"""

from typing import Protocol

import numpy as np

from ..codegen.indices import Index
from .machine import Machine, Sum, Value, dot, peak
from .rule import Vectors
from .searches import larger, smaller
from .symmetric import Rows
from .walls import Walls

REACH = 1000  # spans; any less would bend Newton's direction where the start is far off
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
    guess: Value
    root: Value

    @property
    def room(self) -> Value: ...
    def has_vanished(self) -> Value: ...


class Probes:
    """The state's `probe` is one more than the variable in hand, or zero once all are done."""

    def __init__(self, lane: Probed) -> None:
        self.lane, self.m = lane, lane.m
        m = lane.m
        self.inverse = m.aside("W", m.n)
        self.rows = Rows(m, self.inverse, m.aside("product", 1)[Index()])
        self.column = m.aside("column", 1)[Index()]
        self.held = lane.walls.rests(lane.x, lane.v.g0) if lane.walls else np.False_
        self.blur = 30 * lane.eps**0.5  # of a pivot, as a share of its diagonal

    @property
    def step(self) -> Value:
        return self.lane.eps**0.5 * np.where(self.lane.x != 0, self.lane.size, self.lane.room)

    def begin(self) -> None:
        s = self.m.state
        self.rows.fill(0)
        self.m.sweep((self.lane.root, 0))
        s.probe, s.stretch, s.retries, s.along, s.sound = 1, 1, 0, 0, True

    def send(self) -> None:
        """Make the next trial the probe of the first free variable from `probe` on."""
        m, s, lane, x = self.m, self.m.state, self.lane, self.lane.x
        if lane.walls:
            passed = self.held | (m.position() + 1 < s.probe)
            s.probe = m.n + 1 - m.sweep(left=peak(np.where(passed, 0, m.n - m.position())))["left"]
        s.probe, s.alpha = np.where(s.probe > m.n, 0, s.probe), 1
        single = s.stretch * np.where(x < 0, -self.step, self.step)  # a domain often ends at zero
        single = np.where(self._in_hand(), lane.walls.inward(x, single) if lane.walls else x + single, x)
        point = np.where(s.along > 0, x + s.along * self.column * lane.scale, single)
        m.sweep((lane.v.d, ((lane.walls.clip(point) if lane.walls else point) - x) / lane.scale))

    def take(self, value: Value) -> None:
        """The probe has been evaluated."""
        m, s, (d, g, g0, *_) = self.m, self.m.state, self.lane.v
        y, second = np.where(self.held, 0, g - g0), s.along > 0
        s.found = False
        with m.when(second):
            pivot = abs(m.sweep(sy=dot(d, y))["sy"]) / s.along / s.along
            s.pivot, s.found, s.along = smaller(pivot, s.pivot + self.blur * s.curvature), True, 0
        with m.when(~second):
            self._take_column(value, y)
        with m.when(s.found):
            self._border()
        s.probe = np.where((s.along > 0) | (s.retries > 0), s.probe, s.probe + 1)

    def times(self, vector: Value) -> Value:
        self.m.sweep((self.column, vector))
        return self.rows.times(self.column)

    def _take_column(self, value: Value, y: Value) -> None:
        """A step that f bends too much over, or that the gradient does not feel, is made again."""
        m, s, lane, (d, _, g0, *_) = self.m, self.m.state, self.lane, self.lane.v
        picks = {"step": d, "slope": g0, "change": y, "place": lane.x}
        picks["shrunk"] = 100 * abs(d) * lane.scale - abs(lane.x)
        found = m.sweep(bad=dot(y, 0 * y), **{name: self._picked(vector) for name, vector in picks.items()})
        step, slope, change, at_zero = found["step"], found["slope"], found["change"], found["place"] == 0
        finite = (0 * value == found["bad"]) & (step != 0)
        # A variable that has shrunk far below its size may matter on that finer scale.
        shrunk = (found["shrunk"] > 0) & ~at_zero & ~lane.has_vanished()
        curved = abs(value - s.f - step * slope) > 1e-3 * (np.where(shrunk, 0, s.depth) + abs(s.f))
        too_long = (~finite | curved) & (s.stretch <= 1) & (at_zero | shrunk | (s.retries < 1))
        too_short = finite & (abs(change) < lane.eps**0.75 * abs(slope)) & (s.stretch >= 1)
        again = (too_long | too_short) & (s.retries < MOST_RETRIES)
        s.sound = (s.sound != 0) & (again | finite)
        with m.when(~again & finite):
            regauged, s.curvature = self._in_hand() & (at_zero | (s.stretch > 1)), abs(change / step)
            m.sweep(
                (self.column, y * (1 / step)),
                (lane.root, np.where(self._in_hand(), np.sqrt(s.curvature), lane.root)),
                (lane.guess, np.where(regauged, s.stretch * lane.room, lane.guess)),
            )
            way = self._in_hand() - self.rows.times(self.column)  # conjugate to the variables before
            sums = m.sweep((self.column, way), pivot=dot(way, self.column), steps=peak(way * lane.scale / self.step))
            s.pivot = abs(sums["pivot"])
            lost = (s.pivot < self.blur * s.curvature) & (sums["steps"] < np.inf)
            s.along, s.found = np.where(lost, 1 / sums["steps"], 0), ~lost
        s.stretch = np.where(again, s.stretch * np.where(too_long, lane.eps**0.25, lane.eps**-0.25), 1)
        s.retries = np.where(again, s.retries + 1, 0)

    def _border(self) -> None:
        m, s, lane, way = self.m, self.m.state, self.lane, self.column
        sums = m.sweep(slope=dot(way, lane.v.g0), share=peak(way * lane.scale / lane.room))
        pivot = larger(larger(s.pivot, lane.eps * s.curvature), abs(sums["slope"]) * sums["share"] / REACH)
        self.rows.add_square(np.where(1 / pivot < np.inf, 1 / pivot, 0), way)

    def _in_hand(self) -> Value:
        return self.m.position() + 1 == self.m.state.probe

    def _picked(self, vector: Value) -> Sum:
        return "add", np.where(self._in_hand(), vector, 0)
