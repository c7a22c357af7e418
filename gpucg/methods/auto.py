"""The method that `auto` stands for. docs/performance.md has the measurements behind each bound."""

import functools
from collections.abc import Mapping

from .. import graph
from ..codegen.estimate import estimate
from ..graph.ops import MASKS
from ..graph.squares import Terms
from ..objectives.traced import Objective
from .directions import OWN_METRIC

MOST_FITTED = 16
_KINKS = MASKS | {"abs", "maximum", "minimum", "floor", "rint", "hypot", "sqrt", "cbrt"}


def choose_method(
    n: int, objective: Objective | None, backend: str, bounded: bool = False, preconditioned: bool = False
) -> tuple[str, Mapping[str, float]]:
    """A method and its options. `objective` is None if it is opaque. Then evaluations are what costs."""
    name, options = _for_graph(n, objective.value, backend) if objective else ("ssbfgs" if n <= 32 else "lbfgs", {})
    if objective and name != "newton" and n <= MOST_FITTED and _is_fit(objective.terms, n):
        name, options = "lm", {}
    if preconditioned and name in OWN_METRIC:
        return "lbfgs", {}
    if bounded and n <= 32 and name not in OWN_METRIC and not preconditioned:
        return "ssbfgs", {}
    if bounded and name == "dk":  # it would restart whenever a variable meets or leaves a bound
        return "lbfgs", {"m": 5}
    return name, options


@functools.lru_cache(maxsize=128)
def _for_graph(n: int, value: graph.Node, backend: str) -> tuple[str, Mapping[str, float]]:
    nodes, cost = graph.walk([value]), estimate([value])
    work = max(n, cost.widest, cost.steps)
    if work <= 4 and len(nodes) <= 200 and not any(map(_is_kink, nodes)):
        return "newton", {}
    if backend == "cuda" and n > 4 and work < 8 * n:
        return "dk", {}  # it fits in one thread's registers
    # A method's own work for each variable is repaid where an evaluation's is several times as much.
    each = (cost.looped + cost.serial + cost.picked) / n
    dense = min(each / (8 if cost.picked else 3), 128)  # fits to data, which need no tables, gain most from it
    if n <= max(12, dense) or (n <= 32 and work >= 16 * n):
        return "bfgs" if n <= 4 and not cost.steps else "ssbfgs", {}
    if each < (24 if n <= 2**14 else 150) and work < 16 * n:  # pairs of long vectors would not stay in cache
        return "dk", {}
    return "lbfgs", {} if each >= 1000 or backend == "cuda" else {"m": 4 if each < 300 else 6}


@functools.lru_cache(maxsize=128)
def _is_fit(squares: tuple[Terms, ...], n: int) -> bool:
    """Whether they are residuals over data, rather than a formula's few squares for each variable."""
    long = graph.walk(part.inner for part in squares if part.inner.size > n)
    return any(node.op in ("array", "data") for node in long) or sum(part.inner.size for part in squares) > 3 * n


def _is_kink(node: graph.Node) -> bool:
    """A Hessian does not see these coming."""
    return node.op in _KINKS or (node.op == "reduce" and node.attr.op == "maximum")
