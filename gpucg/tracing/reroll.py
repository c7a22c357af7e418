"""Turns the terms that a Python loop made one by one back into array operations."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from itertools import accumulate
from typing import cast

import numpy as np

from .. import graph
from ..graph import Node
from ..graph.maps import SHORT, Shape, listed
from ..graph.ops import MEANING
from .recording import Recording

MANY = SHORT + 1  # fewer terms than this are best left unrolled
MANY_SUMS = 6  # and fewer sums than this are best left as loops of their own
DEEPEST = 100  # a deeper term is a recurrence, which has no array form
LARGEST = 4096  # elements; a larger array is no part of one term


def reroll(root: Node, recording: Recording) -> Node:
    order = graph.walk([root])
    if sum(node.size <= SHORT for node in order) < 2 * MANY_SUMS:
        return root
    uses = Counter(arg for node in order for arg in node.args)
    links = {a for node in order if _is_link(node) for a in node.args if _is_link(a) and uses[a] == 1}
    roller = _Roller(recording)
    new: dict[Node, Node] = {}
    for node in order:
        rolled = None
        if _is_link(node) and node not in links:
            terms, stack = [], [(node, False)]
            while stack:
                part, negative = stack.pop()
                if part is node or part in links:
                    stack += [(part.args[1], negative != (part.op == "sub")), (part.args[0], negative)]
                else:
                    terms.append(-new[part] if negative else new[part])
            rolled = roller.sum(terms)
        elif node.op == "concat" and node.attr.rows == 1:
            rolled = roller.concat([new[arg] for arg in node.args], node.shape)
        new[node] = rolled or graph.rebuild(node, [new[arg] for arg in node.args])
    return new[root]


def _is_link(node: Node) -> bool:
    return node.op in ("add", "sub") and node.size == 1


def _summed(term: Node) -> Node:
    """The array that a term is the sum of, with the term's factors in it; or the term itself."""
    factors: list[tuple[Node, int]] = []
    inner = term
    while inner.op in ("neg", "mul", "div") and len(factors) < MANY_SUMS:
        which = int(inner.op == "mul" and inner.args[0].op != "reduce")
        factors.append((inner, which))
        inner = inner.args[which]
    if inner.op != "reduce" or inner.attr.op != "add" or inner.args[0].size > LARGEST:
        return term
    array = inner.args[0]
    for node, which in reversed(factors):
        array = graph.apply(node.op, *node.args[:which], array, *node.args[which + 1 :])
    return array


def _shape(nodes: Sequence[Node]) -> Shape:
    """That of some arrays laid end to end, with the axes that they all end in."""
    shapes = {node.shape for node in nodes}
    tails = shapes if len(shapes) == 1 else {shape[1:] for shape in shapes}
    tail = min(tails) if len(tails) == 1 else ()
    return sum(node.size for node in nodes) // math.prod(tail), *tail


