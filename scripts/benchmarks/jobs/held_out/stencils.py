"""Fields whose terms join neighbours on a grid. Held out: the compiler must not be tuned on them."""

import numpy as np
from scipy.ndimage import gaussian_filter, laplace

from ..job import Array, Job
from ..stencils import add

SOIL, HARDENING = 0.15, 0.5  # the linear and cubic stiffness of the ground
ROUGHNESS = (0.25, 0.5, 0.5)  # its price along each axis; the slices are thicker than the pixels


def _laplacian_row(above: Array, row: Array, below: Array, out: Array) -> None:
    """The field is zero beyond the row's ends."""
    out[0] = above[0] + below[0] + row[1] - 4 * row[0]
    for j in range(len(row) - 2):
        out[j + 1] = above[j + 1] + below[j + 1] + row[j] + row[j + 2] - 4 * row[j + 1]
    out[-1] = above[-1] + below[-1] + row[-2] - 4 * row[-1]


def raft(height: int, width: int) -> Job:
    """The settling of a hinged slab of uneven thickness, under columns and on soil that hardens as it is pressed."""
    random, shape = np.random.default_rng(0), (height, width)
    rigidity = np.exp(3 * gaussian_filter(random.normal(size=shape), 6))
    load = 0.01 + gaussian_filter(5.0 * (random.random(shape) < 0.002), 1.5)

    def fun(x: Array) -> Array:
        w = x.reshape(shape)
        u = np.pad(w, 1)
        curvature = u[2:, 1:-1] + u[:-2, 1:-1] + u[1:-1, 2:] + u[1:-1, :-2] - 4 * w
        return np.sum(0.5 * rigidity * curvature**2 + 0.5 * SOIL * w**2 + 0.25 * HARDENING * w**4 - load * w)

    def exact(x: Array) -> tuple[float, Array]:
        w = x.reshape(shape)
        bending, cubic = laplace(rigidity * laplace(w, mode="constant"), mode="constant"), HARDENING * w * w * w
        return np.vdot(w, (bending + SOIL * w) / 2 + cubic / 4 - load), (bending + SOIL * w + cubic - load).ravel()

    hinge = np.zeros(width)

    def by_hand(x: Array, g: Array, moments: Array) -> float:
        w, slope, f = x.reshape(height, width), g.reshape(height, width), 0.0
        moments[2] = 0  # a ring of three rows, one ahead of the gradient
        for i in range(-1, height):
            ahead = moments[(i + 1) % 3]
            if i + 1 < height:
                stiff = rigidity[i + 1]
                _laplacian_row(w[i] if i >= 0 else hinge, w[i + 1], w[i + 2] if i + 2 < height else hinge, ahead)
                for j in range(width):
                    ahead[j] *= stiff[j]
            else:
                ahead[:] = 0
            if i >= 0:
                row, out, weights = w[i], slope[i], load[i]
                _laplacian_row(moments[(i + 2) % 3], moments[i % 3], ahead, out)
                for j in range(width):
                    u = row[j]
                    linear, cubic = out[j] + SOIL * u, HARDENING * u * u * u
                    f, out[j] = f + u * (linear / 2 + cubic / 4 - weights[j]), linear + cubic - weights[j]
        return f

    return Job(fun, by_hand, np.zeros((1, height * width)), (np.empty((3, width)),), exact=exact)


def field_map(slices: int, height: int, width: int) -> Job:
    """The unevenness of a scanner's magnetic field, from the wrapped phase between two echoes."""
    random, shape = np.random.default_rng(0), (slices, height, width)
    z, y, across = np.meshgrid(*(np.linspace(-1, 1, n) for n in shape), indexing="ij")
    true = 2 * np.exp(-8 * (z**2 + (y - 0.4) ** 2 + across**2)) + 0.6 * across * z - 0.4 * y
    tissue = np.where(z**2 + y**2 + across**2 < 0.8, 1.0, 0.2)
    signal = tissue * np.exp(1j * true) + 0.05 * (random.normal(size=shape) + 1j * random.normal(size=shape))
    trust, phase = abs(signal) ** 2, np.angle(signal)

    def fun(x: Array) -> Array:
        field = x.reshape(shape)
        cost = np.sum(trust * (1 - np.cos(field - phase)))
        for axis, price in enumerate(ROUGHNESS):
            cost += 0.5 * price * np.sum(np.diff(field, axis=axis) ** 2)
        return cost

    def exact(x: Array) -> tuple[float, Array]:
        field = x.reshape(shape)
        bend = -sum(
            price * np.diff(np.diff(field, axis=axis), axis=axis, prepend=0, append=0)
            for axis, price in enumerate(ROUGHNESS)
        )
        f = np.vdot(trust, 1 - np.cos(field - phase)) + np.vdot(field, bend) / 2
        return f, (trust * np.sin(field - phase) + bend).ravel()

    def by_hand(x: Array, g: Array, line: Array) -> float:
        field, slope, f = x.reshape(slices, height, width), g.reshape(slices, height, width), 0.0
        for i in range(slices):
            for j in range(height):
                row, out, weights, seen, part = field[i, j], slope[i, j], trust[i, j], phase[i, j], 0.0
                back, front = field[max(i - 1, 0), j], field[min(i + 1, slices - 1), j]
                above, below = field[i, max(j - 1, 0)], field[i, min(j + 1, height - 1)]
                line[0], line[width + 1] = row[0], row[width - 1]
                for k in range(width):  # sin and cos in a loop of their own let the rest vectorise
                    line[k + 1], miss = row[k], row[k] - seen[k]
                    part, out[k] = part + weights[k] * (1 - np.cos(miss)), weights[k] * np.sin(miss)
                for k in range(width):
                    u = row[k]
                    bend = ROUGHNESS[0] * (2 * u - back[k] - front[k]) + ROUGHNESS[1] * (2 * u - above[k] - below[k])
                    bend += ROUGHNESS[2] * (2 * u - line[k] - line[k + 2])
                    part, out[k] = part + u * bend / 2, out[k] + bend
                f += part
        return f

    return Job(fun, by_hand, np.zeros((1, phase.size)), (np.empty(width + 2),), exact=exact)


add("held-raft", raft, 250, 340)
add("held-field-map", field_map, 30, 72, 60)
