"""A model and its misfit as an objective: a graph if the model can be traced, and otherwise called."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .. import graph
from ..base.arrays import Array, as_array, moved, namespace, to_host
from ..base.box import Box
from ..base.names import canonical
from ..graph.arrays import Shared
from ..graph.squares import Terms
from ..methods.normal import MOST_TRACED
from ..objectives.differences import Line, slopes_of_curves
from ..objectives.opaque import Batched
from ..objectives.record import trace
from ..objectives.refusals import BadResult, place_and_cause
from ..objectives.sample import Sample
from ..objectives.traced import Objective, evaluator
from ..solving.request import Posing
from ..store.flat import Flat
from ..tracing.errors import TraceError
from ..tracing.tracer import Traced, real
from .losses import Misfit
from .model import Model

DIFFERENCES = ("central", "2-point", "3-point", "cs")  # SciPy's names too
Curve = Callable[[np.ndarray, Sequence[np.ndarray]], np.ndarray]  # rows of the solver's variables and of data


def pose(
    model: Model, misfit: Misfit, starts: np.ndarray, data: Sequence[Flat], posing: Posing, jac: Any, batched: bool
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
            stacklevel=3,
        )
    gpu = posing.backend == "cuda"
    called = Called(
        model.function, jac if callable(jac) else "central", batched, (model, misfit), posing.x_scale, gpu=gpu
    )
    return called, called.curves


def _traced(model: Model, misfit: Misfit, sample: Sample, x_scale: np.ndarray | None) -> tuple[Objective, Curve]:
    own, shape = replace(sample, data=sample.data[: misfit.y]), (model.points,)
    curve = trace(model, len(model.names), (), own, x_scale, model.function, model.curve)
    arrays, columns, rows = list(curve.arrays), curve.columns, {}
    for item in misfit.reads:
        leaf, columns = columns.with_item(item, shape)
        rows[item] = Traced(leaf, shape)

    def shared(array: np.ndarray | None) -> Traced | None:
        if array is None:
            return None
        arrays.append(np.ascontiguousarray(array).ravel())
        return Traced(graph.make("array", attr=Shared(len(arrays) - 1, True), shape=array.shape), array.shape)

    misfit = replace(misfit, weights=shared(misfit.weights), present=shared(misfit.present))
    inner = misfit.inner(Traced(curve.value, shape), rows)
    value, slope, weight = (real(part).node for part in misfit.per_point(inner, rows))
    loss = Terms(real(inner).node, slope, weight)
    return Objective(curve.n, graph.reduce("add", value), tuple(arrays), columns, loss), _Graph(curve)


@dataclass(frozen=True)
class _Graph:
    curve: Objective

    def __call__(self, x: np.ndarray, data: Sequence[np.ndarray]) -> np.ndarray:
        curve = self.curve
        return evaluator((curve.value,))(x.T, curve.arrays, curve.columns(data, x.dtype))[0].T


@dataclass(frozen=True)
class Called(Batched):
    """Its `args` are the model and the misfit. It works on the host and in float64, wherever the solver is."""

    def __call__(self, x: Array, data: Sequence[Array] = (), box: Box | None = None) -> tuple[Array, Array]:
        value, gradient, _ = self.with_curvature(x, data, box)
        return value, gradient

    def with_curvature(self, x: Array, data: Sequence[Array], box: Box | None = None) -> tuple[Array, ...]:
        """The third is each lane's JᵀWJ and then its diagonal, as one row."""
        misfit: Misfit = self.args[1]
        at, rows = to_host(x).astype(float), [to_host(item) for item in data]
        with np.errstate(all="ignore"):
            curves = self.curves(at, rows)
            value, slope, weight = misfit.per_point(misfit.inner(curves, rows), rows)
            slopes = self._given(at, rows) if callable(self.jac) else self._differences(at, rows, curves, box)
            normal = (slopes * np.atleast_2d(weight)[:, None]) @ slopes.mT
            port = np.concatenate([normal.reshape(len(at), -1), normal.diagonal(0, 1, 2)], 1)
            found = value.sum(1), np.vecdot(slopes, slope[:, None]), port
            return tuple(moved(part.astype(x.dtype), namespace(x)) for part in found)

    def curves(self, x: np.ndarray, rows: Sequence[np.ndarray]) -> np.ndarray:
        model: Model = self.args[0]
        if self.batched:
            return self._each(self.fun, x, rows, (model.points,), lambda returned: returned)
        try:
            return self._each(self.fun, x, rows, (model.points,), model.curve)
        except BadResult as error:
            raise error.args[0] from None

    def _each(
        self, function: Any, x: np.ndarray, rows: Sequence[np.ndarray], shape: tuple[int, ...], tidy: Any
    ) -> np.ndarray:
        """A batched function gets each parameter as a column."""
        model: Model = self.args[0]
        p, found = x * (1 if self.x_scale is None else self.x_scale), np.empty((len(x), *shape))
        for lanes in [slice(None)] if self.batched else range(len(x)):
            own = p.T[..., None].copy() if self.batched else p[lanes]
            returned = as_array(tidy(model.through(function, own, [item[lanes] for item in rows])))
            try:
                found[lanes] = to_host(returned)
            except ValueError:
                source = "the model" if function is self.fun else "jac"
                raise ValueError(f"{source} must give shape {found[lanes].shape}, not {returned.shape}") from None
        return found

    def _given(self, x: np.ndarray, rows: Sequence[np.ndarray]) -> np.ndarray:
        """The slopes of the loss's argument, with shape (lanes, n, points)."""
        model, misfit = self.args
        columns = self._each(self.jac, x, rows, (model.points, x.shape[1]), lambda returned: returned)
        columns *= 1 if self.x_scale is None else self.x_scale
        return np.stack([misfit.scaled(column, rows) for column in np.moveaxis(columns, 2, 0)], 1)

    def _differences(
        self, x: np.ndarray, rows: Sequence[np.ndarray], curves: np.ndarray, box: Box | None
    ) -> np.ndarray:
        misfit: Misfit = self.args[1]
        ends = [np.broadcast_to(end, x.shape).astype(float) for end in box or ()]
        values, slopes = misfit.scaled(curves, rows), np.zeros((*x.shape, curves.shape[1]))
        for k in range(x.shape[1]):

            def line(lanes: np.ndarray, k: int = k) -> Line:
                own = [item[lanes] for item in rows]

                def at(place: np.ndarray) -> np.ndarray:
                    points = x[lanes]
                    points[:, k : k + 1] = place
                    return misfit.scaled(self.curves(points, own), own)  # type: ignore[no-any-return]

                return Line(at, x[lanes, k, None], values[lanes], *(end[lanes, k, None] for end in ends))

            movable = np.isfinite(values).all(1) & (ends[0][:, k] < ends[1][:, k] if ends else True)
            slopes_of_curves(line, np.flatnonzero(movable), slopes[:, k])
        return slopes
