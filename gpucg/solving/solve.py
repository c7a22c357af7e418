"""Running a request: picking a back end, slicing the work, and gathering the answers."""

import contextlib
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..backends import choice, cuda
from ..backends.task import Answers, Run, Task
from ..base.arrays import Array, namespace, to_host
from ..base.status import Status
from ..objectives.opaque import Batched
from ..objectives.traced import Objective
from .fallback import Reasons, on_first_that_works
from .finished import Finished, TraceRows
from .request import Request
from .result import NAN_IN_DATA, Result, Trace

SLICE_SECONDS = 0.1


@dataclass(frozen=True)
class Progress:
    """What a `callback` is given. It stops the run by returning True or raising StopIteration."""

    lanes: int
    finished: int
    fun: float  # the lowest value so far
    seconds: float


@dataclass
class Watcher:
    """Sees a run between its slices."""

    started: Callable[[Run], object] = lambda run: None
    wants_stop: Callable[[Run, int], bool] = lambda run, lanes_before: False
    ended: Callable[[Run, int], None] = lambda run, lanes_before: None
    objective_failed: Callable[[Run], None] = lambda run: None
    eager: bool = False  # begin with the shortest slices
    stepwise: bool = False  # keep to them
    takes_trace: bool = False  # it empties `run.trace` as the rows come, so the result has no trace


def ask(callback: Callable[[Progress], object], progress: Progress) -> bool:
    try:
        answer = callback(progress)
    except StopIteration:
        return True
    return isinstance(answer, bool | np.bool_) and bool(answer)


def progress_of(run: Run) -> tuple[int, float]:
    """The lanes finished, and the lowest value so far."""
    fun, xp = run.answers.fun, namespace(run.answers.fun)
    lowest = float(xp.where(fun == fun, fun, np.inf).min())
    return int((run.answers.nfev > 0).sum()), lowest if lowest < np.inf else np.nan


def solve(
    request: Request,
    x0: Array,
    data: Sequence[Array],
    watcher: Watcher | None = None,
    first_lane: int = 0,
    single: bool = False,
) -> Result:
    """If the objective raises, its exception carries the work so far as `gpucg_result`."""

    def attempt(backend: str, reasons: Reasons) -> Result:
        return solve_on(backend, request, x0, data, watcher, first_lane, single, reasons=reasons)

    return on_first_that_works(request, attempt)


def solve_on(
    backend: str,
    request: Request,
    x0: Array,
    data: Sequence[Array] = (),
    watcher: Watcher | None = None,
    first_lane: int = 0,
    single: bool = False,
    finished: Finished | None = None,
    reasons: Reasons | None = None,
) -> Result:
    """Lanes that are `finished` already are not solved again, and the watcher does not see them."""
    job = _Job(request.task(backend, x0, data, first_lane), backend, watcher or Watcher(), namespace(x0), finished)
    try:
        job.run()
    except BaseException as error:
        if job.parts and job.stopped:
            with contextlib.suppress(AttributeError):
                error.gpucg_result = _result(request, job, x0, single, reasons or {})  # type: ignore[attr-defined]
        raise
    return _result(request, job, x0, single, reasons or {})


