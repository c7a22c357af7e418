"""Index maps: for each element of one array, a position in the row-major order of another."""

import functools
import hashlib
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

Shape = tuple[int, ...]

SHORT = 16  # arrays and axes up to this length are unrolled to scalars


def row_major(shape: Sequence[int]) -> Shape:
    """The strides of a contiguous array."""
    return tuple(math.prod(shape[axis + 1 :]) for axis in range(len(shape)))


class Strided(NamedTuple):
    """Positions `offset + Σ q·stride` over the grid of `shape`. `strided` makes the canonical form."""

    offset: int
    shape: Shape = ()
    strides: Shape = ()

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def dims(self) -> list[tuple[int, int]]:
        """Length and stride of each axis, without those of length one, and with contiguous ones merged."""
        dims: list[tuple[int, int]] = []
        for length, stride in zip(self.shape, self.strides, strict=True):
            if length != 1:
                if dims and dims[-1][1] == length * stride:
                    length *= dims.pop()[0]
                dims.append((length, stride))
        return dims

    @property
    def contiguous(self) -> bool:
        return self.dims in ([], [(self.size, 1)])

    @property
    def repeated(self) -> Shape:
        """The axes along which it broadcasts."""
        return tuple(axis for axis, stride in enumerate(self.strides) if not stride and self.shape[axis] > 1)

    @property
    def distinct(self) -> "Strided":
        """The same positions, each once."""
        kept = [axis for axis in range(len(self.shape)) if axis not in self.repeated]
        return strided(self.offset, [self.shape[axis] for axis in kept], [self.strides[axis] for axis in kept])

    @property
    def bounds(self) -> tuple[int, int]:
        reach = [(length - 1) * stride for length, stride in self.dims]
        return self.offset + sum(min(0, r) for r in reach), self.offset + sum(max(0, r) for r in reach)

    @property
    def nested(self) -> bool:
        """Whether each axis steps clear of all the finer ones, as those of NumPy's own views do."""
        reach = 0
        for stride, length in sorted((abs(stride), length) for length, stride in self.distinct.dims):
            if stride <= reach:
                return False
            reach += (length - 1) * stride
        return True

    def positions(self) -> np.ndarray:
        found = np.array([self.offset], np.int64)
        for length, stride in self.dims:
            found = (found[:, None] + stride * np.arange(length)).ravel()
        return found

    def at(self, elements: np.ndarray) -> np.ndarray:
        """The positions of some of its elements."""
        found = np.full(elements.shape, self.offset, np.int64)
        for length, stride in reversed(self.dims):
            elements, along = np.divmod(elements, length)
            found += along * np.int64(stride)
        return found

    def through(self, inner: "Strided") -> "Strided | None":
        """This map followed by `inner`, if that is strided too."""
        lengths = [length for length, _ in inner.dims]

        def coordinates(position: int) -> list[int]:
            return [position // place % length for place, length in zip(row_major(lengths), lengths, strict=True)]

        def position(point: Iterable[int]) -> int:
            return sum(q * stride for q, (_, stride) in zip(point, inner.dims, strict=True))

        origin = coordinates(self.offset)
        steps = [[b - a for a, b in zip(origin, coordinates(self.offset + s), strict=True)] for s in self.strides]
        for axis, length in enumerate(lengths):
            low, high = Strided(origin[axis], self.shape, tuple(step[axis] for step in steps)).bounds
            if low < 0 or high >= length:
                return None
        both = strided(inner.offset + position(origin), self.shape, map(position, steps))
        return both if both.nested else None


def strided(offset: int, shape: Iterable[int], strides: Iterable[int]) -> Strided:
    shape = tuple(shape)
    if 0 in shape:
        return Strided(0, shape, (0,) * len(shape))
    if math.prod(shape) == 1:
        return Strided(offset)
    return Strided(offset, shape, tuple(s * (length > 1) for length, s in zip(shape, strides, strict=True)))


def block(shape: Sequence[int], offset: int = 0) -> Strided:
    """Adjacent positions."""
    return strided(offset, shape, row_major(shape))


class Table:
    """Whole numbers, listed one by one."""

    def __init__(self, positions: np.ndarray) -> None:
        self.size = positions.size
        self.bounds = (int(positions.min()), int(positions.max())) if self.size else (0, 0)
        narrow = max(map(abs, self.bounds)) < 2**31
        self._positions = np.array(positions, np.int32 if narrow else np.int64, order="C").ravel()
        self._digest = hashlib.sha256(self._positions.data).hexdigest()

    def positions(self) -> np.ndarray:
        return self._positions

    @functools.cached_property
    def counts(self) -> np.ndarray:
        """How often each number is listed."""
        return np.bincount(self._positions)

    @functools.cached_property
    def order(self) -> np.ndarray | None:
        """What sorts it; None if it is sorted."""
        return np.argsort(self._positions, kind="stable") if (np.diff(self._positions) < 0).any() else None

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Table) and self._digest == other._digest

    def __repr__(self) -> str:
        return f"table_{self._digest[:8]}"


class Rows(NamedTuple):
    """The listed rows of an array whose rows have `width` elements."""

    table: Table
    width: int = 1

    @property
    def size(self) -> int:
        return self.table.size * self.width

    def positions(self) -> np.ndarray:
        return self.at(np.arange(self.size))

    def at(self, elements: np.ndarray) -> np.ndarray:
        return self.table.positions()[elements // self.width].astype(np.int64) * self.width + elements % self.width


def listed(positions: np.ndarray, among: int) -> Strided | Rows:
    """The map with these positions in an array of `among` elements, with all the regularity that they have."""
    if positions.size < 2:
        return block(positions.shape, int(positions.sum()))
    first = int(positions.flat[0])
    places = zip(positions.shape, row_major(positions.shape), strict=True)
    guess = strided(first, positions.shape, [int(positions.flat[p]) - first if n > 1 else 0 for n, p in places])
    probe = np.array([positions.size // 3, positions.size - 1])
    likely = guess.nested and (guess.at(probe) == positions.flat[probe]).all()
    if likely and (guess.positions() == positions.ravel()).all():
        return guess
    for width in row_major(positions.shape)[:-1]:
        rows = positions.reshape(-1, width)
        if among % width == 0 and (rows == rows[:, :1] // width * width + np.arange(width)).all():
            return Rows(Table(rows[:, 0] // width), width)
    return Rows(Table(positions))
