"""Which of a block's columns are its labels and its numbers. A doubt is an error that names a flag."""

import itertools
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .blocks import Block, corner
from .cells import NAMES_LABELS, Doubt, Misfit, Row, is_word
from .choosing import ragged
from .headers import NAMES_AN_AXIS, split_header
from .reading import Loaded, Reading, column_numbers

_UNNAMED = re.compile(r"|Unnamed: \d+|\.\.\.1")
_WELL = re.compile(r"\d+([DE])\d+")
MOST_SPANS = 6  # of lines that a note lists one by one


@dataclass(frozen=True)
class Grid:
    """A table's rows, and what each of their columns is."""

    rows: list[Row]
    names: list[str]  # one for each column, empty where it has none
    header: Row | None
    label_columns: list[int]
    columns: list[int]  # of the numbers
    notes: list[str]  # for the user
    lines: tuple[int, int]  # the first and last of its block

    def values(self) -> np.ndarray:
        return np.array([[row.values[k] for k in self.columns] for row in self.rows], np.float64)

    def loaded(self, values: np.ndarray, labels: Sequence[Sequence[str]], left_out: Iterable[int]) -> Loaded:
        """`labels` has the cells of each column of them. `left_out` are lines, among which the header's may be."""
        named = [f"{self.names[k]!r:.30}" if self.names[k] else str(k + 1) for k in self.label_columns]
        notes = ["no header"]
        if self.header:
            notes = ["a comment is the header" if self.header.is_comment else f"the header is line {self.header.line}"]
        notes += [f"the labels are column {' and '.join(named)}"] * bool(named)
        if lines := sorted({*left_out} - {self.header.line if self.header else 0}):
            notes.append(f"left out line{'s' * (len(lines) > 1)} {_spans(lines)}")
        names = [self.names[k] for k in self.columns]
        joined = [" ".join(filter(None, parts)) for parts in zip(*labels, strict=True)] if len(labels) > 1 else None
        return Loaded(
            values,
            names if any(names) else None,
            joined or (list(labels[0]) if labels else None),
            (*notes, *self.notes),
            labels_name=" ".join(self.names[k] for k in self.label_columns),
            column_numbers=[k + 1 for k in self.columns],
            label_numbers=tuple(k + 1 for k in self.label_columns),
        )

    def whole(self, filled_lines: Iterable[int]) -> Loaded:
        """All of it. Those of the `filled_lines` that are not its own are named as left out."""
        labels = [[row.cells[k] for row in self.rows] for k in self.label_columns]
        return self.loaded(self.values(), labels, {*filled_lines} - {row.line for row in self.rows})


def _spans(lines: Sequence[int]) -> str:
    runs = [[line for _, line in run] for _, run in itertools.groupby(enumerate(lines), lambda own: own[1] - own[0])]
    spans = [f"{run[0]}" + f"–{run[-1]}" * (len(run) > 1) for run in runs]
    if len(spans) <= MOST_SPANS:
        return ", ".join(spans)
    rest = sum(map(len, runs[MOST_SPANS:]))
    return f"{', '.join(spans[:MOST_SPANS])} and {rest:,} more up to line {lines[-1]}"


def find_grid(block: Block, why: Sequence[str], how: Reading) -> Grid:
    """The block as a table. `why` are the notes on how it was chosen."""
    margin = _settings_beside(block.rows)
    if margin:
        block = replace(block, rows=[row.without_cells(margin) for row in block.rows])
    header, names, body, notes = split_header(block, how)
    notes = [*why, *notes]
    if margin:
        notes.append(f"left out the settings in columns 1–{margin}")
    unused = _unused_columns(body, names, has_gaps=bool(margin) or any(names))
    notes += [f"left out column {k + 1}, which is empty" for k in unused if k > margin or (k and not margin)]
    body = _padded(body, len(names))
    labels = _label_columns(body, names, header, how, notes)
    labels = [k for k in labels if how.labels or k not in unused]
    picked = _picked(body, names, [*labels, *unused], how.columns)
    labels = [k for k in labels if k not in picked]
    leading = [k for k in labels if how.labels or k < min(picked)]
    leading = leading or [k for k in labels[:1] if 2 * len({row.cells[k] for row in body} - {""}) > len(body)]
    notes += [f"left out column {names[k] or k + 1!r:.30}, which holds text" for k in labels if k not in leading]
    return Grid(body, names, header, leading, picked, notes, block.lines)


def _settings_beside(rows: Sequence[Row]) -> int:
    """How many columns at the left hold settings: words in the first rows only, set off by an empty column."""
    margin = corner(rows[-1])
    if not margin or any(rows[-1].cells[:margin]) or not any(row.begins_with_word for row in rows[1:]):
        return 0
    is_set_off = all(len(row.cells) > margin and not row.cells[margin - 1] for row in rows)
    return margin - 1 if is_set_off and margin > 2 else 0


