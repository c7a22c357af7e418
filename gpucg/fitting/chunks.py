"""One chunk of fits, from its data to its errors. This is all that a remote worker runs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..backends.task import Answers, Run
from ..base.arrays import Array, namespace, to_host
from ..base.status import Status
from ..solving.request import Request
from ..solving.result import Result, count_at_floor, status_counts
from ..solving.solve import Watcher, solve
from ..store.journal import Arrays
from ..sweeps.chunks import trace_arrays
from .called import Called
from .causes import out_of_range, why_not_finite
from .errors import Curvature, has_errors
from .losses import Misfit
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
        request, x0, rows, first = self.request, p0, data, start
        if spread := self.spread:
            lanes = np.repeat(np.arange(start, stop), spread.count)
            request, first = replace(request, box=request.box and request.box.of_lanes(lanes)), 0
            x0 = spread.around(p0, start, stop)
            rows = [namespace(own).repeat(own, spread.count, axis=0) for own in data]
        result, report = _solved(request, x0, rows, watcher or Watcher(), first)
        answers = result._answers
        if spread:
            best, nfev = spread.best(answers), answers.nfev.reshape(-1, spread.count).sum(1, np.int32)
            answers, report = Answers(*(own[best] for own in answers))._replace(nfev=nfev), report[best]
        if result.method != "lm":  # which makes the report in one evaluation
            report = _solved(self._at_rest(result.backend), answers.x, data, Watcher(), start)[1]
        columns, undetermined, missing, notes = self._errors(answers, report, p0, data, start)
        notes += why_not_finite(self.misfit, answers, data) + ([] if start else self._doubts_of_jac(answers, data))
        answers = answers._replace(status=columns.pop("status"))
        tallies = answers.nfev.sum(dtype=np.int64), missing, count_at_floor(answers, result._default_gtol or np.inf)
        summary = {
            "ran on": np.array([result.backend, result.method]),
            "counts": status_counts(answers.status),
            "fallback": np.array(list(result.fallback.items()), str),
            "notes": np.array(notes, str),
            "tallies": np.array([*tallies, result._trace.offsets[-1] if result._trace else 0]),
            "undetermined": undetermined.sum(1),
        }
        return summary | answers._asdict() | columns | trace_arrays(result._trace)

    def _at_rest(self, backend: str) -> Request:
        given = replace(self.request.given, method="lm", options=None, maxiter=0)
        return replace(self.request, given=given, backend=backend, tracing=None, preconditioner=None)

    def _errors(
        self, answers: Answers, report: np.ndarray, p0: np.ndarray, data: Sequence[Array], start: int
    ) -> tuple[Arrays, np.ndarray, int, list[str]]:
        """The further columns; the undetermined parameters, with a column for each fit; points left out; notes."""
        (lanes, n), misfit, status = answers.x.shape, self.misfit, answers.status
        box = self.request.box and self.request.box.of_lanes(slice(start, start + lanes))
        fixed = np.atleast_2d(box.low == box.high).T & np.ones((n, 1), bool) if box else np.zeros((n, 1), bool)
        missing = misfit.count_missing(data, lanes)
        dof, chi2 = (self.points - missing - (n - fixed.sum(0))).astype(np.int32), misfit.chi2_per_f * answers.fun

        def is_dark(which: np.ndarray) -> np.ndarray:
            return ~np.nan_to_num(to_host(data[misfit.y])[which]).any(1)  # type: ignore[no-any-return]

        with np.errstate(all="ignore"):
            curvature = Curvature(report, answers.x, p0, self.request.x_scale)
            factor = np.full(lanes, 2 / misfit.chi2_per_f, chi2.dtype)
            if not self.absolute_sigma and misfit.loss != "poisson":
                factor *= np.where(dof > 0, np.maximum(chi2, (curvature.noise / 8) ** 2) / dof, np.inf)
            undetermined = curvature.undetermined(status, factor, self.points, is_dark)
            lost = curvature.underflows(answers.fun, self.points, is_dark) & has_errors(status)
            status, factor[lost] = np.where(lost, np.int8(Status.PRECISION_LIMIT), status), np.nan
            undetermined &= ~lost
            covariance = curvature.covariance(status, factor, undetermined, fixed)
            stderr = np.sqrt(covariance.diagonal())
        columns = {"stderr": stderr, "covariance": covariance.transpose(2, 0, 1), "chi2": chi2, "dof": dof}
        columns["status"] = np.where(undetermined.any(0), np.int8(Status.UNDETERMINED), status)
        return columns, undetermined, int(missing.sum()), [out_of_range(chi2.dtype)] * bool(lost.any())

    def _doubts_of_jac(self, answers: Answers, data: Sequence[Array]) -> list[str]:
        """From the first fit."""
        objective, scale, box = self.request.objective, self.request.x_scale, self.request.box
        if not (isinstance(objective, Called) and callable(objective.jac)):
            return []
        x, rows = answers.x[:1] / (1 if scale is None else scale), [item[:1] for item in data]
        wrong = [objective.args[0].names[k] for k in objective.wrong_slopes(x, rows, box and box.of_lanes(slice(1)))]
        return [f"jac is not the model's slope by {', '.join(wrong)}, so the errors are wrong"] * bool(wrong)


def _solved(
    request: Request, x0: np.ndarray, data: Sequence[Array], watcher: Watcher, first: int
) -> tuple[Result, np.ndarray]:
    reports, lanes, n = {}, len(data[0]), request.n

    def keep(run: Run, before: int) -> None:
        if run.inverse is not None:
            reports[before] = to_host(run.inverse)

    wanted = replace(request, reports=request.settings("cpu").recipe.rule.gauss_newton)
    result = solve(wanted, x0, data, replace(watcher, ended=keep), first)
    if len(reports.get(0, ())) == lanes:
        return result, reports[0]
    report = np.zeros((lanes, n * (n + 1)), request.dtype)
    for before, part in reports.items():
        report[before : before + len(part)] = part
    return result, report
