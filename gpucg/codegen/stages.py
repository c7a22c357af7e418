"""A loop with more sums than registers, as several short ones that hand their values on through the cache."""

from collections import defaultdict
from collections.abc import Callable, Container, Sequence
from typing import NamedTuple

from .. import graph
from ..graph import Node
from ..graph.ops import CYCLES
from . import program as ir

BY_THEMSELVES, BESIDE_WORK = 13, 8  # the sums that registers hold in a loop, and in one that also makes their terms
ROWWISE = ("exp", "log")  # kernels/stages.h has these for a whole row


class Stage(NamedTuple):
    kept: list[Node]  # for later stages
    terms: Sequence[ir.Term] = ()
    afterwards: Sequence[Node] = ()  # of the kept, those for which the loop only stores the argument


def stages(
    terms: Sequence[ir.Term], addends: Callable[[ir.Term], Sequence[Node]], known: Container[Node]
) -> list[Stage]:
    """Slow operations come first, each depth in a loop of its own, where one trip need not wait for another."""
    depth: dict[Node, int] = defaultdict(int)
    slow: dict[int, list[Node]] = defaultdict(list)
    for node in graph.walk((term.value for term in terms), known):
        below, cycles = max((depth[arg] for arg in node.args), default=0), CYCLES.get(node.op, 0)
        depth[node] = below + (cycles > CYCLES["sqrt"])
        if cycles >= CYCLES["div"]:
            slow[below].append(node)
    count = -(-(len(terms) - BESIDE_WORK) // BY_THEMSELVES)
    split = max(len(terms) - count * BY_THEMSELVES, 0)
    first, rest = terms[:split], terms[split:]
    groups = [rest[k * len(rest) // count : (k + 1) * len(rest) // count] for k in range(count)]
    wanted = list(dict.fromkeys(node for term in rest for node in addends(term) if node.args and node not in known))
    early = {node for nodes in slow.values() for node in nodes}
    found = [Stage([node for node in wanted if node not in early], first), *(Stage([], group) for group in groups)]
    needed = [*wanted, *(term.value for term in first)]
    for _, nodes in sorted(slow.items(), reverse=True):
        reached = set(graph.walk(needed, known, lambda node: () if node in early else node.args))
        kept = [node for node in nodes if node in reached]
        found.insert(0, Stage(kept, (), [node for node in kept if node.op in ROWWISE]))
        needed += [arg for node in nodes for arg in node.args]
        needed = [node for node in needed if node not in nodes]
    return [stage for stage in found if stage.kept or stage.terms]
