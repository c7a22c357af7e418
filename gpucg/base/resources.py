"""What the package finds around it: its own data folders, optional extras, cores and memory."""

import functools
import importlib
import math
import os
import warnings
from pathlib import Path
from typing import Any

from . import cgroups

__version__ = "0.1.0"


def folder(name: str) -> Path:
    """`kernels` or `problems`: inside an installed package, and beside it in a checkout."""
    inside = Path(__file__).parents[1] / name
    return inside if inside.is_dir() else inside.parents[1] / name


def install_hint(extra: str) -> str:
    return f'in gpucg\'s source folder, run: pip install ".[{extra}]"'


def require(module: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(f"this needs {module.partition('.')[0]} ({error}); {install_hint(extra)}") from None


@functools.cache
def warn_once(message: str, kind: type[Warning]) -> None:
    """Python's own filter forgets what it has shown whenever any library changes the filters."""
    warnings.warn(message, kind, stacklevel=2)


_cpu_quota = functools.cache(cgroups.cpu_quota)  # every solve asks


def cores() -> int:
    """How many threads can run at once, within this process's affinity mask and CPU quota."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return math.ceil(min(allowed, _cpu_quota()))


def readable(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:,.0f} MB"


def check_memory(needed: float, what: str, way_out: str) -> None:
    """Refuse a job before it allocates, since the system would kill it later without a word."""
    if needed < 2**27:
        return
    import psutil

    free = min(psutil.virtual_memory().available, cgroups.free_memory())
    if needed > free:
        raise TooLarge(f"{what} needs {readable(needed)} of memory, and {readable(free)} is free; {way_out}")


class TooLarge(MemoryError, ValueError):
    """The arguments ask for more memory than there is."""


class Unavailable(RuntimeError):
    """A back end cannot run, here or on this objective. The message says why."""
