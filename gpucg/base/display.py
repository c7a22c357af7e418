"""Results as a table: in a terminal, in a notebook, and as a DataFrame."""

import html
from collections.abc import Sequence
from typing import Any

import numpy as np

from .resources import require
from .status import Status
from .text import printable

Columns = list[tuple[str, Any]]  # a parameter may have any name, so two may share one
SHOWN_ROWS = 8
SHOWN_VARIABLES = 4


def variables(x: Any, most: int | None = None) -> Columns:
    shown = [(f"x{k}", x[:, k]) for k in range(min(x.shape[1], most or x.shape[1]))]
    return shown + [("…", [""] * len(x))] * (len(shown) < x.shape[1])


def status_names(status: np.ndarray) -> np.ndarray:
    return np.array([own.name for own in sorted(Status)], object)[status]


def frame(columns: Columns, index: Any = None) -> Any:
    table = require("pandas", "tables").DataFrame({k: values for k, (_, values) in enumerate(columns)})
    table.columns = [name for name, _ in columns]
    return table if index is None else table.set_axis(index)


class Shown:
    """`print` and a notebook show a title, a message, and the first rows of a table."""

    message: Any

    def _preview(self) -> tuple[str, Columns, int]:
        """The title; the rows to show; and how many there are in all."""
        raise NotImplementedError

    def _parts(self) -> tuple[list[str], list[list[str]], str]:
        title, columns, count = self._preview()
        rows = [[name for name, _ in columns], *zip(*(map(_text, own) for _, own in columns), strict=True)]
        rest = f"and {count - len(rows) + 1:,} more; to_frame() has them all" * (count >= len(rows))
        return [_text(title), *self.message.split("; ")], [list(row) for row in rows] * bool(count), rest

    def __str__(self) -> str:
        (title, *notes), rows, rest = self._parts()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        table = ["  ".join(map(str.rjust, row, widths)) for row in rows]
        return "\n".join([title, *(f"  {note}" for note in notes), *table, *filter(None, [rest])])

    def _repr_html_(self) -> str:
        (title, *notes), rows, rest = self._parts()
        table = "".join(f"<tr>{_tagged('td' if k else 'th', row)}</tr>" for k, row in enumerate(rows))
        return (
            f"<div>{_tagged('b', [title])}{_tagged('div', notes)}<table>{table}</table>{_tagged('div', [rest])}</div>"
        )

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))


def _text(cell: Any) -> str:
    return f"{cell:.8g}" if isinstance(cell, float | np.floating) else printable(str(cell))


def _tagged(tag: str, texts: Sequence[str]) -> str:
    return "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts)
