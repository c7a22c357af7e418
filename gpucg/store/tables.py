"""Text tables, as people and their programs write them.

Every separator and decimal mark is tried. One reading is the answer; none or several is an error that names the line.
A long table is understood from its first lines, and NumPy reads the rest if it is as plain.
"""

import contextlib
import functools
import itertools
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..base.resources import check_memory
from ..base.text import plain
from .blocks import ROWS_ABOVE, Block, is_summary, without_margin
from .cells import Misfit, Row, is_missing
from .choosing import Rivals, blocks_to_read, choose_block
from .grid import Grid, find_grid
from .lines import QUOTED, Line, cells_of, filled_lines, split_rows, with_quotes_joined
from .reading import Loaded, Reading

_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_FOOTER = re.compile(r"\s*|(?!.*\b(?:na|nan|inf|null|none)\b)[^\d,;|\t]+ [^\d,;|\t]+", re.IGNORECASE)
_UNUSUAL = re.compile(r'^["#%!]|^//', re.MULTILINE)
_NAMES_WITH_COMMAS = re.compile(r"[^\s,]*,[^\W\d]")
_HIDES_A_SEPARATOR = re.compile(r"\d[;|\t]|[;|\t][-+.\d]")
SEPARATORS = ("\t", ";", "|", ",", " ")  # the likelier to be one, the earlier
FIRST_LINES = 7, 30, 200, 1500  # to understand a long table by
LINES_ABOVE = 2 * ROWS_ABOVE + 2  # those of `--lines`, among which a header is sought
MOST_SPLIT = 2  # a wrong separator finds at most twice the numbers, by cutting each at its decimal comma
BYTES_PER_CHARACTER = 40  # at most, where each cell is looked at


class _Attempt(NamedTuple):
    grid: Grid
    separator: str
    mark: str
    file_numbers: int  # in all of the blocks that this separator and mark give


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
            return _read_quickly(texts, start, _understand(texts[:count], start, how), how)
    check_memory(BYTES_PER_CHARACTER * len(text), "reading so irregular a table", "save it as Parquet or .npy")
    texts = with_quotes_joined(texts) if '"' in text else texts
    attempt = _understand(texts, start, how)
    top, bottom = attempt.grid.lines
    inside = [k for k in range(top, bottom) if texts[k - start].strip()]
    found = attempt.grid.whole([*inside, *_telling_lines(texts[above:], first)])
    return replace(found, settled=_settled(attempt, bottom))


def _telling_lines(texts: Sequence[str], first: int) -> list[int]:
    """The lines that are worth naming if they are left out: all that hold cells, and comments with a digit."""
    with_cells = {line.number for line in filled_lines(texts, first)}
    return [k for k, text in enumerate(texts, first) if k in with_cells or re.search(r"\d", text)]


def _settled(attempt: _Attempt, last_line: int) -> dict[str, Any]:
    lines = attempt.grid.lines[0], last_line
    return {"separator": attempt.separator, "decimal": attempt.mark, "lines": lines, "table": None}


def _read_quickly(texts: list[str], start: int, attempt: _Attempt, how: Reading) -> Loaded:
    """Raises ValueError at anything but one run of rows of plain or missing numbers, and a footer of words."""
    grid, separator, mark, _ = attempt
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
        if np.isnan(values[:, grid.columns]).all(1).any():  # which may be no row at all
            raise
    if len(values) != len(body) and not (len(body) == 2 * len(values) - 1 and not any(body[1::2])):
        raise ValueError  # an empty line may end a block
    for k, own in labels.items():
        was_empty = k >= len(grid.names) or not any(row.cells[k] for row in grid.rows)
        if _UNUSUAL.search("\n".join(own)) or (was_empty and any(own)) or _repeats_header(grid, k, own):
            raise ValueError
    values = values if grid.columns == list(range(len(first.cells))) else values[:, grid.columns]
    above = how.lines[0] - start if how.lines else 0
    left_out = [
        *_telling_lines(texts[above : first.line - start], start + above),
        *_telling_lines(texts[end:], start + end),
    ]
    found = grid.loaded(values, [labels[k] for k in grid.label_columns], left_out)
    return replace(found, settled=_settled(attempt, start + end - 1))


def _repeats_header(grid: Grid, column: int, cells: Sequence[str]) -> bool:
    """Whether a header of numbers may come again, as the start of another table."""
    return bool(grid.header and grid.header.numbers) and column == 0 and grid.names[0] in cells


def _plain_or_missing(cell: str) -> float:
    return np.nan if is_missing(cell.strip()) else float(cell.replace("_", "?"))


