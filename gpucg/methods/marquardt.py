"""Levenberg and Marquardt's method as a lane step: one evaluation, a verdict on it, and the next damped step.

The damping mixes JᵀJ's diagonal with f over each variable's size squared, so it knows no units, and follows Nielsen
(1999). Where f hardly falls, the curvature that JᵀJ leaves out is learnt from the trials by symmetric updates of
rank one, in the spirit of Dennis, Gay and Welsch (1981).
"""

import numpy as np

from ..base.box import OPEN
from ..base.status import RUNNING, Status
from ..codegen.indices import Index
from .errors import DATA_TOTALS, FitErrors
from .machine import Machine, Value, dot, peak
from .normal import MOST_UNROLLED, Looped, Shift, Unrolled
from .recipe import Recipe
from .scale_free import DOUBLE, FLOOR, MEMORY, SINGLE, STRIDE
from .searches import larger, smaller
from .step import INVERSE
from .walls import Walls

FIRST, MIX = 0.1, 1e-2  # the first damping, and the share of JᵀJ's diagonal in it
FASTEST = 0.1  # that the damping falls in a step
ENOUGH, SURE = 0.1, 0.9  # of the promised fall of f, to accept a trial; and one that leaps beyond a variable's span
LOCAL = 0.05  # of f and of the variables; a trial that changes them by less shows the curvature here
STALLED, STUCK = 2, 6  # trials refused although f could not tell them from its rounding
CREEP, CRAWL = 1e-5, 100  # a lane whose f falls by no more than this share in so many trials is drifting off
SHORT_OF = 0.9  # of the way to a bound, for a step that first meets one; a fit often degenerates there


