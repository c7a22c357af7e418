"""The lane step, written once for every back end.

`begin` readies a lane, `step` makes exactly one evaluation, and `settle` moves a lane that has
ended to the best point it saw. Between steps the lane's answer is `x + best·d`.
"""

import functools
from dataclasses import fields, replace
from typing import Any, NamedTuple

import numpy as np

from ..base.box import OPEN
from ..base.status import RUNNING, Status
from ..codegen.indices import Index
from .directions import Coefficients, QuasiNewton, direction
from .machine import Machine, Sum, Value, dot, fma, peak
from .newton import Newton
from .recipe import RESTARTS, Recipe
from .rule import Step, Vectors
from .searches import SEARCHES, Point, Verdict, larger, smaller
from .walls import Walls

FORCED = -1  # as the count of tries: take this trial whatever it gives
MOST_FAILURES = 5  # of searches, in close succession
ASKED, ASKING, INVERSE = "asked", "asking", "inverse"  # ports: g to precondition, whether it waits, and the report


class Arrival(NamedTuple):
    """An accepted trial."""

    step: Step
    largest: Value  # element of the gradient, or of what the preconditioner makes of it
    norm: Value  # that `gtol` is compared with
    forced: Value  # the start, or the best point of a search that failed
    changed: Value = False  # whether other variables are held than before


