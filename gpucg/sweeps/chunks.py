"""One chunk of a sweep, from its starts to its summary. This is all that a remote worker runs."""

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..backends.chores import arrays_of
from ..backends.task import Answers
from ..base.arrays import all_to_host, moved
from ..base.status import Status
from ..objectives.traced import Objective
from ..solving.fallback import Reasons, on_first_that_works
from ..solving.finished import Finished
from ..solving.request import Request
from ..solving.result import Result, Trace
from ..solving.solve import Watcher, solve_on
from ..store.journal import Arrays
from .merging import Merger, Table
from .minima import Minima
from .selecting import converged
from .starts import Sampled
from .totals import totals_of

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

    def table(self, backend: str, answers: Answers, start: int, statuses: np.ndarray) -> Arrays:
        """The table of minima of a chunk that has so many lanes with each status."""
        table = Table(Minima.none(self.request.n, self.request.dtype))
        if self.merger:
            hits = int(statuses[Status.CONVERGED])
            table = self.merger.reduce(backend, converged(answers, start, hits), hits)
        columns = {f"minima/{name}": value for name, value in vars(table.points).items()}
        return columns | {name: np.array(getattr(table, name)) for name in Table._fields[1:]}

    def pack(self, result: Result, start: int, helper: Executor | None = None) -> Arrays:
        """The summary first and the lanes last, so that a resumed run can read the summary alone."""
        answers, trace = result._answers, result._trace
        counts, at_floor, evaluations, iterations, best = totals_of(answers, result._default_gtol or np.inf)
        job = result.backend, answers, start, counts
        table: dict[str, Any] = {LATER: helper.submit(self.table, *job)} if helper else self.table(*job)
        tallies = evaluations, iterations, 0, trace.offsets[-1] if trace else 0  # as released pieces lay them out
        chunk = {
            "ran on": np.array([result.backend, result.method]),
            **({"note": np.array(result._note)} if result._note else {}),
            "at floor": np.array(at_floor),
            "counts": counts,
            "tallies": np.array(tallies),
            **{
                f"best/{name}": np.asarray(own) for name, own in best._replace(lane=start + best.lane)._asdict().items()
            },
            **table,
        }
        if self.keep_lanes:
            chunk |= Answers(*all_to_host(answers))._asdict() | trace_arrays(trace)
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
