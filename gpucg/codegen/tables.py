"""What generated code finds in tables that are filled at run time.

Sizes and the objective's numbers go there, so one source serves every size once loops take over.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

from ..graph import Node
from ..graph.maps import SHORT, Table
from . import program as ir
from .indices import Index
from .liveness import scratch_offsets

TABLE_LIMIT = 160  # entries per table; kernel arguments are limited to 4 KB
PADDING = 16  # elements; keeps vectors aligned
LARGE, MOST_LARGE = 2**16, 32  # so many arrays of this length are not copied into the pool


def padded(size: int) -> int:
    return -(-size // PADDING) * PADDING


def literal(value: float) -> str:
    if math.isfinite(value):
        return f"real({value!r})"
    return "not_a_number()" if math.isnan(value) else "infinity()" if value > 0 else "-infinity()"


@dataclass
class Itinerary:
    """The staged passes that a step usually makes, by number and in order. It repeats them `count` times."""

    count: int = 1
    passes: list["int | Itinerary"] = field(default_factory=list)

    def __iter__(self) -> Iterator[int]:
        for _ in range(self.count if self.distinct() else 0):
            for entry in self.passes:
                yield from entry if isinstance(entry, Itinerary) else (entry,)

    def distinct(self) -> list[int]:
        """Each of its passes once."""
        return [k for entry in self.passes for k in (entry.distinct() if isinstance(entry, Itinerary) else (entry,))]


@dataclass
class Code:
    """Source text, and what its tables must hold."""

    text: str = ""
    numbers: list[str | float] = field(default_factory=list)  # a parameter's name, or a value
    sizes: list[int] = field(default_factory=list)
    arrays: dict[Node, int] = field(default_factory=dict)  # where each starts in the pool
    large: list[Node] = field(default_factory=list)
    indices: dict[Table, int] = field(default_factory=dict)
    state: list[str] = field(default_factory=list)
    rows: int = 0
    scratch: int = 0
    lasting: int = 0  # the first part of scratch, which a lane keeps between steps
    aside: int = 0  # numbers, which a packed lane keeps after its data, and any other at the end of its scratch
    kept: int = 1  # the most temporaries that a routine needs again after a pass
    passes: list[int] = field(default_factory=list)  # the trips that each makes
    itinerary: Itinerary = field(default_factory=Itinerary)
    width: int = 1  # the most values that enter or leave a pass
    serial: bool = False  # whether some of its work is one worker's alone
    staged_sums: bool = False  # whether it needs kernels/stages.h
    counters: int = 1  # the deepest nest of `Repeat`s


class Tables:
    """With `fixed`, sizes are compiled in."""

    def __init__(self, program: ir.Program, fixed: bool) -> None:
        self.fixed, self.code = fixed, Code(state=program.state)
        code, self.first_row = self.code, {}
        for name, count in sorted(program.rows.items(), key=lambda item: (item[0] != "x", item[1] > 1)):
            self.first_row[name], code.rows = code.rows, code.rows + count
        self.first_scratch, code.scratch = scratch_offsets(program, int if fixed else padded)
        lasting = (self.first_scratch[name] + size for name, size in program.scratch.items() if isinstance(name, str))
        code.lasting = max(lasting, default=0)
        self.n, self.first_aside, self.cached = program.n, {}, False
        for name, count in program.aside.items():
            self.first_aside[name] = code.aside + code.scratch * (not fixed)
            code.aside += padded(count * program.n) if not fixed else count * program.n
        code.scratch += code.aside * (not fixed)
        self.pool = self.index_pool = 0

    def size(self, value: int) -> str:
        if self.fixed or abs(value) <= SHORT or len(self.code.sizes) >= TABLE_LIMIT:
            return str(value)
        self.code.sizes.append(value)
        return f"p.size[{len(self.code.sizes) - 1}]"

    def number(self, key: str | float) -> str:
        numbers = self.code.numbers
        if key not in numbers:
            if isinstance(key, float) and len(numbers) >= TABLE_LIMIT:
                return literal(key)
            numbers.append(key)
        return f"p.number[{numbers.index(key)}]"

    def row(self, place: ir.Place) -> Index:
        return place.row.shifted(self.first_row[place.name])

    def pointer(self, place: ir.Place) -> str:
        """To anything but a row."""
        code, name = self.code, place.name
        if place.kind == "scratch":
            return f"c.scratch({self.size(self.first_scratch[name])})"
        if place.kind in ("data", "port"):
            return f"c.data({name})" if place.kind == "data" else f"c.data(port_{name})"
        if place.kind == "aside":
            start = self.size(self.first_aside[name])
            return f"c.{'aside' if self.fixed else 'scratch'}({start})"
        if name not in code.large and name.size >= LARGE and len(code.large) < MOST_LARGE:
            code.large.append(name)
        if name in code.large:
            return f"p.large[{code.large.index(name)}]"
        if name not in code.arrays:
            code.arrays[name], self.pool = self.pool, self.pool + padded(name.size)
        return f"(p.arrays + {self.size(code.arrays[name])})"

    def positions(self, table: Table) -> str:
        if table not in self.code.indices:
            self.code.indices[table], self.index_pool = self.index_pool, self.index_pool + table.size
        return f"(p.indices + {self.size(self.code.indices[table])})"
