"""The graph on NumPy arrays. A node's value has shape (size, lanes), with 1 where it is uniform."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import as_strided

from .factoring import ROUTINES
from .linear import written_out
from .maps import Strided
from .nodes import Dtype, Node, walk
from .ops import MEANING
from .recurrence import Output, Recurrence

ACROSS = 32  # up to this length, lanes are adjacent in memory; beyond it, a lane's elements are


def lane_order(size: int) -> Any:
    return "C" if size <= ACROSS else "F"


def reduce_axis(op: str, values: np.ndarray, axis: int = 0) -> np.ndarray:
    """A reduction whose order does not depend on the number of lanes."""
    ufunc: Any = MEANING[op]
    if values.shape[axis] <= ACROSS:
        return np.asarray(functools.reduce(ufunc, np.moveaxis(values, axis, 0)))
    return np.asarray(ufunc.reduce(np.ascontiguousarray(np.moveaxis(values, axis, -1)), axis=-1))


def _window(values: np.ndarray, where: Strided) -> np.ndarray:
    step, across = values.strides
    shape = (*(length for length, _ in where.dims), values.shape[1])
    return as_strided(values[where.offset :], shape, (*(stride * step for _, stride in where.dims), across))


def _shaped(values: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    return values.reshape(*shape, values.shape[1])


def _alike(parts: Sequence[np.ndarray]) -> list[np.ndarray]:
    """With as many lanes each."""
    (lanes,) = np.broadcast_shapes(*(part.shape[-1:] for part in parts))
    return [np.broadcast_to(part, (*part.shape[:-1], lanes)) for part in parts]


def _embed(node: Node, values: np.ndarray) -> np.ndarray:
    out = np.zeros((node.size, values.shape[1]), values.dtype, lane_order(node.size))
    window = _window(out, node.attr)
    window[...] = values.reshape(window.shape)
    return out


def _take(node: Node, values: np.ndarray) -> np.ndarray:
    table, width = node.attr
    return _shaped(values, (len(values) // width, width)).take(table.positions(), axis=0)


def _scatter(node: Node, *parts: np.ndarray) -> np.ndarray:
    parts, width = tuple(_alike(parts)), node.attr[0].width
    out = np.zeros((node.size // width, width, parts[0].shape[1]), parts[0].dtype)
    for values, (table, _) in zip(parts, node.attr, strict=True):
        rows, used = _shaped(values, (table.size, width)), np.flatnonzero(table.counts)
        starts = (np.cumsum(table.counts) - table.counts)[used]
        out[used] += np.add.reduceat(rows if table.order is None else rows.take(table.order, axis=0), starts)
    return out


def _reduce(node: Node, values: np.ndarray) -> np.ndarray:
    values = _shaped(values, node.args[0].shape if node.shape else (len(values),))
    for axis in reversed(node.attr.axes) if node.shape else (0,):
        values = reduce_axis(node.attr.op, values, axis)
    return values


def _concat(node: Node, *parts: np.ndarray) -> np.ndarray:
    rows = node.attr.rows
    return np.concatenate([_shaped(part, (rows, len(part) // rows)) for part in _alike(parts)], axis=1)


def _cumsum(node: Node, values: np.ndarray) -> np.ndarray:
    way = slice(None, None, -1 if node.attr.reverse else 1)
    return np.cumsum(_shaped(values, node.shape)[..., way, :], -2)[..., way, :]


def _contract(node: Node, *pair: np.ndarray) -> np.ndarray:
    how, lane = node.attr, len(node.attr.lengths)
    operands: list[Any] = []
    for values, labels in zip(pair, (how.left, how.right), strict=True):
        shaped = _shaped(values, how.shape(labels))
        operands += [shaped[..., 0], labels] if values.shape[1] == 1 else [shaped, (*labels, lane)]
    if all(values.shape[1] == 1 for values in pair):
        return np.einsum(*operands, how.out, optimize=True)[..., None]
    return np.einsum(*operands, [*how.out, lane], optimize=True)


def _factor(node: Node, values: np.ndarray) -> np.ndarray:
    matrices = _shaped(values, node.shape).copy()
    ROUTINES[node.attr](matrices)
    return matrices


def looked_up(table: np.ndarray, positions: Any) -> np.ndarray:
    return table[np.where((positions > 0) & (positions < len(table)), positions, 0).astype(np.intp)]


# Each gives the node's elements in any shape, with the lanes last.
_STRUCTURAL: dict[str, Callable[..., np.ndarray]] = {
    "view": lambda node, a: _window(a, node.attr),
    "copy": lambda node, a: a,
    "embed": _embed,
    "take": _take,
    "scatter": _scatter,
    "reduce": _reduce,
    "concat": _concat,
    "roll": lambda node, a: np.roll(_shaped(a, node.shape), node.attr.shift, node.attr.axis),
    "cumsum": _cumsum,
    "contract": _contract,
    "factor": _factor,
    "result": lambda node, results: results[node.attr],
}
_ROUNDED = frozenset({"x", "array", "data", "reduce", "contract", "scatter", "cumsum", "factor"})


class Evaluator:
    """Runs a graph, and frees each value after its last use."""

    def __init__(self, roots: Sequence[Node], rounded: Callable[[np.ndarray], np.ndarray] | None = None) -> None:
        """`rounded` may disturb each number that is computed, to show what rounding does to the roots."""
        self.roots = roots = written_out(roots)
        self.rounded = rounded
        self.order = walk(roots)
        self.last_use = {arg: node for node in self.order for arg in node.args if arg not in roots}
        loops = (node for node in self.order if node.op == "scan")
        self.steps = {node: Evaluator(node.attr.carries + node.attr.ys, rounded) for node in loops}
        sizes = (node.size for node in self.order if node.op != "array")
        self.widest: int = max([1, *sizes, *(step.widest for step in self.steps.values())])

    def __call__(self, x: np.ndarray, arrays: Sequence[np.ndarray], data: Sequence[np.ndarray]) -> list[np.ndarray]:
        """`x` has shape (n, lanes), and each of `data` a row per lane."""
        lanes = x.shape[1]
        leaves: dict[str, Callable[[Node], np.ndarray]] = {
            "x": lambda node: x,
            "const": lambda node: np.full((1, 1), node.attr, x.dtype),
            "count": lambda node: np.arange(1, node.size + 1).astype(x.dtype)[:, None],
            "array": lambda node: arrays[node.attr.slot].astype(x.dtype, copy=False).reshape(-1, 1),
            "data": lambda node: data[node.attr].astype(x.dtype, copy=False).reshape(lanes, node.size).T,
        }
        with np.errstate(all="ignore"):
            return [np.broadcast_to(value, (len(value), lanes)) for value in self._run(leaves)]

    def _run(self, leaves: dict[str, Callable[[Node], np.ndarray]]) -> list[np.ndarray]:
        values: dict[Node, Any] = {}
        for node in self.order:
            args = [values[arg] for arg in node.args]
            if node.op in MEANING:
                values[node] = MEANING[node.op](*args)
            elif node.op == "scan":
                values[node] = self.steps[node]._scan(node.attr, args, leaves)
            elif node.op == "lookup":
                values[node] = looked_up(leaves["array"](node.attr)[:, 0], *args)
            elif args:
                found = _STRUCTURAL[node.op](node, *args)
                values[node] = found.reshape(node.size, found.shape[-1])
            else:
                values[node] = leaves[node.op](node)
            if self.rounded and (node.op in MEANING or node.op in _ROUNDED) and node.dtype is Dtype.REAL:
                values[node] = self.rounded(values[node])
            for arg in node.args:
                if self.last_use.get(arg) is node:
                    values.pop(arg, None)
        return [values[root] for root in self.roots]

    def _scan(self, loop: Recurrence, args: list[np.ndarray], leaves: dict[str, Any]) -> dict[Output, np.ndarray]:
        carried, inputs = len(loop.carries), list(args)
        sliced = range(carried, carried + loop.sliced)
        rows = {k: _shaped(args[k], (loop.length, math.prod(loop.inputs[k].shape))) for k in sliced}
        leaves, kept = leaves | {"input": lambda node: inputs[node.attr]}, []
        way = slice(None, None, -1 if loop.reverse else 1)
        for step in range(loop.length)[way]:
            for k in sliced:
                inputs[k] = rows[k][step]
            found = self._run(leaves)
            kept.append(inputs[:carried] + found[carried:])
            inputs[:carried] = found[:carried]
        names = [*(Output("history", k) for k in range(carried)), *(Output("stacked", k) for k in range(len(loop.ys)))]
        columns = zip(*kept[way], strict=True)
        stacked = {name: np.stack(_alike(column)) for name, column in zip(names, columns, strict=True)}
        return stacked | {Output("last", k): inputs[k] for k in range(carried)}


def fixed_nodes(roots: Sequence[Node]) -> set[Node]:
    """The nodes that are the same at every point and in every lane."""
    fixed: set[Node] = set()
    for node in walk(roots):
        if fixed.issuperset(node.args) if node.args else node.op in ("const", "array", "count"):
            fixed.add(node)
    return fixed


def fixed_value(node: Node, arrays: Sequence[np.ndarray]) -> np.ndarray:
    """The elements of such a node, in float64."""
    return arrays[node.attr.slot] if node.op == "array" else Evaluator([node])(np.zeros((0, 1)), arrays, ())[0][:, 0]
