"""A traced objective's values and gradients at many points, in float64, by a kernel where that is repaid."""

import contextlib
import functools
from dataclasses import replace

import numpy as np

from ..base.arrays import Array
from ..methods import settings
from ..objectives.traced import Objective
from .choice import RUNS
from .fusion import evaluation_cost
from .task import Task

WORTH_COMPILING = 2**20  # cycles, for one evaluation of each lane
WORTH_A_THREAD = 2**24  # cycles
NUMPY_NUMBERS = 2**18  # in the widest array at a time


@functools.lru_cache(maxsize=32)
def _settings(n: int) -> settings.Settings:
    plain = settings.resolve(n, np.dtype(np.float64), settings.METHODS["sd"], gtol=0)
    return replace(plain, recipe=replace(plain.recipe, only_evaluates=True))


def evaluate(backend: str, objective: Objective, points: Array, lanes: int, threads: int) -> tuple[Array, Array]:
    """`lanes` are those of the job that this is a part of."""
    cost = evaluation_cost(objective.roots(), None, objective.n)
    cycles = cost.looped + cost.serial
    if backend == "numpy" or (backend == "cpu" and max(lanes, len(points)) * cycles < WORTH_COMPILING):
        rows = max(1, NUMPY_NUMBERS // max(cost.widest, objective.n))
        values, gradients = np.empty(len(points)), np.empty(points.shape)
        for at in (slice(k, k + rows) for k in range(0, len(points), rows)):
            values[at], gradients[at] = objective(points[at])
        return values, gradients
    threads = min(threads, 1 + int(len(points) * cycles / WORTH_A_THREAD))
    task = Task(objective, _settings(objective.n), points, len(points), threads=threads)
    with contextlib.closing(RUNS[backend](task)) as run:
        while run.advance(64 * run.first_steps if backend == "cpu" else run.first_steps):
            pass
    return run.answers.fun, run.answers.x
