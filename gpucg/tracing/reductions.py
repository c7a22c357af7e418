"""Sums and their like, along any axes."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from .. import graph
from . import dtypes
from .errors import TraceError
from .symbolic import implements, lift
from .tracer import Traced, real, typed


def _axes(a: Any, axis: Any) -> tuple[int, ...]:
    return tuple(range(a.ndim)) if axis is None or not a.ndim else normalize_axis_tuple(axis, a.ndim)


def _reduce(op: str, a: Traced, axis: Any, keepdims: bool, dtype: np.dtype, negated: bool = False) -> Traced:
    axes = _axes(a, axis)
    kept = tuple(1 if k in axes else length for k, length in enumerate(a.shape))
    shape = kept if keepdims else tuple(length for k, length in enumerate(a.shape) if k not in axes)
    node = -graph.reduce(op, -a.node, axes) if negated else graph.reduce(op, a.node, axes)
    made = typed(graph.reshape(node, shape), shape, dtype)
    if len(shape) < 2 or not a.size:
        return made
    first = slice(1) if keepdims else 0
    return made.laid_out_like([a.layout[tuple(first if k in axes else slice(None) for k in range(a.ndim))]])


def _total(
    op: str,
    a: Any,
    axis: Any = None,
    dtype: Any = None,
    *,
    keepdims: bool = False,
    initial: Any = None,
    where: Any = True,
) -> Any:
    a = real(a) if dtype is None else real(a).astype(dtype, copy=False)
    made = dtypes.of_sums(a.dtype) if dtype is None else a.dtype
    found = _reduce(op, a if where is True else real(np.where(where, a, op == "mul")), axis, keepdims, made)
    return found if initial is None else found + initial if op == "add" else found * initial


def _extreme(
    least: bool, a: Any, axis: Any = None, *, keepdims: bool = False, initial: Any = None, where: Any = True
) -> Any:
    a = real(a)
    if initial is None and (where is not True or not all(a.shape[k] for k in _axes(a, axis))):
        raise ValueError("a reduction to the largest or least has no identity, so it needs elements or `initial`")
    terms = a if where is True else real(np.where(where, a, initial))
    found = _reduce("maximum", terms, axis, keepdims, terms.dtype, negated=least)
    return found if initial is None else (np.minimum if least else np.maximum)(found, initial)


def _count(a: Any, axis: Any, keepdims: bool, where: Any) -> Any:
    if where is True:
        return math.prod(a.shape[k] for k in _axes(a, axis))
    return np.sum(np.broadcast_to(where, a.shape), axis, keepdims=keepdims)


def _over(total: Any, count: Any) -> Any:
    return (total / count).astype(total.dtype, copy=False) if total.dtype.kind in "fc" else total / count


@implements(np.mean)
def _mean(a: Any, axis: Any = None, dtype: Any = None, *, keepdims: bool = False, where: Any = True) -> Any:
    a = lift(a)
    mean = _over(np.sum(a, axis, dtype, keepdims=keepdims, where=where), _count(a, axis, keepdims, where))
    return mean if dtype is None else mean.astype(dtype, copy=False)


@implements(np.var)
def _var(a: Any, axis: Any = None, *, ddof: float = 0, keepdims: bool = False, where: Any = True) -> Any:
    a = lift(a)
    total = np.sum(abs(a - _mean(a, axis, keepdims=True, where=where)) ** 2, axis, keepdims=keepdims, where=where)
    count = _count(a, axis, keepdims, where) - ddof
    return _over(total, max(count, 0) if where is True else np.maximum(count, 0))


@implements(np.std)
def _std(a: Any, axis: Any = None, *, ddof: float = 0, keepdims: bool = False, where: Any = True) -> Any:
    return np.sqrt(_var(a, axis, ddof=ddof, keepdims=keepdims, where=where))


@implements(np.any)
def _any(a: Any, axis: Any = None, *, keepdims: bool = False, where: Any = True) -> Any:
    return np.sum(lift(a) != 0, axis, keepdims=keepdims, where=where) > 0


@implements(np.all)
def _all(a: Any, axis: Any = None, *, keepdims: bool = False, where: Any = True) -> Any:
    return np.sum(lift(a) == 0, axis, keepdims=keepdims, where=where) < 1


@implements(np.average)
def _average(a: Any, axis: Any = None, weights: Any = None, returned: bool = False, *, keepdims: bool = False) -> Any:
    a = lift(a)
    if weights is None and not returned:
        return np.mean(a, axis, keepdims=keepdims)
    weights = np.ones(a.shape) if weights is None else lift(weights)
    if weights.shape != a.shape:
        if axis is None or np.ndim(axis) or weights.shape != (a.shape[axis],):
            raise TraceError("np.average needs weights of the array's own shape, or along one axis")
        weights = np.broadcast_to(weights.reshape(-1, *[1] * (a.ndim - 1 - axis % a.ndim)), a.shape)
    weights = weights if weights.dtype.kind in "fc" else weights.astype(float)
    total = np.sum(weights, axis, keepdims=keepdims)
    mean = np.sum(a * weights, axis, keepdims=keepdims) / total
    return (mean, total) if returned else mean


_STARTS: dict[Any, float] = {np.max: -math.inf, np.amax: -math.inf, np.min: math.inf, np.amin: math.inf}
SKIPPING = frozenset({np.sum, np.prod, np.mean, np.var, np.std, np.any, np.all, *_STARTS})
WITHOUT_NAN = {getattr(np, f"nan{f.__name__}"): f for f in (np.sum, np.prod, np.mean, np.var, np.std, np.max, np.min)}


def skipping(function: Any, a: Any, keep: Any, *args: Any, **options: Any) -> Any:
    """One of `SKIPPING`, of the elements that are kept. The largest or least of none is NaN."""
    if function not in _STARTS or "initial" in options:
        return function(a, *args, where=keep, **options)
    found = function(np.where(keep, a, _STARTS[function]), *args, **options)
    return np.where(np.any(np.broadcast_to(keep, a.shape), *args, **options), found, np.nan)[()]


def _ignoring_nan(function: Any) -> Callable[..., Any]:
    return lambda a, *args, **options: skipping(function, lift(a), ~np.isnan(lift(a)), *args, **options)


@implements(np.cumsum)
def _cumsum(a: Any, axis: int | None = None, dtype: Any = None) -> Any:
    a = real(a) if dtype is None else real(a).astype(dtype, copy=False)
    last: Any = a.ravel() if axis is None else np.moveaxis(np.atleast_1d(a), axis, -1)
    sums: Any = typed(graph.cumsum(last.node), last.shape, dtypes.of_sums(a.dtype) if dtype is None else a.dtype)
    return sums if axis is None else np.moveaxis(sums, -1, axis).copy().laid_out_like([a])


def accumulate(ufunc: Any, a: Any, axis: int = 0) -> Any:
    """By doubling: after each round an element has taken in twice as many."""
    a, reach = np.moveaxis(lift(a), axis, 0).copy(), 1
    while reach < len(a):
        a, reach = np.concatenate([a[:reach], ufunc(a[:-reach], a[reach:])]), 2 * reach
    return np.moveaxis(a, 0, axis)


@implements(np.cumprod)
def _cumprod(a: Any, axis: int | None = None) -> Any:
    a = lift(a).astype(dtypes.of_sums(lift(a).dtype))
    return accumulate(np.multiply, a.ravel() if axis is None else a, axis or 0)


def shifted(a: Any, axis: Any) -> tuple[Any, Any]:
    """`a` less about its largest, and what was taken away. That is a whole number, so it has no slope to cancel."""
    top = np.floor(np.max(a, axis, keepdims=True))
    top = np.where(np.isfinite(top), top, 0)
    return a - top, top


def log_sum_exp(a: Any, axis: Any = 0, *, keepdims: bool = False, weights: Any = None) -> Any:
    a = lift(a)
    if weights is None:
        gaps, top = shifted(a, axis)
        terms = np.exp(gaps)
    else:  # a term of no weight must not set the scale, and keeps its slope by that weight
        top = shifted(np.where(lift(weights) == 0, -np.inf, a), axis)[1]
        terms = weights * np.exp(np.minimum(a - top, 80))
    total = np.log(np.sum(terms, axis, keepdims=keepdims))
    return total + top.reshape(total.shape)


@implements(np.linalg.norm)
def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    x = lift(x)
    x = x if x.dtype.kind in "fc" else x.astype(float)
    axes = _axes(x, axis)
    if ord is None or ord == ("fro" if len(axes) == 2 else 2):
        return np.sqrt(np.sum(abs(x) ** 2 if x.dtype.kind == "c" else x * x, axis, keepdims=keepdims))
    if len(axes) == 2 and ord in (1, -1, np.inf, -np.inf):
        sums = np.sum(abs(x), axes[ord not in (1, -1)], keepdims=True)
        return (np.max if ord > 0 else np.min)(sums, axes, keepdims=keepdims)
    if len(axes) != 1 or isinstance(ord, str):
        raise TraceError(f"np.linalg.norm with ord={ord!r} is not supported for this shape")
    return _vector_norm(x, axis=axis, keepdims=keepdims, ord=ord)


@implements(np.linalg.vector_norm)
def _vector_norm(x: Any, *, axis: Any = None, keepdims: bool = False, ord: Any = 2) -> Any:
    size = abs(lift(x) * 1.0)
    if isinstance(ord, int | float) and ord in (0, 2, np.inf, -np.inf):
        if ord == 2:
            return np.sqrt(np.sum(size**2, axis, keepdims=keepdims))
        terms = size if ord else (size != 0).astype(size.dtype)
        return (np.sum if ord == 0 else np.max if ord > 0 else np.min)(terms, axis, keepdims=keepdims)
    return np.sum(size**ord, axis, keepdims=keepdims) ** (1 / ord)


def _along_the_first(function: Any) -> Callable[..., Any]:
    return lambda a, axis=0, **options: function(lift(a), axis, **options)


implements(np.sum)(partial(_total, "add"))
implements(np.prod)(partial(_total, "mul"))
implements(np.max, np.amax)(partial(_extreme, False))
implements(np.min, np.amin)(partial(_extreme, True))
implements(np.logaddexp.reduce)(log_sum_exp)
implements(np.ptp)(
    lambda a, axis=None, *, keepdims=False: np.max(a, axis, keepdims=keepdims) - np.min(a, axis, keepdims=keepdims)
)
implements(np.count_nonzero)(lambda a, axis=None, *, keepdims=False: np.sum(lift(a) != 0, axis, keepdims=keepdims))
for _function, _plain in WITHOUT_NAN.items():
    implements(_function)(_ignoring_nan(_plain))
for _method, _function in {
    np.add.reduce: np.sum,
    np.multiply.reduce: np.prod,
    np.maximum.reduce: np.max,
    np.minimum.reduce: np.min,
    np.logical_or.reduce: np.any,
    np.logical_and.reduce: np.all,
    np.add.accumulate: np.cumsum,
    np.multiply.accumulate: np.cumprod,
}.items():
    implements(_method)(_along_the_first(_function))
for _ufunc in (np.maximum, np.minimum, np.logaddexp):
    implements(_ufunc.accumulate)(partial(accumulate, _ufunc))
