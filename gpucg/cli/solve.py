"""`gpucg solve`."""

import time
from dataclasses import replace
from typing import Any

import click

from ..api.calls import multistart
from ..base.box import Box
from ..objectives.catalogue import Problem
from ..store.arrays import read_file
from ..store.reading import Reading
from . import common
from .common import COUNT
from .show import print_sweep


@click.command("solve", cls=common.FormulaCommand)
@common.problem_flags
@click.option("--x0", metavar="FILE", help="Starts, one in each row; or one start as A,B,…")
@click.option("--starts", type=COUNT, help="How many starts to draw.")
@click.option("--box", nargs=2, metavar="LO HI", help="Where to draw them: numbers, or n with commas. [the bounds]")
@click.option("--sampler", help="sobol or uniform.")
@click.option("--seed", type=COUNT)
@click.option("--merge", metavar="HOW", help="auto, position, value or file.py:fingerprint. [auto]")
@common.solver_flags
@click.option("--trace-every", type=COUNT, help="Keep only every k-th step, and the last.")
@click.option("--trace-lanes", metavar="A,B:C", help="Trace only these lanes and ranges.")
@click.option("--target", type=float, help="End after the chunk that reaches this value.")
@click.option("--time-limit", type=float, metavar="SECONDS", help="End after this long.")
@click.option("--chunk", type=COUNT, help="Lanes solved at a time.")
@click.option("--checkpoint", type=float, metavar="SECONDS", help="Time between saves within a chunk. [30]")
@common.cluster_flags
@common.file_flags
@common.json_flag
def command(x0: str | None, scheduler: str | None, workers: int | None, as_json: bool, **flags: Any) -> None:
    """Minimise PROBLEM: a catalogue id, a formula, file.toml or file.py:function."""
    how = common.reading(flags)
    fun, options = common.read_problem_flags(flags, how)
    if "starts" in options:
        if x0:
            raise ValueError("give --x0 or --starts, not both")
        if "box" in options:
            ends: list[Any] = [common.numbers("--box", text) for text in options["box"]]
            options["box"] = Box(*(end if len(end) > 1 else end[0] for end in ends))
    elif "box" in options:
        raise ValueError("--box is where starts are drawn; say how many with --starts")
    else:
        options["starts"] = _own_starts(fun, x0, options.get("n"), how.for_any_file() if options["data"] else how)
    if "merge" in options:
        options["merge"] = common.from_python(options["merge"]) or options["merge"]
    if "trace_lanes" in options:
        options["trace_lanes"] = _lanes(options["trace_lanes"])
    with common.connected(scheduler, workers, options) as client:
        began = time.perf_counter()
        sweep = multistart(fun, client=client, **options)
        seconds = time.perf_counter() - began
    print_sweep(sweep, as_json, seconds)
    if sweep.options["method"] == "auto" and not as_json:
        click.echo(
            f"gpucg chose the method {sweep.method}. `gpucg methods` lists all; the papers' own are picked as in"
        )
        click.echo("--method bayati2, mdy, sampled-pb, scaled-hybrid or dlt2.")


def _own_starts(fun: Any, x0: str | None, n: int | None, how: Reading) -> Any:
    n = n or getattr(fun, "n", None)
    if x0 is None:
        if isinstance(fun, Problem) and fun.start is not None:
            return fun.at(n).x0
        raise ValueError("give a start with --x0, or draw some with -n, --starts and --box")
    try:
        starts = [[float(part) for part in x0.split(",")]]
    except ValueError:
        table = read_file(x0, replace(how, width=n))
        return table.values[:, 0] if n and n > 1 and table.values.shape == (n, 1) else table
    return [starts[0] * n] if n and len(starts[0]) == 1 else starts


def _lanes(text: str) -> list[int]:
    try:
        ranges = [[int(end) for end in part.split(":")] for part in text.split(",")]
        return [lane for ends in ranges for lane in (range(*ends) if len(ends) > 1 else ends)]
    except (ValueError, TypeError):
        raise ValueError(f"--trace-lanes takes lane numbers and ranges, as in 0,5,100:200, not {text!r}") from None
