"""What the CUDA kernels were tuned by: counts of instructions, registers and occupancy. None of it is a time."""

import emulator
import numpy as np
import pytest
from benchmarks.cards import CARDS, CONSUMER, DATA_CENTRE
from benchmarks.jobs import JOBS, Job
from benchmarks.kernels import resources
from benchmarks.traffic import kernel_of as kernel_of_job
from emulator.nvrtc import compile_for
from helpers import assert_same_bits, compiled_value_and_grad, complex_step, exhaustive, kernel_of, rosen, uniform

import gpucg
from gpucg.backends import choice, cuda
from gpucg.solving import fallback

pytestmark = pytest.mark.usefixtures("card")

# Warp instructions for a solve in release 50f1d72, over so many lanes, and the share of them that it may now take.
RELEASED = {"lj13-triu": (32, 458_992, 1 / 2), "lj38-triu": (8, 6_869_289, 1 / 3), "medium": (8, 2_009_895, 1 / 3)}


@pytest.mark.parametrize("name", RELEASED)
def test_mid_sized_lanes_keep_within_their_instructions_and_spill_nothing(name, emulated_card):
    job, (lanes, released, share) = JOBS[name].build(), RELEASED[name]
    assert choice.cuda_trouble(None) is None
    with emulator.profile() as profile:
        result = gpucg.minimize(job.fun, job.starts[:lanes], backend="cuda", dtype="float32")
    assert result.success.all()
    np.testing.assert_allclose(result.fun, [job.fun(x) for x in result.x.astype(float)], rtol=1e-4, atol=1e-4)
    assert profile.total("gpucg").warp_instructions / lanes <= share * released
    found = resources(kernel_of_job(job, "cuda", "float32")[1], CONSUMER)
    assert (found.spilled, found.warps >= 10) == (0, True)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("name", ["tv-512", exhaustive("tv-deblur-512"), exhaustive("ginzburg-landau")])
def test_a_pictures_passes_fit_two_blocks_and_the_light_ones_more(name, dtype):
    kernel = kernel_of_job(JOBS[name].build(), "cuda", dtype)[1]
    for card in CARDS:
        compiled = compile_for(kernel.source, card.architecture)
        usages = [compiled.usage(f"gpucg_{name}") for name in cuda.kernel_names(kernel)[1:]]
        blocks = [card.resident_blocks(kernel.layout.block, usage.registers, usage.shared) for usage in usages]
        assert (min(blocks) >= 2, max(blocks) >= 6, max(usage.spilled for usage in usages)) == (True, True, 0)


@pytest.mark.parametrize("method", ["dk", "lbfgs"])
def test_a_kernel_for_each_pass_gives_the_bits_of_one_for_all(method, card, force, monkeypatch):
    x0 = uniform((3, 130), 0.5, 1.5)
    options = {"backend": force("grid"), "method": method, "maxiter": 8, "trace": "x"}
    expected = gpucg.minimize(rosen, x0, **options)
    monkeypatch.setattr(cuda, "OWN_KERNELS_FROM", 0)
    found = gpucg.minimize(rosen, x0, **options)
    assert_same_bits(found, expected)
    np.testing.assert_array_equal(found.history(2).x, expected.history(2).x)
    assert len({launch.name for launch in card.launches if launch.name.startswith("gpucg_pass_")}) >= 3


