"""The labelled axes of pandas' and xarray's arrays: which of y's holds the points, and how labels are paired."""

import re
import sys
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..base.arrays import as_array, is_pandas, is_xarray
from ..base.warning import warn_caller
from ..store.reading import Loaded
from .coordinates import Coordinate, Coordinates

# Narrower than a table's `NAMES_AN_AXIS`: in an array, x, dose or wavelength may well count the fits.
NAMES_TIME = re.compile(r"(t|(?P<word>times?))([\W_].*)?", re.IGNORECASE)


class Axis(NamedTuple):
    name: Any  # or None
    labels: Any  # a pandas Index, or None
    length: int

    @property
    def has_labels(self) -> bool:
        """Whether it has labels, other than the 0, 1, 2, … that pandas gives an axis with no name."""
        if self.labels is None:
            return False
        unnamed = self.name is None or re.fullmatch(r"dim_\d+", str(self.name))
        return not (unnamed and self.labels.dtype.kind == "i" and np.array_equal(self.labels, np.arange(self.length)))

    def is_shuffle_of(self, other: "Axis") -> bool:
        """Whether the two list the same labels in different orders."""
        if self.labels is None or other.labels is None or self.length != other.length:
            return False
        mine, its = self.labels, other.labels
        return mine.nlevels == its.nlevels and not mine.equals(its) and mine.isin(its).all() and its.isin(mine).all()


def is_labelled(value: Any) -> bool:
    """Whether it is a Series, a DataFrame or a DataArray."""
    return is_pandas(value) or (is_xarray(value) and isinstance(value, sys.modules["xarray"].DataArray))


def axes_of(value: Any) -> list[Axis]:
    """Those of a labelled array."""
    if is_xarray(value):
        return [Axis(dim, value.indexes.get(dim), length) for dim, length in value.sizes.items()]
    return [Axis(index.name, index, len(index)) for index in value.axes]


def positions(what: str, own: Axis, wanted: Axis) -> np.ndarray | None:
    """Where each label of `wanted`, an axis of y, lies on `own`. None if they pair by place."""
    if own.labels is None or wanted.labels is None or own.labels.equals(wanted.labels):
        return None
    if not (own.has_labels or wanted.has_labels):
        return None
    way_out = "give it y's labels, or pass its .to_numpy() to pair them by place"
    found = own.labels.get_indexer(wanted.labels) if own.labels.is_unique else np.full(wanted.length, -1)
    if own.length == wanted.length and not (own.has_labels and wanted.has_labels):
        if (found >= 0).all():
            raise ValueError(f"of {what} and y, one is numbered in order and the other is shuffled; {way_out}")
        return None
    if own.length == wanted.length and not set(own.labels) & set(wanted.labels):
        warn_caller(f"{what} has none of y's labels, so they are paired by place; its .to_numpy() says so plainly")
        return None
    if not own.labels.is_unique:
        raise ValueError(f"{what} repeats a label, so it cannot be matched to y; {way_out}")
    if (found < 0).any():
        raise ValueError(f"{what} has no value for y's label {wanted.labels[found < 0].tolist()[0]!r:.40}; {way_out}")
    return np.asarray(found)


def with_points_last(t: Any, y: Any, sigma: Any) -> tuple[Any, Any, Any]:
    """A labelled y with its points along its last axis, and t looked up if it is a name in y or is left to y.

    A plain t or sigma of y's shape is turned with it.
    """
    if not is_labelled(y) or not y.ndim:
        return t, y, sigma
    if is_pandas(y) and isinstance(t, str) and t in getattr(y, "columns", ()):
        return y[t], y.drop(columns=t).T, sigma
    t = tuple(_looked_up(part, y) for part in t) if type(t) is tuple else _looked_up(t, y)
    axes = axes_of(y)
    k = _points_axis(t[0] if isinstance(t, tuple | list) and t and np.ndim(t[0]) else t, axes, is_xarray(y))

    def turned(own: Any) -> Any:
        is_plain = hasattr(own, "shape") and not is_labelled(own)
        return np.moveaxis(as_array(own), k, -1) if is_plain and own.shape == y.shape else own

    if t is None and is_xarray(y):
        t = y[axes[k].name]
    elif t is None and axes[k].labels.dtype.kind in "iufmM":
        t = axes[k].labels
    if k == y.ndim - 1:
        return t, y, sigma
    t = tuple(map(turned, t)) if type(t) is tuple else turned(t)
    return t, y.T if is_pandas(y) else y.transpose(..., axes[k].name), turned(sigma)


