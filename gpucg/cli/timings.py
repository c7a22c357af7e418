"""The jobs of `gpucg doctor --time`. Each grows until it takes long enough to time, so it suits any machine."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..api.calls import minimize, multistart
from ..api.fit import fit
from ..base.status import Status

LEAST_SECONDS = 0.5  # of a call that is long enough to time
GROWTH = 4

Call = Callable[[], float]  # does the job, and returns the share of its lanes that converged


class Job(NamedTuple):
    name: str
    unit: str  # what its size counts
    least: int
    most: int  # so that it needs well under 2 GB
    prepare: Callable[[int, dict[str, Any]], Call]  # from a size, and the options `backend`, `dtype` and `device`


class Timing(NamedTuple):
    size: int
    seconds: float  # of a whole call from NumPy arrays to NumPy arrays, tracing and copies included
    converged: float
    first_seconds: float  # of the first call, at the least size, which may compile


def timed(job: Job, options: dict[str, Any]) -> Timing:
    """The job at the least size that takes `LEAST_SECONDS`, or else at its greatest."""
    size, first_seconds = job.least, None
    while True:
        call = job.prepare(size, options)
        seconds, converged = _clocked(call)
        first_seconds = first_seconds or seconds
        if seconds >= LEAST_SECONDS or size >= job.most:
            seconds = min(seconds, _clocked(call)[0])  # the first may have compiled
        if seconds >= LEAST_SECONDS or size >= job.most:
            return Timing(size, seconds, converged, first_seconds)
        size = min(size * GROWTH, job.most)


def _clocked(call: Call) -> tuple[float, float]:
    began = time.perf_counter()
    converged = call()
    return time.perf_counter() - began, converged


def _rosenbrock(x: Any) -> Any:
    return np.sum(100 * (x[1::2] - x[::2] ** 2) ** 2 + (1 - x[::2]) ** 2)


def _small_problems(size: int, options: dict[str, Any]) -> Call:
    x0 = np.random.default_rng(0).uniform(-2, 2, (size, 10)).astype(options["dtype"])
    return lambda: minimize(_rosenbrock, x0, **options).success.mean()


def _large_problem(size: int, options: dict[str, Any]) -> Call:
    x0 = np.tile(np.array([-1.2, 1], options["dtype"]), size // 2)
    return lambda: float(minimize(_rosenbrock, x0, **options).success)


def _cluster(size: int, options: dict[str, Any]) -> Call:
    i, j = np.triu_indices(13, 1)

    def lennard_jones(x: Any) -> Any:
        r = np.linalg.norm(x.reshape(13, 3)[i] - x.reshape(13, 3)[j], axis=1)
        return 4 * np.sum(r**-12 - r**-6)

    return lambda: multistart(lennard_jones, n=39, box=(-1, 1), starts=size, **options).counts[Status.CONVERGED] / size


def _decays(size: int, options: dict[str, Any]) -> Call:
    def decay(t: Any, height: Any, rate: Any, floor: Any) -> Any:
        return height * np.exp(-rate * t) + floor

    t = np.linspace(0, 8, 50)
    y = np.random.default_rng(0).standard_normal((size, len(t)), options["dtype"])
    y += decay(t, 200, 0.7, 5)
    return lambda: fit(decay, t, y, [100, 0.5, 1], **options).success.mean()


JOBS = (
    Job("Rosenbrock, n = 10", "solves", 64, 2**22, _small_problems),
    Job("a sweep of 13 atoms", "starts", 4, 2**20, _cluster),
    Job("decays of 50 points", "fits", 64, 2**20, _decays),
    Job("one large Rosenbrock", "variables", 2**12, 2**24, _large_problem),
)
