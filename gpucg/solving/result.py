"""What a solve returns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ..backends.task import TRACE_SCALARS, Answers, Tracing
from ..base.arrays import Array, all_to_host, as_number, copy_into, namespace, to_host
from ..base.display import SHOWN_ROWS, SHOWN_VARIABLES, Columns, Shown, frame, status_names, variables
from ..base.status import CODES, Status

NAN_IN_DATA = "the data hold NaN: leave those points out, or add the terms up with np.nansum"
TRACE_TYPES = {"nit": np.int32, "nfev": np.int32, "restarted": np.bool_}


class History(NamedTuple):
    """One lane's path. Row 0 is the start; `x[k] = x[k−1] + step[k]·d` when every step is kept."""

    nit: np.ndarray
    fun: np.ndarray
    grad_norm: np.ndarray
    step: np.ndarray
    nfev: np.ndarray
    restarted: np.ndarray
    x: np.ndarray | None = None


class Trace(NamedTuple):
    """Flat columns, in memory or in a file. Lane k has the rows `offsets[k]:offsets[k + 1]`."""

    offsets: Any
    columns: dict[str, Any]

    @classmethod
    def assemble(cls, batches: Sequence[tuple[np.ndarray, np.ndarray]], answers: Answers, tracing: Tracing) -> "Trace":
        """Put rows in order. They arrive as lanes happen to step, and a later twin replaces an earlier."""
        nit, nfev = all_to_host([answers.nit, answers.nfev])
        nit = nit.astype(np.int64)
        counts = (-(-nit // tracing.every) + 1) * (1 if tracing.lanes is None else tracing.lanes)
        seen = nfev > 0
        offsets = np.concatenate([[0], np.cumsum(counts * seen)])
        n, dtype = answers.x.shape[1], answers.x.dtype
        table = np.empty((offsets[-1], len(TRACE_SCALARS) + n * tracing.with_x), dtype)
        whole_row = np.dtype((np.void, table.shape[1] * dtype.itemsize))
        for lanes, rows in batches:
            if not seen.all():
                lanes, rows = lanes[seen[lanes]], rows[seen[lanes]]
            steps = rows[:, 0].astype(np.int64)
            steps = steps if tracing.every == 1 else -(-steps // tracing.every)
            np.put(table.view(whole_row), offsets.take(lanes) + steps, np.ascontiguousarray(rows).view(whole_row))
        columns = {
            name: table[:, k].astype(TRACE_TYPES.get(name, dtype), copy=False) for k, name in enumerate(TRACE_SCALARS)
        }
        return cls(offsets, columns | ({"x": table[:, len(TRACE_SCALARS) :]} if tracing.with_x else {}))

    def history(self, lane: int) -> History:
        lane, lanes = as_number(lane), len(self.offsets) - 1
        if not -lanes <= lane < lanes:
            raise ValueError(f"there is no lane {lane}; the run has {lanes:,}")
        start, stop = self.offsets[lane % lanes : lane % lanes + 2]
        if start == stop:
            raise ValueError(f"lane {lane} was not traced")
        return History(**{name: np.array(column[start:stop]) for name, column in self.columns.items()})


class Lane(NamedTuple):
    """One lane's answer."""

    lane: int
    x: Any
    fun: float
    grad_norm: float
    nit: int
    nfev: int
    status: Status

    @property
    def success(self) -> bool:
        return self.status == Status.CONVERGED

    @property
    def rank(self) -> tuple[bool, float]:
        """A converged lane comes before any other; then the lower value."""
        return not self.success, self.fun if np.isfinite(self.fun) else np.inf


def lane_of(answers: Answers, k: int) -> Lane:
    x, scalars = answers.x[k], all_to_host(column[k : k + 1] for column in answers[1:])
    fun, grad_norm, nit, nfev, status = (column[0] for column in scalars)
    own_x = namespace(x).empty(x.shape, x.dtype)
    copy_into(own_x, x)
    return Lane(k, own_x, float(fun), float(grad_norm), int(nit), int(nfev), Status(int(status)))


def best_lane(answers: Answers) -> Lane:
    if not answers.fun.size:
        raise ValueError("there is no best lane: the run has none")
    fun, status = all_to_host([answers.fun, answers.status])
    converged = status == Status.CONVERGED.value
    lane = np.where(converged if converged.any() else np.isfinite(fun), fun, np.inf).argmin()
    return lane_of(answers._replace(fun=fun, status=status), int(lane))


def status_counts(status: Array) -> np.ndarray:
    status = to_host(status)
    failed = status[status != Status.CONVERGED.value]
    counts = np.bincount(failed, minlength=CODES).astype(np.int64)
    counts[Status.CONVERGED] = len(status) - len(failed)
    return counts


def by_status(counts: np.ndarray) -> dict[Status, int]:
    return {status: int(counts[status]) for status in Status}


def count_at_floor(answers: Answers, gtol: float) -> int:
    """The lanes that converged though their gradient is not small."""
    status, grad_norm = all_to_host([answers.status, answers.grad_norm])
    return int(np.count_nonzero((status == Status.CONVERGED.value) & (grad_norm > grad_norm.dtype.type(gtol))))


def describe_tests(converged: int, at_floor: int, gtol: float | None, moved: bool, lanes: int) -> list[str]:
    """Which test ended the lanes that converged. `gtol` is None for the absolute one, which is then the only one."""
    if not converged or gtol is None:
        return ["the start already met gtol: if it is no minimum, leave gtol out"] * bool(converged and not moved)
    tests = {
        f"the gradient is at most {gtol:g}": converged - at_floor,
        "the gradient is at its rounding floor": at_floor,
    }
    both = all(tests.values())
    ways = [f"in {count:,} {test}" if both else test for test, count in tests.items() if count]
    unmoved = ["the start passed that test as it was: if it is no minimum, it lies on a plateau"] * (not moved)
    subject = "where they converged, " * (converged < lanes)
    return [f"{subject}the step still to go is small, and {', and '.join(ways)}", *unmoved]


def describe_counts(counts: Mapping[Status, int], unit: str = "lanes") -> str:
    parts = [f"{counts[Status.CONVERGED]:,} of {sum(counts.values()):,} {unit} converged"]
    return "; ".join(parts + [f"{counts[s]:,} {s.name}: {s.message}" for s in Status if s and counts[s]])


def lane_columns(answers: Answers, rows: slice, most_variables: int | None = None) -> Columns:
    """`answers` may be on disk or on a GPU."""
    status, *others = (to_host(own[rows]) for own in (answers.status, *answers[1:-1]))
    x = to_host(answers.x[rows, : most_variables and most_variables + 1])
    return [
        ("status", status_names(status)),
        *zip(Answers._fields[1:-1], others, strict=True),
        *variables(x, most_variables),
    ]


class Answered(Shown):
    """The answers by name, wherever they are kept."""

    def _column(self, name: str) -> Any:
        raise NotImplementedError

    x = property(lambda self: self._column("x"))
    fun = property(lambda self: self._column("fun"))
    grad_norm = property(lambda self: self._column("grad_norm"))
    nit = property(lambda self: self._column("nit"))
    nfev = property(lambda self: self._column("nfev"))
    status = property(lambda self: self._column("status"))
    success = property(lambda self: self._column("status") == 0)


@dataclass(frozen=True, repr=False)
class Result(Answered):
    """Each of `x`, `fun`, `grad_norm`, `nit`, `nfev`, `status` and `success` has one entry per lane,
    or is that one entry when a single problem was given.
    """

    _answers: Answers
    backend: str
    method: str
    _single: bool = False
    _trace: Trace | None = None
    _opaque: bool = False
    fallback: dict[str, str] = field(default_factory=dict)  # why each faster back end was not used
    _note: str = ""
    _default_gtol: float | None = None  # None if the test was absolute
    _reports: dict[str, Array] = field(default_factory=dict)  # by port; zero for a lane that never began

    def _column(self, name: str) -> Any:
        if not self._single:
            return getattr(self._answers, name)
        return self._answers.x[0] if name == "x" else getattr(self._first, name)

    @property
    def _first(self) -> Lane:
        return lane_of(self._answers._replace(x=self._answers.x[:, :0]), 0)

    @property
    def best(self) -> Lane:
        """The converged lane with the lowest value; if none converged, the lowest of all."""
        return best_lane(self._answers)

    @property
    def message(self) -> str:
        counts, nit = by_status(status_counts(self._answers.status)), to_host(self._answers.nit)
        parts = [f"{self.status.name}: {self.status.message}" if self._single else describe_counts(counts)]
        at_floor = count_at_floor(self._answers, self._default_gtol or 0)
        tests = describe_tests(counts[Status.CONVERGED], at_floor, self._default_gtol, bool(nit.any()), len(nit))
        if self._single and self._default_gtol and tests:
            parts = [f"{self.status.name}: {tests.pop(0)}"]
        parts += [*tests, *[self._note] * bool(self._note)]
        if self._opaque and counts[Status.PRECISION_LIMIT]:
            parts.append("check that jac is the gradient of the objective")
        parts += [f"ran on {self.backend} because {why}" for why in self.fallback.values() if "does not fit" in why][:1]
        return "; ".join(parts)

    def history(self, lane: int = 0) -> History:
        if self._trace is None:
            raise ValueError("no trace was kept; solve with trace='scalars' or trace='x'")
        return self._trace.history(lane)

    def to_frame(self) -> Any:
        """A pandas DataFrame with a row for each lane."""
        return frame(lane_columns(self._answers, slice(None))).rename_axis("lane")

    def _preview(self) -> tuple[str, Columns, int]:
        (lanes, n), first = self._answers.x.shape, lane_columns(self._answers, slice(SHOWN_ROWS), SHOWN_VARIABLES)
        best = f", best f = {self.best.fun:.10g} in lane {self.best.lane:,}" if lanes > 1 else ""
        return f"Result of {self.method} on {self.backend}, n = {n:,}{best}", first, lanes

    def __repr__(self) -> str:
        best = f", best f = {self.best.fun:.10g}" if len(self._answers.fun) else ""
        return f"<Result of {self.method} on {self.backend}{best}: {self.message}>"
