"""NumPy's array functions on traced arrays."""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_index, normalize_axis_tuple

from .. import graph
from ..base.names import look_up
from ..graph.maps import Rows, Strided, Table, listed, row_major, strided
from .recording import TraceError
from .tracer import FUNCTIONS, Traced, elementwise, lift, refuse_traced_index


def _reduce(op: str, a: Any, axis: Any = None, dtype: Any = None, keepdims: bool = False) -> Traced:
    a = lift(a)
    axes = range(a.ndim) if axis is None else normalize_axis_tuple(axis, a.ndim)
    shape = tuple(1 if k in axes else length for k, length in enumerate(a.shape) if keepdims or k not in axes)
    return Traced(graph.reduce(op, a.node, axes), shape)


_sum, _prod, _max = (partial(_reduce, op) for op in ("add", "mul", "maximum"))


def _min(a: Any, axis: Any = None, keepdims: bool = False) -> Any:
    return -_max(-lift(a), axis, keepdims=keepdims)


def _mean(a: Any, axis: Any = None, dtype: Any = None, keepdims: bool = False) -> Any:
    total = _sum(a, axis, keepdims=keepdims)
    return total / (lift(a).size // total.size)


def _var(a: Any, axis: Any = None, *, ddof: int = 0, keepdims: bool = False) -> Any:
    total = _sum((a - _mean(a, axis, keepdims=True)) ** 2, axis, keepdims=keepdims)
    return total / (a.size // total.size - ddof)


def _average(a: Any, axis: Any = None, weights: Any = None) -> Any:
    if weights is not None and np.shape(weights) != np.shape(a):
        raise TraceError("np.average needs weights of the array's own shape")
    return _mean(a, axis) if weights is None else _sum(a * weights, axis) / _sum(weights, axis)


def _norm(x: Traced, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    of_matrix = (x.ndim if axis is None else np.size(axis)) > 1
    if ord is None or ord == "fro" or (ord == 2 and not of_matrix):
        return np.sqrt(_sum(x * x, axis, keepdims=keepdims))
    if of_matrix or ord == 0:
        raise TraceError(f"np.linalg.norm with ord={ord!r} is not supported for this shape")
    if abs(ord) == np.inf:
        return (_max if ord > 0 else _min)(abs(x), axis, keepdims=keepdims)
    return _sum(abs(x) ** ord, axis, keepdims=keepdims) ** (1 / ord)


def _moved(a: Traced, source: int, destination: int) -> Traced:
    return a.rearranged(lambda layout: np.moveaxis(layout, source, destination))


def _concatenate(arrays: Sequence[Any], axis: int | None = 0) -> Traced:
    parts = [lift(a).ravel() if axis is None else lift(a) for a in arrays]
    axis = normalize_axis_index(axis or 0, parts[0].ndim)
    before, after = parts[0].shape[:axis], parts[0].shape[axis + 1 :]
    if any((part.shape[:axis], part.shape[axis + 1 :], part.ndim) != (before, after, parts[0].ndim) for part in parts):
        raise ValueError(f"shapes {[np.shape(a) for a in arrays]} cannot be joined")
    shape = (*before, sum(part.shape[axis] for part in parts), *after)
    return Traced(graph.concat((part.node for part in parts), axis, shape), shape)


def _stack(arrays: Sequence[Any], axis: int = 0) -> Traced:
    return _concatenate([lift(a).rearranged(lambda layout: np.expand_dims(layout, axis)) for a in arrays], axis)


def _hstack(arrays: Sequence[Any]) -> Traced:
    parts = [lift(a).rearranged(np.atleast_1d) for a in arrays]
    return _concatenate(parts, min(parts[0].ndim - 1, 1))


def _along(a: Traced, axis: int, part: slice) -> Traced:
    return a[(slice(None),) * axis + (part,)]


def _cumsum(a: Traced, axis: int | None = None) -> Traced:
    last = lift(a).ravel() if axis is None else _moved(lift(a), axis, -1)
    return _moved(Traced(graph.cumsum(last.node), last.shape), -1, axis or 0)


def _diff(a: Traced, n: int = 1, axis: int = -1, prepend: Any = None, append: Any = None) -> Traced:
    axis = normalize_axis_index(axis, lift(a).ndim)
    edge = tuple(1 if k == axis else length for k, length in enumerate(lift(a).shape))
    parts = [lift(part) for part in (prepend, a, append) if part is not None]
    a = _concatenate([part if part.ndim else Traced(part.stretched(edge), edge) for part in parts], axis)
    for _ in range(n):
        a = _along(a, axis, np.s_[1:]) - _along(a, axis, np.s_[:-1])
    return a


def _roll(a: Traced, shift: Any, axis: Any = None) -> Traced:
    if axis is None:
        return _roll(a.ravel(), shift, 0).reshape(a.shape)
    node = a.node
    for by, along in np.broadcast(shift, axis):
        node = graph.roll(node, normalize_axis_index(along, a.ndim), int(by))
    return Traced(node, a.shape)


def _pad(array: Traced, pad_width: Any, mode: str = "constant", constant_values: Any = 0, **others: Any) -> Traced:
    if others:
        raise TraceError(f"np.pad with {', '.join(others)} is not supported")
    if mode in ("edge", "wrap", "reflect", "symmetric"):
        for axis, (before, after) in enumerate(np.broadcast_to(pad_width, (array.ndim, 2))):
            length = array.shape[axis]
            rows = np.pad(np.arange(length), (before, after), mode)  # type: ignore[call-overload]
            first, last = (_rows(array, axis, own) for own in (rows[:before], rows[before + length :]))
            array = _concatenate([first, array, last], axis)
        return array
    if mode != "constant":
        raise TraceError(f"np.pad with mode={mode!r} is not supported")
    widths, fills = (np.broadcast_to(v, (array.ndim, 2)) for v in (pad_width, constant_values))
    if array.ndim > 1 and not isinstance(constant_values, Traced) and not fills.any():
        shape = np.pad(array.layout, pad_width).shape
        inside = strided(int(widths[:, 0] @ row_major(shape)), array.shape, row_major(shape))
        return Traced(graph.embed(array.node, inside, shape), shape)
    for axis in range(array.ndim):
        before, after = (
            _full_like(array, fill, shape=(*array.shape[:axis], int(width), *array.shape[axis + 1 :]))
            for width, fill in zip(widths[axis], fills[axis], strict=True)
        )
        array = _concatenate([before, array, after], axis)
    return array


def _rows(a: Traced, axis: int, rows: np.ndarray) -> Traced:
    """`np.take`, without a position for every element if the rows are evenly spaced."""
    where = listed(rows, a.shape[axis])
    if not isinstance(where, Strided):
        return a.gathered(lambda positions: positions.take(rows, axis))
    shape, strides = [*a.shape], [*row_major(a.shape)]
    offset, shape[axis], strides[axis] = where.offset * strides[axis], len(rows), sum(where.strides) * strides[axis]
    return Traced(graph.view(a.node, strided(offset, shape, strides)), tuple(shape))


def _full_like(a: Traced, fill_value: Any, dtype: Any = None, shape: Any = None) -> Traced:
    shape = a.shape if shape is None else np.broadcast_shapes(shape)
    return Traced(lift(fill_value).stretched(shape), shape)


def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    for bound, limit in ((a_min, np.maximum), (min, np.maximum), (a_max, np.minimum), (max, np.minimum)):
        a = a if bound is None else limit(a, bound)
    return a


def _where(condition: Any, *branches: Any) -> Traced:
    if len(branches) != 2:
        raise TraceError("np.where needs a condition and two values")
    return elementwise(partial(graph.apply, "where"), condition, *branches)


def _trapezoid(y: Any, x: Any = None, dx: Any = 1.0) -> Traced:
    return _sum((dx if x is None else _diff(x)) * (y[..., 1:] + y[..., :-1]) / 2, -1)


def _cross(a: Any, b: Any) -> Any:
    a, b = lift(a), lift(b)
    if a.shape[-1:] != (3,) or b.shape[-1:] != (3,):
        raise TraceError("np.cross needs vectors of three elements")
    return _stack([a[..., k - 2] * b[..., k - 1] - a[..., k - 1] * b[..., k - 2] for k in range(3)], -1)


def _convolve(a: Any, v: Any, mode: str = "full") -> Any:
    """A sum of shifted copies of the longer array, which suits a short stencil."""
    short, long = sorted((lift(a).ravel(), lift(v).ravel()), key=len)
    m, n = len(short), len(long)
    first, size = look_up(
        "mode", mode, {"full": (0, n + m - 1), "same": ((m - 1) // 2, n), "valid": (m - 1, n - m + 1)}
    )
    wide = _pad(long, m - 1)
    return sum(short[k] * wide[first + m - 1 - k :][:size] for k in range(m))


def _diag(v: Traced) -> Any:
    return v.diagonal() if v.ndim == 2 else _where(np.eye(len(v)), v, 0.0)


def _bincount(x: Any, weights: Any = None, minlength: int = 0) -> Traced:
    if isinstance(x, Traced):
        raise TraceError("np.bincount needs fixed bins; only its weights may depend on x")
    size, terms = len(np.bincount(x, minlength=minlength)), lift(weights)
    if terms.shape != np.shape(x):
        raise ValueError(f"np.bincount has bins of shape {np.shape(x)} and weights of shape {terms.shape}")
    return Traced(graph.scatter([(terms.node, Rows(Table(np.asarray(x))))], (size,)), (size,))


def _add_at(a: Any, indices: Any, b: Any) -> None:
    if not isinstance(a, Traced):
        raise TraceError("np.add.at writes into a plain array; use np.zeros_like(x, shape=...)")
    refuse_traced_index(indices)
    positions = np.asarray(np.arange(a.size).reshape(a.shape)[indices])
    where = listed(positions, a.size)
    rows = where if isinstance(where, Rows) else Rows(Table(positions))
    a += Traced(graph.scatter([(lift(b).stretched(positions.shape), rows)], a.shape), a.shape)


def _sinc(x: Traced) -> Traced:
    return _where(x == 0, 1.0, np.sin(np.pi * x) / (np.pi * x))


def _split(a: Traced, sections: Any, axis: int = 0) -> list[Traced]:
    count = len(np.split(a.layout, sections, axis))
    return [a.rearranged(lambda layout, k=k: np.split(layout, sections, axis)[k]) for k in range(count)]  # type: ignore[misc]


def _by_numpy(name: str, how: Callable[..., Traced]) -> Callable[..., Traced]:
    """A function that only moves elements: NumPy shows where they go."""
    return lambda a, *args, **kwargs: how(lift(a), lambda b: getattr(np, name)(b, *args, **kwargs))


_VIEWS = "squeeze expand_dims flip swapaxes moveaxis transpose atleast_1d atleast_2d broadcast_to diagonal"
FUNCTIONS.update({name: _by_numpy(name, Traced.rearranged) for name in _VIEWS.split()})
FUNCTIONS.update({name: _by_numpy(name, Traced.gathered) for name in ("take", "repeat", "tile", "delete")})
FUNCTIONS.update(
    {
        "sum": _sum,
        "prod": _prod,
        "max": _max,
        "amax": _max,
        "min": _min,
        "amin": _min,
        "add.reduce": partial(_sum, axis=0),
        "multiply.reduce": partial(_prod, axis=0),
        "maximum.reduce": partial(_max, axis=0),
        "minimum.reduce": partial(_min, axis=0),
        "add.accumulate": partial(_cumsum, axis=0),
        "add.at": _add_at,
        "bincount": _bincount,
        "any": lambda a, axis=None: _max(a != 0, axis) > 0,
        "all": lambda a, axis=None: _max(a == 0, axis) <= 0,
        "nansum": lambda a, axis=None: _sum(_where(np.isnan(a), 0.0, a), axis),
        "mean": _mean,
        "average": _average,
        "var": _var,
        "std": lambda *args, **kwargs: np.sqrt(_var(*args, **kwargs)),
        "norm": _norm,
        "outer": lambda a, b: lift(a).reshape(-1, 1) * lift(b).ravel(),
        "vecdot": lambda a, b, axis=-1: _sum(lift(a) * b, axis),
        "cross": _cross,
        "convolve": _convolve,
        "diag": _diag,
        "trace": lambda a: _sum(a.diagonal(), -1),
        "triu": lambda m, k=0: _where(np.triu(np.ones(m.shape), k), m, 0.0),
        "tril": lambda m, k=0: _where(np.tril(np.ones(m.shape), k), m, 0.0),
        "polyval": lambda p, x: reduce(lambda total, c: total * x + c, p, lift(0.0)),
        "trapezoid": _trapezoid,
        "sinc": _sinc,
        "cumsum": _cumsum,
        "diff": _diff,
        "roll": _roll,
        "pad": _pad,
        "split": _split,
        "concatenate": _concatenate,
        "append": lambda a, values, axis=None: _concatenate([a, values], axis),
        "stack": _stack,
        "hstack": _hstack,
        "vstack": lambda arrays: _concatenate([lift(a).rearranged(np.atleast_2d) for a in arrays]),
        "column_stack": lambda arrays: _concatenate([lift(a).reshape(len(a), -1) for a in arrays], 1),
        "where": _where,
        "clip": _clip,
        "reshape": Traced.reshape,
        "ravel": Traced.ravel,
        "copy": Traced.copy,
        "real": lambda a: a,
        "full_like": _full_like,
        "zeros_like": lambda a, dtype=None, shape=None: _full_like(a, 0.0, shape=shape),
        "empty_like": lambda a, dtype=None, shape=None: _full_like(a, np.nan, shape=shape),
        "ones_like": lambda a, dtype=None, shape=None: _full_like(a, 1.0, shape=shape),
        "shape": lambda a: a.shape,
        "ndim": lambda a: a.ndim,
        "size": lambda a, axis=None: np.size(a.layout, axis),
    }
)
