"""Running a request: picking a back end, slicing the work, and gathering the answers."""

import contextlib
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..backends import choice, chores, cuda, transfers
from ..backends.task import Answers, Run, Task
from ..base.arrays import Array, all_to_host, copy_into, moved, namespace, to_host
from ..base.resources import TooLarge
from ..base.status import Status
from ..objectives.opaque import Batched
from ..objectives.traced import Objective
from .fallback import Reasons, on_first_that_works
from .finished import Finished, TraceRows
from .request import Request
from .result import NAN_IN_DATA, Result, Trace
from .units import to_user_points

SLICE_SECONDS = 0.1
WORTH_TALLYING = 256  # lanes on a GPU; the progress of fewer is read back, which needs no further module
WAY_OUT_OF_MEMORY = "free some of it, or use float32 or backend='cpu'"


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
    saves: bool = False  # it checkpoints a run of all the lanes, so they are split only if memory is short


def ask(callback: Callable[[Progress], object], progress: Progress) -> bool:
    try:
        answer = callback(progress)
    except StopIteration:
        return True
    return isinstance(answer, bool | np.bool_) and bool(answer)


def progress_of(run: Run) -> tuple[int, float]:
    """The lanes finished, and the lowest value so far."""
    answers = run.answers
    if run.backend == "cuda" and len(answers.fun) > WORTH_TALLYING:
        totals, _, row = chores.tally(answers._replace(x=answers.fun), np.inf, "lowest")  # x is not wanted
        finished, fun = totals["finished"], row.fun
    else:
        fun, nfev = all_to_host([answers.fun, answers.nfev])
        finished = int(np.count_nonzero(nfev))
    lowest = float(np.fmin.reduce(fun, initial=np.inf))
    return finished, lowest if lowest < np.inf else np.nan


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
        if job.answers and job.stopped:
            with contextlib.suppress(AttributeError):
                error.gpucg_result = _result(request, job, x0, single, reasons or {})  # type: ignore[attr-defined]
        raise
    return _result(request, job, x0, single, reasons or {})