class Marquardt:
    """x is always the best point, with the gradient g0 and the kept JᵀJ."""

    def __init__(self, recipe: Recipe, n: int) -> None:
        self.recipe = recipe
        self.m = m = Machine(n)
        self.s = m.state
        self.x, self.trial, self.g, self.g0, self.z = map(m.vector, ("x", "trial", "g", "g0", "z"))
        # The largest that each variable has been, the root of its curvature, and its damping.
        self.most, self.root, self.extra = (m.aside(name, 1)[Index()] for name in ("most", "root", "extra"))
        self.size = larger(abs(self.x), MEMORY * self.most)
        self.walls = None if recipe.bounds == OPEN else Walls(m, recipe.bounds)
        self.held: Value = self.walls.rests(self.x, self.g0) if self.walls else None
        self.normal = (Unrolled if n <= MOST_UNROLLED else Looped)(m, recipe.given_curvature)
        inputs = recipe.fit_inputs
        self.errors = FitErrors(self.normal, self.walls, self.x, self.root, inputs) if inputs else None
        self.rare = n > MOST_UNROLLED  # keeps the compiler from unrolling its loops
        limits = np.finfo(recipe.dtype)
        self.eps, self.tiny, self.huge = float(limits.eps), float(limits.tiny), float(limits.max) ** 0.75
        tolerance = DOUBLE if recipe.dtype == np.float64 else SINGLE
        self.sharp, self.flat = tolerance.sharp, tolerance.flat

    def begin(self) -> None:
        s = self.s
        self.m.sweep((self.trial, self.x), *((own, 0) for own in (self.g0, self.most, self.root)))
        s.status, s.nit, s.nfev, s.best_f, s.best_norm, s.took_steepest = RUNNING, -1, 0, np.nan, np.nan, False
        s.damping, s.growth, s.share, s.promised, s.noise = FIRST, 2, 1, 0, 0
        s.idle, s.walled, s.met_bound, s.floor, s.depth = 0, False, False, False, 0
        s.marked_f, s.marked_at = np.inf, 0

    def step(self) -> None:
        m, s, way = self.m, self.s, self.trial - self.x
        traced = not self.recipe.given_curvature
        totals = len(DATA_TOTALS) if traced and self.errors else 0
        value = m.evaluate(self.trial, self.g, traced, None, totals)["f"]
        if traced and self.errors:
            self.errors.keep_totals(m.further_scalars())
        s.nfev, first, diagonal = s.nfev + 1, s.nit < 0, self.normal.latest_diagonal()
        g, counted = self.g, diagonal
        if self.walls:
            g, counted = (np.where(self.walls.holds(self.trial, self.g), 0, own) for own in (g, diagonal))
        sums = {"norm": peak(g), "gg": dot(g, g), "slopes": dot(self.g0 + g, way), "bad": ("add", 0 * g + 0 * counted)}
        sums["long"] = peak(1.0 * (abs(way) > LOCAL * self.most))
        sums["leap"] = peak(1.0 * ((abs(way) > STRIDE * self.most) & (self.most > 0)))
        found = m.sweep((self.g, g), (self.z, diagonal), **sums)
        norm = np.maximum(np.sqrt(found["gg"]), found["norm"]) if self.recipe.euclidean else found["norm"]

        fall, level = s.best_f - value, abs(s.best_f)
        finite, blur = 0 * value == found["bad"], 16 * s.noise * np.sqrt(level)
        faint = ~first & (abs(s.promised) <= blur)
        blurred = faint & (abs(fall) <= blur)  # where f cannot tell, the slopes can
        gain = np.where(blurred, -0.5 * found["slopes"], fall) / s.promised
        accept = finite & (first | ((gain > np.where(found["leap"] > 0, SURE, ENOUGH)) & (s.promised > 0)))
        s.idle, s.walled = np.where(faint, s.idle + ~accept, 0), ~finite | (faint & (s.walled != 0))
        s.moved, s.taken = accept, ~first

        with m.when(accept, rare=self.rare):
            self.normal.keep()
        local = finite & (abs(fall) <= LOCAL * level) & (found["long"] == 0)
        with m.when(~(local & ((abs(gain - 1) < 0.5) | faint)), rare=self.rare):
            self.normal.learnt.fill(0)
        with m.when(local, rare=self.rare):
            self._learn()
        s.best_f, s.depth = np.where(accept | first, value, s.best_f), np.where(first, value, s.depth)
        with m.when(accept):
            self._arrive(norm)
        self._damp(accept, np.where(first, 0.5, gain))
        self._review(accept, slow=abs(value) > 0.01 * level)
        s.status = np.where(first & ~finite, Status.NON_FINITE, s.status)
        self._propose()

    def settle(self) -> None:
        """Reports a fit's errors, or the inverse of JᵀJ among the variables off the bounds, if the recipe asks."""
        m, s = self.m, self.s
        s.moved, s.nit = True, larger(s.nit, 0)
        with m.when(True, rare=True):
            if self.errors:
                self.errors.report()
            elif self.recipe.reports:
                self.normal.invert(self.walls.touches(self.x) if self.walls else None, m.port(INVERSE), self.extra)

    def _learn(self) -> None:
        """Take the part of the gradient's change that the model does not explain, unless it is noise or says little."""
        m, s, way = self.m, self.s, self.trial - self.x
        explained = self.normal.times(way)
        left = self.g - self.g0 - explained
        if self.walls:
            left = np.where(self.held | self.walls.rests(self.trial, self.g), 0, left)
        loud = peak(1.0 * (abs(left) > 100 * s.noise * self.root))
        sums = m.sweep(along=dot(left, way), most=("add", abs(left * way)), known=dot(explained, way), loud=loud)
        along = sums["along"]
        sound = (sums["loud"] > 0) & (abs(along) > 0.1 * sums["most"]) & (along > -0.9 * sums["known"])
        with m.when(sound):
            m.sweep((self.extra, left * (1 / np.sqrt(abs(along)))))
            self.normal.learn(np.where(along > 0, 1, -1), self.extra)

    def _arrive(self, norm: Value) -> None:
        """z holds the diagonal. `noise` is the rounding in `g / root`, and in `root · x`."""
        m, s, new = self.m, self.s, self.trial
        root = np.where(self.z < np.inf, np.sqrt(self.z), 0) if self.walls else np.sqrt(self.z)
        stores = (self.x, new), (self.g0, self.g), (self.most, larger(abs(new), self.most)), (self.root, root)
        s.noise = self.eps * (m.sweep(*stores, total=dot(root, abs(new)))["total"] + np.sqrt(abs(s.best_f)))
        s.floor = m.sweep(above=peak(1.0 * (abs(self.g0) > FLOOR * s.noise * self.root)))["above"] == 0
        s.nit, s.best_norm = s.nit + 1, norm

    def _damp(self, accept: Value, gain: Value) -> None:
        """After a refusal, the damping rises at least to where it has some effect."""
        s, miss = self.s, 2 * smaller(gain, 1) - 1
        eased, raised = larger(1 - miss * miss * miss, FASTEST), larger(0.25 / (abs(s.share) + self.eps), s.growth)
        s.damping = larger(s.damping * np.where(accept, eased, raised), self.eps**2)
        s.growth = np.where(accept, 2, 2 * s.growth)

    def _review(self, accept: Value, slow: Value) -> None:
        m, s = self.m, self.s
        fell = s.marked_f - s.best_f > CREEP * smaller(abs(s.best_f), s.depth - s.best_f)
        s.marked_f, s.marked_at = np.where(fell, s.best_f, s.marked_f), np.where(fell, s.nfev, s.marked_at)
        stuck = (s.idle >= STUCK) | (s.damping > self.eps**-2) | (s.nfev > s.marked_at + CRAWL)
        small = s.best_norm <= m.param("gtol")
        outcomes = {
            Status.MAXFEV: s.nfev >= m.param("maxfev"),
            Status.MAXITER: s.nit >= m.param("maxiter"),
            Status.PRECISION_LIMIT: stuck,
            Status.NON_FINITE: stuck & (s.walled != 0),
            Status.UNBOUNDED: s.best_f < -self.huge,
        }
        for outcome, condition in outcomes.items():  # a later one outranks an earlier
            s.status = np.where(condition, outcome, s.status)
        if not self.recipe.scale_free:
            s.status = np.where(small, Status.CONVERGED, s.status)
            return
        # Around f = 0 nothing is rounded, so there the floor is set by what f once was.
        level, stalled = abs(s.best_f), (s.idle >= STALLED) | stuck
        vanished = (level <= self.eps**2 * abs(s.depth)) & (slow | (level <= self.tiny / self.eps))
        with m.when((accept & (small | (s.floor != 0) | vanished)) | stalled, rare=self.rare):
            s.status = np.where(self._is_settled(stalled | vanished, stuck), Status.CONVERGED, s.status)

    def _is_settled(self, spent: Value, stuck: Value) -> Value:
        """Whether the undamped step is small beside the variables and would gain little, or would gain nothing."""
        m, s, z = self.m, self.s, self.z
        # JᵀJ is the surer, but has no curvature at the minimum of a parameter that enters as its square.
        learnt = s.idle == STALLED + 1
        self.normal.factor(Shift(None, 1.0 * learnt, self.held))(z, self.g0)
        noise, level = FLOOR * s.noise, abs(s.best_f)
        far, adrift = (peak(1.0 * ~(abs(z) <= share * self.size)) for share in (self.sharp, self.flat))
        sums = m.sweep(far=far, adrift=adrift, fall=dot(z, self.g0))
        fall = abs(sums["fall"])
        settled = (sums["far"] == 0) & (spent | (fall <= self.sharp**1.5 * level))
        if self.recipe.given_curvature:  # differences, or a model that integrates, are far noisier than rounding
            settled = settled | (stuck & (fall <= self.sharp * level))
        # A long step that gains nothing may be along a symmetry, or across a plateau. Only going on can tell.
        gains_nothing = fall <= FLOOR * self.eps * level + spent * noise * noise
        return settled | (gains_nothing & (spent | (sums["adrift"] == 0)) & ~learnt)

    def _propose(self) -> None:
        m, s, z, curvature = self.m, self.s, self.z, self.root * self.root
        by_size = smaller(abs(s.best_f) / (self.size * self.size), curvature * (1 / self.eps))
        m.sweep((self.extra, s.damping * (MIX * curvature + np.where(self.size > 0, by_size, 0))))
        shift = Shift(self.extra, 1, self.held)
        self.normal.factor(shift)(z, self.g0)
        ahead = self.x - z
        back = self.x - ahead  # rounding may swallow one variable's part
        sums = {"slope": dot(back, self.g0), "damped": dot(back, self.extra * back)}
        sums |= {"outside": peak(1.0 * (self.walls.clip(ahead) != ahead))} if self.walls else {}
        found = m.sweep((self.trial, ahead), **sums)
        s.promised, s.share = 0.5 * (found["slope"] + found["damped"]), found["damped"] / found["slope"]
        if self.walls:
            with m.when(found["outside"] > 0, rare=self.rare):
                self._bend_at(self.walls, shift)
            s.met_bound = found["outside"] > 0

    def _bend_at(self, walls: Walls, shift: Shift) -> None:
        """Stop the variables that would leave the box, and solve for the others again. g is free to mark them."""
        m, s, x, trial = self.m, self.s, self.x, self.trial
        edge, stopped, way = walls.clip(trial), self.g != 0, trial - x
        stop = np.where(s.met_bound != 0, edge, walls.clip(x + SHORT_OF * (edge - x)))
        m.sweep((self.g, 1.0 * (edge != trial)), (trial, np.where(edge != trial, stop, x)))
        self.normal.factor(shift._replace(out=self.held | stopped))(self.z, self.g0 + self._change(way))
        m.sweep((trial, walls.clip(trial - self.z)))
        s.promised = -m.sweep(total=dot(way, self.g0 + 0.5 * self._change(way)))["total"]

    def _change(self, way: Value) -> Value:
        """Of the gradient, by the model."""
        return np.where(self.held, 0, self.normal.times(way))
