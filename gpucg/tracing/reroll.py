"""Turns the terms that a Python loop made one by one back into array operations."""

from collections import Counter, defaultdict
from collections.abc import Sequence

import numpy as np

from ..graph import nodes as graph
from ..graph.maps import listed
from ..graph.nodes import Node
from ..graph.ops import MEANING
from .tracer import Recording

MANY = 17  # fewer terms than this are best left unrolled
DEEPEST = 100  # a deeper term is a recurrence, which has no array form


def reroll(root: Node, recording: Recording) -> Node:
    order = graph.walk([root])
    if sum(node.size == 1 for node in order) < 2 * MANY:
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
        elif node.op == "concat":
            rolled = roller.concat([new[arg] for arg in node.args])
        new[node] = rolled or graph.rebuild(node, [new[arg] for arg in node.args])
    return new[root]


def _is_link(node: Node) -> bool:
    return node.op in ("add", "sub") and node.size == 1


class _Roller:
    def __init__(self, recording: Recording) -> None:
        self.recording = recording
        self.forms: dict[object, int] = {}
        self.form: dict[Node, int] = {}
        self.depth: dict[Node, int] = {}
        self.vectors: dict[tuple[Node, ...], Node] = {}

    def sum(self, terms: Sequence[Node]) -> Node | None:
        groups = self._groups(terms)
        parts = [graph.reduce_all("add", self._vector([terms[k] for k in group])) for group in groups]
        return graph.total("add", parts) if groups else None

    def concat(self, parts: Sequence[Node]) -> Node | None:
        groups = self._groups(parts) if all(part.size == 1 for part in parts) else []
        if not groups:
            return None
        joined = graph.concat(self._vector([parts[k] for k in group]) for group in groups)
        return graph.view(joined, listed(np.argsort(np.concatenate(groups))))

    def _groups(self, terms: Sequence[Node]) -> list[list[int]]:
        """Positions of the terms that have one form; nothing unless some form is common."""
        if len(terms) < MANY:
            return []
        for node in graph.walk(terms, self.form):
            self.depth[node] = 1 + max((self.depth[arg] for arg in node.args), default=0)
            if node.op == "const":
                key: object = "const"
            elif node.op == "view" and node.size == 1:
                key = ("element", node.args[0])
            elif node.op in MEANING and self.depth[node] < DEEPEST:
                key = (node.op, *(self.form[arg] for arg in node.args))
            else:
                key, self.depth[node] = node, 1
            self.form[node] = self.forms.setdefault(key, len(self.forms))
        groups = defaultdict(list)
        for position, term in enumerate(terms):
            groups[self.form[term]].append(position)
        return list(groups.values()) if max(map(len, groups.values())) >= MANY else []

    def _vector(self, terms: Sequence[Node]) -> Node:
        return graph.expand(self._joined(tuple(terms)), len(terms))

    def _joined(self, terms: tuple[Node, ...]) -> Node:
        first = terms[0]
        if all(term is first for term in terms):
            return first
        if terms not in self.vectors:
            if first.op == "const":
                node = self.recording.capture(np.array([term.attr for term in terms]))
            elif first.op == "view":
                node = graph.view(first.args[0], listed(np.array([t.attr.offset for t in terms])))
            else:
                node = graph.apply(first.op, *map(self._joined, zip(*(t.args for t in terms), strict=True)))
            self.vectors[terms] = node
        return self.vectors[terms]