class Lane:
    """It stops at an absolute `gtol`. The methods without an underscore are where `ScaleFree` differs."""

    def __init__(self, recipe: Recipe, n: int, traced: bool, deferred: bool) -> None:
        self.recipe, self.traced = recipe, traced
        self.m = m = Machine(n)
        self.s = m.state
        self.x = m.vector("x")
        d, g, g0 = map(m.vector, ("d", "g", "g0"))
        self.v = Vectors(d, g, g0, *(map(m.vector, ("Pg", "Pg0")) if recipe.preconditioner else (g, g0)))
        self.walls = None if recipe.bounds == OPEN else Walls(m, recipe.bounds)
        self.direction = direction(m, recipe)
        self.plain = not (self.walls or recipe.preconditioner)  # x then moves in the pass that makes the direction
        two_terms = isinstance(self.direction, Coefficients) and self.direction.has_two_terms()
        self.deferred = deferred and self.plain and two_terms
        self.search = SEARCHES[recipe.search](m, recipe.dtype, recipe.rule.unit_step)
        self.huge = 1e100 if recipe.dtype == np.float64 else 1e30

    def begin(self) -> None:
        s = self.s
        self.m.sweep((self.v.d, 0), (self.v.g0, 0), *[(self.v.z, 0)] * bool(self.recipe.preconditioner))
        s.status, s.nit, s.nfev, s.alpha, s.tries = RUNNING, -1, 0, 0, FORCED
        s.best, s.best_f, s.best_norm, s.steepest, s.since_restart = 0, np.nan, np.nan, False, 0
        self.search.begin()
        s.failures, s.failed_at, s.idle, s.record_f, s.record_norm = 0, 0, 0, np.inf, np.inf
        if self.deferred:
            s.due, s.dd = False, 0
        if self.recipe.preconditioner == "host":
            self._wait(False)

    def step(self) -> None:
        self._catch_up()
        found = self.evaluate()
        self.s.nfev, self.s.moved = self.s.nfev + 1, False
        self.go_on(found)

    def settle(self) -> None:
        s = self.s
        self._catch_up()
        s.moved = True  # so that a trace always ends on the answer
        s.status = np.where(s.best_norm <= self.enough(), Status.CONVERGED, s.status)
        with self.m.when((s.best > 0) | (s.nit < 0)):
            self.m.sweep((self.x, self.point(s.best)))
            self._log(s.best)
        if self.recipe.reports:
            assert isinstance(self.direction, QuasiNewton)
            self.direction.report(self.m.port(INVERSE), *self.units())

    def resume(self) -> None:
        """Goes on from where `step` asked the host to precondition."""
        m, s = self.m, self.s
        s.moved = False
        with m.when(s.waiting):
            self._wait(False)
            step = Step(**{field.name: getattr(s, f"kept_{field.name}") for field in fields(Step)})
            arrival = Arrival(step, 0, s.kept_norm, s.kept_forced != 0, s.kept_changed != 0)
            m.move(self.v.z0, self.v.z)
            answer = m.port(ASKED)[Index()]
            self.turn(self._in_metric(arrival, m.sweep((self.v.z, answer), **self._metric_sums(answer))))

    # The lane's own units. Here they are the user's.

    def units(self) -> tuple[Value, Value]:
        """What a step in its own variables, and the objective's value, are multiplied by."""
        return 1, 1

    def ahead(self, alpha: Value) -> Value:
        return fma(alpha, self.v.d, self.x)

    def point(self, alpha: Value) -> Value:
        return self.walls.clip(self.ahead(alpha)) if self.walls else self.ahead(alpha)

    # One trial.

    def evaluate(self, own: Value = None, **more: Sum) -> dict[str, Value]:
        """`own` is the gradient in the lane's units, which is then what is stored."""
        s, (d, raw, g0, *_) = self.s, self.v
        g, point = raw if own is None else own, self.point(s.alpha)
        if self.walls:
            held, clipped = self.walls.holds(point, raw), point != self.ahead(s.alpha)
            raw = np.where(held, 0, raw)
            g = np.where(held, 0, g)
            sums = {"dg": dot(np.where(clipped, 0, d), g), "gg": dot(g, g), "clipped": peak(1.0 * clipped)}
            sums["promised"] = dot(g0, (point - self.x) * (1 / self.units()[0]))
        else:
            y = g - g0
            sums = {"dg": dot(d, g), "gg": dot(g, g), "yg": dot(y, g), "yy": dot(y, y), "g_g0": dot(g, g0)}
        sums |= {} if own is None else {"square": dot(raw, raw)}
        return self.m.evaluate(point, self.v.g, self.recipe.rule.second_order, own, peak=peak(raw), **sums, **more)

    def go_on(self, found: dict[str, Value]) -> None:
        m, s = self.m, self.s
        value = found["f"]
        trial = Point(s.alpha, value * self.units()[1], found["dg"])
        # At the start d is zero, and 0·∞ still shows a bad gradient.
        finite = 0 * trial.value == 0 * trial.slope
        norm = found["peak"]
        if self.recipe.euclidean:  # the sum of squares can underflow, but is never truly the smaller
            norm = np.maximum(np.sqrt(found["square" if "square" in found else "gg"]), norm)

        verdict, forced = self.judge(trial, found, norm), s.tries == FORCED
        accept = finite & (verdict.accept | forced)
        converged = self.converged(finite & (verdict.may_stop | forced), trial, norm, found["gg"])
        better = accept | converged | (finite & self.beats_best(value))
        s.best, s.best_f = np.where(better, trial.alpha, s.best), np.where(better, value, s.best_f)
        s.best_norm = np.where(better, norm, s.best_norm)

        outcomes = self.limits(accept) | {
            Status.UNBOUNDED: ~forced & (value < -self.huge),
            Status.NON_FINITE: forced & ~finite,
            Status.CONVERGED: converged,
        }
        ending = functools.reduce(np.logical_or, outcomes.values())
        with m.when(ending):
            for outcome, condition in outcomes.items():  # a later one outranks an earlier
                s.status = np.where(condition, outcome, s.status)
            s.best_f = np.where(s.nit < 0, value, s.best_f)
        with m.when(~(ending | accept)):
            self.retry(trial, finite)
        with m.when(~ending & accept):
            products = {name: found.get(name) for name in ("dg", "gg", "yg", "yy", "g_g0")}
            known = {"gg0": s.gg, "dg0": s.slope, "dd": s.dd, "f0": s.f, "n": m.param("n")}
            self.arrive(
                Arrival(Step(**products, **known, f=trial.value, alpha=trial.alpha), found["peak"], norm, forced)
            )

    def judge(self, trial: Point, found: dict[str, Value], norm: Value) -> Verdict:
        verdict = self.search.judge(trial)
        if not self.walls:
            return verdict
        # The least value may lie at a bend, where no slope is small.
        fall = self.m.param("c1") * smaller(found["promised"], 0)
        low = (found["clipped"] > 0) & (trial.value <= self.s.f + fall + self.search.noise())
        bent = low & ((trial.slope >= 0.9 * self.s.slope) | ~self.search.is_low(trial))
        return Verdict(verdict.accept | bent, verdict.may_stop | low)

    def enough(self) -> Value:
        """A gradient so small is a success wherever it is met."""
        return self.m.param("gtol")

    def converged(self, may_stop: Value, trial: Point, norm: Value, gg: Value) -> Value:
        return may_stop & (norm <= self.enough())

    def beats_best(self, value: Value) -> Value:
        return value < self.s.best_f

    def limits(self, accept: Value) -> dict[Status, Value]:
        m, s = self.m, self.s
        return {Status.MAXFEV: s.nfev >= m.param("maxfev"), Status.MAXITER: accept & (s.nit >= m.param("maxiter") - 1)}

    def retry(self, trial: Point, finite: Value) -> None:
        """After a failed search, go to the best point that it saw. Repeated failures are the end."""
        m, s = self.m, self.s
        failed = self.gives_up(self.search.retry(trial, finite))
        open_ended = s.far < s.low
        runaway = open_ended & (s.alpha * s.alpha * s.dd > self.huge)
        with m.when(failed | runaway):
            s.failures, s.failed_at = np.where(s.nit > s.failed_at + 3, 1, s.failures + 1), s.nit
            s.tries, s.alpha = FORCED, s.best
            hopeless = (s.failures >= MOST_FAILURES) | (self.has_no_other_way() & (s.best == 0))
            wall = ~(np.isfinite(s.far_f) & np.isfinite(s.far_slope))
            reason = np.where(wall, Status.NON_FINITE, Status.PRECISION_LIMIT)
            s.status = np.where(open_ended & self.has_run_off(), Status.UNBOUNDED, np.where(hopeless, reason, RUNNING))

    def gives_up(self, failed: Value) -> Value:
        return failed

    def has_run_off(self) -> Value:
        return self.s.best * self.s.best * self.s.dd > self.huge**0.2

    def has_no_other_way(self) -> Value:
        return self.s.steepest != 0

    # An accepted trial.

    def arrive(self, arrival: Arrival) -> None:
        m, s, step = self.m, self.s, arrival.step
        with m.when(~arrival.forced & (step.f >= step.f0)):
            self._watch(step.f, arrival.norm)
        self._log(step.alpha)
        if self.walls:
            arrival = self._land(arrival, self.walls)
        elif not self.plain:
            self.move(self.point(step.alpha))
        arrival = self.landed(arrival)
        if self.recipe.preconditioner == "host":
            kept = vars(arrival.step) | arrival._asdict()
            for name in (*vars(step), "norm", "forced", "changed"):
                setattr(s, f"kept_{name}", kept[name])
            m.sweep((m.port(ASKED)[Index()], self.v.g))
            return self._wait(True)
        if self.recipe.preconditioner:
            m.move(self.v.z0, self.v.z)
            arrival = self._in_metric(arrival, m.precondition(self.v.g, self.v.z, **self._metric_sums(self.v.z)))
        return self.turn(arrival)

    def landed(self, arrival: Arrival) -> Arrival:
        return arrival

    def move(self, to: Value, *stores: tuple[Value, Value], **sums: Sum) -> dict[str, Value]:
        """The pass in which x takes its new value."""
        return self.m.sweep((self.x, to), *stores, **sums)

    def _log(self, alpha: Value) -> None:
        s = self.s
        s.nit, s.moved, s.taken, s.took_steepest, s.best = s.nit + 1, True, alpha, s.steepest, 0

    def _watch(self, f: Value, norm: Value) -> None:
        """Of the steps that do not lower f, end the lane when none has set a record for long."""
        s = self.s
        s.idle = np.where((f < s.record_f) | (norm < s.record_norm), 0, s.idle + 1)
        s.record_f, s.record_norm = smaller(f, s.record_f), smaller(norm, s.record_norm)
        s.status = np.where(s.idle > self.m.param("patience"), Status.PRECISION_LIMIT, RUNNING)

    def _land(self, arrival: Arrival, walls: Walls) -> Arrival:
        """Mask g, and restate d and g0 so that `α·d` and `g − g0` are the true pair of the variables that moved."""
        step, x, (d, raw, g0, *_) = arrival.step, self.x, self.v
        new = self.point(step.alpha)
        held, rested = walls.holds(new, raw), walls.rests(x, d)
        g = np.where(held, 0, raw)
        way = np.where(new != self.ahead(step.alpha), (new - x) * (1 / (step.alpha * self.units()[0])), d)
        before = np.where(rested, g, np.where(held, g0 - raw, g0))
        y, changed = g - before, peak(1.0 * held - walls.rests(x, g0))
        sums = {"dg": dot(way, g), "dg0": dot(way, before), "gg": dot(g, g), "g_g0": dot(g, before)}
        sums |= {"yg": dot(y, g), "yy": dot(y, y)} | ({} if self.recipe.preconditioner else {"dd": dot(way, way)})
        found = self.move(new, (d, way), (raw, g), (g0, before), changed=changed, **sums)
        return arrival._replace(
            step=replace(step, **{name: found[name] for name in sums}), changed=found["changed"] > 0
        )

    def _wait(self, waiting: bool) -> None:
        self.s.waiting = waiting
        self.m.assemble(self.m.port(ASKING)[Index()], [waiting])

    def _metric_sums(self, z: Value) -> dict[str, Sum]:
        v = self.v
        return {"gg": dot(v.g, z), "g_g0": dot(v.g0, z), "yg": dot(v.y, z), "yy": dot(v.y, z - v.z0), "peak": peak(z)}

    def _in_metric(self, arrival: Arrival, sums: dict[str, Value]) -> Arrival:
        """With a preconditioner P, a rule's products of gradients are those in P."""
        s, largest = self.s, sums.pop("peak")
        step = replace(arrival.step, **sums)
        definite = (step.gg > 0) & (arrival.changed | (s.nit < 1) | (step.yy > -1e-3 * (step.gg + step.gg0)))
        underflow = (step.gg == 0) & (largest > 0) & (largest < self.huge**-0.5)
        s.status = np.where(definite | underflow, s.status, Status.INDEFINITE)
        return arrival._replace(step=step, largest=largest)

    def turn(self, arrival: Arrival) -> None:
        """Set out on the next direction."""
        m, s, recipe, v = self.m, self.s, self.recipe, self.v
        step, largest, forced = arrival.step, arrival.largest, arrival.forced
        s.since_restart = s.since_restart + 1
        # A failed search that gained something may have met only rounding; after a second, try −g.
        fresh = forced & ((step.alpha == 0) | (s.failures == 2))
        restart = fresh = fresh & (s.failures > 0) if recipe.rule.second_order else fresh
        for name in recipe.restarts:
            restart = restart | RESTARTS[name](step, s.since_restart)
        if self.walls and not recipe.rule.unit_step:
            restart = restart | arrival.changed

        reach = larger(2 * step.alpha * s.length, self.stride())

        def begin_afresh(scale: Value) -> None:
            s.steepest, s.since_restart = True, 0
            self.direction.forget()
            with m.when(True if recipe.rule.unit_step else ~(s.alpha > 0)):
                s.alpha = self.first_step(scale * largest)

        scale: Value = 1  # steepest descent is −scale·g
        if recipe.first_step == "direction":
            scale = np.where(fresh, 1 / np.sqrt(step.gg), step.alpha * step.dd / step.gg)
        if self.deferred:
            assert isinstance(self.direction, Coefficients)
            self._defer(step, *self.direction.coefficients(step, restart, scale)[:2])
        else:
            if isinstance(self.direction, Newton):
                self.direction.solve(v.g, *self.units(), self.walls and self.walls.rests(self.x, v.g))
            new = self.direction.propose(step, v._replace(changed=arrival.changed), restart, scale)
            self.set_out(new, step.gg, to=self.point(step.alpha) if self.plain else None)
            if recipe.preconditioner and isinstance(self.direction, Coefficients):
                s.dd = larger(_square(step, *self.direction.coefficients(step, restart, scale)), s.dd)
        s.steepest, s.alpha = False, self.first_trial(step, reach)
        with m.when(restart):
            begin_afresh(scale)
        steep_enough = -1e-3 * np.sqrt(step.gg) * np.sqrt(s.dd) if "angle" in recipe.restarts else 0
        with m.when(~((s.slope < steep_enough) & (s.dd < np.inf))):
            square = step.gg * scale * scale
            scale = np.where((square < self.huge) & (square > 1 / self.huge), scale, 1 / largest)
            self._defer(step, -scale) if self.deferred else self.set_out(-scale * v.z, step.gg)
            s.alpha = self.first_trial(step, reach)
            begin_afresh(scale)
        m.move(v.g0, v.g)
        s.f, s.gg = step.f, step.gg
        self.search.open(step.alpha)
        if self.traced:
            self._catch_up()

    def length(self, direction: Value) -> Sum:
        return peak(direction)

    def stride(self) -> Value:
        """The longest first trial that needs no long step before it."""
        return 1

    def first_step(self, length: Value) -> Value:
        """Along steepest descent, whose largest element is `length`, with nothing known of the curvature."""
        return 1 / (np.sqrt(self.s.dd) if self.recipe.first_step == "euclidean" else length)

    def first_trial(self, step: Step, reach: Value) -> Value:
        if self.recipe.rule.second_order:  # near an inflection, its own step can be of any length
            return smaller(reach / self.s.length, 1)
        return 1 if self.recipe.rule.unit_step else self.search.first_trial(step)

    def set_out(self, new: Value, gg: Value, to: Value = None, g: Value = None) -> None:
        """Make `new` the direction, where the gradient is `g`; and in the same pass, move x `to` there."""
        s, g = self.s, self.v.g if g is None else g
        new = self.walls.allowed(self.x, g, new) if self.walls else new
        sums: dict[str, Any] = {"slope": dot(new, g), "dd": dot(new, new), "length": self.length(new)}
        sums = self.m.sweep((self.v.d, new), **sums) if to is None else self.move(to, (self.v.d, new), **sums)
        s.slope, s.length = sums["slope"], sums["length"]
        # In a preconditioner's metric, no more is known than this lower bound.
        s.dd = s.slope * (s.slope / gg) if self.recipe.preconditioner else sums["dd"]

    def _defer(self, step: Step, a: Value, b: Value = None) -> None:
        """Note the step and the direction `a·g + b·d`, whose sums follow from those at hand."""
        s, dd = self.s, _square(step, a, b)
        s.due, s.due_alpha, s.due_a, s.due_b = True, step.alpha, a, 0 if b is None else b
        s.slope = a * step.gg if b is None else a * step.gg + b * step.dg
        s.dd = np.where(dd > 0, dd, np.inf)  # rounding may leave nothing of it

    def _catch_up(self) -> None:
        if self.deferred:
            s, (d, _, g0, *_) = self.s, self.v
            point, a, b = self.point(s.due_alpha), s.due_a, s.due_b
            with self.m.when(s.due):
                self.m.sweep((self.x, point), (d, fma(b, d, a * g0)))
                s.due = False


def _square(step: Step, a: Value, b: Value = None, c: Value = None) -> Value:
    """The squared length of `a·g + b·d + c·y`, from the step's products."""
    square = a * step.gg * a
    if b is not None:
        square = square + b * (2 * a * step.dg + b * step.dd)
    if c is not None:
        square = square + c * (2 * a * step.yg + c * step.yy + (0 if b is None else 2 * b * step.dy))
    return square
