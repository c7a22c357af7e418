"""Selecting rows of a table of points: by NumPy on the host, and by the kernels of `chores` on a GPU."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..backends import chores
from ..backends.task import Answers
from ..base.arrays import Array, to_host
from ..base.status import Status
from .minima import Minima, evenly

QUANTILE_SAMPLE = 1024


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
