"""Picking elements of an array before it is computed, rather than after."""

import math
from collections.abc import Container

import numpy as np

from .arrays import expand, reduce, spread, take
from .maps import SHORT, listed
from .nodes import Node, apply, walk
from .ops import MEANING


def picked(root: Node, positions: np.ndarray, through: Container[Node]) -> Node:
    """`root.flat[positions]`, with the picking moved beneath the nodes of `through`."""
    shape, labels = positions.shape, range(positions.ndim)
    if positions.ndim > 1 and shape[-1] > 1 and (positions == positions[..., :1]).all():
        return spread(picked(root, positions[..., 0], through), labels[:-1], labels, shape)
    new: dict[Node, Node] = {}
    for node in walk([root], children=lambda node: node.args if node in through and node.op in MEANING else ()):
        if node.size == 1:
            new[node] = node
        elif node not in through:
            new[node] = take(node, listed(positions, node.size), shape)
        elif node.op in MEANING:
            new[node] = apply(node.op, *(new[arg] for arg in node.args))
        elif node.op == "reduce":
            kept, summed = node.attr.maps(node.args[0].shape)
            terms = picked(node.args[0], kept.at(positions)[..., None] + summed.positions(), through)
            new[node] = reduce(node.attr.op, terms, [len(shape)])
        else:
            new[node] = picked(node.args[0], node.attr.at(positions), through)
    return expand(new[root], shape)


def outer_nodes(root: Node) -> set[Node]:
    """The nodes by which an array is made, element by element, from smaller ones that are broadcast."""

    def local(node: Node) -> bool:
        short = node.op == "reduce" and node.args[0].size <= SHORT * node.size
        return node.size >= root.size and (node.op in MEANING or node.op == "view" or short)

    found: set[Node] = set()
    for node in walk([root], children=lambda node: node.args if local(node) else ()):
        broadcast = node.op == "view" and math.prod(node.attr.distinct.shape) < node.size and node.args[0].size > 1
        if local(node) and (broadcast or not found.isdisjoint(node.args)):
            found.add(node)
    return found
