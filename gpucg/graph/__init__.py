"""The expression graph: its nodes, rewrites, derivatives and meaning.

Leaves       const, x, array (shared by all lanes), data (a row per lane), count (1, 2, …)
Elementwise  `ops.MEANING`
Others       those of `arrays`, `algebra`, `linear` and `recurrence`
"""

from .arrays import (
    chain,
    concat,
    contract,
    cumsum,
    embed,
    expand,
    lookup,
    reduce,
    reshape,
    roll,
    scatter,
    spread,
    take,
    view,
)
from .nodes import ONE, ZERO, Dtype, Node, apply, const, make, mask, number, total, walk
from .rewriting import rebuild, rewrite, substitute

__all__ = [
    "ONE",
    "ZERO",
    "Dtype",
    "Node",
    "apply",
    "chain",
    "concat",
    "const",
    "contract",
    "cumsum",
    "embed",
    "expand",
    "lookup",
    "make",
    "mask",
    "number",
    "rebuild",
    "reduce",
    "reshape",
    "rewrite",
    "roll",
    "scatter",
    "spread",
    "substitute",
    "take",
    "total",
    "view",
    "walk",
]
