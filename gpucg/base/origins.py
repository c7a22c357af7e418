"""Whose code an exception came from."""

import sys
import traceback
from pathlib import PurePath

CUPY_PACKAGES = frozenset({"cupy", "cupyx", "cupy_backends"})
NOT_THE_USERS = frozenset({"gpucg", "numpy", *sys.stdlib_module_names})


def raiser_of(error: BaseException) -> str:
    """Who raised it: "gpucg" itself, "cupy" in a call of gpucg's, or the "user" in a function of theirs."""
    first = next((package for package in packages_of(error) if package not in NOT_THE_USERS), None)
    return "gpucg" if first is None else "cupy" if first in CUPY_PACKAGES else "user"


def packages_of(error: BaseException) -> list[str]:
    """The top-level package of each call that the error has passed through, outermost first."""
    found = []
    for frame, _ in traceback.walk_tb(error.__traceback__):
        file = frame.f_code.co_filename
        # Cython's frames name their source, relative to its package, and not always their module.
        module = PurePath(file).parts[0] if file.endswith(".pyx") else frame.f_globals.get("__name__") or ""
        found.append(module.partition(".")[0])
    return found
