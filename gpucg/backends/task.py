"""What a back end is asked to do, and what every run of one offers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..base.arrays import Array
from ..base.resources import check_memory
from ..base.status import Status
from ..methods.settings import Settings
from ..objectives.traced import Objective

Opaque = Callable[[Array, Sequence[Array]], tuple[Array, Array]]  # rows of x and of data → values, gradients

DERIVED_NUMBERS = 2**25
TRACE_SCALARS = ("nit", "fun", "grad_norm", "step", "nfev", "restarted")  # a trace row; x may follow


class Tracing(NamedTuple):
    with_x: bool = False
    every: int = 1
    lanes: np.ndarray | None = None  # true for the lanes to trace


@dataclass(frozen=True)
class Task:
    objective: Objective | Opaque
    settings: Settings
    x0: Array  # (lanes, n), or (1, n) to start them all
    lanes: int
    data: tuple[Array, ...] = ()
    tracing: Tracing | None = None
    threads: int = 1
    looped: bool = False  # prefer a kernel that serves every n to one that is fastest for many lanes

    @property
    def n(self) -> int:
        return int(self.x0.shape[1])

    @property
    def dtype(self) -> np.dtype:
        return self.settings.recipe.dtype

    @property
    def opaque(self) -> bool:
        return not isinstance(self.objective, Objective)

    @property
    def data_sizes(self) -> tuple[int, ...]:
        """The numbers in a lane's row of each array that a kernel reads. An opaque objective's are its exchange."""
        return self.objective.columns.sizes if isinstance(self.objective, Objective) else (1, self.n, self.n)

    def columns(self) -> list[Array]:
        """The data as the objective reads them."""
        traced = isinstance(self.objective, Objective)
        return self.objective.columns(self.data, self.dtype) if traced else list(self.data)  # type: ignore[union-attr]

    @property
    def lanes_at_once(self) -> int:
        """What is derived from the data can be far larger than they are."""
        derived = self.objective.columns.derived_size if isinstance(self.objective, Objective) else 0
        return max(self.threads, DERIVED_NUMBERS // derived) if derived else self.lanes

    @property
    def trace_width(self) -> int:
        return len(TRACE_SCALARS) + self.n * self.tracing.with_x if self.tracing else 0

    def part(self, start: int, stop: int) -> "Task":
        tracing = self.tracing
        if tracing and tracing.lanes is not None:
            tracing = tracing._replace(lanes=tracing.lanes[start:stop])
        x0 = self.x0 if len(self.x0) == 1 else self.x0[start:stop]
        return replace(self, x0=x0, lanes=stop - start, data=tuple(d[start:stop] for d in self.data), tracing=tracing)

    def check_memory(self, working: int) -> None:
        """Refuse if the answers and `working` further numbers do not fit in the host's memory."""
        needed = (self.lanes * (self.n + 4) + working) * self.dtype.itemsize
        way_out = "use float32, a method with less memory, or fewer lanes at once (multistart streams them)"
        check_memory(
            needed, f"solving {self.lanes:,} × {self.n:,} variables by {self.settings.recipe.rule.name}", way_out
        )


class Answers(NamedTuple):
    x: Array
    fun: Array
    grad_norm: Array
    nit: Array
    nfev: Array  # zero until a lane ends
    status: Array

    @classmethod
    def blank(cls, xp: Any, task: Task) -> "Answers":
        lanes, dtype = task.lanes, task.dtype
        return cls(
            xp.empty((lanes, task.n), dtype),
            xp.full(lanes, np.nan, dtype),
            xp.full(lanes, np.nan, dtype),
            xp.zeros(lanes, np.int32),
            xp.zeros(lanes, np.int32),
            xp.full(lanes, int(Status.STOPPED), np.int8),
        )


class Run:
    """A solve in progress. Between calls of `advance` it can be stopped or saved."""

    task: Task
    answers: Answers
    first_steps = 1  # how many steps make a first slice that is surely short
    most_steps = 2**30
    evaluating = False  # inside an opaque objective

    def __init__(self, task: Task) -> None:
        self.task = task
        self.trace: list[tuple[np.ndarray, np.ndarray]] = []  # lanes and their rows, oldest first

    def call_objective(self, x: Array, data: Sequence[Array]) -> tuple[Array, Array]:
        self.evaluating = True
        found = self.task.objective(x, data)
        self.evaluating = False
        return found

    def advance(self, steps: int) -> bool:
        """At most `steps` evaluations of each lane in hand. Returns whether work remains."""
        raise NotImplementedError

    def stop(self) -> None:
        """End the lanes in hand at their best points. Those not begun keep `nfev` at zero."""
        raise NotImplementedError

    def save(self) -> dict[str, np.ndarray]:
        """Arrays from which `restore` goes on to the same bits."""
        raise NotImplementedError

    def restore(self, saved: dict[str, np.ndarray]) -> bool:
        """Take up what `save` gave. Returns False if it came from another kernel."""
        raise NotImplementedError

    def close(self) -> None:
        pass
