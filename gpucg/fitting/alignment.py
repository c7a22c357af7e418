"""A fit's labelled arguments, matched to the axes of y and made plain arrays in its order."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

from ..base.arrays import is_pandas, is_xarray
from ..store.reading import Loaded
from .axes import Axis, axes_of, axes_of_y, is_labelled, positions, values_of
from .parameters import Labelled

Places = Sequence[int | None]  # for each axis of an argument, the axis of y that it lies along, if any


class Alignment:
    """y's points are last. What has no labels passes through each method unchanged."""

    def __init__(self, y: Any) -> None:
        self.axes = axes_of_y(y) or []
        self.by_name = is_xarray(y)  # whether axes are matched by their names
        self.labels_are_text = isinstance(y, Loaded)  # as a file's are, even if they read as numbers
        self.points_axis = len(self.axes) - 1  # its place, and so the number of the fits' axes; -1 with no labels
        self.seen: list[tuple[str, Axis]] = []  # labelled axes that y had no labels to match

    def per_point(self, what: str, value: Any) -> Any:
        """`t`, a tuple of such, or `sigma`. A table of variables stays a table."""
        if isinstance(value, tuple | list) and value and any(map(is_labelled, value)):
            parts = [self.per_point(what, part) for part in value]
            return tuple(parts) if isinstance(value, tuple) else parts
        if not (is_labelled(value) and self.axes and value.ndim):
            return value
        own, points_axis = axes_of(value), self.points_axis
        if what == "sigma" and self._is_covariance(own):
            return self._reordered(what, value, [points_axis, points_axis]).to_numpy()
        places = self._named_places(what, value, own)
        if places is None and value.ndim == 1:
            only_fits = (
                what == "sigma"
                and points_axis == 1
                and self._covers(own[0], 0)
                and not self._covers(own[0], points_axis)
            )
            places = [0] if only_fits else [points_axis]
        elif places is None:
            places = self._table_places(own) if value.ndim == 2 else None
            if places is None and what == "t":
                points = 0 if is_pandas(value) else value.ndim - 1  # a table has a row for each
                along = [points_axis if k == points else None for k in range(value.ndim)]
                return self._reordered(what, value, along) if self._covers(own[points], points_axis) else value
            if places is None and not value.ndim == points_axis + 1 == 2:
                self._check_unlabelled(what, own)
                return value
            places = places or [0, 1]
        if list(places) == [points_axis]:
            return self._reordered(what, value, places)
        return self._array(what, value, places, len(self.axes))

    def per_fit(self, what: str, value: Any) -> Any:
        """A value for each fit, with any axes of its own after those."""
        if not is_labelled(value) or not value.ndim:
            return value
        own = axes_of(value)
        if self.points_axis < 1:
            self._check_order(what, own[0])
            return value
        places = self._named_places(what, value, own)
        if places is None and self.points_axis > 1:
            if is_pandas(value) and value.ndim == 1 and set(value.index.names) == {a.name for a in self.axes[:-1]}:
                return self.per_fit(what, value.to_xarray())
            if is_xarray(value) or value.ndim == 1 or self.points_axis > 2:
                self._check_unlabelled(what, own)
                return value
            places = [1, 0] if [axis.name for axis in own] == [self.axes[1].name, self.axes[0].name] else [0, 1]
        elif places is None:
            places = (value.ndim == 2 and self._table_places(own)) or [0] + [None] * (value.ndim - 1)
        return self._array(what, value, places, self.points_axis + (self.points_axis in places))

    def data(self, data: Any) -> Any:
        if isinstance(data, Mapping):
            return {name: self.per_fit(f"data[{name!r}]", item) for name, item in data.items()}
        return tuple(self.per_fit("data", item) for item in data) if type(data) is tuple else self.per_fit("data", data)

    def parameters(self, what: str, value: Any) -> Any:
        """`p0`, `fixed`, `x_scale` or one end of `bounds`. An axis labelled with names makes it a dict."""
        if is_labelled(value) and value.ndim:
            k, axis = self._parameters_axis(value)
            if not _holds_names(axis):
                return self.per_fit(what, value) if value.ndim > 1 else value
            slices = ((name, _at(value, k, place)) for place, name in enumerate(axis.labels))
            return Labelled((name, self.per_fit(f"{what}[{name!r}]", own)) for name, own in slices)
        if isinstance(value, Mapping):
            return {name: self.per_fit(f"{what}[{name!r}]", own) for name, own in value.items()}
        if type(value) in (tuple, list) and any(map(is_labelled, value)):
            return type(value)(self.per_fit(what, own) for own in value)
        return value

    def limits(self, what: str, value: Any) -> Any:
        """`bounds` or `box`: (low, high), or such pairs by name."""
        if is_pandas(value) and value.ndim == 2 and 2 in value.shape:
            ends_first = len(value) == 2 and (value.shape[1] != 2 or _names_ends(value.index))
            table = value if ends_first else value.T
            table = table.iloc[::-1] if _names_ends(table.index[::-1]) else table
            if _holds_names(axes_of(table)[1]):
                named = {name: tuple(pair) for name, pair in table.items()}
                return Labelled(named) if table.shape[1] != 2 or _names_ends(table.index) else named
        if is_pandas(value) and value.ndim == 1 and all(isinstance(pair, tuple | list) for pair in value):
            return Labelled(value.items()) if _holds_names(axes_of(value)[0]) else value
        if isinstance(value, Mapping):
            return {
                name: [self.per_fit(f"{what}[{name!r}]", end) for end in pair] if type(pair) in (tuple, list) else pair
                for name, pair in value.items()
            }
        if type(value) in (tuple, list) and len(value) == 2:
            return type(value)(self.parameters(what, end) for end in value)
        return value

    def _parameters_axis(self, value: Any) -> tuple[int, Axis]:
        """The last that is not one of the fits'."""
        own = list(enumerate(axes_of(value)))
        fits = [axis.name for axis in self.axes[:-1]] if self.by_name and is_xarray(value) else []
        if is_pandas(value) and value.ndim == 2 and self.points_axis == 1 and self._covers(own[1][1], 0):
            return own[1] if self._covers(own[0][1], 0) else own[0]
        return next((pair for pair in reversed(own) if pair[1].name not in fits), own[-1])

    def _named_places(self, what: str, value: Any, own: Sequence[Axis]) -> Places | None:
        """By the names of its axes, if y is an xarray and has any of them."""
        names = [axis.name for axis in self.axes] if self.by_name else []
        places = [names.index(axis.name) if axis.name in names else None for axis in own]
        known = [place is not None for place in places]
        return places if all(known) or (is_xarray(value) and any(known)) else None

    def _table_places(self, own: Sequence[Axis]) -> Places | None:
        """For a table whose labels are those of a two-dimensional y, either way up."""
        for places in itertools.permutations(range(2)) if self.points_axis == 1 else ():
            pairs = [(axis, self.axes[k], self._covers(axis, k)) for axis, k in zip(own, places, strict=True)]
            alike = (
                a.length == b.length and not (a.has_labels or b.has_labels) for a, b, covers in pairs if not covers
            )
            if all(alike) and any(covers for *_, covers in pairs):
                return places
        return None

    def _is_covariance(self, own: Sequence[Axis]) -> bool:
        names = [axis.name for axis in self.axes[:-1]] if self.by_name else []
        if len(own) != 2 or any(axis.name in names for axis in own):
            return False
        points = self.axes[-1].length
        if all(self._covers(axis, self.points_axis) for axis in own):
            return not (self.points_axis and self._covers(own[0], 0))
        square = all(axis.length == points and not axis.has_labels for axis in own)
        return square and not (self.points_axis and self.axes[-2].length == points)

    def _covers(self, own: Axis, k: int) -> bool:
        """Whether it has all the labels of y's k-th axis, and those do more than count."""
        wanted, own = self.axes[k], self._comparable(own)
        return wanted.has_labels and own.labels is not None and bool(wanted.labels.isin(own.labels).all())

    def _comparable(self, own: Axis) -> Axis:
        """A file's labels are text."""
        return own._replace(labels=own.labels.astype(str)) if self.labels_are_text and own.has_labels else own

    def _reordered(self, what: str, value: Any, places: Places) -> Any:
        """The labelled array, with each axis in the order of y's."""
        for k, (axis, place) in enumerate(zip(axes_of(value), places, strict=True)):
            if place is None:
                continue
            if not self.axes[place].has_labels:
                self._check_order(what, axis)
            if (found := positions(what, self._comparable(axis), self.axes[place])) is not None:
                value = value.isel({axis.name: found}) if is_xarray(value) else value.take(found, axis=k)
        return value

    def _array(self, what: str, value: Any, places: Places, y_ndim: int) -> Any:
        """Its values, to broadcast against the first `y_ndim` axes of y. Its own axes come after the fits'."""
        values = values_of(self._reordered(what, value, places))
        known = {place: k for k, place in enumerate(places) if place is not None}
        extra = [k for k, place in enumerate(places) if place is None]
        if known.keys() == {self.points_axis} and extra and what == "t":  # several variables, which all fits share
            return values.transpose([*extra, known[self.points_axis]]) if places[0] is None else values
        fits = [known.get(k) for k in range(min(y_ndim, self.points_axis))]
        order = fits + extra + [known.get(self.points_axis)] * (y_ndim > self.points_axis)
        values = values.transpose([k for k in order if k is not None])
        return values[tuple(None if k is None else slice(None) for k in order)]

    def _check_order(self, what: str, axis: Axis) -> None:
        """With no labels on y to go by, arguments pair by place, and so must not list theirs in different orders."""
        if not axis.has_labels:
            return
        for other, earlier in self.seen:
            if axis.is_shuffle_of(earlier):
                raise ValueError(
                    f"{other} and {what} list the same labels in different orders, and y has none to match them to;"
                    " label y, or put both in its order"
                )
        self.seen.append((what, axis))

    def _check_unlabelled(self, what: str, own: Sequence[Axis]) -> None:
        if any(axis.has_labels for axis in own):
            names = ", ".join(str(axis.name) for axis in self.axes)
            raise ValueError(f"{what} has labels, but names none of y's axes ({names}); name its axes as y's are")


def _holds_names(axis: Axis) -> bool:
    return axis.labels is not None and all(isinstance(label, str) for label in axis.labels)


def _names_ends(labels: Any) -> bool:
    """Whether these two labels read as a low end and a high one."""
    low, high = (str(label).lower() for label in labels)
    return low.startswith(("lo", "min", "lb")) and high.startswith(("hi", "up", "max", "ub"))


def _at(value: Any, axis: int, place: int) -> Any:
    """One slice of a labelled array."""
    key = (slice(None),) * axis + (place,)
    return value[key] if is_xarray(value) else value.iloc[key if axis else place]
