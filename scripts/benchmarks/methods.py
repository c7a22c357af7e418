"""Evaluations on a wide suite, and the measurements that `auto` rests on."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

import gpucg
from gpucg.methods.newton import MOST_VARIABLES
from gpucg.objectives.catalogue import suites
from gpucg.objectives.record import trace
from gpucg.studies.tables import Table

from .gradients import GTOL
from .peers import cg_descent
from .timing import seconds
from .workloads import WORKLOADS, Array

MOST_CALLS = 20_000


def _cg_descent_calls(problem: gpucg.Problem) -> float:
    """Its calls for a value, a gradient or both; infinity if it does not solve the problem."""
    objective, calls = trace(problem.expression, len(problem.x0)), 0

    def both(g: Array, x: Array) -> float:
        nonlocal calls
        if (calls := calls + 1) > MOST_CALLS:
            raise TimeoutError
        value, g[:] = (part[0] for part in objective(x[None]))
        return float(value)

    with contextlib.suppress(TimeoutError):
        answer = cg_descent(len(problem.x0), memory=0)(both, problem.x0)
        return calls if abs(objective(answer[None])[1]).max() <= GTOL else np.inf
    return np.inf


def suite() -> Iterator[Table]:
    cases = [member.at(n) for member in suites()["andrei"].members() for n in (120, 600)]
    theirs = np.array([_cg_descent_calls(case) for case in cases])
    study = gpucg.bench(["auto", "lbfgs"], cases, gtol=GTOL, maxfev=MOST_CALLS, backend="cpu")
    rows: list[list[Any]] = [["CG_DESCENT, memory 0", np.isfinite(theirs).sum(), 1.0, "-"]]
    common = (study.status == 0).all(axis=(1, 2))
    for name, calls, times in zip(study.methods, study.cost("evaluations").T, study.cost("time").T, strict=True):
        both = np.isfinite(calls + theirs)
        rows.append(
            [
                name,
                np.isfinite(calls).sum(),
                np.exp(np.log(calls[both] / theirs[both]).mean()),
                1e6 * np.exp(np.log(times[common]).mean()),
            ]
        )
    yield Table(
        f"Suite andrei, {len(cases)} cases; geometric means",
        ["method", "solved", "calls / CG_DESCENT's", "µs a solve"],
        rows,
    )


CANDIDATES = ("newton", "bfgs", "ssbfgs", "lbfgs", "dk")
PROBLEMS = ("gen-rosenbrock", "ext-white-holst", "tridia", "ext-trigonometric", "engval1")


def auto() -> Iterator[Table]:
    rows = []
    for n in (2, 4, 8, 16, 32, 64):
        jobs = []
        for name in PROBLEMS:
            problem = gpucg.problem(name, n)
            x0 = problem.x0 + np.random.default_rng(0).uniform(-0.5, 0.5, (max(128, 16_000 // n), n))
            jobs.append(partial(gpucg.minimize, problem, x0))
        rows.append([f"five problems, n = {n}", *_compare(jobs, n)])
    for n in (4, 8, 32, 100):
        work = replace(WORKLOADS["regression"], n=n)
        rows.append([f"regression, n = {n}", *_compare([partial(work.solve, *work.inputs(256))], n)])
    yield Table("Time relative to the fastest (evaluations)", ["job", *CANDIDATES, "auto"], rows)


def _compare(jobs: list[Any], n: int) -> list[str]:
    skipped = int(n > MOST_VARIABLES)
    runs = [[partial(job, method=method, backend="cpu") for method in CANDIDATES[skipped:]] for job in jobs]
    times = np.exp(np.log([seconds(row, 3) for row in runs]).mean(0))
    calls = np.exp(np.log([[run().nfev.mean() for run in row] for row in runs]).mean(0))
    return [
        *"-" * skipped,
        *(f"{time:.2f} ({count:.0f})" for time, count in zip(times / times.min(), calls, strict=True)),
        jobs[0](backend="cpu").method,
    ]
