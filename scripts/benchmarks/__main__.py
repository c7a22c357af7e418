import os
import platform
import sys
import tempfile
from pathlib import Path

import click

os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1")

from gpucg.backends.compiler import processor
from gpucg.studies import tables

from . import costs, kernels, methods, ratios, scaling
from .workloads import WORKLOADS

SECTIONS = ("ratios", "costs", "sweeps", "scaling", "memory", "suite", "auto", "kernels")


@click.command()
@click.argument("sections", nargs=-1, type=click.Choice(SECTIONS))
@click.option("--workload", "workloads", multiple=True, type=click.Choice(list(WORKLOADS)), help="For ratios. [all]")
@click.option("--format", "style", type=click.Choice(tables.FORMATS), default="terminal")
@click.option(
    "--charts", type=click.Path(file_okay=False, exists=True, path_type=Path), help="A folder for the charts."
)
def main(sections: tuple[str, ...], workloads: tuple[str, ...], style: str, charts: Path | None) -> None:
    """Run the named SECTIONS, or all of them."""
    runs = {
        "ratios": lambda: ratios.ratios(workloads or list(WORKLOADS), charts),
        "costs": costs.fixed_costs,
        "sweeps": costs.sweeps,
        "scaling": lambda: scaling.sizes(charts),
        "memory": scaling.memory,
        "suite": methods.suite,
        "auto": methods.auto,
        "kernels": kernels.resources,
    }
    click.echo(f"{processor().splitlines()[0].rpartition(': ')[2]}, Python {platform.python_version()}\n")
    with tempfile.TemporaryDirectory() as cache:
        os.environ["GPUCG_CACHE"] = cache  # cold, so that compile times are real
        for section in sections or SECTIONS:
            for table in runs[section]():
                tables.write([table], style, sys.stdout)
                sys.stdout.flush()


if __name__ == "__main__":
    main()
