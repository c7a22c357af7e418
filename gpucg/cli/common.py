"""Flags and arguments that several commands share."""

import json
import math
import re
import runpy
import sys
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

import click
import numpy as np

from ..base.box import Box
from ..base.names import choose
from ..base.sources import note_read
from ..methods.recipe import RESTARTS
from ..methods.rule import Rule
from ..methods.settings import whole
from ..solving.posing import as_problem
from ..store.arrays import read_file
from ..store.journal import out_path
from ..store.reading import Loaded, Reading, line_range, table_number
from ..studies.tables import FORMATS
from ..sweeps import cluster

WIDTH = 100  # columns, for long text on a terminal

Decorator = Callable[[Any], Any]


class FormulaCommand(click.Command):
    """Lets a formula begin with a minus sign."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        counts = {flag: 0 if getattr(p, "is_flag", False) else p.nargs for p in self.get_params(ctx) for flag in p.opts}
        words, values = [], 0
        for word in args:
            flag = re.fullmatch(r"--[a-zA-Z][\w-]*(=.*)?|--|-n\d+", word, re.DOTALL) or word in counts
            words.append(f" {word}" if word.startswith("-") and not flag and not values else word)
            values = values - 1 if values else counts.get(word.lower(), 0)
        return super().parse_args(ctx, words)


class Count(click.ParamType):  # type: ignore[type-arg, unused-ignore]
    """A whole number, also written as 1e6, 1_000_000 or 1,000,000."""

    name = "count"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> int:
        text = str(value)
        try:
            number = float(text.replace(",", "") if re.fullmatch(r"\d{1,3}(,\d{3})+", text) else text)
        except ValueError:
            number = math.nan
        if not number.is_integer():
            self.fail(f"{value!r} is not a whole number", param, ctx)
        return int(text) if text.isdecimal() else int(number)


COUNT = Count()


def choice(*names: str) -> Any:
    return click.Choice(names, case_sensitive=False)


def together(*decorators: Decorator) -> Decorator:
    def apply(function: Any) -> Any:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return apply


solver_flags = together(
    click.option("--line-search", help="approx-wolfe, strong-wolfe, wolfe or bunday."),
    click.option("--restart", help=f"{', '.join(RESTARTS)}; several with commas."),
    click.option("--protocol", help="A paper's search, restarts and stopping test."),
    click.option("--gtol", type=float, help="Stop at this gradient norm. [a test that suits any units]"),
    click.option("--norm", help="inf or 2."),
    click.option("--maxiter", type=COUNT, help="Iteration limit of each lane."),
    click.option("--maxfev", type=COUNT, help="Evaluation limit of each lane."),
    click.option("--backend", help="auto, cuda, cpu or numpy."),
    click.option("--dtype", help="float64 or float32."),
    click.option("--threads", type=COUNT, help="CPU threads."),
    click.option("--device", type=COUNT, help="Which GPU."),
)
array_flags = together(
    click.option("--data", multiple=True, metavar="NAME=FILE", help="An array with one row for each lane."),
    click.option(
        "--arg", "args", multiple=True, metavar="NAME=FILE", help="A file, a number or A,B,… that all lanes share."
    ),
    click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark of text tables, if it is unclear."),
    click.option("--sheet", metavar="NAME", help="The sheet of a workbook."),
    click.option("--table", metavar="N", help="Which table of the lanes' file, if it holds several."),
    click.option("--lines", metavar="A..B", help="Read only these lines of that file, counted from 1."),
    click.option("--columns", metavar="A,B,C..F", help="Columns of the lanes' table, by name or by number from 1."),
    click.option("--header/--no-header", default=None, help="Whether its first line names the columns."),
    click.option("--labels", metavar="COLUMN", help="Its column that names the rows, or none."),
    click.option("--transpose", is_flag=True, help="Take its columns for rows."),
)
problem_flags = together(
    click.argument("problem"),
    click.option("-n", "n", type=COUNT, help="Number of variables."),
    array_flags,
    click.option("--method", help="A name from `gpucg methods`, or file.py:rule. [auto]"),
    click.option("--option", "options", multiple=True, metavar="NAME=VALUE", help="A parameter of the method."),
    click.option("--bounds", nargs=2, metavar="LO HI", help="Each a number, none, n of them with commas, or a file."),
    click.option("--precondition", metavar="FILE", help="M⁻¹: a matrix or its diagonal, A,B,… or file.py:function."),
    click.option("--x-scale", metavar="A,B,…", help="The typical size of each variable."),
    click.option("--jac", metavar="HOW", help="For file.py:function: true, central or file.py:gradient. [traced]"),
    click.option("--batched", is_flag=True, help="With --jac: the function takes many rows at once."),
    click.option("--trace", help="Keep each step: scalars or x."),
)
file_flags = together(
    click.option(
        "--out",
        "-o",
        type=click.Path(),
        callback=lambda _, __, out: None if out is None else out_path(out),
        help="The HDF5 file to write.",
    ),
    click.option("--resume", is_flag=True, help="Continue an interrupted run."),
    click.option("--overwrite", is_flag=True, help="Replace the file."),
    click.option("--progress/--no-progress", default=lambda: sys.stderr.isatty(), help="[on a terminal]"),
)
cluster_flags = together(
    click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster."),
    click.option("--workers", type=COUNT, help="Run on this many local Dask workers, one for each GPU."),
)
format_flag = click.option(
    "--format", "style", type=choice(*FORMATS), default="terminal", help="How to print the tables."
)
json_flag = click.option("--json", "as_json", is_flag=True, help="Print JSON.")
plot_flag = click.option(
    "--plot", type=click.Path(path_type=Path), help="Draw the performance profiles: .png, .svg or .pdf."
)


def connected(scheduler: str | None, workers: int | None, options: dict[str, Any]) -> AbstractContextManager[Any]:
    """Gives a Dask client, if the flags ask for one. Local workers share the cores."""
    if scheduler and workers is not None:
        raise ValueError("give --scheduler or --workers, not both")
    if workers is not None:
        options.setdefault("threads", cluster.threads_each(whole("--workers", workers, 1)))
    return cluster.connect(scheduler, workers) if scheduler or workers else nullcontext()


def present(flags: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in flags.items() if value is not None}


def from_python(spec: str) -> Any:
    """The object that `file.py:name` names, or None if `spec` is not of that form."""
    found = re.fullmatch(r"(.+\.py)(?::(\w*))?", spec.strip(), re.IGNORECASE)
    if not found:
        return None
    path = Path(found[1])
    if not path.is_file():
        raise FileNotFoundError(f"there is no file {path}")
    note_read(path)
    sys.path.insert(0, str(path.resolve().parent))  # as when Python runs it
    names = {name: item for name, item in runpy.run_path(str(path)).items() if callable(item)}
    if not found[2]:
        raise ValueError(f"name a function, as in {path}:{next(reversed(names), 'f')}")
    return names[found[2] if found[2] in names else choose(f"name in {path.name}:", found[2], names)]


def method_named(spec: str) -> str | Rule:
    found = from_python(spec)
    if found is not None and not isinstance(found, Rule):
        raise ValueError(f"{spec} is not a rule; decorate it with @gpucg.rule")
    return found or spec


def pairs(flag: str, items: Iterable[str]) -> dict[str, str]:
    found: dict[str, str] = {}
    for item in items:
        name, _, value = (part.strip() for part in item.partition("="))
        if not name.isidentifier() or not value or name in found:
            raise ValueError(f"{flag} takes NAME=VALUE with each name once, not {item!r}")
        found[name] = value
    return found


def numbers(flag: str, text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise ValueError(f"{flag} takes numbers with commas between them, not {text!r}") from None


def reading(flags: dict[str, Any]) -> Reading:
    """Takes the flags that say how to read the table with a row for each lane or fit."""
    table, lines = flags.pop("table"), flags.pop("lines")
    return Reading(
        table=None if table is None else table_number(table),
        lines=None if lines is None else line_range(lines),
        **{name: flags.pop(name) for name in ("decimal", "sheet", "columns", "header", "labels", "transpose")},
    )


def read_array_flags(flags: dict[str, Any], how: Reading) -> None:
    flags["data"] = {
        name: _column_as_scalars(read_file(file, how)) for name, file in pairs("--data", flags["data"]).items()
    }
    flags["args"] = {name: shared(value, how.for_any_file()) for name, value in pairs("--arg", flags["args"]).items()}


def read_problem_flags(flags: dict[str, Any], how: Reading) -> tuple[Any, dict[str, Any]]:
    """The objective, and the flags as arguments of `multistart`."""
    text, plain = flags.pop("problem"), how.for_any_file()
    fun = from_python(text) or as_problem(text.strip())
    read_array_flags(flags, how)
    flags["options"] = {
        name: _number(f"--option {name}", value) for name, value in pairs("--option", flags["options"]).items()
    }
    flags["method"] = flags["method"] and method_named(flags["method"])
    flags["x_scale"] = flags["x_scale"] and numbers("--x-scale", flags["x_scale"])
    flags["bounds"] = Box(*(bound(text, plain) for text in flags["bounds"])) if flags["bounds"] else None
    if text := flags["precondition"]:
        flags["precondition"] = from_python(text) or np.atleast_1d(shared(text, plain))
    if jac := flags["jac"]:
        flags["jac"] = jac.lower() == "true" or from_python(jac) or jac
    return fun, present(flags)


def _number(flag: str, text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise ValueError(f"{flag} takes a number, not {text!r}") from None


def _column_as_scalars(table: Loaded) -> Loaded:
    single = type(table.values) is np.ndarray and table.values.shape[1:] == (1,)
    return replace(table, values=table.values[:, 0]) if single else table


def shared(text: str, how: Reading) -> Any:
    try:
        return np.array(numbers("--arg", text)) if "," in text else float(text)
    except ValueError:
        array = read_file(text, how).values
        return np.squeeze(array) if type(array) is np.ndarray else np.asarray(array)


def bound(text: str, how: Reading) -> Any:
    try:
        return [None if part.strip().lower() in ("", "none") else float(part) for part in text.split(",")]
    except ValueError:
        if not Path(text.partition(":")[0]).suffix and not Path(text).exists():
            raise ValueError(
                f"--bounds takes numbers or none, with commas between them, or a file; not {text!r}"
            ) from None
        return shared(text, how)


def print_json(value: Any) -> None:
    """Strict JSON: a number that is not finite becomes null."""

    def plain(item: Any) -> Any:
        item = item.tolist() if isinstance(item, np.ndarray | np.generic) else item
        if isinstance(item, dict):
            return {key: plain(part) for key, part in item.items()}
        if isinstance(item, list | tuple):
            return [plain(part) for part in item]
        return None if isinstance(item, float) and not math.isfinite(item) else item

    click.echo(json.dumps(plain(value), indent=1))