@dataclass
class _Job:
    """One task on one back end. It is split only so as to fit in memory."""

    task: Task
    backend: str
    watcher: Watcher
    home: Any  # NumPy or CuPy: the answers go where the starts came from
    left_out: Finished | None
    parts: list[Answers] = field(default_factory=list)
    trace: TraceRows = field(default_factory=list)
    stopped: bool = False

    def __post_init__(self) -> None:
        self.pending = self.left_out.rest_of(self.task) if self.left_out else self.task

    def run(self) -> None:
        task, start = self.pending, 0
        size = min(task.lanes_at_once, cuda.chunk_lanes(task) if self.backend == "cuda" else task.lanes)
        while start < task.lanes and not self.stopped:
            part = task if size >= task.lanes and not start else task.part(start, min(start + size, task.lanes))
            try:
                run = choice.RUNS[self.backend](part)
            except MemoryError:
                if self.backend != "cuda" or part.lanes == 1:
                    raise
                size = part.lanes // 2
                continue
            with contextlib.closing(run):
                self._finish(run, start)
            del run  # frees the device for the next chunk
            start += part.lanes

    def _finish(self, run: Run, start: int) -> None:
        watcher = self.watcher
        watcher.started(run)
        steps = 1 if watcher.eager else run.first_steps
        try:
            while not self.stopped:
                began = time.perf_counter()
                more = run.advance(1 if watcher.stepwise else steps)
                growth = SLICE_SECONDS / (time.perf_counter() - began + 1e-9)
                steps = int(max(1, min(steps * min(growth, 2 if watcher.eager else 16), run.most_steps)))
                self.stopped = watcher.wants_stop(run, start)
                if not more:
                    break
        except BaseException as error:
            if run.evaluating:  # so it stands between two steps
                if isinstance(error, Exception):
                    watcher.objective_failed(run)
                self.stopped = True
                self._gather(run, start)
            raise
        self._gather(run, start)

    def _gather(self, run: Run, start: int) -> None:
        if self.stopped:
            run.stop()
        self.watcher.ended(run, start)
        self.parts.append(Answers(*map(to_host, run.answers)) if self.home is np else run.answers)
        self.trace += [(lanes + start if start else lanes, rows) for lanes, rows in run.trace]

    def outcome(self) -> tuple[Answers, TraceRows]:
        task, xp = self.pending, namespace(self.parts[0].x) if self.parts else np
        done = sum(len(part.fun) for part in self.parts)
        rest = [Answers.blank(xp, task.part(done, task.lanes))] if done < task.lanes or not done else []
        parts = self.parts + rest
        answers = parts[0] if len(parts) == 1 else Answers(*map(xp.concatenate, zip(*parts, strict=True)))
        if not self.left_out:
            return answers, self.trace
        whole = self.left_out.joined(Finished(np.arange(task.lanes), Answers(*map(to_host, answers)), self.trace))
        return whole.answers, whole.trace


def _result(request: Request, job: _Job, x0: Array, single: bool, reasons: Reasons) -> Result:
    (answers, rows), task, scale = job.outcome(), job.task, request.x_scale
    xp = job.home
    trace = Trace.assemble(rows, answers, task.tracing) if task.tracing and not job.watcher.takes_trace else None
    if xp is not np:
        answers = Answers(*map(xp.asarray, answers))
    if scale is not None:
        answers.x[...] *= xp.asarray(scale.astype(task.dtype))
        if trace and "x" in trace.columns:
            trace.columns["x"] *= scale.astype(task.dtype)
    if scale is not None or job.stopped:  # a lane that never moved returns exactly its start
        unmoved = xp.flatnonzero(answers.nit == 0)
        starts = x0 if not task.box else xp.asarray(task.x0) * (1 if scale is None else xp.asarray(scale))
        answers.x[unmoved] = starts[unmoved] if len(starts) > 1 else starts
    jac_given = isinstance(request.objective, Batched) and not isinstance(request.objective.jac, str)
    return Result(
        answers,
        job.backend,
        task.settings.recipe.rule.name,
        single,
        trace,
        jac_given,
        reasons,
        _bad_data(task, answers),
        task.settings.gtol if task.settings.recipe.scale_free else None,
    )


def _bad_data(task: Task, answers: Answers) -> str:
    """What to say if the first lane that could not start has numbers that are not finite."""
    unstarted = (answers.status == Status.NON_FINITE.value) & (answers.nit == 0)
    if not int(unstarted.sum()):
        return ""
    lane = int(namespace(unstarted).flatnonzero(unstarted)[0])
    shared = task.objective.arrays if isinstance(task.objective, Objective) else ()
    for array in (*(to_host(rows[lane : lane + 1]) for rows in task.data), *shared):
        if np.isnan(array).any():
            return NAN_IN_DATA
    return ""
