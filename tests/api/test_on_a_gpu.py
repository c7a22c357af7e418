"""Whole public calls on the GPU, in every kernel shape and both types, against answers that gpucg did not compute."""

import numpy as np
import pytest
import scipy.optimize
from helpers import COLUMNS, assert_same_bits, rosen, uniform

import gpucg
from gpucg.backends import transfers
from gpucg.base import staging
from gpucg.cli import main

pytestmark = pytest.mark.usefixtures("card")
SHAPES = "thread", "warp", "block", "grid"
TOLERANCE = {"float64": 1e-5, "float32": 5e-3}
every_shape = pytest.mark.parametrize("shape", SHAPES)
both_types = pytest.mark.parametrize("dtype", TOLERANCE)


def chain(x, load):
    """A quadratic with a tridiagonal Hessian."""
    return np.sum(np.diff(x) ** 2) / 2 + np.sum(x**2) / 2 - np.sum(load * x)


def chain_at_rest(loads):
    difference = np.diff(np.eye(loads.shape[1]), axis=0)
    return np.linalg.solve(difference.T @ difference + np.eye(loads.shape[1]), loads.T).T


def wells(x):
    """Four minima of different depths, at the pairs of each coordinate's two."""
    return np.sum((x**2 - 1) ** 2 + np.array([0.1, 0.25]) * x)


def minima_of_wells():
    first, second = (np.sort(np.roots([4, 0, -4, tilt]).real)[[0, 2]] for tilt in (0.1, 0.25))
    return np.array(sorted(([a, b] for a in first for b in second), key=lambda x: wells(np.array(x))))


def decay(t, height, rate, floor):
    return height * np.exp(-rate * t) + floor


T = np.linspace(0, 4, 45)
DECAYS = decay(T, *uniform((3, 4, 1), 1, 2)) + uniform((4, len(T)), -0.02, 0.02, seed=1)


def assert_as_curve_fit(x, stderr, tolerance):
    for k, y in enumerate(DECAYS):
        best, covariance = scipy.optimize.curve_fit(decay, T, y, [1, 1, 1])
        np.testing.assert_allclose(x[k], best, rtol=tolerance)
        np.testing.assert_allclose(stderr[k], np.sqrt(covariance.diagonal()), rtol=10 * tolerance)


@both_types
@every_shape
def test_a_solve_of_device_arrays_that_is_stopped_and_resumed(shape, dtype, cp, force, tmp_path):
    loads, path = uniform((3, 12)).astype(dtype), tmp_path / "run.h5"
    x0, options = cp.zeros((3, 12), dtype), {"data": cp.asarray(loads), "backend": force(shape), "method": "dk"}
    whole = gpucg.minimize(chain, x0, **options)
    assert (whole.backend, whole.x.dtype) == ("cuda", dtype)
    assert (whole.status == gpucg.Status.CONVERGED).all()
    np.testing.assert_allclose(whole.x.get(), chain_at_rest(loads), atol=TOLERANCE[dtype])

    assert not gpucg.minimize(chain, x0, out=path, callback=lambda progress: True, **options).success.any()
    resumed = gpucg.minimize(chain, x0, out=path, resume=True, **options)
    with gpucg.load(path) as loaded:
        assert loaded.backend == "cuda"
        for name in COLUMNS:
            np.testing.assert_array_equal(getattr(resumed, name).get(), getattr(whole, name).get())
            np.testing.assert_array_equal(getattr(loaded, name)[()], getattr(whole, name).get())


@both_types
@every_shape
def test_a_sweep_that_is_stopped_and_resumed(shape, dtype, force, tmp_path):
    options = {"n": 2, "box": (-1.5, 1.5), "starts": 16, "chunk": 8, "backend": force(shape), "dtype": dtype}
    options |= {"out": tmp_path / "run.h5", "resume": True, "method": "dk"}
    with gpucg.multistart(wells, time_limit=0, **options) as stopped:
        assert stopped.lanes < 16
    with gpucg.multistart(wells, **options) as sweep:
        assert (sweep.backend, sweep.x.dtype, sweep.minima.count.sum()) == ("cuda", dtype, 16)
        np.testing.assert_allclose(sweep.minima.x, minima_of_wells(), atol=TOLERANCE[dtype])


