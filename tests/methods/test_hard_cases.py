"""Kinds of failure that users of other optimisers have reported, on every back end."""

import numpy as np
import pytest
from helpers import assert_same_bits, rosen, rosen_rows, uniform

import gpucg
from gpucg import Status

each_kind = pytest.mark.parametrize("method", ["newton", "bfgs", "dk"])


def valley(x, a=1.0, offset=0.0):
    return offset + (a - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2


@each_kind
def test_a_plateau(backend, method):
    result = gpucg.minimize(
        "2.5*(1 - exp(-1.5*(x[0] - 0.5)))^2", np.linspace(-0.75, 3, 71)[:, None], backend=backend, method=method
    )
    np.testing.assert_allclose(result.x, 0.5, atol=1e-6)


@pytest.mark.parametrize("method", ["auto", "newton", "dk"])
def test_a_kink(backend, method):
    result = gpucg.minimize("abs(x[0])", 1.1, backend=backend, method=method)
    assert abs(result.x[0]) == result.fun < 1e-8
    assert result.nfev < 200
    assert result.success == (result.x[0] == 0)


@each_kind
def test_f_stops_changing(backend, method):
    result = gpucg.minimize(valley, [-1.2, 1], args=(1.0, 1e8), backend=backend, method=method)
    assert result.success
    np.testing.assert_allclose(result.x, 1, atol=1e-5)


def test_already_there(backend):
    result = gpucg.minimize("x[0]^2", 0, backend=backend)
    assert (result.status, result.nit, result.nfev) == (Status.CONVERGED, 0, 1)


@each_kind
def test_outside_the_domain(backend, method, capfd):
    result = gpucg.minimize("x[0] - 10*log(x[0])", [[1.6], [10.5], [100]], backend=backend, method=method)
    np.testing.assert_allclose(result.x, 10, atol=1e-4)
    assert capfd.readouterr() == ("", "")


def test_nothing_finite(backend):
    x0 = np.array([[-1.0], [0.0], [1000.0], [np.nan]])  # NaN; only the gradient infinite; infinite; NaN
    result = gpucg.minimize("sqrt(x[0]) + exp(x[0])", x0, backend=backend, x_scale=0.3)
    assert result.status.tolist() == [Status.NON_FINITE] * 4
    np.testing.assert_array_equal(result.x, x0)


@each_kind
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_unbounded(backend, method, dtype):
    def falling(x, kind):
        return np.where(
            kind == 0, -np.exp(x[0]), np.where(kind == 1, -x[0], np.where(kind == 2, x[1] ** 2 - x[0], x[0] ** 3))
        )

    x0 = np.array([[2, 0], [0, 0], [0, 1], [-1, 0]], dtype)
    result = gpucg.minimize(falling, x0, data=(np.arange(4),), backend=backend, method=method)
    assert result.status.tolist() == [Status.UNBOUNDED] * 4
    assert np.isfinite(result.x).all()
    assert np.isfinite(result.fun).all()
    assert result.nfev[:2].max() < 100
    assert result.nfev.max() < 2000


@each_kind
def test_float32(backend, method):
    x0 = np.random.default_rng(0).normal(size=(200, 2)).astype(np.float32)
    result = gpucg.minimize(valley, x0, args=(3.0,), gtol=1e-8, backend=backend, method=method)
    np.testing.assert_allclose(result.x, np.tile([3, 9], (200, 1)), atol=2e-2 if method == "dk" else 1e-2)
    assert (
        result.status.tolist() == np.where(result.grad_norm <= 1e-8, Status.CONVERGED, Status.PRECISION_LIMIT).tolist()
    )
    assert gpucg.minimize(valley, x0, backend=backend, method=method).success.all()


def test_tiny_scale(backend):
    t, start = np.linspace(1, 2, 100), [1.5e-8, 1.6, 0.2]

    def bell(p):
        return p[0] * np.exp(-(((t - p[1]) / p[2]) ** 2) / 2)

    def misfit(p):
        return np.sum((bell(p) - bell([1.2e-8, 1.4, 0.11])) ** 2)

    assert "start already met gtol" in gpucg.minimize(misfit, start, gtol=1e-6, backend=backend).message
    np.testing.assert_allclose(abs(gpucg.minimize(misfit, start, backend=backend).x), [1.2e-8, 1.4, 0.11], rtol=1e-6)
    result = gpucg.minimize(misfit, start, x_scale=(1e-8, 1, 0.1), gtol=1e-24, backend=backend)
    assert result.success
    np.testing.assert_allclose(abs(result.x), [1.2e-8, 1.4, 0.11], rtol=1e-6)


def test_one_bad_lane(backend):
    centres = uniform(1000)
    centres[417] = np.nan
    good = np.isfinite(centres)
    spoilt, clean = (
        gpucg.minimize("(x[0] - c)^2", [0.0], data={"c": c}, backend=backend) for c in (centres, centres[good])
    )
    assert spoilt.status[417] == Status.NON_FINITE
    assert_same_bits(spoilt, clean, here=good)


def test_one_slow_lane(backend):
    x0, rows = np.ones((10_000, 2)), []
    x0[123] = -1.2, 1
    result = gpucg.minimize(lambda x: rows.append(len(x)) or rosen_rows(x), x0, jac=True, batched=True, backend=backend)
    assert result.success.all()
    assert sum(rows) == 9999 + result.nfev[123]


@each_kind
def test_a_limit_in_mid_search(backend, method):
    values = [valley([-1.2, 1])]
    needed = gpucg.minimize(valley, [-1.2, 1], backend=backend, method=method).nfev  # Newton's is under 30
    for maxfev in range(1, 31):
        result = gpucg.minimize(valley, [-1.2, 1], maxfev=maxfev, backend=backend, method=method)
        assert (result.status, result.nfev) == (
            (Status.MAXFEV, maxfev) if maxfev < needed else (Status.CONVERGED, needed)
        )
        assert result.fun == pytest.approx(valley(result.x), rel=1e-13)
        values.append(result.fun)
    assert values[1] == pytest.approx(values[0], rel=1e-14)
    assert max(values[2:]) <= values[1]


def test_shared_buffers(backend):
    x0, kept, buffer = np.array([[-1.2, 1.0]]), [], []

    def thrifty(x):
        kept.append((x, x.copy()))
        value, gradient = rosen_rows(x)
        buffer[:] = buffer or [gradient]
        buffer[0][...] = gradient
        return value, buffer[0]

    options = {"jac": True, "batched": True, "backend": backend}
    assert_same_bits(gpucg.minimize(thrifty, x0, **options), gpucg.minimize(rosen_rows, x0, **options))
    assert x0.tolist() == [[-1.2, 1.0]]
    assert all(float(abs(given - copy).sum()) == 0 for given, copy in kept)


def test_x0_as_typed(backend):
    table = np.arange(12.0).reshape(3, 4) / 10
    frozen = table[:, :2].copy()
    frozen.flags.writeable = False
    for x0 in (
        [0, 2],
        np.array([[0, 2]]),
        frozen,
        np.asfortranarray(frozen),
        table[::-1, ::2],
        frozen.astype(">f8"),
        np.empty((0, 2)),
    ):
        result = gpucg.minimize(rosen, x0, backend=backend)
        assert result.x.shape == np.shape(x0)
        np.testing.assert_allclose(result.x, 1, atol=1e-5)
        np.testing.assert_array_equal(
            result.x, gpucg.minimize(rosen, np.array(x0, float, order="C"), backend=backend).x
        )
    assert gpucg.minimize("x[0]^2", 3, backend=backend).x.shape == (1,)
    assert gpucg.minimize("x[0]^2", np.ones((3, 1)), backend=backend).fun.shape == (3,)


def test_changed_constants(backend):
    centre, shift = np.array([1.1, 2.1]), 0.1

    def fun(x):
        return np.sum((x - centre - shift) ** 2)

    np.testing.assert_allclose(gpucg.minimize(fun, [0, 0], backend=backend).x, [1.2, 2.2])
    centre[0], shift = 7, 0.3
    np.testing.assert_allclose(gpucg.minimize(fun, [0, 0], backend=backend).x, [7.3, 2.4])


def test_an_unused_branch(backend):
    def fun(x):
        return np.where(x[0] > 0, x[0] * np.log(x[0]), 0) + abs(x[1]) ** 1.5 + x[2] ** 2.0 + 0.25 * x[3]

    result = gpucg.minimize(fun, [-1, 0, 0, 0], maxiter=0, norm=2, backend=backend)
    assert (result.status, result.fun, result.grad_norm) == (Status.MAXITER, 0, 0.25)


def test_a_wrong_gradient(backend):
    options = {"batched": True, "backend": backend}
    result = gpucg.minimize(lambda x: rosen_rows(x)[0], [-1.2, 1], jac=lambda x: -rosen_rows(x)[1], **options)
    assert not result.success
    assert "jac" in result.message
    with pytest.raises(ValueError, match="jac gave a gradient of shape"):
        gpucg.minimize(lambda x: rosen_rows(x)[0], [-1.2, 1], jac=lambda x: x[:, :1], **options)


def test_an_existing_file(backend, tmp_path):
    out = tmp_path / "run.h5"
    gpucg.minimize(rosen, uniform((5, 2)), out=out, backend=backend)
    before = out.read_bytes()
    with pytest.raises(FileExistsError, match="overwrite"):
        gpucg.minimize(rosen, uniform((3, 2)), out=out, backend=backend)
    assert out.read_bytes() == before
    gpucg.minimize(rosen, uniform((3, 2)), out=out, overwrite=True, backend=backend)
    with gpucg.load(out) as run:
        assert run.x.shape == (3, 2)
    assert [path.name for path in tmp_path.iterdir()] == ["run.h5"]
