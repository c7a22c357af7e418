"""A fit's data from files, which may hold the points in rows or in columns, and t beside y."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..store.arrays import log, read_file
from ..store.cells import number
from ..store.reading import Loaded, Reading, parse_spec

Spec = str | os.PathLike[str]


def from_files(t: Sequence[Any], y: Spec, sigma: Any, how: Reading) -> tuple[Any, Loaded, Any]:
    """Each of `t`, and `sigma`, is an array, a file, or the name of a column of y's file."""
    table, (path, own) = read_file(y, how), parse_spec(os.fspath(y), how)
    plain, used = Reading(decimal=how.decimal, sheet=how.sheet), list[str]()

    def read(source: Any, reading: Reading) -> Any:
        if not isinstance(source, str | os.PathLike):
            return source
        if _names_no_file(source):
            beside = replace(
                own, columns=str(source), transpose=False, member=own.member if _has_members(path) else None
            )
            found = _column(path, beside, source)
        else:
            found = read_file(source, reading)
        if _names_no_file(source) or parse_spec(os.fspath(source), plain)[0].samefile(path):
            used.extend(found.names or ())
        return as_vector(found.values)

    variables, sigma = [read(source, plain) for source in t], read(sigma, replace(plain, transpose=how.transpose))
    table = table.turned().without(used).turned() if own.transpose and used else table.without(used)
    lengths = {np.shape(own)[0] if len(np.shape(own)) == 1 else None for own in variables}
    if _has_points_first(table, lengths.pop() if len(lengths) == 1 else None, bool(used) and not own.transpose):
        unit = "pixel" if table.frames else "column"
        if table.values.shape[1:] != (1,):
            log.info("%s has a %s for each point, so each %s is a fit", y, "frame" if table.frames else "row", unit)
        turns = sigma is not None and np.shape(sigma) == table.values.shape
        table, sigma = table.turned(), Loaded(sigma).turned().values if turns else sigma
    return _independent(variables or _from_names(table), table.values.shape), table, sigma


def as_vector(array: Any) -> Any:
    """A table of one row or column is one fit, or one variable."""
    return array.ravel() if type(array) is np.ndarray and array.ndim == 2 and 1 in array.shape else array


def _names_no_file(source: Spec) -> bool:
    try:
        parse_spec(os.fspath(source), Reading())
    except FileNotFoundError:
        return True
    return False


def _has_members(path: Path) -> bool:
    return path.suffix.lower() in (".xlsx", ".xlsm", ".mat", ".npz", ".h5", ".hdf5")


def _column(path: Path, how: Reading, name: Spec) -> Loaded:
    try:
        return read_file(path, how)
    except ValueError as error:
        raise FileNotFoundError(f"there is no file {name}, and no such column ({error})") from None


def _has_points_first(table: Loaded, points: int | None, beside_t: bool) -> bool:
    shape = table.values.shape
    if table.frames:
        return points in (None, shape[0])
    return len(shape) == 2 and (shape[1] == 1 != points or (shape[0] == points and (beside_t or shape[1] != points)))


def _from_names(table: Loaded) -> list[np.ndarray]:
    """With no t, numbers that head the points are t. Otherwise it counts them."""
    places = np.array([number(name, "," if "," in name else ".") for name in table.names or [""]], float)
    if not np.isfinite(places).all():
        return [np.arange(float(table.values.shape[-1] if table.values.shape else 0))]
    log.info("t is what heads the points: %g to %g", places[0], places[-1])
    return [places]


def _independent(variables: list[Any], shape: tuple[int, ...]) -> Any:
    if len(variables) != 1:
        return tuple(variables)
    (t,) = variables
    in_columns = len(np.shape(t)) == 2 and t.shape != shape and t.shape[0] == shape[-1] != t.shape[1]
    return tuple(np.asarray(t).T) if in_columns else t
