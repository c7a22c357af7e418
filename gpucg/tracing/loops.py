"""`scan`: a loop that stays a loop when it is traced."""

import operator
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ..graph import Node, recurrence
from ..graph.recurrence import Carry, Output, result
from .recording import TraceError, recording
from .tracer import Traced, lift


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
    before = [recurrence.unknown(first.shape) for first in firsts]
    rows = [recurrence.unknown(whole.shape[1:]) for whole in wholes]

    def traced_step() -> tuple[Any, Any, list[Traced], list[Traced], Node]:
        given = (Traced(node, first.shape) for node, first in zip(before, firsts, strict=True))
        row = (Traced(node, whole.shape[1:]) for node, whole in zip(rows, wholes, strict=True))
        last, y = _step(step, _like(carry, given), _like(xs, row))
        lasts, ys = [*map(lift, _leaves(last))], [*map(lift, _leaves(y))]
        carries = [Carry(first.node, own, new.node) for first, own, new in zip(firsts, before, lasts, strict=True)]
        sliced = [(node, whole.node) for node, whole in zip(rows, wholes, strict=True)]
        return last, y, lasts, ys, recurrence.scan(length, carries, sliced, [part.node for part in ys])

    active.loops += 1
    try:
        (last, y, lasts, ys, loop), again = traced_step(), traced_step()
    except IndexError as error:
        if "only integers" not in str(error):  # NumPy's words for an index that is no number to it
            raise
        remedy = "it indexes with a value of scan's step; pass the rows that it would pick as xs"
        raise TraceError(remedy).with_traceback(error.__traceback__) from None
    active.loops -= 1
    if again[-1] is not loop:
        raise TraceError("scan's step differs from one call to the next; put what changes into the carry, or into xs")
    ended = (Traced(result(loop, Output("last", k)), part.shape) for k, part in enumerate(lasts))
    stacked = (Traced(result(loop, Output("stacked", k)), (length, *part.shape)) for k, part in enumerate(ys))
    return _like(last, ended), _like(y, stacked)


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
