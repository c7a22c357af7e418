"""Where the chain rule could meet 0 · ∞ although the value is finite. Only there does it pay for a guard."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from .nodes import Dtype, Node, walk
from .ops import MEANING

STEEP = frozenset({"sqrt", "cbrt", "pow", "xlogy"})  # finite where their slope is not

_GROWING = frozenset({"exp", "expm1", "sinh", "cosh", "pow", "tgamma"})
_BOUNDED = frozenset({"tanh", "atan", "atan2", "erf", "erfc", "sin", "cos"})
_SATURATING = _BOUNDED | {"exp", "expm1", "pow"}  # finite and flat at an infinity
_TOTAL = _BOUNDED | {"add", "sub", "mul", "neg", "square", "abs", "maximum", "minimum", "where"}


class Above(NamedTuple):
    """What lies between a node and the value."""

    choice: bool = False  # some elements may be unused, so their adjoint is zero and they may be anything
    saturation: bool = False  # it may be infinite, with an adjoint of zero
    root: bool = False  # its adjoint may be infinite

    @property
    def zero_wins(self) -> bool:
        return self.choice or self.saturation


def least_of_squares(root: Node) -> float | None:
    """A bound below a sum or mean of squares and of numbers that are not negative; None for anything else."""
    least: dict[Node, float | None] = {}

    def joins(node: Node) -> bool:
        scales = node.op == "mul" or (node.op == "div" and node.args[1].op == "const")
        return node.size > 0 and (
            scales or node.op in ("add", "view") or (node.op == "reduce" and node.attr.op == "add")
        )

    for node in walk([root], children=lambda node: node.args if joins(node) else ()):
        if not joins(node):
            least[node] = 0 if node.op == "square" else node.attr if node.op == "const" and node.attr >= 0 else None
        elif len(parts := [bound for arg in node.args if (bound := least[arg]) is not None]) < len(node.args):
            least[node] = None
        else:
            least[node] = 0 if node.op in ("mul", "div") else sum(parts)
    return least[root]


class Hazards:
    """An infinity counts if overflow or the data make it, since the value is then flat all around. One at a pole in
    x does not: `1 / (1 + 1 / x)` has a slope at zero, and NaN is a truer answer than none.
    """

    def __init__(self, order: Sequence[Node], roots: Iterable[Node], above: Above) -> None:
        self.undefined: set[Node] = set()  # may be NaN or infinite
        self.infinite: set[Node] = set()
        self._vanishing: set[Node] = set()  # may be zero whatever x is
        self._above = dict.fromkeys(roots, above)
        for node in order:
            self._classify(node)

    def _classify(self, node: Node) -> None:
        op, args = node.op, node.args
        if node.dtype is Dtype.BOOL:
            return
        given = op in ("data", "input") or (op == "array" and not node.attr.finite)
        given = given or (op == "const" and not math.isfinite(node.attr))
        zeros = [arg in self._vanishing for arg in args]
        inherited = all(zeros) if op in ("add", "sub") else zeros[0] if op in ("div", "pow") else any(zeros)
        if inherited or op in ("array", "data", "input", "exp") or (op == "const" and not node.attr):
            self._vanishing.add(node)
        pole = op in ("div", "log") and zeros[-1]
        carried = op not in _BOUNDED and not self.infinite.isdisjoint(args[:1] if op == "div" else args)
        if given or pole or carried or op in _GROWING or op == "result":
            self.infinite.add(node)
        partial = op not in _TOTAL if op in MEANING else op in ("solve", "cholesky", "logdet", "result")
        if given or partial or not self.undefined.isdisjoint(args):
            self.undefined.add(node)

    def saturates(self, node: Node, arg: Node) -> bool:
        """Whether `node` may be finite and flat where `arg` is infinite."""
        divides = arg is node.args[-1] if node.op == "div" else arg not in node.args
        return arg in self.infinite and (divides or node.op in _SATURATING)

    def visit(self, node: Node, args: Sequence[Node], steep: bool) -> Above:
        """Nodes come from the value down. `args` are those that this one's adjoint goes to."""
        own = self._above.pop(node, Above())
        choice, root = own.choice or _chooses(node), own.root or steep
        for arg in args:
            saturation = (own.saturation and arg in self.infinite) or self.saturates(node, arg)
            before = self._above.get(arg, Above())
            self._above[arg] = Above(before.choice or choice, before.saturation or saturation, before.root or root)
        return own._replace(choice=choice)


def _chooses(node: Node) -> bool:
    if node.op == "view":
        return bool(node.attr.distinct.size < node.args[0].size)
    if node.op == "take":
        return bool(np.count_nonzero(node.attr.table.counts) * node.attr.width < node.args[0].size)
    return node.op in ("where", "maximum", "minimum") or (node.op == "reduce" and node.attr.op == "maximum")
