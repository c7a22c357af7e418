"""Python functions such as SciPy's `logsumexp`, or a masked array's operators, offer no way to take a call over.

So while a trace runs, each of those that we know is given other code, which hands calls with traced arguments to
us and all others to its own. It stays the same object, so this works by whatever name the user has imported it.
"""

import functools
import inspect
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import CodeType, FunctionType
from typing import Any

import numpy as np

from .reductions import WITHOUT_NAN
from .symbolic import DIRECT, Symbolic, adopt_loaded, call, is_xarray, operands, run_meaning

Version = tuple[CodeType, dict[str, Any] | None]  # a function's code, and its keywords' defaults

# NumPy hands no call over for a list of traced numbers, or for the array of objects that `np.array` makes of one.
_ON_OBJECTS = [
    getattr(np, name) for name in ("sum", "prod", "mean", "var", "std", "max", "min", "cumsum", "clip", "interp")
]
_ON_OBJECTS += WITHOUT_NAN
_ON_OBJECTS += [
    getattr(np.linalg, name) for name in ("solve", "inv", "det", "slogdet", "cholesky", "norm", "matrix_power")
]
_PUBLIC = {function.__wrapped__: function for function in _ON_OBJECTS}
_METHODS = {"_mean": np.mean, "_var": np.var, "_std": np.std}  # of arrays: these would turn their result into a float
_PUBLIC |= {getattr(sys.modules.get("numpy._core._methods"), name, None): public for name, public in _METHODS.items()}

_lock = threading.Lock()
_traces = 0
_diverted: set[FunctionType] = set()


@functools.cache
def _stand_in(cells: int) -> CodeType:
    """A function's code must have as many free variables as its closure has cells."""
    names = "".join(f"cell{k}, " for k in range(cells))
    source = f"lambda {names}: lambda *args, _instead, **options: (({names}), _instead(*args, **options))[1]"
    code = compile(source, __file__, "eval")
    for _ in range(2):
        code = next(const for const in code.co_consts if inspect.iscode(const))
    return code


def _holds_traced(value: Any) -> bool:
    if type(value) is np.ndarray:
        return value.dtype == object and any(isinstance(item, Symbolic) for item in value.flat)
    return isinstance(value, Symbolic)


@functools.cache
def _versions(function: FunctionType) -> tuple[Version, Version]:
    """Its own, and the one that stands in."""
    own, defaults = function.__code__, function.__kwdefaults__
    original = FunctionType(own, function.__globals__, None, function.__defaults__, function.__closure__)
    original.__kwdefaults__ = defaults

    def instead(*args: Any, **options: Any) -> Any:
        public = _PUBLIC.get(function, function)
        if public in WITHOUT_NAN and args and is_xarray(args[0]):  # NumPy would take it apart into objects
            args = (args[0].data, *args[1:])
        if not any(map(_holds_traced, operands((*args, *options.values())))):
            return original(*args, **options)
        return run_meaning(public, args, options) if public in DIRECT else call(public, *args, **options)

    return (own, defaults), (_stand_in(len(own.co_freevars)), {**(defaults or {}), "_instead": instead})


def divert_loaded() -> bool:
    """Returns whether there were any more, as there are once the objective has imported SciPy."""
    with _lock:
        new = [f for f in (*adopt_loaded(), *_PUBLIC) if type(f) is FunctionType and f not in _diverted]
        for function in new:
            code, function.__kwdefaults__ = _versions(function)[1]  # in this order, for the sake of other threads
            function.__code__ = code
        _diverted.update(new)
    return bool(new)


@contextmanager
def diverted() -> Iterator[None]:
    global _traces
    with _lock:
        _traces += 1
    try:
        divert_loaded()
        yield
    finally:
        with _lock:
            _traces -= 1
            while _diverted and not _traces:
                function = _diverted.pop()
                function.__code__, function.__kwdefaults__ = _versions(function)[0]
