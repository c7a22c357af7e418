"""Fits on a GPU, from NumPy's and CuPy's arrays. test_fit.py and test_errors.py also run on that back end."""

import emulator
import numpy as np
import pytest
from emulator.nvrtc import compile_for
from scipy import optimize

import gpucg
from gpucg import Status
from gpucg.backends import choice, cuda, transfers
from gpucg.base.arrays import cupy, to_host
from gpucg.base.resources import Unavailable
from gpucg.sweeps import chunks

T = np.linspace(0, 6, 40)
P0 = [10, 1, 1]
COLUMNS = ("x", "stderr", "covariance", "chi2", "dof", "status", "nfev")


def decay(t, height, rate, floor):
    return height * np.exp(-rate * t) + floor


def noisy(*fits):
    y = decay(T, 20, 0.8, 3) + np.random.default_rng(0).normal(0, 0.4, (*fits, len(T)))
    y.flat[3] = np.nan
    return y


def assert_same(found, expected):
    for name in COLUMNS:
        np.testing.assert_array_equal(to_host(getattr(found, name)), to_host(getattr(expected, name)), err_msg=name)
    assert found.message == expected.message


@pytest.mark.parametrize(("dtype", "rtol"), [("float64", 1e-4), ("float32", 5e-3)])
def test_every_argument_may_be_cupys(card, dtype, rtol):
    random, xp = np.random.default_rng(1), cupy()
    t, y, sigma = np.tile(T, (2, 3, 1)), noisy(2, 3), random.uniform(0.2, 1, (2, 3, 40))
    p0, low, high = random.uniform(1, 2, (2, 3, 3)).astype(dtype), np.zeros((2, 3, 3)), np.full(3, 99.0)

    def fitted(place):
        bounds = place(low), place(high)
        return gpucg.fit(decay, place(t), place(y), place(p0), sigma=place(sigma), bounds=bounds, backend="cuda")

    found, from_host = fitted(xp.asarray), fitted(np.asarray)
    assert all(isinstance(getattr(found, name), xp.ndarray) for name in COLUMNS)
    assert all(isinstance(getattr(from_host, name), np.ndarray) for name in COLUMNS)
    assert found.stderr.dtype == dtype
    assert bool(found.success.all())
    assert bool((found.status == Status.CONVERGED).all())
    assert_same(found, from_host)
    x, covariance = optimize.curve_fit(decay, T, y[1, 2], P0, sigma=sigma[1, 2], xtol=1e-14, ftol=1e-14)
    np.testing.assert_allclose(from_host.x[1, 2], x, rtol=rtol)
    np.testing.assert_allclose(from_host.covariance[1, 2], covariance, rtol=rtol)


def test_several_variables_as_cupys(card):
    def plane(t, a, b):
        return a * t[0] + b * t[1]

    xp, t, truth = cupy(), np.array([T, np.cos(T)]), np.array([[2.0, 3], [4, 5]])
    for own in xp.asarray(t), list(xp.asarray(t)), tuple(xp.asarray(t)):
        np.testing.assert_allclose(gpucg.fit(plane, own, xp.asarray(truth @ t), [1, 1]).x.get(), truth)


def test_data_on_a_gpu_stay_there(card):
    y = noisy(2, 3)
    found = gpucg.fit(decay, T, cupy().asarray(y), P0, chunk=4)
    assert found.backend == "cuda"
    np.testing.assert_allclose(found.stderr.get(), gpucg.fit(decay, T, y, P0, backend="numpy").stderr, rtol=1e-6)
    assert max(card.downloads) <= y[:, :2].nbytes  # the check of the trace takes four rows


@pytest.mark.parametrize("on_device", [False, True])
def test_a_fit_launches_none_of_cupys_kernels(card, on_device):
    y = cupy().asarray(noisy(50)) if on_device else noisy(50)
    gpucg.fit(decay, T, y, P0, backend="cuda")  # the first call also tests the card
    before = emulator.counts.copy()
    assert "50 of 50 fits converged" in gpucg.fit(decay, T, y, P0, backend="cuda").message
    counts = emulator.counts - before
    assert counts["cupy launches"] == 0
    assert counts["read-backs"] <= counts["own launches"] + 3  # the sample of y, the answers, and the errors


