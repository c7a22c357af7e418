"""A NumPy call that was written for one lane, made for many: at once where that is known to mean the same."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple
from numpy.lib.stride_tricks import as_strided

from ..graph.maps import Shape, Strided
from .errors import TraceError


@dataclass
class Batch:
    """An argument that has a first axis of lanes."""

    array: np.ndarray


def mapped(nest: Any, kind: Any, change: Callable[[Any], Any]) -> Any:
    """The same lists, tuples and dicts, with each item of one kind changed."""
    if isinstance(nest, kind):
        return change(nest)
    if type(nest) in (list, tuple):
        return type(nest)([mapped(item, kind, change) for item in nest])
    return {key: mapped(item, kind, change) for key, item in nest.items()} if type(nest) is dict else nest


# These are a traced array's own ways of moving and converting elements. They take lanes first.


def window(a: np.ndarray, where: Strided, shape: Shape) -> np.ndarray:
    flat = np.ascontiguousarray(a).reshape(len(a), -1)
    strides = (flat.shape[1] * flat.itemsize, *(stride * flat.itemsize for stride in where.strides))
    return as_strided(flat[:, where.offset :], (len(a), *where.shape), strides).reshape(len(a), *shape)


def picked(a: np.ndarray, positions: np.ndarray) -> np.ndarray:
    return np.asarray(a.reshape(len(a), -1).take(positions, 1))


def assigned(a: np.ndarray, positions: np.ndarray, values: np.ndarray) -> np.ndarray:
    found = np.array(np.broadcast_to(a, (max(len(a), len(values)), *a.shape[1:])), order="C")
    found.reshape(len(found), -1)[:, positions] = values.reshape(len(values), -1)
    return found


def converted(a: np.ndarray, dtype: np.dtype) -> np.ndarray:
    return a.astype(dtype)


def paired(real: np.ndarray, imag: np.ndarray) -> np.ndarray:
    found = np.empty(np.broadcast_shapes(real.shape, imag.shape), np.promote_types(real.dtype, np.complex64))
    found.real, found.imag = real, imag
    return found


def lanes_first(function: Callable[..., np.ndarray], args: Any) -> np.ndarray:
    arrays = (0, 2) if function is assigned else (0, 1) if function is paired else (0,)
    given = (a.array if isinstance(a, Batch) else np.asarray(a)[None] if k in arrays else a for k, a in enumerate(args))
    return function(*given)


_LIKE_UFUNCS = frozenset({np.where, np.clip, np.real, np.imag, np.angle, np.round, np.sinc, np.isclose, np.nan_to_num})


def is_elementwise(function: Any) -> bool:
    return not function.signature if isinstance(function, np.ufunc) else function in _LIKE_UFUNCS


def _elementwise(function: Any, args: Any, options: dict[str, Any]) -> Any:
    given = (*args, *options.values())
    if any(isinstance(item, list | tuple) for item in given):
        return None
    ndim = max(item.array.ndim - 1 if isinstance(item, Batch) else getattr(item, "ndim", 0) for item in given)
    args, options = mapped(
        (args, options), Batch, lambda b: np.expand_dims(b.array, (*range(1, 2 + ndim - b.array.ndim),))
    )
    return function(*args, **options)


def _along_axes(function: Any, args: Any, options: dict[str, Any]) -> Any:
    if not isinstance(args[0], Batch) or len(args) > 2 or not options.keys() <= {"axis", "keepdims", "ddof", "dtype"}:
        return None
    array, axis = args[0].array, options.get("axis", args[1] if args[1:] else None)
    axes = range(array.ndim - 1) if axis is None else normalize_axis_tuple(axis, array.ndim - 1)
    return function(array, **options | {"axis": tuple(k + 1 for k in axes)}) if axes else None


def _along_the_row(function: Any, args: Any, options: dict[str, Any]) -> Any:
    plain = isinstance(args[0], Batch) and args[0].array.ndim == 2 and not options
    return function(args[0].array, axis=-1) if plain and len(args) == 1 else None


def _joined(function: Any, args: Any, options: dict[str, Any]) -> Any:
    if len(args) != 2 or options or not isinstance(args[1], int) or not isinstance(args[0], list | tuple):
        return None
    lanes = next(len(part.array) for part in args[0] if isinstance(part, Batch))
    parts = [p.array if isinstance(p, Batch) else np.broadcast_to(p, (lanes, *np.shape(p))) for p in args[0]]
    return function(parts, args[1] + (args[1] >= 0))


def _product(function: Any, args: Any, options: dict[str, Any]) -> Any:
    if options or len(args) != 2 or any(isinstance(item, list | tuple) for item in args):
        return None
    a, b = (item.array if isinstance(item, Batch) else np.asarray(item)[None] for item in args)
    if not {a.ndim, b.ndim} <= {2, 3}:
        return None
    found = (a if a.ndim == 3 else a[:, None]) @ (b if b.ndim == 3 else b[..., None])
    return found.reshape(len(found), *a.shape[1:-1], *b.shape[2:])


_REDUCTIONS = "sum prod mean max min amax amin var std any all ptp median count_nonzero"
_REDUCTIONS += " nansum nanmean nanmax nanmin nanvar nanstd nanmedian"
_AT_ONCE: dict[Any, Callable[..., Any]] = {
    **dict.fromkeys(
        (window, picked, assigned, converted, paired), lambda function, args, options: lanes_first(function, args)
    ),
    **{getattr(np, name): _along_axes for name in _REDUCTIONS.split()},
    **dict.fromkeys((np.diff, np.cumsum, np.sort, np.argsort, np.argmax, np.argmin, np.gradient), _along_the_row),
    np.linalg.norm: _along_the_row,
    **dict.fromkeys((np.concatenate, np.stack), _joined),
    **dict.fromkeys((np.matmul, np.dot), _product),
}


def over_lanes(
    function: Any, args: Any, options: dict[str, Any], lanes: int, wanted: tuple[int | None, np.ndarray] | None = None
) -> Any:
    """An array with lanes first, or a tuple of them; or the `wanted` part, which is like the array given with it."""
    at_once = _elementwise if is_elementwise(function) else _AT_ONCE.get(function)
    if function in (np.concatenate, np.stack) and len(args) == 1:
        args, options = (*args, options.get("axis", 0)), {key: options[key] for key in options if key != "axis"}
    with np.errstate(all="ignore"):
        found = at_once(function, args, options) if at_once else None
        if found is not None:
            found = found if not wanted or wanted[0] is None else found[wanted[0]]
            return (*map(np.ascontiguousarray, found),) if isinstance(found, tuple) else np.ascontiguousarray(found)
        results = [_in_lane(function, args, options, lane) for lane in range(lanes)]
    if wanted:
        return _stacked(function, results, *wanted)
    first = next((found for found in results if not isinstance(found, Exception)), results[0])
    if isinstance(first, Exception):
        raise first
    if not isinstance(first, tuple | list):
        return _stacked(function, results, None, np.asarray(first))
    return getattr(first, "_make", tuple)(_stacked(function, results, k, np.asarray(a)) for k, a in enumerate(first))


def _in_lane(function: Any, args: Any, options: dict[str, Any], lane: int) -> Any:
    args, options = mapped((args, options), Batch, lambda batch: batch.array[lane].copy())
    try:
        return function(*args, **options)
    except (ValueError, ArithmeticError) as error:  # such as a singular matrix, which is this lane's trouble alone
        return error


def _stacked(function: Any, results: list[Any], part: int | None, like: np.ndarray) -> np.ndarray:
    if like.dtype == object:
        raise TraceError(f"{function.__name__} of the data gives no array")
    found = np.empty((len(results), *like.shape), like.dtype)
    for lane, result in enumerate(results):
        if isinstance(result, Exception) and like.dtype.kind not in "fc":
            raise result
        own = np.nan if isinstance(result, Exception) else result if part is None else result[part]
        if own is not np.nan and (np.shape(own) != like.shape or not np.can_cast(np.result_type(own), like.dtype)):
            raise TraceError(
                f"{function.__name__} of the data has another shape or type in each lane; compute it before the"
                " solve, pad the rows to one length, and pass them as data"
            )
        found[lane] = own
    return found
