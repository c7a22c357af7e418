"""The method that `auto` stands for. docs/performance.md and docs/gpus.md have the measurements behind each bound."""

from collections.abc import Callable, Mapping

from .. import graph
from ..base.caches import cached
from ..codegen.estimate import estimate
from ..graph.ops import MASKS
from ..graph.squares import Terms
from ..objectives.traced import Objective
from .directions import OWN_METRIC
from .symmetric import Triangle

MOST_FITTED = 16
SMALL = 32  # variables, up to which a dense matrix is cheap
NEWTON_WORK, NEWTON_OPERATIONS = 4, 200  # a formula up to this size has a cheap Hessian
LITTLE_WORK, MUCH_WORK = 8, 16  # elements of the objective's largest array, for each variable
MOST_DENSE = 128  # variables
# An evaluation's cycles for each variable from which a method's memory is repaid:
DENSE_CYCLES, DENSE_CYCLES_WITH_TABLES = 3, 8  # times n; fits to data need no tables, and gain most from a matrix
PAIRS_CYCLES, LONG_PAIRS_CYCLES, CACHED_PAIRS = 24, 150, 2**14  # L-BFGS; its pairs leave the cache above that n
SHORT_MEMORIES = {4: 300, 6: 1000}  # so many pairs, below so many cycles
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
        name, options = "ssbfgs" if n <= SMALL else "lbfgs", {}
    if objective and name != "newton" and n <= MOST_FITTED and _is_fit(objective.terms, n):
        name, options = "lm", {}
    if preconditioned and name in OWN_METRIC:
        return "lbfgs", {}
    if bounded and n <= SMALL and name not in OWN_METRIC and not preconditioned:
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
    if 4 < n <= SMALL and _work(n, value) < LITTLE_WORK * n and fits_thread("dk"):
        return "dk", {}
    return _for_graph(n, value, DENSE_IN_TEAM)


@cached
def _work(n: int, value: graph.Node) -> int:
    """The size of the objective's largest array or product, or the steps of its recurrences."""
    cost = estimate([value])
    return max(n, cost.widest, cost.steps)


@cached
def _for_graph(n: int, value: graph.Node, dense_cost: int = 1) -> Choice:
    """`dense_cost` is that of a matrix's update, relative to its cost on a CPU."""
    nodes, cost, work = graph.walk([value]), estimate([value]), _work(n, value)
    if work <= NEWTON_WORK and len(nodes) <= NEWTON_OPERATIONS and not any(map(_is_kink, nodes)):
        return "newton", {}
    # A method's own work for each variable is repaid where an evaluation's is several times as much.
    cycles_per_variable = (cost.looped + cost.serial + cost.picked) / n
    repaying = dense_cost * (DENSE_CYCLES_WITH_TABLES if cost.picked else DENSE_CYCLES)
    largest_dense_n = min(cycles_per_variable / repaying, MOST_DENSE)
    if n <= max(Triangle.MOST, largest_dense_n) or (n <= SMALL and work >= MUCH_WORK * n * dense_cost):
        return "bfgs" if n <= 4 and not cost.steps else "ssbfgs", {}
    if cycles_per_variable < (PAIRS_CYCLES if n <= CACHED_PAIRS else LONG_PAIRS_CYCLES) and work < MUCH_WORK * n:
        return "dk", {}
    return "lbfgs", next(({"m": m} for m, below in SHORT_MEMORIES.items() if cycles_per_variable < below), {})


@cached
def _is_fit(squares: tuple[Terms, ...], n: int) -> bool:
    """Whether they are residuals over data, rather than a formula's few squares for each variable."""
    long = graph.walk(part.inner for part in squares if part.inner.size > n)
    return any(node.op in ("array", "data") for node in long) or sum(part.inner.size for part in squares) > 3 * n


def _is_kink(node: graph.Node) -> bool:
    """A Hessian does not see these coming."""
    return node.op in _KINKS or (node.op == "reduce" and node.attr.op == "maximum")
