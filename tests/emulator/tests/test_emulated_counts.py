"""The emulator's answers and counts, on cases where they are known."""

from contextlib import nullcontext

import numpy as np
import pytest
from emulator import counts, profile
from known import BLOCK, BLOCKS, DATA, THREADS, WARPS, run

pytestmark = pytest.mark.usefixtures("emulated_card")


def measure(name, n=0):
    with profile() as found:
        profiled = run(name, n)
    np.testing.assert_array_equal(profiled, run(name, n))
    return found[name]


def test_cupy_against_numpy(cp):
    operations = [
        lambda xp, a: xp.exp(a) * xp.sin(1e6 * a) - xp.log(a) / xp.sqrt(a),
        lambda xp, a: a.sum(axis=1),
        lambda xp, a: a.argmax(axis=0),
        lambda xp, a: xp.cumsum(a.ravel()),
        lambda xp, a: a[a > 0.5],
        lambda xp, a: xp.argsort(a[0]),
        lambda xp, a: xp.bincount((10 * a[0]).astype(np.int32)),
        lambda xp, a: (100 * a - 50).astype(np.int64) // 7,
        lambda xp, a: xp.tanh(a.T.astype(np.float32)),
    ]
    host = np.random.default_rng(1).random((7, 301))
    for mode in nullcontext, profile:
        with mode():
            for operation in operations:
                right = operation(np, host)
                tolerance = 1e-6 if right.dtype == np.float32 else 1e-12
                np.testing.assert_allclose(operation(cp, cp.asarray(host)).get(), right, tolerance, tolerance)


def test_counts(card):
    before = counts.copy()
    run("copy")
    spent = counts - before
    for key, right in ("cupy launches", 1), ("own launches", 0), ("read-backs", 1), ("uploads", 1):
        assert spent[key] == right
    assert spent["bytes to host"] == DATA.nbytes
    assert spent["bytes to device"] == DATA.nbytes
    assert ([launch.name for launch in card.launches], card.downloads) == (["copy"], [DATA.nbytes])
    assert len(card.modules) == 1


def test_coalescing():
    copy = measure("copy")
    assert copy.coalescing_efficiency == 1
    assert copy.load_requests == WARPS
    assert copy.store_bytes == 4 * THREADS
    assert copy.warp_efficiency == 1
    assert measure("strided").coalescing_efficiency == 1 / 8
    assert measure("shifted").load_efficiency == 4 / 5
    assert measure("wide").load_sectors == 16 * WARPS
    assert measure("broadcast").broadcasts == WARPS


def test_divergence():
    parity = measure("parity")
    assert parity.warp_efficiency == pytest.approx(1 / 2, abs=0.01)
    assert parity.float_instructions == 1000 * WARPS
    assert measure("by_warp").warp_efficiency == 1
    assert measure("uneven").warp_efficiency == pytest.approx(16.5 / 32, abs=0.01)


def test_reconvergence():
    for name in "rejoin", "call":
        kernel = measure(name)
        assert kernel.float_instructions == 400 * WARPS
        assert kernel.warp_efficiency == pytest.approx(3 / 4, abs=0.02)
    loop = measure("alternate", 8)
    assert loop.float_instructions == 8 * 400 * WARPS
    assert loop.warp_efficiency == pytest.approx(5 / 8, abs=0.02)


def test_local_memory():
    stack = measure("stack", 3)
    assert stack.local_requests == 17 * WARPS
    assert stack.local_bytes == 17 * 4 * THREADS


def test_barriers_and_shuffles():
    kernel = measure("block_sum")
    assert kernel.barriers == BLOCKS
    assert kernel.shuffles == 5 * WARPS
    assert kernel.shared_requests == 5 * WARPS
    np.testing.assert_allclose(run("block_sum")[::BLOCK], DATA[:THREADS].reshape(BLOCKS, -1).sum(axis=1), 1e-6)
    above = DATA[:THREADS].reshape(WARPS, 32) > 0.9
    np.testing.assert_array_equal(run("first_above")[::32], (above.argmax(axis=1) + 1) * above.any(axis=1))
