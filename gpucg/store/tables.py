"""Text tables, as people and their programs write them.

Every separator and decimal mark is tried. One reading is the answer; none or several is an error that names the line.
A long table is understood from its first lines, and NumPy reads the rest if it is as plain.
"""

import contextlib
import csv
import functools
import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..base.resources import check_memory
from ..base.text import plain
from .cells import Misfit, Row, is_missing
from .extent import is_summary
from .grid import Grid, find_grid
from .reading import Loaded, Reading

_COMMENT = re.compile(r"^\s*(?:[%!]|//).*|(?:^|(?<=[\s,;]))#(?!N/A|NV\b|[A-Z/0]+[!?]).*")
_LABEL_LIKE_A_COMMENT = re.compile(r"(?:#\d+|% ?\w[^,;\t]*)[,;\t][-+.,;\t \deE]*$")
_QUOTED = re.compile(r'"[^"]*"')
_EMPTY = re.compile(r'(?!""$)[\s,;|"]*|"?sep=.*', re.IGNORECASE)
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_FOOTER = re.compile(r"\s*|(?!.*\b(?:na|nan|inf|null|none)\b)[^\d,;|\t]+ [^\d,;|\t]+", re.IGNORECASE)
_UNUSUAL = re.compile(r'^["#%!]|^//', re.MULTILINE)
_NAMES_WITH_COMMAS = re.compile(r"[^\s,]*,[^\W\d]")
SEPARATORS = ("\t", ";", "|", ",", " ")  # the likelier to be one, the earlier
FIRST_LINES = 7, 30, 200  # to understand a long table by
BYTES_PER_CHARACTER = 40  # at most, where each cell is looked at


class _Line(NamedTuple):
    number: int
    text: str
    spaced: bool


class _Attempt(NamedTuple):
    grid: Grid
    separator: str
    mark: str


def parse_table(text: str, how: Reading) -> Loaded:
    lines = (text if text.isascii() else plain(text)).split("\n")
    for count in (count for count in FIRST_LINES if len(lines) > 2 * count):
        with contextlib.suppress(ValueError):
            return _read_quickly(lines, _understand(lines[:count], how))
    check_memory(BYTES_PER_CHARACTER * len(text), "reading so irregular a table", "save it as Parquet or .npy")
    attempt = _understand(lines, how)
    rows, skipped = attempt.grid.rows, attempt.grid.left_out
    gaps = {*range(rows[0].line, len(lines) + 1)} - {row.line for row in rows}
    skipped = sorted(
        {*skipped, *(k for k in gaps if re.search(r"\d" if k > rows[-1].line else r"\d|^[,;|]", lines[k - 1]))}
    )
    return replace(attempt.grid, left_out=skipped).whole()


def _read_quickly(lines: list[str], attempt: _Attempt) -> Loaded:
    """Raises ValueError at anything but rows of one width, of plain or missing numbers, and a footer of words."""
    grid, separator, mark = attempt
    end, first = len(lines), grid.rows[0]
    while _FOOTER.fullmatch(lines[end - 1]):
        end -= 1
    body, footer = lines[first.line - 1 : end], [k + 1 for k in range(end, len(lines)) if lines[k].strip()]
    if len(grid.rows) < 3 or grid.left_out[-1:] > [first.line] or is_summary(_cells(body[-1], separator)[0]):
        raise ValueError
    if mark == ",":
        if grid.label_columns or any("." in line for line in body):
            raise ValueError
        body = [line.replace(",", ".") for line in body]
    texts: dict[int, list[str]] = {k: [] for k in range(len(first.cells)) if k not in grid.columns}
    keep: Any = {k: lambda cell, own=own: own.append(cell.strip()) or 0 for k, own in texts.items()}
    delimiter, quote = None if separator == " " else separator, '"' if first.quoted else None
    load: Any = functools.partial(np.loadtxt, body, comments=None, delimiter=delimiter, quotechar=quote, ndmin=2)
    try:
        values = load(converters=keep or None)
    except ValueError:
        for own in texts.values():
            own.clear()
        values = load(converters=keep | dict.fromkeys(grid.columns, _plain_or_missing))
        if np.isnan(values[:, grid.columns]).all(1).any():  # which may be no row at all
            raise
    for k, own in texts.items():
        if _UNUSUAL.search("\n".join(own)) or (k >= len(grid.names) and any(own)):
            raise ValueError
    values = values if grid.columns == list(range(len(first.cells))) else values[:, grid.columns]
    return grid.loaded(values, [texts[k] for k in grid.label_columns], footer)


def _plain_or_missing(cell: str) -> float:
    return np.nan if is_missing(cell.strip()) else float(cell.replace("_", "?"))


def _without_comment(text: str) -> str:
    """Within quotes, # begins none."""
    found = _COMMENT.search(_QUOTED.sub(lambda own: "x" * len(own[0]), text) if '"' in text else text)
    return text[: found.start()] if found else text


