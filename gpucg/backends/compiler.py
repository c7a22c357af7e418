"""From C++ source to a loaded library, through a private, bounded and checksummed disk cache."""

import atexit
import contextlib
import ctypes
import functools
import hashlib
import os
import platform
import re
import shlex
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ..base.resources import Unavailable, warn_once

CACHE_BYTES = 256 * 2**20
COMPILE_SECONDS = 300
_FLAGS = "-std=c++17 -shared -fPIC -fvisibility=hidden -ffp-contract=off -fno-math-errno -fno-strict-aliasing"
_LEAN = "-fno-exceptions -fno-rtti -fno-tree-vectorize -fno-stack-protector -w"
_TRIVIAL = "int nothing() { return 0; }"

_loaded: dict[tuple[str | None, ...], ctypes.CDLL] = {}
_loading: dict[object, threading.Lock] = {}  # by process too, since a fork may copy one while it is held
_failures: dict[tuple[object, ...], str] = {}  # of a command on one source; or on None, if it compiles nothing at all


def load(source: str) -> ctypes.CDLL:
    key = (source, *map(os.environ.get, ("CXX", "GPUCG_CXXFLAGS", "PATH")))
    if key not in _loaded:
        with _loading.setdefault((os.getpid(), key), threading.Lock()):
            if key not in _loaded:
                _loaded[key] = _load(source)
    return _loaded[key]


def complaint(log: str) -> str:
    """The line of a compiler's output that names the cause. The last error is often only the linker's exit code."""
    lines = [line.strip() for line in log.splitlines() if line.strip()]
    causes = (line for line in lines if re.search("error|cannot|undefined|No space", line) and "warning" not in line)
    return next(causes, "".join(lines[-1:]))[:300]


def compilers() -> Iterator[list[str]]:
    """The commands to try, `CXX` first."""
    seen = set()
    for name, *options in filter(None, (_words("CXX"), ["c++"], ["g++"], ["clang++"])):
        path = shutil.which(name)
        if path and (identity := (os.path.realpath(path), *options)) not in seen:
            seen.add(identity)
            yield [path, *options]


def command_line(compiler: list[str]) -> list[str]:
    """What turns kernel.cpp into kernel.so."""
    return [*compiler, "kernel.cpp", "-o", "kernel.so", *_flags(compiler[0])]


def _flags(compiler: str) -> list[str]:
    # The source spells out its vectors, so GCC gains nothing from -O2 but a third more time. Clang does gain.
    gcc = re.search(r"(^|-)g\+\+", Path(compiler).resolve().name) and sys.platform != "darwin"
    native = ["-march=native", "-mprefer-vector-width=512", "-mvzeroupper"] if _is_x86() else []
    maths = ["-DGPUCG_VECTOR_MATHS", "-lmvec"] if has_vector_maths() else []
    return ["-O1" if gcc else "-O2", *_FLAGS.split(), *_LEAN.split(), *native, *maths, "-lm", *_words("GPUCG_CXXFLAGS")]


def _words(variable: str) -> list[str]:
    text = os.environ.get(variable, "")
    try:
        return [text] if os.path.isfile(text) else shlex.split(text)
    except ValueError:
        return [text]


def _is_x86() -> bool:
    return platform.machine().lower() in ("x86_64", "amd64")


def has_vector_maths() -> bool:
    """glibc has had vector forms of every function that the kernels call since 2.35, on x86-64."""
    try:
        name, version = (os.confstr("CS_GNU_LIBC_VERSION") or "").split()
        return _is_x86() and name == "glibc" and tuple(map(int, version.split(".")[:2])) >= (2, 35)
    except (AttributeError, ValueError, OSError):
        return False


@functools.cache
def processor() -> str:
    with contextlib.suppress(OSError), open("/proc/cpuinfo", encoding="utf-8") as lines:
        first = lines.read(8192).partition("\n\n")[0].splitlines()
        return "\n".join(line for line in first if line.startswith(("model name", "flags", "Features", "CPU part")))
    return f"{platform.machine()} {platform.processor()} {platform.node()}"


def cache_folder() -> Path:
    """The user's cache, or a temporary one if others could write to it or the user cannot."""
    import platformdirs

    folder = Path(os.environ.get("GPUCG_CACHE") or platformdirs.user_cache_dir("gpucg")) / "kernels"
    with contextlib.suppress(OSError):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
        if not hasattr(os, "getuid") or (status.st_uid == os.getuid() and not status.st_mode & 0o022):
            return folder
    return _temporary_folder(os.getpid())


