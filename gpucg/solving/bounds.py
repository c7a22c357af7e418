"""The forms in which users give bounds, read and checked."""

from typing import Any

import numpy as np

from ..base.arrays import as_array, on_gpu, to_host
from ..base.box import Box

_FORMS = "give (low, high), a (low, high) pair for each variable, or scipy.optimize.Bounds"


def read_bounds(given: Any, n: int) -> Box | None:
    if given is None:
        return None
    if isinstance(given, Box):
        return _checked(*given, n)
    if hasattr(given, "lb") and hasattr(given, "ub"):
        return _checked(given.lb, given.ub, n)
    return _from_sequence(to_host(as_array(given)) if on_gpu(given) else given, n)


def variables_of(given: Any) -> int | None:
    """How many variables these bounds are for, if they show it."""
    items = [given.lb, given.ub] if hasattr(given, "lb") else list(given) if np.iterable(given) else []
    if len(items) != 2:
        return len(items) or None
    widths = [np.array(item, object).shape[-1] for item in items if np.iterable(item)]
    return next((width for width in widths if width > 1), None)


def _from_sequence(given: Any, n: int) -> Box:
    if isinstance(given, str | bytes | dict) or not np.iterable(given):
        raise TypeError(f"bounds cannot be {given!r:.40}; {_FORMS}")
    items = list(given)
    pairs = len(items) in (1, n) and all(map(is_pair, items))
    if pairs and (len(items) != 2 or all(isinstance(item, tuple) for item in items)):
        return _checked([low for low, _ in items], [high for _, high in items], n)
    if len(items) != 2:
        found = f"{len(items)} pairs" if all(map(is_pair, items)) else f"{len(items)} items, not all of them pairs"
        raise ValueError(f"bounds has {found}, but there are {n} variables; {_FORMS}")
    if not pairs:
        return _checked(items[0], items[1], n)
    readings = []
    for low, high in (items, zip(*items, strict=True)):
        try:
            readings.append(_checked(low, high, n))
        except ValueError as error:
            trouble = error
    if not readings:
        raise trouble
    if not all(map(np.array_equal, readings[0], readings[-1])):
        raise ValueError(
            "these bounds can be read as (low, high) or as a pair for each variable; give"
            " scipy.optimize.Bounds(low, high), or write the pairs as tuples; in a problem file, write"
            " bounds = { low = [...], high = [...] }"
        )
    return readings[0]


def is_pair(item: Any) -> bool:
    sized = isinstance(item, tuple | list) or (isinstance(item, np.ndarray) and item.ndim == 1)
    return sized and len(item) == 2 and not any(isinstance(end, tuple | list) or np.ndim(end) for end in item)


def _end(name: str, given: Any, n: int, open_end: float) -> np.ndarray:
    try:
        values = to_host(as_array(given)) if hasattr(given, "dtype") else np.array(given, object)
        if values.dtype.kind == "O" and not any(isinstance(value, str | bytes) for value in values.flat):
            values = np.where(np.equal(values, np.array(None)), open_end, values).astype(np.float64)
    except (TypeError, ValueError):
        values = np.array("")
    if values.dtype.kind not in "biuf":
        raise TypeError(f"the {name} bounds must be real numbers or None, in rows of one length, not {given!r:.60}")
    if values.ndim > 2 or not values.size or values.shape[-1:] not in ((), (1,), (n,)):
        raise ValueError(
            f"the {name} bounds have shape {values.shape}, but there are {n} variables; each end is a number, {n}"
            " numbers, or such a row for each lane"
        )
    if np.isnan(values).any():
        raise ValueError(f"the {name} bounds hold NaN; an open end is None or infinity")
    if (values == -open_end).any():
        raise ValueError(f"a {name} bound is {-open_end}, which no point can meet")
    values = values.astype(np.float64)
    if len(np.atleast_2d(values)) == 1 and (values == values.flat[0]).all():
        return np.array(values.flat[0])
    return np.broadcast_to(values, (len(np.atleast_2d(values)), n))


def _checked(low: Any, high: Any, n: int) -> Box:
    box = Box(_end("low", low, n, -np.inf), _end("high", high, n, np.inf))
    if len({len(end) for end in box if end.ndim} - {1}) > 1:
        raise ValueError(f"the low bounds have {len(box.low)} rows, and the high bounds {len(box.high)}")
    low, high = np.broadcast_arrays(*map(np.atleast_2d, box))
    if (crossed := low > high).any():
        lane, k = np.unravel_index(crossed.argmax(), crossed.shape)
        place = f" of variable {k}" * (low.shape[1] > 1) + f" in lane {lane}" * (len(low) > 1)
        raise ValueError(f"the low bound{place}, {low[lane, k]:g}, is above the high one, {high[lane, k]:g}")
    return box


def in_solvers_units(box: Box, x_scale: np.ndarray | None, dtype: np.dtype) -> Box:
    """Rounded inward. Where no number of this type lies between the ends, the variable is fixed at the nearest."""
    exact = Box(*(end if x_scale is None or (not end.ndim and np.isinf(end)) else end / x_scale for end in box))
    with np.errstate(over="ignore"):
        near = [np.asarray(end, dtype) for end in exact]
    low = np.nextafter(near[0], dtype.type(np.inf), out=near[0].copy(), where=near[0] < exact.low)
    high = np.nextafter(near[1], dtype.type(-np.inf), out=near[1].copy(), where=near[1] > exact.high)
    if (crossed := low > high).any():
        low, high = np.where(crossed, near[0], low), np.where(crossed, near[0], high)
    return Box(
        *(end.reshape(()) if end.shape == (1,) else np.atleast_2d(end) if end.ndim else end for end in (low, high))
    )
