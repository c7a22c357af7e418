"""Work in progress that survives a kill at any moment.

HDF5 files do not: an interrupted write can ruin all of one. So finished pieces go, each by an
atomic rename, into `OUT.partial/`, and OUT itself appears by one more rename once it is whole.
"""

import contextlib
import errno
import functools
import json
import os
import re
import shutil
import warnings
from collections.abc import Callable, Container, Iterator, Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np

from ..base.resources import readable
from ..base.sources import check_not_read

Arrays = dict[str, np.ndarray]
MANIFEST = "run.json"
DRAFT = ".draft"  # ends the name of a file until it is whole
PIECE_NAME = re.compile(r"checkpoint|[a-z]+-\d{6,}")  # in every release
# filelock's lines: a process's number, its host's name (which is no mere number), and perhaps when it started
SOFT_LOCK = re.compile(rb"\d+\r?\n(?![\d.-]+\r?\n)[\w.-]+\r?\n(\d+\r?\n)?")
NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)  # from file systems that have none


def partial_folder(out: Path) -> Path:
    return out.with_name(out.name + ".partial")


def link_target(out: Path) -> Path:
    """The file that writing to `out` writes. It need not exist."""
    return Path(os.path.realpath(out)) if out.is_symlink() else out


def stored_manifest(out: Path) -> dict[str, Any]:
    """The record of the unfinished run beside `out`. Empty if there is none, or if the file is not gpucg's."""
    try:
        found = json.loads((partial_folder(out) / MANIFEST).read_bytes())
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError, ValueError):
        return {}
    is_ours = isinstance(found, dict) and "starts" in found and any(key.endswith(" digest") for key in found)
    return found if is_ours else {}


def cannot_resume(out: Path, reason: str) -> ValueError:
    return ValueError(f"cannot resume {out.name}: {reason}. Repeat the first call, or overwrite")


def check_same(out: Path, stored: Mapping[str, Any], wanted: Mapping[str, Any], ignored: Container[str] = ()) -> None:
    wanted = json.loads(json.dumps(wanted))
    differences = [
        f"the {key.removesuffix(' digest')} changed"
        if key.endswith(" digest")
        else f"{key} was {stored.get(key)!r:.60}, not {wanted.get(key)!r:.60}"
        for key in {**stored, **wanted}
        if stored.get(key) != wanted.get(key) and key not in ignored
    ]
    if differences:
        raise cannot_resume(out, "; ".join(differences))


@contextlib.contextmanager
def _locked(out: Path) -> Iterator[None]:
    """Hold OUT for this process."""
    import filelock

    path = out.with_name(out.name + ".lock")
    if path.is_file() and path.stat().st_size and not _is_soft_lock(path):  # locking would empty it
        raise FileExistsError(f"{path} is in the way, and gpucg did not make it; move it, or choose another file")
    lock = filelock.FileLock(path)
    try:
        lock.acquire(timeout=0)
    except filelock.Timeout:
        stale = f". If that run was killed, delete {path}" if isinstance(lock, filelock.SoftFileLock) else ""
        raise FileExistsError(f"another run is writing {out}; wait for it, or choose another file{stale}") from None
    except OSError as error:
        if error.errno not in NO_LOCKS:
            raise
        warnings.warn(f"the file system of {out} has no locks, so let no other run write that file", stacklevel=1)
    try:
        yield
    finally:
        with contextlib.suppress(OSError):  # while it is held, so that no one can lock the old one
            os.unlink(path)
        lock.release()


def _is_soft_lock(path: Path) -> bool:
    """Whether it holds just what filelock writes where there is no `flock`."""
    with path.open("rb") as file:
        return bool(SOFT_LOCK.fullmatch(file.read(1024)))


def _is_piece(path: Path) -> bool:
    """Whether it begins as `Journal.write` begins a piece: with an array of names."""
    with path.open("rb") as file:
        return bool(re.match(rb"\x93NUMPY.{4}\{'descr': '[<>]U", file.read(32), re.DOTALL))


def out_path(out: str | os.PathLike[str]) -> Path:
    """The file that `out` names. A `Path` would drop the last slash of a folder's name, and so name a file."""
    if (text := os.fspath(out)) and os.path.basename(text) in ("", "."):
        raise FileNotFoundError(f"cannot write {text}: it is a folder's name; name a file in it")
    return Path(out)


