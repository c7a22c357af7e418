"""A table of the points where lanes converged."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ..backends import chores
from ..base.arrays import Array, all_to_host, moved, namespace
from ..base.display import Columns, frame, variables


@dataclass(frozen=True)
class Minima:
    """Distinct points, best first: position, value, hits, and the lane that came lowest."""

    x: Array
    fun: Array
    count: Array
    lane: Array

    @classmethod
    def none(cls, n: int, dtype: np.dtype) -> "Minima":
        return cls(np.empty((0, n), dtype), np.empty(0, dtype), np.empty(0, np.int64), np.empty(0, np.int64))

    def __len__(self) -> int:
        return len(self.fun)

    def __getitem__(self, which: Any) -> Self:
        """The rows that NumPy would select. For an array of indices on a GPU, see `chores.gather`."""
        if getattr(which, "ndim", 0) and which.dtype.kind == "i":
            if not isinstance(self.fun, np.ndarray):
                return type(self)(*chores.gather([*vars(self).values()], which))
            return each_column(self, lambda column: column.take(which, axis=0))  # type: ignore[no-any-return]
        return each_column(self, lambda column: column[which])  # type: ignore[no-any-return]

    def __add__(self, other: "Minima") -> "Minima":
        return joined(self, other)

    def _columns(self, most_variables: int | None = None) -> Columns:
        return [("fun", self.fun), ("count", self.count), ("lane", self.lane), *variables(self.x, most_variables)]

    def to_frame(self) -> Any:
        """A pandas DataFrame with a row for each point."""
        return frame(self._columns())


def each_column(points: Any, change: Callable[[Array], Array]) -> Any:
    columns = vars(points).values()
    changed = {key: change(column) for key, column in {id(column): column for column in columns}.items()}
    return type(points)(*(changed[id(column)] for column in columns))


def joined(*tables: Minima) -> Minima:
    columns = zip(*((table.x, table.fun, table.count, table.lane) for table in tables), strict=True)
    return Minima(*map(namespace(tables[0].x).concatenate, columns))


def moved_to(points: Any, xp: Any) -> Any:
    """The same points in the memory of `xp`, which is NumPy or CuPy."""
    if xp is np:
        return type(points)(*all_to_host(vars(points).values()))
    return each_column(points, lambda column: moved(column, xp))


def best_first(points: Minima) -> Minima:
    xp = namespace(points.x)
    return points[xp.lexsort(xp.stack([points.lane.astype(np.float64), points.fun.astype(np.float64)]))]


def evenly(count: int, most: int) -> np.ndarray:
    """At most so many of `range(count)`, from first to last."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(np.int64)
