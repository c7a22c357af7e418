"""Sums that gather from, and scatter to, the nodes of a graph."""

import numpy as np
from scipy.spatial import Delaunay

from ..graphs import add, mesh
from ..job import Array, Job

SHEAR, LAME, GRAVITY, GRIP = 1.0, 1.5, 0.002, 5.0  # of the sheet
LAMINAR, BALANCE = 0.05, 5.0  # the squared flow below which friction is linear, and the price of unmet demand


def hanging_sheet(across: int, down: int) -> Job:
    """Finite elements of a St Venant-Kirchhoff sheet, which is gripped along its top and sags under its weight."""
    nodes, random = across * down, np.random.default_rng(0)
    grid = np.indices((down, across)).reshape(2, -1).T[:, ::-1]
    inside = (grid > 0) & (grid < [across - 1, down - 1])
    rest = grid + inside * random.uniform(-0.25, 0.25, (nodes, 2))
    triangles, top = Delaunay(rest).simplices, np.flatnonzero(grid[:, 1] == down - 1)
    a, b, c = triangles.T
    sides = np.stack([rest[b] - rest[a], rest[c] - rest[a]], axis=2)
    inverse, area = np.linalg.inv(sides), abs(np.linalg.det(sides)) / 2
    weight = GRAVITY * np.bincount(triangles.ravel(), np.repeat(area / 3, 3))

    def fun(x: Array) -> Array:
        u = x.reshape(nodes, 2)
        p = rest + u
        F = np.stack([p[b] - p[a], p[c] - p[a]], axis=2) @ inverse
        E = 0.5 * (F.transpose(0, 2, 1) @ F - np.eye(2))
        density = SHEAR * np.sum(E**2, axis=(1, 2)) + 0.5 * LAME * (E[:, 0, 0] + E[:, 1, 1]) ** 2
        return area @ density + weight @ u[:, 1] + 0.5 * GRIP * np.sum(u[top] ** 2)

    def exact(x: Array) -> tuple[float, Array]:
        u, g = x.reshape(nodes, 2), np.c_[np.zeros(nodes), weight]
        F = np.eye(2) + np.stack([u[b] - u[a], u[c] - u[a]], axis=2) @ inverse
        E = (np.einsum("tki,tkj->tij", F, F) - np.eye(2)) / 2
        stress = area[:, None, None] * (2 * SHEAR * E + LAME * np.einsum("tkk,ij->tij", E, np.eye(2)))
        at_b, at_c = np.einsum("tik,tkl,tjl->jti", F, stress, inverse)
        for corner, force in (a, -at_b - at_c), (b, at_b), (c, at_c):
            np.add.at(g, corner, force)
        g[top] += GRIP * u[top]
        return np.vdot(stress, E) / 2 + weight @ u[:, 1] + GRIP / 2 * np.sum(u[top] ** 2), g.ravel()

    corners = triangles.astype(np.uint32)  # unsigned, so that Numba need not test for a negative index

    def by_hand(x: Array, g: Array) -> float:
        u, slope, f = x.reshape(nodes, 2), g.reshape(nodes, 2), 0.0
        for node in range(nodes):
            f, slope[node, 0], slope[node, 1] = f + weight[node] * u[node, 1], 0.0, weight[node]
        for t in range(len(area)):
            i, j, k = corners[t, 0], corners[t, 1], corners[t, 2]
            m00, m01, m10, m11 = inverse[t, 0, 0], inverse[t, 0, 1], inverse[t, 1, 0], inverse[t, 1, 1]
            jx, jy, kx, ky = u[j, 0] - u[i, 0], u[j, 1] - u[i, 1], u[k, 0] - u[i, 0], u[k, 1] - u[i, 1]
            f00, f01 = 1 + jx * m00 + kx * m10, jx * m01 + kx * m11
            f10, f11 = jy * m00 + ky * m10, 1 + jy * m01 + ky * m11
            e00, e11, skew = (f00 * f00 + f10 * f10 - 1) / 2, (f01 * f01 + f11 * f11 - 1) / 2, f00 * f01 + f10 * f11
            swell, s01 = LAME * (e00 + e11), area[t] * SHEAR * skew
            s00, s11 = area[t] * (2 * SHEAR * e00 + swell), area[t] * (2 * SHEAR * e11 + swell)
            f += (s00 * e00 + s11 * e11 + s01 * skew) / 2
            p00, p01 = f00 * s00 + f01 * s01, f00 * s01 + f01 * s11
            p10, p11 = f10 * s00 + f11 * s01, f10 * s01 + f11 * s11
            jx, jy, kx, ky = p00 * m00 + p01 * m01, p10 * m00 + p11 * m01, p00 * m10 + p01 * m11, p10 * m10 + p11 * m11
            slope[i, 0], slope[i, 1] = slope[i, 0] - jx - kx, slope[i, 1] - jy - ky
            slope[j, 0], slope[j, 1] = slope[j, 0] + jx, slope[j, 1] + jy
            slope[k, 0], slope[k, 1] = slope[k, 0] + kx, slope[k, 1] + ky
        for gripped in top:
            for axis in range(2):
                f += GRIP / 2 * u[gripped, axis] ** 2
                slope[gripped, axis] += GRIP * u[gripped, axis]
        return f

    return Job(fun, by_hand, np.zeros((1, 2 * nodes)), exact=exact)


