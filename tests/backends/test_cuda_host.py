"""The GPU's host code on the stand-in for CuPy, and faults that the harness must catch."""

import re
import subprocess
import sys

import numpy as np
import pytest
from fake_gpu import cupy as cp
from fake_gpu.harness import ORDERS, KernelFault
from helpers import ROOT, assert_same_bits, compiled_value_and_grad, environment, kernel_of, rosen, rosen_rows, uniform

import gpucg
from gpucg.backends import choice, cuda
from gpucg.cli import main
from gpucg.codegen import program as ir
from gpucg.codegen.nests import work
from gpucg.solving import fallback

pytestmark = pytest.mark.usefixtures("card")


@pytest.fixture
def card(monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", cp)
    cp.card.reset()
    choice.cuda_trouble.cache_clear()
    yield cp.card
    choice.cuda_trouble.cache_clear()


@pytest.fixture
def any_job_repays(monkeypatch):
    monkeypatch.setattr(fallback, "GPU_START", 0)


def test_auto_takes_the_gpu_where_the_work_repays_it(card):
    small = gpucg.minimize(rosen, uniform((1000, 2)))
    assert (small.backend, card.launches) == ("cpu", [])
    assert "too small to repay" in small.fallback["cuda"]
    assert gpucg.minimize(rosen, [0, 0], device=0).backend == "cuda"
    assert gpucg.minimize("sum((x - c)^2)", [0], data={"c": cp.asarray([[1.0]])}).backend == "cuda"
    assert gpucg.fit(lambda t, a: a * t, [1, 2], cp.asarray([[2.0, 4]]), [1]).backend == "cuda"
    # The whole sweep counts, not one chunk of it.
    large = gpucg.multistart(rosen, n=2, box=(0, 1), starts=10**9, chunk=20, target=1, threads=8)
    assert (large.backend, large.lanes) == ("cuda", 20)


def test_a_resumed_run_keeps_its_back_end(card, tmp_path, monkeypatch):
    options = {"n": 2, "box": (0, 1), "starts": 40, "chunk": 20, "resume": True}
    for first, then, name in ((0, np.inf, "cuda"), (np.inf, 0, "cpu")):
        monkeypatch.setattr(fallback, "GPU_START", first)
        gpucg.multistart(rosen, out=tmp_path / name, time_limit=0, **options)
        monkeypatch.setattr(fallback, "GPU_START", then)
        assert gpucg.multistart(rosen, out=tmp_path / name, **options).backend == name


@pytest.mark.parametrize(
    ("fault", "reason"),
    [
        ({"devices": 0}, "no GPU was found"),
        ({"memory": 100}, "OutOfMemoryError"),
        (
            {"tamper": lambda source: source.replace("= get(c.rows[0][i], e);", "= -get(c.rows[0][i], e);")},
            "differs from NumPy",
        ),
    ],
)
def test_any_failure_falls_back_with_its_reason(card, any_job_repays, fault, reason):
    vars(card).update(fault)
    result = gpucg.minimize(rosen, [0, 0])
    assert (result.backend, result.success) == ("cpu", True)
    assert reason in result.fallback["cuda"]
    with pytest.raises(RuntimeError, match=f"cuda back end cannot run: .*{reason}"):
        gpucg.minimize(rosen, [0, 0], backend="cuda")


def test_a_failure_in_mid_run_falls_back_too(card, any_job_repays):
    assert choice.cuda_trouble(None) is None
    card.tamper = lambda source: source.replace("Queue queue;", 'Queue queue; harness::fail("lost", 0);')
    assert "lost" in gpucg.minimize(rosen, [0, 0]).fallback["cuda"]


def test_a_host_function_stays_on_the_host():
    assert gpucg.minimize(rosen_rows, [0, 0], jac=True, batched=True).backend == "cpu"


def test_device_arrays_stay_there_and_on_the_callers_stream(card):
    x0 = uniform((200, 2))
    expected = gpucg.minimize(rosen, x0, device=0)
    on_device = cp.asarray(np.asfortranarray(x0))
    card.launches.clear(), card.downloads.clear()
    card.stream = 1234
    result = gpucg.minimize(rosen, on_device, x_scale=1.0)
    checked_starts, counts = 4 * x0[0].nbytes, len(card.launches) + 1  # of live lanes, and last of failed ones
    assert card.downloads == [checked_starts] + [8] * counts
    assert len(card.launches) < expected.nfev.max() / 5
    assert {launch.stream for launch in card.launches} == {1234}
    assert isinstance(result.success, cp.ndarray)
    assert result.best.fun == expected.best.fun
    np.testing.assert_array_equal(cp.asnumpy(on_device), x0)
    np.testing.assert_allclose(cp.asnumpy(result.x), expected.x)
    assert isinstance(gpucg.minimize(rosen, on_device, backend="numpy").x, cp.ndarray)


def test_an_opaque_objectives_vectors_stay_on_the_device(card):
    x0 = cp.asarray(uniform((6, 40), 0.8, 1.2))
    assert choice.cuda_trouble(0) is None
    card.downloads.clear()
    result = gpucg.minimize(rosen_rows, x0, jac=True, batched=True)
    assert (result.backend, max(card.downloads)) == ("cuda", 8)
    differenced = gpucg.minimize(lambda x: rosen_rows(x)[0], x0[:2, :3], jac="central", batched=True, x_scale=2.0)
    np.testing.assert_allclose(cp.asnumpy(differenced.x), 1, atol=1e-5)


def test_dlpack_input(card):
    class Tensor:
        def detach(self):
            return self

        def __dlpack_device__(self):
            return 2, 0

        def __dlpack__(self, stream):
            streams.append(stream)
            return cp.asarray(np.float32([[0, 0]]))

    streams, card.stream = [], 7
    result = gpucg.minimize(rosen, Tensor())
    assert (streams, type(result.x), result.x.dtype) == ([7], cp.ndarray, np.float32)


def test_device_picks_a_card(card):
    card.devices = 2
    gpucg.minimize(rosen, [0, 0], device=1)
    assert {launch.device for launch in card.launches} == {1}
    with cp.cuda.Device(1):
        x0 = cp.asarray([[0.0, 0.0]])
    for options in ({}, {"x_scale": 2, "dtype": "float32", "bounds": (-5, 5)}, {"backend": "cpu"}):
        result = gpucg.minimize(rosen, x0, **options)
        assert (result.x.device.id, card.device) == (1, 0)
    with pytest.raises((RuntimeError, ValueError), match="no device 5"):
        gpucg.minimize(rosen, [0, 0], device=5, backend="cuda")


@pytest.mark.parametrize("honest", [True, False])
def test_chunks_fit_free_memory_and_are_halved_when_they_do_not(card, honest):
    x0 = uniform((3000, 2), 0.9, 1.1)
    expected = gpucg.minimize(rosen, x0, backend="cuda")
    card.memory = card.used() + 150_000
    card.reported_memory = card.memory if honest else 2**31
    assert_same_bits(gpucg.minimize(rosen, x0, backend="cuda"), expected)
    assert bool(card.refusals) != honest
    with pytest.raises(MemoryError, match=r"one lane needs [\d,.]+ [MG]B on the GPU"):
        gpucg.minimize(rosen, np.zeros(10**8 if not honest else 10**6, np.float32), backend="cuda", method="lbfgs")


def test_launches_are_bounded_and_more_so_under_a_watchdog(card):
    first = []
    for card.watchdog in (0, 1):
        assert choice.cuda_trouble(None) is None
        card.launches.clear()
        gpucg.minimize(rosen, uniform(2), backend="cuda")
        first.append(int(card.launches[0].arguments[-1][0]))
    assert first[1] < first[0] < 1000


def test_the_first_launch_is_shorter_for_a_costlier_objective(card):
    def costly(x):
        for _ in range(12):
            x = np.sin(x) + np.exp(-x * x)
        return np.sum(x)

    steps = []
    for fun in (lambda x: np.sum(x**4), costly):
        gpucg.minimize(fun, uniform(200), backend="cuda", method="dk", gtol=1, maxfev=1)
        steps.append(int(card.launches[-1].arguments[-1][0]))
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


def test_a_kernel_that_did_not_compile_is_not_tried_again(card, monkeypatch):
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


def test_doctor_tests_every_shape(capsys, monkeypatch):
    monkeypatch.setattr(cuda, "STAGED_FROM", 2100)
    monkeypatch.setattr(cuda, "layout", lambda shape, real=cuda.layout: real(shape))
    monkeypatch.setitem(choice.SHAPES, "block, global memory", {"n": 1600, "lanes": 1})
    for name in ("grid", "opaque, grid"):
        monkeypatch.setitem(choice.SHAPES, name, choice.SHAPES[name] | {"n": 2100})
    with pytest.raises(SystemExit) as ended:
        main(["doctor"])
    assert ended.value.code == 0
    assert capsys.readouterr().out.count("agrees with NumPy") == 2 * len(choice.SHAPES)


def trouble_in_block_kernel(card):
    """What goes wrong with a block-per-lane solve in any thread order, if anything does."""
    found = []
    for card.order in ORDERS.values():
        try:
            found.append(choice.disagreement(choice.probe_task(n=300, lanes=2)))
        except (KernelFault, TypeError) as error:
            found.append(str(error))
    return next(filter(None, found), None)


def test_the_unspoilt_kernel_passes(card):
    assert trouble_in_block_kernel(card) is None


@pytest.mark.parametrize(
    ("sound", "faulty", "caught_by"),
    [
        ("__syncthreads();  // written", "", "differs|threads wait"),
        ("__syncthreads();  // read, so", "//", "differs|threads wait"),
        ("  barrier();\n  advance(c", "  if (threadIdx.x == 70) return;\n  barrier();\n  advance(c", "never come"),
        (
            "i < job.memory_size; i += TEAM) home[i] = memory[i];",
            "i < 0;) {} if (!threadIdx.x) job.fun[job.lanes] = 0;",
            "overrun of global",
        ),
        (
            "Context c(slot, job, memory, k);",
            "Context c(slot, job, memory, k); memory[job.memory_size] = 0;",
            "overrun of dynamic",
        ),
    ],
)
def test_planted_faults_in_the_source_are_caught(card, sound, faulty, caught_by):
    def tamper(source):
        assert sound in source
        return source.replace(sound, faulty)

    card.tamper = tamper
    assert re.search(caught_by, trouble_in_block_kernel(card))


def test_a_wrong_scalar_width_is_caught(card, monkeypatch):
    def narrow(self, name, blocks, *scalars, shared=0):
        self.functions[name]((blocks,), (256,), (*self.records, np.int32(scalars[0])), shared_mem=shared)

    monkeypatch.setattr(cuda.CudaRun, "_call", narrow)
    assert "do not match the kernel's parameters" in trouble_in_block_kernel(card)


def test_a_fortran_order_array_is_caught(card, monkeypatch):
    monkeypatch.setattr(cuda.CudaRun, "_resident", lambda self, array, dtype: cp.asarray(np.asfortranarray(array)))
    assert "must be a C-contiguous array" in trouble_in_block_kernel(card)


SANITIZED = """
import sys
from fake_gpu import cupy
sys.modules["cupy"] = cupy
from gpucg.backends import choice, cuda
cuda.STAGED_FROM, cuda.PASSES_PER_LOOK = 700, 8
cupy.card.tamper = lambda source: source.replace(*sys.argv[1:3])
for n in map(int, sys.argv[3:]):
    task = choice.probe_task(n, lanes=2)
    assert choice.disagreement(task) is None
"""


@pytest.mark.parametrize(
    ("change", "sizes", "report"),
    [
        (("", ""), (3, 33, 300, 701), None),
        (("job.x0 + c.lane() * job.x0_stride", "job.x0 + c.lane() * job.x0_stride + 1"), (33,), "heap-buffer-overflow"),
        (("of_warp[threadIdx.x / 32] = value", "of_warp[threadIdx.x / 32 + 2] = value"), (300,), "out of bounds"),
    ],
)
def test_under_the_sanitizers(change, sizes, report):
    library = subprocess.run(["g++", "-print-file-name=libasan.so"], capture_output=True, text=True).stdout.strip()
    extra = {
        "LD_PRELOAD": library,
        "ASAN_OPTIONS": "detect_leaks=0:detect_stack_use_after_return=0",
        "HARNESS_SANITIZED": "1",
    }
    command = [sys.executable, "-c", SANITIZED, *change, *map(str, sizes)]
    done = subprocess.run(command, env=environment(**extra), cwd=ROOT, capture_output=True, text=True, timeout=300)
    assert (report in done.stderr and done.returncode) if report else done.returncode == 0, done.stderr[-2000:]
