"""Several starts for each fit, of which the best is kept."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..backends.task import Answers
from ..base.box import Box
from ..base.status import Status
from ..sweeps.starts import sampled


@dataclass(frozen=True)
class Spread:
    """The first start is p0. The others lie alike in each fit's box, and keep p0 where that has an open end."""

    places: np.ndarray  # in the unit cube
    box: Box

    @classmethod
    def of(cls, count: int, seed: Any, low: np.ndarray, high: np.ndarray) -> "Spread":
        with np.errstate(invalid="ignore"):
            if not (np.isfinite(high - low) & (high > low)).any():
                raise ValueError("starts are drawn between finite ends: give box=(low, high), or finite bounds")
        return cls(sampled(count - 1, low.shape[1], (0, 1), "sobol", seed)[:], Box(low, high))

    @property
    def count(self) -> int:
        return len(self.places) + 1

    def around(self, p0: np.ndarray, start: int, stop: int) -> np.ndarray:
        """A row for each start of each of these fits."""
        box, fits, n = self.box.of_lanes(slice(start, stop)), stop - start, p0.shape[1]
        low, high = (end[:, None] for end in box)
        first = np.broadcast_to(p0, (max(len(p0), box.lanes), n))[:, None]  # one row, if all fits start alike
        with np.errstate(invalid="ignore"):
            drawn = np.where(np.isfinite(high - low), low + self.places * (high - low), first)
        starts = np.concatenate([first, drawn.astype(p0.dtype)], 1)
        return starts.repeat(fits // len(starts), 0).reshape(-1, n)

    def best(self, answers: Answers) -> np.ndarray:
        """For each fit the lowest lane, and one that came to an end if that is as low.

        An undetermined one counts as such, so that a singular fit cannot succeed by the rounding of one of its starts.
        """
        # With a row for each start, NumPy's loops run along the fits.
        fun, status = (np.ascontiguousarray(own.reshape(-1, self.count).T) for own in (answers.fun, answers.status))
        fun = np.where(np.isfinite(fun), fun, np.inf)
        ended = (status == Status.CONVERGED.value) | (status == Status.UNDETERMINED.value)
        lowest = fun.min(0)
        low = fun <= lowest + np.finfo(fun.dtype).eps ** 0.5 * abs(lowest)
        ranks = low.astype(np.int8) + (low & ended)
        return ranks.argmax(0) + self.count * np.arange(len(lowest))  # type: ignore[no-any-return]
