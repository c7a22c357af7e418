"""The net under the tracer: its graph must give what the function itself gives at a start."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from .. import graph
from ..base.arrays import as_array, to_host
from ..base.resources import TooLarge, check_memory
from ..graph import Node
from ..graph.evaluate import Evaluator
from ..tracing.recording import Recording
from .refusals import refusal
from .sample import Sample
from .traced import Objective

ULPS = 32  # by which each number is disturbed, to see how much rounding can do
SLACK = 16  # times what that showed
TEMPORARIES = 8  # arrays of the largest size that NumPy may hold at once

_OTHERWISE = "it may test type(x), hide an error in an except, or write through an array that NumPy would share"


@functools.lru_cache(maxsize=32)
def _evaluator(value: Node) -> Evaluator:
    return Evaluator([value])


def check_value(
    objective: Objective,
    raw: Node,
    call: Callable[[int], Any],
    sample: Sample,
    x_scale: np.ndarray | None,
    record: Recording,
) -> None:
    """The first lane in which both are finite decides. A function that NumPy cannot run has no value to differ from."""
    assert sample.starts is not None
    widest = max(node.size for node in graph.walk([raw]) if node.op != "array" or node is raw)
    try:
        check_memory(8 * TEMPORARIES * widest, "the real call", "")
    except TooLarge:
        return
    difference = None
    for lane, start in enumerate(sample.starts):
        try:
            true = float(to_host(as_array(call(lane))).item())
        except Exception:
            continue

        def traced(evaluator: Evaluator, dtype: Any = np.float64, start: np.ndarray = start, lane: int = lane) -> float:
            with np.errstate(over="ignore"):
                point = (start if x_scale is None else start / x_scale).astype(dtype, copy=False)
            columns = objective.columns([item[lane : lane + 1] for item in sample.data], point.dtype)
            return float(evaluator(point[:, None], objective.arrays, columns)[0][0, 0])

        found = traced(_evaluator(objective.value))
        if np.isfinite(true) and np.isfinite(found):
            if _within_rounding(true, found, objective.value, traced, float(np.finfo(record.coarsest).eps), widest):
                return
            difference = true, found
            break
        if np.isfinite(true) != np.isfinite(found) and np.isfinite(true) != np.isfinite(
            traced(_evaluator(objective.value), np.float32 if record.coarsest.itemsize < 8 else np.float64)
        ):
            difference = difference or (true, found)
    if difference:
        cause, where = record.suspects[-1] if record.suspects else (_OTHERWISE, [])
        raise refusal(f"at the start it gives {difference[0]:.12g}, but its trace {difference[1]:.12g}; {cause}", where)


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
