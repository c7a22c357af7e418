"""Which functions of other libraries a trace patches, when, and for whom."""

import inspect
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.integrate
import scipy.linalg
import scipy.sparse
import scipy.special

import gpucg
from gpucg.tracing import diverting

ROOT = Path(gpucg.__file__).parents[1]


def patched_by(fun):
    seen = set()

    def watched(x):
        value = fun(x)
        seen.update(diverting._diverted)
        return value

    gpucg.value_and_grad(watched, [1.0, 2.0])
    assert not diverting._diverted
    return seen


def test_an_objective_of_whole_arrays_patches_nothing():
    matrix = np.eye(2)
    assert not patched_by(lambda x: np.sum(np.exp(matrix @ x)) + np.linalg.norm(x) + max(x[0], scipy.special.erf(x[1])))


def test_the_manual_lists_just_what_is_patched():
    section = (ROOT / "docs/tracing.md").read_text(encoding="utf-8").partition("## Patched functions")[2]
    listed = set()
    for home, names in re.findall(r"^\| `(\S+)` \| `(.+?)`", section.partition("\n## ")[0], re.MULTILINE):
        for name in names.split():
            function = eval(f"{home}.{name}", {"np": np, "scipy": scipy, "pandas": pd})
            listed.add(function if inspect.isfunction(function) else getattr(function, "__wrapped__", None))
    patched = patched_by(lambda x: np.sum([x[0], x[1]]))
    assert {f for f in patched if not f.__module__.startswith("cupy")} == set(filter(inspect.isfunction, listed))


def test_other_threads_find_the_functions_as_they_were():
    def look():
        functions = np.sum, np.linalg.norm, scipy.special.logsumexp
        return [*map(inspect.signature, functions)], np.sum([1, 2]), scipy.special.logsumexp([0.0, 0.0])

    def fun(x):
        value = scipy.special.logsumexp(x)
        with ThreadPoolExecutor(1) as pool:
            seen.append(pool.submit(look).result())
        return value

    before, seen = look(), []
    assert patched_by(fun)
    assert all(found == before for found in [*seen, look()])


def test_a_function_that_catches_everything_is_still_traced_with_the_patches():
    def fun(x):
        try:
            return scipy.special.logsumexp(x)
        except BaseException:
            return x[0]

    assert gpucg.value_and_grad(fun, [1.0, 1.0])[1] == pytest.approx([0.5, 0.5])


def test_a_numpy_that_has_moved_its_private_names_still_traces():
    code = """
import sys, numpy as np, numpy.ma
del np.clip.__wrapped__, np.ma.core._DomainedBinaryOperation, sys.modules["numpy._core._methods"]._std
import gpucg
assert list(gpucg.value_and_grad(lambda x: np.sum([x[0], np.clip(x, 0, 5)[1] ** 2]), [1.0, 2.0])[1]) == [1, 4]
"""
    subprocess.run([sys.executable, "-c", code], cwd=ROOT, check=True, timeout=300)


@pytest.mark.parametrize("listed", [list, np.array])
@pytest.mark.parametrize("function", [np.nan_to_num, np.amax, np.amin, np.ptp, np.median, np.nancumsum])
def test_nan_among_listed_values_is_met_as_numpy_meets_it(function, listed):
    def fun(x):
        return np.sum(function(listed([x[1], np.log(x[0]), 2 * x[1] + 1])))

    points = np.array([[1.5, 2.0], [-1.0, 2.0], [-1.0, -3.0], [20.0, 2.0]])
    with np.errstate(invalid="ignore"):
        np.testing.assert_allclose(gpucg.value_and_grad(fun, points)[0], [*map(fun, points)])
