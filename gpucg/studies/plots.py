"""Pictures of runs and studies, as PNG, SVG or PDF."""

import itertools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ..base.resources import require
from ..base.sources import check_not_read
from ..sweeps.summary import Sweep, default_gtol_of, stored_trace
from ..sweeps.tally import FLAT
from .study import MEASURES, Study

# Okabe and Ito's colours, which readers with colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#F0E442", "#000000")
DASHES = ("-", "--", "-.", ":")
MOST_LANES = 100_000
MOST_CURVES = 2_000


def check_target(path: Path) -> None:
    if path.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise ValueError(f"{path.name} must end in .png, .svg or .pdf")
    check_not_read(path, "the plot")
    require("matplotlib", "plot")


def _figure(panels: int, width: float = 4.4) -> tuple[Any, Any]:
    figure = require("matplotlib.figure", "plot").Figure(figsize=(width * panels, 3.7), layout="constrained")
    axes = figure.subplots(1, panels, squeeze=False)[0]
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def save(figure: Any, path: Path) -> None:
    with require("matplotlib", "plot").rc_context({"pdf.fonttype": 42}):
        figure.savefig(path, dpi=160)


def as_text(text: str) -> str:
    return text.replace("$", r"\$").lstrip("_")[:70]


def plot_study(study: Study, path: Path) -> None:
    check_target(path)
    figure, axes = _figure(len(MEASURES), 3.8)
    for panel, measure in zip(axes, MEASURES, strict=True):
        factors, shares = study.profile(measure)
        end = min(max(1.2 * factors[(shares > shares[-1] - 0.01).all(1).argmax()], 2), 32)  # where all have levelled
        for name, share, colour, dash in zip(
            study.methods, shares.T, itertools.cycle(np.delete(COLOURS, 6)), itertools.cycle(DASHES), strict=False
        ):
            panel.step(
                [*factors, max(end, factors[-1])],
                [*share, share[-1]],
                dash,
                where="post",
                color=colour,
                label=as_text(name),
            )
        panel.set_xscale("log", base=2)
        panel.xaxis.set_major_formatter("{x:g}")
        panel.set(xlim=(1, end), ylim=(0, 1.02), title=measure.capitalize(), xlabel="τ, multiple of the least cost")
        panel.grid(alpha=0.25)
    axes[0].set_ylabel("share of runs solved")
    axes[-1].legend(loc="lower right", frameon=False)
    save(figure, path)


def plot_run(sweep: Sweep, path: Path, kinds: tuple[str, ...] = ()) -> None:
    """The named panels, or all that the file has the data for."""
    check_target(path)
    file = sweep._open()
    lacking = {
        "basins": None if "picture" in file and sweep.lanes > 1 else "many starts of one problem with n = 2",
        "paths": None
        if "picture/fun" in file and "trace/x" in file
        else "a traced objective with n = 2, and --trace x",
        "waterfall": None,
        "convergence": None if "trace" in file and len(file["trace/fun"]) else "--trace",
    }
    for kind in kinds:
        if kind not in lacking:
            raise ValueError(f"the {kind} picture needs a file of fits, and this is a run")
        if lacking[kind]:
            raise ValueError(f"the {kind} picture needs a run with {lacking[kind]}")
    kinds = kinds or tuple(kind for kind, lack in lacking.items() if not lack)
    figure, axes = _figure(len(kinds))
    for kind, panel in zip(kinds, axes, strict=True):
        PANELS[kind](sweep, file, panel)
    figure.suptitle(
        as_text(
            f"{sweep.problem['problem']:.40}, n = {sweep.problem['n']:,},"
            f" {sweep.lanes:,} start{'s' * (sweep.lanes > 1)}"
        )
    )
    save(figure, path)


