"""The `cuda` back end: the same generated code as `cpu`, launched through CuPy."""

import functools
import itertools
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..base.arrays import Array, cupy, to_host
from ..base.resources import TooLarge, Unavailable, readable
from .compiled import KernelRun
from .compiler import complaint
from .cuda_layouts import layout, parts
from .kernel import Kernel, build
from .structs import ANY_PASS, OTHER_PASSES
from .task import Task

# Products are fused only where the source says so, as on the CPU.
OPTIONS = ("--std=c++17", "--fmad=false")
ADDED_BY_CUPY = ("-ftz=true", "--device-as-default-execution-space")  # after ours, beside the card's -arch

OUT_OF_MEMORY = 2  # both the runtime's cudaErrorMemoryAllocation and the driver's CUDA_ERROR_OUT_OF_MEMORY
LANES_SHARE = 0.4  # of the free memory, for a chunk's starts, data and answers; slots take up to half of what is left
THREADS_PER_PROCESSOR = 1024  # every card holds at least so many
SCALAR_CYCLES = 100  # of a step's scalar work
FIRST_SLICE = 2**14  # cycles of a thread's work
FIRST_WATCHED_SLICE = 2**12  # likewise, where a watchdog ends long kernels
WAVES = 4  # of resident blocks, in a staged pass
OWN_KERNELS_FROM = 2**22  # trips of all slots in one pass; from here a pass takes much longer than an idle launch
PASSES_PER_READ_BACK = 32  # passes launched between two read-backs, at most
PASSES_PER_STEP = 4  # about; a slice of few steps is read back sooner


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


def is_out_of_memory(error: BaseException) -> bool:
    """Whether CuPy's pool ran out of device memory, or CUDA did, as when a launch reserves its threads' stacks."""
    cuda = cupy().cuda
    if isinstance(error, cuda.runtime.CUDARuntimeError | cuda.driver.CUDADriverError):
        return bool(error.status == OUT_OF_MEMORY)
    return isinstance(error, cuda.memory.OutOfMemoryError)


def resident_threads() -> int:
    """The threads that the current card runs at once."""
    return int(cupy().cuda.Device().attributes["MultiProcessorCount"]) * THREADS_PER_PROCESSOR


def free_bytes() -> int:
    xp = cupy()
    pool = xp.get_default_memory_pool()
    free = xp.cuda.runtime.memGetInfo()[0] + pool.free_bytes()
    return int(min(free, pool.get_limit() - pool.used_bytes()) if pool.get_limit() else free)


