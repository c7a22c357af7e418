import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import gpucg
from gpucg.backends import cpu, cuda
from gpucg.backends.kernel import build
from gpucg.methods.settings import METHODS
from gpucg.solving.posing import prepare
from gpucg.solving.request import Options

ROOT = Path(__file__).parents[1]
COLUMNS = ("x", "fun", "grad_norm", "nit", "nfev", "status")
SEARCHING = [name for name, rule in METHODS.items() if not rule.gauss_newton]  # for any objective; `lm` takes squares


def exhaustive(*values):
    return pytest.param(*values, marks=pytest.mark.exhaustive)


def rosen(x):
    return np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def rosen_rows(x):
    """Values and gradients of the rows of a NumPy or CuPy array, by hand."""
    valley, gap = x[:, 1:] - x[:, :-1] ** 2, 1 - x[:, :-1]
    gradient = 0 * x
    gradient[:, :-1] = -400 * valley * x[:, :-1] - 2 * gap
    gradient[:, 1:] = gradient[:, 1:] + 200 * valley
    return (100 * valley**2 + gap**2).sum(axis=1), gradient


def rosen_pair(x):
    value, gradient = rosen_rows(x[None])
    return value[0], gradient[0]


def uniform(shape, low=-2, high=2, seed=0):
    return np.random.default_rng(seed).uniform(low, high, shape)


def complex_step(fun, x):
    return np.array([np.imag(fun(x + 1e-30j * unit)) for unit in np.eye(len(x))]).ravel() * 1e30


def compiled_value_and_grad(fun, x, backend, **options):
    """What a kernel computed at x. Its first step is along −g, which gives the gradient away."""
    path = gpucg.minimize(fun, x, backend=backend, method="sd", maxiter=1, gtol=0, trace="x", **options).history()
    if len(path.x) == 1:
        return path.fun[0], np.full(len(x), path.grad_norm[0])
    return path.fun[0], (path.x[0] - path.x[1]) / path.step[1]


def kernel_of(fun, n, backend="cpu", layout=None, **options):
    x0 = np.zeros((1, n))
    task = prepare(fun, n, x0, [], Options(**options)).task(backend, x0, [])
    return build(task, layout or {"cpu": cpu, "cuda": cuda}[backend].layout)


def planted(pattern, replacement):
    """A value for `card.tamper` that changes a solver's source. The test fails if the pattern is not there."""

    def tamper(source):
        if "gpucg_advance" not in source:
            return source
        changed, count = re.subn(pattern, replacement, source)
        if not count:
            pytest.fail(f"no fault was planted: the kernel's source no longer has {pattern!r}")
        return changed

    return tamper


def assert_same_bits(a, b, here=slice(None), there=slice(None)):
    for name in COLUMNS:
        np.testing.assert_array_equal(getattr(a, name)[here], getattr(b, name)[there], err_msg=name)


def environment(**extra):
    return {**os.environ, "PYTHONPATH": os.pathsep.join([str(ROOT), str(ROOT / "tests")]), **extra}


def python(code, **extra):
    """Runs code in a new process, and returns what it printed on both streams."""
    done = subprocess.run(
        [sys.executable, "-c", code], env=environment(**extra), capture_output=True, text=True, timeout=300
    )
    assert done.returncode == 0, done.stderr
    return done.stdout, done.stderr


def differences(fun, x, *rows):
    return np.array([(fun(x + 1e-6 * unit, *rows) - fun(x - 1e-6 * unit, *rows)) / 2e-6 for unit in np.eye(len(x))])


def assert_as_numpy(fun, x, *rows, tolerance=1e-6):
    """The trace has the function's own value and its differences' slope. Each of `rows` is one lane's data."""
    x = np.array(x, float)
    value, gradient = gpucg.value_and_grad(fun, x, data=tuple(row[None] for row in rows))
    slopes = differences(lambda z: float(fun(z, *(row.copy() for row in rows))), x)
    np.testing.assert_allclose(np.squeeze(value), float(fun(x.copy(), *rows)), rtol=tolerance * 1e-4, atol=1e-12)
    np.testing.assert_allclose(np.ravel(gradient), slopes, rtol=0, atol=tolerance * (1 + abs(slopes).max()))


def mixed(a):
    """A number that changes with each element and its place."""
    return np.sum(np.ravel(a) * np.cos(1 + np.arange(np.size(a))))
