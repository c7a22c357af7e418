"""A file's rows as a sequence of blocks: runs of like rows, equally wide and with numbers in the same columns.

A line of text ends a block, and so does a row of another width. Empty lines and comments do not, unless a new curve
begins after them.
"""

import itertools
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .cells import NAMES_LABELS, Row

ROWS_ABOVE = 3  # that may hold a block's header and units
SURELY_IN_ORDER = 5  # so many random numbers are in order once in sixty times
_SUMMARY = re.compile(r"(grand )?totals?|sum|summe|mean|average|median|std?\.? ?dev|sd", re.IGNORECASE)
_CODE = re.compile(r"\S*\d\S*")  # such as A12

Values = Sequence[float | None] | np.ndarray


@dataclass(frozen=True, eq=False)
class Block:
    """A run of like rows. The first may yet turn out to be a header of numbers."""

    rows: list[Row]
    above: list[Row]  # the few rows just before it
    place: int  # of its first row among the file's

    @cached_property
    def numbers(self) -> int:
        return sum(row.numbers for row in self.rows)

    @cached_property
    def number_columns(self) -> frozenset[int]:
        return frozenset(k for row in self.rows for k in row.number_columns())

    @cached_property
    def labelled(self) -> bool:
        """Whether most of its rows begin with a word."""
        return 2 * sum(row.begins_with_word for row in self.rows) > len(self.rows)

    @property
    def lines(self) -> tuple[int, int]:
        """Its first and last. A quoted cell may span several."""
        return self.rows[0].line, self.rows[-1].line + "".join(self.rows[-1].cells).count("\n")

    def follows(self, other: "Block") -> bool:
        """Whether no line of text lies between `other` and this block."""
        return other.place + len(other.rows) == self.place


def is_summary(cell: str) -> bool:
    """Whether it labels a row of totals or means."""
    return bool(_SUMMARY.fullmatch(cell.rstrip(":")))


def find_blocks(rows: list[Row], keep_summaries: bool, header_given: bool) -> list[Block]:
    """The blocks, in the file's order. Those of the commonest kind of row are found first, then the rest."""
    if rows and all(_is_plain(row, len(rows[0].cells)) for row in rows):
        return [Block(rows, [], 0)]
    runs, pending = list[list[Row]](), [rows]
    while pending:
        part = pending.pop()
        if not any(row.is_numeric for row in part):
            continue
        kind = _Kind.commonest_in(part)
        groups = [(alike, list(run)) for alike, run in itertools.groupby(part, kind.holds)]
        if not any(alike for alike, _ in groups):  # the rows of this width are text after all
            groups = [(False, list(run)) for wide, run in itertools.groupby(part, kind.is_as_wide) if not wide]
        for alike, run in groups:
            if not alike:
                pending.append(run)
                continue
            for piece in (piece for piece in _pieces(run) if any(row.is_numeric for row in piece)):
                own_kind = kind if len(piece) == len(part) else _Kind.commonest_in(piece)
                if own_kind.labelled != kind.labelled:  # it is only as wide as they are
                    pending.append(piece)
                    continue
                start, stop = own_kind.data_span(piece, keep_summaries)
                runs.append(piece[start:stop])
                pending += [piece[:start], piece[stop:]]
    places = {row.line: k for k, row in enumerate(rows)}
    runs = sorted((run for run in runs if any(row.is_numeric for row in run)), key=lambda run: run[0].line)
    blocks = [Block(run, rows[max((k := places[run[0].line]) - ROWS_ABOVE, 0) : k], k) for run in runs]
    return _with_narrow_headers(blocks, header_given)


def _is_plain(row: Row, width: int) -> bool:
    """Whether it is so many numbers and nothing else, directly beneath the row before."""
    return len(row.cells) == row.numbers == width and not row.spaced and not row.comments


