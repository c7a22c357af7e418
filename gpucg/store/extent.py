"""Where a table's rows of numbers begin and end, between a preamble and a footer.

Only text is ever left out. A row that may be numbers and does not fit is an error.
"""

import itertools
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from .cells import Misfit, Row

_SUMMARY = re.compile(r"(grand )?totals?|sum|summe|mean|average|median|std?\.? ?dev|sd", re.IGNORECASE)
_CODE = re.compile(r"\S*\d\S*")  # such as A12


class Parts(NamedTuple):
    before: list[Row]
    body: list[Row]
    after: list[Row]


def is_summary(cell: str) -> bool:
    return bool(_SUMMARY.fullmatch(cell.rstrip(":")))


@dataclass(frozen=True)
class _Usual:
    """What most rows of numbers are like."""

    width: int
    filled: int
    wordy: set[int]  # columns
    first_line: int  # that is as wide, be it a header
    first_numbers: int

    @classmethod
    def of(cls, rows: Sequence[Row]) -> "_Usual":
        numeric = [row for row in rows if row.numbers] or rows
        weights: Counter[int] = Counter()
        for row in numeric:
            weights[len(row.cells)] += row.numbers
        width = max(weights, key=lambda own: (weights[own], own == len(numeric[-1].cells), own))
        usual = [row for row in numeric if len(row.cells) == width]
        words = Counter(k for row in usual if row.numbers for k in row.words())
        wordy = {k for k, count in words.items() if 2 * count > sum(bool(row.cells[k]) for row in usual)}
        filled = max(row.filled for row in usual[-3:])
        return cls(
            width,
            filled,
            wordy,
            next(row.line for row in rows if row.filled >= filled),
            next(row.line for row in usual if row.filled >= filled),
        )

    @property
    def labelled(self) -> bool:
        return 0 in self.wordy

    def is_text(self, row: Row) -> bool:
        words, wide = set(row.words()), len(row.cells) == self.width
        begins_alike = _CODE.fullmatch(row.cells[0]) if self.labelled else row.cells[0] and row.values[0] is not None
        if not words or (wide and begins_alike and row.line > self.first_numbers):  # its readings may be `OVER`
            return False
        if wide and words <= self.wordy and not row.numbers:  # a label whose numbers are all missing, or else a title
            inside = row.line > self.first_line and not row.spaced and not re.search(r"(?i)\s|^end", row.cells[0])
            return row.filled < self.width and not (begins_alike or inside)
        return not row.numbers or len(words - self.wordy) >= max(row.numbers, 2)

    def is_remark(self, row: Row) -> bool:
        """Such as `Gain,2`."""
        return row.words()[:1] == [0] and (row.filled < self.filled or len(row.cells) != self.width)

    def trimmed(self, run: list[Row], summaries: bool) -> list[Row]:
        """A remark as wide as a row, or among labels, counts as one only if an empty line sets it off."""

        def is_summed(row: Row) -> bool:
            return summaries and is_summary(row.cells[0])

        def may_be_remark(row: Row) -> bool:
            return self.is_remark(row) if self.labelled else row.words()[:1] == [0]

        lead = len([*itertools.takewhile(may_be_remark, run[:-1])])
        if self.labelled or not all(map(self.is_remark, run[:lead])):
            lead = max((k for k in range(1, lead + 1) if run[k].spaced), default=0)
        trail = len([*itertools.takewhile(lambda row: may_be_remark(row) or is_summed(row), run[:lead:-1])])
        if self.labelled or not all(map(self.is_remark, run[len(run) - trail :])):
            trail = next((k for k in range(trail, 0, -1) if run[-k].spaced or is_summed(run[-k])), 0)
        return run[lead : len(run) - trail]


def find_extent(rows: list[Row], summaries: bool) -> Parts:
    """The body is the stretch with the most numbers. With `summaries`, last rows of totals are no part of it."""
    rows = _without_margin(rows)
    usual = _Usual.of(rows)
    runs = [list(run) for text, run in itertools.groupby(rows, usual.is_text) if not text]
    if not runs or not any(row.numbers or None not in row.values for row in rows):
        raise Misfit(rows[-1].line, "no row of numbers was found up to here", 0)
    body = max(reversed(runs), key=lambda run: sum(row.numbers for row in run if len(row.cells) == usual.width))
    body = usual.trimmed(body, summaries)
    before, after = [row for row in rows if row.line < body[0].line], [row for row in rows if row.line > body[-1].line]
    most = max(row.numbers for row in body)
    for row in (row for row in (*before, *after) if not usual.is_text(row)):
        if row.words()[:1] != [0] or (usual.labelled and row.numbers >= most > 1 and not is_summary(row.cells[0])):
            between = before[-1] if row.line < body[0].line else after[0]
            cause = f"{' '.join(between.cells)!r:.40} lies between rows of numbers; keep one table in a file"
            raise Misfit(between.line, cause, sum(own.numbers for own in body))
    return Parts(before, body, after)


def _without_margin(rows: list[Row]) -> list[Row]:
    """A sheet's table may begin in any column, with a title further left."""
    several = (row for row in rows if row.numbers or sum(map(bool, row.cells)) > 2)
    if not (margin := min((next(k for k, cell in enumerate(row.cells) if cell) for row in several), default=0)):
        return rows
    return [
        row if any(row.cells[:margin]) else row._replace(cells=row.cells[margin:], values=row.values[margin:])
        for row in rows
    ]
