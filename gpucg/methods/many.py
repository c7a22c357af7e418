"""The default stop for many variables: one unit for all, and curvatures met along the way. It needs no vector."""

import numpy as np

from ..base.status import Status
from .machine import Sum, Value, fma, peak
from .scale_free import MEMORY, ScaleFree
from .searches import Point, larger, smaller
from .step import Arrival

RUN = 3  # points in a row at which the lane must look settled


class Many(ScaleFree):
    def begin(self) -> None:
        super().begin()
        self.s.most, self.s.stiffness, self.s.run = 0, 0, 0

    def units(self) -> tuple[Value, Value]:
        return self.s.unit, self.s.per_level

    def ahead(self, alpha: Value) -> Value:
        return fma(alpha * self.s.unit, self.v.d, self.x)

    def evaluate(self, own: Value = None, **more: Sum) -> dict[str, Value]:
        if not self.deferred:
            return super().evaluate()
        found = super().evaluate(extent=peak(self.point(self.s.alpha)), length=peak(self.v.d))
        self.s.extent, self.s.length = found["extent"], found["length"]
        return found

    def move(self, to: Value, *stores: tuple[Value, Value], **sums: Sum) -> dict[str, Value]:
        found = super().move(to, *stores, extent=peak(to), **sums)
        self.s.extent = found["extent"]
        return found

    def largest_ever(self) -> tuple[Value, Value]:
        return self.s.most, True

    def first_step(self, length: Value) -> Value:
        """A start with a small gradient may be the answer, which only the curvature close by can show."""
        warm = (self.s.compliance == 0) & self.is_small(self.s.best_norm)
        return super().first_step(length) * np.where(warm, MEMORY, 1)

    def retry(self, trial: Point, finite: Value) -> None:
        s = self.s
        with self.m.when((s.compliance == 0) & finite & (trial.slope > s.slope)):  # no step may ever be accepted
            s.compliance = trial.alpha * s.dd / (trial.slope - s.slope)
            s.stiffness = 1 / s.compliance
        super().retry(trial, finite)

    def review(self, arrival: Arrival, moved: Value) -> None:
        s, (step, largest, norm, forced, _) = self.s, arrival
        s.most = larger(s.extent, s.most)
        size = larger(s.extent, MEMORY * s.most) * s.per_unit
        # A step near the variables' rounding would take noise, or a kink, for curvature.
        telling = (step.sy > 0) & (moved * s.per_unit > self.eps**0.5 * size)
        along_g = step.dy * step.gg0 / (step.alpha * step.dg0 * step.dg0)  # which needs no g0
        latest = step.yy / step.sy if self.recipe.rule.memory else along_g
        s.stiffness = np.where(telling, larger(latest, smaller(self.fading(s.stiffness), 30 * latest)), s.stiffness)
        stalled = forced & (s.nit > 0)
        noise = self.roundings(stalled, norm) * (
            s.extent * s.per_unit * s.stiffness + np.sqrt(abs(s.f) * s.stiffness / step.n)
        )
        to_go = largest * s.compliance
        if self.recipe.rule.unit_step:
            to_go = larger(np.where(s.steepest, 0, s.length), to_go)
        floor, fall = (largest <= noise) | self.has_vanished(), step.gg * s.compliance
        settled = (s.compliance > 0) & (to_go <= self.tolerance.sharp * size)
        settled = settled & (floor | self.is_spent(fall, 0))
        flat = (to_go <= self.tolerance.flat * size) | self.is_all_but_gone(fall)
        settled = settled | (stalled & flat & self.cannot_fall(fall) & (s.compliance > 0))
        s.run = np.where(settled, s.run + 1, 0)
        self.believe(settled, False)
        settled = settled & (s.status != Status.INDEFINITE) if self.recipe.preconditioner else settled
        self.end(Status.CONVERGED, settled & ((s.run >= RUN) | stalled) & (floor | self.is_truly_small(norm)))
