"""One chunk of a sweep, from its starts to its summary. This is all that a remote worker runs."""

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..backends.chores import arrays_of
from ..backends.task import Answers
from ..base.arrays import moved, namespace, to_host
from ..objectives.traced import Objective
from ..solving.fallback import Reasons, on_first_that_works
from ..solving.finished import Finished
from ..solving.request import Request
from ..solving.result import Result, Trace, best_lane, count_at_floor, status_counts
from ..solving.solve import Watcher, solve_on
from ..store.journal import Arrays
from .merging import Merger, Table
from .minima import Minima
from .starts import Sampled

CHUNK_NUMBERS = 2**21
CHUNK_PREFIX = "chunk-"
LATER = "table to come"


def piece(k: int) -> str:
    """The name of a chunk in the journal."""
    return f"{CHUNK_PREFIX}{k:08d}"


def largest_chunk(request: Request, data_numbers: int) -> int:
    per_lane = request.n + 4 + data_numbers
    if request.tracing and request.trace_lanes is None:
        rows = -(-(20 + 5 * min(request.n, 200)) // request.tracing.every)
        per_lane += rows * (6 + request.n * request.tracing.with_x) // 4
    if not isinstance(request.objective, Objective):
        per_lane *= 16 if request.objective.batched else 256
    return max(1, CHUNK_NUMBERS // per_lane)


def default_chunk(most: int, lanes: int) -> int:
    """A size that follows from the job alone, so that its summary does not depend on who runs it."""
    return min(most, max(most // 4, -(-lanes // 16), 1))


@dataclass(frozen=True)
class Plan:
    request: Request
    sampled: Sampled | None
    merger: Merger | None  # None where minima are not wanted, or lanes are different problems
    keep_lanes: bool

    def run(
        self,
        start: int,
        stop: int,
        x0: Any,
        data: Sequence[Any],
        finished: Finished | None,
        watcher: Watcher | None = None,
        helper: Executor | None = None,
    ) -> Arrays:
        """A `helper` may find the table of minima meanwhile. `settled` waits for it."""

        def attempt(backend: str, reasons: Reasons) -> Arrays:
            # The answers stay where the starts are.
            starts = self.sampled.drawn_by(backend, start, stop) if self.sampled else x0
            starts = moved(starts, arrays_of(backend)) if self.merger or not self.keep_lanes else starts
            result = solve_on(backend, self.request, starts, data, watcher, start, finished=finished, reasons=reasons)
            return self.pack(result, start, helper if backend == "cpu" else None)

        return on_first_that_works(self.request, attempt)

    def table(self, backend: str, answers: Answers, start: int) -> Arrays:
        xp, lanes = namespace(answers.x), len(answers.fun)
        table = Table(Minima.none(self.request.n, self.request.dtype))
        if self.merger:
            ends = Minima(answers.x, answers.fun, xp.full(lanes, 1, np.int64), xp.arange(start, start + lanes))
            table = self.merger.reduce(
                backend, ends[xp.flatnonzero(answers.status == 0)] if answers.status.any() else ends
            )
        columns = {f"minima/{name}": value for name, value in vars(table.points).items()}
        return columns | {name: np.array(getattr(table, name)) for name in Table._fields[1:]}

    def pack(self, result: Result, start: int, helper: Executor | None = None) -> Arrays:
        """The summary first and the lanes last, so that a resumed run can read the summary alone."""
        answers, trace, job = result._answers, result._trace, (result.backend, result._answers, start)
        table: dict[str, Any] = {LATER: helper.submit(self.table, *job)} if helper else self.table(*job)
        best, counts = best_lane(answers), status_counts(answers.status)
        totals = (int(column.sum(dtype=np.int64)) for column in (answers.nfev, answers.nit))
        chunk = {
            "ran on": np.array([result.backend, result.method]),
            **({"note": np.array(result._note)} if result._note else {}),
            "at floor": np.array(count_at_floor(answers, result._default_gtol or np.inf)),
            "counts": counts,
            "tallies": np.array([*totals, 0, trace.offsets[-1] if trace else 0]),  # as released pieces lay them out
            **{
                f"best/{name}": np.asarray(value)
                for name, value in best._replace(lane=start + best.lane, x=to_host(best.x))._asdict().items()
            },
            **table,
        }
        if self.keep_lanes:
            chunk |= Answers(*map(to_host, answers))._asdict() | trace_arrays(trace)
        return chunk


def settled(chunk: Mapping[str, Any]) -> Arrays:
    return (chunk[LATER].result() if LATER in chunk else {}) | {name: chunk[name] for name in chunk if name != LATER}


def table_of(chunk: Arrays) -> Table:
    chunk = settled(chunk)
    return Table(Minima(**group(chunk, "minima/")), *(chunk[name].item() for name in Table._fields[1:]))


def trace_arrays(trace: Trace | None) -> Arrays:
    return {f"trace/{name}": own for name, own in {"offsets": trace.offsets, **trace.columns}.items()} if trace else {}


def group(chunk: Arrays, prefix: str) -> Arrays:
    return {name.removeprefix(prefix): value for name, value in chunk.items() if name.startswith(prefix)}
