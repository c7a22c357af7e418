"""Many lanes, a chunk at a time: journalled as they go, here or on a cluster, and taken up again after a kill."""

import contextlib
import math
import time
from collections.abc import Generator, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import Any, Generic, TypeVar

from ..base.progress import bar
from ..base.status import Status
from ..objectives.traced import Objective
from ..solving.fallback import starts_on_gpu
from ..solving.request import Request
from ..solving.solve import Progress, ask
from ..store import hdf
from ..store.journal import Arrays, Journal
from . import cluster, identity
from .checkpoint import Checkpoint
from .chunks import default_chunk, largest_chunk, piece
from .options import SweepOptions
from .resuming import Earlier

GPU_CHUNKS = 8  # times larger, so that the host's work on each does not keep the card waiting

Outcome = TypeVar("Outcome")
Record = dict[str, Any]


class Chunked(Generic[Outcome]):
    """`starts` and each of `data` have a `shape`, and give arrays when sliced."""

    kind: str  # of its file
    unit = "lanes"
    plan: Any  # all that a worker needs: it has a `request`, and `run(*job)` gives a chunk

    def __init__(self, request: Request, starts: Any, data: list[Any], options: SweepOptions) -> None:
        self.request, self.starts, self.data, self.options = request, starts, data, options
        self.lanes: int = data[0].shape[0] if data else starts.shape[0]
        derived = request.objective.columns.derived_size if isinstance(request.objective, Objective) else 0
        numbers = max(sum(math.prod(d.shape[1:]) for d in data), derived)
        self.largest = largest_chunk(request, numbers)
        if options.chunk is None and options.client is None and self.lanes > self.largest and starts_on_gpu(request):
            self.largest *= GPU_CHUNKS
        # Smaller chunks lose less to a kill, keep workers busy, and let a run end sooner.
        divided = options.out or options.client or options.may_end_early
        self.size = options.chunk or (default_chunk(self.largest, self.lanes) if divided else self.largest)
        self.writing: Future[None] | None = None
        self.journal: Journal | None = None
        self.saved: Checkpoint | None = None
        self.solving = False  # until then it only reads what is done, and no time limit ends that
        self.ended = ""  # why it should end early

    def _without_file(self) -> Outcome:
        raise NotImplementedError

    def _into_file(self, journal: Journal, problem: Record, options: Record) -> Outcome:
        raise NotImplementedError

    def _read(self, file: Any, path: Path) -> Outcome:
        raise NotImplementedError

    def _solve(self, k: int) -> Arrays:
        """A chunk, in this process."""
        raise NotImplementedError

    def _reopens(self, journal: Journal, file: Any) -> bool:
        """If the file is of a run that was cut short, turn it into a journal again."""
        return False

    @property
    def _lane_bytes(self) -> int:
        """In the file, without a trace."""
        return (self.request.n + 2) * self.request.dtype.itemsize + 9

    def _describe(self) -> tuple[Record, Record]:
        return identity.describe(self.request, self.starts, self.data, self.lanes)

    def run(self) -> Outcome:
        how, out = self.options, self.options.out
        if out is None:
            return self._without_file()
        problem, options = self._describe()
        problem |= identity.opaque_record(self.request)
        options |= {"chunk": self.size, "target": how.target}
        left_open = identity.left_to_auto(self.request.given) | ({"chunk"} if how.chunk is None else set())
        this_run = (problem | options, left_open, self.request, self.starts, self.data)
        with Journal.open(out, how.resume, how.overwrite) as journal:
            if journal.published:
                with hdf.open_to_resume(out, self.kind) as file:
                    Earlier.in_file(out, file, self.request).check(*this_run)
                    if not self._reopens(journal, file):
                        return self._read(file, out)
            self.journal = journal
            if journal.manifest:
                self.saved = Checkpoint.find(journal)
                earlier = Earlier.in_journal(journal, self.saved, self.request)
                earlier.check(*this_run)
                if earlier.method:  # otherwise nothing was done that today's choices could contradict
                    options |= {key: earlier.record[key] for key in left_open}
                    self.request, self.size = earlier.adopted(self.request, left_open), options["chunk"]
            if not how.may_end_early:
                journal.check_room(self.lanes * self._lane_bytes)
            journal.declare(problem | options)
            with ThreadPoolExecutor(1, "gpucg-writer") as self.writer:
                return self._into_file(journal, problem, options)

    @contextlib.contextmanager
    def _running(self) -> Iterator[Iterator[Arrays]]:
        """Gives every chunk in order. Of one that is in the journal already, only its summary."""
        self.began = time.monotonic()
        with (
            bar(self.options.progress, self.lanes, self.unit) as self.show,
            contextlib.closing(self._chunks()) as chunks,
        ):
            yield chunks

    @property
    def _is_watched(self) -> bool:
        return bool(self.options.progress or self.options.callback or self.options.time_limit is not None)

    def _report(self, finished: int, lowest: float) -> bool:
        """Show progress. Returns whether the run should end."""
        seconds = time.monotonic() - self.began
        self.show(finished, f"lowest f {lowest:.8g}")
        if self.options.time_limit is not None and seconds >= self.options.time_limit and self.solving:
            self.ended = "the time limit passed"
        if (
            self.options.callback
            and not self.ended
            and ask(self.options.callback, Progress(self.lanes, finished, lowest, seconds))
        ):
            self.ended = "the callback asked to stop"
        return bool(self.ended)

    def _starts_of(self, start: int, stop: int) -> Any:
        return self.starts[start:stop] if self.starts.shape[0] > 1 else self.starts[:]

    def _job(self, k: int) -> tuple[Any, ...]:
        start, stop = k * self.size, min((k + 1) * self.size, self.lanes)
        return start, stop, self._starts_of(start, stop), [rows[start:stop] for rows in self.data]

    def _remote_job(self, k: int) -> tuple[Any, ...]:
        return self._job(k)

    def _journalled(self, k: int) -> Arrays | None:
        """A chunk's summary, unless it is missing or was cut short."""
        summary = self.journal.read(piece(k), until="x") if self.journal and self.journal.has(piece(k)) else None
        return summary if summary and not summary["counts"][Status.STOPPED] else None

    def _write(self, k: int, chunk: Arrays) -> None:
        assert self.journal
        self.journal.write(piece(k), chunk)

    def _await_writing(self) -> None:
        if self.writing:
            self.writing.result()

    def _chunks(self) -> Generator[Arrays, None, None]:
        """One is written while the next is solved. The last may still be on its way to the disk."""
        count = -(-self.lanes // self.size)
        missing = (k for k in range(count) if self._journalled(k) is None)
        if self.options.client is None:
            solved = (self._solve(k) for k in missing)
        else:
            solved = cluster.run_chunks(self.options.client, self.plan, map(self._remote_job, missing))
        ran_on: list[str] = []
        with contextlib.closing(solved):
            for k in range(count):
                if (chunk := self._journalled(k)) is None:
                    self.solving = True
                    chunk = self._solve(k) if self.ended else next(solved)
                    _check_same_back_end(ran_on, chunk["ran on"].tolist())
                    if self.journal:
                        self._await_writing()
                        self.writing = self.writer.submit(self._write, k, chunk)
                ran_on = chunk["ran on"].tolist()
                if self.plan.request.backend != ran_on[0]:  # so that a failure later shows its own reason
                    self.plan = replace(self.plan, request=replace(self.plan.request, backend=ran_on[0]))
                yield chunk


def _check_same_back_end(before: list[str], now: list[str]) -> None:
    if before and now != before:
        raise ValueError(f"earlier chunks ran on {before[0]} and this one on {now[0]}; one run cannot mix back ends")
