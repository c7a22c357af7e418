"""The GPU's host code: choosing it, falling back, and its devices, streams, memory and launches."""

import numpy as np
import pytest
from emulator import leave_free
from helpers import assert_same_bits, compiled_value_and_grad, kernel_of, planted, rosen, rosen_rows, uniform

import gpucg
from gpucg.backends import choice
from gpucg.codegen import program as ir
from gpucg.codegen.nests import work
from gpucg.solving import fallback

pytestmark = pytest.mark.usefixtures("card")


def steps_of(launch):
    """The step up to which a launch of gpucg_advance runs."""
    return int.from_bytes(launch.arguments[-1], "little")


def advances(card):
    return [launch for launch in card.launches if launch.name == "gpucg_advance"]


@pytest.fixture
def any_job_repays(monkeypatch):
    monkeypatch.setattr(fallback, "GPU_START", 0)
    monkeypatch.setattr(fallback, "THREADS_PER_CORE", 0)


def test_auto_takes_the_gpu_where_the_work_repays_it(card, cp):
    small = gpucg.minimize(rosen, uniform((1000, 2)))
    assert (small.backend, card.launches) == ("cpu", [])
    assert "too small to repay" in small.fallback["cuda"]
    assert gpucg.minimize(rosen, [0, 0], device=0).backend == "cuda"
    assert gpucg.minimize("sum((x - c)^2)", [0], data={"c": cp.asarray([[1.0]])}).backend == "cuda"
    assert gpucg.fit(lambda t, a: a * t, [1, 2], cp.asarray([[2.0, 4]]), [1]).backend == "cuda"
    # The whole sweep counts, not one chunk of it.
    large = gpucg.multistart(rosen, n=2, box=(0, 1), starts=10**9, chunk=20, target=1, threads=8)
    assert (large.backend, large.lanes) == ("cuda", 20)


def test_a_resumed_run_keeps_its_back_end(any_job_repays, tmp_path, monkeypatch):
    options = {"n": 2, "box": (0, 1), "starts": 40, "chunk": 20, "resume": True}
    for first, then, name in ((0, np.inf, "cuda"), (np.inf, 0, "cpu")):
        monkeypatch.setattr(fallback, "GPU_START", first)
        gpucg.multistart(rosen, out=tmp_path / name, time_limit=0, **options)
        monkeypatch.setattr(fallback, "GPU_START", then)
        assert gpucg.multistart(rosen, out=tmp_path / name, **options).backend == name


@pytest.mark.parametrize(
    ("fault", "reason"),
    [
        (lambda card: setattr(card, "plugged_in", False), "no NVIDIA driver"),
        (lambda card: setattr(card, "devices", 0), "no GPU can be used: cudaErrorNoDevice"),
        (lambda card: leave_free(100), "OutOfMemoryError"),
        (lambda card: setattr(card, "tamper", planted(r"= get\(c.rows", "= -get(c.rows")), "differs from NumPy"),
    ],
)
def test_any_failure_falls_back_with_its_reason(emulated_card, any_job_repays, fault, reason):
    fault(emulated_card)
    result = gpucg.minimize(rosen, [0, 0])
    assert (result.backend, result.success) == ("cpu", True)
    assert reason in result.fallback["cuda"]
    with pytest.raises(RuntimeError, match=f"cuda back end cannot run: .*{reason}"):
        gpucg.minimize(rosen, [0, 0], backend="cuda")


def test_a_failure_in_mid_run_falls_back_too(card, any_job_repays):
    assert choice.cuda_trouble(None) is None
    card.tamper = planted("Queue queue;", "Queue queue; __trap();")
    assert "trap" in gpucg.minimize(rosen, [0, 0]).fallback["cuda"]


@pytest.mark.parametrize("kind", [RuntimeError, MemoryError])
def test_an_error_in_a_callback_is_not_taken_for_the_gpus(kind, any_job_repays):
    calls = []

    def callback(progress):
        calls.append(progress)
        raise kind("mine")

    with pytest.raises(kind, match=r"^mine$"):
        gpucg.minimize(rosen, uniform((4, 2)), callback=callback)
    assert len(calls) == 1


def test_a_host_function_stays_on_the_host():
    assert gpucg.minimize(rosen_rows, [0, 0], jac=True, batched=True).backend == "cpu"


def test_device_arrays_stay_there_and_on_the_callers_stream(card, cp):
    x0 = uniform((200, 2))
    expected = gpucg.minimize(rosen, x0, device=0)
    on_device = cp.asarray(np.asfortranarray(x0))
    card.launches.clear(), card.downloads.clear()
    with cp.cuda.Stream() as stream:
        result = gpucg.minimize(rosen, on_device, x_scale=1.0)
    checked_starts, counts_of_live_lanes = 4 * x0[0].nbytes, [8] * len(advances(card))
    assert card.downloads == [checked_starts, *counts_of_live_lanes]
    assert len(advances(card)) < expected.nfev.max() / 5
    assert {launch.stream for launch in card.launches} == {stream.ptr}
    assert isinstance(result.success, cp.ndarray)
    assert result.best.fun == expected.best.fun
    np.testing.assert_array_equal(cp.asnumpy(on_device), x0)
    np.testing.assert_allclose(cp.asnumpy(result.x), expected.x)
    assert isinstance(gpucg.minimize(rosen, on_device, backend="numpy").x, cp.ndarray)


