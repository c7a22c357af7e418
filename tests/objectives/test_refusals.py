"""A refusal names the line, the true cause, and a way out that works."""

import itertools
import math
import random

import numpy as np
import pytest
import scipy.fft
from helpers import assert_as_numpy
from scipy import stats
from scipy.spatial.distance import pdist

import gpucg

X = np.array([0.3, 0.7, 0.9, 0.2, 0.4, 0.6])
T = np.arange(6.0)
I, J = np.triu_indices(3, 1)  # noqa: E741
F = np.fft.fft(np.eye(6))


def into_zeros(x):
    a = np.zeros(3)
    a[0] = x[0]
    return a @ a


def into_zeros_like(x):
    a = np.zeros_like(x, shape=3)
    a[0] = x[0]
    return a @ a


WAYS_OUT = {
    r"scipy\.stats.*log-density": (
        lambda x: stats.norm.logpdf(T, x[0], x[1]).sum() + 3 * np.log(2 * np.pi),
        lambda x: np.sum(-0.5 * ((T - x[0]) / x[1]) ** 2 - np.log(x[1])),
    ),
    r"pdist.*np\.triu_indices": (
        lambda x: pdist(x.reshape(3, 2)).sum(),
        lambda x: np.linalg.norm(x.reshape(3, 2)[I] - x.reshape(3, 2)[J], axis=1).sum(),
    ),
    r"np\.piecewise.*np\.where": (
        lambda x: np.piecewise(T, [x[0] > T], [lambda t: t + x[1], 2]).sum(),
        lambda x: np.where(x[0] > T, T + x[1], 2).sum(),
    ),
    r"np\.fft\.fft.*z @ F": (lambda x: abs(np.fft.fft(x)).sum(), lambda x: abs(x @ F).sum()),
    r"scipy\.fft.*z @ F": (lambda x: abs(scipy.fft.fft(x)).sum(), lambda x: abs(x @ F).sum()),
    r"np\.zeros.*np\.zeros_like\(x, shape": (into_zeros, into_zeros_like),
    r"indexes a plain array.*np\.where": (
        lambda x: T[x > 0.5].sum() * x[0],
        lambda x: np.where(x > 0.5, T, 0).sum() * x[0],
    ),
    r"which elements.*np\.sum\(mask\)": (lambda x: len(x[x > 0.5]) * x[0], lambda x: np.sum(x > 0.5) * x[0]),
    r"array of objects.*leave the conversion out": (
        lambda x: np.sum(np.isfinite(np.asarray(x)) * x),
        lambda x: np.sum(np.isfinite(x) * x),
    ),
    r"np\.interp is not supported with period=": (
        lambda x: np.interp(x, T, T**2, period=6).sum(),
        lambda x: np.interp(x % 6, T, T**2).sum(),
    ),
    r"np\.emath\.sqrt.*plain function": (lambda x: np.emath.sqrt(x).sum(), lambda x: np.sqrt(x).sum()),
}


@pytest.mark.parametrize("words", WAYS_OUT)
def test_the_cause_and_the_way_out(words):
    refused, rewritten = WAYS_OUT[words]
    with pytest.raises(TypeError, match=rf"test_refusals\.py, line \d+ \(`.*`\): .*{words}"):
        gpucg.minimize(refused, X)
    assert rewritten(X) == pytest.approx(refused(X))
    assert_as_numpy(rewritten, X)


def guarded(x):
    try:
        return math.exp(x[0]) - 1
    except Exception:
        return 0.0


def guarded_write(x):
    a = np.zeros(2)
    try:
        a[:] = x[:2]
    except (ValueError, TypeError):
        return 0.0
    return a.sum()


@pytest.mark.parametrize("fun", [guarded, guarded_write, lambda x: x[0] if hasattr(x, "strides") else x[1]])
def test_a_caught_error_still_refuses(fun):
    with pytest.raises(TypeError, match=r"line \d+ .*(plain number|strides)"):
        gpucg.minimize(fun, np.zeros(2))  # where both ways give one value


def test_randomness_and_state_are_named_and_a_seed_is_no_randomness():
    generator, clock = np.random.default_rng(0), itertools.count()
    for draw in (lambda: generator.normal(size=6), random.random, lambda: next(clock)):
        with pytest.raises(TypeError, match="draws random numbers or keeps some state"):
            gpucg.minimize(lambda x, draw=draw: np.sum((x * draw()) ** 2), np.zeros(6))
    with pytest.raises(TypeError, match="random numbers"):
        gpucg.minimize(lambda x: np.sum(x[generator.permutation(6)[:4]] ** 2), np.zeros(6))
    assert_as_numpy(lambda x: np.sum((x * np.random.default_rng(1).normal(size=6)) ** 2), X)


