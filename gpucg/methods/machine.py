"""Records a lane's program from Python that reads like the mathematics.

Scalars and vectors are both traced numbers: a vector stands for its element at the position that
a pass has reached. A scalar is read when the Python reads it; a vector when a pass runs.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from .. import graph
from ..codegen import program as ir
from ..codegen.indices import Index, index_of
from ..codegen.program import EACH, Place
from ..graph import Node
from ..tracing.symbolic import lift
from ..tracing.tracer import Traced, elementwise

Value = Any  # a traced or plain number
Sum = tuple[str, Value]  # an operation, and the vector that it reduces


def fma(a: Value, b: Value, c: Value) -> Value:
    """`a·b + c`, rounded the same way wherever it appears."""
    return elementwise(lambda *args: graph.apply("fma", *args), a, b, c)


def dot(a: Value, b: Value) -> Sum:
    return "add", a * b


def peak(a: Value) -> Sum:
    return "peak", a


def _node(value: Value) -> Node:
    return graph.number(lift(value).node)


def _place(vector: Value) -> Place:
    place: Place = vector.node.attr[0]
    return place


class State:
    """The scalars that a lane keeps, as attributes. Flags are stored as 0 and 1."""

    _machine: "Machine"

    def __init__(self, machine: "Machine") -> None:
        object.__setattr__(self, "_machine", machine)

    def __getattr__(self, name: str) -> Value:
        known = self._machine.known
        if name not in known:
            known[name] = self._machine.let(graph.make("state", attr=name))
        return Traced(known[name])

    def __setattr__(self, name: str, value: Value) -> None:
        self._machine.known[name] = _node(value)
        self._machine.block.append(ir.Set(name, _node(value)))


class Bank:
    """Vectors picked by a loop's counter."""

    def __init__(self, kind: str, name: str) -> None:
        self.kind, self.name = kind, name

    def __getitem__(self, row: Index) -> Value:
        return Traced(ir.load(Place(self.kind, self.name, row), EACH))


class Table:
    """Scalars picked by a loop's counter."""

    def __init__(self, machine: "Machine", name: str) -> None:
        self.machine, self.place = machine, Place("scratch", name)

    def __getitem__(self, index: Index) -> Value:
        return Traced(self.machine.let(ir.load(self.place, index)))

    def __setitem__(self, index: Index, value: Value) -> None:
        self.machine.block.append(ir.Put((ir.Store(self.place, index, (_node(value),)),)))


