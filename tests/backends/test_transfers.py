"""Copies between the host and the GPU: their number, their staging, and their overlap with solving."""

import emulator
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gpucg
from gpucg.backends import choice, cuda, transfers
from gpucg.base import staging
from gpucg.base.arrays import copy_into, cupy, to_device, to_host
from gpucg.base.resources import TooLarge

ROWS = np.random.default_rng(0).uniform(1, 2, (50, 6))
COLUMNS = "x", "fun", "grad_norm", "nit", "nfev", "status"


def distance(x, y):
    return np.sum((x - y[:2]) ** 2) + np.sum((x - np.sort(y)[:2]) ** 2)  # the sorted row is derived on the host


def solved(x0=None, rows=ROWS, **options):
    return gpucg.minimize(distance, np.zeros((50, 2)) if x0 is None else x0, data=rows, backend="cuda", **options)


def assert_same(found, expected):
    for name in COLUMNS:
        np.testing.assert_array_equal(to_host(getattr(found, name)), to_host(getattr(expected, name)))


@pytest.fixture
def chunk_sizes(card, monkeypatch):
    """The lanes of each run that is begun."""
    sizes = []

    def begin(task):
        sizes.append(task.lanes)
        return cuda.CudaRun(task)

    monkeypatch.setitem(choice.RUNS, "cuda", begin)
    return sizes


@pytest.fixture
def overlapping(chunk_sizes, monkeypatch):
    """Makes a small batch count as a large one."""
    monkeypatch.setattr(staging, "BUFFER_BYTES", 128)
    monkeypatch.setattr(transfers, "LEAST_CHUNK_BYTES", 64)
    monkeypatch.setattr(transfers, "LEAST_WAVES", 1e-9)
    return chunk_sizes


@pytest.mark.parametrize("on_device", [False, True])
def test_a_solve_and_its_summary_launch_none_of_cupys_kernels(card, on_device):
    x0 = cupy().zeros((50, 2)) if on_device else None
    before = emulator.counts.copy()
    result = solved(x0)
    assert "50 of 50 lanes converged" in repr(result)
    assert (emulator.counts - before)["cupy launches"] == 0
    np.testing.assert_allclose(to_host(result.x), (ROWS[:, :2] + np.sort(ROWS)[:, :2]) / 2, atol=1e-6)
    np.testing.assert_array_equal(to_host(result.best.x), to_host(result.x)[to_host(result.fun).argmin()])


def test_a_solve_from_the_host_reads_back_once_for_each_launch_and_once_for_its_answers(card):
    solved()
    before = emulator.counts.copy()
    solved()
    counts = emulator.counts - before
    assert counts["read-backs"] <= counts["own launches"] + 1


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_device_starts_are_scaled_and_projected_as_host_starts_are(card, dtype):
    x0 = np.random.default_rng(1).uniform(0, 3, (50, 2))
    options = {"bounds": ([1.2, 0.3], 1.7), "x_scale": [0.5, 4], "dtype": dtype}
    for maxiter, expected in ((0, x0), (100, (ROWS[:, :2] + np.sort(ROWS)[:, :2]) / 2)):
        on_device, before = cupy().asarray(x0), emulator.counts.copy()
        result = solved(on_device, maxiter=maxiter, **options)
        assert (emulator.counts - before)["cupy launches"] == 0
        assert_same(result, solved(x0, maxiter=maxiter, **options))
        np.testing.assert_allclose(result.x.get(), expected.clip([1.2, 0.3], 1.7), atol=1e-3)


def test_staged_copies_keep_any_layout_and_type(card, monkeypatch):
    monkeypatch.setattr(staging, "BUFFER_BYTES", 64)

    @given(
        st.lists(st.integers(0, 23), max_size=3),
        st.sampled_from(["f8", ">f4", "i2", "?"]),
        st.sampled_from(["f4", "f8"]),
        st.sampled_from([np.asarray, np.transpose, np.flip, lambda a: np.broadcast_to(a, (3, *a.shape))]),
    )
    def check(shape, source_type, target_type, view):
        source = np.asarray(view(np.random.default_rng(0).uniform(-9, 9, shape).astype(source_type)))
        device = to_device(source, target_type)
        assert device.flags.c_contiguous
        back = np.empty(source.shape, target_type)
        copy_into(back, device)
        for found in (device.get(), to_host(device), back):
            np.testing.assert_array_equal(found, source.astype(target_type), strict=True)

    check()


