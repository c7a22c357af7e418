"""A traced objective: the graph of its value, and the arrays that the graph refers to."""

import functools
import inspect
import linecache
import os
import traceback
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .. import graph
from ..graph import Node
from ..graph.derive import gradient, hessian
from ..graph.evaluate import Evaluator
from ..tracing.pairs import halve_pair_sums
from ..tracing.recording import Recording, TraceError, recording
from ..tracing.reroll import reroll
from ..tracing.tracer import Traced, lift

_LIBRARIES = tuple(str(path) + os.sep for path in (Path(__file__).parents[1], Path(np.__file__).parent))


@dataclass(frozen=True)
class Objective:
    n: int
    value: Node
    arrays: tuple[np.ndarray, ...]

    def __call__(self, x: np.ndarray, data: Sequence[np.ndarray] = ()) -> tuple[np.ndarray, np.ndarray]:
        """Values and gradients at the rows of `x`."""
        value, grad = evaluator(self.value, self.n)(x.T, self.arrays, data)
        return value[0], grad.T


def variable(n: int) -> Node:
    return graph.make("x", shape=(n,))


@functools.lru_cache(maxsize=128)
def evaluator(value: Node, n: int, second_order: bool = False) -> Evaluator:
    x = variable(n)
    return Evaluator([value, gradient(value, x), *(hessian(value, x) if second_order else ())])


def trace(
    fun: Callable[..., Any],
    n: int,
    args: Sequence[Any] = (),
    row_shapes: Sequence[tuple[int, ...]] = (),
    x_scale: np.ndarray | None = None,
) -> Objective:
    """Record `fun(x, *args, *rows)`. Done on every call, so a changed closure is never stale."""

    def record_into(record: Recording) -> Objective:
        token = recording.set(record)
        try:
            x = Traced(variable(n), (n,))
            rows = [Traced(graph.make("data", attr=slot, shape=shape), shape) for slot, shape in enumerate(row_shapes)]
            value = _one_number(_call(fun, [x if x_scale is None else x * x_scale, *args, *rows]))
            return Objective(n, halve_pair_sums(reroll(value, record), record.arrays), tuple(record.arrays))
        finally:
            recording.reset(token)

    objective = record_into(borrowing := Recording(borrow=True))
    return objective if borrowing.intact else record_into(Recording())


def _one_number(returned: Any) -> Node:
    if returned is None or isinstance(returned, tuple):
        hint = "pass jac=True if it returns the gradient too" if returned else "is `return` missing?"
        raise TypeError(f"the objective must return one number, not {type(returned).__name__}; {hint}")
    value = lift(returned)
    if value.size != 1:
        raise ValueError(f"the objective must return one number, not shape {value.shape}; sum its terms")
    if any(node.op == "unknown" for node in graph.walk([value.node])):
        raise TraceError("cannot trace the objective: a value made in scan's step is used outside it; return it as y")
    return graph.number(value.node)


def _call(fun: Callable[..., Any], inputs: list[Any]) -> Any:
    try:
        with np.errstate(all="ignore"):
            return fun(*inputs)
    except (TypeError, ValueError, IndexError, AttributeError) as error:
        # NumPy sometimes reports a refused conversion in its own words, with ours as the cause.
        cause = next((e for e in (error, error.__cause__) if isinstance(e, TraceError)), None)
        where = _line_of(error)
        if cause or (isinstance(error, TypeError | AttributeError) and "traced" in str(error).lower()):
            raise TraceError(
                f"cannot trace the objective{where}: {cause or error}. Or pass its gradient with jac=,"
                " or jac='central' for finite differences"
            ) from None
        if isinstance(error, IndexError) and not inspect.isroutine(fun):
            raise ValueError(f"{error} (n = {len(inputs[0])})") from None
        if isinstance(error, IndexError | ValueError) and where:
            raise ValueError(f"the objective fails for n = {len(inputs[0])}{where}: {error}") from error
        raise


def _line_of(error: BaseException) -> str:
    """The innermost line of the user's own code."""
    frames = [f for f in traceback.extract_tb(error.__traceback__) if not f.filename.startswith(_LIBRARIES)]
    if not frames:
        return ""
    own = [f for f in frames if "site-packages" not in f.filename] or frames
    text = linecache.getline(own[-1].filename, own[-1].lineno or 0).strip()
    return f" at {Path(own[-1].filename).name}, line {own[-1].lineno}" + (f" (`{text}`)" if text else "")
