"""The `cpu` back end: fused C++ with vector instructions, on Python threads with the GIL released."""

import ctypes
import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

import numpy as np

from ..base.threads import module_lock
from . import compiler
from .compiled import KernelRun
from .kernel import Kernel, build
from .layouts import Layout, Shape
from .structs import PROGRESS, row_format
from .task import Task

VECTOR_BYTES = 32  # for estimates, whatever the machine has
CACHE_BYTES = 2**19  # a vector of lanes should stay in the second-level cache
STEP, PASS, PICK = 200, 30, 1.5  # cycles for a step's scalar work, to begin and end a pass, and for a table's element
ALL_PAIRS = 0.5  # elements through tables, over n²
TWIN_WIDEST = 3  # up to here a step is bound by latency, so two vectors of lanes go together
TWIN_OPERATIONS = 128
FITTED_WIDEST = 2**12
STAGED_FROM = 2**18
PART = 2**15  # elements that one thread takes from a pass at a time
OWN_BYTES = 2**26  # of a staged lane, up to which each thread may hold one
FOLDED_FROM, TILE = 2**20, 2**12  # vectors of this length come from memory, not from a cache


def looped_layout(shape: Shape) -> Layout:
    if shape.widest < STAGED_FROM:
        return Layout("cpu.cpp")
    return Layout("cpu.cpp", staged=True, inline=PART, tile=TILE * (shape.n >= FOLDED_FROM))


def layout(shape: Shape) -> Layout:
    """Lanes across the vector, where that is clearly cheaper than vectors along a lane's arrays."""
    cost, width = shape.cost, VECTOR_BYTES // shape.itemsize
    unshared = STEP + cost.serial + PICK * cost.picked
    along = cost.looped / width + cost.ragged + unshared + PASS * cost.passes
    # The larger a problem, the fewer there are likely to be to fill a vector; but clusters come from many starts.
    likely = min(2000 / shape.n, 2e6 / (cost.looped + unshared))
    lanes = width if cost.picked > ALL_PAIRS * shape.n**2 else min(max(likely, 1), width)
    spilt = (shape.rows * shape.n + shape.scratch + shape.data) * VECTOR_BYTES / CACHE_BYTES
    across = (cost.looped + unshared) / lanes * max(1, spilt**0.5)
    if shape.hosted or (across > 0.8 * along and not (shape.fitted and shape.widest <= FITTED_WIDEST)):
        return looped_layout(shape)
    return Layout("cpu.cpp", packed=True, twin=shape.widest <= TWIN_WIDEST and cost.operations <= TWIN_OPERATIONS)


_declaring = module_lock()  # a second thread's first look at a function would replace it with an undeclared one


@functools.lru_cache(maxsize=256)
def _declared(library: ctypes.CDLL) -> Any:
    with _declaring:
        library.gpucg_advance.argtypes = (ctypes.c_void_p, ctypes.c_void_p, ctypes.c_longlong)
        for function in (library.gpucg_advance, library.gpucg_slot_bytes, library.gpucg_lanes_per_slot):
            function.restype = ctypes.c_longlong
    return library


def _aligned(count: int, dtype: Any) -> np.ndarray:
    size = count * np.dtype(dtype).itemsize
    raw = np.zeros(size + 128, np.uint8)  # to align it, and for a strided load to finish its last group
    start = -_address(raw) % 64
    return raw[start : start + size].view(dtype)


