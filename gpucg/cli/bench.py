"""`gpucg bench`."""

import re
import sys
from pathlib import Path
from typing import Any

import click

from ..base.names import look_up
from ..objectives.catalogue import suites
from ..solving.posing import as_problem
from ..studies import plots, tables
from ..studies.study import bench
from . import common
from .common import COUNT


@click.command("bench")
@click.option("--methods", required=True, metavar="A,B", help="Names or file.py:rule, with options as in dl:t=0.5.")
@click.option("--suite", help="A suite from `gpucg problems --suites`.")
@click.option("--problems", metavar="A,B", help="Catalogue ids and problem files.")
@click.option("--sizes", "-n", metavar="N,M", help="[the suite's own, or 100]")
@click.option("--starts", type=COUNT, help="Runs of each case; all but the first start from a perturbed point.")
@click.option("--spread", type=float, help="The size of the perturbation. [0.1]")
@click.option("--seed", type=COUNT)
@common.solver_flags
@common.file_flags
@common.format_flag
@common.plot_flag
def command(
    methods: str,
    suite: str | None,
    problems: str | None,
    sizes: str | None,
    style: str,
    plot: Path | None,
    **flags: Any,
) -> None:
    """Compare methods over problems and sizes."""
    if not suite and not problems:
        raise ValueError("give --suite or --problems")
    found = look_up("suite", suite, suites()) if suite else None
    members: list[Any] = [
        *(found.members() if found else ()),
        *(name.strip() for name in (problems or "").split(",") if name.strip()),
    ]
    chosen: Any = common.numbers("--sizes", sizes) if sizes else found.sizes if found else [100]
    rules, members = dict(map(_method, methods.split(","))), [*map(as_problem, members)]
    if plot:
        plots.check_target(plot)
    study = bench(rules, members, chosen, **common.present(flags))
    tables.write(tables.report(study), style, sys.stdout)
    if plot:
        plots.plot_study(study, plot)


def _method(spec: str) -> tuple[str, dict[str, Any]]:
    name, *settings = re.split(r":(?=\w+=)", spec.strip())
    method = common.method_named(name)
    options = {key: common.numbers(key, value)[0] for key, value in common.pairs("--methods", settings).items()}
    return ":".join([method if isinstance(method, str) else method.name, *settings]), {
        "method": method,
        "options": options,
    }
