"""Arguments, results, opaque objectives, and standing in for SciPy."""

import functools
import math
import pickle

import h5py
import numpy as np
import pytest
import scipy.optimize
from helpers import rosen, rosen_pair, rosen_rows, uniform

import gpucg
from gpucg import Status
from gpucg.base import arrays

START = np.array([-1.2, 1.0, 0.5])


def test_one_problem_gives_scalars_and_many_give_arrays():
    one, many = gpucg.minimize(rosen, START), gpucg.minimize(rosen, [START, START * np.nan])
    assert [type(v) for v in (one.fun, one.grad_norm, one.nit, one.nfev, one.status, one.success)] == [
        float,
        float,
        int,
        int,
        Status,
        bool,
    ]
    assert (many.x.shape, many.success.tolist(), many.best.lane, many.best.fun) == ((2, 3), [True, False], 0, one.fun)
    assert "1 of 2 lanes converged; 1 NON_FINITE" in many.message
    assert pickle.loads(pickle.dumps(one)).fun == one.fun
    with pytest.raises(ValueError, match="trace="):
        one.history()


def test_x_scale_is_a_change_of_variables():
    scale = np.array([4, 0.25, 2.0])
    scaled, by_hand = (
        gpucg.minimize(rosen, START, x_scale=scale, trace="x"),
        gpucg.minimize(lambda z: rosen(z * scale), START / scale),
    )
    opaque = gpucg.minimize(rosen_pair, START, x_scale=scale, jac=True)
    assert (scaled.nit, scaled.history().x[0].tolist()) == (by_hand.nit, START.tolist())
    for result in (scaled, opaque):
        assert result.grad_norm == pytest.approx(abs(rosen_pair(result.x)[1] * scale).max(), rel=1e-4)


def test_a_callback_sees_progress_and_may_raise_stop_iteration():
    def enough(progress):
        assert (progress.lanes, progress.finished) == (1, 0)
        if progress.fun < 5:
            raise StopIteration

    result = gpucg.minimize(rosen, START, callback=enough)
    assert (result.status, result.fun < 5) == (Status.STOPPED, True)


@pytest.mark.parametrize(
    ("fun", "options"),
    [
        (rosen_pair, {"jac": True}),
        (rosen, {"jac": lambda x: list(rosen_pair(x)[1])}),
        (lambda x: float(rosen(x)), {"jac": "central"}),
        (lambda x: rosen_rows(x)[0], {"jac": "Central", "batched": True}),
        (lambda x, a, *, c: rosen(x) * a * c, {"jac": "central", "args": (2,), "data": {"c": [1, 2]}}),
    ],
)
@pytest.mark.parametrize("backend", ["numpy", "cpu"])
def test_each_way_to_give_a_gradient(fun, options, backend):
    result = gpucg.minimize(fun, [START, -START], backend=backend, **options)
    assert result.success.all()
    np.testing.assert_allclose(result.x, 1, atol=1e-5)


@pytest.mark.parametrize(
    ("fun", "x0", "options", "message"),
    [
        (rosen, np.zeros((2, 2, 2)), {}, r"shape \(n,\) or \(lanes, n\)"),
        (rosen, [], {}, "n ≥ 1"),
        (rosen, [[1, 2], [3]], {}, "one length"),
        (rosen, [1j, 2], {}, "real numbers"),
        (rosen, None, {}, "x0 is needed"),
        (3, START, {}, "fun must be"),
        (lambda x: x**2, START, {}, "one number, not shape"),
        (lambda x: None, START, {}, "return"),
        (lambda x: x @ np.ones(4), START, {}, "n = 3"),
        (lambda x: x[3], START, {}, "out of bounds"),
        (rosen_pair, START, {}, "jac=True"),
        (rosen, START, {"jac": True}, r"\(value, gradient\)"),
        (rosen, START, {"jac": "2-point"}, "jac must be"),
        (rosen, START, {"batched": True}, "needs jac"),
        (rosen, np.zeros((4, 2)), {"data": (np.zeros(5),)}, "one row for each of the 4 lanes"),
        ("sum(x*y)", START, {"data": (np.zeros((5, 3)),)}, "need names"),
        ("ext-powell", START, {}, "multiple of 4"),
        (rosen, START, {"gtoll": 1}, "did you mean 'gtol'"),
        (rosen, START, {"constraints": ()}, "no other constraints"),
        (rosen, START, {"backend": "gpu"}, "unknown backend"),
        *(
            (rosen, START, {name: -1}, name)
            for name in ("gtol", "maxiter", "maxfev", "x_scale", "threads", "norm", "dtype", "trace")
        ),
    ],
)
def test_bad_arguments_get_one_line(fun, x0, options, message):
    with pytest.raises((ValueError, TypeError), match=message) as caught:
        gpucg.minimize(fun, x0, **options)
    assert "\n" not in str(caught.value)


