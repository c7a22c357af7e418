"""`gpucg fit`."""

import re
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import click
import numpy as np

from ..api.fit import fit
from ..fitting.files import as_vector, from_files
from ..fitting.losses import LOSSES
from ..store.arrays import read_file
from ..store.reading import Reading
from . import common
from .common import COUNT
from .fit_summary import print_fit


@click.command("fit", cls=common.FormulaCommand)
@click.argument("model")
@click.option("--t", multiple=True, metavar="FILE", help="A file, a column of --y or A,B,…; once for each variable.")
@click.option("--y", required=True, metavar="FILE", help="The data, with the points along the last axis.")
@click.option("--p0", metavar="NAME=VALUE,…", help="The start. A value may be a file, with one for each fit.")
@click.option("--sigma", metavar="FILE", help="The points' errors: a number, A,B,… or a file.")
@click.option("--absolute-sigma", is_flag=True, help="Take them as they are, not as relative weights.")
@click.option("--loss", help=f"{', '.join(LOSSES)}.")
@click.option("--f-scale", type=float, help="Where a robust loss begins to take a point for an outlier.")
@click.option("--bounds", nargs=2, metavar="LO HI", help="Each NAME=VALUE,… or none, or as for solve.")
@click.option("--fixed", metavar="NAME,…", help="Parameters held at their start.")
@click.option("--starts", type=COUNT, help="Starts for each fit, of which the best is kept.")
@click.option("--box", nargs=2, metavar="LO HI", help="Where to draw them. [the bounds]")
@click.option("--seed", type=COUNT)
@common.array_flags
@click.option("--jac", metavar="HOW", help="For a model that cannot be traced: central, or file.py:function.")
@click.option("--method", help="A name from `gpucg methods`. [lm]")
@common.solver_flags
@click.option("--chunk", type=COUNT, help="Fits solved at a time.")
@common.cluster_flags
@common.file_flags
@common.json_flag
def command(
    model: str, t: tuple[str, ...], y: str, scheduler: str | None, workers: int | None, as_json: bool, **flags: Any
) -> None:
    """Fit MODEL, a formula in t with named parameters or file.py:function, to each row of --y."""
    how = common.reading(flags)
    common.read_array_flags(flags, replace(how, columns=None, transpose=False, table=None, lines=None))
    options, plain = common.present(flags), how.for_any_file()

    def typed(text: str) -> Any:
        """Numbers, or else the text."""
        try:
            return np.array(common.numbers("", text))
        except ValueError:
            return text

    def array(text: str) -> Any:
        return as_vector(read_file(text, plain).values) if isinstance(found := typed(text), str) else found

    variables, data, sigma = [*map(typed, t)], typed(y), options.get("sigma") and typed(options["sigma"])
    if isinstance(data, str):
        variables = [text if np.size(own) == 1 else own for text, own in zip(t, variables, strict=True)]  # a column
        independent, data, options["sigma"] = from_files(variables, data, sigma, how)
        data = replace(data, values=as_vector(data.values)) if len(data.values) == 1 else data
    else:
        independent = tuple(map(array, t)) if len(t) > 1 else array(t[0]) if t else np.arange(float(len(data)))
        options["sigma"] = None if sigma is None else array(options["sigma"])
    if "p0" in options:
        options["p0"] = _by_name("--p0", options["p0"], lambda text: np.squeeze(array(text)))
    for name in options.keys() & {"bounds", "box"}:
        options[name] = [_by_name(f"--{name}", text, lambda own: _end(own, plain)) for text in options[name]]
    if "fixed" in options:
        options["fixed"] = [name.strip() for name in options["fixed"].split(",")]
    for name in options.keys() & {"jac", "method"}:
        options[name] = common.from_python(options[name]) or options[name]
    function = common.from_python(model) or model.strip()
    with common.connected(scheduler, workers, options) as client:
        began = time.perf_counter()
        found = fit(function, independent, data, client=client, **options)
        seconds = time.perf_counter() - began
    with found:
        print_fit(found, as_json, seconds)


def _by_name(flag: str, text: str, read: Callable[[str], Any]) -> Any:
    if not re.match(r"\s*\w+\s*=", text):
        return read(text)
    return {name: read(value) for name, value in common.pairs(flag, text.split(",")).items()}


def _end(text: str, how: Reading) -> Any:
    end = common.bound(text, how)
    return end[0] if isinstance(end, list) and len(end) == 1 else end
