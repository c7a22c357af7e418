"""`gpucg plot`."""

from pathlib import Path

import click

from ..api.calls import load
from ..fitting.result import Fit
from ..studies import fit_plots, plots
from ..studies.study import Study
from .common import choice


@click.command("plot")
@click.argument("file", type=click.Path(path_type=Path))
@click.option("--out", "-o", required=True, type=click.Path(path_type=Path), help="A .png, .svg or .pdf file.")
@click.option(
    "--kind",
    "kinds",
    multiple=True,
    type=choice(*plots.PANELS, *fit_plots.KINDS),
    help="Panels. [all that it has data for]",
)
def command(file: Path, out: Path, kinds: tuple[str, ...]) -> None:
    """Draw the run or the fits in FILE, or a study's performance profiles."""
    found = load(file)
    if isinstance(found, Study):
        plots.plot_study(found, out)
    else:
        with found:
            fit_plots.plot_fit(found, out, kinds) if isinstance(found, Fit) else plots.plot_run(found, out, kinds)
    click.echo(f"Wrote {out}")