@dataclass(frozen=True)
class _Kind:
    """What the commonest rows of numbers are like."""

    width: int  # in cells
    filled: int  # without the empty cells that trail them
    number_width: int  # up to their last number
    word_columns: set[int]  # that hold words in most rows
    keyed: bool  # their labels are like `T=10`
    first_wide_line: int  # of the first row as wide as they are, which may be their header
    first_line: int  # of the first of them

    @classmethod
    def commonest_in(cls, rows: Sequence[Row]) -> "_Kind":
        numeric = [row for row in rows if row.numbers] or [row for row in rows if row.is_numeric]
        weights: Counter[int] = Counter()
        for row in numeric:
            weights[len(row.cells)] += row.numbers
        width = max(weights, key=lambda each: (weights[each], each == len(numeric[-1].cells), each))
        usual = [row for row in numeric if len(row.cells) == width]
        words = Counter(k for row in usual for k in row.word_columns())
        filled = max(row.filled for row in usual[-3:])
        return cls(
            width=width,
            filled=filled,
            number_width=max(max(row.number_columns(), default=width - 1) for row in usual) + 1,
            word_columns={k for k, count in words.items() if 2 * count > sum(bool(row.cells[k]) for row in usual)},
            keyed=usual[len(usual) // 2].is_keyed,
            first_wide_line=next(row.line for row in rows if row.filled >= filled),
            first_line=next(row.line for row in usual if row.filled >= filled),
        )

    @property
    def labelled(self) -> bool:
        return 0 in self.word_columns

    def is_as_wide(self, row: Row) -> bool:
        """Whether it reaches the last column of numbers, and has no number beyond the last column."""
        if len(row.cells) <= self.width:
            return len(row.cells) == self.width or row.filled >= self.number_width
        return all(k < self.width for k in row.number_columns())

    def holds(self, row: Row) -> bool:
        return self.is_as_wide(row) and not self._is_text(row)

    def _is_text(self, row: Row) -> bool:
        """Whether it is a title or a header, and not a row like `A3,OVER,OVER` or `blank,,` among the others."""
        words, wide = set(row.word_columns()), len(row.cells) == self.width
        begins_alike = _CODE.fullmatch(row.cells[0]) if self.labelled else row.cells[0] and row.values[0] is not None
        if not words or (wide and begins_alike and row.line > self.first_line):  # its readings may be `OVER`
            return False
        if wide and words <= self.word_columns and not row.numbers:  # a label whose numbers are missing, or a title
            inside = row.line > self.first_wide_line and not row.spaced and not re.search(r"(?i)\s|^end", row.cells[0])
            return row.filled < self.width and not (begins_alike or inside)
        return not row.numbers or len(words - self.word_columns) >= max(row.numbers, 2)

    def _is_setting(self, row: Row) -> bool:
        """Whether it is a word and fewer cells than the rest, such as `Gain,2`."""
        return row.begins_with_word and (row.filled < self.filled or len(row.cells) != self.width)

    def _has_stray_word(self, row: Row) -> bool:
        return not self.word_columns.issuperset(row.word_columns())

    def data_span(self, run: list[Row], keep_summaries: bool) -> tuple[int, int]:
        """Where a run starts and stops, less the settings and totals at its ends.

        A setting as wide as a row, or among labelled rows, counts as one only if an empty line sets it off.
        """

        def is_summed(row: Row) -> bool:
            return not keep_summaries and is_summary(row.cells[0])

        def may_be_setting(row: Row) -> bool:
            return self._is_setting(row) or (row.is_keyed and not self.keyed) if self.labelled else row.begins_with_word

        lead = len([*itertools.takewhile(lambda row: may_be_setting(row) or self._has_stray_word(row), run[:-1])])
        if self.labelled or not all(map(self._is_setting, run[:lead])):
            lead = max((k for k in range(1, lead + 1) if run[k].spaced), default=0)
        trail = len([*itertools.takewhile(lambda row: may_be_setting(row) or is_summed(row), run[:lead:-1])])
        if self.labelled or not all(map(self._is_setting, run[len(run) - trail :])):
            trail = next((k for k in range(trail, 0, -1) if run[-k].spaced or is_summed(run[-k])), 0)
        return lead, len(run) - trail


def is_heading(row: Row) -> bool:
    """Whether it is like `well,0,10,20`: a word for labels, and then numbers in equal steps."""
    return bool(NAMES_LABELS.fullmatch(row.cells[0])) and _may_head(row) and is_axis(row, corner(row), evenly=True)


def _may_head(row: Row) -> bool:
    is_corner = not row.cells[0] or (row.begins_with_word and not re.search(r"\d", row.cells[0]))
    return is_corner and is_axis(row, corner(row), evenly=False)


def corner(row: Row) -> int:
    """How many cells come before its first number."""
    return next(iter(row.number_columns()), row.filled)


def is_axis(row: Row, start: int, evenly: bool) -> bool:
    """Whether its numbers are in order, as times are; `evenly`, also whole from zero, or in equal steps."""
    values = np.array(row.values[start : row.filled], float)
    if len(values) < 3 or not np.isfinite(values).all() or not is_in_order(values):
        return False
    with np.errstate(invalid="ignore", over="ignore"):
        steps = np.diff(values)
        return not evenly or bool((values[0] == 0 and not (values % 1).any()) or np.allclose(steps, steps[0], 1e-3, 0))


def _pieces(run: list[Row]) -> Iterator[list[Row]]:
    """A run of like rows, cut wherever another table begins: at a header of numbers, or at a gap before a new curve."""
    header = run[0].cells if _may_head(run[0]) else None
    headers = {k for k, row in enumerate(run) if k and (row.cells == header or is_heading(row))}
    headers = {k for k in headers if k + 1 < len(run) and not {k - 1, k + 1} & headers and (k > 1 or not header)}
    edges = [0, *(k for k, row in enumerate(run) if k and (row.spaced or row.comments or k in headers)), len(run)]
    start = 0
    for before, at, after in zip(edges, edges[1:], edges[2:], strict=False):
        if at in headers or _has_settings_above(run[at]) or _starts_again(run[before:at], run[at:after]):
            yield run[start:at]
            start = at
    yield run[start:]


def _has_settings_above(row: Row) -> bool:
    """Whether the comments above it are a preamble, rather than a note or rows that were commented out."""
    texts = [comment for comment in row.comments if len(comment.word_columns()) >= comment.numbers]
    return len(texts) > 1 and any(comment.is_keyed for comment in texts)


def _starts_again(before: Sequence[Row], after: Sequence[Row]) -> bool:
    column = corner(before[-1]) if before[-1].numbers else 0
    if any(before[-1].cells[:column]):  # each row is a labelled sample
        return False
    return is_new_curve(*([row.values[column] for row in rows if not row.begins_with_word] for rows in (before, after)))


def is_new_curve(before: Values, after: Values) -> bool:
    """Whether a first column is in order on each side of a gap, as times are, but not across it."""
    shortest = min(len(before), len(after))
    if shortest < 3 or not (is_in_order(before) and is_in_order(after)) or is_in_order([*before, *after]):
        return False
    return shortest >= SURELY_IN_ORDER or after[0] in before


def is_in_order(values: Values) -> bool:
    """Whether there are several, and they only rise or only fall."""
    with np.errstate(invalid="ignore", over="ignore"):
        steps = np.diff(np.array(values, float))
    return len(steps) > 0 and bool((steps > 0).all() or (steps < 0).all())


def _with_narrow_headers(blocks: list[Block], header_given: bool) -> list[Block]:
    """R leaves its row names out of the header. If that header is of numbers, it is joined to the block beneath."""
    joined = blocks[:1]
    for block in blocks[1:]:
        last, top = joined[-1], joined[-1].rows[0]
        is_narrow = len(last.rows) == 1 and len(top.cells) + 1 == len(block.rows[0].cells)
        if is_narrow and block.follows(last) and (top.quoted or header_given) and not top.begins_with_word:
            joined[-1] = Block([top, *block.rows], last.above, last.place)
        else:
            joined.append(block)
    return joined


def without_margin(rows: list[Row]) -> list[Row]:
    """The rows, less the empty columns at their left. A sheet's table may begin in any column, after a title."""
    several = (row for row in rows if row.numbers or sum(map(bool, row.cells)) > 2)
    if not (margin := min((next(k for k, cell in enumerate(row.cells) if cell) for row in several), default=0)):
        return rows
    return [
        row
        if any(row.cells[:margin]) or len(row.cells) <= margin
        else row._replace(cells=row.cells[margin:], values=row.values[margin:])
        for row in rows
    ]
