"""Thrust comes compiled for a card, so its three sorts, all stable, are NumPy's here."""

import ctypes
import math
from typing import Any

import numpy as np

from . import streams
from .state import counts


def _view(address: int, dtype: Any, shape: Any) -> np.ndarray:
    size = math.prod(shape) * np.dtype(dtype).itemsize
    return np.ndarray(shape, dtype, (ctypes.c_char * size).from_address(address))


def _begin() -> None:
    counts["sorts"] += 1
    streams.current().synchronize()


def sort(dtype: Any, data: int, _keys: int, shape: Any) -> None:
    _begin()
    _view(data, dtype, shape).sort(kind="stable")


def argsort(dtype: Any, order: int, data: int, _keys: int, shape: Any) -> None:
    _begin()
    _view(order, np.intp, shape)[...] = _view(data, dtype, shape).argsort(kind="stable")


def lexsort(dtype: Any, order: int, keys: int, rows: int, size: int) -> None:
    _begin()
    _view(order, np.intp, [size])[...] = np.lexsort(_view(keys, dtype, [rows, size]))
