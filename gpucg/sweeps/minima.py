"""A table of the points where lanes converged."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ..backends import chores
from ..backends.task import Answers
from ..base.arrays import Array, all_to_host, moved, namespace, to_host
from ..base.display import Columns, frame, variables
from ..base.status import Status

QUANTILE_SAMPLE = 1024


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


def converged(answers: Answers, first_lane: int, count: int) -> Minima:
    """The `count` lanes that converged, each with one hit."""
    lanes = len(answers.fun)
    if isinstance(answers.x, np.ndarray):
        points = Minima(answers.x, answers.fun, np.ones(lanes, np.int64), np.arange(first_lane, first_lane + lanes))
        return points if count == lanes else points[np.flatnonzero(answers.status == Status.CONVERGED.value)]
    points = Minima(answers.x, answers.fun, *chores.mark_converged(answers.status, first_lane))
    return points if count == lanes else points[chores.nonzero(points.count, count)]


def absorbed(points: Any, leaders: Array) -> Any:
    """Only the points that lead themselves, with the hits of all that follow them."""
    if not isinstance(leaders, np.ndarray):
        return _with_hits(points, chores.hits_by_leader(leaders, points.count))
    kept = np.flatnonzero(leaders == np.arange(len(points)))
    if len(kept) == len(points):
        return points
    return replace(points[kept], count=np.bincount(leaders, weights=points.count)[kept].astype(np.int64))


def _with_hits(points: Any, hits: Array) -> Any:
    """Points on a GPU, with these counts in place of their own, less those whose count is zero."""
    points, kept = replace(points, count=hits), chores.nonzero(hits)
    return points if len(kept) == len(points) else points[kept]


def lowest(points: Minima, count: int) -> Minima:
    """The `count` lowest points, in their own order. Among equal values the first are kept."""
    if len(points) <= count:
        return points
    if not isinstance(points.fun, np.ndarray):
        points = _at_least_the_lowest(points, count)
    values = to_host(points.fun)
    edge = np.partition(values, count - 1)[count - 1]
    below, tied = values < edge, values == edge
    return points[np.flatnonzero(below | (tied & (np.cumsum(tied) <= count - below.sum())))]


def _at_least_the_lowest(points: Minima, count: int) -> Minima:
    """Not many more than the `count` lowest of points on a GPU: those up to a quantile of a sample.

    This is the first step of Floyd and Rivest's selection (Comm. ACM 18, 1975).
    """
    if len(points) > 2 * count:
        sample = evenly(len(points), QUANTILE_SAMPLE)
        ranked = sample[np.argsort(to_host(chores.gather([points.fun], sample)[0]), kind="stable")]
        expected = len(sample) * count / len(points)
        rank = int(expected + 4 * expected**0.5) + 1  # four standard deviations to spare
        while rank < len(ranked):
            lower: Minima = _with_hits(points, chores.hits_up_to(points.fun, points.count, int(ranked[rank])))
            if len(lower) >= count:
                return lower
            rank *= 2
    return points


def best_first(points: Minima) -> Minima:
    xp = namespace(points.x)
    return points[xp.lexsort(xp.stack([points.lane.astype(np.float64), points.fun.astype(np.float64)]))]


def evenly(count: int, most: int) -> np.ndarray:
    """At most so many of `range(count)`, from first to last."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(np.int64)
