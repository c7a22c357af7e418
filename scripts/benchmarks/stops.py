"""The default stop: what it costs beside an absolute gtol, and how often a change of units changes its outcome."""

from collections import Counter
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

import gpucg
from gpucg.objectives.catalogue import catalogue
from gpucg.studies.tables import Table

UNITS = 12  # for each problem
OPTIONS: dict[str, Any] = {"backend": "numpy", "maxfev": 3000}  # compiling each problem would take longer
OUTCOMES = ("the same", "another minimum", "another status", "a false success")


def _outcomes(problem: gpucg.Problem, plain: Any, random: np.random.Generator) -> Iterator[str]:
    n = len(problem.x0)
    level = 10 ** random.uniform(-20, 20, UNITS)
    unit = 10 ** random.uniform(-10, 10, (UNITS, n if n <= 32 else 1)) * np.ones(n)
    solve: Any = partial(gpucg.minimize, method=plain.method, **OPTIONS)
    found = solve(lambda x, level, unit: level * problem(x / unit), problem.x0 * unit, data=(level, unit))
    value, polished = found.fun / level, solve(problem, found.x / unit, gtol=1e-9).fun
    slack = 1e-6 * (1 + abs(plain.fun))
    for status, own, lower in zip(found.status, value, polished, strict=True):
        if status == 0 and own - lower > slack:
            yield "a false success"
        elif status != plain.status:
            yield "another status"
        else:
            yield "another minimum" if status == 0 and abs(own - plain.fun) > slack else "the same"


def units() -> Iterator[Table]:
    rows = []
    for size in (6, 48):
        counts, costs, random = Counter[str](), [], np.random.default_rng(0)
        for entry in catalogue():
            problem = entry.at(size if size in entry.sizes else entry.sizes.nearest(size)[-1])
            if problem.start is None or (len(problem.x0) > 32) != (size > 32):
                continue
            plain, absolute = (gpucg.minimize(problem, gtol=gtol, **OPTIONS) for gtol in (None, 1e-6))
            costs += [plain.nfev / absolute.nfev] * (plain.success and absolute.success)
            counts.update(_outcomes(problem, plain, random))
        rows.append([size, counts.total(), *(counts[name] for name in OUTCOMES), np.exp(np.mean(np.log(costs)))])
    yield Table("The catalogue in other units", ["n, about", "runs", *OUTCOMES, "evaluations / those with gtol"], rows)
