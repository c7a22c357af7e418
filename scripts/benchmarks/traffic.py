"""The bytes that a solve moves, counted from its program."""

from collections import Counter
from collections.abc import Container, Iterable, Iterator
from typing import Any

from gpucg.backends import cpu, cuda
from gpucg.backends.kernel import Kernel, build
from gpucg.codegen import program as ir
from gpucg.codegen.indices import Lookup
from gpucg.codegen.nests import operations
from gpucg.solving.posing import prepare
from gpucg.solving.request import Options

from .jobs import Job

SHARED = ("array", "indices", "data")  # what lies in global memory even where a lane's own vectors do not


def _accesses(loops: Iterable[ir.Loop], accepted: bool, outer: int = 1) -> Iterator[tuple[Any, bool, int]]:
    """Each memory, whether it is written, and how often."""
    for loop in (loop for loop in loops if accepted or not loop.condition):
        trips = outer * loop.axis.trips
        yield from _accesses(loop.loops, accepted, trips)
        read = [
            (node.attr, times) for node, times, _ in operations(loop.values()) if node.op == "load" and not loop.loops
        ]
        yield from ((place, False, trips * times) for (place, _), times in read)
        yield from ((store.place, True, trips * len(store.values)) for store in loop.stores)
        for index, times in [
            *((index, times) for (_, index), times in read),
            *((store.at, 1) for store in loop.stores),
        ]:
            tables = (atom.table for atom in index.atoms() if isinstance(atom, Lookup))
            yield from ((ir.Place("indices", table), False, trips * times) for table in tables)


def traffic(kernel: Kernel, kinds: Container[str] = (*SHARED, "row", "scratch")) -> tuple[int, int]:
    """Bytes that one lane's passes read and write: in each evaluation, and further in each accepted step.

    An element that a pass reads several times counts once.
    """

    def length(place: ir.Place) -> int:
        if place.kind in ("array", "indices"):
            return int(place.name.size)
        if place.kind == "scratch":
            return kernel.program.sizes[place.whole]
        return kernel.data_sizes[place.name] if place.kind == "data" else kernel.shape.n

    def moved(block: ir.Block, accepted: bool) -> int:
        total = 0
        for statement in block:
            if isinstance(statement, ir.Repeat):
                total += statement.count * moved(statement.body, accepted)
            elif isinstance(statement, ir.When) and accepted:  # what lies deeper, but for a loop's, is rare
                total += moved(tuple(s for s in statement.body if _usual(s)), accepted)
            elif isinstance(statement, ir.Pass):
                counts: Counter[tuple[ir.Place, bool]] = Counter()
                for place, written, times in _accesses(statement.loops, accepted):
                    counts[place, written] += times * (place.kind in kinds)
                sizes = ((min(times, length(place)), place.kind) for (place, _), times in counts.items())
                total += sum(count * (4 if kind == "indices" else kernel.shape.itemsize) for count, kind in sizes)
        return total

    step = kernel.program.routines["step"]
    return moved(step, False), moved(step, True) - moved(step, False)


def _usual(statement: ir.Statement) -> bool:
    """Whether it is more than a turn to steepest descent."""
    return not isinstance(statement, ir.When) or any(isinstance(s, ir.Repeat) and _sweeps(s) for s in statement.body)


def _sweeps(repeat: ir.Repeat) -> bool:
    return any(isinstance(statement, ir.Pass) for statement in ir.flatten(repeat.body))


def kernel_of(job: Job, backend: str, dtype: str = "float64", **options: Any) -> tuple[str, Kernel]:
    """The method, and its kernel."""
    x0, data = job.starts[:1].astype(dtype), list(job.row(slice(1)))
    task = prepare(job.fun, job.n, x0, data, Options(dtype=dtype, **options)).task(backend, x0, data)
    return task.settings.recipe.rule.name, build(task, cuda.layout if backend == "cuda" else cpu.layout)
