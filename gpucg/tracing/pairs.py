"""Turns a sum over a square of pairs into one over a list of them, so that each pair's term is computed once."""

import functools
from collections.abc import Sequence

import numpy as np

from .. import graph
from ..graph import Node
from ..graph.evaluate import fixed_nodes, fixed_value
from ..graph.maps import SHORT, Rows, Table
from ..graph.ops import MEANING
from ..graph.picks import outer_nodes, picked

MOST_ITEMS = 1024  # beyond, the list costs more than the terms that it saves
MOST_NODES = 150  # in one pair's term

_EVEN = frozenset({"square", "abs", "cos", "cosh", "hypot"})
_ODD = frozenset({"neg", "rint", "sin", "tan", "asin", "atan", "sinh", "tanh", "erf", "cbrt", "view"})
_COMMUTING = frozenset({"add", "mul", "maximum", "minimum", "hypot", "eq", "ne", "both", "either"})


def halve_pair_sums(root: Node, arrays: Sequence[np.ndarray]) -> Node:
    def change(node: Node, args: list[Node]) -> Node | None:
        if node.op != "reduce" or node.attr.op != "add" or (node.shape and node.attr.axes not in ((0,), (1,))):
            return None
        terms, side = args[0], args[0].shape[0]
        square = terms.shape[:2] == (side, side) and SHORT < side * side <= terms.size <= SHORT * side * side
        if node.shape and terms.shape != (side, side):
            return None
        if not square or side > MOST_ITEMS or not 0 < len(outer := outer_nodes(terms)) <= MOST_NODES:
            return None
        positions, (i, j) = np.arange(terms.size).reshape(terms.shape), np.triu_indices(side, 1)
        upper, lower = (picked(terms, where, outer) for where in (positions[i, j], positions[j, i]))
        halved = _Mirror([upper, lower], arrays).sign(upper, lower) == 1
        if node.shape:  # each item's own sum
            both = graph.scatter([(upper, Rows(Table(own))) for own in (i, j)], node.shape)
            return both + picked(terms, positions.diagonal(), outer) if halved else None
        parts = [(2, positions[i, j]), (1, positions[range(side), range(side)])] if halved else [(1, positions)]
        if terms.op == "where" and terms.args[2] is graph.ZERO and terms.args[0] in fixed_nodes(terms.args[:1]):
            used = np.broadcast_to(fixed_value(terms.args[0], arrays), terms.size)
            terms, parts = graph.expand(terms.args[1], terms.shape), [(w, at[used[at]]) for w, at in parts]
        elif not halved:
            return None
        return graph.total("add", [w * graph.reduce("add", picked(terms, at, outer)) for w, at in parts if at.size])

    return graph.rewrite([root], change)[0]


class _Mirror:
    """Proves two arrays equal or opposite, from their form and from the values of fixed ones."""

    def __init__(self, roots: Sequence[Node], arrays: Sequence[np.ndarray]) -> None:
        self.arrays, self.fixed = arrays, fixed_nodes(roots)
        self.sign = functools.cache(self._sign)

    def _sign(self, a: Node, b: Node) -> int:
        """1 if a = b, −1 if a = −b, and otherwise 0."""
        if a is b:
            return 1
        if a in self.fixed and b in self.fixed and a.size == b.size:
            u, v = (fixed_value(graph.number(node), self.arrays) for node in (a, b))
            return 1 if np.array_equal(u, v) else -1 if np.array_equal(u, -v) else 0
        if (a.op, a.attr, a.shape) != (b.op, b.attr, b.shape) or not (a.op in MEANING or a.op in ("view", "reduce")):
            return 0
        if found := self._joined(a, [*map(self.sign, a.args, b.args)]):
            return found
        turned = 1 if a.op in _COMMUTING else -1 if a.op == "sub" else 0
        return turned and turned * self._joined(a, [*map(self.sign, a.args, b.args[::-1])])

    @staticmethod
    def _joined(node: Node, signs: list[int]) -> int:
        if 0 in signs or -1 not in signs:
            return int(0 not in signs)
        if node.op in _EVEN:
            return 1
        if node.op in ("mul", "div"):
            return signs[0] * signs[1]
        linear = node.op in ("add", "sub", *_ODD) or (node.op == "reduce" and node.attr.op == "add")
        return -1 if (linear and 1 not in signs) or (node.op == "where" and signs == [1, -1, -1]) else 0
