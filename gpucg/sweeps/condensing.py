"""Reducing a GPU's many ends of few values to a table that the host can merge.

The rotated copies of a cluster all lie in different cells, so merging by cell leaves about as many ends as starts.
Kernels group them by value instead. The lowest of each group make a sample, on which the host finds what the symmetry
is; and each group then merges into its lowest, as far as the symmetry's invariants agree. This only shortens the
table: it merges nothing that `symmetry.py` or `invariants.py` would keep apart, and they have the last word.
"""

from dataclasses import replace

import numpy as np

from ..backends import chores
from ..backends.evaluation import evaluate
from ..base.box import Box
from ..objectives.traced import Objective
from .gauge import Gauge
from .minima import Minima, moved_to
from .selecting import absorbed
from .symmetry import merging_by_invariants

STRATA = 4  # groups for each value, so that the sample has rivals at every value
SPREAD = 128  # further ends in the sample, evenly spaced, so that it is not small where the values are few
CELLS_PER_STEP = 4  # of an invariant. Ends within a step of each other merge, so those in adjacent cells will.


def condensed(gauge: Gauge, points: Minima, only_flat: bool) -> Minima:
    """Points on a GPU, less those that merge by value; or by value along flat directions, if `only_flat`.

    The gauge has the host's arrays. The points are returned as they are if the sample is too large for the host.
    """
    land, request = gauge.land, gauge.land.request
    if not isinstance(request.objective, Objective):
        return points
    box = Box(*(np.full((1, request.n), end, np.float64) for end in request.box or (-np.inf, np.inf)))
    z = chores.placed(points.x, land.scale, box)
    values, gradients = evaluate(land.backend, request.objective, z, request.lanes, request.threads)
    tolerance = gauge.value_tolerance()
    keys = chores.value_keys(z, values, gradients, points.count, box, tolerance, STRATA, len(points) // SPREAD + 1)
    leaders = chores.lowest_with_key(land.backend, keys, points.fun)
    if not only_flat:
        return absorbed(points, leaders)  # type: ignore[no-any-return]

    rows = chores.nonzero(chores.hits_by_leader(leaders, points.count))
    if land.suited_to(len(rows)).xp is not np:
        return points
    sample = moved_to(replace(points[rows], lane=rows), np)
    if not (verdict := merging_by_invariants(gauge, gauge.ends(sample))):
        return points
    merging, invariants = verdict
    per_cell = CELLS_PER_STEP / gauge.step
    chores.add_cells(land.backend, keys, z, invariants.variables * per_cell, np.zeros(request.n))
    chores.add_cells_of_sums(keys, z, invariants.sums * per_cell)
    chores.single_out(keys, leaders, merging.lane)
    return absorbed(points, chores.lowest_with_key(land.backend, keys, points.fun))  # type: ignore[no-any-return]
