"""Which arrays to keep in memory. All others are computed again wherever an element is needed."""

import math
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

from .. import graph
from ..graph import Dtype, Node
from ..graph.evaluate import fixed_nodes
from ..graph.maps import Strided
from ..graph.ops import CYCLES, MEANING
from .forms import bordered, is_compressed
from .unrolling import FEW, Unrolling

LOAD = 0.5  # cycles, like those of `CYCLES`
STORED_IN_CACHE, STORED_IN_MEMORY = 10, 32
BEYOND_CACHE = 2**20  # elements
MOST_SHIFTS = 9
MOST_INLINED = 64  # operations, or uses


class _Use(NamedTuple):
    """Uses that are equal will lie in one loop and ask for the same element, which is then computed once."""

    phase: int | None  # how many passes must come first; None if any later loop will do
    trips: int
    path: Hashable = ()


def stored_nodes(roots: Sequence[Node], unrolling: Unrolling, last: Node | None = None) -> set[Node]:
    """`last` is a root that nothing waits for, so that its sums can join any loop."""
    order, fixed = graph.walk(roots), fixed_nodes(roots)
    awaited = set(graph.walk([root for root in roots if root is not last]))
    stored = {node for node in order if unrolling.needs_memory(node) or (node.op == "take" and node in fixed)}
    stored |= {_gathered(node.args[0]) for node in order if node.op == "take" and node.size > unrolling.short}
    phases, costs = _phases(order, unrolling), _costs(order, stored, unrolling)
    families: list[int] = []

    def loop(node: Node, trips: int, phase: int) -> dict[_Use, float]:
        alike = next((known for known in families if abs(known - trips) <= 0.2 * known), trips)
        families.extend({alike} - {*families})
        return {_Use(phase if node in awaited else None, alike): 1.0}

    uses: dict[Node, dict[_Use, float]] = defaultdict(dict)
    for root in roots:
        uses[root] |= loop(root, unrolling.trips(root.shape), phases[root])
    for node in reversed(order):
        own = uses.pop(node, {}) if node.size > unrolling.short else {}
        if _repays_storing(node, own, costs[node]):
            stored.add(node)
        if node in stored and node in fixed:
            continue  # the host works it out
        if node in stored and (embed := bordered(node)):
            (source,) = embed.args
            uses[source] |= loop(node, unrolling.trips(source.shape), phases[node])
            continue
        if unrolling.is_long_sum(node):
            kept, summed = node.attr.maps(node.args[0].shape)
            trips = unrolling.trips(summed.shape) * (
                1 if unrolling.is_accumulated(node) else unrolling.trips(kept.shape)
            )
            own = loop(node, trips, phases[node])
        elif node in stored and node.size > unrolling.short:
            own = loop(node, unrolling.trips(node.shape), phases[node])
        for arg in node.args:
            if node.op == "scatter" and unrolling.needs_memory(node):
                found = {_Use(phases[node], 0, node): 1.0}
                passed = (found if is_compressed(node) else loop(node, unrolling.trips(arg.shape), phases[arg])).items()
            elif node.op == "scan" and arg.args:
                stored.add(arg)
                continue
            else:
                passed = dict(_passed_down(node, arg, own, unrolling)).items()
            for use, share in passed:
                uses[arg][use] = max(share, uses[arg].get(use, 0))
    return {node for node in stored if node.args or node.op == "x"}


def joint_sums(roots: Sequence[Node], unrolling: Unrolling) -> dict[Node, list[Node]]:
    """Each scalar that only adds up long sums which nothing else reads, with the arrays that they sum."""
    order, found = graph.walk(roots), dict[Node, list[Node]]()
    readers = Counter([*roots, *(arg for node in order for arg in node.args)])
    for node in (node for node in order if node.size == 1):
        if unrolling.is_long_sum(node) and node.attr.op == "add":
            found[node] = [*node.args]
        elif node.op == "add" and all(arg in found and readers[arg] == 1 for arg in node.args):
            found[node] = [terms for arg in node.args for terms in found.pop(arg)]
    return found


