"""What one evaluation costs, roughly, from its graph alone. Layouts are chosen by it."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from .. import graph
from ..graph import Node
from ..graph.ops import CYCLES
from .forms import Worker, suited
from .plan import LOAD, stored_nodes
from .unrolling import FEW, Unrolling


class Estimate(NamedTuple):
    widest: int = 1  # the most elements, or terms, of any array
    operations: int = 0
    looped: float = 0  # cycles that vectors along an axis can share
    serial: float = 0  # cycles that they cannot
    picked: float = 0  # elements that go through tables
    passes: float = 0
    scratch: int = 0
    steps: int = 0  # of recurrences
    ragged: float = 0  # looped cycles at the ends of rows, where vectors along them are not full


def estimate(roots: Sequence[Node]) -> Estimate:
    roots = suited(roots, Worker.SERIAL)
    nodes, unrolling = graph.walk(roots), Unrolling.of(roots)
    stored = stored_nodes(roots, unrolling, roots[0])
    widest, looped, serial, picked, steps, ragged = 1, 0.0, 0.0, 0.0, 0, 0.0
    scratch = sum(node.size for node in stored)
    passes = len(stored) + len({node.args[0].shape for node in nodes if unrolling.is_long_sum(node)})
    for node in nodes:
        size = node.args[0].size if node.op == "reduce" else node.size
        cycles = size * (LOAD if node.op == "reduce" else CYCLES.get(node.op, 0))
        if node.op == "scan":
            step, length = estimate(node.attr.carries + node.attr.ys), node.attr.length
            widest, steps = max(widest, step.widest), steps + length * max(step.steps, 1)
            looped, serial, picked, passes = (
                a + length * b for a, b in zip((looped, serial, picked, passes), step[2:6], strict=True)
            )
            scratch += step.scratch
        elif node.op == "result":
            scratch += node.size
        elif node.op == "cumsum":
            serial += 4 * size
        elif node.op == "factor":
            serial += size * node.shape[1] / 4
        elif node.op == "lookup":
            picked += size
        elif node.op in ("take", "scatter") and max(size, node.args[0].size) > unrolling.short:
            picked += size if node.op == "take" else sum(part.size for part in node.args)
        looped, serial = (looped + cycles, serial) if size > unrolling.short else (looped, serial + cycles)
        rows = [length for length in node.shape if length > FEW]
        ragged += cycles * 2 / rows[-1] if len(rows) > 1 else 0
        widest = max(widest, size if node.op != "array" else 1)
    return Estimate(widest, len(nodes), looped, serial, picked, math.ceil(passes), scratch, steps, ragged)
