"""The objective around a sweep's ends: evaluated, and descended again, by the sweep's back end."""

import functools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..backends.chaining import solve_and_evaluate
from ..backends.evaluation import evaluate, uses_kernel
from ..base.arrays import Array, cupy, moved, to_host
from ..base.box import Box
from ..objectives.traced import Objective
from ..solving.request import Options, Request
from ..solving.solve import solve_on

SAMPLE_NUMBERS = 2**16
# NumPy works on a table of up to so many numbers in about the time that CuPy takes to launch its thousands of kernels.
HOST_NUMBERS = 2**18
LADDER_NUMBERS = 2**18  # in the points of one launch: copying them takes about as long as setting it up


@dataclass(frozen=True)
class Region:
    """Where the starts lie, in the solver's variables, `x / x_scale`."""

    low: np.ndarray
    high: np.ndarray

    @classmethod
    def of(cls, starts: Any, request: Request) -> "Region":
        if hasattr(starts, "low"):
            rows = np.stack([np.full(request.n, end) for end in (starts.low, starts.high)])
        else:
            rows = to_host(starts[: max(2, min(256, SAMPLE_NUMBERS // request.n))]).astype(np.float64)
        rows = np.where(np.isfinite(rows), rows, 0) / (1 if request.x_scale is None else request.x_scale)
        return cls(rows.min(0), rows.max(0))


@dataclass(frozen=True)
class Landscape:
    """It works in the solver's variables, and in float64 unless the objective is called in float32.

    It takes and gives arrays of `xp`. Those may be NumPy's though the back end is a GPU's.
    """

    request: Request
    backend: str
    region: Region
    xp: Any = np

    def suited_to(self, points: int) -> "Landscape":
        """With the arrays that suit work on so many points."""
        xp = cupy() if self.backend == "cuda" and points * self.request.n > HOST_NUMBERS else np
        return self if xp is self.xp else replace(self, xp=xp)

    def needs_round_trip(self, points: int) -> bool:
        """Whether evaluating so many points is a round trip from the host to a kernel on a GPU."""
        objective = self.request.objective
        by_gpu_kernel = self.backend == "cuda" and self.xp is np and isinstance(objective, Objective)
        return by_gpu_kernel and uses_kernel(self.backend, objective, points, self.request.lanes)  # type: ignore[arg-type]

    def rungs_at_once(self, points: int) -> int:
        """How many rungs of a ladder of trials to evaluate together, if each rung has so many points.

        A ladder is left at its first decisive rung. Going beyond that saves round trips, and is otherwise a waste.
        """
        return max(1, LADDER_NUMBERS // (points * self.request.n)) if self.needs_round_trip(points) else 1

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(np.float64) if isinstance(self.request.objective, Objective) else self.request.dtype

    @property
    def eps(self) -> float:
        return float(np.finfo(self.dtype).eps)

    @functools.cached_property
    def scale(self) -> Array:
        return self.xp.asarray(np.full(self.request.n, 1.0 if self.request.x_scale is None else self.request.x_scale))

    @functools.cached_property
    def box(self) -> Box | None:
        box = self.request.box
        return box and Box(*(self.xp.asarray(np.full((1, self.request.n), end, np.float64)) for end in box))

    def inside(self, z: Array) -> Array:
        """The nearest points that the objective can be given."""
        z = self.box.clip(z) if self.box else z
        return z if self.dtype == np.float64 else z.astype(self.dtype).astype(np.float64)

    def place(self, x: Array) -> Array:
        return x.astype(np.float64, copy=False) if self.request.x_scale is None else self.inside(x / self.scale)

    def evaluate(self, z: Array) -> tuple[Array, Array]:
        """Values and gradients, at the nearest points within the bounds."""
        request, z = self.request, self.box.clip(z) if self.box else z
        if not len(z):
            return self.xp.zeros(0), z
        if isinstance(request.objective, Objective):
            return evaluate(self.backend, request.objective, z, request.lanes, request.threads)
        value, gradient = request.objective(z.astype(self.dtype), (), request.box)
        return value.astype(np.float64), gradient.astype(np.float64)

    def free_part(self, z: Array, gradient: Array) -> Array:
        return self.box.free_part(z, gradient) if self.box else gradient

    def descend(self, z: Array) -> Array:
        """Where gpucg's own method and stop lead. From near a minimum they go closer than a sweep's lanes need."""
        chained = self._descend_chained(z, 1)
        return chained[0] if chained else self._descend_stepwise(z, 1)

    def descend_and_evaluate(self, z: Array, times: int = 1) -> tuple[Array, Array, Array]:
        """The points reached by so many descents, each from the end of the last, with their values and gradients."""
        if chained := self._descend_chained(z, times):
            return chained
        z = self._descend_stepwise(z, times)
        return z, *self.evaluate(z)

    def _descend_chained(self, z: Array, times: int) -> tuple[Array, Array, Array] | None:
        """By one round trip to a GPU, where that can be done."""
        if self.backend != "cuda" or self.xp is not np or self._thorough.calls_back:
            return None
        chained = solve_and_evaluate(self._thorough.task(self.backend, z, ()), times)
        return chained if chained and np.isfinite(chained[0]).all() else None

    def _descend_stepwise(self, z: Array, times: int) -> Array:
        for _ in range(times):
            ends = solve_on(self.backend, self._thorough, z)._answers.x
            z = self.xp.where(self.xp.isfinite(ends), ends, z)
        return z

    @functools.cached_property
    def _thorough(self) -> Request:
        request = self.request
        return replace(
            request,
            dtype=self.dtype,
            given=Options(threads=request.given.threads, maxfev=300 + 20 * min(request.n, 200)),
            x_scale=None,
            tracing=None,
            box=request.box and Box(*(end.astype(self.dtype) for end in request.box)),
            preconditioner=request.preconditioner if request.dtype == self.dtype else None,
        )

    def here(self, array: Any) -> Array:
        return moved(array, self.xp)

    def random(self, rows: int, seed: int) -> Array:
        """Moves of either sign, none of them small, and the same in every run."""
        numbers = np.random.default_rng(seed).uniform(-0.5, 0.5, (rows, self.request.n))
        return self.here(numbers + np.copysign(0.5, numbers))
