"""Copies between the host and a GPU, through a bounded amount of pinned memory.

CuPy stages an upload in one pinned block, which it rounds up to a power of two and keeps. Here a large array goes in
pieces through two buffers, so that the host fills or empties one while the other is in transit.
"""

import contextlib
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

BUFFER_BYTES = 2**23  # about half a millisecond of PCIe, beside which the cost of starting a copy is small


def upload(cupy: Any, source: np.ndarray, target: Any) -> None:
    """Copies into a C-contiguous device array, on the current stream. Type and order are converted on the host."""
    address = target.data
    with _buffers(cupy, target) as buffers:
        for piece, (buffer, idle) in zip(_pieces(source, target.itemsize), itertools.cycle(buffers)):
            idle.synchronize()
            staged = buffer[: piece.size].reshape(piece.shape)
            np.copyto(staged, piece, casting="unsafe")
            address.copy_from_host_async(staged.ctypes.data, staged.nbytes)
            idle.record()
            address = address + staged.nbytes


def download(cupy: Any, source: Any, target: np.ndarray) -> None:
    """Copies a C-contiguous device array into a host array of its shape, on the current stream, and waits for it."""
    address, in_transit = source.data, None

    def unload(piece: np.ndarray, staged: np.ndarray, arrived: Any) -> None:
        arrived.synchronize()
        piece[...] = staged

    with _buffers(cupy, source) as buffers:
        for piece, (buffer, arrived) in zip(_pieces(target, source.itemsize), itertools.cycle(buffers)):
            staged = buffer[: piece.size].reshape(piece.shape)
            address.copy_to_host_async(staged.ctypes.data, staged.nbytes)
            arrived.record()
            address = address + staged.nbytes
            if in_transit:
                unload(*in_transit)
            in_transit = piece, staged, arrived
        if in_transit:
            unload(*in_transit)


def _pieces(array: np.ndarray, itemsize: int) -> Iterator[np.ndarray]:
    """Views that cover an array in C order, each of which fits in a buffer."""
    capacity = BUFFER_BYTES // itemsize
    if array.size <= capacity:
        if array.size:
            yield array
    elif array.ndim > 1 and array.flags.c_contiguous:
        yield from _pieces(array.reshape(-1), itemsize)
    elif rows := capacity // (array.size // len(array)):
        yield from (array[start : start + rows] for start in range(0, len(array), rows))
    else:
        for row in array:
            yield from _pieces(row, itemsize)


@contextlib.contextmanager
def _buffers(cupy: Any, array: Any) -> Iterator[list[tuple[np.ndarray, Any]]]:
    """Buffers for copying a device array, each with an event that marks the end of its last copy."""
    count, size = 2 if array.nbytes > BUFFER_BYTES else 1, max(min(array.nbytes, BUFFER_BYTES), array.itemsize)
    with array.device:
        buffers = [(_pinned(cupy, size).view(array.dtype), cupy.cuda.Event(disable_timing=True)) for _ in range(count)]
        try:
            yield buffers
        finally:  # no buffer returns to CuPy's pool while it is in transit
            for _, event in buffers:
                event.synchronize()


def _pinned(cupy: Any, size: int) -> np.ndarray:
    """Pinned bytes; or pageable ones, which are slower to copy, if the system will pin no more."""
    try:
        return np.frombuffer(cupy.cuda.alloc_pinned_memory(size), np.uint8, size)
    except cupy.cuda.runtime.CUDARuntimeError:
        return np.empty(size, np.uint8)
