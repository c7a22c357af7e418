"""The trace in progress, and the arrays that it has met. They become kernel arguments, never source text."""

import contextvars

import numpy as np

from .. import graph

MAX_OPERATIONS = 500_000
BORROWED_FROM = 2**17  # elements
_COLUMNS = 1021  # a prime, so that moving whole rows of an array changes its checksum


class TraceError(TypeError):
    """The function does something that cannot be recorded."""


class Recording:
    """With `borrow`, large arrays are not copied. The trace then holds only if they are `intact` at its end."""

    def __init__(self, borrow: bool = False) -> None:
        self.arrays: list[np.ndarray] = []
        self.loops = 0  # steps of `scan` being traced; in them equal arrays are one, so that two traces can be compared
        self._borrow, self._operations = borrow, 0
        self._slots: dict[tuple[int, int], int] = {}
        self._met: list[np.ndarray] = []  # held, so that no address is used again
        self._checksums: list[tuple[np.ndarray, bytes]] = []

    def count_operation(self) -> None:
        self._operations += 1
        if self._operations > MAX_OPERATIONS:
            raise TraceError(f"it takes over {MAX_OPERATIONS:,} operations; use arrays or gpucg.scan, not loops")

    def capture(self, array: np.ndarray) -> graph.Node:
        if array.ndim > 1 and not array.flags.c_contiguous and array.flags.f_contiguous:
            axes = range(array.ndim)  # A and A.T are one array
            return graph.spread(self.capture(array.T), axes[::-1], axes, array.shape)
        plain = array.dtype == np.float64 and array.flags.c_contiguous and array.flags.aligned
        borrowed = self._borrow and plain and array.size >= BORROWED_FROM
        key = array.__array_interface__["data"][0], array.size
        # An array may change between two uses.
        known = range(len(self.arrays)) if self.loops else [self._slots[key]] if key in self._slots else []
        slot = next(
            (k for k in known if np.array_equal(self.arrays[k], array.ravel(), equal_nan=bool(self.loops))), None
        )
        if slot is None:
            self._met.append(array)
            slot = self._slots[key] = len(self.arrays)
            self.arrays.append(array.ravel() if borrowed else np.array(array, np.float64, order="C").ravel())
        if borrowed:
            self._checksums.append((array, _checksum(array)))
        return graph.reshape(graph.make("array", attr=slot, shape=(array.size,)), array.shape)

    @property
    def intact(self) -> bool:
        return all(_checksum(array) == checksum for array, checksum in self._checksums)


def _checksum(array: np.ndarray) -> bytes:
    words = array.ravel().view(np.uint64)
    rest = len(words) % _COLUMNS
    return words[:rest].tobytes() + bytes(words[rest:].reshape(-1, _COLUMNS).sum(axis=0))


recording: contextvars.ContextVar[Recording | None] = contextvars.ContextVar("recording", default=None)
