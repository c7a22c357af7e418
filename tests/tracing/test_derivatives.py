"""Slopes where the chain rule meets 0 · ∞ though the value is finite, against the function without those points."""

import numpy as np
import pytest
from helpers import compiled_value_and_grad, complex_step
from scipy import special

import gpucg
from gpucg.objectives.record import trace
from gpucg.objectives.traced import evaluator

P = np.array([1.3, 0.8, 0.7])
DOSE = np.array([0, 0.1, 1, 3])
WITH_A_ZERO = [
    lambda p, d: p[0] * (d / p[1]) ** p[2] / (1 + (d / p[1]) ** p[2]),
    lambda p, d: p[0] / (1 + (p[1] / d) ** p[2]),
    lambda p, d: p[0] / (1 + np.exp(p[2] * (np.log(p[1]) - np.log(d)))),
    lambda p, d: p[0] * np.exp(p[2] * np.log(d / p[1])),
    lambda p, d: p[0] * (1 - np.exp(-p[1] * d)) ** p[2],
    lambda p, d: p[0] * np.sqrt(p[1] * d + p[2] * d * d),
    lambda p, d: p[0] * np.exp(-p[1] / (p[2] * d)),
    lambda p, d: (np.outer(d, [1, 2, 3]) @ p) ** 0.6,
    lambda p, d: p[0] * (d * p[1]) ** 0.5 * p[2] ** d,
]


@pytest.mark.parametrize("per_lane", [False, True])
@pytest.mark.parametrize("model", WITH_A_ZERO)
def test_a_zero_dose(model, per_lane):
    given = {"data": (DOSE[None],)} if per_lane else {"args": (DOSE,)}
    gradient = gpucg.value_and_grad(lambda p, d: np.sum((model(p, d) - 1) ** 2), P, **given)[1]
    np.testing.assert_allclose(np.ravel(gradient), complex_step(lambda p: np.sum((model(p, DOSE[1:]) - 1) ** 2), P))


FAR = np.array([2000.0, -0.5, 0.1, 1])
SATURATING = [
    lambda p, t: p[0] / (1 + np.exp(p[1] * t + p[2])),
    lambda p, t: p[0] * (1 + np.exp(p[1] * t)) ** -2 * p[2],
    lambda p, t: p[0] * (1 + p[2] * np.exp(p[1] * t)) ** -p[2],
    lambda p, t: p[0] * np.exp(-p[2] * np.exp(p[1] * t)),
    lambda p, t: p[0] / np.cosh(p[1] * t - p[2]) ** 2,
    lambda p, t: p[0] * t**3 / np.expm1(p[1] * t / p[2]),
    lambda p, t: p[0] * (1 - np.tanh(p[2] * 3.0 ** (p[1] * t))),
]


@pytest.mark.parametrize("model", SATURATING)
def test_saturation(model):
    gradient = gpucg.value_and_grad(lambda p: np.sum((model(p, FAR) - 1) ** 2), P)[1]
    np.testing.assert_allclose(gradient, complex_step(lambda p: np.sum((model(p, FAR[1:]) - 1) ** 2), P))


HOLED = np.array([[np.nan, 1, np.inf], [1, 2, 0.5], [3, 1, -1]])


def all_at_once(p, bad=True):
    rows = slice(0 if bad else 1, None)
    parts = WITH_A_ZERO[0](p, DOSE[rows]), WITH_A_ZERO[1](p, DOSE[rows]), SATURATING[0](p, FAR[rows])
    return sum(np.sum(np.sin(part)) for part in parts) + np.nansum((HOLED[rows] @ p - 1) ** 2)


def test_all_of_them_compiled(backend):
    gradient = compiled_value_and_grad(all_at_once, P, backend)[1]
    np.testing.assert_allclose(gradient, complex_step(lambda p: all_at_once(p, False), P), rtol=1e-7)


