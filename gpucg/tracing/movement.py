"""The functions that move elements, make arrays, or ask about them."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_index

from .. import graph
from ..graph.maps import Rows, Strided, Table, listed, row_major, strided
from .errors import TraceError
from .symbolic import KINDS, Symbolic, call, implements, lift
from .tracer import Traced, by_numpy_only, is_traced, real, typed


@implements(np.concatenate)
def _concatenate(arrays: Sequence[Any], axis: int | None = 0, *, dtype: Any = None) -> Any:
    parts = [real(a).ravel() if axis is None else real(a) for a in arrays]
    parts = parts if dtype is None else [part.astype(dtype) for part in parts]
    axis = normalize_axis_index(axis or 0, parts[0].ndim)
    before, after = parts[0].shape[:axis], parts[0].shape[axis + 1 :]
    if any((part.shape[:axis], part.shape[axis + 1 :], part.ndim) != (before, after, parts[0].ndim) for part in parts):
        raise ValueError(f"shapes {[part.shape for part in parts]} cannot be joined")
    shape = (*before, sum(part.shape[axis] for part in parts), *after)
    node = graph.concat((part.node for part in parts), axis, shape)
    made = Traced(node, shape, np.result_type(*{part.dtype for part in parts}))
    if len(shape) < 2 or all(part.layout.flags.c_contiguous for part in parts):
        return made
    corners = np.concatenate([part.layout[(slice(2),) * len(shape)] for part in parts], axis)
    return made.ordered(corners.strides)


@implements(np.stack)
def _stack(arrays: Sequence[Any], axis: int = 0, *, dtype: Any = None) -> Any:
    parts = [*map(lift, arrays)]
    if len({part.shape for part in parts}) > 1:
        raise ValueError("all input arrays must have the same shape; pad rows of unequal length")
    if axis in (0, -1) and all(type(part) is Traced and not part.shape for part in parts) and dtype is None:
        return Traced(
            graph.chain(part.node for part in parts), (len(parts),), np.result_type(*{p.dtype for p in parts})
        )
    return np.concatenate([np.expand_dims(part, axis) for part in parts], axis, dtype=dtype)


@implements(np.hstack)
def _hstack(tup: Sequence[Any]) -> Any:
    parts = [np.atleast_1d(lift(a)) for a in tup]
    return np.concatenate(parts, min(parts[0].ndim - 1, 1))


implements(np.vstack)(lambda tup: np.concatenate([np.atleast_2d(lift(a)) for a in tup]))
implements(np.dstack)(lambda tup: np.concatenate([np.atleast_3d(lift(a)) for a in tup], 2))
implements(np.column_stack)(
    lambda tup: np.concatenate([a if a.ndim > 1 else a.reshape(-1, 1) for a in map(lift, tup)], 1)
)
implements(np.append)(lambda arr, values, axis=None: np.concatenate([lift(arr), lift(values)], axis))


@implements(np.insert)
def _insert(arr: Any, obj: Any, values: Any, axis: int | None = None) -> Any:
    arr, values = lift(arr), lift(values)
    own, new = np.arange(arr.size).reshape(arr.shape), arr.size + np.arange(values.size).reshape(values.shape)
    return np.append(arr, values.astype(arr.dtype))[np.insert(own, obj, new, axis)]


@implements(np.block)
def _block(arrays: Any) -> Any:
    leaves: list[Any] = []

    def numbered(nest: Any) -> Any:
        if isinstance(nest, list):
            return [*map(numbered, nest)]
        start = sum(leaf.size for leaf in leaves)
        leaves.append(lift(nest))
        return start + np.arange(leaves[-1].size).reshape(leaves[-1].shape)

    positions = np.block(numbered(arrays))
    return np.concatenate(leaves, None)[positions]


def _rolled(a: Traced, shift: Any, axis: Any) -> Traced:
    if a.is_known:
        return a.gathered(lambda positions: np.roll(positions, shift, axis))
    if axis is None:
        return _rolled(a.flatten(), shift, 0).reshape(a.shape)
    node = a.node
    for by, along in np.broadcast(shift, axis):
        node = graph.roll(node, normalize_axis_index(along, a.ndim), int(by))
    return Traced(node, a.shape, a.dtype).laid_out_like([a])


@implements(np.pad)
def _pad(array: Any, pad_width: Any, mode: str = "constant", *, constant_values: Any = 0) -> Any:
    array = lift(array)
    if mode not in ("constant", "edge", "wrap", "reflect", "symmetric"):
        raise TraceError(f"np.pad with mode={mode!r} is not supported")
    widths = np.broadcast_to(pad_width, (array.ndim, 2))
    if mode == "constant" and array.ndim > 1 and not is_traced(constant_values) and not np.any(constant_values):
        shape = tuple(int(length) for length in array.shape + widths.sum(1))
        inside = strided(int(widths[:, 0] @ row_major(shape)), array.shape, row_major(shape))
        return array.each_part(lambda part: Traced(graph.embed(part.node, inside, shape), shape, part.dtype))
    fills = np.broadcast_to(lift(constant_values) if is_traced(constant_values) else constant_values, widths.shape)
    for axis, (before, after) in enumerate(widths):
        if mode == "constant":
            shapes = ((*array.shape[:axis], int(width), *array.shape[axis + 1 :]) for width in (before, after))
            ends = [_full_like(array, fill, shape=own) for own, fill in zip(shapes, fills[axis], strict=True)]
        else:
            length = array.shape[axis]
            rows = np.pad(np.arange(length), (before, after), mode)  # type: ignore[call-overload]
            ends = [_rows(array, axis, own) for own in (rows[:before], rows[before + length :])]
        array = np.concatenate([ends[0], array, ends[1]], axis)
    return array


def _rows(a: Any, axis: int, rows: np.ndarray) -> Any:
    """`np.take`, without a position for every element if the rows are evenly spaced."""
    where = listed(rows, a.shape[axis])
    if not isinstance(where, Strided):
        return np.take(a, rows, axis)
    shape, strides = [*a.shape], [*row_major(a.shape)]
    offset, shape[axis], strides[axis] = where.offset * strides[axis], len(rows), sum(where.strides) * strides[axis]
    return a.each_part(lambda p: Traced(graph.view(p.node, strided(offset, shape, strides)), tuple(shape), p.dtype))


@implements(np.full_like, direct=True)
def _full_like(
    a: Any, fill_value: Any, dtype: Any = None, order: Any = "K", subok: bool = True, shape: Any = None
) -> Any:
    a, known = lift(a), lift(a).is_known
    shape = a.shape if shape is None else np.broadcast_shapes(shape)
    like = np.empty_like(_layout(a), order=order, shape=shape) if len(shape) > 1 else None

    def filled(part: Traced) -> Traced:
        if known and part.is_known and isinstance(value := part.known, np.ndarray):  # NumPy will do the sums on it
            made = Traced(np.broadcast_to(value.copy(), shape), shape)
        else:
            made = Traced(part.stretched(shape), shape, part.dtype)
        made.scalar = False
        return made if like is None else made.ordered(like.strides)

    return lift(fill_value).astype(a.dtype if dtype is None else dtype).each_part(filled)


def _filled_with(value: float) -> Callable[..., Any]:
    def like(a: Any, dtype: Any = None, order: Any = "K", subok: bool = True, shape: Any = None) -> Any:
        fill = value if math.isfinite(value) or np.dtype(dtype or lift(a).dtype).kind in "fc" else 0
        return _full_like(a, fill, dtype, order, subok, shape)

    return like


def _layout(a: Any) -> np.ndarray:
    layouts: list[np.ndarray] = []
    lift(a).each_part(lambda part: layouts.append(part.layout) or part)  # type: ignore[func-returns-value]
    return layouts[0]


@implements(np.astype, direct=True)
def _astype(
    x: Any, dtype: Any, order: Any = "K", casting: Any = "unsafe", subok: bool = True, copy: bool = True
) -> Any:
    x, dtype = lift(x), np.dtype(dtype)
    if not np.can_cast(x.dtype, dtype, casting):
        raise TypeError(f"Cannot cast array data from {x.dtype!r} to {dtype!r} according to the rule {casting!r}")
    if dtype == x.dtype and not copy and order == "K":
        return x
    blank = np.zeros((), dtype)
    made = x.converted(dtype) if dtype.kind != "c" else next(k for k in KINDS if k.claims(blank)).widened(x, dtype)  # type: ignore[attr-defined]
    return made if order == "K" else made.copy(order)


@implements(np.bincount)
def _bincount(x: Any, weights: Any = None, minlength: int = 0) -> Any:
    if is_traced(x):
        x = lift(x)
        if not (x.is_known and minlength and x.ndim == 1):
            raise TraceError("np.bincount needs fixed bins, or bins from the data and minlength=; weights may vary")
        bins = np.take_along_axis(np.arange(minlength), x, 0)  # which refuses a bin beyond the last
        return np.sum(np.where(bins == np.arange(minlength)[:, None], weights, 0.0), 1)
    size, terms = len(np.bincount(x, minlength=minlength)), real(weights)
    if terms.shape != np.shape(x):
        raise ValueError(f"np.bincount has bins of shape {np.shape(x)} and weights of shape {terms.shape}")
    return Traced(graph.scatter([(terms.node, Rows(Table(np.asarray(x))))], (size,)), (size,))


def _add_at(a: Any, indices: Any, b: Any) -> None:
    if not isinstance(a, Symbolic):
        raise TraceError("np.add.at writes into a plain array; use np.zeros_like(x, shape=...)")
    if is_traced(indices):
        raise TraceError("np.add.at needs the same indices in every lane; use np.bincount with minlength=")
    positions = np.asarray(np.arange(a.size).reshape(a.shape)[indices])
    where = listed(positions, a.size)
    rows = where if isinstance(where, Rows) else Rows(Table(positions))
    sums = lift(b).each_part(
        lambda part: typed(
            graph.scatter([(part.stretched(positions.shape), rows)], a.shape),
            a.shape,
            np.promote_types(part.dtype, np.int64) if part.dtype.kind != "f" else part.dtype,
        )
    )
    if a.dtype.kind not in "fc" and sums.dtype.kind in "fc":
        raise TraceError("np.add.at rounds each term that it adds to integers; give the array dtype=float")
    call(np.add, a, sums, out=a, casting="unsafe")


def _split(function: Any) -> Callable[..., list[Any]]:
    def split(ary: Any, *args: Any, **options: Any) -> list[Any]:
        count = len(function(_layout(ary), *args, **options))
        return [_view(lambda a, k=k: function(a, *args, **options)[k])(ary) for k in range(count)]

    return split


def _view(function: Any) -> Callable[..., Any]:
    """NumPy shows where the elements go."""
    return lambda a, *args, **kw: lift(a).each_part(lambda part: part.rearranged(lambda b: function(b, *args, **kw)))


def _gather(function: Any) -> Callable[..., Any]:
    def gather(a: Any, *args: Any, **options: Any) -> Any:
        if is_traced([*args, *options.values()]):
            return by_numpy_only(function, (a, *args), options)
        return lift(a).each_part(lambda part: part.gathered(lambda b: function(b, *args, **options)))

    return gather


def _at_least(function: Any) -> Callable[..., Any]:
    return lambda *arys: _view(function)(*arys) if len(arys) == 1 else tuple(map(_view(function), arys))


@implements(np.broadcast_arrays, direct=True)
def _broadcast_arrays(*args: Any) -> tuple[Any, ...]:
    shape = np.broadcast_shapes(*map(np.shape, args))
    return tuple(a if np.shape(a) == shape else np.broadcast_to(a, shape) for a in args)


@implements(np.meshgrid, direct=True)
def _meshgrid(*xi: Any, copy: bool = True, sparse: bool = False, indexing: Any = "xy") -> tuple[Any, ...]:
    shapes = (a.shape for a in np.meshgrid(*(np.empty(np.size(x), bool) for x in xi), sparse=True, indexing=indexing))
    grids = [np.reshape(x, shape) for x, shape in zip(xi, shapes, strict=True)]
    return tuple(grid.copy() if copy else grid for grid in (grids if sparse else np.broadcast_arrays(*grids)))


@implements(np.copyto, direct=True)
def _copyto(dst: Any, src: Any, *, where: Any = True) -> None:
    np.positive(src if lift(src).dtype != bool else lift(src) + 0, out=dst, where=where, casting="unsafe")


@implements(np.fill_diagonal, direct=True)
def _fill_diagonal(a: Any, val: Any) -> None:
    count, values = min(a.shape), lift(val).ravel()
    a[(np.arange(count),) * a.ndim] = values[np.arange(count) % len(values)]


def _asking(function: Any) -> Callable[..., Any]:
    """About shapes and types alone."""

    def blank(a: Any) -> Any:
        return np.broadcast_to(np.zeros((), a.dtype), a.shape) if isinstance(a, Symbolic) else a

    return lambda *args, **options: function(*map(blank, args), **options)


_function: Any
_VIEWS = "squeeze expand_dims flip fliplr flipud rot90 swapaxes moveaxis rollaxis transpose matrix_transpose"
for _name in _VIEWS.split():
    implements(getattr(np, _name), direct=True)(_view(getattr(np, _name)))
for _function in (np.broadcast_to, np.diagonal, np.linalg.diagonal, np.linalg.matrix_transpose):
    implements(_function, direct=True)(_view(_function))
for _function in (np.take, np.take_along_axis, np.repeat, np.tile, np.delete, np.resize):
    implements(_function, direct=True)(_gather(_function))
for _function in (np.atleast_1d, np.atleast_2d, np.atleast_3d):
    implements(_function, direct=True)(_at_least(_function))
for _function in (np.split, np.array_split, np.hsplit, np.vsplit):
    implements(_function, direct=True)(_split(_function))
for _function in (np.shape, np.ndim, np.size, np.result_type, np.iscomplexobj, np.isrealobj, np.can_cast):
    implements(_function, direct=True)(_asking(_function))
for _function in (np.diag_indices_from, np.triu_indices_from, np.tril_indices_from):
    implements(_function, direct=True)(_asking(_function))
for _function, _value in ((np.zeros_like, 0), (np.ones_like, 1), (np.empty_like, math.nan)):
    implements(_function, direct=True)(_filled_with(_value))
implements(np.lib.stride_tricks.sliding_window_view, direct=True)(_gather(np.lib.stride_tricks.sliding_window_view))
implements(np.roll, direct=True)(lambda a, shift, axis=None: lift(a).each_part(lambda p: _rolled(p, shift, axis)))
implements(np.reshape, direct=True)(
    lambda a, shape=None, order="C", *, newshape=None: lift(a).reshape(
        newshape if shape is None else shape, order=order
    )
)
implements(np.ravel, direct=True)(lambda a, order="C": lift(a).ravel(order))
implements(np.copy, direct=True)(lambda a, order="K": lift(a).reshape(np.shape(a)).copy(order))
implements(np.real, direct=True)(lambda val: val)
implements(np.imag, direct=True)(lambda val: np.zeros_like(val)[()])
implements(np.add.at, direct=True)(_add_at)
implements(np.subtract.at, direct=True)(lambda a, indices, b: _add_at(a, indices, -lift(b)))
