"""What a fit is told about its parameters, in order or by name: starts, bounds, and which are fixed."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ..base.arrays import as_array, real_array, to_host
from ..base.box import Box
from ..base.names import unknown
from ..base.warning import warn_caller
from ..solving.bounds import read_bounds
from .inputs import Shape


class Labelled(dict[Any, Any]):
    """Values by the labels of an array's axis. Unlike a dict's keys, those need not be meant as parameters' names."""


def read_p0(p0: Any) -> tuple[np.ndarray | None, list[str] | int | None]:
    """Its values with the parameters last; and its names, or their number."""
    if p0 is None:
        return None, None
    p0 = dict(p0.items()) if hasattr(p0, "items") and _has_names(p0) else p0
    if not isinstance(p0, Mapping):
        values = np.atleast_1d(to_host(real_array("p0", p0)))
        return values, values.shape[-1]
    columns = [to_host(real_array(f"p0[{name!r}]", value)) for name, value in p0.items()]
    try:
        return np.stack(np.broadcast_arrays(*columns), -1), [str(name) for name in p0]
    except ValueError:
        shapes = ", ".join(f"{name}: {column.shape}" for name, column in zip(p0, columns, strict=True))
        raise ValueError(
            f"p0 needs a number, or one for each fit, for each parameter; it has {shapes or 'none'}"
        ) from None


def with_fixed(
    values: np.ndarray,
    told: list[str] | int,
    fixed: Mapping[Any, Any],
    names_for: Callable[[int | None], Sequence[str]],
) -> tuple[np.ndarray, list[str] | int]:
    """What `read_p0` gave, with a place for each parameter that has a value in `fixed` and no start.

    Numbers with no names start the other parameters, if they are just so many and cannot be read as usual.
    `names_for` is the model's `declared_names`.
    """
    declared = names_for(None)
    held = [name for name in declared if not isinstance(fixed.get(name), bool | np.bool_ | None)]
    if isinstance(told, int):
        free = [name for name in declared if name not in held]
        if len(free) != told or set(held) <= set(names_for(told)):
            return values, told
        told = free
    lacking = [name for name in held if name not in told]
    places = np.ones((*values.shape[:-1], len(lacking)), values.dtype)
    return np.concatenate([values, places], -1) if lacking else values, told + lacking


def _has_names(table: Any) -> bool:
    return isinstance(table, Mapping) or all(isinstance(name, str) for name, _ in table.items())


