"""Whether a user's function can refer to CuPy, as far as can be told without calling it."""

import gc
import sys
from collections import deque
from collections.abc import Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any

from ..base.origins import CUPY_PACKAGES, NOT_THE_USERS

MOST_OBJECTS = 2000  # the search ends after so many, the nearest first
_LIBRARIES = NOT_THE_USERS | {"scipy", "pandas", "xarray"}  # their own code is not searched


def refers_to_cupy(*roots: Any) -> bool:
    """Whether anything of CuPy's is among `roots`, or is held or named by them or by the functions that they name."""
    waiting, seen = deque(roots if "cupy" in sys.modules else ()), set[int]()
    while waiting and len(seen) < MOST_OBJECTS:
        value = waiting.popleft()
        if id(value) not in seen:
            seen.add(id(value))
            if _package(value) in CUPY_PACKAGES:
                return True
            waiting.extend(filter(gc.is_tracked, _referents(value)))  # which leaves out numbers and strings
    return False


def _package(value: Any) -> str:
    """The top-level package of a module, a function or a class; and for anything else, that of its class."""
    kind = type(value)
    if issubclass(kind, ModuleType):
        name = vars(value).get("__name__")
    elif kind is FunctionType:
        name = value.__globals__.get("__name__")
    else:
        name = getattr(value if issubclass(kind, type) else kind, "__module__", None)
    return str(name).partition(".")[0]


def _referents(value: Any) -> list[Any]:
    """What a value holds. Of globals and of a module's attributes, only those count that a function names."""
    kind = type(value)
    if issubclass(kind, ModuleType) or (issubclass(kind, type) and _package(value) in _LIBRARIES):
        return []
    if kind is not FunctionType:
        return gc.get_referents(value)
    held = [*gc.get_referents(*value.__closure__ or ()), value.__defaults__, value.__kwdefaults__]
    if _package(value) in _LIBRARIES:
        return held
    names = set(_names(value.__code__))
    held += [scope[name] for scope in (value.__globals__, sys.modules) for name in names if name in scope]
    modules = [vars(item) for item in held if type(item) is ModuleType and _package(item) not in _LIBRARIES]
    return held + [scope[name] for scope in modules for name in names if name in scope]


def _names(code: CodeType) -> Iterator[str]:
    """The globals, attributes and imports that the code names, with those of the functions inside it."""
    yield from code.co_names
    for const in code.co_consts:
        if isinstance(const, CodeType):
            yield from _names(const)
