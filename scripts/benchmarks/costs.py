"""What surrounds the solver: importing, compiling, Python's own overhead, sampling, merging and writing."""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

import gpucg
from gpucg.studies.tables import Table

from .timing import in_new_process, one_core, seconds
from .workloads import WORKLOADS

FIRST_CALL = """
import time
began = time.perf_counter()
import gpucg
imported = time.perf_counter() - began
from benchmarks.workloads import WORKLOADS
work = WORKLOADS[{name!r}]
inputs, times = work.inputs(1), []
for _ in range(2):
    began = time.perf_counter()
    work.solve(*inputs, backend="cpu", maxiter=0)
    times.append(time.perf_counter() - began)
print([imported, times[0] - times[1]])
"""
IMPORT_NUMPY = "import time; began = time.perf_counter(); import numpy; print(time.perf_counter() - began)"


def fixed_costs() -> Iterator[Table]:
    rows, imports = [], []
    for name in ("tiny", "small", "fit", "medium", "huge"):
        cold, warm = [], []
        for _ in range(3):
            with tempfile.TemporaryDirectory() as cache, one_core():
                cold.append(in_new_process(FIRST_CALL.format(name=name), GPUCG_CACHE=cache)[1])
                imported, again = in_new_process(FIRST_CALL.format(name=name), GPUCG_CACHE=cache)
            warm.append(again)
            imports.append(imported)
        rows.append([name, np.median(cold), np.median(warm)])
    yield Table("The first call's extra time, s", ["workload", "compiling", "from the disk cache"], rows)
    work = WORKLOADS["small"]
    call = partial(work.solve, *work.inputs(1), backend="cpu")
    rows = [
        ["import gpucg, s", np.median(imports)],
        ["import numpy alone, s", np.median([in_new_process(IMPORT_NUMPY) for _ in range(9)])],
        ["a repeated call on one lane of small, ms", 1e3 * seconds([call], 500)[0]],
    ]
    yield Table("Other fixed costs", ["what", "time"], rows)


def sweeps() -> Iterator[Table]:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for name in ("tiny", "small"):
            work = WORKLOADS[name]
            for lanes in (work.lanes, 20 * work.lanes):
                x0, shared, data = work.inputs(lanes)
                sweep = partial(
                    gpucg.multistart, work.posed(shared, data)[0], n=work.n, starts=lanes, box=(-2, 2), backend="cpu"
                )
                solve = partial(work.solve, x0, shared, data, backend="cpu")
                filed = partial(sweep, out=Path(folder) / "run.h5", overwrite=True)
                tracing = [partial(solve, trace="scalars"), partial(filed, trace="scalars")] * (
                    name == "small" and lanes == work.lanes
                )
                bare, summary, written, *traced = seconds([solve, sweep, filed, *tracing])
                rows.append(
                    [
                        name,
                        lanes,
                        bare / summary,
                        bare / written,
                        *([traced[0] / bare, traced[1] / written] if traced else "--"),
                    ]
                )
    header = ["workload", "starts", "sweep's speed", "with a file", "cost of scalar traces", "in a sweep's file"]
    yield Table("Sweeps, relative to bare minimize", header, rows)