def _workers(task: Task, kernel: Kernel) -> int:
    """How many threads take lanes of their own. With one, the others share the passes of a staged kernel."""
    if task.exchanges:
        return 1
    if kernel.layout.staged:
        small = kernel.shape.memory * kernel.shape.itemsize <= OWN_BYTES
        if not small or (task.lanes < 2 * task.threads and not kernel.code.serial):
            return 1
    return min(task.threads, -(-task.lanes // (64 if kernel.layout.packed else 1)))


def is_native(rows: np.ndarray, real: np.dtype) -> bool:
    """Whether every kernel reads these rows in place. A packed one also reads any that have a `row_format`."""
    return rows.dtype == real and rows.flags.c_contiguous


def _origin(rows: np.ndarray, real: np.dtype) -> np.ndarray:
    """An empty array of `real` at the address of these rows, which is all that a kernel that converts them needs."""
    return np.ndarray(0, real, rows if rows.flags.c_contiguous else rows[:1, :1])


def _address(array: np.ndarray) -> int:
    return array.ctypes.data


class CpuRun(KernelRun):
    backend, xp = "cpu", np
    _address = staticmethod(_address)  # type: ignore[assignment]

    def __init__(self, task: Task) -> None:
        kernel = build(task, looped_layout if task.looped else layout)
        shape, packed, staged = kernel.shape, kernel.layout.packed, kernel.layout.staged
        self.pool: ThreadPoolExecutor | None = None
        workers = _workers(task, kernel)
        slots = max(1, min(task.lanes, 2**26 // shape.memory)) if task.exchanges and not staged else 1
        task.check_memory(workers * slots * shape.memory + task.exchanges * 4 * task.lanes * task.n)
        self.library = _declared(compiler.load(kernel.source))
        super().__init__(task, kernel)
        formats = [0 if is_native(rows, task.dtype) else row_format(rows) for rows in self.data]
        data = [rows if is_native(rows, task.dtype) else _origin(rows, task.dtype) for rows in self.data]
        self.first_steps = max(1, 2**21 // (100 + shape.widest + shape.cost.steps + shape.rows * task.n))
        parts = min(max(shape.widest // PART, 16), 1024) * staged
        for _ in range(workers):
            self._add_worker(
                slots * self.library.gpucg_lanes_per_slot(),
                slots=_aligned(slots * self.library.gpucg_slot_bytes(), np.uint8),
                slot_count=slots,
                memory=_aligned(0 if packed else slots * shape.memory, task.dtype),
                batch=min(max(task.lanes // (64 * workers), 1), 64),
                parts=np.zeros(parts * kernel.code.width, task.dtype),
                part_count=parts,
                data=[*data, *self.ports.values()],
                data_type=formats,
            )
        self.progress = [worker["slots"][: PROGRESS.dtype.itemsize].view(PROGRESS.dtype) for worker in self.workers]
        self.pointers = [_address(record) for record in (*self.jobs, self.params)]

    def _resident_data(self, rows: np.ndarray) -> np.ndarray:
        in_place = self.kernel.layout.packed and isinstance(rows, np.ndarray) and row_format(rows)
        return rows if in_place else self._resident(rows, self.task.dtype)

    def _data_strides(self) -> list[int]:
        strided = {
            k: rows.strides[0] // rows.itemsize for k, rows in enumerate(self.data) if not rows.flags.c_contiguous
        }
        return [strided.get(k, size) for k, size in enumerate(self.task.data_sizes)]

    def _launch(self) -> bool:
        return any(self._together(self._advance, len(self.workers)))

    def _advance(self, worker: int) -> int:
        job, params = self.pointers[worker], self.pointers[-1]
        while (live := self.library.gpucg_advance(job, params, self.steps)) < 0:
            self._share_pass(job, params, self.progress[worker]["pass"][0])
        return int(live)

    def _share_pass(self, job: int, params: int, which: int) -> None:
        trips = self.kernel.code.passes[which - 1] if which > 0 else self.task.n
        threads = min(self.task.threads, 1 + trips // PART) if len(self.workers) == 1 else 1
        arguments = ctypes.c_void_p(job), ctypes.c_void_p(params), ctypes.byref(ctypes.c_longlong(0))
        self._together(lambda _: self.library.gpucg_pass(*arguments), threads)

    def _together(self, work: Callable[[int], int], count: int) -> list[int]:
        if count == 1:
            return [work(0)]
        self.pool = self.pool or ThreadPoolExecutor(self.task.threads - 1, "gpucg")
        others = [self.pool.submit(work, k) for k in range(1, count)]
        try:
            own = work(0)
        finally:
            wait(others)
        return [own, *(other.result() for other in others)]

    def close(self) -> None:
        if self.pool:
            self.pool.shutdown()
