"""`gpucg doctor`."""

import importlib.metadata
import importlib.util
import itertools
import platform
import sys

import click

from ..backends import choice, compiler, cuda
from ..base.arrays import cupy
from ..base.resources import Unavailable, __version__, cores, install_hint
from . import checks, timings
from .common import COUNT

DTYPES = ("float64", "float32")
EXTRAS = {"plot": "matplotlib", "cluster": "distributed", "tables": "openpyxl"}  # each with a module that it brings


@click.command("doctor")
@click.option("--device", type=COUNT, help="Which GPU to test.")
@click.option("--time", "with_timings", is_flag=True, help="Also time a few jobs, on the GPU and on the CPU.")
def command(device: int | None, with_timings: bool) -> None:
    """Say which back ends work here, and why not. On a GPU, test solves, sweeps and fits on every kernel shape."""
    libraries = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in ("NumPy", "SciPy"))
    click.echo(f"gpucg {__version__}, Python {platform.python_version()}, {libraries}, {platform.platform()}")
    working, failures = _report_host_backends()
    trouble = choice.cuda_trouble(device)
    click.echo(f"cuda:  {f'unavailable: {trouble}' if trouble else 'works'}")
    for extra, module in EXTRAS.items():
        state = "installed" if importlib.util.find_spec(module) else f"missing; {install_hint(extra)}"
        click.echo(f"{extra} extra: {state}")
    if _has_card():
        with cuda.on_device(device):
            _report_card()
            failures += _report_checks()
    if with_timings:
        failures += _report_timings(working[-1:] if trouble else ["cuda", *working[-1:]], device)
    if failures:
        click.echo(f"\n{failures} FAILED; please send us this whole report")
        sys.exit(1)


def _one_line(error: Exception) -> str:
    text = " ".join(str(error).split())
    return text if isinstance(error, checks.WrongAnswer) else f"{type(error).__name__}: {text}"


def _report_host_backends() -> tuple[list[str], int]:
    """Returns those that work, slowest first, and the number that fail. A missing compiler is no failure."""
    working, failures = [], 0
    for backend in ("numpy", "cpu"):
        try:
            checks.check_minimize(backend, "float64")
        except Unavailable as error:
            state = f"unavailable: {error}"
        except Exception as error:  # the report must go on
            state, failures = f"FAILED: {_one_line(error)}", failures + 1
        else:
            state = f"works, {_describe_cpu()}" if backend == "cpu" else "works"
            working.append(backend)
        click.echo(f"{backend + ':':<7}{state}")
    return working, failures


def _describe_cpu() -> str:
    maths = "glibc's vector maths" if compiler.has_vector_maths() else "scalar maths library"
    return f"on {cores()} cores with {maths}; kernels are cached in {compiler.cache_folder()}"


def _has_card() -> bool:
    try:
        return cuda.device_count() > 0
    except Unavailable:
        return False


def _report_card() -> None:
    xp = cupy()
    card, runtime = xp.cuda.Device(), xp.cuda.runtime
    name = runtime.getDeviceProperties(card.id)["name"].decode()
    click.echo(
        f"\nGPU {card.id}: {name}, sm_{card.compute_capability}, {card.attributes['MultiProcessorCount']}"
        f" multiprocessors, {runtime.memGetInfo()[1] / 2**30:.1f} GiB"
    )
    try:
        nvrtc = "{}.{}".format(*xp.cuda.nvrtc.getVersion())
    except Exception:  # the checks will say why
        nvrtc = "missing"
    click.echo(
        f"CuPy {xp.__version__}, driver {runtime.driverGetVersion()}, runtime {runtime.runtimeGetVersion()},"
        f" NVRTC {nvrtc}, watchdog {card.attributes['KernelExecTimeout']}"
    )


def _report_checks() -> int:
    """Returns the number that fail."""
    failures = 0
    for (call, shape, check), dtype in itertools.product(checks.gpu_checks(), DTYPES):
        try:
            check("cuda", dtype)
            state = "right"
        except Exception as error:  # the report must go on
            state, failures = f"FAILED: {_one_line(error)}", failures + 1
        click.echo(f"  {call:<24}{shape:<22}{dtype}  {state}")
    return failures


def _report_timings(backends: list[str], device: int | None) -> int:
    """Returns the number that fail."""
    click.echo("\nWhole calls, with tracing and copies. The first call is a small one, and may compile.")
    failures = 0
    for job, dtype, backend in itertools.product(timings.JOBS, DTYPES, backends):
        options = {"backend": backend, "dtype": dtype, "device": device if backend == "cuda" else None}
        try:
            size, seconds, converged, first_seconds = timings.timed(job, options)
            state = (
                f"{size / seconds:>13,.0f} {job.unit}/s ({size:,} in {seconds:.2f} s, {converged:.1%} converged;"
                f" first call {first_seconds:.1f} s)"
            )
        except Exception as error:  # the report must go on
            state, failures = f"FAILED: {_one_line(error)}", failures + 1
        click.echo(f"  {job.name:<22}{dtype}  {backend:<6}{state}")
    return failures
