"""What each CUDA kernel needs, from NVRTC's own report; and the bytes that a solve moves."""

import importlib.util
import sys
from collections.abc import Iterator
from pathlib import Path

from gpucg.backends import cuda
from gpucg.backends.kernel import build, fused_program
from gpucg.backends.task import Task
from gpucg.codegen import program as ir
from gpucg.graph import nodes as graph
from gpucg.studies.tables import Table

from .workloads import WORKLOADS


def traffic(task: Task, kinds: tuple[str, ...] = ("row", "scratch", "data")) -> tuple[int, int]:
    """Bytes that one lane's passes read and write: in each evaluation, and in each accepted step."""

    def moved(block: ir.Block) -> int:
        numbers = 0
        for span in (span for statement in block if isinstance(statement, ir.Pass) for span in statement.spans):
            loads = {node.attr[0]: abs(node.attr[1].j) for node in graph.walk(span.values()) if node.op == "load"}
            used = [*loads.items(), *((store.place, len(store.values)) for store in span.stores)]
            numbers += (span.stop - span.start) * sum(width for place, width in used if place.kind in kinds)
        return numbers * task.dtype.itemsize

    step = fused_program(task).routines["step"]
    return moved(step), sum(moved(statement.body) for statement in step if isinstance(statement, ir.When))


def resources() -> Iterator[Table]:
    if not importlib.util.find_spec("cupy"):
        yield Table("CUDA kernels: skipped; set GPUCG_EXTRAS=cuda13, which needs no GPU for this", [], [])
        return
    sys.path.append(str(Path(__file__).parents[2] / "tests"))
    from fake_gpu.nvrtc import compile_for

    rows = []
    for name, work in WORKLOADS.items():
        for dtype in ("float64", "float32"):
            task = work.task("cuda", dtype=dtype)
            kernel = build(task, cuda.layout)
            plan, compiled = kernel.layout, compile_for(kernel.source, 80)
            usage = compiled.usage("gpucg_pass" if plan.staged else "gpucg_advance")
            shape = "grid" if plan.staged else {1: "thread", 32: "warp"}.get(plan.team, "block")
            moved = traffic(task, ("data",)) if plan.packed or plan.shared else traffic(task)
            method = task.settings.recipe.rule.name
            rows.append(
                [
                    name,
                    dtype,
                    method,
                    shape,
                    usage.registers,
                    usage.spilled,
                    usage.shared + cuda.shared_bytes(kernel),
                    *moved,
                ]
            )
    header = [
        "workload",
        "type",
        "method",
        "shape",
        "registers",
        "spilled bytes",
        "shared bytes",
        "bytes per evaluation",
        "per step",
    ]
    yield Table("CUDA kernels for sm_80, with one lane's traffic to global memory", header, rows)
