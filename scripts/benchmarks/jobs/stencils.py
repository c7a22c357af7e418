"""Pictures and fields, whose terms join neighbours on a grid."""

from functools import partial

import numpy as np

from .job import Array, Job, normal_starts, register

add = partial(register, structure="stencil", target="1.8")

WEIGHT, SMOOTH = 0.1, 1e-3  # of the total variation, and under its roots


def _picture(side: int) -> tuple[Array, Array]:
    """A disc with a bar across it, and noise to add."""
    u, v = np.meshgrid(*2 * [np.linspace(-1, 1, side)], sparse=True)
    clean = 0.6 * (u**2 + v**2 < 0.5) + 0.4 * ((abs(u - 0.3) < 0.4) & (abs(v) < 0.2))
    return clean, 0.1 * np.random.default_rng(0).normal(size=clean.shape)


def _variation(image: Array) -> Array:
    down, across = np.diff(image, axis=0), np.diff(image, axis=1)
    return np.sum(np.sqrt(down**2 + SMOOTH)) + np.sum(np.sqrt(across**2 + SMOOTH))


def _exact_variation(image: Array) -> tuple[float, Array]:
    f, g = 0.0, np.zeros_like(image)
    for ahead, behind in (np.s_[1:, :], np.s_[:-1, :]), (np.s_[:, 1:], np.s_[:, :-1]):
        rise = image[ahead] - image[behind]
        root = np.sqrt(rise * rise + SMOOTH)
        f += root.sum()
        g[ahead] += rise / root
        g[behind] -= rise / root
    return f, g


def _add_variation(image: Array, i: int, g: Array, fluxes: Array) -> float:
    """Adds row i's part of the weighted variation to its gradient g. `fluxes` carries each edge to the next row."""
    side, row, f = len(image), image[i], 0.0
    across, above, below = fluxes[2], fluxes[i % 2], fluxes[1 - i % 2]
    if i == 0:
        above[:] = 0
        across[0] = across[side] = 0
    for j in range(side - 1):
        rise = row[j + 1] - row[j]
        root = np.sqrt(rise * rise + SMOOTH)
        f, across[j + 1] = f + root, rise / root
    if i == side - 1:
        below[:] = 0
    else:
        for j in range(side):
            rise = image[i + 1, j] - row[j]
            root = np.sqrt(rise * rise + SMOOTH)
            f, below[j] = f + root, rise / root
    for j in range(side):
        g[j] += WEIGHT * (above[j] - below[j] + across[j] - across[j + 1])
    return WEIGHT * f


def _misfit(row: Array, seen: Array, misses: Array) -> float:
    f = 0.0
    for j in range(len(row)):
        misses[j] = miss = row[j] - seen[j]
        f += miss * miss
    return f / 2


def denoising(side: int) -> Job:
    """Total variation, with a root for each edge."""
    seen = np.add(*_picture(side))

    def fun(x: Array) -> Array:
        image = x.reshape(side, side)
        return 0.5 * np.sum((image - seen) ** 2) + WEIGHT * _variation(image)

    def exact(x: Array) -> tuple[float, Array]:
        miss, (f, g) = x - seen.ravel(), _exact_variation(x.reshape(side, side))
        return miss @ miss / 2 + WEIGHT * f, miss + WEIGHT * g.ravel()

    def by_hand(x: Array, g: Array, fluxes: Array) -> float:
        image, slope, f = x.reshape(side, side), g.reshape(side, side), 0.0
        for i in range(side):
            f += _misfit(image[i], seen[i], slope[i])
            f += _add_variation(image, i, slope[i], fluxes)
        return f

    return Job(fun, by_hand, seen.reshape(1, -1).copy(), (np.empty((3, side + 1)),), exact=exact)


def isotropic_denoising(side: int) -> Job:
    """Total variation, with one root for each pixel."""
    seen = np.add(*_picture(side))

    def fun(x: Array) -> Array:
        image = x.reshape(side, side)
        down, across = np.diff(image, axis=0)[:, :-1], np.diff(image, axis=1)[:-1]
        return 0.5 * np.sum((image - seen) ** 2) + WEIGHT * np.sum(np.sqrt(down**2 + across**2 + SMOOTH))

    def exact(x: Array) -> tuple[float, Array]:
        image = x.reshape(side, side)
        down, across, g = image[1:, :-1] - image[:-1, :-1], image[:-1, 1:] - image[:-1, :-1], image - seen
        root = np.sqrt(down * down + across * across + SMOOTH)
        f = np.vdot(g, g) / 2 + WEIGHT * root.sum()
        g[1:, :-1] += WEIGHT * down / root
        g[:-1, 1:] += WEIGHT * across / root
        g[:-1, :-1] -= WEIGHT * (down + across) / root
        return f, g.ravel()

    def by_hand(x: Array, g: Array, fluxes: Array) -> float:
        image, slope, misfit, variation = x.reshape(side, side), g.reshape(side, side), 0.0, 0.0
        fluxes[:] = 0
        for i in range(side):
            sideways, above, below = fluxes[2], fluxes[i % 2], fluxes[1 - i % 2]
            if i == side - 1:
                sideways[:] = below[:] = 0
            else:
                for j in range(side - 1):
                    down, across = image[i + 1, j] - image[i, j], image[i, j + 1] - image[i, j]
                    root = np.sqrt(down * down + across * across + SMOOTH)
                    variation, share = variation + root, WEIGHT / root
                    below[j], sideways[j + 1] = share * down, share * across
            given = seen[i]
            for j in range(side):
                miss = image[i, j] - given[j]
                misfit += miss * miss
                slope[i, j] = miss + above[j] - below[j] + sideways[j] - sideways[j + 1]
        return misfit / 2 + WEIGHT * variation

    return Job(fun, by_hand, seen.reshape(1, -1).copy(), (np.empty((3, side + 1)),), exact=exact)


