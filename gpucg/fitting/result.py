"""What `fit` returns, in memory or read from its file on demand."""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ..backends.task import Answers
from ..base.arrays import cupy, host_copies
from ..base.display import SHOWN_ROWS, Columns, frame, status_names
from ..base.resources import require
from ..base.status import Status
from ..solving.result import Answered, History, Lane, Trace, best_lane, describe_counts
from ..store import hdf
from ..sweeps.summary import stored_trace
from .coordinates import Coordinates

# For each column: how many axes of n parameters a fit's entry has, and its type unless that is the solver's.
COLUMNS: dict[str, tuple[int, type | None]] = {
    "x": (1, None),
    "fun": (0, None),
    "grad_norm": (0, None),
    "nit": (0, np.int32),
    "nfev": (0, np.int32),
    "status": (0, np.int8),
    "stderr": (1, None),
    "covariance": (2, None),
    "chi2": (0, None),
    "dof": (0, np.int32),
}


@dataclass(repr=False)
class Fit(Answered):
    """Each of its arrays has the leading shape of `y`, and is one fit's entry if there was one fit.

    x, params: the parameters, along a last axis in the order of `names`; and by name.
    stderr, covariance: 0 for a fixed parameter, NaN for one on a bound, infinite for one that is undetermined.
    chi2, dof: the sum of the losses, or the Poisson deviance; the points used, less the free parameters.
    fun, grad_norm, nit, nfev, status, success: as from `minimize`.
    """

    problem: dict[str, Any]
    options: dict[str, Any]
    _summary: dict[str, Any]
    _columns: Mapping[str, Any] | None  # with a row for each fit; None in a copy that has yet to open its file
    _trace: Trace | None = None
    _labels: Any = None
    _device: int | None = None  # the GPU that held y, if one did
    path: Path | None = None
    _coordinates: Coordinates | None = None  # of y's axes, if they are named; a file holds its own
    _on_device: dict[str, Any] = field(default_factory=dict, init=False, compare=False)  # the columns asked for so far
    _absolute_path: Path | None = field(default=None, init=False, compare=False)  # as the working folder may change

    def __post_init__(self) -> None:
        self._absolute_path = self.path and self.path.absolute()

    @classmethod
    def in_file(cls, file: Any, path: Path) -> "Fit":
        records = (hdf.record(file, name) for name in ("problem", "options", "summary"))
        labels = hdf.stored_labels(file)
        return cls(next(records), next(records), next(records), file, stored_trace(file), labels, path=path)

    names = property(lambda self: tuple(self.problem["names"]))
    shape = property(lambda self: tuple(self.problem["shape"]))
    backend = property(lambda self: self._summary["backend"])
    method = property(lambda self: self._summary["method"])
    fallback = property(lambda self: self._summary["fallback"])
    missing = property(lambda self: self._summary["missing"], doc="How many points were left out, in all.")
    undetermined = property(lambda self: self._summary["undetermined"], doc="In how many fits each parameter was.")

    @property
    def labels(self) -> list[str] | None:
        """Of the rows of y's table, or None."""
        if self._columns is None:
            self._open()
        return None if self._labels is None else list(self._labels[:])

    def __getstate__(self) -> dict[str, Any]:
        """A copy opens any file for itself, when it needs to."""
        state: dict[str, Any] = vars(self) | {"_on_device": {}}
        if self.path:
            state |= {"_columns": None, "_trace": None, "_labels": None, "path": self._absolute_path or self.path}
        return state

    def _open(self) -> Mapping[str, Any]:
        if self._columns is None and self.path:
            file, kind = hdf.open_own(self.path)
            stored = Fit.in_file(file, self.path) if kind == "fit" else None
            if stored is None or stored._records() != self._records():
                file.close()
                raise ValueError(f"another run has replaced {self.path}, and these fits with it")
            vars(self).update(vars(stored))
        if not self._columns:
            raise ValueError(f"{self.path} has been closed; open it again with gpucg.load")
        return self._columns

    def _records(self) -> str:
        return json.dumps([self.problem, self.options, self._summary])

    def _column(self, name: str) -> Any:
        values = self._open()[name][()]
        values = values.reshape((*self.shape, *values.shape[1:]))
        if not values.ndim:
            return Status(values.item()) if name == "status" else values.item()
        if self._device is None:
            return np.asarray(values)
        if name not in self._on_device:
            with cupy().cuda.Device(self._device):
                self._on_device[name] = cupy().asarray(values)
        return self._on_device[name]

    stderr = property(lambda self: self._column("stderr"))
    covariance = property(lambda self: self._column("covariance"))
    chi2 = property(lambda self: self._column("chi2"))
    dof = property(lambda self: self._column("dof"))

    @property
    def params(self) -> dict[str, Any]:
        x = self.x
        return {name: x[..., k] if self.shape else float(x[k]) for k, name in enumerate(self.names)}

    @property
    def counts(self) -> dict[Status, int]:
        return {status: self._summary["counts"].get(status.name, 0) for status in Status}

    @property
    def best(self) -> Lane:
        """The successful fit with the lowest `fun`. Its `lane` counts the fits row by row."""
        answers = Answers(*(self._open()[name] for name in Answers._fields))
        return best_lane(answers._replace(fun=answers.fun[()], status=answers.status[()]))

    @property
    def message(self) -> str:
        whole = describe_counts(self.counts, "fits") if self.shape else f"{self.status.name}: {self.status.message}"
        return "; ".join([whole, *self._summary["notes"]])

    def _labels_of(self, start: int, stop: int) -> list[str]:
        """Those of y's table, or else the fits' places. `start` and `stop` count the fits row by row."""
        rows = range(math.prod(self.shape))[start:stop]
        if self._labels is not None:
            return list(self._labels[rows.start : rows.stop])
        if not rows:
            return []
        places = np.unravel_index(np.arange(rows.start, rows.stop), self.shape or (1,))
        return [" ".join(map(str, place)) for place in zip(*(axis.tolist() for axis in places), strict=True)]

    def _fit_columns(self, rows: slice) -> Columns:
        x, stderr, status, chi2, dof = (self._open()[name][rows] for name in ("x", "stderr", "status", "chi2", "dof"))
        pairs = (
            own for k, name in enumerate(self.names) for own in ((name, x[:, k]), (f"{name}_stderr", stderr[:, k]))
        )
        labels = self._labels_of(*rows.indices(math.prod(self.shape))[:2])
        return [("label", labels), *pairs, ("chi2", chi2), ("dof", dof), ("status", status_names(status))]

    def to_frame(self) -> Any:
        """A pandas DataFrame with a row for each fit, indexed by its label or its place."""
        (_, labels), *columns = self._fit_columns(slice(None))
        if self._labels is None and len(self.shape) > 1:
            return frame(columns, require("pandas", "tables").MultiIndex.from_product([*map(range, self.shape)]))
        return frame(columns, None if self._labels is None else labels)

    def to_dataset(self) -> Any:
        """An xarray Dataset over the fits' axes, with y's coordinates: each parameter, its error, and the rest."""
        rows = self._open()
        names = ("x", "stderr", "covariance", "chi2", "dof", "status")
        columns = {name: np.array(rows[name][()]).reshape(self.shape + rows[name].shape[1:]) for name in names}
        coordinates = Coordinates.stored(rows) if self.path else self._coordinates
        coordinates = coordinates or Coordinates.plain(len(self.shape), self.labels)
        dataset = coordinates.dataset(self.names, columns | {"success": columns["status"] == Status.CONVERGED.value})
        return dataset.assign_attrs(model=self.problem["problem"], message=self.message)

    def _preview(self) -> tuple[str, Columns, int]:
        title = f"Fit of {self.problem['problem']:.60}"
        if self.shape:
            return f"{title}, shape {self.shape}", self._fit_columns(slice(SHOWN_ROWS)), math.prod(self.shape)
        columns = [("parameter", self.names), ("value", self._open()["x"][0]), ("stderr", self._open()["stderr"][0])]
        return f"{title}: chi2 = {self.chi2:.6g}, dof = {self.dof}", columns, len(self.names)

    def history(self, fit: int | tuple[int, ...] = 0) -> History:
        self._open()
        if self._trace is None:
            raise ValueError("no trace was kept; fit with trace='scalars' or trace='x'")
        fit = host_copies(fit)
        return self._trace.history(int(np.ravel_multi_index(fit, self.shape)) if isinstance(fit, tuple) else fit)

    def close(self) -> None:
        if self.path and self._columns:
            self._columns.close()  # type: ignore[attr-defined]

    def __enter__(self) -> "Fit":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        title = f"Fit of {self.problem['problem']:.60}"
        if self.shape:
            return f"<{title}, shape {self.shape}, parameters {', '.join(self.names)}: {self.message}>"
        errors = self._open()["stderr"][0]
        values = (
            f"{name} = {value:.7g} ± {error:.2g}"
            for (name, value), error in zip(self.params.items(), errors, strict=True)
        )
        return f"<{title}: {', '.join(values)}; chi2 = {self.chi2:.6g}, dof = {self.dof}; {self.message}>"
