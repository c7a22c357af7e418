"""One chunk of fits, from its data to its errors. This is all that a remote worker runs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..backends.task import Answers
from ..base.arrays import Array, namespace
from ..methods import errors
from ..solving.fallback import Reasons
from ..solving.request import Request
from ..solving.result import Result, count_at_floor, status_counts
from ..solving.solve import Watcher, solve, solve_on
from ..store.journal import Arrays
from ..sweeps.chunks import trace_arrays
from .called import Called
from .causes import out_of_range, why_not_finite
from .losses import Misfit
from .objective import TracedMisfit
from .reports import Reports, data_totals
from .starts import Spread


@dataclass(frozen=True)
class Plan:
    request: Request
    misfit: Misfit
    points: int
    absolute_sigma: bool
    spread: Spread | None = None
    reasons: Reasons | None = None  # why not a faster back end, if the caller chose this one and handles its failure

    def run(
        self, start: int, stop: int, p0: np.ndarray, data: Sequence[Array], watcher: Watcher | None = None
    ) -> Arrays:
        """Solves these fits. Their summary comes first in the arrays, so that a resumed run can read it alone."""
        request = replace(self.request, box=self.request.box and self.request.box.of_lanes(slice(start, stop)))
        if request.trace_lanes is not None:
            request = replace(request, trace_lanes=request.trace_lanes - start)
        result, answers, ports = self._best_of_starts(request, start, p0, data, watcher)
        if errors.STDERR not in ports:
            answers, ports = self._errors_at(answers, replace(request, backend=result.backend), p0, data)
        reports = Reports(answers.status, ports, request.box)
        reports.fill_stopped(self.misfit, data)
        underflowed = reports.mark_underflows(data[self.misfit.y], flushes_subnormals=result.backend == "cuda")
        notes = [out_of_range(request.dtype)] if underflowed else []
        if reports.clear_fits_without_data(answers, self.points):
            notes.append("a fit with no data has NaN for its parameters")
        notes += why_not_finite(self.misfit, answers, data) + ([] if start else self._doubts_of_jac(answers, data))
        totals = answers.nfev.sum(dtype=np.int64), reports.missing.sum(dtype=np.int64)
        at_floor = count_at_floor(answers, result._default_gtol or np.inf)
        summary = {
            "ran on": np.array([result.backend, result.method]),
            "counts": status_counts(answers.status),
            "fallback": np.array(list(result.fallback.items()), str),
            "notes": np.array(notes, str),
            "tallies": np.array([*totals, at_floor, result._trace.offsets[-1] if result._trace else 0]),
            "undetermined": reports.count_undetermined(),
        }
        columns = reports.columns(self.points) | {"chi2": self.misfit.chi2_per_f * answers.fun}
        return summary | answers._asdict() | columns | trace_arrays(result._trace)

    def _best_of_starts(
        self, request: Request, start: int, p0: np.ndarray, data: Sequence[Array], watcher: Watcher | None
    ) -> tuple[Result, Answers, Arrays]:
        """The result of all starts; and each fit's answer, with the reports of its errors if the method makes them."""
        spread, fits, x0 = self.spread, len(data[0]), p0
        request = self._with_errors(request, p0, data)
        totals = _totals_from_host(request)  # by fit, so taken before the starts multiply the lanes
        if spread:
            lanes = np.repeat(np.arange(fits), spread.count)
            box, inputs = request.box and request.box.of_lanes(lanes), request.fit and request.fit.of_lanes(lanes)
            request, x0 = replace(request, box=box, fit=inputs), spread.around(p0, start, start + fits)
            data = [namespace(rows).repeat(rows, spread.count, axis=0) for rows in data]
        if self.reasons is None:
            result = solve(request, x0, data, watcher)
        else:
            result = solve_on(request.backend, request, x0, data, watcher, reasons=self.reasons)
        answers, reports = result._answers, result._reports
        if spread:
            best, nfev = spread.best(answers), np.einsum("ij->i", answers.nfev.reshape(fits, -1))
            answers = Answers(*(column.take(best, 0) for column in answers))._replace(nfev=nfev)
            reports = {name: rows.take(best, 0) for name, rows in reports.items()}
        return result, answers, totals | reports

    def _errors_at(
        self, answers: Answers, request: Request, p0: np.ndarray, data: Sequence[Array]
    ) -> tuple[Answers, Arrays]:
        """For another method's answers, the status and reports that one evaluation by `lm` gives."""
        given = replace(request.given, method="lm", options=None, maxiter=0)
        request = replace(request, given=given, tracing=None, preconditioner=None)
        request = self._with_errors(request, p0, data, answers.status)
        result = solve(request, answers.x, data)
        return answers._replace(status=result._answers.status), _totals_from_host(request) | result._reports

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
            rows |= data_totals(self.misfit, data)
        with np.errstate(over="ignore"):
            rows = {name: np.ascontiguousarray(values, request.dtype) for name, values in rows.items()}
        by_scatter = not self.absolute_sigma and self.misfit.loss != "poisson"
        inputs = errors.FitInputs(self.points, self.misfit.chi2_per_f, by_scatter, rows)
        return replace(request, objective=objective, fit=inputs)

    def _doubts_of_jac(self, answers: Answers, data: Sequence[Array]) -> list[str]:
        """A note if the user's `jac` disagrees with differences of the model at the first fit's answer."""
        objective, scale, box = self.request.objective, self.request.x_scale, self.request.box
        if not (isinstance(objective, Called) and callable(objective.jac)):
            return []
        x, rows = answers.x[:1] / (1 if scale is None else scale), [item[:1] for item in data]
        wrong = [objective.args[0].names[k] for k in objective.wrong_slopes(x, rows, box and box.of_lanes(slice(1)))]
        return [f"jac is not the model's slope by {', '.join(wrong)}, so the errors are wrong"] * bool(wrong)


def _totals_from_host(request: Request) -> Arrays:
    """The `DATA_TOTALS` that the lanes are given and so do not report, with a row for each fit."""
    given = request.fit.rows if request.fit else {}
    return {name: given[name] for name in errors.DATA_TOTALS if name in given}
