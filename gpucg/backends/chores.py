"""The kernels of `kernels/chores.h`: a sweep's work for each start. One module serves every problem and type."""

import ctypes
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..base.arrays import Array, all_to_host, cupy, dot, moved, namespace, to_device, to_host
from ..base.box import Box
from ..base.resources import folder
from ..base.status import CODES
from . import compiler, cuda
from .structs import Field, Struct, pointers
from .task import Answers

SHARED_ROUTINES = ("sobol", "uniform", "locate", "elect", "follow")
GPU_ROUTINES: tuple[str, ...] = (
    "tally",
    "mark_converged",
    "absorb",
    "mark_up_to",
    "count_nonzero",
    "list_nonzero",
    "gather",
)
GPU_ROUTINES += ("place", "locate_value", "locate_sums", "single_out")
RUN_LENGTH = 64  # starts, numbers or rows that one item goes through
RUNS_PER_GROUP = 256  # so that an item of a compaction adds up a few hundred counts at most
COLUMNS = 7  # that one launch can gather
ITEMSIZES = (1, 4, 8)  # of the elements that it can gather
MIXER = 0x9E3779B97F4A7C15  # 2⁶⁴ over the golden ratio (Knuth's multiplicative hash)
BLOCK = 128
WORTH_COMPILING = 2**13  # numbers; NumPy is as quick for fewer
WORTH_UPLOADING = 2**17  # numbers; NumPy is as quick as a round trip to a GPU for fewer
TOTALS = ("best", "lowest", "at_floor", "evaluations", "iterations", "finished", "statuses")  # the last has CODES

