"""Standard errors from what each lane reports of JᵀWJ, and the parameters that have none.

Here the fits lie along the last axis, so that NumPy's loops are long.
"""

from collections.abc import Callable

import numpy as np

from ..base.status import Status

ROUNDINGS = 32  # at which a pivot, or what a parameter does to the curve, is taken for nothing
ADRIFT = 100  # an error of so many times a parameter's size, in a fit that could get no further, shows a plateau


class Curvature:
    """`inverse` is among the parameters that are not `on_bound`. `root` is that of the diagonal, and zero for those."""

    def __init__(self, report: np.ndarray, x: np.ndarray, x0: np.ndarray, x_scale: np.ndarray | None) -> None:
        n, table = x.shape[1], np.ascontiguousarray(report.T)
        self.inverse, root = table[: n * n].reshape(n, n, -1), table[n * n :]
        self.on_bound = np.isnan(root)
        self.root = np.where(self.on_bound, 0, root)
        if x_scale is not None:
            scale = np.broadcast_to(x_scale, n).astype(x.dtype)[:, None]
            self.inverse, self.root = self.inverse * scale * scale[:, None], self.root / scale
        self.eps, self.magnitude = float(np.finfo(x.dtype).eps), np.ascontiguousarray(abs(x).T)
        self.size, self.sized = np.maximum(self.magnitude, abs(x0).T), x0.T != 0  # a start at zero shows no unit
        self.noise = self.eps * (self.root * self.magnitude).sum(0)  # the rounding in the residuals' norm

    @property
    def variance(self) -> np.ndarray:
        return self.inverse.diagonal().T

    def confounded(self, points: int) -> np.ndarray:
        """Those that others can make up for. On a unit diagonal, the inverse's is then as large as rounding allows."""
        inflation = self.variance * self.root * self.root
        worst = inflation.max(0)
        singular = ~(worst * self.eps * max(ROUNDINGS, 2 * points**0.5) < 1)
        return singular & ~(inflation <= self.eps**0.5 * np.fmin(worst, 1 / self.eps))

    def unfelt(self, is_dark: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Those that hardly move the curve. Data that are all zero round nothing, so then the start sets the scale."""
        effect = self.root * self.size
        of_start, noise = self.eps * effect.sum(0), self.noise.copy()
        if len(doubtful := np.flatnonzero((effect <= ROUNDINGS * of_start).any(0) & (of_start > 2 * noise))):
            dark = doubtful[is_dark(doubtful)]
            noise[dark] = of_start[dark]
        return (self.root == 0) | (self.sized & (effect <= ROUNDINGS * noise))

    def underflows(self, fun: np.ndarray, points: int, is_dark: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """The fits whose squared residuals are too small for their type."""
        least = points * np.finfo(fun.dtype).tiny
        found = (fun < least) & (self.noise < least**0.5)
        if len(doubtful := np.flatnonzero(found)):
            found[doubtful] = ~is_dark(doubtful)
        return found  # type: ignore[no-any-return]

    def undetermined(
        self, status: np.ndarray, factor: np.ndarray, points: int, is_dark: Callable[[np.ndarray], np.ndarray]
    ) -> np.ndarray:
        """`factor` turns the inverse into the covariance."""
        found, stuck = self.confounded(points) | self.unfelt(is_dark), status == Status.PRECISION_LIMIT
        if stuck.any():
            found |= stuck & self.sized & (factor * self.variance > (ADRIFT * self.size) ** 2)
        return found & ~self.on_bound & has_errors(status)

    def covariance(
        self, status: np.ndarray, factor: np.ndarray, undetermined: np.ndarray, fixed: np.ndarray
    ) -> np.ndarray:
        factor = np.where(has_errors(status), factor, np.nan)
        found = self.inverse * factor
        for k, rounding in enumerate(self.eps / 4 * self.magnitude):  # no value is surer than its last digit
            np.maximum(found[k, k], rounding * rounding, out=found[k, k])
        for which, mark in ((undetermined | np.isinf(factor), np.inf), (self.on_bound & ~fixed, np.nan), (fixed, 0)):
            if which.any():
                np.copyto(found, mark, where=which | which[:, None])
        return found


def has_errors(status: np.ndarray) -> np.ndarray:
    """Whether a fit came to rest."""
    return (status == Status.CONVERGED) | (status == Status.PRECISION_LIMIT)  # type: ignore[no-any-return]
