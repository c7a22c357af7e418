"""How a curve is compared with the data. Each formula serves NumPy's arrays and traced ones alike."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

LEAST_WEIGHT = float(np.finfo(float).eps)  # of an outlier, as in SciPy's least_squares
LEAST_MEAN = 1e-6  # in the weight of a point that counted nothing; an infinite one would pin the fit there


class PerPoint(NamedTuple):
    """Each point's term of f, with its slope and what stands for its curvature."""

    value: Any
    slope: Any
    weight: Any


def _huber(z: Any) -> tuple[Any, Any, Any]:
    root, inside = np.sqrt(z), z <= 1
    return np.where(inside, z, 2 * root - 1), np.where(inside, 1, 1 / root), np.where(inside, 1.0, 0.0)


def _soft_l1(z: Any) -> tuple[Any, Any, Any]:
    root = np.sqrt(1 + z)
    inverse = 1 / root
    return 2 * z / (1 + root), inverse, inverse * inverse * inverse


def _cauchy(z: Any) -> tuple[Any, Any, Any]:
    inverse = 1 / (1 + z)
    return np.log1p(z), inverse, (1 - z) * inverse * inverse


# ρ(z), ρ′(z) and ρ′(z) + 2·z·ρ″(z), of a squared residual z.
ROBUST: dict[str, Callable[[Any], tuple[Any, Any, Any]]] = {"huber": _huber, "soft_l1": _soft_l1, "cauchy": _cauchy}
LOSSES = ("squares", "poisson", *ROBUST)


def _poisson(mean: Any, counts: Any) -> PerPoint:
    """Half the deviance, with Fisher's information. Written by the ratio, it loses no digits to large counts."""
    empty = counts == 0
    ratio = mean / np.where(empty, 1, counts)
    value = np.where(mean < 0, np.nan, np.where(empty, mean, counts * (ratio - 1 - np.log(ratio))))
    inverse = 1 / np.where(empty & (mean < LEAST_MEAN), LEAST_MEAN, mean)
    return PerPoint(value, np.where(empty, 1, (mean - counts) * inverse), inverse)


@dataclass(frozen=True)
class Misfit:
    """Its methods take `rows`, a lane's items of data, of which it reads those in `reads`."""

    loss: str
    f_scale: float
    y: int
    sigma: int | None = None  # if each fit has its own
    gaps: tuple[int, ...] = ()  # the items in which NaN marks a missing point
    weights: Any = None  # shared: one over each sigma, or the matrix that whitens the residuals
    present: Any = None  # shared: zero at the points that no fit has

    @property
    def reads(self) -> list[int]:
        return sorted({self.y, *self.gaps, *([] if self.sigma is None else [self.sigma])})

    @property
    def chi2_per_f(self) -> int:
        return 2 if self.loss == "poisson" else 1

    def missing(self, rows: Any) -> Any:
        """None where no point can be."""
        marks = [rows[k] != rows[k] for k in self.gaps] + ([] if self.present is None else [self.present == 0])
        return functools.reduce(np.logical_or, marks) if marks else None

    def totals(self, rows: Any) -> tuple[Any, Any]:
        """The `DATA_TOTALS` of each fit: the number of points left out, and Σ|y|."""
        missing, size = self.missing(rows), abs(rows[self.y])
        size = np.where(size > 0, size, 0) if self.y in self.gaps else size
        return 0.0 if missing is None else np.sum(np.where(missing, 1.0, 0.0), axis=-1), np.sum(size, axis=-1)

    def scaled(self, values: Any, rows: Any) -> Any:
        """The linear part of what `inner` does to a curve."""
        if self.sigma is not None:
            values = values * (1 / rows[self.sigma])
        whitens = np.ndim(self.weights) == 2
        values = values if self.weights is None or whitens else values * self.weights
        missing = self.missing(rows)
        values = values if missing is None else np.where(missing, 0, values)
        return values @ self.weights if whitens else values

    def inner(self, curve: Any, rows: Any) -> Any:
        """What the loss is a function of: the residuals, or the mean counts. A missing point's is zero."""
        return self.scaled(curve if self.loss == "poisson" else curve - rows[self.y], rows)

    def per_point(self, inner: Any, rows: Sequence[Any] | dict[int, Any]) -> PerPoint:
        if self.loss == "poisson":
            return _poisson(inner, self.scaled(rows[self.y], rows))
        if self.loss == "squares":
            return PerPoint(inner * inner, 2 * inner, 2.0)
        value, slope, bend = ROBUST[self.loss](np.square(inner * (1 / self.f_scale)))
        return PerPoint(self.f_scale**2 * value, 2 * (slope * inner), 2 * np.maximum(bend, LEAST_WEIGHT))
