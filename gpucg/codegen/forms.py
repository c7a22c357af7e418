"""Rewrites that give contractions, long sums and scatters the form that suits the worker."""

import math
from collections import defaultdict
from collections.abc import Sequence
from enum import Enum
from typing import Any

import numpy as np

from .. import graph
from ..graph import Node, special
from ..graph.evaluate import fixed_nodes
from ..graph.linear import written_out
from ..graph.maps import SHORT, Rows, Table, block
from ..graph.nodes import uniform_factor
from ..graph.ops import CYCLES
from .rows import row_sums
from .unrolling import FEW, Unrolling

BLOCKED_FROM = 2**17  # terms
BLOCK_TERMS = 2**14  # what stays in the second-level cache
NARROW, TALL = 256, 512  # so few columns would leave most of a GPU's block idle while they sum so many rows
MANY_SHIFTS = 4


class Worker(Enum):
    """What runs a lane's loops. The value is about how many trips it makes at once."""

    SERIAL = 1  # a vector element or a GPU's thread
    VECTOR = 4  # CPU cores
    WARP = 32  # a GPU's warps, whose threads can go their own ways but must not add to one place


def is_compressed(scatter: Node) -> bool:
    """Whether the terms of each row are adjacent, so that a row can sum its own. Otherwise they are pushed."""
    return len(scatter.args) == 1 and scatter.attr[0].table.order is None


def bordered(node: Node) -> Node | None:
    """The `embed` that it is, or is a copy of."""
    inner = node.args[0] if node.op == "copy" else node
    return inner if inner.op == "embed" and node.size > SHORT else None


def suited(roots: Sequence[Node], worker: Worker) -> list[Node]:
    roots = _shifts_joined(graph.rewrite(written_out(roots), _faddeeva))
    fixed = fixed_nodes(roots)

    def change(node: Node, args: list[Node]) -> Node | None:
        if node.op == "contract":
            return _contraction(node, args, [arg in fixed for arg in node.args], worker)
        if node.op == "scatter" and Unrolling().needs_memory(node) and worker is not Worker.SERIAL:
            return _pulled(node, args, worker)
        if node.op == "div" and node.args[1] in fixed and _lists_numbers(node.args[1]):  # the host divides, once
            return args[0] * graph.make("copy", (1 / args[1],), shape=node.shape)
        if node.op == "reduce" and node.attr.op == "add":
            return _sum(args[0], node.attr.axes, worker)
        return None

    return graph.rewrite(roots, change)


def _faddeeva(node: Node, args: list[Node]) -> Node | None:
    """Written out here, not in C++, so that the two parts share their work."""
    return special.wofz(*args)[node.op == "wofz_imag"] if node.op.startswith("wofz") else None


def _lists_numbers(node: Node) -> bool:
    """Whether it is a user's array, of a size at which a second one costs little."""
    source = node.args[0] if node.op in ("view", "take") else node
    return source.op == "array" and SHORT < node.size <= min(source.size, BLOCKED_FROM)


def _contraction(node: Node, pair: list[Node], fixed: list[bool], worker: Worker) -> Node:
    """A sum of products, whose last long axis is the one along which vectors should lie."""
    how = node.attr
    own, terms = [how.left, how.right], math.prod(how.lengths)

    def long(labels: Sequence[int]) -> list[int]:
        return [label for label in labels if how.lengths[label] > SHORT]

    largest = max(*own, how.out, key=lambda labels: math.prod(how.shape(long(labels))))
    along = long(how.out if len(long(how.out)) > 1 else largest)[-1:] * (worker is not Worker.SERIAL)
    for k, labels in enumerate(own):
        if along and along[0] in labels[:-1] and (fixed[k] or 4 * pair[k].size <= terms):
            own[k] = (*(label for label in labels if label != along[0]), *along)
            turned = graph.spread(pair[k], labels, own[k], how.lengths)
            pair[k] = graph.make("copy", (turned,), shape=turned.shape)
    order = [*how.summed, *how.out] if set(along) <= set(how.out) else [*how.out, *how.summed]
    labels = [label for label in long(order) if label not in along] + along
    labels += [label for label in order if label not in labels]
    a, b = (graph.spread(array, own[k], labels, how.lengths) for k, array in enumerate(pair))
    total = _sum(a * b, [axis for axis, label in enumerate(labels) if label in how.summed], worker)
    return graph.spread(total, [label for label in labels if label in how.out], how.out, how.lengths)


