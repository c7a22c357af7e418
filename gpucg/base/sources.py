"""The files that the current call reads, so that none of its outputs replaces one."""

import contextlib
import functools
import inspect
import os
from collections.abc import Callable, Iterator, Mapping
from contextvars import ContextVar
from pathlib import Path
from types import CodeType
from typing import Any, ParamSpec, TypeVar

import numpy as np

from .arrays import is_xarray

Arguments = ParamSpec("Arguments")
Outcome = TypeVar("Outcome")

DEPTH = 6  # references followed from an argument: enough for an array in a dict of an object in a closure
_NOT_INPUTS = ("out", "client", "callback")

_opened: ContextVar[tuple[Path, ...] | None] = ContextVar("opened", default=None)
_arguments: ContextVar[tuple[Any, ...]] = ContextVar("arguments", default=())


@contextlib.contextmanager
def tracking(*arguments: Any) -> Iterator[None]:
    """The span of one call with these arguments. It also reads what an enclosing call has opened."""
    tokens = _opened.set(_opened.get() or ()), _arguments.set(arguments)
    try:
        yield
    finally:
        _opened.reset(tokens[0])
        _arguments.reset(tokens[1])


def tracked(function: Callable[Arguments, Outcome]) -> Callable[Arguments, Outcome]:
    """The function, with each call inside `tracking`."""

    @functools.wraps(function)
    def call(*args: Arguments.args, **keywords: Arguments.kwargs) -> Outcome:
        with tracking(*args, *(value for name, value in keywords.items() if name not in _NOT_INPUTS)):
            return function(*args, **keywords)

    return call


def note_read(path: Path) -> None:
    """Record that the current call, if there is one, opens this file by its name."""
    if (opened := _opened.get()) is not None and path not in opened:
        _opened.set((*opened, path))


def check_not_read(output: Path, name: str) -> None:
    """Refuse an output that is, under any name, a file that the current call reads. `name` is its argument or flag."""
    if not output.exists():
        return
    for source in (*(_opened.get() or ()), *_files_behind(_arguments.get())):
        if os.path.exists(source) and output.samefile(source):
            raise ValueError(
                f"{name} names {output}, which holds the data or code that this call reads; choose another file"
            )


def _files_behind(arguments: tuple[Any, ...]) -> Iterator[Any]:
    """The names of the files behind these objects and those that they refer to, breadth first."""
    level, seen = list(arguments), dict[int, Any]()
    for _ in range(DEPTH):
        level = [seen.setdefault(id(item), item) for item in level if id(item) not in seen and not _is_result(item)]
        for item in level:
            yield from filter(None, files_of(item))
        level = [part for item in level for part in _parts_of(item)]


def files_of(item: Any) -> list[Any]:
    """The files of a memory map, a function, an HDF5 object, an xarray or a problem."""
    kind = type(item)
    if isinstance(item, np.memmap):
        return [item.filename]
    if inspect.isfunction(item):
        return [item.__code__.co_filename]
    if _is_from("h5py", item) and hasattr(kind, "file") and item.id.valid:
        own = item.file.filename
        others = [part[0] for part in getattr(item, "external", None) or ()]
        others += [part.file_name for part in item.virtual_sources()] if getattr(item, "is_virtual", False) else []
        return [own, *others, *(Path(own).parent / name for name in others)]
    if is_xarray(item):
        return [getattr(item, "encoding", {}).get("source")]
    if isinstance(item, np.lib.npyio.NpzFile):
        return [item.zip and item.zip.filename]
    return [item.source_file] if hasattr(kind, "source_file") and _is_from("gpucg", item) else []


def _parts_of(item: Any) -> list[Any]:
    """The objects that it refers to. Nothing is read from a disk for them."""
    if isinstance(item, np.ndarray):
        return [item.base]
    if isinstance(item, dict):
        return list(item.values())
    if isinstance(item, list | tuple):
        return [part for part in item if not isinstance(part, float | int)]
    if isinstance(item, functools.partial):
        return [item.func, *item.args, *item.keywords.values()]
    if inspect.ismethod(item):
        return [item.__func__, item.__self__]
    if inspect.isfunction(item):
        parts = [item.__globals__.get(name) for name in _names_in(item.__code__)]
        for cell in item.__closure__ or ():
            with contextlib.suppress(ValueError):  # it is not yet filled
                parts.append(cell.cell_contents)
        return [*parts, *(item.__defaults__ or ()), *(item.__kwdefaults__ or {}).values()]
    if is_xarray(item) and hasattr(type(item), "variable"):
        return [getattr(item.variable, "_data", None)]
    if inspect.ismodule(item) or inspect.isclass(item) or isinstance(item, Mapping):
        return []
    call = [type(item).__call__] if callable(item) else []
    return [*call, *getattr(item, "__dict__", {}).values()]


def _names_in(code: CodeType) -> list[str]:
    """The globals and attributes that it names, also in its generators, comprehensions and inner functions."""
    inner = (name for constant in code.co_consts if isinstance(constant, CodeType) for name in _names_in(constant))
    return [*code.co_names, *inner]


def _is_result(item: Any) -> bool:
    """Whether it is an earlier result, or a column of one. Its file is replaced only once the new one is whole."""
    return _is_from("gpucg", item) and (_is_from("h5py", item) or hasattr(item, "path"))


def _is_from(package: str, item: Any) -> bool:
    """Whether its class or a base is that package's. Asking imports nothing."""
    return any(str(kind.__module__).partition(".")[0] == package for kind in type(item).__mro__)
