"""Special functions, tables and matrices in kernels, against SciPy and NumPy."""

import numpy as np
import pytest
import scipy.linalg
from helpers import assert_as_numpy, assert_same_bits, compiled_value_and_grad, differences, mixed, uniform
from scipy import special

import gpucg

SIZES = np.concatenate([np.geomspace(1e-6, 1e4, 300), np.linspace(0.013, 30, 300)])
BOTH = np.concatenate([SIZES, -SIZES[SIZES < 20]])
SLOPES = {
    special.gammaln: special.digamma,
    special.digamma: lambda x: special.zeta(2, abs(x)) if x.min() > 0 else None,
    special.log_ndtr: lambda x: np.sqrt(2 / np.pi) / special.erfcx(-x / np.sqrt(2)),
    special.ndtr: lambda x: np.exp(-x * x / 2) / np.sqrt(2 * np.pi),
    special.erfc: lambda x: -2 * np.exp(-x * x) / np.sqrt(np.pi),
    special.gamma: lambda x: special.gamma(x) * special.digamma(x),
}


def at_each(fun, points, backend):
    found = gpucg.minimize(fun, points, maxiter=0, gtol=0, method="sd", backend=backend)
    return found.fun, found.grad_norm


@pytest.mark.parametrize("function", SLOPES, ids=lambda f: f.__name__)
def test_values_and_slopes_far_and_near(function, backend):
    x = SIZES if function is special.digamma else BOTH[BOTH < 150] if function is special.gamma else BOTH
    x = x[:: 10 if backend == "cuda" else 1]
    value, slope = at_each(lambda z: function(z[0]), x[:, None], backend)
    tiny = 1e-14 if function in (special.gammaln, special.digamma) else 1e-300  # these cross zero
    np.testing.assert_allclose(value, function(x), rtol=1e-12, atol=tiny)
    np.testing.assert_allclose(slope, abs(SLOPES[function](x)), rtol=1e-10, atol=tiny)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-12), (np.float32, 3e-5)])
def test_faddeeva_over_the_plane(backend, dtype, tolerance):
    x, y = np.r_[0, np.geomspace(1e-3, 1e10, 40), -np.linspace(0.1, 8, 40)], np.r_[0, np.geomspace(1e-9, 1e5, 15), -0.4]
    points = np.stack(np.meshgrid(x, y), -1).reshape(-1, 2)[:: 7 if backend == "cuda" else 1].astype(dtype)
    exact = special.wofz(points[:, 0].astype(float) + 1j * points[:, 1])
    for part in (np.real, np.imag):
        value = at_each(lambda p, part=part: part(special.wofz(p[0] + 1j * p[1])), points, backend)[0]
        size = abs(exact.real) * 10 + 1e-30 if part is np.real else abs(exact)  # Voigt's wings are exact too
        assert (abs(value - part(exact)) <= tolerance * np.where(points[:, 1] < 0, abs(exact), size)).all()


@pytest.mark.parametrize("sigma", [1, 0.04, 1e-6])
def test_voigt_keeps_its_slope_as_it_becomes_a_lorentzian(sigma):
    fun, x = lambda p: mixed(special.voigt_profile(np.linspace(-9, 9, 31) - p[0], sigma * p[1], p[2])), np.ones(3)
    np.testing.assert_allclose(gpucg.value_and_grad(fun, x)[1], differences(fun, x), atol=1e-8)


def algebra(n, count):
    def fun(x):
        a = np.sin(np.outer(np.arange(1, count * n * n + 1) ** 1.3, [1, 2, 3]) @ x).reshape(count, n, n)
        a = a + 0.4 * n**0.5 * np.eye(n)[::-1]
        factor = np.linalg.cholesky(a @ a.mT + np.eye(n))
        parts = np.linalg.solve(a, a[0, :, :2] ** 2), np.linalg.inv(a), np.prod(np.linalg.slogdet(a), 0), factor
        rest = scipy.linalg.solve_triangular(factor[0].T, a[0, 0]), np.linalg.det(a) ** 2 / n**n
        return sum(map(mixed, (*parts, *rest, np.linalg.solve(factor, a))))

    return fun


