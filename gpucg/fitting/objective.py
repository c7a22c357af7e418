"""A model and its misfit as an objective: a graph if the model can be traced, and otherwise called."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .. import graph
from ..base.caches import cached
from ..base.names import canonical
from ..graph import Node
from ..graph.arrays import Shared
from ..graph.squares import Terms
from ..methods.normal import MOST_TRACED
from ..objectives.opaque import Batched
from ..objectives.record import trace
from ..objectives.refusals import place_and_cause
from ..objectives.sample import Sample
from ..objectives.traced import Curvature, Objective, Roots, evaluator
from ..solving.posing import Posing
from ..store.flat import Flat
from ..tracing.errors import TraceError
from ..tracing.tracer import Traced, real
from .called import Called
from .losses import Misfit
from .model import Model

DIFFERENCES = ("central", "2-point", "3-point", "cs")  # SciPy's names too
Curve = Callable[[np.ndarray, Sequence[np.ndarray]], np.ndarray]  # rows of the solver's variables and of data


@dataclass(frozen=True)
class TracedMisfit(Objective):
    """A traced fit's objective. Its evaluation also gives the `DATA_TOTALS`, after JᵀWJ, if `gives_totals`."""

    totals: Roots = ()
    gives_totals: bool = False

    def roots(self, curvature: Curvature = None) -> Roots:
        return super().roots(curvature) + (self.totals if self.gives_totals and curvature == "gauss-newton" else ())


def pose(
    model: Model,
    misfit: Misfit,
    starts: np.ndarray,
    data: Sequence[Flat],
    posing: Posing,
    jac: Any,
    batched: bool,
    y_on_gpu: bool,
) -> tuple[Objective | Batched, Curve]:
    if not (jac is None or callable(jac) or canonical(jac) in DIFFERENCES):
        raise ValueError(f"jac must be None, a function jac(t, a, b, ...), or 'central', not {jac!r:.40}")
    if not batched and not isinstance(jac, str):
        cause = f": a kernel takes at most {MOST_TRACED} parameters"
        try:
            if len(model.names) <= MOST_TRACED:
                return _traced(model, misfit, posing.sample(starts, data), posing.x_scale)
        except TraceError as error:
            cause = place_and_cause(error)
        warnings.warn(
            f"the model is called {'with its jac' if jac else 'with differences'}, which is far slower than a kernel,"
            f" because it cannot be traced{cause}",
            stacklevel=5,
        )
    gpu = y_on_gpu or posing.backend == "cuda"
    called = Called(
        model.function, jac if callable(jac) else "central", batched, (model, misfit), posing.x_scale, gpu=gpu
    )
    return called, called.curves


def _traced(model: Model, misfit: Misfit, sample: Sample, x_scale: np.ndarray | None) -> tuple[Objective, Curve]:
    own, shape = replace(sample, data=sample.data[: misfit.y]), (model.points,)
    curve = trace(model, len(model.names), (), own, x_scale, model.function, model.curve)
    arrays, columns, leaves = list(curve.arrays), curve.columns, []
    for item in misfit.reads:
        leaf, columns = columns.with_item(item, shape)
        leaves.append(leaf)

    def shared(array: np.ndarray | None) -> Node | None:
        if array is None:
            return None
        arrays.append(np.ascontiguousarray(array).ravel())
        return graph.make("array", attr=Shared(len(arrays) - 1, True), shape=array.shape)

    misfit = replace(misfit, weights=shared(misfit.weights), present=shared(misfit.present))
    value, loss, totals = _misfit_graphs(curve.value, misfit, tuple(leaves), model.points)
    return TracedMisfit(curve.n, value, tuple(arrays), columns, loss, totals), _Graph(curve)


@cached
def _misfit_graphs(curve: Node, misfit: Misfit, leaves: tuple[Node, ...], points: int) -> tuple[Node, Terms, Roots]:
    """f, the terms of JᵀWJ, and the data's totals. `leaves` are the misfit's `reads`; its shared arrays are nodes."""
    rows = {item: Traced(leaf, (points,)) for item, leaf in zip(misfit.reads, leaves, strict=True)}
    weights, present = (None if node is None else Traced(node, node.shape) for node in (misfit.weights, misfit.present))
    misfit = replace(misfit, weights=weights, present=present)
    inner = misfit.inner(Traced(curve, (points,)), rows)
    value, slope, weight = (real(part).node for part in misfit.per_point(inner, rows))
    totals = tuple(graph.number(real(total).node) for total in misfit.totals(rows))
    return graph.reduce("add", value), Terms(real(inner).node, slope, weight), totals


@dataclass(frozen=True)
class _Graph:
    curve: Objective

    def __call__(self, x: np.ndarray, data: Sequence[np.ndarray]) -> np.ndarray:
        curve = self.curve
        return evaluator((curve.value,))(x.T, curve.arrays, curve.columns(data, x.dtype))[0].T
