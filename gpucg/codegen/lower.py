"""Lowering: an objective's arrays become scalar statements and a few fused passes.

Each stored element or summed term is expanded down to loads, so nothing is kept in memory except
what `plan` chooses. Loops come from `pieces`, and `schedule` puts them in order.
"""

import itertools
from collections import deque
from collections.abc import Callable, Generator, Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np

from .. import graph
from ..graph import Node
from ..graph.evaluate import fixed_nodes
from ..graph.maps import Rows, Strided, Table, row_major, strided
from ..graph.ops import MEANING
from ..graph.recurrence import Output, Recurrence
from ..graph.validate import validate
from . import program as ir
from .forms import Worker, is_compressed, suited
from .indices import Bent, Index, Lookup, index_of
from .pieces import Cutter, Piece, Widths
from .plan import joint_sums, stored_nodes
from .program import Place
from .ranges import Range, Span
from .schedule import Job, schedule
from .unrolling import Unrolling

MOST_SCALARS = 40_000

Steps = Generator[tuple[Node, Index], Node, Node]
Written = tuple[Index, Node]  # where an element goes, and its value
Scratch = dict[ir.Memory, int]


class TooIrregular(Exception):
    """The objective does not fit a kernel, and must run on arrays."""


def lower(
    evaluate: ir.Evaluate, value: Node, gradient: Node, hessian: Sequence[Node], worker: Worker
) -> tuple[ir.Block, Scratch]:
    """The statements that replace `evaluate`, and the scratch memory that they need."""
    value, gradient, *hessian = roots = suited([value, gradient, *hessian], worker)
    validate(roots)
    point = {"x": lambda node, index: ir.at_index(evaluate.point, index)}
    lowering = _Lowering(roots, point, worker, {}, itertools.count(), last=value)
    pieces = lowering.fill(evaluate.gradient, gradient)
    for total, op, term in evaluate.terms:

        def at(index: Index, slope: Node, term: Node = term) -> Node:
            own = ir.load(evaluate.gradient, index)
            return graph.substitute(ir.at_index(term, index), lambda leaf: slope if leaf is own else None)

        lowering.accumulate(total, op, [(piece, [at(*pair) for pair in made]) for piece, made in pieces])
    results = [ir.Let(evaluate.value, lowering.element(value, Index()))]
    entries = graph.rewrite([lowering.element(entry, Index()) for entry in hessian], _without_zeros)
    results += itertools.starmap(ir.Let, zip(evaluate.hessian, entries, strict=True))
    block = (*lowering.statements(), *results)
    if len(graph.walk(node for statement in ir.flatten(block) for node in ir.inputs(statement))) > MOST_SCALARS:
        raise TooIrregular("it unrolls to too many operations; gpucg.scan keeps a recurrence a loop")
    return block, lowering.scratch


def _without_zeros(node: Node, args: list[Node]) -> Node | None:
    """A Hessian's row starts from a unit vector, whose zeros stand for terms that are not there."""
    return graph.ZERO if node.op == "mul" and any(arg.op == "const" and arg.attr == 0 for arg in args) else None


