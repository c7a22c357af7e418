"""Making one graph from another."""

from collections.abc import Callable, Sequence

from .arrays import view
from .nodes import Node, apply, make, walk
from .ops import MEANING


def rebuild(node: Node, args: Sequence[Node]) -> Node:
    """The same operation on other arguments of the same shapes."""
    if tuple(args) == node.args:
        return node
    if node.op in MEANING:
        return apply(node.op, *args)
    return view(args[0], node.attr) if node.op == "view" else make(node.op, tuple(args), node.attr, node.shape)


def rewrite(roots: Sequence[Node], change: Callable[[Node, list[Node]], Node | None]) -> list[Node]:
    """The roots, after `change(node, new_args)` has replaced whichever nodes it wants to."""
    new: dict[Node, Node] = {}
    for node in walk(roots):
        args = [new[arg] for arg in node.args]
        new[node] = change(node, args) or rebuild(node, args)
    return [new[root] for root in roots]


def substitute(root: Node, replace: Callable[[Node], Node | None]) -> Node:
    """The graph with some of its leaves replaced."""
    return rewrite([root], lambda node, args: None if args else replace(node))[0]
