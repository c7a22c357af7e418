"""Text tables of numbers, as people and their programs write them.

Every separator and decimal mark is tried. One reading is the answer; none or several is an error
that names the line.
"""

import csv
import re
from typing import NamedTuple

import numpy as np

from ..base.text import plain

_COMMENT = re.compile(r"^\s*(?:[%!]|//).*|(?:^|(?<=[\s,;]))#(?!N/A|[A-Z/0]+[!?]).*")
_NUMBER = re.compile(r"[+-]?(?:(?:\d+\.?\d*|\.\d+)(?:[eEdD][+-]?\d+)?|nan|inf|infinity)", re.IGNORECASE | re.ASCII)
_EMPTY = re.compile(r'[\s,;|"]*|sep=.*', re.IGNORECASE)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_SEPARATORS = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars", " ": "spaces"}

Line = tuple[int, str]


class _Reading(NamedTuple):
    values: np.ndarray
    names: int  # cells in the header, if there is one
    first: int  # line number of the first row


class _Misfit(ValueError):
    def __init__(self, line: int, cause: str, numbers_read: int) -> None:
        super().__init__(f"line {line}: {cause}")
        self.numbers_read = numbers_read


def parse_table(text: str, columns: int | None = None, decimal: str | None = None) -> np.ndarray:
    numbered = ((k, _COMMENT.sub("", line)) for k, line in enumerate(plain(text).split("\n"), 1))
    lines = [(k, line) for k, line in numbered if not _EMPTY.fullmatch(line)]
    if not lines:
        raise ValueError("it holds no numbers")
    body = "\n".join(line for _, line in lines[-50:])
    # Splitting a tab-separated row at every blank would hide its empty cells.
    separators = [s for s in _SEPARATORS if (s in body if s != " " else "\t" not in lines[-1][1].strip())]
    readings: list[_Reading] = []
    misfits: list[_Misfit] = []
    for separator in separators + ["blanks"] * (" " not in separators):
        for mark in decimal or ".,":
            if separator == "blanks" and (readings or any("empty" in str(misfit) for misfit in misfits)):
                continue
            try:
                readings.append(_read(lines, separator, mark, sure=bool(decimal)))
            except _Misfit as misfit:
                misfits.append(misfit)
    if not readings:
        raise ValueError(str(max(misfits, key=lambda misfit: misfit.numbers_read)))
    return _settle(readings, columns)


def _settle(readings: list[_Reading], columns: int | None) -> np.ndarray:
    first = min(reading.first for reading in readings)
    readings = [reading for reading in readings if reading.first == first]
    for fits in (lambda r: r.names == r.values.shape[1], lambda r: r.values.shape[1] == columns):
        readings = [reading for reading in readings if fits(reading)] or readings
    if any(not np.array_equal(reading.values, readings[0].values, equal_nan=True) for reading in readings):
        raise ValueError(
            f"line {first}: the commas could separate columns or mark decimals;"
            " say which with --decimal . or --decimal ,"
        )
    return readings[0].values


def _cells(line: str, separator: str) -> list[str]:
    if separator not in _SEPARATORS or separator == " ":
        return [cell.strip('"') for cell in line.split()]
    try:
        cells = (
            next(csv.reader([line], delimiter=separator, skipinitialspace=True))
            if '"' in line
            else line.split(separator)
        )
    except csv.Error:
        cells = [line]
    return [cell.strip() for cell in cells]


def _number(cell: str, mark: str) -> float | None:
    if mark == ",":
        cell = "" if "." in cell else cell.replace(",", ".")
    return float(cell.replace("D", "e").replace("d", "e")) if _NUMBER.fullmatch(cell) else None


def _is_heading(line: str, cells: list[str], mark: str, names: int) -> bool:
    """Words, rather than a row of numbers with a slip in it. `names` counts the columns of a heading above it."""
    numbers_follow = len(cells) > 1 and all(_number(cell, mark) is not None for cell in cells[1:])
    if numbers_follow and (len(cells) == names or re.search(r"\d", cells[0])):
        return False
    filled = [word for word in re.split(r'[\s,;|"]+', line) if word]
    numeric = sum(
        bool(re.fullmatch(r"[+-]?[.,]?\d[\d\W]*\w?[\d\W]*|nan|[+-]?inf", cell, re.IGNORECASE)) for cell in filled
    )
    return 2 * numeric < len(filled) or (
        len(filled) > 1
        and bool(re.match(r"[^\W\d]{3}", filled[0]))
        and filled[0].lower() not in ("nan", "inf", "null", "none")
    )


def _names_in(heading: str, cells: list[str], separator: str) -> int:
    """`a,b` names two columns, however the rows are read."""
    return len(cells) + len(re.findall(r"\w,\w", heading)) * (separator in (" ", "blanks"))


def _without_padding(cells: list[str], mark: str, width: int, names: int) -> list[str]:
    """Drop the empty cells that trail a line, but none that the first row, or else the heading, has a column for."""
    under_heading = len(cells) == names and _number(cells[0], mark) is not None
    least = width or (names if under_heading else 1)
    while len(cells) > least and not cells[-1]:
        cells.pop()
    return cells


def _read(lines: list[Line], separator: str, mark: str, sure: bool) -> _Reading:
    if separator == mark and not any('"' in line for _, line in lines):
        raise _Misfit(lines[0][0], "a comma cannot both separate and mark decimals", -1)
    rows: list[list[float]] = []
    names = first = 0
    with_commas = []
    for number, line in lines:
        width = len(rows[0]) if rows else 0
        cells = _without_padding(_cells(line, separator), mark, width, names)
        values = [_number(cell, mark) for cell in cells]
        read = width * len(rows) + sum(value is not None for value in values)
        if None in values:
            if not rows and _is_heading(line, cells, mark, names):
                names = _names_in(line, cells, separator)
                continue
            column = values.index(None)
            cause = f"{cells[column]!r:.30} is not a number" if cells[column] else "the cell is empty"
            raise _Misfit(number, f"column {column + 1}: {cause}", read)
        if rows and len(values) != width:
            raise _Misfit(number, f"it has {len(values)} values, but line {first} has {width}", read)
        first = first or number
        rows.append(values)  # type: ignore[arg-type]
        with_commas += [(number, cell) for cell in cells if "," in cell] if mark == "," else []
    if not rows:
        raise _Misfit(lines[-1][0], "no row of numbers was found up to here", 0)
    table = np.array(rows)
    if not sure and separator != ";" and with_commas and all(_GROUPED.fullmatch(cell) for _, cell in with_commas):
        number, cell = with_commas[0]
        raise _Misfit(
            number,
            f"the comma in {cell} could mark thousands or decimals; remove it, or give --decimal ,",
            table.size + 1,
        )
    counting = [str(k) for k in range(table.shape[1])]
    if (
        len(rows) > 1
        and len(counting) > 1
        and not names
        and _cells(lines[0][1], separator) == counting
        and (table[1:] % 1).all()
    ):
        raise _Misfit(
            first, "0, 1, … could be column names or a row; remove the line, or write 0.0 for a row", table.size + 1
        )
    return _Reading(table, names, first)
