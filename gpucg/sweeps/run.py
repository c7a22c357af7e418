"""A sweep from first chunk to last: its minima merged in order, and its file published at the end."""

import contextlib
import time
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..backends.chores import arrays_of
from ..backends.task import Answers, Run
from ..base.arrays import moved, to_host
from ..base.status import Status
from ..solving.fallback import Reasons, on_first_that_works
from ..solving.finished import Finished
from ..solving.request import Request
from ..solving.solve import Watcher, progress_of
from ..store.journal import Arrays, Journal
from . import checkpoint, identity
from .checkpoint import OtherKernel
from .chunked import Chunked, Record
from .chunks import LATER, Plan, piece, settled
from .invariants import checked
from .landscape import Region
from .merging import Merger
from .options import SweepOptions
from .picture import picture
from .reopening import REACHED, reopen
from .starts import Sampled
from .summary import Sweep, read_run, write_lanes, write_summary
from .tally import Tally

SOLVING_PER_SAVING = 5  # at least, in time, however often checkpoints are asked for


class Sweeper(Chunked[Sweep]):
    kind = "run"
    plan: Plan
    helper: Executor | None = None  # finds one chunk's minima while the next is solved

    def __init__(
        self, request: Request, starts: Any, data: list[Any], options: SweepOptions, labels: list[str] | None = None
    ) -> None:
        super().__init__(request, starts, data, options)
        self.labels = labels
        if not self.lanes:
            raise ValueError("there are no starts")
        self.distinct = "data" if data else "bounds" if request.box and request.box.per_lane else ""
        self.sampled = starts if isinstance(starts, Sampled) else None

    def _describe(self) -> tuple[Record, Record]:
        problem, options = super()._describe()
        return problem, options | identity.merge_record(self.options.merge)

    def _without_file(self) -> Sweep:
        if self.options.resume or self.request.tracing:
            raise ValueError("a sweep keeps traces, and can resume, only in a file: give out")
        problem, options = identity.describe(self.request, self.sampled, [], self.lanes)
        notes = self._sweep()
        return self._summary(problem, options | identity.merge_record(self.options.merge), notes)

    def _summary(self, problem: Record, options: Record, notes: list[str]) -> Sweep:
        labels = self.labels and self.labels[: self.tally.lanes]
        return replace(self.tally.summary(problem, options, notes), labels=labels)

    def _into_file(self, journal: Journal, problem: Record, options: Record) -> Sweep:
        """The lanes are copied into the file while the table of minima is finished."""
        notes, tally = self._sweep(), self.tally
        chunks, summary = (journal.read(piece(k)) for k in range(tally.chunks)), Future[tuple[Sweep, Arrays]]()
        steps = (
            lambda file: write_lanes(file, chunks, Answers._fields, tally.lanes, tally.trace_rows),
            lambda file: write_summary(file, *summary.result()),
        )
        unfinished = self._is_short and self.ended != REACHED
        published = self.writer.submit(journal.publish, *steps, unfinished=unfinished)
        try:
            sweep = self._summary(problem, options, notes)
            self._await_writing()
            summary.set_result((sweep, {} if self.distinct else picture(self.request, self.starts, sweep)))
        finally:
            summary.cancel()  # if there is none, so that nothing is published
        published.result()
        return replace(sweep, path=journal.out)

    def _reopens(self, journal: Journal, file: Any) -> bool:
        return reopen(journal, file, Plan(self.request, None, None, keep_lanes=True))

    @property
    def _is_short(self) -> bool:
        return self.tally.lanes < self.lanes or bool(self.tally.counts[Status.STOPPED])

    def _read(self, file: Any, path: Path) -> Sweep:
        return read_run(file, path)

    def _merger(self) -> Merger | None:
        if self.distinct or self.lanes == 1 or self.options.merge is None:
            return None
        if callable(self.options.merge):  # so that a fault in it shows before the work, not after
            checked(self.options.merge, to_host(self.starts[:1])[0].astype(np.float64))
        return Merger(self.request, Region.of(self.starts, self.request), self.options.merge)

    def _sweep(self) -> list[str]:
        """Returns its notes."""
        self.plan = Plan(self.request, self.sampled, self._merger(), keep_lanes=bool(self.journal))
        self.tally = tally = Tally(self.plan)
        with ThreadPoolExecutor(1, "gpucg-minima") as helper, self._running() as chunks:
            # No function of the user's is called from a second thread.
            alone = callable(self.options.merge) or self.request.calls_back or self.request.threads == 1
            self.helper = None if alone else helper
            for k, chunk in enumerate(chunks):
                tally.add(chunk if LATER in chunk or "ceiling" in chunk else self._merged_anew(k, chunk))
                self._report(tally.lanes, tally.lowest)
                if self.options.target is not None and tally.lowest <= self.options.target:
                    self.ended = REACHED
                if self.ended:
                    break
        notes = [self.sampled.note] if self.sampled and self.sampled.note else []
        if self.ended and self._is_short:
            way_on = "; resume goes on from there" * (bool(self.journal) and self.ended != REACHED)
            done = tally.lanes - tally.counts[Status.STOPPED]
            notes.append(f"ended after {done:,} of {self.lanes:,} starts: {self.ended}{way_on}")
        if self.distinct:
            notes.append(f"each lane has its own {self.distinct}, so minima are not merged")
        return notes

    def _merged_anew(self, k: int, summary: Arrays) -> Arrays:
        """For a piece whose table is missing, or was made by position alone in an earlier release."""
        assert self.journal
        chunk = self.journal.read(piece(k))

        def merge(backend: str, reasons: Reasons) -> Arrays:
            answers = Answers(*(moved(chunk[name], arrays_of(backend)) for name in Answers._fields))
            return summary | self.plan.table(backend, answers, k * self.size, chunk["counts"])

        return on_first_that_works(self.request, merge, preferring=str(summary["ran on"][0]))

    def _write(self, k: int, chunk: Arrays) -> None:
        super()._write(k, settled(chunk))

    def _starts_of(self, start: int, stop: int) -> Any:
        return None if self.sampled else super()._starts_of(start, stop)

    def _remote_job(self, k: int) -> tuple[Any, ...]:
        return *self._job(k), self._finished(k)

    def _finished(self, k: int) -> Finished | None:
        return self.saved.finished if self.saved and self.saved.chunk == k else None

    def _solve(self, k: int) -> Arrays:
        saved, (start, stop, x0, data) = self.saved, self._job(k)
        if saved and saved.chunk == k and saved.own:
            watcher = replace(self._watcher(k, saved.left_out), started=saved.restore)
            with contextlib.suppress(OtherKernel):
                return self.plan.run(start, stop, x0, data, saved.left_out, watcher, self.helper)
        return self.plan.run(start, stop, x0, data, self._finished(k), self._watcher(k, self._finished(k)), self.helper)

    def _watcher(self, k: int, left_out: Finished | None) -> Watcher:
        how, journal, tally = self.options, self.journal, self.tally
        kept = left_out.answers.fun if left_out else np.zeros(0)
        lanes = min(self.size, self.lanes - k * self.size) - len(kept)
        lowest_before = np.fmin.reduce(kept, initial=tally.lowest)
        due = time.monotonic() + how.checkpoint

        def save(run: Run, state: str = "") -> None:
            nonlocal due
            if journal and run.task.lanes == lanes:
                began = time.monotonic()
                checkpoint.save(journal, k, run, left_out, state)
                due = time.monotonic() + max(how.checkpoint, SOLVING_PER_SAVING * (time.monotonic() - began))

        def failed(run: Run) -> None:
            if journal:
                save(run, identity.opaque_record(self.request).get(identity.STATE_KEY, ""))

        def wants_stop(run: Run, before: int) -> bool:
            if time.monotonic() >= due:
                save(run)
            if not self._is_watched:
                return False
            finished, lowest = progress_of(run)
            ends = self._report(tally.lanes + len(kept) + before + finished, float(np.fmin(lowest, lowest_before)))
            if ends:
                save(run)
            return ends

        eager = bool(how.callback) and not k
        return Watcher(wants_stop=wants_stop, objective_failed=failed, eager=eager, saves=bool(journal))
