"""The kernels of `kernels/chores.h`, which do not depend on the problem."""

import ctypes
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..base.arrays import Array, cupy, namespace
from ..base.resources import folder
from . import compiler, cuda
from .structs import Field, Struct, pointers

NAMES = ("sobol", "uniform", "locate", "elect", "follow")
RUN = 64  # starts or numbers that one item draws
MIXER = 0x9E3779B97F4A7C15
BLOCK = 128
WORTH_COMPILING = 2**13  # numbers; NumPy is as quick for fewer

CHORE = Struct(
    "Chore",
    [
        *map(Field, ("items", "rows", "n", "first", "slots")),
        *pointers("real", "starts points values scale shift"),
        *pointers("unsigned long long", "bits keys"),
        *pointers("Size", "table leaders"),
    ],
    np.dtype(np.float64),
)
_ENTRIES = {
    "cuda": """extern "C" __global__ void gpucg_NAME(const Chore c) {
  const Size k = Size(blockIdx.x) * BLOCK + threadIdx.x;
  if (k < c.items) NAME(c, k);
}""",
    "cpu": """extern "C" __attribute__((visibility("default"))) void gpucg_NAME(const Chore* given) {
  const Chore c = *given;
  for (Size k = 0; k < c.items; ++k) NAME(c, k);
}""",
}


@functools.cache
def source(backend: str) -> str:
    settings = {"GPU": int(backend == "cuda"), "RUN": RUN, "BLOCK": BLOCK, "MIXER": f"{MIXER}ULL"}
    return "\n".join(
        [
            *(f"#define {name} {value}" for name, value in settings.items()),
            "typedef double real;\ntypedef long long Size;",
            CHORE.declaration(),
            (folder("kernels") / "chores.h").read_text(encoding="utf-8"),
            *(_ENTRIES[backend].replace("NAME", name) for name in NAMES),
        ]
    )


def arrays_of(backend: str) -> Any:
    """NumPy or CuPy."""
    return cupy() if backend == "cuda" else np


def takes(backend: str, numbers: int) -> bool:
    """Whether a chore of this size goes to a kernel. NumPy gives the same bits."""
    return backend == "cuda" or (backend == "cpu" and numbers >= WORTH_COMPILING)


def run(backend: str, names: Sequence[str], **fields: Any) -> None:
    """Each routine in turn, on all the items."""
    if backend == "cuda":
        record = cuda.by_value(CHORE.fill(fields, lambda array: int(array.data.ptr)))
        for kernel in cuda.functions(source(backend), names).values():
            kernel((-(-fields["items"] // BLOCK),), (BLOCK,), (record,))
    else:
        library, record = compiler.load(source(backend)), CHORE.fill(fields, lambda array: array.ctypes.data)
        for name in names:
            getattr(library, f"gpucg_{name}")(ctypes.c_void_p(record.ctypes.data))


def lowest_in_cell(backend: str, points: Array, values: Array, scale: Array, shift: Array) -> Array:
    """For each point, the first lowest of those that share its cell, `floor(point · scale + shift)`."""
    xp, (count, n) = namespace(points), points.shape
    points, values = (xp.ascontiguousarray(array, np.float64) for array in (points, values))
    if not takes(backend, points.size):
        cells = (np.floor(points * scale + shift) + 0.0).view(np.uint64) + np.arange(n, dtype=np.uint64) * MIXER
        for _ in range(2):
            cells = (cells ^ cells >> 32) * MIXER
        order = np.argsort(values, kind="stable")
        _, first, own = np.unique((cells ^ cells >> 32).sum(1)[order], return_index=True, return_inverse=True)
        return order[first][own][np.argsort(order)]
    leaders, slots = xp.empty(count, np.int64), 2 << count.bit_length()
    work = {"keys": xp.empty(count, np.uint64), "table": xp.zeros(slots, np.int64), "slots": slots, "leaders": leaders}
    run(backend, NAMES[2:], items=count, n=n, points=points, values=values, scale=scale, shift=shift, **work)
    return leaders
