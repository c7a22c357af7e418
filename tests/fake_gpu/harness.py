"""Compiles CUDA source against harness.h, and launches it."""

import ctypes
import functools
import hashlib
import os
import re
import subprocess
import tempfile
from pathlib import Path

import numpy as np

HEADER = Path(__file__).with_name("harness.h")
SANITIZED = bool(os.environ.get("HARNESS_SANITIZED"))
ORDERS = {"lowest first": 0, "highest first": 1, "random": 2, "another random": 77}
FLAGS = "-std=c++17 -shared -fPIC -fvisibility=hidden -ffp-contract=off -fno-strict-aliasing -fno-gnu-unique"
WITHIN_THE_STACK = "-Werror=frame-larger-than=480000"  # a GPU gives a thread 512 KB, and so does harness.h
SANITIZERS = "-fsanitize=address,undefined -fno-sanitize-recover=all"

_stacks = np.empty(1024 * 512 * 1024, np.uint8)


class KernelFault(RuntimeError):
    pass


class _Launch(ctypes.Structure):
    _fields_ = [(name, ctypes.c_void_p) for name in ("arguments", "widths", "stacks")] + [
        (name, ctypes.c_int) for name in ("count", "blocks", "threads", "shared", "order")
    ]


@functools.cache
def library(source):
    entries = "#if STAGED\nHARNESS_ENTRY(gpucg_pass)\n#endif\nHARNESS_ENTRY(gpucg_advance)\n"
    if "gpucg_advance" not in source:
        entries = "".join(f"HARNESS_ENTRY({name})\n" for name in re.findall(r"__global__ void (\w+)", source))
    text = f"{HEADER.read_text()}\n#line 1\n{source}\n{entries}"
    flags = [*FLAGS.split(), *(SANITIZERS if SANITIZED else WITHIN_THE_STACK).split()]
    folder = Path(os.environ["GPUCG_CACHE"]) / "harness"
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / f"{hashlib.sha256(f'{text}{flags}'.encode()).hexdigest()}.so"
    if not path.exists():
        with tempfile.TemporaryDirectory(dir=folder) as work:
            quiet = {key: value for key, value in os.environ.items() if key != "LD_PRELOAD"}
            command = ["g++", *flags, "-x", "c++", "-", "-o", f"{work}/kernel.so"]
            done = subprocess.run(command, input=text, text=True, capture_output=True, env=quiet)
            assert not done.returncode, done.stderr[:3000]
            os.replace(f"{work}/kernel.so", path)
    return ctypes.CDLL(str(path))


def launch(source, name, blocks, threads, arguments, shared, order):
    """`arguments` are NumPy arrays of one element, whose bytes the kernel gets."""
    pointers = np.array([argument.ctypes.data for argument in arguments], np.uint64)
    widths = np.array([a.nbytes * (-1 if a.dtype.kind == "f" else 1) for a in arguments], np.intc)
    stacks = _stacks.ctypes.data + -_stacks.ctypes.data % 16
    given = _Launch(pointers.ctypes.data, widths.ctypes.data, stacks, len(arguments), blocks, threads, shared, order)
    function = getattr(library(source), f"launch_{name}")
    function.restype = ctypes.c_char_p
    if failure := function(ctypes.byref(given)):
        raise KernelFault(failure.decode())