def test_an_opaque_objectives_vectors_stay_on_the_device(card, cp):
    x0 = cp.asarray(uniform((6, 40), 0.8, 1.2))
    assert choice.cuda_trouble(0) is None
    card.downloads.clear()
    result = gpucg.minimize(rosen_rows, x0, jac=True, batched=True)
    assert (result.backend, max(card.downloads)) == ("cuda", 8)
    differenced = gpucg.minimize(lambda x: rosen_rows(x)[0], x0[:2, :3], jac="central", batched=True, x_scale=2.0)
    np.testing.assert_allclose(cp.asnumpy(differenced.x), 1, atol=1e-5)


def test_dlpack_input(cp):
    class Tensor:
        def detach(self):
            return self

        def __dlpack_device__(self):
            return values.__dlpack_device__()

        def __dlpack__(self, stream, **options):
            streams.append(stream)
            return values.__dlpack__(stream=stream, **options)

    streams, values = [], cp.zeros((1, 2), np.float32)
    with cp.cuda.Stream() as stream:
        result = gpucg.minimize(rosen, Tensor())
    assert (streams, type(result.x), result.x.dtype) == ([stream.ptr], cp.ndarray, np.float32)


def test_device_picks_a_card(card, cp):
    card.devices = 2
    gpucg.minimize(rosen, [0, 0], device=1)
    assert {launch.device for launch in card.launches} == {1}
    with cp.cuda.Device(1):
        x0 = cp.asarray([[0.0, 0.0]])
    for options in ({}, {"x_scale": 2, "dtype": "float32", "bounds": (-5, 5)}, {"backend": "cpu"}):
        result = gpucg.minimize(rosen, x0, **options)
        assert (result.x.device.id, cp.cuda.Device().id) == (1, 0)
    with pytest.raises((RuntimeError, ValueError), match="no device 5"):
        gpucg.minimize(rosen, [0, 0], device=5, backend="cuda")


@pytest.mark.parametrize("honest", [True, False])
def test_chunks_fit_free_memory_and_are_halved_when_they_do_not(emulated_card, honest):
    card = emulated_card
    x0 = uniform((3000, 2), 0.9, 1.1)
    expected = gpucg.minimize(rosen, x0, backend="cuda")
    leave_free(150_000)
    card.reported_memory = None if honest else 2**25
    assert_same_bits(gpucg.minimize(rosen, x0, backend="cuda"), expected)
    assert bool(card.refusals) != honest
    with pytest.raises(MemoryError, match=r"one lane needs [\d,.]+ [MG]B on the GPU"):
        gpucg.minimize(rosen, np.zeros(10**6, np.float32), backend="cuda", method="lbfgs")


def test_launches_are_bounded_and_more_so_under_a_watchdog(card):
    first = []
    for card.watchdog in (False, True):
        assert choice.cuda_trouble(None) is None
        card.launches.clear()
        gpucg.minimize(rosen, uniform(2), backend="cuda")
        first.append(steps_of(advances(card)[0]))
    assert first[1] < first[0] < 1000


def test_the_first_launch_is_shorter_for_a_costlier_objective(card):
    def costly(x):
        for _ in range(12):
            x = np.sin(x) + np.exp(-x * x)
        return np.sum(x)

    steps = []
    for fun in (lambda x: np.sum(x**4), costly):
        gpucg.minimize(fun, uniform(200), backend="cuda", method="dk", gtol=1, maxfev=1)
        steps.append(steps_of(advances(card)[-1]))
    assert steps[0] > 5 * steps[1]


def test_the_grid_shape_solves_several_lanes_at_once(card, force):
    x0, options = uniform((5, 130), 0.8, 1.2), {"backend": force("grid"), "maxiter": 6, "trace": "scalars"}
    card.launches.clear()
    alone = [gpucg.minimize(rosen, row[None], **options) for row in x0]
    apart = len(card.launches)
    together = gpucg.minimize(rosen, x0, **options)
    assert len(card.launches) - apart < apart / 3
    for k, own in enumerate(alone):
        assert_same_bits(own, together, there=slice(k, k + 1))
        np.testing.assert_array_equal(own.history().fun, together.history(k).fun)


@pytest.mark.parametrize(("rows", "columns"), [(4001, 20), (200_000, 20)])
def test_a_tall_matrix_is_shared_out_by_its_rows(rows, columns):
    matrix = uniform((rows, columns))
    fun = lambda x: np.sum(np.logaddexp(0, matrix @ x))  # noqa: E731
    step = ir.flatten(kernel_of(fun, columns, "cuda", method="dk").program.routines["step"])
    loops = [loop for statement in step if isinstance(statement, ir.Pass) for loop in statement.loops]
    assert all(work(loop) <= 100 * columns for loop in loops if loop.axis.trips == columns)
    if rows < 10_000:
        found = compiled_value_and_grad(fun, x := uniform(columns, -0.1, 0.1), "cuda")[1]
        np.testing.assert_allclose(found, matrix.T @ (1 / (1 + np.exp(-matrix @ x))), rtol=1e-9)


def test_a_kernel_that_did_not_compile_is_not_tried_again(emulated_card, cp, monkeypatch):
    assert choice.cuda_trouble(0) is None
    tries = []

    def refuse(module, name):
        tries.append(name)
        raise Exception("kernel.cu(3): warning: " + 400 * "x" + "\nkernel.cu(9): error: no such card\n1 error detected")

    monkeypatch.setattr(cp.RawModule, "get_function", refuse)
    for _ in range(3):
        result = gpucg.minimize("sum(cosh(x) + x^3/7)", np.zeros(3), device=0)
        assert result.fallback["cuda"].endswith("error: no such card")
    assert len(tries) == 1
