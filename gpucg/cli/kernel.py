"""`gpucg kernel`."""

import shlex
from typing import Any

import click
import numpy as np

from ..backends import compiler, cpu, cuda
from ..backends.kernel import build
from ..base.arrays import cupy
from ..base.names import choose
from ..methods.settings import whole
from ..solving.posing import prepare
from ..solving.request import Options
from . import common


@click.command("kernel", cls=common.FormulaCommand)
@common.problem_flags
@common.solver_flags
def command(**flags: Any) -> None:
    """Print the source that would be compiled for PROBLEM. No compiler or GPU is needed."""
    fun, options = common.read_problem_flags(flags, common.reading(flags))
    backend = choose("back end with a kernel", options.pop("backend", "cpu"), ("cpu", "cuda"))
    n = options.pop("n", getattr(fun, "n", None))
    if n is None:
        raise ValueError("give -n, the number of variables")
    x0, data = np.zeros((1, whole("n", n, 1))), [rows.values[:1] for rows in options["data"].values()]
    task = prepare(fun, n, x0, data, Options.of(options)).task(backend, x0, data)
    source = build(task, cuda.layout if backend == "cuda" else cpu.layout).source
    commands = [compiler.working_command()] if backend == "cpu" else _cuda_commands()
    click.echo("// Compile with: " + "\n// or: ".join(map(shlex.join, commands)) + f"\n{source}")


def _cuda_commands() -> list[list[str]]:
    """What CuPy gives NVRTC, and the same for nvcc, which has no use for the last. With no card, it is for an A100."""
    try:
        cuda.device_count()
        architecture = cupy().cuda.Device().compute_capability
    except RuntimeError:
        architecture = "80"
    options = [f"-arch=sm_{architecture}", *cuda.OPTIONS, *cuda.ADDED_BY_CUPY]
    return [["NVRTC", *options], ["nvcc", "-cubin", "kernel.cu", *options[:-1]]]
