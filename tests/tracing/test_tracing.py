"""Objectives as people write them, against NumPy's own value and complex-step derivatives."""

import functools
import math

import numpy as np
import pytest
from helpers import compiled_value_and_grad, complex_step, differences, exhaustive, rosen, uniform
from hypothesis import given
from hypothesis import strategies as st
from samples import FUNCTIONS, STRUCTURES, every_function

import gpucg


@pytest.mark.parametrize("name", STRUCTURES)
@pytest.mark.parametrize("n", [12, 360])
def test_structures_agree_with_complex_step(name, n):
    fun, x = STRUCTURES[name], uniform(n, -1, 1)
    expected = (
        complex_step(fun, x)
        if name != "dot and norm"
        else complex_step(lambda z: (z @ z) ** 2 + z[::-1] @ np.sin(z) + z[1:] @ z[:-1], x)
    )
    for value, gradient in (gpucg.value_and_grad(fun, x), compiled_value_and_grad(fun, x, "cpu")):
        assert value == pytest.approx(fun(x), rel=1e-12)
        np.testing.assert_allclose(gradient, expected, atol=1e-8 * abs(expected).max())


@pytest.mark.parametrize("name", ["matrix", "cumsum", "fancy", *map(exhaustive, ("pairwise", "costly neighbours"))])
@pytest.mark.parametrize("shape", ["cpu packed", "cpu staged", "thread", "warp", "grid"])
def test_structures_that_need_memory_in_other_shapes(name, shape, card, force):
    fun, x = STRUCTURES[name], uniform(66, -1, 1)
    expected = complex_step(fun, x)
    value, gradient = compiled_value_and_grad(fun, x, force(shape))
    assert value == pytest.approx(fun(x), rel=1e-12)
    np.testing.assert_allclose(gradient, expected, atol=1e-8 * abs(expected).max())


SMOOTH = [
    np.sin,
    np.cos,
    np.tanh,
    np.arctan,
    np.square,
    np.negative,
    np.arcsinh,
    lambda a: np.exp(-(a * a)),
    lambda a: np.log(2 + a * a),
    lambda a: (2 + a * a) ** 0.3,
    lambda a: np.sqrt(1 + a * a),
]
MOVES = [
    lambda a: a[::-1],
    lambda a: np.roll(a, 2),
    lambda a: np.cumsum(a) / len(a),
    lambda a: a * a[0] + a[-2],
    lambda a: a - a.mean(),
    lambda a: np.concatenate([a[1::2], a[::2]]),
    lambda a: np.diff(a, prepend=0.5),
    lambda a: a.reshape(-1, 3)[:, ::-1].ravel(),
]
JOINS = [np.add, np.subtract, np.multiply, lambda a, b: a / (2 + b * b), lambda a, b: np.where(a.real > 0.1, a, b)]


def random_expression(random, depth=4):
    if not depth:
        factor = random.uniform(0.5, 1.5)
        return lambda x: factor * x
    kind = [SMOOTH, MOVES, JOINS][random.integers(3)]
    op, parts = (
        kind[random.integers(len(kind))],
        [random_expression(random, depth - 1) for _ in range(1 + (kind is JOINS))],
    )
    return lambda x: op(*(part(x) for part in parts))


def random_objective(seed, terms=1):
    parts = [random_expression(np.random.default_rng([seed, k])) for k in range(terms)]
    return lambda x: sum(np.sum(part(x) * np.cos(np.arange(len(x)))) for part in parts)


@given(st.integers(0, 10**6), st.sampled_from([6, 18, 42]))
def test_random_expressions_on_arrays(seed, n):
    fun, x = random_objective(seed), uniform(n, -1, 1, seed)
    value, gradient = gpucg.value_and_grad(fun, x)
    assert value == pytest.approx(fun(x), abs=1e-11)
    np.testing.assert_allclose(gradient, complex_step(fun, x), atol=1e-11)


@pytest.mark.parametrize("seed", [1, 2, *map(exhaustive, (0, 3, 4, 5))])
@pytest.mark.parametrize("n", [6, 30, 210])
def test_random_expressions_compiled(seed, n):
    fun, x = random_objective(seed, terms=3), uniform(n, -1, 1, seed)
    value, gradient = compiled_value_and_grad(fun, x, "cpu")
    assert value == pytest.approx(fun(x), abs=1e-10)
    np.testing.assert_allclose(gradient, complex_step(fun, x), atol=1e-8)


SHAPED = [
    lambda x: np.bincount([3, 0, 3, 1, 0, 3], x, minlength=6) ** 3 * np.bincount([2, 0], weights=x[:2])[2],
    lambda x: np.trace(np.triu(np.outer(x, x), -1)) + np.sum(np.vstack(np.split(x, 2)).max(axis=0) ** 2),
    lambda x: np.cross(x[:3], x[3:] ** 2) * [1, 2, 3] + np.vecdot(x, x[::-1]),
    lambda x: np.diag(np.diag(x) @ np.outer(x, x)) ** 2,
    *(
        lambda x, mode=mode: np.cumsum(np.convolve(x, [1, -2, 5, 3], mode)) ** 2 * np.convolve(x[:2], x, mode)[1]
        for mode in ("full", "same", "valid")
    ),
]


