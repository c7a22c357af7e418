"""Complex arrays, as two real ones. The graph never sees a complex number."""

import itertools
import math
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from .. import graph
from ..base.arrays import as_array, to_host
from . import lanewise
from .columns import Row
from .errors import TraceError
from .recording import active
from .reductions import accumulate
from .storage import moved
from .symbolic import Symbolic, call, lift, run_meaning
from .tracer import Traced, by_numpy, is_sparse, is_traced, real

Parts = tuple[Any, Any]  # a part that is surely zero is Python's 0, so that no work is done on it


class Complex(Symbolic):
    __slots__ = ("_imag", "_real")
    rank = 1

    def __init__(self, real: Traced, imag: Traced) -> None:
        super().__init__()
        self._real, self._imag = real, imag
        real.interleave()
        imag.interleave()

    def ravel(self, order: Any = "C") -> "Complex":
        return Complex(self._real.raveled(order), self._imag.raveled(order))

    @staticmethod
    def claims(value: Any) -> bool:
        kind = getattr(getattr(value, "dtype", None), "kind", "c" if isinstance(value, complex) else "")
        if kind == "O" and isinstance(value, np.ndarray):
            return any(type(item) is Complex or isinstance(item, complex) for item in value.flat)
        return kind == "c" and not is_sparse(value)

    @classmethod
    def of(cls, value: Any) -> "Complex":
        if isinstance(value, Row):
            steps = active("it uses data outside an objective").steps
            return cls(*(Traced.of(steps.apply(part, (value,), {})) for part in (np.real, np.imag)))
        array = to_host(as_array(value))
        if array.dtype == object:
            items: Any = np.stack([lift(item).astype(complex) for item in array.flat])
            return items.reshape(array.shape)  # type: ignore[no-any-return]
        return cls(Traced.of(array.real), Traced.of(array.imag))

    @classmethod
    def joined(cls, both: Iterable[Any], inputs: Sequence[Any], dtype: Any = None) -> "Complex":
        """A new array, of the shape and type that an elementwise function of `inputs` has."""
        real, imag = both
        given = [a if type(a) in (float, int, complex) else lift(a).dtype for a in inputs]
        dtype = np.finfo(dtype or np.result_type(*given, 1j)).dtype
        shape = np.broadcast_shapes(*(np.shape(a) for a in (real, imag, *inputs)))

        def own(part: Any) -> Any:
            part = lift(part)
            made: Any = (part if part.shape == shape else np.broadcast_to(part, shape)).astype(dtype, order="C")
            made.scalar = not shape
            return made

        return cls(own(real), own(imag))

    @classmethod
    def widened(cls, value: Any, dtype: np.dtype) -> "Complex":
        return cls.joined(parts(value), [value], dtype)

    @classmethod
    def apply(cls, function: Any, args: tuple[Any, ...], options: dict[str, Any]) -> Any:
        if function is np.real or function is np.imag:
            return getattr(args[0], function.__name__)
        if (found := by_numpy(function, args, options)) is not None:
            return found
        if function in _FORMULAS and not options:
            found = _FORMULAS[function](*map(parts, args))
            return cls.joined(found, args) if isinstance(found, tuple) else _whole(found, args)
        return run_meaning(function, args, options, _BY_PARTS.get(function))

    def each_part(self, change: Callable[[Any], Any]) -> "Complex":
        return Complex(change(self._real), change(self._imag))

    def plain(self) -> Any:
        raise TraceError("it gives a complex value to what takes only real ones; use log and sqrt, or .real or abs")

    def converted(self, dtype: np.dtype) -> Any:
        return self != 0 if dtype.kind == "b" else self._real.converted(dtype)

    shape = property(lambda self: self._real.shape)  # type: ignore[assignment]
    dtype = property(lambda self: np.promote_types(self._real.dtype, np.complex64))  # type: ignore[assignment]
    scalar = property(lambda self: self._real.scalar)  # type: ignore[assignment]
    real = property(lambda self: self._real, lambda self, value: self._real.fill(value))
    imag = property(lambda self: self._imag, lambda self, value: self._imag.fill(value))

    @property
    def is_known(self) -> bool:
        return self._real.is_known and self._imag.is_known

    @property
    def known(self) -> Any:
        return moved(lanewise.paired, self._real.known, self._imag.known)

    def __getitem__(self, key: Any) -> Any:
        if is_traced(key):
            return call(operator.getitem, self, key)
        return Complex(self._real[key], self._imag[key])

    def __setitem__(self, key: Any, value: Any) -> None:
        if is_traced(key):
            return call(operator.setitem, self, key, value)  # type: ignore[no-any-return]
        value = lift(value).astype(self.dtype)
        self._real[key], self._imag[key] = value.real, value.imag

    def __bool__(self) -> bool:
        return bool(self != 0)


