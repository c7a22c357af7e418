"""Python functions such as SciPy's `logsumexp`, or a masked array's operators, offer no way to take a call over.

So while a trace that needs it runs, each of those that we know is given other code, which hands calls with traced
arguments to us and all others to its own. It stays the same object, so this works by whatever name the user has
imported it. CuPy's functions are among them. docs/tracing.md has the list.
"""

import functools
import inspect
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import CodeType, FunctionType
from typing import Any

import numpy as np

from ..base.arrays import is_xarray
from ..base.threads import module_lock
from .cupy_names import call_namesake, import_namesake, mixing_allowed, namesakes, patch_compiled_methods
from .recording import recording
from .reductions import WITHOUT_NAN
from .symbolic import DIRECT, Symbolic, adopt_loaded, call, lift, operands, run_meaning

Version = tuple[CodeType, dict[str, Any] | None]  # a function's code, and its keywords' defaults

# NumPy hands no call over for a list of traced numbers, or for the array of objects that `np.array` makes of one.
_OF_NUMPY = "sum prod mean var std max min amax amin ptp median cumsum clip interp nan_to_num"
_OF_LINALG = "solve inv det slogdet cholesky norm matrix_power"
_METHODS = {"_mean": np.mean, "_var": np.var, "_std": np.std}  # of arrays: these would turn their result into a float


def _implementations() -> dict[Any, Any]:
    """NumPy's private Python functions, each with the public one that it serves. One that has moved is left out."""
    public = [getattr(np, name) for name in _OF_NUMPY.split()] + [*WITHOUT_NAN]
    public += [getattr(np.linalg, name) for name in _OF_LINALG.split()]
    found = {getattr(function, "__wrapped__", function): function for function in public}
    found |= {getattr(sys.modules.get("numpy._core._methods"), name, None): own for name, own in _METHODS.items()}
    return {private: function for private, function in found.items() if type(private) is FunctionType}


_PUBLIC = _implementations()

_lock = module_lock()
_traces = 0
_diverted: set[FunctionType] = set()
_signed: set[FunctionType] = set()  # those that we gave a `__signature__`, so that `inspect` does not see the stub's
_signature = functools.cache(inspect.signature)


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


def _median(original: Callable[..., Any], a: Any, axis: Any = None, *args: Any, **options: Any) -> Any:
    """NumPy finds the median of objects by comparing them, which we follow; but it looks for NaN only among floats."""
    found = lift(original(a, axis, *args, **options))
    return np.where(np.isnan(lift(a)).any(axis).reshape(found.shape), np.nan, found)[()]


@functools.cache
def _versions(function: FunctionType) -> tuple[Version, Version]:
    """Its own, and the one that stands in."""
    own, defaults = function.__code__, function.__kwdefaults__
    original = FunctionType(own, function.__globals__, None, function.__defaults__, function.__closure__)
    original.__kwdefaults__ = defaults

    def instead(*args: Any, **options: Any) -> Any:
        record = recording.get()
        if not (record.patched if record else any(issubclass(type(arg), Symbolic) for arg in args)):
            return original(*args, **options)  # the patch is another thread's
        public = _PUBLIC.get(function, function)
        if public in WITHOUT_NAN and args and is_xarray(args[0]):  # NumPy would take it apart into objects
            args = (args[0].data, *args[1:])
        if not any(map(_holds_traced, operands((*args, *options.values())))):
            return original(*args, **options)
        if function in _of_cupy():
            return _of_cupy()[function](*args, **options)
        if public is np.median:
            return _median(original, *args, **options)
        return run_meaning(public, args, options) if public in DIRECT else call(public, *args, **options)

    return (own, defaults), (_stand_in(len(own.co_freevars)), {**(defaults or {}), "_instead": instead})


def divert_loaded() -> int:
    """Returns how many functions are patched. That grows when the objective, or another thread, imports SciPy."""
    known = (*adopt_loaded(), *_PUBLIC, *_of_cupy())
    patch_compiled_methods()
    with _lock:
        new = [f for f in dict.fromkeys(known) if type(f) is FunctionType and f not in _diverted]
        for function in new:
            if "__signature__" not in vars(function):
                vars(function)["__signature__"] = _signature(function)
                _signed.add(function)
            code, function.__kwdefaults__ = _versions(function)[1]  # in this order, for the sake of other threads
            function.__code__ = code
        _diverted.update(new)
        return len(_diverted)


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
            while _signed and not _traces:
                del vars(_signed.pop())["__signature__"]
