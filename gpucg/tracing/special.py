"""SciPy's special functions."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..graph import ZERO, Node, apply, special
from .complexes import Complex, parts
from .errors import TraceError
from .reductions import log_sum_exp, shifted
from .symbolic import implements, lift
from .tracer import elementwise, real
from .ufuncs import UFUNCS, logaddexp

_ROOT_HALF = math.sqrt(0.5)


def _expit(a: Node) -> Node:
    negative = apply("lt", a, 0)
    small = apply("exp", apply("where", negative, a, -a))
    return apply("where", negative, small, 1) / (1 + small)


def _betaln(a: Node, b: Node) -> Node:
    return apply("lgamma", a) + apply("lgamma", b) - apply("lgamma", a + b)


def _voigt(x: Node, sigma: Node, gamma: Node) -> Node:
    scale = _ROOT_HALF / sigma
    profile = apply("wofz_real", x * scale, gamma * scale) * (scale / math.sqrt(math.pi))
    return apply("where", apply("eq", sigma, 0), gamma / math.pi / (x * x + gamma * gamma), profile)


SPECIAL: dict[str, Callable[..., Node]] = {
    **{name: UFUNCS[getattr(np, name)] for name in ("cbrt", "exp2", "expm1", "log1p")},
    **{name: partial(apply, name) for name in ("erf", "erfc", "xlogy")},
    "erfcx": special.erfcx,
    "ndtr": lambda a: 0.5 * apply("erfc", -_ROOT_HALF * a),
    "log_ndtr": special.log_ndtr,
    "gamma": partial(apply, "tgamma"),
    "gammaln": partial(apply, "lgamma"),
    "loggamma": lambda a: apply("where", apply("lt", a, 0), math.nan, apply("lgamma", a)),
    "digamma": special.digamma,
    "betaln": _betaln,
    "expit": _expit,
    "log_expit": lambda a: -logaddexp(ZERO, -a),
    "logit": lambda a: apply("log", a / (1 - a)),
    "xlog1py": lambda a, b: (
        a * apply("log1p", apply("where", apply("both", apply("eq", a, 0), apply("le", b, -1)), 0, b))
    ),
    "entr": lambda a: apply("where", apply("lt", a, 0), -math.inf, -apply("xlogy", a, a)),
    "voigt_profile": _voigt,
}


def _meaning(build: Callable[..., Node]) -> Callable[..., Any]:
    def meaning(*inputs: Any) -> Any:
        arrays = [value if type(value) in (float, int) else real(value) for value in inputs]
        single = np.result_type(*(getattr(a, "dtype", a) for a in arrays)) == np.float32
        return elementwise(build, *arrays, dtype=np.dtype(np.float32 if single else np.float64))

    return meaning


for _name, _build in SPECIAL.items():
    implements(("scipy.special", _name))(_meaning(_build))


@implements(("scipy.special", "wofz"))
def _wofz(z: Any) -> Any:
    made = (_meaning(partial(apply, op))(*parts(z)) for op in ("wofz_real", "wofz_imag"))
    return Complex.joined(made, [z])


@implements(("scipy.special", "logsumexp"))
def _logsumexp(a: Any, axis: Any = None, b: Any = None, keepdims: bool = False, return_sign: bool = False) -> Any:
    if return_sign:
        raise TraceError("scipy.special.logsumexp is not supported with return_sign=")
    return log_sum_exp(a, axis, keepdims=keepdims, weights=b)


@implements(("scipy.special", "softmax"))
def _softmax(x: Any, axis: Any = None) -> Any:
    terms = np.exp(shifted(lift(x), axis)[0])
    return terms / terms.sum(axis, keepdims=True)


@implements(("scipy.special", "log_softmax"))
def _log_softmax(x: Any, axis: Any = None) -> Any:
    return lift(x) - log_sum_exp(x, axis, keepdims=True)
