"""The method that `auto` stands for. docs/performance.md has the measurements behind each bound."""

from ..expr import graph
from ..expr.objective import Objective

_KINKS = graph.MASKS | {"abs", "maximum", "minimum", "floor", "rint", "hypot", "sqrt", "cbrt"}


def choose_method(n: int, objective: Objective | None, backend: str) -> str:
    """`objective` is None if it is opaque. Then evaluations are what costs."""
    if objective is None:
        return "bfgs" if n <= 32 else "lbfgs"
    if n <= 4 and _has_cheap_hessian(objective):
        return "newton"
    if backend == "cuda" and n > 4 and objective.widest < 8 * n:
        return "dk"  # it fits in one thread's registers
    if n <= 16:
        return "bfgs" if n <= 4 else "ssbfgs"
    return "lbfgs" if objective.widest >= 16 * n else "dk"


def _has_cheap_hessian(objective: Objective) -> bool:
    """A short formula with no loop over data, and no kink, which a Hessian would not see."""
    nodes = graph.walk([objective.value])
    kinked = any(node.op in _KINKS or (node.op == "fold" and node.attr[0] == "maximum") for node in nodes)
    return len(nodes) <= 200 and objective.widest <= 16 and not kinked
