"""What lowered loops mean: a slow interpreter for one lane, which checks every access."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cache, partial
from typing import Any

import numpy as np

from .. import graph
from ..graph import Node
from ..graph.evaluate import fixed_value, looked_up
from ..graph.factoring import ROUTINES
from ..graph.ops import IDENTITY, MEANING
from . import program as ir
from .indices import Index

_JOIN = {**MEANING, "peak": lambda peak, value: np.fmax(peak, abs(value))}


class Interpreter:
    """`memory` holds rows and data, and `known` the temporaries. Reading scratch that nothing has written raises."""

    def __init__(
        self,
        memory: Mapping[ir.Memory, np.ndarray],
        scratch: Mapping[ir.Memory, int],
        arrays: Sequence[np.ndarray],
        known: Mapping[Node, Any],
    ) -> None:
        self.memory = {**memory, **{name: np.full(size, None) for name, size in scratch.items()}}
        self.shared = cache(lambda node: fixed_value(node, arrays))
        self.known = dict(known)
        self.counters: dict[str, int] = {}

    def run(self, block: Iterable[ir.Statement]) -> None:
        for statement in block:
            match statement:
                case ir.Let(temp, value):
                    (self.known[temp],) = self._values([value])
                case ir.Put(stores):
                    self._store(stores)
                case ir.Pass(loops):
                    terms = (term for loop in statement.nest() for term in loop.terms)
                    self.known |= {total: IDENTITY.get(op, 0.0) for total, op, _ in terms}
                    self._loops(loops)
                case ir.RunningSum(place, rows, length, reverse):
                    values = self.memory[place.whole].reshape(rows, length)[:, :: -1 if reverse else 1]
                    values[...] = np.cumsum(values, axis=1)
                case ir.Factor(place, routine, shape):
                    matrices = np.array([*map(float, self.memory[place.whole])])
                    with np.errstate(all="ignore"):
                        ROUTINES[routine](matrices.reshape(*shape, 1))
                    self.memory[place.whole][:] = matrices
                case ir.When(condition, body):
                    self.run(body if self._values([condition])[0] else ())
                case ir.Repeat(counter, count, body):
                    for self.counters[counter] in range(count):
                        self.run(body)
                case _:
                    raise TypeError(f"{type(statement).__name__} is no statement of a lowered objective")

    def _trips(self, axis: ir.Axis) -> Iterator[None]:
        """Backwards, since the order must not matter."""
        for trip in reversed(range(axis.start.value(self.counters), axis.stop.value(self.counters))):
            self.counters[axis.counter] = trip
            yield

    def _loops(self, loops: Iterable[ir.Loop]) -> None:
        for loop in loops:
            if loop.condition and not self._values([loop.condition])[0]:
                continue
            for _ in self._trips(loop.axis):
                self._loops(loop.loops)
                for term, value in zip(loop.terms, self._values([t.value for t in loop.terms]), strict=True):
                    self.known[term.total] = _JOIN[term.op](self.known[term.total], value)
                self._store(loop.stores)

    def _cell(self, place: ir.Place, index: Index) -> tuple[np.ndarray, int]:
        array, at = (
            self.shared(place.name) if place.kind == "array" else self.memory[place.whole],
            index.value(self.counters),
        )
        if not 0 <= at < len(array):
            raise IndexError(f"element {at} is outside {place.kind} {place.name}")
        return array, at

    def _store(self, stores: Sequence[ir.Store]) -> None:
        values = iter(self._values([value for store in stores for value in store.values]))
        for store in stores:
            for step in range(len(store.values)):
                array, at = self._cell(store.place, store.at.shifted(step))
                array[at] = array[at] + next(values) if store.add else next(values)

    def _values(self, roots: Sequence[Node]) -> list[Any]:
        values: dict[Node, Any] = {}
        for node in graph.walk(roots, children=lambda node: () if node.op == "fold" else node.args):
            meaning = partial(looked_up, self.shared(node.attr)) if node.op == "lookup" else MEANING.get(node.op)
            with np.errstate(all="ignore"):
                values[node] = meaning(*map(values.get, node.args)) if meaning else self._leaf(node)
        return [values[root] for root in roots]

    def _leaf(self, node: Node) -> Any:
        if node.op in ("const", "constant"):
            return node.attr
        if node.op == "position":
            return float(node.attr.value(self.counters))
        if node.op == "load":
            array, at = self._cell(*node.attr)
            return float(array[at])
        if node.op == "fold":
            total, (op, axis) = IDENTITY[node.attr.op], node.attr
            for _ in self._trips(axis):
                total = MEANING[op](total, *self._values(node.args))
            return total
        return self.known[node]
