"""The conditions that np.ma takes for a mask."""

import numpy as np

import gpucg


def test_a_mask_may_be_given_as_integers():
    def fun(x):
        return np.ma.mean(np.ma.masked_where([0, 0, 1], x))

    assert gpucg.minimize(fun, [1.0, 2, 9], maxiter=0, backend="numpy").fun == 1.5
