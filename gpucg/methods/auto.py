"""The method that `auto` stands for. docs/performance.md and docs/gpus.md have the measurements behind each bound."""

import functools
from collections.abc import Callable, Mapping

from .. import graph
from ..codegen.estimate import estimate
from ..graph.ops import MASKS
from ..graph.squares import Terms
from ..objectives.traced import Objective
from .directions import OWN_METRIC
from .symmetric import Triangle

MOST_FITTED = 16
DENSE_IN_TEAM = 16  # how much more a matrix costs a GPU's team than a CPU's core, beside the same evaluation
_KINKS = MASKS | {"abs", "maximum", "minimum", "floor", "rint", "hypot", "sqrt", "cbrt"}

Choice = tuple[str, Mapping[str, float]]  # a method's name and its options


def choose_method(
    n: int,
    objective: Objective | None,
    fits_thread: Callable[[str], bool] | None,
    bounded: bool = False,
    preconditioned: bool = False,
) -> Choice:
    """A method and its options. `objective` is None if it is opaque. Then evaluations are what costs.

    `fits_thread` is given on a GPU alone. It says whether one thread can hold a lane of a named method.
    """
    if objective:
        name, options = _for_gpu(n, objective.value, fits_thread) if fits_thread else _for_graph(n, objective.value)
    else:
        name, options = "ssbfgs" if n <= 32 else "lbfgs", {}
    if objective and name != "newton" and n <= MOST_FITTED and _is_fit(objective.terms, n):
        name, options = "lm", {}
    if preconditioned and name in OWN_METRIC:
        return "lbfgs", {}
    if bounded and n <= 32 and name not in OWN_METRIC and not preconditioned:
        return "ssbfgs", {}
    if bounded and name == "dk":  # it would restart whenever a variable meets or leaves a bound
        return "lbfgs", {"m": 5}
    return name, options


def _for_gpu(n: int, value: graph.Node, fits_thread: Callable[[str], bool]) -> Choice:
    """The method that makes the fewest warp instructions for a solve.

    A warp's instruction serves 32 lanes if each is a thread's. Where an evaluation is too short to share among a warp,
    that outweighs the further evaluations of a method that keeps less.
    """
    name, options = _for_graph(n, value)
    if name == "newton" or (n <= Triangle.MOST and fits_thread(name)):
        return name, options
    if 4 < n <= 32 and _work(n, value) < 8 * n and fits_thread("dk"):
        return "dk", {}
    return _for_graph(n, value, DENSE_IN_TEAM)


@functools.lru_cache(maxsize=128)
def _work(n: int, value: graph.Node) -> int:
    """The size of the objective's largest array or product, or the steps of its recurrences."""
    cost = estimate([value])
    return max(n, cost.widest, cost.steps)


@functools.lru_cache(maxsize=128)
def _for_graph(n: int, value: graph.Node, dense_cost: int = 1) -> Choice:
    """`dense_cost` is that of a matrix's update, relative to its cost on a CPU."""
    nodes, cost, work = graph.walk([value]), estimate([value]), _work(n, value)
    if work <= 4 and len(nodes) <= 200 and not any(map(_is_kink, nodes)):
        return "newton", {}
    # A method's own work for each variable is repaid where an evaluation's is several times as much.
    each = (cost.looped + cost.serial + cost.picked) / n
    dense = min(each / dense_cost / (8 if cost.picked else 3), 128)  # fits to data need no tables, and gain most
    if n <= max(Triangle.MOST, dense) or (n <= 32 and work >= 16 * n * dense_cost):
        return "bfgs" if n <= 4 and not cost.steps else "ssbfgs", {}
    if each < (24 if n <= 2**14 else 150) and work < 16 * n:  # pairs of long vectors would not stay in cache
        return "dk", {}
    return "lbfgs", {} if each >= 1000 else {"m": 4 if each < 300 else 6}


@functools.lru_cache(maxsize=128)
def _is_fit(squares: tuple[Terms, ...], n: int) -> bool:
    """Whether they are residuals over data, rather than a formula's few squares for each variable."""
    long = graph.walk(part.inner for part in squares if part.inner.size > n)
    return any(node.op in ("array", "data") for node in long) or sum(part.inner.size for part in squares) > 3 * n


def _is_kink(node: graph.Node) -> bool:
    """A Hessian does not see these coming."""
    return node.op in _KINKS or (node.op == "reduce" and node.attr.op == "maximum")
