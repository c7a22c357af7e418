"""Tracing an objective. That is done in every solve, so a changed closure is never stale."""

import contextlib
import weakref
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest
from typing import Any

import numpy as np

from .. import graph
from ..base.arrays import on_gpu
from ..base.caches import CACHE
from ..graph import Node
from ..graph.evaluate import Evaluator
from ..tracing import errors
from ..tracing.branches import Paths, Unsteady
from ..tracing.columns import Columns, Row
from ..tracing.diverting import divert_loaded, diverted
from ..tracing.errors import TraceError
from ..tracing.masked import Masked
from ..tracing.pairs import halve_pair_sums
from ..tracing.recording import PatchesNeeded, Recording, recording
from ..tracing.reroll import reroll
from ..tracing.symbolic import lift
from ..tracing.tracer import Traced, real
from . import comparing, refusals
from .cupy_uses import refers_to_cupy
from .sample import Sample
from .traced import Objective, variable

MAP_OPERATIONS = 5000  # a function that takes more is better called
UNSTEADY = (
    "it gives another function at each call, so it draws random numbers or keeps some state; draw them once outside"
    " it, or seed its generator inside it"
)


@dataclass
class _Checked:
    """A function's last trace. The same again needs no second one, and from the same start no real call."""

    trace: object
    start: tuple[bytes, int | None]  # its first numbers, and the card that it was also called on
    value: Node  # with its Python loops rolled up
    arrays: tuple[np.ndarray, ...]  # that this took
    patched: bool  # whether it needed other libraries' functions patched


def trace(
    fun: Callable[..., Any],
    n: int,
    args: Sequence[Any] = (),
    sample: Sample | None = None,
    x_scale: np.ndarray | None = None,
    origin: Any = None,
    array: Callable[[Any], Any] | None = None,
) -> Objective:
    """Record `fun(x, *args, *rows)`. `origin` is the user's own function, if `fun` is made from it for this call.

    With `array`, the value is the array that this makes of what `fun` returns.
    """
    sample, origin = sample or Sample(), origin or fun
    names_cupy = refers_to_cupy(origin, *(item for item in args if not on_gpu(item)))
    with_cupy = names_cupy or sample.card is not None
    if not names_cupy or any(sample.masked):  # a plain NumPy function is never run on a card, and CuPy has no masks
        sample = replace(sample, card=None)
    origin, before = getattr(origin, "__func__", origin), None
    CACHE.begin_call()
    with contextlib.suppress(TypeError):  # not every callable can be a key
        before = CACHE.get(weakref.ref(origin))
    for borrow in (True, False):
        tracer = _Tracer(fun, n, args, sample, x_scale, Recording(borrow))
        tracer.record.with_cupy = with_cupy
        tracer.record.needs_patches = with_cupy or bool(before and before.patched)
        if array:
            tracer.result = lambda returned: graph.number(real(array(returned)).node)
        if found := tracer.steady(before and before.trace):
            break
    else:
        tracer.leave_plain_values()
        raise refusals.refusal(UNSTEADY, [], offer_jac=False)
    (raw, columns), record = found, tracer.record
    key, own = (raw, columns.key, record.contents), len(record.arrays)
    if before and before.trace == key:
        rolled = before.value
        record.arrays += before.arrays
    else:
        rolled, before = reroll(raw, record), None
    objective = Objective(n, halve_pair_sums(rolled, record.arrays), tuple(record.arrays), columns)
    if sample.starts is not None:
        start = b"".join(array[0].flat[:64].tobytes() for array in (sample.starts, *sample.data)), sample.card
        checked = replace(objective, value=comparing.folded(objective.value)) if array else objective
        called = (lambda *given: comparing.fold(array(fun(*given)))) if array else fun
        if not before or before.start != start:
            comparing.check_value(checked, raw, lambda at, lane: at.call(called, args, lane), sample, x_scale, record)
            if sample.card is not None:
                comparing.check_value(
                    checked, raw, lambda at, lane: at.call_on_card(called, args, lane), sample, x_scale, record, True
                )
        comparing.check_ties(checked, sample, x_scale, record)
        if before:
            before.start = start
        else:
            with contextlib.suppress(TypeError):
                CACHE.put(weakref.ref(origin), _Checked(key, start, rolled, objective.arrays[own:], record.patched))
    return objective


def trace_map(
    fun: Callable[[Any], Any], at: np.ndarray, arrays: Sequence[np.ndarray]
) -> tuple[Node, tuple[np.ndarray, ...]] | None:
    """The graph of a function from a vector like `at`'s row to another, with `arrays` and its own; if it has one."""
    n, record = at.shape[1], Recording(True, arrays, MAP_OPERATIONS)
    tracer = _Tracer(fun, n, (), Sample(at.dtype, at), None, record)
    tracer.result = lambda returned: real(returned).reshape(n).node
    try:
        found = tracer.steady(None)
    except TraceError:
        return None
    return found and (graph.number(found[0]), tuple(record.arrays))


