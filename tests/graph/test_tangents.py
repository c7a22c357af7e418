"""Forward derivatives and JᵀJ, against the reverse mode and against Jacobians by complex steps."""

import numpy as np
import pytest
from expressions import random_objective
from helpers import exhaustive
from programs import random_program
from samples import STRUCTURES
from scipy import special

import gpucg
from gpucg.graph import ONE
from gpucg.graph.squares import Terms, normal_equations
from gpucg.objectives.record import trace
from gpucg.objectives.sample import Sample
from gpucg.objectives.traced import evaluator, variable

T = np.linspace(0, 3, 25)
Y, W = np.cos(T), 1 + T


def assert_as_reverse(fun, x, rows=(), tolerance=1e-9):
    """Along three directions, so that there are few variables."""
    ways, data = np.random.default_rng(0).normal(size=(len(x), 3)), [row[None] for row in rows]
    objective = trace(lambda p, *rows: fun(x + ways @ p, *rows), 3, (), Sample(data=data))
    roots = normal_equations(objective.value, [Terms(objective.value, ONE, ONE)], variable(3))
    at = np.zeros((1, 3))
    value, forward, *_ = evaluator(roots)(at.T, objective.arrays, objective.columns(data, at.dtype))
    expected, reverse = objective(at, data)
    np.testing.assert_allclose(value[0], expected, rtol=tolerance)
    np.testing.assert_allclose(forward.T, reverse, rtol=0, atol=tolerance * (1 + abs(reverse).max()))


@pytest.mark.parametrize("seed", [*range(40), *map(exhaustive, range(40, 300))])
def test_random_programs(seed):
    assert_as_reverse(*random_program(seed, largest=100))


@pytest.mark.parametrize("seed", [*range(40), *map(exhaustive, range(40, 300))])
def test_random_expressions(seed):
    assert_as_reverse(*random_objective(seed))


@pytest.mark.parametrize("name", STRUCTURES)
def test_structures(name):
    assert_as_reverse(STRUCTURES[name], np.linspace(0.1, 1.2, 12))


def miss(p):
    return p[0] * np.exp(-p[1] * T) + p[2:].sum() - Y


def normal(fun, x):
    """What `lm` gets: the gradient and JᵀJ; or None."""
    objective = trace(fun, len(x))
    if not objective.terms:
        return None
    _, gradient, *lower = evaluator(objective.roots("gauss-newton"))(x[:, None], objective.arrays, ())
    matrix = np.zeros((len(x), len(x)))
    matrix[np.tril_indices(len(x))] = np.ravel(lower)
    return gradient[:, 0], matrix + np.tril(matrix, -1).T


def jacobian(residuals, x):
    return np.array([residuals(x + 1e-30j * unit).imag * 1e30 for unit in np.eye(len(x))]).T


GAP = np.where(np.arange(25) % 7, 0, np.nan)
SUMS = {
    "plain": (lambda p: np.sum(miss(p) ** 2), miss),
    "dot": (lambda p: miss(p) @ miss(p) + 3, miss),
    "norm": (lambda p: np.linalg.norm(miss(p)) ** 2, miss),
    "abs": (lambda p: np.sum(abs(miss(p)) ** 2), miss),
    "mean": (lambda p: np.mean(np.square(miss(p))), lambda p: miss(p) / 5),
    "weights": (lambda p: np.sum(W * miss(p) * miss(p)), lambda p: miss(p) * W**0.5),
    "weights by a product": (lambda p: W @ miss(p) ** 2, lambda p: miss(p) * W**0.5),
    "likelihood": (lambda p: -np.sum(-0.5 * miss(p) ** 2 / W - np.log(W)), lambda p: miss(p) / (2 * W) ** 0.5),
    "nansum": (lambda p: np.nansum((miss(p) * (1 + GAP)) ** 2), lambda p: miss(p)[GAP == 0]),
    "picked": (lambda p: np.sum(((miss(p) + GAP) ** 2)[GAP == 0]), lambda p: miss(p)[GAP == 0]),
    "ridge": (lambda p: np.sum(miss(p) ** 2) + 4 * p @ p, lambda p: np.concatenate([miss(p), 2 * p])),
    "python loop": (lambda p: sum(r**2 for r in miss(p)), miss),
    "complex": (lambda p: np.sum(abs(miss(p) * (3 + 4j)) ** 2), lambda p: 5 * miss(p)),
}


@pytest.mark.parametrize("name", SUMS)
def test_sums_of_squares_however_written(name):
    (fun, residuals), x = SUMS[name], np.array([1.5, 0.7, 0.2, -0.4])
    (gradient, matrix), slopes = normal(fun, x), jacobian(residuals, x)
    np.testing.assert_allclose(gradient, 2 * residuals(x) @ slopes, rtol=1e-12)
    np.testing.assert_allclose(matrix, 2 * slopes.T @ slopes, rtol=1e-12)
    assert gpucg.minimize(fun, x, backend="numpy", maxiter=0).method == "lm"


@pytest.mark.parametrize(
    "fun",
    [
        lambda p: np.sum(miss(p) ** 2) + p[0],
        lambda p: np.sum(miss(p) ** 2) - np.sum(p**2),
        lambda p: np.sum(miss(p) ** 2) * p[0],
        lambda p: np.sum(miss(p) ** 2) / p[0] ** 2,
        lambda p: np.sum(np.log1p(miss(p) ** 2)),
    ],
)
def test_other_sums_are_left_alone(fun):
    assert normal(fun, np.ones(3)) is None
    with pytest.raises(ValueError, match="sum of squares"):
        gpucg.minimize(fun, np.ones(3), method="lm")


@pytest.mark.parametrize(
    "curve",
    [
        lambda p, t: 1 / (1 + (t / p[0]) ** p[1]),
        lambda p, t: 1 / (1 + (p[0] / t) ** p[1]),
        lambda p, t: np.exp(-((t / p[0]) ** (p[1] / 4))),
        lambda p, t: p[1] * np.sqrt(p[0] * t),
        lambda p, t: p[0] * np.exp(-p[1] / t),
        lambda p, t: 1 / (1 + np.exp(900 * (t - p[0]) * p[1])),
        lambda p, t: special.expit(900 * (p[0] - t) * p[1]),
        lambda p, t: np.where(t > p[0], np.sqrt(t - p[0]), 0) * p[1],
        lambda p, t: np.maximum(t - p[0], 0) ** (p[1] / 4),
        lambda p, t: np.maximum(np.log(t * p[0]), -p[1]),
        lambda p, t: np.where(p[0] > 2, np.sqrt(p[0] - 2) * t, p[1] * t),
    ],
)
def test_zero_times_infinity(curve):
    x = np.array([1.3, 2.0])
    with np.errstate(all="ignore"):
        slopes = np.array([curve(x + h, T) - curve(x - h, T) for h in 1e-7 * np.eye(2)]).T / 2e-7
    matrix = normal(lambda p: np.sum((curve(p, T) - Y) ** 2), x)[1]
    np.testing.assert_allclose(matrix, 2 * slopes.T @ slopes, rtol=1e-5, atol=1e-12)
