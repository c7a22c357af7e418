"""The data of a fit, checked at the door: which arrays all fits share, and which have a row for each."""

import math
from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np

from ..base.arrays import as_array, as_number, is_masked, on_gpu, to_host
from ..base.names import choose
from ..solving.posing import named
from ..store.arrays import left_in_place
from ..store.flat import Flat
from .dates import dates_as_numbers
from .losses import LOSSES, ROBUST, Misfit
from .model import Own

Shape = tuple[int, ...]
FEW = range(2, 10)  # so many rows of t may be as many variables, or one for each of as many fits
SPELLINGS = {"linear": "squares"}  # SciPy's


def read_y(y: Any) -> Any:
    y = y if is_masked(y) and y.dtype.kind in "biuf" else left_in_place("y", y)
    if not y.shape or not y.shape[-1]:
        raise ValueError(f"y must have shape (..., points) with at least one point, not {y.shape}")
    return y


def per_fit(name: str, array: Any, fits: Shape, own_axes: int = 1) -> Flat:
    """Its leading axes may be broadcast to those of the fits."""
    axes = len(array.shape) - own_axes
    if tuple(array.shape[:axes]) != fits:
        try:
            array = np.broadcast_to(to_host(as_array(array)), (*fits, *array.shape[axes:]))
        except ValueError:
            raise ValueError(f"{name} has shape {array.shape}, but the fits have shape {fits}") from None
    return Flat(array, len(fits))


