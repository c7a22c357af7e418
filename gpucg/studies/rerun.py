"""The runs behind a paper's verdicts: its suite, other readings of its problems, and perturbed starts."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..objectives.catalogue import Problem, problem
from .study import COLUMNS, MAIN, Method, Perturbed, Study, plan

PERTURBED_STARTS = 9
SPREAD = 0.01  # below the last digit of a start such as (-1.2, 1)


def rerun(
    methods: Iterable[str] | Mapping[str, Method],
    problems: str | Iterable[Problem],
    readings: Mapping[str, str],
    *,
    out: str | os.PathLike[str] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: bool = False,
    **options: Any,
) -> Study:
    """The problems, with `readings` in place of some, from their own start and then from the perturbed ones.

    The suite itself is run as it stands, so that `out` is the study that `bench` would write, with more beside it.
    """
    suite = plan(methods, problems, **options)
    cases = [_as_read(case, readings) for case in suite.cases]
    changed = [k for k, case in enumerate(cases) if case is not suite.cases[k]]
    further = {"readings": replace(suite, cases=[cases[k] for k in changed])} if changed else {}
    further["perturbed"] = Perturbed(cases, suite.methods, PERTURBED_STARTS, SPREAD, suite.seed)
    studies = suite.run(further, out, resume, overwrite, progress)

    def joined(column: str) -> np.ndarray:
        own = getattr(studies[MAIN], column).copy()
        if changed:
            own[changed] = getattr(studies["readings"], column)
        return np.concatenate([own[:, :, :1], getattr(studies["perturbed"], column)], 2)

    return Study(list(suite.methods), [case.id for case in cases], studies[MAIN].sizes, *map(joined, COLUMNS))


def _as_read(case: Problem, readings: Mapping[str, str]) -> Problem:
    """A size that the reading does not take keeps the suite's problem: dixon below n = 10 is one short block."""
    assert case.n
    if case.id in readings and case.n in problem(readings[case.id]).sizes:
        return problem(readings[case.id], case.n)
    return case
