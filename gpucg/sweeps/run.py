"""A sweep from first chunk to last: journalled as it goes, merged in order, and published at the end."""

import contextlib
import math
import time
from collections.abc import Generator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import numpy as np

from ..backends.task import Run
from ..base.arrays import to_host
from ..base.progress import bar
from ..base.status import Status
from ..objectives.traced import Objective
from ..solving.request import Request
from ..solving.solve import Progress, Watcher, ask, progress_of
from ..store import hdf
from ..store.journal import Arrays, Journal, check_same
from . import cluster, identity
from .chunks import Plan, default_chunk
from .minima import Landscape
from .options import SweepOptions
from .starts import Sampled
from .summary import Sweep, read_run, write_run
from .tally import Tally

PICTURE_LANES = 2**18  # for n = 2, the starts of this many lanes are stored, to draw basins
CHECKPOINT = "checkpoint"


class Sweeper:
    """`starts` and each of `data` have a `shape`, and give arrays when sliced."""

    def __init__(self, request: Request, starts: Any, data: list[Any], options: SweepOptions) -> None:
        self.request, self.starts, self.data, self.options = request, starts, data, options
        self.journal: Journal | None = None

    def run(self) -> Sweep:
        self.lanes = self.data[0].shape[0] if self.data else self.starts.shape[0]
        if not self.lanes:
            raise ValueError("there are no starts")
        self.size = self.options.chunk or default_chunk(
            self.request, self.lanes, sum(math.prod(d.shape[1:]) for d in self.data)
        )
        self.plan = Plan(
            self.request,
            self.starts if isinstance(self.starts, Sampled) else None,
            self._landscape(),
            bool(self.options.out),
        )
        if self.options.out is None:
            if self.options.resume or self.request.tracing:
                raise ValueError("a sweep keeps traces, and can resume, only in a file: give out")
            return self._sweep(*identity.describe(self.request, self.plan.sampled, [], self.lanes))[0]
        problem, options = identity.describe(self.request, self.starts, self.data, self.lanes)
        options |= {"chunk": self.size, "target": self.options.target}
        with Journal.open(
            self.options.out, problem | options, self.options.resume, self.options.overwrite
        ) as self.journal:
            if self.journal is None:
                file, kind = hdf.open_own(self.options.out)
                with file:
                    stored = hdf.record(file, "problem") | hdf.record(file, "options") if kind == "run" else {}
                    check_same(self.options.out, stored, problem | options)
                    return read_run(file, self.options.out)
            sweep, tally = self._sweep(problem, options)
            chunks = (self.journal.read(_piece(k)) for k in range(tally.chunks))
            extras = self._picture(sweep)
            self.journal.publish(lambda file: write_run(file, sweep, chunks, tally.trace_rows, extras))
            sweep.path = self.options.out
            return sweep

    def _landscape(self) -> Landscape | None:
        request = self.request
        if self.data or self.lanes == 1 or not self.options.find_minima:
            return None
        scale = 1.0 if request.x_scale is None else request.x_scale
        if isinstance(self.starts, Sampled):
            spread = self.starts.high - self.starts.low
        else:
            spread = np.ptp(
                np.nan_to_num(to_host(self.starts[: max(2, 2**16 // request.n)]).astype(np.float64)), axis=0
            )
        unit = np.where(spread > 0, np.minimum(spread / scale, 1), 1)
        dtype = np.dtype(np.float64) if isinstance(request.objective, Objective) else request.dtype
        return Landscape(request.objective, scale, unit, request.settings("cpu").gtol, dtype)

    def _sweep(self, problem: dict[str, Any], options: dict[str, Any]) -> tuple[Sweep, Tally]:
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
        notes = [self.plan.sampled.note] if self.plan.sampled and self.plan.sampled.note else []
        if self.ended and (tally.lanes < self.lanes or tally.counts[Status.STOPPED]):
            notes.append(f"ended after {tally.lanes:,} of {self.lanes:,} starts: {self.ended}")
        if self.data:
            notes.append("each lane has its own data, so minima are not merged")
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
        x0 = None if self.plan.sampled else self.starts[start:stop] if self.starts.shape[0] > 1 else self.starts[:]
        return start, stop, x0, [rows[start:stop] for rows in self.data]

    def _chunks(self, tally: Tally) -> Generator[Arrays, None, None]:
        """Every chunk in order. One is written while the next is solved."""
        journal, count = self.journal, -(-self.lanes // self.size)
        missing = (k for k in range(count) if not (journal and journal.has(_piece(k))))
        if self.options.client is None:
            solved = (self.plan.run(*self._job(k), self._watcher(k, tally)) for k in missing)
        else:
            solved = cluster.run_chunks(self.options.client, self.plan, map(self._job, missing))
        writing: Future[None] | None = None
        with ThreadPoolExecutor(1, "gpucg-writer") as writer, contextlib.closing(solved):
            try:
                for k in range(count):
                    if journal and journal.has(_piece(k)):
                        yield journal.read(_piece(k), until="x")
                        continue
                    chunk = next(solved)
                    tally.check(chunk)
                    if journal:
                        previous, writing = writing, None
                        if previous:
                            previous.result()
                        writing = writer.submit(journal.write, _piece(k), chunk)
                    yield chunk
            finally:
                if writing:
                    writing.result()

    def _watcher(self, k: int, tally: Tally) -> Watcher:
        journal, lanes = self.journal, min(self.size, self.lanes - k * self.size)
        due = time.monotonic() + self.options.checkpoint

        def restore(run: Run) -> None:
            if journal and journal.has(CHECKPOINT) and run.task.lanes == lanes:
                saved = journal.read(CHECKPOINT)
                if saved["chunk"] == k and run.restore(saved) and "trace rows" in saved:
                    run.trace.append((saved["trace lanes"], saved["trace rows"]))

        def save(run: Run) -> None:
            nonlocal due
            if journal and run.task.lanes == lanes:
                began = time.monotonic()
                trace = dict(
                    zip(("trace lanes", "trace rows"), map(np.concatenate, zip(*run.trace, strict=True)), strict=False)
                )
                journal.write(CHECKPOINT, {**run.save(), **trace, "chunk": np.array(k)})
                due = time.monotonic() + max(self.options.checkpoint, 5 * (time.monotonic() - began))

        def wants_stop(run: Run, before: int) -> bool:
            if time.monotonic() >= due:
                save(run)
            if not (self.options.progress or self.options.callback or self.options.time_limit is not None):
                return False
            finished, lowest = progress_of(run)
            return self._report(tally.lanes + before + finished, float(np.fmin(lowest, tally.lowest)))

        return Watcher(restore, wants_stop, save, eager=bool(self.options.callback) and not k)

    def _picture(self, sweep: Sweep) -> Arrays:
        """For n = 2, what drawing the basins needs, so that no plot has to run the objective."""
        request = self.request
        if request.n != 2 or self.data:
            return {}
        starts = to_host(self.starts[: min(sweep.lanes, PICTURE_LANES)])
        extras = {"picture/starts": starts.astype(np.float32)}
        columns = [np.append(starts[:, k], sweep.best.x[k]) for k in (0, 1)]
        columns = [column[np.isfinite(column)] for column in columns]
        if isinstance(request.objective, Objective) and all(map(len, columns)):
            low, high = (np.array(list(map(edge, columns)), np.float64) for edge in (np.min, np.max))
            margin = np.where(high > low, (high - low) * (0.5 if sweep.lanes < 100 else 0), 1)
            axes = np.linspace(low - margin, high + margin, 160).T
            grid = np.stack(np.meshgrid(*axes), -1).reshape(-1, 2)
            values = request.objective(grid if request.x_scale is None else grid / request.x_scale)[0]
            extras |= {"picture/axes": axes, "picture/fun": values.reshape(160, 160)}
        return extras


def _piece(k: int) -> str:
    return f"chunk-{k:08d}"
