"""Running several loops a tile at a time, so that what the first has read is still in cache for the others."""

import math
from collections.abc import Sequence

import numpy as np

from .. import graph
from ..graph.maps import Table
from . import program as ir
from .forms import BLOCK_TERMS
from .indices import Bent, Index, Lookup, index_of
from .nests import Work, work
from .ranges import Range, Span

TILE = "t"


def _fold_axes(values: Sequence[graph.Node]) -> list[ir.Axis]:
    return [node.attr.axis for node in graph.walk(values) if node.op == "fold"]


def _starts(axes: Sequence[ir.Axis]) -> Table | None:
    """The table that says where each trip of the outermost loop begins its folds, if there is one."""
    atoms = {atom for axis in axes for atom, _ in axis.start.terms or [(None, 0)]}
    atom = atoms.pop() if len(atoms) == 1 else None
    return atom.table if isinstance(atom, Lookup) and atom.at == ir.EACH else None


def block_rows(works: Sequence[Work]) -> Table | None:
    """The first row of each block, if this work sums blocks of rows that are wide."""
    return _starts(_fold_axes([v for own in works for v in own.values()])) if len(works[0].spans) > 1 else None


def is_row_local(stages: Sequence[Sequence[Work]], blocks: Table) -> bool:
    """Whether the later stages read only their own row of what the first writes. The last is a sum over blocks."""
    first, *later = stages
    rows = blocks.bounds[1]
    stores = [(own, store) for own in first for store in own.stores]
    widths = {store.place.whole: store.at.stride(ir.ELEMENT) or 0 for _, store in stores}

    def local(index: Index, count: int, counter: str, spans: Sequence[Span], width: int) -> bool:
        if index.stride(counter) != width or not index.counters <= {counter, *(span.counter for span in spans)}:
            return False
        low, high = Range(tuple(spans)).bounds(index.plus(index_of(counter).times(-width)))
        return low >= 0 and high + count <= width

    for own, (place, index, values, add) in stores:
        if (
            add
            or own.spans[0].stop > rows
            or not local(index, len(values), ir.ELEMENT, own.spans[1:], widths[place.whole])
        ):
            return False
    totals = {term.total for own in first for term in own.terms}
    for stage in later:
        for own in stage:
            axes = _fold_axes(own.values()) if stage is not later[-1] else []
            inner = [Span(axis.counter, axis.start.offset, axis.stop.offset) for axis in axes if axis.start.fixed]
            if len({span.counter for span in inner}) < len(set(inner)) or not totals.isdisjoint(
                graph.walk(own.values())
            ):
                return False
            counter, spans = "i0" if stage is later[-1] else ir.ELEMENT, [*own.spans[1:], *inner]
            for place, index in ir.loads(own.values()):
                if place.whole in widths and not local(index, 1, counter, spans, widths[place.whole]):
                    return False
    return all(own.spans[0].stop <= rows for own in first)


def _clipped(loop: ir.Loop, start: Index, stop: Index, trips: int) -> ir.Loop:
    """The trips of a loop that lie in [start, stop)."""
    first, count = loop.axis.start.offset, loop.axis.trips
    start, stop = (index_of(Bent("clamp", edge.shifted(-first), count + 1)).shifted(first) for edge in (start, stop))
    return loop._replace(axis=ir.Axis(loop.axis.counter, start, stop, min(trips, count)))


def tiled(stages: Sequence[Sequence[ir.Loop]]) -> ir.Loop:
    """Loops over rows, and then their sum over blocks, for one block after another."""
    *earlier, last = stages
    starts, tile = _starts(_fold_axes([value for loop in last for value in loop.values()])), index_of(TILE)
    assert starts
    first, after = (index_of(Lookup(starts, tile.shifted(k))) for k in (0, 1))
    rows = int(np.diff(starts.positions()).max())
    loops = [_clipped(loop, first, after, rows) for stage in earlier for loop in stage]
    sums = [_clipped(loop, tile, tile.shifted(1), 1) for loop in last]
    two_fit = sum(map(work, sums)) <= BLOCK_TERMS  # in the cache
    loops += [loop._replace(ahead=("i0", rows) if two_fit else None) for loop in sums]
    return ir.Loop(ir.axis(TILE, 0, starts.size - 1), tuple(loops), tile=True)


def with_update(update: ir.When, block: ir.Block, n: int, elements: int) -> ir.Block:
    """A pass over vectors, followed by `block`; within the block's first pass, if that reads only nearby elements.

    Then the ends of each tile are updated beforehand, and its middle just before it is read.
    """
    (sweep,) = (statement for statement in update.body if isinstance(statement, ir.Pass))
    changed, first, (loop,) = ir.written(sweep), block[0], sweep.loops
    read = {place.whole for place, _ in ir.loads(loop.values())}
    apart = isinstance(first, ir.Pass) and read.isdisjoint(ir.written(first))
    found = [_reach(own, changed) for own in first.loops] if apart and isinstance(first, ir.Pass) else [None]
    strides, reaches = zip(*(near or (n, n) for near in found), strict=True)
    period, reach = math.lcm(*strides), max(reaches)
    if 8 * max(period, reach) > n:
        return (update, *block)
    assert isinstance(first, ir.Pass)
    size, tile = -(-max(elements, 8 * reach) // period) * period, index_of(TILE)
    rows = {own: size // stride for own, stride in zip(first.loops, strides, strict=True)}
    tiles = ir.axis(TILE, 0, max(-(-n // size), *(-(-own.axis.stop.offset // count) for own, count in rows.items())))
    marks = [tile.times(size).shifted(by) for by in (0, reach, size - reach, size)]
    ends = tuple(_clipped(loop, marks[k], marks[k + 1], reach) for k in (0, 2))
    middle = _clipped(loop, marks[1], marks[2], size)._replace(condition=update.condition)
    own = (
        _clipped(own, tile.times(count), tile.shifted(1).times(count), count)._replace(ahead=(ir.ELEMENT, count))
        for own, count in rows.items()
    )
    before = ir.When(update.condition, (ir.Pass((ir.Loop(tiles, ends),)),))
    rest = ir.When(update.condition, tuple(statement for statement in update.body if statement is not sweep))
    return (*[before] * bool(reach), ir.Pass((ir.Loop(tiles, (middle, *own), tile=True),)), rest, *block[1:])


def _reach(outer: ir.Loop, changed: set[ir.Memory]) -> tuple[int, int] | None:
    """The elements that each trip of a loop moves on, and how far beyond them it reads; if that is regular."""
    strides, reach = set(), 0

    def visit(loop: ir.Loop, spans: tuple[Span, ...]) -> bool:
        nonlocal reach
        if not (loop.axis.start.fixed and loop.axis.stop.fixed) or any(store.add for store in loop.stores):
            return False
        spans += (Span(loop.axis.counter, loop.axis.start.offset, loop.axis.stop.offset),)
        for place, index in [] if loop.loops else ir.loads(loop.values()):
            if place.whole in changed:
                stride = index.stride(ir.ELEMENT) or 0
                if stride < 1 or not index.counters <= {span.counter for span in spans}:
                    return False
                low, high = Range(spans).bounds(index.plus(ir.EACH.times(-stride)))
                strides.add(stride)
                reach = max(reach, -low, high - stride + 1)
        return all(visit(inner, spans) for inner in loop.loops)

    return (max(strides, default=1), reach) if visit(outer, ()) and len(strides) <= 1 else None