def _unused_columns(body: Sequence[Row], names: list[str], has_gaps: bool) -> list[int]:
    """The columns that no row reaches; and, if the table `has_gaps`, the empty ones that have no name."""
    reached = max(len(row.cells) for row in body)
    unnamed = [k for k, name in enumerate(names) if has_gaps and not name and k < reached]
    empty = [k for k in unnamed if not any(k < len(row.cells) and row.cells[k] for row in body)]
    return [*empty, *range(reached, len(names))]


def _padded(body: list[Row], width: int) -> list[Row]:
    """The rows at full width. One may lack only cells in whose columns no row has a number."""
    if all(len(row.cells) >= width for row in body):
        return body
    full = max(body, key=lambda row: max(row.number_columns(), default=0))
    needed = max(full.number_columns(), default=0) + 1
    for k, row in enumerate(body):
        if len(row.cells) < needed:
            raise Misfit(row.line, ragged(len(row.cells), full.line, needed), k * width)
    return [row.padded(width) for row in body]


def _picked(body: Sequence[Row], names: list[str], others: list[int], wanted: str | None) -> list[int]:
    """The columns of numbers. One of the `others` counts as such if it is asked for by name and holds numbers."""
    columns = column_numbers(wanted, names) if wanted else range(len(names))
    picked = [k for k in columns if k not in others or (wanted and ".." not in wanted and _holds_numbers(body, k))]
    for count, row in enumerate(body):
        for k in (k for k in picked if row.values[k] is None) if None in row.values else ():
            way_out = "; mend it, or leave it out with --columns or --lines"
            if k == 0 and len(names) > 1:
                way_out = "; if the column holds labels, give --labels 1, or else leave the row out with --lines"
            cause = f"column {k + 1}: {row.cells[k]!r:.30} is not a number{way_out}"
            raise Misfit(row.line, cause, count * len(names) + row.numbers)
    if not picked:
        raise Misfit(body[-1].line, "no column of numbers was found up to here", 0)
    return picked


def _holds_numbers(body: Sequence[Row], column: int) -> bool:
    return all(row.values[column] is not None for row in body)


def _label_columns(
    body: Sequence[Row], names: list[str], header: Row | None, how: Reading, notes: list[str]
) -> list[int]:
    if how.labels:
        return [] if how.labels.lower() == "none" else column_numbers(how.labels, names)
    texts = Counter(k for row in body if None in row.values for k, value in enumerate(row.values) if value is None)
    found = [
        k
        for k in sorted(texts)
        if _is_of_labels([row.cells[k] for row in body if row.values[k] is None], names[k], k, _telling(body, k))
    ]
    if header and not header.is_comment:
        # Before a header's numbers stand the names of labels; pandas leaves those of its index empty.
        by_numbers = how.of_fits and header.numbers > 1 and not NAMES_AN_AXIS.fullmatch(names[0])
        heads = corner(header) if by_numbers else len([*itertools.takewhile(_UNNAMED.fullmatch, names)])
        for k in (
            k for k in range(1, heads * by_numbers) if header.cells[k] and k not in {*found, *header.word_columns()}
        ):
            cause = f"column {k + 1}: the heading {header.cells[k]!r:.30} is not a number; mend it, or give --labels 1"
            raise Misfit(header.line, cause, len(body) * len(names))
        found = sorted({*found, *range(heads if heads < len(names) else 0)})
    if 0 in found or len(names) < 2:
        return found
    side, name = [row.cells[0] for row in body], names[0]
    wells = {match[1] for match in map(_WELL.fullmatch, side) if match} if all(map(_WELL.fullmatch, side)) else set()
    if wells and NAMES_LABELS.fullmatch(name):
        return [0, *found]
    if len(wells) > 1:
        raise Doubt(body[0].line, f"{side[0]} could be a well or a number; say which with --labels 1 or --labels none")
    if wells or (NAMES_LABELS.fullmatch(name) and all(map(str.isdecimal, side))):
        notes.append("column 1 was taken for numbers (--labels 1 if it is not)")
    return found


def _telling(body: Sequence[Row], column: int) -> int:
    """The rows that tell what a column holds: all of them, but for its empty cells if it has no number."""
    if any(column in row.number_columns() for row in body):
        return len(body)
    return sum(row.values[column] is None for row in body)


def _is_of_labels(texts: Sequence[str], name: str, column: int, rows: int) -> bool:
    """Beyond the first column, `12 mV` is a measurement that must not vanish."""
    if name and (NAMES_LABELS.fullmatch(name) or _UNNAMED.fullmatch(name)):
        return True
    words = sum(is_word(text) and (not column or not re.match(r"\W*\d[\d.,]*\s*[^\d\s:/-]", text)) for text in texts)
    wells = sum(bool(re.fullmatch(r"\d+[A-Z]\d*", text)) for text in texts) * (not column)
    return 2 * (words + wells) > rows
