"""A make-believe card: host versions of the CUDA runtime and driver functions that CuPy calls.

CuPy's compiled modules find those functions in two tables of C pointers, once, as they are imported.
The pointers are replaced here with ones that forward to Python.
"""

import ctypes
import functools
import importlib.util
import math
import os
import platform
import re
import shutil
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any

import numpy as np

from . import build, profiling
from .instructions import identifier
from .state import Launch, card, counts

MEMORY = 2**32
ALIGNMENT = 512
TO_DEVICE, TO_HOST, INFERRED = 1, 2, 4  # cudaMemcpyKind
PROPERTIES = {"name": b"PTX on the CPU", "warpSize": 32, "major": 8, "minor": 0, "totalGlobalMem": MEMORY}
ATTRIBUTES = {  # by cudaDeviceAttr; all others are zero
    1: 1024,  # threads per block
    8: 48 * 1024,  # shared memory per block
    10: 32,  # warp size
    39: 2048,  # threads per multiprocessor
    81: 164 * 1024,  # shared memory per multiprocessor
    97: 163 * 1024,  # shared memory per block, for a kernel that opts in
    75: PROPERTIES["major"],
    76: PROPERTIES["minor"],
}

_device_memory: dict[int, np.ndarray] = {}  # by address
_pinned_memory: dict[int, np.ndarray] = {}
_modules: list[str] = []  # PTX; a handle is one more than the index
_functions: list[tuple[str, str]] = []  # PTX and name; likewise


class KernelFault(Exception):
    """A launch that a card would refuse, or a kernel that did what CUDA leaves undefined."""


def _allocate(memory: dict[int, np.ndarray], size: int) -> int:
    """New memory holds NaNs, so that reading it before writing shows."""
    padded = np.full(size + ALIGNMENT, 0xFF, np.uint8)
    block = padded[-padded.ctypes.data % ALIGNMENT :][: max(size, 1)]
    memory[block.ctypes.data] = block
    return block.ctypes.data


def _on_device(address: int) -> bool:
    return any(0 <= address - start < block.size for start, block in _device_memory.items())


def _memory_info() -> tuple[int, int]:
    return max(0, MEMORY - sum(block.size for block in _device_memory.values())), MEMORY


def _copy(target: int, source: int, size: int, kind: int, *_: int) -> None:
    if kind == INFERRED:
        kind = TO_DEVICE * _on_device(target) + TO_HOST * _on_device(source)
    if kind == TO_HOST:
        counts.update({"read-backs": 1, "bytes to host": size})
        card.downloads.append(size)
    elif kind == TO_DEVICE:
        counts.update({"uploads": 1, "bytes to device": size})
    ctypes.memmove(target, source, size)


def _fill(address: int, value: int, size: int, *_: int) -> None:
    counts["memsets"] += 1
    ctypes.memset(address, value, size)


def _load_module(image: bytes) -> int:
    counts["modules loaded"] += 1
    _modules.append(image.decode().rstrip("\0"))
    return len(_modules)


def _get_function(module: int, name: str) -> int:
    ptx = _modules[module - 1]
    if not re.search(rf"\.entry\s+{re.escape(name)}\s*\(", ptx):
        raise LookupError(f"the module has no kernel named {name}")
    _functions.append((ptx, name))
    return len(_functions)


def _launch(function: int, *arguments: int) -> None:
    *shape, _stream, parameters, _extra = arguments  # the grid's sizes, the block's, and dynamic shared bytes
    ptx, name = _functions[function - 1]
    counts["own launches" if name.startswith("gpucg") else "cupy launches"] += 1
    card.launches.append(Launch(name))
    profiled = bool(profiling.active)
    kernel = getattr(build.kernels(ptx, profiled), f"kernel_{identifier(name)}")
    counters = profiling.Counters()
    fault = build.runtime().launch(kernel, (ctypes.c_uint * 7)(*shape), parameters, ctypes.byref(counters))
    if fault:
        raise KernelFault(f"{name}: {fault.decode()}")
    for profile in profiling.active:
        profile[name].add(counters)


def _constant(value: Any) -> Callable[..., Any]:
    return lambda *_, **__: value


# A function's name, its signature as "result:arguments" in the letters of Py_BuildValue, and its stand-in.
Table = list[tuple[str, str, Callable[..., Any]]]


def _runtime_table(runtime: ModuleType) -> Table:
    """CuPy frees and destroys things while Python shuts down, so those stand-ins use no global name."""
    creating = "eventCreate eventCreateWithFlags streamCreate streamCreateWithFlags streamCreateWithPriority"
    idle = "setDevice deviceSynchronize streamSynchronize streamDestroy streamWaitEvent _ensure_context"
    idle += " eventDestroy eventRecord eventSynchronize"
    return [
        ("getDevice", "i:", _constant(0)),
        ("getDeviceCount", "i:", _constant(1)),
        ("driverGetVersion", "i:", lambda: 13000 if card.plugged_in else 0),
        ("runtimeGetVersion", "i:", _constant(13000)),
        ("getDeviceProperties", "O:", lambda *_: dict(PROPERTIES)),
        (
            "deviceGetAttribute",
            "i:ii",
            lambda which, _: card.multiprocessors if which == 16 else ATTRIBUTES.get(which, 0),
        ),
        ("malloc", "n:n", lambda size: _allocate(_device_memory, size)),
        ("hostAlloc", "n:n", lambda size, *_: _allocate(_pinned_memory, size)),
        ("free", "O:n", _device_memory.pop),
        ("freeHost", "O:n", _pinned_memory.pop),
        ("memGetInfo", "O:", _memory_info),
        ("memcpy", "O:nnni", _copy),
        ("memcpyAsync", "O:nnni", _copy),
        ("memset", "O:nin", _fill),
        ("memsetAsync", "O:nin", _fill),
        ("pointerGetMemoryType", "i:n", lambda address: 2 * _on_device(address)),
        ("pointerGetAttributes", "O:n", lambda at: runtime.PointerAttributes(0, at, 0, 2 * _on_device(at))),
        ("streamIsCapturing", "i:", _constant(False)),
        ("eventQuery", "O:", _constant(0)),
        *((name, "n:", _constant(8)) for name in creating.split()),  # any handle but the default streams'
        *((name, "O:", _constant(None)) for name in idle.split()),
    ]


