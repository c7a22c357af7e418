"""Sums over all pairs of points."""

import numpy as np

from ..job import Array, Job, normal_starts, uniform_starts
from ..pairs import add

REPULSION, HOPPING, P, Q = 0.0855, 1.224, 10.96, 2.278  # Cleri and Rosato's copper, in eV and bond lengths


def gupta(atoms: int) -> Job:
    """A metal cluster, in which each atom is bound by the root of the electron density around it."""
    eye = np.eye(atoms)
    others, count = 1 - eye, atoms * (atoms - 1) // 2

    def fun(x: Array) -> Array:
        p = x.reshape(atoms, 3)
        strain = np.sqrt(np.sum((p[:, None, :] - p[None, :, :]) ** 2, axis=2) + eye) - 1
        density = np.sum(others * np.exp(-2 * Q * strain), axis=1)
        return REPULSION * np.sum(others * np.exp(-P * strain)) - HOPPING * np.sum(np.sqrt(density))

    def exact(x: Array) -> tuple[float, Array]:
        gaps = x.reshape(atoms, 1, 3) - x.reshape(atoms, 3)
        r = np.linalg.norm(gaps, axis=2) + eye
        push, overlap = others * REPULSION * np.exp(P * (1 - r)), others * np.exp(2 * Q * (1 - r))
        root = np.sqrt(overlap.sum(axis=1))
        slope = HOPPING * Q * overlap * np.add.outer(1 / root, 1 / root) - 2 * P * push
        return push.sum() - HOPPING * root.sum(), np.einsum("ab,abk->ak", slope / r, gaps).ravel()

    def by_hand(x: Array, g: Array, p: Array, slope: Array, binding: Array, pairs: Array) -> float:
        r, push, overlap, f = pairs[0], pairs[1], pairs[2], 0.0
        for a in range(atoms):
            p[0, a], p[1, a], p[2, a] = x[3 * a], x[3 * a + 1], x[3 * a + 2]
            squares = r[a * (a - 1) // 2 :]
            for b in range(a):
                squares[b] = (p[0, a] - p[0, b]) ** 2 + (p[1, a] - p[1, b]) ** 2 + (p[2, a] - p[2, b]) ** 2
        for k in range(count):
            r[k] = np.sqrt(r[k])
        for k in range(count):  # exp in a loop of its own lets the rest vectorise
            push[k], overlap[k] = np.exp(P * (1 - r[k])), np.exp(2 * Q * (1 - r[k]))
        for a in range(atoms):
            shares, density = overlap[a * (a - 1) // 2 :], 0.0
            for b in range(a):
                density += shares[b]
                binding[b] += shares[b]
            binding[a] = density
        for a in range(atoms):
            root = np.sqrt(binding[a])
            f, binding[a] = f - HOPPING * root, HOPPING * Q / root
        for k in range(count):
            inverse = 1 / r[k]
            f += 2 * REPULSION * push[k]
            push[k], overlap[k] = 2 * P * REPULSION * push[k] * inverse, overlap[k] * inverse
        for a in range(atoms):
            pushes, shares = push[a * (a - 1) // 2 :], overlap[a * (a - 1) // 2 :]
            ax, ay, az, own = p[0, a], p[1, a], p[2, a], binding[a]
            gx = gy = gz = 0.0
            for b in range(a):
                pull = shares[b] * (own + binding[b]) - pushes[b]
                fx, fy, fz = pull * (ax - p[0, b]), pull * (ay - p[1, b]), pull * (az - p[2, b])
                gx, gy, gz = gx + fx, gy + fy, gz + fz
                slope[0, b], slope[1, b], slope[2, b] = slope[0, b] - fx, slope[1, b] - fy, slope[2, b] - fz
            slope[0, a], slope[1, a], slope[2, a] = gx, gy, gz
        for a in range(atoms):
            g[3 * a], g[3 * a + 1], g[3 * a + 2] = slope[0, a], slope[1, a], slope[2, a]
        return f

    half = 0.6 * atoms ** (1 / 3)
    scratch = np.empty((3, atoms)), np.empty((3, atoms)), np.empty(atoms), np.empty((3, count))
    return Job(fun, by_hand, uniform_starts(512, 3 * atoms, -half, half), scratch, exact=exact)


def sammon(items: int) -> Job:
    """A map in the plane of clustered items with six features, which keeps their short distances best."""
    random = np.random.default_rng(0)
    features = 2 * random.normal(size=(4, 6))[np.arange(items) % 4] + random.normal(size=(items, 6))
    distances = np.linalg.norm(features[:, None] - features, axis=2)
    i, j = np.triu_indices(items, 1)
    wanted = distances[i, j]
    weights = (1 - np.eye(items)) / (distances + np.eye(items)) / wanted.sum()

    def fun(x: Array) -> Array:
        p = x.reshape(items, 2)
        shown = np.sqrt(((p[i] - p[j]) ** 2).sum(axis=1))
        return np.sum((shown - wanted) ** 2 / wanted) / wanted.sum()

    def exact(x: Array) -> tuple[float, Array]:
        gaps = x.reshape(items, 1, 2) - x.reshape(items, 2)
        r = np.linalg.norm(gaps, axis=2) + np.eye(items)
        miss = r - distances
        return np.sum(weights * miss**2) / 2, np.einsum("ab,abk->ak", 2 * weights * miss / r, gaps).ravel()

    def by_hand(x: Array, g: Array, p: Array, slope: Array) -> float:
        f = 0.0
        for a in range(items):
            p[0, a], p[1, a] = x[2 * a], x[2 * a + 1]
        for a in range(items):
            ax, ay, gx, gy = p[0, a], p[1, a], 0.0, 0.0
            for b in range(a):
                dx, dy = ax - p[0, b], ay - p[1, b]
                r = np.sqrt(dx * dx + dy * dy)
                miss = r - distances[a, b]
                weighted = weights[a, b] * miss
                pull = weighted / r
                f, gx, gy = f + weighted * miss, gx + pull * dx, gy + pull * dy
                slope[0, b], slope[1, b] = slope[0, b] - pull * dx, slope[1, b] - pull * dy
            slope[0, a], slope[1, a] = gx, gy
        for a in range(items):
            g[2 * a], g[2 * a + 1] = 2 * slope[0, a], 2 * slope[1, a]
        return f

    scratch = np.empty((2, items)), np.empty((2, items))
    return Job(fun, by_hand, normal_starts(1000, 2 * items, 3.0), scratch, exact=exact)


add("gupta", gupta, 21)
add("sammon", sammon, 50)
