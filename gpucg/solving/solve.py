"""Running a request: picking a back end, slicing the work, and gathering the answers."""

import contextlib
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..backends import choice, cuda
from ..backends.task import Answers, Run, Task
from ..base.arrays import Array, namespace, to_host
from ..base.resources import Unavailable
from ..base.status import Status
from ..objectives.opaque import Batched
from ..objectives.traced import Objective
from .finished import Finished, TraceRows
from .request import BACKENDS, Request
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
    return int(np.count_nonzero(to_host(run.answers.nfev))), float(
        np.fmin.reduce(to_host(run.answers.fun), initial=np.nan)
    )


_said: set[str] = set()


def candidates(request: Request, reasons: dict[str, str]) -> Iterator[str]:
    """The back ends to try, in order. A named one that cannot run raises."""
    for backend in BACKENDS if request.backend == "auto" else [request.backend]:
        if backend == "cuda":
            on_host = isinstance(request.objective, Batched) and not request.objective.gpu
            if (
                trouble := "the objective works on host arrays"
                if on_host
                else choice.cuda_trouble(request.given.device)
            ):
                reasons[backend] = trouble
                continue
        yield backend
    raise Unavailable(f"the {request.backend} back end cannot run: {reasons[request.backend]}")


def solve(
    request: Request,
    x0: Array,
    data: Sequence[Array],
    watcher: Watcher | None = None,
    first_lane: int = 0,
    single: bool = False,
    finished: Finished | None = None,
) -> Result:
    """Lanes that are `finished` already are not solved again, and the watcher does not see them.

    If the objective raises, its exception carries the work so far as `gpucg_result`.
    """
    reasons: dict[str, str] = {}
    home = namespace(x0)
    for backend in candidates(request, reasons):
        job = _Job(request.task(backend, x0, data, first_lane), backend, watcher or Watcher(), home, finished)
        try:
            with _device(request, backend, None if home is np else x0.device.id):
                try:
                    job.run()
                except BaseException as error:
                    if job.parts and job.stopped:
                        with contextlib.suppress(AttributeError):
                            error.gpucg_result = _result(request, job, x0, single, reasons)  # type: ignore[attr-defined]
                    raise
                if backend == "numpy" and "cpu" in reasons and reasons["cpu"] not in _said:
                    _said.add(reasons["cpu"])
                    warnings.warn(
                        f"gpucg is using its slower numpy back end: {reasons['cpu']}", RuntimeWarning, stacklevel=3
                    )
                return _result(request, job, x0, single, reasons)
        except Unavailable as error:
            reasons[backend] = str(error)
        except (RuntimeError, MemoryError) as error:
            if backend != "cuda" or request.backend == "cuda" or job.task.opaque:
                raise
            reasons[backend] = f"{type(error).__name__}: {error}"
    raise AssertionError("candidates ends by raising")


def _device(request: Request, backend: str, of_starts: int | None) -> contextlib.AbstractContextManager[None]:
    if backend != "cuda" and of_starts is None:
        return contextlib.nullcontext()
    return cuda.on_device(of_starts if request.given.device is None else request.given.device)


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


def _result(request: Request, job: _Job, x0: Array, single: bool, reasons: dict[str, str]) -> Result:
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
    unstarted = (answers.status == Status.NON_FINITE) & (answers.nit == 0)
    if not int(unstarted.sum()):
        return ""
    lane = int(namespace(unstarted).flatnonzero(unstarted)[0])
    shared = task.objective.arrays if isinstance(task.objective, Objective) else ()
    for array in (*(to_host(rows[lane : lane + 1]) for rows in task.data), *shared):
        if np.isnan(array).any():
            return NAN_IN_DATA
    return ""
