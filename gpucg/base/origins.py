"""Whose code an exception came from."""

import traceback
from pathlib import PurePath

CUPY_PACKAGES = frozenset({"cupy", "cupyx", "cupy_backends"})


def packages_of(error: BaseException) -> list[str]:
    """The top-level package of each call that the error has passed through, outermost first."""
    found = []
    for frame, _ in traceback.walk_tb(error.__traceback__):
        file = frame.f_code.co_filename
        # Cython's frames name their source, relative to its package, and not always their module.
        module = PurePath(file).parts[0] if file.endswith(".pyx") else frame.f_globals.get("__name__") or ""
        found.append(module.partition(".")[0])
    return found
