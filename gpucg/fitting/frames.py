"""The t of a DataFrame that was given none, found as for the same table in a file."""

import dis
import inspect
import re
from typing import Any

import numpy as np

from ..base.arrays import as_array
from ..store.headers import NAMES_AN_AXIS
from ..store.reading import Loaded
from .axes import NAMES_TIME, axes_of, is_labelled
from .files import implied_t
from .times import as_t_values

NO_T = (
    "t is None, and y does not show which numbers are t; give them, or the name of y's column or index that holds them"
)


def with_implied_t(frame: Any, sigma: Any) -> tuple[Any, Any, Any]:
    """t, or None if it is in doubt; the frame with a row for each fit, and without t; and sigma, turned with it."""
    rows, columns = axes_of(frame)
    across, down = _places(frame.columns), _places(frame.index) if rows.has_labels else None
    if across is not None and NAMES_TIME.fullmatch(str(columns.name)):
        return across, frame, sigma
    if down is not None and (NAMES_AN_AXIS.fullmatch(str(rows.name)) or NAMES_TIME.fullmatch(str(rows.name))):
        return down, frame.T, _turned(sigma, frame.shape)
    names, labels = (list(map(str, axis.labels)) if axis.has_labels else None for axis in (columns, rows))
    try:
        named = implied_t(Loaded(frame.to_numpy(), names, labels), "y")
    except (TypeError, ValueError):
        return None, frame, sigma
    if named and labels and named[0] in labels:
        k = labels.index(named[0])
        return _places(frame.iloc[k]), frame.drop(index=frame.index[k]), sigma
    if named:
        rest = frame.iloc[:, 1:]
        return _places(frame.iloc[:, 0]), rest.T, _turned(sigma, rest.shape)
    if across is not None and columns.has_labels:
        return across, frame, sigma
    if columns.length == 1:
        return np.arange(float(rows.length)) if down is None else down, frame.T, _turned(sigma, frame.shape)
    in_doubt = down is not None and columns.has_labels  # only the rows have numbers, but no name says that they are t
    return None if in_doubt else np.arange(float(columns.length)), frame, sigma


def ignores_t(model: Any) -> bool:
    """Whether its text shows that the model never reads t, and so says nothing of where y's points lie."""
    if isinstance(model, str):
        return ":" not in model and not re.search(r"\bt\b", model)
    if not inspect.isfunction(model) or not model.__code__.co_argcount:
        return False
    name, operands = model.__code__.co_varnames[0], (step.argval for step in dis.get_instructions(model))
    return not any(name in (own if isinstance(own, tuple) else (own,)) for own in operands)


def _places(values: Any) -> np.ndarray | None:
    """The numbers that an Index or a Series holds or spells."""
    if values.dtype.kind in "iuf":
        return np.asarray(values.to_numpy(float, na_value=np.nan))
    return as_t_values([str(value) for value in values])


def _turned(sigma: Any, shape: tuple[int, ...]) -> Any:
    return as_array(sigma).T if not is_labelled(sigma) and getattr(sigma, "shape", None) == shape else sigma
