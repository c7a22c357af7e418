"""One chunk of a sweep, from its starts to its summary. This is all that a remote worker runs."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..backends.task import Answers
from ..base.arrays import to_host
from ..objectives.traced import Objective
from ..solving.finished import Finished
from ..solving.request import Request
from ..solving.result import Result, Trace, best_lane, count_at_floor, status_counts
from ..solving.solve import Watcher, solve
from ..store.journal import Arrays
from .minima import Landscape, Minima
from .starts import Sampled

CHUNK_NUMBERS = 2**21
MOST_MINIMA = 10_000
CHUNK_PREFIX = "chunk-"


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
    landscape: Landscape | None  # None where minima are not wanted, or lanes are different problems
    keep_lanes: bool

    @property
    def table_size(self) -> int:
        return max(4, min(MOST_MINIMA, CHUNK_NUMBERS // self.request.n))

    def run(
        self,
        start: int,
        stop: int,
        x0: Any,
        data: Sequence[Any],
        finished: Finished | None,
        watcher: Watcher | None = None,
    ) -> Arrays:
        x0 = self.sampled[start:stop] if self.sampled else x0
        return self.pack(solve(self.request, x0, data, watcher, start, finished=finished), start)

    def pack(self, result: Result, start: int) -> Arrays:
        """The summary first and the lanes last, so that a resumed run can read the summary alone."""
        answers = Answers(*map(to_host, result._answers))
        best = best_lane(answers)
        found, dropped = Minima.none(self.request.n, self.request.dtype), 0
        if self.landscape:
            lanes = np.flatnonzero(answers.status == 0)
            x, fun = (
                (answers.x, answers.fun) if len(lanes) == len(answers.fun) else (answers.x[lanes], answers.fun[lanes])
            )
            found, dropped = self.cut(
                self.landscape.merge(Minima(x, fun, np.ones(len(lanes), np.int64), start + lanes))
            )
        trace = result._trace
        chunk = {
            "ran on": np.array([result.backend, result.method]),
            **({"note": np.array(result._note)} if result._note else {}),
            "at floor": np.array(count_at_floor(answers, result._default_gtol or np.inf)),
            "counts": status_counts(answers.status),
            "tallies": np.array(
                [
                    answers.nfev.sum(dtype=np.int64),
                    answers.nit.sum(dtype=np.int64),
                    dropped,
                    trace.offsets[-1] if trace else 0,
                ]
            ),
            **{
                f"best/{name}": np.asarray(value)
                for name, value in best._replace(lane=start + best.lane)._asdict().items()
            },
            **{f"minima/{name}": value for name, value in vars(found).items()},
        }
        if self.keep_lanes:
            chunk |= answers._asdict() | trace_arrays(trace)
        return chunk

    def cut(self, found: Minima) -> tuple[Minima, int]:
        """The lowest minima, and the hits on the rest."""
        return found[: self.table_size], int(found.count[self.table_size :].sum())


def trace_arrays(trace: Trace | None) -> Arrays:
    return {f"trace/{name}": own for name, own in {"offsets": trace.offsets, **trace.columns}.items()} if trace else {}


def group(chunk: Arrays, prefix: str) -> Arrays:
    return {name.removeprefix(prefix): value for name, value in chunk.items() if name.startswith(prefix)}
