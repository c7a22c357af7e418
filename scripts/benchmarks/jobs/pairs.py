"""Sums over all pairs of points."""

from collections.abc import Callable
from functools import partial

import numpy as np

from .job import Array, Job, normal_starts, register, uniform_starts

add = partial(register, structure="pairs", target="6, and 1.5 × hand loop")


def pair_sum(count: int, potential: Callable[[float], tuple[float, float]]) -> Callable[[Array, Array], float]:
    """Gives a function that visits each pair once. `potential(r²)` is a pair's energy, and its slope in r over r.

    Points and gradient are flat, with all of one coordinate before the next, so that the inner loop vectorises.
    """

    def total(p: Array, g: Array) -> float:
        f = 0.0
        for a in range(count):
            x, y, z = p[a], p[count + a], p[2 * count + a]
            gx = gy = gz = 0.0
            for b in range(a):
                dx, dy, dz = x - p[b], y - p[count + b], z - p[2 * count + b]
                energy, pull = potential(dx * dx + dy * dy + dz * dz)
                f, gx, gy, gz = f + energy, gx + pull * dx, gy + pull * dy, gz + pull * dz
                g[b] -= pull * dx
                g[count + b] -= pull * dy
                g[2 * count + b] -= pull * dz
            g[a], g[count + a], g[2 * count + a] = gx, gy, gz
        return f

    return total


def _gaps(p: Array) -> tuple[Array, Array]:
    """All differences of points, and their inverse squared lengths, with zeros on the diagonal."""
    gaps = p[:, None] - p[None]
    return gaps, 1 / (np.sum(gaps * gaps, axis=-1) + np.diag(np.full(len(p), np.inf)))


def _twelve_six(r2: float) -> tuple[float, float]:
    inverse = 1 / r2
    sixth = inverse * inverse * inverse
    return 4 * sixth * (sixth - 1), (24 - 48 * sixth) * sixth * inverse


def lennard_jones(atoms: int, style: str) -> Job:
    """A cluster of atoms. The least energy is -44.326801 for 13 and -173.928427 for 38."""
    i, j = np.triu_indices(atoms, 1)

    def triu(x: Array) -> Array:
        p = x.reshape(-1, 3)
        r2 = np.sum((p[i] - p[j]) ** 2, axis=1)
        return 4 * np.sum(r2**-6 - r2**-3)

    def broadcast(x: Array) -> Array:
        p = x.reshape(-1, 3)
        r2 = np.sum((p[:, None] - p[None]) ** 2, axis=-1) + np.eye(atoms)  # each term of the diagonal is then 1 - 1
        return 2 * np.sum(r2**-6 - r2**-3)

    def mixed(x: Array) -> Array:
        p = x.reshape(-1, 3)
        r = np.linalg.norm(p[:, None] - p[None], axis=-1)[i, j]
        return 4 * np.sum(r**-12 - r**-6)

    def loops(x: Array) -> Array:
        p, energy = x.reshape(-1, 3), 0.0
        for a in range(atoms):
            for b in range(a):
                r = np.linalg.norm(p[a] - p[b])
                energy += 4 * (r**-12 - r**-6)
        return energy

    def exact(x: Array) -> tuple[float, Array]:
        gaps, inverse = _gaps(x.reshape(-1, 3))
        sixth = inverse**3
        return 2 * np.sum(sixth**2 - sixth), np.einsum("ab,abk->ak", (24 - 48 * sixth) * sixth * inverse, gaps).ravel()

    total = pair_sum(atoms, _twelve_six)

    def by_hand(x: Array, g: Array, scratch: Array) -> float:
        p, slope = scratch[: 3 * atoms], scratch[3 * atoms :]
        for a in range(atoms):
            for k in range(3):
                p[k * atoms + a] = x[3 * a + k]
        f = total(p, slope)
        for a in range(atoms):
            for k in range(3):
                g[3 * a + k] = slope[k * atoms + a]
        return f

    fun = {"triu": triu, "broadcast": broadcast, "mixed": mixed, "loops": loops}[style]
    half = 0.6 * atoms ** (1 / 3)
    return Job(fun, by_hand, uniform_starts(2000, 3 * atoms, -half, half), (np.empty(6 * atoms),), exact=exact)


def _coulomb(r2: float) -> tuple[float, float]:
    energy = 1 / np.sqrt(r2)
    return energy, -energy * energy * energy


