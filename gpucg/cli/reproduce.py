"""`gpucg reproduce`."""

import sys
from pathlib import Path
from typing import Any

import click

from ..studies import plots, tables
from ..studies.papers import reproduce
from . import common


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
        tables.write(found.tables, style, sys.stdout)
        click.echo("\n".join(map(str, found.claims)))
    else:
        verdicts = [[claim.text, "holds" if claim.holds else "does not hold", claim.evidence] for claim in found.claims]
        tables.write(
            [*found.tables, tables.Table("Claims", ["claim", "verdict", "evidence"], verdicts)], style, sys.stdout
        )
    if plot:
        plots.plot_study(found.study, plot)
