"""The `gpucg` command."""

import contextlib
import logging
import os
import sys
import warnings

import click

from ..base.resources import __version__
from ..store.arrays import log
from . import bench, doctor, fit, kernel, methods, plot, problems, reproduce, show, solve


@click.group(
    context_settings={
        "help_option_names": ["-h", "--help"],
        "token_normalize_func": str.lower,
        "max_content_width": 110,
    }
)
@click.version_option(__version__, prog_name="gpucg")
def group() -> None:
    """Batched nonlinear conjugate gradients."""


for module in (solve, fit, show, plot, bench, reproduce, kernel, problems, methods, doctor):
    group.add_command(module.command)


def main(arguments: list[str] | None = None) -> None:
    """Every failure is one line, unless GPUCG_DEBUG asks for the traceback."""
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(AttributeError):
            stream.reconfigure(errors="replace")  # type: ignore[union-attr]
    said = _Notes()
    log.addHandler(said)
    log.setLevel(logging.INFO)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: click.echo(f"note: {message}", err=True)
            sys.exit(group.main(arguments, "gpucg", standalone_mode=False) or 0)
    except click.exceptions.NoArgsIsHelpError as error:
        click.echo(error.format_message())
        sys.exit(0)
    except (click.Abort, KeyboardInterrupt):
        click.echo("interrupted; a run with --out continues if you repeat it with --resume", err=True)
        sys.exit(130)
    except Exception as error:
        if os.environ.get("GPUCG_DEBUG"):
            raise
        click.echo("error: " + " ".join(_describe(error).split()), err=True)
        sys.exit(2)
    finally:
        log.removeHandler(said)


class _Notes(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        click.echo(f"note: {record.getMessage()}", err=True)


def _describe(error: Exception) -> str:
    if isinstance(error, click.ClickException):
        return error.format_message()
    if isinstance(error, OSError) and error.strerror:
        return error.strerror + (f": {error.filename}" if error.filename else "")
    if isinstance(error, ValueError | TypeError | OSError | ImportError | MemoryError | RuntimeError):
        return str(error) or type(error).__name__
    return f"{type(error).__name__}: {error} (set GPUCG_DEBUG=1 for the traceback)"
