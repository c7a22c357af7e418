"""Which of a table's cells are its header, its labels and its numbers. A doubt is an error that names a flag."""

import itertools
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .cells import Doubt, Misfit, Row, is_word
from .extent import find_extent
from .reading import Loaded, Reading, column_numbers

_NAMES_LABELS = re.compile(r"(.*[\W_])?(wells?|id|index|labels?|names?|samples?|rows?)(\W.*)?", re.IGNORECASE)
NAMES_AN_AXIS = re.compile(r"(t|x|time|wavelength|dose|cycle)(\W.*)?", re.IGNORECASE)
_UNNAMED = re.compile(r"|Unnamed: \d+|\.\.\.1")
_UNIT = re.compile(r"[\[(].*[\])]|[kmµμunpf]?(s|m|V|A|M|g|l|L|Hz|K|W|Pa)|min|h|°C|%|a\.?u\.?|counts|-|")
_WELL = re.compile(r"\d+([DE])\d+")


@dataclass(frozen=True)
class Grid:
    rows: list[Row]
    names: list[str]  # one for each column, empty where it has none
    header: Row | None
    label_columns: list[int]
    columns: list[int]  # of the numbers
    left_out: list[int]  # lines
    remarks: list[str]

    def values(self) -> np.ndarray:
        return np.array([[row.values[k] for k in self.columns] for row in self.rows], np.float64)

    def loaded(self, values: np.ndarray, labels: Sequence[Sequence[str]], more_left_out: Sequence[int] = ()) -> Loaded:
        """`labels` has the cells of each column of them."""
        named = [f"{self.names[k]!r:.30}" if self.names[k] else str(k + 1) for k in self.label_columns]
        notes = ["no header"]
        if self.header:
            notes = [f"the header is line {self.header.line}" if self.header.line > 0 else "a comment is the header"]
        notes += [f"the labels are column {' and '.join(named)}"] * bool(named)
        if left_out := [*self.left_out, *more_left_out]:
            notes.append(f"left out line{'s' * (len(left_out) > 1)} {_spans(left_out)}")
        names = [self.names[k] for k in self.columns]
        joined = [" ".join(filter(None, parts)) for parts in zip(*labels, strict=True)] if len(labels) > 1 else None
        own = joined or (list(labels[0]) if labels else None)
        return Loaded(
            values,
            names if any(names) else None,
            own,
            (*notes, *self.remarks),
            labels_name=" ".join(self.names[k] for k in self.label_columns),
        )

    def whole(self) -> Loaded:
        return self.loaded(self.values(), [[row.cells[k] for row in self.rows] for k in self.label_columns])


def _spans(lines: Sequence[int]) -> str:
    runs = [[line for _, line in run] for _, run in itertools.groupby(enumerate(lines), lambda own: own[1] - own[0])]
    return ", ".join(f"{run[0]}" + f"–{run[-1]}" * (len(run) > 1) for run in runs[:6]) + ", …" * (len(runs) > 6)


def find_grid(rows: list[Row], how: Reading, comment: Row | None = None) -> Grid:
    """`comment` is the last one above the rows, which may name the columns."""
    (before, whole, after), remarks = find_extent(rows, summaries=not how.labels), list[str]()
    header, body = _header_and_body(before, whole, how, remarks)
    width = max(row.filled for row in body)
    names = _names(header or comment, body, width, how)
    header, names = header or (comment if names else None), names or [""] * width
    _check_widths(body, len(names), header)
    labels = _label_columns(body, names, header, how, remarks)
    picked = _picked(body, names, labels, how.columns)
    labels = [k for k in labels if k not in picked]
    leading = [k for k in labels if how.labels or k < min(picked)] or labels[:1]
    remarks += [f"left out column {k + 1}, which holds text" for k in labels if k not in leading]
    left_out = [row.line for row in (*before, *whole[: -len(body)], *after) if row is not header]
    return Grid(body, names, header, leading, picked, left_out, remarks)


