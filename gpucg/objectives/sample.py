"""The first few lanes of a solve, and the user's function called on them with plain arrays."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from itertools import zip_longest
from typing import Any

import numpy as np

from ..base.arrays import as_array, cupy, on_gpu, to_device, to_host
from ..base.box import Box
from .cupy_calls import call_from_host, call_with_device_arrays

LANES = 4  # so that one lane's bad numbers decide nothing
NUMBERS = 2**16  # fewer lanes are taken if they would hold more


@dataclass(frozen=True)
class Sample:
    dtype: np.dtype = field(default_factory=lambda: np.dtype(np.float64))
    starts: np.ndarray | None = None  # without them, a trace is not compared with anything
    data: Sequence[np.ndarray] = ()
    masked: Sequence[bool] = ()  # for each item of the data: whether it was masked where it now holds NaN
    box: Box | None = None
    card: int | None = None  # that holds the caller's arrays, if one does

    @classmethod
    def of(cls, dtype: np.dtype, starts: Any, data: Sequence[Any], masked: Sequence[bool], box: Box | None) -> "Sample":
        """Each array may be on disk or on a GPU. One start serves every lane."""
        lanes = min(LANES, max(1, NUMBERS // starts.shape[-1] if starts.shape[-1] else 1))
        rows = [
            np.array(to_host(item[:lanes])) if item.shape[0] else np.ones((1, *item.shape[1:]), item.dtype)
            for item in data
        ]
        if not all(array.shape[0] for array in (starts, *data)):
            return cls(dtype, None, rows, masked)
        with np.errstate(over="ignore"):
            first = to_host(starts[:lanes]).astype(dtype, copy=False)
        first = np.broadcast_to(first, (len(rows[0]), first.shape[1])) if rows else first
        box = box and box.of_lanes(slice(len(first)))
        return cls(dtype, box.clip(first) if box else first, rows, masked, box)

    def nudged(self, most: float) -> "Sample":
        """With the zeros of its starts moved, each by another amount."""
        assert self.starts is not None
        moves = np.linspace(most / 2, most, self.starts.shape[1], dtype=self.dtype)
        starts = np.where(self.starts == 0, moves, self.starts)
        return replace(self, starts=self.box.clip(starts) if self.box else starts)

    def call(self, fun: Callable[..., Any], args: Sequence[Any], lane: int) -> Any:
        assert self.starts is not None
        rows = [item[lane].copy() for item in self.data]
        rows = [np.ma.masked_array(row, np.isnan(row)) if was else row for row, was in zip_longest(rows, self.masked)]
        with np.errstate(all="ignore"):
            shared = [to_host(as_array(a)) if on_gpu(a) else a for a in args]
            return call_from_host(lambda x, *others: fun(x.copy(), *others), self.starts[lane], *shared, *rows)

    def call_on_card(self, fun: Callable[..., Any], args: Sequence[Any], lane: int) -> Any:
        """As `call`, with x and the rows of data on the caller's card, and `args` as they were given."""
        assert self.starts is not None
        with cupy().cuda.Device(self.card), np.errstate(all="ignore"):
            x, *rows = (to_device(item[lane, ...]) for item in (self.starts, *self.data))
            return call_with_device_arrays(fun, x, *args, *rows)
