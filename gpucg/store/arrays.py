"""Arrays from users' files. Binary ones stay on disk, and are read a slice at a time."""

import os
import re
import struct
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..base.arrays import check_real, real_array
from ..base.names import choose
from ..base.resources import check_memory
from ..base.text import read_text
from .hdf import open_hdf
from .tables import parse_table


def open_array(spec: str, columns: int | None = None, decimal: str | None = None) -> Any:
    """`file.npy`, `file.npz[:name]`, `file.h5[:/dataset]` or a text table.

    `columns` and `decimal` settle a text table that could be read in two ways.
    """
    parts = (
        None if Path(spec).is_file() else re.fullmatch(r"(.+\.(?:npz|h5|hdf5|hdf|nc|mat)):(.+)", spec, re.IGNORECASE)
    )
    path, member = (Path(parts[1]), parts[2]) if parts else (Path(spec), None)
    if not path.is_file():
        raise FileNotFoundError(f"there is no file {path}")
    with path.open("rb") as file:
        magic = file.read(8)
    try:
        if magic.startswith(b"\x93NUMPY"):
            array = np.load(path, mmap_mode="r")
        elif magic.startswith(b"PK"):
            array = _from_archive(path, member)
        elif magic.startswith(b"\x89HDF") or path.suffix.lower() in (".h5", ".hdf5"):
            array = _from_hdf(path, member)
        else:
            array = parse_table(read_text(path), columns, decimal)
    except (ValueError, EOFError, zipfile.BadZipFile) as error:
        raise ValueError(str(error) if path.name in str(error) else f"{path.name}: {error}") from None
    if array.dtype.kind not in "biuf":
        raise ValueError(f"{path.name} must hold real numbers, not {array.dtype}")
    return array


def left_in_place(name: str, source: Any, columns: int | None = None) -> Any:
    """A user's array or file, checked, and left on disk if it is there."""
    if isinstance(source, str | os.PathLike):
        source = open_array(os.fspath(source), columns)
    if hasattr(source, "read_direct"):  # an HDF5 dataset, whose slices are NumPy's
        check_real(name, source.dtype)
        return source
    return real_array(name, source)


def _member(path: Path, asked: str | None, names: Sequence[str]) -> str:
    if not names:
        raise ValueError("it holds no array; save a spreadsheet as CSV")
    if asked is None and len(names) > 1:
        raise ValueError(f"{path.name} holds {', '.join(names[:12])}; name one, as in {path.name}:{names[0]}")
    wanted = names[0] if asked is None else asked.strip("/")
    return wanted if wanted in names else choose("array", wanted, names)


def _from_hdf(path: Path, member: str | None) -> Any:
    file, names = open_hdf(path), []
    file.visititems(lambda name, item: names.append(name) if hasattr(item, "dtype") else None)
    return file[_member(path, member, names)]


def _from_archive(path: Path, member: str | None) -> Any:
    with zipfile.ZipFile(path) as archive:
        names = [name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")]
        entry = archive.getinfo(_member(path, member, names) + ".npy")
        with archive.open(entry) as inner:
            if entry.compress_type != zipfile.ZIP_STORED or np.lib.format.read_magic(inner) != (1, 0):
                check_memory(entry.file_size, f"unpacking {path.name}", "save it as .npy or HDF5, which are streamed")
                inner.seek(0)
                return np.lib.format.read_array(inner)
            shape, fortran, dtype = np.lib.format.read_array_header_1_0(inner)
            header = inner.tell()
    if dtype.hasobject:
        raise ValueError("it holds Python objects, not numbers")
    with path.open("rb") as file:  # a stored member lies whole behind its local header
        file.seek(entry.header_offset + 26)
        start = entry.header_offset + 30 + sum(struct.unpack("<HH", file.read(4)))
    return np.memmap(path, dtype, "r", start + header, shape, "F" if fortran else "C")
