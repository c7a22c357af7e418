"""Tables of results, for the terminal, CSV, Markdown and LaTeX. Text in a cell always stays text."""

import csv
import re
from collections.abc import Iterable, Sequence
from typing import IO, Any, NamedTuple

import numpy as np

from ..base.text import printable
from .study import MEASURES, Study

FORMATS = ("terminal", "csv", "markdown", "latex")
_LATEX = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": "$<$",
    ">": "$>$",
    "|": "$|$",
    "τ": r"$\tau$",
    "≤": r"$\le$",
}


class Table(NamedTuple):
    title: str
    header: Sequence[str]
    rows: Iterable[Sequence[Any]]


def _text(cell: Any) -> str:
    if isinstance(cell, float | np.floating):
        return "-" if np.isnan(cell) else f"{cell:.4g}" if -1e4 < cell < 1e4 else f"{cell:,.0f}"
    return f"{cell:,}" if isinstance(cell, int | np.integer) else printable(str(cell))


def write_csv(table: Table, file: IO[str]) -> None:
    writer = csv.writer(file, lineterminator="\n")
    for rows in ([table.header], table.rows):
        # A leading quote keeps a spreadsheet from running text as a formula.
        writer.writerows(
            ["'" + c if isinstance(c, str) and re.match(r"\s*[=+\-@]|[\t\r]", c) else c for c in row] for row in rows
        )


def write(tables: Iterable[Table], style: str, file: IO[str], width: int | None = None) -> None:
    """`width` is the most that a terminal's table may take."""
    for table in tables:
        if style == "csv":
            write_csv(
                table._replace(header=["table", *table.header], rows=([table.title, *row] for row in table.rows)), file
            )
        elif style == "terminal":
            _to_terminal(table, file, width)
        else:
            file.write("\n".join((_markdown if style == "markdown" else _latex)(table)) + "\n")
        file.write("\n")


def _to_terminal(table: Table, file: IO[str], width: int | None) -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Table as Grid
    from rich.text import Text

    rows = [[_text(cell) for cell in row] for row in table.rows]
    grid = Grid(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for k, name in enumerate(table.header):
        numeric = k and all(re.match(r"[-+]?\d|-$|failed", row[k]) for row in rows)
        grid.add_column(Text(name), justify="right" if numeric else "left", overflow="fold")
    for row in rows:
        grid.add_row(*map(Text, row))
    console = Console(file=file, width=None if file.isatty() else 200)
    console.width = min(console.width, width or console.width)
    if table.title:
        console.print(Text(_text(table.title), style="bold"))
    console.print(grid)


def _markdown(table: Table) -> list[str]:
    def escape(cell: Any) -> str:
        return re.sub(r"([\\`*_|<>\[\]$])", r"\\\1", _text(cell))

    lines = [f"| {' | '.join(map(escape, row))} |" for row in (table.header, *table.rows)]
    return [f"**{escape(table.title)}**", "", lines[0], "|---|" + "--:|" * (len(table.header) - 1), *lines[1:]]


def _latex(table: Table) -> list[str]:
    def escape(cell: Any) -> str:
        return re.sub(r"[&%$#_{}\\~^<>|τ≤]", lambda found: _LATEX.get(found[0], "\\" + found[0]), _text(cell))

    lines = [" & ".join(map(escape, row)) + r" \\" for row in (table.header, *table.rows)]
    opening = [
        r"\begin{table}",
        r"\centering",
        rf"\caption{{{escape(table.title)}}}",
        rf"\begin{{tabular}}{{l{'r' * (len(table.header) - 1)}}}",
    ]
    return [*opening, r"\hline", lines[0], r"\hline", *lines[1:], r"\hline", r"\end{tabular}", r"\end{table}"]


def totals(study: Study) -> Table:
    """Sums over the runs that every method solved, so that giving up early earns nothing."""
    common = (study.status == 0).all(1, keepdims=True)
    several = study.status.shape[2] > 1
    header, rows = (
        ["method", "solved"],
        [[name, int((study.status[:, k] == 0).sum())] for k, name in enumerate(study.methods)],
    )
    for measure, column in MEASURES.items():
        by_start = np.where(common, getattr(study, column), 0).sum(0)
        header += ["seconds" if measure == "time" else measure, "%", *["± %"] * several]
        with np.errstate(all="ignore"):
            shares, spreads = 100 * by_start.sum(1) / by_start[0].sum(), np.std(100 * by_start / by_start[0], axis=1)
        for row, total, share, spread in zip(rows, by_start.sum(1), shares, spreads, strict=True):
            row += [total, round(share, 1), *[round(spread, 1)] * several]
    runs = study.status[:, 0].size
    return Table(f"Totals over the {int(common.sum()):,} of {runs:,} runs that every method solved", header, rows)


def duels(study: Study) -> Table:
    rows = [
        [f"{a} against {b}", measure, *study.duel(a, b, measure).values()]
        for k, a in enumerate(study.methods)
        for b in study.methods[k + 1 :]
        for measure in ("iterations", "evaluations")
    ]
    return Table("Head to head", ["pair", "count", "wins", "losses", "ties", "not comparable"], rows)


def profiles(study: Study) -> Table:
    marks, rows = (1, 1.25, 2, 4, 16), []
    for measure in MEASURES:
        factors, shares = study.profile(measure)
        at = shares[np.searchsorted(factors, marks, "right") - 1]
        rows += [[name, measure, *np.round(100 * at[:, k], 1)] for k, name in enumerate(study.methods)]
    return Table(
        "Performance profiles: % of runs solved within τ times the least cost",
        ["method", "cost", *(f"τ = {mark}" for mark in marks)],
        rows,
    )


def runs(study: Study) -> Table:
    names, columns = zip(*study._run_columns(), strict=True)
    return Table("Runs", names, zip(*(own.tolist() for own in columns), strict=True))


def report(study: Study) -> list[Table]:
    return [totals(study), *([duels(study), profiles(study)] if len(study.methods) > 1 else [])]
