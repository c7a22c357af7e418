"""Time against size, and huge problems against the machine's memory."""

import ctypes
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

import gpucg
from gpucg.backends import compiler, cpu
from gpucg.backends.kernel import build
from gpucg.studies.tables import Table

from .jobs import Job
from .jobs.classic import as_job
from .jobs.contractions import network
from .jobs.graphs import mesh, sensors
from .jobs.pairs import lennard_jones
from .jobs.stencils import denoising
from .timing import in_new_process, seconds
from .traffic import kernel_of, traffic
from .workloads import WORKLOADS, Array, peaks

SIZES = (1, 2, 4, 8, 16, 17, 32, 64, 96, 128, 160, 200, 256, 1000, 10**4, 10**5, 2**18 - 1, 2**18, 10**6, 10**7)
LENGTHS = (8, 16, 17, 32, 64, 128, 256, 1024, 10**4, 10**5)
# For each structure: a job of a given size, the terms that it has, and the sizes to try.
STRUCTURES: dict[str, tuple[Callable[[int], Job], Callable[[int], int], tuple[int, ...]]] = {
    "atoms": (
        partial(lennard_jones, style="triu"),
        lambda k: k * (k - 1) // 2,
        (5, 6, 7, 13, 26, 27, 55, 100, 200, 250, 300, 350, 500),
    ),
    "pixels a side": (denoising, lambda k: k * k, (4, 8, 16, 17, 32, 64, 256, 511, 512, 1024, 1025, 2048)),
    "nodes": (
        partial(sensors, mesh),
        lambda k: k,
        (40, 100, 200, 300, 400, 600, 2000, 20_000, 40_000, 50_000, 200_000),
    ),
    "hidden units": (partial(network, points=100), lambda k: 100 * k, (2, 4, 8, 12, 16, 17, 24, 32, 64, 128)),
}


def _chain(xp: Any, x: Array, shared: Array, row: Array) -> Array:
    """engval1, with a last term so that n = 1 is a problem too."""
    return WORKLOADS["huge"].objective(xp, x, shared, row) + x[-1] ** 4


def _per_term(job: Job, size: int, terms: int, **options: Any) -> list[Any]:
    """With enough lanes, where it can have them, to fill vectors and to outweigh the call's own cost."""
    lanes = max(1, 2_000_000 // (terms + 16))
    rows = np.arange(lanes) % job.lanes
    x0, data = job.starts[rows], tuple(row[rows] for row in job.row(slice(None)))
    solve = partial(gpucg.minimize, job.fun, x0, data=data, backend="cpu", maxiter=15, **options)
    layout = kernel_of(job, "cpu", **options)[1].layout
    name = "packed" if layout.packed else "staged" if layout.staged else "core"
    return [size, name, 1e9 * seconds([solve], 3)[0] / solve().nfev.sum() / terms]


def sizes(charts: Path | None) -> Iterator[Table]:
    chain, fit = replace(WORKLOADS["huge"], objective=_chain), WORKLOADS["fit"]
    curves = {
        "variables of a chain": [
            _per_term(as_job(replace(chain, n=n, lanes=max(1, 10**4 // n))), n, n, method="dk") for n in SIZES
        ],
        "data points of a fit": [_per_term(as_job(replace(fit, draw=peaks(m), lanes=64)), m, m) for m in LENGTHS],
    }
    for label, (make, terms, tried) in STRUCTURES.items():
        curves[label] = [_per_term(make(size), size, terms(size), method="dk") for size in tried]
    for label, rows in curves.items():
        yield Table(f"Against the number of {label}", [label, "layout", "ns per term and evaluation"], rows)
    steps = {label: max(pairwise(rows), key=lambda pair: pair[1][2] / pair[0][2]) for label, rows in curves.items()}
    rows = [[label, f"{a[0]} to {b[0]}", b[2] / a[2]] for label, (a, b) in steps.items()]
    yield Table("The largest rise in time per term", ["number of", "from one size to the next", "factor"], rows)
    small, by_n = WORKLOADS["small"], curves["variables of a chain"]
    few, many = seconds([partial(small.solve, *small.inputs(lanes), backend="cpu") for lanes in (20_000, 200_000)], 3)
    rows = [["lanes of small", many / few], ["n, from a million", 10 * by_n[-1][2] / by_n[-2][2]]]
    yield Table("Time per evaluation of the batch", ["ten times the", "factor"], rows)
    if charts:
        _draw(curves, charts / "scaling.png")


def _draw(curves: dict[str, list[list[Any]]], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 5.6), layout="constrained")
    for panel, (label, rows) in zip(figure.subplots(2, 3, sharey=True).flat, curves.items(), strict=True):
        panel.loglog([row[0] for row in rows], [row[2] for row in rows], color="0.7")
        for layout, colour in (("packed", "#0072B2"), ("core", "#D55E00"), ("staged", "#009E73")):
            if points := [row[::2] for row in rows if row[1] == layout]:
                panel.plot(*zip(*points, strict=True), "o", color=colour, label=layout)
        panel.set(xlabel=label, ylim=(0.3, 30))
        panel.yaxis.set_major_formatter("{x:g}")
        panel.legend(frameon=False)
    figure.supylabel("ns per term and evaluation")
    figure.savefig(path, dpi=130)


TRIAD = """
typedef double V __attribute__((vector_size(64), aligned(8)));
extern "C" __attribute__((visibility("default"))) void triad(V* a, const V* b, const V* c, long long n) {
  for (long long i = 0; i < n / 8; ++i) a[i] = b[i] + 3.0 * c[i];
}
"""
PEAK = """
import re, time, numpy as np, gpucg
from benchmarks.workloads import engval, engval_by_hand
def peak(): return 1024 * int(re.search("VmHWM:(.*)kB", open("/proc/self/status").read())[1])
fun = lambda x: engval(np, x, None, None)
gpucg.minimize(fun, np.ones(2**18), backend="cpu", maxiter=0)
before, x0 = peak(), np.random.default_rng(1).uniform(1.5, 2.5, {n})
began = time.perf_counter()
result = gpucg.minimize(fun, x0, backend="cpu")
taken, vectors = time.perf_counter() - began, (peak() - before) / x0.nbytes
import numba
numba.njit(engval_by_hand)(result.x, x0, x0[:0], x0[:0])
print([{n}, taken, result.nfev, vectors, float(abs(x0).max())])
"""


def memory() -> Iterator[Table]:
    work = WORKLOADS["huge"]
    vectors = np.ones((3, work.n))
    triad = partial(
        compiler.load(TRIAD).triad, *(ctypes.c_void_p(v.ctypes.data) for v in vectors), ctypes.c_longlong(work.n)
    )
    solve = partial(work.solve, *work.inputs(), backend="cpu")
    per_triad, per_solve = seconds([triad, solve], 3)
    result, (per_evaluation, per_step) = solve(), traffic(build(work.task("cpu"), cpu.layout))
    moved = per_evaluation * int(result.nfev[0]) + per_step * int(result.nit[0])
    rates = [vectors.nbytes / per_triad / 1e9, moved / per_solve / 1e9]
    yield Table(
        "Bytes read and written by one core",
        ["triad, GB/s", "huge, GB/s", "share, %"],
        [[*rates, 100 * rates[1] / rates[0]]],
    )
    rows = [in_new_process(PEAK.format(n=n)) for n in (10**7, 10**8)]
    yield Table(
        "engval1 on all cores", ["n", "seconds", "evaluations", "peak memory, vectors", "gradient, recomputed"], rows
    )
