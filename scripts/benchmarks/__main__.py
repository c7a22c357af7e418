import fnmatch
import os
import platform
import sys
import tempfile
from collections.abc import Collection, Sequence
from pathlib import Path

import click

os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1")

from gpucg.backends.compiler import processor
from gpucg.studies import tables

from . import costs, fits, kernels, methods, ratios, scaling, stops
from .jobs import JOBS
from .race import EVERYONE, ONLY_BY_NAME, QUICK, Rules

SECTIONS = (
    "ratios",
    "fits",
    "first-calls",
    "costs",
    "sweeps",
    "tables",
    "scaling",
    "memory",
    "suite",
    "auto",
    "units",
    "kernels",
    "gpu-auto",
)


def _matching(globs: Sequence[str], names: Collection[str]) -> list[str]:
    for glob in globs:
        if not fnmatch.filter(names, glob):
            raise click.UsageError(f"{glob!r} matches none of {', '.join(names)}")
    return [name for name in names if any(fnmatch.fnmatch(name, glob) for glob in globs)]


@click.command(epilog=f"Jobs: {', '.join(JOBS)}.\n\nContenders: {', '.join(EVERYONE)}.")
@click.argument("sections", nargs=-1, type=click.Choice(SECTIONS))
@click.option(
    "-w", "--workload", "workloads", multiple=True, metavar="GLOB", help="Jobs of ratios, first-calls and kernels."
)
@click.option(
    "-c", "--contender", "contenders", multiple=True, metavar="GLOB", help=f"[all but {', '.join(ONLY_BY_NAME)}]"
)
@click.option("--beside", metavar="COMMIT", help="Run that commit's gpucg too.")
@click.option("--quick", is_flag=True, help="One short run each, without JAX or a second thread.")
@click.option("--cap", type=click.FloatRange(0, min_open=True), help="Seconds that a contender's run may take.")
@click.option("--format", "style", type=click.Choice(tables.FORMATS), default="terminal")
@click.option(
    "--charts", type=click.Path(file_okay=False, exists=True, path_type=Path), help="A folder for the charts."
)
def main(
    sections: tuple[str, ...],
    workloads: tuple[str, ...],
    contenders: tuple[str, ...],
    beside: str | None,
    quick: bool,
    cap: float | None,
    style: str,
    charts: Path | None,
) -> None:
    """Run the named SECTIONS, or all of them."""
    entries = [JOBS[name] for name in _matching(workloads or ["*"], JOBS)]
    rules = QUICK if quick else Rules()
    rules = rules._replace(chosen=_matching(contenders, EVERYONE) or rules.chosen, cap=cap or rules.cap)
    runs = {
        "ratios": lambda: ratios.ratios(entries, workloads, rules, beside, charts),
        "first-calls": lambda: costs.first_calls(entries, rules.cap),
        "costs": costs.fixed_costs,
        "sweeps": costs.sweeps,
        "tables": costs.tables,
        "scaling": lambda: scaling.sizes(charts),
        "memory": scaling.memory,
        "suite": methods.suite,
        "auto": methods.auto,
        "fits": fits.spots,
        "units": stops.units,
        "kernels": lambda: kernels.kernels(entries),
        "gpu-auto": kernels.methods,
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