class _Tracer:
    def __init__(
        self, fun: Any, n: int, args: Sequence[Any], sample: Sample, x_scale: np.ndarray | None, record: Recording
    ) -> None:
        self.fun, self.n, self.args, self.sample, self.x_scale, self.record = fun, n, args, sample, x_scale, record
        self.rows: list[Row] = [*map(record.steps.given, sample.data)]
        self.result: Callable[[Any], Node] = _one_number
        self.patches = contextlib.ExitStack()
        record.coarsest, record.patched = sample.dtype, False

    def steady(self, checked: object) -> tuple[Node, Columns] | None:
        """What two calls in a row agree on. The first may fill a cache, or import something."""
        last = None
        with self.patches:
            for _ in range(3):
                value = self._explored()
                if not self.record.intact:
                    break
                if value is not None:
                    resolved, columns = self.record.steps.resolved(value)
                    key = resolved, columns.key, self.record.contents
                    if value is last or key == checked or self.sample.starts is None:
                        return resolved, columns
                last = value
        return None

    def leave_plain_values(self) -> None:
        """What the function has kept, such as its lowest value so far, turns into what that was at the start."""
        if self.sample.starts is not None and not self.sample.data:
            start, arrays = self.sample.starts[0] / (1 if self.x_scale is None else self.x_scale), self.record.arrays
            self.record.readers.append(lambda node: Evaluator([node])(start[:, None], arrays, [])[0][:, 0])

    def _explored(self) -> Node | None:
        """The value over all paths. Nothing is patched until the function needs it, or fails without it."""
        if self.record.needs_patches and not self.record.patched:
            self.patches.enter_context(diverted())
            self.record.patched = True
        patched = divert_loaded() if self.record.patched else 0
        self.record.paths, self.record.operations = Paths(), 0
        noted: list[TraceError] = []
        tokens = recording.set(self.record), errors.refusals.set(noted)
        try:
            return self.record.paths.explore(lambda: [self._once(noted)])[0]
        except Unsteady:
            return None
        except (Exception, PatchesNeeded) as error:
            failure = error
        finally:
            recording.reset(tokens[0])
            errors.refusals.reset(tokens[1])
        if isinstance(failure, PatchesNeeded) or not self.record.patched or divert_loaded() > patched:
            self.record.needs_patches = True
            return self._explored()
        self.leave_plain_values()
        real_call = None if self.sample.starts is None else lambda: self.sample.call(self.fun, self.args, 0)
        card_call = None if self.sample.card is None else lambda: self.sample.call_on_card(self.fun, self.args, 0)
        refusals.explain(failure, noted, self.record.suspects, real_call, card_call, self.n)

    def _once(self, noted: list[TraceError]) -> Node:
        with self.record.running(), np.errstate(all="ignore"):
            x = Traced(variable(self.n), (self.n,), self.sample.dtype)
            x = x if self.x_scale is None else (x * self.x_scale).astype(x.dtype)
            rows = [
                Masked(lift(row), np.isnan(lift(row))) if masked else lift(row)
                for row, masked in zip_longest(self.rows, self.sample.masked)
            ]
            try:
                return _where_defined(self.result(self.fun(x, *self.args, *rows)), self.record.pivots)
            finally:
                if self.record.needs_patches:
                    self.record.require_patches()
                refusals.raise_if_hidden(noted)


def _where_defined(value: Node, pivots: Sequence[Node]) -> Node:
    """A factor that goes unused was made as a test, and the value is NaN where that fails."""
    used = set(graph.walk([value])) if pivots else set()
    for pivot in pivots:
        nodes = graph.walk([pivot])
        factor = next(node for node in reversed(nodes) if node.op not in ("view", "take"))
        if factor not in used and all(node.op != "unknown" for node in nodes):
            value = value + graph.reduce("add", graph.apply("where", graph.apply("lt", 0, pivot), 0, np.nan))
    return value


def _one_number(returned: Any) -> Node:
    if returned is None or isinstance(returned, tuple):
        hint = "pass jac=True if it returns the gradient too" if returned else "is `return` missing?"
        raise refusals.BadResult(
            TypeError(f"the objective must return one number, not {type(returned).__name__}; {hint}")
        )
    if lift(returned).dtype.kind == "c":
        raise refusals.BadResult(TypeError("the objective must return a real number; take the result's .real or abs"))
    value = real(returned)
    if value.size != 1:
        raise refusals.BadResult(
            ValueError(f"the objective must return one number, not shape {value.shape}; sum its terms")
        )
    if any(node.op == "unknown" for node in graph.walk([value.node])):
        raise TraceError("a value made in scan's step is used outside it; return it as y")
    return graph.number(value.node)