def test_a_job_that_cannot_fit_is_refused_with_its_size():
    with pytest.raises(ValueError, match=r"needs [\d,.]+ GB of memory"):
        gpucg.minimize(rosen, np.broadcast_to(0.0, (10**9, 100)), backend="cpu")


def through_scipy(fun=scipy.optimize.rosen, **options):
    return scipy.optimize.minimize(fun, START, method=gpucg.scipy_method, **options)


@pytest.mark.parametrize(
    ("fun", "options", "differenced"),
    [
        (rosen, {}, False),
        (scipy.optimize.rosen, {"jac": scipy.optimize.rosen_der}, False),
        (rosen_pair, {"jac": True}, False),
        (lambda x, a: a * math.fsum([rosen(x)]), {"args": (2,)}, True),
    ],
)
def test_in_place_of_scipys_cg(fun, options, differenced):
    result = through_scipy(fun, **options)
    assert type(result) is scipy.optimize.OptimizeResult
    assert (result.success, result.status, result.nfev > result.njev) == (True, 0, differenced)
    np.testing.assert_allclose(result.x, 1, atol=1e-5)
    np.testing.assert_allclose(result.jac, scipy.optimize.rosen_der(result.x) * (1 + differenced), atol=1e-7)


def test_scipys_options():
    assert through_scipy(tol=1e-2).nit < through_scipy(tol=1e-2, options={"gtol": 1e-7}).nit
    result = through_scipy(
        options={"maxiter": 4, "return_all": True, "norm": 2, "c2": 0.01, "method": "pr+", "eps": 1e-6}
    )
    assert (result.status, result.nit, len(result.allvecs), result.success) == (1, 4, 5, False)
    steps, slopes = np.diff(result.allvecs, axis=0), rosen_rows(np.array(result.allvecs))[1]
    assert (abs(np.sum(slopes[1:] * steps, 1)) <= -0.0101 * np.sum(slopes[:-1] * steps, 1)).all()
    with pytest.warns(scipy.optimize.OptimizeWarning, match="ftol"):
        through_scipy(options={"ftol": 1})


def test_both_forms_of_scipys_callback():
    points, values = [], []

    def watch(intermediate_result):
        values.append(intermediate_result.fun)
        if len(values) == 3:
            raise StopIteration

    whole, stopped = through_scipy(rosen, callback=points.append), through_scipy(rosen, callback=watch)
    assert (len(points), points[-1].tolist()) == (whole.nit, whole.x.tolist())
    assert (stopped.status, stopped.nit, stopped.x.tolist()) == (99, 3, points[2].tolist())
    np.testing.assert_allclose(values, [rosen(x) for x in points[:3]])


@pytest.mark.parametrize("bounds", [[(None, 0.5), (0, None), (None, None)], scipy.optimize.Bounds(0, [0.5, 9, 9])])
@pytest.mark.parametrize("fun", [rosen, lambda x: math.fsum([rosen(x)])])
def test_scipys_bounds(fun, bounds):
    mine, peer = through_scipy(fun, bounds=bounds), scipy.optimize.minimize(rosen, START, bounds=bounds, tol=1e-14)
    assert mine.success
    np.testing.assert_allclose(mine.x, peer.x, atol=1e-5)
    np.testing.assert_allclose(mine.jac, scipy.optimize.rosen_der(mine.x), atol=1e-5)


def test_scipys_two_by_two_bounds_are_pairs():
    found = scipy.optimize.minimize(
        lambda x: -x.sum(), [0, 2], method=gpucg.scipy_method, bounds=np.array([[0, 1], [2, 3]])
    )
    assert found.x.tolist() == [1, 3]


