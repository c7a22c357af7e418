"""A start that was meant as one point, and is read as many lanes."""

import warnings

import numpy as np
import pytest
from helpers import rosen, uniform

import gpucg

PICTURE = uniform((5, 4))


@pytest.mark.parametrize(
    ("fun", "x0", "cause"),
    [(rosen, np.ones((6, 1)), "nothing to sum"), (lambda x: np.sum((x - PICTURE) ** 2), PICTURE, "whole shape")],
)
def test_a_forgotten_ravel_gets_a_warning(fun, x0, cause):
    with pytest.warns(UserWarning, match=cause) as said:
        gpucg.minimize(fun, x0, backend="numpy")
        gpucg.multistart(fun, starts=x0, backend="numpy")
    assert [own.filename for own in said] == [__file__] * 2


@pytest.mark.parametrize(
    ("fun", "x0"),
    [
        (lambda x: np.sum((x - 1) ** 2), np.ones((6, 1))),
        (lambda x: np.linalg.norm(x - PICTURE, axis=1).sum(), PICTURE + 0.1),
        (lambda x: np.sum((PICTURE @ x) ** 2), PICTURE),
    ],
)
def test_lanes_that_are_meant_get_none(fun, x0):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert gpucg.minimize(fun, x0, backend="numpy").x.shape == x0.shape
