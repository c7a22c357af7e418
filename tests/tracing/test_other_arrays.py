"""Complex and masked arrays, pandas, xarray, and the models of lmfit and astropy as they come."""

import inspect

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import assert_as_numpy, mixed, python

import gpucg

P = np.array([0.7, 0.4, 1.3])
T = np.linspace(0.2, 3, 8)
Y = np.where(np.arange(8) == 3, np.nan, np.cos(T))


def written(p):
    z = np.zeros_like(p, dtype=complex)
    z[0], z.imag[1:] = p[0] * 1j + 2, p[1:] ** 2
    z *= np.exp(1j * p)
    return mixed(z.real - z.imag)


def layers(p):
    def step(total, k):
        return total @ np.array([[np.cos(k * p[0]), 1j * np.sin(k * p[0]) / p[1]], [1j * p[1], p[2]]]), None

    return abs(gpucg.scan(step, np.eye(2), T[:4])[0][0, 0]) ** 2


@pytest.mark.parametrize(
    "fun",
    [
        lambda p: np.sum(abs(p[0] + p[1] / (1 + (1j * T * p[1]) ** p[2]) - np.exp(1j * T)) ** 2),
        lambda p: mixed(np.tanh(np.sqrt(900j * T * p[0])).imag * np.log10(abs(p[1] - 1j / (T * p[2])))),
        lambda p: np.vdot(z := np.exp(1j * np.outer(T, p)) @ (p + 1j), z).real + np.prod(z[:3]).imag,
        lambda p: mixed(np.polyval([1j, p[0], 2], p[1] * T + 1j).real) + np.sqrt(-p[2] + 0j).imag,
        lambda p: mixed(np.where(T > 1, 1j * p[0], p[1]).imag) + np.linalg.det(np.eye(2) * p[2] + 1j).real,
        lambda p: mixed((z := np.arcsin(p[0] * T * np.array([[1], [-1], [1j - 1]]) + 0j)).real + 2 * z.imag),
        lambda p: mixed(abs(np.arccos(p[0] * T - 1j * p[1]))),
        written,
        layers,
    ],
)
def test_complex_numbers(fun):
    assert_as_numpy(fun, P)


def test_a_complex_result_is_refused():
    with pytest.raises(TypeError, match=r"real number; take the result's \.real"):
        gpucg.minimize(lambda p: np.sum(p * 1j), P)


def line(p):
    return p[0] * T + p[1] + p[2] * T**2


MASKED = np.ma.masked_greater(np.nan_to_num(Y, nan=1e3), 100)
ANY_KIND = [
    lambda p, y: np.sum((y - line(p)) ** 2),
    lambda p, y: ((line(p) - y) ** 2).mean(),
    lambda p, y: np.sum(np.log(1 + (y * p[0] / line(p)) ** 2)) + np.max(abs(p[1] * y)),
    lambda p, y: (np.subtract(y, line(p)) ** 2).sum() + (y + p[0]).std() * (p[1] ** y).var(),
    lambda p, y: np.sum((y - line(p))[2:] ** 2) + np.sum((y > p[0]) * p[1]),
]


def less(p, y):
    r = line(p)
    r -= y
    return r


SHUFFLED = pd.Series(T, [3, 1, 0, 2, 7, 6, 5, 4])


@pytest.mark.parametrize(
    "fun",
    [
        lambda p: np.average(p[0] * MASKED, weights=T) + np.ma.average(MASKED * p[1], weights=T) ** 2,
        lambda p: np.nansum(less(p, MASKED) ** 2),
        lambda p: np.sum(less(p, SHUFFLED) * pd.Series(T**2)),
        lambda p: np.nansum(np.cumsum(p[0] * pd.Series(Y))) + (p[1] * pd.Series(Y)).cumprod().sum(),
        lambda p: np.sum(np.cumsum(p[0] * SHUFFLED) * pd.Series(T**2) + np.repeat(SHUFFLED * p[1], 2)),
        lambda p: np.nansum(p[0] * xr.DataArray(Y, dims="t")) + np.nanmean((p[1] * xr.DataArray(Y, dims="t")).values),
        lambda p: np.nanstd(np.array([p[0], np.nan, p[1]])),
    ],
)
def test_masks_labels_and_gaps_go_where_numpy_takes_them(fun):
    assert_as_numpy(fun, P)


@pytest.mark.parametrize("fun", ANY_KIND)
@pytest.mark.parametrize("y", [MASKED, pd.Series(Y), xr.DataArray(Y, dims="t")], ids=["masked", "pandas", "xarray"])
def test_on_either_side_of_an_operator(fun, y):
    assert_as_numpy(lambda p: fun(p, y), P)


