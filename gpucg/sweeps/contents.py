"""What the objects around an opaque objective hold, as plain values that can be digested."""

import dataclasses
import datetime
import enum
import functools
import inspect
import numbers
import pathlib
from collections.abc import Iterator, Mapping
from types import SimpleNamespace
from typing import Any

import numpy as np

from ..base.arrays import as_array, is_masked, is_pandas, is_xarray
from ..tracing.tracer import is_sparse

DEEPEST = 4  # objects within objects, of those that are not plainly values

_PRINTED = (str, bytes, numbers.Number, np.generic, enum.Enum, pathlib.PurePath, range, slice, np.dtype)
_PRINTED += (datetime.date, datetime.time, datetime.timedelta)  # type: ignore[assignment]


def contents(item: Any, depth: int = 0, within: tuple[int, ...] = ()) -> Iterator[Any]:
    """Values, tables and dataclasses are looked into. With a `depth`, so are functions and all other objects."""
    yield type(item).__name__
    if isinstance(item, _PRINTED):
        yield str(item)
    elif type(item) is np.ndarray and item.dtype != object:
        yield from (str(item.shape), item.reshape(-1))
    elif id(item) not in within:
        parts = _parts(item)
        if parts is None and depth:
            parts, depth = _state(item), depth - 1
        for part in parts or ():
            yield from contents(part, depth, (*within, id(item)))
        yield "end"


def _parts(item: Any) -> list[Any] | None:
    if isinstance(item, tuple | list | set | frozenset):
        return list(item) if isinstance(item, tuple | list) else sorted(item, key=repr)
    if is_xarray(item):
        return [item.to_dict(data="array")] if hasattr(item, "to_dict") else None
    if isinstance(item, Mapping | SimpleNamespace):
        return [*(item if isinstance(item, Mapping) else vars(item)).items()]
    if dataclasses.is_dataclass(item) and not isinstance(item, type):
        return [getattr(item, field.name, None) for field in dataclasses.fields(item) if field.compare]
    if is_pandas(item):
        columns = [item] if item.ndim == 1 else [column for _, column in item.items()]
        return [np.asarray(part) for part in (*item.axes, *columns)]
    if is_sparse(item):
        return [item.shape, *(entries := item.tocoo()).coords, entries.data]
    if is_masked(item):
        return [item.data, np.ma.getmaskarray(item)]
    if isinstance(item, functools.partial):
        return [item.func, item.args, item.keywords]
    if inspect.ismethod(item):
        return [item.__self__, item.__func__]
    if hasattr(item, "dtype") and hasattr(item, "shape") and not isinstance(item, type) and not inspect.ismodule(item):
        array = as_array(item)
        return (
            [array.shape, *array.flat]
            if array.dtype == object
            else [array if type(array) is np.ndarray else array.get()]
        )
    return None


def _state(item: Any) -> list[Any]:
    if inspect.isfunction(item):
        around = inspect.getclosurevars(item)
        return [item.__defaults__, item.__kwdefaults__, around.nonlocals, around.globals]
    if inspect.ismodule(item) or isinstance(item, type | BaseException):
        return []
    return [dict(getattr(item, "__dict__", {})), [getattr(item, name, None) for name in getattr(item, "__slots__", ())]]
