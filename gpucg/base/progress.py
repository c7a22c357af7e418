"""A progress bar on the terminal."""

import contextlib
import sys
from collections.abc import Callable, Iterator


@contextlib.contextmanager
def bar(show: bool, total: int, unit: str) -> Iterator[Callable[[int, str], None]]:
    """Gives a function that takes the count so far and a remark."""
    if not show:
        yield lambda done, remark: None
        return
    from rich import progress
    from rich.console import Console

    columns = (
        progress.BarColumn(),
        progress.TextColumn("{task.completed:,}/{task.total:,} " + unit),
        progress.TimeElapsedColumn(),
        progress.TimeRemainingColumn(),
        progress.TextColumn("{task.description}", markup=False),
    )
    with progress.Progress(*columns, console=Console(file=sys.stderr), transient=sys.stderr.isatty()) as display:
        task = display.add_task("", total=total)
        yield lambda done, remark: display.update(task, completed=done, description=remark)
