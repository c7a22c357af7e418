"""The derivative of each elementwise operation."""

import math
from collections.abc import Callable

from .nodes import ONE, Node, apply
from .ops import MASKS
from .special import digamma, wofz_slope

FLAT = MASKS | {"floor", "rint", "floordiv", "lookup", "pivots"}


def sign(a: Node) -> Node:
    return apply("where", apply("lt", 0, a), 1, apply("where", apply("lt", a, 0), -1, a))


def _unless_undefined(zero: Node, value: Node) -> Node:
    """A value that has a factor of `zero`, which wins over infinity. Elsewhere it keeps its own derivative."""
    return apply("where", apply("both", apply("eq", zero, 0), apply("ne", value, value)), 0, value)


def _share(winner: Node, loser: Node) -> Node:
    return apply("where", apply("lt", loser, winner), 1, apply("where", apply("eq", loser, winner), 0.5, 0))


def _pow(out: Node, a: Node, b: Node) -> tuple[Node, Node]:
    by_base = _unless_undefined(b, b * apply("pow", a, b - 1))
    if b.op == "const":  # a division costs far less than a second power
        at_zero = _unless_undefined(b, b * apply("pow", 0, b - 1))
        by_base = apply("where", apply("eq", a, 0), at_zero, b * (out / a))
    return by_base, apply("where", apply("eq", out, 0), 0, out * apply("log", a))


def _erf(a: Node) -> Node:
    return 2 / math.sqrt(math.pi) * apply("exp", -(a * a))


def _wofz_real(out: Node, x: Node, y: Node) -> tuple[Node, Node]:
    real, imag = wofz_slope(x, y)
    return real, -imag


# The partial derivative by each argument, from the result and the arguments.
PARTIALS: dict[str, Callable[..., tuple[Node, ...]]] = {
    "add": lambda out, a, b: (ONE, ONE),
    "sub": lambda out, a, b: (ONE, -ONE),
    "neg": lambda out, a: (-ONE,),
    "mul": lambda out, a, b: (b, a),
    "div": lambda out, a, b: (1 / b, out * -(1 / b)),
    "mod": lambda out, a, b: (ONE, -apply("floordiv", a, b)),
    "square": lambda out, a: (2 * a,),
    "abs": lambda out, a: (sign(a),),
    "maximum": lambda out, a, b: (_share(a, b), _share(b, a)),
    "minimum": lambda out, a, b: (_share(b, a), _share(a, b)),
    "sqrt": lambda out, a: (0.5 * (1 / out),),
    "cbrt": lambda out, a: (1 / (3 * (out * out)),),
    "exp": lambda out, a: (out,),
    "expm1": lambda out, a: (apply("exp", a),),
    "log": lambda out, a: (1 / a,),
    "log1p": lambda out, a: (1 / (1 + a),),
    "xlogy": lambda out, a, b: (apply("log", b), _unless_undefined(a, a / b)),
    "pow": _pow,
    "sin": lambda out, a: (apply("cos", a),),
    "cos": lambda out, a: (-apply("sin", a),),
    "tan": lambda out, a: (1 + out * out,),
    "asin": lambda out, a: (1 / apply("sqrt", (1 - a) * (1 + a)),),
    "acos": lambda out, a: (-1 / apply("sqrt", (1 - a) * (1 + a)),),
    "atan": lambda out, a: (1 / (1 + a * a),),
    "atan2": lambda out, a, b: (b / (a * a + b * b), -a / (a * a + b * b)),
    "hypot": lambda out, a, b: (_unless_undefined(out, a / out), _unless_undefined(out, b / out)),
    "sinh": lambda out, a: (apply("cosh", a),),
    "cosh": lambda out, a: (apply("sinh", a),),
    "tanh": lambda out, a: ((1 - out) * (1 + out),),
    "asinh": lambda out, a: (1 / apply("hypot", a, 1),),
    "acosh": lambda out, a: (1 / apply("sqrt", (a - 1) * (a + 1)),),
    "atanh": lambda out, a: (1 / ((1 - a) * (1 + a)),),
    "erf": lambda out, a: (_erf(a),),
    "erfc": lambda out, a: (-_erf(a),),
    "lgamma": lambda out, a: (digamma(a),),
    "tgamma": lambda out, a: (out * digamma(a),),
    "wofz_real": _wofz_real,
    "wofz_imag": lambda out, x, y: wofz_slope(x, y)[::-1],
}
