"""Fields whose terms join neighbours on a grid."""

import numpy as np
from scipy.ndimage import gaussian_filter, map_coordinates

from ..job import Array, Job
from ..stencils import add

STIFFNESS, SOFTENING = 0.5, 0.01  # of the flow, and under the root of its misfit


def _bend(field: Array, i: int, g: Array) -> float:
    """Fills g with row i of the gradient of the field's stiffness, and returns that row's share of the value."""
    height, width = field.shape
    above, row, below = field[max(i - 1, 0)], field[i], field[min(i + 1, height - 1)]
    g[0] = 2 * STIFFNESS * (3 * row[0] - row[1] - above[0] - below[0])
    g[-1] = 2 * STIFFNESS * (3 * row[-1] - row[-2] - above[-1] - below[-1])
    f = row[0] * g[0] + row[-1] * g[-1]
    for j in range(width - 2):
        g[j + 1] = bend = 2 * STIFFNESS * (4 * row[j + 1] - row[j] - row[j + 2] - above[j + 1] - below[j + 1])
        f += row[j + 1] * bend
    return f / 2


def optical_flow(height: int, width: int) -> Job:
    """Horn and Schunck's motion between two frames, with Charbonnier's robust misfit."""
    random = np.random.default_rng(0)
    first = gaussian_filter(random.normal(size=(height, width)), 2)
    first /= first.std()
    rows, columns = np.indices(first.shape)
    moved = [rows - 0.5 * np.cos(6 * columns / width), columns - 0.7 * np.sin(5 * rows / height)]
    second = map_coordinates(first, moved, mode="nearest") + 0.02 * random.normal(size=first.shape)
    (Iy, Ix), It = np.gradient((first + second) / 2), second - first

    def fun(x: Array) -> Array:
        u, v = x.reshape(2, height, width)
        misfit = np.sum(np.sqrt((Ix * u + Iy * v + It) ** 2 + SOFTENING))
        roughness = sum(np.sum((w[1:] - w[:-1]) ** 2) + np.sum((w[:, 1:] - w[:, :-1]) ** 2) for w in (u, v))
        return misfit + STIFFNESS * roughness

    def exact(x: Array) -> tuple[float, Array]:
        flow = x.reshape(2, height, width)
        miss = Ix * flow[0] + Iy * flow[1] + It
        root = np.sqrt(miss * miss + SOFTENING)
        f, g = root.sum(), np.stack([Ix, Iy]) * miss / root
        for axis in 1, 2:
            rise = np.diff(flow, axis=axis)
            f += STIFFNESS * np.vdot(rise, rise)
            g -= 2 * STIFFNESS * np.diff(rise, axis=axis, prepend=0, append=0)
        return f, g.ravel()

    def by_hand(x: Array, g: Array) -> float:
        flow, slope, f = x.reshape(2, height, width), g.reshape(2, height, width), 0.0
        for i in range(height):
            u, v, by_u, by_v = flow[0, i], flow[1, i], slope[0, i], slope[1, i]
            by_x, by_y, by_t = Ix[i], Iy[i], It[i]
            part = _bend(flow[0], i, by_u) + _bend(flow[1], i, by_v)
            for j in range(width):
                across, down = by_x[j], by_y[j]
                miss = across * u[j] + down * v[j] + by_t[j]
                root = np.sqrt(miss * miss + SOFTENING)
                part, share = part + root, miss / root
                by_u[j], by_v[j] = by_u[j] + share * across, by_v[j] + share * down
            f += part
        return f

    return Job(fun, by_hand, np.zeros((1, 2 * height * width)), exact=exact)


def poisson_boltzmann(nx: int, ny: int, nz: int) -> Job:
    """The potential around a charged globule in salt water, in a grounded box."""
    shape = nx, ny, nz
    radius = np.sqrt(sum(axis**2 for axis in np.meshgrid(*(np.linspace(-1, 1, n + 2) for n in shape), indexing="ij")))
    water = (1 + np.tanh(12 * (radius - 0.45))) / 2
    eps = 0.1 + 0.9 * water
    eps_x, eps_y, eps_z = (eps[1:] + eps[:-1]) / 2, (eps[:, 1:] + eps[:, :-1]) / 2, (eps[..., 1:] + eps[..., :-1]) / 2
    salt, random = 0.05 * water[1:-1, 1:-1, 1:-1], np.random.default_rng(0)
    charge = random.normal(0.5, 2, shape) * (random.random(shape) < 0.05) * (radius[1:-1, 1:-1, 1:-1] < 0.45)

    def fun(x: Array) -> Array:
        phi = x.reshape(shape)
        boxed = np.pad(phi, 1)
        field = (
            np.sum(eps_x * np.diff(boxed, axis=0) ** 2)
            + np.sum(eps_y * np.diff(boxed, axis=1) ** 2)
            + np.sum(eps_z * np.diff(boxed, axis=2) ** 2)
        )
        return 0.5 * field + np.sum(salt * (np.cosh(phi) - 1) - charge * phi)

    def exact(x: Array) -> tuple[float, Array]:
        phi = x.reshape(shape)
        boxed, bend = np.pad(phi, 1), np.zeros(shape)
        for axis, faces in enumerate([eps_x, eps_y, eps_z]):
            flux = faces * np.diff(boxed, axis=axis)
            bend -= np.diff(flux, axis=axis, prepend=0, append=0)[1:-1, 1:-1, 1:-1]
        f = np.vdot(phi, bend / 2 - charge) + np.vdot(salt, np.cosh(phi) - 1)
        return f, (bend + salt * np.sinh(phi) - charge).ravel()

    wall = np.zeros(nz)

    def by_hand(x: Array, g: Array, lines: Array) -> float:
        phi, slope, f = x.reshape(nx, ny, nz), g.reshape(nx, ny, nz), 0.0
        boxed, growth = lines[0], lines[1]
        boxed[0] = boxed[nz + 1] = 0
        for i in range(nx):
            for j in range(ny):
                back, front = phi[i - 1, j] if i else wall, phi[i + 1, j] if i < nx - 1 else wall
                above, below = phi[i, j - 1] if j else wall, phi[i, j + 1] if j < ny - 1 else wall
                for k in range(nz):  # exp in a loop of its own lets the rest vectorise
                    boxed[k + 1], growth[k] = phi[i, j, k], np.exp(phi[i, j, k])
                for k in range(nz):
                    u, up, down = boxed[k + 1], growth[k] / 2, 0.5 / growth[k]
                    bend = eps_x[i, j + 1, k + 1] * (u - back[k]) + eps_x[i + 1, j + 1, k + 1] * (u - front[k])
                    bend += eps_y[i + 1, j, k + 1] * (u - above[k]) + eps_y[i + 1, j + 1, k + 1] * (u - below[k])
                    bend += eps_z[i + 1, j + 1, k] * (u - boxed[k]) + eps_z[i + 1, j + 1, k + 1] * (u - boxed[k + 2])
                    f += u * (bend / 2 - charge[i, j, k]) + salt[i, j, k] * (up + down - 1)
                    slope[i, j, k] = bend + salt[i, j, k] * (up - down) - charge[i, j, k]
        return f

    return Job(fun, by_hand, np.zeros((1, nx * ny * nz)), (np.empty((2, nz + 2)),), exact=exact)


add("optical-flow", optical_flow, 270, 480)
add("poisson-boltzmann", poisson_boltzmann, 44, 46, 50)
