"""Levenberg-Marquardt through `minimize`."""

import numpy as np
import pytest
from helpers import assert_same_bits, exhaustive, kernel_of, uniform
from scipy import optimize

import gpucg
from gpucg import Status

T = np.linspace(0, 4, 37)


def misses(p, y):
    """Bumps of a fixed width, so many that there are n parameters, on a decay."""
    bumps = np.exp(-(((T[:, None] - np.linspace(0.5, 3.5, len(p) - 2)) * 3) ** 2))
    return p[0] * np.exp(-p[1] * T) + bumps @ p[2:] - y


def squares(p, y):
    return np.sum(misses(p, y) ** 2)


def drawn(n, lanes):
    truth = uniform((lanes, n), 0.5, 2)
    return np.array([misses(p, 0) for p in truth]) + np.random.default_rng(1).normal(0, 0.05, (lanes, len(T)))


def by_scipy(y, x0, **options):
    tight = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15}
    return np.array([optimize.least_squares(misses, x0, "cs", args=(own,), **tight, **options).x for own in y])


@pytest.mark.parametrize(
    ("n", "bounds"), [(4, None), (10, (0.9, 1.6)), exhaustive(4, (0.9, 1.6)), exhaustive(10, None)]
)
def test_every_kernel_shape(executor, n, bounds):
    y = drawn(n, 5)
    result = gpucg.minimize(squares, np.ones(n), data=y, bounds=bounds, backend=executor)
    assert result.method == "lm"
    assert result.success.all()
    np.testing.assert_allclose(result.x, by_scipy(y, np.ones(n), bounds=bounds or (-np.inf, np.inf)), atol=1e-5)


@pytest.mark.parametrize("n", [3, 6, 12])
def test_random_boxes_with_fixed_variables(n):
    random, y = np.random.default_rng(n), drawn(n, 40)
    low = random.uniform(0.2, 1.3, (40, n))
    high = low + random.uniform(0.1, 1.5, (40, n)) * (random.random((40, n)) > 0.15)
    result = gpucg.minimize(squares, np.ones(n), data=y, bounds=(low, high), backend="numpy")
    assert result.success.all()
    assert result.nfev.mean() < 12
    for x, own, ends in zip(result.x, y, zip(low, high + 1e-13, strict=True), strict=True):
        np.testing.assert_allclose(x, by_scipy([own], np.mean(ends, 0), bounds=ends)[0], atol=1e-5)


@pytest.mark.parametrize("backend", ["numpy", "cpu"])
def test_a_lane_depends_on_no_other(backend):
    y = drawn(4, 70)
    clean = gpucg.minimize(squares, np.ones(4), data=y, backend=backend)
    y[3, 5], y[9] = np.nan, 1e200
    dirty, others = gpucg.minimize(squares, np.ones(4), data=y, backend=backend, threads=1), np.r_[:3, 10:70]
    assert dirty.status[[3, 9]].tolist() == [Status.NON_FINITE] * 2
    assert_same_bits(clean, dirty, others, others)
    assert_same_bits(clean, gpucg.minimize(squares, np.ones(4), data=y[68:69], backend=backend), slice(68, 69))


def test_limits_traces_and_an_explicit_gtol(backend):
    y, x0 = drawn(4, 1), np.array([5.0, 9, -3, 0])
    for maxfev in range(1, 12):
        result = gpucg.minimize(squares, x0, data=y, maxfev=maxfev, trace="x", backend=backend)
        path = result.history()
        assert result.nfev <= maxfev
        assert result.success or result.status == Status.MAXFEV
        np.testing.assert_allclose(path.fun, [squares(x, y[0]) for x in path.x], rtol=1e-12)
        assert (np.diff(path.fun) < 1e-14).all()
        assert (path.x[0].tolist(), path.x[-1].tolist()) == (x0.tolist(), result.x[0].tolist())
    assert gpucg.minimize(squares, x0, data=y, maxiter=2, trace="x", backend=backend).nit == 2
    loose = gpucg.minimize(squares, x0, data=y, gtol=0.1, trace="x", backend=backend).history()
    assert loose.grad_norm[-1] <= 0.1 < loose.grad_norm[:-1].min()


