"""The net under the tracer: its graph must give what the function itself gives at a start."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .. import graph
from ..base.arrays import as_array, to_host
from ..base.resources import TooLarge, check_memory
from ..graph import Node
from ..graph.evaluate import Evaluator
from ..tracing.recording import Recording
from .refusals import BY_KIND, refusal
from .sample import Sample
from .traced import Objective, evaluator

ULPS = 32  # by which each number is disturbed, to see how much rounding can do
SLACK = 16  # times what that showed
TEMPORARIES = 8  # arrays of the largest size that NumPy may hold at once
MOST_STEPS = 20_000  # of recurrences; Python takes a few seconds over them
NUDGE = 2.0**-10  # the most by which a zero of the start is moved, for a second look
FAR_NUDGE = 0.618  # likewise on a card: so far that a term of second order shows even in float32

_OTHERWISE = "it may test type(x), write through an array that NumPy would share, or rely on the sign of a zero"
_CAUGHT = "an `except` for NumPy's own error, such as LinAlgError, is not followed; start where none is raised"


def fold(values: Any) -> Any:
    """One number that stands for an array, and changes with each finite element and its place."""
    values = np.ravel(as_array(values))
    return np.sum(np.where(np.isfinite(values), values, 0) * np.arange(1, len(values) + 1))


def folded(values: Node) -> Node:
    finite = graph.apply("where", graph.apply("lt", graph.apply("abs", values), np.inf), values, 0)
    return graph.reduce("add", finite * graph.make("count", shape=values.shape))


def check_value(
    objective: Objective,
    raw: Node,
    call: Callable[[Sample, int], Any],
    sample: Sample,
    x_scale: np.ndarray | None,
    record: Recording,
    on_card: bool = False,
) -> None:
    """Refuses if `call` and the trace differ. `on_card` says that `call` gives the function device arrays.

    A zero can hide any fault in what it multiplies, so a start that holds one is also looked at from nearby.
    """
    assert sample.starts is not None
    nodes = graph.walk([raw])
    widest = max(node.size for node in nodes if node.op != "array" or node is raw)
    if sum(node.attr.length for node in nodes if node.op == "scan") > MOST_STEPS:
        return
    try:
        check_memory(8 * TEMPORARIES * widest, "the real call", "")
    except TooLarge:
        return
    for place in ["the start"] + ["a point near the start"] * (not sample.starts[0].all()):
        near = place != "the start"
        at = sample.nudged(FAR_NUDGE if on_card else NUDGE) if near else sample
        found = _difference(objective, call, at, x_scale, record, widest)
        if found and on_card and not np.isfinite(found).all():  # CuPy raises no error outside a function's domain
            continue
        if found and not (near and not np.isfinite(found).all()):
            caught = record.pivots and np.isnan(found[1])
            cause, where = (_CAUGHT, []) if caught else record.suspects[-1] if record.suspects else (_OTHERWISE, [])
            cause, where = (BY_KIND, []) if on_card else (cause, where)
            raise refusal(f"at {place} it gives {found[0]:.12g}, but its trace {found[1]:.12g}; {cause}", where)


def _difference(
    objective: Objective,
    call: Callable[[Sample, int], Any],
    sample: Sample,
    x_scale: np.ndarray | None,
    record: Recording,
    widest: int,
) -> tuple[float, float] | None:
    """The first lane in which both are finite decides. A function that NumPy cannot run has no value to differ from."""
    assert sample.starts is not None
    difference = None
    for lane, start in enumerate(sample.starts):
        try:
            true = float(to_host(as_array(call(sample, lane))).item())
        except Exception:
            continue

        def traced(graphs: Evaluator, dtype: Any = np.float64, start: np.ndarray = start, lane: int = lane) -> float:
            with np.errstate(over="ignore"):
                point = (start if x_scale is None else start / x_scale).astype(dtype, copy=False)
            columns = objective.columns([item[lane : lane + 1] for item in sample.data], point.dtype)
            return float(graphs(point[:, None], objective.arrays, columns)[0][0, 0])

        found = traced(evaluator((objective.value,)))
        if np.isfinite(true) and np.isfinite(found):
            eps = float(np.finfo(record.coarsest).eps)
            return None if _within_rounding(true, found, objective.value, traced, eps, widest) else (true, found)
        if np.isfinite(true) != np.isfinite(found) and np.isfinite(true) != np.isfinite(
            traced(evaluator((objective.value,)), np.float32 if record.coarsest.itemsize < 8 else np.float64)
        ):
            difference = difference or (true, found)
    return difference


def _within_rounding(
    true: float, found: float, value: Node, traced: Callable[[Evaluator], float], eps: float, terms: int
) -> bool:
    """A value may be all rounding, as at an exact fit, so what rounding can do is measured."""
    random = np.random.default_rng(0)
    gap = abs(true - found) - max(eps ** (2 / 3), min(terms * eps, 0.05)) * abs(true)  # the order of a long sum
    if gap <= 0:
        return True
    disturbed = Evaluator([value], lambda a: a * (1 + ULPS * eps * random.uniform(-1, 1, a.shape)))
    changes = [abs(traced(disturbed) - found) for _ in range(4)]
    return not gap > SLACK * np.fmax.reduce(changes)


def check_ties(objective: Objective, sample: Sample, x_scale: np.ndarray | None, record: Recording) -> None:
    """Refuses if every start lies just where a test for equality takes its own branch."""
    if record.paths.ties and sample.starts is not None:
        value, slope = objective(sample.starts / (1.0 if x_scale is None else x_scale), sample.data)
        if (np.isfinite(value) & ~np.isfinite(slope).all(1)).all():
            reason = "it tests for equality, and a branch that holds at the start alone gives no slope there"
            raise refusal(f"{reason}; start a little aside, or leave the special case out", record.paths.ties[0])
