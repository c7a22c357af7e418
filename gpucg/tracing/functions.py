"""NumPy's functions that are made of others."""

from collections.abc import Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_index, normalize_axis_tuple

from .. import graph
from ..base.names import look_up
from ..graph import Node
from .errors import TraceError
from .recording import active
from .selections import places
from .symbolic import implements, lift
from .tracer import elementwise, is_traced, real

FEW_KNOTS = 4  # so few are all tried


@implements(np.where)
def _where(condition: Any, *branches: Any) -> Any:
    if not branches:
        return places(condition)
    if len(branches) != 2:
        raise ValueError("either both or neither of x and y should be given")
    dtype = np.result_type(*(a if type(a) in (float, int) else real(a).dtype for a in branches))
    found = elementwise(partial(graph.apply, "where"), condition, *branches, dtype=dtype, fit=dtype.kind == "b")
    found.scalar = False
    return found


@implements(np.select)
def _select(condlist: Sequence[Any], choicelist: Sequence[Any], default: Any = 0) -> Any:
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = np.where(lift(condition), choice, default)
    return default


@implements(np.clip, np._core.umath.clip)  # type: ignore[attr-defined]
def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    found = a = lift(a)
    for bound, limit in ((a_min, np.maximum), (min, np.maximum), (a_max, np.minimum), (max, np.minimum)):
        found = found if bound is None else limit(found, bound)
    return a.copy() if found is a else found


@implements(np.round, np.around)
def _round(a: Any, decimals: int = 0) -> Any:
    scale = 10.0 ** abs(decimals)
    return (np.rint(a * scale) / scale if decimals >= 0 else np.rint(a / scale) * scale).astype(a.dtype)


@implements(np.nan_to_num)
def _nan_to_num(x: Any, *, nan: Any = 0.0, posinf: Any = None, neginf: Any = None) -> Any:
    x = real(x)
    if x.dtype.kind != "f":
        return x.copy()
    largest = float(np.finfo(x.dtype).max)
    ends = [largest if posinf is None else posinf, -largest if neginf is None else neginf]
    return _select([np.isnan(x), x == np.inf, x == -np.inf], [nan, *ends], x)[()]


@implements(np.isclose)
def _isclose(a: Any, b: Any, rtol: Any = 1e-5, atol: Any = 1e-8, equal_nan: bool = False) -> Any:
    a, b = lift(a) * 1.0, lift(b) * 1.0
    close = (abs(a - b) <= atol + rtol * abs(b)) & np.isfinite(b) | (a == b)
    return close | np.isnan(a) & np.isnan(b) if equal_nan else close


def _along(a: Any, axis: int, start: int | None, stop: int | None) -> Any:
    return a[(slice(None),) * axis + (slice(start, stop),)]


@implements(np.diff)
def _diff(a: Any, n: int = 1, axis: int = -1, prepend: Any = None, append: Any = None) -> Any:
    a = lift(a)
    axis = normalize_axis_index(axis, a.ndim)
    if n and (prepend is not None or append is not None):
        edge = tuple(1 if k == axis else length for k, length in enumerate(a.shape))
        parts = [lift(part) for part in (prepend, a, append) if part is not None]
        a = np.concatenate([part if part.ndim else np.broadcast_to(part, edge) for part in parts], axis)
    for _ in range(n):
        a = (np.not_equal if a.dtype == bool else np.subtract)(_along(a, axis, 1, None), _along(a, axis, None, -1))
    return a


@implements(np.gradient)
def _gradient(f: Any, *varargs: Any, axis: Any = None, edge_order: int = 1) -> Any:
    f = lift(f)
    f = f if f.dtype.kind in "fc" else f.astype(float)
    axes = range(f.ndim) if axis is None else normalize_axis_tuple(axis, f.ndim)
    spacings = (varargs or (1.0,)) * (len(axes) if len(varargs) < 2 else 1)
    if edge_order not in (1, 2) or any(f.shape[k] <= edge_order for k in axes):
        raise ValueError("np.gradient takes an edge_order of 1 or 2, and more elements than that along each axis")
    slopes = [_slopes(f, k, spacing, edge_order).astype(f.dtype) for k, spacing in zip(axes, spacings, strict=True)]
    return slopes[0] if len(slopes) == 1 else tuple(slopes)


