"""A job's hand-written gradient: compiling it, checking it, and judging answers."""

import inspect
import time
from collections.abc import Callable
from functools import cache, cached_property
from typing import Any

import numpy as np

from .jobs import Array, Job

GTOL = 1e-6
# All of fast math but the promise that numbers are finite, which a line search cannot keep. Without Numba's run time,
# arrays have no reference counts, and code that allocates does not compile.
NUMBA = {"fastmath": {"reassoc", "contract", "arcp", "nsz", "afn"}, "error_model": "numpy", "_nrt": False}


def jit(function: Callable[..., Any]) -> Any:
    """Compiled by Numba, with the plain functions that it calls by name."""
    import numba

    _allow_callees(function)
    calls_blas = "dot" in function.__code__.co_names  # which needs the run time, even to fill a given array
    return numba.njit(function, **NUMBA | {"_nrt": calls_blas})


def _allow_callees(function: Callable[..., Any]) -> None:
    names = inspect.getclosurevars(function)
    for callee in filter(inspect.isfunction, [*names.nonlocals.values(), *names.globals.values()]):
        _allow(callee)


@cache
def _allow(function: Callable[..., Any]) -> None:
    from numba.extending import register_jitable

    _allow_callees(function)
    register_jitable(forceinline=True, **NUMBA)(function)


def returning(job: Job, by_hand: Callable[..., float]) -> Callable[..., tuple[float, Array]]:
    """`by_hand` in the form of `Job.exact`. Each call overwrites the gradient of the last."""
    g = np.empty(job.n)
    return lambda x, *row: (by_hand(x, g, *job.scratch, *row), g)


def _probe(job: Job) -> Array:
    """A point near the first start, which may itself be too regular to show a mistake."""
    return job.starts[0] + 0.01 * np.random.default_rng(2).normal(size=job.n)


def check_against_differences(job: Job, both: Callable[..., tuple[float, Array]]) -> None:
    x, row, way, h = _probe(job), job.row(0), np.random.default_rng(3).normal(size=job.n), 1e-6
    f, g = both(x, *row)
    slope = (job.fun(x + h * way, *row) - job.fun(x - h * way, *row)) / (2 * h)
    np.testing.assert_allclose(f, job.fun(x, *row), rtol=1e-10, err_msg="the value is not the objective's")
    np.testing.assert_allclose(g @ way, slope, 0, 1e-5 * np.linalg.norm(g), err_msg="the gradient is not the slope")


def check_against_exact(job: Job, both: Callable[..., tuple[float, Array]]) -> None:
    assert job.exact
    x, row = _probe(job), job.row(0)
    for found, expected in zip(both(x, *row), job.exact(x, *row), strict=True):
        np.testing.assert_allclose(found, expected, 0, 1e-10 * np.max(abs(expected)), err_msg="it is not the exact one")


class Referee:
    """Numba runs only when the compiled gradient is wanted, so that timing gpucg alone is quick."""

    def __init__(self, job: Job) -> None:
        self.job, self.compile_seconds = job, 0.0

    @cached_property
    def by_hand(self) -> Any:
        """Compiled and checked."""
        job, by_hand = self.job, jit(self.job.by_hand)
        both, began = returning(job, by_hand), time.perf_counter()
        both(job.starts[0], *job.row(0))
        self.compile_seconds = time.perf_counter() - began
        frozen = job.starts[0].view()
        frozen.flags.writeable = False  # as CG_DESCENT passes it, which is another type to Numba
        both(frozen, *job.row(0))
        (check_against_exact if job.exact else check_against_differences)(job, both)
        return by_hand

    def verified(self, answers: Array) -> int:
        """How many of the first lanes' answers have ‖g‖∞ ≤ GTOL."""
        both, gradients = self.job.exact or returning(self.job, self.by_hand), np.empty(answers.shape)
        with np.errstate(all="ignore"):
            for lane, x in enumerate(np.ascontiguousarray(answers)):
                gradients[lane] = both(x, *self.job.row(lane))[1]
            return int(np.sum(abs(gradients).max(axis=1) <= GTOL))
