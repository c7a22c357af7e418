"""What an array and its views share, so that a write through one shows in all."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .. import graph
from ..graph import Node
from ..graph.maps import Rows, Strided, block
from ..graph.picks import picked
from . import lanewise
from .columns import Row
from .errors import TraceError
from .recording import active

Known = np.ndarray | Row  # the same in every lane, or derived from a lane's data


def moved(function: Callable[..., np.ndarray], *args: Any) -> Known:
    """One of `lanewise`'s own functions, on known values."""
    if any(isinstance(arg, Row) for arg in args):
        found: Row = active("it uses data outside an objective").steps.apply(function, args, {})
        return found
    return lanewise.lanes_first(function, args)[0, ...]


def _node_of(known: Known) -> Node:
    if known.dtype.kind not in "biuf":
        raise TraceError(
            f"it computes with values of type {known.dtype}, not numbers; convert them first, as in"
            " (t - t[0]) / np.timedelta64(1, 's') for dates"
        )
    if isinstance(known, Row):
        return known.leaf
    if known.size <= 1 or not any(known.strides):
        return graph.expand(graph.const(known.flat[0] if known.size else 0), known.shape)
    return active("it uses an array where only numbers are allowed").capture(known)


class Storage:
    """Elements in the order of memory: a node, or a known value whose node is made when the graph first needs it."""

    __slots__ = ("_bytes", "_node", "interleaved", "known", "size", "watcher")

    def __init__(self, node: Node | None, known: Known | None, size: int) -> None:
        self._node, self.known, self.size = node, known, size
        self._bytes: np.ndarray | None = None
        self.interleaved = False  # NumPy would hold it as every other number: it is a complex array's part
        self.watcher: Any = None  # the arrays of objects that stand for it, if there are any

    @property
    def node(self) -> Node:
        if self._node is None:
            assert self.known is not None
            self._node = _node_of(self.known)
        return self._node

    @property
    def bytes(self) -> np.ndarray:
        """Never touched. NumPy works out every slice, transpose and broadcast on it."""
        if self._bytes is None:
            self._bytes = np.empty(self.size, np.uint8)
        return self._bytes

    def write_known(self, where: Strided | Rows, values: Known) -> None:
        self._node, self.known = None, moved(lanewise.assigned, self.known, where.positions(), values)

    def write(self, where: Strided | Rows, new: Node) -> None:
        old, new = self.node, graph.number(new)
        if isinstance(where, Strided) and where.contiguous:
            start, end = where.offset, where.offset + new.size
            parts = graph.view(old, block([start])), new, graph.view(old, block([old.size - end], end))
            self._node = graph.chain(parts, old.shape)
        elif isinstance(where, Strided) and not where.repeated:
            inside, spaced = (graph.embed(part, where, old.shape) for part in (graph.ONE, new))
            self._node = graph.apply("where", inside, spaced, old)
        else:
            source = np.arange(old.size)
            source[where.positions()] = old.size + np.arange(new.size)
            self._node = picked(graph.chain([old, new]), source, ())
        self.known = None