DRIVER_TABLE: Table = [
    ("ctxGetCurrent", "n:", _constant(1)),
    ("moduleLoadData", "n:O", _load_module),
    ("moduleGetFunction", "n:nO", _get_function),
    ("moduleUnload", "O:", _constant(None)),
    ("funcGetAttribute", "i:", _constant(1024)),  # CuPy asks for the largest block
    ("launchKernel", "O:nIIIIIIInnn", _launch),
]

C_TYPES = {"i": "int", "I": "unsigned", "n": "long", "O": "void*"}
FORWARDING = """
void* PyObject_CallFunction(void*, const char*, ...);
long PyLong_AsLong(void*);
void Py_DecRef(void*), PyGILState_Release(int);
int PyGILState_Ensure(void);
static long as_number(void* object, long failure) {
  long number = object ? PyLong_AsLong(object) : failure;
  Py_DecRef(object);
  return number;
}
"""


def _forwarder(name: str, signature: str) -> str:
    """C that calls a Python function. Unlike a ctypes callback, it lets exceptions through to CuPy's caller."""
    result, letters = signature.split(":")
    parameters = ", ".join(f"{C_TYPES[letter]} a{k}" for k, letter in enumerate(letters))
    arguments = "".join(f", a{k}" for k in range(len(letters)))
    call = f'PyObject_CallFunction(target_{name}, "({letters})"{arguments})'
    value = {"O": call, "i": f"as_number({call}, -1)", "n": f"as_number({call}, 0)"}[result]
    return f"""
    void* target_{name};
    {C_TYPES[result]} forward_{name}({parameters}) {{
      int lock = PyGILState_Ensure();
      {C_TYPES[result]} result = {value};
      PyGILState_Release(lock);
      return result;
    }}"""


def _redirect(module: ModuleType, table: Table) -> None:
    source = FORWARDING + "".join(_forwarder(name, signature) for name, signature, _ in table)
    forwarders = ctypes.CDLL(build.library(source, lambda: source, "-O1"))
    for name, _, function in table:
        if name in module.__pyx_capi__:
            ctypes.pythonapi.Py_IncRef(ctypes.py_object(function))  # it must outlive CuPy's finalisers
            ctypes.c_void_p.in_dll(forwarders, f"target_{name}").value = id(function)
            capsule = ctypes.py_object(module.__pyx_capi__[name])
            ctypes.pythonapi.PyCapsule_SetPointer(capsule, getattr(forwarders, f"forward_{name}"))
            setattr(module, name, function)


def _view(address: int, dtype: Any, shape: Any) -> np.ndarray:
    size = math.prod(shape) * np.dtype(dtype).itemsize
    return np.ndarray(shape, dtype, (ctypes.c_char * size).from_address(address))


# Thrust comes compiled for a card, so its three sorts (all stable) are NumPy's.
def _sort(dtype: Any, data: int, _keys: int, shape: Any) -> None:
    counts["sorts"] += 1
    _view(data, dtype, shape).sort(kind="stable")


def _argsort(dtype: Any, order: int, data: int, _keys: int, shape: Any) -> None:
    counts["sorts"] += 1
    _view(order, np.intp, shape)[...] = _view(data, dtype, shape).argsort(kind="stable")


def _lexsort(dtype: Any, order: int, keys: int, rows: int, size: int) -> None:
    counts["sorts"] += 1
    _view(order, np.intp, [size])[...] = np.lexsort(_view(keys, dtype, [rows, size]))


def why_unsupported() -> str | None:
    """Why the emulator cannot run on this machine, or None if it can."""
    if (sys.platform, platform.machine()) != ("linux", "x86_64"):
        return "the emulator needs Linux on x86-64"
    if not shutil.which("gcc"):
        return "the emulator needs gcc"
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
    os.environ.update(CUPY_COMPILE_WITH_PTX="1", CUPY_ACCELERATORS="")  # CUB also comes compiled for a card
    os.environ.setdefault("CUPY_CACHE_DIR", str(build.CACHE / "cupy"))

    from cupy_backends.cuda.api import driver, runtime

    _redirect(runtime, _runtime_table(runtime))
    _redirect(driver, DRIVER_TABLE)

    from cupy.cuda import compiler, thrust

    thrust.sort, thrust.argsort, thrust.lexsort = _sort, _argsort, _lexsort
    compile_source = compiler._compile_using_nvrtc_no_warning

    def compile_and_count(*args: Any, **kwargs: Any) -> Any:
        counts["nvrtc compiles"] += 1
        return compile_source(*args, **kwargs)

    compiler._compile_using_nvrtc_no_warning = compile_and_count
