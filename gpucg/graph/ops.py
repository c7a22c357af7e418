"""The elementwise operations. A name is also the function that generated code calls."""

from collections.abc import Callable
from typing import Any

import numpy as np


def _erf(x: Any) -> Any:
    from scipy.special import erf

    return erf(x)


# What each operation means, on floats and arrays alike.
MEANING: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "neg": np.negative,
    "fma": lambda a, b, c: a * b + c,
    "square": np.square,
    "abs": np.abs,
    "maximum": np.maximum,
    "minimum": np.minimum,
    "where": np.where,
    "lt": np.less,
    "le": np.less_equal,
    "eq": np.equal,
    "ne": np.not_equal,
    "both": np.logical_and,
    "either": np.logical_or,
    "invert": np.logical_not,
    "sqrt": np.sqrt,
    "cbrt": np.cbrt,
    "floor": np.floor,
    "rint": np.rint,
    "exp": np.exp,
    "expm1": np.expm1,
    "log": np.log,
    "log1p": np.log1p,
    "pow": np.power,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "atan2": np.arctan2,
    "hypot": np.hypot,
    "sinh": np.sinh,
    "cosh": np.cosh,
    "tanh": np.tanh,
    "asinh": np.arcsinh,
    "acosh": np.arccosh,
    "atanh": np.arctanh,
    "erf": _erf,
}

LOGICAL = frozenset({"both", "either", "invert"})
MASKS = LOGICAL | {"lt", "le", "eq", "ne"}

# Rough cycles for one vector of each, by which the compiler weighs its choices.
_CHEAP = "add sub mul neg fma square abs maximum minimum where floor rint"
CYCLES = dict.fromkeys(MEANING, 25.0) | dict.fromkeys([*_CHEAP.split(), *MASKS], 0.5) | {"div": 5.0, "sqrt": 9.0}

# The operations that can reduce, with the result for no elements.
IDENTITY = {"add": 0.0, "mul": 1.0, "maximum": -np.inf}
