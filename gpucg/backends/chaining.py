"""Small solves on a GPU, queued one behind another so that they share one round trip.

This is only a short cut. It has none of the chunking of `solving/solve.py`, and changes nothing that it is given; so
whenever it gives up, the caller solves the same task the ordinary way.
"""

from dataclasses import replace

import numpy as np

from ..base.arrays import all_to_host
from ..objectives.traced import Objective
from .cuda import CudaRun, is_out_of_memory
from .evaluation import enqueue_slices, evaluation_task
from .task import Task
from .transfers import release_pool

Reached = tuple[np.ndarray, np.ndarray, np.ndarray]  # points, values and gradients


def solve_and_evaluate(task: Task, times: int) -> Reached | None:
    """The points reached by so many solves, each from the end of the last, with their values and gradients.

    Returns None if the launches could not be queued or did not suffice, or if the GPU lacks the memory for all at once.
    """
    try:
        return _chained(task, times)
    except (MemoryError, RuntimeError) as error:
        if not is_out_of_memory(error):
            raise
    release_pool()  # only now, when the traceback no longer holds the runs' arrays
    return None


def _chained(task: Task, times: int) -> Reached | None:
    assert isinstance(task.objective, Objective)
    runs: list[CudaRun] = []
    for _ in range(times):
        runs.append(CudaRun(replace(task, x0=runs[-1].answers.x) if runs else task))
        if not enqueue_slices(runs[-1], task.settings.maxfev):
            return None
    last = CudaRun(evaluation_task(task.objective, runs[-1].answers.x))
    if not enqueue_slices(last, 1):
        return None
    wanted = runs[-1].answers.x, last.answers.fun, last.answers.x, *(run.answers.nfev for run in (*runs, last))
    points, values, gradients, *evaluations = all_to_host(wanted)
    return (points, values, gradients) if np.all(evaluations) else None
