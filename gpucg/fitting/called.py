"""A model that is not traced: called on the host, with its slopes from `jac` or from differences."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..base.arrays import Array, as_array, moved, namespace, to_host
from ..base.box import Box
from ..objectives.differences import Line, slopes_of_curves
from ..objectives.opaque import Batched
from ..objectives.refusals import BadResult
from .losses import Misfit
from .model import Model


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
            value, slope, weight = misfit.per_point(misfit.inner(curves.astype(float), rows), rows)
            slopes = self._given(at, rows) if callable(self.jac) else self._differences(at, rows, curves, box)
            normal = (slopes * np.atleast_2d(weight)[:, None]) @ slopes.mT
            port = np.concatenate([normal.reshape(len(at), -1), normal.diagonal(0, 1, 2)], 1)
            found = value.sum(1), np.vecdot(slopes, slope[:, None]), port
            return tuple(moved(part.astype(x.dtype), namespace(x)) for part in found)

    def wrong_slopes(self, x: np.ndarray, data: Sequence[Array], box: Box | None) -> list[int]:
        """The parameters by which `jac` is plainly not the model's slope, in one fit."""
        at, rows = x.astype(float), [to_host(item) for item in data]
        with np.errstate(all="ignore"):
            given, found = self._given(at, rows)[0], self._differences(at, rows, self.curves(at, rows), box)[0]
            size = np.linalg.norm(found, axis=1)
            return np.flatnonzero((np.linalg.norm(given - found, axis=1) > 0.05 * size) & (size > 0)).tolist()  # type: ignore[no-any-return]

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
        """A batched function gets each parameter as a column. The result is in float32 if the function's all are."""
        model: Model = self.args[0]
        p, found = x * (1 if self.x_scale is None else self.x_scale), np.empty((len(x), *shape))
        coarse = bool(len(x))
        for lanes in [slice(None)] if self.batched else range(len(x)):
            own = p.T[..., None].copy() if self.batched else p[lanes]
            returned = as_array(tidy(model.through(function, own, [item[lanes] for item in rows])))
            coarse &= returned.dtype == np.float32
            try:
                found[lanes] = to_host(returned)
            except ValueError:
                source = "the model" if function is self.fun else "jac"
                raise ValueError(f"{source} must give shape {found[lanes].shape}, not {returned.shape}") from None
        return found.astype(np.float32) if coarse else found

    def _given(self, x: np.ndarray, rows: Sequence[np.ndarray]) -> np.ndarray:
        """The slopes of the loss's argument, with shape (lanes, n, points)."""
        model, misfit = self.args
        columns = self._each(self.jac, x, rows, (model.points, x.shape[1]), lambda returned: returned)
        columns = columns * (1.0 if self.x_scale is None else self.x_scale)
        return np.stack([misfit.scaled(column, rows) for column in np.moveaxis(columns, 2, 0)], 1)

    def _differences(
        self, x: np.ndarray, rows: Sequence[np.ndarray], curves: np.ndarray, box: Box | None
    ) -> np.ndarray:
        misfit: Misfit = self.args[1]
        ends = [np.broadcast_to(end, x.shape).astype(float) for end in box or ()]
        values, slopes = misfit.scaled(curves.astype(float), rows), np.zeros((*x.shape, curves.shape[1]))
        for k in range(x.shape[1]):

            def line(lanes: np.ndarray, k: int = k) -> Line:
                own = [item[lanes] for item in rows]

                def at(place: np.ndarray) -> np.ndarray:
                    points = x[lanes]
                    points[:, k : k + 1] = place
                    return misfit.scaled(self.curves(points, own).astype(float), own)  # type: ignore[no-any-return]

                return Line(at, x[lanes, k, None], values[lanes], *(end[lanes, k, None] for end in ends))

            movable = np.isfinite(values).all(1) & (ends[0][:, k] < ends[1][:, k] if ends else True)
            slopes_of_curves(line, np.flatnonzero(movable), slopes[:, k], float(np.finfo(curves.dtype).eps))
        return slopes