class _Lowering:
    """Memory and totals are handed out when first read, and filled later, so that no loop is made inside another."""

    def __init__(
        self,
        roots: Sequence[Node],
        leaves: dict[str, Callable[[Node, Index], Node]],
        worker: Worker,
        scratch: Scratch,
        serial: "itertools.count[int]",
        last: Node | None = None,
        depth: int = 0,
    ) -> None:
        self.leaves, self.worker, self.scratch, self.serial, self.depth = leaves, worker, scratch, serial, depth
        self.unrolling = Unrolling.of(roots)
        self.stored, self.fixed = stored_nodes(roots, self.unrolling, last), fixed_nodes(roots)
        self.joint = joint_sums(roots, self.unrolling)
        self.outputs = {(node.args[0], node.attr) for node in graph.walk(roots) if node.op == "result"}
        self.range = Range()
        self.widths: Widths = set()
        self.elements: dict[tuple[Node, Index, Range | None], Node] = {}
        self.places: dict[Any, Place] = {}
        self.pending: deque[Callable[[], object]] = deque()
        self.jobs: list[Job] = []

    def statements(self) -> list[ir.Statement]:
        while self.pending:
            self.pending.popleft()()
        return schedule(self.jobs, self.worker)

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
                    raise TooIrregular("it unrolls to too many operations") from None

    def _steps(self, node: Node, index: Index) -> Steps:
        if node.op == "scatter" or self.unrolling.is_long_sum(node):
            in_memory = self.unrolling.needs_memory(node) or not index.fixed
        elif index.fixed:
            in_memory = node in self.stored and node.size > self.unrolling.short and node.op != "concat"
        else:
            in_memory = node in self.stored or (node.size <= self.unrolling.short and node.op not in ("view", "result") and node.args)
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
        if node.op == "result":
            return self._result(node, index)
        steps: Steps = getattr(self, f"_{node.op}")(node, index)
        return (yield from steps)

    def _view(self, node: Node, index: Index) -> Steps:
        return (yield node.args[0], self.range.follow(node.attr, index))

    def _copy(self, node: Node, index: Index) -> Steps:
        return (yield node.args[0], index)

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

    def _total(self, op: str, arrays: Sequence[tuple[Sequence[int], Callable[[Index], Node]]]) -> Node:
        total = graph.make("temp", attr=("total", next(self.serial)))
        self.pending.append(lambda: self.accumulate(total, op, [piece for own in arrays for piece in self._cut(*own)]))
        return total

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
        return graph.make("fold", (term,), ir.Fold("add", ir.Axis("i0", first, last, -(-table.size * width // node.size))))

    def _cut(
        self, shape: Sequence[int], body: Callable[[Index], Any], letter: str = "j", outer: Range | None = None, **how: bool
    ) -> list[tuple[Piece, list[Any]]]:
        def make(over: Range, index: Index) -> Any:
            self.range = over
            return body(index)

        before = self.range
        try:
            return Cutter(self.widths, letter, outer or Range((), self.unrolling.short), **how).cut(tuple(shape), make)
        finally:
            self.range = before

    def accumulate(self, total: Node, op: str, pieces: Iterable[tuple[Piece, list[Node]]]) -> None:
        self.jobs += [Job(p.spans, terms=tuple(ir.Term(total, op, value) for value in values)) for p, values in pieces]

    def _store(self, place: Place, pieces: Iterable[tuple[Piece, list[Written]]], stage: int = 0, add: bool = False) -> None:
        for piece, written in pieces:
            stores: list[ir.Store] = []
            for index, value in sorted(written, key=lambda pair: (str(pair[0].terms), pair[0].offset)):
                adjacent = stores and stores[-1].index.shifted(len(stores[-1].values)) == index
                first, values = stores.pop()[1:3] if adjacent else (index, ())
                stores.append(ir.Store(place, first, (*values, graph.number(value)), add))
            self.jobs.append(Job(piece.spans, tuple(stores), stage=stage))

    def fill(
        self, place: Place, node: Node, start: Index = Index(), stage: int = 0
    ) -> list[tuple[Piece, list[Written]]]:
        pieces = self._cut(node.shape, lambda at: (start.plus(at), self.element(node, at)))
        self._store(place, pieces, stage)
        return pieces

    def _allocate(self, key: Any, size: int) -> Place:
        self.places[key] = Place("scratch", next(self.serial))
        self.scratch[self.places[key].whole] = size
        return self.places[key]

    def memory(self, node: Node) -> Place:
        """Where the whole array can be loaded from."""
        if node.op == "data" or node in self.fixed:
            return Place("data", node.attr) if node.op == "data" else Place("array", graph.number(node))
        if node not in self.places:
            self.pending.append(partial(self._compute, self._allocate(node, node.size), node))
        return self.places[node]

    def _compute(self, place: Place, node: Node) -> None:
        def store(shape: Sequence[int], body: Callable[[Index], Node], **how: bool) -> None:
            self._store(place, self._cut(shape, lambda at: (at, body(at)), **how))

        if node.op == "cumsum":
            self.fill(place, node.args[0])
            sums = ir.RunningSum(place, node.size // node.shape[-1], node.shape[-1], node.attr.reverse)
            self.jobs.append(Job(statement=sums, stage=1))
        elif node.op == "concat" and node.size > self.unrolling.short:
            rows, start = node.attr.rows, 0
            for part in node.args:
                where = strided(start, (rows, part.size // rows), (node.size // rows, 1))
                self._push(place, part, lambda at, where=where: self.range.follow(where, at))  # type: ignore[misc]
                start += part.size // rows
        elif node.op == "scatter" and self.unrolling.needs_memory(node) and is_compressed(node):
            table, width = node.attr[0]
            starts = Table(np.searchsorted(table.positions(), np.arange(node.size // width + 1)))
            store((node.size // width, width), partial(self._row_sum, node, starts), keep_loops=True)
        elif node.op == "scatter" and self.unrolling.needs_memory(node):
            store((node.size,), lambda at: graph.ZERO)
            for part, rows in zip(node.args, node.attr, strict=True):
                self._push(place, part, partial(self._listed, rows), add=True)
        elif node.op == "scatter" or (self.unrolling.is_long_sum(node) and self.unrolling.is_accumulated(node)):
            elements = [(Index(at), self.element(node, Index(at))) for at in range(node.size)]
            self._store(place, [(Piece((), tuple(index for index, _ in elements)), elements)])
        else:
            store(node.shape, partial(self.element, node, computed=True), keep_loops=self.unrolling.is_long_sum(node))

    def _push(self, place: Place, part: Node, target: Callable[[Index], Index], add: bool = False) -> None:
        self._store(place, self._cut(part.shape, lambda at: (target(at), self.element(part, at))), int(add), add)

    def _result(self, node: Node, index: Index) -> Node:
        loop, (kind, which) = node.args[0], node.attr
        step: Recurrence = loop.attr
        if loop not in self.places:
            self.places[loop] = Place("loop", None)
            for k, carry in enumerate(step.carries):
                self._allocate((loop, "carry", k), carry.size * self._slots(loop, k))
            for k, y in enumerate(step.ys):
                self._allocate((loop, "y", k), y.size * step.length)
            self.pending.append(partial(self._repeat, loop))
        if kind == "stacked":
            return ir.load(self.places[loop, "y", which], index)
        slot = int(step.reverse) if kind == "history" else (0 if step.reverse else step.length) % self._slots(loop, which)
        return ir.load(self.places[loop, "carry", which], index.shifted(slot * step.carries[which].size))

    def _slots(self, loop: Node, carry: int) -> int:
        """A carry is kept as it is between each two steps, or only for the present step."""
        return int(loop.attr.length + 1) if (loop, Output("history", carry)) in self.outputs else 2

    def _repeat(self, loop: Node) -> None:
        step: Recurrence = loop.attr
        carried, counter = len(step.carries), f"k{self.depth}"
        row = index_of(counter).times(-1).shifted(step.length - 1) if step.reverse else index_of(counter)
        before, after = (row.shifted(1), row) if step.reverse else (row, row.shifted(1))

        def slot(carry: int, between: Index) -> Index:
            ring = self._slots(loop, carry) == 2
            return (index_of(Bent("remainder", between, 2)) if ring else between).times(step.carries[carry].size)

        def given(leaf: Node, index: Index) -> Node:
            k = leaf.attr
            if k < carried:
                return ir.load(self.places[loop, "carry", k], slot(k, before).plus(index))
            arg, index = loop.args[k], row.times(leaf.size * (k < carried + step.sliced)).plus(index)
            return self._result(arg, index) if arg.op == "result" else ir.load(self.memory(arg), index)

        for k in range(carried):
            self.fill(self.places[loop, "carry", k], loop.args[k], slot(k, Index(step.length * step.reverse)))
        targets = {(loop, "carry", k): (carry, slot(k, after)) for k, carry in enumerate(step.carries)}
        wanted = (k for k in range(len(step.ys)) if (loop, Output("stacked", k)) in self.outputs)
        targets |= {(loop, "y", k): (step.ys[k], row.times(step.ys[k].size)) for k in wanted}
        roots = suited([node for node, _ in targets.values()], self.worker)
        body = _Lowering(roots, {"input": given}, self.worker, self.scratch, self.serial, depth=self.depth + 1)
        for (key, (_, start)), root in zip(targets.items(), roots, strict=True):
            body.fill(self.places[key], root, start, stage=Job.UNREAD)
        self.jobs.append(Job(statement=ir.Repeat(counter, step.length, tuple(body.statements())), stage=1))


def _chosen(tests: Sequence[Node], value: Node, otherwise: Node) -> Node:
    return graph.apply("where", graph.total("both", tests), value, otherwise) if tests else value
