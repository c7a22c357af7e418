"""Sums of products on traced arrays: `@`, `dot`, `einsum` and `tensordot`, dense or sparse."""

import math
from collections.abc import Hashable, Sequence
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from .. import graph
from ..graph.arrays import Contraction
from ..graph.linear import symmetric
from ..graph.maps import Rows, Table
from .recording import TraceError
from .tracer import FUNCTIONS, SPARSE_USES, Traced, is_sparse, lift

SYMMETRIC_FROM = 64  # rows; a smaller product is not worth sharing
BLOCK = 128  # rows and columns compared at a time, so that the transposed ones stay in cache

Labels = Sequence[Hashable]


def _labelled(array: Traced, labels: Labels, needed: Labels) -> tuple[graph.Node, list[Hashable]]:
    """An operand without its axes of length one, summed over those that nothing else needs, and with
    its axes in the order in which they lie in memory.
    """
    axes = sorted((k for k in range(array.ndim) if array.shape[k] != 1), key=lambda k: -abs(array.layout.strides[k]))
    node = array.transpose(axes + [k for k in range(array.ndim) if k not in axes]).node
    node, own = graph.reshape(node, tuple(array.shape[k] for k in axes)), [labels[k] for k in axes]
    if node.op == "view" and node.size == node.args[0].size > 1 and not node.attr.repeated:
        order = sorted(range(len(own)), key=lambda k: -node.attr.strides[k])
        node, own = graph.spread(node, range(len(own)), order, node.shape), [own[k] for k in order]
    lone = [k for k, label in enumerate(own) if label not in needed]
    return graph.reduce("add", node, lone), [label for label in own if label in needed]


def _contract(a: Traced, left: Labels, b: Traced, right: Labels, out: Labels) -> Traced:
    """As in `einsum`, an axis of length one broadcasts."""
    lengths: dict[Hashable, int] = {}
    for label, length in (*zip(left, a.shape, strict=True), *zip(right, b.shape, strict=True)):
        (lengths[label],) = np.broadcast_shapes((lengths.get(label, 1),), (length,))
    own = [[label for label, n in zip(*pair, strict=True) if n != 1] for pair in ((left, a.shape), (right, b.shape))]
    (u, left), (v, right) = _labelled(a, left, [*own[1], *out]), _labelled(b, right, [*own[0], *out])
    order = list(dict.fromkeys([*left, *right]))
    numbered = [tuple(order.index(label) for label in labels if label in order) for labels in (left, right, out)]
    how = Contraction(numbered[0], numbered[1], numbered[2], tuple(lengths[label] for label in order))
    return Traced(graph.contract(u, v, how), tuple(lengths[label] for label in out))


def _sparse_times(matrix: Any, dense: Traced) -> Traced:
    if not dense.ndim:
        raise TraceError(SPARSE_USES)
    if matrix.ndim == 1:
        return _sparse_times(matrix.reshape(1, -1), dense)[0]
    if matrix.ndim != 2 or dense.ndim not in (1, 2) or matrix.shape[1] != len(dense):
        raise ValueError(f"shapes {matrix.shape} and {dense.shape} do not fit a matrix product")
    entries, tail = matrix.tocoo(copy=False), dense.shape[1:]
    shape, width = (len(entries.data), *tail), math.prod(tail)
    rows, columns = (Rows(Table(positions), width) for positions in (entries.row, entries.col))
    terms = lift(entries.data.reshape(-1, *[1] * len(tail))) * Traced(graph.take(dense.node, columns, shape), shape)
    return Traced(graph.scatter([(terms.node, rows)], (matrix.shape[0], *tail)), (matrix.shape[0], *tail))


def _is_symmetric(matrix: Any) -> bool:
    if not (is_sparse(matrix) or type(matrix) is np.ndarray) or matrix.dtype.kind not in "biuf":
        return False
    if matrix.ndim != 2 or not SYMMETRIC_FROM <= matrix.shape[0] == matrix.shape[1]:
        return False
    if is_sparse(matrix):
        probe = np.arange(matrix.shape[0])  # most fail on this, which is far quicker
        return bool(np.allclose(matrix @ probe, probe @ matrix) and not (matrix != matrix.T).nnz)
    blocks = [slice(start, start + BLOCK) for start in range(0, len(matrix), BLOCK)]
    return all(np.array_equal(matrix[a, b], matrix[b, a].T) for a, b in combinations_with_replacement(blocks, 2))


