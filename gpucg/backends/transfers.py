"""Copies that overlap with solving: while one chunk is solved, the next is uploaded and the last is read back."""

import functools
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import numpy as np

from ..base import staging
from ..base.arrays import Array, copy_into, cupy
from . import cuda
from .kernel import build
from .task import Task

LEAST_CHUNK_BYTES = 2**25  # a few milliseconds of PCIe, which repays the setting up of one more run
LEAST_WAVES = 8  # times that a chunk fills the card, since the card idles while a chunk's last lanes end
MOST_CHUNKS = 8  # the first upload and the last read-back overlap with nothing; this makes them an eighth of all


def overlapping_lanes(task: Task, reads_back: bool) -> int:
    """The lanes in each of the equal chunks into which a task is best split, so that its copies overlap."""
    uploads = sum(array.size for array in (task.x0, *task.data) if isinstance(array, np.ndarray))
    copied_bytes = (uploads + reads_back * task.lanes * task.answer_numbers) * task.dtype.itemsize
    if task.exchanges or copied_bytes < 2 * LEAST_CHUNK_BYTES:
        return task.lanes
    kernel = build(task, cuda.layout)
    # A grid's passes could give a thread to each element, though its blocks take several each.
    threads = task.lanes * (kernel.shape.widest if kernel.layout.staged else kernel.layout.team)
    chunks = min(MOST_CHUNKS, copied_bytes // LEAST_CHUNK_BYTES, threads // (LEAST_WAVES * cuda.resident_threads()))
    return -(-task.lanes // max(int(chunks), 1))


def release_pool() -> None:
    """Returns the blocks that CuPy keeps for reuse to the driver, which cannot otherwise use them for a launch."""
    cupy().get_default_memory_pool().free_all_blocks()


class CopyStream:
    """A second stream on the current device, with a thread that does the host's share of its copies.

    A copy begins once the work that was queued before it on the caller's stream has ended. Device memory is allocated
    by the caller's thread, so it comes from the caller's allocator and belongs to the caller's stream.
    """

    def __init__(self) -> None:
        self._device = cupy().cuda.Device()
        self._stream = cupy().cuda.Stream(non_blocking=True)  # or it would wait for the default stream's kernels
        self._thread = ThreadPoolExecutor(1, "gpucg-copies")

    def upload(self, task: Task) -> "Future[Task]":
        """The same traced task, with its starts and the columns of its data on the device."""
        xp = cupy()
        x0 = xp.empty(task.x0.shape, task.dtype) if isinstance(task.x0, np.ndarray) else None
        on_host = all(isinstance(rows, np.ndarray) for rows in task.data)
        columns = [xp.empty((task.lanes, size), task.dtype) for size in task.data_sizes] if on_host else None
        return self._submit(functools.partial(_uploaded, task, x0, columns))

    def download(self, sources: Sequence[Array], targets: Sequence[np.ndarray]) -> "Future[None]":
        """Copies C-contiguous device arrays into host arrays."""

        def copy() -> None:
            for source, target in zip(sources, targets, strict=True):
                copy_into(target, source)

        return self._submit(copy)

    def close(self) -> None:
        """Waits for the copies."""
        self._thread.shutdown()

    def _submit(self, copy: Callable[[], Any]) -> "Future[Any]":
        queued_so_far = cupy().cuda.Event(disable_timing=True)
        queued_so_far.record()

        def run() -> Any:
            with self._device, self._stream:
                self._stream.wait_event(queued_so_far)
                try:
                    return copy()
                finally:
                    self._stream.synchronize()

        return self._thread.submit(run)


def _uploaded(task: Task, x0: Array | None, columns: list[Array] | None) -> Task:
    """The task with these device arrays, filled from its own."""
    if x0 is not None:
        staging.upload(cupy(), task.x0, x0)
        task = replace(task, x0=x0)
    if columns is not None:
        sources = task.columns()
        for source, target in zip(sources, columns, strict=True):
            staging.upload(cupy(), source, target)
        shaped = (target.reshape(source.shape) for source, target in zip(sources, columns, strict=True))
        task = replace(task, uploaded_columns=tuple(shaped))
    return task