@pytest.mark.parametrize("options", [{"c1": 0.2}, {"c1": 0.45}, {"c1": 0.3, "c2": 0.95}, {"c2": 0.4}])
def test_scipys_wolfe_constants(options):
    assert through_scipy(rosen, options=options).success
    with pytest.raises(ValueError, match="0 < c1 < c2 < 1"):
        through_scipy(rosen, options=options | {"c1": 0.97})


@pytest.mark.parametrize(("n", "method"), [(3, "auto"), (3, "newton"), (5, "bfgs"), (15, "ssbfgs")])
def test_hess_inv_is_the_inverse_hessian_in_the_users_units(n, method, backend):
    unit, matrix = np.geomspace(1e-6, 1e5, n), np.eye(n) + 0.3
    options = {"method": method, "backend": backend, "x_scale": 3.0}
    found = scipy.optimize.minimize(
        lambda x: 1e-9 * (x / unit - 1) @ matrix @ (x / unit - 1) / 2,
        2 * unit,
        method=gpucg.scipy_method,
        options=options,
    )
    np.testing.assert_allclose(1e-9 * found.hess_inv / np.outer(unit, unit) @ matrix, np.eye(n), atol=1e-3)


def test_hess_inv_of_lbfgs_is_an_operator_and_cg_has_none(backend):
    points = []
    found = through_scipy(rosen, callback=points.append, options={"method": "lbfgs", "maxiter": 6, "backend": backend})
    step, change = np.diff(points[-2:], axis=0)[0], np.diff(rosen_rows(np.array(points[-2:]))[1], axis=0)[0]
    np.testing.assert_allclose(found.hess_inv @ change, step)
    assert "hess_inv" not in through_scipy(rosen, options={"method": "dk", "backend": "numpy"})


def test_scipys_constraints_are_refused():
    with pytest.raises(ValueError, match="no other constraints"):
        through_scipy(constraints={"type": "eq", "fun": sum})


def test_basinhopping():
    def wavy(x):
        return np.cos(14.5 * x - 0.3) + (x + 0.2) * x

    result = scipy.optimize.basinhopping(wavy, [1.0], niter=60, minimizer_kwargs={"method": gpucg.scipy_method}, rng=0)
    assert result.x[0] == pytest.approx(-0.19507, abs=1e-5)


def test_a_jax_model_through_the_batched_door():
    jax = pytest.importorskip("jax")
    features, weights = uniform((50, 3)).astype(np.float32), uniform((8, 3), -1, 1, seed=1).astype(np.float32)

    def loss(w, y):
        return ((jax.numpy.tanh(features @ w) - y) ** 2).sum()

    targets, model = np.tanh(weights @ features.T), jax.vmap(jax.value_and_grad(loss))
    result = gpucg.minimize(model, np.zeros(3, np.float32), data=(targets,), jac=True, batched=True)
    np.testing.assert_allclose(result.x, weights, atol=1e-3)


@pytest.mark.parametrize("door", ["minimize", "minimize to a file", "multistart", "value_and_grad"])
def test_an_array_is_converted_once(door, monkeypatch, tmp_path):
    x0, centres, converted, convert = [[0.0, 1.0], [2.0, 3.0]], [[1.0], [2.0]], [], arrays.as_array
    monkeypatch.setattr(arrays, "as_array", lambda value: converted.append(value) or convert(value))
    call = {
        "minimize": functools.partial(gpucg.minimize, x0=x0, backend="numpy"),
        "minimize to a file": functools.partial(gpucg.minimize, x0=x0, backend="numpy", out=tmp_path / "run.h5"),
        "multistart": functools.partial(gpucg.multistart, starts=x0, backend="numpy"),
        "value_and_grad": functools.partial(gpucg.value_and_grad, x=x0),
    }[door]
    call("sum((x - c)^2)", data={"c": centres})
    assert sorted(map(id, converted)) == sorted([id(x0), id(centres)])


def test_a_dataset_is_checked_at_the_door(tmp_path):
    with h5py.File(tmp_path / "starts.h5", "w") as file, pytest.raises(TypeError, match="real numbers"):
        gpucg.multistart(rosen, starts=file.create_dataset("starts", (3, 2), complex))
