"""What every HDF5 file of gpucg's shares: its marks, and opening it with clear errors."""

import errno
import json
import platform
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..base.resources import __version__
from .journal import NO_LOCKS, cannot_resume, link_target, stored_manifest

FORMAT_VERSIONS = {"run": 1, "study": 1, "fit": 2}  # a new kind begins above all that earlier releases read


def stamp(file: Any, kind: str, **records: Mapping[str, Any]) -> None:
    """Root attributes. Each record is JSON text."""
    versions = {"gpucg": __version__, "numpy": np.__version__, "python": platform.python_version()}
    file.attrs.update(format=f"gpucg {kind}", format_version=FORMAT_VERSIONS[kind])
    file.attrs.update({name: json.dumps(record) for name, record in {"versions": versions, **records}.items()})


def write_labels(file: Any, labels: Sequence[str] | None) -> None:
    if labels is not None:
        file["labels"] = [label.replace("\0", " ") for label in labels]


def stored_labels(file: Any) -> Any:
    """Read on demand."""
    return file["labels"].asstr() if "labels" in file else None


def open_hdf(path: Path) -> Any:
    import h5py

    if not path.is_file():
        if stored_manifest(path) or stored_manifest(link_target(path)):
            raise FileNotFoundError(f"{path} is not finished; repeat its command with --resume")
        raise FileNotFoundError(f"there is no file {path}")
    with path.open("rb"):  # so that a lack of permission is called that
        pass
    try:
        try:
            return h5py.File(path, "r")
        except OSError as error:
            if error.errno not in NO_LOCKS:
                raise
            return h5py.File(path, "r", locking=False)
    except OSError as error:
        raise ValueError(f"{path} is {_why_not_opened(error)}") from None


def _why_not_opened(error: OSError) -> str:
    """The cause of HDF5's error, and the way out."""
    text = str(error)
    if error.errno == errno.EAGAIN or "unable to lock" in text or "already open" in text:
        return "locked by a program that has it open for writing; close it there, or wait for that to end"
    if "signature not found" in text:
        return "not an HDF5 file"
    return f"{'truncated' if 'truncated' in text else f'unreadable ({error})'}; copy or make it again"


def open_own(path: Path) -> tuple[Any, str]:
    """A file that gpucg wrote, and its kind: "run", "study" or "fit"."""
    file = open_hdf(path)
    kind, version = str(file.attrs.get("format")), file.attrs.get("format_version")
    known = FORMAT_VERSIONS.get(kind.removeprefix("gpucg "), 0)
    if kind.startswith("gpucg ") and isinstance(version, int | np.integer) and version <= known:
        return file, kind.removeprefix("gpucg ")
    file.close()
    if kind.startswith("gpucg "):
        most = known or max(FORMAT_VERSIONS.values())
        raise ValueError(f"{path} has format version {version}, and this gpucg reads up to {most}; upgrade gpucg")
    raise ValueError(f"{path} is an HDF5 file, but gpucg did not write it")


def open_to_resume(path: Path, kind: str) -> Any:
    file, found = open_own(path)
    if found != kind:
        file.close()
        raise cannot_resume(path, f"it holds a {found}, not a {kind}")
    return file


def record(file: Any, name: str) -> dict[str, Any]:
    found: dict[str, Any] = json.loads(file.attrs[name])
    return found
