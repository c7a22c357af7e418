"""The `cuda` back end: the same generated code as `cpu`, launched through CuPy."""

import functools
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..base.arrays import Array, cupy
from ..base.resources import TooLarge, Unavailable, readable
from .compiled import KernelRun
from .compiler import complaint
from .kernel import Kernel, build
from .layouts import Layout, Shape
from .task import Task

# Products are fused only where the source says so, as on the CPU.
OPTIONS = ("--std=c++17", "--fmad=false")
ADDED_BY_CUPY = ("-ftz=true", "--device-as-default-execution-space")  # after ours, beside the card's -arch

THREAD_BYTES = 576  # of a lane's state: what registers hold beside the work in hand
THREAD_DATA = 256  # longer data is spread over a warp
WARP_WIDEST = 2048
THREAD_HISTORY = 4096  # numbers that a recurrence may keep in a thread's local memory
STAGED_FROM = 2**17
FOLDED_FROM, TILE = 2**22, 256  # all the resident warps' tiles should fit in the second-level cache
THREADS_PER_PROCESSOR = 1024
TRIPS_PER_THREAD = 8  # at least, in a staged pass
WAVES = 4  # of resident blocks, in a staged pass
PASSES_PER_LOOK = 32  # passes launched between two read-backs


def layout(shape: Shape) -> Layout:
    if shape.widest >= STAGED_FROM:
        tile = TILE * (shape.n >= FOLDED_FROM)
        return Layout("cuda.cu", staged=True, team=256, block=256, inline=STAGED_FROM // 32, tile=tile)
    cost = shape.cost
    serial = cost.steps and cost.serial > cost.looped  # a warp would only repeat it
    if serial and shape.memory <= THREAD_HISTORY and not shape.hosted:
        return Layout("cuda.cu", packed=True, block=128)
    in_registers = (
        shape.scalars + shape.rows * shape.n + shape.scratch
    ) * shape.itemsize <= THREAD_BYTES and shape.n <= 16
    if shape.widest <= THREAD_DATA and (shape.n <= 4 if shape.hosted else in_registers):
        return Layout("cuda.cu", packed=not shape.hosted, block=128)
    team = 32 if shape.widest <= WARP_WIDEST and shape.n <= 256 else 256
    return Layout("cuda.cu", team=team, block=max(team, 128), shared=not shape.hosted)


def device_count() -> int:
    runtime = cupy().cuda.runtime
    try:
        if not runtime.driverGetVersion():
            raise Unavailable("no NVIDIA driver is installed")
        return int(runtime.getDeviceCount())
    except RuntimeError as error:
        raise Unavailable(f"no GPU can be used: {error}") from None


@contextmanager
def on_device(device: int | None) -> Iterator[None]:
    if device is not None and not 0 <= device < device_count():
        raise ValueError(f"there is no device {device}; this machine has {device_count()}")
    with cupy().cuda.Device(device):
        yield


def free_bytes() -> int:
    xp = cupy()
    pool = xp.get_default_memory_pool()
    free = xp.cuda.runtime.memGetInfo()[0] + pool.free_bytes()
    return int(min(free, pool.get_limit() - pool.used_bytes()) if pool.get_limit() else free)


def chunk_lanes(task: Task) -> int:
    """How many lanes to hold on the device at once."""
    kernel, free = build(task, layout), free_bytes()
    exchange = 2 * task.n * task.exchanges  # the rows that the function gets and returns
    per_lane = (2 * task.n + kernel.shape.data + exchange + 5) * task.dtype.itemsize
    needed = per_lane + _slot_bytes(kernel)
    if needed > free:
        raise TooLarge(
            f"one lane needs {readable(needed)} on the GPU, and {readable(free)} is free; use float32 or backend='cpu'"
        )
    return max(1, int(0.4 * free) // per_lane)


def shared_bytes(kernel: Kernel) -> int:
    """The dynamic shared memory of one block."""
    return kernel.layout.shared * kernel.layout.block_bytes(kernel.shape)


def _slot_numbers(kernel: Kernel) -> int:
    code, shape = kernel.code, kernel.shape
    packed = len(code.state) + code.rows * shape.n + code.lasting + shape.data + code.aside
    return packed if kernel.layout.packed else shape.memory


def _slot_bytes(kernel: Kernel) -> int:
    return kernel.slot_bytes + _slot_numbers(kernel) * kernel.shape.itemsize


@functools.lru_cache(maxsize=128)
def _module(xp: Any, source: str) -> Any:
    return xp.RawModule(code=source, options=OPTIONS)


@functools.lru_cache(maxsize=256)
def _function(xp: Any, source: str, name: str, device: int) -> Any:
    """Or why it does not compile, so that this is not tried again."""
    try:
        return _module(xp, source).get_function(f"gpucg_{name}")
    except MemoryError:
        raise
    except Exception as error:  # CuPy's compile errors share no base class
        return complaint(str(error)) or type(error).__name__


def functions(source: str, names: Sequence[str]) -> dict[str, Any]:
    """The kernels `gpucg_NAME`, for the current card."""
    xp, found = cupy(), {}
    for name in names:
        found[name] = _function(xp, source, name, xp.cuda.Device().id)
        if isinstance(found[name], str):
            raise Unavailable(f"the kernel did not compile: {found[name]}")
    return found


def by_value(record: np.ndarray) -> np.ndarray:
    """A NumPy array of one record goes to a kernel by value, and ten times as fast if it has no fields."""
    return record.view(np.dtype((np.void, record.itemsize)))


class CudaRun(KernelRun):
    """Launches go to CuPy's current stream, on its current device."""

    backend = "cuda"

    def __init__(self, task: Task) -> None:
        self.xp = xp = cupy()
        kernel = build(task, layout)
        shape, plan = kernel.shape, kernel.layout
        self.functions = functions(kernel.source, ["advance"] + ["pass"] * plan.staged)
        self.device = xp.cuda.Device().id
        super().__init__(task, kernel)
        attributes = xp.cuda.Device().attributes
        resident = attributes["MultiProcessorCount"] * THREADS_PER_PROCESSOR // plan.team
        room = free_bytes() // 2 // _slot_bytes(kernel)
        self.parts = min(max(shape.widest // (TRIPS_PER_THREAD * plan.block), 1), 2048) * plan.staged
        if plan.staged:  # enough lanes for their passes to fill the card several times over
            self.slots = max(1, min(task.lanes, room, WAVES * resident // self.parts))
        else:
            self.slots = max(1, min(task.lanes, room, task.lanes if task.exchanges else resident))
        self.live = xp.zeros(self.slots if plan.staged else 1, np.int64)
        self._add_worker(
            self.slots,
            slots=xp.zeros(self.slots * kernel.slot_bytes, np.uint8),
            slot_count=self.slots,
            memory=xp.zeros(self.slots * _slot_numbers(kernel), task.dtype),
            live=self.live,
            parts=xp.zeros(max(1, self.slots * self.parts * kernel.code.width), task.dtype),
            part_count=self.parts,
        )
        self.records = by_value(self.jobs[0]), by_value(self.params)
        # Later slices are sized by the clock, far below a display's watchdog.
        cost = shape.cost
        shared = max(shape.widest, cost.looped + cost.picked) + shape.rows * task.n
        step = 100 + cost.steps + cost.serial + shared / plan.team
        self.first_steps = max(1, int((2**12 if attributes["KernelExecTimeout"] else 2**14) / step))

    def enqueue(self, steps: int) -> None:
        """Launches a slice and does not wait for it. Not for a staged kernel, nor one that exchanges or traces."""
        self.steps += steps
        teams = self.kernel.layout.block // self.kernel.layout.team
        self._call("advance", -(-self.slots // teams), self.steps, shared=shared_bytes(self.kernel))

    def _address(self, array: Array) -> int:
        if array.device.id != self.device:
            raise ValueError(f"an array is on device {array.device.id}, but the solve runs on device {self.device}")
        return int(array.data.ptr)

    def _call(self, name: str, blocks: int, *scalars: int, shared: int = 0) -> None:
        """Every launch goes through here: CuPy passes bytes without checking their number or type."""
        arguments = (*self.records, *map(np.int64, scalars))
        self.functions[name]((blocks,), (self.kernel.layout.block,), arguments, shared_mem=shared)

    def _launch(self) -> bool:
        plan = self.kernel.layout
        if plan.staged:
            while True:  # once a slot has paused, further launches do nothing for it
                for _ in range(4 if self.task.exchanges else PASSES_PER_LOOK):
                    self._call("advance", self.slots, self.steps)
                    self._call("pass", self.slots * self.parts)
                if (live := self._to_host(self.live)).min() >= 0:
                    return bool(live.any())
        teams = plan.block // plan.team
        self.live.fill(0)
        self._call("advance", -(-self.slots // teams), self.steps, shared=shared_bytes(self.kernel))
        return bool(self._to_host(self.live)[0])