def test_a_trace_that_is_another_function_is_caught_at_a_start():
    def fun(x, y):
        return np.sum((x - y) ** 2) + (1e-6 if type(x) is np.ndarray else 0)

    with pytest.raises(TypeError, match=r"at the start it gives 2\.000001, but its trace 2; it may test type"):
        gpucg.minimize(fun, np.zeros(2), data=([[np.nan, 1], [1, 1]],))


def test_a_start_of_zeros_hides_no_difference():
    with pytest.raises(TypeError, match="at a point near the start it gives"):
        gpucg.minimize(lambda x: np.sum((x * (2 if type(x) is np.ndarray else 1) - 1) ** 2), np.zeros(2))


def test_units_are_not_dropped():
    from astropy import units

    angles = T * units.deg
    for fun in (lambda x: np.sum(np.sin(x[0] * angles)), lambda x: np.sum(np.sin(angles * x[0]))):
        with pytest.raises(TypeError, match=r"has units.*to_value"):
            gpucg.minimize(fun, [0.0])
    assert_as_numpy(lambda x: np.sum(np.sin(x[0] * angles.to_value(units.rad))), X)


def test_a_factor_that_is_made_only_as_a_test():
    def fun(p):
        try:
            np.linalg.cholesky(np.array([[1, p[0]], [p[0], 1]]))
        except np.linalg.LinAlgError:
            return 100.0
        return (p[0] - 3) ** 2

    found = gpucg.minimize(fun, [0.5], backend="numpy")
    assert (found.status, found.x[0]) == (gpucg.Status.NON_FINITE, pytest.approx(1))
    with pytest.raises(TypeError, match="LinAlgError, is not followed"):
        gpucg.minimize(fun, [2.0])


def test_a_draw_whose_law_is_traced():
    with pytest.raises(TypeError, match=r"mean \+ sd \* z"):
        gpucg.minimize(lambda p: np.random.default_rng(0).normal(p[0], p[1], 5).var(), X)


def test_a_function_that_keeps_its_best_value_can_still_be_called():
    best = [np.inf]

    def fun(x):
        best[0] = min(best[0], value := np.sum((x - 1) ** 2))
        return value

    with pytest.raises(TypeError, match="jac='central'"):
        gpucg.minimize(fun, X)
    assert gpucg.minimize(fun, X, jac="central").success
    assert best[0] == pytest.approx(0, abs=1e-10)


def test_a_value_kept_from_an_earlier_call():
    kept = {}
    with pytest.raises(TypeError, match=r"setdefault.*kept from an earlier call"):
        gpucg.minimize(lambda x: np.sum(kept.setdefault("scale", abs(x)) * x), X)


def test_the_functions_own_errors_arrive_as_they_are():
    with pytest.raises(AttributeError, match=r"ndarray.*no attribute 'lenght'"):
        gpucg.minimize(lambda x: x.lenght, X)
    with pytest.raises(TypeError, match="bitwise_and"):
        gpucg.minimize(lambda x, flags: np.sum((flags & 4) * x), X, data=(T[None],))


def test_rows_of_unequal_length():
    def fun(p, y):
        return np.nansum((y - p[0]) ** 2)

    with pytest.raises(ValueError, match=r"pad the short ones with NaN.*np\.nansum"):
        gpucg.minimize(fun, [0.0], data=([T, T[:3]],))
    padded = [T, np.pad(T[:3], (0, 3), constant_values=np.nan)]
    np.testing.assert_allclose(gpucg.minimize(fun, [0.0], data=(padded,)).x[:, 0], [2.5, 1])
    with pytest.raises(TypeError, match="unique of the data has another shape"):
        gpucg.minimize(lambda p, y: fun(p, np.unique(y)), [0.0], data=([T] * 9 + [T // 2],))


def test_nan_in_the_data_is_named(tmp_path):
    def fun(p, y):
        return np.sum((y - p[0]) ** 2)

    holed = np.where(T == 2, np.nan, T)
    for given in ({"args": (holed,)}, {"data": ([T, holed],)}, {"data": ([T, holed],), "out": tmp_path / "run.h5"}):
        assert "the data hold NaN" in gpucg.minimize(fun, [0.0], **given).message
    assert "NaN" not in gpucg.minimize(lambda p: np.log(p[0]) * T.sum(), [-1.0]).message