def _blur(image: Array) -> Array:
    image = image + np.roll(image, 1, 0) + np.roll(image, -1, 0)
    return (image + np.roll(image, 1, 1) + np.roll(image, -1, 1)) / 9


def _blur_row(image: Array, i: int, out: Array, line: Array) -> None:
    side = len(image)
    above, row, below = image[i - 1], image[i], image[(i + 1) % side]
    for j in range(side):
        line[j + 1] = above[j] + row[j] + below[j]
    line[0], line[side + 1] = line[side], line[1]
    for j in range(side):
        out[j] = (line[j] + line[j + 1] + line[j + 2]) / 9


def deblurring(side: int) -> Job:
    """Total variation, of a picture seen through a periodic 3 × 3 box."""
    clean, noise = _picture(side)
    seen = _blur(clean) + noise

    def fun(x: Array) -> Array:
        image = x.reshape(side, side)
        return 0.5 * np.sum((_blur(image) - seen) ** 2) + WEIGHT * _variation(image)

    def exact(x: Array) -> tuple[float, Array]:
        miss, (f, g) = _blur(x.reshape(side, side)) - seen, _exact_variation(x.reshape(side, side))
        return np.vdot(miss, miss) / 2 + WEIGHT * f, (_blur(miss) + WEIGHT * g).ravel()

    def by_hand(x: Array, g: Array, fluxes: Array, misses: Array, lines: Array) -> float:
        image, slope, f = x.reshape(side, side), g.reshape(side, side), 0.0
        for i in range(side):
            _blur_row(image, i, lines[0], lines[1])
            f += _misfit(lines[0, :side], seen[i], misses[i])
        for i in range(side):
            _blur_row(misses, i, slope[i], lines[1])
            f += _add_variation(image, i, slope[i], fluxes)
        return f

    scratch = np.empty((3, side + 1)), np.empty((side, side)), np.empty((2, side + 2))
    return Job(fun, by_hand, seen.reshape(1, -1).copy(), scratch, exact=exact)


def ginzburg_landau(side: int) -> Job:
    """A periodic field in three dimensions, in a double well that a fixed random field tilts."""
    tilt = 0.3 + 0.3 * np.random.default_rng(0).normal(size=(side, side, side))

    def fun(x: Array) -> Array:
        u = x.reshape(side, side, side)
        stiffness = sum(np.sum((np.roll(u, 1, axis) - u) ** 2) for axis in range(3))
        return 0.5 * stiffness + np.sum(0.25 * (u**2 - 1) ** 2 - tilt * u)

    def exact(x: Array) -> tuple[float, Array]:
        u = x.reshape(tilt.shape)
        bend, well = 6 * u - sum(np.roll(u, way, axis) for way in (1, -1) for axis in range(3)), u * u - 1
        return np.vdot(u, bend / 2 - tilt) + np.vdot(well, well) / 4, (bend + well * u - tilt).ravel()

    def by_hand(x: Array, g: Array, line: Array) -> float:
        field, slope, f = x.reshape(side, side, side), g.reshape(side, side, side), 0.0
        for i in range(side):
            for j in range(side):
                back, front = field[i - 1, j], field[(i + 1) % side, j]
                above, row, below = field[i, j - 1], field[i, j], field[i, (j + 1) % side]
                pushes = tilt[i, j]
                line[0], line[side - 1] = row[side - 1] + row[1], row[side - 2] + row[0]
                for k in range(side - 2):
                    line[k + 1] = row[k] + row[k + 2]
                for k in range(side):
                    u, push = row[k], pushes[k]
                    bend, well = 6 * u - line[k] - above[k] - below[k] - back[k] - front[k], u * u - 1
                    f += u * (bend / 2 - push) + well * well / 4
                    slope[i, j, k] = bend + well * u - push
        return f

    return Job(fun, by_hand, normal_starts(1, side**3, 0.1), (np.empty(side),), exact=exact)


add("tv-256", denoising, 256)
add("tv-512", denoising, 512)
add("tv-2048", denoising, 2048)
add("tv-isotropic-512", isotropic_denoising, 512)
add("tv-deblur-512", deblurring, 512)
add("ginzburg-landau", ginzburg_landau, 64)