@pytest.mark.parametrize("team", [32, 64, exhaustive(128), 256])
@pytest.mark.parametrize("sums", [exhaustive(2), exhaustive(7), 13, exhaustive(32), exhaustive(35)])
def test_sums_that_are_reduced_together_stay_apart(sums, team, force):
    def fun(x):
        return sum(np.sin(k + np.sum(np.cos(x + k))) for k in range(sums))

    x = uniform(300)
    value, gradient = compiled_value_and_grad(fun, x, force("block", team=team, block=team))
    assert value == pytest.approx(fun(x), rel=1e-10)
    np.testing.assert_allclose(gradient, complex_step(fun, x), rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize(
    ("n", "dtype", "method", "threads"),
    [
        (2, "float64", "newton", 1),
        (10, "float32", "ssbfgs", 1),  # a third of dk's evaluations
        (10, "float64", "dk", 1),  # the matrix would need a warp
        (100, "float32", "dk", 32),
        (1000, "float32", "dk", 64),
        (1000, "float64", "dk", 128),
        (10_000, "float64", "dk", 256),
    ],
)
def test_the_method_and_the_team_follow_the_lanes_size(n, dtype, method, threads):
    chosen, kernel = kernel_of_job(Job(rosen, None, np.zeros((1, n))), "cuda", dtype)
    assert (chosen, kernel.layout.team) == (method, threads)


def test_a_method_with_many_scalars_gets_a_team_whose_registers_hold_them():
    method, kernel = kernel_of_job(JOBS["mesh-2000"].build(), "cuda", "float32")
    assert (method, resources(kernel, DATA_CENTRE).spilled) == ("lbfgs", 0)


def test_a_step_that_could_meet_a_watchdog_is_made_in_passes():
    assert kernel_of(rosen, 20_000, "cuda", method="bfgs", dtype="float32").layout.staged
    assert not kernel_of(rosen, 20_000, "cuda", method="dk", dtype="float32").layout.staged


def test_a_few_long_lanes_fill_the_card(card):
    card.multiprocessors = 108
    gpucg.minimize("sum(x^4)", np.ones((4, 100_000), np.float32), backend="cuda", method="sd", maxfev=1)
    assert max(launch.grid[0] for launch in card.own_launches) > card.multiprocessors


def test_auto_leaves_to_the_cpu_a_job_that_would_keep_little_of_a_card_busy(monkeypatch):
    monkeypatch.setattr(fallback, "GPU_START", 0)
    few = gpucg.minimize(rosen, uniform((100, 2)), threads=2)
    assert (few.backend, "too little of a GPU busy" in few.fallback["cuda"]) == ("cpu", True)
    assert gpucg.minimize(rosen, uniform((600, 2)), threads=2).backend == "cuda"


def test_the_stack_that_the_driver_reserves_is_counted_in_the_chunks(emulated_card):
    def recurrence(x):
        return gpucg.scan(lambda state, _: (np.sin(state * x[0]) + x[1], None), x[2], length=200)[0] ** 2

    x0, options = uniform((3000, 3)), {"backend": "cuda", "method": "dk", "maxfev": 2}
    expected = gpucg.minimize(recurrence, x0, **options)
    stack = compile_for(kernel_of(recurrence, 3, "cuda", method="dk").source, 80).usage().stack
    assert stack >= 200 * 8
    emulator.leave_free(int(1.2 * stack * 2048))  # the emulator's one multiprocessor holds 2,048 threads
    assert_same_bits(gpucg.minimize(recurrence, x0, **options), expected)
    assert emulated_card.refusals == 0


def test_occupancy_by_hand():
    assert DATA_CENTRE.resident_blocks(256, 32, 0) == 8  # 64 warps
    assert DATA_CENTRE.resident_blocks(256, 128, 0) == 2  # all 65,536 registers
    assert DATA_CENTRE.resident_blocks(256, 129, 0) == 1
    assert CONSUMER.resident_blocks(64, 32, 16 * 1024) == 5  # 17 KB each, of 100
    assert CONSUMER.resident_blocks(32, 32, 0) == 24


def test_the_roofline_meets_the_data_sheet():
    rate, bound = DATA_CENTRE.roofline(1, 1, 0)
    assert (2 * 32 * rate, bound) == (pytest.approx(19.5e12, rel=0.01), "arithmetic")  # an FMA counts twice
    assert CONSUMER.roofline(1, 0, 1e9) == (pytest.approx(1008), "memory")
