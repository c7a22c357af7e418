"""The default stop for a few variables: each may have its own unit, and a Hessian says whether the lane is settled."""

import numpy as np

from ..base.status import RUNNING, Status
from ..codegen.indices import Index
from .directions import QuasiNewton
from .machine import Sum, Value, dot, fma, peak
from .newton import Newton
from .probes import Probes
from .recipe import Recipe
from .scale_free import MEMORY, PLAIN, ScaleFree
from .searches import larger, smaller
from .step import Arrival

FEW = 32
ODD = 30  # the spread of sizes and slopes at the start beyond which each variable gets its own unit
EVEN = 300  # the spread of the variables' largest values up to which the quick test trusts one unit
FRESH = 5  # steps for which a Hessian of differences is believed
FAINT = 1e-4  # of the steepest slope at the start; a variable with less has to move before the quick test trusts it


class Few(ScaleFree):
    def __init__(self, recipe: Recipe, n: int, traced: bool, deferred: bool) -> None:
        super().__init__(recipe, n, traced, deferred=False)
        # Each variable's unit, the largest that it has been, a guess at that, and the root of its curvature.
        self.scale, self.most, self.guess, self.root = (
            self.m.aside(name, 1)[Index()] for name in ("scale", "most", "guess", "root")
        )
        self.weight = self.m.aside("weight", 1)[Index()]  # its unit over its span, as last seen
        self.unfelt = self.m.aside("unfelt", 1)[Index()]  # its start, if its slope there was faint; otherwise NaN
        self.size = larger(abs(self.x), MEMORY * self.most)

    def begin(self) -> None:
        super().begin()
        self.m.sweep((self.scale, 1), (self.weight, 1), (self.most, 0), (self.guess, 0))

    @property
    def room(self) -> Value:
        """Each variable's span."""
        return larger(self.most, np.where(self.guess > 0, self.guess, self.s.first_extent))

    def units(self) -> tuple[Value, Value]:
        return self.scale, self.s.per_level

    def ahead(self, alpha: Value) -> Value:
        return fma(alpha, self.scale * self.v.d, self.x)

    def move(self, to: Value, *stores: tuple[Value, Value], **sums: Sum) -> dict[str, Value]:
        found = super().move(to, *stores, (self.most, larger(abs(to), self.most)), extent=peak(to), **sums)
        self.s.extent = found["extent"]
        return found

    def length(self, direction: Value) -> Sum:
        return peak(direction * self.weight)

    def note_slopes(self, largest: Value) -> None:
        self.m.sweep((self.unfelt, np.where(abs(self.v.g) < FAINT * largest, self.x, np.nan)))

    def is_uneven(self, extent: Value, work: Value, largest: Value) -> Value:
        """In one unit, the steepest variable would not be tiny beside the largest."""
        return extent * largest > ODD * work

    def is_odd(self, extent: Value, work: Value, largest: Value) -> Value:
        """Where only variables at zero have a slope, the slopes alone tell."""
        if self.recipe.preconditioner:
            return np.False_
        g = self.v.g
        gentle = self.m.sweep(gentle=peak(1.0 * ((g != 0) & (ODD * ODD * abs(g) < largest))))["gentle"]
        return ((work > 0) & self.is_uneven(extent, work, largest)) | ((work == 0) & (gentle > 0))

    def choose_units(self, odd: Value, work: Value, span: Value) -> None:
        s, x = self.s, self.x
        by_slope = np.where(work > 0, work, 1) / abs(self.v.g)
        own = np.where(x != 0, abs(x), np.where(by_slope < np.inf, by_slope, span))
        if self.walls:  # a bound such as 1e-30 stands for zero
            own = np.where(self.walls.touches(x) & (by_slope < np.inf), larger(by_slope, own), own)
        self.m.sweep((self.scale, np.where(odd, own, s.unit)), (self.guess, np.where(odd, own, span)))
        s.ordinary, s.per_unit = np.where(odd, 0, s.ordinary), np.where(odd, 0, s.per_unit)

    def largest_ever(self) -> tuple[Value, Value]:
        """A variable that has hardly moved from zero, or from where it was unfelt, may be in a far larger unit."""
        most = self.m.sweep(most=peak(self.most))["most"]
        lagging = ((EVEN * self.most < most) | (EVEN * abs(self.x - self.unfelt) < most)) & (self.v.g0 != 0)
        return most, self.m.sweep(lagging=peak(1.0 * lagging))["lagging"] == 0

    def may_be_near(self, arrival: Arrival) -> Value:
        s = self.s
        faint = self.is_blurred(-s.alpha * s.slope - self.eps**1.25 * s.depth)
        return faint | self.is_small(arrival.norm) | arrival.forced | (s.most_tries < np.inf)

    def noise(self, stalled: Value, norm: Value) -> Value:
        """The rounding in `g / root`, and in `root · x`."""
        made_of = self.m.sweep(total=dot(self.root, abs(self.x) / self.scale))["total"] + np.sqrt(abs(self.s.f))
        return self.roundings(stalled, norm) * made_of

    def is_enough(self, stalled: Value, norm: Value) -> Value:
        """Whether the gradient is small, or at its floor."""
        noise = self.noise(stalled, norm)
        # Beside a pole the curvature has no limit, but rounding does not grow with it.
        most = PLAIN * (noise / self.eps + np.sqrt(self.s.depth)) * self.scale / self.room
        above = self.m.sweep(above=peak(1.0 * (abs(self.v.g0) > noise * smaller(most, self.root))))["above"]
        return self.is_truly_small(norm) | ((above == 0) & (noise < np.inf)) | self.has_vanished()

    def is_settled(self, to_go: Value, stalled: Value) -> Value:
        """`to_go` is Newton's step, in the lane's own units."""
        m, tolerance = self.m, self.tolerance
        noise, length = self.noise(np.False_, 0), abs(to_go) * self.scale
        slack, sharp = noise * self.scale / self.root, tolerance.sharp * self.size
        felt = slack <= tolerance.flat * self.room  # on a plateau it is not, and rounding excuses nothing
        sums = m.sweep(
            far=peak(1.0 * ~(length <= sharp + np.where(felt, slack, 0))),
            adrift=peak(1.0 * ~(length <= np.where(felt, tolerance.flat * self.size + slack, sharp))),
            fall=dot(to_go, -self.v.g0),
        )
        near = (sums["far"] == 0) & self.is_spent(sums["fall"], np.where(stalled, 1e4, 1) * noise * noise)
        # Along a symmetry, or a valley as flat, rounding alone makes the step.
        return near | (stalled & (sums["adrift"] == 0) & self.cannot_fall(sums["fall"]))

    def lingers(self, arrival: Arrival) -> Value:
        """Whether the search failed, or neither f nor the gradient has fallen in a few steps."""
        s, step = self.s, arrival.step
        idle = (s.nit > 0) & self.is_blurred(step.f0 - step.f) & (arrival.norm > 0.5 * s.norm)
        s.lingered = np.where(idle, s.lingered + 1, 0)
        return (s.nit > 0) & (arrival.forced | (s.lingered > 2))


