"""Time against size, and huge problems against the machine's memory."""

import ctypes
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from gpucg.backends import compiler, cpu
from gpucg.backends.kernel import build
from gpucg.studies.tables import Table

from .kernels import traffic
from .timing import in_new_process, seconds
from .workloads import WORKLOADS, Array, Workload, peaks

SIZES = (1, 2, 4, 8, 16, 17, 32, 64, 96, 97, 128, 256, 1000, 10**4, 10**5, 2**18 - 1, 2**18, 10**6, 10**7)
LENGTHS = (8, 16, 17, 64, 256, 1024, 1025, 10**4, 10**5)


def _chain(xp: Any, x: Array, shared: Array, row: Array) -> Array:
    """engval1, with a last term so that n = 1 is a problem too."""
    return WORKLOADS["huge"].objective(xp, x, shared, row) + x[-1] ** 4


def _per_element(work: Workload, lanes: int, elements: int, **options: Any) -> list[Any]:
    solve = partial(work.solve, *work.inputs(lanes), backend="cpu", **options)
    layout = build(work.task("cpu", **options), cpu.layout).layout
    return [
        elements,
        "packed" if layout.packed else "staged" if layout.staged else "core",
        1e9 * seconds([solve], 3)[0] / solve().nfev.sum() / elements,
    ]


def sizes(charts: Path | None) -> Iterator[Table]:
    chain = replace(WORKLOADS["huge"], objective=_chain)
    by_n = [_per_element(replace(chain, n=n), max(1, 300_000 // (n + 4)), n, method="dk") for n in SIZES]
    by_length = [
        _per_element(replace(WORKLOADS["fit"], draw=peaks(m)), max(8, 10**6 // (m + 16)), m, maxiter=15)
        for m in LENGTHS
    ]
    yield Table("A banded objective, by dk", ["n", "layout", "ns per element and evaluation"], by_n)
    yield Table("A fit of four parameters", ["points", "layout", "ns per point and evaluation"], by_length)
    few, many = (_per_element(WORKLOADS["small"], lanes, lanes)[2] * lanes * lanes for lanes in (20_000, 200_000))
    rows = [["lanes of small", many / few], ["n, from a million", 10 * by_n[-1][2] / by_n[-2][2]]]
    yield Table("Time per evaluation of the batch", ["ten times the", "factor"], rows)
    if charts:
        _draw({"n, the number of variables": by_n, "data points of a fit": by_length}, charts / "scaling.png")


def _draw(curves: dict[str, list[list[Any]]], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8.4, 3.2), layout="constrained")
    for panel, (label, rows) in zip(figure.subplots(1, 2), curves.items(), strict=True):
        panel.loglog([row[0] for row in rows], [row[2] for row in rows], color="0.7")
        for layout, colour in (("packed", "#0072B2"), ("core", "#D55E00"), ("staged", "#009E73")):
            if points := [row[::2] for row in rows if row[1] == layout]:
                panel.plot(*zip(*points, strict=True), "o", color=colour, label=layout)
        panel.set(xlabel=label, ylabel="ns per element and evaluation", ylim=(0.5, 50))
        panel.yaxis.set_major_formatter("{x:g}")
        panel.legend(title="layout", frameon=False)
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