def _gathered(node: Node) -> Node:
    """What must be in memory if elements of `node` are to be picked by a table."""
    return _gathered(node.args[0]) if node.op == "view" and node.attr.contiguous else node


def _phases(order: Sequence[Node], unrolling: Unrolling) -> dict[Node, int]:
    phases: dict[Node, int] = {}
    for node in order:
        ends_pass = (unrolling.is_long_sum(arg) or unrolling.needs_memory(arg) or arg.op == "scan" for arg in node.args)
        phases[node] = max((phases[arg] + ends for arg, ends in zip(node.args, ends_pass, strict=True)), default=0)
    return phases


def _costs(order: Sequence[Node], stored: set[Node], unrolling: Unrolling) -> dict[Node, float]:
    """Cycles for one element of each array, if no more is stored."""
    inlined: dict[Node, dict[Node, float]] = {}
    costs: dict[Node, float] = {}
    for node in order:
        work = {node: 3 * LOAD if node.op == "x" else CYCLES.get(node.op, 0 if node.args else LOAD)}
        if node.op == "take":
            work[node] = 6 * LOAD
        for arg in node.args if node.size > unrolling.short else ():
            found = (
                {arg: LOAD}
                if arg in stored or arg.op == "result"
                else inlined[arg]
                if arg.size > unrolling.short
                else {}
            )
            repeats = arg.size // node.size if node.op == "reduce" else 1
            work |= {own: max(cycles * repeats, work.get(own, 0)) for own, cycles in found.items()}
        costs[node] = sum(work.values())
        inlined[node] = work if len(work) <= MOST_INLINED else {node: costs[node]}
    return costs


def _repays_storing(node: Node, uses: dict[_Use, float], cycles: float) -> bool:
    if node.op in ("concat", "embed"):  # each shift of a padded picture would cut the loops at its own edges
        return len(node.shape) > 1 and len({use.path for use in uses}) > MOST_SHIFTS
    if node.dtype is Dtype.BOOL or not (node.op in MEANING or node.op in ("x", "reduce")):
        return False
    timed = {use[1:] for use in uses if use.phase is not None}
    count = sum(share for use, share in uses.items() if use.phase is not None or use[1:] not in timed)
    storing = STORED_IN_MEMORY if node.size > BEYOND_CACHE else STORED_IN_CACHE
    bulky = len(uses) > MOST_INLINED or (len(uses) > FEW and cycles > STORED_IN_CACHE * 2)  # the code, not the time
    return bulky or (count - 1) * cycles > storing + count * LOAD


def _in_step(where: Strided, unrolling: Unrolling) -> bool:
    """Whether a loop over a map's elements meets the other array's from its first, and in order."""
    strides = [stride for stride, looped in zip(where.strides, unrolling.looped(where.shape), strict=True) if looped]
    return strides == sorted(strides, reverse=True) and where.offset < min(strides, default=1)


def _passed_down(node: Node, arg: Node, uses: dict[_Use, float], unrolling: Unrolling) -> Iterator[tuple[_Use, float]]:
    """Each use of an argument, and how often it asks for each of its elements."""
    turn: Hashable = None
    factor = 1.0
    if node.op == "view":
        looped = unrolling.looped(node.shape)
        shared = math.prod(node.shape[axis] for axis in node.attr.repeated if not looped[axis])
        turn, factor = None if _in_step(node.attr, unrolling) else node.attr, node.size / shared / arg.size
    elif node.op == "embed":
        turn = None if _in_step(node.attr, unrolling) else node.attr
    elif node.op == "roll" or (node.op == "concat" and arg is not node.args[0]):
        turn = node
    for use, share in uses.items():
        yield use if turn is None else use._replace(path=(use.path, turn)), share * factor
