"""A fit's errors, which its lane computes: against exact arithmetic, and alike from every shape of kernel."""

from fractions import Fraction

import numpy as np
import pytest
from scipy import optimize

import gpucg
from gpucg import Status

T = np.linspace(0, 6, 40)
P0 = [10, 1, 1]


def decay(t, height, rate, floor):
    return height * np.exp(-rate * t) + floor


def noisy(fits):
    return decay(T, 20, 0.8, 3) + np.random.default_rng(0).normal(0, 0.4, (fits, len(T)))


def exact_normal_inverse(basis):
    """(BᵀB)⁻¹ by Gauss-Jordan elimination in rational numbers."""
    exact, n = np.vectorize(Fraction)(basis), basis.shape[1]
    rows = np.hstack([exact.T @ exact, np.eye(n, dtype=int).astype(object)])
    for k in range(n):
        pivot_row = rows[k] / rows[k, k]
        rows -= np.outer(rows[:, k], pivot_row)
        rows[k] = pivot_row
    return rows[:, n:].astype(float)


@pytest.mark.parametrize(("dtype", "offsets"), [("float64", [0, 30, 300, 1e6]), ("float32", [0, 2, 5, 300])])
def test_an_ill_conditioned_fit_loses_only_what_its_condition_takes(backend, dtype, offsets):
    """A parabola far from t = 0. The last is singular to within rounding."""
    t = (T + np.array(offsets)[:, None]).astype(dtype)
    y = 1 + T * T + np.sin(9 * T)
    found = gpucg.fit("a + b*t + c*t*t", t, [y] * 4, [1, 1, 1], absolute_sigma=True, dtype=dtype, backend=backend)
    assert (np.asarray(found.status) == Status.UNDETERMINED).tolist() == [False, False, False, True]
    for own_t, covariance in zip(t[:3], found.covariance, strict=False):
        basis = np.vander(own_t.astype(float), 3, increasing=True)
        condition = np.linalg.cond(basis / np.linalg.norm(basis, axis=0)) ** 2
        np.testing.assert_allclose(covariance, exact_normal_inverse(basis), rtol=4 * condition * np.finfo(dtype).eps)


def test_every_kind_of_error_side_by_side(executor):
    """Free, on a bound, fixed, with gaps, with no freedom, undetermined, underflowing and not finite."""
    y, low, high = noisy(8), np.full((8, 3), -np.inf), np.full((8, 3), np.inf)
    low[1, 2] = low[2, 2] = high[2, 2] = 4
    y[3, ::3], y[4, 3:], y[5], y[7, 9] = np.nan, np.nan, 0, np.inf
    y[4, :3] = decay(T[:3], 20, 0.8, 3)
    p0 = np.tile([10.0, 1, 1], (8, 1))
    y[6], p0[6, ::2] = 1e-170 * y[6], 1e-170 * p0[6, ::2]
    found = gpucg.fit(decay, T, y, p0, bounds=(low, high), x_scale=[8, 0.5, 2], backend=executor)

    assert found.status.tolist() == [0] * 5 + [Status.UNDETERMINED, Status.PRECISION_LIMIT, Status.NON_FINITE]
    assert found.dof.tolist() == [37, 37, 38, 23, 0, 37, 37, 37]
    assert (found.missing, found.undetermined["rate"]) == (14 + 37, 1)
    for k in 0, 3:
        expected = optimize.curve_fit(decay, T, y[k], P0, nan_policy="omit", xtol=1e-14, ftol=1e-14)[1]
        np.testing.assert_allclose(found.covariance[k], expected, rtol=1e-4)
    for k, mark in (1, np.nan), (2, 0):
        held = optimize.curve_fit(lambda t, a, b: decay(t, a, b, 4), T, y[k], P0[:2], xtol=1e-14, ftol=1e-14)[1]
        expected = np.pad(held * 38 / found.dof[k], (0, 1), constant_values=mark)
        np.testing.assert_allclose(found.covariance[k], expected, rtol=1e-4)
    assert np.isinf(found.covariance[4]).all()
    assert np.isinf([found.covariance[5, 1], found.covariance[5, :, 1]]).all()
    assert np.isnan(found.covariance[6:]).all()
    np.testing.assert_allclose(found.stderr, np.sqrt(found.covariance.diagonal(0, 1, 2)), rtol=1e-15)


