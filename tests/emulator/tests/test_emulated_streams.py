"""Several devices, and lazy streams, which show a missing wait."""

import numpy as np
import pytest
from emulator import KernelFault
from known import DATA, THREADS, launch

pytestmark = pytest.mark.usefixtures("emulated_card")
COPIED = DATA[:THREADS]


@pytest.fixture
def arrays(cp, card):
    """An array of zeros and one of data, both ready; from then on streams are lazy."""
    made = cp.zeros(THREADS, np.float32), cp.asarray(COPIED)
    card.lazy = True
    return made


@pytest.mark.parametrize("waits", ["never", "on the host", "by an event", "as a blocking stream"])
def test_one_stream_sees_anothers_work_only_if_it_waits(cp, arrays, waits):
    out, given = arrays
    other = cp.cuda.Stream(non_blocking=waits != "as a blocking stream")
    launch("copy", out, given)
    done = cp.cuda.Stream.null.record()
    assert not done.done
    if waits == "on the host":
        done.synchronize()
    elif waits == "by an event":
        other.wait_event(done)
    np.testing.assert_array_equal(out.get(stream=other), 0 if waits == "never" else COPIED)


def test_pinned_memory_is_read_late_and_pageable_memory_at_once(cp, arrays):
    pinned = np.frombuffer(cp.cuda.alloc_pinned_memory(COPIED.nbytes), np.float32, THREADS)
    for host, arrives in (pinned, 2), (COPIED.copy(), 1):
        host[:] = 1
        arrays[0].data.copy_from_host_async(host.ctypes.data, host.nbytes)
        host[:] = 2
        np.testing.assert_array_equal(arrays[0].get(), arrives)


def test_an_array_freed_while_another_stream_needs_it(cp, arrays):
    given, other = cp.asarray(COPIED), cp.cuda.Stream(non_blocking=True)
    cp.cuda.Stream.null.synchronize()
    with other:
        launch("copy", arrays[0], given)
    del given
    with pytest.raises(KernelFault, match="freed"):
        other.synchronize()


def test_each_device_has_its_own_memory(cp, card):
    card.devices = 2
    first = cp.asarray(COPIED)
    with cp.cuda.Device(1):
        second = cp.zeros(THREADS, np.float32)
        with pytest.raises(KernelFault, match="another device's memory"):
            launch("copy", second, np.uintp(first.data.ptr))
        launch("copy", second, cp.asarray(first))
    assert (second.device.id, card.launches[-1].device, cp.cuda.Device().id) == (1, 1, 0)
    np.testing.assert_array_equal(second.get(), COPIED)
    with pytest.raises(cp.cuda.runtime.CUDARuntimeError, match="cudaErrorInvalidDevice"):
        cp.cuda.Device(2).use()