class Inputs:
    """`items` gathers the arrays with a row for each fit. Those that the model reads come first."""

    def __init__(self, fits: Shape, points: int) -> None:
        self.fits, self.points = fits, points
        self.items: list[Flat] = []
        self.gaps: list[int] = []
        self.present = np.ones(points, bool)

    def variables(self, t: Any, suits: Callable[[Any, list[np.ndarray]], bool]) -> Any:
        """As `curve_fit` would pass them. `suits` says whether the model takes a t, beside the first fit's data."""
        if (numbers := dates_as_numbers(t)) is not t:  # a model that is written for dates gets them
            t = t if suits(t, self.first_rows()) else numbers
        if isinstance(t, list):  # which NumPy makes one array of
            t = [to_host(as_array(part)) if on_gpu(part) else part for part in t]
        elif on_gpu(t) and len(t.shape) == 2 and t.shape[0] in FEW:  # so that the model can be tried on it
            t = to_host(as_array(t))
        table = isinstance(t, np.ndarray | list) and np.iterable(t) and len(t) in FEW and np.ndim(t[0]) == 1
        if table and self.fits == (len(t),):
            rows = self.first_rows()
            t = tuple(t) if not suits(np.asarray(t[0]), rows) and suits(np.array(t), rows) else t
        if not isinstance(t, tuple | list) or all(np.ndim(part) == 0 for part in t):
            return self._variable(t)
        if isinstance(t, list) and len({np.shape(part) for part in t}) == 1:
            return self._variable(t)
        parts = tuple(map(self._variable, t))
        alike = all(type(part) is np.ndarray and part.shape == parts[0].shape for part in parts)
        return np.stack(parts) if alike else parts

    def first_rows(self) -> list[np.ndarray]:
        return [to_host(item[:1])[0] for item in self.items]

    def _variable(self, t: Any) -> Any:
        plain = isinstance(t, list | tuple) or hasattr(t, "dtype")
        if not plain or np.dtype(getattr(t, "dtype", float) if isinstance(t, np.ndarray) else float).kind not in "biuf":
            return t  # a table, dates, or an object of the user's
        if getattr(getattr(t, "dtype", None), "kind", "f") not in "biuf":
            return t
        t, axes = left_in_place("t", t), len(self.fits)
        leading, own = t.shape[:axes], t.shape[axes:]
        matches = all(length in (1, count) for length, count in zip(leading, self.fits, strict=False))
        if axes and own and own[-1] in (1, self.points) and matches and (leading == self.fits or max(leading) > 1):
            return self._own("t", t, own == (self.points,))
        shared = np.asarray(to_host(as_array(t)), float)
        if self.points in shared.shape:
            along = len(shared.shape) - 1 - shared.shape[::-1].index(self.points)
            self.present &= ~np.isnan(np.moveaxis(shared, along, 0)).reshape(self.points, -1).any(1)
        return shared

    def _own(self, name: str, array: Any, marks_gaps: bool) -> Own:
        self.items.append(per_fit(name, array, self.fits, len(array.shape) - len(self.fits)))
        if marks_gaps and self.items[-1].dtype.kind == "f":
            self.gaps.append(len(self.items) - 1)
        return Own(len(self.items) - 1)

    def further(self, args: Any, data: Any) -> tuple[tuple[Any, ...], dict[str, Any]]:
        """What the model takes after its parameters: in order, and by name."""
        (shared, shared_names), (rows, row_names) = named(args), named(data)
        rows = [left_in_place("data", item) for item in rows]
        for item in (item for item in rows if len(item.shape) < len(self.fits)):
            raise ValueError(
                f"data has shape {item.shape}, but the fits have shape {self.fits}; what is shared is args"
            )
        own = [self._own("data", item, False) for item in rows]
        keywords = dict(zip(shared_names, shared, strict=False)) | dict(zip(row_names, own, strict=False))
        return (*shared[len(shared_names) :], *own[len(row_names) :]), keywords

    def misfit(self, y: Any, sigma: Any, loss: str, f_scale: Any) -> Misfit:
        loss = choose("loss", SPELLINGS.get(loss, loss) if isinstance(loss, str) else loss, LOSSES)
        f_scale = as_number(f_scale)
        if not isinstance(f_scale, Real) or not 0 < float(f_scale) < math.inf:
            raise ValueError(f"f_scale must be a positive number, not {f_scale!r}")
        if f_scale != 1 and loss not in ROBUST:
            raise ValueError(f"f_scale belongs to a robust loss: {', '.join(ROBUST)}")
        if sigma is not None and loss == "poisson":
            raise ValueError("counts give their own errors; with loss='poisson', leave sigma out")
        own_y = self._own("y", y if len(y.shape) > len(self.fits) else per_fit("y", y, self.fits).source, True).item
        own_sigma = weights = None
        if sigma is not None:
            sigma = left_in_place("sigma", sigma)
            if self._is_covariance(sigma):
                weights = self._whitening(np.asarray(to_host(as_array(sigma)), float))
            elif math.prod(sigma.shape[:-1]) > 1:
                own_sigma = self._own("sigma", self._per_point(sigma), True).item
            else:
                weights = self._weights(np.asarray(to_host(as_array(sigma)), float))
        present = None if self.present.all() else self.present.astype(float)
        return Misfit(loss, float(f_scale), own_y, own_sigma, tuple(self.gaps), weights, present)

    def _per_point(self, sigma: Any) -> Any:
        shape = (*self.fits, self.points)
        try:
            return sigma if tuple(sigma.shape) == shape else np.broadcast_to(to_host(as_array(sigma)), shape)
        except ValueError:
            raise self._bad_sigma(sigma) from None

    def _bad_sigma(self, sigma: Any) -> ValueError:
        own = f", one for each fit as shape {(*self.fits, 1)}, one for each of y's" * bool(self.fits)
        return ValueError(
            f"sigma has shape {sigma.shape}; give one number, {self.points} of them{own}, or their covariance matrix"
        )

    def _weights(self, sigma: np.ndarray) -> Any:
        if sigma.size not in (1, self.points):
            raise self._bad_sigma(sigma)
        sigma = np.broadcast_to(sigma.ravel(), self.points)
        if (sigma <= 0).any():
            k = int(np.argmax(sigma <= 0))
            raise ValueError(
                f"sigma must be positive, but is {sigma[k]:g} at point {k}; for counts, use loss='poisson'"
            )
        self.present &= ~np.isnan(sigma)
        return np.nan_to_num(1 / sigma)

    def _is_covariance(self, sigma: Any) -> bool:
        """With as many fits as points, only its being symmetric and definite tells."""
        if tuple(sigma.shape) != (self.points,) * 2 or self.points == 1:
            return False
        if self.fits[-1:] != (self.points,):
            return True
        matrix = np.asarray(to_host(as_array(sigma)), float)
        values = np.linalg.eigvalsh(matrix) if np.allclose(matrix, matrix.T, 1e-10, 0) else np.zeros(1)
        return bool(values[0] > 1e-13 * values[-1])

    def _whitening(self, covariance: np.ndarray) -> np.ndarray:
        """One matrix serves all fits, so a point can be left out of all or of none."""
        from scipy.linalg import solve_triangular

        for item in self.gaps if math.prod(self.fits) == 1 else ():
            self.present &= ~np.isnan(to_host(self.items[item][:1])[0])
        self.gaps, kept = [], np.ix_(self.present, self.present)
        try:
            factor = np.linalg.cholesky(covariance[kept])
        except np.linalg.LinAlgError:
            raise ValueError("a square sigma is the points' covariance matrix, and must be positive definite") from None
        whitening = np.zeros_like(covariance)
        whitening[kept] = solve_triangular(factor, np.eye(len(factor)), lower=True).T
        return whitening
