"""Preconditioners in each form, fused or called."""

import numpy as np
import pytest
import scipy.sparse
from helpers import assert_same_bits, exhaustive, kernel_of, rosen, rosen_rows, uniform
from scipy import optimize
from scipy.sparse.linalg import LinearOperator, splu

import gpucg
from gpucg import Status
from gpucg.methods.directions import OWN_METRIC
from gpucg.methods.settings import METHODS


def string(n):
    """−u″ + u³ = load on (0, 1): its energy, the solution to O(h²), and the stiffness matrix."""
    h = 1 / (n + 1)
    t = h * np.arange(1, n + 1)
    solution = np.sin(np.pi * t)
    load = np.pi**2 * solution + solution**3

    def energy(u):
        return np.sum(np.diff(np.pad(u, 1)) ** 2) / (2 * h) + h * np.sum(u**4 / 4 - load * u)

    return energy, solution, scipy.sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(n, n)).tocsc() / h


@pytest.mark.parametrize("method", ["auto", "lbfgs"])
def test_a_fine_mesh(method):
    energy, solution, stiffness = string(100_000)
    result = gpucg.minimize(energy, np.zeros(100_000), precondition=splu(stiffness).solve, method=method)
    assert (result.success, result.backend) == (True, "cpu")
    assert result.nfev <= 40
    np.testing.assert_allclose(result.x, solution, atol=1e-6)


ENERGY, SOLUTION, STIFFNESS = string(40)
INVERSE = np.linalg.inv(STIFFNESS.toarray())
FORMS = {
    "dense": INVERSE,
    "sparse": scipy.sparse.csr_array(INVERSE),
    "function": lambda g: INVERSE @ g,
    "operator": LinearOperator((40, 40), splu(STIFFNESS).solve),
    "factors": splu(STIFFNESS),
    "untraceable": lambda g: INVERSE @ np.asarray(g, float),
}


def check(result):
    assert np.all(result.success)
    assert np.max(result.nfev) <= 30
    np.testing.assert_allclose(result.x - SOLUTION, 0, atol=1e-3)


@pytest.mark.parametrize("form", FORMS)
def test_each_form(form):
    check(gpucg.minimize(ENERGY, uniform((3, 40), 0, 0.1), precondition=FORMS[form], method="lbfgs"))
    hosted = "ROUTINE bool resume" in kernel_of(ENERGY, 40, precondition=FORMS[form]).source
    assert hosted == (form in ("operator", "factors", "untraceable"))


@pytest.mark.parametrize("method", ["dk", exhaustive("lbfgs")])
def test_fused_in_every_kernel_shape(executor, method):
    check(gpucg.minimize(ENERGY, uniform((5, 40), 0, 0.1), precondition=INVERSE, method=method, backend=executor))


@pytest.mark.parametrize("shape", ["cpu core", "cpu staged", "block global", "grid"])
def test_called_in_every_kernel_shape(shape, card, force):
    x0 = uniform((3, 40), 0, 0.1)
    result = gpucg.minimize(ENERGY, x0, precondition=FORMS["factors"], method="dk", backend=force(shape), trace="x")
    check(result)
    np.testing.assert_allclose([ENERGY(x) for x in result.history(1).x], result.history(1).fun)


@pytest.mark.parametrize("called", [False, True])
def test_with_an_opaque_objective_and_bounds(called, backend):
    diagonal = np.linspace(1, 3, 5)
    precondition = (lambda g: diagonal * np.asarray(g, float)) if called else diagonal
    options = {"jac": True, "batched": True, "bounds": (0, [2, 2, 0.5, 2, 2]), "backend": backend}
    result = gpucg.minimize(rosen_rows, uniform((4, 5), 0, 1), precondition=precondition, **options)
    peer = optimize.minimize(rosen, np.zeros(5), bounds=optimize.Bounds(*options["bounds"]), tol=1e-14)
    assert result.success.all()
    np.testing.assert_allclose(result.x - peer.x, 0, atol=1e-4)


