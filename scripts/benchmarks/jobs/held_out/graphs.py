"""Sums that gather from, and scatter to, a graph's nodes. Held out: the compiler must not be tuned on them."""

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import ConvexHull, KDTree

from ..further.sparse import _packed
from ..graphs import add
from ..job import Array, Job

DROOP = 0.05  # the power that a bus gives up for each radian by which it leads
FAIRNESS, NOISE = 20.0, 0.3  # the price of bending, and the distance beyond which a scanned point is distrusted


def power_grid(buses: int) -> Job:
    """The phase angles at which lossless lines carry the power injected at each bus."""
    random = np.random.default_rng(0)
    places = random.random((buses, 2))
    near = KDTree(places).query(places, 4)[1]
    start, end = np.unique(np.sort(np.c_[near[:, 0].repeat(3), near[:, 1:].ravel()]), axis=0).T.copy()
    capacity, injected = random.uniform(0.8, 2.5, len(start)), random.normal(0, 0.15, buses)

    def fun(angle: Array) -> Array:
        stored = np.sum(capacity * (1 - np.cos(angle[start] - angle[end])))
        return stored - np.dot(injected, angle) + 0.5 * DROOP * np.dot(angle, angle)

    def exact(angle: Array) -> tuple[float, Array]:
        lead = angle[start] - angle[end]
        flow, f = capacity * np.sin(lead), capacity @ (1 - np.cos(lead)) + angle @ (DROOP / 2 * angle - injected)
        return f, np.bincount(start, flow, buses) - np.bincount(end, flow, buses) + DROOP * angle - injected

    lines = np.c_[start, end].astype(np.uint32)  # unsigned, so that Numba need not test for a negative index

    def by_hand(angle: Array, g: Array, phasors: Array) -> float:
        f, ends, capacities, powers = 0.0, lines, capacity, injected
        for bus in range(buses):  # there are fewer buses than lines, so take the sines here
            phasors[bus, 0], phasors[bus, 1] = np.cos(angle[bus]), np.sin(angle[bus])
        for bus in range(buses):
            f, g[bus] = f + angle[bus] * (DROOP / 2 * angle[bus] - powers[bus]), DROOP * angle[bus] - powers[bus]
        for line in range(len(ends)):
            a, b = ends[line, 0], ends[line, 1]
            cos_a, sin_a, cos_b, sin_b = phasors[a, 0], phasors[a, 1], phasors[b, 0], phasors[b, 1]
            flow = capacities[line] * (sin_a * cos_b - cos_a * sin_b)
            f += capacities[line] * (1 - cos_a * cos_b - sin_a * sin_b)
            g[a] += flow
            g[b] -= flow
        return f

    return Job(fun, by_hand, np.zeros((1, buses)), (np.empty((buses, 2)),), exact=exact)


def fairing(vertices: int) -> Job:
    """A smooth closed surface near a scan with outliers. Each vertex should lie at the mean of its neighbours."""
    random, turn = np.random.default_rng(0), np.pi * (3 - np.sqrt(5)) * np.arange(vertices)
    z = np.linspace(-1, 1, vertices + 2)[1:-1]
    sphere = np.c_[np.sqrt(1 - z * z) * np.cos(turn), np.sqrt(1 - z * z) * np.sin(turn), z]
    sides = ConvexHull(sphere).simplices[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)
    i, j = np.unique(np.sort(sides), axis=0).T.copy()
    degree = np.bincount(np.r_[i, j])
    scan = 30 * sphere * (1 + 0.2 * np.sin(4 * sphere[:, :1]) * np.cos(3 * sphere[:, 1:2]))
    scan += 0.1 * random.standard_t(3, scan.shape)

    def fun(x: Array) -> Array:
        p = x.reshape(vertices, 3)
        around = np.zeros_like(p)
        np.add.at(around, i, p[j])
        np.add.at(around, j, p[i])
        bend = p - around / degree[:, None]
        return 0.5 * FAIRNESS * np.sum(bend**2) + np.sum(np.sqrt(np.sum((p - scan) ** 2, axis=1) + NOISE**2) - NOISE)

    adjacency = csr_array((np.ones(2 * len(i)), (np.r_[i, j], np.r_[j, i])))

    def exact(x: Array) -> tuple[float, Array]:
        p = x.reshape(vertices, 3)
        bend, distance = p - adjacency @ p / degree[:, None], np.hypot(np.linalg.norm(p - scan, axis=1), NOISE)
        g = FAIRNESS * (bend - adjacency @ (bend / degree[:, None])) + (p - scan) / distance[:, None]
        return FAIRNESS / 2 * np.vdot(bend, bend) + np.sum(distance - NOISE), g.ravel()

    (bounds, neighbours, _), share = _packed(adjacency), 1 / degree

    def sum_around(values: Array, vertex: int) -> tuple[float, float, float]:
        near, x, y, z = neighbours, 0.0, 0.0, 0.0
        for k in range(bounds[vertex], bounds[vertex + 1]):
            other = near[np.uint64(k)]
            x, y, z = x + values[other, 0], y + values[other, 1], z + values[other, 2]
        return x, y, z

    def by_hand(x: Array, g: Array, shared: Array) -> float:
        p, slope, seen, f = x.reshape(vertices, 3), g.reshape(vertices, 3), scan, 0.0
        for v in range(vertices):
            dx, dy, dz = p[v, 0] - seen[v, 0], p[v, 1] - seen[v, 1], p[v, 2] - seen[v, 2]
            distance = np.sqrt(dx * dx + dy * dy + dz * dz + NOISE**2)
            f, inverse = f + (distance - NOISE), 1 / distance
            slope[v, 0], slope[v, 1], slope[v, 2] = dx * inverse, dy * inverse, dz * inverse
        for v in range(vertices):
            around, part = sum_around(p, v), share[v]
            for axis in range(3):
                bend = p[v, axis] - part * around[axis]
                f, shared[v, axis] = f + FAIRNESS / 2 * bend * bend, FAIRNESS * part * bend
                slope[v, axis] += FAIRNESS * bend
        for v in range(vertices):
            around = sum_around(shared, v)
            for axis in range(3):
                slope[v, axis] -= around[axis]
        return f

    return Job(fun, by_hand, scan.reshape(1, -1).copy(), (np.empty((vertices, 3)),), exact=exact)


add("held-power-grid", power_grid, 35_000)
add("held-fairing", fairing, 12_000)