def _header_and_body(
    before: list[Row], body: list[Row], how: Reading, remarks: list[str]
) -> tuple[Row | None, list[Row]]:
    header = _named_header(before, body)
    if header and len(body) > 1 and "-" in body[0].cells and all(map(_UNIT.fullmatch, body[0].cells)):
        body = body[1:]
    if how.header is False:
        return None, body
    if header is None and len(body) > 1 and (how.header or _is_header_of_numbers(body, how, remarks)):
        return body[0], body[1:]
    return header, body


def _check_widths(body: Sequence[Row], width: int, header: Row | None) -> None:
    full = next((row for row in body if row.filled == width), header or body[0])
    for k, row in enumerate(body):
        if len(row.cells) < width:
            raise Misfit(row.line, f"it has {len(row.cells)} values, but line {full.line} has {width}", k * width)


def _picked(body: Sequence[Row], names: list[str], labels: list[int], wanted: str | None) -> list[int]:
    """The columns of numbers. Labels that are numbers count as such if they are asked for by name."""
    columns = column_numbers(wanted, names) if wanted else range(len(names))
    picked = [k for k in columns if k not in labels or (wanted and ".." not in wanted and _holds_numbers(body, k))]
    for count, row in enumerate(body):
        for k in (k for k in picked if row.values[k] is None) if None in row.values else ():
            way_out = "; if the column holds labels, give --labels 1" * (k == 0 and len(names) > 1)
            cause = f"column {k + 1}: {row.cells[k]!r:.30} is not a number{way_out}"
            raise Misfit(row.line, cause, count * len(names) + row.numbers)
    if not picked:
        raise Misfit(body[-1].line, "no column of numbers was found up to here", 0)
    return picked


def _holds_numbers(body: Sequence[Row], column: int) -> bool:
    return all(row.values[column] is not None for row in body)


def _named_header(before: Sequence[Row], body: Sequence[Row]) -> Row | None:
    """The last line of text that is about as wide as the table, unless it gives the units of the one above."""
    width = max(row.filled for row in body)
    near = before[-3:] if before and len(before[-1].cells) >= width else before[-1:]
    wide = [row for row in near if row.filled >= max(width - 1, 1) and row.numbers <= len(row.words())]
    gappy = [row for row in near[-1:] if len(row.cells) >= width and sum(map(bool, row.cells)) > 2 and not row.numbers]
    wide = [row for row in wide if row.filled >= width] or gappy or [row for row in wide if _has_row_names(row, body)]
    if len(wide) > 1 and wide[-2].filled == wide[-1].filled and all(map(_UNIT.fullmatch, wide[-1].cells)):
        return wide[-2]
    return wide[-1] if wide and wide[-1].filled <= max(len(row.cells) for row in body) else None


def _has_row_names(header: Row, body: Sequence[Row]) -> bool:
    """R leaves them out of the header. Without its quotes, the line may be a title."""
    first = [row.cells[0] for row in body]
    plain = header.filled > 1 and len(first) > 1 and _counts(first, 1)
    return body[0].words()[:1] == [0] or plain or (header.quoted and all(row.quoted for row in body))


def _counts(cells: Sequence[str], start: int) -> bool:
    return all(cell == str(k) for k, cell in enumerate(cells, start))


def _corner(row: Row) -> int:
    """How many cells come before its first number."""
    return next((k for k, value in enumerate(row.values) if value is not None and value == value), row.filled)


def _is_axis(row: Row, start: int, evenly: bool) -> bool:
    """Whether its numbers are in order, as times are; `evenly`, also whole from zero, or in equal steps."""
    values = np.array(row.values[start : row.filled], float)
    steps = np.diff(values)
    if len(values) < 3 or not ((steps > 0).all() or (steps < 0).all()):
        return False
    return not evenly or bool((values[0] == 0 and not (values % 1).any()) or np.allclose(steps, steps[0], 1e-3, 0))


