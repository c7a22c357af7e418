"""Lowering: an objective's arrays become scalar statements and a few fused passes.

Each stored element or summed term is expanded down to loads, so nothing is kept in memory except
what a scan, a matrix product or an irregular index forces, and costly terms that neighbours share.
The gradient is gathered per element. Work is sorted into levels by the sums that it waits for, and
each level is one pass.
"""

import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Generator, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..graph import nodes as graph
from ..graph.maps import Map, Strided, Table, row_major, strided
from ..graph.nodes import Node
from ..graph.ops import COSTLY, IDENTITY, MASKS, MEANING
from . import program as ir
from .program import Index, Place
from .ranges import Irregular, Range, Split, Unroll

UNROLLED = 16  # arrays up to this size become scalars
ACCUMULATORS = 64  # a long sum with up to this many results keeps them all in one pass
MOST_HELD = 16
MOST_SPANS = 200
MOST_SCALARS = 40_000

Steps = Generator[tuple[Node, Index], Node, Node]
Piece = tuple[Range, tuple[Index, ...], tuple[Node, ...]]


class TooIrregular(Exception):
    """The objective does not fit a kernel, and must run on arrays."""


@dataclass
class _Level:
    writes: list[tuple[Place, Index, Node]] = field(default_factory=list)
    loops: list[tuple[Range, ir.Store | ir.Term]] = field(default_factory=list)
    scans: list[ir.Scan] = field(default_factory=list)


def lower(
    evaluate: ir.Evaluate, value: Node, gradient: Node, hessian: Sequence[Node] = (), unrolled: bool = True
) -> tuple[ir.Block, dict[tuple[str, Any], int]]:
    """The statements that replace `evaluate`, and the scratch memory that they need."""
    lowering = _Lowering(evaluate.point)
    block = _lower(lowering, evaluate, value, gradient, hessian, unrolled)
    if 0 < len(repeated := lowering.repeated()) <= MOST_HELD:
        lowering = _Lowering(evaluate.point, repeated)
        block = _lower(lowering, evaluate, value, gradient, hessian, unrolled)
    return block, lowering.scratch


def _lower(
    lowering: "_Lowering", evaluate: ir.Evaluate, value: Node, gradient: Node, hessian: Sequence[Node], unrolled: bool
) -> ir.Block:
    results = [ir.Let(evaluate.value, lowering.element(value, Index()))]
    for temp, entry in zip(evaluate.hessian, hessian, strict=True):
        results.append(ir.Let(temp, _without_zeros(lowering.element(entry, Index()))))
    if unrolled:
        pieces = lowering.pieces(gradient.size, lambda at: lowering.element(gradient, at))
    else:  # plain data, read by one loop whatever n is
        pieces = [(Range(0, gradient.size), (ir.EACH,), (ir.load(Place("data", gradient.attr), ir.EACH),))]
    lowering.store(evaluate.gradient, pieces)
    for term in evaluate.terms:
        parts = [
            (
                span,
                indices,
                tuple(_at(term.value, *each, evaluate.gradient) for each in zip(indices, values, strict=True)),
            )
            for span, indices, values in pieces
        ]
        results.append(ir.Let(term.total, lowering.accumulate(term.op, parts)))
    return (*lowering.statements(), *results)


def _without_zeros(root: Node) -> Node:
    """A Hessian's row starts from a unit vector, whose zeros stand for terms that are not there."""
    new: dict[Node, Node] = {}
    for node in graph.walk([root]):
        args = [new[arg] for arg in node.args]
        absent = node.op == "mul" and any(arg.op == "const" and arg.attr == 0 for arg in args)
        new[node] = graph.ZERO if absent else graph.rebuild(node, args) if args else node
    return new[root]


def _at(expression: Node, index: Index, stored: Node | None = None, place: Place | None = None) -> Node:
    """A vector expression at one index, reading `stored` in place of memory at `place`."""

    def leaf(node: Node) -> Node | None:
        if node.op != "load":
            return None
        return stored if node.attr[0] == place else ir.load(node.attr[0], index)

    return graph.substitute(expression, leaf)


