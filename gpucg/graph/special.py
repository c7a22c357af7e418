"""Special functions that the C library lacks, in terms of the elementwise operations."""

import math
from collections.abc import Sequence

from .nodes import Node, Operand, apply, const, total

Pair = tuple[Node, Node]  # a real and an imaginary part

_ROOT_PI = math.sqrt(math.pi)
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510)
_NODES = 12  # of the quadrature; its error is about exp(−π·_NODES)


def _below(a: Operand, b: Operand, then: Operand, otherwise: Operand) -> Node:
    return apply("where", apply("lt", a, b), then, otherwise)


def _series(coefficients: Sequence[float], x: Node) -> Node:
    found = const(coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        found = found * x + coefficient
    return found


def _odd_factorial(k: int) -> int:
    return math.prod(range(1, 2 * k, 2))


def digamma(x: Node) -> Node:
    """Eight steps of its recurrence, two at a time, and then Stirling's series."""
    z = _below(x, 0, 1 - x, x)
    steps = (2 * z + 7) * total("add", [1 / ((z + k) * (z + (7 - k))) for k in range(4)])
    inverse = 1 / (z + 8)
    tail = _series([0, *(b / (2 * k) for k, b in enumerate(_BERNOULLI, 1))], inverse * inverse)
    reflected = _below(x, 0, math.pi / apply("tan", math.pi * (x - apply("rint", x))), 0)
    return apply("log", z + 8) - 0.5 * inverse - tail - steps - reflected


def erfcx(x: Node) -> Node:
    """exp(x²)·erfc(x). From 8, where float32's erfc is about to underflow, it is the asymptotic series."""
    inverse = 1 / x
    far = inverse * _series([(-0.5) ** k * _odd_factorial(k) / _ROOT_PI for k in range(15)], inverse * inverse)
    return _below(x, 8, apply("exp", x * x) * apply("erfc", x), far)


def log_ndtr(x: Node) -> Node:
    negative = apply("lt", x, 0)
    size = apply("where", negative, -x, x) * math.sqrt(0.5)
    below = apply("log", 0.5 * erfcx(size)) - size * size
    return apply("where", negative, below, apply("log1p", -0.5 * apply("erfc", size)))


def _times(a: Pair, b: Pair) -> Pair:
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]


def _exp(real: Node, imag: Node) -> Pair:
    size = apply("exp", real)
    return size * apply("cos", imag), size * apply("sin", imag)


def wofz(real: Node, imag: Node) -> Pair:
    """Faddeeva's function, by the modified trapezoidal rules of Al Azah and Chandler-Wilde (2021).

    The rule is the one whose nodes keep away from z. Its sum is arranged so that the real part,
    which is Voigt's profile, has positive terms only.
    """
    x, y, step = apply("abs", real), apply("abs", imag), math.sqrt(math.pi / _NODES)
    phase = x / step - apply("floor", x / step)
    whole = apply("both", apply("lt", y, x), apply("le", apply("abs", phase - 0.5), 0.25))
    a, b, radius = (x - y) * (x + y), 2 * x * y, x * x + y * y
    weights, moments = [], []
    for k in range(_NODES):
        squares = (k * step) ** 2, ((k + 0.5) * step) ** 2
        square = apply("where", whole, *squares)
        weight = apply("where", whole, math.exp(-squares[0]) * (1 if k else 0.5), math.exp(-squares[1]))
        weights.append(weight / (apply("square", a - square) + b * b))
        moments.append(weights[-1] * square)
    even, odd = radius * total("add", weights), total("add", moments)
    far = 1 / (_ROOT_PI * radius)  # before the fourth powers can overflow
    sums = [v * _below(radius, 1e16, 2 * step / math.pi * s, far) for v, s in ((y, even + odd), (x, even - odd))]

    bell, turn = _exp(-a, -b), _exp(-2 * math.pi / step * y, 2 * math.pi * phase)
    beside = turn[0] + apply("where", whole, -1, 1)
    scale = 2 / (beside * beside + turn[1] * turn[1])
    poles = _times(_times(bell, turn), (beside * scale, -turn[1] * scale))
    u, v = (part + _below(y, math.pi / step, pole, 0) for part, pole in zip(sums, poles, strict=True))
    u, v = _below(imag, 0, 2 * bell[0] - u, u), _below(imag, 0, v - 2 * bell[1], v)
    return u, _below(real, 0, -v, v)


def wofz_slope(x: Node, y: Node) -> Pair:
    """2i/√π − 2z·w(z). Far out those two cancel, and the asymptotic series takes over."""
    near, radius = _times((x, y), (apply("wofz_real", x, y), apply("wofz_imag", x, y))), x * x + y * y
    inverse = x * (1 / radius), -y * (1 / radius)
    small = _times(inverse, inverse)
    *others, last = (_odd_factorial(k + 1) / 2**k / _ROOT_PI for k in range(7))
    series = last * small[0], last * small[1]
    for coefficient in reversed(others):
        series = _times((series[0] + coefficient, series[1]), small)
    far = apply("both", apply("lt", 400, radius), apply("le", 0, y))
    return apply("where", far, series[1], -2 * near[0]), apply("where", far, -series[0], 2 / _ROOT_PI - 2 * near[1])
