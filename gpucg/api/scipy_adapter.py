"""gpucg as a `method=` of `scipy.optimize.minimize`."""

import inspect
import warnings
from collections.abc import Callable
from dataclasses import fields, replace
from typing import Any

import numpy as np

from ..backends.task import TRACE_SCALARS, Run
from ..base.arrays import to_host
from ..base.status import Status
from ..methods.step import INVERSE
from ..objectives.opaque import Batched
from ..objectives.traced import Objective, evaluator
from ..solving.posing import prepare, starts_and_data
from ..solving.request import Options, Request
from ..solving.solve import Watcher, solve

# SciPy's CG reports these codes; 99 is its mark for a callback's StopIteration.
_CODES = {Status.CONVERGED: 0, Status.MAXITER: 1, Status.MAXFEV: 1, Status.PRECISION_LIMIT: 2, Status.STOPPED: 99}
_UNUSED = ("eps", "finite_diff_rel_step", "c1", "c2", "workers")


def scipy_method(
    fun: Callable[..., Any],
    x0: Any,
    args: tuple[Any, ...] = (),
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    tol: float | None = None,
    disp: bool = False,
    return_all: bool = False,
    **options: Any,
) -> Any:
    """Use as `scipy.optimize.minimize(f, x0, method=gpucg.scipy_method)`.

    `options` takes those of SciPy's CG and those of `gpucg.minimize`.
    """
    from scipy.optimize import OptimizeResult, OptimizeWarning

    if constraints is not None and not (isinstance(constraints, tuple | list) and not constraints):
        raise ValueError("gpucg takes bounds, but no other constraints; use SLSQP, or substitute variables")
    if hess is not None or hessp is not None:
        warnings.warn("gpucg does not use hess or hessp", RuntimeWarning, stacklevel=3)
    cg = {name: options.pop(name, None) for name in _UNUSED}
    if strange := options.keys() - {option.name for option in fields(Options)}:
        warnings.warn(f"Unknown solver options: {', '.join(sorted(strange))}", OptimizeWarning, stacklevel=3)
    if bounds is not None and not hasattr(bounds, "lb"):  # SciPy's are always pairs
        bounds = [tuple(pair) if np.iterable(pair) else pair for pair in bounds]
    watched = bool(callback or return_all)
    given = Options(
        **{
            "gtol": tol,
            **{k: v for k, v in options.items() if k not in strange},
            "args": args,
            "jac": jac,
            "bounds": bounds,
        }
    )
    if watched:
        given = replace(given, trace="x")
    if cg["c1"] is not None or cg["c2"] is not None:
        given = replace(given, line_search="strong-wolfe")
    start = starts_and_data(np.ravel(x0), ())[0]
    calls = 0

    def counted(*given: Any) -> Any:
        nonlocal calls
        calls += 1
        return fun(*given)

    try:
        request = prepare(fun, start.shape[1], start, [], given)
    except Exception:  # whatever stops the trace, calling the function is the way on; its own errors come again
        if jac is not None:
            raise
        request = prepare(counted, start.shape[1], start, [], replace(given, jac="central"))
        steps = {"absolute_step": cg["eps"], "relative_step": cg["finite_diff_rel_step"]}
        request = replace(request, objective=replace(request.objective, **steps))  # type: ignore[type-var]
    request = replace(request, wolfe=(cg["c1"], cg["c2"]), reports=True)

    scale = 1 if request.x_scale is None else request.x_scale
    path: list[np.ndarray] = [request.box.clip(start / scale)[0] * scale if request.box else start[0].copy()]
    steps_seen = 0

    def wants_stop(run: Run, before: int) -> bool:
        nonlocal steps_seen
        rows = [row for _, batch in run.trace for row in batch]
        run.trace.clear()
        for row in rows:
            if row[0] > steps_seen:
                steps_seen, x = row[0], row[len(TRACE_SCALARS) :] * scale
                path.extend([x.copy()] * return_all)
                try:
                    if callback and _takes_result(callback):
                        callback(intermediate_result=OptimizeResult(x=x, fun=float(row[1])))
                    elif callback:
                        callback(x)
                except StopIteration:
                    return True
        return False

    runs: list[Run] = []
    watcher = Watcher(runs.append, wants_stop, stepwise=True, takes_trace=True) if watched else Watcher(runs.append)
    found = solve(request, start, [], watcher, single=True)
    z, box = (found.x / scale)[None], [request.box] * (isinstance(request.objective, Batched) and bool(request.box))
    gradient = request.objective(z, [], *box)[1][0] / scale
    evaluations = found.nfev + 1  # one more gives the gradient that SciPy's result carries
    result = OptimizeResult(
        x=found.x,
        fun=found.fun,
        jac=gradient,
        nit=found.nit,
        nfev=calls or evaluations,
        njev=evaluations,
        status=_CODES.get(found.status, 3),
        success=found.success,
        message=found.message,
        **({"allvecs": path} if return_all else {}),
    )
    if (inverse := _inverse_hessian(request, runs[-1], z)) is not None:
        result.hess_inv = inverse
    if disp:
        print(f"{result.message}\n  f = {result.fun:.10g} after {result.nit} iterations and {result.nfev} evaluations")
    return result


def _inverse_hessian(request: Request, run: Run, z: np.ndarray) -> Any:
    """As SciPy's methods give it: a matrix from those that keep one, and an operator from L-BFGS."""
    from scipy.optimize import LbfgsInvHessProduct

    n, recipe, objective = request.n, run.task.settings.recipe, request.objective
    scale = np.ones(n) * (1 if request.x_scale is None else request.x_scale)
    if recipe.rule.second_order and isinstance(objective, Objective):
        hessian = np.zeros((n, n))
        hessian[np.tril_indices(n)] = np.ravel(evaluator(objective.roots("hessian"))(z.T, objective.arrays, [])[2:])
        root = np.sqrt(np.where(hessian.diagonal() > 0, hessian.diagonal(), 1))
        unit = np.nan_to_num(hessian / root / root[:, None], posinf=0, neginf=0)  # so that no unit is taken for zero
        return np.linalg.pinv(unit + np.tril(unit, -1).T, hermitian=True) * np.outer(scale / root, scale / root)
    if INVERSE not in run.reports:
        return None
    rows = to_host(run.reports[INVERSE])[0].reshape(-1, n).astype(np.float64)
    if not recipe.pairs:
        return (rows[:n] + rows[:n].T) / 2 * np.outer(scale, scale)
    s, y = np.split(rows, 2)
    used = np.vecdot(s, y) > 0
    return LbfgsInvHessProduct(s[used] * scale, y[used] / scale)


def _takes_result(callback: Callable[..., Any]) -> bool:
    try:
        return set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:
        return False