@pytest.mark.parametrize(
    "product",
    [lambda p, a: a @ p, lambda p, a: np.tanh(a * p[0]) @ p, lambda p, a: np.prod(a * p, 1), lambda p, a: p @ a.T],
)
def test_an_unused_row(product):
    expected = complex_step(lambda p: np.sum(product(p, HOLED[1:]) ** 2), P)
    for fun in (lambda p, a: np.nansum(product(p, a) ** 2), lambda p, a: np.sum(product(p, a)[1:] ** 2)):
        np.testing.assert_allclose(gpucg.value_and_grad(fun, P, args=(HOLED,))[1], expected)
        np.testing.assert_allclose(gpucg.value_and_grad(fun, P, data=(HOLED[None],))[1][0], expected)


@pytest.mark.parametrize(
    ("fun", "x", "value", "slope"),
    [
        (lambda x: special.xlogy(x[0], 5.0), [0], 0, [np.log(5)]),
        (lambda x: np.sum(special.xlogy([0, 2], x)), [0, 1], 0, [0, 2]),
        (lambda x: np.sum(special.xlogy(x * [0, 1], x * [0, 1])), [2, 1], 0, [0, 1]),
        (lambda x: special.xlogy(x[0], x[0]), [0], 0, [-np.inf]),
        (lambda x: np.sum(np.exp(np.logaddexp(x + [0, -np.inf], x - np.inf))), [0, 1], 1, [1, 0]),  # noqa: RUF005
        (lambda x: np.exp(special.logsumexp(x - np.inf)) + x[0], [1, 2], 1, [1, 0]),
        (lambda x: special.logsumexp([0, 1], b=x), [1, 0], 0, [1, np.e]),
        (lambda x: np.sum(np.maximum(x - 1, 0) ** 0.5), [0, 5], 2, [0, 0.25]),
        (lambda x: np.sqrt(np.mean(x**2)), [0, 0], 0, [0, 0]),
        (lambda x: np.linalg.det(np.diag(x)), [0, 2, 3, 4], 0, [24, 0, 0, 0]),
        (lambda x: np.where(x[0] > 0, np.linalg.cholesky(np.diag(x)).sum(), x[1]), [-1, 2], 2, [0, 1]),
    ],
)
def test_limits(fun, x, value, slope):
    found = gpucg.value_and_grad(fun, np.array(x, float))
    assert found[0] == pytest.approx(value)
    np.testing.assert_allclose(found[1], slope, atol=1e-8)


def test_a_pole_in_x_claims_no_slope():
    assert np.isnan(gpucg.value_and_grad(lambda x: 1 / (1 + 1 / x[0]), [0.0])[1][0])


T = np.array([0.5, 1, 2, 4])


@pytest.mark.parametrize(
    "loss",
    [
        lambda r: np.nansum(r**2),
        lambda r: np.sum(abs(r) ** 2),
        lambda r: np.linalg.norm(r) * np.linalg.norm(r),
        lambda r: np.sum(np.where(abs(r) < 1, r * r, 2 * abs(r) - 1)),
        lambda r: np.sum(abs(r * np.exp(1j * T)) ** 2),
        lambda r: np.sum(np.prod([r, r], axis=0)),
    ],
)
@pytest.mark.parametrize("model", [lambda p: p[0] * T ** p[1], lambda p: p[0] / (1 + np.exp(p[1] * T))])
def test_second_derivatives_at_an_exact_fit(model, loss):
    truth = np.array([2.0, 0.0])
    objective = trace(lambda p: loss(model(p) - model(truth)), 2)
    value, _, *lower = evaluator(objective.roots("hessian"))(truth[:, None], objective.arrays, ())
    jacobian = np.array([model(truth + 1e-30j * unit).imag * 1e30 for unit in np.eye(2)])
    assert value == 0
    np.testing.assert_allclose(np.ravel(lower), (2 * jacobian @ jacobian.T)[np.tril_indices(2)], atol=1e-12)