@functools.cache
def _temporary_folder(process: int) -> Path:
    folder = tempfile.mkdtemp(prefix="gpucg-")
    atexit.register(lambda: shutil.rmtree(folder, ignore_errors=True) if os.getpid() == process else None)
    return Path(folder)


def _load(source: str) -> ctypes.CDLL:
    reasons: list[str] = []
    for command in map(command_line, compilers()):
        known = _failure(command, None) or _failure(command, source)
        if not known and (library := _attempt(command, source)):
            for reason in reasons:
                warn_once(f"gpucg compiles with {command[0]}, because {reason}", UserWarning)
            return library
        if not known and not _attempt(command, _TRIVIAL):
            _failures[_identity(command), None] = _failure(command, source)
        reasons.append(f"{command[0]} failed: {_failure(command, None) or _failure(command, source)}")
    raise Unavailable("; ".join(reasons) or "no C++ compiler was found; install g++ or clang, or set CXX")


def working_command() -> list[str]:
    """The command line that `load` would use."""
    commands = [*map(command_line, compilers())] or [command_line(["c++"])]
    return next((own for own in commands if shutil.which(own[0]) and _attempt(own, _TRIVIAL)), commands[0])


def _identity(command: list[str]) -> tuple[object, ...]:
    binary = os.stat(command[0])
    return *command, binary.st_size, binary.st_mtime_ns


def _failure(command: list[str], source: str | None) -> str:
    return _failures.get((_identity(command), source), "")


def _attempt(command: list[str], source: str) -> ctypes.CDLL | None:
    key = _digest(repr((source, _identity(command), processor())).encode())
    try:
        try:
            return _from_folder(cache_folder(), key, source, command)
        except OSError:  # read-only, full, or not allowed to hold code
            return _from_folder(_temporary_folder(os.getpid()), key, source, command)
    except subprocess.TimeoutExpired:
        _failures[_identity(command), source] = f"it took more than {COMPILE_SECONDS} s"
    except (OSError, Unavailable) as error:
        _failures[_identity(command), source] = str(error)
    return None


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:32]


def _from_folder(folder: Path, key: str, source: str, command: list[str]) -> ctypes.CDLL:
    """An entry's name holds its checksum, and it appears by renaming, so races and damage are harmless."""
    for entry in folder.glob(f"{key}-*.so"):
        with contextlib.suppress(OSError):
            if entry.stem == f"{key}-{_digest(entry.read_bytes())}":
                with contextlib.suppress(OSError):
                    os.utime(entry)
                return ctypes.CDLL(str(entry))
            entry.unlink()
    with tempfile.TemporaryDirectory(prefix="gpucg-") as work:
        (Path(work) / "kernel.cpp").write_text(source, encoding="utf-8")
        _compile(command, work)
        content = (Path(work) / "kernel.so").read_bytes()
    entry = folder / f"{key}-{_digest(content)}.so"
    handle, name = tempfile.mkstemp(dir=folder, suffix=".tmp")
    with os.fdopen(handle, "wb") as file:
        file.write(content)
    os.replace(name, entry)
    library = ctypes.CDLL(str(entry))
    _evict(folder)
    return library


def _compile(command: list[str], work: str) -> None:
    """Runs the compiler in the folder `work`, which takes its temporary files too.

    It stays in our process group, so that a signal to the group reaches it even while another thread waits for it.
    """
    streams: dict[str, Any] = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with subprocess.Popen(command, cwd=work, env=os.environ | {"TMPDIR": work}, **streams) as process:
        try:
            log = process.communicate(timeout=COMPILE_SECONDS)[0]
        except BaseException:
            if process.poll() is None:
                _kill_tree(process.pid)
            process.wait()
            raise
    if process.returncode == -signal.SIGINT:  # which must not be remembered as the compiler's failure
        raise KeyboardInterrupt
    if process.returncode:
        raise Unavailable(complaint(log.decode(errors="replace")) or f"exit code {process.returncode}")


def _kill_tree(pid: int) -> None:
    """Kills a process and its descendants. Each is stopped first, so that it starts no more."""
    import psutil

    with contextlib.suppress(psutil.Error):
        process = psutil.Process(pid)
        process.suspend()
        try:
            for child in process.children():
                _kill_tree(child.pid)
        finally:
            process.kill()


def _evict(folder: Path) -> None:
    with contextlib.suppress(OSError):
        entries = [(path.stat(), path) for path in folder.iterdir()]
        room = CACHE_BYTES
        for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
            room -= status.st_size
            if room < 0 if path.suffix == ".so" else path.suffix == ".tmp" and time.time() - status.st_mtime > 3600:
                path.unlink()
