"""Sums over the edges of a graph."""

from collections.abc import Callable
from functools import partial

import numpy as np

from .job import Array, Job, normal_starts, register

add = partial(register, structure="graph", target="1.5")


def _width(nodes: int) -> int:
    return int(np.sqrt(nodes / 1.25))


def mesh(nodes: int, random: np.random.Generator) -> tuple[Array, Array]:
    """A grid, cut into triangles."""
    width, every = _width(nodes), np.arange(nodes)
    inner = every[every % width < width - 1]
    i, j = np.r_[inner, every, inner], np.r_[inner + 1, every + width, inner + width + 1]
    return i[j < nodes], j[j < nodes]


def mesh_with_hub(nodes: int, random: np.random.Generator) -> tuple[Array, Array]:
    """Node 0 has 150 more edges."""
    i, j = mesh(nodes, random)
    return np.r_[i, np.zeros(150, int)], np.r_[j, 1 + random.choice(nodes - 1, 150, replace=False)]


def social(nodes: int, random: np.random.Generator) -> tuple[Array, Array]:
    """Each new node joins up to three old ones, in proportion to their degree, so that a few have very many edges."""
    ends = [0, 1, 1, 2, 2, 0]
    for new, draws in enumerate(random.random((nodes - 3, 3)).tolist(), 3):
        for old in {ends[int(draw * len(ends))] for draw in draws}:
            ends += [new, old]
    return np.array(ends[0::2]), np.array(ends[1::2])


def sensors(graph: Callable[[int, np.random.Generator], tuple[Array, Array]], nodes: int) -> Job:
    """Places in the plane, from the measured length of each edge and a fix on one node in twenty."""
    random = np.random.default_rng(0)
    rows, columns = np.divmod(np.arange(nodes), _width(nodes))
    true = np.c_[columns, rows] + random.uniform(-0.2, 0.2, (nodes, 2))
    i, j = graph(nodes, random)
    length = np.hypot(*(true[i] - true[j]).T) + 0.01 * random.normal(size=len(i))
    anchors = np.sort(random.choice(nodes, nodes // 20, replace=False))
    fixes = true[anchors]

    def fun(x: Array) -> Array:
        p = x.reshape(-1, 2)
        return np.sum((np.linalg.norm(p[i] - p[j], axis=1) - length) ** 2) + np.sum((p[anchors] - fixes) ** 2)

    def exact(x: Array) -> tuple[float, Array]:
        p = x.reshape(-1, 2)
        gaps, off = (p[i] - p[j]).T, p[anchors] - fixes
        r = np.hypot(*gaps)
        g = np.stack([np.bincount(i, pull, nodes) - np.bincount(j, pull, nodes) for pull in gaps * (1 - length / r)], 1)
        g[anchors] += off
        return (r - length) @ (r - length) + np.vdot(off, off), 2 * g.ravel()

    ends = np.c_[2 * i, 2 * j].astype(np.uint32)  # unsigned, so that Numba need not test for a negative index

    def by_hand(x: Array, g: Array) -> float:
        f, edges, lengths = 0.0, ends, length
        g[:] = 0
        for edge in range(len(length)):
            a, b = edges[edge, 0], edges[edge, 1]
            dx, dy = x[a] - x[b], x[a + 1] - x[b + 1]
            r = np.sqrt(dx * dx + dy * dy)
            stretch = r - lengths[edge]
            f, pull = f + stretch * stretch, 2 * stretch / r
            g[a], g[a + 1] = g[a] + pull * dx, g[a + 1] + pull * dy
            g[b], g[b + 1] = g[b] - pull * dx, g[b + 1] - pull * dy
        for k in range(len(anchors)):
            for axis in range(2):
                off = x[2 * anchors[k] + axis] - fixes[k, axis]
                f += off * off
                g[2 * anchors[k] + axis] += 2 * off
        return f

    return Job(fun, by_hand, true.ravel() + normal_starts(1, 2 * nodes, 0.1), exact=exact)


add("mesh-2000", sensors, mesh, 2000)
add("mesh-200000", sensors, mesh, 200_000)
add("social-2000", sensors, social, 2000)
add("social-200000", sensors, social, 200_000, slow=True)
add("mesh-hub", sensors, mesh_with_hub, 2000)
