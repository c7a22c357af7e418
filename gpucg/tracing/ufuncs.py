"""NumPy's and SciPy's ufuncs, by name, in terms of the graph's elementwise operations."""

import math
from collections.abc import Callable
from functools import partial

from ..graph import ONE, Dtype, Node, apply, number
from ..graph.derive import least_of_squares, sign
from ..graph.ops import MEANING


def _power(a: Node, b: Node) -> Node:
    """Small whole and half powers become products and roots, which are far cheaper than pow."""
    if b.op != "const" or not abs(b.attr) <= 32 or b.attr % 0.5:
        return apply("pow", a, b)
    return _products(a, b.attr)


def _products(a: Node, power: float) -> Node:
    if power and power % 2 == 0 and a.op == "sqrt" and least_of_squares(a.args[0]) is not None:
        return _products(a.args[0], power / 2)
    if power % 1:
        root = apply("sqrt", a)
        return _products(root, 2 * power) if power < 0 else root if power == 0.5 else _products(a, power - 0.5) * root
    if power < 0:  # all negative powers of a number share one division
        return _products(1 / a, -power)
    if power <= 1:
        return ONE if power == 0 else number(a)
    return a * _products(a, power - 1) if power % 2 else apply("square", _products(a, power / 2))


def _add(a: Node, b: Node) -> Node:
    return apply("either" if a.dtype is b.dtype is Dtype.BOOL else "add", a, b)


def _logaddexp(a: Node, b: Node) -> Node:
    # One comparison picks both, so the slope is right where the two are equal.
    less = apply("lt", a, b)
    high, low = apply("where", less, b, a), apply("where", less, a, b)
    return high + apply("log1p", apply("exp", low - high))


def _expit(a: Node) -> Node:
    negative = apply("lt", a, 0)
    small = apply("exp", apply("where", negative, a, -a))
    return apply("where", negative, small, 1) / (1 + small)


def _ignoring_nan(op: str, a: Node, b: Node) -> Node:
    return apply("where", apply("ne", a, a), b, apply("where", apply("ne", b, b), a, apply(op, a, b)))


def _ceil(a: Node) -> Node:
    return -apply("floor", -a)


UFUNCS: dict[str, Callable[..., Node]] = {
    **{f.__name__: partial(apply, op) for op, f in MEANING.items() if op not in ("where", "fma", "erf")},
    "add": _add,
    "power": _power,
    "float_power": _power,
    "fabs": partial(apply, "abs"),
    "positive": number,
    "conjugate": number,
    "sign": sign,
    "reciprocal": lambda a: 1 / a,
    "exp2": lambda a: apply("pow", 2, a),
    "log2": lambda a: apply("log", a) / math.log(2),
    "log10": lambda a: apply("log", a) / math.log(10),
    "logaddexp": _logaddexp,
    "deg2rad": lambda a: a * (math.pi / 180),
    "radians": lambda a: a * (math.pi / 180),
    "rad2deg": lambda a: a * (180 / math.pi),
    "degrees": lambda a: a * (180 / math.pi),
    "ceil": _ceil,
    "trunc": lambda a: apply("where", apply("lt", a, 0), _ceil(a), apply("floor", a)),
    "floor_divide": lambda a, b: apply("floor", a / b),
    "remainder": lambda a, b: a - b * apply("floor", a / b),
    "heaviside": lambda a, b: apply("where", apply("eq", a, 0), b, (sign(a) + 1) / 2),
    "fmax": partial(_ignoring_nan, "maximum"),
    "fmin": partial(_ignoring_nan, "minimum"),
    "greater": lambda a, b: apply("lt", b, a),
    "greater_equal": lambda a, b: apply("le", b, a),
    "bitwise_and": partial(apply, "both"),
    "bitwise_or": partial(apply, "either"),
    "invert": partial(apply, "invert"),
    "isnan": lambda a: apply("ne", a, a),
    "isinf": lambda a: apply("eq", apply("abs", a), math.inf),
    "isfinite": lambda a: apply("lt", apply("abs", a), math.inf),
    "erf": partial(apply, "erf"),
    "expit": _expit,
    "log_expit": lambda a: -_logaddexp(ONE * 0, -a),
    "xlogy": lambda a, b: apply("where", apply("eq", a, 0), 0, a * apply("log", b)),
}
