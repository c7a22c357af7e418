"""The form in which every contender is timed, and gpucg in that form."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import gpucg

from .jobs import JOBS, Array, Job


class Answers(NamedTuple):
    x: Array
    evaluations: int  # of all lanes
    remark: str = ""


class Solver(NamedTuple):
    """`solve(lanes)` solves so many of the first lanes, a multiple of `batch`. `warm_up()` only compiles."""

    solve: Callable[[int], Answers]
    warm_up: Callable[[], object]
    batch: int = 1


def seconds_of(call: Callable[..., object], *arguments: Any) -> float:
    began = time.perf_counter()
    call(*arguments)
    return time.perf_counter() - began


def minimize(job: Job, lanes: int, **options: Any) -> Any:
    return gpucg.minimize(job.fun, job.starts[:lanes], data=job.row(slice(lanes)), **options)


def ours(name: str, **options: Any) -> list[Solver]:
    job = JOBS[name].build()

    def solve(lanes: int) -> Answers:
        result = minimize(job, lanes, **options)
        return Answers(result.x, int(np.sum(result.nfev)), f"{result.method} on {result.backend}")

    return [Solver(solve, lambda: minimize(job, job.lanes, maxiter=0, **options))]
