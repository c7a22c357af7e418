"""Fits from first chunk to last, gathered in memory or published as a file."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..backends import cpu
from ..backends.structs import row_format
from ..backends.task import Run
from ..base.arrays import as_array, on_gpu, to_host
from ..base.resources import check_memory
from ..base.status import CODES, Status
from ..solving.fallback import Reasons, on_first_that_works
from ..solving.result import Trace, by_status, describe_tests
from ..solving.solve import Watcher, progress_of
from ..store import hdf
from ..store.flat import Flat
from ..store.journal import Arrays, Journal
from ..sweeps import identity
from ..sweeps.chunked import Chunked, Record
from ..sweeps.chunks import group, piece
from ..sweeps.options import SweepOptions
from ..sweeps.summary import default_gtol_of, write_lanes
from .chunks import Plan
from .coordinates import Coordinates
from .model import Model
from .objective import Curve
from .result import COLUMNS, Fit

SHOWN = ("best", "median", "worst")  # the fits whose data and curve a file keeps


class Subject(NamedTuple):
    """What is fitted, as far as the solving does not need to know."""

    model: Model
    curve: Curve
    shape: tuple[int, ...]
    labels: Sequence[str] | None
    device: int | None  # the GPU that holds y, if one does
    coordinates: Coordinates | None


class Fitter(Chunked[Fit]):
    kind, unit = "fit", "fits"
    plan: Plan

    def __init__(self, plan: Plan, subject: Subject, p0: np.ndarray, data: list[Flat], options: SweepOptions) -> None:
        super().__init__(plan.request, p0, data, options)
        self.plan, self.subject, self.each = plan, subject, plan.spread.count if plan.spread else 1
        self.size = options.chunk or max(1, self.size // self.each)
        self.finished, self.lowest = 0, np.nan

    def run(self) -> Fit:
        """Makes one chunk of all the fits where it can, so that no result is copied and a GPU's copies can overlap.

        Whether it can depends on the back end, so one that takes over from another decides afresh.
        """
        if not self._only_memory_divides():
            return super().run()
        plan, ordinary = self.plan, self.size

        def attempt(backend: str, reasons: Reasons) -> Fit:
            self.plan = replace(plan, request=replace(plan.request, backend=backend), reasons=reasons)
            self.size, self.finished = self.lanes if self._reads_in_place(backend) else ordinary, 0
            return self._without_file()

        return on_first_that_works(self.request, attempt)

    def _only_memory_divides(self) -> bool:
        """Whether there are several chunks for no other reason than to bound the copies of data that are in memory."""
        request, how = self.request, self.options
        asked = how.chunk or how.out or how.client or how.may_end_early
        if asked or self.lanes <= self.size or self.plan.spread or request.calls_back or request.tracing:
            return False
        return all(map(_is_in_memory, self.data))

    def _reads_in_place(self, backend: str) -> bool:
        """Whether this back end can take all the fits at once without a copy of all their data on the host."""
        arrays = [as_array(item.source) for item in self.data]
        if backend == "cuda":
            return all(rows.flags.c_contiguous for rows in arrays)
        if any(map(on_gpu, arrays)):
            return False
        packed = backend == "cpu" and self.plan.points <= cpu.FITTED_WIDEST
        return all(cpu.is_native(rows, self.request.dtype) or (packed and row_format(rows)) for rows in arrays)

    def _describe(self, digests: bool = True) -> tuple[Record, Record]:
        """The `problem` and `options` records. Only a file needs the digests of the problem, to be resumed."""
        plan, model, request = self.plan, self.subject.model, self.request
        if digests:
            problem, options = super()._describe()
        else:
            problem = {"problem": request.name, "n": request.n, "starts": self.lanes}
            options = identity.describe_options(request)
        problem |= {"names": list(model.names), "shape": list(self.subject.shape), "points": model.points}
        options |= {"loss": plan.misfit.loss, "f_scale": plan.misfit.f_scale, "absolute_sigma": plan.absolute_sigma}
        options["starts each"] = self.each
        if plan.spread:
            options["seed or box digest"] = identity.digest(plan.spread.places, plan.spread.box)
        return problem, options

    def _without_file(self) -> Fit:
        if self.options.resume:
            raise ValueError("resume needs out, the file to continue")
        n, (problem, options) = self.request.n, self._describe(digests=False)
        needed = self.lanes * (n * n + 3 * n + 9) * self.request.dtype.itemsize
        check_memory(needed, f"keeping {self.lanes:,} fits", "give out=, a file for them")
        columns, traces = dict[str, np.ndarray](), list[Arrays]()

        def keep(chunk: Arrays) -> None:
            for name, values in ((name, chunk[name]) for name in COLUMNS):
                if len(values) == self.lanes:
                    columns[name] = values
                    continue
                if name not in columns:
                    columns[name] = np.empty((self.lanes, *values.shape[1:]), values.dtype)
                columns[name][self.finished : self.finished + len(values)] = values
            traces.append(group(chunk, "trace/"))

        summary = self._fit(options, keep)
        *_, labels, device, coordinates = self.subject
        return Fit(problem, options, summary, columns, _joined(traces), labels, device, _coordinates=coordinates)

    def _into_file(self, journal: Journal, problem: Record, options: Record) -> Fit:
        self.plan = replace(self.plan, request=self.request)
        summary = self._fit(options, lambda chunk: None)
        self._await_writing()

        def write(file: Any) -> None:
            hdf.stamp(file, self.kind, problem=problem, options=options, summary=summary)
            chunks = (journal.read(piece(k)) for k in range(-(-self.lanes // self.size)))
            write_lanes(file, chunks, COLUMNS, self.lanes, self.trace_rows)
            hdf.write_labels(file, self.subject.labels)
            if self.subject.coordinates:
                self.subject.coordinates.write(file)
            file.update(self._pictures(file))

        journal.publish(write, unfinished=bool(summary["counts"][Status.STOPPED.name]))
        return Fit.in_file(hdf.open_own(journal.out)[0], journal.out)

    def _read(self, file: Any, path: Path) -> Fit:
        return Fit.in_file(hdf.open_own(path)[0], path)

    def _fit(self, options: Record, keep: Callable[[Arrays], None]) -> Record:
        """Returns the summary."""
        counts, tallies, undetermined = (np.zeros(size, np.int64) for size in (CODES, 4, self.request.n))
        causes: dict[str, None] = {}
        with self._running() as chunks:
            for chunk in chunks:
                keep(chunk)
                counts[: len(chunk["counts"])] += chunk["counts"]
                tallies, undetermined = tallies + chunk["tallies"], undetermined + chunk["undetermined"]
                self.finished, causes = int(counts.sum()), causes | dict.fromkeys(chunk["notes"].tolist())
                if self._is_watched and not self.ended:
                    self.lowest = np.fmin.reduce(chunk.get("fun", []), initial=self.lowest)
                    self._report(self.finished, self.lowest)
        evaluations, missing, at_floor, self.trace_rows = tallies.tolist()
        named = {
            name: count for name, count in zip(self.subject.model.names, undetermined.tolist(), strict=True) if count
        }
        listed = (f"{name} in {count:,}" if self.subject.shape else name for name, count in named.items())
        notes = [f"undetermined: {', '.join(listed)}"] * bool(named) + list(causes)
        notes += [f"{missing:,} missing point{'s were' if missing > 1 else ' was'} left out"] * bool(missing)
        notes += [self.ended] * bool(self.ended and counts[Status.STOPPED])
        notes += describe_tests(int(counts[Status.CONVERGED]), at_floor, default_gtol_of(options), True, self.lanes)
        return {
            **dict(zip(("backend", "method"), chunk["ran on"].tolist(), strict=True)),
            "fallback": dict(chunk["fallback"].tolist()),
            "counts": {status.name: count for status, count in by_status(counts).items()},
            "evaluations": evaluations,
            "missing": missing,
            "undetermined": named,
            "notes": notes,
        }

    @property
    def _lane_bytes(self) -> int:
        n = self.request.n
        return super()._lane_bytes + (n * n + n + 1) * self.request.dtype.itemsize + 4

    def _solve(self, k: int) -> Arrays:
        def wants_stop(run: Run, before: int) -> bool:
            if self.ended or not self._is_watched:
                return bool(self.ended)
            finished, lowest = progress_of(run)
            return self._report(self.finished + (before + finished) // self.each, float(np.fmin(lowest, self.lowest)))

        eager = bool(self.ended or (self.options.callback and not k))
        start, stop, p0, data = self._job(k)
        return self.plan.run(start, stop, p0, data, Watcher(wants_stop=wants_stop, eager=eager))

    def _pictures(self, file: Any) -> Arrays:
        """The data and curves of three fits that succeeded, if any did, so that no plot has to run the model."""
        with np.errstate(all="ignore"):
            score = file["chi2"].astype(np.float32)[()] / np.maximum(file["dof"][()], 1, dtype=np.float32)
        usable = np.isfinite(score) & (file["status"][()] == Status.CONVERGED)
        ranked = np.flatnonzero(usable if usable.any() else np.isfinite(score))
        if not len(ranked):
            return {}
        score, middle = score[ranked], len(ranked) // 2
        chosen = ranked[[score.argmin(), np.argmax(score == np.partition(score, middle)[middle]), score.argmax()]]
        shown = [self._picture(int(k), file["x"][k]) for k in chosen]
        return {"picture/fit": chosen} | {
            f"picture/{name}": np.stack([own[name] for own in shown]) for name in shown[0]
        }

    def _picture(self, k: int, x: np.ndarray) -> Arrays:
        model, misfit, scale = self.subject.model, self.plan.misfit, self.request.x_scale
        rows = [to_host(item[k : k + 1]) for item in self.data]
        t, missing = model.variables([item[0] for item in rows]), misfit.missing(rows)
        single = isinstance(t, np.ndarray) and t.shape == (model.points,) and t.dtype.kind == "f"
        with np.errstate(all="ignore"):
            curve = self.subject.curve((x[None] / (1 if scale is None else scale)).astype(float), rows)[0]
        y = np.where(False if missing is None else missing, np.nan, rows[misfit.y].astype(float))[0]
        return {"t" if single else "point": t if single else np.arange(model.points), "y": y, "curve": curve}


def _is_in_memory(item: Flat) -> bool:
    """Whether any stretch of its rows is a view of memory, on the host or a GPU."""
    source = item.source
    plain = (type(source) is np.ndarray and item.path is None) or on_gpu(source)
    return plain and (len(item.leading) == 1 or bool(as_array(source).flags.c_contiguous))


def _joined(traces: Sequence[Arrays]) -> Trace | None:
    if not traces[0]:
        return None
    counts = np.concatenate([np.diff(trace.pop("offsets")) for trace in traces])
    columns = {name: np.concatenate([trace[name] for trace in traces]) for name in traces[0]}
    return Trace(np.concatenate([[0], np.cumsum(counts)]), columns)