@pytest.mark.parametrize(("dtype", "blocks"), [("float32", 3), ("float64", 2)])
def test_the_errors_leave_a_spots_kernel_in_registers(card, dtype, blocks):
    def spot(t, height, x0, y0, width, floor):
        return height * np.exp(-((t[0] - x0) ** 2 + (t[1] - y0) ** 2) / (2 * width**2)) + floor

    pixels, p0 = np.indices((9, 9)).reshape(2, -1), [300, 4, 4, 1.3, 10]
    gpucg.fit(spot, pixels, spot(pixels, *p0), p0, dtype=dtype, backend="cuda")
    solver = [launch for launch in card.launches if launch.name == "gpucg_advance"][-1]
    usage = compile_for(solver.source, 80).usage("gpucg_advance")
    assert usage.spilled == 0
    assert blocks * 128 * usage.registers <= 2**16  # so many blocks share a multiprocessor's registers


def test_the_best_of_several_starts(card):
    truth = np.array([[2.2], [5.1], [8.7]])
    y = 2 * np.sin(truth * T) + np.random.default_rng(0).normal(0, 0.1, (3, 40))
    xp = cupy()
    found = gpucg.fit("a*sin(w*t)", T, xp.asarray(y), [1, 1], starts=33, box=(xp.asarray([1, 0]), xp.asarray([1, 10])))
    assert found.backend == "cuda"
    for k, own in enumerate(y):
        x, covariance = optimize.curve_fit(lambda t, a, w: a * np.sin(w * t), T, own, [2, truth[k, 0]])
        np.testing.assert_allclose(abs(found.x[k].get()), x, rtol=1e-5)
        np.testing.assert_allclose(found.stderr[k].get(), np.sqrt(covariance.diagonal()), rtol=1e-3)


@pytest.mark.parametrize("on_device", [False, True])
def test_a_file_is_resumed(card, tmp_path, on_device):
    y, options = noisy(25), {"out": tmp_path / "fits.h5", "chunk": 10, "backend": "cuda"}
    given = cupy().asarray(y) if on_device else y
    with gpucg.fit(decay, T, given, P0, callback=lambda progress: progress.finished >= 10, **options) as stopped:
        assert stopped.counts[Status.STOPPED] == 15
    with gpucg.fit(decay, T, y, P0, resume=True, **options) as resumed:
        assert_same(resumed, gpucg.fit(decay, T, y, P0, backend="cuda"))


def test_copies_overlap_with_solving(card, monkeypatch):
    y, p0 = noisy(50), np.random.default_rng(0).uniform(1, 2, (50, 3))
    y[45] = 0
    whole, runs = gpucg.fit(decay, T, y, p0, backend="cuda"), []
    monkeypatch.setattr(chunks, "CHUNK_NUMBERS", 64)  # so that these count as many fits
    monkeypatch.setattr(transfers, "LEAST_CHUNK_BYTES", 64)
    monkeypatch.setattr(transfers, "LEAST_WAVES", 1e-9)
    monkeypatch.setitem(choice.RUNS, "cuda", lambda task: runs.append(task) or cuda.CudaRun(task))
    assert_same(gpucg.fit(decay, T, y, p0, backend="cuda"), whole)
    assert whole.status[45] == Status.UNDETERMINED
    assert [task.uploaded_columns is not None for task in runs] == [False] + [True] * (transfers.MOST_CHUNKS - 1)


@pytest.mark.parametrize("on_device", [False, True])
def test_the_cpu_takes_over_from_one_chunk_in_ordinary_chunks(card, monkeypatch, on_device):
    y, sizes = np.nan_to_num(noisy(100), nan=20).astype(np.float16), []  # a type that the host has to convert
    expected, cpu_run = gpucg.fit(decay, T, y, P0, dtype="float64", backend="cpu"), choice.RUNS["cpu"]

    def fails(task):
        sizes.append(task.lanes)
        raise Unavailable("the card is lost")

    def counted(task):
        sizes.append(task.lanes)
        return cpu_run(task)

    assert not choice.cuda_trouble(None)  # tests the card while it still works
    monkeypatch.setattr(chunks, "CHUNK_NUMBERS", 4 * (len(T) + 7))
    monkeypatch.setitem(choice.RUNS, "cuda", fails)
    monkeypatch.setitem(choice.RUNS, "cpu", counted)
    found = gpucg.fit(decay, T, cupy().asarray(y) if on_device else y, P0, dtype="float64", device=0)
    assert sizes == [100, 32, 32, 32, 4]
    assert (found.backend, found.fallback) == ("cpu", {"cuda": "the card is lost"})
    assert_same(found, expected)
