"""NumPy's array functions on traced arrays."""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_index, normalize_axis_tuple

from ..base.names import look_up
from ..graph import nodes as graph
from ..graph.maps import row_major, strided
from .tracer import FUNCTIONS, Traced, TraceError, elementwise, lift


def _reduce(op: str, a: Any, axis: Any = None, dtype: Any = None, keepdims: bool = False) -> Traced:
    a = lift(a)
    axes = range(a.ndim) if axis is None else normalize_axis_tuple(axis, a.ndim)
    kept = [1 if k in axes else length for k, length in enumerate(a.shape)]
    strides = [0 if k in axes else stride for k, stride in enumerate(row_major(kept))]
    node = graph.fold(op, a.node, strided(0, a.shape, strides), math.prod(kept))
    return Traced(node, tuple(length for k, length in enumerate(kept) if keepdims or k not in axes))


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


def _matmul(left: Any, right: Any) -> Traced:
    a, b = lift(left), lift(right)
    if not a.ndim or not b.ndim or a.shape[-1] != b.shape[-min(b.ndim, 2)]:
        raise ValueError(f"shapes {a.shape} and {b.shape} do not fit a matrix product")
    for matrix, vector, transposed in ((a, b, False), (b, a, True)):
        if matrix.ndim == 2 and vector.ndim == 1 and matrix.node.op == "array":
            node = graph.matvec(matrix.node, vector.node, (matrix.shape[0], matrix.shape[1]), transposed)
            return Traced(node, (node.size,))
    if b.ndim == 1:
        return _sum(a * b, -1)
    return _sum(a[..., None] * (b if a.ndim == 1 else b[..., None, :, :]), -2)


def _dot(a: Any, b: Any) -> Any:
    a, b = lift(a), lift(b)
    if b.ndim > 2 and a.ndim > 1:
        raise TraceError("np.dot of such shapes is not supported; use @ or np.einsum")
    return _matmul(a, b) if a.ndim and b.ndim else a * b


def _einsum(spec: str, *operands: Any, optimize: Any = False) -> Any:
    inputs, arrow, output = spec.replace(" ", "").partition("->")
    terms = inputs.split(",")
    if "." in spec or any(len(set(term)) < len(term) for term in terms):
        raise TraceError("np.einsum with an ellipsis or a repeated index in one operand is not supported")
    letters = sorted(set("".join(terms)))
    output = output if arrow else "".join(c for c in letters if inputs.count(c) == 1)
    order = [*output, *(c for c in letters if c not in output)]
    aligned = [
        lift(operand).transpose([term.index(c) for c in order if c in term])[
            tuple(slice(None) if c in term else None for c in order)
        ]
        for term, operand in zip(terms, operands, strict=True)
    ]
    return _sum(reduce(lambda a, b: a * b, aligned), tuple(range(len(output), len(order))))


def _moved(a: Traced, source: int, destination: int) -> Traced:
    return a.rearranged(lambda layout: np.moveaxis(layout, source, destination))


def _concatenate(arrays: Sequence[Any], axis: int | None = 0) -> Traced:
    parts = [lift(a).ravel() if axis is None else _moved(lift(a), axis, 0) for a in arrays]
    if len({part.shape[1:] for part in parts}) != 1:
        raise ValueError(f"shapes {[np.shape(a) for a in arrays]} cannot be joined")
    shape = (sum(map(len, parts)), *parts[0].shape[1:])
    return _moved(Traced(graph.concat(part.node for part in parts), shape), 0, axis or 0)


def _stack(arrays: Sequence[Any], axis: int = 0) -> Traced:
    return _moved(_concatenate([lift(a)[None] for a in arrays]), 0, axis)


def _hstack(arrays: Sequence[Any]) -> Traced:
    parts = [lift(a).rearranged(np.atleast_1d) for a in arrays]
    return _concatenate(parts, min(parts[0].ndim - 1, 1))


def _along(change: Callable[[Traced], Any], a: Any, axis: int | None) -> Traced:
    """Apply `change`, which works on the first axis, along another."""
    return lift(change(lift(a).ravel()) if axis is None else _moved(change(_moved(lift(a), axis, 0)), 0, axis))


def _cumsum(a: Traced, axis: int | None = None) -> Traced:
    def first_axis(b: Traced) -> Traced:
        columns = b.reshape(len(b), -1).T
        return _stack([Traced(graph.scan(c.node), c.shape) for c in columns], 1).reshape(b.shape)

    return _along(first_axis, a, axis)


def _diff(a: Traced, n: int = 1, axis: int = -1, prepend: Any = None, append: Any = None) -> Traced:
    axis = normalize_axis_index(axis, lift(a).ndim)
    edge = tuple(1 if k == axis else length for k, length in enumerate(lift(a).shape))
    parts = [lift(part) for part in (prepend, a, append) if part is not None]
    a = _concatenate([part if part.ndim else Traced(part.stretched(edge), edge) for part in parts], axis)
    for _ in range(n):
        a = _along(lambda b: b[1:] - b[:-1], a, axis)
    return a


def _roll(a: Traced, shift: Any, axis: Any = None) -> Traced:
    if np.ndim(shift) or np.ndim(axis):
        return a.gathered(lambda positions: np.roll(positions, shift, axis))

    def first_axis(b: Traced) -> Traced:
        cut = -shift % max(len(b), 1)
        return _concatenate([b[cut:], b[:cut]])

    return _along(first_axis, a, axis).reshape(a.shape)


def _pad(array: Traced, pad_width: Any, mode: str = "constant", constant_values: Any = 0) -> Traced:
    if mode in ("edge", "wrap", "reflect", "symmetric"):
        return array.gathered(lambda positions: np.pad(positions, pad_width, mode))  # type: ignore[call-overload]
    if mode != "constant":
        raise TraceError(f"np.pad with mode={mode!r} is not supported")
    widths, fills = (np.broadcast_to(v, (array.ndim, 2)) for v in (pad_width, constant_values))
    for axis in range(array.ndim):
        before, after = (
            _full_like(array, fill, shape=(*array.shape[:axis], int(width), *array.shape[axis + 1 :]))
            for width, fill in zip(widths[axis], fills[axis], strict=True)
        )
        array = _concatenate([before, array, after], axis)
    return array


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
        "any": lambda a, axis=None: _max(a != 0, axis) > 0,
        "all": lambda a, axis=None: _max(a == 0, axis) <= 0,
        "nansum": lambda a, axis=None: _sum(_where(np.isnan(a), 0.0, a), axis),
        "mean": _mean,
        "average": _average,
        "var": _var,
        "std": lambda *args, **kwargs: np.sqrt(_var(*args, **kwargs)),
        "norm": _norm,
        "matmul": _matmul,
        "dot": _dot,
        "vdot": lambda a, b: _matmul(lift(a).ravel(), lift(b).ravel()),
        "inner": lambda a, b: _dot(a, lift(b).T),
        "outer": lambda a, b: lift(a).reshape(-1, 1) * lift(b).ravel(),
        "vecdot": lambda a, b, axis=-1: _sum(lift(a) * b, axis),
        "cross": _cross,
        "convolve": _convolve,
        "einsum": _einsum,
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
