"""A text's lines as rows of cells. Quotes are read first, then comments, then separators."""

import csv
import re
from collections.abc import Sequence
from typing import NamedTuple

from .cells import ERROR_CODE, Row, is_missing, number

MOST_QUOTED_LINES = 20  # that one cell may span; beyond that its quote was a stray one
CONTINUED = "\0"  # stands for a line that is part of the one before; no text holds this character
_COMMENT_LINE = re.compile(rf"\s*(?:[%!]|//|#(?!{ERROR_CODE}))")
_LABEL_LIKE_A_COMMENT = re.compile(r"(?:#\d+|% ?\w[^,;\t]*)[,;\t][-+.,;\t \deE]*$")
_EMPTY = re.compile(r'(?!""$)[\s,;|"]*|"?sep=.*', re.IGNORECASE)
_OPENS_A_QUOTE = re.compile(r'(?:^|[\s,;|])"(?:[^"]|"")*$')
_CLOSES_A_QUOTE = re.compile(r'(?:[^"]|"")*"(?:[\s,;|]|$)')
_HASH = re.compile(r"(?:^|(?<=\s))#")
QUOTED = re.compile(r'"[^"]*"')


class Line(NamedTuple):
    """A line that holds cells."""

    number: int
    text: str
    spaced: bool  # an empty line comes before it
    comments: tuple[tuple[int, str], ...]  # the number and text of each since the last such line


def with_quotes_joined(texts: Sequence[str]) -> list[str]:
    """The lines, with a quoted cell's line breaks inside its first line. Those that it took become `CONTINUED`."""
    joined = list(texts)
    odd = [k for k, text in enumerate(joined) if text.count('"') % 2]
    while len(odd) > 1:
        first, last = odd.pop(0), odd[0]
        is_open = _OPENS_A_QUOTE.search(joined[first]) and not _COMMENT_LINE.match(joined[first])
        if is_open and last - first <= MOST_QUOTED_LINES and _CLOSES_A_QUOTE.match(joined[last]):
            joined[first : last + 1] = ["\n".join(joined[first : last + 1]), *[CONTINUED] * (last - first)]
            odd.pop(0)
    return joined


def filled_lines(texts: Sequence[str], first: int) -> list[Line]:
    """The lines that hold cells, numbered from `first`. Among labelled rows, `#1,…` and `% yield,…` are no comments."""
    lines, spaced, comments = list[Line](), False, list[tuple[int, str]]()
    last = next((text for text in reversed(texts) if re.search(r"\d", text) and not _COMMENT_LINE.match(text)), "")
    labelled = not re.match(r'\s*"?[-+.\d]', last)
    for count, text in enumerate(texts, first):
        if text == CONTINUED:
            continue
        if _COMMENT_LINE.match(text) and not (labelled and lines and _LABEL_LIKE_A_COMMENT.match(text)):
            comments.append((count, text.strip().lstrip("#%!/ ")))
        elif _EMPTY.fullmatch(text):
            spaced = True
        else:
            lines.append(Line(count, text, spaced, tuple(comments)))
            spaced, comments = False, []
    return lines


def split_rows(lines: Sequence[Line], separator: str, mark: str) -> list[Row]:
    """The rows that this separator and decimal mark give."""
    delimited = separator != " "

    def row(line: Line) -> Row:
        cells = cells_of(line.text, separator)
        comments = tuple(
            Row.of(count, cells_of(text, separator), mark, is_comment=True) for count, text in line.comments if text
        )
        if "#" in line.text:
            cells = _without_comment(cells, line.text, mark, delimited)
        quoted = '"' in line.text
        return Row.of(
            line.number, cells, mark, spaced=line.spaced, quoted=quoted, delimited=delimited, comments=comments
        )

    return [*map(row, lines)]


def cells_of(text: str, separator: str) -> list[str]:
    if separator == " ":
        cells = [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+', text)] if '"' in text else text.split()
        return cells or [""]
    try:
        quoted = next(csv.reader([text], delimiter=separator, skipinitialspace=True)) if '"' in text else None
    except csv.Error:
        quoted = [text]
    return [cell.strip() for cell in quoted or text.split(separator)]


def _without_comment(cells: list[str], text: str, mark: str, delimited: bool) -> list[str]:
    """The cells before a comment at the line's end. It begins at a # after a number.

    In the last cell, one before a word begins it too. So `Sample #1` and `Well #` are text, as is any # within quotes.
    """
    in_quotes = "".join(QUOTED.findall(text))
    for k, cell in enumerate(cells):
        sign = _HASH.search(cell)
        if not sign or is_missing(cell) or cell[sign.start() :] in in_quotes:
            continue
        head, tail, rest = cell[: sign.start()].strip(), cell[sign.start() :], cells[k + 1 :]
        before = head or next(filter(None, reversed(cells[:k])), "")
        numbers_follow = bool(rest) and all(number(each, mark) is not None for each in rest)
        is_label = re.match(r"#\d+[,;|]", tail) or (re.fullmatch(r"#\d+", tail) and not head and numbers_follow)
        after_number = bool(before) and number(before, mark) is not None and not is_label
        is_remark = (
            (re.match(r"#\s*[^\W\d]" if head else r"#\s+\D", tail) and not rest)
            if delimited
            else (tail == "#" and rest)
        )
        if before and (after_number or is_remark):
            return [*cells[:k], head] if head or delimited else cells[:k]
    return cells
