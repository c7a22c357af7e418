"""`scan`: a loop that stays a loop when it is traced."""

import itertools
import operator
import traceback
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from .. import graph
from ..graph import Node, recurrence
from ..graph.recurrence import Carry, Output, result
from .branches import Paths, Unsteady
from .errors import TraceError, calls
from .recording import Recording, recording
from .symbolic import lift
from .tracer import Traced

IMPURE = "scan's step differs from one call to the next; put what changes into the carry, or into xs"


def scan(
    step: Callable[[Any, Any], tuple[Any, Any]], carry: Any, xs: Any = None, length: int | None = None
) -> tuple[Any, Any]:
    """Run `carry, y = step(carry, x)` for each row `x` of `xs`, or `length` times with `x` as None.

    Returns the last carry, and the `y`s stacked along a new first axis. A carry, `xs` and `y` are
    each a number, an array or a tuple of them, and `y` may be None. In an objective it stays a loop,
    so the kernel does not grow with the number of steps; `step` must then change nothing outside
    itself. Elsewhere this just runs.
    """
    length = _length(xs, length)
    if (active := recording.get()) is None:
        return _run(step, carry, xs, length)
    firsts, wholes = [*map(lift, _leaves(carry))], [*map(lift, _leaves(xs))]
    while True:  # a carry takes the type that the steps give it
        body = _Body(active, step, _like(carry, iter(firsts)), _like(xs, iter(wholes)))
        after = body.traced()
        wider = [np.result_type(first.dtype, *types) for first, types in zip(firsts, body.types, strict=True)]
        if wider == [first.dtype for first in firsts]:
            break
        firsts = [first.astype(dtype) for first, dtype in zip(firsts, wider, strict=True)]
    if body.traced() != after:
        raise TraceError(IMPURE)
    starts, count = _nodes(firsts), len(body.before)
    carries = [*map(Carry, starts, body.before, after)]
    loop = recurrence.scan(length, carries, [*zip(body.rows, _nodes(wholes), strict=True)], after[count:])
    lasts = _around(firsts, (result(loop, Output("last", k)) for k in itertools.count()), lambda shape: shape)
    ys = (result(loop, Output("stacked", k)) for k in itertools.count())
    return _like(body.last, iter(lasts)), _like(body.y, iter(_around(body.ys, ys, lambda shape: (length, *shape))))


class _Body:
    """A step, on unknowns that stand for the carry and for a row."""

    def __init__(self, active: Recording, step: Callable[[Any, Any], Any], carry: Any, xs: Any) -> None:
        self.active, self.step, self.carry, self.xs = active, step, carry, xs
        self.before = [recurrence.unknown(part.shape) for part in _parts(_leaves(carry))]
        self.rows = [recurrence.unknown(part.shape[1:]) for part in _parts(_leaves(xs))]
        self.types: list[set[np.dtype]] = [set() for _ in _leaves(carry)]
        self.ys: list[Any] = []

    def traced(self) -> list[Node]:
        outer, self.active.paths = self.active.paths, Paths()
        try:
            return self.active.paths.explore(self._once)
        except IndexError as error:
            if "only integers" not in str(error):  # NumPy's words for an index that is no number to it
                raise
            remedy = "it indexes with a value of scan's step; pass the rows that it would pick as xs"
            raise TraceError(remedy, calls(traceback.walk_tb(error.__traceback__))) from None
        except Unsteady:
            raise TraceError(IMPURE) from None
        finally:
            self.active.paths = outer

    def _once(self) -> list[Node]:
        firsts = _leaves(self.carry)
        given = _around(firsts, iter(self.before), lambda shape: shape)
        row = _around(_leaves(self.xs), iter(self.rows), lambda shape: shape[1:])
        self.last, self.y = _step(self.step, _like(self.carry, iter(given)), _like(self.xs, iter(row)))
        lasts, ys = [*map(lift, _leaves(self.last))], [*map(lift, _leaves(self.y))]
        for types, last in zip(self.types, lasts, strict=True):
            types.add(last.dtype)
        widest = zip(ys, self.ys if len(self.ys) == len(ys) else ys, strict=True)
        self.ys = [y.astype(np.result_type(y.dtype, other.dtype)) for y, other in widest]
        return _nodes([*(last.astype(first.dtype) for first, last in zip(firsts, lasts, strict=True)), *self.ys])


def _parts(values: Iterable[Any]) -> list[Traced]:
    parts: list[Traced] = []
    for value in values:
        value.each_part(lambda part: parts.append(part) or part)  # type: ignore[func-returns-value]
    return parts


def _nodes(values: Iterable[Any]) -> list[Node]:
    return [graph.number(part.node) for part in _parts(values)]


def _around(values: Iterable[Any], nodes: Iterator[Node], shape: Callable[[Any], Any]) -> list[Any]:
    """Values of the same kinds and types, around other nodes."""
    return [value.each_part(lambda part: Traced(next(nodes), shape(part.shape), part.dtype)) for value in values]


def _run(step: Callable[[Any, Any], Any], carry: Any, xs: Any, length: int) -> tuple[Any, Any]:
    # The step gets copies, and its results are copied, so that writing in place means what it does when traced.
    def copies(nest: Any) -> list[Any]:
        return [np.array(leaf)[()] for leaf in _leaves(nest)]

    wholes, ys = copies(xs), []
    for k in range(length):
        carry, y = _step(step, _like(carry, iter(copies(carry))), _like(xs, (whole[k] for whole in wholes)))
        ys.append(copies(y))
    return _like(carry, iter(copies(carry))), _like(y, map(np.stack, zip(*ys, strict=True)))


def _step(step: Callable[[Any, Any], Any], carry: Any, x: Any) -> tuple[Any, Any]:
    given, returned = _shapes(carry), step(carry, x)
    if not isinstance(returned, tuple) or len(returned) != 2:
        raise ValueError("scan's step must return (carry, y); y may be None")
    if (found := _shapes(returned[0])) != given:
        raise ValueError(f"scan's step must keep the carry's shape: it was given {given} and returned {found}")
    return returned


def _length(xs: Any, length: int | None) -> int:
    shapes = [*map(np.shape, _leaves(xs))]
    if () in shapes:
        raise ValueError("scan's xs must be an array or a tuple of arrays; give a number of steps as length=")
    lengths = {shape[0] for shape in shapes} | (set() if length is None else {operator.index(length)})
    if len(lengths) != 1:
        raise ValueError(f"scan's xs and length disagree: {sorted(lengths)}" if lengths else "scan needs xs or length")
    if min(lengths) < 1:
        raise ValueError("scan needs at least one step")
    return min(lengths)


def _shapes(nest: Any) -> Any:
    return [*map(_shapes, nest)] if isinstance(nest, tuple) else None if nest is None else np.shape(nest)


def _leaves(nest: Any) -> list[Any]:
    if isinstance(nest, tuple):
        return [leaf for part in nest for leaf in _leaves(part)]
    if isinstance(nest, dict):
        raise ValueError("scan takes numbers, arrays and tuples of them, not a dict; a NamedTuple keeps the names")
    return [] if nest is None else [nest]


def _like(nest: Any, leaves: Iterator[Any]) -> Any:
    """The same nest of tuples, around other leaves."""
    if isinstance(nest, tuple):
        return getattr(nest, "_make", tuple)([_like(part, leaves) for part in nest])
    return None if nest is None else next(leaves)
