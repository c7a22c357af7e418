"""Faults planted in the CUDA kernels and their host code, to show that the GPU tests would catch such mistakes."""

import re

import numpy as np
import pytest
from emulator import ORDERS, KernelFault
from helpers import planted

from gpucg.backends import choice, cuda
from gpucg.base import staging
from gpucg.base.arrays import to_device

pytestmark = pytest.mark.usefixtures("emulated_card")


def first_trouble(card):
    """What goes wrong with a small solve in the first thread order in which anything does."""
    for card.order in ORDERS.values():
        try:
            if trouble := choice.disagreement(choice.probe_task(n=150, lanes=2)):
                return trouble
        except (KernelFault, TypeError) as error:
            return str(error)
    return "nothing"


@pytest.mark.parametrize("shape", ["warp", "block", "grid"])
def test_the_unspoilt_kernel_passes(card, force, shape):
    force(shape)
    assert first_trouble(card) == "nothing"


CONTEXT = r"Context c\(slot, job, memory, k\);"
FAULTS = {  # the shape, a pattern, its replacement, and what catches it
    "no barrier after writing": ("block", r"__syncthreads\(\);  // written", "", "differs|threads wait"),
    "no barrier after reading": ("block", r"__syncthreads\(\);  // read", "//", "differs|threads wait"),
    "no barrier in a warp": ("warp", r"__syncwarp\(\)", "(void)0", "differs|threads wait"),
    "an early exit": ("block", CONTEXT, r"\g<0> if (threadIdx.x == 40) return;", "has exited"),
    "a write past the answers": ("block", CONTEXT, r"\g<0> job.fun[job.lanes] = 0;", "overrun of global"),
    "a read past the starts": ("warp", r"c.lane\(\) \* job.x0_stride", r"\g<0> + 1", "overrun of global"),
    "a write past a lane's memory": ("block", CONTEXT, r"\g<0> memory[job.memory_size] = 0;", "overrun of dynamic"),
    "a short shared array": ("block", r"(__shared__ real \w+\[WARPS[^\]]*)\]", r"\1 - 1]", "overrun of static"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_in_the_source_is_caught(card, force, fault):
    shape, pattern, replacement, caught_by = FAULTS[fault]
    force(shape)
    card.tamper = planted(pattern, replacement)
    assert re.search(caught_by, first_trouble(card))


def test_a_wrong_scalar_width_is_caught(card, force, monkeypatch):
    def narrow(self, name, blocks, *scalars, shared=0):
        arguments = *self.records, *map(np.int32, scalars)
        self.functions[name]((blocks,), (self.kernel.layout.block,), arguments, shared_mem=shared)

    force("block")
    monkeypatch.setattr(cuda.CudaRun, "_call", narrow)
    assert "do not match the parameters" in first_trouble(card)


def test_a_fortran_order_array_is_caught(card, cp, force, monkeypatch):
    force("block")
    monkeypatch.setattr(cuda.CudaRun, "_resident", lambda self, array, dtype: cp.asarray(np.asfortranarray(array)))
    assert "must be a C-contiguous array" in first_trouble(card)


def test_a_missing_wait_for_a_copy_is_caught(card, cp, monkeypatch):
    values, card.lazy = np.arange(100.0), True
    monkeypatch.setattr(staging, "BUFFER_BYTES", 64)
    assert (to_device(values).get() == values).all()
    monkeypatch.setattr(cp.cuda.Event, "synchronize", lambda event: None)
    assert (to_device(values).get() != values).any()
