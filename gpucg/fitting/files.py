"""A fit's data from files, which may hold the points in rows or in columns, and t beside y."""

import os
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..store.arrays import log, read_file
from ..store.cells import number
from ..store.headers import NAMES_AN_AXIS
from ..store.reading import Loaded, Reading, column_numbers, parse_spec

Spec = str | os.PathLike[str]

_CLOCK = re.compile(r"(?:(\d+) days?,? )?(\d+):(\d\d):(\d\d(?:\.\d*)?)")
_WITH_A_UNIT = re.compile(r"(?:X|t ?= ?)?(.*?\d) ?([^\W\d]*)")  # R puts an X before a number


def from_files(t: Sequence[Any], y: Spec, sigma: Any, how: Reading) -> tuple[Any, Loaded, Any]:
    """Each of `t`, and `sigma`, is an array, a file, or the name of a column or row of y's file."""
    how = replace(how, of_fits=True)
    table, (path, own) = read_file(y, how), parse_spec(os.fspath(y), how)
    plain, columns, rows = how.for_any_file(), list[str](), list[str]()
    if not t and table.names and NAMES_AN_AXIS.fullmatch(table.names[0]) and not own.transpose:
        t = table.names[:1]
        log.info("t is the column %r", t[0])
    if own.transpose:
        table = table.turned()

    def read(source: Any, reading: Reading) -> Any:
        if not isinstance(source, str | os.PathLike):
            return source
        if _is_file(source):
            found = read_file(source, reading)
            columns.extend(found.names or () if parse_spec(os.fspath(source), plain)[0].samefile(path) else ())
            return as_vector(found.values)
        if source in (table.labels or ()) and source not in (table.names or ()):
            rows.append(str(source))
            return table.values[(table.labels or []).index(str(source))]
        name, values = _column(str(source), y, table, own)
        columns.append(name)
        return values

    variables, sigma = [read(source, plain) for source in t], read(sigma, replace(plain, transpose=how.transpose))
    table = table.without(columns)
    table = table.turned().without(rows).turned() if rows else table
    lengths = {np.shape(part)[0] if len(np.shape(part)) == 1 else None for part in variables}
    if own.transpose:
        table = table.turned()
    elif not rows and _has_points_first(table, lengths.pop() if len(lengths) == 1 else None, bool(columns)):
        if table.values.shape[1:] != (1,):
            parts = ("frame", "pixel") if table.frames else ("row", "column")
            log.info("%s has a %s for each point, so each %s is a fit", y, *parts)
        turns = sigma is not None and np.shape(sigma) == table.values.shape
        table, sigma = table.turned(), Loaded(sigma).turned().values if turns else sigma
    return _independent(variables or [_from_names(table)], table.values.shape), table, sigma


def as_vector(array: Any) -> Any:
    """A table of one row or column is one fit, or one variable."""
    return array.ravel() if type(array) is np.ndarray and array.ndim == 2 and 1 in array.shape else array


def _is_file(source: Spec) -> bool:
    try:
        return bool(parse_spec(os.fspath(source), Reading()))
    except FileNotFoundError:
        return False


def _column(wanted: str, y: Spec, table: Loaded, how: Reading) -> tuple[str, np.ndarray]:
    """Its name, and its numbers. It may be the table's labels, or one that was not picked."""
    if wanted.casefold() == table.labels_name.casefold():
        if (places := _as_places(table.labels or [])) is None:
            raise ValueError(f"the column {wanted!r:.40} of {y} must hold numbers, or times such as 0:01:30")
        return "", places
    try:
        found = read_file(y, replace(how, instead=wanted), quietly=True)
    except ValueError as error:
        raise FileNotFoundError(f"there is no file {wanted}, and no such column ({error})") from None
    if not (found.names or how.columns or how.member):  # so it is known by its number
        return str(column_numbers(wanted, [""] * table.values.shape[1])[0] + 1), as_vector(found.values)
    return (found.names or [""])[0], as_vector(found.values)


def _has_points_first(table: Loaded, points: int | None, beside_t: bool) -> bool:
    shape = table.values.shape
    if table.frames:
        return points in (None, shape[0])
    return len(shape) == 2 and (shape[1] == 1 != points or (shape[0] == points and (beside_t or shape[1] != points)))


def _as_places(texts: Sequence[str]) -> np.ndarray | None:
    """Numbers, all with one unit or none; or a clock's readings, in seconds."""
    if texts and all(clocks := [*map(_CLOCK.fullmatch, texts)]):
        return np.array([[float(part) for part in own.groups("0")] for own in clocks if own]) @ [86400, 3600, 60, 1]
    parts = [own.groups() for own in map(_WITH_A_UNIT.fullmatch, texts) if own]
    places = np.array([number(text, "," if "," in text else ".") for text, _ in parts], float)
    alike = len(parts) == len(texts) and len({unit for _, unit in parts}) == 1
    return places if alike and np.isfinite(places).all() else None


def _from_names(table: Loaded) -> np.ndarray:
    """With no t, numbers that head the points are t. Otherwise it counts them."""
    if (places := _as_places(table.names or [])) is None:
        log.debug("no t was given, so it is 0, 1, 2, …")
        return np.arange(float(table.values.shape[-1] if table.values.shape else 0))
    log.info("t is what heads the points: %g to %g", places[0], places[-1])
    return places


def _independent(variables: list[Any], shape: tuple[int, ...]) -> Any:
    if len(variables) != 1:
        return tuple(variables)
    (t,) = variables
    in_columns = len(np.shape(t)) == 2 and t.shape != shape and t.shape[0] == shape[-1] != t.shape[1]
    return tuple(np.asarray(t).T) if in_columns else t