def parts(value: Any) -> Parts:
    if type(value) in (float, int, complex):
        return value.real or 0, value.imag or 0
    value = lift(value)
    both: Parts = (value.real, value.imag) if type(value) is Complex else (real(value), 0)
    first, second = (0 if _is_zero(part) else part if part.dtype.kind == "f" else part * 1.0 for part in both)
    return first, second


def _is_zero(part: Any) -> bool:
    if not isinstance(part, Traced):
        return type(part) is int and not part
    if part.is_known:
        return isinstance(known := part.known, np.ndarray) and not any(known.strides) and not known.any()
    return part.node is graph.ZERO or (part.node.op == "view" and part.node.args[0] is graph.ZERO)


def _whole(found: Any, inputs: Sequence[Any]) -> Any:
    """A real result, which parts of zero may have left too small."""
    shape = np.broadcast_shapes(*map(np.shape, inputs))
    return lift(found) if np.shape(found) == shape else np.broadcast_to(lift(found), shape).copy()


def _times(a: Any, b: Any) -> Any:
    return 0 if _is_zero(a) or _is_zero(b) else a * b


def _multiply(z: Parts, w: Parts) -> Parts:
    return _times(z[0], w[0]) - _times(z[1], w[1]), _times(z[0], w[1]) + _times(z[1], w[0])


def _divide(z: Parts, w: Parts) -> Parts:
    """By Smith's method, which squares nothing and so neither overflows nor underflows."""
    (a, b), (c, d) = z, w
    if _is_zero(d) or _is_zero(c):
        scale = 1 / lift(c if _is_zero(d) else d)
        return (_times(a, scale), _times(b, scale)) if _is_zero(d) else (_times(b, scale), -_times(a, scale))
    wide = lift(abs(d) <= abs(c))
    large, small = (lift(np.where(wide, *pair)) for pair in ((c, d), (d, c)))
    ratio = small / large
    scale = 1 / (large + small * ratio)
    return _multiply(z, (np.where(wide, 1, ratio) * scale, -np.where(wide, ratio, 1) * scale))


def _exp(z: Parts) -> Parts:
    size = 1 if _is_zero(z[0]) else np.exp(z[0])
    return (size, 0) if _is_zero(z[1]) else (size * np.cos(z[1]), size * np.sin(z[1]))


def _log(z: Parts) -> Parts:
    return np.log(np.hypot(*z)), np.arctan2(z[1], z[0])


def _sqrt(z: Parts) -> Parts:
    a, b = lift(z[0]), lift(z[1])
    larger = np.sqrt((np.hypot(a, b) + np.where(a < 0, -a, a)) / 2)
    smaller, sign = np.where(larger == 0, 0, b / (2 * larger)), np.where(np.signbit(b), -1.0, 1.0)
    return np.where(a < 0, sign * smaller, larger), np.where(a < 0, sign * larger, smaller)


def _power(z: Parts, w: Parts) -> Parts:
    power = w[0].node.attr if isinstance(w[0], Traced) and w[0].node.op == "const" else w[0]
    if _is_zero(w[1]) and isinstance(power, int | float) and (power == 0.5 or (abs(power) < 100 and not power % 1)):
        return _sqrt(z) if power == 0.5 else _whole_power(z, int(power))
    origin = lift((z[0] == 0) & (z[1] == 0) & (w[0] > 0))
    found = _exp(_multiply(w, _log(z)))
    return np.where(origin, 0, found[0]), np.where(origin, 0, found[1])


