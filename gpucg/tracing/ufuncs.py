"""NumPy's ufuncs, in terms of the graph's elementwise operations."""

import math
import sys
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np

from ..base.arrays import is_masked
from ..graph import ONE, ZERO, Node, apply, number
from ..graph.hazards import least_of_squares
from ..graph.ops import MEANING
from ..graph.partials import sign
from .dtypes import BOOL, FLOAT, truncated
from .errors import TraceError
from .labelled import Labelled
from .masked import Masked
from .recording import active
from .symbolic import OUT, Symbolic, call, implements, lift
from .tracer import Traced, elementwise, is_sparse, real


def _square(a: Node) -> Node:
    """A magnitude's square is smooth, though the magnitude is not."""
    if a.op in ("abs", "hypot"):
        return sum((apply("square", arg) for arg in a.args), ZERO)
    return a.args[0] if a.op == "sqrt" and least_of_squares(a.args[0]) is not None else apply("square", a)


def _power(a: Node, b: Node) -> Node:
    """Small whole and half powers become products and roots, which are far cheaper than pow."""
    if b.op != "const" or not abs(b.attr) <= 32 or b.attr % 0.5:
        return apply("pow", a, b)
    return _products(a, b.attr)


def _products(a: Node, power: float) -> Node:
    if power and power % 2 == 0 and a.op in ("abs", "hypot", "sqrt") and (squared := _square(a)).args != (a,):
        return _products(squared, power / 2)
    if power % 1:
        root = apply("sqrt", a)
        return _products(root, 2 * power) if power < 0 else root if power == 0.5 else _products(a, power - 0.5) * root
    if power < 0:  # all negative powers of a number share one division
        return _products(1 / a, -power)
    if power <= 1:
        return ONE if power == 0 else number(a)
    return a * _products(a, power - 1) if power % 2 else apply("square", _products(a, power / 2))


def logaddexp(a: Node, b: Node) -> Node:
    # One comparison picks both, so the slope is right where the two are equal.
    less = apply("lt", a, b)
    high, low = apply("where", less, b, a), apply("where", less, a, b)
    gap = low - high
    if not any(side.op == "const" and math.isfinite(side.attr) for side in (a, b)):
        gap = apply("where", apply("both", apply("eq", a, b), apply("ne", gap, gap)), 0, gap)  # two like infinities
    return high + apply("log1p", apply("exp", gap))


def _ignoring_nan(op: str, a: Node, b: Node) -> Node:
    return apply("where", apply("ne", a, a), b, apply("where", apply("ne", b, b), a, apply(op, a, b)))


def _signbit(a: Node) -> Node:
    return apply("either", apply("lt", a, 0), apply("lt", 1 / a, 0))


def _copysign(a: Node, b: Node) -> Node:
    return apply("where", _signbit(b), -apply("abs", a), apply("abs", a))


def _differ(a: Node, b: Node) -> Node:
    return apply("ne", apply("invert", a), apply("invert", b))


UFUNCS: dict[Any, Callable[..., Node]] = {
    **{f: partial(apply, op) for op, f in MEANING.items() if isinstance(f, np.ufunc)},
    np.multiply: lambda a, b: _square(number(a)) if a is b else a * b,
    np.square: lambda a: _square(number(a)),
    np.power: _power,
    np.float_power: _power,
    np.fabs: partial(apply, "abs"),
    np.positive: number,
    np.conjugate: number,
    np.sign: sign,
    np.signbit: _signbit,
    np.copysign: _copysign,
    np.reciprocal: lambda a: 1 / a,
    np.exp2: lambda a: apply("pow", 2, a),
    np.log2: lambda a: apply("log", a) / math.log(2),
    np.log10: lambda a: apply("log", a) / math.log(10),
    np.logaddexp: logaddexp,
    np.logaddexp2: lambda a, b: logaddexp(a * math.log(2), b * math.log(2)) / math.log(2),
    **dict.fromkeys((np.deg2rad, np.radians), lambda a: a * (math.pi / 180)),
    **dict.fromkeys((np.rad2deg, np.degrees), lambda a: a * (180 / math.pi)),
    np.ceil: lambda a: -apply("floor", -a),
    np.trunc: truncated,
    np.fmod: lambda a, b: apply("mod", a, _copysign(b, a)),
    np.heaviside: lambda a, b: apply("where", apply("eq", a, 0), b, (sign(a) + 1) / 2),
    np.fmax: partial(_ignoring_nan, "maximum"),
    np.fmin: partial(_ignoring_nan, "minimum"),
    np.greater: lambda a, b: apply("lt", b, a),
    np.greater_equal: lambda a, b: apply("le", b, a),
    np.logical_xor: _differ,
    np.bitwise_xor: _differ,
    np.bitwise_and: partial(apply, "both"),
    np.bitwise_or: partial(apply, "either"),
    np.invert: partial(apply, "invert"),
    np.isnan: lambda a: apply("ne", a, a),
    np.isinf: lambda a: apply("eq", apply("abs", a), math.inf),
    np.isfinite: lambda a: apply("lt", apply("abs", a), math.inf),
}
_BITWISE = frozenset({np.bitwise_and, np.bitwise_or, np.bitwise_xor, np.invert})
_ON_FLAGS = {np.add: "either", np.multiply: "both"}