def _matmul(left: Any, right: Any) -> Traced:
    for matrix, other in ((left, right), (right, left)):
        if isinstance(other, Traced) and other.shape == getattr(matrix, "shape", ())[:1] and _is_symmetric(matrix):

            def times(vector: graph.Node, matrix: Any = matrix) -> graph.Node:
                return _product(matrix, Traced(vector, vector.shape)).node

            return Traced(symmetric(times, graph.number(other.node)), other.shape)
    return _product(left, right)


def _product(left: Any, right: Any) -> Traced:
    if is_sparse(left):
        return _sparse_times(left, lift(right))
    if is_sparse(right):
        return _sparse_times(right.T, lift(left).T).T
    a, b = lift(left), lift(right)
    if not a.ndim or not b.ndim or a.shape[-1] != b.shape[-min(b.ndim, 2)]:
        raise ValueError(f"shapes {a.shape} and {b.shape} do not fit a matrix product")
    row, column = ["row"][: a.ndim - 1], ["column"][: b.ndim - 1]
    first, second = range(2 - a.ndim, 0), range(2 - b.ndim, 0)
    out = [*max(first, second, key=len), *row, *column]
    return _contract(a, [*first, *row, "inner"], b, [*second, "inner", *column], out)


def _tensordot(a: Any, b: Any, axes: Any = 2) -> Traced:
    a, b = lift(a), lift(b)
    pair = (range(-axes, 0), range(axes)) if isinstance(axes, int | np.integer) else axes
    first, second = (normalize_axis_tuple(own, array.ndim) for own, array in zip(pair, (a, b), strict=True))
    if [a.shape[k] for k in first] != [b.shape[k] for k in second]:
        raise ValueError(f"shapes {a.shape} and {b.shape} do not fit a matrix product")
    right = [first[second.index(k)] if k in second else a.ndim + k for k in range(b.ndim)]
    return _contract(a, range(a.ndim), b, right, [label for label in (*range(a.ndim), *right) if label not in first])


def _dot(a: Any, b: Any, second_axis: int = -2) -> Any:
    if is_sparse(a) or is_sparse(b) or ({np.ndim(a), np.ndim(b)} == {1, 2} and second_axis == -2):
        return _matmul(a, b)
    a, b = lift(a), lift(b)
    return _tensordot(a, b, (-1, max(second_axis, -b.ndim))) if a.ndim and b.ndim else a * b


def _einsum(spec: str, *operands: Any, optimize: Any = False) -> Traced:
    inputs, arrow, output = spec.replace(" ", "").partition("->")
    terms, arrays = inputs.split(","), [lift(operand) for operand in operands]
    if "." in spec or any(len(set(term)) < len(term) for term in terms):
        raise TraceError("np.einsum with an ellipsis or a repeated index in one operand is not supported")
    output = output if arrow else "".join(sorted(c for c in inputs if c != "," and inputs.count(c) == 1))
    if [*map(len, terms)] != [array.ndim for array in arrays] or len(set(output) & set(inputs)) < len(output):
        raise ValueError(f"np.einsum: {spec!r} does not fit shapes {[array.shape for array in arrays]}")
    if len(arrays) == 1:
        terms, arrays = [*terms, ""], [*arrays, lift(1.0)]
    found, labels = arrays[0], terms[0]
    for k in range(1, len(arrays)):
        later = "".join(terms[k + 1 :]) + output
        kept = output if k == len(arrays) - 1 else "".join(c for c in dict.fromkeys(labels + terms[k]) if c in later)
        found, labels = _contract(found, labels, arrays[k], terms[k], kept), kept
    return found


FUNCTIONS.update(
    {
        "matmul": _matmul,
        "dot": _dot,
        "vdot": lambda a, b: _matmul(lift(a).ravel(), lift(b).ravel()),
        "inner": lambda a, b: _dot(a, b, -1),
        "tensordot": _tensordot,
        "einsum": _einsum,
    }
)
