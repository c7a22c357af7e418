"""What surrounds the solver: importing, compiling, Python's own overhead, sampling, merging and writing."""

import subprocess
import tempfile
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import gpucg
from gpucg.studies.tables import Table

from .jobs import Entry
from .timing import in_new_process, one_core, seconds
from .workloads import WORKLOADS

IMPORT = "import time; began = time.perf_counter(); import {}; print(time.perf_counter() - began)"


def _first_call(name: str, cache: str, cap: float) -> list[Any]:
    try:
        return in_new_process(f"from benchmarks.first_call import report; report({name!r})", cap, GPUCG_CACHE=cache)
    except subprocess.TimeoutExpired:
        return [f"over {cap:g} s", *"---"]
    except subprocess.CalledProcessError:
        return ["failed: crashed", *"---"]


def first_calls(entries: Sequence[Entry], cap: float) -> Iterator[Table]:
    rows = []
    for entry in entries:
        with tempfile.TemporaryDirectory() as cache, one_core():
            backend, compiling, later, vectors = _first_call(entry.name, cache, cap)
            from_disk = "-" if compiling == "-" else _first_call(entry.name, cache, cap)[1]
        rows.append([entry.name, backend, compiling, from_disk, later, vectors])
    header = ["job", "back end", "compiling, s", "from the disk cache, s", "a later call, s", "peak memory, vectors"]
    yield Table("The first call's extra time, over a later call that takes no step", header, rows)


def fixed_costs() -> Iterator[Table]:
    work = WORKLOADS["small"]
    call = partial(work.solve, *work.inputs(1), backend="cpu")
    rows = [
        *(
            [f"import {module}, s", np.median([in_new_process(IMPORT.format(module)) for _ in range(9)])]
            for module in ("gpucg", "numpy")
        ),
        ["a repeated call on one lane of small, ms", 1e3 * seconds([call], 500)[0]],
    ]
    yield Table("Fixed costs", ["what", "time"], rows)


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
                bare, summary, written, *traced = seconds([solve, sweep, filed, *tracing], 11)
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