def chunk_lanes(task: Task) -> int:
    """How many lanes to hold on the device at once."""
    kernel, free = build(task, layout), free_bytes()
    exchange = 2 * task.n * task.exchanges  # the rows that the function gets and returns
    per_lane = (task.n + kernel.shape.data + exchange + task.answer_numbers) * task.dtype.itemsize
    needed = per_lane + _slot_bytes(kernel)
    if needed > free:
        raise TooLarge(
            f"one lane needs {readable(needed)} on the GPU, and {readable(free)} is free; use float32 or backend='cpu'"
        )
    return max(1, int(LANES_SHARE * _usable_bytes(kernel)) // per_lane)


def _usable_bytes(kernel: Kernel) -> int:
    """The free memory, less the stack that the driver reserves at a launch for every thread that could be resident.

    At least a tenth of the free memory is taken as usable, since an earlier launch may have reserved that already.
    """
    card, free = cupy().cuda.Device().attributes, free_bytes()
    stack = max(function.local_size_bytes for function in _kernels(kernel).values())
    return int(max(free - stack * card["MultiProcessorCount"] * card["MaxThreadsPerMultiProcessor"], free // 10))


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
    """The compiled kernel; or the compiler's complaint, which is cached too, so that it is not tried again."""
    try:
        return _module(xp, source).get_function(f"gpucg_{name}")
    except Exception as error:  # CuPy's compile errors share no base class
        if isinstance(error, MemoryError) or is_out_of_memory(error):
            raise
        return complaint(str(error)) or type(error).__name__


def functions(source: str, names: Sequence[str]) -> dict[str, Any]:
    """The kernels `gpucg_NAME`, for the current card."""
    xp, found = cupy(), {}
    for name in names:
        found[name] = _function(xp, source, name, xp.cuda.Device().id)
        if isinstance(found[name], str):
            raise Unavailable(f"the kernel did not compile: {found[name]}")
    return found


def kernel_names(kernel: Kernel) -> list[str]:
    """The entry points of a solver's module, without their prefix `gpucg_`."""
    passes = [ANY_PASS, *kernel.code.itinerary.distinct()] if kernel.layout.staged else []
    return ["advance", *map(_pass_name, passes)]


def _pass_name(number: int) -> str:
    return "pass" if number in (ANY_PASS, OTHER_PASSES) else f"pass_{number}"


def _kernels(kernel: Kernel) -> dict[str, Any]:
    return functions(kernel.source, kernel_names(kernel))


def by_value(record: np.ndarray) -> np.ndarray:
    """A NumPy array of one record goes to a kernel by value, and ten times as fast if it has no fields."""
    return record.view(np.dtype((np.void, record.itemsize)))


def _first_steps(kernel: Kernel) -> int:
    """The steps of a first slice. Later ones are sized by the clock, far below a display's watchdog."""
    shape, cost = kernel.shape, kernel.shape.cost
    divisible = max(shape.widest, cost.looped + cost.picked) + shape.rows * shape.n
    step_cycles = SCALAR_CYCLES + cost.steps + cost.serial + divisible / kernel.layout.team
    watched = cupy().cuda.Device().attributes["KernelExecTimeout"]
    return max(1, int((FIRST_WATCHED_SLICE if watched else FIRST_SLICE) / step_cycles))


class CudaRun(KernelRun):
    """Launches go to CuPy's current stream, on its current device."""

    backend = "cuda"

    def __init__(self, task: Task) -> None:
        self.xp = xp = cupy()
        kernel = build(task, layout)
        shape, plan = kernel.shape, kernel.layout
        self.functions = _kernels(kernel)
        self.device = xp.cuda.Device().id
        super().__init__(task, kernel)
        resident = resident_threads() // plan.team
        room = _usable_bytes(kernel) // 2 // _slot_bytes(kernel)
        self.parts = parts(shape, plan) * plan.staged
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
        self.steps_made = 0  # by the end of the last slice
        self.records = by_value(self.jobs[0]), by_value(self.params)
        self.first_steps = _first_steps(kernel)

    def enqueue(self, steps: int) -> None:
        """Launches a slice and does not wait for it. Not for a staged kernel, nor one that exchanges or traces."""
        self.steps += steps
        self._advance_teams()

    def _advance_teams(self) -> None:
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
        if self.kernel.layout.staged:
            return self._launch_in_stages()
        self.live.data.memset_async(0, self.live.nbytes)
        self._advance_teams()
        return bool(to_host(self.live)[0])

    def _launch_in_stages(self) -> bool:
        """Launches passes ahead, without asking which the slots wait for, until every slot has paused.

        A kernel does nothing for a slot that has paused, or that waits for another pass.
        """
        between_read_backs = min(PASSES_PER_READ_BACK, PASSES_PER_STEP * max(self.steps - self.steps_made, 1))
        self.steps_made, job, passes = self.steps, self.jobs[0], self._passes()
        self._call("advance", self.slots, self.steps)
        while True:
            for number in itertools.islice(passes, between_read_backs):
                job["launched_pass"] = number
                self._call(_pass_name(number), self.slots * self.parts)
                self._call("advance", self.slots, self.steps)
            if (live := to_host(self.live)).min() >= 0:
                return bool(live.any())

    def _passes(self) -> Iterator[int]:
        """The passes to launch, without end: a step's usual ones in their order, and then whichever else is awaited.

        Short passes take no longer than their launch. So they all go through one kernel, which is then never idle.
        """
        if self.slots * self.kernel.shape.widest < OWN_KERNELS_FROM:
            yield from itertools.repeat(ANY_PASS)
        while True:
            yield from self.kernel.code.itinerary
            yield OTHER_PASSES
