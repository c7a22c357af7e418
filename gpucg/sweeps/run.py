"""A sweep from first chunk to last: journalled as it goes, merged in order, and published at the end."""

import contextlib
import math
import time
from collections.abc import Generator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import numpy as np

from ..backends.task import Run
from ..base.arrays import to_host
from ..base.progress import bar
from ..base.status import Status
from ..objectives.traced import Objective
from ..solving.finished import Finished
from ..solving.request import Request
from ..solving.solve import Progress, Watcher, ask, progress_of
from ..store import hdf
from ..store.journal import Arrays, Journal
from . import checkpoint, cluster, identity
from .checkpoint import Checkpoint, OtherKernel
from .chunks import Plan, default_chunk, piece
from .minima import Landscape
from .options import SweepOptions
from .resuming import Earlier
from .starts import Sampled
from .summary import Sweep, read_run, write_run
from .tally import Tally

PICTURE_LANES = 2**18  # for n = 2, the starts of this many lanes are stored, to draw basins
SOLVING_PER_SAVING = 5  # at least, in time, however often checkpoints are asked for


class Sweeper:
    """`starts` and each of `data` have a `shape`, and give arrays when sliced."""

    def __init__(self, request: Request, starts: Any, data: list[Any], options: SweepOptions) -> None:
        self.request, self.starts, self.data, self.options = request, starts, data, options
        self.lanes: int = data[0].shape[0] if data else starts.shape[0]
        if not self.lanes:
            raise ValueError("there are no starts")
        self.distinct = "data" if data else "bounds" if request.box and request.box.per_lane else ""
        self.sampled = starts if isinstance(starts, Sampled) else None
        derived = request.objective.columns.derived_size if isinstance(request.objective, Objective) else 0
        numbers = max(sum(math.prod(d.shape[1:]) for d in data), derived)
        self.size = options.chunk or default_chunk(request, self.lanes, numbers)
        self.journal: Journal | None = None
        self.saved: Checkpoint | None = None

    def run(self) -> Sweep:
        how, out = self.options, self.options.out
        if out is None:
            if how.resume or self.request.tracing:
                raise ValueError("a sweep keeps traces, and can resume, only in a file: give out")
            return self._sweep(*identity.describe(self.request, self.sampled, [], self.lanes))[0]
        problem, options = identity.describe(self.request, self.starts, self.data, self.lanes)
        problem |= identity.opaque_record(self.request)
        options |= {"chunk": self.size, "target": how.target}
        left_open = identity.left_to_auto(self.request.given) | ({"chunk"} if how.chunk is None else set())
        this_run = (problem | options, left_open, self.request, self.starts, self.data)
        with Journal.open(out, how.resume, how.overwrite) as journal:
            if journal is None:
                with hdf.open_to_resume(out, "run") as file:
                    Earlier.in_file(out, file, self.request).check(*this_run)
                    return read_run(file, out)
            self.journal = journal
            if journal.manifest:
                self.saved = Checkpoint.find(journal)
                earlier = Earlier.in_journal(journal, self.saved, self.request)
                earlier.check(*this_run)
                if earlier.method:  # otherwise nothing was done that today's choices could contradict
                    options |= {key: earlier.record[key] for key in left_open}
                    self.request, self.size = earlier.adopted(self.request, left_open), options["chunk"]
            journal.declare(problem | options)
            sweep, tally = self._sweep(problem, options)
            chunks = (journal.read(piece(k)) for k in range(tally.chunks))
            extras = self._picture(sweep)
            journal.publish(lambda file: write_run(file, sweep, chunks, tally.trace_rows, extras))
            sweep.path = out
            return sweep

    def _landscape(self) -> Landscape | None:
        request = self.request
        if self.distinct or self.lanes == 1 or not self.options.find_minima:
            return None
        scale = 1.0 if request.x_scale is None else request.x_scale
        if self.sampled:
            spread = self.sampled.high - self.sampled.low
        else:
            spread = np.ptp(
                np.nan_to_num(to_host(self.starts[: max(2, 2**16 // request.n)]).astype(np.float64)), axis=0
            )
        unit = np.where(spread > 0, np.minimum(spread / scale, 1), 1)
        dtype = np.dtype(np.float64) if isinstance(request.objective, Objective) else request.dtype
        return Landscape(request.evaluate, scale, unit, request.settings("cpu").gtol, dtype)

    def _sweep(self, problem: dict[str, Any], options: dict[str, Any]) -> tuple[Sweep, Tally]:
        self.plan = Plan(self.request, self.sampled, self._landscape(), keep_lanes=bool(self.journal))
        tally = Tally(self.plan)
        self.began, self.ended = time.monotonic(), ""
        with (
            bar(self.options.progress, self.lanes, "lanes") as self.show,
            contextlib.closing(self._chunks(tally)) as chunks,
        ):
            for chunk in chunks:
                tally.add(chunk)
                self._report(tally.lanes, tally.lowest)
                if self.options.target is not None and tally.lowest <= self.options.target:
                    self.ended = "the target was reached"
                if self.ended:
                    break
        notes = [self.sampled.note] if self.sampled and self.sampled.note else []
        if self.ended and (tally.lanes < self.lanes or tally.counts[Status.STOPPED]):
            notes.append(f"ended after {tally.lanes:,} of {self.lanes:,} starts: {self.ended}")
        if self.distinct:
            notes.append(f"each lane has its own {self.distinct}, so minima are not merged")
        return tally.summary(problem, options, notes), tally

    def _report(self, finished: int, lowest: float) -> bool:
        """Show progress. Returns whether the sweep should end."""
        seconds = time.monotonic() - self.began
        self.show(finished, f"lowest f {lowest:.8g}")
        if self.options.time_limit is not None and seconds >= self.options.time_limit:
            self.ended = "the time limit passed"
        if (
            self.options.callback
            and not self.ended
            and ask(self.options.callback, Progress(self.lanes, finished, lowest, seconds))
        ):
            self.ended = "the callback asked to stop"
        return bool(self.ended)

    def _job(self, k: int) -> tuple[int, int, Any, list[Any]]:
        start, stop = k * self.size, min((k + 1) * self.size, self.lanes)
        x0 = None if self.sampled else self.starts[start:stop] if self.starts.shape[0] > 1 else self.starts[:]
        return start, stop, x0, [rows[start:stop] for rows in self.data]

    def _chunks(self, tally: Tally) -> Generator[Arrays, None, None]:
        """Every chunk in order. One is written while the next is solved."""
        journal, count = self.journal, -(-self.lanes // self.size)
        missing = (k for k in range(count) if not (journal and journal.has(piece(k))))
        if self.options.client is None:
            solved = (self._solve(k, tally) for k in missing)
        else:
            solved = cluster.run_chunks(
                self.options.client, self.plan, ((*self._job(k), self._finished(k)) for k in missing)
            )
        writing: Future[None] | None = None
        with ThreadPoolExecutor(1, "gpucg-writer") as writer, contextlib.closing(solved):
            try:
                for k in range(count):
                    if journal and journal.has(piece(k)):
                        yield journal.read(piece(k), until="x")
                        continue
                    chunk = next(solved)
                    tally.check(chunk)
                    if journal:
                        previous, writing = writing, None
                        if previous:
                            previous.result()
                        writing = writer.submit(journal.write, piece(k), chunk)
                    yield chunk
            finally:
                if writing:
                    writing.result()

    def _finished(self, k: int) -> Finished | None:
        return self.saved.finished if self.saved and self.saved.chunk == k else None

    def _solve(self, k: int, tally: Tally) -> Arrays:
        saved, job = self.saved, self._job(k)
        if saved and saved.chunk == k and saved.own:
            watcher = replace(self._watcher(k, tally, saved.left_out), started=saved.restore)
            with contextlib.suppress(OtherKernel):
                return self.plan.run(*job, saved.left_out, watcher)
        return self.plan.run(*job, self._finished(k), self._watcher(k, tally, self._finished(k)))

    def _watcher(self, k: int, tally: Tally, left_out: Finished | None) -> Watcher:
        how, journal = self.options, self.journal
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
            if not (how.progress or how.callback or how.time_limit is not None):
                return False
            finished, lowest = progress_of(run)
            return self._report(tally.lanes + len(kept) + before + finished, float(np.fmin(lowest, lowest_before)))

        return Watcher(wants_stop=wants_stop, objective_failed=failed, eager=bool(how.callback) and not k)

    def _picture(self, sweep: Sweep) -> Arrays:
        """For n = 2, what drawing the basins needs, so that no plot has to run the objective."""
        request = self.request
        if request.n != 2 or self.distinct:
            return {}
        starts = to_host(self.starts[: min(sweep.lanes, PICTURE_LANES)])
        extras = {"picture/starts": starts.astype(np.float32)}
        columns = [np.append(starts[:, k], sweep.best.x[k]) for k in (0, 1)]
        columns = [column[np.isfinite(column)] for column in columns]
        if isinstance(request.objective, Objective) and all(map(len, columns)):
            low, high = (np.array(list(map(edge, columns)), np.float64) for edge in (np.min, np.max))
            margin = np.where(high > low, (high - low) * (0.5 if sweep.lanes < 100 else 0), 1)
            edges, scale = np.array([low - margin, high + margin]), 1 if request.x_scale is None else request.x_scale
            edges = request.box.clip(edges / scale) * scale if request.box else edges
            axes = np.linspace(edges[0], edges[1], 160).T
            grid = np.stack(np.meshgrid(*axes), -1).reshape(-1, 2)
            values = request.evaluate(grid / scale)[0]
            extras |= {"picture/axes": axes, "picture/fun": values.reshape(160, 160)}
        return extras