@pytest.mark.parametrize(
    "fun",
    [
        *ANY_KIND,
        lambda p, y: np.ma.sum(np.ma.log(y + p[2]) ** 2) / (y - p[0]).count(),
        lambda p, y: np.sum((y - line(p)).filled(0) ** 2) + np.sum((y * p[0]).compressed()),
        lambda p, y: np.sum(np.diff(y - line(p)) ** 2) + np.sum(np.ma.sqrt(y * p[0])),
    ],
)
def test_masked_data(fun):
    assert_as_numpy(fun, P, MASKED)


def test_a_function_that_ignores_the_mask_is_named():
    with pytest.raises(TypeError, match=r"np.linalg.norm ignores the mask.*filled"):
        gpucg.minimize(lambda p: np.linalg.norm(MASKED - line(p)), P)
    assert_as_numpy(lambda p: np.linalg.norm((MASKED - line(p)).filled(0)), P)


FRAME = pd.DataFrame({"a": T, "b": T**2, "c": np.sin(T)}, index=list("hgfedcba"))


@pytest.mark.parametrize(
    "fun",
    [
        lambda p: ((FRAME @ p - FRAME.c) ** 2).sum() + FRAME.dot(p)["c"] ** 2,
        lambda p: ((FRAME.a * p[0] - FRAME.b.sort_index()[1:]) ** 2).sum(),
        lambda p: mixed(((FRAME * p) ** 2).sum().to_numpy()) + (FRAME * p).mean(axis=1).iloc[2],
        lambda p: ((FRAME - p[0] * FRAME.mean()).b.diff() ** 2).mean() + np.dot(FRAME.a * p[1], FRAME.b),
        lambda p: np.sum((r := FRAME.a - p[0] * FRAME.b)[r > 0] ** 2) + r.abs().values[0],
    ],
)
def test_pandas_aligns_by_label(fun):
    assert_as_numpy(fun, P)


def test_xarray_broadcasts_by_name():
    across, down = xr.DataArray(T, dims="t"), xr.DataArray([1.0, 2, 4], dims="k")
    assert_as_numpy(lambda p: ((np.exp(-p[0] * across) * (down * p)).mean("t") ** 2).sum(), P)


def test_tables_as_data():
    rows = np.array([[1, 2, np.nan], [4, 6, 8]])
    nullable = pd.DataFrame(rows).astype({0: "Int64", 2: "Float64"})
    for table in (pd.DataFrame(rows), nullable, xr.DataArray(rows), np.ma.masked_invalid(rows)):
        found = gpucg.minimize(lambda p, y: np.nansum((y - p[0]) ** 2), [0.0], data=(table,))
        np.testing.assert_allclose(found.x[:, 0], [1.5, 6])
    found = gpucg.minimize(lambda p, y: np.sum((y - p[0]) ** 2), [0.0], data=([*np.ma.masked_invalid(rows)],))
    np.testing.assert_allclose(found.x[:, 0], [1.5, 6])


def test_scipy_may_be_imported_by_the_objective():
    code = "def f(x):\n from scipy.special import softmax\n return softmax(x)[0]"
    assert python(f"import gpucg\n{code}\nprint(*gpucg.value_and_grad(f, [0, 0])[1])")[0] == "0.25 -0.25\n"


def count_traced(cases):
    """Each is right or refused."""
    refused = []
    for name, (fun, x) in cases.items():
        try:
            assert_as_numpy(fun, x, tolerance=1e-5)
        except TypeError as error:
            assert "cannot trace" in str(error), name
            refused.append(name)
    return len(cases) - len(refused)


def test_the_line_shapes_of_lmfit():
    from lmfit import lineshapes

    def case(shape):
        names = [name for name in [*inspect.signature(shape).parameters][1:] if name not in ("form", "y")]
        return lambda p: mixed(shape(T.copy(), **dict(zip(names, p, strict=True)))), np.linspace(1.13, 0.77, len(names))

    assert count_traced({name: case(getattr(lineshapes, name)) for name in lineshapes.functions}) >= 25


def test_the_models_of_astropy():
    from astropy.modeling import Fittable1DModel, Fittable2DModel, models

    def case(model):
        inputs = (0.3 * T, 0.2 * T[::-1])[: model.n_inputs]
        x = 1.07 * model.parameters + 0.13 + 0.01 * np.arange(len(model.parameters))
        return lambda p: mixed(model.evaluate(*inputs, *p)), x

    kinds = {kind for kind in vars(models).values() if inspect.isclass(kind) and not inspect.isabstract(kind)}
    fittable = [kind for kind in kinds if issubclass(kind, (Fittable1DModel, Fittable2DModel)) and kind.param_names]
    fittable = [kind for kind in fittable if isinstance(kind.param_names, tuple)]  # not the polynomials of any degree
    assert count_traced({kind.__name__: case(kind()) for kind in fittable}) >= 0.85 * len(fittable) > 35
