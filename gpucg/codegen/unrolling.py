"""Which arrays and axes become scalars, and which stay loops."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from .. import graph
from ..graph import Node
from ..graph.maps import SHORT, Shape
from ..graph.ops import MEANING

FEW = 4  # so few elements, or rows, never make a loop
ACCUMULATORS = 64  # a long sum with up to this many results keeps them all in one pass
FEW_SCATTERED = 128  # so few elements are added up as scalars
MOST_UNROLLED = 3000  # operations; a compiler takes about a second over them


class Unrolling(NamedTuple):
    short: int = SHORT  # the longest array or axis that is unrolled

    @classmethod
    def of(cls, roots: Sequence[Node]) -> "Unrolling":
        copies = (node.size // cls().trips(node.shape) for node in graph.walk(roots) if node.op in MEANING)
        return cls(SHORT if sum(count for count in copies if count > FEW) <= MOST_UNROLLED else FEW)

    def looped(self, shape: Shape) -> list[bool]:
        found: list[bool] = []
        unrolled = 1
        for length in reversed(shape):
            short = unrolled * length <= self.short and (length <= FEW or True not in found)
            unrolled *= length if short else 1
            found.append(not short)
        return found[::-1]

    def trips(self, shape: Shape) -> int:
        return math.prod(length for length, looped in zip(shape, self.looped(shape), strict=True) if looped)

    def is_long_sum(self, node: Node) -> bool:
        return node.op == "reduce" and node.args[0].size > self.short * node.size

    def is_accumulated(self, node: Node) -> bool:
        """Whether a long sum has so few results that each is a total of a pass."""
        return node.size <= ACCUMULATORS and max(node.shape, default=1) <= self.short

    def needs_memory(self, node: Node) -> bool:
        """Whether its elements cannot be made one by one, where they are read."""
        if node.op == "scatter":
            return node.size > SHORT or sum(part.size for part in node.args) > FEW_SCATTERED
        if node.op == "concat":
            return len(node.args) > SHORT
        return node.op in ("copy", "cumsum", "factor") or (self.is_long_sum(node) and not self.is_accumulated(node))
