"""One contender on one job, in a process of its own that times a run whenever it is asked."""

import contextlib
import multiprocessing
import os
import sys
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import psutil

import gpucg

from .gradients import Referee
from .jobs import Array
from .solvers import Solver, seconds_of

LEAST_SECONDS = 0.15  # a fast call is repeated for this long
FEWEST_LANES = 32  # lanes differ in cost, so fewer are no fair sample
MOST_BYTES = 10e9


class Plan(NamedTuple):
    """How to run a contender.

    make: gives its solvers, of which the fastest is timed. Peers are forked, and so inherit the compiled gradient.
    share: it is timed on as many lanes as take about so many seconds.
    cap: the seconds in which it must be ready, and again finish each run.
    source, environment: the folder from which a new interpreter imports gpucg, and what it finds in its environment.
    """

    make: Callable[[], Iterable[Solver]]
    share: float
    cap: float
    cores: int = 1
    source: Path | None = None
    environment: dict[str, str] | None = None


class Run(NamedTuple):
    seconds: float
    lanes: int
    verified: int
    evaluations: int

    @property
    def rate(self) -> float:
        return self.verified / self.seconds


def _lanes_within(seconds: float, solver: Solver, most: int) -> int:
    lanes = min(max(solver.batch, FEWEST_LANES), most)
    while lanes < most:
        affordable = min(lanes * seconds / seconds_of(solver.solve, lanes), 16 * lanes)
        if affordable < 2 * lanes:
            break
        lanes = min(int(affordable) // solver.batch * solver.batch, most)
    return lanes


def _prepare(plan: Plan, all_lanes: int) -> tuple[Solver, int, float]:
    """The fastest solver, its share of the lanes, and its time to compile."""
    solvers, best, best_speed = list(plan.make()), None, 0.0
    for solver in solvers:
        first, second = seconds_of(solver.warm_up), seconds_of(solver.warm_up)
        lanes = _lanes_within(plan.share, solver, all_lanes)
        if len(solvers) == 1:
            return solver, lanes, first - second
        lanes -= lanes % solver.batch
        if (speed := lanes / seconds_of(solver.solve, lanes)) < best_speed:
            break
        best, best_speed = (solver, lanes, first - second), speed
        if 4 * second > plan.share:  # a larger batch would take too long
            break
    assert best
    return best


def _serve(pipe: Any, parents_end: Any, plan: Plan, all_lanes: int) -> None:
    parents_end.close()  # or a parent that is killed would leave this process waiting
    try:
        os.environ.update(plan.environment or {})
        if hasattr(os, "sched_setaffinity"):
            os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: plan.cores])
        if plan.source and not Path(gpucg.__file__).is_relative_to(plan.source):
            raise ImportError(f"gpucg came from {gpucg.__file__}, not from {plan.source}")
        solver, lanes, compile_seconds = _prepare(plan, all_lanes)
        pipe.send(max(compile_seconds, 0.0))
        while pipe.recv():
            began, calls = time.perf_counter(), 0
            while not calls or time.perf_counter() - began < LEAST_SECONDS:
                answers, calls = solver.solve(lanes), calls + 1
            pipe.send((time.perf_counter() - began) / calls)
            pipe.send(answers)
    except Exception as error:
        with contextlib.suppress(OSError):
            pipe.send(describe(error))


def describe(error: BaseException) -> str:
    return f"failed: {type(error).__name__}: {' '.join(str(error).split())[:120]}"


class Contender:
    """`failure` says why it has no figures: an error, a crash, or a cap on time or memory."""

    def __init__(self, plan: Plan, referee: Referee) -> None:
        self.cap, self.referee = plan.cap, referee
        self.runs: list[Run] = []
        self.failure = self.remark = ""
        self.outrun = False  # stopped early, since a rival had already won
        self._last_x: Array = None
        context: Any = multiprocessing.get_context("spawn" if plan.source else "fork")
        self._pipe, theirs = context.Pipe()
        self._process = context.Process(target=_serve, args=(theirs, self._pipe, plan, referee.job.lanes), daemon=True)
        path = sys.path
        sys.path = [str(plan.source), *path] if plan.source else path  # a spawned process takes its parent's
        try:
            self._process.start()
        finally:
            sys.path = path
        theirs.close()
        self.compile_seconds = self._receive(self.cap) or 0.0

    def _receive(self, cap: float) -> Any:
        deadline, message = time.monotonic() + cap, None
        try:
            while message is None:
                if self._pipe.poll(0.25):
                    message = self._pipe.recv()
                elif time.monotonic() > deadline:
                    message, self.outrun = f"over {cap:.3g} s", cap < self.cap
                elif psutil.Process(self._process.pid).memory_info().rss > MOST_BYTES:
                    message = f"over {MOST_BYTES / 1e9:g} GB"
        except (EOFError, OSError, psutil.Error):
            message = "failed: crashed"
        if not isinstance(message, str):
            return message
        self.failure = message
        self.close()
        return None

    def run(self, cap: float = np.inf) -> None:
        if self.failure:
            return
        with contextlib.suppress(BrokenPipeError):  # waiting for its answer reports the crash
            self._pipe.send(True)
        if (seconds := self._receive(min(cap, self.cap))) and (answers := self._receive(self.cap)):
            same = np.array_equal(answers.x, self._last_x, equal_nan=bool(self.runs))
            verified = self.runs[-1].verified if same else self.referee.verified(answers.x)
            self.runs.append(Run(seconds, len(answers.x), verified, answers.evaluations))
            self._last_x, self.remark = answers.x, answers.remark

    @property
    def typical(self) -> Run:
        """The last run, with the median time of all."""
        return self.runs[-1]._replace(seconds=float(np.median([run.seconds for run in self.runs])))

    @property
    def rate(self) -> float:
        return self.typical.rate if self.runs and not self.failure else 0.0

    def close(self) -> None:
        with contextlib.suppress(psutil.Error):
            for compiler in psutil.Process(self._process.pid).children(True) if self._process.is_alive() else ():
                compiler.kill()
        self._process.kill()
        self._process.join()
        self._last_x = None
