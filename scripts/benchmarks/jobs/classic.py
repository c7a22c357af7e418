"""The workloads, which the other sections resize at will, as jobs."""

import numpy as np

from ..workloads import WORKLOADS, Workload
from .job import Job, register


def as_job(work: Workload) -> Job:
    starts, shared, rows = work.inputs()
    fun, data = work.posed(shared, rows)
    by_hand, misses, no_row = work.by_hand, work.residuals, np.zeros(0)
    if not data:
        return Job(fun, lambda x, g: by_hand(x, g, shared, no_row), starts)
    residuals = (lambda x, row: misses(np, x, shared, row)) if misses else None
    return Job(fun, lambda x, g, row: by_hand(x, g, shared, row), starts, data=rows, residuals=residuals)


def _add(name: str, structure: str, target: str = "-") -> None:
    register(name, as_job, WORKLOADS[name], structure=structure, target=target)


_add("tiny", "chain", "no slower")
_add("small", "chain", "no slower")
_add("fit", "sum over data", "2.2 × hand loop")
_add("medium", "chain", "no slower")
_add("huge", "chain", "3")
_add("regression", "small contractions")
_add("charges", "pairs")
_add("denoise", "stencil")
