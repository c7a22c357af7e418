"""One element of an array as a scalar expression, expanded down to loads."""

from collections.abc import Callable, Generator, Sequence
from functools import partial
from typing import Any

import numpy as np

from .. import graph
from ..graph import Node
from ..graph.maps import Rows, Strided, Table, row_major
from ..graph.ops import MEANING
from . import program as ir
from .indices import Bent, Index, Lookup, index_of
from .pieces import Cutter, Piece, Widths
from .plan import joint_sums, stored_nodes
from .ranges import Range, Span
from .unrolling import Unrolling

MOST_SCALARS = 40_000
TOO_LONG = "it unrolls to too many operations; gpucg.scan keeps a recurrence a loop"

Steps = Generator[tuple[Node, Index], Node, Node]
Body = Callable[[Index], Node]


class TooIrregular(Exception):
    """The objective does not fit a kernel, and must run on arrays."""


class Elements:
    """A subclass hands out memory and totals. `leaves` gives the elements of whatever else has no arguments."""

    def __init__(
        self,
        roots: Sequence[Node],
        leaves: dict[str, Callable[[Node, Index], Node]],
        unrolling: Unrolling,
        last: Node | None,
    ) -> None:
        self.leaves, self.unrolling = leaves, unrolling
        self.stored, self.joint = stored_nodes(roots, self.unrolling, last), joint_sums(roots, self.unrolling)
        self.range = Range()
        self.widths: Widths = set()
        self.elements: dict[tuple[Node, Index, Range | None], Node] = {}

    def memory(self, node: Node) -> ir.Place:
        """Where the whole array can be loaded from."""
        raise NotImplementedError

    def _total(self, op: str, arrays: Sequence[tuple[Sequence[int], Body]]) -> Node:
        """The reduction of some arrays, each given by its shape and its elements."""
        raise NotImplementedError

    def element(self, node: Node, index: Index, computed: bool = False) -> Node:
        """One element of an array, as a scalar expression; if `computed`, not read from the array's own memory."""
        stack: list[tuple[Any, Steps]] = [(None, self._computed(node, index))] if computed else []
        request: tuple[Node, Index] | None = None if computed else (node, index)
        found: Any = None
        while True:  # a loop, since graphs can be deep
            if request is not None:
                node, index = request
                index = Index() if node.size == 1 else index
                key = (node, index, None if index.fixed else self.range)
                found = self.elements.get(key)
                if found is None:
                    stack.append((key, self._steps(node, index)))
            if not stack:
                return found  # type: ignore[no-any-return]
            try:
                request = stack[-1][1].send(found)
            except StopIteration as done:
                request, found = None, done.value
                self.elements[stack.pop()[0]] = found
                if len(self.elements) > 20 * MOST_SCALARS:
                    raise TooIrregular(TOO_LONG) from None

    def _steps(self, node: Node, index: Index) -> Steps:
        if node.op in ("scatter", "factor") or self.unrolling.is_long_sum(node):
            in_memory = self.unrolling.needs_memory(node) or not index.fixed
        elif index.fixed:
            in_memory = node in self.stored and node.size > self.unrolling.short and node.op != "concat"
        else:
            scalars = node.size <= self.unrolling.short and node.op not in ("view", "result") and bool(node.args)
            in_memory = node in self.stored or scalars
        if in_memory:
            found = ir.load(self.memory(node), index)
            return graph.mask(found) if node.dtype is graph.Dtype.BOOL else found
        return (yield from self._computed(node, index))

    def _computed(self, node: Node, index: Index) -> Steps:
        if node in self.joint:  # one total for them all saves registers
            return self._total("add", [(terms.shape, partial(self.element, terms)) for terms in self.joint[node]])
        if node.op in MEANING:
            args = []
            for arg in node.args:
                args.append((yield arg, index))
            return graph.apply(node.op, *args)
        if node.op == "const":
            return ir.constant(node.attr)
        if node.op == "count":
            return ir.position(index.shifted(1))
        if node.op in ("array", "data"):
            return ir.load(self.memory(node), index)
        if node.op in self.leaves:
            return self.leaves[node.op](node, index)
        steps: Steps = getattr(self, f"_{node.op}")(node, index)
        return (yield from steps)

    def _view(self, node: Node, index: Index) -> Steps:
        return (yield node.args[0], self.range.follow(node.attr, index))

    def _copy(self, node: Node, index: Index) -> Steps:
        return (yield node.args[0], index)

    def _lookup(self, node: Node, index: Index) -> Steps:
        return graph.lookup(node.attr, (yield node.args[0], index))

    def _take(self, node: Node, index: Index) -> Steps:
        return (yield node.args[0], self._listed(node.attr, index))

    def _listed(self, where: Rows, index: Index) -> Index:
        row, column = self.range.divide(index, where.width)
        return index_of(Lookup(where.table, row)).times(where.width).plus(column)

    def _roll(self, node: Node, index: Index) -> Steps:
        (axis, shift), length = node.attr, node.shape[node.attr.axis]
        stride = row_major(node.shape)[axis]
        along, _ = self.range.divide(index, stride)
        along = self.range.divide(along, length)[1] if axis else along
        moved = self.range.wrapped(along.shifted(-shift), length).plus(along.times(-1))
        return (yield node.args[0], index.plus(moved.times(stride)))

    def _bounded(self, index: Index, length: int, tests: list[Node]) -> Index | None:
        """The index if it lies in [0, length), or None. If that varies, a safe index, and a further test."""
        inside = self.range.within(index, length)
        if inside is not None:
            return index if inside else None
        tests += [graph.apply("le", 0, ir.position(index)), graph.apply("lt", ir.position(index.shifted(-length)), 0)]
        return index_of(Bent("clamp", index, length))

    def _embed(self, node: Node, index: Index) -> Steps:
        where: Strided = node.attr
        (low, high), tests = where.bounds, list[Node]()
        rest, found = index.shifted(-low), Index()
        if len(rest.terms) <= 1 and self.range.within(rest, high - low + 1) is False:
            return graph.ZERO
        places = row_major([length for length, _ in where.dims])
        coordinates = []
        for (length, stride), place in sorted(zip(where.dims, places, strict=True), key=lambda axis: -abs(axis[0][1])):
            along, rest = self.range.divide(rest, abs(stride))
            coordinates.append((along if stride > 0 else along.times(-1).shifted(length - 1), length, place))
        for along, length, place in [(rest, 1, 0), *reversed(coordinates)]:
            if (safe := self._bounded(along, length, tests)) is None:
                return graph.ZERO
            found = found.plus(safe.times(place))
        return _chosen(tests, (yield node.args[0], found), graph.ZERO)

    def _concat(self, node: Node, index: Index) -> Steps:
        rows, found = node.attr.rows, None
        row, column = self.range.divide(index, node.size // rows) if rows > 1 else (Index(), index)
        for part in node.args:
            width, tests = part.size // rows, list[Node]()
            if (safe := self._bounded(column, width, tests)) is not None:
                value = yield part, row.times(width).plus(safe)
                if not tests:
                    return value
                found = _chosen(tests, value, found or value)
            column = column.shifted(-width)
        assert found
        return found

    def _cumsum(self, node: Node, index: Index) -> Steps:
        step = 1 if node.attr.reverse else -1
        own, length = (yield node.args[0], index), node.shape[-1]
        return (yield node, index.shifted(step)) + own if 0 <= index.offset % length + step < length else own

    def _reduce(self, node: Node, index: Index) -> Steps:
        op, source = node.attr.op, node.args[0]
        kept, summed = node.attr.maps(source.shape)
        first = self.range.follow(kept, index)

        def term(at: Index) -> Node:
            return self.element(source, first.plus(self.range.follow(summed, at)))

        if not self.unrolling.is_long_sum(node):
            terms = []
            for offset in summed.positions():
                terms.append((yield source, first.shifted(int(offset))))
            return graph.total(op, terms)
        if self.unrolling.is_accumulated(node):
            return self._total(op, [(summed.shape, term)])
        parts = []
        for piece, terms in self._cut(summed.shape, term, "i", self.range):
            parts.append(graph.total(op, terms))
            for span in reversed(piece.spans):
                parts[-1] = graph.make("fold", (parts[-1],), ir.Fold(op, ir.axis(*span[:3])))
        return graph.total(op, parts)

    def _scatter(self, node: Node, index: Index) -> Steps:
        terms = []
        for part, where in zip(node.args, node.attr, strict=True):
            for hit in np.flatnonzero(where.positions() == index.offset):
                terms.append((yield part, Index(int(hit))))
        return graph.total("add", terms)

    def _row_sum(self, node: Node, starts: Table, index: Index) -> Node:
        """An element of a scatter whose terms are sorted by row."""
        (table, width), outer = node.attr[0], self.range
        row, column = outer.divide(index, width)
        first, last = (index_of(Lookup(starts, row.shifted(k))) for k in (0, 1))
        self.range = outer._replace(spans=(Span("i0", 0, table.size, rigid=True), *outer.spans))
        term = self.element(node.args[0], index_of("i0").times(width).plus(column))
        self.range = outer
        return graph.make(
            "fold", (term,), ir.Fold("add", ir.Axis("i0", first, last, -(-table.size * width // node.size)))
        )

    def _cut(
        self,
        shape: Sequence[int],
        body: Callable[[Index], Any],
        letter: str = "j",
        outer: Range | None = None,
        keep_loops: bool = False,
    ) -> list[tuple[Piece, list[Any]]]:
        def make(over: Range, index: Index) -> Any:
            self.range = over
            return body(index)

        before = self.range
        try:
            return Cutter(self.widths, letter, outer or Range((), self.unrolling.short), keep_loops).cut(
                tuple(shape), make
            )
        finally:
            self.range = before


def _chosen(tests: Sequence[Node], value: Node, otherwise: Node) -> Node:
    return graph.apply("where", graph.total("both", tests), value, otherwise) if tests else value
