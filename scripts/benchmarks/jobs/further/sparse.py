"""Products with a sparse matrix, on either side."""

import numpy as np
from scipy.sparse import csr_array, diags_array, eye_array, kron, vstack
from scipy.spatial import KDTree

from ..job import Array, Job
from ..sparse import add

SMOOTHNESS = 2.0  # of the scanned slice
OUTLIER, PRIOR = 0.2, 0.01  # the miss beyond which a reading is distrusted, and the pull towards no release


def _packed(matrix: Array) -> tuple[Array, Array, Array]:
    """Compressed rows. The indices are unsigned, so that Numba need not test for negative ones."""
    rows = csr_array(matrix)
    return rows.indptr.astype(np.uint32), rows.indices.astype(np.uint32), rows.data


def _add_row(packed: tuple[Array, Array, Array], i: int, scale: float, out: Array) -> None:
    bounds, columns, entries = packed
    for k in range(bounds[i], bounds[i + 1]):
        out[columns[np.uint64(k)]] += scale * entries[np.uint64(k)]


def _row_product(packed: tuple[Array, Array, Array], i: int, x: Array) -> float:
    bounds, columns, entries = packed
    total = 0.0
    for k in range(bounds[i], bounds[i + 1]):
        total += entries[np.uint64(k)] * x[columns[np.uint64(k)]]
    return total


def _projector(u: Array, v: Array, angles: int, bins: int) -> Array:
    """Parallel beams through the pixels at (u, v), each of which is shared between its two nearest detectors."""
    angle = np.linspace(0, np.pi, angles, endpoint=False)[:, None]
    place = u * np.cos(angle) + v * np.sin(angle) + (bins - 1) / 2 + bins * np.arange(angles)[:, None]
    share, ray = np.modf(place.ravel())
    where = np.r_[ray, ray + 1].astype(int), np.tile(np.arange(len(u)), 2 * angles)
    return csr_array((np.r_[1 - share, share], where), (angles * bins, len(u)))


def tomography(side: int, angles: int) -> Job:
    """An X-ray slice from photon counts, by penalised Poisson likelihood."""
    u, v = np.indices((side, side)).reshape(2, -1) - (side - 1) / 2
    A, photons = _projector(u, v, angles, 3 * side // 2 + 2) * (2 / side), 1000.0
    true = 1.0 * (np.hypot(u, 1.2 * v) < 0.45 * side) + 0.8 * (np.hypot(u - 0.15 * side, v) < 0.1 * side)
    counts = 1.0 * np.random.default_rng(0).poisson(photons * np.exp(-(A @ true)))
    step = diags_array([-1.0, 1.0], offsets=[0, 1], shape=(side - 1, side))
    D = vstack([kron(step, eye_array(side)), kron(eye_array(side), step)], format="csr")
    D.eliminate_zeros()

    def fun(x: Array) -> Array:
        depth = A @ x
        return np.sum(photons * np.exp(-depth) + counts * depth) + 0.5 * SMOOTHNESS * np.sum((D @ x) ** 2)

    def exact(x: Array) -> tuple[float, Array]:
        depth, rise = A @ x, D @ x
        expected = photons * np.exp(-depth)
        f = expected.sum() + counts @ depth + SMOOTHNESS / 2 * rise @ rise
        return f, A.T @ (counts - expected) + SMOOTHNESS * (D.T @ rise)

    rays, penalty = _packed(A), _packed(SMOOTHNESS * D.T @ D)

    def by_hand(x: Array, g: Array) -> float:
        f = 0.0
        for pixel in range(len(x)):
            g[pixel] = bend = _row_product(penalty, pixel, x)
            f += x[pixel] * bend / 2
        for ray in range(len(counts)):  # there and back while the row is in cache
            depth = _row_product(rays, ray, x)
            expected = photons * np.exp(-depth)
            f += expected + counts[ray] * depth
            _add_row(rays, ray, counts[ray] - expected, g)
        return f

    return Job(fun, by_hand, np.zeros((1, side * side)), exact=exact)


def tracer(cells: int, neighbours: int) -> Job:
    """Where a tracer was released, from readings with outliers after two steps of a Markov chain with a wind."""
    random = np.random.default_rng(0)
    places = random.uniform(0, np.sqrt(cells), (cells, 2))
    places = places[np.lexsort((places[:, 0], places[:, 1].astype(int)))]
    distance, near = KDTree(places).query(places + np.array([0.7, 0.2]), neighbours)
    chances = np.exp(-distance)
    chances /= chances.sum(axis=1, keepdims=True)
    T = csr_array((chances.ravel(), near.ravel(), neighbours * np.arange(cells + 1)), (cells, cells), copy=True)
    readings = random.exponential(1, cells) @ T @ T + 0.03 * random.standard_t(2, cells)

    def fun(release: Array) -> Array:
        miss = release @ T @ T - readings
        return OUTLIER**2 * np.sum(np.sqrt(1 + (miss / OUTLIER) ** 2) - 1) + 0.5 * PRIOR * np.sum(release**2)

    def exact(release: Array) -> tuple[float, Array]:
        miss = T.T @ (T.T @ release) - readings
        root = np.hypot(OUTLIER, miss)
        f = OUTLIER * np.sum(root - OUTLIER) + PRIOR / 2 * release @ release
        return f, T @ (T @ (OUTLIER * miss / root)) + PRIOR * release

    destinations = near.astype(np.uint32)  # rows of one length, so their loops unroll

    def carry(before: Array, after: Array) -> None:
        targets, shares = destinations, chances  # or Numba reloads a large constant's address on each trip
        after[:] = 0
        for cell in range(cells):
            amount = before[cell]
            for k in range(neighbours):
                after[targets[cell, k]] += amount * shares[cell, k]

    def carry_back(after: Array, before: Array) -> None:
        targets, shares = destinations, chances
        for cell in range(cells):
            total = 0.0
            for k in range(neighbours):
                total += shares[cell, k] * after[targets[cell, k]]
            before[cell] = total

    def by_hand(release: Array, g: Array, between: Array) -> float:
        f = 0.0
        carry(release, between)
        carry(between, g)
        for cell in range(cells):
            miss = g[cell] - readings[cell]
            root = np.sqrt(OUTLIER**2 + miss * miss)
            f, g[cell] = f + OUTLIER * (root - OUTLIER), OUTLIER * miss / root
        carry_back(g, between)
        carry_back(between, g)
        for cell in range(cells):
            f, g[cell] = f + PRIOR / 2 * release[cell] ** 2, g[cell] + PRIOR * release[cell]
        return f

    return Job(fun, by_hand, np.zeros((1, cells)), (np.empty(cells),), exact=exact)


add("tomography", tomography, 96, 40)
add("tracer", tracer, 50_000, 7)
