"""Python functions such as SciPy's `logsumexp`, or a masked array's operators, offer no way to take a call over.

So while a trace runs, each of those that we know is given other code, which hands calls with traced arguments to
us and all others to its own. It stays the same object, so this works by whatever name the user has imported it.
CuPy's functions are among them.
"""

import functools
import inspect
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import CodeType, FunctionType
from typing import Any

import numpy as np

from .cupy_names import call_namesake, import_namesake, mixing_allowed, namesakes, patch_compiled_methods
from .reductions import WITHOUT_NAN
from .symbolic import DIRECT, Symbolic, adopt_loaded, call, is_xarray, lift, operands, run_meaning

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


def _of_cupy() -> dict[Any, Callable[..., Any]]:
    """CuPy's Python functions, each with what a call with traced arguments does in its place."""
    return _cupy_substitutes(len(namesakes()))


@functools.lru_cache(maxsize=1)
def _cupy_substitutes(count: int) -> dict[Any, Callable[..., Any]]:
    """The table for so many namesakes. Their `count` is the cache's key: it grows as more of CuPy is imported."""
    found: dict[Any, Callable[..., Any]] = {f: functools.partial(_as_namesake, f) for f in namesakes()}
    cupy = sys.modules.get("cupy")
    if count and cupy:
        found[type(cupy.matmul).__call__] = _as_namesake  # of a generalised ufunc, which comes as `self`
        found |= dict.fromkeys((cupy.asarray, cupy.asanyarray), _as_array)
        found[cupy.ascontiguousarray] = lambda a, dtype=None: np.atleast_1d(_as_array(a, dtype, "C"))
        found[cupy.full_like] = lambda a, *args, **options: np.full_like(lift(a), *args, **options)
        found[cupy.array] = _new_array
        found[cupy.asnumpy] = lambda a, stream=None, order="C": lift(a).copy(order)
    return found


def _as_namesake(function: Any, /, *args: Any, **options: Any) -> Any:
    import_namesake(function)
    divert_loaded()
    found = call_namesake(function, *args, **options)
    return lift(found) if _holds_traced(found) else found  # CuPy's ufuncs would not take an array of objects


def _as_array(a: Any, dtype: Any = None, order: Any = None, *, blocking: bool = False) -> Any:
    """`cupy.asarray`. NumPy's would make an array of objects."""
    array = lift(a)
    array = array if dtype is None or dtype == array.dtype else array.astype(dtype)
    return array.copy(order) if order in ("C", "F") and array.ndim > 1 else array


def _new_array(obj: Any, dtype: Any = None, copy: bool = True, order: Any = "K", *, ndmin: int = 0) -> Any:
    """`cupy.array`."""
    array = _as_array(obj, dtype, order)
    array = array.copy(order) if copy else array
    return array.reshape((1,) * (ndmin - array.ndim) + array.shape) if ndmin > array.ndim else array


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
        if function in _of_cupy():
            return _of_cupy()[function](*args, **options)
        return run_meaning(public, args, options) if public in DIRECT else call(public, *args, **options)

    return (own, defaults), (_stand_in(len(own.co_freevars)), {**(defaults or {}), "_instead": instead})


def divert_loaded() -> bool:
    """Returns whether there were any more, as there are once the objective has imported SciPy."""
    with _lock:
        known = (*adopt_loaded(), *_PUBLIC, *_of_cupy())
        new = [f for f in dict.fromkeys(known) if type(f) is FunctionType and f not in _diverted]
        for function in new:
            code, function.__kwdefaults__ = _versions(function)[1]  # in this order, for the sake of other threads
            function.__code__ = code
        _diverted.update(new)
    return patch_compiled_methods() or bool(new)


@contextmanager
def diverted() -> Iterator[None]:
    global _traces
    with _lock:
        _traces += 1
    try:
        with mixing_allowed():
            divert_loaded()
            yield
    finally:
        with _lock:
            _traces -= 1
            while _diverted and not _traces:
                function = _diverted.pop()
                function.__code__, function.__kwdefaults__ = _versions(function)[0]