def pipe_network(junctions: int) -> Job:
    """The flows in a town's mains that lose least to friction, with a price on each junction's imbalance."""
    random = np.random.default_rng(0)
    ends = np.transpose(mesh(junctions, random))
    ends = ends[random.random(len(ends)) < 0.7]
    source, sink = ends.T.copy()
    resistance, demand = random.lognormal(0, 0.4, len(ends)), random.exponential(0.2, junctions)
    wells = random.choice(junctions, junctions // 25, replace=False)
    demand[wells] -= demand.sum() / len(wells)

    def fun(q: Array) -> Array:
        inflow = np.bincount(sink, weights=q, minlength=junctions) - np.bincount(source, weights=q, minlength=junctions)
        return np.sum(resistance * (q**2 + LAMINAR) ** 1.5) / 3 + 0.5 * BALANCE * np.sum((inflow - demand) ** 2)

    def exact(q: Array) -> tuple[float, Array]:
        excess = np.bincount(sink, q, junctions) - np.bincount(source, q, junctions) - demand
        drag = resistance * np.sqrt(q * q + LAMINAR)
        f = drag @ (q * q + LAMINAR) / 3 + BALANCE / 2 * excess @ excess
        return f, drag * q + BALANCE * (excess[sink] - excess[source])

    start, end = source.astype(np.uint32), sink.astype(np.uint32)

    def by_hand(q: Array, g: Array, excess: Array) -> float:
        friction = imbalance = 0.0
        resistances = resistance
        for node in range(junctions):
            excess[node] = -demand[node]
        for pipe in range(len(q)):
            flow = q[pipe]
            excess[end[pipe]] += flow
            excess[start[pipe]] -= flow
        for node in range(junctions):
            imbalance += excess[node] * excess[node]
        for pipe in range(len(q)):  # apart from the roots, so that those vectorise
            g[pipe] = excess[end[pipe]] - excess[start[pipe]]
        for pipe in range(len(q)):
            square = q[pipe] * q[pipe] + LAMINAR
            drag = resistances[pipe] * np.sqrt(square)
            friction, g[pipe] = friction + drag * square, drag * q[pipe] + BALANCE * g[pipe]
        return friction / 3 + BALANCE / 2 * imbalance

    return Job(fun, by_hand, np.zeros((1, len(ends))), (np.empty(junctions),), exact=exact)


add("hanging-sheet", hanging_sheet, 100, 50)
add("pipe-network", pipe_network, 60_000)
