"""A symmetric matrix times a vector, as one node.

Its adjoint is the same product, so the value and the gradient of a quadratic form share it. Its
attribute is the product written out on an `input`, and takes its place once derivatives are made.
"""

from collections.abc import Callable, Sequence

from . import algebra
from .arrays import expand
from .nodes import Node, make, uniform_factor
from .rewriting import rewrite, substitute


def symmetric(times: Callable[[Node], Node], vector: Node) -> Node:
    return applied(times(make("input", attr=0, shape=vector.shape)), vector)


def applied(product: Node, vector: Node) -> Node:
    factor, rest = uniform_factor(vector)
    return factor * make("symmetric", (expand(rest, product.shape),), product, product.shape)


def written_out(roots: Sequence[Node]) -> list[Node]:
    """Without the nodes that exist only for their derivatives: these, and those of `algebra`."""

    def change(node: Node, args: list[Node]) -> Node | None:
        if node.op in algebra.OPS:
            return algebra.written_out(node, *args)
        if node.op != "symmetric":
            return None
        return substitute(node.attr, lambda leaf: args[0] if leaf.op == "input" else None)

    return rewrite(roots, change)
