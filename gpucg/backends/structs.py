"""Records that the host and a kernel share, each defined once for both."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np


class Field(NamedTuple):
    """A member of a struct that the host fills in. With `target`, a pointer to that type."""

    name: str
    type: str = "Size"
    target: bool = False
    length: int | None = None


def pointers(type: str, names: str) -> list[Field]:
    return [Field(name, type, True) for name in names.split()]


class Struct:
    """One definition for a C struct and the NumPy record that fills it."""

    def __init__(self, name: str, fields: list[Field], real: np.dtype) -> None:
        self.name, self.fields = name, {field.name: field for field in fields}
        self.types = {
            "real": real,
            "Size": np.dtype(np.int64),
            "unsigned long long": np.dtype(np.uint64),
            "int": np.dtype(np.int32),
            "signed char": np.dtype(np.int8),
        }
        members = [
            (f.name, np.uint64 if f.target else self.types[f.type], () if f.length is None else (f.length,))
            for f in fields
        ]
        self.dtype = np.dtype(members, align=True)

    def declaration(self) -> str:
        members = [
            f"  {f.type}{'*' * f.target} {f.name}{'' if f.length is None else f'[{f.length}]'};"
            for f in self.fields.values()
        ]
        check = (
            f'static_assert(sizeof({self.name}) == {self.dtype.itemsize}, "the host lays {self.name} out otherwise");'
        )
        return "\n".join([f"struct {self.name} {{", *members, "};", check])

    def fill(self, values: Mapping[str, Any], address: Callable[[Any], int]) -> np.ndarray:
        """Kernels take raw bytes on trust, so every array's type and order is checked here."""

        def pointer(field: Field, array: Any) -> int:
            if not array.flags.c_contiguous or array.dtype != self.types.get(field.type, array.dtype):
                raise TypeError(f"{field.name} must be a C-contiguous array of {field.type}")
            return address(array)

        record = np.zeros(1, self.dtype)
        for name, value in values.items():
            field = self.fields[name]
            if field.length is None:
                record[name] = pointer(field, value) if field.target else value
            else:
                record[name][0, : len(value)] = [pointer(field, array) for array in value] if field.target else value
        return record


JOB = [
    *map(Field, ("lanes", "n", "x0_stride", "stop", "batch", "slot_count", "part_count", "trace_width", "trace_every")),
    *map(Field, ("resuming", "launched_pass", "memory_size", "rows", "rows_start", "row_stride", "scratch_start")),
    *pointers("real", "x0 x fun grad_norm memory parts trace"),
    *pointers("Size", "next live trace_rows trace_lane"),
    *pointers("int", "nit nfev"),
    *pointers("signed char", "status trace_lanes"),
    *pointers("void", "slots"),
]

# The types of data that a packed CPU kernel converts as it reads them, with their names in C.
_C_NAMES = {"u1": "unsigned char", "u2": "unsigned short", "i2": "short", "i4": "int", "i8": "long long"}
_C_NAMES |= {"f4": "float", "f8": "double"}
_TYPE_CODES = {np.dtype(name): code for code, name in enumerate(_C_NAMES, 1)}
_CODES = len(_TYPE_CODES) + 1  # with zero, which no type has


def row_types_declaration() -> list[str]:
    """The lines of C by which a kernel reads a `row_format`."""
    cases = " ".join(f"X({_TYPE_CODES[np.dtype(name)]}, {c_name})" for name, c_name in _C_NAMES.items())
    return [f"#define ROW_TYPES(X) {cases}", f"enum {{ TYPE_CODES = {_CODES} }};"]


def row_format(rows: np.ndarray) -> int:
    """The type of these rows and the stride along each, as one number; or zero if no kernel can read them in place."""
    if rows.dtype not in _TYPE_CODES or not rows.flags.aligned:
        return 0
    if rows.flags.c_contiguous:
        return _TYPE_CODES[rows.dtype] + _CODES
    if rows.ndim != 2 or any(stride < 0 or stride % rows.itemsize for stride in rows.strides):
        return 0
    return _TYPE_CODES[rows.dtype] + _CODES * (rows.strides[1] // rows.itemsize)


# A staged job's `launched_pass` is the number of a pass, or one of these.
ANY_PASS, OTHER_PASSES = 0, -1

# How far a team's slot has come. `pass` is what a staged one waits for the host to run, or zero.
PROGRESS = Struct(
    "Progress", [*map(Field, ("lane_after", "steps", "trace_row", "pass", "phase", "line"))], np.dtype(float)
)
