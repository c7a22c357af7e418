"""The graph on NumPy arrays. A node's value has shape (size, lanes), with 1 where it is uniform."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import as_strided

from .maps import Map, Strided
from .nodes import Node, walk
from .ops import IDENTITY, MEANING

SHORT = 32  # up to this length, lanes are adjacent in memory; beyond it, a lane's elements are


def lane_order(size: int) -> Any:
    return "C" if size <= SHORT else "F"


def reduce_axis(op: str, values: np.ndarray, axis: int = 0) -> np.ndarray:
    """A reduction whose order does not depend on the number of lanes."""
    ufunc: Any = MEANING[op]
    if values.shape[axis] <= SHORT:
        return np.asarray(functools.reduce(ufunc, np.moveaxis(values, axis, 0)))
    return np.asarray(ufunc.reduce(np.ascontiguousarray(np.moveaxis(values, axis, -1)), axis=-1))


def _window(values: np.ndarray, offset: int, dims: Sequence[tuple[int, int]]) -> np.ndarray:
    step, across = values.strides
    shape = (*(length for length, _ in dims), values.shape[1])
    return as_strided(values[offset:], shape, (*(stride * step for _, stride in dims), across))


def _view(values: np.ndarray, where: Map) -> np.ndarray:
    if isinstance(where, Strided):
        return _window(values, where.offset, where.dims).reshape(where.size, values.shape[1])
    return values[where.positions()]


def _fold(values: np.ndarray, op: str, where: Map, size: int) -> np.ndarray:
    lanes = values.shape[1]
    out = np.full((size, lanes), IDENTITY[op], values.dtype, lane_order(size))
    if isinstance(where, Strided):
        values = values.reshape(*(length for length, _ in where.dims), lanes)
        for axis in reversed(range(len(where.dims))):
            if where.dims[axis][1] == 0:
                values = reduce_axis(op, values, axis)
        _window(out, where.offset, [dim for dim in where.dims if dim[1]])[...] = values
    else:
        np.add.at(out, where.positions(), values)
    return out


def _concat(node: Node, *parts: np.ndarray) -> np.ndarray:
    lanes = max(part.shape[1] for part in parts)
    return np.concatenate([np.broadcast_to(part, (len(part), lanes)) for part in parts])


def _matvec(node: Node, matrix: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    shape, transposed = node.attr
    matrix = matrix.reshape(shape)
    return np.asarray((matrix.T if transposed else matrix) @ vectors)


_STRUCTURAL: dict[str, Callable[..., np.ndarray]] = {
    "view": lambda node, a: _view(a, node.attr),
    "fold": lambda node, a: _fold(a, node.attr[0], node.attr[1], node.size),
    "scan": lambda node, a: np.cumsum(a[::-1], 0)[::-1] if node.attr else np.cumsum(a, 0),
    "concat": _concat,
    "matvec": _matvec,
}


class Evaluator:
    """Runs a graph, and frees each value after its last use."""

    def __init__(self, roots: Sequence[Node]) -> None:
        self.roots = roots
        self.order = walk(roots)
        self.last_use = {arg: node for node in self.order for arg in node.args if arg not in roots}
        self.widest = max(node.size for node in self.order if node.op != "array")

    def __call__(self, x: np.ndarray, arrays: Sequence[np.ndarray], data: Sequence[np.ndarray]) -> list[np.ndarray]:
        """`x` has shape (n, lanes), and each of `data` a row per lane."""
        lanes = x.shape[1]
        leaves: dict[str, Callable[[Node], np.ndarray]] = {
            "x": lambda node: x,
            "const": lambda node: np.full((1, 1), node.attr, x.dtype),
            "count": lambda node: np.arange(1, node.size + 1).astype(x.dtype)[:, None],
            "array": lambda node: arrays[node.attr].astype(x.dtype, copy=False).reshape(-1, 1),
            "data": lambda node: data[node.attr].astype(x.dtype, copy=False).reshape(lanes, node.size).T,
        }
        values: dict[Node, np.ndarray] = {}
        with np.errstate(all="ignore"):
            for node in self.order:
                args = [values[arg] for arg in node.args]
                if node.op in MEANING:
                    values[node] = MEANING[node.op](*args)
                else:
                    values[node] = _STRUCTURAL[node.op](node, *args) if args else leaves[node.op](node)
                for arg in node.args:
                    if self.last_use.get(arg) is node:
                        values.pop(arg, None)
        return [np.broadcast_to(values[root], (root.size, lanes)) for root in self.roots]
