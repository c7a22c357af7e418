"""How a user's file is to be read, and what came of it."""

import re
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..base.names import choose, unknown
from ..base.text import counted

YES_OR_NO = {"yes": True, "no": False}


@dataclass(frozen=True)
class Reading:
    """What is None is worked out from the file."""

    decimal: str | None = None
    header: bool | None = None
    labels: str | None = None  # a column, or "none"
    sheet: str | None = None
    columns: str | None = None
    transpose: bool = False
    table: int | None = None  # which of several, from 1
    lines: tuple[int, int] | None = None  # the first and last to read, from 1
    separator: str | None = None
    first_line: int | None = None  # of the block to take, as an earlier reading found it
    also_wanted: tuple[str, ...] = ()  # columns that the caller will ask for afterwards, which may choose the table
    member: str | None = None  # an array or a sheet; in a plain table, columns
    width: int | None = None  # that the caller expects, which may settle a doubt
    of_fits: bool = False  # numbers that head the columns are then likely to be t
    instead: str | None = None  # one column, in place of all that the rest would pick and however it would turn them

    def for_any_file(self) -> "Reading":
        """Without what concerns only the table of lanes."""
        return Reading(decimal=self.decimal, sheet=self.sheet)

    def names_wanted(self) -> set[str]:
        """The columns that are asked for by name and not by number, in lower case."""
        labels = None if (self.labels or "").lower() == "none" else self.labels
        items = [part for text in (self.columns, labels) for part in re.split(r",|\.\.", text or "")]
        return {
            name for item in (*items, *self.also_wanted) if (name := item.strip().casefold()) and not name.isdecimal()
        }


def table_number(text: str) -> int:
    if not re.fullmatch(r"[1-9][0-9]{0,8}", text.strip()):
        raise ValueError(f"table takes a number from 1, not {text!r:.40}")
    return int(text)


def line_range(text: str) -> tuple[int, int]:
    """The first and last line of `A..B`, where either may be left out."""
    ends = re.fullmatch(r"\s*([0-9]{0,12})\s*(?:\.\.|[-–])\s*([0-9]{0,12})\s*", text)
    first, last = (int(ends[1] or 1), int(ends[2] or sys.maxsize)) if ends else (0, 0)
    if not 1 <= first <= last:
        raise ValueError(f"lines takes the first and the last, counted from 1, as in 12..40 or 12..; not {text!r:.40}")
    return first, last


def parse_spec(spec: str, how: Reading) -> tuple[Path, Reading]:
    """`file:part:part…`, where the parts outrank `how`. A file's own name may hold colons."""
    pieces = spec.split(":")
    count = next((k for k in range(len(pieces), 0, -1) if _is_file(":".join(pieces[:k]))), 0)
    if not count:
        raise FileNotFoundError(
            f"there is no file {re.sub(r'(?<=[.])([A-Za-z0-9]+):.*', lambda found: found[1], spec)}"
        )
    for part in pieces[count:]:
        key, _, value = (own.strip() for own in part.partition("="))
        if part.strip() == "transpose":
            how = replace(how, transpose=True)
        elif key == "header":
            how = replace(how, header=YES_OR_NO[choose("header", value, YES_OR_NO)])
        elif key == "decimal":
            how = replace(how, decimal="," if value in (",", "comma") else ".")
        elif key == "table" and value:
            how = replace(how, table=table_number(value))
        elif key == "lines" and value:
            how = replace(how, lines=line_range(value))
        elif key in ("labels", "sheet", "columns") and value:
            how = replace(how, **{key: value})  # type: ignore[arg-type]
        else:
            how = replace(how, member=part) if how.member is None else replace(how, columns=part)
    return Path(":".join(pieces[:count])), how


def _is_file(text: str) -> bool:
    try:
        return Path(text).is_file()
    except OSError:  # too long a name
        return False


def column_numbers(wanted: str, names: Sequence[str]) -> list[int]:
    """For names, numbers from 1 and ranges `a..b`, with commas between them. An unnamed column has an empty name."""

    def number(text: str) -> int:
        for alike in (lambda name: name == text, lambda name: name.casefold() == text.casefold()):
            if len(found := [k for k, name in enumerate(names) if text and alike(name)]) > 1:
                raise ValueError(
                    f"{len(found)} columns are named {text!r:.40}; give its number, such as {found[0] + 1}"
                )
            if found:
                return found[0]
        if text.isdecimal() and 1 <= int(text) <= len(names):
            return int(text) - 1
        listed = ", ".join(f"{name:.20}" for name in names[:12] if name) + ", …" * (len(names) > 12)
        hint = f"it has {listed}" if any(names) else f"they have no names, and are numbered from 1 to {len(names)}"
        raise unknown("column", text, [name for name in names if name], hint)

    numbers: list[int] = []
    for item in map(str.strip, [wanted] if wanted in names else wanted.split(",")):
        first, dots, last = (item, "", "") if item in names else item.partition("..")
        if dots:
            numbers += range(number(first.strip()) if first else 0, number(last.strip()) + 1 if last else len(names))
        else:
            numbers.append(number(item))
    if not numbers:
        raise ValueError(f"{wanted!r:.40} picks no column")
    return numbers


@dataclass(frozen=True)
class Loaded:
    """A file's numbers, which may still be on disk, and the text that goes with them."""

    values: Any
    names: list[str] | None = None  # of the columns
    labels: list[str] | None = None  # of the rows
    notes: tuple[str, ...] = ()  # what was taken for what
    frames: bool = False  # the first axis counts the pictures of a stack
    labels_name: str = ""
    column_numbers: list[int] | None = None  # in the file, from 1
    label_numbers: tuple[int, ...] = ()  # likewise, of the columns that hold the labels
    is_turned: bool = False  # its rows are the file's columns
    settled: Mapping[str, Any] = field(default_factory=dict)  # fields of a `Reading` that give this very table again

    def turned(self) -> "Loaded":
        """With the first axis last."""
        values = np.moveaxis(np.asarray(self.values), 0, -1)
        return replace(
            self, values=values, names=self.labels, labels=self.names, frames=False, is_turned=not self.is_turned
        )

    def without(self, names: Sequence[str]) -> "Loaded":
        """The same, less the columns with these `column_keys`."""
        if not names or len(self.values.shape) != 2:
            return self
        if not (kept := [k for k, name in enumerate(self.column_keys()) if name not in names]):
            return self
        return replace(
            self,
            values=np.asarray(self.values)[:, kept],
            names=self.names and [self.names[k] for k in kept],
            column_numbers=self.column_numbers
            if self.is_turned or not self.column_numbers
            else [self.column_numbers[k] for k in kept],
        )

    def column_keys(self) -> list[str]:
        """What tells each column from the others: its number in the file if known, or else its name or place."""
        if self.column_numbers and not self.is_turned:
            return [str(number) for number in self.column_numbers]
        return self.names or [str(k + 1) for k in range(self.values.shape[1])]

    def describe(self) -> str:
        shape = self.values.shape
        size = " × ".join(map(counted, shape, ("row", "column"))) if len(shape) == 2 else f"shape {tuple(shape)}"
        return "; ".join([size, *self.notes])
