"""Register tiles: several rows of a product share one loop over its terms, and with it their loads."""

from .. import graph
from ..graph import Node
from . import program as ir
from .indices import Bent, Index, index_of

ALONG_ROWS, ALONG_TERMS = 8, 4  # sums at a time, by the way that vectors lie
MOST_OPERATIONS = 12  # in a term that is worth copying


def jammed(loop: ir.Loop) -> list[ir.Loop]:
    """The same work, with the rows of its sums taken several at a time where that saves loads."""
    counter, leaves = loop.axis.counter, loop.loops or (loop,)
    if loop.tile or any(leaf.loops or leaf.vector != ("trips" if loop.loops else "folds") for leaf in leaves):
        return [loop._replace(loops=tuple(own for inner in loop.loops for own in jammed(inner)))]
    nodes = graph.walk(loop.values())
    folds = [node for node in nodes if node.op == "fold"]
    rows = (ALONG_ROWS if loop.loops else ALONG_TERMS) // max(len(folds), 1)
    rows = 1 << max(rows.bit_length() - 1, 0)
    uneven = any(counter in fold.attr.axis.start.counters for fold in folds)
    shared = any(index.counters and counter not in index.counters for _, index in ir.loads(folds))
    if not shared or uneven or not 1 < rows <= loop.axis.trips or len(nodes) > MOST_OPERATIONS * len(folds):
        return [loop]
    _, start, stop, trips = loop.axis
    groups = index_of(Bent("quotient", stop.plus(start.times(-1)), rows))
    first = start.plus(index_of(counter).times(rows))
    copies = [_together(leaf, [{counter: first.shifted(row)} for row in range(rows)]) for leaf in leaves]
    whole = loop._replace(loops=tuple(copies)) if loop.loops else copies[0]
    rest = ir.Axis(counter, start.plus(groups.times(rows)), stop, trips % rows)
    found = [whole._replace(axis=ir.Axis(counter, Index(), groups, trips // rows)), loop._replace(axis=rest)]
    return found[: 1 + (rest.start != rest.stop)]


def _together(leaf: ir.Loop, meanings: list[dict[str, Index]]) -> ir.Loop:
    """A loop that does its work once for each meaning of a counter."""

    def moved(value: Node, meaning: dict[str, Index]) -> Node:
        def leaf(node: Node) -> Node | None:
            if node.op == "position":
                return ir.position(node.attr.substituted(meaning))
            return ir.load(node.attr[0], node.attr[1].substituted(meaning)) if node.op == "load" else None

        return graph.substitute(value, leaf)

    stores = (
        store._replace(at=store.at.substituted(meaning), values=tuple(moved(value, meaning) for value in store.values))
        for meaning in meanings
        for store in leaf.stores
    )
    terms = (term._replace(value=moved(term.value, meaning)) for meaning in meanings for term in leaf.terms)
    return leaf._replace(stores=tuple(stores), terms=tuple(terms))
