"""Lowering: an objective's arrays become scalar statements and a few fused passes.

Each stored element or summed term is expanded down to loads, so nothing is kept in memory except
what `plan` chooses. Loops come from `pieces`, and `schedule` puts them in order.
"""

import itertools
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .. import graph
from ..graph import Node
from ..graph.evaluate import fixed_nodes
from ..graph.maps import Table, strided
from ..graph.recurrence import Output, Recurrence
from ..graph.validate import validate
from . import program as ir
from .elements import MOST_SCALARS, TOO_LONG, Body, Elements, TooIrregular
from .forms import Worker, bordered, is_compressed, suited
from .indices import Bent, Index, index_of
from .pieces import Piece
from .program import Place
from .schedule import Job, schedule
from .unrolling import FEW, MOST_UNROLLED, Unrolling

Written = tuple[Index, Node]  # where an element goes, and its value
Scratch = dict[ir.Memory, int]


def lower(
    evaluate: ir.Evaluate, value: Node, gradient: Node, hessian: Sequence[Node], worker: Worker, first: int = 0
) -> tuple[ir.Block, Scratch]:
    """The statements that replace `evaluate`, and the scratch memory that they need, numbered from `first`."""
    roots = suited([value, gradient, *hessian], worker)
    validate(roots)
    unrolling = Unrolling.of(roots)
    found = [_lower(evaluate, roots, worker, unrolling, first)]
    if unrolling.short > FEW and _length(found[0]) > MOST_UNROLLED // (1 if worker is Worker.SERIAL else 2):
        found.append(_lower(evaluate, roots, worker, Unrolling(FEW), first))  # kept if it saves a third of the code
    best = found[-1] if 3 * _length(found[-1]) < 2 * _length(found[0]) else found[0]
    if _length(best) > MOST_SCALARS:
        raise TooIrregular(TOO_LONG)
    return best


def _length(lowered: tuple[ir.Block, Scratch]) -> int:
    """About how many lines of code it makes."""
    statements = list(ir.flatten(lowered[0]))
    loops = (loop for statement in statements if isinstance(statement, ir.Pass) for loop in statement.nest())
    scalars = [node for statement in statements if not isinstance(statement, ir.Pass) for node in ir.inputs(statement)]
    return len(graph.walk(scalars)) + sum(len(graph.walk(loop.values())) for loop in loops if not loop.loops)


def _lower(
    evaluate: ir.Evaluate, roots: Sequence[Node], worker: Worker, unrolling: Unrolling, first: int
) -> tuple[ir.Block, Scratch]:
    value, gradient, *hessian = roots
    point = {"x": lambda node, index: ir.at_index(evaluate.point, index)}
    lowering = _Lowering(roots, point, _Shared(worker, unrolling, {}, itertools.count(first)), last=value)
    pieces = lowering.written(gradient, Index())

    def at(vector: Node, index: Index, slope: Node) -> Node:
        own = ir.load(evaluate.gradient, index)
        return graph.substitute(ir.at_index(vector, index), lambda leaf: slope if leaf is own else None)

    stored = evaluate.stored or ir.load(evaluate.gradient, ir.EACH)
    lowering.store(evaluate.gradient, [(p, [(index, at(stored, index, g)) for index, g in made]) for p, made in pieces])
    for total, op, term in evaluate.terms:
        lowering.accumulate(total, op, [(piece, [at(term, *pair) for pair in made]) for piece, made in pieces])
    results = [ir.Let(evaluate.value, lowering.element(value, Index()))]
    entries = graph.rewrite([lowering.element(entry, Index()) for entry in hessian], _without_zeros)
    results += itertools.starmap(ir.Let, zip(evaluate.hessian, entries, strict=True))
    return (*lowering.statements(), *results), lowering.shared.scratch


def _without_zeros(node: Node, args: list[Node]) -> Node | None:
    """A Hessian's row starts from a unit vector, whose zeros stand for terms that are not there."""
    return graph.ZERO if node.op == "mul" and any(arg.op == "const" and arg.attr == 0 for arg in args) else None


class _Shared(NamedTuple):
    """Between an objective and the steps of its recurrences."""

    worker: Worker
    unrolling: Unrolling
    scratch: Scratch
    serial: Iterator[int]
    depth: int = 0


