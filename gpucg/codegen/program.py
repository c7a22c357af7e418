"""One lane's program: statements on scalars, and passes over vectors.

Scalar expressions are graph nodes of size one, with these further leaves:

    param     a number given at run time, by name
    constant  a number of the objective's, also given at run time
    state     a scalar that the lane keeps between steps
    temp      a value fixed by an earlier statement
    load      an element in memory;  lookup: an element whose position is in an index table
    position  an index as a number

and `loop`, which reduces its argument over K.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from ..graph import nodes as graph
from ..graph.nodes import Node


class Index(NamedTuple):
    """`offset + j·J + k·K`, where J counts through a pass and K through a sequential loop."""

    offset: int = 0
    j: int = 0
    k: int = 0

    def plus(self, other: "Index") -> "Index":
        return Index(self.offset + other.offset, self.j + other.j, self.k + other.k)

    def shifted(self, by: int) -> "Index":
        return Index(self.offset + by, self.j, self.k)

    def times(self, factor: int) -> "Index":
        return Index(self.offset * factor, self.j * factor, self.k * factor)

    @property
    def fixed(self) -> bool:
        return not (self.j or self.k)


EACH = Index(0, 1)


class Place(NamedTuple):
    """Memory: a `row` of length n, `scratch`, a shared `array`, the lane's `data`, or `indices`."""

    kind: str
    name: Any
    row: Index = Index()

    @property
    def whole(self) -> tuple[str, Any]:
        return self.kind, self.name


def load(place: Place, index: Index) -> Node:
    return graph.make("load", attr=(place, index))


def constant(value: float) -> Node:
    """A number that may differ from call to call. Only the likes of 0, 1 and 2 are compiled in."""
    plain = not math.isfinite(value) or (abs(value) <= 4 and value % 0.5 == 0)
    return graph.const(value) if plain else graph.make("constant", attr=float(value))


def position(index: Index) -> Node:
    return constant(index.offset) if index.fixed else graph.make("position", attr=index)


def param(name: str) -> Node:
    return graph.make("param", attr=name)


class Store(NamedTuple):
    """`place[len(values)·J + r] = values[r]`."""

    place: Place
    values: tuple[Node, ...]


class Term(NamedTuple):
    """`total ⊕= value`. Beside `ops.IDENTITY`'s operations, `peak` is the largest magnitude."""

    total: Node
    op: str
    value: Node


class Span(NamedTuple):
    """One loop over J. All loads come before all stores."""

    start: int
    stop: int
    stores: tuple[Store, ...]
    terms: tuple[Term, ...]

    def values(self) -> list[Node]:
        return [v for store in self.stores for v in store.values] + [term.value for term in self.terms]


@dataclass(frozen=True)
class Let:
    temp: Node
    value: Node


@dataclass(frozen=True)
class Set:
    name: str
    value: Node


@dataclass(frozen=True)
class Put:
    """Writes to single elements."""

    writes: tuple[tuple[Place, Index, Node], ...]


@dataclass(frozen=True)
class Pass:
    spans: tuple[Span, ...]


@dataclass(frozen=True)
class Scan:
    place: Place
    size: int
    reverse: bool


@dataclass(frozen=True)
class Move:
    """`target` takes the contents of `source`, which is left undefined."""

    target: Place
    source: Place


@dataclass(frozen=True)
class When:
    condition: Node
    body: tuple["Statement", ...]


@dataclass(frozen=True)
class Repeat:
    """Runs the body for K = 0 … count − 1."""

    count: int
    body: tuple["Statement", ...]


@dataclass(frozen=True)
class Evaluate:
    """The objective at `point`: its value, its gradient, and sums that may read that gradient."""

    point: Node
    value: Node
    gradient: Place
    terms: tuple[Term, ...]
    hessian: tuple[Node, ...] = ()  # temporaries for its lower triangle, row by row


Statement = Let | Set | Put | Pass | Scan | Move | When | Repeat | Evaluate
Block = tuple[Statement, ...]


@dataclass(frozen=True, eq=False)
class Program:
    n: int
    routines: dict[str, Block]
    sizes: dict[tuple[str, Any], int] = field(default_factory=dict)  # rows of a bank; length of scratch

    def statements(self) -> Iterator[Statement]:
        return flatten(s for block in self.routines.values() for s in block)

    @property
    def rows(self) -> dict[str, int]:
        return {name: count for (kind, name), count in self.sizes.items() if kind == "row"}

    @property
    def scratch(self) -> dict[Any, int]:
        return {name: size for (kind, name), size in self.sizes.items() if kind == "scratch"}

    @property
    def state(self) -> list[str]:
        return list(dict.fromkeys(s.name for s in self.statements() if isinstance(s, Set)))


def flatten(block: Iterable[Statement]) -> Iterator[Statement]:
    for statement in block:
        yield statement
        if isinstance(statement, When | Repeat):
            yield from flatten(statement.body)


def inputs(statement: Statement) -> list[Node]:
    match statement:
        case Let() | Set():
            return [statement.value]
        case Put():
            return [value for _, _, value in statement.writes]
        case Pass():
            return [value for span in statement.spans for value in span.values()]
        case When():
            return [statement.condition]
        case Evaluate():
            return [statement.point, *(term.value for term in statement.terms)]
    return []


def prune(program: Program, wanted: Iterable[tuple[str, Any]]) -> Program:
    """Drop every scalar, sum and vector on which the `wanted` state and memory do not depend."""
    live: set[Any] = set(wanted)
    seen: set[Node] = set()

    def keep(block: Block) -> Block:
        kept = []
        for statement in reversed(block):
            needed = _needed(statement, live, keep)
            if needed is None:
                continue
            kept.append(needed)
            if isinstance(needed, Move):
                live.add(needed.source.whole)
            for node in graph.walk(inputs(needed), seen):
                seen.add(node)
                if node.op in ("load", "lookup"):
                    live.add(node.attr[0].whole)
                elif node.op in ("state", "temp"):
                    live.add(node if node.op == "temp" else ("state", node.attr))
        return tuple(reversed(kept))

    while True:
        before = len(live)
        routines = {name: keep(block) for name, block in program.routines.items()}
        if len(live) == before:
            return Program(program.n, routines, {k: v for k, v in program.sizes.items() if k in live})


def _needed(statement: Statement, live: set[Any], keep: Any) -> Statement | None:
    """The part of a statement that has a live result."""
    match statement:
        case Let():
            return statement if statement.temp in live else None
        case Set():
            return statement if ("state", statement.name) in live else None
        case Scan():
            return statement if statement.place.whole in live else None
        case Move():
            return statement if statement.target.whole in live else None
        case Put():
            writes = tuple(write for write in statement.writes if write[0].whole in live)
            return Put(writes) if writes else None
        case Pass():
            spans = [
                span._replace(
                    stores=tuple(store for store in span.stores if store.place.whole in live),
                    terms=tuple(term for term in span.terms if term.total in live),
                )
                for span in statement.spans
            ]
            spans = [span for span in spans if span.stores or span.terms]
            return Pass(tuple(spans)) if spans else None
        case Evaluate():
            live.add(statement.gradient.whole)
            return replace(statement, terms=tuple(term for term in statement.terms if term.total in live))
    body = keep(statement.body)
    return replace(statement, body=body) if body else None
