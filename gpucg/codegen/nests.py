"""Merging pieces into nests of loops, and choosing the axis along which vectors lie."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import Literal, NamedTuple

from .. import graph
from ..graph import Node
from . import program as ir
from .forms import Worker
from .indices import Bent, Index
from .ranges import Span
from .rows import SHORT_ROW
from .unrolling import FEW

SHUFFLED = 8  # strides up to this are loaded whole and shuffled
ACROSS_VECTOR = 8  # operations to add up a vector's elements


class Work(NamedTuple):
    spans: tuple[Span, ...]
    stores: tuple[ir.Store, ...]
    terms: tuple[ir.Term, ...]

    def values(self) -> list[Node]:
        return [*(value for store in self.stores for value in store.values), *(term.value for term in self.terms)]


def merged(works: Sequence[Work], worker: Worker, depth: int = 0) -> list[ir.Loop]:
    """Loops that do all the work, cut wherever a piece begins or ends."""
    loops = []
    edges = sorted({edge for work in works for edge in work.spans[depth][1:3]})
    for start, stop in itertools.pairwise(edges):
        inside = [work for work in works if work.spans[depth].start <= start and stop <= work.spans[depth].stop]
        if not inside:
            continue
        axis = ir.axis(inside[0].spans[depth].counter, start, stop)
        if depth + 1 < len(inside[0].spans):
            loops.append(ir.Loop(axis, tuple(merged(inside, worker, depth + 1))))
        else:
            loop = ir.Loop(
                axis, (), sum((w.stores for w in inside), ()), _together(term for w in inside for term in w.terms)
            )
            loops.append(loop._replace(vector=_vector(loop, worker)))
    return loops


def _together(terms: Iterable[ir.Term]) -> tuple[ir.Term, ...]:
    """A trip's terms of one sum are added up first, so that the sum waits for one addition only."""
    values = defaultdict(list)
    for total, op, value in terms:
        values[total, op].append(value)
    joined = {key: [graph.total("add", own)] if key[1] == "add" else own for key, own in values.items()}
    return tuple(ir.Term(*key, value) for key, own in joined.items() for value in own)


def work(loop: ir.Loop) -> int:
    """The trips of its innermost loops and folds, in all."""
    inner = sum(map(work, loop.loops)) if loop.loops else max(trips for _, trips, _ in operations(loop.values()))
    return loop.axis.trips * inner


def operations(
    roots: Sequence[Node], trips: int = 1, axis: ir.Axis | None = None
) -> Iterator[tuple[Node, int, ir.Axis | None]]:
    """Each operation, how often it is made, and the fold just around it."""
    nodes = graph.walk(roots, children=lambda node: () if node.op == "fold" else node.args)
    yield from ((node, trips, axis) for node in nodes)
    for inner in dict.fromkeys(node.attr.axis for node in nodes if node.op == "fold"):
        bodies = [node.args[0] for node in nodes if node.op == "fold" and node.attr.axis == inner]
        yield from operations(bodies, trips * inner.trips, inner)


def _is_clamped(node: Node, counter: str) -> bool:
    atoms = node.attr[1].atoms() if node.op == "load" else ()
    return any(isinstance(atom, Bent) and atom.op == "clamp" and counter in atom.at.counters for atom in atoms)


def _vector(loop: ir.Loop, worker: Worker) -> Literal["trips", "folds"] | None:
    """The way with the fewest operations."""
    width, counter = worker.value, loop.axis.counter
    counted = list(operations(loop.values()))
    folds = [node.attr.axis for node, _, _ in counted if node.op == "fold"]
    if worker is Worker.SERIAL or (not folds and worker is Worker.WARP):
        return "trips"
    if not folds and (loop.axis.trips <= FEW or any(_is_clamped(node, counter) for node, _, _ in counted)):
        return None
    if not folds:
        return "trips"

    def access(index: Index, along: str) -> float:
        stride = index.stride(along)
        return width * 1.25 if stride is None or not 0 <= stride <= SHUFFLED else max(stride, 1)

    def share(trips: int) -> float:
        """The operations for each trip, with those that do not fill a vector."""
        return (math.ceil(trips / width) if worker is Worker.WARP else sum(divmod(trips, width))) / trips

    uneven = any(counter in axis.start.counters for axis in folds)
    if worker is Worker.WARP and uneven and all(axis.trips <= SHORT_ROW for axis in folds):
        return "trips"  # a thread for each row: a warp would spend more on adding up its threads than on the row
    costs: dict[Literal["trips", "folds"] | None, float] = {None: 0, "trips": 0, "folds": ACROSS_VECTOR * len(folds)}
    for node, trips, axis in counted:
        loaded = node.op == "load"
        own = width * 1.25 if uneven and axis else access(node.attr[1], counter) if loaded else 1
        costs[None] += trips
        costs["trips"] += trips * share(loop.axis.trips) * (own if loaded else 1)
        costs["folds"] += trips * (
            share(axis.trips) * (access(node.attr[1], axis.counter) if loaded else 1) if axis else 1
        )
    if worker is Worker.WARP:
        del costs[None]
    elif uneven:
        del costs["trips"]
    return min(costs, key=costs.__getitem__)
