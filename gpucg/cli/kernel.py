"""`gpucg kernel`."""

import shlex
from typing import Any

import click
import numpy as np

from ..backends import compiler, cpu, cuda
from ..backends.kernel import build
from ..base.names import choose
from ..methods.settings import whole
from ..solving.request import Options, prepare
from . import common


@click.command("kernel", cls=common.FormulaCommand)
@common.problem_flags
@common.solver_flags
def command(**flags: Any) -> None:
    """Print the source that would be compiled for PROBLEM. No compiler or GPU is needed."""
    fun, options = common.read_problem_flags(flags)
    backend = choose("back end with a kernel", options.pop("backend", "cpu"), ("cpu", "cuda"))
    n = options.pop("n", getattr(fun, "n", None))
    if n is None:
        raise ValueError("give -n, the number of variables")
    x0, data = np.zeros((1, whole("n", n, 1))), [rows[:1] for rows in options["data"].values()]
    task = prepare(fun, n, x0, data, Options.of(options)).task(backend, x0, data)
    source = build(task, cuda.layout if backend == "cuda" else cpu.layout).source
    how = ["NVRTC", *cuda.OPTIONS] if backend == "cuda" else compiler.command_line(next(compiler.compilers(), ["c++"]))
    click.echo(f"// Compile with: {shlex.join(how)}\n{source}")
