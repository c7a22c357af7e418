"""Which back ends work here, and starting a run on one."""

import functools
from typing import Any

import numpy as np

from ..base.arrays import cupy
from ..base.resources import Unavailable
from ..methods import settings
from ..objectives.record import trace
from ..objectives.sample import Sample
from . import cuda
from .arrays import ArrayRun
from .cpu import CpuRun
from .cuda_layouts import STAGED_VARIABLES
from .task import Run, Task

RUNS: dict[str, Any] = {kind.backend: kind for kind in (cuda.CudaRun, CpuRun, ArrayRun)}


def finish(run: Run) -> Run:
    while run.advance(64):
        pass
    return run


# Arguments of `probe_task` that lead to each shape of CUDA kernel.
SHAPES: dict[str, dict[str, Any]] = {
    "thread": {"n": 3, "lanes": 300, "method": "bfgs"},
    "warp": {"n": 70},
    "warp over data": {"data": 1000},
    "warp, global memory": {"n": 200, "method": "lbfgs"},
    "block": {"n": 600, "lanes": 3},
    "block, global memory": {"n": 5000, "lanes": 2},
    "grid": {"n": STAGED_VARIABLES, "lanes": 1},
    "opaque, thread": {"opaque": True},
    "opaque, warp": {"n": 70, "opaque": True},
    "opaque, block": {"n": 600, "lanes": 2, "opaque": True},
    "opaque, grid": {"n": STAGED_VARIABLES, "lanes": 1, "opaque": True},
}


def traced_probe(x: Any, y: Any) -> Any:
    """A convex objective with a row of data."""
    return np.sum((x - 1) ** 4 + (x - 1) ** 2) + np.sum((x[1:] - x[:-1]) ** 2) + np.mean((y - x[0]) ** 2)


def opaque_probe(x: Any, rows: Any) -> Any:
    """The values and gradients of a convex objective, for rows of x in NumPy or CuPy."""
    return ((x - 1) ** 4 + (x - 1) ** 2).sum(axis=1), 4 * (x - 1) ** 3 + 2 * (x - 1)


def probe_task(
    n: int = 2, lanes: int = 5, dtype: Any = np.float64, data: int = 2, method: str = "dk", opaque: bool = False
) -> Task:
    """A small convex problem whose kernel shape follows from n and the length of its data."""
    random, dtype = np.random.default_rng(0), np.dtype(dtype)
    x0, rows = (random.uniform(0, 2, (lanes, size)).astype(dtype) for size in (n, data))
    options = settings.resolve(n, dtype, settings.METHODS[method], maxiter=200)
    objective = opaque_probe if opaque else trace(traced_probe, n, (), Sample(dtype, data=[rows[:1]]))
    return Task(objective, options, x0, lanes, (rows,))


def disagreement(task: Task) -> str | None:
    """How the GPU's answers differ from NumPy's, if they do."""
    found = [cupy().asnumpy(column) for column in finish(cuda.CudaRun(task)).answers]
    expected = finish(ArrayRun(task)).answers
    gap = float(np.abs(found[0] - expected.x).max())
    if (found[-1] == expected.status).all() and gap <= 20 * task.settings.gtol:
        return None
    return f"a test solve on the GPU differs from NumPy's (x by {gap:.3g}, statuses {found[-1].tolist()})"


@functools.cache
def cuda_trouble(device: int | None) -> str | None:
    """Why the GPU cannot be used. Only a real solve proves the driver, NVRTC and the card."""
    try:
        if not cuda.device_count():
            return "no GPU was found"
        with cuda.on_device(device):
            return disagreement(probe_task())
    except (Unavailable, ValueError) as error:
        return str(error)
    except Exception as error:  # whatever goes wrong, `auto` must go on
        return f"{type(error).__name__}: {error}"
