"""A fit's data from files, which may hold the points in rows or in columns, and t beside y."""

import itertools
import os
import shlex
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..store.arrays import log, read_file
from ..store.blocks import SURELY_IN_ORDER, is_in_order
from ..store.headers import NAMES_AN_AXIS
from ..store.reading import Loaded, Reading, parse_spec
from .axes import NAMES_TIME
from .times import FORMS, are_moments, as_t_values

Spec = str | os.PathLike[str]

FEWEST_POINTS = 2  # rows no longer than this are hardly curves


def from_files(t: Sequence[Any], y: Spec, sigma: Any, how: Reading) -> tuple[Any, Loaded, Any]:
    """Each of `t`, and `sigma`, is an array, a file, or the name of a column or row of y's file."""
    named = tuple(source for source in (*t, sigma) if isinstance(source, str) and not is_file(source))
    how = replace(how, of_fits=True, also_wanted=named)
    table, (path, own) = read_file(y, how), parse_spec(os.fspath(y), how)
    plain, columns, rows = how.for_any_file(), list[str](), list[str]()
    if not t and not own.transpose:
        t = implied_t(table, y)
    if own.transpose:
        table = table.turned()

    def read(source: Any, reading: Reading) -> Any:
        if not isinstance(source, str | os.PathLike):
            return source
        if is_file(source):
            file, its = parse_spec(os.fspath(source), reading)
            is_beside = file.samefile(path) and not (its.table or its.lines)
            if is_beside and "separator" in table.settled:  # a text has no sheets, so it is a column of y's table
                found = read_file(source, replace(reading, table=own.table, lines=own.lines), settled=table.settled)
            else:
                found = read_file(source, reading)
            if is_beside and table.names:
                keyed = zip(table.names, table.column_keys(), strict=True)
                columns.extend(key for name, key in keyed if name and name in (found.names or ()))
            return as_vector(found.values)
        if source in (table.labels or ()) and source not in (table.names or ()):
            rows.append(str(source))
            return table.values[(table.labels or []).index(str(source))]
        keys, values = _column(str(source), y, table, own)
        columns.extend(keys)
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


def implied_t(table: Loaded, y: Spec) -> list[str]:
    """What is t if none is given: a row or first column named like a time. Raises if in doubt."""
    headed_by_t = as_t_values(table.names or []) is not None
    matches = filter(None, map(NAMES_TIME.fullmatch, table.labels or ()))
    timed = [match.string for match in matches if match["word"]]  # a row called T or T-1 may well be a sample
    if len(timed) == 1:
        log.info("t is the row %r", timed[0])
        return timed
    labels_may_be_t = not headed_by_t and as_t_values(table.labels or []) is not None
    for name in [table.labels_name] * labels_may_be_t + (table.names or [])[:1]:
        if NAMES_AN_AXIS.fullmatch(name):
            log.info("t is the column %r", name)
            return [name]
    if not headed_by_t and _may_run_down(table):
        names = [*filter(NAMES_AN_AXIS.fullmatch, table.names or ()), *(table.names or ())[:1], table.column_keys()[0]]
        column = (table.labels_name or "1") if table.labels else next(filter(None, names))
        rows, columns = table.values.shape
        raise ValueError(
            f"{y}: the points may run down its {rows:,} rows or along its {columns} columns. If down, say which column"
            f" is t, as in --t {shlex.quote(column)}, or give --transpose; if along, give their t, as in --t 0,1,…"
        )
    if not headed_by_t and are_moments(table.names or []):
        raise ValueError(f"{y}: its headings must be {FORMS} to serve as t; or give t, as in --t 0,1,…")
    return []


def _may_run_down(table: Loaded) -> bool:
    """Whether a table with no t may hold curves in its columns: its rows are too short, or in order as times are."""
    if are_moments(table.labels or []):
        return True
    if table.frames or len(table.values.shape) != 2 or table.values.shape[1] == 1:
        return False
    rows, columns = table.values.shape
    if columns <= FEWEST_POINTS and not table.labels:
        return bool(rows > columns)
    if table.labels or type(table.values) is not np.ndarray or rows < max(SURELY_IN_ORDER, columns + 1):
        return False
    first = table.values[:, 0]
    distinct = [value for value, _ in itertools.groupby(first[~np.isnan(first)].tolist())]  # a time may be repeated
    return len(distinct) >= SURELY_IN_ORDER and is_in_order(distinct)


def as_vector(array: Any) -> Any:
    """A table of one row or column is one fit, or one variable."""
    return array.ravel() if type(array) is np.ndarray and array.ndim == 2 and 1 in array.shape else array


def is_file(source: Spec) -> bool:
    """Whether it names a file that exists, with any `:part` after the name."""
    try:
        return bool(parse_spec(os.fspath(source), Reading()))
    except FileNotFoundError:
        return False


def _column(wanted: str, y: Spec, table: Loaded, how: Reading) -> tuple[list[str], np.ndarray]:
    """Its key among the table's columns, and its numbers. It may be the table's labels, or one that was not picked."""
    by_number = [wanted] == [str(number) for number in table.label_numbers] and wanted not in (table.names or ())
    if wanted.casefold() == table.labels_name.casefold() or by_number:
        if (places := as_t_values(table.labels or [])) is None:
            raise ValueError(f"the column {wanted!r:.40} of {y} must hold {FORMS}")
        return [""], places
    if table.names and table.names.count(wanted) == 1:
        place = table.names.index(wanted)
        return [table.column_keys()[place]], np.array(table.values[:, place])
    try:
        found = read_file(y, replace(how, instead=wanted), quietly=True, settled=table.settled)
    except ValueError as error:
        raise FileNotFoundError(f"there is no file {wanted}, and no such column ({error})") from None
    if np.isnan(np.asarray(found.values, float)).all():
        raise ValueError(f"the column {wanted!r:.40} of {y} has no numbers in the table's rows")
    return found.column_keys(), as_vector(found.values)


def _has_points_first(table: Loaded, points: int | None, beside_t: bool) -> bool:
    shape = table.values.shape
    if table.frames:
        return points in (None, shape[0])
    return len(shape) == 2 and (shape[1] == 1 != points or (shape[0] == points and (beside_t or shape[1] != points)))


def _from_names(table: Loaded) -> np.ndarray:
    """With no t, numbers that head the points are t. Otherwise it counts them."""
    if (places := as_t_values(table.names or [])) is None:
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