def _ways(lines: Sequence[Line], how: Reading) -> Iterator[tuple[str, str]]:
    """The separators and decimal marks that the lines might have."""
    whole = "\n".join(line.text for line in lines)
    bare = QUOTED.sub("", whole)
    for separator in how.separator or [sign for sign in SEPARATORS if sign in bare or sign == " "]:
        for mark in how.decimal or ".,"[: 1 + ("," in whole)]:
            if mark != separator or '"' in whole:
                yield separator, mark


def _clean_numbers(blocks: Sequence[Block]) -> int:
    """The numbers in those blocks whose cells hide no separator."""
    return sum(block.numbers for block in blocks if not _hides_a_separator(block.rows[-1:]))


def _hides_a_separator(rows: Sequence[Row]) -> bool:
    return any(_HIDES_A_SEPARATOR.search(cell) for row in rows if not row.quoted for cell in row.cells)


def _understand(texts: Sequence[str], start: int, how: Reading) -> _Attempt:
    """The one reading of these lines, of which the first has the number `start`."""
    lines = filled_lines(texts, start)
    asked = [line for line in lines if not how.lines or line.number >= how.lines[0]]
    if not asked:
        raise ValueError("it holds no numbers" + " in those lines" * bool(how.lines))
    attempts, errors, rivals = list[_Attempt](), list[ValueError](), list[tuple[int, Rivals]]()
    for separator, mark in _ways(asked, how):
        # Cutting at every blank would hide a tab-separated row's empty cells, or cut its labels in two.
        if separator == " " and any(_is_delimited(each, asked) for each in attempts):
            continue
        numbers = 0
        try:
            blocks = blocks_to_read(without_margin(split_rows(lines, separator, mark)), how)
            numbers = _clean_numbers(blocks)
            attempts.append(_Attempt(find_grid(*choose_block(blocks, how), how=how), separator, mark, numbers))
        except Rivals as error:
            rivals.append((numbers, error))
        except ValueError as error:
            errors.append(error)
    most = max([*(each.file_numbers for each in attempts), *(numbers for numbers, _ in rivals)], default=0)
    attempts = [each for each in attempts if MOST_SPLIT * each.file_numbers >= most]
    progress = max((error.progress for error in errors if isinstance(error, Misfit)), default=0)
    # Beneath `a,b` commas separate, however else the rows could be read.
    listed = {after.number for line, after in itertools.pairwise(lines[:50]) if _NAMES_WITH_COMMAS.match(line.text)}
    if progress or rivals or len(attempts) > 1:
        attempts = [each for each in attempts if each.separator != " " or each.grid.rows[0].line not in listed]
    best = _settle(attempts, how) if attempts else None
    if rivals and not (best and _accounts_for(best, rivals)):
        numbers, error = max(rivals, key=lambda pair: pair[0])
        if best or numbers >= progress or not math.isfinite(progress):
            raise ValueError(str(error))
    if best and progress <= MOST_SPLIT * len(best.grid.rows) * len(best.grid.columns) + 4:
        if best.separator == ";" and not how.decimal and best.mark == "." and _has_only_thousands(best, "."):
            best.grid.remarks.append("points were taken for decimal marks (--decimal , if they mark thousands)")
        return best
    if not errors:
        raise ValueError(f"line {asked[0].number}: a comma cannot both separate and mark decimals")
    raise ValueError(str(max(errors, key=lambda error: getattr(error, "progress", 1e300))))


def _is_delimited(attempt: _Attempt, lines: Sequence[Line]) -> bool:
    """Whether a sign other than the comma cuts most of the lines into a table."""
    grid = attempt.grid
    return attempt.separator != "," and len(grid.names) > 1 and 2 * len(grid.rows) >= sum(map(_ends_in_number, lines))


def _ends_in_number(line: Line) -> bool:
    return line.text.rstrip()[-1:].isdecimal()


def _accounts_for(attempt: _Attempt, rivals: Sequence[tuple[int, Rivals]]) -> bool:
    """Whether its table covers the lines in which another separator finds several, or those hold few numbers."""
    first, last = attempt.grid.lines
    return all(
        numbers < attempt.file_numbers or first <= error.lines[0] <= error.lines[1] <= last for numbers, error in rivals
    )


def _is_clean(attempt: _Attempt) -> bool:
    """Whether it hides no separator in a cell, and takes no part of a label for numbers."""
    rows = attempt.grid.rows[:20]
    labels = (row.cells[k] for row in rows if not row.quoted for k in attempt.grid.label_columns)
    in_labels = any(re.search(r"[;|\t]|,\s*[-+.\d]|,$|^[-+.\de]+ +[-+.\d]", label) for label in labels)
    return not in_labels and not _hides_a_separator(rows)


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
