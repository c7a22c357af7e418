"""The `gpucg` command."""

import _thread
import contextlib
import functools
import logging
import os
import sys
import threading
import warnings
from collections.abc import Callable
from typing import Any

import click

from ..base.resources import TooLarge, __version__
from ..base.sources import tracking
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
    said, usual_hook = _Notes(), sys.unraisablehook
    sys.unraisablehook = functools.partial(_interrupt_again, usual_hook)
    log.addHandler(said)
    log.setLevel(logging.DEBUG)
    try:
        with warnings.catch_warnings(), tracking():
            warnings.showwarning = lambda message, *_, **__: click.echo(f"note: {message}", err=True)
            code = group.main(arguments, "gpucg", standalone_mode=False)
        said.show()
        sys.exit(code or 0)
    except click.exceptions.NoArgsIsHelpError as error:
        click.echo(error.format_message())
        sys.exit(0)
    except (click.Abort, KeyboardInterrupt):
        click.echo("interrupted; a run with --out continues if you repeat it with --resume", err=True)
        sys.exit(130)
    except Exception as error:
        if os.environ.get("GPUCG_DEBUG"):
            raise
        clues = [f"({note})" for note in getattr(error, "__notes__", ())]
        clues += [f"({record.getMessage()})" for record in said.waiting if record.levelno > logging.DEBUG]
        click.echo(" ".join(" ".join(["error:", _describe(error), *clues]).split()), err=True)
        sys.exit(2)
    finally:
        sys.unraisablehook = usual_hook
        log.removeHandler(said)
        log.setLevel(logging.NOTSET)


def _interrupt_again(usual_hook: Callable[[Any], object], unraisable: Any) -> None:
    """Python prints and drops a Ctrl-C that lands in a finaliser."""
    if isinstance(unraisable.exc_value, KeyboardInterrupt):
        threading.Timer(0.01, _thread.interrupt_main).start()
    else:
        usual_hook(unraisable)


class _Notes(logging.Handler):
    """What was read. Off a terminal it waits for the end, so that an error stays one line."""

    def __init__(self) -> None:
        super().__init__()
        self.waiting: list[logging.LogRecord] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.waiting.append(record)
        if sys.stderr.isatty():
            self.show()

    def show(self) -> None:
        while self.waiting:
            click.echo(f"note: {self.waiting.pop(0).getMessage()}", err=True)


def _describe(error: Exception) -> str:
    if isinstance(error, click.ClickException):
        return error.format_message()
    if isinstance(error, OSError) and error.strerror:
        return error.strerror + (f": {error.filename}" if error.filename else "")
    if isinstance(error, MemoryError) and not isinstance(error, TooLarge):
        asked = f" ({error})" * bool(str(error))
        return f"there is not enough memory{asked}; use a smaller problem or --chunk, or --dtype float32"
    if isinstance(error, ValueError | TypeError | OSError | ImportError | RuntimeError):
        return str(error) or type(error).__name__
    return f"{type(error).__name__}: {error} (set GPUCG_DEBUG=1 for the traceback)"