def _whole_power(z: Parts, power: int) -> Parts:
    if power < 2:
        return _divide((1, 0), _whole_power(z, -power)) if power < 0 else z if power else (1, 0)
    half = _whole_power(z, power // 2)
    return _multiply(_multiply(half, half), z if power % 2 else (1, 0))


def _tanh(z: Parts) -> Parts:
    flat, steep = np.tanh(z[0]), np.tan(z[1])
    scale = 1 / (1 + (flat * steep) ** 2)
    return flat * (1 + steep**2) * scale, steep * (1 - flat) * (1 + flat) * scale


def _turned(function: Callable[[Parts], Parts]) -> Callable[[Parts], Parts]:
    """sin from sinh, and tan from tanh."""
    return lambda z: _multiply((0, -1), function((-z[1], z[0])))


def _sinh(z: Parts) -> Parts:
    return np.sinh(z[0]) * np.cos(z[1]), np.cosh(z[0]) * np.sin(z[1])


def _cosh(z: Parts) -> Parts:
    return np.cosh(z[0]) * np.cos(z[1]), np.sinh(z[0]) * np.sin(z[1])


def _arcsin(z: Parts) -> Parts:
    """Kahan's form, which keeps to the right side of the cuts."""
    left, right = _sqrt((1 - z[0], z[1])), _sqrt((1 + z[0], z[1]))  # the first is the conjugate of √(1 − z)
    across = left[0] * right[0] + left[1] * right[1]
    return np.arctan2(z[0], across), np.arcsinh(_multiply(left, right)[1])


_FORMULAS: dict[Any, Callable[..., Any]] = {
    np.add: lambda z, w: (z[0] + w[0], z[1] + w[1]),
    np.subtract: lambda z, w: (z[0] - w[0], z[1] - w[1]),
    np.negative: lambda z: (-z[0], -z[1]),
    np.positive: lambda z: z,
    np.conjugate: lambda z: (z[0], -z[1]),
    np.multiply: _multiply,
    np.square: lambda z: _multiply(z, z),
    np.divide: _divide,
    np.reciprocal: lambda z: _divide((1, 0), z),
    np.absolute: lambda z: np.hypot(*z),
    np.sqrt: _sqrt,
    np.power: _power,
    np.exp: _exp,
    np.expm1: lambda z: (np.expm1(z[0]) * np.cos(z[1]) - 2 * np.sin(z[1] / 2) ** 2, _exp(z)[1]),
    np.log: _log,
    np.log1p: lambda z: _log((1 + z[0], z[1])),
    np.log2: lambda z: _multiply(_log(z), (1 / math.log(2), 0)),
    np.log10: lambda z: _multiply(_log(z), (1 / math.log(10), 0)),
    np.sinh: _sinh,
    np.cosh: _cosh,
    np.tanh: _tanh,
    np.sin: _turned(_sinh),
    np.cos: lambda z: _cosh((-z[1], z[0])),
    np.tan: _turned(_tanh),
    np.arcsin: _arcsin,
    np.arccos: lambda z: (math.pi / 2 - _arcsin(z)[0], -_arcsin(z)[1]),
    np.equal: lambda z, w: (z[0] == w[0]) & (z[1] == w[1]),
    np.not_equal: lambda z, w: (z[0] != w[0]) | (z[1] != w[1]),
    np.isnan: lambda z: np.isnan(z[0]) | np.isnan(z[1]),
    np.isinf: lambda z: np.isinf(z[0]) | np.isinf(z[1]),
    np.isfinite: lambda z: np.isfinite(z[0]) & np.isfinite(z[1]),
}


def _split(value: Any) -> tuple[Any, Any]:
    """Both parts as whole arrays."""
    value = lift(value)
    value = value.astype(np.result_type(value.dtype, 1j), copy=False)
    return value.real, value.imag


def _summing(function: Any) -> Callable[..., Any]:
    def meaning(a: Any, axis: Any = None, dtype: Any = None, **options: Any) -> Any:
        if options.get("initial") is not None:
            return meaning(a, axis, dtype, **options | {"initial": None}) + options["initial"]
        options.pop("initial", None)
        a = lift(a) if dtype is None else lift(a).astype(dtype)
        return a.each_part(lambda part: function(part, axis, **options))

    return meaning


def _concatenate(arrays: Sequence[Any], axis: Any = 0, *, dtype: Any = None) -> Any:
    both = Complex(*(lift(np.concatenate(own, axis)) for own in zip(*map(_split, arrays), strict=True)))
    return both if dtype is None else both.astype(dtype)


def _prod(a: Any, axis: int | None = None) -> Any:
    return accumulate(np.multiply, a.ravel() if axis is None else np.moveaxis(a, axis, 0))[-1]


def _multilinear(function: Any, first: int, last: int | None) -> Callable[..., Any]:
    """A sum over each choice of one part from each factor."""

    def meaning(*args: Any, **options: Any) -> Any:
        factors = [_split(a) if not is_sparse(a) and lift(a).dtype.kind == "c" else (a,) for a in args[first:last]]
        sums = [0, 0]
        for choice in itertools.product(*map(enumerate, factors)):
            turns, rest = sum(k for k, _ in choice), () if last is None else args[last:]
            term = call(function, *args[:first], *(part for _, part in choice), *rest, **options)
            sums[turns % 2] = sums[turns % 2] - term if turns % 4 > 1 else sums[turns % 2] + term
        return Complex.joined(sums, sums)

    return meaning


_BY_PARTS: dict[Any, Callable[..., Any]] = {
    np.sum: _summing(np.sum),
    np.cumsum: _summing(np.cumsum),
    np.prod: _prod,
    np.concatenate: _concatenate,
    np.where: lambda condition, a, b: Complex.joined(
        (np.where(lift(condition), u, v) for u, v in zip(_split(a), _split(b), strict=True)), [a, b]
    ),
    **{f: _multilinear(f, 0, 2) for f in (np.matmul, np.dot, np.inner, np.tensordot)},
    np.einsum: _multilinear(np.einsum, 1, None),
}
