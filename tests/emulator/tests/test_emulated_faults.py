"""The emulator refuses what a card refuses, and catches what CUDA leaves undefined."""

import subprocess
import sys
from contextlib import nullcontext

import numpy as np
import pytest
from emulator import ORDERS, KernelFault, leave_free, profile
from helpers import environment
from known import BLOCK, BLOCKS, DATA, THREADS, launch, module, run

pytestmark = pytest.mark.usefixtures("emulated_card")


@pytest.mark.parametrize("mode", [nullcontext, profile])
@pytest.mark.parametrize(
    ("name", "sound", "faulty", "words"),
    [
        ("misaligned", 4, 2, "misaligned"),
        ("read_at", DATA.size - 1, DATA.size, "overrun of global"),
        ("read_at", 0, -1, "overrun of global"),
        ("write_at", DATA.size - 1, DATA.size, "overrun of global"),
        ("overrun", THREADS - 1, THREADS, "overrun of dynamic shared"),
        ("static_overrun", 127, 128, "overrun of static shared"),
        ("stack", 15, 16, "overrun of local"),
        ("early_exit", BLOCK, 70, "has exited"),
    ],
)
def test_the_first_step_out_of_bounds_is_a_fault(name, sound, faulty, words, mode):
    with mode():
        with pytest.raises(KernelFault, match=words):
            run(name, faulty, shared_mem=4 * THREADS)
        run(name, sound, shared_mem=4 * THREADS)


def test_divergent_barriers():
    with pytest.raises(KernelFault, match="different barriers"):
        run("two_barriers")


def test_pointers_to_freed_and_host_memory(cp):
    out = cp.zeros(THREADS, np.float32)
    for address in cp.asarray(DATA).data.ptr, DATA.ctypes.data:
        with pytest.raises(KernelFault, match="freed or host memory"):
            launch("copy", out, np.uintp(address))


def test_a_copy_may_not_overrun(cp):
    array = cp.zeros(3, np.float32)
    with pytest.raises(cp.cuda.runtime.CUDARuntimeError, match="cudaErrorInvalidValue"):
        array.data.copy_from_host(DATA.ctypes.data, 16)


def test_unwritten_memory_holds_nans(cp):
    cp.zeros(5)  # the pool gives its place to the next array
    assert np.isnan(cp.empty(5).get()).all()
    assert np.isnan(run("unwritten")).all()


def test_orders(card):
    turns = {}
    for name, card.order in ORDERS.items():
        turns[name] = run("ticket", THREADS).astype(int).tolist()
        assert sorted(turns[name]) == list(range(THREADS))
        assert run("check_then_add")[0] >= 32, "threads come between another's reading and its atomic"
    assert turns["lowest first"] == list(range(THREADS)) == turns["highest first"][::-1]
    assert len(set(map(tuple, turns.values()))) == len(ORDERS)


@pytest.mark.parametrize("last", [(), (1,), (np.float32(1),), (np.int32(1), np.int32(1))])
def test_arguments_must_match_in_number_width_and_kind(cp, last):
    array = cp.asarray(DATA)
    with pytest.raises(KernelFault, match="do not match"):
        module().get_function("copy")((BLOCKS,), (BLOCK,), (array, array, *last))


def test_limits_of_a_launch(cp):
    kernel, array = module().get_function("overrun"), cp.asarray(DATA)
    arguments = array, array, np.int32(0)
    for blocks, threads, shared, words in (2**31, 1, 4, "grid"), (1, 1025, 4, "block"), (1, 1, 48 * 1024 + 1, "shared"):
        with pytest.raises(KernelFault, match=words):
            kernel((blocks,), (threads,), arguments, shared_mem=shared)
    kernel.max_dynamic_shared_size_bytes = 64 * 1024
    kernel((1,), (1,), arguments, shared_mem=64 * 1024)


def test_attributes(cp, card):
    kernels = [module().get_function(name) for name in ("copy", "stack", "block_sum")]
    assert [(kernel.local_size_bytes, kernel.shared_size_bytes) for kernel in kernels] == [(0, 0), (64, 0), (0, 16)]
    for card.watchdog, card.multiprocessors in (True, 5), (False, 1):
        attributes = cp.cuda.Device().attributes
        assert attributes["KernelExecTimeout"] == card.watchdog
        assert attributes["MultiProcessorCount"] == card.multiprocessors


def test_a_lack_of_memory(cp, card):
    leave_free(100_000)
    assert cp.cuda.runtime.memGetInfo()[0] == 100_000
    with pytest.raises(cp.cuda.memory.OutOfMemoryError):
        cp.empty(100_001, np.uint8)
    run("copy")
    with pytest.raises(cp.cuda.driver.CUDADriverError, match="out of memory"):
        run("stack")  # 64 bytes for each of 2,048 threads
    card.pinnable_memory = 1000
    with pytest.raises(cp.cuda.runtime.CUDARuntimeError, match="out of memory"):
        cp.cuda.alloc_pinned_memory(10**6)


@pytest.mark.parametrize(("ending", "code"), [("pass", 0), ("raise SystemExit(3)", 3), ("1 / 0", 1)])
def test_a_script_keeps_its_exit_code(ending, code, tmp_path):
    (script := tmp_path / "script.py").write_text(f"import cupy\nkept = cupy.zeros(3), cupy.cuda.Stream()\n{ending}")
    done = subprocess.run([sys.executable, "-m", "emulator", script], env=environment(), capture_output=True, text=True)
    assert done.returncode == code
    assert done.stderr.count("Traceback") == (code == 1)
