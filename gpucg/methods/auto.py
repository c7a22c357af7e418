"""The method that `auto` stands for. docs/performance.md has the measurements behind each bound."""

from .. import graph
from ..codegen.estimate import estimate
from ..graph.ops import MASKS
from ..objectives.traced import Objective

_KINKS = MASKS | {"abs", "maximum", "minimum", "floor", "rint", "hypot", "sqrt", "cbrt"}


def choose_method(n: int, objective: Objective | None, backend: str) -> str:
    """`objective` is None if it is opaque. Then evaluations are what costs."""
    if objective is None:
        return "bfgs" if n <= 32 else "lbfgs"
    nodes = graph.walk([objective.value])
    cost = estimate([objective.value])
    work = max(n, cost.widest, cost.steps)
    if work <= 4 and len(nodes) <= 200 and not any(map(_is_kink, nodes)):
        return "newton"
    if backend == "cuda" and n > 4 and work < 8 * n:
        return "dk"  # it fits in one thread's registers
    costly = work >= 16 * n
    if n <= (32 if costly else 12):
        return "bfgs" if n <= 4 else "ssbfgs"
    return "lbfgs" if costly else "dk"


def _is_kink(node: graph.Node) -> bool:
    """A Hessian does not see these coming."""
    return node.op in _KINKS or (node.op == "reduce" and node.attr.op == "maximum")
