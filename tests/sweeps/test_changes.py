"""Resuming sees what has changed around an objective that is only called."""

import dataclasses
import types

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr

import gpucg


@dataclasses.dataclass
class Centre:
    at: object

    def bowl(self, x):
        return bowl(x, self.at)


class Plain:
    def __init__(self, at):
        self.at = at


def bowl(x, centre, read=float):
    gap = x - read(centre)
    return gap @ gap, 2 * gap


HOLDERS = {
    "dataclass": (lambda v: Centre(Centre(np.array([v]))), lambda c: c.at.at[0]),
    "frame": (lambda v: pd.DataFrame({"name": ["a"], "at": [v]}), lambda c: c["at"][0]),
    "labels": (lambda v: pd.Series([1.0], [v]), lambda c: c.index[0]),
    "xarray": (lambda v: xr.DataArray([v], dims="k"), lambda c: c.item()),
    "no dimensions": (np.array, float),
    "complex": (lambda v: v * 1j, np.imag),
    "sparse": (lambda v: scipy.sparse.csr_array([[v]]), lambda c: c[0, 0]),
    "masked": (lambda v: np.ma.array([1.0, 1.0], mask=[False, v > 1]), np.sum),
    "namespace": (lambda v: types.SimpleNamespace(at={v}), lambda c: min(c.at)),
}


def run(fun, out, **options):
    return gpucg.minimize(fun, [0.0], jac=True, out=out / "run.h5", resume=True, backend="numpy", **options)


@pytest.mark.parametrize("name", HOLDERS)
def test_the_least_change_of_an_argument(name, tmp_path):
    make, read = HOLDERS[name]
    first = run(bowl, tmp_path, args=(make(1.0), read))
    assert run(bowl, tmp_path, args=(make(1.0), read)).x == first.x
    with pytest.raises(ValueError, match="changed"):
        run(bowl, tmp_path, args=(make(1 + 1e-15), read))


def test_the_dataclass_of_a_method(tmp_path):
    run(Centre(1.0).bowl, tmp_path)
    with pytest.raises(ValueError, match="arguments changed"):
        run(Centre(1 + 1e-15).bowl, tmp_path)


def test_other_state_is_judged_by_what_it_does(tmp_path):
    centre, calls = Plain(1.0), []

    def fun(x):
        calls.append(1)
        return bowl(x, centre.at)

    run(fun, tmp_path)
    assert run(fun, tmp_path).x == pytest.approx(1)
    centre.at = 1.1
    with pytest.raises(ValueError, match="the objective changed"):
        run(fun, tmp_path)


@pytest.mark.parametrize("name", ["x_scale", "gtol", "maxiter", "maxfev"])
def test_a_scalar_option(name, tmp_path):
    run(bowl, tmp_path, args=(1.0,), **{name: 50})
    with pytest.raises(ValueError, match=name):
        run(bowl, tmp_path, args=(1.0,), **{name: np.int64(60)})
