"""The elementwise operations. A name is also the function that generated code calls."""

import importlib
from collections.abc import Callable
from typing import Any

import numpy as np


def _special(name: str) -> Callable[..., Any]:
    """SciPy is slow to import, and few objectives need it."""
    return lambda *args: getattr(importlib.import_module("scipy.special"), name)(*args)


def _wofz(x: Any, y: Any) -> Any:
    return _special("wofz")(x + 1j * y)


# What each operation means, on floats and arrays alike.
MEANING: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "floordiv": np.floor_divide,
    "mod": np.remainder,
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
    "erf": _special("erf"),
    "erfc": _special("erfc"),
    "lgamma": _special("gammaln"),
    "tgamma": _special("gamma"),
    "xlogy": _special("xlogy"),
    "wofz_real": lambda x, y: _wofz(x, y).real,  # for a kernel, `special.wofz` writes these two out
    "wofz_imag": lambda x, y: _wofz(x, y).imag,
}

LOGICAL = frozenset({"both", "either", "invert"})
MASKS = LOGICAL | {"lt", "le", "eq", "ne"}

# Rough cycles for one vector of each, by which the compiler weighs its choices.
_CHEAP = "add sub mul neg fma square abs maximum minimum where floor rint"
CYCLES = dict.fromkeys(MEANING, 25.0) | dict.fromkeys([*_CHEAP.split(), *MASKS], 0.5) | {"div": 5.0, "sqrt": 9.0}
CYCLES |= {"floordiv": 8.0, "mod": 8.0, "lgamma": 200.0, "tgamma": 200.0}

# The operations that can reduce, with the result for no elements.
IDENTITY = {"add": 0.0, "mul": 1.0, "maximum": -np.inf}
