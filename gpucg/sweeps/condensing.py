"""Reducing a GPU's many ends of few values to a table that the host can merge.

The rotated copies of a cluster all lie in different cells, so merging by cell leaves about as many ends as starts.
Kernels group them by value and by number of hits instead. The lowest of each group make a sample, on which the host
finds what the symmetry is; and each group then merges into its lowest, as far as the symmetry's invariants agree.
No end is merged at a value at which the sample shows an isolated minimum.

Like `symmetry.py`, this judges most ends by a sample, and it has the same ends tried on purpose: the lowest of each
value, and those with the most hits. The rest of the two samples differ. So an isolated minimum at just the value of a
flat family, with the same invariants and no more hits than many of the family's ends, is kept by either only by chance.
"""

from dataclasses import replace

import numpy as np

from ..backends import chores
from ..backends.evaluation import evaluate
from ..base.arrays import Array, all_to_host
from ..base.box import Box
from ..objectives.traced import Objective
from .gauge import Gauge
from .minima import Minima, moved_to
from .selecting import absorbed
from .symmetry import MOST_TRIED, THOROUGH, merging_by_invariants

STRATA = 4  # groups for each value, so that the sample has rivals at every value
SPREAD = 128  # further ends in the sample, evenly spaced, so that it is not small where the values are few
MOST_HIT = THOROUGH * MOST_TRIED  # further ends in the sample, at most: as many as a survey tries for their hits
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

    hits = chores.hits_by_leader(leaders, points.count)
    rows = chores.nonzero(hits)
    if land.suited_to(len(rows) + MOST_HIT).xp is not np:
        return points
    if len(whole := _left_whole(rows, points.count, hits)) < len(rows):
        chores.single_out(keys, leaders, whole)
        leaders = chores.lowest_with_key(land.backend, keys, points.fun)
        rows = chores.nonzero(chores.hits_by_leader(leaders, points.count))
    sample = moved_to(replace(points[rows], lane=rows), np)
    if not (verdict := merging_by_invariants(gauge, gauge.ends(sample))):
        return points
    merging, invariants = verdict
    per_cell = CELLS_PER_STEP / gauge.step
    chores.add_cells(land.backend, keys, z, invariants.variables * per_cell, np.zeros(request.n))
    chores.add_cells_of_sums(keys, z, invariants.sums * per_cell)
    chores.single_out(keys, leaders, merging.lane)
    return absorbed(points, chores.lowest_with_key(land.backend, keys, points.fun))  # type: ignore[no-any-return]


def _left_whole(rows: Array, counts: Array, hits: Array) -> np.ndarray:
    """The rows of the groups' leaders, less those of the groups whose ends have the most hits and all join the sample.

    An isolated minimum gathers its hits in one cell, while a flat family spreads them over many. So an end with more
    hits than its rivals must be tried, though it leads no group. `hits` has each group's total, at its leader's row.
    """
    rows, each, total = all_to_host([rows, *chores.gather([counts, hits], rows)])
    order = np.argsort(-each, kind="stable")
    followers = (total // each - 1)[order]  # the ends of a group have equal counts
    split_up = (np.cumsum(followers) <= MOST_HIT) & (followers > 0) & (each[order] > 1)
    return np.delete(rows, order[split_up])