CHORE = Struct(
    "Chore",
    [
        *map(Field, ("items", "rows", "n", "single", "slots", "capacity")),
        Field("offset"),  # of the chunk's first lane in the whole sweep
        Field("pivot"),  # the last point that `mark_up_to` keeps
        *map(Field, ("strata", "every")),  # see `value_keys`
        *(Field(name, "real") for name in ("gtol", "atol", "rtol")),
        *pointers("real", "scale shift"),  # of a map x · scale + shift
        *pointers("real", "starts places gradients units lengths weights low high"),
        *pointers("void", "points values norms"),  # float32 if `single`, or else float64
        *pointers("unsigned long long", "bits keys"),
        *pointers("Size", "table leaders run_counts counts hits indices totals"),
        *pointers("int", "nit nfev"),
        *pointers("signed char", "status flags"),
        *(Field(name, "void", True, COLUMNS) for name in ("sources", "targets")),
        *(Field(name, length=COLUMNS) for name in ("widths", "itemsizes")),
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


class ValueTolerance(NamedTuple):
    """Σ |projected gradient|·lengths + absolute + relative·|value|. The routine `locate_value` is `at` for a GPU."""

    lengths: Array
    absolute: float
    relative: float

    def noise(self, values: Array) -> Array:
        """The part that is due to rounding."""
        return self.absolute + self.relative * abs(values)

    def at(self, values: Array, projected_gradients: Array) -> Array:
        return dot(abs(projected_gradients), self.lengths[None]) + self.noise(values)


@functools.cache
def source(backend: str) -> str:
    settings = {"GPU": int(backend == "cuda"), "BLOCK": BLOCK, "MIXER": f"{MIXER}ULL"}
    settings |= {"RUN_LENGTH": RUN_LENGTH, "RUNS_PER_GROUP": RUNS_PER_GROUP}
    settings |= {"COLUMNS": COLUMNS, "CODES": CODES} | {f"TOTAL_{name.upper()}": k for k, name in enumerate(TOTALS)}
    routines = SHARED_ROUTINES + GPU_ROUTINES if backend == "cuda" else SHARED_ROUTINES
    return "\n".join(
        [
            *(f"#define {name} {value}" for name, value in settings.items()),
            "typedef double real;\ntypedef long long Size;",
            CHORE.declaration(),
            (folder("kernels") / "chores.h").read_text(encoding="utf-8"),
            *(_ENTRIES[backend].replace("NAME", name) for name in routines),
        ]
    )


def arrays_of(backend: str) -> Any:
    """NumPy or CuPy."""
    return cupy() if backend == "cuda" else np


def uses_kernel(backend: str, numbers: int) -> bool:
    """Whether a chore of this size goes to a kernel. NumPy gives the same bits."""
    return backend == "cuda" or (backend == "cpu" and numbers >= WORTH_COMPILING)


def run(backend: str, names: Sequence[str], **fields: Any) -> None:
    """Each routine in turn, on all the items."""
    if not fields["items"]:
        return
    if backend == "cuda":
        record = cuda.by_value(CHORE.fill(fields, lambda array: int(array.data.ptr)))
        for kernel in cuda.functions(source(backend), names).values():
            kernel((-(-fields["items"] // BLOCK),), (BLOCK,), (record,))
    else:
        library, record = compiler.load(source(backend)), CHORE.fill(fields, lambda array: array.ctypes.data)
        for name in names:
            getattr(library, f"gpucg_{name}")(ctypes.c_void_p(record.ctypes.data))


def lowest_in_cell(backend: str, points: Array, values: Array, scale: np.ndarray, shift: np.ndarray) -> Array:
    """For each point, the first lowest of those that share its cell, `floor(point · scale + shift)`."""
    home, (count, n) = namespace(points), points.shape
    repaid = points.size >= WORTH_UPLOADING if backend == "cuda" else uses_kernel(backend, points.size)
    if home is np and not repaid:
        cells = (np.floor(points * scale + shift) + 0.0).view(np.uint64) + np.arange(n, dtype=np.uint64) * MIXER
        for _ in range(2):
            cells = (cells ^ cells >> 32) * MIXER
        order = np.argsort(values, kind="stable")
        _, first, own = np.unique((cells ^ cells >> 32).sum(1)[order], return_index=True, return_inverse=True)
        return order[first][own][np.argsort(order)]
    xp = arrays_of(backend)
    keys = xp.zeros(count, np.uint64)
    add_cells(backend, keys, points, scale, shift)
    return moved(lowest_with_key(backend, keys, values), home)


def add_cells(backend: str, keys: Array, points: Array, scale: np.ndarray, shift: np.ndarray) -> None:
    """Adds to each key the hash of its point's cell."""
    xp, (count, n) = arrays_of(backend), points.shape
    grid = {"scale": moved(scale, xp), "shift": moved(shift, xp)}
    run(backend, ["locate"], items=count, n=n, keys=keys, **grid, **_floats(xp, points=points))


def lowest_with_key(backend: str, keys: Array, values: Array) -> Array:
    """For each point, the first lowest of those that share its key."""
    xp, slots = arrays_of(backend), 2 << len(keys).bit_length()
    leaders, table = xp.empty(len(keys), np.int64), xp.zeros(slots, np.int64)
    fields = {"keys": keys, "table": table, "slots": slots, "leaders": leaders}
    run(backend, ["elect", "follow"], items=len(keys), **fields, **_floats(xp, values=values))
    return leaders


def _floats(xp: Any, **arrays: Array) -> dict[str, Any]:
    """The fields for arrays of one type, which a kernel reads as float32 if they are, and otherwise as float64."""
    single = all(array.dtype == np.float32 for array in arrays.values())
    convert, dtype = np.ascontiguousarray if xp is np else to_device, np.float32 if single else np.float64
    return {name: convert(array, dtype) for name, array in arrays.items()} | {"single": single}


# The rest is for arrays on a GPU.


def tally(answers: Answers, gtol: float, lane: str) -> tuple[dict[str, int], np.ndarray, Answers]:
    """By one read-back: the `TOTALS` by name, the lanes with each status, and the "best" or "lowest" lane's answer."""
    lanes, totals = len(answers.fun), cupy().zeros(len(TOTALS) - 1 + CODES, np.int64)
    fields = {"nit": answers.nit, "nfev": answers.nfev, "status": answers.status, "totals": totals}
    fields |= _floats(cupy(), values=answers.fun, norms=answers.grad_norm)
    run("cuda", ["tally"], items=-(-lanes // RUN_LENGTH), rows=lanes, gtol=answers.fun.dtype.type(gtol), **fields)
    at, named = TOTALS.index(lane), TOTALS[:-1]
    totals, *row = all_to_host([totals, *gather(answers, totals[at : at + 1])])
    return dict(zip(named, totals.tolist(), strict=False)), totals[len(named) :], Answers(*row)


def mark_converged(status: Array, first_lane: int) -> tuple[Array, Array]:
    """`status == CONVERGED` as integers, and the lanes' numbers."""
    hits, lanes = (cupy().empty(len(status), np.int64) for _ in range(2))
    run("cuda", ["mark_converged"], items=len(status), offset=first_lane, status=status, hits=hits, indices=lanes)
    return hits, lanes


def hits_by_leader(leaders: Array, counts: Array) -> Array:
    """`bincount(leaders, counts, len(leaders))`."""
    hits = cupy().zeros(len(leaders), np.int64)
    run("cuda", ["absorb"], items=len(leaders), leaders=leaders, counts=counts, hits=hits)
    return hits


def hits_up_to(values: Array, counts: Array, last: int) -> Array:
    """The counts, with zero for each point that comes after point `last` in a stable sort by value."""
    hits = cupy().empty(len(values), np.int64)
    run("cuda", ["mark_up_to"], items=len(hits), pivot=last, counts=counts, hits=hits, **_floats(cupy(), values=values))
    return hits


def placed(x: Array, scale: np.ndarray, box: Box) -> Array:
    """`box.clip(x / scale)` in float64. The scale and the box's ends have an entry for each variable."""
    z, vectors = cupy().empty(x.shape), {"units": scale, **box._asdict()}
    fields = {name: to_device(vector) for name, vector in vectors.items()} | _floats(cupy(), points=x)
    run("cuda", ["place"], items=x.size, n=x.shape[1], places=z, **fields)
    return z


def value_keys(
    z: Array, values: Array, gradients: Array, counts: Array, box: Box, within: ValueTolerance, strata: int, every: int
) -> Array:
    """Keys that points share only if their values are equal `within` the tolerance of each.

    Such points are split further into `strata`, and by their counts; one in `every` is left alone.
    """
    keys, vectors = cupy().empty(len(z), np.uint64), {"lengths": within.lengths, **box._asdict()}
    fields = {name: to_device(vector) for name, vector in vectors.items()} | _floats(cupy(), points=z, values=values)
    fields |= {"atol": within.absolute, "rtol": within.relative, "strata": strata, "every": every}
    run("cuda", ["locate_value"], items=len(z), n=z.shape[1], gradients=gradients, counts=counts, keys=keys, **fields)
    return keys


def add_cells_of_sums(keys: Array, points: Array, weights: np.ndarray) -> None:
    """Adds to each key the hash of `floor(weights @ point)`."""
    fields = {"weights": to_device(weights), **_floats(cupy(), points=points)}
    run("cuda", ["locate_sums"], items=len(keys), rows=len(weights), n=points.shape[1], keys=keys, **fields)


def single_out(keys: Array, leaders: Array, exempt: np.ndarray) -> None:
    """Gives each point a key of its own, unless its leader is among the `exempt`."""
    flags = np.zeros(len(keys), np.int8)
    flags[exempt] = 1
    run("cuda", ["single_out"], items=len(keys), keys=keys, leaders=leaders, flags=to_device(flags))


def nonzero(hits: Array, count: int | None = None) -> Array:
    """`flatnonzero(hits)[:count]`. With a `count`, nothing is read back, and any shortfall is filled with zeros."""
    xp, runs = cupy(), -(-len(hits) // RUN_LENGTH)
    run_counts, totals = xp.empty(runs, np.int64), xp.zeros(1 + -(-runs // RUNS_PER_GROUP), np.int64)
    fields = {"items": runs, "rows": len(hits), "hits": hits, "run_counts": run_counts, "totals": totals}
    run("cuda", ["count_nonzero"], **fields)
    indices = xp.zeros(int(to_host(totals[:1])[0]) if count is None else count, np.int64)
    run("cuda", ["list_nonzero"], indices=indices, capacity=len(indices), **fields)
    return indices


def gather(columns: Sequence[Array], rows: Array) -> list[Array]:
    """`column[rows]` of each of some columns of one length. A negative index counts from the end, as in NumPy.

    An index out of range raises IndexError if `rows` is on the host. On the GPU, where a check would cost a
    read-back, it gives a row of zeros.
    """
    length, itemsizes = len(columns[0]), [column.itemsize for column in columns]
    assert len(columns) <= COLUMNS, "too many columns for one launch"
    assert all(len(column) == length for column in columns), "the columns differ in length"
    assert set(itemsizes) <= set(ITEMSIZES), f"only elements of {ITEMSIZES} bytes can be gathered"
    if isinstance(rows, np.ndarray) and len(strays := rows[(rows < -length) | (rows >= length)]):
        raise IndexError(f"index {strays[0]} is out of bounds for {length} rows")
    sources, widths = [*map(to_device, columns)], [math.prod(column.shape[1:]) for column in columns]
    targets = [cupy().zeros((len(rows), *column.shape[1:]), column.dtype) for column in columns]
    fields = {"sources": sources, "targets": targets, "widths": widths, "itemsizes": itemsizes, "rows": length}
    run("cuda", ["gather"], items=len(rows) * max(widths), n=max(widths), indices=to_device(rows, np.int64), **fields)
    return targets
