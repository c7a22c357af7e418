"""A traced objective's values and gradients at many points, in float64, by a kernel where that is repaid.

The kernel is a solver's whose lanes only evaluate (`methods/once.py`). So it writes a run's `Answers`, in which `fun`
has the value, `x` has the *gradient*, and `nfev` is nonzero just for the lanes that have finished.
"""

import contextlib
import functools
import math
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
MOST_QUEUED = 4  # slices of one run that are launched without asking whether it has ended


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
    with contextlib.closing(RUNS[backend](evaluation_task(objective, points, threads))) as run:
        if on_host and isinstance(run, CudaRun) and enqueue_slices(run, 1):
            values, gradients, evaluations = all_to_host([run.answers.fun, run.answers.x, run.answers.nfev])
            if evaluations.all():
                return values, gradients
        while run.advance(SLICE * run.first_steps if backend == "cpu" else run.first_steps):
            pass
    values, gradients = all_to_host([run.answers.fun, run.answers.x]) if on_host else (run.answers.fun, run.answers.x)
    return values, gradients


def evaluation_task(objective: Objective, points: Array, threads: int = 1) -> Task:
    """The task whose answers have the values at these points in `fun`, and the gradients in `x`."""
    return Task(objective, _settings(objective.n), points, len(points), threads=threads)


def enqueue_slices(run: CudaRun, steps: int) -> bool:
    """Launches, without waiting, slices that should end lanes of at most so many steps.

    True means only that they were launched, not that they suffice: the caller must find every `nfev` nonzero. False
    means that nothing was launched, because the kernel is staged and needs the host between its passes.

    The first slices have steps enough to empty the queue. Slots do not keep pace with each other, so one that has
    used up its steps may still hold a lane; the last slice is for that.
    """
    if run.kernel.layout.staged:
        return False
    lanes, size = run.task.lanes, SLICE * run.first_steps
    emptying = math.ceil(lanes / run.slots * steps / size)
    for _ in range(1 if lanes * steps < size else min(emptying + 1, MOST_QUEUED)):
        run.enqueue(size)
    return True
