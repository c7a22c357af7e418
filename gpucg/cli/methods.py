"""`gpucg methods`."""

import sys
import textwrap

import click

from ..methods.recipe import RESTARTS
from ..methods.searches import SEARCHES
from ..methods.settings import ALIASES, METHODS, PROTOCOLS
from ..studies import tables
from . import common
from .common import WIDTH


@click.command("methods")
@common.format_flag
@common.json_flag
def command(style: str, as_json: bool) -> None:
    """List each method with its formula, parameters and source."""
    if as_json:
        common.print_json(
            [
                {"name": r.name, "formula": r.formula, "parameters": dict(r.defaults), "source": r.source}
                for r in METHODS.values()
            ]
        )
        return
    rows = [
        [r.name, r.formula, " ".join(f"{k}={v}" for k, v in r.defaults.items()), r.source] for r in METHODS.values()
    ]
    title = "d⁺ = −g + β·d where β is given. s = α·d, y = g − g0, and two letters are an inner product"
    tables.write([tables.Table(title, ["method", "direction", "parameters", "source"], rows)], style, sys.stdout, WIDTH)
    if style == "terminal":
        aliases = [f"{alias} = {name}" for alias, name in ALIASES.items()]
        for label, names in (
            ("Aliases", aliases),
            ("Line searches", SEARCHES),
            ("Restarts", RESTARTS),
            ("Protocols", PROTOCOLS),
        ):
            click.echo(textwrap.fill(f"{label}: {', '.join(names)}", WIDTH, subsequent_indent="  "))