@pytest.mark.parametrize("function", FUNCTIONS + SHAPED)
def test_each_function_and_its_derivative(function):
    x = uniform(6, 0.1, 0.9)
    value, gradient = gpucg.value_and_grad(lambda x: np.sum(function(x)), x)
    assert value == pytest.approx(np.sum(function(x)), rel=1e-13)
    np.testing.assert_allclose(gradient, differences(lambda x: np.sum(function(x)), x), rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-7), (np.float32, 1e-2)])
def test_every_function_compiled(backend, dtype, tolerance):
    x = uniform(102 if backend == "cpu" else 18, 0.1, 0.9).astype(dtype)
    expected = gpucg.value_and_grad(every_function, x.astype(float))[1]
    value, gradient = compiled_value_and_grad(every_function, x, backend)
    assert value == pytest.approx(every_function(x.astype(float)), rel=tolerance * 1e-3)
    np.testing.assert_allclose(gradient, expected, atol=tolerance * abs(expected).max())


def test_a_product_with_zeros_and_a_norm_at_zero():
    assert gpucg.value_and_grad(np.prod, [2.0, 0, 3])[1].tolist() == [0, 6, 0]
    assert gpucg.value_and_grad(np.prod, [0.0, 0, 3])[1].tolist() == [0, 0, 0]
    assert gpucg.value_and_grad(np.linalg.norm, [0.0, 0])[1].tolist() == [0, 0]
    assert gpucg.value_and_grad("sqrt(x[0])", [0.0])[1].tolist() == [np.inf]
    assert gpucg.value_and_grad("sum(log(x)[1:])", [0.0, 2])[1].tolist() == [0, 0.5]


def test_a_deep_recurrence():
    def logistic_map(x):
        y = x[0]
        for _ in range(1500):
            y = y + 1e-3 * x[1] * y * (1 - y)
        return (y - 0.5) ** 2

    x = np.array([0.3, 1.2])
    np.testing.assert_allclose(
        compiled_value_and_grad(logistic_map, x, "cpu")[1], complex_step(logistic_map, x), rtol=1e-8
    )


def test_what_fits_no_kernel_runs_on_arrays_and_says_so(monkeypatch):
    monkeypatch.setattr("gpucg.codegen.lower.MOST_SCALARS", 100)
    with pytest.warns(RuntimeWarning, match="does not fit a kernel.*gpucg.scan"):
        result = gpucg.minimize(lambda x: functools.reduce(lambda y, _: np.sin(y), range(101), x[0]) ** 2, [0.1])
    assert result.success
    assert "ran on numpy because" in result.message


@pytest.mark.parametrize("n", [3, 2**17])
def test_an_array_changed_during_the_trace(n):
    def fun(x):
        weights = np.arange(n, dtype=float)
        first = weights @ x
        weights[:2] = 1, 0
        return first + 10 * weights @ x + weights @ x

    assert gpucg.value_and_grad(fun, np.zeros(n))[1][:3].tolist() == [11, 1, 24]


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("function", [np.tanh, np.sinh, np.cosh])
def test_compiled_hyperbolic_functions_are_exact_to_rounding(function, dtype):
    sizes = np.concatenate([np.geomspace(1e-30, 1e30, 500), np.linspace(0, 88, 20_000), [np.inf, np.nan]])
    values = np.concatenate([sizes, -sizes]).astype(dtype)
    found = gpucg.minimize(
        lambda x, v: function(v) + 0 * x[0], np.zeros(1, dtype), data=(values,), backend="cpu", method="sd"
    ).fun
    with np.errstate(over="ignore"):
        expected = function(values.astype(np.longdouble)).astype(dtype)
    np.testing.assert_allclose(found, expected, rtol=4 * np.finfo(dtype).eps)


def writes_into_zeros(x):
    out = np.zeros(2)
    out[0] = x[0]
    return out.sum()


@pytest.mark.parametrize(
    ("fun", "line"),
    [
        (lambda x: math.exp(x[0]), "math.exp"),
        (lambda x: float(x[0]), "float(x[0])"),
        (lambda x: np.sort(x)[0], "np.sort"),
        (lambda x: x[x > 0][0], "x[x > 0]"),
        (lambda x: np.asarray(x, dtype=float).sum(), "np.asarray"),
        (writes_into_zeros, "out[0] = x[0]"),
    ],
)
def test_what_cannot_be_traced_names_its_line_and_the_ways_out(fun, line):
    with pytest.raises(TypeError, match=r"test_tracing\.py, line \d+.*jac='central'") as caught:
        gpucg.minimize(fun, [1.0, 2.0])
    assert line in str(caught.value)


def test_the_graph_has_a_limit(monkeypatch):
    monkeypatch.setattr("gpucg.tracing.recording.MAX_OPERATIONS", 1000)
    with pytest.raises(TypeError, match="over 1,000 operations"):
        gpucg.minimize(lambda x: sum(v * v for v in x), np.ones(10**4))


def test_value_and_grad_of_rows_with_data():
    value, gradient = gpucg.value_and_grad(
        lambda x, a, c: a * rosen(x) + c * x[0], [1.0, 1.0], args=(3,), data=([4, 5],)
    )
    assert value.tolist() == [4, 5]
    assert gradient.tolist() == [[4, 0], [5, 0]]
