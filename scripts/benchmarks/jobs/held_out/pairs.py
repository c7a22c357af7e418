"""Sums over all pairs of points. Held out: the compiler must not be tuned on them."""

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import softmax, xlogy

from ..job import Array, Job, normal_starts
from ..pairs import add

SCREENING, TRAP = 0.6, (1.0, 1.0, 1.8)  # the inverse Debye length, and the trap's stiffness along each axis
CENTRING = 1e-4  # keeps the clusters of a map from drifting apart


def dust_ball(grains: int) -> Job:
    """Charged grains in a plasma, which repel by Yukawa's screened potential inside a flattened harmonic trap."""
    i, j = np.triu_indices(grains, k=1)
    trap, count = np.array(TRAP), len(i)

    def fun(x: Array) -> Array:
        p = x.reshape(-1, 3)
        r = np.linalg.norm(p[i] - p[j], axis=1)
        return np.sum(np.exp(-SCREENING * r) / r) + 0.5 * np.sum(trap * p**2)

    def exact(x: Array) -> tuple[float, Array]:
        p = x.reshape(-1, 3)
        r = cdist(p, p) + np.diag(np.full(grains, np.inf))
        energy = np.exp(-SCREENING * r) / r
        push = energy * (SCREENING + 1 / r) / r
        return (energy.sum() + np.vdot(trap * p, p)) / 2, (trap * p + push @ p - push.sum(axis=1)[:, None] * p).ravel()

    def by_hand(x: Array, g: Array, p: Array, force: Array, r: Array, push: Array) -> float:
        f = 0.0
        for a in range(grains):
            ax, ay, az, squares = x[3 * a], x[3 * a + 1], x[3 * a + 2], r[a * (a - 1) // 2 :]
            p[0, a], p[1, a], p[2, a] = ax, ay, az
            for b in range(a):
                squares[b] = (ax - p[0, b]) ** 2 + (ay - p[1, b]) ** 2 + (az - p[2, b]) ** 2
        for k in range(count):
            r[k] = np.sqrt(r[k])
        for k in range(count):  # exp in a loop of its own lets the rest vectorise
            push[k] = np.exp(-SCREENING * r[k])
        for k in range(count):
            inverse = 1 / r[k]
            energy = push[k] * inverse
            f, push[k] = f + energy, energy * (SCREENING + inverse) * inverse
        for a in range(grains):
            ax, ay, az, pushes = p[0, a], p[1, a], p[2, a], push[a * (a - 1) // 2 :]
            on_x = on_y = on_z = 0.0
            for b in range(a):
                fx, fy, fz = pushes[b] * (ax - p[0, b]), pushes[b] * (ay - p[1, b]), pushes[b] * (az - p[2, b])
                on_x, on_y, on_z = on_x + fx, on_y + fy, on_z + fz
                force[0, b], force[1, b], force[2, b] = force[0, b] - fx, force[1, b] - fy, force[2, b] - fz
            force[0, a], force[1, a], force[2, a] = on_x, on_y, on_z
        for a in range(grains):
            for axis in range(3):
                inward = trap[axis] * p[axis, a]
                f, g[3 * a + axis] = f + inward * p[axis, a] / 2, inward - force[axis, a]
        return f

    scratch = np.empty((3, grains)), np.empty((3, grains)), np.empty(count), np.empty(count)
    return Job(fun, by_hand, normal_starts(512, 3 * grains), scratch, exact=exact)


def neighbour_embedding(items: int) -> Job:
    """A t-SNE map in the plane, of items with eight features in three groups."""
    random = np.random.default_rng(0)
    features = random.normal(size=(3, 8))[np.arange(items) % 3] + random.normal(size=(items, 8))
    apart, others = cdist(features, features, "sqeuclidean"), 1 - np.eye(items)
    P = softmax(np.where(others, -3 * apart / np.median(apart, axis=1, keepdims=True), -np.inf), axis=1)
    P = (P + P.T) / (2 * items)
    entropy = -xlogy(P, P).sum()

    def fun(x: Array) -> Array:
        y = x.reshape(items, 2)
        kernel = 1 / (1 + np.sum((y[:, np.newaxis] - y) ** 2, axis=-1))
        Q = kernel / (kernel.sum() - items)
        return -np.sum(P * np.log(Q)) - entropy + CENTRING * np.sum(y**2)

    def exact(x: Array) -> tuple[float, Array]:
        y = x.reshape(items, 2)
        spread = 1 + cdist(y, y, "sqeuclidean")
        total = np.sum(others / spread)
        pull = 4 * (P - others / spread / total) / spread
        g = (pull.sum(axis=1)[:, None] + 2 * CENTRING) * y - pull @ y
        return np.vdot(P, np.log(spread)) + np.log(total) - entropy + CENTRING * x @ x, g.ravel()

    affinity = 2 * P[np.tril_indices(items, -1)]
    count = len(affinity)

    def by_hand(x: Array, g: Array, y: Array, slope: Array, pull: Array) -> float:
        f, total, wanted = -entropy, 0.0, affinity
        for a in range(items):
            ax, ay, spreads = x[2 * a], x[2 * a + 1], pull[a * (a - 1) // 2 :]
            y[0, a], y[1, a] = ax, ay
            for b in range(a):
                spreads[b] = 1 + (ax - y[0, b]) ** 2 + (ay - y[1, b]) ** 2
        for k in range(count):  # log in a loop of its own lets the rest vectorise
            f += wanted[k] * np.log(pull[k])
        for k in range(count):
            pull[k] = kernel = 1 / pull[k]
            total += kernel
        for k in range(count):
            pull[k] *= 2 * (wanted[k] - pull[k] / total)
        for a in range(items):
            ax, ay, pulls = y[0, a], y[1, a], pull[a * (a - 1) // 2 :]
            gx, gy = 2 * CENTRING * ax, 2 * CENTRING * ay
            for b in range(a):
                fx, fy = pulls[b] * (ax - y[0, b]), pulls[b] * (ay - y[1, b])
                gx, gy, slope[0, b], slope[1, b] = gx + fx, gy + fy, slope[0, b] - fx, slope[1, b] - fy
            f, slope[0, a], slope[1, a] = f + CENTRING * (ax * ax + ay * ay), gx, gy
        for a in range(items):
            g[2 * a], g[2 * a + 1] = slope[0, a], slope[1, a]
        return f + np.log(2 * total)

    scratch = np.empty((2, items)), np.empty((2, items)), np.empty(count)
    return Job(fun, by_hand, normal_starts(512, 2 * items), scratch, exact=exact)


add("held-dust-ball", dust_ball, 29)
add("held-tsne", neighbour_embedding, 45)
