"""Files that their own libraries read: packed text, workbooks, Parquet, MATLAB's and TIFF."""

import contextlib
import datetime
import importlib
import math
import os
import shlex
import zipfile
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..base.names import choose
from ..base.resources import readable, require
from ..base.text import plain
from ..base.threads import warnings_ignored
from .blocks import without_margin
from .cells import Row
from .choosing import blocks_to_read, choose_block
from .grid import find_grid
from .reading import Loaded, Reading, column_numbers

UNPACK_LIMIT = 10**9  # bytes
PACKERS = {b"\x1f\x8b": "gzip", b"BZh": "bz2", b"\xfd7zXZ": "lzma"}
EXTRA = "tables"


def check_unpacked(size: float) -> None:
    text = os.environ.get("GPUCG_UNPACK_LIMIT", str(UNPACK_LIMIT))
    try:
        limit = float(text)
    except ValueError:
        raise ValueError(f"GPUCG_UNPACK_LIMIT must be a number of bytes, not {text!r:.40}") from None
    if size > limit:
        raise ValueError(
            f"it unpacks to more than the limit of {readable(limit)}; save it as .npy or HDF5, which are streamed, or"
            " raise GPUCG_UNPACK_LIMIT"
        )


def member(path: Path, asked: str | None, names: Sequence[str], kind: str = "array") -> str:
    if not names:
        raise ValueError(f"it holds no {kind} of numbers")
    if asked is None and len(names) > 1:
        spec = shlex.quote(f"{path.name}:{names[0]}")
        flag = f"--sheet {shlex.quote(names[0])} or " * (kind == "sheet")
        raise ValueError(f"{path.name} holds {', '.join(names[:12])}; name one, as in {flag}{spec}")
    wanted = names[0] if asked is None else asked.strip("/")
    return wanted if wanted in names else choose(kind, wanted, names)


@contextlib.contextmanager
def read_by(kind: str) -> Iterator[None]:
    """Libraries raise errors of every kind at a damaged file, and warn of what does not concern numbers."""
    try:
        with warnings_ignored():
            yield
    except (ImportError, MemoryError):
        raise
    except Exception as error:
        raise ValueError(f"it cannot be read as {kind}, and may be damaged or cut short ({error!s:.100})") from None


def unpack(path: Path, packer: str) -> bytes:
    """The size is counted as it unpacks, since the file's own word for it can be wrong."""
    if packer == "gzip" and path.stat().st_size > 18:
        with path.open("rb") as file:
            file.seek(-4, os.SEEK_END)
            told = int.from_bytes(file.read(), "little")
        check_unpacked(told if told <= 1100 * path.stat().st_size and told > 500 * path.stat().st_size else 0)
    parts, size = [], 0
    with importlib.import_module(packer).open(path) as file:
        while True:
            with read_by(packer):
                parts.append(file.read(2**22))
            check_unpacked(size := size + len(parts[-1]))
            if not parts[-1]:
                return b"".join(parts)


def from_workbook(path: Path, how: Reading) -> Loaded:
    with zipfile.ZipFile(path) as archive:
        check_unpacked(sum(entry.file_size for entry in archive.infolist()))
    with _workbook(path, computed=True) as book:
        with read_by("a workbook"):
            filled = [sheet.title for sheet in book.worksheets if any(map(_has_number, _cells_of(sheet)))]
        titles, asked = [sheet.title for sheet in book.worksheets], how.sheet
        is_sheet = (how.member or "").casefold() in map(str.casefold, titles)
        if how.member and (is_sheet or (len(filled) > 1 and not asked)):
            asked = how.member
        elif how.member:
            how = replace(how, columns=how.instead or how.member)
        title = member(path, asked, titles if asked else filled or titles[:1], "sheet")
        with read_by("a workbook"):
            table = [[_text(cell) for cell in cells] for cells in _cells_of(book[title])]
    width, rows = max(map(len, table), default=0), list[Row]()
    _check_computed(path, title, table)
    for line, cells in enumerate(table, 1):
        if any(cells):
            own = [cell if isinstance(cell, str) else repr(cell) for cell in cells] + [""] * (width - len(cells))
            row = Row.of(line, own, how.decimal or ".", spaced=bool(rows) and rows[-1].line < line - 1)
            row.values[: len(cells)] = [
                old if isinstance(new, str) else float(new) for old, new in zip(row.values, cells, strict=False)
            ]
            rows.append(row)
    if not rows:
        raise ValueError(f"its sheet {title!r:.40} is empty")
    first, last = how.lines or (1, len(table))
    rows = without_margin([row for row in rows if row.line <= last] or rows[:1])
    grid = find_grid(*choose_block(blocks_to_read(rows, how), how), how=how)
    found = grid.whole(row.line for row in rows if row.line >= first)
    return replace(found, notes=(f"sheet {title!r:.40}", *found.notes), settled={"first_line": grid.lines[0]})


@contextlib.contextmanager
def _workbook(path: Path, computed: bool) -> Iterator[Any]:
    openpyxl = require("openpyxl", EXTRA)
    with path.open("rb") as file:
        with read_by("a workbook"):
            book = openpyxl.load_workbook(file, read_only=True, data_only=computed)
        yield book


def _cells_of(sheet: Any) -> Iterator[tuple[Any, ...]]:
    sheet.reset_dimensions()  # many programs state them wrongly
    return sheet.iter_rows(values_only=True)  # type: ignore[no-any-return]


