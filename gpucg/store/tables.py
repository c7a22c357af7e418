"""Text tables, as people and their programs write them.

A long table is understood from its first lines, and NumPy reads the rest if it is as plain.
"""

import contextlib
import functools
import itertools
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..base.resources import check_memory
from ..base.text import plain
from .blocks import ROWS_ABOVE, SURELY_IN_ORDER, is_new_curve, is_summary
from .cells import is_missing
from .dialects import Attempt, understand
from .grid import Grid
from .lines import CONTINUED, cells_of, filled_lines, with_quotes_joined
from .reading import Loaded, Reading

_FOOTER = re.compile(r"\s*|(?!.*\b(?:na|nan|inf|null|none)\b)[^\d,;|\t]+ [^\d,;|\t]+", re.IGNORECASE)
_UNUSUAL = re.compile(r'^["#%!]|^//', re.MULTILINE)
FIRST_LINES = 7, 30, 200, 1500  # to understand a long table by
LINES_ABOVE = 3 * ROWS_ABOVE  # those of `--lines`, to hold a header and its units with empty lines between
BYTES_PER_CHARACTER = 40  # at most, where each cell is looked at


def parse_table(text: str, how: Reading) -> Loaded:
    """The table that a file's text holds."""
    texts = (text if text.isascii() else plain(text)).split("\n")
    first, last = how.lines or (1, len(texts))
    if first > len(texts):
        raise ValueError(f"line {first}: there is no such line; the last is {len(texts) - (not texts[-1])}")
    above = min(first - 1, LINES_ABOVE)
    texts, start = texts[first - 1 - above : last] if how.lines else texts, first - above
    for count in (above + count for count in FIRST_LINES if len(texts) > above + 2 * count and not how.table):
        with contextlib.suppress(ValueError):
            return _read_quickly(texts, start, understand(texts[:count], start, how), how)
    check_memory(BYTES_PER_CHARACTER * len(text), "reading so irregular a table", "save it as Parquet or .npy")
    texts = with_quotes_joined(texts) if '"' in text else texts
    attempt = understand(texts, start, how)
    top, bottom = attempt.grid.lines
    inside = [k for k in range(top, bottom) if texts[k - start].strip() not in ("", CONTINUED)]
    found = attempt.grid.whole([*inside, *_telling_lines(texts[above:], first)])
    return replace(found, settled=_settled(attempt))


def _telling_lines(texts: Sequence[str], first: int) -> list[int]:
    """The lines that are worth naming if they are left out: all that hold cells, and comments with a digit."""
    with_cells = {line.number for line in filled_lines(texts, first)}
    return [k for k, text in enumerate(texts, first) if k in with_cells or re.search(r"\d", text)]


def _settled(attempt: Attempt) -> dict[str, Any]:
    return {"separator": attempt.separator, "decimal": attempt.mark, "first_line": attempt.grid.lines[0]}


def _read_quickly(texts: list[str], start: int, attempt: Attempt, how: Reading) -> Loaded:
    """Raises ValueError at anything but one run of rows of plain or missing numbers, and a footer of words."""
    grid, separator, mark = attempt
    end, first = len(texts), grid.rows[0]
    while _FOOTER.fullmatch(texts[end - 1]):
        end -= 1
    body = texts[first.line - start : end]
    if len(grid.rows) < 3 or len(first.cells) < len(grid.names) or is_summary(cells_of(body[-1], separator)[0]):
        raise ValueError
    if mark == ",":
        if grid.label_columns or any("." in line for line in body):
            raise ValueError
        body = [line.replace(",", ".") for line in body]
    labels: dict[int, list[str]] = {k: [] for k in range(len(first.cells)) if k not in grid.columns}
    keep: Any = {k: lambda cell, own=own: own.append(cell.strip()) or 0 for k, own in labels.items()}
    delimiter, quote = None if separator == " " else separator, '"' if first.quoted else None
    load: Any = functools.partial(np.loadtxt, body, comments=None, delimiter=delimiter, quotechar=quote, ndmin=2)
    try:
        values = load(converters=keep or None)
    except ValueError:
        for own in labels.values():
            own.clear()
        values = load(converters=keep | dict.fromkeys(grid.columns, _plain_or_missing))
        if values.shape[1] != len(first.cells) or np.isnan(values[:, grid.columns]).all(1).any():  # perhaps no row
            raise
    if values.shape[1] != len(first.cells):
        raise ValueError
    if len(values) != len(body) and _may_hold_several(body, values, grid, how):
        raise ValueError
    for k, own in labels.items():
        was_empty = k >= len(grid.names) or not any(row.cells[k] for row in grid.rows)
        differs = any(own) if was_empty else not own[-1]  # from the first rows, as settings beside them would
        if differs or _UNUSUAL.search("\n".join(own)) or _repeats_header(grid, k, own):
            raise ValueError
    values = values if grid.columns == list(range(len(first.cells))) else values[:, grid.columns]
    above = how.lines[0] - start if how.lines else 0
    left_out = [
        *_telling_lines(texts[above : first.line - start], start + above),
        *_telling_lines(texts[end:], start + end),
    ]
    found = grid.loaded(values, [labels[k] for k in grid.label_columns], left_out)
    return replace(found, settled=_settled(attempt))


def _may_hold_several(body: Sequence[str], values: np.ndarray, grid: Grid, how: Reading) -> bool:
    """Whether an empty line may end the block: before a footer or a new curve. Also if NumPy has joined any lines."""
    empty = [k for k, line in enumerate(body) if not line.strip()]
    if len(empty) + len(values) != len(body):
        return True
    gaps = np.unique(np.subtract(empty, range(len(empty))))
    if len(gaps) == len(values) - 1:  # it is double-spaced
        return False
    pieces = np.split(values[:, grid.columns[0]], gaps)
    if how.columns or len(pieces[-1]) < SURELY_IN_ORDER:
        return True
    return not grid.label_columns and any(is_new_curve(*pair) for pair in itertools.pairwise(pieces))


def _repeats_header(grid: Grid, column: int, cells: Sequence[str]) -> bool:
    """Whether a header of numbers may come again, as the start of another table."""
    return bool(grid.header and grid.header.numbers) and column == 0 and grid.names[0] in cells


def _plain_or_missing(cell: str) -> float:
    return np.nan if is_missing(cell.strip()) else float(cell.replace("_", "?"))