def test_a_large_copy_pins_only_two_buffers(card):
    xp, sizes, source = cupy(), [], np.arange(5 * staging.BUFFER_BYTES // 8 + 3, dtype=np.float64)
    pool = xp.get_default_pinned_memory_pool()
    xp.cuda.set_pinned_memory_allocator(lambda size: sizes.append(size) or pool.malloc(size))
    try:
        device = to_device(source)
    finally:
        xp.cuda.set_pinned_memory_allocator(pool.malloc)
    assert sizes == [staging.BUFFER_BYTES] * 2
    np.testing.assert_array_equal(to_host(device), source)


@pytest.mark.parametrize("place", ["host", "device starts", "device data"])
def test_a_batch_split_for_overlap_has_the_same_bits(card, place, request):
    xp = cupy()
    arrays = {"host": {}, "device starts": {"x0": xp.zeros((50, 2))}, "device data": {"rows": xp.asarray(ROWS)}}[place]
    whole, sizes = solved(**arrays), request.getfixturevalue("overlapping")
    with xp.cuda.Stream(non_blocking=True):
        assert_same(solved(**arrays), whole)
    assert sizes == [7] * 7 + [1]


def test_the_next_chunk_is_sent_on_another_stream_before_this_one_is_solved(overlapping, monkeypatch):
    streams, sent, sent_when_solving = set(), [], []
    upload, send, advance = transfers._uploaded, transfers.CopyStream.upload, cuda.CudaRun.advance

    def spied_upload(*arguments):
        streams.add(cupy().cuda.get_current_stream().ptr)
        return upload(*arguments)

    assert choice.cuda_trouble(None) is None
    monkeypatch.setattr(transfers, "_uploaded", spied_upload)
    monkeypatch.setattr(transfers.CopyStream, "upload", lambda *given: sent.append(1) or send(*given))
    monkeypatch.setattr(cuda.CudaRun, "advance", lambda *given: sent_when_solving.append(len(sent)) or advance(*given))
    solved()
    assert sorted(set(sent_when_solving)) == [1, 2, 3, 4, 5, 6, 7]
    assert len(streams) == 1
    assert cupy().cuda.get_current_stream().ptr not in streams


def test_lanes_after_a_stop_in_a_split_batch_keep_their_starts(overlapping):
    result = solved(np.full((50, 2), 0.5), callback=lambda progress: progress.finished >= 14)
    assert result.success[:14].all()
    assert (result.status[14:] == gpucg.Status.STOPPED).all()
    assert (result.x[14:] == 0.5).all()


def test_a_run_that_is_checkpointed_is_not_split(overlapping, tmp_path):
    solved(out=tmp_path / "run.h5")
    assert overlapping == [50]


def refuse_launches(monkeypatch, most_lanes, after_steps=0):
    """Returns a list that gathers the lanes of each run that is refused."""
    advance, refused = cuda.CudaRun.advance, []

    def refusing(run, steps):
        if run.task.lanes > most_lanes and run.steps >= after_steps:
            refused.append(run.task.lanes)
            kind = cupy().cuda.driver.CUDADriverError
            error = kind.__new__(kind, "CUDA_ERROR_OUT_OF_MEMORY")  # its __init__ would ask the driver for the text
            error.status = 2
            raise error
        return advance(run, steps)

    monkeypatch.setattr(cuda.CudaRun, "advance", refusing)
    return refused


def test_a_lack_of_memory_at_launch_halves_the_chunks(chunk_sizes, monkeypatch):
    whole = solved()
    refuse_launches(monkeypatch, 12)
    assert_same(solved(), whole)
    assert chunk_sizes == [50, 50, 25, 12, 12, 12, 12, 2]


def test_a_lack_of_memory_for_one_lane_is_explained(card, monkeypatch):
    assert choice.cuda_trouble(None) is None
    refuse_launches(monkeypatch, 0)
    with pytest.raises(TooLarge, match=r"lacks the memory for one lane.*backend='cpu'"):
        solved()


def test_overlapped_copies_wait_for_what_they_need(emulated_card, request):
    """The emulator's lazy streams do no work until something waits for it."""
    whole, sizes = solved(), request.getfixturevalue("overlapping")
    emulated_card.lazy = True
    assert_same(solved(), whole)
    with cupy().cuda.Stream(non_blocking=True):
        assert_same(solved(cupy().zeros((50, 2))), whole)
    assert len(sizes) == 16


def test_a_large_copy_goes_through_if_no_memory_can_be_pinned(emulated_card):
    source = np.arange(3 * staging.BUFFER_BYTES // 8, dtype=np.float64)
    cupy().get_default_pinned_memory_pool().free_all_blocks()
    emulated_card.pinnable_memory = 0
    np.testing.assert_array_equal(to_host(to_device(source)), source)


def kept_history():
    result = solved(trace="x", callback=lambda progress: False)
    return result.x, result.nfev, *result.history(0), *result.history(49)


def kept_sweep(**where):
    options = {"n": 2, "box": (-2, 2), "starts": 50, "backend": "cuda", "callback": lambda progress: False}
    sweep = gpucg.multistart(lambda x: np.sum((x**2 - 1) ** 2), **options, **where)
    return sweep.minima.x, sweep.minima.count, *([sweep.x[()], *sweep.history(0), *sweep.history(49)] if where else [])


def kept_fit():
    t = np.linspace(0, 2, 6)
    found = gpucg.fit(lambda t, a, b: a * np.exp(b * t), t, ROWS, [1, 1], backend="cuda", callback=lambda _: False)
    return found.x, found.stderr, found.status


@pytest.mark.parametrize("job", ["history", "sweep", "sweep to a file", "fit"])
def test_a_lack_of_memory_at_a_later_launch_loses_nothing(card, monkeypatch, tmp_path, job):
    call = {
        "history": kept_history,
        "sweep": kept_sweep,
        "sweep to a file": lambda: kept_sweep(out=tmp_path / "run.h5", overwrite=True, trace="x"),
        "fit": kept_fit,
    }[job]
    whole = call()
    refused = refuse_launches(monkeypatch, 20, after_steps=1)
    for found, expected in zip(call(), whole, strict=True):
        np.testing.assert_array_equal(found, expected)
    assert 50 in refused
