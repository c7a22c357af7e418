"""`gpucg.scan`, plain and traced."""

import itertools
from typing import NamedTuple

import numpy as np
import pytest
from helpers import compiled_value_and_grad, complex_step, kernel_of, uniform

import gpucg


def test_on_plain_arrays_it_just_runs():
    last, (sums, rows) = gpucg.scan(lambda total, row: (total + row.sum(), (total, row)), 0, np.arange(6).reshape(3, 2))
    assert (last, sums.tolist(), rows.tolist()) == (15, [0, 1, 6], [[0, 1], [2, 3], [4, 5]])
    assert gpucg.scan(lambda pair, _: ((pair[1], sum(pair)), None), (0, 1), length=10) == ((55, 89), None)


def decay(steps):
    def fun(x):
        last, _ = gpucg.scan(lambda y, _: (y * (1 - x[1] / steps), None), x[0], length=steps)
        return last

    return fun


def test_a_long_recurrence_has_its_closed_form(backend):
    value, gradient = compiled_value_and_grad(decay(1500), np.array([2.0, 0.7]), backend)
    factor = 1 - 0.7 / 1500
    assert value == pytest.approx(2 * factor**1500, rel=1e-12)
    np.testing.assert_allclose(gradient, [factor**1500, -2 * factor**1499], rtol=1e-9)


def test_source_does_not_grow_with_the_steps():
    assert len({kernel_of(decay(steps), 2).code.text.count("\n") for steps in (100, 1000)}) == 1
    assert kernel_of(decay(10**6), 2).source == kernel_of(decay(10**7), 2).source


class Wave(NamedTuple):
    height: np.ndarray
    speed: np.ndarray


def waves(x, forcing):
    def step(wave, given):
        push, damping = given
        height, speed = wave
        speed += 0.1 * (np.roll(height, 1) - 2 * height + np.roll(height, -1)) - damping * speed
        speed[0] += push * x[0]
        return Wave(height + speed, speed), (height[::5], np.sum(speed**2))

    last, (probes, energy) = gpucg.scan(step, Wave(x, 0 * x), (forcing, 0.1 * x[:9] ** 2))
    return np.sum(np.sin(probes)) + energy[-1] * np.sum(last.height**2) + np.sum(x**2)


def test_tuples_arrays_and_writes_in_place(executor):
    x, forcing = uniform(21, -1, 1), uniform(9)
    value, gradient = compiled_value_and_grad(waves, x, executor, data=([forcing],))
    assert value == pytest.approx(waves(x, forcing), rel=1e-12)
    np.testing.assert_allclose(gradient, complex_step(lambda x: waves(x, forcing), x), atol=1e-8)


def test_newton_differentiates_it_twice(backend):
    def fun(x):
        return np.sum((gpucg.scan(lambda y, _: (y * x[1], y), x[0], length=6)[1] - 3 * 0.8 ** np.arange(6)) ** 2)

    result = gpucg.minimize(fun, [2.5, 0.7], method="newton", backend=backend)
    np.testing.assert_allclose(result.x, [3, 0.8], atol=1e-6)
    assert result.nit <= 7


@pytest.mark.parametrize(
    ("loop", "message"),
    [
        (lambda x: gpucg.scan(lambda c, _: (c, None), x), "needs xs or length"),
        (lambda x: gpucg.scan(lambda c, _: (c, None), x, 5), "give a number of steps as length="),
        (lambda x: gpucg.scan(lambda c, _: (c, None), x, length=0), "at least one step"),
        (lambda x: gpucg.scan(lambda c, _: (c, None), x, (x, x[1:])), r"disagree: \[2, 3\]"),
        (lambda x: gpucg.scan(lambda c, _: (c, None), {"x": x}, length=2), "not a dict"),
        (lambda x: gpucg.scan(lambda c, _: c, x, length=2), r"must return \(carry, y\)"),
        (lambda x: gpucg.scan(lambda c, _: (c * x, None), 1.0, length=2), r"given \(\) and returned \(3,\)"),
    ],
)
def test_misuse_is_named_traced_or_not(loop, message):
    for call in (loop, lambda x: gpucg.value_and_grad(lambda x: np.sum(loop(x)[0]), x)):
        with pytest.raises(ValueError, match=message):
            call(np.ones(3))


def test_a_step_that_is_traced_once_may_leave_nothing_behind():
    def appends(x):
        path = []
        gpucg.scan(lambda c, _: (path.append(c) or c * x[0], None), 1.0, length=3)
        return sum(path)

    with pytest.raises(TypeError, match="used outside it; return it as y"):
        gpucg.minimize(appends, [1.0])


def test_a_step_that_keeps_its_own_time_or_draws_numbers_is_refused():
    clock, random = itertools.count(), np.random.default_rng(0)
    for changing in (lambda: next(clock), lambda: random.normal(size=2)):
        with pytest.raises(TypeError, match="differs from one call to the next"):
            gpucg.minimize(lambda x, f=changing: gpucg.scan(lambda c, _: (c + f(), None), x, length=3)[0][0], [1.0, 2])
    steady = gpucg.value_and_grad(lambda x: gpucg.scan(lambda c, _: (c * [2, 3], None), x, length=3)[0].sum(), [1.0, 1])
    assert steady[1].tolist() == [8, 27]


def test_indexing_by_a_row_of_xs_names_the_way_out():
    with pytest.raises(TypeError, match=r"test_scan\.py, line .*pass the rows that it would pick as xs"):
        gpucg.minimize(lambda x: gpucg.scan(lambda c, k: (c + np.ones(3)[k], None), x[0], np.arange(3))[0], [1.0])
