"""Arrays from users' files. Binary ones stay on disk where they can, and are read a slice at a time."""

import io
import logging
import os
import struct
import zipfile
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..base.arrays import check_real, is_pandas, real_array
from ..base.resources import check_memory
from ..base.sources import files_of, note_read
from ..base.text import decoded
from . import formats
from .hdf import open_hdf
from .reading import Loaded, Reading, column_numbers, parse_spec
from .tables import parse_table

log = logging.getLogger("gpucg")
NUMPY, HDF, MATLAB, PARQUET = b"\x93NUMPY", b"\x89HDF", b"MATLAB ", b"PAR1\x15"  # how such files begin
TIFF = b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"
BINARY = NUMPY, HDF, MATLAB + b"5", MATLAB + b"7.3", PARQUET, *TIFF


def read_file(
    spec: str | os.PathLike[str],
    how: Reading | None = None,
    quietly: bool = False,
    settled: Mapping[str, Any] | None = None,
) -> Loaded:
    """A file's numbers. `spec` is the file, and what `parse_spec` takes after it. What was read goes to the log.

    What an earlier reading `settled` makes this one take the same table.
    """
    path, how = parse_spec(os.fspath(spec), how or Reading())
    note_read(path)
    how = replace(how, columns=how.instead, transpose=False) if how.instead else how
    how = replace(how, **settled or {})
    try:
        found = _by_its_kind(path, how)
    except (ValueError, EOFError, zipfile.BadZipFile) as error:
        raise ValueError(str(error) if path.name in str(error) else f"{path.name}: {error}") from None
    values, notes = found.values, found.notes
    if values.dtype.kind not in "biuf":
        raise ValueError(f"{path.name} must hold real numbers, not {values.dtype}")
    if type(values) is np.ndarray and (missing := np.count_nonzero(values != values)):
        notes += (f"{missing:,} missing value{'s are' if missing > 1 else ' is'} NaN",)
    found = replace(found.turned(), notes=(*notes, "transposed")) if how.transpose else replace(found, notes=notes)
    telling = found.names or found.labels or len(found.notes) > 1
    if not quietly:
        log.log(logging.INFO if telling else logging.DEBUG, "read %s: %s", spec, found.describe())
    return found


def opened(source: Any, how: Reading | None = None) -> Any:
    return read_file(source, how) if isinstance(source, str | os.PathLike) else source


def labels_of(source: Any) -> list[str] | None:
    """Those of a table's rows. A DataFrame's index is none if it merely counts."""
    if isinstance(source, Loaded):
        return source.labels
    named_rows = is_pandas(source) and source.ndim == 2 and not np.array_equal(source.index, np.arange(len(source)))
    return [str(label) for label in source.index] if named_rows else None


def left_in_place(name: str, source: Any) -> Any:
    """A user's array or file, checked, and left on disk if it is there."""
    source = opened(source)
    source = source.values if isinstance(source, Loaded) else source
    if hasattr(source, "read_direct"):  # an HDF5 dataset, whose slices are NumPy's
        check_real(name, source.dtype)
        return source
    return real_array(name, source)


def _by_its_kind(path: Path, how: Reading) -> Loaded:
    """Its first bytes tell, whatever its name says."""
    with path.open("rb") as file:
        magic = file.read(16)
        members = zipfile.ZipFile(file).namelist() if magic.startswith((b"PK\3\4", b"PK\5\6")) else None
    if members and "xl/workbook.xml" in members:
        return formats.from_workbook(path, how)
    if (how.table or how.lines) and (members is not None or magic.startswith(BINARY)):
        raise ValueError("table and lines are for text and workbooks, and this file is neither")
    if magic.startswith(b"\xd0\xcf\x11\xe0") or (members and {"content.xml", "xl/workbook.bin"} & {*members}):
        raise ValueError("workbooks are read only as .xlsx without a password; save it as that, or as CSV")
    if members is not None:
        return _picked(Loaded(_from_archive(path, how.member)), how)
    if magic.startswith(MATLAB + b"7.3"):  # HDF5, with the axes in reverse
        return _picked(Loaded(_from_hdf(path, how.member)[()].T), how)
    if magic.startswith(MATLAB + b"5"):
        return _picked(formats.from_matlab(path, how.member), how)
    if magic.startswith(HDF) or path.suffix.lower() in (".h5", ".hdf5"):
        return _picked(Loaded(_from_hdf(path, how.member)), how)
    how = replace(how, columns=how.instead or how.member or how.columns)
    if magic.startswith(NUMPY):
        return _picked(Loaded(np.load(path, mmap_mode="r")), how)
    if magic.startswith(TIFF):
        return _picked(formats.from_tiff(path), how)
    if magic.startswith(PARQUET):
        return formats.from_parquet(path, how)
    packer = next((name for mark, name in formats.PACKERS.items() if magic.startswith(mark)), None)
    content = formats.unpack(path, packer) if packer else path.read_bytes()
    if content.startswith(NUMPY):
        return _picked(Loaded(np.load(io.BytesIO(content))), how)
    return parse_table(decoded(content, path.name), how)


def _picked(found: Loaded, how: Reading) -> Loaded:
    """For an array with no names."""
    if not how.columns:
        return found
    if len(found.values.shape) != 2:
        raise ValueError(f"it has shape {found.values.shape}, and so no columns to pick")
    columns = column_numbers(how.columns, [""] * found.values.shape[1])
    return replace(found, values=np.asarray(found.values)[:, columns], column_numbers=[k + 1 for k in columns])


def _from_hdf(path: Path, member: str | None) -> Any:
    file, names = open_hdf(path), []
    file.visititems(lambda name, item: names.append(name) if hasattr(item, "dtype") else None)
    dataset = file[formats.member(path, member, names)]
    for source in files_of(dataset):  # a virtual or linked dataset has its numbers in other files
        note_read(Path(source))
    return dataset


def _from_archive(path: Path, member: str | None) -> Any:
    with zipfile.ZipFile(path) as archive:
        names = [name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")]
        entry = archive.getinfo(formats.member(path, member, names) + ".npy")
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
