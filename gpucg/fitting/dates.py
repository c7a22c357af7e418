"""Dates and durations as an independent variable."""

import datetime
from typing import Any

import numpy as np


def dates_as_numbers(t: Any) -> Any:
    """Dates as counts of their own unit since 1970 (UTC), and durations as counts of theirs; NaT is NaN.

    That is how `curve_fit` converts an array of them. Anything else is returned as it is, the same object.
    """
    if isinstance(t, tuple | list) and t and not np.isscalar(t[0]) and not _is_date(t[0]):
        parts = [dates_as_numbers(part) for part in t]
        if all(new is old for new, old in zip(parts, t, strict=True)):
            return t
        return tuple(parts) if isinstance(t, tuple) else parts
    dates = _as_dates(t)
    return t if dates is None else np.where(np.isnat(dates), np.nan, dates.astype(float))


def _is_date(value: Any) -> bool:
    return isinstance(value, datetime.date | datetime.timedelta | np.datetime64 | np.timedelta64)


def _as_dates(t: Any) -> np.ndarray | None:
    """An array of datetime64 or timedelta64, if it holds dates or durations."""
    dtype = getattr(t, "dtype", None)
    kind = "O" if isinstance(t, tuple | list) else getattr(dtype, "kind", "")
    if kind in ("M", "m"):
        return np.asarray(t, getattr(dtype, "base", None))  # of pandas' dates with a time zone, the base is UTC's
    if kind != "O" or getattr(t, "ndim", 1) != 1 or not len(t) or not all(map(_is_date, t)):
        return None
    return np.array([_as_numpy(value) for value in t])


def _as_numpy(value: Any) -> Any:
    if hasattr(value, "to_numpy"):
        return value.to_numpy()
    if isinstance(value, datetime.datetime) and value.tzinfo:
        value = value.astimezone(datetime.UTC).replace(tzinfo=None)
    return np.timedelta64(value) if isinstance(value, datetime.timedelta | np.timedelta64) else np.datetime64(value)