def _slopes(f: Any, axis: int, spacing: Any, edge_order: int) -> Any:
    """Those of the parabola through each three neighbours."""
    if np.ndim(spacing):
        gaps = np.diff(lift(spacing).astype(float)).reshape(-1, *[1] * (f.ndim - 1 - axis))
        chords = np.diff(f, axis=axis) / gaps
        before, after = gaps[:-1], gaps[1:]
        bend = np.diff(chords, axis=axis) / (before + after)
        inner, outer = _along(chords, axis, None, -1) + bend * before, (gaps[:1], gaps[-1:])
    else:
        chords, bend = np.diff(f, axis=axis) / spacing, np.diff(f, 2, axis) / (2 * spacing)
        inner, outer = (_along(f, axis, 2, None) - _along(f, axis, None, -2)) / (2 * spacing), (1, 1)
    first, last = _along(chords, axis, None, 1), _along(chords, axis, -1, None)
    if edge_order == 2:
        first, last = first - _along(bend, axis, None, 1) * outer[0], last + _along(bend, axis, -1, None) * outer[1]
    return np.concatenate([first, inner, last], axis)


@implements(np.trapezoid, ("scipy.integrate", "trapezoid"))
def _trapezoid(y: Any, x: Any = None, dx: Any = 1.0, axis: int = -1) -> Any:
    y = np.moveaxis(lift(y), axis, -1)
    gaps = dx if x is None else np.diff(lift(x) if np.ndim(x) == 1 else np.moveaxis(lift(x), axis, -1))
    return np.sum(gaps * (y[..., 1:] + y[..., :-1]) / 2.0, -1)


@implements(np.interp)
def _interp(x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None) -> Any:
    x, xp, fp = (lift(a).astype(np.promote_types(lift(a).dtype, float)) for a in (x, xp, fp))
    if xp.ndim != 1 or xp.shape != fp.shape or not len(xp):
        raise ValueError("np.interp needs xp and fp of one length")
    at, knots, values = (a.known if a.is_known and isinstance(a.known, np.ndarray) else None for a in (x, xp, fp))
    if len(xp) == 1:
        inside = fp[0] + 0 * x
    elif at is not None and knots is not None:
        k = np.clip(np.searchsorted(knots, at, "right") - 1, 0, len(knots) - 2)
        inside = fp[k] + (fp[k + 1] - fp[k]) * ((at - knots[k]) / (knots[k + 1] - knots[k]))
    elif knots is not None and values is not None and len(xp) > FEW_KNOTS and values.dtype.kind == "f":
        inside = elementwise(partial(_from_table, knots, values), x)
    else:
        offsets, last = x[..., None] - xp[:-1], np.arange(len(xp) - 1) == len(xp) - 2
        between = ~(offsets < 0) & ((x[..., None] < xp[1:]) | last)
        inside = np.sum(fp[:-1] + np.diff(fp) / np.diff(xp) * offsets, -1, where=between)
    ends = fp[0] if left is None else left, fp[-1] if right is None else right
    return _select([x < xp[0], x > xp[-1]], ends, inside)[()]


def _from_table(knots: np.ndarray, values: np.ndarray, x: Node) -> Node:
    """The interval comes from a division where the knots are even, and otherwise from a binary search."""

    def read(table: np.ndarray, k: Node) -> Node:
        return graph.lookup(active("it reads a table outside an objective").capture(table), k)

    gaps, k = np.diff(knots), graph.ZERO
    if np.ptp(gaps) * len(gaps) < 1e-9 * gaps.min():
        k = graph.apply("minimum", graph.apply("floor", (x - knots[0]) / gaps.mean()), len(gaps) - 1)
    else:
        rounds = (len(gaps) - 1).bit_length()
        starts = np.pad(knots[:-1], (0, 2**rounds - len(gaps)), constant_values=np.nan)
        for step in 2.0 ** np.arange(rounds)[::-1]:
            k = graph.apply("where", graph.apply("le", read(starts, k + step), x), k + step, k)
    with np.errstate(all="ignore"):
        return read(values, k) + read(np.diff(values) / gaps, k) * (x - read(knots, k))


