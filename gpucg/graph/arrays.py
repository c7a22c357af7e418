"""The operations that move and combine elements. Positions count through an array in row-major order.

view     out[p] = a[map[p]]            embed    out[map[p]] = a[p], and zero elsewhere
take     a view through a table        scatter  out[map[p]] += a[p], for each of several arrays
reduce   along some axes               contract a sum of products of two arrays
concat, roll, cumsum                   along one axis
copy     the same array, laid out in memory
lookup   out[p] = table[a[p]], where the table is a shared array and `a` holds whole numbers
"""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from .maps import Rows, Shape, Strided, block, listed, row_major, strided
from .nodes import ZERO, Dtype, Node, const, make, mask, number
from .ops import IDENTITY


class Shared(NamedTuple):
    """Which of an objective's arrays an `array` leaf is, and whether all its elements are finite."""

    slot: int
    finite: bool


class Reduction(NamedTuple):
    op: str
    axes: Shape

    def maps(self, shape: Shape) -> tuple[Strided, Strided]:
        """Where each result's first term lies in an array of `shape`, and where the others lie from there."""
        kept, strides = [axis for axis in range(len(shape)) if axis not in self.axes], row_major(shape)
        first, others = (strided(0, [shape[k] for k in own], [strides[k] for k in own]) for own in (kept, self.axes))
        return first, others


class Joint(NamedTuple):
    """Each part is cut into so many `rows`, and the parts' rows are joined."""

    rows: int


class Roll(NamedTuple):
    axis: int
    shift: int


class Running(NamedTuple):
    """Sums along the last axis."""

    reverse: bool


class Contraction(NamedTuple):
    """The labels of each array's axes, as in `einsum`, and each label's length. A label is in two of them or all."""

    left: Shape
    right: Shape
    out: Shape
    lengths: Shape

    def shape(self, labels: Iterable[int]) -> Shape:
        return tuple(self.lengths[label] for label in labels)

    @property
    def summed(self) -> Shape:
        return tuple(label for label in self.left if label not in self.out)


def view(node: Node, where: Strided) -> Node:
    if not where.size:
        return make("view", (ZERO,), where, where.shape)
    if where.contiguous and where.shape == node.shape:
        return node
    if node.dtype is Dtype.BOOL:
        return mask(view(number(node), where))
    if node.op == "view" and (both := where.through(node.attr)) is not None:
        return view(node.args[0], both)
    if node.op == "concat" and node.attr.rows == 1 and where.contiguous and where.size < node.size:
        return chain(_cut(node.args, where.offset, where.offset + where.size), where.shape)
    return make("view", (node,), where, where.shape)


def _cut(parts: Iterable[Node], start: int, stop: int) -> Iterable[Node]:
    for part in parts:
        low, high = max(start, 0), min(stop, part.size)
        if low < high:
            yield part if high - low == part.size else view(part, block((high - low,), low))
        start, stop = start - part.size, stop - part.size


def reshape(node: Node, shape: Shape) -> Node:
    return node if node.shape == shape else view(node, block(shape))


def expand(node: Node, shape: Shape) -> Node:
    """A single number at every element; or an array of that size as it is."""
    return view(node, strided(0, shape, [0] * len(shape))) if shape and node.size == 1 else reshape(node, shape)


def spread(node: Node, own: Sequence[int], labels: Sequence[int], lengths: Sequence[int]) -> Node:
    """An array whose axes have the labels `own`, transposed and broadcast to have `labels`."""
    strides = dict(zip(own, row_major([lengths[label] for label in own]), strict=True))
    return view(node, strided(0, [lengths[label] for label in labels], [strides.get(label, 0) for label in labels]))


def embed(node: Node, where: Strided, shape: Shape) -> Node:
    """`where` must repeat no position."""
    size = math.prod(shape)
    if not where.size:
        return expand(ZERO, shape)
    if where.contiguous and where.size == size:
        return expand(node, shape)
    return make("embed", (expand(number(node), where.shape),), where, shape)


def take(node: Node, where: Strided | Rows, shape: Shape) -> Node:
    if isinstance(where, Strided):
        return reshape(view(node, where), shape)
    if node.dtype is Dtype.BOOL:
        return mask(take(number(node), where, shape))
    if node.size == 1 or where.table.size == 1:
        return reshape(view(node, listed(where.positions(), node.size)), shape)  # type: ignore[arg-type]
    if node.op == "view" and node.attr.contiguous and node.size == node.args[0].size:
        node = node.args[0]
    return make("take", (node,), where, shape) if where.size else expand(ZERO, shape)


def lookup(table: Node, positions: Node) -> Node:
    """A position outside the table stands for 0."""
    return make("lookup", (positions,), table, positions.shape)


def scatter(parts: Iterable[tuple[Node, Rows]], shape: Shape) -> Node:
    """The parts' rows must have one width."""
    kept = [(number(node), where) for node, where in parts if node.size]
    if not kept:
        return expand(ZERO, shape)
    return make("scatter", tuple(node for node, _ in kept), tuple(where for _, where in kept), shape)


def reduce(op: str, node: Node, axes: Iterable[int] | None = None) -> Node:
    axes = range(len(node.shape)) if axes is None or not node.shape else sorted(axes)
    shape = tuple(length for axis, length in enumerate(node.shape) if axis not in axes)
    if not node.size:
        return expand(const(IDENTITY[op]), shape)
    if math.prod(shape) == node.size:
        return reshape(number(node), shape)
    return make("reduce", (number(node),), Reduction(op, tuple(axes)), shape)


def chain(parts: Iterable[Node], shape: Shape | None = None) -> Node:
    """The parts' elements, one part after another."""
    flat: list[Node] = []
    for part in parts:
        flat += part.args if part.op == "concat" and part.attr.rows == 1 else [number(part)] if part.size else []
    shape = (sum(part.size for part in flat),) if shape is None else shape
    if len(flat) < 2:
        return expand(flat[0] if flat else ZERO, shape)
    return make("concat", tuple(flat), Joint(1), shape)


def concat(parts: Iterable[Node], axis: int, shape: Shape) -> Node:
    rows, kept = math.prod(shape[:axis]), [number(part) for part in parts if part.size]
    return chain(kept, shape) if rows == 1 or len(kept) < 2 else make("concat", tuple(kept), Joint(rows), shape)


def roll(node: Node, axis: int, shift: int) -> Node:
    if node.size < 2 or not shift % node.shape[axis]:
        return node
    if node.dtype is Dtype.BOOL:
        return mask(roll(number(node), axis, shift))
    half = node.shape[axis] // 2
    return make("roll", (node,), Roll(axis, (shift + half) % node.shape[axis] - half), node.shape)


def cumsum(node: Node, reverse: bool = False) -> Node:
    if node.size < 2 or node.shape[-1] == 1:
        return number(node)
    return make("cumsum", (number(node),), Running(reverse), node.shape)


def contract(a: Node, b: Node, how: Contraction) -> Node:
    a, b = expand(number(a), how.shape(how.left)), expand(number(b), how.shape(how.right))
    if set(how.left) == set(how.right) or math.prod(how.shape(how.summed)) < 2 or not a.size * b.size:
        return multiplied_out(a, b, how)
    return make("contract", (a, b), how, how.shape(how.out))


def multiplied_out(a: Node, b: Node, how: Contraction) -> Node:
    """A contraction as the sum of all its products."""
    labels = how.out + how.summed
    products = spread(a, how.left, labels, how.lengths) * spread(b, how.right, labels, how.lengths)
    return reduce("add", products, range(len(how.out), len(labels)))