def _exact_coulomb(p: Array) -> tuple[float, Array]:
    gaps, inverse = _gaps(p)
    return np.sum(inverse**0.5) / 2, -np.einsum("ab,abk->ak", inverse**1.5, gaps)


def thomson_by_vectors(charges: int) -> Job:
    """Charges on a sphere, each in the direction of a free vector. The least energy of 32 is 412.261275."""
    i, j = np.triu_indices(charges, 1)

    def fun(x: Array) -> Array:
        p = x.reshape(-1, 3)
        p = p / np.linalg.norm(p, axis=1, keepdims=True)
        return np.sum(1 / np.linalg.norm(p[i] - p[j], axis=1))

    def exact(x: Array) -> tuple[float, Array]:
        length = np.sqrt(np.sum(x.reshape(-1, 3) ** 2, axis=1))[:, None]
        f, g = _exact_coulomb(p := x.reshape(-1, 3) / length)
        return f, ((g - p * np.sum(g * p, axis=1)[:, None]) / length).ravel()

    total = pair_sum(charges, _coulomb)

    def by_hand(x: Array, g: Array, scratch: Array) -> float:
        p, slope, shrink = scratch[: 3 * charges], scratch[3 * charges : 6 * charges], scratch[6 * charges :]
        for a in range(charges):
            shrink[a] = 1 / np.sqrt(x[3 * a] ** 2 + x[3 * a + 1] ** 2 + x[3 * a + 2] ** 2)
            for k in range(3):
                p[k * charges + a] = x[3 * a + k] * shrink[a]
        f = total(p, slope)
        for a in range(charges):
            radial = 0.0
            for k in range(3):
                radial += slope[k * charges + a] * p[k * charges + a]
            for k in range(3):
                g[3 * a + k] = (slope[k * charges + a] - radial * p[k * charges + a]) * shrink[a]
        return f

    return Job(fun, by_hand, normal_starts(1000, 3 * charges), (np.empty(7 * charges),), exact=exact)


def thomson_by_angles(charges: int) -> Job:
    """The same charges, placed by polar angles and then azimuths."""
    i, j = np.triu_indices(charges, 1)

    def fun(x: Array) -> Array:
        theta, phi = x[:charges], x[charges:]
        p = np.stack([np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)], axis=1)
        return np.sum(1 / np.linalg.norm(p[i] - p[j], axis=1))

    def exact(x: Array) -> tuple[float, Array]:
        (sin_theta, sin_phi), (cos_theta, cos_phi) = np.sin(x).reshape(2, -1), np.cos(x).reshape(2, -1)
        f, g = _exact_coulomb(np.c_[sin_theta * cos_phi, sin_theta * sin_phi, cos_theta])
        outward, around = g[:, 0] * cos_phi + g[:, 1] * sin_phi, g[:, 1] * cos_phi - g[:, 0] * sin_phi
        return f, np.r_[cos_theta * outward - sin_theta * g[:, 2], sin_theta * around]

    total = pair_sum(charges, _coulomb)

    def by_hand(x: Array, g: Array, scratch: Array) -> float:
        p, slope = scratch[: 3 * charges], scratch[3 * charges : 6 * charges]
        sin, cos = scratch[6 * charges : 8 * charges], scratch[8 * charges :]
        for k in range(2 * charges):
            sin[k], cos[k] = np.sin(x[k]), np.cos(x[k])
        for a in range(charges):
            p[a], p[charges + a], p[2 * charges + a] = sin[a] * cos[charges + a], sin[a] * sin[charges + a], cos[a]
        f = total(p, slope)
        for a in range(charges):
            outward = slope[a] * cos[charges + a] + slope[charges + a] * sin[charges + a]
            g[a] = cos[a] * outward - sin[a] * slope[2 * charges + a]
            g[charges + a] = slope[charges + a] * p[a] - slope[a] * p[charges + a]
        return f

    starts = uniform_starts(1000, 2 * charges, 0, np.repeat([np.pi, 2 * np.pi], charges))
    return Job(fun, by_hand, starts, (np.empty(10 * charges),), exact=exact)


STYLES = ("triu", "broadcast", "mixed", "loops")
add("lj13", lennard_jones, 13, styles=STYLES)
add("lj38", lennard_jones, 38, styles=STYLES)
add("thomson-vectors", thomson_by_vectors, 32)
add("thomson-angles", thomson_by_angles, 32)
