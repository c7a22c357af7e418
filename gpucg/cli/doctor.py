"""`gpucg doctor`."""

import importlib.util
import itertools
import platform
import sys

import click
import numpy as np

from ..backends import choice, compiler, cpu, cuda
from ..base.arrays import cupy
from ..base.resources import Unavailable, __version__, cores, install_hint
from .common import COUNT


@click.command("doctor")
@click.option("--device", type=COUNT, help="Which GPU to test.")
def command(device: int | None) -> None:
    """Say which back ends work here, and why not. On a GPU, test every kernel shape."""
    click.echo(
        f"gpucg {__version__}, Python {platform.python_version()}, NumPy {np.__version__}, {platform.platform()}"
    )
    click.echo("numpy: works")
    try:
        choice.finish(cpu.CpuRun(choice.probe_task()))
        maths = "glibc's vector maths" if compiler.has_vector_maths() else "scalar maths library"
        click.echo(f"cpu:   works, on {cores()} cores with {maths}; kernels are cached in {compiler.cache_folder()}")
    except Unavailable as error:
        click.echo(f"cpu:   unavailable: {error}")
    trouble = choice.cuda_trouble(device)
    click.echo(f"cuda:  {f'unavailable: {trouble}' if trouble else 'works'}")
    for module, extra in (("matplotlib", "plot"), ("distributed", "cluster"), ("openpyxl", "tables")):
        click.echo(
            f"{extra} extra: {'installed' if importlib.util.find_spec(module) else f'missing; {install_hint(extra)}'}"
        )
    try:
        found = cuda.device_count()
    except Unavailable:
        return
    if found and not _self_test(device):
        sys.exit(1)


def _self_test(device: int | None) -> bool:
    xp, passed = cupy(), True
    with cuda.on_device(device):
        card, runtime = xp.cuda.Device(), xp.cuda.runtime
        name = runtime.getDeviceProperties(card.id)["name"].decode()
        click.echo(f"\nGPU {card.id}: {name}, sm_{card.compute_capability}, {runtime.memGetInfo()[1] / 2**30:.1f} GiB")
        click.echo(
            f"CuPy {xp.__version__}, driver {runtime.driverGetVersion()}, runtime {runtime.runtimeGetVersion()},"
            f" watchdog {card.attributes['KernelExecTimeout']}"
        )
        for (shape, sizes), dtype in itertools.product(choice.SHAPES.items(), ("float64", "float32")):
            try:
                trouble = choice.disagreement(choice.probe_task(dtype=dtype, **sizes))
            except Exception as error:  # the report must go on to the other shapes
                trouble = f"{type(error).__name__}: {error}"
            click.echo(f"  {shape:<24}{dtype}  {f'FAILED: {trouble}' if trouble else 'agrees with NumPy'}")
            passed &= not trouble
    return passed