def _meaningful(texts: Sequence[str]) -> tuple[list[_Line], str]:
    """The lines that hold cells, and the comment just above the first."""
    lines, spaced, comment = list[_Line](), False, ""
    last = next((text for text in reversed(texts) if re.search(r"\d", _without_comment(text))), "")
    labelled = not re.match(r'\s*"?[-+.\d]', last)
    for number, whole in enumerate(texts, 1):
        text = whole if labelled and lines and _LABEL_LIKE_A_COMMENT.match(whole) else _without_comment(whole)
        if _EMPTY.fullmatch(text):
            spaced = spaced or text == whole
            comment = whole.lstrip("#%!/ ") if text != whole and not lines else comment
        else:
            lines.append(_Line(number, text, spaced))
            spaced = False
    return lines, comment


def _cells(line: str, separator: str) -> list[str]:
    if separator == " ":
        return [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+', line)] if '"' in line else line.split()
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True)) if '"' in line else None
    except csv.Error:
        cells = [line]
    return [cell.strip() for cell in cells or line.split(separator)]


def _ways(lines: Sequence[_Line], how: Reading) -> Iterator[tuple[str, str]]:
    whole = "\n".join(line.text for line in lines)
    bare = _QUOTED.sub("", whole)
    for separator in (own for own in SEPARATORS if own in bare or own == " "):
        for mark in how.decimal or ".,"[: 1 + ("," in whole)]:
            if mark != separator or '"' in whole:
                yield separator, mark


def _understand(texts: Sequence[str], how: Reading) -> _Attempt:
    lines, comment = _meaningful(texts)
    if not lines:
        raise ValueError("it holds no numbers")
    attempts, errors = list[_Attempt](), list[ValueError]()
    for separator, mark in _ways(lines, how):
        # Cutting at every blank would hide a tab-separated row's empty cells, or cut its labels in two.
        if separator == " " and any(own.separator != "," and len(own.grid.names) > 1 for own in attempts):
            continue
        rows = [
            Row.of(line.number, _cells(line.text, separator), mark, line.spaced, '"' in line.text) for line in lines
        ]
        try:
            grid = find_grid(rows, how, Row.of(-1, _cells(comment, separator), mark) if comment else None)
            attempts.append(_Attempt(grid, separator, mark))
        except ValueError as error:
            errors.append(error)
    progress = max((error.progress for error in errors if isinstance(error, Misfit)), default=0)
    # Beneath `a,b` commas separate, however else the rows could be read.
    listed = {after.number for line, after in itertools.pairwise(lines[:50]) if _NAMES_WITH_COMMAS.match(line.text)}
    if progress or len(attempts) > 1:
        attempts = [own for own in attempts if own.separator != " " or own.grid.rows[0].line not in listed]
    best = attempts and _settle(attempts, how)
    if best and progress <= 2 * len(best.grid.rows) * len(best.grid.columns) + 4:
        if best.separator == ";" and not how.decimal and best.mark == "." and _has_only_thousands(best, "."):
            best.grid.remarks.append("points were taken for decimal marks (--decimal , if they mark thousands)")
        return best
    if not errors:
        raise ValueError(f"line {lines[0].number}: a comma cannot both separate and mark decimals")
    raise ValueError(str(max(errors, key=lambda error: getattr(error, "progress", 1e300))))


def _is_clean(attempt: _Attempt) -> bool:
    """Whether it hides no separator in a label, and takes no part of one for numbers."""
    labels = (row.cells[k] for row in attempt.grid.rows[:20] if not row.quoted for k in attempt.grid.label_columns)
    return not any(re.search(r"[;|\t]|,\s*[-+.\d]|,$|^[-+.\de]+ +[-+.\d]", label) for label in labels)


def _settle(attempts: list[_Attempt], how: Reading) -> _Attempt:
    most = max((len(own.grid.rows), own.grid.rows[-1].line) for own in attempts)
    grouped = all(_has_only_thousands(own, ",") for own in attempts if own.separator != ",")  # as 1,528 may be
    for fits in (
        lambda own: (len(own.grid.rows), own.grid.rows[-1].line) == most,
        _is_clean,
        lambda own: own.grid.header and all(own.grid.names[k] for k in own.grid.columns),
        lambda own: len(own.grid.columns) == how.width,
        lambda own: own.separator == "," and grouped,
        lambda own: own.separator == ";" and not _has_only_thousands(own, "." if own.mark == "," else ","),
        lambda own: own.mark == "." or not _has_only_thousands(own, "."),
    ):
        attempts = [own for own in attempts if fits(own)] or attempts
    first, values = attempts[0], attempts[0].grid.values() if len(attempts) > 1 else None
    if any(not np.array_equal(own.grid.values(), values, equal_nan=True) for own in attempts[1:]):  # type: ignore[arg-type]
        alike = all(own.separator == first.separator for own in attempts)
        doubt = "mark thousands or decimals" if alike else "separate columns or mark decimals"
        raise ValueError(
            f"line {first.grid.rows[0].line}: the commas could {doubt}; say which with --decimal . or --decimal ,"
        )
    return first


def _has_only_thousands(attempt: _Attempt, sign: str) -> bool:
    """Whether that sign occurs in its numbers, and might always be a decimal mark."""
    cells = [row.cells[k] for row in attempt.grid.rows for k in attempt.grid.columns if sign in row.cells[k]]
    return bool(cells) and all(map(_THOUSANDS.fullmatch, cells))
