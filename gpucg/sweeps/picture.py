"""For n = 2, what drawing the basins needs, so that no plot has to run the objective."""

from typing import Any

import numpy as np

from ..base.arrays import to_host
from ..objectives.traced import Objective
from ..solving.request import Request
from ..store.journal import Arrays
from .summary import Sweep

MOST_LANES = 2**18  # whose starts are stored


def picture(request: Request, all_starts: Any, sweep: Sweep) -> Arrays:
    if request.n != 2:
        return {}
    starts = to_host(all_starts[: min(sweep.lanes, MOST_LANES)])
    extras = {"picture/starts": starts.astype(np.float32)}
    columns = [np.append(starts[:, k], sweep.best.x[k]) for k in (0, 1)]
    columns = [column[np.isfinite(column)] for column in columns]
    if isinstance(request.objective, Objective) and all(map(len, columns)):
        low, high = (np.array(list(map(edge, columns)), np.float64) for edge in (np.min, np.max))
        margin = np.where(high > low, (high - low) * (0.5 if sweep.lanes < 100 else 0), 1)
        edges, scale = np.array([low - margin, high + margin]), 1 if request.x_scale is None else request.x_scale
        edges = request.box.clip(edges / scale) * scale if request.box else edges
        axes = np.linspace(edges[0], edges[1], 160).T
        grid = np.stack(np.meshgrid(*axes), -1).reshape(-1, 2)
        values = request.evaluate(grid / scale)[0]
        extras |= {"picture/axes": axes, "picture/fun": values.reshape(160, 160)}
    return extras
