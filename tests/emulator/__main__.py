"""Runs a script or a module as Python would, with the emulator switched on."""

import runpy
import sys
from pathlib import Path

from . import install

USAGE = "usage: python -m emulator SCRIPT [ARGS]\n       python -m emulator -m MODULE [ARGS]"


def main(arguments: list[str]) -> None:
    if len(arguments) > 1 and arguments[0] == "-m":
        install()
        sys.argv = arguments[1:]
        runpy.run_module(arguments[1], run_name="__main__", alter_sys=True)
    elif arguments and not arguments[0].startswith("-"):
        install()
        sys.argv = arguments
        sys.path.insert(0, str(Path(arguments[0]).resolve().parent))
        runpy.run_path(arguments[0], run_name="__main__")
    elif arguments in (["-h"], ["--help"]):
        print(USAGE)
    else:
        print(USAGE, file=sys.stderr)
        sys.exit(2)


if __name__ == "__main__":
    main(sys.argv[1:])
