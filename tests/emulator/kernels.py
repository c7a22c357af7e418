"""Loads modules, and checks and runs launches, as CUDA's driver does."""

import ctypes
import math
import threading
from dataclasses import dataclass

import numpy as np

from . import build, device, memory, profiling, ptx, streams
from .errors import KernelFault, driver_out_of_memory
from .instructions import identifier
from .state import ORDERS, Launch, card, counts

MOST_PARAMETER_BYTES, MOST_LOCAL_BYTES, MOST_REGISTERS = 32764, 512 * 1024, 255
MOST_BLOCKS = (2**31 - 1, 65535, 65535)  # along each axis
MOST_DYNAMIC_BYTES = 8  # the CUfunction_attribute


@dataclass
class Function:
    """A kernel, loaded on one device."""

    kernel: ptx.Kernel
    module: int
    device: int
    local_bytes: int
    most_dynamic_bytes: int  # of shared memory


class Caller(threading.local):
    """The source of the kernel that this thread is launching, if it is a `RawModule`'s."""

    source: str | None = None


class Request(ctypes.Structure):
    """`Launch` of native/kernel.h."""

    _fields_ = [
        ("sizes", ctypes.c_uint32 * 7),
        *((name, ctypes.c_uint32) for name in ("order", "strict", "device")),
        ("argument_bytes", ctypes.c_uint64 * 2),
        ("arguments", ctypes.c_void_p),
    ]


caller = Caller()
_modules: list[tuple[ptx.Module, int]] = []  # each with its device; a handle is one more than the index
_functions: list[Function] = []  # likewise


def load_module(image: bytes) -> int:
    counts["modules loaded"] += 1
    _modules.append((ptx.Module(image.decode().rstrip("\0")), device.current()))
    return len(_modules)


def get_function(handle: int, name: str) -> int:
    module, owner = _modules[handle - 1]
    if not (kernel := module.kernels.get(name)):
        raise LookupError(f"the module has no kernel named {name}")
    _functions.append(Function(kernel, handle, owner, kernel.local_bytes, device.SHARED_BYTES - kernel.shared_bytes))
    return len(_functions)


def function(handle: int) -> Function:
    return _functions[handle - 1]


def attribute(which: int, handle: int) -> int:
    """The value of a `CUfunction_attribute`. PTX does not fix the registers, so this gives the most there can be."""
    loaded = function(handle)
    version = 10 * device.MAJOR + device.MINOR
    return {
        0: loaded.kernel.most_threads,
        1: loaded.kernel.shared_bytes,
        3: loaded.local_bytes,
        4: min(MOST_REGISTERS, device.REGISTERS // loaded.kernel.most_threads),
        5: version,  # of the PTX
        6: version,  # of the binary
        MOST_DYNAMIC_BYTES: loaded.most_dynamic_bytes,
    }.get(which, 0)


def set_attribute(handle: int, which: int, value: int) -> None:
    if which == MOST_DYNAMIC_BYTES:
        if function(handle).kernel.shared_bytes + value > device.OPT_IN_SHARED_BYTES:
            raise KernelFault("too much shared memory")
        function(handle).most_dynamic_bytes = value


def _refusal(loaded: Function, grid: tuple[int, ...], block: tuple[int, ...], dynamic_bytes: int) -> str | None:
    """Why a card would refuse a launch, if it would."""
    if not all(0 < size <= most for size, most in zip(grid, MOST_BLOCKS, strict=True)):
        return "the grid is empty or too large"
    if not 0 < math.prod(block) <= loaded.kernel.most_threads:
        return "the block is empty or too large"
    if dynamic_bytes > loaded.most_dynamic_bytes:
        return "too much shared memory"
    if loaded.local_bytes > MOST_LOCAL_BYTES:
        return "too much local memory"
    if sum(parameter.size for parameter in loaded.kernel.parameters) > MOST_PARAMETER_BYTES:
        return "too many bytes of parameters"
    return None


def _reserve_local_memory(loaded: Function) -> None:
    """The driver sets local memory aside for every thread that could be resident."""
    needed = loaded.local_bytes * card.multiprocessors * device.THREADS_PER_MULTIPROCESSOR
    if needed and memory.used_bytes() + needed > card.memory:
        card.refusals += 1
        raise driver_out_of_memory()


def launch(handle: int, *given: int) -> None:
    """As cuLaunchKernel: the grid's sizes, the block's, dynamic shared bytes, the stream, and the arguments."""
    *sizes, stream_handle, pointers, _extra = given
    loaded, stream, grid, block = function(handle), streams.stream(stream_handle), tuple(sizes[:3]), tuple(sizes[3:6])
    name, parameters = loaded.kernel.name, loaded.kernel.parameters
    if not loaded.device == stream.device == device.current():
        raise KernelFault(f"{name}: the kernel or the stream is another device's")
    if reason := _refusal(loaded, grid, block, sizes[6]):
        raise KernelFault(f"{name}: {reason}")
    _reserve_local_memory(loaded)
    addresses = (ctypes.c_void_p * len(parameters)).from_address(pointers)
    arguments = tuple(ctypes.string_at(at, each.size) for at, each in zip(addresses, parameters, strict=True))
    counts["own launches" if name.startswith("gpucg") else "cupy launches"] += 1
    card.launches.append(
        Launch(name, loaded.module, loaded.device, stream_handle, grid, block, caller.source, arguments)
    )
    profiles = list(profiling.active)
    order = ORDERS["lowest first"] if profiles else card.order
    if order >= ORDERS["random"]:  # another for each launch
        order = order * len(card.launches) % 2**31 + ORDERS["random"]
    request = Request(tuple(sizes), order, caller.source is not None, loaded.device)
    stream.submit(lambda: _run(loaded, request, arguments, profiles))


def _run(loaded: Function, request: Request, arguments: tuple[bytes, ...], profiles: list[profiling.Profile]) -> None:
    name, counters = loaded.kernel.name, profiling.Counters()
    code = getattr(build.kernels(_modules[loaded.module - 1][0], bool(profiles)), f"kernel_{identifier(name)}")
    padded = [argument + bytes(-len(argument) % 16) for argument in arguments]
    packed = np.frombuffer(b"".join(padded), np.uint8).copy()  # which NumPy aligns to 16 bytes
    addresses = packed.ctypes.data + np.cumsum([0, *map(len, padded)])
    request.argument_bytes, request.arguments = (int(addresses[0]), int(addresses[-1])), addresses.ctypes.data
    if fault := build.runtime().run_kernel(code, ctypes.byref(request), ctypes.byref(counters)):
        raise KernelFault(f"{name}: {fault.decode()}")
    for profile in profiles:
        profile[name].add(counters)
