"""One chunk of fits, from its data to its errors. This is all that a remote worker runs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..backends.task import Answers
from ..base.arrays import Array, namespace, to_host
from ..base.status import Status
from ..methods import errors
from ..solving.request import Request
from ..solving.result import Result, count_at_floor, status_counts
from ..solving.solve import Watcher, solve
from ..store.journal import Arrays
from ..sweeps.chunks import trace_arrays
from .called import Called
from .causes import out_of_range, why_not_finite
from .losses import Misfit
from .objective import TracedMisfit
from .starts import Spread


@dataclass(frozen=True)
class Plan:
    request: Request
    misfit: Misfit
    points: int
    absolute_sigma: bool
    spread: Spread | None = None

    def run(
        self, start: int, stop: int, p0: np.ndarray, data: Sequence[Array], watcher: Watcher | None = None
    ) -> Arrays:
        """The summary first and the fits last, so that a resumed run can read the summary alone."""
        request = replace(self.request, box=self.request.box and self.request.box.of_lanes(slice(start, stop)))
        if request.trace_lanes is not None:
            request = replace(request, trace_lanes=request.trace_lanes - start)
        result, answers, reports = self._best_of_starts(request, start, p0, data, watcher)
        if not reports:
            answers, reports = self._errors_at(answers, replace(request, backend=result.backend), p0, data)
        fixed = self._fixed(request)
        self._fill_unstarted(answers, reports, fixed, data)
        notes = (
            [out_of_range(request.dtype)]
            if self._mark_underflows(result.backend, answers, reports, fixed, data)
            else []
        )
        notes += why_not_finite(self.misfit, answers, data) + ([] if start else self._doubts_of_jac(answers, data))

        missing, n = reports[errors.MISSING][:, 0].astype(np.int32), request.n
        columns = {
            "stderr": reports[errors.STDERR],
            "covariance": reports[errors.COVARIANCE].reshape(-1, n, n),
            "chi2": self.misfit.chi2_per_f * answers.fun,
            "dof": np.einsum("ij->i", fixed, dtype=np.int32) + (self.points - n) - missing,
        }
        totals = answers.nfev.sum(dtype=np.int64), missing.sum(dtype=np.int64)
        at_floor = count_at_floor(answers, result._default_gtol or np.inf)
        undetermined = reports[errors.UNDETERMINED][np.flatnonzero(answers.status == Status.UNDETERMINED.value)]
        summary = {
            "ran on": np.array([result.backend, result.method]),
            "counts": status_counts(answers.status),
            "fallback": np.array(list(result.fallback.items()), str),
            "notes": np.array(notes, str),
            "tallies": np.array([*totals, at_floor, result._trace.offsets[-1] if result._trace else 0]),
            "undetermined": np.count_nonzero(undetermined, 0),
        }
        return summary | answers._asdict() | columns | trace_arrays(result._trace)

    def _best_of_starts(
        self, request: Request, start: int, p0: np.ndarray, data: Sequence[Array], watcher: Watcher | None
    ) -> tuple[Result, Answers, Arrays]:
        """The result of all starts; and each fit's answer, with the reports of its errors if the method makes them."""
        spread, fits, x0 = self.spread, len(data[0]), p0
        request = (
            self._with_errors(request, p0, data) if self.request.settings("cpu").recipe.rule.gauss_newton else request
        )
        if spread:
            lanes = np.repeat(np.arange(fits), spread.count)
            box, inputs = request.box and request.box.of_lanes(lanes), request.fit and request.fit.of_lanes(lanes)
            request, x0 = replace(request, box=box, fit=inputs), spread.around(p0, start, start + fits)
            data = [namespace(rows).repeat(rows, spread.count, axis=0) for rows in data]
        result = solve(request, x0, data, watcher)
        answers, reports = result._answers, _reports_of(result, request)
        if spread:
            best, nfev = spread.best(answers), np.einsum("ij->i", answers.nfev.reshape(fits, -1))
            answers = Answers(*(column.take(best, 0) for column in answers))._replace(nfev=nfev)
            reports = {name: rows.take(best, 0) for name, rows in reports.items()}
        return result, answers, reports

    def _errors_at(
        self, answers: Answers, request: Request, p0: np.ndarray, data: Sequence[Array]
    ) -> tuple[Answers, Arrays]:
        """For another method's answers, the status and reports that one evaluation by `lm` gives."""
        given = replace(request.given, method="lm", options=None, maxiter=0)
        request = replace(request, given=given, tracing=None, preconditioner=None)
        request = self._with_errors(request, p0, data, answers.status)
        result = solve(request, answers.x, data)
        return answers._replace(status=result._answers.status), _reports_of(result, request)

    def _with_errors(
        self, request: Request, p0: np.ndarray, data: Sequence[Array], status: np.ndarray | None = None
    ) -> Request:
        """The request whose lanes report their errors. `status` is how the fits ended, if they have already."""
        objective, scale, rows = request.objective, request.x_scale, {errors.P0: p0}
        if scale is not None:
            rows = {errors.P0: p0 / scale, errors.X_SCALE: np.broadcast_to(scale, (1, request.n))}
        if status is not None:
            rows[errors.GIVEN_STATUS] = status[:, None]
        if isinstance(objective, TracedMisfit):
            objective = replace(objective, gives_totals=True)
        else:
            rows |= self._totals(data)
        with np.errstate(over="ignore"):
            rows = {name: np.ascontiguousarray(values, request.dtype) for name, values in rows.items()}
        by_scatter = not self.absolute_sigma and self.misfit.loss != "poisson"
        inputs = errors.FitInputs(self.points, self.misfit.chi2_per_f, by_scatter, rows)
        return replace(request, objective=objective, fit=inputs)

    def _totals(self, data: Sequence[Array], fits: slice | np.ndarray = slice(None)) -> Arrays:
        """The `DATA_TOTALS` of these fits, computed on the host."""
        rows = {item: to_host(data[item][fits]).astype(float, copy=False) for item in self.misfit.reads}
        with np.errstate(over="ignore"):
            totals = zip(errors.DATA_TOTALS, np.broadcast_arrays(*self.misfit.totals(rows)), strict=True)
        return {name: np.array(total)[:, None] for name, total in totals}

    @staticmethod
    def _fixed(request: Request) -> np.ndarray:
        """Which parameters are fixed: one row for all fits, or one for each."""
        none = np.zeros((1, request.n), bool)
        return none | (request.box.low == request.box.high) if request.box else none

    def _fill_unstarted(self, answers: Answers, reports: Arrays, fixed: np.ndarray, data: Sequence[Array]) -> None:
        """Gives reports to the fits that a stopped run never evaluated."""
        if not answers.nfev.all():
            unstarted = np.flatnonzero(answers.nfev == 0)
            reports[errors.MISSING][unstarted] = self._totals(data, unstarted)[errors.MISSING]
            _clear_errors(reports, unstarted, fixed)

    def _mark_underflows(
        self, backend: str, answers: Answers, reports: Arrays, fixed: np.ndarray, data: Sequence[Array]
    ) -> bool:
        """Returns whether any fit's squares were too small for its type.

        A lane cannot tell a dark frame from data that vanished on their way to it, since they were narrowed to float32
        or a GPU flushed them to zero. Such fits fail here.
        """
        y, tiny = data[self.misfit.y], np.flatnonzero(reports[errors.TINY_SQUARES][:, 0] != 0)
        dark = tiny[reports[errors.Y_NORM][tiny, 0] == 0]
        may_vanish = y.dtype.kind == "f" and (y.dtype.itemsize > answers.x.dtype.itemsize or backend == "cuda")
        vanished = dark[(abs(to_host(y[dark])) > 0).any(1)] if len(dark) and may_vanish else dark[:0]
        if len(vanished):
            answers.status[vanished] = Status.PRECISION_LIMIT
            _clear_errors(reports, vanished, fixed)
        return len(tiny) > len(dark) - len(vanished)

    def _doubts_of_jac(self, answers: Answers, data: Sequence[Array]) -> list[str]:
        """From the first fit."""
        objective, scale, box = self.request.objective, self.request.x_scale, self.request.box
        if not (isinstance(objective, Called) and callable(objective.jac)):
            return []
        x, rows = answers.x[:1] / (1 if scale is None else scale), [item[:1] for item in data]
        wrong = [objective.args[0].names[k] for k in objective.wrong_slopes(x, rows, box and box.of_lanes(slice(1)))]
        return [f"jac is not the model's slope by {', '.join(wrong)}, so the errors are wrong"] * bool(wrong)


def _reports_of(result: Result, request: Request) -> Arrays:
    """What the lanes reported, with any totals that the host gave them. Nothing if no errors were asked for."""
    given = request.fit.rows if request.fit else {}
    return {name: given[name] for name in errors.DATA_TOTALS if name in given} | result._reports


def _clear_errors(reports: Arrays, fits: np.ndarray, fixed: np.ndarray) -> None:
    """Sets the errors of these fits to NaN, and those of their fixed parameters to zero."""
    fixed = fixed[fits] if len(fixed) > 1 else fixed
    reports[errors.STDERR][fits] = np.where(fixed, 0, np.nan)
    covariance = np.where(fixed[:, None] | fixed[:, :, None], 0, np.nan)
    reports[errors.COVARIANCE][fits] = covariance.reshape(len(fixed), fixed.shape[1] ** 2)