class Parameters:
    def __init__(self, names: Sequence[str], fits: Shape) -> None:
        self.names, self.fits = list(names), fits
        self._other_labels: list[Any] = []  # the first that were paired with the parameters by place

    def _by_name(self, what: str, given: Any) -> Any:
        """Labels of which none names a parameter stand for the parameters in order, and alike in every argument."""
        if not isinstance(given, Labelled) or len(given) != len(self.names) or given.keys() & self.names:
            return given
        if given.keys() != set(self._other_labels):
            self._other_labels = list(given)
            warn_caller(f"no label of {what} names a parameter ({', '.join(self.names)}), so they are paired by place")
        return {name: given[label] for name, label in zip(self.names, self._other_labels, strict=True)}

    def scales(self, x_scale: Any) -> Any:
        """`x_scale`, in the parameters' order if it has their names."""
        if not isinstance(x_scale := self._by_name("x_scale", x_scale), Mapping):
            return x_scale
        if lacking := [name for name in self.names if name not in x_scale]:
            raise ValueError(f"x_scale has no value for {', '.join(lacking)}; label it with the parameters' names")
        return [x_scale[name] for name in self.names]

    def rows(self, what: str, values: np.ndarray) -> np.ndarray:
        """One row that all fits share, or one for each."""
        n = len(self.names)
        try:
            shared = math.prod(values.shape[:-1]) == 1
            return np.broadcast_to(values.ravel() if shared else values, (*self.fits * (not shared), n)).reshape(-1, n)
        except ValueError:
            raise ValueError(
                f"{what} has shape {values.shape}, but there are {n} parameters"
                + f" and the fits have shape {self.fits}" * bool(self.fits)
            ) from None

    def starts(self, values: np.ndarray, told: list[str] | int | None) -> np.ndarray:
        """From what `read_p0` gave."""
        values = values[..., [told.index(name) for name in self.names]] if isinstance(told, list) else values
        return self.rows("p0", values if values.dtype.kind == "f" else values.astype(float))

    def box(self, given: Any, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Where starts are drawn: the bounds, narrowed by the box."""
        own_low, own_high = self.limits("box", given)
        return np.clip(own_low, low, high), np.clip(own_high, low, high)

    def _place(self, what: str, name: Any) -> int:
        if isinstance(name, int | np.integer) and -len(self.names) <= name < len(self.names):
            return int(name)
        if name not in self.names:
            raise unknown(f"parameter in {what}:", name, self.names)
        return self.names.index(name)

    def _replaced(self, what: str, rows: np.ndarray, values: Mapping[Any, Any]) -> np.ndarray:
        """With some parameters' columns given by name. None changes nothing."""
        for name, value in values.items():
            place = self._place(what, name)
            if value is not None:
                column = self.rows(f"{what}[{name!r}]", to_host(real_array(what, value))[..., None])[:, 0]
                rows = np.array(np.broadcast_to(rows, (max(len(rows), len(column)), len(self.names))))
                rows[:, place] = column
        return rows

    def limits(self, what: str, given: Any) -> tuple[np.ndarray, np.ndarray]:
        """Rows of low and of high ends. Two items are always (low, high), as in `curve_fit`.

        An end may be NaN in some fits, as one computed from an empty pixel is.
        """
        n, given = len(self.names), self._by_name(what, given)
        open_ends = np.full((1, n), -np.inf), np.full((1, n), np.inf)
        if isinstance(given, Mapping):
            for name in (name for name, pair in given.items() if not isinstance(pair, Sequence) or len(pair) != 2):
                if np.shape(given[name]) != (2,):
                    raise ValueError(f"{what}[{name!r}] must be (low, high), with None for an open end")
            given = tuple({name: pair[side] for name, pair in given.items()} for side in (0, 1))
        if hasattr(given, "lb"):
            given = given.lb, given.ub
        gaps: list[Any] = [np.False_, np.False_]
        if isinstance(given, tuple | list | np.ndarray) and len(given) == 2:
            ends = [self._end(what, *own) for own in zip(given, open_ends, strict=True)]
            gaps = [_nan_in_some_fits(end) for end in ends]
            sides = zip(gaps, open_ends, ends, strict=True)
            given = Box(*(np.where(gap, open_end, end) if gap.any() else end for gap, open_end, end in sides))
        try:
            box = read_bounds(given, n)
        except ValueError as error:
            raise ValueError(self._with_names(str(error))) from None
        low, high = (np.broadcast_to(end, (len(np.atleast_2d(end)), n)) for end in box) if box else open_ends
        pairs = zip(gaps, (low, high), strict=True)
        low, high = (np.where(gap, np.nan, end) if gap.any() else end for gap, end in pairs)
        return low, high

    def _end(self, what: str, end: Any, open_end: np.ndarray) -> Any:
        if isinstance(end, Mapping):
            return self._replaced(what, open_end, self._by_name(what, end))
        return self.rows(what, to_host(as_array(end))) if hasattr(end, "shape") and len(end.shape) > 1 else end

    def _with_names(self, message: str) -> str:
        for k, name in enumerate(self.names):
            message = message.replace(f"of variable {k},", f"of {name},").replace(f"of variable {k} ", f"of {name} ")
        return message.replace("variable", "parameter")

    def fix(self, fixed: Any, starts: np.ndarray, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, ...]:
        """The starts and the ends, with the fixed parameters' ends equal. A dict may give their values."""
        fixed = [fixed] if isinstance(fixed, str | int) else [] if fixed is None else fixed
        if not isinstance(fixed, Mapping):
            flags = len(fixed) == len(self.names) and all(isinstance(own, bool | np.bool_) for own in fixed)
            fixed = dict(enumerate(fixed)) if flags else dict.fromkeys(fixed, True)
        values = {name: own for name, own in fixed.items() if not isinstance(own, bool | np.bool_)}
        starts, held = self._replaced("fixed", starts, values), np.zeros(len(self.names), bool)
        for name, own in fixed.items():
            held[self._place("fixed", name)] = name in values or own
        if not (np.isfinite(starts) | _nan_in_some_fits(starts))[:, held].all():
            raise ValueError("a fixed parameter must be finite in every fit")
        at = starts[:1] if (starts[:, held] == starts[:1, held]).all() else starts
        return (starts, np.where(held, at, low), np.where(held, at, high)) if held.any() else (starts, low, high)


def _nan_in_some_fits(rows: Any) -> Any:
    """Where rows with one for each fit hold NaN, but for a parameter that has NaN in all: that is a mistake."""
    if not (isinstance(rows, np.ndarray) and rows.ndim == 2 and rows.dtype.kind == "f"):
        return np.False_
    gaps = np.isnan(rows)
    return gaps & ~gaps.all(0)


def without_nan_ends(starts: np.ndarray, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, ...]:
    """The starts and the ends. A parameter with a NaN end is unbounded and starts at NaN, so that its fit fails."""
    if not (gaps := np.isnan(low) | np.isnan(high)).any():
        return starts, low, high
    return np.where(gaps, np.nan, starts), np.where(gaps, -np.inf, low), np.where(gaps, np.inf, high)


def default_start(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """As `curve_fit` chooses."""
    with np.errstate(invalid="ignore"):
        ways = [np.isfinite(low + high), np.isfinite(low), np.isfinite(high)]
        return np.select(ways, [(low + high) / 2, low + 1, high - 1], 1.0)
