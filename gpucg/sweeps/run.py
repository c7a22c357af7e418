"""A sweep from first chunk to last: journalled as it goes, merged in order, and published at the end."""

import contextlib
import math
import time
from collections.abc import Callable, Generator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ..backends.task import Run
from ..base.arrays import to_host
from ..base.progress import bar
from ..base.status import Status
from ..objectives.traced import Objective
from ..solving.request import Request
from ..solving.result import Lane
from ..solving.solve import Progress, Watcher, ask, progress_of
from ..store import hdf
from ..store.journal import Arrays, Journal, check_same
from . import cluster, identity
from .chunks import Plan, default_chunk, group
from .minima import Landscape, Minima
from .starts import Sampled
from .summary import Sweep, read_run, write_run

PICTURE_LANES = 2**18  # for n = 2, the starts of this many lanes are stored, to draw basins
CHECKPOINT = "checkpoint"


@dataclass
class Sweeper:
    """`starts` and each of `data` have a `shape`, and give arrays when sliced."""

    request: Request
    starts: Any
    data: list[Any]
    out: Path | None = None
    resume: bool = False
    overwrite: bool = False
    client: Any = None
    chunk: int | None = None
    target: float | None = None
    time_limit: float | None = None
    checkpoint: float = 30
    callback: Callable[[Progress], object] | None = None
    progress: bool = False
    find_minima: bool = True
    journal: Journal | None = field(init=False, default=None)

    def run(self) -> Sweep:
        self.lanes = self.data[0].shape[0] if self.data else self.starts.shape[0]
        if not self.lanes:
            raise ValueError("there are no starts")
        self.size = self.chunk or default_chunk(
            self.request, self.lanes, sum(math.prod(d.shape[1:]) for d in self.data)
        )
        self.plan = Plan(
            self.request, self.starts if isinstance(self.starts, Sampled) else None, self._landscape(), bool(self.out)
        )
        if self.out is None:
            if self.resume or self.request.tracing:
                raise ValueError("a sweep keeps traces, and can resume, only in a file: give out")
            return self._sweep(*identity.describe(self.request, self.plan.sampled, [], self.lanes))[0]
        problem, options = identity.describe(self.request, self.starts, self.data, self.lanes)
        options |= {"chunk": self.size, "target": self.target}
        with Journal.open(self.out, problem | options, self.resume, self.overwrite) as self.journal:
            if self.journal is None:
                file, kind = hdf.open_own(self.out)
                with file:
                    stored = hdf.record(file, "problem") | hdf.record(file, "options") if kind == "run" else {}
                    check_same(self.out, stored, problem | options)
                    return read_run(file, self.out)
            sweep, tally = self._sweep(problem, options)
            chunks = (self.journal.read(_piece(k)) for k in range(tally.chunks))
            extras = self._picture(sweep)
            self.journal.publish(lambda file: write_run(file, sweep, chunks, tally.trace_rows, extras))
            sweep.path = self.out
            return sweep

    def _landscape(self) -> Landscape | None:
        request = self.request
        if self.data or self.lanes == 1 or not self.find_minima:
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

    def _sweep(self, problem: dict[str, Any], options: dict[str, Any]) -> tuple[Sweep, "_Tally"]:
        tally = _Tally(self.plan)
        self.began, self.ended = time.monotonic(), ""
        with bar(self.progress, self.lanes, "lanes") as self.show, contextlib.closing(self._chunks(tally)) as chunks:
            for chunk in chunks:
                tally.add(chunk)
                self._report(tally.lanes, tally.lowest)
                if self.target is not None and tally.lowest <= self.target:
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
        if self.time_limit is not None and seconds >= self.time_limit:
            self.ended = "the time limit passed"
        if self.callback and not self.ended and ask(self.callback, Progress(self.lanes, finished, lowest, seconds)):
            self.ended = "the callback asked to stop"
        return bool(self.ended)

    def _job(self, k: int) -> tuple[int, int, Any, list[Any]]:
        start, stop = k * self.size, min((k + 1) * self.size, self.lanes)
        x0 = None if self.plan.sampled else self.starts[start:stop] if self.starts.shape[0] > 1 else self.starts[:]
        return start, stop, x0, [rows[start:stop] for rows in self.data]

    def _chunks(self, tally: "_Tally") -> Generator[Arrays, None, None]:
        """Every chunk in order. One is written while the next is solved."""
        journal, count = self.journal, -(-self.lanes // self.size)
        missing = (k for k in range(count) if not (journal and journal.has(_piece(k))))
        if self.client is None:
            solved = (self.plan.run(*self._job(k), self._watcher(k, tally)) for k in missing)
        else:
            solved = cluster.run_chunks(self.client, self.plan, map(self._job, missing))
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

    def _watcher(self, k: int, tally: "_Tally") -> Watcher:
        journal, lanes = self.journal, min(self.size, self.lanes - k * self.size)
        due = time.monotonic() + self.checkpoint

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
                due = time.monotonic() + max(self.checkpoint, 5 * (time.monotonic() - began))

        def wants_stop(run: Run, before: int) -> bool:
            if time.monotonic() >= due:
                save(run)
            if not (self.progress or self.callback or self.time_limit is not None):
                return False
            finished, lowest = progress_of(run)
            return self._report(tally.lanes + before + finished, float(np.fmin(lowest, tally.lowest)))

        return Watcher(restore, wants_stop, save, eager=bool(self.callback) and not k)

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


class _Tally:
    """The running summary. Its size is bounded, whatever the number of lanes."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self.chunks = self.evaluations = self.iterations = self.dropped = self.trace_rows = 0
        self.counts = np.zeros(len(Status), np.int64)
        self.found = Minima.none(plan.request.n, plan.request.dtype)
        self.best: Lane | None = None
        self.ran_on: list[str] = []

    @property
    def lanes(self) -> int:
        return int(self.counts.sum())

    @property
    def lowest(self) -> float:
        return self.best.fun if self.best else math.nan

    def check(self, chunk: Arrays) -> None:
        ran_on = chunk["ran on"].tolist()
        if self.ran_on and ran_on != self.ran_on:
            raise ValueError(
                f"earlier chunks ran on {self.ran_on[0]} and this one on {ran_on[0]}; one run cannot mix back ends"
            )

    def add(self, chunk: Arrays) -> None:
        self.ran_on = chunk["ran on"].tolist()
        self.chunks += 1
        self.counts += chunk["counts"]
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
        if self.dropped:
            notes.append(
                f"the table was cut to the {len(found):,} lowest points; {self.dropped:,} lanes converged above them"
            )
        if self.counts[0] and not self.iterations:
            notes.append("the start already met gtol: if it is no minimum, lower gtol and give x_scale")
        counts = dict(zip(Status, self.counts.tolist(), strict=True))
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
