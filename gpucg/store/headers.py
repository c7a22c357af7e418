"""A block's header: a line of text or a comment above it, or its own first row. A doubt names a flag."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from .blocks import ROWS_ABOVE, Block, corner, is_axis, is_heading
from .cells import NAMES_LABELS, Doubt, Misfit, Row
from .reading import Reading

NAMES_AN_AXIS = re.compile(r"(t|x|time|wavelength|dose|cycle)(\W.*)?", re.IGNORECASE)
_UNIT = re.compile(r"[\[(].*[\])]|[kmµμunpf]?(s|m|V|A|M|g|l|L|Hz|K|W|Pa)|min|h|°C|%|a\.?u\.?|counts|-|")
_KEY = re.compile(r"[^\W\d][\w ]*:(?:\s+|$)")  # as before the names in `Columns: a b c`


class Headed(NamedTuple):
    header: Row | None
    names: list[str]  # one for each column, empty where it has none
    body: list[Row]
    notes: list[str]


def split_header(block: Block, how: Reading) -> Headed:
    """The block's header and its rows of data."""
    body, notes = block.rows, list[str]()
    header = _text_header(block.above, body)
    if header and len(body) > 1 and "-" in body[0].cells and all(map(_UNIT.fullmatch, body[0].cells)):
        body = body[1:]
    if how.header is False:
        header = None
    elif header is None and len(body) > 1 and (how.header or _is_header_of_numbers(body, how, notes)):
        header, body = body[0], body[1:]
    elif header is None and len(body) == 1 and how.of_fits and is_heading(body[0]):
        raise Misfit(body[0].line, "no row of numbers was found beneath this header (--no-header if it is one)", 1)
    elif header is None:
        header = _comment_header(body, how)
    width = max(row.filled for row in body)
    return Headed(header, _names(header, body, width) if header else [""] * width, body, notes)


def header_above(block: Block, how: Reading) -> Row | None:
    """The line of text or the comment that names its columns."""
    return _text_header(block.above, block.rows) or _comment_header(block.rows, how)


def column_names(block: Block, how: Reading) -> list[str]:
    """The names that a line of text or a comment gives its columns; none if there is no such line."""
    header = header_above(block, how)
    return header.cells[: header.filled] if header else []


def _without_key(row: Row, width: int) -> Row:
    key = _KEY.match(row.cells[0])
    if not key:
        return row
    if rest := row.cells[0][key.end() :]:
        return row._replace(cells=[rest, *row.cells[1:]]) if row.is_comment else row
    return row._replace(cells=row.cells[1:], values=row.values[1:]) if row.filled == width + 1 else row


def _text_header(above: Sequence[Row], body: Sequence[Row]) -> Row | None:
    """The last line of text that is about as wide as the table, unless it gives the units of the one above."""
    width, cells = max(row.filled for row in body), max(len(row.cells) for row in body)
    near = above[-ROWS_ABOVE:] if above and len(above[-1].cells) >= width else above[-1:]
    near = [_without_key(row, width) for row in near if not (row.numbers and "" in row.cells[1 : row.filled])]
    wide = [row for row in near if row.filled >= max(width - 1, 1) and row.numbers <= len(row.word_columns())]
    gappy = [row for row in near[-1:] if len(row.cells) >= width and sum(map(bool, row.cells)) > 2 and not row.numbers]
    wide = [row for row in wide if row.filled >= width] or gappy or [row for row in wide if _has_row_names(row, body)]
    if not wide:
        return None
    if len(wide) > 1 and wide[-2].filled == wide[-1].filled and all(map(_UNIT.fullmatch, wide[-1].cells)):
        return wide[-2]
    # A last column may be named and never filled. Between blanks, a further word would be part of some name.
    spare = int(wide[-1].delimited and width > 1 and not wide[-1].numbers)
    return wide[-1] if wide[-1].filled <= cells + spare else None