@implements(np.cross, np.linalg.cross)
def _cross(a: Any, b: Any, *, axis: int = -1) -> Any:
    a, b = np.moveaxis(lift(a), axis, -1), np.moveaxis(lift(b), axis, -1)
    if a.shape[-1:] != (3,) or b.shape[-1:] != (3,):
        raise TraceError("np.cross needs vectors of three elements")
    return np.stack([a[..., k - 2] * b[..., k - 1] - a[..., k - 1] * b[..., k - 2] for k in range(3)], axis)


@implements(np.convolve)
def _convolve(a: Any, v: Any, mode: str = "full") -> Any:
    """A sum of shifted copies of the longer array, which suits a short stencil."""
    short, long = sorted((lift(a).ravel(), lift(v).ravel()), key=len)
    m, n = len(short), len(long)
    first, size = look_up(
        "mode", mode, {"full": (0, n + m - 1), "same": ((m - 1) // 2, n), "valid": (m - 1, n - m + 1)}
    )
    wide = np.pad(long, m - 1)
    return reduce(np.add, (short[k] * wide[first + m - 1 - k :][:size] for k in range(m)))


@implements(np.correlate)
def _correlate(a: Any, v: Any, mode: str = "valid") -> Any:
    a, v = lift(a), np.conj(lift(v)) if lift(v).dtype.kind == "c" else lift(v)
    return _convolve(a, v[::-1], mode) if len(a) >= len(v) else _convolve(v, a[::-1], mode)[::-1]


def _kept(mask: np.ndarray, a: Any) -> Any:
    return np.where(mask, a, np.zeros((), a.dtype))


@implements(np.diag, direct=True)
def _diag(v: Any, k: int = 0) -> Any:
    if v.ndim != 1:
        return v.diagonal(k)
    return _kept(np.eye(len(v) + abs(k), k=k, dtype=bool), np.pad(v, (max(k, 0), max(-k, 0))) if k else v)


@implements(np.kron)
def _kron(a: Any, b: Any) -> Any:
    a, b = lift(a), lift(b)
    first, second = ((1,) * (max(a.ndim, b.ndim) - own.ndim) + own.shape for own in (a, b))
    products = a.reshape([n for own in first for n in (own, 1)]) * b.reshape([n for own in second for n in (1, own)])
    return products.reshape([m * n for m, n in zip(first, second, strict=True)])


@implements(np.linspace)
def _linspace(start: Any, stop: Any, num: int = 50, endpoint: bool = True) -> Any:
    if is_traced(num):
        raise TraceError("np.linspace needs a fixed number of points")
    way = lift(stop) * 1.0 - start
    return start + np.multiply.outer(np.linspace(0, 1, num, endpoint), way)


def _conjugate(a: Any) -> Any:
    return np.conj(a) if lift(a).dtype.kind == "c" else lift(a)


implements(np.vecdot, np.linalg.vecdot)(
    lambda a, b, *, axis=-1: np.sum(
        terms := np.moveaxis(_conjugate(a), axis, -1) * np.moveaxis(lift(b), axis, -1), -1, terms.dtype
    )
)
implements(np.vdot)(lambda a, b: _conjugate(a).ravel() @ lift(b).ravel())
implements(np.outer, np.linalg.outer)(lambda a, b: lift(a).reshape(-1, 1) * lift(b).ravel())
implements(np.trace)(lambda a, offset=0, axis1=0, axis2=1: np.sum(np.diagonal(a, offset, axis1, axis2), -1))
implements(np.linalg.trace)(lambda x, *, offset=0: np.trace(x, offset, -2, -1))
implements(np.triu)(lambda m, k=0: _kept(np.triu(np.ones(m.shape[-2:], bool), k), m))
implements(np.tril)(lambda m, k=0: _kept(np.tril(np.ones(m.shape[-2:], bool), k), m))
implements(np.polyval)(lambda p, x: reduce(lambda total, c: total * x + c, lift(p), np.zeros_like(lift(x))))
implements(np.sinc)(lambda x: np.where(x == 0, 1.0, np.sin(np.pi * x) / (np.pi * x))[()])
implements(np.angle)(lambda z, deg=False: np.arctan2(z.imag, z.real) * (180 / np.pi if deg else 1))
implements(np.allclose)(lambda a, b, *args, **options: np.all(_isclose(a, b, *args, **options)))
implements(np.array_equal)(lambda a1, a2: np.shape(a1) == np.shape(a2) and np.all(lift(a1) == a2))
