"""From the ends of a sweep to its table of distinct points."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..base.arrays import to_host
from ..base.names import choose
from ..solving.request import Request
from . import invariants, positions, symmetry
from .condensing import condensed
from .gauge import Gauge, gauge
from .invariants import Fingerprint
from .landscape import Landscape, Region
from .minima import Minima, best_first, moved_to
from .saddles import are_saddles
from .selecting import lowest

MOST_MINIMA = 10_000
TABLE_NUMBERS = 2**21
HANDFUL = 64  # so few points are passed on as they are, until the last merge
RAN_OFF = 30  # times the size of the box and of the best ends
BY_NAME = ("auto", "position", "value")


class Table(NamedTuple):
    """Distinct points, as far as is known."""

    points: Minima
    dropped: int = 0  # hits on points that were too high to keep
    ceiling: float = math.inf  # above which points may be missing
    flat: bool = False  # ends were merged along flat directions


class Kinds(NamedTuple):
    """Flags for the points of a table."""

    saddle: np.ndarray = np.zeros(0, bool)
    plateau: np.ndarray = np.zeros(0, bool)
    ran_off: np.ndarray = np.zeros(0, bool)


def read_merge(merge: Any) -> str | Fingerprint:
    if not (callable(merge) or isinstance(merge, str)):
        raise TypeError(f"merge must be {', '.join(map(repr, BY_NAME))} or a function of a point, not {merge!r:.40}")
    return merge if callable(merge) else choose("merge", merge, BY_NAME)  # type: ignore[no-any-return]


@dataclass(frozen=True)
class Merger:
    request: Request
    region: Region
    how: str | Fingerprint

    @property
    def table_size(self) -> int:
        return max(4, min(MOST_MINIMA, TABLE_NUMBERS // self.request.n))

    @np.errstate(all="ignore")
    def reduce(self, backend: str, points: Minima, hits: int) -> Table:
        """Few enough to pass on. The table has room to spare, because some points may yet turn out to be one.

        `hits` is the sum of the points' counts, which a GPU is thus not asked for. The table is on the host.
        """
        if len(points) <= HANDFUL:
            return Table(moved_to(points, np))
        return self._merge(self._gauge(backend, points, hits), points, self.table_size * 9 // 8 + 1, last=False)

    @np.errstate(all="ignore")
    def finish(self, backend: str, points: Minima, hits: int) -> tuple[Table, Kinds]:
        """The table, best first."""
        if not len(points):
            return Table(points), Kinds()
        scales = self._gauge(backend, points, hits)
        table = self._merge(scales, points, self.table_size, last=True)
        scales = scales.suited_to(len(table.points))
        z = scales.land.place(scales.land.here(table.points.x))
        return table, Kinds(*map(to_host, (*are_saddles(scales, z), (abs(z) > RAN_OFF * scales.size).any(1))))

    def _gauge(self, backend: str, points: Minima, hits: int) -> Gauge:
        return gauge(Landscape(self.request, backend, self.region), points, hits)

    def _merge(self, scales: Gauge, points: Minima, keep: int, last: bool) -> Table:
        points, flat = positions.by_cell(scales, points), False
        low = lowest(points, keep + keep // 16)
        sharp = len(low) > HANDFUL and not symmetry.scatters(scales, low)
        if sharp and self.how in ("auto", "position"):  # few will merge, so those that cannot be kept need no test
            points, flat = self._distinct(scales, low, sharp, last) if last else (low, False)
        elif len(points) > (1 if last else HANDFUL):
            points, flat = self._distinct(scales, points, sharp, last)
        points = Minima(points.x, points.fun, points.count, points.lane)
        points = moved_to(lowest(points, keep), np) if not last else best_first(moved_to(points, np))[:keep]
        dropped = scales.hits - int(points.count.sum())
        return Table(points, dropped, float(points.fun.max()) if dropped else math.inf, flat)

    def _distinct(self, scales: Gauge, points: Minima, sharp: bool, last: bool) -> tuple[Minima, bool]:
        """The points, merged; and whether any were merged along flat directions."""
        on_gpu, too_many = not isinstance(points.x, np.ndarray), scales.land.suited_to(len(points)).xp is not np
        given = len(points)
        if on_gpu and too_many and self.how in ("auto", "value"):
            points = condensed(scales, points, only_flat=self.how == "auto")
        scales = scales.suited_to(len(points))
        ends, flat = scales.ends(moved_to(points, scales.land.xp)), False
        if self.how == "auto":
            ends, flat = symmetry.along_flat_directions(scales, ends)
            # Here `condensed` merges only along flat directions, and may have left too few ends to show them again.
            flat |= len(points) < given
        elif self.how == "value":
            ends = positions.merged(scales, ends, invariants.by_value(scales, ends))
        elif callable(self.how):
            ends = invariants.by_fingerprint(scales, ends, self.how)
        if sharp:
            return positions.by_projection(scales, ends, invariants.levels(scales, ends, loose=True)), flat
        if len(ends) > HANDFUL:
            ends = positions.thinned(scales, ends)
        return positions.by_neighbours(scales, ends) if last or len(ends) > self.table_size else ends, flat
