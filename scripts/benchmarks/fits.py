"""`gpucg.fit` on spots of 9 × 9 pixels: beside `curve_fit`, the host's share, and ten million from a file."""

import json
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
from scipy.optimize import curve_fit

import gpucg
from gpucg.backends.cpu import CpuRun
from gpucg.studies.tables import Table

from .first_call import resident
from .jobs import Array
from .timing import in_new_process, seconds

PIXELS = np.array([axis.ravel() for axis in np.meshgrid(np.arange(9.0), np.arange(9.0))])
P0 = [300, 4, 4, 1.3, 10]
SPOTS, LOOPED, FROM_FILE = 20_000, 200, 10_000_000
SPLIT_AT = SPOTS, 10 * SPOTS  # numbers of fits
TIMES = np.linspace(0, 8, 50)


def spot(t: Array, height: Any, x0: Any, y0: Any, width: Any, floor: Any) -> Array:
    x, y = t
    return height * np.exp(-((x - x0) ** 2 + (y - y0) ** 2) / (2 * width**2)) + floor


def spot_slopes(t: Array, height: float, x0: float, y0: float, width: float, floor: float) -> Array:
    across, up = t[0] - x0, t[1] - y0
    squared = (across * across + up * up) / width**2
    bell = np.exp(-0.5 * squared)
    lean = height / width**2 * bell
    return np.array([bell, lean * across, lean * up, lean * squared * width, np.ones_like(bell)]).T


def decay(t: Array, height: Any, rate: Any, floor: Any) -> Array:
    return height * np.exp(-rate * t) + floor


def drawn(count: int) -> tuple[Array, Array]:
    """The true parameters, and counts as a camera gives them."""
    random = np.random.default_rng(0)
    truth = random.uniform([100, 3.5, 3.5, 1, 5], [500, 4.5, 4.5, 1.6, 20], (count, 5))
    return truth, np.asarray(random.poisson(spot(PIXELS, *truth.T[..., None])), np.uint16)


def _looped(counts: Array, **options: Any) -> None:
    for row in counts:
        curve_fit(spot, PIXELS, row, P0, **options)


def host_and_kernel(call: Callable[[], object], rounds: int = 9) -> tuple[float, float]:
    """The median seconds of processor time that a call on one thread spends outside the kernel, and inside it."""
    launch, times = CpuRun._launch, np.zeros((rounds + 1, 2))

    def timed_launch(run: CpuRun) -> bool:
        began = time.thread_time()
        more = launch(run)
        times[turn, 1] += time.thread_time() - began
        return more

    with mock.patch.object(CpuRun, "_launch", timed_launch):
        for turn in range(rounds + 1):
            began = time.thread_time()
            call()
            times[turn, 0] = time.thread_time() - began - times[turn, 1]
    host, kernel = np.median(times[1:], axis=0)
    return host, kernel


def host_share() -> Table:
    """The host's time is all of `gpucg.fit`'s outside the kernel, from tracing the model to the result."""
    most, random = max(SPLIT_AT), np.random.default_rng(0)
    counts = drawn(most)[1]
    decays = random.normal(decay(TIMES, 200, random.uniform(0.4, 1.2, (most, 1)), 5), 2)
    gappy = np.where(random.random((most, len(TIMES))) < 0.1, np.nan, decays)
    jobs: dict[str, tuple[Any, Array, Array, list[float], dict[str, Any]]] = {
        "spots, squares": (spot, PIXELS, counts, P0, {}),
        "spots, Poisson": (spot, PIXELS, counts, P0, {"loss": "poisson"}),
        "decays": (decay, TIMES, decays, [100, 0.5, 1], {}),
        "decays with gaps and bounds": (decay, TIMES, gappy, [100, 0.5, 1], {"bounds": (0, np.inf)}),
    }
    rows = []
    for name, (model, t, y, p0, options) in jobs.items():
        for dtype in ("float32", "float64"):
            row: list[Any] = [name, dtype]
            for fits in SPLIT_AT:
                call = partial(gpucg.fit, model, t, y[:fits], p0, dtype=dtype, backend="cpu", threads=1, **options)
                host, kernel = host_and_kernel(call)
                row += [1e3 * host, 1e3 * kernel, host / kernel]
            rows.append(row)
    header = [f"{part}, {fits:,}" for fits in SPLIT_AT for part in ("host ms", "kernel ms", "host / kernel")]
    return Table(
        "The host's time beside one core's kernel time, by the number of fits", ["fit", "solve", *header], rows
    )


def spots() -> Iterator[Table]:
    truth, counts = drawn(SPOTS)
    cases = [("squares", "float64", "uint16"), ("squares", "float64", "float64"), ("squares", "float32", "uint16")]
    cases += [("poisson", "float64", "uint16"), ("poisson", "float32", "uint16")]
    ours = [
        partial(gpucg.fit, spot, PIXELS, counts.astype(own), P0, loss=loss, dtype=dtype) for loss, dtype, own in cases
    ]
    peers = [partial(_looped, counts[:LOOPED], jac=jac) for jac in (None, spot_slopes)]
    plain, with_jac, *times = seconds([*peers, *ours], 21)
    rows: list[list[Any]] = []
    for case, call, own in zip(cases, ours, times, strict=True):
        found = call()
        rate, covered = found.success.sum() / own, 100 * np.mean(abs(found.x - truth) < 1.96 * found.stderr, 0)
        ratios = (rate * peer / LOOPED for peer in (plain, with_jac))
        intervals = f"{covered.min():.1f} to {covered.max():.1f}" if case[0] == "poisson" else "-"
        rows.append([*case, rate, *ratios, found.nfev.mean(), 100 * found.success.mean(), intervals])
    header = [
        "loss",
        "solve",
        "data",
        "fits/s",
        "× curve_fit",
        "× it with jac",
        "evaluations",
        "% succeed",
        "% covered",
    ]
    yield Table(
        f"Spots; curve_fit makes {LOOPED / plain:,.0f} fits/s, and {LOOPED / with_jac:,.0f} with jac", header, rows
    )

    yield host_share()

    with tempfile.TemporaryDirectory() as folder:
        with Path(folder, "y").open("wb") as file:
            for _ in range(FROM_FILE // SPOTS):
                file.write(counts.tobytes())
        figures = in_new_process(f"from benchmarks.fits import from_file; from_file({folder!r})")
    yield Table(
        f"{FROM_FILE:,} Poisson spots from a memory map to a file", ["seconds", "peak MB", "file, GB"], [figures]
    )


def from_file(folder: str) -> None:
    began, y = time.perf_counter(), np.memmap(Path(folder, "y"), np.uint16, "r").reshape(-1, 81)
    found = gpucg.fit(spot, PIXELS, y, P0, loss="poisson", out=(out := Path(folder, "fits.h5")))
    assert found.counts[gpucg.Status.CONVERGED] > 0.999 * len(y)
    print(json.dumps([time.perf_counter() - began, resident("VmHWM") / 1e6, out.stat().st_size / 1e9]))
