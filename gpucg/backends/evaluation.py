"""A traced objective's values and gradients at many points, in float64, by a kernel where that is repaid."""

import contextlib
import functools
from dataclasses import replace

import numpy as np

from ..base.arrays import Array, all_to_host
from ..methods import settings
from ..objectives.traced import Objective
from .choice import RUNS
from .cuda import CudaRun
from .fusion import evaluation_cost
from .task import Task

WORTH_COMPILING = 2**20  # cycles, for one evaluation of each lane
WORTH_A_THREAD = 2**24  # cycles
WORTH_A_LAUNCH = 2**17  # cycles, which take NumPy about as long as it takes to set up a launch and read it back
NUMPY_NUMBERS = 2**18  # in the widest array at a time
SLICE = 64  # times a run's `first_steps`: some tens of milliseconds at most
MOST_QUEUED = 3  # slices of one run that are launched without asking whether it has ended


@functools.lru_cache(maxsize=32)
def _settings(n: int) -> settings.Settings:
    plain = settings.resolve(n, np.dtype(np.float64), settings.METHODS["sd"], gtol=0)
    return replace(plain, recipe=replace(plain.recipe, only_evaluates=True))


def _cycles(objective: Objective) -> float:
    cost = evaluation_cost(objective.roots(), None, objective.n)
    return cost.looped + cost.serial


def uses_kernel(backend: str, objective: Objective, points: int, lanes: int) -> bool:
    """Whether so many points on the host are evaluated by the back end's kernel, rather than by NumPy."""
    if backend == "cuda":
        return points * _cycles(objective) >= WORTH_A_LAUNCH
    return backend == "cpu" and max(lanes, points) * _cycles(objective) >= WORTH_COMPILING


def evaluate(backend: str, objective: Objective, points: Array, lanes: int, threads: int) -> tuple[Array, Array]:
    """Values and gradients, in the memory of the points. `lanes` are those of the job that this is a part of."""
    on_host = isinstance(points, np.ndarray)
    if on_host and not uses_kernel(backend, objective, len(points), lanes):
        rows = max(1, NUMPY_NUMBERS // max(evaluation_cost(objective.roots(), None, objective.n).widest, objective.n))
        values, gradients = np.empty(len(points)), np.empty(points.shape)
        for at in (slice(k, k + rows) for k in range(0, len(points), rows)):
            values[at], gradients[at] = objective(points[at])
        return values, gradients
    threads = min(threads, 1 + int(len(points) * _cycles(objective) / WORTH_A_THREAD))
    task = Task(objective, _settings(objective.n), points, len(points), threads=threads)
    with contextlib.closing(RUNS[backend](task)) as run:
        if not (isinstance(run, CudaRun) and _enqueue(run, 1)):
            while run.advance(SLICE * run.first_steps if backend == "cpu" else run.first_steps):
                pass
    values, gradients = all_to_host([run.answers.fun, run.answers.x]) if on_host else (run.answers.fun, run.answers.x)
    return values, gradients


def solve_and_evaluate(task: Task, times: int) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """Solves on a GPU, `times` in succession, and returns the points reached with their values and gradients.

    All the launches are queued at once, and one read-back follows. Returns None if they did not suffice.
    """
    assert isinstance(task.objective, Objective)
    runs: list[CudaRun] = []
    for _ in range(times):
        runs.append(CudaRun(replace(task, x0=runs[-1].answers.x) if runs else task))
        if runs[-1].kernel.layout.staged:
            return None
        _enqueue(runs[-1], task.settings.maxfev)
    points = runs[-1].answers.x
    values, gradients = evaluate("cuda", task.objective, points, task.lanes, task.threads)
    points, values, gradients, *counts = all_to_host([points, values, gradients, *(run.answers.nfev for run in runs)])
    return (points, values, gradients) if np.all(counts) else None


def _enqueue(run: CudaRun, steps: int) -> bool:
    """Launches slices for lanes of at most so many steps, without waiting. Returns whether that surely ends them all.

    A slot takes a new lane whenever one ends, so Graham's bound on list scheduling applies (SIAM J. Appl. Math. 17,
    1969): all have ended after lanes · steps / slots + steps.
    """
    if run.kernel.layout.staged:
        return False
    needed, size = (-(-run.task.lanes // run.slots) + 1) * steps, SLICE * run.first_steps
    for _ in range(min(-(-needed // size), MOST_QUEUED)):
        run.enqueue(size)
    return needed <= run.steps
