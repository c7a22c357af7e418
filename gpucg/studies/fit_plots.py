"""Pictures of a file of fits: three of them with their residuals, and a map of each parameter."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from ..base.resources import require
from ..base.status import Status
from ..fitting.result import Fit
from ..fitting.run import SHOWN
from .plots import COLOURS, as_text, check_target, save

KINDS = ("fits", "maps")
MOST_PIXELS = 1000  # along each side of a map
MOST_POINTS = 20_000
ACROSS = 4  # maps


def plot_fit(fit: Fit, path: Path, kinds: tuple[str, ...] = ()) -> None:
    """The named parts, or all that the file has the data for."""
    check_target(path)
    lacking = {
        "fits": None if "picture" in fit._open() else "a fit that could start",
        "maps": None if math.prod(fit.shape) > 1 else "more than one fit",
    }
    for kind in kinds:
        if kind not in KINDS or lacking[kind]:
            raise ValueError(f"the {kind} picture needs {lacking.get(kind, 'a run, and this is a file of fits')}")
    kinds = kinds or tuple(kind for kind in KINDS if not lacking[kind])
    if not kinds:
        raise ValueError(f"there is nothing to draw: {fit.message}")
    heights = [4.2 if kind == "fits" else 2.8 * -(-len(fit.names) // _across(len(fit.names))) for kind in kinds]
    width = 12 if math.prod(fit.shape) > 1 else 6
    figure = require("matplotlib.figure", "plot").Figure(figsize=(width, sum(heights) + 0.4), layout="constrained")
    parts = figure.subfigures(len(kinds), 1, height_ratios=heights, squeeze=False)[:, 0]
    for kind, part in zip(kinds, parts, strict=True):
        (_fits if kind == "fits" else _maps)(fit, part)
    converged = f"{fit.counts[Status.CONVERGED]:,} of {math.prod(fit.shape):,} fits converged"
    figure.suptitle(as_text(f"{fit.problem['problem']:.45}: {converged}"))
    save(figure, path)


def _across(count: int) -> int:
    return count if count <= ACROSS + 1 else ACROSS


def _fits(fit: Fit, part: Any) -> None:
    columns, picture = fit._open(), fit._open()["picture"]
    titles, axis = SHOWN if math.prod(fit.shape) > 1 else ("the",), "t" if "t" in picture else "point"
    panels = part.subplots(2, len(titles), sharex="col", height_ratios=(3, 1), squeeze=False)
    for k, (title, above, below) in enumerate(zip(titles, *panels, strict=True)):
        which, order = int(picture["fit"][k]), np.argsort(picture[axis][k])
        t, y, curve = (picture[name][k][order][:: -(-len(order) // MOST_POINTS)] for name in (axis, "y", "curve"))
        above.plot(t, y, ".", color=COLOURS[0], markersize=4, label="data")
        above.plot(t, curve, color=COLOURS[1], linewidth=1.2, label="model")
        below.plot(t, y - curve, ".", color=COLOURS[0], markersize=4)
        below.axhline(0, color=COLOURS[1], linewidth=1)
        status, label = (
            Status(int(columns["status"][which])),
            f", {fit._labels_of(which, which + 1)[0]:.24}" * bool(fit.shape),
        )
        quality = f"χ² = {columns['chi2'][which]:.4g}, dof = {columns['dof'][which]}" + f", {status.name}" * bool(
            status
        )
        above.set_title(f"{as_text(f'{title.capitalize()} fit{label}')}\n{quality}", fontsize=10)
        below.set_xlabel(axis)
        if t[0] > 0 and np.nanmedian(t) < 0.05 * np.nanmax(t):  # as doses are spaced
            below.set_xscale("log")
    for panel in panels.flat:
        panel.spines[["top", "right"]].set_visible(False)
    panels[0, 0].set_ylabel("y")
    panels[1, 0].set_ylabel("residual")
    panels[0, 0].legend(frameon=False)


def _maps(fit: Fit, part: Any) -> None:
    """Fits that did not succeed are left blank."""
    lanes, lengths = math.prod(fit.shape), [length for length in fit.shape if length > 1]
    width, across = lengths[-1], _across(len(fit.names))
    steps = -(-(lanes // width) // MOST_PIXELS), -(-width // (MOST_PIXELS if len(lengths) > 1 else MOST_POINTS))
    rows = [slice(start, start + width, steps[1]) for start in range(0, lanes, width * steps[0])]
    x, status = (np.stack([fit._open()[name][row] for row in rows]) for name in ("x", "status"))
    x = np.where(status[..., None] == Status.CONVERGED, x, np.nan)
    panels = part.subplots(-(-len(fit.names) // across), across, squeeze=False).ravel()
    for k, (name, panel) in enumerate(zip(fit.names, panels, strict=False)):
        values = x[..., k]
        if len(lengths) > 1:
            low, high = np.nanquantile(values, [0.01, 0.99]) if np.isfinite(values).any() else (0, 1)
            extent = -0.5, width - 0.5, lanes // width - 0.5, -0.5
            aspect = "equal" if 0.25 < lanes / width**2 < 4 else "auto"
            image = panel.imshow(values, vmin=low, vmax=high, extent=extent, aspect=aspect, interpolation="nearest")
            part.colorbar(image, ax=panel, shrink=0.8)
        else:
            panel.plot(np.arange(0, width, steps[1]), values[0], ".", color=COLOURS[0], markersize=3, rasterized=True)
            panel.set_xlabel("fit")
            panel.spines[["top", "right"]].set_visible(False)
        panel.set_title(as_text(name), fontsize=10)
    for panel in panels[len(fit.names) :]:
        panel.set_visible(False)
