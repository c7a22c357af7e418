"""What a table's cell holds: a number in some spelling, a sign that it is missing, or text."""

import itertools
import math
import re
from typing import Any, NamedTuple

NAMES_LABELS = re.compile(r"(.*[\W_])?(wells?|id|index|labels?|names?|samples?|rows?)(\W.*)?", re.IGNORECASE)
_MISSING = {"", "-", "--", "—", ".", "na", "n/a", "n.a.", "<na>", "nan", "null", "none", "missing"}
ERROR_CODE = r"N/A|NV\b|[A-Z/0]+[!?]"  # a spreadsheet's, after its #, in any language
_ERROR = re.compile(f"#(?:{ERROR_CODE})")
_NUMBER = re.compile(r"[+-]?(?:(?:\d+\.?\d*|\.\d+)(?:[eEdD][+-]?\d+)?|nan|inf|infinity)", re.IGNORECASE | re.ASCII)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([,'’ \u202f])\d{3}(?:\1\d{3})*(?:\.\d+)?", re.ASCII)
_SWAP_MARKS = str.maketrans(".,", ",.")
_DATE = re.compile(r"\d{4}-\d\d(-\d\d)?\b.*|\d{1,4}([./-])\d\d?\2\d{1,4}\b.*|\d+:\d\d.*")
_NUMERAL = re.compile(r"[\W_]*\d[\d\W]*(?:\w[\d\W]*)?")  # a number with a slip, or one cut at the wrong places
_KEYED = re.compile(r"[^\W\d][^:=]*[:=](?:\s.*)?|.*=.*")


class Misfit(ValueError):
    """`progress` says how well the reading went until then, so that the likeliest one's complaint is shown."""

    def __init__(self, line: int, cause: str, progress: float) -> None:
        super().__init__(f"line {line}: {cause}")
        self.progress = progress


class Doubt(Misfit):
    """The reading fits, but in two ways."""

    def __init__(self, line: int, cause: str) -> None:
        super().__init__(line, cause, math.inf)


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING or (cell[0] == "#" and bool(_ERROR.fullmatch(cell)))


def number(cell: str, mark: str) -> float | None:
    """NaN if it is missing, and None if it is text."""
    if is_missing(cell):
        return math.nan
    text = (cell.translate(_SWAP_MARKS) if mark == "," else cell).removesuffix("%").rstrip()
    if grouped := _GROUPED.fullmatch(text):
        text = text.replace(grouped[1], "")
    if not _NUMBER.fullmatch(text):
        return None
    value = float(text.replace("D", "e").replace("d", "e"))
    return value / 100 if cell.endswith("%") else value


def is_date(cell: str) -> bool:
    """Whether it is a date or a time of day."""
    return bool(_DATE.fullmatch(cell))


def is_word(cell: str) -> bool:
    """For a cell that is text: whether it was not meant as a number."""
    return bool(is_date(cell) or re.fullmatch(r"#.*|[\d.]+ [^\W\d]", cell)) or not _NUMERAL.fullmatch(cell)


class Row(NamedTuple):
    """A line's cells. A value is NaN where a cell is missing, and None where it is text."""

    line: int
    cells: list[str]
    values: list[float | None]
    spaced: bool = False  # an empty line comes before it
    quoted: bool = False
    delimited: bool = True  # by a sign, and not by blanks
    is_comment: bool = False
    comments: tuple["Row", ...] = ()  # between the row before and this one

    @classmethod
    def of(cls, line: int, cells: list[str], mark: str, **more: Any) -> "Row":
        try:
            plain = mark == "." and (whole := "".join(cells)).isascii() and "_" not in whole
            values: list[float | None] = [*map(float, cells)] if plain else []
        except ValueError:
            values = []
        return cls(line, cells, values or [number(cell, mark) for cell in cells], **more)

    @property
    def filled(self) -> int:
        """Its width, without the empty cells that trail it."""
        return next((k for k in range(len(self.cells), 0, -1) if self.cells[k - 1]), 0)

    @property
    def numbers(self) -> int:
        """How many it has."""
        return len(self.number_columns())

    def number_columns(self) -> list[int]:
        if None not in self.values and math.isfinite(sum(self.values)):  # type: ignore[arg-type]
            return list(range(len(self.values)))
        return [k for k, value in enumerate(self.values) if value is not None and value == value]

    def word_columns(self) -> list[int]:
        if None not in self.values:
            return []
        return [k for k, value in enumerate(self.values) if value is None and is_word(self.cells[k])]

    @property
    def is_numeric(self) -> bool:
        """Whether it has a number; or no word, but only missing or misspelt numbers."""
        return not self.word_columns() or self.numbers > 0

    @property
    def begins_with_word(self) -> bool:
        return self.values[0] is None and is_word(self.cells[0])

    @property
    def is_keyed(self) -> bool:
        """Whether it is like `name = value` or `name: value`."""
        leading = itertools.takewhile(lambda pair: pair[1] is None, zip(self.cells, self.values, strict=True))
        return any(_KEYED.fullmatch(cell) for cell, _ in leading)

    def padded(self, width: int) -> "Row":
        """The same with empty cells up to that width."""
        more = width - len(self.cells)
        return self._replace(cells=self.cells + [""] * more, values=self.values + [math.nan] * more)

    def without_cells(self, count: int) -> "Row":
        """The same with its first cells emptied."""
        return self._replace(cells=[""] * count + self.cells[count:], values=[math.nan] * count + self.values[count:])