class Machine:
    def __init__(self, n: int) -> None:
        self.n = n
        self.state = State(self)
        self.block: list[ir.Statement] = []
        self.known: dict[str, Node] = {}
        self._routines: dict[str, ir.Block] = {}
        self._sizes: dict[tuple[str, Any], int] = {}
        self._hessian: tuple[Node, ...] = ()
        self._temps = self._depth = 0

    def program(self) -> ir.Program:
        return ir.Program(self.n, self._routines, self._sizes)

    @staticmethod
    def param(name: str) -> Value:
        return Traced(ir.param(name))

    @staticmethod
    def position(index: Index = EACH) -> Value:
        return Traced(ir.position(index))

    def bank(self, name: str, rows: int) -> Bank:
        self._sizes["row", name] = rows
        return Bank("row", name)

    def aside(self, name: str, rows: int) -> Bank:
        """Vectors that are seldom used, and so take no registers."""
        self._sizes["aside", name] = rows
        return Bank("aside", name)

    @staticmethod
    def port(name: str) -> Bank:
        """Vectors that the host reads or writes."""
        return Bank("port", name)

    def vector(self, name: str) -> Value:
        return self.bank(name, 1)[Index()]

    def table(self, name: str, size: int) -> Table:
        self._sizes["scratch", name] = size
        return Table(self, name)

    def element(self, vector: Value, index: Index) -> Value:
        """One element of a vector expression, read now."""

        def read(leaf: Node) -> Node | None:
            return self.let(ir.load(leaf.attr[0], index)) if leaf.op == "load" else None

        return Traced(graph.substitute(lift(vector).node, read))

    def assemble(self, vector: Value, elements: Sequence[Value]) -> None:
        self.block.append(ir.Put((ir.Store(_place(vector), Index(), tuple(map(_node, elements))),)))

    def fixed(self, value: Value) -> Value:
        """The value, computed here rather than where it is first needed."""
        return Traced(self.let(_node(value)))

    def reread(self, name: str) -> Value:
        """A scalar of the state, loaded again rather than kept from an earlier read."""
        self.known.pop(name, None)
        return getattr(self.state, name)

    def let(self, value: Node) -> Node:
        temp = self._temp()
        self.block.append(ir.Let(temp, value))
        return temp

    def sweep(self, *stores: tuple[Value, Value], **sums: Sum) -> dict[str, Value]:
        """One pass over the vectors: each (vector, new value), and the named sums."""
        terms = self._terms(sums)
        self.block.append(ir.sweep(self.n, [(_place(vector), _node(value)) for vector, value in stores], terms))
        return {name: Traced(term.total) for name, term in zip(sums, terms, strict=True)}

    def evaluate(
        self, point: Value, gradient: Value, hessian: bool, stored: Value, further: int = 0, /, **sums: Sum
    ) -> dict[str, Value]:
        """The objective's value `f` at `point`, and the named sums. The gradient is kept as it is, or as `stored`.

        The objective gives so many `further` scalars after its Hessian.
        """
        terms, value = self._terms(sums), self._temp()
        self._hessian = tuple(self._temp() for _ in range(hessian * self.n * (self.n + 1) // 2 + further))
        kept = None if stored is None else stored.node
        self.block.append(ir.Evaluate(point.node, value, _place(gradient), terms, self._hessian, kept))
        return {"f": Traced(value)} | {name: Traced(t.total) for name, t in zip(sums, terms, strict=True)}

    def precondition(self, source: Value, target: Value, **sums: Sum) -> dict[str, Value]:
        terms = self._terms(sums)
        self.block.append(ir.Precondition(source.node, _place(target), terms))
        return {name: Traced(term.total) for name, term in zip(sums, terms, strict=True)}

    def hessian(self, i: int, j: int) -> Value:
        """An entry with j ≤ i, from an evaluation that asked for them."""
        return Traced(self._hessian[i * (i + 1) // 2 + j])

    def further_scalars(self) -> list[Value]:
        """Those that the evaluation gave after its Hessian."""
        return [*map(Traced, self._hessian[self.n * (self.n + 1) // 2 :])]

    def move(self, target: Value, source: Value) -> None:
        self.block.append(ir.Move(_place(target), _place(source)))

    @contextmanager
    def routine(self, name: str) -> Iterator[None]:
        self.block, self.known = [], {}
        yield
        self._routines[name] = tuple(self.block)

    @contextmanager
    def when(self, condition: Value, rare: bool = False) -> Iterator[None]:
        """Statements for the lanes where `condition` holds. Values made inside must stay inside."""
        with self._nested(dict(self.known)) as body:
            yield
        self.block.append(ir.When(graph.mask(lift(condition).node), tuple(body), rare))

    @contextmanager
    def repeat(self, count: int, reverse: bool = False) -> Iterator[Index]:
        counter, self._depth = f"k{self._depth}", self._depth + 1
        with self._nested({}) as body:
            yield index_of(counter).times(-1).shifted(count - 1) if reverse else index_of(counter)
        self._depth -= 1
        self.block.append(ir.Repeat(counter, count, tuple(body)))

    @contextmanager
    def _nested(self, known: dict[str, Node]) -> Iterator[Sequence[ir.Statement]]:
        outer, outer_known = self.block, self.known
        self.block, self.known = [], known
        yield self.block
        changed = {s.name for s in ir.flatten(self.block) if isinstance(s, ir.Set)}
        self.block, self.known = outer, {k: v for k, v in outer_known.items() if k not in changed}

    def _terms(self, sums: dict[str, Sum]) -> tuple[ir.Term, ...]:
        return tuple(ir.Term(self._temp(), op, _node(value)) for op, value in sums.values())

    def _temp(self) -> Node:
        self._temps += 1
        return graph.make("temp", attr=self._temps)
