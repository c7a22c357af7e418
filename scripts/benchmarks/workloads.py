"""The workloads. Each has a plain objective, and a gradient by hand for the peers and for checking."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

import gpucg

if TYPE_CHECKING:
    from gpucg.backends.task import Task

Array = Any
NO_DATA = np.zeros((1, 0))


@dataclass(frozen=True)
class Workload:
    """`objective(xp, x, shared, row)` takes NumPy or JAX as `xp`. `by_hand(x, g, shared, row)` fills g, returns f."""

    objective: Callable[..., Array]
    by_hand: Callable[..., float]
    n: int
    lanes: int
    draw: Callable[[np.random.Generator, int, int], tuple[Array, Array, Array]]
    residuals: Callable[..., Array] | None = None  # called as the objective is, which is the sum of their squares

    def inputs(self, lanes: int | None = None) -> tuple[Array, Array, Array]:
        """The starts, what all lanes share, and a row for each lane."""
        lanes = lanes or self.lanes
        x0, shared, rows = self.draw(np.random.default_rng(1), lanes, self.n)
        return x0, shared, np.zeros((lanes, 0)) if rows is NO_DATA else rows

    def posed(self, shared: Array, rows: Array) -> tuple[Callable[..., Array], tuple[Array, ...]]:
        """The function and the data, as a user would give them."""
        if rows.size:
            return lambda x, row: self.objective(np, x, shared, row), (rows,)
        return lambda x: self.objective(np, x, shared, None), ()

    def solve(self, x0: Array, shared: Array, rows: Array, **options: Any) -> Any:
        fun, data = self.posed(shared, rows)
        return gpucg.minimize(fun, x0, data=data, **options)

    def task(self, backend: str, **options: Any) -> "Task":
        from gpucg.solving.posing import prepare  # not public, so another commit's gpucg may lack it
        from gpucg.solving.request import Options

        x0, shared, rows = self.inputs(1)
        fun, data = self.posed(shared, rows)
        return prepare(fun, self.n, x0, data, Options(**options)).task(backend, x0, data)


def uniform(low: float, high: float) -> Callable[..., tuple[Array, Array, Array]]:
    return lambda random, lanes, n: (random.uniform(low, high, (lanes, n)), NO_DATA, NO_DATA)


def chained(xp: Any, x: Array, shared: Array, row: Array) -> Array:
    return xp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def chained_by_hand(x: Array, g: Array, shared: Array, row: Array) -> float:
    f = carried = 0.0
    for i in range(len(x) - 1):
        a, b = x[i + 1] - x[i] * x[i], 1 - x[i]
        f += 100 * a * a + b * b
        g[i] = carried - 400 * a * x[i] - 2 * b
        carried = 200 * a
    g[-1] = carried
    return f


def paired(xp: Any, x: Array, shared: Array, row: Array) -> Array:
    return xp.sum(100 * (x[1::2] - x[::2] ** 2) ** 2 + (1 - x[::2]) ** 2)


def paired_by_hand(x: Array, g: Array, shared: Array, row: Array) -> float:
    f = 0.0
    for j in range(len(x) // 2):
        a, b = x[2 * j + 1] - x[2 * j] * x[2 * j], 1 - x[2 * j]
        f += 100 * a * a + b * b
        g[2 * j], g[2 * j + 1] = -400 * a * x[2 * j] - 2 * b, 200 * a
    return f


def engval(xp: Any, x: Array, shared: Array, row: Array) -> Array:
    return xp.sum((x[:-1] ** 2 + x[1:] ** 2) ** 2 - 4 * x[:-1] + 3)


def engval_by_hand(x: Array, g: Array, shared: Array, row: Array) -> float:
    f = carried = 0.0
    for i in range(len(x) - 1):
        a = x[i] * x[i] + x[i + 1] * x[i + 1]
        f += a * a - 4 * x[i] + 3
        g[i] = carried + 4 * a * x[i] - 4
        carried = 4 * a * x[i + 1]
    g[-1] = carried
    return f


def peak_misses(xp: Any, p: Array, t: Array, y: Array) -> Array:
    return p[0] * xp.exp(-(((t - p[1]) / p[2]) ** 2) / 2) + p[3] - y


def peak(xp: Any, p: Array, t: Array, y: Array) -> Array:
    return xp.sum(peak_misses(xp, p, t, y) ** 2)


def peak_by_hand(p: Array, g: Array, t: Array, y: Array) -> float:
    f = height = centre = width = floor = 0.0
    for i in range(len(t)):
        z = (t[i] - p[1]) / p[2]
        bell = np.exp(-z * z / 2)
        miss = p[0] * bell + p[3] - y[i]
        f, floor, height = f + miss * miss, floor + miss, height + miss * bell
        centre, width = centre + miss * bell * z, width + miss * bell * z * z
    g[0], g[1], g[2], g[3] = 2 * height, 2 * centre * p[0] / p[2], 2 * width * p[0] / p[2], 2 * floor
    return f


def peaks(points: int) -> Callable[..., tuple[Array, Array, Array]]:
    def draw(random: np.random.Generator, lanes: int, n: int) -> tuple[Array, Array, Array]:
        t = np.linspace(-3, 3, points)
        a, m, w, c = random.uniform([1, -0.5, 0.5, 0], [3, 0.5, 1.2, 0.5], (lanes, 4)).T[..., None]
        y = a * np.exp(-(((t - m) / w) ** 2) / 2) + c + random.normal(0, 0.05, (lanes, points))
        return np.tile([2.0, 0, 1, 0.2], (lanes, 1)), t, y

    return draw


def regression(xp: Any, w: Array, features: Array, labels: Array) -> Array:
    return xp.sum(xp.log1p(xp.exp(-labels * (features @ w)))) + xp.sum(w**2) / 2


def regression_by_hand(w: Array, g: Array, features: Array, labels: Array) -> float:
    f = 0.0
    for k in range(len(w)):
        g[k] = w[k]
        f += w[k] * w[k] / 2
    for i in range(len(labels)):
        margin = 0.0
        for k in range(len(w)):
            margin += features[i, k] * w[k]
        odds = np.exp(-labels[i] * margin)
        f += np.log1p(odds)
        for k in range(len(w)):
            g[k] -= labels[i] * odds / (1 + odds) * features[i, k]
    return f


def labelled(random: np.random.Generator, lanes: int, n: int) -> tuple[Array, Array, Array]:
    features = random.normal(size=(200, n))
    labels = np.sign(random.normal(size=(lanes, n)) @ features.T + random.logistic(size=(lanes, 200)))
    return np.zeros((lanes, n)), features, labels


def charges(xp: Any, x: Array, shared: Array, row: Array) -> Array:
    points = x.reshape(-1, 2)
    squares = xp.sum((points[:, None] - points[None]) ** 2, axis=-1)
    return xp.sum(1 / xp.sqrt(squares + 0.01)) / 2 + xp.sum(x**2)


def charges_by_hand(x: Array, g: Array, shared: Array, row: Array) -> float:
    f = 5.0 * (len(x) // 2)
    for k in range(len(x)):
        g[k] = 2 * x[k]
        f += x[k] * x[k]
    for i in range(0, len(x), 2):
        for j in range(0, i, 2):
            across, up = x[i] - x[j], x[i + 1] - x[j + 1]
            energy = 1 / np.sqrt(across * across + up * up + 0.01)
            f, push = f + energy, energy * energy * energy
            g[i], g[j] = g[i] - push * across, g[j] + push * across
            g[i + 1], g[j + 1] = g[i + 1] - push * up, g[j + 1] + push * up
    return f


def denoise(xp: Any, x: Array, shared: Array, y: Array) -> Array:
    return xp.sum((x - y) ** 2) / 2 + xp.sum(xp.sqrt(xp.diff(x) ** 2 + 0.01)) + xp.mean(x) ** 2


def denoise_by_hand(x: Array, g: Array, shared: Array, y: Array) -> float:
    mean = x.mean()
    f, carried = mean * mean, 0.0
    for i in range(len(x) - 1):
        rise = x[i + 1] - x[i]
        length = np.sqrt(rise * rise + 0.01)
        f += (x[i] - y[i]) ** 2 / 2 + length
        g[i] = x[i] - y[i] + carried - rise / length + 2 * mean / len(x)
        carried = rise / length
    g[-1] = x[-1] - y[-1] + carried + 2 * mean / len(x)
    return f + (x[-1] - y[-1]) ** 2 / 2


def signals(random: np.random.Generator, lanes: int, n: int) -> tuple[Array, Array, Array]:
    noisy = np.repeat(random.normal(size=(lanes, n // 100)), 100, axis=1) + random.normal(0, 0.3, (lanes, n))
    return noisy.copy(), NO_DATA, noisy


WORKLOADS = {
    "tiny": Workload(chained, chained_by_hand, 2, 100_000, uniform(-2, 2)),
    "small": Workload(chained, chained_by_hand, 10, 20_000, uniform(-2, 2)),
    "fit": Workload(peak, peak_by_hand, 4, 20_000, peaks(64), peak_misses),
    "medium": Workload(paired, paired_by_hand, 1000, 256, uniform(-2, 2)),
    "huge": Workload(engval, engval_by_hand, 10_000_000, 1, uniform(1.5, 2.5)),
    # Other structures: a matrix product; all pairs; a stencil with data and a global sum.
    "regression": Workload(regression, regression_by_hand, 8, 5_000, labelled),
    "charges": Workload(charges, charges_by_hand, 12, 10_000, uniform(-1, 1)),
    "denoise": Workload(denoise, denoise_by_hand, 5000, 64, signals),
}
