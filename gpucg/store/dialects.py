"""Which separator and decimal mark a text has. Every pair is tried; none or several is an error that names the line."""

import itertools
import re
import sys
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .blocks import Block, without_margin
from .cells import Misfit
from .choosing import Rivals, blocks_to_read, choose_block
from .grid import Grid, find_grid
from .lines import QUOTED, Line, filled_lines, split_rows
from .reading import Reading

SEPARATORS = ("\t", ";", "|", ",", " ")  # the likelier to be one, the earlier
MOST_SPLIT = 2  # a wrong separator finds at most twice the numbers, by cutting each at its decimal comma
TITLE_NUMBERS = 4  # and a few more in a title or a date
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_NAMES_WITH_COMMAS = re.compile(r"[^\s,]*,[^\W\d]")
_NO_DIGITS = str.maketrans("", "", "0123456789")


class Attempt(NamedTuple):
    """The table that one dialect gives."""

    grid: Grid
    separator: str
    mark: str


class _Dialect(NamedTuple):
    separator: str
    mark: str
    blocks: list[Block]
    lines_read: set[int]  # in which it finds a number, and leaves no separator inside a cell


def understand(texts: Sequence[str], start: int, how: Reading) -> Attempt:
    """The one reading of these lines, of which the first has the number `start`."""
    lines = filled_lines(texts, start)
    asked = [line for line in lines if not how.lines or line.number >= how.lines[0]]
    if not asked:
        raise ValueError("it holds no numbers" + " in those lines" * bool(how.lines))
    attempts, errors = list[Attempt](), list[ValueError]()
    for separator, mark, blocks, _ in _contenders(lines, asked, how):
        try:
            attempts.append(Attempt(find_grid(*choose_block(blocks, how), how=how), separator, mark))
        except ValueError as error:
            errors.append(error)
    best = _settle(attempts, how) if attempts else None
    standing = [error for error in errors if not best or _stands(error, best.grid)]
    if standing or not best:
        raise ValueError(str(max(standing, key=_progress)))
    if best.separator == ";" and not how.decimal and best.mark == "." and _has_only_thousands(best, "."):
        best.grid.notes.append("points were taken for decimal marks (--decimal , if they mark thousands)")
    return best


def _progress(error: ValueError) -> float:
    """How far the reading went. An unknown column is met once the table is found, so only a doubt outranks it."""
    return error.progress if isinstance(error, Misfit) else sys.float_info.max


def _stands(error: ValueError, grid: Grid) -> bool:
    """Whether one dialect's complaint outweighs another's table, because it concerns much more of the file."""
    size = len(grid.rows) * len(grid.columns)
    if isinstance(error, Rivals):
        return error.progress > size and not grid.lines[0] <= error.lines[0] <= error.lines[1] <= grid.lines[1]
    return isinstance(error, Misfit) and error.progress > MOST_SPLIT * size + TITLE_NUMBERS


def _contenders(lines: Sequence[Line], asked: Sequence[Line], how: Reading) -> list[_Dialect]:
    """The dialects that read at least half as many of the digits as the best does."""
    dialects, errors = list[_Dialect](), list[Misfit]()
    for separator, mark in _ways(asked, how):
        try:
            blocks = blocks_to_read(without_margin(split_rows(lines, separator, mark)), how)
        except Misfit as error:
            errors.append(error)
            continue
        read = {row.line for block in blocks for row in block.rows if row.numbers}
        dialects.append(_Dialect(separator, mark, blocks, read - _with_a_likelier_separator(asked, separator)))
    if not dialects:
        raise ValueError(str(errors[0]))
    if len(dialects) == 1:
        return dialects
    digits = {line.number: len(line.text) - len(line.text.translate(_NO_DIGITS)) for line in asked}
    amounts = [sum(digits[number] for number in dialect.lines_read) for dialect in dialects]
    good = [dialect for dialect, amount in zip(dialects, amounts, strict=True) if 2 * amount >= max(amounts)]
    listed = {after.number for line, after in itertools.pairwise(lines) if _NAMES_WITH_COMMAS.match(line.text)}
    return [dialect for dialect in good if not any(_outranks(other, dialect, listed) for other in good)]


def _outranks(dialect: _Dialect, other: _Dialect, listed: set[int]) -> bool:
    """Whether its sign is the separator, and not the other's blanks, which would hide empty cells or cut labels in two.

    A comma is, if both read a line that is `listed` beneath names such as `a,b`. Another sign is, if it cuts all
    of the other's largest block.
    """
    if other.separator != " " or dialect.separator == " ":
        return False
    if dialect.separator == ",":
        return bool(listed & dialect.lines_read & other.lines_read)
    largest = max(other.blocks, key=lambda block: block.numbers)
    cut = {row.line for block in dialect.blocks for row in block.rows if len(row.cells) > 1} & dialect.lines_read
    return all(row.line in cut for row in largest.rows if row.numbers)


def _only_separator(lines: Sequence[Line]) -> str | None:
    """The one sign that every line has equally often, if all but a header hold only that and numbers with points."""
    rows = "".join(line.text for line in lines[1:])
    signs = set(rows.translate(_NO_DIGITS)) - set("+-.eE")
    if len(signs) != 1 or "." not in rows or (sign := signs.pop()) not in SEPARATORS:
        return None
    return sign if len({line.text.count(sign) for line in lines}) == 1 else None


def _ways(lines: Sequence[Line], how: Reading) -> Iterator[tuple[str, str]]:
    """The separators and decimal marks that the lines might have."""
    if not how.separator and how.decimal != "," and (sign := _only_separator(lines)):
        yield sign, "."
        return
    whole = "\n".join(line.text for line in lines)
    bare = _without_text(whole)
    for separator in how.separator or [sign for sign in SEPARATORS if sign in bare or sign == " "]:
        for mark in how.decimal or ".,"[: 1 + ("," in whole)]:
            if mark != separator or '"' in whole:
                yield separator, mark


def _with_a_likelier_separator(lines: Sequence[Line], separator: str) -> set[int]:
    """The lines in which a likelier separator than this stands before a number, outside quotes and comments."""
    signs = "".join(SEPARATORS[: SEPARATORS.index(separator)]) if separator != " " else ";|"
    pattern = re.compile(rf"[{signs}] *[-+.\d]" if signs else "(?!)")
    return {line.number for line in lines if pattern.search(_without_text(line.text))}


def _without_text(text: str) -> str:
    """The same, less what is quoted and the comments that follow numbers."""
    return re.sub(r"(?<=\d) +# .*", "", QUOTED.sub('""', text))


def _is_clean(attempt: Attempt) -> bool:
    """Whether it hides no separator in a label, and takes no part of one for numbers."""
    labels = (row.cells[k] for row in attempt.grid.rows[:20] if not row.quoted for k in attempt.grid.label_columns)
    return not any(re.search(r"[;|\t]|,\s*[-+.\d]|,$|^[-+.\de]+ +[-+.\d]", label) for label in labels)


def _settle(attempts: list[Attempt], how: Reading) -> Attempt:
    """The one reading that is left when each preference has been applied in turn, if the rest give the same numbers.

    It prefers, in order: the most rows; clean labels; a full header; the width that the caller expects; commas that
    could not mark thousands as separators; semicolons; and the point as the decimal mark.
    """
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


def _has_only_thousands(attempt: Attempt, sign: str) -> bool:
    """Whether that sign occurs in its numbers, and might always be a decimal mark."""
    cells = [row.cells[k] for row in attempt.grid.rows for k in attempt.grid.columns if sign in row.cells[k]]
    return bool(cells) and all(map(_THOUSANDS.fullmatch, cells))