class WithHessian(Few):
    """Newton's method has the Hessian and its step at every point."""

    def review(self, arrival: Arrival, moved: Value) -> None:
        m, s, norm = self.m, self.s, arrival.norm
        assert isinstance(self.direction, Newton)
        with m.when(self.may_be_near(arrival) & ((s.nit > 0) | self.is_small(norm)), rare=True):
            m.assemble(self.root, [np.sqrt(abs(entry)) for entry in self.direction.diagonal])
            to_go, stalled = -self.direction.z, self.lingers(arrival)
            settled = self.is_settled(to_go, stalled)
            self.believe(settled, settled)
            self.end(Status.CONVERGED, settled & self.is_enough(stalled, norm))


class WithProbes(Few):
    """Any other method looks at a Hessian of differences: at an odd start, when it gets nowhere, and at the end."""

    def __init__(self, recipe: Recipe, n: int, traced: bool, deferred: bool) -> None:
        super().__init__(recipe, n, traced, deferred)
        self.probes = Probes(self)
        self.matrix = self.direction.dense if isinstance(self.direction, QuasiNewton) else None
        self.rescales = not (self.matrix or recipe.preconditioner)  # by Jacobi's scaling, renewed now and then

    def begin(self) -> None:
        super().begin()
        self.s.probe, self.s.looked = 0, np.inf  # the step of the last Hessian

    def go_on(self, found: dict[str, Value]) -> None:
        m, s = self.m, self.s
        probing = s.probe > 0
        with m.when(~probing):
            super().go_on(found)
        with m.when(s.probe > 0, rare=True):
            with m.when(probing):
                self.probes.take(found["f"] * s.per_level)
            self.probes.send()
            with m.when(s.probe == 0):
                self._conclude()
            self.end(Status.MAXFEV, (s.status == RUNNING) & (s.nfev >= m.param("maxfev")))

    def review(self, arrival: Arrival, moved: Value) -> None:
        m, s, norm = self.m, self.s, arrival.norm
        was_sure = (s.most_norm < np.inf) & (s.nit < s.looked + FRESH)
        due = s.nit >= s.looked + (10 + 4 * m.n) if self.rescales else np.False_
        # A small gradient is no sign of a warm start if f is just as faint.
        work = norm * s.extent * s.per_level
        faint = (work < PLAIN * abs(s.f)) & (abs(s.f) < PLAIN * work)
        start = (s.nit < 1) & ((s.per_unit == 0) | (self.is_small(norm) & ~faint))
        with m.when((self.may_be_near(arrival) & (s.nit > 0)) | start | due, rare=True):
            step = abs(s.alpha * self.v.d * self.scale)
            far = peak(1.0 * ~(step <= self.tolerance.sharp * (self.size + self.eps**0.5 * self.room)))
            settled, stalled = m.sweep(far=far)["far"] == 0, self.lingers(arrival)
            sure = was_sure & (settled | arrival.forced)
            self.believe(settled | sure, sure)
            with m.when(sure):
                self.end(Status.CONVERGED, self.is_enough(stalled, norm))
            hopeful = (s.ordinary != 0) & (s.lingered == 0) & ~self.is_small(norm)  # of the quick test
            with m.when(~sure & ((settled & ~hopeful) | stalled | start | due) & (s.status == RUNNING)):
                s.stalled, s.lingered = stalled, 0
                self.probes.begin()

    def _conclude(self) -> None:
        """Test the point by what the probes found. If the lane goes on, it takes Newton's step and keeps the rest."""
        m, s, g = self.m, self.s, self.v.g0
        to_go, stalled = -self.probes.times(g), s.stalled != 0
        settled = self.is_settled(to_go, stalled) & (s.sound != 0)
        self.end(Status.CONVERGED, settled & self.is_enough(stalled, s.norm))
        self.believe(settled, settled)
        s.ordinary, s.steepest, s.since_restart, s.looked = 0, False, 0, s.nit
        if self.matrix:
            self.matrix.adopt(self.probes.inverse, g)
        else:
            self.direction.forget()
        if self.rescales:
            curvature = larger(self.root * self.root, abs(g) * self.scale / self.room)
            by = np.where((curvature > 0) & (curvature < np.inf), 1 / np.sqrt(curvature), 1)
            m.sweep((self.v.d, to_go / by), (self.scale, self.scale * by), (self.root, self.root * by), (g, g * by))
            s.gg, to_go = m.sweep(gg=dot(g, g))["gg"], self.v.d
        m.sweep((self.weight, self.scale / self.room))
        s.span, s.per_unit = 1, 0
        self.set_out(to_go, s.gg, g=g)
        self.search.open(0.0)
        s.alpha = smaller(self.stride() / s.length, 1)