@pytest.mark.parametrize(("n", "count"), [(4, 2), (35, 1)])
def test_matrices_in_every_layout(executor, n, count):
    fun, x = algebra(n, count), np.array([0.3, 0.5, 0.9]) / n
    value, gradient = compiled_value_and_grad(fun, x, executor)
    expected = gpucg.value_and_grad(fun, x)[1]
    assert value == pytest.approx(fun(x), rel=1e-9)
    np.testing.assert_allclose(gradient, expected, atol=1e-6 * abs(expected).max())


@pytest.mark.parametrize("n", [1, 2, 3, 5])
def test_the_slopes_of_matrices(n):
    assert_as_numpy(algebra(n, 2), [0.03, 0.05, 0.09], tolerance=1e-5)


def test_only_the_named_triangle_is_read():
    def fun(x):
        a = x.reshape(3, 3) + 4 * np.eye(3)
        solved = [
            scipy.linalg.solve_triangular(a, x[:3], trans, True, unit) for trans in "NT" for unit in (False, True)
        ]
        factors = np.linalg.cholesky(a), np.linalg.cholesky(a, upper=True), scipy.linalg.cholesky(a)
        return mixed(np.array(solved)) + sum(map(mixed, factors)) + mixed(scipy.linalg.solve(a, x[3:6], assume_a="pos"))

    assert_as_numpy(fun, uniform(9, -1, 1))


def test_each_lane_has_its_own_pivots_and_a_singular_one_harms_no_other():
    def fun(x, a):
        return np.sum((np.linalg.solve(a * x[0], np.ones(4)) - 1) ** 2) + x[0] ** 2

    matrices = uniform((23, 4, 4))
    matrices[5] = 1
    found = gpucg.minimize(fun, [1.0], data=(matrices,))
    assert np.flatnonzero(~found.success).tolist() == [5]
    assert_same_bits(found, gpucg.minimize(fun, [1.0], data=(matrices[7:8],)), slice(7, 8))


def test_newton_has_the_curvature_of_a_likelihood():
    def fun(x):
        covariance = np.array([[x[0], x[1]], [x[1], 2.0]])
        white = np.linalg.solve(np.linalg.cholesky(covariance), [[1.0, 0.2], [0.5, -1.7]])
        return np.sum(white**2) + 2 * np.linalg.slogdet(covariance)[1]

    newton, bfgs = (gpucg.minimize(fun, [0.5, 0.1], method=name, gtol=1e-9) for name in ("newton", "bfgs"))
    np.testing.assert_allclose(newton.x, bfgs.x, atol=1e-8)
    assert newton.nit <= 4


@pytest.mark.parametrize("grid", [np.linspace(-1, 2, 500), np.linspace(-1, 1.26, 37) ** 3])
def test_a_shifted_template(grid, executor):
    def fun(p):
        return mixed(np.interp(p[1] * np.linspace(-2, 3, 45) - p[0], grid, np.sin(3 * grid), right=2))

    x = np.array([0.1234, 0.9])
    value, gradient = compiled_value_and_grad(fun, x, executor)
    assert value == pytest.approx(fun(x), rel=1e-12)
    np.testing.assert_allclose(gradient, differences(fun, x), rtol=1e-6)


def test_scipy_is_left_as_it_was():
    before = special.logsumexp.__code__, special.logsumexp.__kwdefaults__

    def fun(x):
        return special.logsumexp(x) + special.logsumexp([1.0, 2.0], keepdims=True)[0] * x[0] + float(x[0])

    with pytest.raises(TypeError, match="plain number"):
        gpucg.value_and_grad(fun, [1.0, 2.0])
    assert (special.logsumexp.__code__, special.logsumexp.__kwdefaults__) == before