@pytest.mark.parametrize("jac", [None, "central"])
def test_data_that_vanish_in_float32_are_not_taken_for_a_dark_frame(backend, jac):
    y = np.outer([0, 1e-60, 1], T + np.sin(T))
    found = gpucg.fit("a*t", T, y, [1], dtype="float32", jac=jac, backend=backend)
    assert found.status.tolist() == [0, Status.PRECISION_LIMIT, 0]
    assert np.isnan(found.stderr[:, 0]).tolist() == [False, True, False]
    assert "give dtype='float64'" in found.message


def test_fits_that_a_stop_left_unstarted(backend):
    y = noisy(9)
    y[:, 4] = np.nan
    options = {"fixed": "floor", "chunk": 3, "backend": backend}
    found = gpucg.fit(decay, T, y, [10, 1, 3], callback=lambda progress: progress.finished >= 3, **options)
    assert found.status.tolist() == [0] * 3 + [Status.STOPPED] * 6
    assert (found.missing, found.dof.tolist()) == (9, [37] * 9)
    np.testing.assert_array_equal(found.stderr[3:], [[np.nan, np.nan, 0]] * 6)
    np.testing.assert_array_equal(found.covariance[8], np.pad(np.full((2, 2), np.nan), (0, 1)))


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_data_of_any_type_give_the_bits_of_their_conversion(dtype):
    for own in "u1", "i1", "u2", "i2", ">u2", "u4", "i4", "i8", "f2", "f4", "f8":
        kind = np.dtype(own)
        size = 1.0 if kind.kind == "f" else np.iinfo(kind).max / 25 * (-1 if kind.kind == "i" else 1)
        size = np.clip(size, -1e12, 1e12)
        y, p0 = (size * noisy(19)).astype(own), [10 * size, 1, size]
        found, expected = (gpucg.fit(decay, T, rows, p0, dtype=dtype, backend="cpu") for rows in (y, y.astype(dtype)))
        assert found.success.all()
        np.testing.assert_array_equal(found.x, expected.x, err_msg=own)
        np.testing.assert_array_equal(found.covariance, expected.covariance, err_msg=own)


@pytest.mark.parametrize("method", ["lm", "hz"])
@pytest.mark.parametrize(("fits", "chunk"), [((), None), ((3,), 2)])
def test_a_lone_fit_of_a_called_model_keeps_the_errors_of_its_best_start(method, fits, chunk):
    def wave(t, w):
        return np.sin(w * t)

    y = wave(T, 3) + np.random.default_rng(0).normal(0, 0.05, (*fits, len(T)))
    y[..., 5] = np.nan
    options = {"starts": 8, "box": (0.1, 4), "chunk": chunk, "method": method}
    found = gpucg.fit(wave, T, y, [0.3], jac="central", backend="numpy", **options)
    x, covariance = optimize.curve_fit(wave, T, y.reshape(-1, len(T))[-1], [3], nan_policy="omit")
    np.testing.assert_allclose(found.x.ravel()[-1], x[0], rtol=1e-6)
    np.testing.assert_allclose(found.covariance.ravel()[-1], covariance[0, 0], rtol=1e-4)
    assert np.all(found.dof == len(T) - 2)


@pytest.mark.parametrize("own", ["f8", "f4", "u2"])
def test_strided_data_give_the_bits_of_their_copy(own):
    y, sigma = (10 * noisy(38)).astype(own), np.linspace(1, 3, 19)[:, None]
    records = np.zeros((19, len(T)), [("flag", "u1"), ("y", own)])  # its strides are no multiple of an element
    records["y"] = y[:19]
    views = np.asfortranarray(y)[:19], y[::2], y[::-2], y.repeat(3, 1)[19:, 1::3], np.broadcast_to(y[0], (19, len(T)))
    for rows in *views, records["y"]:
        found = gpucg.fit(decay, T, rows, P0, sigma=sigma, dtype="float64", backend="cpu")
        expected = gpucg.fit(decay, T, rows.astype(float, "C"), P0, sigma=sigma.repeat(len(T), 1), backend="cpu")
        assert found.success.all()
        for name in "x", "chi2", "covariance":
            np.testing.assert_array_equal(getattr(found, name), getattr(expected, name))