def _has_number(cells: Sequence[Any]) -> bool:
    return any(type(cell) in (int, float) for cell in cells)


class _Number(float):
    """True even at zero, as a cell that is filled."""

    def __bool__(self) -> bool:
        return True

    def __repr__(self) -> str:
        return float.__repr__(self).removesuffix(".0")


def _text(cell: Any) -> Any:
    if type(cell) in (int, float):
        return _Number(cell)
    midnight = isinstance(cell, datetime.datetime) and cell.time() == datetime.time()
    return "" if cell is None else plain(str(cell.date() if midnight else cell)).strip()


def _check_computed(path: Path, title: str, table: Sequence[Sequence[Any]]) -> None:
    """A program that writes formulas may store no values for them, and those would pass for empty cells."""
    if all(map(all, table)):
        return
    with _workbook(path, computed=False) as book:
        for line, (values, cells) in enumerate(zip(table, _cells_of(book[title]), strict=False), 1):
            if any(
                not value and str(cell).startswith("=") and '""' not in cell
                for value, cell in zip(values, cells, strict=False)
            ):
                raise ValueError(f"line {line}: a formula has no stored value; open the workbook and save it again")


def from_parquet(path: Path, how: Reading) -> Loaded:
    parquet, arrow = require("pyarrow.parquet", EXTRA), require("pyarrow", EXTRA)
    with read_by("Parquet"):
        file = parquet.ParquetFile(path)
    schema, sizes = file.schema_arrow, file.metadata
    groups = sum(sizes.row_group(k).total_byte_size for k in range(sizes.num_row_groups))
    if (size := max(groups, 8 * sizes.num_rows * sizes.num_columns)) > 4 * path.stat().st_size:
        check_unpacked(size)
    kinds = (
        arrow.types.is_integer,
        arrow.types.is_floating,
        arrow.types.is_decimal,
        arrow.types.is_boolean,
        arrow.types.is_null,
    )
    index = [name for name in (schema.pandas_metadata or {}).get("index_columns", ()) if isinstance(name, str)]
    labels = [k for k, own in enumerate(schema) if own.name in index or not any(kind(own.type) for kind in kinds)]
    if how.labels:
        labels = [] if how.labels.lower() == "none" else column_numbers(how.labels, schema.names)
    columns = column_numbers(how.columns, schema.names) if how.columns else range(len(schema))
    columns = [k for k in columns if k not in labels or schema.names[k] == how.columns]
    for k in (k for k in columns if not any(kind(schema[k].type) for kind in kinds)):
        raise ValueError(f"column {schema.names[k]!r:.40} holds {schema[k].type}, not numbers")
    if not columns:
        raise ValueError("it has no column of numbers")
    with read_by("Parquet"):
        table = file.read()
        values = np.column_stack([table[k].cast(arrow.float64(), safe=False).to_numpy() for k in columns])
    texts = [
        " ".join(str(part) for part in own if part is not None)
        for own in zip(*(table[k].to_pylist() for k in labels), strict=True)
    ]
    notes = [f"the labels are column {' and '.join(f'{schema.names[k]!r:.30}' for k in labels)}"] * bool(labels)
    return Loaded(
        values,
        [schema.names[k] for k in columns],
        texts or None,
        tuple(notes),
        labels_name=" ".join(schema.names[k] for k in labels),
        column_numbers=[k + 1 for k in columns],
    )


def from_matlab(path: Path, asked: str | None) -> Loaded:
    """Up to version 7. Later ones are HDF5."""
    from scipy import io

    with read_by("a .mat file"):
        listed = {name: (shape, kind) for name, shape, kind in io.whosmat(path)}
    numeric = [name for name, (_, kind) in listed.items() if kind in ("double", "single", "logical") or "int" in kind]
    if asked in listed and asked not in numeric:
        raise ValueError(f"{asked} is a {listed[asked][1]}; save its numbers as a plain matrix")
    name = member(path, asked, numeric)
    if (size := 8 * math.prod(listed[name][0])) > 8 * path.stat().st_size:
        check_unpacked(size)
    with read_by("a .mat file"):
        return Loaded(io.loadmat(path, variable_names=[name])[name], notes=(f"variable {name!r:.40}",))


def from_tiff(path: Path) -> Loaded:
    """A plain stack stays on disk."""
    tifffile = require("tifffile", EXTRA)
    with read_by("TIFF"), tifffile.TiffFile(path) as file:
        series, pages = file.series, len(file.pages)
        shapes, size, plain_bytes = (
            {own.shape for own in series},
            sum(own.nbytes for own in series),
            series[0].dataoffset,
        )
    if len(shapes) > 1:
        raise ValueError("its pictures differ in size")
    check_unpacked(size * (size > path.stat().st_size))
    with read_by("TIFF"):
        if len(series) > 1:  # each page was written by itself
            values = tifffile.imread(path, key=range(pages))
        else:
            values = tifffile.imread(path) if plain_bytes is None else tifffile.memmap(path, mode="r")
    if series[0].axes.endswith("S") and pages > 1:
        raise ValueError("its pictures are in colour; save one channel")
    coloured = "S" in series[0].axes
    notes = ("it is one picture in colour",) * coloured
    return Loaded(values, notes=notes, frames=values.ndim > 2 and not series[0].axes.endswith("S"))
