"""A sweep's summary, gathered chunk by chunk."""

import math
from typing import Any

import numpy as np

from ..base.status import CODES, Status
from ..base.text import counted
from ..solving.fallback import Reasons, on_first_that_works
from ..solving.result import Lane, by_status, describe_tests
from ..store.journal import Arrays
from .chunks import Plan, group, table_of
from .merging import Kinds, Table
from .minima import joined
from .summary import Sweep, default_gtol_of

MOST_TABLES, PILE_TABLES = 256, 4  # chunks' tables wait to be merged until they are so many, or would fill so many
FLAT = (
    "ends lie on flat directions, such as rotations, so those of equal value were merged; merge='position' keeps"
    " them apart"
)


class Tally:
    """The running summary. Its size is bounded, whatever the number of lanes."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self.chunks = self.evaluations = self.iterations = self.trace_rows = self.at_floor = 0
        self.counts = np.zeros(CODES, np.int64)
        self.tables: list[Table] = []
        self.latest: Arrays = {}
        self.best: Lane | None = None
        self.ran_on: list[str] = []
        self.note = ""
        self.absolute = 0  # lanes that a release with no other test found converged

    @property
    def lanes(self) -> int:
        return int(self.counts.sum())

    @property
    def lowest(self) -> float:
        return self.best.fun if self.best else math.nan

    def add(self, chunk: Arrays) -> None:
        self.ran_on = chunk["ran on"].tolist()
        self.note = self.note or str(chunk.get("note", ""))
        self.chunks += 1
        self.counts[: len(chunk["counts"])] += chunk["counts"]
        self.at_floor += int(chunk.get("at floor", 0))
        self.absolute += 0 if "at floor" in chunk else int(chunk["counts"][Status.CONVERGED])
        evaluations, iterations, _, trace_rows = chunk["tallies"].tolist()
        self.evaluations += evaluations
        self.iterations += iterations
        self.trace_rows += trace_rows
        parts: dict[str, Any] = {
            name: value if name == "x" else value.item() for name, value in group(chunk, "best/").items()
        }
        best = Lane(**parts | {"status": Status(parts["status"])})
        self.best = best if self.best is None or best.rank < self.best.rank else self.best
        self._take_table()
        self.latest = chunk

    def _take_table(self) -> None:
        """That of the chunk before the one in hand, which has had time to be found."""
        self.tables += [table_of(self.latest)] if self.latest else []
        merger, points = self.plan.merger, sum(len(table.points) for table in self.tables)
        if len(self.tables) > MOST_TABLES or (merger and points > PILE_TABLES * merger.table_size):
            self.tables = [self._merged(last=False)[0]]

    def _merged(self, last: bool) -> tuple[Table, Kinds]:
        """The chunks' tables as one; and in the last, what kind each point is."""
        merger, points = self.plan.merger, joined(*(table.points for table in self.tables))
        if not merger:
            return Table(points), Kinds()
        ceiling = min(table.ceiling for table in self.tables)
        hits, points = int(points.count.sum()), points[np.flatnonzero(points.fun <= ceiling)]
        kept = int(points.count.sum())

        def merge(backend: str, reasons: Reasons) -> tuple[Table, Kinds]:
            return merger.finish(backend, points, kept) if last else (merger.reduce(backend, points, kept), Kinds())

        # A cluster's client need not have what its workers have.
        own, kinds = on_first_that_works(self.plan.request, merge, preferring=self.ran_on[0])
        dropped = sum(table.dropped for table in self.tables) + hits - int(own.points.count.sum())
        flat = own.flat or any(table.flat for table in self.tables)
        return Table(own.points, dropped, min(ceiling, own.ceiling), flat), kinds

    def summary(self, problem: dict[str, Any], options: dict[str, Any], notes: list[str]) -> Sweep:
        assert self.best
        self.tables.append(table_of(self.latest))
        (found, dropped, _, flat), kinds = self._merged(last=True)
        saddle = kinds.saddle | kinds.plateau
        notes += [self.note] * bool(self.note) + [FLAT] * flat
        if self.plan.merger and self.plan.merger.how not in ("auto", "position"):
            notes.append(f"ends were merged by {'value' if self.plan.merger.how == 'value' else 'their fingerprints'}")
        if hits := int(found.count[kinds.plateau].sum()):
            notes.append(f"{counted(hits, 'lane')} ended on plateaus, which are listed with the saddles")
        if strays := np.count_nonzero(kinds.ran_off & ~saddle):
            notes.append(f"{counted(strays, 'minimum', 'minima')} far outside the box may only be where f levels off")
        if dropped:
            notes.append(
                f"the table was cut to the {len(found):,} lowest points; {dropped:,} lanes converged above them"
            )
        counts, gtol = by_status(self.counts), default_gtol_of(options)
        earlier = self.absolute if gtol else 0
        notes += describe_tests(
            counts[Status.CONVERGED] - earlier, self.at_floor, gtol, self.iterations > 0, self.lanes - earlier
        )
        if earlier:
            notes.append(f"{earlier:,} lanes, kept from an earlier release, passed only its test ‖g‖ ≤ {gtol:g}")
        return Sweep(
            problem,
            options,
            self.ran_on[0],
            self.ran_on[1],
            counts,
            self.evaluations,
            self.best,
            found[~saddle],
            found[saddle],
            dropped,
            notes,
        )
