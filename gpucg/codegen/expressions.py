"""Scalar expressions and indices as straight-line C++."""

import itertools
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from .. import graph
from ..graph import Dtype, Node
from ..graph.maps import Table
from . import program as ir
from .indices import Atom, Index, Lookup
from .tables import Tables, literal

ACCUMULATOR = {"add": "Sum", "mul": "Product", "maximum": "Maximum", "peak": "Peak"}
_INFIX = {"add": "+", "sub": "-", "mul": "*", "div": "/"}
_BENT = {"quotient": "(({}) / {})", "remainder": "(({}) % {})", "clamp": "clamp({}, {})"}


def count_uses(roots: Sequence[Node]) -> Counter[Node]:
    return Counter(roots) + Counter(arg for node in graph.walk(roots) for arg in node.args)


class Scope:
    """Code in the making: its lines, and the names of what it has computed. `uses` counts each node's readers."""

    element = "Lane"

    def __init__(self, tables: Tables, uses: Mapping[Node, int]) -> None:
        self.tables, self.uses = tables, uses
        self.lines: list[str] = []
        self.names: dict[Any, str] = {}
        self.depth, self._serial = 1, itertools.count(1)

    def add(self, line: str) -> None:
        self.lines.append("  " * self.depth + line)

    @contextmanager
    def within(self, head: str, tail: str = "}") -> Iterator[None]:
        self.add(f"{head} {{".lstrip())
        outer, self.names, self.depth = self.names, dict(self.names), self.depth + 1
        yield
        self.names, self.depth = outer, self.depth - 1
        self.add(tail)

    def fresh(self, prefix: str) -> str:
        return f"{prefix}{next(self._serial)}"

    def define(self, text: str, untyped: bool = False) -> str:
        raise NotImplementedError

    def read(self, node: Node) -> str:
        return self.names[node]

    def size(self, value: int) -> str:
        return self.tables.size(value)

    def pointer(self, place: ir.Place) -> str:
        if place.kind == "row":
            return f"c.row({self.index(self.tables.row(place))})"
        first = self.tables.pointer(place)
        return first if place.row == Index() else f"({first} + ({self.index(place.row.times(self.tables.n))}))"

    def positions(self, table: Table) -> str:
        return self.tables.positions(table)

    def atom(self, atom: Atom) -> str:
        if isinstance(atom, str):
            return atom
        if isinstance(atom, Lookup):
            return f"Offset({self.positions(atom.table)}[{self.index(atom.at)}])"
        return _BENT[atom.op].format(self.index(atom.at), self.size(atom.by))

    def index(self, index: Index) -> str:
        terms = [self.atom(a) if factor == 1 else f"{self.size(factor)} * {self.atom(a)}" for a, factor in index.terms]
        return " + ".join(terms + [self.size(index.offset)] * bool(index.offset or not terms)).replace("+ -", "- ")

    def leaf(self, node: Node) -> str:
        if node.op == "state":
            return f"c.s[s_{node.attr}]"
        if node.op in ("const", "param", "constant"):
            return (
                f"WIDE({self.element}, {literal(node.attr) if node.op == 'const' else self.tables.number(node.attr)})"
            )
        if node.op == "position":
            return f"wide<{self.element}>(real({self.index(node.attr)}))"
        place, index = node.attr
        found = f"{self.pointer(place)}[{self.index(index)}]"
        return found if place.kind != "array" and self.element == "Lane" else f"wide<{self.element}>({found})"

    def factors(self, node: Node) -> tuple[Node, Node] | None:
        """Those of a product that is used once, and so can join its sum in one instruction."""
        once = node.op in ("mul", "square") and self.uses[node] == 1 and node not in self.names
        return (node.args[0], node.args[-1]) if once else None

    def _form(self, node: Node) -> tuple[str, Sequence[Node]]:
        """The node as a template and its operands."""
        if node.op in ("add", "sub"):
            sign = "-" * (node.op == "sub")
            if factors := self.factors(node.args[1]):
                return f"op::fma({sign}{{}}, {{}}, {{}})", (*factors, node.args[0])
            if factors := self.factors(node.args[0]):
                return f"op::fma({{}}, {{}}, {sign}{{}})", (*factors, node.args[1])
        if node.op == "where" and node.args[0].op == "lt" and {*node.args[0].args} == {*node.args[1:]}:
            return f"op::{'smaller' if node.args[0].args[0] is node.args[1] else 'larger'}({{}}, {{}})", node.args[1:]
        if node.op == "where" and node.args[1] is graph.ZERO:
            return "op::zero_where({}, {})", (node.args[0], node.args[2])
        if node.op == "lookup":
            return f"lookup({self.pointer(ir.Place('array', node.attr))}, {self.size(node.attr.size)}, {{}})", node.args
        if node.op in _INFIX:
            return f"{{}} {_INFIX[node.op]} {{}}", node.args
        if node.op in ("neg", "square"):
            return "-{0}" if node.op == "neg" else "{0} * {0}", node.args
        return f"op::{node.op}({', '.join(['{}'] * len(node.args))})", node.args

    def values(self, roots: Sequence[Node]) -> list[str]:
        forms: dict[Node, tuple[str, Sequence[Node]]] = {}

        def operands(node: Node) -> Sequence[Node]:
            forms[node] = self._form(node)
            return forms[node][1]

        for node in graph.walk(roots, self.names, operands):
            if node in self.names:  # it came with another
                continue
            template, args = forms[node]
            text = template.format(*map(self.read, args)) if args else self.leaf(node)
            self.names[node] = text if node.op == "const" else self.define(text, node.dtype is Dtype.BOOL)
        return [*map(self.read, roots)]