def brown_dennis(x):
    t = np.arange(1, 21) / 5
    return (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2


def jennrich_sampson(x):
    t = np.arange(1.0, 11)
    return 2 + 2 * t - np.exp(t * x[0]) - np.exp(t * x[1])


def powell_singular(x):
    return np.stack([x[0] + 10 * x[1], 5**0.5 * (x[2] - x[3]), (x[1] - 2 * x[2]) ** 2, 10**0.5 * (x[0] - x[3]) ** 2])


# The first three least values are those that Moré, Garbow and Hillstrom (1981) print.
@pytest.mark.parametrize(
    ("residuals", "x0", "least"),
    [
        (brown_dennis, [25, 5, -5, -1], 85822.2),
        (jennrich_sampson, [0.3, 0.4], 124.362),
        (powell_singular, [3, -1, 0, 1], 0),
        (lambda p: p[0] + p[1] ** 2 * T - (2 - T), [1, 1], np.sum((T - 2) ** 2)),
        (lambda p: p[0] * p[1] * T - np.sin(T), [1, 2], np.sin(T) @ np.sin(T) - (T @ np.sin(T)) ** 2 / (T @ T)),
    ],
    ids=["large residuals", "singular at the answer", "singular and exact", "a square at zero", "a symmetry"],
)
def test_where_jtj_is_not_the_hessian(residuals, x0, least):
    result = gpucg.minimize(lambda x: np.sum(residuals(x) ** 2), x0, method="lm", backend="numpy")
    assert result.success
    assert result.nfev < 150
    np.testing.assert_allclose(result.fun, least, rtol=1e-5, atol=1e-20)


def test_a_plateau_is_no_success():
    y = 5 + np.cos(9 * T[1:]) / 100 + 0.1 * np.exp(-9 * T[1:])
    result = gpucg.minimize(lambda p: np.sum((p[0] * (1 - np.exp(-p[1] * T[1:])) - y) ** 2), [5, 10], backend="numpy")
    assert result.status == Status.PRECISION_LIMIT


def test_one_pass_over_the_data_and_no_jacobian():
    y = drawn(4, 1)[0]
    kernel = kernel_of(lambda p: np.sum((p[0] * np.exp(-(((T - p[1]) / p[2]) ** 2)) + p[3] - y) ** 2), 4)
    loops = [loop for s in kernel.program.statements() if hasattr(s, "loops") for loop in s.nest()]
    assert [len(loop.stores) for loop in loops if loop.axis.trips == len(T)] == [0]


@pytest.mark.parametrize("shape", ["cpu packed", "cpu core"])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("function", [np.exp, np.log])
def test_exp_and_log_of_a_row(force, shape, dtype, function):
    """A loop with many sums has its own. Each lane's f is the square of one value, at a place that moves along."""
    limits, random = np.finfo(dtype), np.random.default_rng(0)
    span = np.log(limits.max) / 2.01
    at = random.uniform(-span, span, 3000) if function is np.exp else np.exp(random.uniform(-span, span, 3000))
    odd = [0, -1, 1, 1 + limits.eps, 1 - limits.eps, np.inf, -np.inf, np.nan, 1e4, -1e4, limits.smallest_subnormal]
    at = np.concatenate([at, odd, random.uniform(0.5, 2, 1000)]).astype(dtype)
    place = np.eye(len(T), dtype=dtype)[np.arange(len(at)) % len(T)]
    x0 = np.c_[at, np.zeros((len(at), 4), dtype)]

    def fun(p, place):
        picked = np.where(place > 0, function(np.where(place > 0, p[0], 1)), 0)
        return np.sum((picked + np.polyval(p[1:], T) * np.sin(place * p[1] + 1)) ** 2)

    options = {"data": place, "maxiter": 0, "backend": force(shape)}
    with np.errstate(all="ignore"):
        expected = (function(at.astype(np.longdouble)) ** 2).astype(dtype)
    np.testing.assert_allclose(gpucg.minimize(fun, x0, **options).fun, expected, rtol=6 * limits.eps)


def test_as_a_method_of_scipy():
    (y,) = drawn(4, 1)
    found = optimize.minimize(squares, np.ones(4), args=(y,), method=gpucg.scipy_method)
    peer = optimize.least_squares(misses, found.x, "cs", args=(y,))
    np.testing.assert_allclose(found.x, peer.x, rtol=1e-6)
    np.testing.assert_allclose(found.hess_inv, np.linalg.inv(2 * peer.jac.T @ peer.jac), rtol=1e-5)