class _Lowering:
    def __init__(self, point: Node, held: Iterable[Node] = ()) -> None:
        self.point, self.held = point, set(held)
        self.range = Range()
        self.elements: dict[tuple[Node, Index, Range | None], Node] = {}
        self.stored: dict[Node, Place] = {}
        self.scratch: dict[tuple[str, Any], int] = {}
        self.levels: dict[int, _Level] = defaultdict(_Level)
        self.ready: dict[Node | Place, int] = {}  # the first level that may use a value or memory
        self.totals = itertools.count()

    def element(self, node: Node, index: Index) -> Node:
        """One element of an array, as a scalar expression. A loop, since graphs can be deep."""
        stack: list[tuple[Any, Steps]] = []
        request: tuple[Node, Index] | None = (node, index)
        found: Any = None
        while True:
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
                if len(self.elements) > 10 * MOST_SCALARS:
                    raise TooIrregular("it unrolls to too many operations") from None

    def repeated(self) -> set[Node]:
        """The costly arrays whose elements a loop computes again for each neighbour that reads them."""
        reads = Counter((node, span, at.j, at.offset % at.j) for node, at, span in self.elements if at.j and not at.k)
        again = {node for (node, *_), count in reads.items() if count > 1 and node.op in MEANING.keys() - MASKS}
        costly: set[Node] = set()
        for node in graph.walk(again):
            if node.size > UNROLLED and (node.op in COSTLY or (node.op in MEANING and costly.intersection(node.args))):
                costly.add(node)
        return (again & costly) - {arg for node in again for arg in node.args}

    def _steps(self, node: Node, index: Index) -> Steps:
        if node in self.held:
            self.held.remove(node)  # while it is being stored
            place = self._memory(node)
            self.held.add(node)
            return ir.load(place, index)
        if node.op in MEANING:
            args = []
            for arg in node.args:
                args.append((yield arg, index))
            return graph.apply(node.op, *args)
        if node.op == "const":
            return ir.constant(node.attr)
        if node.op == "x":
            return _at(self.point, index)
        if node.op == "count":
            return ir.position(index.shifted(1))
        if node.op in ("array", "data"):
            return ir.load(Place(node.op, node.attr), index)
        steps: Steps = getattr(self, f"_{node.op}")(node, index)
        return (yield from steps)

    def _view(self, node: Node, index: Index) -> Steps:
        source, where = node.args[0], node.attr
        try:
            found = self._follow(where, index)
        except Irregular:
            return self._lookup(source, Table(where.positions()), index)
        if not found.fixed and node.size > UNROLLED * source.size and source.op not in ("x", "array", "data"):
            return ir.load(self._memory(source), found)  # read many times over, so computed once
        return (yield source, found)

    def _follow(self, where: Map, index: Index) -> Index:
        if isinstance(where, Table):
            if not index.fixed:
                raise Irregular
            return Index(int(where.positions()[index.offset]))
        found = Index(where.offset)
        for axis, (length, stride) in reversed(list(enumerate(where.dims))):
            index, along = self.range.divide(index, length) if axis else (index, index)
            found = found.plus(along.times(stride))
        return found

    def _lookup(self, source: Node, table: Table, index: Index) -> Node:
        return graph.make("lookup", attr=(self._memory(source), index, Place("indices", table)))

    def _concat(self, node: Node, index: Index) -> Steps:
        rest = index
        try:
            for part in node.args:
                if self.range.below(rest, part.size):
                    break
                rest = rest.shifted(-part.size)
        except Irregular:
            return ir.load(self._memory(node), index)
        return (yield part, rest)

    def _scan(self, node: Node, index: Index) -> Steps:
        if node.size > UNROLLED or not index.fixed:
            return ir.load(self._memory(node), index)
        own, before = (yield node.args[0], index), index.shifted(1 if node.attr else -1)
        return (yield node, before) + own if 0 <= before.offset < node.size else own

    def _matvec(self, node: Node, index: Index) -> Steps:
        (matrix, vector), ((rows, columns), transposed) = node.args, node.attr
        shape, by_row, by_column = (rows, columns), (1, 0), (0, 1)
        if not transposed or (columns <= ACCUMULATORS and rows > UNROLLED):
            # The pass runs down the rows, so it reads a transposed copy.
            matrix = graph.make("array", attr=(matrix.attr, shape), size=matrix.size)
            shape, by_row, by_column = (columns, rows), by_column, by_row
        source, target = (by_row, by_column) if transposed else (by_column, by_row)
        products = matrix * graph.view(vector, strided(0, shape, source))
        return (yield graph.fold("add", products, strided(0, shape, target), node.size), index)

    def _fold(self, node: Node, index: Index) -> Steps:
        (op, where), source = node.attr, node.args[0]
        summed = _summed_axes(where)
        if summed is None:
            return (yield from self._fold_by_table(node, index))
        if summed and summed[-1][0] > UNROLLED:
            if node.size > ACCUMULATORS or not index.fixed:
                return ir.load(self._memory(node), index)
            origin, (length, place) = self._origin(where, index), summed[-1]
            if origin is None:
                return graph.const(IDENTITY[op])
            return self.accumulate(op, self.pieces(length, lambda at: self._run(node, origin.plus(at.times(place)))))
        try:
            first = self._origin(where, index)
        except Irregular:
            return (yield from self._fold_by_table(node, index))
        if first is None:
            return graph.const(IDENTITY[op])
        terms = []
        for offset in _offsets(summed):
            terms.append((yield source, first.shifted(offset)))
        return graph.total(op, terms)

    def _run(self, node: Node, first: Index) -> Node:
        """One trip of a long fold: its short axes, unrolled."""
        op, where = node.attr
        offsets = _offsets((_summed_axes(where) or [])[:-1])
        return graph.total(op, [self.element(node.args[0], first.shifted(offset)) for offset in offsets])

    def _origin(self, where: Strided, index: Index) -> Index | None:
        """The first source element that lands on `index`, if any does."""
        places = row_major(length for length, _ in where.dims)
        axes = sorted(zip(where.dims, places, strict=True), key=lambda axis: -abs(axis[0][1]))
        lowest = where.offset + sum(min(0, (length - 1) * stride) for length, stride in where.dims)
        rest, found = index.shifted(-lowest), Index()
        if not self.range.within(rest, 1 + sum((length - 1) * abs(stride) for length, stride in where.dims)):
            return None
        for (length, stride), place in axes:
            if stride:
                along, rest = self.range.divide(rest, abs(stride))
                if not self.range.within(along, length):
                    return None
                found = found.plus((along if stride > 0 else along.times(-1).shifted(length - 1)).times(place))
        return found if self.range.within(rest, 1) else None

    def _fold_by_table(self, node: Node, index: Index) -> Steps:
        (op, where), source = node.attr, node.args[0]
        targets = where.positions()
        if index.fixed and len(hits := np.flatnonzero(targets == index.offset)) <= UNROLLED:
            terms = []
            for hit in hits:
                terms.append((yield source, Index(int(hit))))
            return graph.total(op, terms)
        # Every result sums the same number of terms, padded with one that changes nothing.
        order = np.argsort(targets, kind="stable")
        counts = np.bincount(targets, minlength=node.size)
        depth = int(counts.max())
        if depth * node.size > 50 * (source.size + node.size) + 10_000:
            raise TooIrregular("its index arrays pick a few elements far more often than the rest")
        table = np.full((depth, node.size), source.size)
        table[np.arange(source.size) - np.repeat(np.cumsum(counts) - counts, counts), targets[order]] = order
        padded = graph.view(graph.concat([source, graph.const(IDENTITY[op])]), Table(table))
        return (yield graph.fold(op, padded, strided(0, table.shape, (0, 1)), node.size), index)

    def _memory(self, node: Node) -> Place:
        """Where the whole array can be loaded from."""
        if node.op in ("array", "data"):
            return Place(node.op, node.attr)
        if node not in self.stored:
            summed = _summed_axes(node.attr[1]) if node.op == "fold" else None
            if summed and summed[-1][0] > UNROLLED and node.size > ACCUMULATORS:
                pieces = self.pieces(node.size, lambda at: self._inner_loop(node, at, *summed[-1]), summed[-1][0])
            else:
                source = node.args[0] if node.op == "scan" else node
                pieces = self.pieces(
                    node.size,
                    lambda at: graph.number(self.element(source, at)),
                    scalars=bool(summed and summed[-1][0] > UNROLLED),
                )
            place = self.stored[node] = Place("scratch", len(self.stored))
            self.scratch[place.whole] = node.size
            self.store(place, pieces)
            if node.op == "scan":
                self.levels[self.ready[place] - 1].scans.append(ir.Scan(place, node.size, node.attr))
        return self.stored[node]

    def _inner_loop(self, node: Node, index: Index, length: int, place: int) -> Node:
        op, where = node.attr
        try:
            first = self._origin(where, index)
        except Irregular:
            raise TooIrregular("it sums along the middle of a large many-dimensional array") from None
        if first is None:
            return graph.const(IDENTITY[op])
        return graph.make("loop", (self._run(node, first.plus(Index(0, 0, place))),), (op, length))

    def pieces(self, size: int, body: Callable[[Index], Node], inner: int = 1, scalars: bool = False) -> list[Piece]:
        """`body` over [0, size), as loops within which nothing branches, and single elements."""
        outer, period = self.range, 1
        try:
            while True:
                try:
                    return self._pieces(size, body, period, inner, scalars or size <= UNROLLED)
                except Unroll as unroll:
                    period *= unroll.factor
        finally:
            self.range = outer

    def _pieces(self, size: int, body: Callable[[Index], Node], period: int, inner: int, scalars: bool) -> list[Piece]:
        found: list[Piece] = []
        trips = 0 if scalars else size // period
        pending, singles = [(0, trips)], list(range(trips * period, size))
        while pending:
            start, stop = pending.pop()
            if (stop - start) * period <= 4 and inner == 1:
                singles += range(start * period, stop * period)
                continue
            self.range = span = Range(start, stop, period, inner)
            indices = tuple(Index(phase, period) for phase in range(period))
            try:
                found.append((span, indices, tuple(map(body, indices))))
            except Split as split:
                pending += [(split.at, stop), (start, split.at)]
            if len(found) + len(singles) > MOST_SPANS:
                raise TooIrregular("it treats too many elements one by one")
        self.range = Range(inner=inner)
        return found + [(self.range, (Index(at),), (body(Index(at)),)) for at in sorted(singles)]

    def store(self, place: Place, pieces: list[Piece]) -> None:
        for span, indices, values in pieces:
            level = self._level(values)
            self.ready[place] = max(self.ready.get(place, 0), level + 1)
            if indices[0].fixed:
                self.levels[level].writes.append((place, indices[0], values[0]))
            else:
                self.levels[level].loops.append((span, ir.Store(place, values)))

    def accumulate(self, op: str, pieces: list[Piece]) -> Node:
        totals: dict[int, Node] = {}
        singles = []
        for span, indices, values in pieces:
            if indices[0].fixed:
                singles.append(graph.apply("abs", values[0]) if op == "peak" else values[0])
                continue
            level = self._level(values)
            if level not in totals:
                totals[level] = graph.make("temp", attr=("total", next(self.totals)))
                self.ready[totals[level]] = level + 1
            self.levels[level].loops += [(span, ir.Term(totals[level], op, value)) for value in values]
        if op == "peak":  # NaN may be lost: the slope, a plain sum, shows it
            largest, *others = [*totals.values(), *singles]
            for other in others:
                largest = graph.apply("where", graph.apply("lt", largest, other), other, largest)
            return largest
        return graph.total(op, [*totals.values(), *singles])

    def _level(self, values: tuple[Node, ...]) -> int:
        for node in graph.walk(values, self.ready):
            memory = self.ready.get(node.attr[0], 0) if node.op in ("load", "lookup") else 0
            self.ready[node] = max([memory, *(self.ready[arg] for arg in node.args)])
        return max(self.ready[value] for value in values)

    def statements(self) -> list[ir.Statement]:
        if len(self.ready) > MOST_SCALARS:
            raise TooIrregular("it unrolls to too many operations")
        block: list[ir.Statement] = []
        for _, level in sorted(self.levels.items()):
            edges = sorted({edge for span, _ in level.loops for edge in (span.start, span.stop)})
            spans = []
            for start, stop in itertools.pairwise(edges):
                work = [item for span, item in level.loops if span.start <= start and stop <= span.stop]
                stores = tuple(item for item in work if isinstance(item, ir.Store))
                spans.append(ir.Span(start, stop, stores, tuple(w for w in work if isinstance(w, ir.Term))))
            block += [ir.Pass(tuple(spans)), ir.Put(tuple(level.writes)), *level.scans]
        return block


def _summed_axes(where: Map) -> list[tuple[int, int]] | None:
    """Length and source stride of each axis that a fold sums, longest last; None if irregular."""
    if isinstance(where, Table):
        return None
    places = row_major(length for length, _ in where.dims)
    axes = sorted((length, place) for (length, stride), place in zip(where.dims, places, strict=True) if not stride)
    return axes if math.prod(length for length, _ in axes[:-1]) <= UNROLLED else None


def _offsets(axes: list[tuple[int, int]]) -> list[int]:
    return [int(offset) for offset in Strided(0, tuple(axes)).positions()]