@cache
def result_type(ufunc: Any, *given: Any) -> np.dtype:
    """Python's own numbers are given as their classes. Flags that NumPy will not subtract count as numbers."""
    try:
        made: np.dtype = ufunc.resolve_dtypes((*given, None))[-1]
    except TypeError:
        if BOOL not in given or ufunc in _BITWISE:
            raise
        return FLOAT
    return made


def traced_ufunc(ufunc: Any, build: Callable[..., Node], inputs: tuple[Any, ...], dtype: Any = None) -> Any:
    if ufunc is np.multiply and any(is_sparse(a) and sys.modules["scipy.sparse"].isspmatrix(a) for a in inputs):
        return call(np.matmul, *inputs)  # as `*` is for SciPy's older matrices
    if dtype is not None:
        return call(ufunc, *(lift(value).astype(dtype) for value in inputs))
    arrays = [value if type(value) in (float, int) else real(value) for value in inputs]
    given: list[Any] = [a.dtype if isinstance(a, Symbolic) else type(a) for a in arrays]
    made = result_type(ufunc, *given)
    if made.kind != "f":
        if made.kind != "b" and ufunc in _BITWISE:
            raise TraceError("it takes the bits of an integer that depends on x; use // and %")
        if made.kind == "b" and ufunc in _ON_FLAGS:
            build = partial(apply, _ON_FLAGS[ufunc])
        elif made.kind != "b" and ufunc is np.reciprocal:
            build = lambda a: truncated(1 / a)  # noqa: E731
        elif ufunc is np.power and type(inputs[1]) is int and inputs[1] < 0:
            made = FLOAT
    return elementwise(build, *arrays, dtype=made).laid_out_like(inputs)


def _meaning(ufunc: Any, build: Callable[..., Node]) -> Callable[..., Any]:
    return lambda *inputs, dtype=None: traced_ufunc(ufunc, build, inputs, dtype)


for _ufunc, _build in UFUNCS.items():
    implements(_ufunc)(_meaning(_ufunc, _build))
implements(np.divmod)(lambda a, b: (lift(a) // b, lift(a) % b))


@implements(OUT)
def _into(out: Any, function: Any, args: tuple[Any, ...], options: dict[str, Any]) -> Any:
    (out,) = out if isinstance(out, tuple) else (out,)
    where = options.pop("where", True) if isinstance(function, np.ufunc) else True
    casting = options.pop("casting", "same_kind")
    if isinstance(function, np.ufunc) and type(out) in (Traced, np.ndarray):  # NumPy then looks beneath a mask
        args = tuple(lift(a).data if is_masked(a) or type(a) is Masked else a for a in args)
    result = lift(call(function, *args, **options))
    if out is None:
        return result
    if type(result) is Labelled and type(out) is not Labelled:  # pandas fills `out`, and returns it with labels
        return Labelled(_into(out, np.positive, (result.values,), {"where": where}), result.places)
    if not np.can_cast(result.dtype, out.dtype, casting):
        raise TypeError(f"Cannot cast ufunc {function.__name__!r} output from {result.dtype!r} to {out.dtype!r}")
    result = result if where is True else np.where(where, result, out)
    if isinstance(out, Symbolic):
        out[...] = result
        return out
    if type(out) is not np.ndarray or not out.flags.writeable or out.dtype.kind not in "fcO":
        raise TraceError("it writes into a plain array; write `a = a + b`, or use np.zeros_like(x, shape=...)")
    if out.dtype == object:
        out[...] = np.asarray(np.broadcast_to(result, out.shape))
        return out
    return _in_place_of(out, np.broadcast_to(result, out.shape).astype(out.dtype))


def _in_place_of(out: np.ndarray, result: Any) -> Any:
    """After `total += x` the name is the result's. Any other name for the plain array finds NaN for this call."""
    record, before = active("it writes into a plain array"), out.copy()
    record.suspect("it writes into a plain array that has another name too; use np.zeros_like(x, shape=...)")
    record.run.undo.append(lambda: np.copyto(out, before))
    out.fill(np.nan)
    return result
