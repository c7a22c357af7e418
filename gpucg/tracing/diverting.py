"""SciPy's and pandas' Python functions, such as `logsumexp`, offer no way to take a call over, as NumPy's do.

So while a trace runs, each of those that we know is given other code, which hands calls with traced arguments to
us and all others to its own. It stays the same object, so this works by whatever name the user has imported it.
"""

import functools
import inspect
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import CodeType, FunctionType
from typing import Any

import numpy as np

from .symbolic import Symbolic, adopt_loaded, call, operands

_lock = threading.Lock()
_traces = 0
_originals: dict[FunctionType, FunctionType] = {}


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
    objects = type(value) is np.ndarray and value.dtype == object
    return any(isinstance(item, Symbolic) for item in (value.flat if objects else [value]))


def _divert(function: FunctionType) -> None:
    original = FunctionType(function.__code__, function.__globals__, None, function.__defaults__, function.__closure__)
    original.__kwdefaults__ = function.__kwdefaults__

    def instead(*args: Any, **options: Any) -> Any:
        traced = any(map(_holds_traced, operands((*args, *options.values()))))
        return call(function, *args, **options) if traced else original(*args, **options)

    _originals[function] = original
    function.__kwdefaults__ = {**(function.__kwdefaults__ or {}), "_instead": instead}
    function.__code__ = _stand_in(len(function.__closure__ or ()))


def divert_loaded() -> bool:
    """Returns whether there were any more, as there are once the objective has imported SciPy."""
    with _lock:
        new = [f for f in adopt_loaded() if isinstance(f, FunctionType) and f not in _originals]
        for function in dict.fromkeys(new):
            _divert(function)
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
            while _originals and not _traces:
                function, original = _originals.popitem()
                function.__code__, function.__kwdefaults__ = original.__code__, original.__kwdefaults__
