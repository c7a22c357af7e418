"""What a back end is asked to do, and what every run of one offers."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..base.arrays import Array, all_to_host, filled, moved, to_host
from ..base.box import Box
from ..base.resources import check_memory
from ..base.status import Status
from ..methods.errors import FitInputs
from ..methods.settings import Settings
from ..objectives.preconditioner import Preconditioner
from ..objectives.traced import Objective

Opaque = Callable[..., tuple[Array, Array]]  # rows of x and of data, and their box if any → values, gradients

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
    box: Box | None = None  # the starts lie in it
    preconditioner: Preconditioner | None = None
    fit: FitInputs | None = None
    uploaded_columns: tuple[Array, ...] | None = None  # those of `columns`, if they were sent ahead to the GPU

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
    def exchanges(self) -> bool:
        """Whether the host has work between each two steps."""
        return self.opaque or self.settings.recipe.preconditioner == "host"

    @property
    def arrays(self) -> Sequence[np.ndarray]:
        """Those that its graphs refer to."""
        if self.preconditioner and self.preconditioner.image:
            return self.preconditioner.arrays
        return self.objective.arrays if isinstance(self.objective, Objective) else ()

    def numbers(self) -> dict[str, float]:
        ends = self.box._asdict() if self.box else {}
        numbers = self.settings.numbers(self.n) | (self.fit.numbers() if self.fit else {})
        return numbers | {name: float(end) for name, end in ends.items() if not end.ndim}

    def port_rows(self) -> Mapping[str, np.ndarray]:
        """What the ports hold from the start: one row for all lanes, or one for each."""
        ends = self.box._asdict() if self.box else {}
        return {name: end for name, end in ends.items() if end.ndim} | dict(self.fit.rows if self.fit else {})

    @property
    def data_sizes(self) -> tuple[int, ...]:
        """The numbers in a lane's row of each array that a kernel reads. An opaque objective's are its exchange."""
        return self.objective.columns.sizes if isinstance(self.objective, Objective) else (1, self.n, self.n)

    def columns(self) -> list[Array]:
        """The data as the objective reads them."""
        if self.uploaded_columns is not None:
            return list(self.uploaded_columns)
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
        return self.of_lanes(slice(start, stop), stop - start)

    def of_lanes(self, which: slice | np.ndarray, count: int) -> "Task":
        tracing, box = self.tracing, self.box and self.box.of_lanes(which)
        if tracing and tracing.lanes is not None:
            tracing = tracing._replace(lanes=tracing.lanes[which])
        x0, data = self.x0 if len(self.x0) == 1 else self.x0[which], tuple(rows[which] for rows in self.data)
        fit = self.fit and self.fit.of_lanes(which)
        return replace(self, x0=x0, lanes=count, data=data, tracing=tracing, box=box, fit=fit, uploaded_columns=None)

    @property
    def answer_numbers(self) -> int:
        """The room that one lane's answers take, in numbers of the task's type: x, and at most five for the rest."""
        return self.n + 5

    def check_memory(self, working: int) -> None:
        """Refuse if the answers and `working` further numbers do not fit in the host's memory."""
        needed = (self.lanes * self.answer_numbers + working) * self.dtype.itemsize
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
            filled(xp, lanes, np.nan, dtype),
            filled(xp, lanes, np.nan, dtype),
            xp.zeros(lanes, np.int32),
            xp.zeros(lanes, np.int32),
            filled(xp, lanes, Status.STOPPED, np.int8),
        )

    def moved(self, xp: Any) -> "Answers":
        """The same answers in the memory of `xp`, which is NumPy or CuPy."""
        return Answers(*(all_to_host(self) if xp is np else (moved(column, xp) for column in self)))


class Run:
    """A solve in progress. Between calls of `advance` it can be stopped or saved."""

    backend: str
    task: Task
    answers: Answers
    first_steps = 1  # how many steps make a first slice that is surely short
    most_steps = 2**30
    evaluating = False  # inside an opaque objective or preconditioner
    reports: dict[str, Array]  # by port, with a row for each lane

    def __init__(self, task: Task) -> None:
        self.task = task
        self.trace: list[tuple[np.ndarray, np.ndarray]] = []  # lanes and their rows, oldest first

    def call_objective(self, x: Array, data: Sequence[Array], lanes: Array) -> tuple[Array, ...]:
        """Values and gradients; and the curvature's port, if the recipe has one."""
        box, objective = self.task.box, self.task.objective
        box = box.of_lanes(to_host(lanes)) if box and box.per_lane else box
        if self.task.settings.recipe.given_curvature:
            objective = objective.with_curvature  # type: ignore[union-attr]
        return self.call(objective, x, data, *filter(None, [box]))  # type: ignore[no-any-return]

    def call(self, users: Any, *args: Any) -> Any:
        self.evaluating = True
        found = users(*args)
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
