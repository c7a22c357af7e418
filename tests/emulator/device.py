"""The emulated cards: how many there are, which is current, and their attributes, which are mostly an A100's."""

import threading
from typing import Any

from .errors import INVALID_DEVICE, NO_DEVICE, runtime_error
from .ptx import MOST_THREADS
from .state import card

CUDA_VERSION = 13000
MAJOR, MINOR = 8, 0  # the compute capability
SHARED_BYTES, OPT_IN_SHARED_BYTES = 48 * 1024, 163 * 1024  # of a block
THREADS_PER_MULTIPROCESSOR, REGISTERS = 2048, 65536

_chosen = threading.local()


def current() -> int:
    """The calling thread's device."""
    return getattr(_chosen, "device", 0)


def choose(device: int) -> None:
    if not 0 <= device < card.devices:
        raise runtime_error(INVALID_DEVICE)
    _chosen.device = device


def count() -> int:
    if not (card.plugged_in and card.devices):
        raise runtime_error(NO_DEVICE)
    return card.devices


def driver_version() -> int:
    return CUDA_VERSION if card.plugged_in else 0


def properties(_device: int) -> dict[str, Any]:
    """Part of `cudaDeviceProp`."""
    sizes = {"warpSize": 32, "totalGlobalMem": card.memory, "multiProcessorCount": card.multiprocessors}
    return {"name": b"PTX on the CPU", "major": MAJOR, "minor": MINOR, **sizes}


def attribute(which: int, _device: int) -> int:
    """The value of a `cudaDeviceAttr`. Those not listed are zero."""
    return {
        1: MOST_THREADS,
        8: SHARED_BYTES,
        10: 32,  # warp size
        12: REGISTERS,  # of a block
        16: card.multiprocessors,
        17: int(card.watchdog),
        39: THREADS_PER_MULTIPROCESSOR,
        75: MAJOR,
        76: MINOR,
        81: OPT_IN_SHARED_BYTES + 1024,  # of a multiprocessor
        82: REGISTERS,  # of a multiprocessor
        97: OPT_IN_SHARED_BYTES,
    }.get(which, 0)
