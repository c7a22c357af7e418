"""An array whose leading axes count lanes, read as rows. It may be on disk, and is never copied whole."""

import math
import mmap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..base.arrays import Array, as_array, is_masked, namespace


class Flat:
    """Behaves as a read-only array of shape (lanes, …) that can be sliced. What is masked becomes NaN."""

    def __init__(self, source: Any, axes: int) -> None:
        self.source, self.leading = source, tuple(source.shape[:axes])
        self.shape = math.prod(self.leading), *source.shape[axes:]
        self.dtype = np.result_type(source.dtype, np.float32) if is_masked(source) else source.dtype

    @property
    def path(self) -> Path | None:
        """The file that it is read from."""
        mapped = _memory_map(self.source)
        name = self.source.file.filename if hasattr(self.source, "read_direct") else getattr(mapped, "filename", None)
        return Path(name) if name and Path(name).is_file() else None

    def __getitem__(self, rows: slice) -> Array:
        start, stop, _ = rows.indices(self.shape[0])
        _release(self.source)
        if start >= stop:
            return np.empty((0, *self.shape[1:]), self.dtype)
        parts = [as_array(self.source[at]).reshape(-1, *self.shape[1:]) for at in _slabs(self.leading, start, stop)]
        return parts[0] if len(parts) == 1 else namespace(parts[0]).concatenate(parts)


def _slabs(shape: tuple[int, ...], start: int, stop: int) -> Iterator[tuple[Any, ...]]:
    """The fewest boxes that hold just these elements of a grid, in order."""
    if not shape:
        yield (...,)
        return
    inner = math.prod(shape[1:])
    while start < stop:
        row, within = divmod(start, inner)
        if not within and stop - start >= inner:
            yield (slice(row, stop // inner),)
            start = stop // inner * inner
        else:
            end = min(stop - row * inner, inner)
            yield from ((row, *at) for at in _slabs(shape[1:], within, end))
            start = row * inner + end


def _memory_map(array: Any) -> Any:
    while isinstance(array, np.ndarray) and not isinstance(array.base, mmap.mmap):
        array = array.base
    return array if isinstance(array, np.memmap) else None


def _release(array: Any) -> None:
    """The pages that a memory map has touched count as this process's memory until it lets them go."""
    mapped = _memory_map(array)
    if mapped is not None and mapped.mode != "c" and hasattr(mmap, "MADV_DONTNEED"):  # a copy would lose its changes
        mapped.base.madvise(mmap.MADV_DONTNEED)
