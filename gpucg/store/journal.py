"""Work in progress that survives a kill at any moment.

HDF5 files do not: an interrupted write can ruin all of one. So finished pieces go, each by an
atomic rename, into `OUT.partial/`, and OUT itself appears by one more rename once it is whole.
"""

import contextlib
import errno
import json
import os
import shutil
from collections.abc import Callable, Container, Iterator, Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np

from ..base.resources import readable

Arrays = dict[str, np.ndarray]
MANIFEST = "run.json"


def partial_folder(out: Path) -> Path:
    return out.with_name(out.name + ".partial")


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


class Journal:
    def __init__(self, out: Path) -> None:
        self.out, self.folder = out, partial_folder(out)
        self.manifest: dict[str, Any] = {}  # which run the pieces belong to; empty until one is declared
        self.published = False  # `resume` found OUT, and no pieces

    @classmethod
    @contextlib.contextmanager
    def open(cls, out: Path, resume: bool, overwrite: bool) -> Iterator["Journal"]:
        """Hold OUT for this process."""
        import filelock

        if resume and overwrite:
            raise ValueError("resume and overwrite exclude each other")
        if not out.parent.is_dir() or out.is_dir():
            raise FileNotFoundError(
                f"cannot write {out}: " + ("it is a folder" if out.is_dir() else "its folder does not exist")
            )
        journal = cls(out)
        lock = filelock.FileLock(out.with_name(out.name + ".lock"))
        try:
            lock.acquire(timeout=0)
        except filelock.Timeout:
            raise FileExistsError(f"another run is writing {out}; wait for it, or choose another file") from None
        try:
            journal.published = not journal._begin(resume, overwrite)
            yield journal
        finally:
            with contextlib.suppress(OSError):  # while it is held, so that no one can lock the old one
                os.unlink(lock.lock_file)
            lock.release()

    def _begin(self, resume: bool, overwrite: bool) -> bool:
        manifest = self.folder / MANIFEST
        if manifest.exists() and not overwrite:
            if not resume:
                raise FileExistsError(f"{self.out} has an unfinished run; continue it with resume, or use overwrite")
            self.manifest = json.loads(manifest.read_bytes())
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
        (self.folder / MANIFEST).unlink(missing_ok=True)  # first, so that what is left counts for nothing
        if self.folder.exists():
            shutil.rmtree(self.folder)

    def _commit(self, path: Path, write: Callable[[IO[bytes]], object]) -> None:
        draft = self.folder / (path.name + ".draft")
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