def _is_header_of_numbers(body: Sequence[Row], how: Reading, remarks: list[str]) -> bool:
    top, beneath, corner = body[0], body[1:], _corner(body[0])
    heads, rest, side = top.cells[:corner], top.cells[corner : top.filled], [row.cells[0] for row in beneath]
    labelled = 2 * sum(row.words()[:1] == [0] for row in beneath) > len(beneath)
    doubt = Doubt(
        top.line,
        f"{', '.join(top.cells[:3]):.40}, … could be column names or a row; say which with --header or --no-header",
    )
    decimals = not any(re.fullmatch(r"[+-]?\d+", cell) for row in beneath for cell in row.cells[corner:])
    orderly, even = _is_axis(top, corner, False), _is_axis(top, corner, True)
    # In whole numbers above decimals, or in steps that no other row has.
    stands_out = (orderly and decimals and all(map(str.isdecimal, rest))) or (
        even and not any(_is_axis(row, corner, True) for row in beneath)
    )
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
    elif heads and top.words()[:1] == [0] and not re.search(r"\d", "".join(heads)):
        named = _NAMES_LABELS.fullmatch(heads[0]) or NAMES_AN_AXIS.fullmatch(heads[0])
        if not labelled or named or stands_out or any(beneath[0].values[k] is not None for k in top.words()[1:]):
            return True
        if even or (orderly and all(re.search(r"\d", cell) for cell in side)):
            raise doubt
    elif not heads and len(rest) > 1:
        if (_counts(rest, 0) and decimals) or (stands_out and how.of_fits):
            raise doubt
        if _counts(rest, 0) or stands_out:
            remarks.append("the first line was taken for numbers (--header if it names the columns)")
    return False


def _names(header: Row | None, body: Sequence[Row], width: int, how: Reading) -> list[str]:
    if header is None or how.header is False:
        return []
    names = header.cells[: header.filled]
    if len(names) == width - 1 and len(header.cells) < width and _has_row_names(header, body) and header.line > 0:
        return ["", *names]
    if header.line < 0:  # a comment, which may be anything
        return names if len(names) == width and (how.of_fits or not header.numbers) else []
    return names + [""] * (width - len(names))


def _label_columns(
    body: Sequence[Row], names: list[str], header: Row | None, how: Reading, remarks: list[str]
) -> list[int]:
    if how.labels:
        return [] if how.labels.lower() == "none" else column_numbers(how.labels, names)
    texts = Counter(k for row in body if None in row.values for k, value in enumerate(row.values) if value is None)
    found = [
        k
        for k in sorted(texts)
        if _is_of_labels([row.cells[k] for row in body if row.values[k] is None], names[k], k, len(body))
    ]
    if header and header.line > 0:
        # Before a header's numbers stand the names of labels; pandas leaves those of its index empty.
        by_numbers = how.of_fits and header.numbers > 1 and not NAMES_AN_AXIS.fullmatch(names[0])
        heads = _corner(header) if by_numbers else len([*itertools.takewhile(_UNNAMED.fullmatch, names)])
        found = sorted({*found, *range(heads % len(names))})
    if 0 in found or len(names) < 2:
        return found
    side, name = [row.cells[0] for row in body], names[0]
    wells = {match[1] for match in map(_WELL.fullmatch, side) if match} if all(map(_WELL.fullmatch, side)) else set()
    if wells and _NAMES_LABELS.fullmatch(name):
        return [0, *found]
    if len(wells) > 1:
        raise Doubt(body[0].line, f"{side[0]} could be a well or a number; say which with --labels 1 or --labels none")
    if wells or (_NAMES_LABELS.fullmatch(name) and all(map(str.isdecimal, side))):
        remarks.append("column 1 was taken for numbers (--labels 1 if it is not)")
    return found


def _is_of_labels(texts: Sequence[str], name: str, column: int, rows: int) -> bool:
    """Beyond the first column, `12 mV` is a measurement that must not vanish."""
    if name and (_NAMES_LABELS.fullmatch(name) or _UNNAMED.fullmatch(name)):
        return True
    words = sum(is_word(text) and (not column or not re.match(r"\W*\d[\d.,]*\s*[^\d\s:/-]", text)) for text in texts)
    wells = sum(bool(re.fullmatch(r"\d+[A-Z]\d*", text)) for text in texts) * (not column)
    return 2 * (words + wells) > rows
