"""One lane's program: statements on scalars, and passes of loops over arrays.

Scalar expressions are graph nodes of size one, with these further leaves:

    param     a number given at run time, by name
    constant  a number of the objective's, also given at run time
    state     a scalar that the lane keeps between steps
    temp      a value fixed by an earlier statement
    load      an element in memory
    position  an index as a number

and `fold`, which reduces its argument along an `Axis`.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

from .. import graph
from ..graph import Node
from .indices import Index, index_of

ELEMENT = "j0"  # the counter of a pass over vectors
EACH = index_of(ELEMENT)

Memory = tuple[str, Any]


class Place(NamedTuple):
    """Memory: a `row` of length n, `scratch`, the lane's `data`, or an `array` that all lanes share. A vector that is
    `aside` is a row that never takes registers, and a `port` is one that the host reads or writes.

    An array's name is the fixed node whose value it holds. Scratch with a number for its name lasts
    for one evaluation.
    """

    kind: str
    name: Any
    row: Index = Index()

    @property
    def whole(self) -> Memory:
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


def at_index(vector: Node, index: Index) -> Node:
    """A vector expression at one element."""
    return graph.substitute(vector, lambda leaf: load(leaf.attr[0], index) if leaf.op == "load" else None)


class Axis(NamedTuple):
    counter: str
    start: Index
    stop: Index
    trips: int  # on average, where the bounds vary


def axis(counter: str, start: int, stop: int) -> Axis:
    return Axis(counter, Index(start), Index(stop), stop - start)


class Fold(NamedTuple):
    op: str
    axis: Axis


class Store(NamedTuple):
    """`place[at + r] = values[r]`; or `+=`."""

    place: Place
    at: Index
    values: tuple[Node, ...]
    add: bool = False


class Term(NamedTuple):
    """`total ⊕= value`. Beside `ops.IDENTITY`'s operations, `peak` is the largest magnitude."""

    total: Node
    op: str
    value: Node


class Loop(NamedTuple):
    """Each trip runs the inner `loops`, or else computes all terms and stores and then makes them.

    Trips may run in any order and at once, except those that add to memory. `vector` says whether
    a vector's elements are this loop's trips or those of its innermost folds. A `tile`'s inner loops
    read what the ones before them wrote.
    """

    axis: Axis
    loops: tuple["Loop", ...] = ()
    stores: tuple[Store, ...] = ()
    terms: tuple[Term, ...] = ()
    vector: Literal["trips", "folds"] | None = None
    tile: bool = False
    condition: Node | None = None
    ahead: tuple[str, int] | None = None  # its loads will soon be made again, so many trips further along a counter

    def nest(self) -> Iterator["Loop"]:
        yield self
        for loop in self.loops:
            yield from loop.nest()

    def values(self) -> list[Node]:
        own = [*(value for store in self.stores for value in store.values), *(term.value for term in self.terms)]
        return [*filter(None, [self.condition]), *own, *(value for loop in self.loops for value in loop.values())]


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
    """Writes to single elements. All values are computed first."""

    stores: tuple[Store, ...]


@dataclass(frozen=True)
class Pass:
    loops: tuple[Loop, ...]

    def nest(self) -> Iterator[Loop]:
        return (inner for loop in self.loops for inner in loop.nest())


def sweep(n: int, stores: Iterable[tuple[Place, Node]], terms: tuple[Term, ...] = ()) -> Pass:
    """A pass over vectors of length n."""
    writes = tuple(Store(place, EACH, (value,)) for place, value in stores)
    return Pass((Loop(axis(ELEMENT, 0, n), (), writes, terms, "trips"),))


@dataclass(frozen=True)
class RunningSum:
    """In place, along each row."""

    place: Place
    rows: int
    length: int
    reverse: bool


@dataclass(frozen=True)
class Factor:
    """One of `factoring.ROUTINES`, in place, on a stack of matrices."""

    place: Place
    routine: str
    shape: tuple[int, ...]


@dataclass(frozen=True)
class Move:
    """`target` takes the contents of `source`, which is left undefined."""

    target: Place
    source: Place


@dataclass(frozen=True)
class When:
    condition: Node
    body: tuple["Statement", ...]
    rare: bool = False  # so its code should be small, and out of the way


@dataclass(frozen=True)
class Repeat:
    """Runs the body in order, for `counter` = 0 … count − 1."""

    counter: str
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
    stored: Node | None = None  # what is kept in the gradient's place; like the sums, it reads the gradient itself


@dataclass(frozen=True)
class Precondition:
    """`target` takes what the preconditioner makes of `source`, and sums may read that."""

    source: Node
    target: Place
    terms: tuple[Term, ...]


Statement = Let | Set | Put | Pass | RunningSum | Factor | Move | When | Repeat | Evaluate | Precondition
Block = tuple[Statement, ...]


@dataclass(frozen=True, eq=False)
class Program:
    n: int
    routines: dict[str, Block]
    sizes: dict[Memory, int] = field(default_factory=dict)  # rows of a bank; length of scratch

    def statements(self) -> Iterator[Statement]:
        return flatten(s for block in self.routines.values() for s in block)

    @property
    def rows(self) -> dict[str, int]:
        return {name: count for (kind, name), count in self.sizes.items() if kind == "row"}

    @property
    def aside(self) -> dict[str, int]:
        return {name: count for (kind, name), count in self.sizes.items() if kind == "aside"}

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
            return [value for store in statement.stores for value in store.values]
        case Pass():
            return [value for loop in statement.loops for value in loop.values()]
        case When():
            return [statement.condition]
        case Evaluate():
            return [statement.point, *filter(None, [statement.stored]), *(term.value for term in statement.terms)]
        case Precondition():
            return [statement.source, *(term.value for term in statement.terms)]
    return []


def written(statement: Statement) -> set[Memory]:
    match statement:
        case Put():
            return {store.place.whole for store in statement.stores}
        case Pass():
            return {store.place.whole for loop in statement.nest() for store in loop.stores}
        case RunningSum() | Factor():
            return {statement.place.whole}
    return set()


def loads(roots: Iterable[Node]) -> list[tuple[Place, Index]]:
    return [node.attr for node in graph.walk(roots) if node.op == "load"]


class Counters(dict[Node, frozenset[str]]):
    """The counters that each expression changes with."""

    def __missing__(self, root: Node) -> frozenset[str]:
        for node in graph.walk([root], self):
            found: frozenset[str] = frozenset().union(*(self[arg] for arg in node.args))
            if node.op == "load":
                found = node.attr[1].counters | node.attr[0].row.counters
            elif node.op == "position":
                found = node.attr.counters
            elif node.op == "fold":
                found = found - {node.attr.axis.counter} | node.attr.axis.start.counters | node.attr.axis.stop.counters
            self[node] = found
        return self[root]