class _Lowering(Elements):
    """Memory and totals are handed out when first read, and filled later, so that no loop is made inside another."""

    def __init__(
        self,
        roots: Sequence[Node],
        leaves: dict[str, Callable[[Node, Index], Node]],
        shared: _Shared,
        last: Node | None = None,
    ) -> None:
        super().__init__(roots, leaves | {"result": self._result}, shared.unrolling, last)
        self.shared = shared
        self.fixed = fixed_nodes(roots)
        self.outputs = {(node.args[0], node.attr) for node in graph.walk(roots) if node.op == "result"}
        self.places: dict[Any, Place] = {}
        self.pending: deque[Callable[[], object]] = deque()
        self.jobs: list[Job] = []

    def statements(self) -> list[ir.Statement]:
        while self.pending:
            self.pending.popleft()()
        return schedule(self.jobs, self.shared.worker)

    def _total(self, op: str, arrays: Sequence[tuple[Sequence[int], Body]]) -> Node:
        total = graph.make("temp", attr=("total", next(self.shared.serial)))
        self.pending.append(lambda: self.accumulate(total, op, [piece for own in arrays for piece in self._cut(*own)]))
        return total

    def accumulate(self, total: Node, op: str, pieces: Iterable[tuple[Piece, list[Node]]]) -> None:
        self.jobs += [Job(p.spans, terms=tuple(ir.Term(total, op, value) for value in values)) for p, values in pieces]

    def store(
        self, place: Place, pieces: Iterable[tuple[Piece, list[Written]]], stage: int = 0, add: bool = False
    ) -> None:
        for piece, written in pieces:
            stores: list[ir.Store] = []
            for index, value in sorted(written, key=lambda pair: (str(pair[0].terms), pair[0].offset)):
                adjacent = stores and stores[-1].at.shifted(len(stores[-1].values)) == index
                first, values = stores.pop()[1:3] if adjacent else (index, ())
                stores.append(ir.Store(place, first, (*values, graph.number(value)), add))
            self.jobs.append(Job(piece.spans, tuple(stores), stage=stage))

    def fill(self, place: Place, node: Node, start: Index, stage: int = 0) -> None:
        self.store(place, self.written(node, start), stage)

    def written(self, node: Node, start: Index) -> list[tuple[Piece, list[Written]]]:
        return self._cut(node.shape, lambda at: (start.plus(at), self.element(node, at)))

    def _allocate(self, key: Any, size: int) -> Place:
        self.places[key] = Place("scratch", next(self.shared.serial))
        self.shared.scratch[self.places[key].whole] = size
        return self.places[key]

    def memory(self, node: Node) -> Place:
        if node.op == "data" or node in self.fixed:
            return Place("data", node.attr) if node.op == "data" else Place("array", graph.number(node))
        if node not in self.places:
            self.pending.append(partial(self._compute, self._allocate(node, node.size), node))
        return self.places[node]

    def _compute(self, place: Place, node: Node) -> None:
        def store(shape: Sequence[int], body: Body, keep_loops: bool = False) -> None:
            self.store(place, self._cut(shape, lambda at: (at, body(at)), keep_loops=keep_loops))

        if node.op == "cumsum":
            self.fill(place, node.args[0], Index())
            sums = ir.RunningSum(place, node.size // node.shape[-1], node.shape[-1], node.attr.reverse)
            self.jobs.append(Job(statement=sums, stage=1))
        elif node.op == "factor":
            self.fill(place, node.args[0], Index())
            self.jobs.append(Job(statement=ir.Factor(place, node.attr, node.shape), stage=1))
        elif embed := bordered(node):
            source, where = embed.args[0], embed.attr
            inside = partial(self.element, graph.embed(graph.ONE, where, node.shape))
            border = (piece for piece, marks in self._cut(node.shape, inside) if set(marks) != {graph.ONE})
            self.store(place, [(piece, [(at, graph.ZERO) for at in piece.indices]) for piece in border])
            self._push(place, source, lambda at: self.range.follow(where, at))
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
            assert self.shared.worker is not Worker.WARP, "threads would race"
            store((node.size,), lambda at: graph.ZERO)
            for part, rows in zip(node.args, node.attr, strict=True):
                self._push(place, part, partial(self._listed, rows), add=True)
        elif node.op == "scatter" or (self.unrolling.is_long_sum(node) and self.unrolling.is_accumulated(node)):
            elements = [(Index(at), self.element(node, Index(at))) for at in range(node.size)]
            self.store(place, [(Piece((), tuple(index for index, _ in elements)), elements)])
        else:
            store(node.shape, partial(self.element, node, computed=True), keep_loops=self.unrolling.is_long_sum(node))

    def _push(self, place: Place, part: Node, target: Callable[[Index], Index], add: bool = False) -> None:
        self.store(place, self._cut(part.shape, lambda at: (target(at), self.element(part, at))), 1, add)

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
        slot = (
            int(step.reverse) if kind == "history" else (0 if step.reverse else step.length) % self._slots(loop, which)
        )
        return ir.load(self.places[loop, "carry", which], index.shifted(slot * step.carries[which].size))

    def _slots(self, loop: Node, carry: int) -> int:
        """A carry is kept as it is between each two steps, or only for the present step."""
        return int(loop.attr.length + 1) if (loop, Output("history", carry)) in self.outputs else 2

    def _repeat(self, loop: Node) -> None:
        step: Recurrence = loop.attr
        carried, counter = len(step.carries), f"k{self.shared.depth}"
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
        roots = suited([node for node, _ in targets.values()], self.shared.worker)
        body = _Lowering(roots, {"input": given}, self.shared._replace(depth=self.shared.depth + 1))
        for (key, (_, start)), root in zip(targets.items(), roots, strict=True):
            body.fill(self.places[key], root, start, stage=Job.UNREAD)
        self.jobs.append(Job(statement=ir.Repeat(counter, step.length, tuple(body.statements())), stage=1))
