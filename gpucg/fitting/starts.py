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
        first = np.broadcast_to(p0, (stop - start, p0.shape[1]))[:, None]
        low, high = (end[:, None] for end in self.box.of_lanes(slice(start, stop)))
        with np.errstate(invalid="ignore"):
            drawn = np.where(np.isfinite(high - low), low + self.places * (high - low), first)
        return np.concatenate([first, drawn.astype(p0.dtype)], 1).reshape(-1, p0.shape[1])

    def best(self, answers: Answers) -> np.ndarray:
        """For each fit the lowest lane, and one that came to an end if that is as low.

        An undetermined one counts as such, so that a singular fit cannot succeed by the rounding of one of its starts.
        """
        fun = np.where(np.isfinite(answers.fun), answers.fun, np.inf).reshape(-1, self.count)
        status, eps = answers.status.reshape(fun.shape), np.finfo(fun.dtype).eps
        ended = (status == Status.CONVERGED.value) | (status == Status.UNDETERMINED.value)
        lowest = fun.min(1, keepdims=True)
        low = fun <= lowest + eps**0.5 * abs(lowest)
        ranks = 2 * low + (low & ended)
        return ranks.argmax(1) + self.count * np.arange(len(fun))  # type: ignore[no-any-return]
