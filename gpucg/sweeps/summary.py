"""What a sweep found, in memory or read lazily from its run file."""

import contextlib
import json
from collections.abc import Container, Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ..backends.task import Answers
from ..base.display import SHOWN_ROWS, SHOWN_VARIABLES, Columns, frame
from ..base.status import Status
from ..base.text import counted
from ..solving.result import Answered, History, Lane, Trace, describe_counts, lane_columns, lane_of
from ..store import hdf
from .minima import Minima


@dataclass(repr=False)
class Sweep(Answered):
    """With a run file, `x`, `fun`, `grad_norm`, `nit`, `nfev` and `status` act as arrays, read on demand."""

    problem: dict[str, Any]
    options: dict[str, Any]
    backend: str
    method: str
    counts: dict[Status, int]
    evaluations: int
    best: Lane
    minima: Minima
    saddles: Minima
    dropped: int = 0  # converged lanes whose minimum was too high for the bounded table
    notes: list[str] = field(default_factory=list)
    path: Path | None = None
    _file: Any = None
    labels: Any = None  # of the lanes, if their table had any
    _absolute_path: Path | None = field(default=None, init=False, compare=False)  # as the working folder may change

    def __post_init__(self) -> None:
        self._absolute_path = self.path and self.path.absolute()

    @property
    def lanes(self) -> int:
        return sum(self.counts.values())

    @property
    def unseen(self) -> float:
        """Good and Turing's estimate of the chance that one more start finds a new minimum.

        Once the table has been cut, every lane left out of it counts as new, so this is an upper estimate.
        """
        return (int(np.count_nonzero(self.minima.count == 1)) + self.dropped) / self.lanes

    @property
    def message(self) -> str:
        return "; ".join([describe_counts(self.counts), *self.notes])

    def _open(self) -> Any:
        if self.path is None:
            raise ValueError("only the summary was kept; give out= to keep every lane")
        if not self._file:
            file, kind = hdf.open_own(self._absolute_path or self.path)
            stored = (file.attrs["problem"], hdf.record(file, "summary")["evaluations"]) if kind == "run" else None
            if stored != (json.dumps(self.problem), self.evaluations):
                file.close()
                raise ValueError(f"another run has replaced {self.path}, and this one's lanes with it")
            self._file = file
        return self._file

    def __getstate__(self) -> dict[str, Any]:
        """A copy opens the file for itself, when it needs to."""
        state = vars(self) | {"_file": None, "path": self._absolute_path or self.path}
        if self.labels is not None and not isinstance(self.labels, list):  # they are read on demand
            with contextlib.nullcontext() if self._file else self:
                state["labels"] = list(hdf.stored_labels(self._open())[:])
        return state

    def _column(self, name: str) -> Any:
        from ..store.column import Column  # h5py is slow to import

        return Column(self._open()[name].id, readonly=True)

    @property
    def _is_merged(self) -> bool:
        return bool(len(self.minima) + len(self.saddles))

    def _point_columns(self) -> Columns:
        points, kinds = self.minima + self.saddles, ["minimum"] * len(self.minima) + ["saddle"] * len(self.saddles)
        labels = [] if self.labels is None else [("label", [self.labels[lane] for lane in points.lane])]
        return [("kind", kinds), *points._columns(), *labels]

    def _lane_columns(self, rows: slice) -> Columns:
        answers = Answers(*(self._open()[name] for name in Answers._fields))
        labels = [] if self.labels is None else [("label", self.labels[rows])]
        return [("lane", np.arange(*rows.indices(self.lanes))), *lane_columns(answers, rows), *labels]

    def to_frame(self, lanes: bool = False) -> Any:
        """A pandas DataFrame of the minima and saddles; or of every lane, as also where the lanes were not merged."""
        if lanes or (self.path and not self._is_merged):
            return frame(self._lane_columns(slice(None))).set_index("lane")
        return frame(self._point_columns())

    def _preview(self) -> tuple[str, Columns, int]:
        title = f"Sweep of {self.problem['problem']:.60} by {self.method} on {self.backend}: "
        title += f"{self._minima} and {counted(len(self.saddles), 'saddle')}, " * self._is_merged
        return (
            f"{title}best f = {self.best.fun:.10g}",
            self.minima[:SHOWN_ROWS]._columns(SHOWN_VARIABLES),
            len(self.minima),
        )

    @property
    def _minima(self) -> str:
        return counted(len(self.minima), "minimum", "minima")

    def history(self, lane: int = 0) -> History:
        trace = stored_trace(self._open())
        if trace is None:
            raise ValueError("no trace was kept; solve with trace='scalars' or trace='x'")
        return trace.history(lane)

    def close(self) -> None:
        if self._file:
            self._file.close()

    def __enter__(self) -> "Sweep":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<Sweep of {self.problem['problem']}: {self._minima}, best f = {self.best.fun:.10g}; {self.message}>"


def default_gtol_of(options: Mapping[str, Any]) -> float | None:
    """None for a run with the absolute test, which is what one with no record of its stop had."""
    return options["gtol"] if options.get("stop") == "scale-free" else None


def stored_trace(file: Any) -> Trace | None:
    group = file.get("trace")
    return (
        None if group is None else Trace(group["offsets"], {name: group[name] for name in group if name != "offsets"})
    )


def write_lanes(
    file: Any, chunks: Iterable[Mapping[str, np.ndarray]], columns: Container[str], lanes: int, trace_rows: int
) -> None:
    """These columns of all the chunks, and their traces."""
    lane = row = 0
    for chunk in chunks:
        for name, values in chunk.items():
            at, length = (row, trace_rows) if name.startswith("trace/") else (lane, lanes)
            if name == "trace/offsets":
                at, length, values = lane, lanes + 1, values + row
            elif name not in columns and not name.startswith("trace/"):
                continue
            dataset = file.get(name)
            if dataset is None:
                dataset = file.create_dataset(name, (length, *values.shape[1:]), values.dtype)
            dataset[at : at + len(values)] = values
        lane, row = lane + len(chunk["fun"]), row + len(chunk.get("trace/fun", ()))


def write_summary(file: Any, sweep: Sweep, extras: Mapping[str, np.ndarray]) -> None:
    """With `write_lanes`, format version 1, which docs/sweeps.md describes."""
    summary = {name: getattr(sweep, name) for name in ("backend", "method", "evaluations", "dropped", "notes")}
    summary |= {"counts": {status.name: count for status, count in sweep.counts.items()}, "best_lane": sweep.best.lane}
    hdf.stamp(file, "run", problem=sweep.problem, options=sweep.options, summary=summary)
    for group in ("minima", "saddles"):
        file.update({f"{group}/{name}": values for name, values in vars(getattr(sweep, group)).items()})
    file.update(extras)
    hdf.write_labels(file, sweep.labels)


def read_run(file: Any, path: Path) -> Sweep:
    summary = hdf.record(file, "summary")
    minima, saddles = (
        Minima(**{name: values[()] for name, values in file[group].items()}) for group in ("minima", "saddles")
    )
    return Sweep(
        hdf.record(file, "problem"),
        hdf.record(file, "options"),
        summary["backend"],
        summary["method"],
        {status: summary["counts"].get(status.name, 0) for status in Status},
        summary["evaluations"],
        lane_of(Answers(*(file[name] for name in Answers._fields)), summary["best_lane"]),
        minima,
        saddles,
        summary["dropped"],
        summary["notes"],
        path,
        file,
        hdf.stored_labels(file),
    )
