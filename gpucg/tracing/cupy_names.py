"""CuPy's functions and arrays in an objective. Each function stands for its namesake in NumPy or SciPy, and each
device array for a copy on the host.

Nothing here imports CuPy: an objective that uses it has done so.
"""

import contextvars
import functools
import importlib
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..base.arrays import host_copies, is_cupy_array
from ..base.threads import module_lock
from .errors import TraceError, way_out

COUNTERPARTS = {
    "cupy": "numpy",
    "cupy.linalg": "numpy.linalg",
    "cupy.fft": "numpy.fft",
    "cupyx.scipy.special": "scipy.special",
    "cupyx.scipy.linalg": "scipy.linalg",
}


def namesakes() -> dict[Any, tuple[str, str]]:
    """For each function that CuPy has loaded by now, the module and name of its namesake."""
    loaded = [name for name in COUNTERPARTS if sys.modules.get(name)]
    return _namesakes(tuple((sys.modules[name], COUNTERPARTS[name], len(vars(sys.modules[name]))) for name in loaded))


@functools.lru_cache(maxsize=1)
def _namesakes(modules: tuple[tuple[Any, str, int], ...]) -> dict[Any, tuple[str, str]]:
    """Each module comes with its number of names, which grows while it is being imported."""
    found: dict[Any, tuple[str, str]] = {}
    for module, counterpart, _ in modules:
        for name, function in list(vars(module).items()):
            home = getattr(function, "__module__", None) or type(function).__module__
            is_function = callable(function) and not isinstance(function, type) and name[0] != "_"
            if is_function and home.startswith("cupy") and (counterpart != "numpy" or name in vars(np)):
                found.setdefault(function, (counterpart, name))
    return found


def import_namesake(function: Any) -> Any:
    """NumPy's or SciPy's function of the same name."""
    module, name = namesakes().get(function, ("numpy", ""))
    namesake = getattr(importlib.import_module(module), name, None)
    if namesake is None:
        label = getattr(function, "name", None) or getattr(function, "__name__", "")
        raise TraceError(f"it gives a traced value to CuPy's {label!r}{way_out('cupy')}")
    return namesake


def call_namesake(function: Any, /, *args: Any, **options: Any) -> Any:
    return call_on_host(import_namesake(function), args, options)


_mixing = contextvars.ContextVar("mixing", default=False)
_lock = module_lock()
_users = 0
_patched: dict[tuple[Any, str], Any] = {}  # what each owner itself had under each name; None if it inherits it


@contextmanager
def mixing_allowed() -> Iterator[None]:
    """Lets device arrays meet host arrays and traced values, which CuPy refuses, by working on host copies.

    This holds in the calling thread only. CuPy has its own methods back once the last user has left.
    """
    global _users
    token = _mixing.set(True)
    with _lock:
        _users += 1
    try:
        patch_compiled_methods()
        yield
    finally:
        _mixing.reset(token)
        with _lock:
            _users -= 1
            while _patched and not _users:
                (owner, name), own = _patched.popitem()
                if own is None:
                    delattr(owner, name)
                else:
                    setattr(owner, name, own)


def patch_compiled_methods() -> None:
    """Patches the methods of CuPy's arrays, if CuPy has been imported by now."""
    with _lock:
        cupy = sys.modules.get("cupy")
        if _patched or not hasattr(cupy, "size"):  # it may be absent, or half imported
            return
        for name, on_host in _ON_HOST.items():
            owner = cupy if name == "size" else cupy.ndarray  # type: ignore[union-attr]
            _patched[owner, name] = vars(owner).get(name)
            setattr(owner, name, _either(getattr(owner, name), on_host, always=name == "__array__"))


def _either(own: Callable[..., Any], on_host: Callable[..., Any], always: bool) -> Callable[..., Any]:
    """A method that is `on_host` where mixing is allowed and needed, and otherwise CuPy's `own`."""

    def method(self: Any, *args: Any, **options: Any) -> Any:
        if _mixing.get() and (always or _holds_host_array((self, args, options))):
            return on_host(self, *args, **options)
        return own(self, *args, **options)

    return method


def _holds_host_array(nest: Any) -> bool:
    """NumPy's arrays and traced values count; scalars do not."""
    if type(nest) in (list, tuple, dict):
        return any(map(_holds_host_array, nest.values() if type(nest) is dict else nest))
    return hasattr(type(nest), "__array_function__") and not is_cupy_array(nest)


def call_on_host(function: Callable[..., Any], args: Any, options: Any) -> Any:
    """`function` of host copies of any device arrays."""
    return function(*host_copies(args), **host_copies(options))


# Methods of `cupy.ndarray`, and the function `cupy.size`. They are compiled, so their code cannot be swapped.
_ON_HOST: dict[str, Callable[..., Any]] = {
    "__array__": lambda self, dtype=None, copy=None: np.array(host_copies(self), dtype, copy=copy or None),
    "__array_ufunc__": lambda _, ufunc, how, *args, **options: call_on_host(getattr(ufunc, how), args, options),
    "__array_function__": lambda _, function, types, args, options: call_on_host(function, args, options),
    "size": lambda *args, **options: call_on_host(np.size, args, options),
    "dot": lambda *args, **options: call_on_host(np.dot, args, options),
}