def _comment_header(body: Sequence[Row], how: Reading) -> Row | None:
    """The last comment above the rows, but for rules and units, if it has a cell for each column."""
    width = max(row.filled for row in body)
    worded = [row for row in body[0].comments if re.search(r"[^\W_]", "".join(row.cells))]
    if len(worded) > 1 and worded[-2].filled == width and all(map(_UNIT.fullmatch, worded[-1].cells)):
        worded.pop()
    comment = _without_key(worded[-1], width) if worded else None
    return comment if comment and comment.filled == width and (how.of_fits or not comment.numbers) else None


def _names(header: Row, body: Sequence[Row], width: int) -> list[str]:
    names = header.cells[: header.filled]
    if len(names) == width - 1 and len(header.cells) < width and _has_row_names(header, body):
        return ["", *names]
    return names + [""] * (width - len(names))


def _has_row_names(header: Row, body: Sequence[Row]) -> bool:
    """Whether the first column holds row names, which R leaves out of its header. Unquoted, that may be a title."""
    first = [row.cells[0] for row in body]
    plain = header.filled > 1 and len(first) > 1 and _counts(first, 1)
    return body[0].begins_with_word or plain or (header.quoted and all(row.quoted for row in body))


def _counts(cells: Sequence[str], start: int) -> bool:
    return all(cell == str(k) for k, cell in enumerate(cells, start))


def _is_header_of_numbers(body: Sequence[Row], how: Reading, notes: list[str]) -> bool:
    """Whether the first row names the columns, though it holds numbers."""
    top, beneath, start = body[0], body[1:], corner(body[0])
    if not start and not top.quoted and top.cells[0] != "0" and not is_axis(top, 0, evenly=False):
        return False
    heads, rest, side = top.cells[:start], top.cells[start : top.filled], [row.cells[0] for row in beneath]
    if not any(cell for row in body for cell in row.cells[:start]):  # a margin, and not the corner above labels
        heads = []
    numbered = any(re.search(r"\d", top.cells[k]) for k in top.word_columns() if k < start)  # as a label is
    labelled = 2 * sum(row.begins_with_word for row in beneath) > len(beneath)
    doubt = Doubt(
        top.line,
        f"{', '.join(top.cells[:3]):.40}, … could be column names or a row; say which with --header or --no-header",
    )
    whole_above_decimals = all(map(str.isdecimal, rest)) and not any(
        re.fullmatch(r"[+-]?\d+", cell) for row in beneath for cell in row.cells[start:]
    )
    orderly, even = is_axis(top, start, False), is_axis(top, start, True)
    # In whole numbers above decimals, or in steps that no other row has.
    stands_out = (orderly and whole_above_decimals) or (even and not any(is_axis(row, start, True) for row in beneath))
    if not rest:
        return False
    if (
        top.quoted
        and len(rest) > 1
        and (not any(row.quoted for row in beneath) or len(top.cells) + 1 == len(beneath[0].cells))
        and "," not in "".join(rest)
    ):
        return True
    if heads and not any(heads):
        counting = (len(rest) > 1 and _counts(rest, 0)) or (len(side) > 1 and (_counts(side, 0) or _counts(side, 1)))
        if labelled or counting:
            return True
        if orderly and all(all(row.cells[: top.filled]) for row in beneath):
            raise doubt
    elif heads and top.begins_with_word and not numbered:
        named = NAMES_LABELS.fullmatch(heads[0]) or NAMES_AN_AXIS.fullmatch(heads[0])
        words_above_numbers = set(top.word_columns()[1:]) & {
            k for k, value in enumerate(beneath[0].values) if value is not None
        }
        if not labelled or named or stands_out or words_above_numbers:
            return True
        if even or (orderly and all(re.search(r"\d", cell) for cell in side)):
            raise doubt
    elif not heads and len(rest) > 1:
        if (_counts(rest, 0) and whole_above_decimals) or (stands_out and how.of_fits):
            raise doubt
        if _counts(rest, 0) or stands_out:
            notes.append("the first line was taken for numbers (--header if it names the columns)")
    return False