def _waterfall(sweep: Sweep, file: Any, panel: Any) -> None:
    fun, status = (file[name][:: -(-sweep.lanes // MOST_LANES)] for name in ("fun", "status"))
    order = np.argsort(fun)
    fun, converged, share = fun[order], status[order] == 0, 100 * (np.arange(len(fun)) + 0.5) / len(fun)
    for chosen, colour, label in ((converged, COLOURS[0], "converged"), (~converged, COLOURS[1], "not converged")):
        if (chosen := chosen & np.isfinite(fun)).any():
            panel.plot(share[chosen], fun[chosen], ".", markersize=3, color=colour, label=label, rasterized=True)
    finite = abs(fun[np.isfinite(fun)])
    if finite.size and finite.max() > 1e3 * (typical := max(np.median(finite), 1)):
        panel.set_yscale("symlog", linthresh=typical)
    panel.set(title="Final values", xlabel="lanes in order of value (%)", ylabel="f", xlim=(0, 100))
    if finite.size and not converged.all():
        panel.legend(frameon=False, markerscale=3)


def _histories(file: Any, most: int) -> list[Any]:
    trace = stored_trace(file)
    assert trace
    lanes: list[int] = []
    for start in range(0, len(trace.offsets) - 1, 2**20):
        lanes += (start + np.flatnonzero(np.diff(trace.offsets[start : start + 2**20 + 1])))[
            : most - len(lanes)
        ].tolist()
        if len(lanes) == most:
            break
    return [trace.history(lane) for lane in lanes]


def _convergence(sweep: Sweep, file: Any, panel: Any) -> None:
    paths = _histories(file, MOST_CURVES)
    steps = np.unique(np.linspace(0, max(np.quantile([path.nit[-1] for path in paths], 0.99), 1), 400).round())
    norms = np.array([path.grad_norm[np.searchsorted(path.nit, steps, "right") - 1] for path in paths], np.float64)
    bands = np.quantile(np.nan_to_num(norms, nan=np.nanmax(norms, initial=1)), [0.05, 0.25, 0.5, 0.75, 0.95], axis=0)
    if len(paths) > 1:
        for low, high, label in ((0, 4, "5–95%"), (1, 3, "25–75%")):
            panel.fill_between(
                steps, bands[low], bands[high], color=COLOURS[0], alpha=0.15 + 0.2 * low, linewidth=0, label=label
            )
    panel.plot(steps, bands[2], color=COLOURS[0], label="median" if len(paths) > 1 else "this run")
    panel.axhline(
        sweep.options["gtol"],
        color="0.4",
        linestyle=":",
        label="a small gradient" if default_gtol_of(sweep.options) else "gtol",
    )
    panel.set(title="Convergence", xlabel="iteration", ylabel="gradient norm", yscale="log", xlim=(0, steps[-1]))
    panel.legend(frameon=False, loc="best")


def _plane(sweep: Sweep, file: Any, panel: Any, title: str, colour: str) -> None:
    if "picture/fun" in file:
        (across, up), values = file["picture/axes"][()], file["picture/fun"][()]
        finite = values[np.isfinite(values)]
        if finite.size and len(levels := np.unique(np.quantile(finite, np.linspace(0.01, 0.95, 14)))) > 1:
            panel.contour(across, up, values, levels, colors=colour, linewidths=0.4, linestyles="-", alpha=0.6)
        panel.set(xlim=across[[0, -1]], ylim=up[[0, -1]])
    shown = sweep.minima.x[:200] if len(sweep.minima) else sweep.best.x[None]
    panel.plot(
        *shown.T, "o", markersize=6 if len(shown) < 30 else 2.5, color="white", markeredgecolor="black", zorder=5
    )
    panel.set(title=title, xlabel="x[0]", ylabel="x[1]")


def _minimum_colours(sweep: Sweep, ends: np.ndarray, values: np.ndarray, converged: np.ndarray) -> np.ndarray:
    """The colour of the minimum that each lane reached; grey for any other end."""
    from scipy.spatial import KDTree

    to_rgb = require("matplotlib.colors", "plot").to_rgba_array
    count = len(sweep.minima)
    palette = (
        to_rgb(COLOURS[:7])
        if count <= 7
        else require("matplotlib", "plot").colormaps["viridis"](np.linspace(0, 1, count))
    )
    colours = np.tile(to_rgb("0.75"), (len(ends), 1))
    if count:
        known, ends, values = sweep.minima + sweep.saddles, ends[converged], values[converged]
        nearest = KDTree(known.x).query(ends)[1]
        if FLAT in sweep.notes or sweep.options.get("merge") in ("value", "fingerprint"):  # an end may lie anywhere
            level = KDTree(known.fun[:, None]).query(values[:, None])[1]
            far = abs(known.fun[nearest] - values) > abs(known.fun[level] - values) + 1e-6 * np.ptp(known.fun)
            nearest = np.where(far, level, nearest)
        colours[np.flatnonzero(converged)[nearest < count]] = palette[nearest[nearest < count]]
    return colours


def _basins(sweep: Sweep, file: Any, panel: Any) -> None:
    from scipy.spatial import KDTree

    starts = file["picture/starts"][()]
    usable = np.isfinite(starts).all(1)
    ends, values, status = (file[name][: len(starts)] for name in ("x", "fun", "status"))
    colours = _minimum_colours(sweep, ends, values, status == 0)[usable]
    low, high = starts[usable].min(0), starts[usable].max(0)
    width = np.where(high > low, high - low, 1)
    pixels = np.stack(np.meshgrid(*[np.linspace(0, 1, 500)] * 2), -1)
    image = colours[KDTree((starts[usable] - low) / width).query(pixels)[1]]
    panel.imshow(image, origin="lower", aspect="auto", extent=np.stack([low, low + width], 1).ravel())
    _plane(sweep, file, panel, "Basins of attraction", "white")


def _paths(sweep: Sweep, file: Any, panel: Any) -> None:
    paths = _histories(file, 24)
    ends = np.array([path.x[-1] for path in paths]).reshape(-1, 2)
    converged = np.array([path.grad_norm[-1] <= sweep.options["gtol"] for path in paths], bool)
    colours = _minimum_colours(sweep, ends, np.array([path.fun[-1] for path in paths]), converged)
    for path, colour in zip(paths, colours if len(paths) > 1 else COLOURS, strict=False):
        panel.plot(*path.x.T, ".-", color=colour, linewidth=0.9, markersize=3)
        panel.plot(*path.x[0], "s", color=colour, markersize=4)
    _plane(sweep, file, panel, "Paths", "0.3")


PANELS: dict[str, Callable[[Sweep, Any, Any], None]] = {
    "basins": _basins,
    "paths": _paths,
    "waterfall": _waterfall,
    "convergence": _convergence,
}
