"""NumPy's types on a graph that has only masks and numbers. An integer is a number that is whole."""

import numpy as np

from .. import graph
from ..graph import Dtype, Node, apply

FLOAT, BOOL, INT = np.dtype(np.float64), np.dtype(bool), np.dtype(int)


def truncated(a: Node) -> Node:
    return apply("where", apply("lt", a, 0), -apply("floor", -a), apply("floor", a))


def fitted(node: Node, dtype: np.dtype) -> Node:
    """A whole result as this type holds it: a flag, or wrapped around. Nothing is taken to overflow 63 bits."""
    if dtype.kind == "b":
        return graph.mask(node)
    if dtype.kind == "f" or dtype == INT or node.dtype is Dtype.BOOL:
        return node
    period = 2.0 ** (8 * dtype.itemsize)
    return node - period * apply("floor", (node - float(np.iinfo(dtype).min)) / period)


def cast(node: Node, source: np.dtype, target: np.dtype) -> Node:
    """Floats keep the solve's precision whatever their type: a rounded function would have no slope."""
    if np.can_cast(source, target) or target.kind == "f":
        return node if target.kind == "b" else graph.number(node)
    return fitted(truncated(node) if source.kind == "f" and target.kind != "b" else node, target)


def of_sums(dtype: np.dtype) -> np.dtype:
    return INT if dtype.kind in "bi" else np.dtype(np.uint) if dtype.kind == "u" else dtype
