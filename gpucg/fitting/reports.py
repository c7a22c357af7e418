"""The errors that the lanes of a chunk reported (methods/errors.py), completed where only the host can know."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..backends.task import Answers
from ..base.arrays import Array, to_host
from ..base.box import Box
from ..base.status import Status
from ..methods import errors
from ..store.journal import Arrays
from .losses import Misfit


def data_totals(misfit: Misfit, data: Sequence[Array], fits: slice | np.ndarray = slice(None)) -> Arrays:
    """The `DATA_TOTALS` of these fits, computed on the host, as a column each."""
    rows = {item: to_host(data[item][fits]).astype(float, copy=False) for item in misfit.reads}
    with np.errstate(over="ignore"):
        totals = zip(errors.DATA_TOTALS, np.broadcast_arrays(*misfit.totals(rows)), strict=True)
    return {name: np.array(total)[:, None] for name, total in totals}


@dataclass(frozen=True)
class Reports:
    """The statuses and reports of a chunk, on the host, with a row for each fit. Its methods change them in place."""

    status: np.ndarray
    ports: Arrays
    box: Box | None

    @property
    def fixed(self) -> np.ndarray:
        """Which parameters are fixed: one row for all fits, or one for each."""
        none = np.zeros((1, self.ports[errors.STDERR].shape[1]), bool)
        return none | (self.box.low == self.box.high) if self.box else none

    @property
    def missing(self) -> np.ndarray:
        """How many points each fit left out."""
        return self.ports[errors.MISSING][:, 0].astype(np.int32)

    def columns(self, points: int) -> Arrays:
        """The errors and the degrees of freedom, as a `Fit` has them."""
        stderr = self.ports[errors.STDERR]
        fits, n = stderr.shape
        dof = np.maximum(np.einsum("ij->i", self.fixed, dtype=np.int32) + (points - n) - self.missing, 0)
        return {"stderr": stderr, "covariance": self.ports[errors.COVARIANCE].reshape(fits, n, n), "dof": dof}

    def count_undetermined(self) -> np.ndarray:
        """In how many fits each parameter is undetermined."""
        fits = np.flatnonzero(self.status == Status.UNDETERMINED.value)
        return np.count_nonzero(self.ports[errors.UNDETERMINED][fits], 0)  # type: ignore[no-any-return]

    def fill_stopped(self, misfit: Misfit, data: Sequence[Array]) -> None:
        """Fills in the reports of the fits that were stopped, since their lanes may never have begun."""
        if len(stopped := np.flatnonzero(self.status == Status.STOPPED.value)):
            self.ports[errors.MISSING][stopped] = data_totals(misfit, data, stopped)[errors.MISSING]
            self._clear_errors(stopped)

    def mark_underflows(self, y: Array, flushes_subnormals: bool) -> bool:
        """Fails the fits whose data underflowed to zero, and returns whether any fit's data or squares underflowed.

        A lane cannot tell a dark fit, whose y is all zero, from one whose y vanished on its way to the lane, by being
        narrowed to float32 or flushed to zero. The host can, since it has the original.
        """
        tiny_squares = self.ports[errors.TINY_SQUARES][:, 0]
        tiny = np.flatnonzero(tiny_squares != 0)
        dark = tiny[self.ports[errors.Y_NORM][tiny, 0] == 0]
        if len(dark) and y.dtype.kind == "f" and (y.dtype.itemsize > tiny_squares.itemsize or flushes_subnormals):
            vanished = (abs(to_host(y[dark])) > 0).any(1)
            self.status[dark[vanished]] = Status.PRECISION_LIMIT
            self._clear_errors(dark[vanished])
            dark = dark[~vanished]
        return len(dark) < len(tiny)

    def clear_fits_without_data(self, answers: Answers, points: int) -> bool:
        """Sets to NaN the answers of the fits that left out every point, and returns whether there are any.

        They would otherwise show their start as if it had been fitted, with a perfect chi2.
        """
        empty = np.flatnonzero(self.ports[errors.MISSING][:, 0] == points)
        for column in (answers.x, answers.fun, answers.grad_norm):
            column[empty] = np.nan
        self.status[empty[self.status[empty] != Status.STOPPED.value]] = Status.UNDETERMINED
        return bool(len(empty))

    def _clear_errors(self, fits: np.ndarray) -> None:
        """Sets the errors of these fits to NaN, and those of their fixed parameters to zero."""
        fixed = self.fixed
        fixed = fixed[fits] if len(fixed) > 1 else fixed
        self.ports[errors.STDERR][fits] = np.where(fixed, 0, np.nan)
        covariance = np.where(fixed[:, None] | fixed[:, :, None], 0, np.nan)
        self.ports[errors.COVARIANCE][fits] = covariance.reshape(len(fixed), fixed.shape[1] ** 2)