class Journal:
    def __init__(self, out: Path) -> None:
        self.out, self.folder = out, partial_folder(out)
        self.manifest: dict[str, Any] = {}  # which run the pieces belong to; empty until one is declared
        self.published = False  # `resume` found OUT, and no pieces

    @classmethod
    @contextlib.contextmanager
    def open(cls, out: Path, resume: bool, overwrite: bool) -> Iterator["Journal"]:
        """Hold OUT, or the file that it links to, for this process."""
        if resume and overwrite:
            raise ValueError("resume and overwrite exclude each other")
        target = link_target(out)
        if not target.parent.is_dir():
            raise FileNotFoundError(f"cannot write {target}: its folder does not exist")
        if os.path.lexists(target) and not target.is_file():
            raise FileNotFoundError(f"cannot write {out}: it is {'a folder' if target.is_dir() else 'no plain file'}")
        check_not_read(out, "out")
        journal = cls(target)
        with _locked(target):
            journal._check_folder()
            if target != out and stored_manifest(out) and not stored_manifest(target):
                journal._take_over(cls(out))
            journal.published = not journal._begin(resume, overwrite)
            yield journal

    def _own_files(self) -> list[Path]:
        """The files of the folder that gpucg wrote, with the manifest first."""
        declared = bool(stored_manifest(self.out))

        def is_own(path: Path) -> bool:
            if path.name.endswith(DRAFT):
                name = path.name.removesuffix(DRAFT)
                return name in (MANIFEST, self.out.name) or bool(PIECE_NAME.fullmatch(name))
            return bool(PIECE_NAME.fullmatch(path.name)) and (declared or _is_piece(path))

        pieces = [path for path in self.folder.glob("*") if path.is_file() and is_own(path)]
        return [self.folder / MANIFEST, *pieces] if declared else pieces

    def _check_folder(self) -> None:
        """Refuse a folder that is another's. Hidden files count for nothing, as file managers leave them anywhere."""
        if not os.path.lexists(self.folder) or stored_manifest(self.out):
            return
        if not self.folder.is_dir() or set(self.folder.glob("[!.]*")) - set(self._own_files()):
            raise FileExistsError(
                f"{self.folder} is where the unfinished run would go, but it holds what gpucg did not write;"
                " move it, or choose another file"
            )

    def _take_over(self, other: "Journal") -> None:
        """Move its files here, the manifest last. Earlier releases kept them beside a link, not its target."""
        self._discard()
        for path in reversed(other._own_files()):
            if not path.name.endswith(DRAFT):
                with path.open("rb") as source:
                    self._commit(self.folder / path.name, functools.partial(shutil.copyfileobj, source))
        other._discard()

    def _begin(self, resume: bool, overwrite: bool) -> bool:
        if not overwrite and (manifest := stored_manifest(self.out)):
            if not resume:
                raise FileExistsError(f"{self.out} has an unfinished run; continue it with resume, or use overwrite")
            self.manifest = manifest
            return True
        if self.out.exists() and not overwrite:
            if not resume:
                raise FileExistsError(f"{self.out} exists; choose another name, or use overwrite")
            self._discard()
            return False
        self._discard()
        return True

    def declare(self, identity: Mapping[str, Any]) -> None:
        """Say which run this is, once it has been checked against `manifest`, and before any piece is written."""
        text = json.dumps(identity)
        if json.loads(text) != self.manifest:
            self._commit(self.folder / MANIFEST, lambda file: file.write(text.encode()))
            self.manifest = json.loads(text)

    def _discard(self) -> None:
        for path in self._own_files():  # the manifest first, so that what is left counts for nothing
            path.unlink()
        with contextlib.suppress(OSError):  # it stays if it holds anything else
            self.folder.rmdir()

    def _commit(self, path: Path, write: Callable[[IO[bytes]], object]) -> None:
        draft = self.folder / (path.name + DRAFT)
        try:
            self.folder.mkdir(exist_ok=True)
            with open(draft, "w+b") as file:
                write(file)
                file.flush()
                os.fsync(file.fileno())
            os.replace(draft, path)
        except OSError as error:
            raise OSError(
                error.errno,
                f"cannot write {self.out}: {error.strerror or error}. Finished work is kept; resume when mended",
            ) from None
        finally:
            draft.unlink(missing_ok=True)

    def check_room(self, size: int) -> None:
        """Refuse at once a run of at least `size` bytes that could not end. Its pieces and OUT are both there then."""
        held = sum(path.stat().st_size for path in self.folder.glob("*"))
        needed, free = size + max(size - held, 0), shutil.disk_usage(self.out.parent).free
        if needed > free:
            raise OSError(
                errno.ENOSPC,
                f"cannot write {self.out}: the run needs {readable(needed)} of disk, and {readable(free)} is free;"
                " make room, choose another disk, or leave out the file and keep only the summary",
            )

    def has(self, name: str) -> bool:
        return (self.folder / name).exists()

    def pieces(self, prefix: str) -> list[str]:
        return sorted(path.name for path in self.folder.glob(f"{prefix}*") if not path.suffix)

    def write(self, name: str, arrays: Mapping[str, np.ndarray]) -> None:
        def dump(file: IO[bytes]) -> None:
            for array in (np.array(list(arrays)), *arrays.values()):
                np.save(file, array, allow_pickle=False)

        self._commit(self.folder / name, dump)

    def read(self, name: str, until: str | None = None) -> Arrays:
        """The arrays of one piece, or those before the one named `until`."""
        try:
            with open(self.folder / name, "rb") as file:
                names = [str(key) for key in np.load(file)]
                return {key: np.load(file) for key in names[: names.index(until) if until in names else None]}
        except (ValueError, EOFError):
            raise ValueError(f"{self.folder / name} is damaged; delete it and resume, and it will be redone") from None

    def publish(self, *steps: Callable[[Any], None], unfinished: bool = False) -> None:
        """Write OUT through an `h5py.File`, and end the journal, unless the run is `unfinished`."""
        import h5py

        def dump(file: IO[bytes]) -> None:
            # Through a Python file, a full disk is an ordinary error rather than HDF5's.
            with h5py.File(file, "w") as hdf:
                for write in steps[:-1]:  # so the disk is at work while the last waits for what it writes
                    write(hdf)
                    file.flush()
                    os.fsync(file.fileno())
                steps[-1](hdf)

        self._commit(self.out, dump)
        with contextlib.suppress(OSError):  # the rename must be on disk before the pieces go
            handle = os.open(self.out.parent, os.O_RDONLY)
            os.fsync(handle)
            os.close(handle)
        if not unfinished:
            self._discard()
