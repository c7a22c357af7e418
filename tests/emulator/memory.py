"""Device and pinned memory, and copies. New memory holds NaNs, so that reading it before writing shows."""

import ctypes
import gc
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from . import build, device, streams
from .errors import INVALID_VALUE, OUT_OF_MEMORY, runtime_error
from .state import card, counts

ALIGNMENT = 512
PINNED = -1  # in the place of a device's number: host memory that every device may use
UNREGISTERED_TYPE, HOST_TYPE, DEVICE_TYPE = 0, 1, 2  # cudaMemoryType


class Block(NamedTuple):
    """What one call of cudaMalloc or cudaHostAlloc gave."""

    bytes: np.ndarray
    device: int


_blocks: dict[int, Block] = {}  # by address


def used_bytes(owner: int | None = None) -> int:
    """The memory taken from a device, by default the current one. What CuPy's pool keeps for reuse counts."""
    owner = device.current() if owner is None else owner
    return sum(block.bytes.size for block in list(_blocks.values()) if block.device == owner)


def leave_free(size: int) -> None:
    """Shrinks the cards, so that just so many bytes can still be had on the current one."""
    import cupy

    gc.collect()
    cupy.get_default_memory_pool().free_all_blocks()
    card.memory = used_bytes() + size


def info() -> tuple[int, int]:
    """The free and the total bytes that the current device reports."""
    total = card.memory if card.reported_memory is None else card.reported_memory
    return max(0, total - used_bytes()), total


def _allocate(size: int, owner: int, limit: int) -> int:
    if used_bytes(owner) + size > limit:
        raise runtime_error(OUT_OF_MEMORY)
    padded = np.full(size + ALIGNMENT + 1, 0xFF, np.uint8)
    aligned = padded[-padded.ctypes.data % ALIGNMENT :][: max(size, 1)]
    address = aligned.ctypes.data
    _blocks[address] = Block(aligned, owner)
    build.runtime().allow(address, aligned.size, owner)
    return address


def allocate(size: int) -> int:
    return _allocate(size, device.current(), card.memory)


def allocate_pinned(size: int, _flags: int = 0) -> int:
    address = _allocate(size, PINNED, card.pinnable_memory)
    card.most_pinned = max(card.most_pinned, used_bytes(PINNED))
    return address


def free(address: int) -> None:
    streams.synchronize_all()
    build.runtime().forbid(address, _blocks[address].bytes.size)
    del _blocks[address]


def owner_of(address: int) -> int | None:
    """The device that an address belongs to, or PINNED, or None for the host's pageable memory."""
    blocks = list(_blocks.items())
    return next((block.device for start, block in blocks if 0 <= address - start < block.bytes.size), None)


def memory_type(address: int) -> int:
    return {None: UNREGISTERED_TYPE, PINNED: HOST_TYPE}.get(owner_of(address), DEVICE_TYPE)


class Lease:
    """An array's bytes within CuPy's pool. Kernels may use just those, and only while the array lives.

    Both its beginning and its end are in the order of the stream that allocated it, as the pool assumes.
    """

    def __init__(self, pooled: Any, size: int) -> None:
        self.pooled, self.size, self.stream = pooled, size, streams.current()
        address, owner = pooled.ptr, pooled.device_id

        def begin() -> None:
            build.runtime().allow(address, size, owner)
            ctypes.memset(address, 0xFF, size)

        self.stream.submit_aside(begin)

    def __del__(self, is_finalizing: Callable[[], bool] = sys.is_finalizing) -> None:
        if not is_finalizing():
            address, size = self.pooled.ptr, self.size
            self.stream.submit_aside(lambda: build.runtime().forbid(address, size))


def allocate_array(size: int) -> Any:
    """An allocator for CuPy. It takes a byte more from CuPy's own pool, so that no array adjoins the next."""
    import cupy

    if not size:
        return cupy.get_default_memory_pool().malloc(0)
    try:
        pooled = cupy.get_default_memory_pool().malloc(size + 1)
    except MemoryError:
        card.refusals += 1
        raise
    memory = cupy.cuda.UnownedMemory(pooled.ptr, size, Lease(pooled, size), pooled.device_id)
    return cupy.cuda.MemoryPointer(memory, 0)


def _check(address: int, size: int) -> None:
    if size and not build.runtime().is_allowed(address, size):
        raise runtime_error(INVALID_VALUE)


def copy_async(target: int, source: int, size: int, _kind: int, stream_handle: int) -> None:
    """As in CUDA, pageable memory has been read or written when this returns, and pinned memory need not have been."""
    stream, target_type, source_type = streams.stream(stream_handle), memory_type(target), memory_type(source)
    if source_type == DEVICE_TYPE != target_type:
        counts.update({"read-backs": 1, "bytes to host": size})
        card.downloads.append(size)
    elif target_type == DEVICE_TYPE != source_type:
        counts.update({"uploads": 1, "bytes to device": size})
    staged = ctypes.string_at(source, size) if card.lazy and source_type == UNREGISTERED_TYPE else source

    def move() -> None:
        for address, kind in (target, target_type), (source, source_type):
            if kind != UNREGISTERED_TYPE:
                _check(address, size)
        ctypes.memmove(target, staged, size)

    stream.submit(move)
    if target_type == UNREGISTERED_TYPE:
        stream.synchronize()


def copy(target: int, source: int, size: int, kind: int) -> None:
    copy_async(target, source, size, kind, 0)
    if not memory_type(target) == memory_type(source) == DEVICE_TYPE:
        streams.stream(0).synchronize()


def copy_to_peer(target: int, _to: int, source: int, _from: int, size: int, stream_handle: int = 0) -> None:
    copy_async(target, source, size, 0, stream_handle)


def fill(address: int, value: int, size: int, stream_handle: int = 0) -> None:
    def write() -> None:
        _check(address, size)
        ctypes.memset(address, value, size)

    counts["memsets"] += 1
    streams.stream(stream_handle).submit(write)
