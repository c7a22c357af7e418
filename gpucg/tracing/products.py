"""Sums of products on traced arrays: `@`, `dot`, `einsum` and `tensordot`, dense or sparse."""

import math
import string
from collections.abc import Hashable, Sequence
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from .. import graph
from ..graph.arrays import Contraction
from ..graph.linear import symmetric
from ..graph.maps import Rows, Table
from .errors import TraceError
from .symbolic import implements, lift
from .tracer import SPARSE_USES, Traced, is_sparse, real, typed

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
    shape = tuple(lengths[label] for label in out)
    return typed(graph.reshape(graph.contract(u, v, how), shape), shape, np.result_type(a.dtype, b.dtype))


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
    picks = Traced(graph.take(dense.node, columns, shape), shape, dense.dtype)
    terms, made = real(entries.data.reshape(-1, *[1] * len(tail))) * picks, (matrix.shape[0], *tail)
    return typed(graph.scatter([(terms.node, rows)], made), made, terms.dtype)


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

            return typed(
                symmetric(times, graph.number(other.node)), other.shape, np.result_type(matrix.dtype, other.dtype)
            )
    return _product(left, right)


def _product(left: Any, right: Any) -> Traced:
    if is_sparse(left):
        return _sparse_times(left, real(right))
    if is_sparse(right):
        return _sparse_times(right.T, real(left).T).T
    a, b = real(left), real(right)
    if not a.ndim or not b.ndim or a.shape[-1] != b.shape[-min(b.ndim, 2)]:
        raise ValueError(f"shapes {a.shape} and {b.shape} do not fit a matrix product")
    row, column = ["row"][: a.ndim - 1], ["column"][: b.ndim - 1]
    first, second = range(2 - a.ndim, 0), range(2 - b.ndim, 0)
    out = [*max(first, second, key=len), *row, *column]
    return _contract(a, [*first, *row, "inner"], b, [*second, "inner", *column], out)


def _tensordot(a: Any, b: Any, axes: Any = 2) -> Traced:
    a, b = real(a), real(b)
    pair = (range(-axes, 0), range(axes)) if isinstance(axes, int | np.integer) else axes
    first, second = (normalize_axis_tuple(own, array.ndim) for own, array in zip(pair, (a, b), strict=True))
    if [a.shape[k] for k in first] != [b.shape[k] for k in second]:
        raise ValueError(f"shapes {a.shape} and {b.shape} do not fit a matrix product")
    right = [first[second.index(k)] if k in second else a.ndim + k for k in range(b.ndim)]
    return _contract(a, range(a.ndim), b, right, [label for label in (*range(a.ndim), *right) if label not in first])


def _dot(a: Any, b: Any, second_axis: int = -2) -> Any:
    if is_sparse(a) or is_sparse(b) or ({np.ndim(a), np.ndim(b)} == {1, 2} and second_axis == -2):
        return _matmul(a, b)
    a, b = real(a), real(b)
    return _tensordot(a, b, (-1, max(second_axis, -b.ndim))) if a.ndim and b.ndim else a * b


def _spelt_out(spec: str, arrays: list[Traced]) -> tuple[list[str], str]:
    """The labels of each operand and of the result, with letters for an ellipsis."""
    inputs, arrow, output = spec.replace(" ", "").partition("->")
    terms, spare = inputs.split(","), "".join(c for c in string.ascii_letters if c not in spec)
    if len(terms) != len(arrays):
        raise ValueError(f"np.einsum: {spec!r} does not fit {len(arrays)} operands")
    counts = [max(array.ndim + 3 - len(term), 0) * ("..." in term) for term, array in zip(terms, arrays, strict=True)]
    dots = spare[: max(counts)]
    output = output if arrow else "..." + "".join(sorted(c for c in inputs if c.isalpha() and inputs.count(c) == 1))
    terms = [term.replace("...", dots[len(dots) - count :]) for term, count in zip(terms, counts, strict=True)]
    return terms, output.replace("...", dots)


@implements(np.einsum)
def _einsum(spec: Any, *operands: Any, optimize: Any = False) -> Traced:
    if not isinstance(spec, str):
        raise TraceError("np.einsum needs its subscripts as a string")
    arrays = [*map(real, operands)]
    terms, output = _spelt_out(spec, arrays)
    if [*map(len, terms)] != [array.ndim for array in arrays] or len(set(output) & set("".join(terms))) < len(output):
        raise ValueError(f"np.einsum: {spec!r} does not fit shapes {[array.shape for array in arrays]}")
    if len(arrays) == 1 and set(output) == set(terms[0]):  # NumPy gives a view
        return arrays[0].rearranged(lambda a: np.einsum(spec, a)) if output else arrays[0].copy()
    for k, term in enumerate(terms):
        if (once := "".join(dict.fromkeys(term))) != term:
            arrays[k], terms[k] = _einsum(f"{term}->{once}", arrays[k]), once
    if len(arrays) == 1:
        terms, arrays = [*terms, ""], [*arrays, real(True)]
    found, labels = arrays[0], terms[0]
    for k in range(1, len(arrays)):
        later = "".join(terms[k + 1 :]) + output
        kept = output if k == len(arrays) - 1 else "".join(c for c in dict.fromkeys(labels + terms[k]) if c in later)
        found, labels = _contract(found, labels, arrays[k], terms[k], kept), kept
    return found


implements(np.matmul)(_matmul)
implements(np.dot)(lambda a, b: _dot(a, b))
implements(np.inner)(lambda a, b: _dot(a, b, -1))
implements(np.tensordot)(_tensordot)
implements(np.linalg.matmul)(lambda x1, x2: lift(x1) @ x2)
implements(np.linalg.tensordot)(lambda x1, x2, *, axes=2: np.tensordot(lift(x1), x2, axes))
implements(("numpy", "matvec"))(lambda a, b: (lift(a) @ lift(b)[..., None])[..., 0])
