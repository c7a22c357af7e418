"""`gpucg reproduce`."""

import sys
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click

from ..studies import plots, tables
from ..studies.papers import Reproduction, reproduce
from ..studies.tables import Table
from ..studies.verdicts import Finding
from . import common
from .common import WIDTH

GAP = 3  # between the columns of a table on a terminal


@click.command("reproduce")
@click.argument("paper")
@click.option("--backend", help="auto, cuda, cpu or numpy.")
@common.file_flags
@common.format_flag
@common.plot_flag
def command(paper: str, style: str, plot: Path | None, **flags: Any) -> None:
    """Rerun the experiment of PAPER: memoryless, mdy, sampling, hybrid or andrei."""
    if plot:
        plots.check_target(plot)
    found = reproduce(paper, **common.present(flags))
    if style == "terminal":
        _to_terminal(found)
    else:
        verdicts = [
            _verdicts("Claims", {claim.text: claim.overall for claim in found.claims}),
            _verdicts("Claims without the uncertain problems", {claim.text: claim.certain for claim in found.claims}),
            Table("Notes", ["note"], [[note] for note in found.notes]),
        ]
        tables.write([*found.tables, *verdicts], style, sys.stdout)
    if plot:
        plots.plot_study(found.study, plot)


def _verdicts(title: str, findings: dict[str, Finding]) -> Table:
    rows = [
        [claim, found.verdict, found.measure, *(round(value, 2) for value in (found.margin, found.noise, found.own))]
        for claim, found in findings.items()
    ]
    return Table(title, ["claim", "verdict", "evidence", "margin", "noise", "own start"], rows)


def _to_terminal(found: Reproduction) -> None:
    for table in found.tables:
        click.secho(textwrap.fill(table.title, WIDTH), bold=True)
        tables.write(_narrowed(table), "terminal", sys.stdout)
    for paragraph in (*map(str, found.claims), "\n".join(found.notes)):
        for line in paragraph.splitlines():
            click.echo(textwrap.fill(line, WIDTH, subsequent_indent="    ", break_on_hyphens=False))
        click.echo()


def _narrowed(table: Table) -> Iterator[Table]:
    """As many columns at a time as fit, each time after the first column, and with no title."""
    lines = [table.header, *table.rows]
    widths = [max(len(str(cell)) for cell in column) for column in zip(*lines, strict=True)]
    groups = [[0]]
    for k in range(1, len(widths)):
        if sum(widths[j] + GAP for j in groups[-1]) + widths[k] > WIDTH:
            groups.append([0])
        groups[-1].append(k)
    for group in groups:
        header, *rows = ([line[k] for k in group] for line in lines)
        yield Table("", header, rows)
