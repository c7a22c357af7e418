"""A sweep's summary, gathered chunk by chunk."""

import math
from typing import Any

import numpy as np

from ..base.status import CODES, Status
from ..solving.result import Lane, by_status, describe_tests
from ..store.journal import Arrays
from .chunks import Plan, group
from .minima import Minima
from .summary import Sweep, default_gtol_of


class Tally:
    """The running summary. Its size is bounded, whatever the number of lanes."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self.chunks = self.evaluations = self.iterations = self.dropped = self.trace_rows = self.at_floor = 0
        self.counts = np.zeros(CODES, np.int64)
        self.found = Minima.none(plan.request.n, plan.request.dtype)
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
        for name, amount in zip(
            ("evaluations", "iterations", "dropped", "trace_rows"), chunk["tallies"].tolist(), strict=True
        ):
            setattr(self, name, getattr(self, name) + amount)
        parts: dict[str, Any] = {
            name: value if name == "x" else value.item() for name, value in group(chunk, "best/").items()
        }
        best = Lane(**parts | {"status": Status(parts["status"])})
        self.best = best if self.best is None or best.rank < self.best.rank else self.best
        if self.plan.landscape:
            self.found, dropped = self.plan.cut(
                self.plan.landscape.merge(self.found + Minima(**group(chunk, "minima/")))
            )
            self.dropped += dropped

    def summary(self, problem: dict[str, Any], options: dict[str, Any], notes: list[str]) -> Sweep:
        assert self.best
        found, landscape = self.found, self.plan.landscape
        saddle = landscape.saddles(found) if landscape else np.zeros(0, bool)
        notes += [self.note] * bool(self.note)
        if self.dropped:
            notes.append(
                f"the table was cut to the {len(found):,} lowest points; {self.dropped:,} lanes converged above them"
            )
        counts, gtol = by_status(self.counts), default_gtol_of(options)
        earlier = self.absolute if gtol else 0
        notes += describe_tests(counts[Status.CONVERGED] - earlier, self.at_floor, gtol, self.iterations > 0)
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
            self.dropped,
            notes,
        )
