"""Index maps: for each element of one flat array, a position in another."""

import hashlib
import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np


class Strided(NamedTuple):
    """Positions `offset + Σ q·stride` over the row-major grid of `(length, stride)` pairs."""

    offset: int
    dims: tuple[tuple[int, int], ...] = ()

    @property
    def size(self) -> int:
        return math.prod(length for length, _ in self.dims)

    def positions(self) -> np.ndarray:
        found = np.array([self.offset], np.int64)
        for length, stride in self.dims:
            found = (found[:, None] + stride * np.arange(length)).ravel()
        return found


class Table:
    """Positions listed one by one."""

    def __init__(self, positions: np.ndarray) -> None:
        self._positions = np.array(positions, np.int64).ravel()
        self._digest = hashlib.sha256(self._positions.tobytes()).digest()
        self.size = self._positions.size

    def positions(self) -> np.ndarray:
        return self._positions

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Table) and self._digest == other._digest


Map = Strided | Table


def strided(offset: int, shape: Iterable[int], strides: Iterable[int]) -> Strided:
    """The canonical form: no axis of length one, and contiguous axes merged."""
    dims: list[tuple[int, int]] = []
    for length, stride in zip(shape, strides, strict=True):
        if length == 0:
            return Strided(0, ((0, 1),))
        if length == 1:
            continue
        if dims and dims[-1][1] == length * stride:
            length *= dims.pop()[0]
        dims.append((length, stride))
    return Strided(offset, tuple(dims))


def run(offset: int, length: int, stride: int = 1) -> Strided:
    return strided(offset, (length,), (stride,))


def listed(positions: np.ndarray) -> Map:
    """A map from explicit positions; strided if they are evenly spaced."""
    flat = np.ravel(positions)
    if flat.size < 2:
        return run(int(flat[0]) if flat.size else 0, flat.size)
    gaps = np.diff(flat)
    return run(int(flat[0]), flat.size, int(gaps[0])) if (gaps == gaps[0]).all() else Table(flat)


def row_major(shape: Iterable[int]) -> list[int]:
    """The strides of a contiguous array."""
    lengths = list(shape)
    return [math.prod(lengths[axis + 1 :]) for axis in range(len(lengths))]
