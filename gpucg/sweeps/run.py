"""A sweep from first chunk to last: its minima merged in order, and its file published at the end."""

import contextlib
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..backends.task import Run
from ..base.arrays import to_host
from ..base.status import Status
from ..objectives.traced import Objective
from ..solving.finished import Finished
from ..solving.request import Request
from ..solving.solve import Watcher, progress_of
from ..store.journal import Arrays, Journal
from . import checkpoint, identity
from .checkpoint import OtherKernel
from .chunked import Chunked, Record
from .chunks import Plan, piece
from .minima import Landscape
from .options import SweepOptions
from .starts import Sampled
from .summary import Sweep, read_run, write_run
from .tally import Tally

PICTURE_LANES = 2**18  # for n = 2, the starts of this many lanes are stored, to draw basins
SOLVING_PER_SAVING = 5  # at least, in time, however often checkpoints are asked for


class Sweeper(Chunked[Sweep]):
    kind = "run"
    plan: Plan

    def __init__(self, request: Request, starts: Any, data: list[Any], options: SweepOptions) -> None:
        super().__init__(request, starts, data, options)
        if not self.lanes:
            raise ValueError("there are no starts")
        self.distinct = "data" if data else "bounds" if request.box and request.box.per_lane else ""
        self.sampled = starts if isinstance(starts, Sampled) else None

    def _without_file(self) -> Sweep:
        if self.options.resume or self.request.tracing:
            raise ValueError("a sweep keeps traces, and can resume, only in a file: give out")
        return self._sweep(*identity.describe(self.request, self.sampled, [], self.lanes))

    def _into_file(self, journal: Journal, problem: Record, options: Record) -> Sweep:
        sweep = self._sweep(problem, options)
        chunks = (journal.read(piece(k)) for k in range(self.tally.chunks))
        extras = self._picture(sweep)
        journal.publish(lambda file: write_run(file, sweep, chunks, self.tally.trace_rows, extras))
        sweep.path = journal.out
        return sweep

    def _read(self, file: Any, path: Path) -> Sweep:
        return read_run(file, path)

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

    def _sweep(self, problem: Record, options: Record) -> Sweep:
        self.plan = Plan(self.request, self.sampled, self._landscape(), keep_lanes=bool(self.journal))
        self.tally = tally = Tally(self.plan)
        with self._running() as chunks:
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
        return tally.summary(problem, options, notes)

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
                return self.plan.run(start, stop, x0, data, saved.left_out, watcher)
        return self.plan.run(start, stop, x0, data, self._finished(k), self._watcher(k, self._finished(k)))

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
