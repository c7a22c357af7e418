"""`gpucg plot`."""

from pathlib import Path

import click

from ..api.calls import load
from ..studies import plots
from ..studies.study import Study
from .common import choice


@click.command("plot")
@click.argument("file", type=click.Path(path_type=Path))
@click.option("--out", "-o", required=True, type=click.Path(path_type=Path), help="A .png, .svg or .pdf file.")
@click.option(
    "--kind", "kinds", multiple=True, type=choice(*plots.PANELS), help="A run's panels. [all that it has data for]"
)
def command(file: Path, out: Path, kinds: tuple[str, ...]) -> None:
    """Draw the run in FILE, or a study's performance profiles."""
    found = load(file)
    if isinstance(found, Study):
        plots.plot_study(found, out)
    else:
        with found:
            plots.plot_run(found, out, kinds)
    click.echo(f"Wrote {out}")
