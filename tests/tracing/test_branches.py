"""Python's own `if`, `max` and `min`."""

import numpy as np
import pytest
from helpers import assert_as_numpy, compiled_value_and_grad, differences, uniform

import gpucg
from gpucg import graph
from gpucg.objectives.record import trace

T = np.linspace(-2, 2, 30)


def huber(x):
    return sum(v * v / 2 if abs(v) < 0.5 else abs(v) / 2 - 0.125 for v in x)


def stepped(x):
    if x[0] > 0.5 and not x[1] < 0:
        return x[2] ** 2
    elif -0.5 < x[0] < 0.1 or (x > 0.6).any():
        x = x[::-1] * 2
    return x[0] * x[1] + min(x) + sorted(x)[1] ** 2


def peak(height, centre, width):
    return height / max(1e-15, 2.5 * width) * np.exp(-((T - centre) ** 2) / max(1e-15, 2 * width**2))


def bouncing(x):
    def step(state, _):
        height, speed = state
        speed = -x[1] * speed if height < 0 and speed < 0 else speed - 0.1
        return (height + 0.1 * speed, speed), max(height, 0)

    return np.sum(gpucg.scan(step, (1 + x[0], 0), length=30)[1] ** 2) * x[2]


@pytest.mark.parametrize("fun", [huber, stepped, bouncing, lambda x: np.sum(peak(*x) ** 2) + max(x[0], 0, key=abs)])
def test_every_path_is_numpys(fun, backend):
    points = uniform((40, 3), -1, 1) * [1, 1, 1 if fun in (huber, stepped) else 0.3] + [0, 0, 0.31]
    values, gradients = gpucg.value_and_grad(fun, points)
    np.testing.assert_allclose(values, [*map(fun, points)], rtol=1e-12)
    np.testing.assert_allclose(gradients, [differences(fun, x) for x in points], rtol=1e-5, atol=1e-6)
    np.testing.assert_allclose(compiled_value_and_grad(fun, points[0], backend)[1], gradients[0], rtol=1e-6)


def test_what_the_paths_share_is_computed_once():
    def three_peaks(x):
        return np.sum((sum(peak(*own) for own in x.reshape(3, 3)) - np.cos(T)) ** 2)

    nodes = graph.walk([trace(three_peaks, 9).value])
    assert sum(node.op == "exp" for node in nodes) == 3
    assert_as_numpy(three_peaks, uniform(9, 0.5, 1))


def test_a_path_that_raises_is_outside_the_domain():
    def fun(x):
        if x[0] <= 0:
            raise ValueError("a rate is positive")
        assert x[0] < 1e6
        return x[0] - 0.1 * np.log(x[0]) + 1 / max(0, 50 - x[0])

    found = gpucg.minimize(fun, [[-1.0], [5.0], [60.0]])
    assert found.status.tolist() == [4, 0, 4]
    assert found.x[1, 0] == pytest.approx(0.1, rel=1e-3)


def test_an_error_on_every_path_is_the_functions_own():
    def fun(x):
        if x[0] > 0:
            raise KeyError("up")
        raise KeyError("down")

    with pytest.raises(KeyError, match="up"):
        gpucg.minimize(fun, [1.0])


def test_a_branch_for_one_point_is_no_minimum():
    y = np.array([0.2, 0.5, 3.0])

    def box_cox(p):
        return np.sum((np.log(y) if p[0] == 0 else (y ** p[0] - 1) / p[0]) ** 2)

    with pytest.raises(TypeError, match=r"p\[0\] == 0.*start a little aside"):
        gpucg.minimize(box_cox, [0.0])
    found = gpucg.minimize(box_cox, [[0.0], [0.01]])
    assert found.status.tolist() == [4, 0]
    assert_as_numpy(lambda p: p[0] ** 2 if (p > 0).sum() == 1 and max(p[1], 0) == 0 else p[1], [0.3, -1])


def halving(x):
    while x[0] > 1:
        x = x / 2
    return x[0]


@pytest.mark.parametrize(("fun", "limit"), [(huber, "1,024 paths"), (halving, "64 times in a row")])
def test_the_limits(fun, limit):
    with pytest.raises(TypeError, match=rf"test_branches\.py, line .*over {limit}; use np.where"):
        gpucg.minimize(fun, np.ones(30))


def test_a_cache_of_the_last_point_freezes_nothing():
    class Cached:
        x = np.zeros(2)

        def __call__(self, x):
            if not np.array_equal(x, self.x) or not hasattr(self, "f"):
                self.x, self.f = x.copy(), np.sum((x - 3) ** 2)
            return self.f

    fun = Cached()
    for _ in range(2):
        fun(np.ones(2))
        np.testing.assert_allclose(gpucg.minimize(fun, np.ones(2)).x, 3)