@both_types
@every_shape
def test_a_fit_and_its_file(shape, dtype, cp, force, tmp_path):
    options = {"backend": force(shape), "dtype": dtype}
    fit = gpucg.fit(decay, T, cp.asarray(DECAYS), [1, 1, 1], **options)
    assert (fit.backend, fit.x.dtype) == ("cuda", dtype)
    assert_as_curve_fit(fit.x.get(), fit.stderr.get(), TOLERANCE[dtype])
    gpucg.fit(decay, T, DECAYS, [1, 1, 1], out=tmp_path / "fit.h5", chunk=3, **options).close()
    with gpucg.load(tmp_path / "fit.h5") as loaded:
        np.testing.assert_array_equal(loaded.x[()], fit.x.get())
        assert_as_curve_fit(loaded.x[()], loaded.stderr[()], TOLERANCE[dtype])


def command(*words):
    with pytest.raises(SystemExit) as ended:
        main([*map(str, words)])
    assert ended.value.code == 0


def test_the_command_line_finds_the_camels_six_minima(tmp_path, capsys):
    command("solve", "six-hump-camel", "--starts", 200, "--backend", "cuda", "--out", tmp_path / "run.h5")
    command("show", tmp_path / "run.h5")
    assert capsys.readouterr().out.count("Distinct minima: 6") == 2
    with gpucg.load(tmp_path / "run.h5") as sweep:
        assert sweep.backend == "cuda"
        # Dixon and Szegő (1978), Towards Global Optimisation 2.
        np.testing.assert_allclose(sweep.minima.fun, np.repeat([-1.0316285, -0.2154638, 2.1042503], 2), atol=1e-7)


def test_the_command_line_fits_a_table(tmp_path):
    table, out = tmp_path / "decays.csv", tmp_path / "fit.h5"
    np.savetxt(table, np.column_stack([T, *DECAYS]), delimiter=",", header="t,a,b,c,d", comments="")
    command(
        "fit", "h*exp(-k*t) + c", "--y", table, "--t", "t", "--p0", "h=1,k=1,c=1", "--backend", "cuda", "--out", out
    )
    with gpucg.load(out) as fit:
        assert fit.backend == "cuda"
        assert_as_curve_fit(fit.x[()], fit.stderr[()], TOLERANCE["float64"])


def solve_sweep_and_fit(cp, folder, arrays_on=0):
    """One call of each kind from arrays on a device, checked. Returns the devices that their results are on."""
    with cp.cuda.Device(arrays_on):
        loads, x0, y = map(cp.asarray, (uniform((3, 12)), np.zeros((3, 12)), DECAYS))
        starts = cp.asarray(np.tile(minima_of_wells(), (4, 1)) + uniform((16, 2), -0.1, 0.1))
    solves = [gpucg.minimize(chain, x0, data=loads, method="dk", out=out) for out in (None, folder / "run.h5")]
    sweep = gpucg.multistart(wells, starts=starts, chunk=8, method="dk")
    fit = gpucg.fit(decay, T, y, [1, 1, 1], chunk=3)
    _, gradient = gpucg.value_and_grad(chain, x0, data=loads)
    assert {result.backend for result in (*solves, sweep, fit)} == {"cuda"}
    for solve in solves:
        np.testing.assert_allclose(solve.x.get(), chain_at_rest(loads.get()), atol=1e-5)
    np.testing.assert_allclose(sweep.minima.x, minima_of_wells(), atol=1e-5)
    assert_as_curve_fit(fit.x.get(), fit.stderr.get(), 1e-5)
    np.testing.assert_array_equal(gradient.get(), -loads.get())
    return {array.device.id for array in (*(solve.x for solve in solves), fit.x, fit.stderr, gradient)}


def test_calls_work_where_their_arrays_are_and_not_on_the_current_device(card, cp, tmp_path):
    card.devices = 2
    assert solve_sweep_and_fit(cp, tmp_path, arrays_on=1) == {1}
    assert {launch.device for launch in card.launches} == {1}


@pytest.mark.parametrize("own_stream", [False, True])
def test_calls_wait_for_all_the_work_that_they_need(card, cp, own_stream, tmp_path, monkeypatch):
    x0 = uniform((50, 2))
    whole = gpucg.minimize(rosen, x0, backend="cuda")
    monkeypatch.setattr(staging, "BUFFER_BYTES", 64)
    monkeypatch.setattr(transfers, "LEAST_CHUNK_BYTES", 64)
    monkeypatch.setattr(transfers, "LEAST_WAVES", 1e-9)
    card.lazy = True
    with cp.cuda.Stream(non_blocking=True) if own_stream else cp.cuda.Stream.null:
        assert_same_bits(gpucg.minimize(rosen, x0, backend="cuda"), whole)
        solve_sweep_and_fit(cp, tmp_path)