def _sum(terms: Node, axes: Sequence[int], worker: Worker) -> Node:
    """Many rows are summed in blocks, which workers can share and a cache can hold."""
    whole = graph.reduce("add", terms, axes)
    if worker is Worker.SERIAL or len(axes) > 1 or not Unrolling().needs_memory(whole):
        return whole
    labels, length = range(len(terms.shape)), terms.shape[axes[0]]
    across = max(terms.shape[axes[0] + 1 :], default=1) > SHORT
    narrow = worker is Worker.WARP and across and whole.size < NARROW and length >= TALL
    if terms.size < BLOCKED_FROM and not narrow:
        return whole
    rows = _block_rows(whole.shape) if across else BLOCK_TERMS // 4
    rows = min(rows, length // 16) if narrow else rows
    few_rows = length < 4 * rows or (whole.size > BLOCK_TERMS and length <= 1024)
    if few_rows or not (across or whole.size < 32 * worker.value):
        return whole
    leading = graph.spread(terms, labels, [axes[0], *(axis for axis in labels if axis != axes[0])], terms.shape)
    blocks = Rows(Table(np.arange(length) // rows), whole.size)
    sums = graph.scatter([(leading, blocks)], (-(-length // rows), *whole.shape))
    return _sum(sums, [0], worker) if narrow else graph.reduce("add", sums, [0])


def _block_rows(shape: Sequence[int]) -> int:
    """A matrix's rows that a cache holds; more for a product of two, whose blocks' sums are larger than their rows."""
    products = sum(length > FEW for length in shape) > 1
    fitting = BLOCK_TERMS // (sum(shape) if products else math.prod(shape))
    return min(max(fitting // SHORT * SHORT, 64 if products else SHORT), 256)


def _shifts_joined(roots: Sequence[Node]) -> list[Node]:
    """Where one array is added in at many shifts, as in a convolution's adjoint, each shift reads one copy of it that
    has zeros around it. Otherwise each would cut the loops at its own edges.
    """

    def kind(embed: Node) -> tuple[Any, ...]:
        return uniform_factor(embed.args[0])[1], embed.attr.strides, embed.shape

    offsets = defaultdict(list)
    for node in graph.walk(roots):
        if node.op == "embed" and len(node.attr.dims) > 1 and 2 * kind(node)[0].size > node.size:
            offsets[kind(node)].append(node.attr.offset)

    def change(node: Node, args: list[Node]) -> Node | None:
        if node.op != "embed" or len(shifts := offsets.get(kind(node), ())) < MANY_SHIFTS:
            return None
        (factor, source), last = uniform_factor(args[0]), max(shifts)
        wide = graph.embed(source, node.attr._replace(offset=last), (node.size + last - min(shifts),))
        stored = graph.make("copy", (wide,), shape=wide.shape)
        return factor * graph.view(stored, block(node.shape, last - node.attr.offset))

    return graph.rewrite(roots, change)


def _pulled(node: Node, parts: list[Node], worker: Worker) -> Node | None:
    """A scatter with its terms sorted by row. A CPU gains from that only if they need not be stored first."""
    cheap = [_cheap_closure(part) for part in parts]
    if worker is Worker.VECTOR and not all(cheap):
        return None
    sums, on_gpu = [], worker is Worker.WARP
    for part, where, through in zip(parts, node.attr, cheap, strict=True):
        beneath = through or [part] * (part.op == "neg")
        sums.append(row_sums(part, where, node.size // where.width, beneath, 32 if on_gpu else 16, on_gpu))
    return graph.total("add", [graph.reshape(own, node.shape) for own in sums])


def _cheap_closure(part: Node) -> set[Node]:
    """The nodes that make terms from fixed numbers and one smaller array, as a sparse matrix does; or none."""
    fixed = fixed_nodes([part])

    def cheap(node: Node) -> bool:
        light = node.op in ("view", "take") or CYCLES.get(node.op, 1) < 1
        return light and node.size >= part.size and node not in fixed

    nodes = graph.walk([part], children=lambda node: node.args if cheap(node) else ())
    ends = [node for node in nodes if not cheap(node) and node not in fixed and node.size > 1]
    return set(filter(cheap, nodes)) if len(ends) == 1 and 2 * ends[0].size <= part.size else set()