@pytest.mark.parametrize("method", [name for name in METHODS if name not in OWN_METRIC])
def test_it_is_a_change_of_variables(method):
    """With P = L·Lᵀ and exact searches, the path is that of the plain method on f(L·z)."""
    factor = np.tril(uniform((4, 4), 0, 0.3)) + np.eye(4)
    matrix, start = np.diag([1.0, 2, 4, 7]) + 0.4, np.array([1.0, -2, 0.5, 1.5])
    options = {"method": method, "line_search": "bunday", "gtol": 0, "maxiter": 3, "trace": "x", "backend": "numpy"}
    mine = gpucg.minimize(lambda x: x @ matrix @ x, factor @ start, precondition=factor @ factor.T, **options)
    plain = gpucg.minimize(lambda z: factor @ z @ matrix @ (factor @ z), start, **options)
    np.testing.assert_allclose(mine.history().x, plain.history().x @ factor.T, atol=1e-7)


@pytest.mark.parametrize("method", ["dk", "shanno", "hz", "lbfgs"])
def test_the_identity_changes_no_step(method):
    options = {"method": method, "gtol": 0, "maxiter": 12, "trace": "x", "backend": "numpy"}
    mine, plain = (gpucg.minimize(rosen, uniform(6), precondition=given, **options) for given in (np.ones(6), None))
    np.testing.assert_allclose(mine.history().x, plain.history().x, atol=1e-8)


def test_x_scale_leaves_its_meaning_alone():
    check(gpucg.minimize(ENERGY, np.zeros(40), precondition=INVERSE, x_scale=uniform(40, 0.1, 9), backend="numpy"))


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ([1, 0, 1], "not positive definite: element 1"),
        ([[1, 2, 0], [2, 1, 0], [0, 0, 1]], "not positive definite: it has an eigenvalue"),
        (lambda g: -g, "not positive definite"),
        (lambda g: g * np.nan, "not finite"),
        (lambda g: g[:2], "must return 3 real numbers"),
        (np.eye(4), r"shape \(4, 4\)"),
        ("jacobi", "real numbers"),
    ],
)
def test_bad_ones(given, words):
    with pytest.raises((ValueError, TypeError), match=words):
        gpucg.minimize(rosen, np.zeros(3), precondition=given)


def test_a_method_with_its_own_is_refused():
    with pytest.raises(ValueError, match="use lbfgs or a CG rule"):
        gpucg.minimize(rosen, np.zeros(3), precondition=np.ones(3), method="bfgs")


def test_one_that_shows_itself_indefinite_on_the_way(backend):
    signs = np.where(np.arange(40) == 7, -1.0, 1)
    result = gpucg.minimize(ENERGY, np.zeros(40), precondition=lambda g: signs * g, backend=backend)
    assert result.status == Status.INDEFINITE
    assert "not positive definite" in result.message


def test_its_exception_keeps_the_work(tmp_path, backend):
    calls = []

    def fragile(g):
        g = np.asarray(g, float)
        calls.append(None)
        if len(calls) == 5:
            raise KeyError
        return INVERSE @ g

    options = {"precondition": fragile, "backend": backend, "method": "dk"}
    with pytest.raises(KeyError):
        gpucg.minimize(ENERGY, np.zeros((1, 40)), out=tmp_path / "run.h5", **options)
    resumed = gpucg.minimize(ENERGY, np.zeros((1, 40)), out=tmp_path / "run.h5", resume=True, **options)
    assert_same_bits(resumed, gpucg.minimize(ENERGY, np.zeros((1, 40)), **options))


def test_a_function_that_masks_a_variable_is_refused():
    mask = np.arange(40) != 7
    with pytest.raises(ValueError, match="element 7 of its result is always zero"):
        gpucg.minimize(lambda x: np.sum((x - 1) ** 2), np.zeros(40), precondition=lambda g: mask * g)