def _looked_up(t: Any, y: Any) -> Any:
    if not isinstance(t, str):
        return t
    if is_xarray(y):
        return y[t] if t in y.coords or t in y.dims else t
    return next((index.to_series() for index in y.axes if index.name == t), t)


def _points_axis(t: Any, axes: Sequence[Axis], by_name: bool) -> int:
    """Each test narrows the candidates, unless none passes it. Of those left, one named like time or the last.

    That t's values are an axis' labels may be chance, as with 1, 2, 3. So against a last axis that is as long as t,
    it counts only if t is itself an index or the axis is named like time.
    """
    own = axes_of(t) if is_labelled(t) else []
    shape: Sequence[int] = (len(t),) if isinstance(t, tuple | list) else getattr(t, "shape", ())
    on_host = len(shape) == 1 and (bool(own) or isinstance(t, np.ndarray | tuple | list) or hasattr(t, "to_series"))
    tests = [
        lambda axis: by_name and is_xarray(t) and axis.name in t.dims,
        lambda axis: on_host and bool(own) and axis.has_labels and _same_labels(axis, own[0]),
        lambda axis: len(shape) == 1 and axis.length == shape[0],
    ]
    candidates = list(range(len(axes)))
    for test in tests:
        candidates = [k for k in candidates if test(axes[k])] or candidates
    times = [k for k in candidates if NAMES_TIME.fullmatch(str(axes[k].name))]
    if equal := [k for k in candidates if on_host and axes[k].has_labels and np.array_equal(axes[k].labels, t)]:
        last = len(axes) - 1
        if last in equal or last not in candidates or hasattr(t, "nlevels") or set(equal) & set(times):
            candidates, times = equal, [k for k in times if k in equal]
        elif not (by_name and times):
            warn_caller(
                "y's last axis is taken for the points, though t equals the labels of another; if that one holds"
                " them, transpose y or give its name as t"
            )
    if not (by_name and times and (t is None or own or len(shape) == 1)):
        return candidates[-1]
    if len(shape) == 1 and times[-1] != candidates[-1]:
        name = axes[times[-1]].name
        warn_caller(
            f"several axes of y are as long as t, and {name!r} is taken for the points; a labelled t is never in doubt"
        )
    return times[-1]


def _same_labels(one: Axis, other: Axis) -> bool:
    """Whether they have the same labels, in any order."""
    return other.has_labels and one.length == other.length and bool(one.labels.isin(other.labels).all())


def coordinates_of(y: Any) -> Coordinates | None:
    """Those of the fits, for a labelled y whose points are last."""
    if is_labelled(y) and is_xarray(y) and y.ndim:
        named = {
            name: Coordinate(own.dims, own.to_numpy(), dict(own.attrs))
            for name, own in y.coords.items()
            if y.dims[-1] not in own.dims and getattr(y.indexes.get(name), "nlevels", 1) == 1
        }
        stacked = (index for dim, index in y.indexes.items() if dim in y.dims[:-1] and index.nlevels > 1)
        return Coordinates(y.dims[:-1], named | {k: v for index in stacked for k, v in _levels(index).items()})
    return Coordinates((_dim(y.index),), _levels(y.index)) if is_pandas(y) and y.ndim == 2 else None


def _dim(index: Any) -> Any:
    return "fit" if index.name is None else index.name


def _levels(index: Any) -> dict[Any, Coordinate]:
    """A pandas Index as a coordinate, or a MultiIndex as one for each level."""
    names = [_dim(index)] if index.nlevels == 1 else [own or f"level_{k}" for k, own in enumerate(index.names)]
    return {name: Coordinate((_dim(index),), np.asarray(index.get_level_values(k)), {}) for k, name in enumerate(names)}


def axes_of_y(y: Any) -> list[Axis] | None:
    """Those of a labelled array, or of a file's table with labelled rows. None for any other y."""
    if isinstance(y, Loaded) and y.labels and len(y.values.shape) == 2 and (pandas := sys.modules.get("pandas")):
        return [Axis(None, pandas.Index(y.labels), len(y.labels)), Axis(None, None, y.values.shape[1])]
    return axes_of(y) if is_labelled(y) and y.ndim else None


def values_of(value: Any) -> Any:
    """A labelled array's own array, which may be on a GPU."""
    return as_array(value.data if is_xarray(value) else value)