@dataclass
class _Job:
    """One task on one back end. It is split into chunks so as to fit in memory, or to overlap a GPU's copies."""

    task: Task
    backend: str
    watcher: Watcher
    home: Any  # NumPy or CuPy: the answers go where the starts came from
    left_out: Finished | None
    answers: Answers | None = None  # of all pending lanes, once a chunk has ended
    reports: dict[str, Array] = field(default_factory=dict)  # likewise
    trace: TraceRows = field(default_factory=list)
    stopped: bool = False
    copies: transfers.CopyStream | None = None  # on a GPU, if there are several chunks
    next_chunk: "Future[Task] | None" = None
    last_answers: "Future[None] | None" = None

    def __post_init__(self) -> None:
        self.pending = self.left_out.rest_of(self.task) if self.left_out else self.task
        self.on_gpu = self.backend == "cuda"

    def run(self) -> None:
        lanes, start, size = self.pending.lanes, 0, self._chunk_lanes()
        try:
            while start < lanes and not self.stopped:
                stop = min(start + size, lanes)
                if self._solve_chunk(start, stop):
                    start = stop
                else:
                    self._make_room()
                    size = (stop - start) // 2
        finally:
            if self.copies:
                self.copies.close()
            self._await_answers()

    def _chunk_lanes(self) -> int:
        task, size = self.pending, min(self.pending.lanes, self.pending.lanes_at_once)
        if not self.on_gpu:
            return size
        fitting = cuda.chunk_lanes(task)
        if size <= fitting and self.watcher.saves:
            return size
        size = min(size, transfers.overlapping_lanes(task, reads_back=self.home is np))
        # The chunks before and after the one in hand take as much memory again.
        return size if size == task.lanes <= fitting else min(size, max(1, fitting // 2))

    def _solve_chunk(self, start: int, stop: int) -> bool:
        """Returns False if the GPU lacks the memory for so many lanes."""
        task = self.pending
        try:
            part = self.next_chunk.result() if self.next_chunk else None
            part = part or (task if stop - start == task.lanes else task.part(start, stop))
            with contextlib.closing(choice.RUNS[self.backend](part)) as run:
                self._send_ahead(stop, min(2 * stop - start, task.lanes))
                self._finish(run, start)
        except (MemoryError, RuntimeError) as error:
            if not self.on_gpu or self.stopped or not cuda.is_out_of_memory(error):
                raise
            if stop - start == 1:
                raise TooLarge(f"the GPU lacks the memory for one lane ({error}); {WAY_OUT_OF_MEMORY}") from error
            return False
        return True

    def _send_ahead(self, start: int, stop: int) -> None:
        """Begins to upload these lanes, if there are any."""
        self.next_chunk = None
        if self.on_gpu and start < stop and not self.pending.exchanges:
            self.copies = self.copies or transfers.CopyStream()
            with contextlib.suppress(MemoryError):  # they are then uploaded in their turn
                self.next_chunk = self.copies.upload(self.pending.part(start, stop))

    def _await_answers(self) -> None:
        if self.last_answers:
            self.last_answers.result()

    def _make_room(self) -> None:
        if self.next_chunk:
            self.next_chunk.exception()  # waits for it
            self.next_chunk = None
        self._await_answers()
        transfers.release_pool()

    def _finish(self, run: Run, start: int) -> None:
        watcher = self.watcher
        watcher.started(run)
        steps = 1 if watcher.eager else run.first_steps
        # A kernel's first slice is short by design. If it is slow, the card is busy, and shorter ones only add waits.
        fewest = steps if self.on_gpu and not run.task.exchanges else 1
        try:
            while not self.stopped:
                began = time.perf_counter()
                more = run.advance(1 if watcher.stepwise else steps)
                growth = SLICE_SECONDS / (time.perf_counter() - began + 1e-9)
                steps = int(min(max(fewest, steps * min(growth, 2 if watcher.eager else 16)), run.most_steps))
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
        self._keep(run, start)
        self.trace += [(lanes + start if start else lanes, rows) for lanes, rows in run.trace]

    def _keep(self, run: Run, start: int) -> None:
        """Puts a chunk's answers and reports among all lanes'."""
        xp, lanes = self.home if self.on_gpu else np, run.task.lanes
        if lanes == self.pending.lanes:
            self.answers = run.answers.moved(xp)
            reports = all_to_host(run.reports.values()) if xp is np else run.reports.values()
            self.reports = dict(zip(run.reports, reports, strict=True))
            return
        self.answers = self.answers or Answers.blank(xp, self.pending)
        self.reports = self.reports or {
            name: xp.zeros((self.pending.lanes, rows.shape[1]), rows.dtype) for name, rows in run.reports.items()
        }
        found = [*run.answers, *run.reports.values()]
        places = [column[start : start + lanes] for column in (*self.answers, *self.reports.values())]
        if self.copies and xp is np:
            self._await_answers()
            self.last_answers = self.copies.download(found, places)
        else:
            for place, column in zip(places, found, strict=True):
                copy_into(place, column)

    def outcome(self) -> tuple[Answers, TraceRows]:
        task = self.pending
        answers = self.answers or Answers.blank(np, task)
        if not self.left_out:
            return answers, self.trace
        whole = self.left_out.joined(Finished(np.arange(task.lanes), answers.moved(np), self.trace))
        return whole.answers, whole.trace


def _result(request: Request, job: _Job, x0: Array, single: bool, reasons: Reasons) -> Result:
    (answers, rows), task, scale = job.outcome(), job.task, request.x_scale
    xp = job.home
    trace = Trace.assemble(rows, answers, task.tracing) if task.tracing and not job.watcher.takes_trace else None
    answers = answers.moved(xp)
    if scale is not None and trace and "x" in trace.columns:
        trace.columns["x"] *= scale.astype(task.dtype)
    if scale is not None or job.stopped:
        # With bounds the scale is a power of two, so the projected starts are scaled back exactly.
        starts, starts_scale = (task.x0, scale) if task.box else (x0, None)
        to_user_points(answers.x, scale, answers.nit, moved(starts, xp), starts_scale)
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
        job.reports,
    )


def _bad_data(task: Task, answers: Answers) -> str:
    """What to say if the first lane that could not start has numbers that are not finite."""
    shared = task.objective.arrays if isinstance(task.objective, Objective) else ()
    if not (task.data or shared):
        return ""
    status, nit = all_to_host([answers.status, answers.nit])
    unstarted = status == Status.NON_FINITE.value
    if not unstarted.any() or not (unstarted := unstarted & (nit == 0)).any():
        return ""
    lane = int(unstarted.argmax())
    for array in (*(to_host(rows[lane : lane + 1]) for rows in task.data), *shared):
        if np.isnan(array).any():
            return NAN_IN_DATA
    return ""
