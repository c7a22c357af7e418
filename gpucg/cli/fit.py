"""`gpucg fit`."""

import re
import time
from collections.abc import Callable
from typing import Any

import click
import numpy as np

from ..api.fit import fit
from ..fitting.losses import LOSSES
from ..store.arrays import open_array
from . import common
from .common import COUNT
from .fit_summary import print_fit


@click.command("fit", cls=common.FormulaCommand)
@click.argument("model")
@click.option("--t", multiple=True, metavar="FILE", help="A file or A,B,…; once for each variable. [0, 1, 2, …]")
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
    decimal = flags.pop("decimal")
    common.read_array_flags(flags, decimal)
    options = common.present(flags)

    def array(text: str) -> Any:
        try:
            return np.array(common.numbers("", text))
        except ValueError:
            found = open_array(text, decimal=decimal)
            return found[:, 0] if type(found) is np.ndarray and found.shape[1:] == (1,) else found

    variables, data = [_as_vector(array(text)) for text in t], _as_vector(array(y))
    lengths = {len(own) if len(own.shape) == 1 else None for own in variables}
    if turned := len(lengths) == 1 and _has_points_in_rows(data, lengths.pop()):
        click.echo(f"note: {y} has a row for each of the {len(data)} points, so each column is a fit", err=True)
        data = np.asarray(data).T
    if "sigma" in options:
        sigma = _as_vector(array(options["sigma"]))
        options["sigma"] = np.asarray(sigma).T if turned and sigma.shape == data.shape[::-1] else sigma
    if "p0" in options:
        options["p0"] = _by_name("--p0", options["p0"], lambda text: np.squeeze(array(text)))
    for name in options.keys() & {"bounds", "box"}:
        options[name] = [_by_name(f"--{name}", text, lambda own: _end(own, decimal)) for text in options[name]]
    if "fixed" in options:
        options["fixed"] = [name.strip() for name in options["fixed"].split(",")]
    for name in options.keys() & {"jac", "method"}:
        options[name] = common.from_python(options[name]) or options[name]
    function, points = common.from_python(model) or model.strip(), data.shape[-1] if data.shape else 0
    with common.connected(scheduler, workers, options) as client:
        began = time.perf_counter()
        found = fit(function, _independent(variables, data, points), data, client=client, **options)
        seconds = time.perf_counter() - began
    with found:
        print_fit(found, as_json, seconds)


def _as_vector(array: Any) -> Any:
    """A table of one row is one fit, or one variable."""
    return array[0] if type(array) is np.ndarray and array.ndim == 2 and len(array) == 1 else array


def _has_points_in_rows(table: Any, points: int | None) -> bool:
    return len(table.shape) == 2 and bool(table.shape[0] == points != table.shape[1])


def _independent(variables: list[Any], y: Any, points: int) -> Any:
    if len(variables) != 1:
        return tuple(variables) or np.arange(float(points))
    (t,) = variables
    return tuple(np.asarray(t).T) if t.shape != y.shape and _has_points_in_rows(t, points) else t


def _by_name(flag: str, text: str, read: Callable[[str], Any]) -> Any:
    if not re.match(r"\s*\w+\s*=", text):
        return read(text)
    return {name: read(value) for name, value in common.pairs(flag, text.split(",")).items()}


def _end(text: str, decimal: str | None) -> Any:
    end = common.bound(text, decimal)
    return end[0] if isinstance(end, list) and len(end) == 1 else end
