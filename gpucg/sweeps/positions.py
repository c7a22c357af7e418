"""Merging by position.

No radius suits both a sharp minimum and a flat one. So two ends are one minimum if nothing along the line between
them is steeper or higher than their own slopes explain. That is true at any curvature, and false across a ridge, a dip
or a plateau.
"""

import numpy as np

from ..backends.chores import lowest_in_cell
from ..base.arrays import Array, dot, to_host
from .gauge import Ends, Gauge
from .minima import Minima
from .selecting import absorbed

SLACK = 4  # a convex well needs 1
STOPS = (0.381966, 0.707107)  # fractions of the way; irrational, so that no lattice of minima hides there
WIDTHS = (1e-4, 1e-3, 1e-2, 1e-1, 1, 1e3)  # of coarser and coarser cells, as shares of the size
FEW_POINTS = 200
NEAR = 0.06  # of the size; the default stop may end this far apart in a flat well


def merged(gauge: Gauge, ends: Ends, labels: Array) -> Ends:
    """The lowest under each label, with the hits of all."""
    return absorbed(ends, lowest_in_cell(gauge.land.backend, labels[:, None], ends.fun, np.ones(1), np.zeros(1)))


def by_cell(gauge: Gauge, points: Minima) -> Minima:
    """The lowest point in each cell, with the hits of all. The points may be on a GPU though the gauge is not."""
    land = gauge.land
    scale = 1 / (gauge.cell * land.scale)
    return absorbed(points, lowest_in_cell(land.backend, points.x, points.fun, scale, land.random(1, 0)[0]))  # type: ignore[no-any-return]


def thinned(gauge: Gauge, ends: Ends) -> Ends:
    """Each end is tested against the lowest of its cell, in ever larger cells. That leaves few of any flat well."""
    land, xp = gauge.land, gauge.land.xp
    for seed, width in enumerate(WIDTHS, 1):
        leaders = lowest_in_cell(land.backend, ends.z, ends.fun, 1 / (width * gauge.size), land.random(1, seed)[0])
        followers = xp.flatnonzero(leaders != xp.arange(len(ends)))
        apart = followers[~_are_one(gauge, ends, leaders[followers], followers)[0]]
        leaders[apart] = apart
        ends = absorbed(ends, leaders)
    return ends


def by_neighbours(gauge: Gauge, ends: Ends) -> Ends:
    """Each end is tested against those nearest to it, until none merge."""
    xp, descended = gauge.land.xp, False
    while len(ends) > 1:
        a, b = map(gauge.land.here, _neighbours(to_host(ends.z / gauge.size)))
        same, level = _are_one(gauge, ends, a, b)
        doubtful = xp.flatnonzero(level & ~same)
        doubtful = doubtful[(abs(ends.z[a[doubtful]] - ends.z[b[doubtful]]) <= NEAR * gauge.size).all(1)]
        if len(doubtful) and not descended and not same.any():
            same[doubtful], descended = _meet(gauge, ends, a[doubtful], b[doubtful]), True
        if not same.any():
            break
        labels = _components(len(ends), to_host(a[same]), to_host(b[same]))
        ends = merged(gauge, ends, gauge.land.here(labels))
    return ends


def by_projection(gauge: Gauge, ends: Ends, levels: Array) -> Ends:
    """For many sharp minima, of which few have a twin. In order of level and then along a line, twins are adjacent."""
    land, xp = gauge.land, gauge.land.xp
    along = dot(ends.z, land.random(1, 1) / gauge.size)
    order = xp.argsort(along, kind="stable")
    order = order[xp.argsort(levels[order], kind="stable")]
    z = ends.z[order] / gauge.size
    near = xp.flatnonzero(dot(z[1:] - z[:-1], z[1:] - z[:-1]) <= NEAR**2)
    if not len(same := near[_are_one(gauge, ends, order[near], order[near + 1])[0]]):
        return ends
    opens, labels = xp.full(len(ends), 1), xp.empty(len(ends), np.int64)
    opens[same + 1] = 0
    labels[order] = xp.cumsum(opens)
    return merged(gauge, ends, labels)


def _are_one(gauge: Gauge, ends: Ends, a: Array, b: Array) -> tuple[Array, Array]:
    """For pairs of ends: whether they are one minimum, and whether at least their values agree."""
    land, start = gauge.land, ends.z[a]
    way = ends.z[b] - start
    reach = land.xp.minimum(abs(way), gauge.size)  # a slope explains nothing about a lane that ran off
    allowed = SLACK * dot(abs(ends.slope[a]) + abs(ends.slope[b]), reach) + 2 * gauge.noise(ends.value[a])
    level = abs(ends.value[a] - ends.value[b]) <= allowed
    same = (abs(way) <= gauge.cell).all(1)
    left = land.xp.flatnonzero(level & ~same)
    for stop in STOPS:
        value, gradient = land.evaluate(start[left] + stop * way[left])
        rise, slope = value - ends.value[a[left]], dot(gradient, way[left])
        left = left[(abs(rise) <= allowed[left]) & (abs(slope) <= allowed[left])]
    same[left] = True
    return same, level


def _meet(gauge: Gauge, ends: Ends, a: Array, b: Array) -> Array:
    """In a bent valley the line between two ends climbs the wall. But they draw together if they go on."""
    xp = gauge.land.xp
    chosen = xp.unique(xp.concatenate([a, b]))
    lower, (i, j) = gauge.lowered(ends[chosen]), (xp.searchsorted(chosen, own) for own in (a, b))
    before, after = ((abs(way) / gauge.size).max(1) for way in (ends.z[a] - ends.z[b], lower.z[i] - lower.z[j]))
    stayed = (abs(lower.z - ends.z[chosen]) <= NEAR * gauge.size).all(1)  # a saddle's end may have left for a minimum
    return stayed[i] & stayed[j] & ((after <= 0.1 * before) | _are_one(gauge, lower, i, j)[0])


def _neighbours(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    from scipy.spatial import KDTree

    count, n = points.shape
    points = np.clip(points, -1e100, 1e100)
    # A projection keeps near points near, and the search fast at any n.
    seen = points if n <= 3 else np.einsum("ij,jk", points, np.random.default_rng(0).normal(size=(n, 3)))
    near = KDTree(seen, balanced_tree=False).query(seen, min(count, 13 if count <= FEW_POINTS else 3))[1]
    a, b = np.repeat(np.arange(count), near.shape[1]), near.ravel()
    return np.divmod(np.unique((np.minimum(a, b) * count + np.maximum(a, b))[a != b]), count)


def _components(count: int, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    from scipy.sparse import coo_array, csgraph

    links = coo_array((np.ones(len(a), bool), (a, b)), shape=(count, count))
    return np.asarray(csgraph.connected_components(links, directed=False)[1])