class _Roller:
    """Nodes of one form may differ in length, as the rows of a triangle of pairs do."""

    def __init__(self, recording: Recording) -> None:
        self.recording = recording
        self.forms: dict[object, int] = {}
        self.form: dict[Node, int] = {}
        self.depth: dict[Node, int] = {}
        self.joined: dict[tuple[Node, ...], Node] = {}

    def sum(self, terms: Sequence[Node]) -> Node | None:
        if len(terms) < MANY_SUMS:
            return None
        arrays, parts = [*map(_summed, terms)], []
        groups = self._groups(arrays)
        for group in groups:
            own = [arrays[k] for k in group]
            mean = sum(array.size for array in own) / len(own)
            rolled = len(own) >= (MANY if mean == 1 else MANY_SUMS) and mean <= SHORT * len(own)
            parts += [graph.reduce("add", self._join(own))] if rolled else [terms[k] for k in group]
        return graph.total("add", parts) if len(parts) < len(terms) else None

    def concat(self, parts: Sequence[Node], shape: Shape) -> Node | None:
        groups = self._groups(parts) if len(parts) >= MANY and max(part.size for part in parts) <= SHORT else []
        if max(map(len, groups), default=0) < MANY:
            return None
        joined, order = graph.chain(self._join([parts[k] for k in group]) for group in groups), np.concatenate(groups)
        positions = np.argsort(np.repeat(order, [parts[k].size for k in order]), kind="stable").reshape(_shape(parts))
        return graph.reshape(graph.take(joined, listed(positions, joined.size), positions.shape), shape)

    def _groups(self, terms: Sequence[Node]) -> list[list[int]]:
        """Positions of the terms that have one form."""
        for node in graph.walk(terms, self.form):
            self.depth[node] = 1 + max((self.depth[arg] for arg in node.args), default=0)
            key = self._kind(node) if 0 < node.size <= LARGEST and self.depth[node] < DEEPEST else None
            if key is None:
                self.depth[node] = 1
            whole = node if key is None else (key, *(self.form[arg] for arg in node.args))
            self.form[node] = self.forms.setdefault(whole, len(self.forms))
        groups = defaultdict(list)
        for position, term in enumerate(terms):
            groups[self.form[term]].append(position)
        return list(groups.values())

    @staticmethod
    def _kind(node: Node) -> object:
        """What nodes must share, beside their arguments' forms, to be made as one; None if this one cannot be."""
        if node.op in ("const", "array"):
            return "numbers"
        if node.op in ("view", "take"):
            return "pick"
        if node.op == "reduce":
            first = node.attr.axes[0]
            return node.attr.op, node.args[0].shape[first:], tuple(axis - first + 1 for axis in node.attr.axes)
        if node.op == "concat":
            return node.attr, *(part.size for part in node.args)
        return node.op if node.op in MEANING else None

    def _join(self, nodes: Sequence[Node]) -> Node:
        """The elements of nodes of one form, one node after another."""
        if (key := tuple(nodes)) not in self.joined:
            self.joined[key] = graph.expand(self._made(key, _shape(nodes)), _shape(nodes))
        return self.joined[key]

    def _picked(self, sources: Sequence[Node], positions: Iterable[np.ndarray], shape: Shape) -> Node:
        """Some elements of each source. One that several share is made once."""
        distinct = list(dict.fromkeys(sources))
        starts = dict(zip(distinct, accumulate((source.size for source in distinct), initial=0), strict=False))
        whole = self._join(distinct) if len(distinct) > 1 else distinct[0]
        picks = np.concatenate([starts[source] + own for source, own in zip(sources, positions, strict=True)])
        return graph.take(whole, listed(picks.reshape(shape), whole.size), shape)

    def _made(self, nodes: tuple[Node, ...], shape: Shape) -> Node:
        first, columns = nodes[0], list(zip(*(node.args for node in nodes), strict=True))
        if all(node is first for node in nodes):
            return self._picked(nodes, (np.arange(first.size) for _ in nodes), shape)
        if first.op in ("const", "array"):
            values = [[node.attr] if node.op == "const" else self.recording.arrays[node.attr.slot] for node in nodes]
            return self.recording.capture(np.concatenate(values).reshape(shape))
        if first.op in ("view", "take"):
            return self._picked(columns[0], (node.attr.positions() for node in nodes), shape)
        if first.op in MEANING:
            return graph.apply(first.op, *(self._operand(column, nodes, shape) for column in columns))
        parts = [*map(self._join, columns)]
        if first.op == "concat":
            return graph.concat(parts, 1, (len(nodes) * first.attr.rows, first.size // first.attr.rows))
        op, inner, axes = cast(tuple[str, Shape, Shape], self._kind(first))
        return graph.reduce(op, graph.reshape(parts[0], (parts[0].size // math.prod(inner), *inner)), axes)

    def _operand(self, column: Sequence[Node], nodes: Sequence[Node], shape: Shape) -> Node:
        if column[0].size == 1 and all(arg is column[0] for arg in column):
            return column[0]
        if all(arg.size == node.size for arg, node in zip(column, nodes, strict=True)):
            return graph.reshape(self._join(column), shape)
        positions = (np.arange(node.size) % arg.size for arg, node in zip(column, nodes, strict=True))
        return self._picked(column, positions, shape)
