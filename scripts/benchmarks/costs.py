"""What surrounds the solver: importing, compiling, Python's own overhead, sampling, merging and writing."""

import subprocess
import tempfile
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import gpucg
from gpucg.store.arrays import read_file
from gpucg.studies.tables import Table
from gpucg.sweeps.starts import sampled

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


def _lennard_jones(x: Any) -> Any:
    atoms, (i, j) = x.reshape(-1, 3), np.triu_indices(len(x) // 3, 1)
    inverse = np.sum((atoms[i] - atoms[j]) ** 2, axis=1) ** -3
    return 4 * np.sum(inverse * inverse - inverse)


# The objective, n, half the box's width, and the starts.
SWEEPS: dict[str, tuple[Any, int, float, int]] = {
    "7 Lennard-Jones atoms": (_lennard_jones, 21, 1, 100_000),
    "rastrigin, n = 10": ("rastrigin", 10, 5.12, 100_000),
    "rastrigin, n = 10, more": ("rastrigin", 10, 5.12, 1_000_000),
    "six-hump-camel": ("six-hump-camel", 2, 2, 2_000_000),
}


def sweeps() -> Iterator[Table]:
    rows, work = [], WORKLOADS["small"]
    with tempfile.TemporaryDirectory() as folder:
        to_file: dict[str, Any] = {"out": Path(folder) / "run.h5", "overwrite": True}
        for name, (fun, n, reach, starts) in SWEEPS.items():
            bare = partial(gpucg.minimize, fun, sampled(starts, n, (-reach, reach), "sobol", 0)[:], backend="cpu")
            sweep = partial(gpucg.multistart, fun, n=n, starts=starts, box=(-reach, reach), backend="cpu")
            row = [name.removesuffix(", more"), starts, len(sweep().minima)]
            for all_cores in (True, False):
                alone, summary, written = seconds([bare, sweep, partial(sweep, **to_file)], 11, all_cores)
                row += [alone, round(summary / alone, 2), round(written / alone, 2)]
            rows.append(row)
        header = [
            "job",
            "starts",
            "minima",
            "minimize, s",
            "sweep",
            "with a file",
            "one core, s",
            "sweep",
            "with a file",
        ]
        yield Table("Sweeps, as multiples of minimize's time", header, rows)
        x0, shared, data = work.inputs(work.lanes)
        solve = partial(work.solve, x0, shared, data, backend="cpu")
        filed = partial(gpucg.multistart, work.posed(shared, data)[0], starts=x0, backend="cpu", **to_file)
        times = seconds([partial(call, trace=trace) for call in (solve, filed) for trace in (None, "scalars")], 11)
    costs = [["minimize", times[1] / times[0]], ["a sweep with a file", times[3] / times[2]]]
    yield Table("Scalar traces of small", ["in", "time ÷ that without"], costs)


def tables() -> Iterator[Table]:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for shape in ((200_000, 2), (50_000, 20), (500, 1000), (1000, 10)):
            for digits, style in (("17", "%.17g"), ("4", "%.4g")):
                path = Path(folder) / "table.csv"
                np.savetxt(path, np.random.default_rng(0).normal(size=shape), style, ",")
                theirs, ours = seconds([partial(np.loadtxt, path, delimiter=","), partial(read_file, path)], 11)
                rows.append([f"{shape[0]:,} × {shape[1]:,}", digits, 1e3 * theirs, ours / theirs])
    yield Table("Reading a clean table", ["rows × columns", "digits", "np.loadtxt, ms", "gpucg ÷ that"], rows)
