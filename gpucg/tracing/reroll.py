"""Turns the terms that a Python loop made one by one back into array operations."""

from collections import Counter, defaultdict
from collections.abc import Sequence

import numpy as np

from .. import graph
from ..graph import Node
from ..graph.maps import SHORT, listed, strided
from ..graph.ops import MEANING
from .recording import Recording

MANY = SHORT + 1  # fewer terms than this are best left unrolled
DEEPEST = 100  # a deeper term is a recurrence, which has no array form
OWN = 4  # an array this short, such as a difference of two points, is taken to belong to one term


def reroll(root: Node, recording: Recording) -> Node:
    order = graph.walk([root])
    if sum(node.size <= SHORT for node in order) < 2 * MANY:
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


def _picks_from_shared(node: Node) -> bool:
    return node.op == "view" and (node.args[0].size > OWN or node.args[0].op in ("x", "data"))


class _Roller:
    def __init__(self, recording: Recording) -> None:
        self.recording = recording
        self.forms: dict[object, int] = {}
        self.form: dict[Node, int] = {}
        self.depth: dict[Node, int] = {}
        self.stacks: dict[tuple[Node, ...], Node] = {}

    def sum(self, terms: Sequence[Node]) -> Node | None:
        groups = self._groups(terms)
        parts = [graph.reduce("add", self._stacked([terms[k] for k in group])) for group in groups]
        return graph.total("add", parts) if groups else None

    def concat(self, parts: Sequence[Node], shape: tuple[int, ...]) -> Node | None:
        groups = self._groups(parts) if len({part.size for part in parts}) == 1 else []
        if not groups:
            return None
        joined = graph.chain(self._stacked([parts[k] for k in group]) for group in groups)
        positions = np.arange(joined.size).reshape(len(parts), -1)[np.argsort(np.concatenate(groups))]
        return graph.reshape(graph.take(joined, listed(positions, joined.size), positions.shape), shape)

    def _groups(self, terms: Sequence[Node]) -> list[list[int]]:
        """Positions of the terms that have one form; nothing unless some form is common."""
        if len(terms) < MANY:
            return []
        for node in graph.walk(terms, self.form):
            self.depth[node] = 1 + max((self.depth[arg] for arg in node.args), default=0)
            joinable = node.op in MEANING or node.op in ("view", "reduce", "concat")
            if node.op in ("const", "array") and node.size <= SHORT:
                key: object = (node.op, node.shape)
            elif _picks_from_shared(node) and node.size <= SHORT:
                key = ("pick", node.args[0], node.shape)
            elif joinable and all(a.size <= SHORT for a in (node, *node.args)) and self.depth[node] < DEEPEST:
                key = (node.op, node.attr, node.shape, *(self.form[arg] for arg in node.args))
            else:
                key, self.depth[node] = node, 1
            self.form[node] = self.forms.setdefault(key, len(self.forms))
        groups = defaultdict(list)
        for position, term in enumerate(terms):
            groups[self.form[term]].append(position)
        return list(groups.values()) if max(map(len, groups.values())) >= MANY else []

    def _stacked(self, terms: Sequence[Node]) -> Node:
        """Terms of one form, along a new first axis."""
        if (key := tuple(terms)) not in self.stacks:
            self.stacks[key] = graph.expand(self._stack(key), (len(terms), *terms[0].shape))
        return self.stacks[key]

    def _stack(self, terms: tuple[Node, ...]) -> Node:
        first, count = terms[0], len(terms)
        shape, labels = (count, *first.shape), range(1 + len(first.shape))
        if all(term is first for term in terms):
            return graph.spread(first, labels[1:], labels, shape)
        if first.op in ("const", "array"):
            values = [term.attr if term.op == "const" else self.recording.arrays[term.attr] for term in terms]
            return self.recording.capture(np.reshape(values, shape))
        if _picks_from_shared(first):
            positions = np.reshape([term.attr.positions() for term in terms], shape)
            return graph.take(first.args[0], listed(positions, first.args[0].size), shape)
        columns = list(zip(*(term.args for term in terms), strict=True))
        if first.op in MEANING:
            return graph.apply(first.op, *(self._operand(column, shape) for column in columns))
        parts = [self._stacked(column) for column in columns]
        if first.op == "reduce":
            return graph.reduce(first.attr.op, parts[0], [axis + 1 for axis in first.attr.axes])
        if first.op == "view":
            return graph.view(parts[0], strided(first.attr.offset, shape, (first.args[0].size, *first.attr.strides)))
        return graph.concat(parts, 1, (count * first.attr.rows, first.size // first.attr.rows))

    def _operand(self, column: tuple[Node, ...], shape: tuple[int, ...]) -> Node:
        if column[0].shape:
            return self._stacked(column)
        if all(node is column[0] for node in column):
            return column[0]
        return graph.spread(self._stacked(column), [0], range(len(shape)), shape)
