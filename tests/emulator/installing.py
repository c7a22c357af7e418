"""Puts the emulator in the place of CUDA."""

import functools
import importlib.util
import os
import platform
import re
import shutil
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any

from . import build, device, kernels, memory, sorting, streams
from .forwarding import Table, redirect
from .state import MOST_DEVICES, card, counts

OLDEST_GCC = 12  # the first with _Float16 on x86-64


def _constant(value: Any) -> Callable[..., Any]:
    return lambda *_, **__: value


def _runtime_table(runtime: ModuleType) -> Table:
    def pointer_attributes(address: int) -> Any:
        return runtime.PointerAttributes(max(memory.owner_of(address) or 0, 0), address, 0, memory.memory_type(address))

    return {
        "_ensure_context": ("O:", _constant(None)),
        "driverGetVersion": ("i:", device.driver_version),
        "runtimeGetVersion": ("i:", _constant(device.CUDA_VERSION)),
        "getDevice": ("i:", device.current),
        "setDevice": ("O:i", device.choose),
        "getDeviceCount": ("i:", device.count),
        "getDeviceProperties": ("O:i", device.properties),
        "deviceGetAttribute": ("i:ii", device.attribute),
        "deviceCanAccessPeer": ("i:", _constant(0)),
        "deviceSynchronize": ("O:", streams.synchronize_all),
        "malloc": ("n:n", memory.allocate),
        "hostAlloc": ("n:n", memory.allocate_pinned),
        "free": ("O:n", memory.free),
        "freeHost": ("O:n", memory.free),
        "memGetInfo": ("O:", memory.info),
        "memcpy": ("O:nnni", memory.copy),
        "memcpyAsync": ("O:nnnin", memory.copy_async),
        "memcpyPeer": ("O:ninin", memory.copy_to_peer),
        "memcpyPeerAsync": ("O:nininn", memory.copy_to_peer),
        "memset": ("O:nin", memory.fill),
        "memsetAsync": ("O:ninn", memory.fill),
        "pointerGetMemoryType": ("i:n", memory.memory_type),
        "pointerGetAttributes": ("O:n", pointer_attributes),
        "streamCreate": ("n:", streams.create_stream),
        "streamCreateWithFlags": ("n:I", streams.create_stream),
        "streamCreateWithPriority": ("n:Ii", streams.create_stream),
        "streamDestroy": ("O:n", streams.destroy_stream),
        "streamIsCapturing": ("i:", _constant(False)),
        "streamQuery": ("O:n", streams.query_stream),
        "streamSynchronize": ("O:n", lambda handle: streams.stream(handle).synchronize()),
        "streamWaitEvent": ("O:nn", streams.wait_for_event),
        "eventCreate": ("n:", streams.create_event),
        "eventCreateWithFlags": ("n:I", streams.create_event),
        "eventDestroy": ("O:n", streams.destroy_event),
        "eventQuery": ("O:n", streams.query_event),
        "eventRecord": ("O:nn", streams.record_event),
        "eventSynchronize": ("O:n", streams.synchronize_event),
    }


DRIVER_TABLE: Table = {
    "ctxGetCurrent": ("n:", _constant(1)),
    "moduleLoadData": ("n:O", kernels.load_module),
    "moduleGetFunction": ("n:nO", kernels.get_function),
    "moduleUnload": ("O:", _constant(None)),
    "funcGetAttribute": ("i:in", kernels.attribute),
    "funcSetAttribute": ("O:nii", kernels.set_attribute),
    "launchKernel": ("O:nIIIIIIInnn", kernels.launch),
}


@functools.cache
def why_unsupported() -> str | None:
    """Why the emulator cannot run on this machine, or None if it can."""
    if (sys.platform, platform.machine()) != ("linux", "x86_64"):
        return "the emulator needs Linux on x86-64"
    if not re.search(r"\bfma\b", Path("/proc/cpuinfo").read_text()):
        return "the emulator needs a processor with FMA"
    version = shutil.which("gcc") and subprocess.run(["gcc", "-dumpversion"], capture_output=True, text=True).stdout
    if not version or int(version.partition(".")[0]) < OLDEST_GCC:
        return f"the emulator needs gcc {OLDEST_GCC} or later"
    if not importlib.util.find_spec("cupy"):
        return "the emulator needs CuPy"
    return None


@functools.cache
def install() -> None:
    """Puts the emulator in the place of CUDA, for the rest of this process. Call it before importing CuPy."""
    if reason := why_unsupported():
        raise RuntimeError(reason)
    if "cupy" in sys.modules:
        raise RuntimeError("install the emulator before importing cupy")
    os.environ.update(CUPY_COMPILE_WITH_PTX="1", CUPY_ACCELERATORS="")  # CUB comes compiled for a card
    os.environ.setdefault("CUPY_CACHE_DIR", str(build.CACHE / "cupy"))

    from cupy_backends.cuda.api import driver, runtime

    redirect(runtime, _runtime_table(runtime))
    redirect(driver, DRIVER_TABLE)
    _adapt_cupy()


def _adapt_cupy() -> None:
    import cupy
    from cupy.cuda import compiler, thrust

    from .raw import RawModule

    compile_source = compiler._compile_using_nvrtc_no_warning

    def compile_and_count(*args: Any, **kwargs: Any) -> Any:
        counts["nvrtc compiles"] += 1
        return compile_source(*args, **kwargs)

    compiler._compile_using_nvrtc_no_warning = compile_and_count
    thrust.sort, thrust.argsort, thrust.lexsort = sorting.sort, sorting.argsort, sorting.lexsort
    cupy.RawModule = RawModule
    cupy.cuda.set_allocator(memory.allocate_array)
    # A test may change the attributes and the number of devices, which CuPy asks for only once.
    cupy.cuda.device._get_attributes = cupy.cuda.device._get_attributes.__wrapped__
    devices, card.devices = card.devices, MOST_DEVICES
    cupy.empty(1)
    cupy.cuda.get_current_stream()
    card.devices = devices


def reset() -> None:
    """Finishes all work, empties CuPy's pools, and restores the card's settings."""
    import cupy

    streams.synchronize_all()
    card.devices = MOST_DEVICES
    for number in reversed(range(MOST_DEVICES)):
        device.choose(number)
        cupy.get_default_memory_pool().free_all_blocks()
    cupy.get_default_pinned_memory_pool().free_all_blocks()
    card.reset()
