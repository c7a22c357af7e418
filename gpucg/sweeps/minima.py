"""Distinct minima among the points where lanes converged.

No radius suits both a sharp minimum and a flat one. So two points are one minimum when the
slope stays small along the line between them, which is true at any curvature, in a bent valley
too, and false across a ridge or a dip.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

CELL = 1e-5  # points this close, relative to a variable's scale, are merged untested
SLACK = 30  # the slope between two points of one minimum may be this many times gtol
STOPS = (0.381966, 0.707107)  # fractions of the way; irrational, so that no lattice of minima hides there
NEIGHBOURS = 3
KRYLOV = 40
BATCH = 2**18  # numbers evaluated at a time


@dataclass(frozen=True)
class Minima:
    """Distinct points, best first: position, value, hits, and the lane that came lowest."""

    x: np.ndarray
    fun: np.ndarray
    count: np.ndarray
    lane: np.ndarray

    @classmethod
    def none(cls, n: int, dtype: np.dtype) -> "Minima":
        return cls(np.empty((0, n), dtype), np.empty(0, dtype), np.empty(0, np.int64), np.empty(0, np.int64))

    def __len__(self) -> int:
        return len(self.fun)

    def __getitem__(self, which: Any) -> "Minima":
        return Minima(self.x[which], self.fun[which], self.count[which], self.lane[which])

    def __add__(self, other: "Minima") -> "Minima":
        return Minima(*(np.concatenate(pair) for pair in zip(vars(self).values(), vars(other).values(), strict=True)))

    def grouped(self, labels: np.ndarray) -> "Minima":
        """One entry for each label 0, 1, …: its lowest point, with all the hits."""
        groups = int(labels.max()) + 1
        lowest, first = np.full(groups, np.inf, self.fun.dtype), np.full(groups, len(self))
        np.minimum.at(lowest, labels, self.fun)
        winners = np.flatnonzero(self.fun == lowest[labels])
        np.minimum.at(first, labels[winners], winners)
        return Minima(self.x[first], lowest, np.bincount(labels, self.count).astype(np.int64), self.lane[first])


@dataclass(frozen=True)
class Landscape:
    """The objective in the solver's own variables, `x / scale`."""

    objective: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
    scale: np.ndarray | float
    unit: np.ndarray | float  # a length that is surely not small beside the gaps between minima
    gtol: float
    dtype: np.dtype

    def evaluate(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rows = max(1, BATCH // z.shape[1])
        parts = [self.objective(z[k : k + rows].astype(self.dtype)) for k in range(0, len(z), rows)]
        return np.concatenate([f for f, _ in parts]), np.concatenate([g for _, g in parts])

    def merge(self, points: Minima) -> Minima:
        if len(points) > 1:
            cells = points.x * (1 / (CELL * self.unit * self.scale))
            keys = np.einsum("ij,j->i", np.rint(cells, out=cells), _random(points.x.shape[1], 1)[:, 0])
            points = points.grouped(np.unique(keys, return_inverse=True)[1])
        while len(points) > 1 and (labels := self._components(points)).max() + 1 < len(points):
            points = points.grouped(labels)
        return points[np.lexsort((points.lane, points.fun))]

    def _components(self, points: Minima) -> np.ndarray:
        from scipy.sparse import coo_array, csgraph
        from scipy.spatial import KDTree

        z, count = points.x / self.scale, len(points)
        # A projection keeps near points near, and the search fast at any n.
        seen = z if z.shape[1] <= 3 else z @ _random(z.shape[1], 3)
        near = KDTree(seen, balanced_tree=False).query(seen, min(count, 1 + (NEIGHBOURS if count > 200 else 12)))[1]
        a, b = np.repeat(np.arange(count), near.shape[1]), near.ravel()
        a, b = np.divmod(np.unique((np.minimum(a, b) * count + np.maximum(a, b))[a != b]), count)
        limit, joined = SLACK * self.gtol, np.zeros(len(a), bool)
        noise = 1e3 * np.finfo(points.fun.dtype).eps * (1 + abs(points.fun))
        for start in range(0, len(a), rows := max(1, BATCH // z.shape[1])):
            u, v = a[start : start + rows], b[start : start + rows]
            way = z[v] - z[u]
            rise = limit * abs(way).sum(1)
            flat = np.flatnonzero(abs(points.fun[u] - points.fun[v]) <= rise + noise[u])
            for stop in STOPS:
                if flat.size:
                    gradient = self.evaluate(z[u[flat]] + stop * way[flat])[1]
                    flat = flat[abs(np.vecdot(gradient, way[flat])) <= rise[flat]]
            joined[start + flat] = True
        links = coo_array((joined[joined], (a[joined], b[joined])), shape=(count, count))
        return np.asarray(csgraph.connected_components(links, directed=False)[1])

    def saddles(self, points: Minima) -> np.ndarray:
        """Which points have a way down, along their direction of least curvature."""
        n = points.x.shape[1]
        rows = max(1, 8 * BATCH // (n * min(n, KRYLOV)))
        with np.errstate(all="ignore"):
            found = [self._falls(points.x[k : k + rows] / self.scale) for k in range(0, len(points), rows)]
        return np.concatenate([np.zeros(0, bool), *found])

    def _falls(self, z: np.ndarray) -> np.ndarray:
        eps, z = np.finfo(self.dtype).eps, z.astype(np.float64)
        length = np.maximum(np.min(self.unit), 1e-3 * abs(z).max(1, keepdims=True))
        way = self._least_curved(z, eps ** (1 / 3) * length)
        f, g = self.evaluate(z)
        falls = np.zeros(len(z), bool)
        for side in (1, -1):
            undecided = np.ones(len(z), bool)
            for step in np.geomspace(1e-4, 0.3, 8):
                at = np.flatnonzero(undecided & ~falls)
                if at.size:
                    change = self.evaluate(z[at] + side * step * length[at] * way[at])[0] - f[at]
                    # What is left of the slope, and rounding, explain this much.
                    slack = 2 * step * length[at, 0] * np.linalg.norm(g[at], axis=1) + 100 * eps * (1 + abs(f[at]))
                    falls[at], undecided[at] = change < -slack, abs(change) <= slack
        return falls

    def _least_curved(self, z: np.ndarray, h: np.ndarray) -> np.ndarray:
        """Rayleigh-Ritz on a Krylov space of differenced gradients; the whole space for small n."""
        count, n = z.shape
        if n <= KRYLOV:
            moves = h[:, None] * np.eye(n)
            ahead, behind = (self.evaluate((z[:, None] + side * moves).reshape(-1, n))[1] for side in (1, -1))
            return _lowest_eigenvector((ahead - behind).reshape(count, n, n))
        size = max(1, min(KRYLOV, 2**26 // n))
        basis, images, fresh = np.zeros((count, size, n)), np.zeros((count, size, n)), _random(n, size).T
        for k in range(size):
            v = np.broadcast_to(fresh[k], z.shape)
            if k:  # a little of a fresh vector carries on where the space closes
                v = np.nan_to_num(images[:, k - 1] / np.linalg.norm(images[:, k - 1], axis=1, keepdims=True)) + 1e-6 * v
            for _ in range(2):
                v = v - ((basis[:, :k] @ v[..., None]).transpose(0, 2, 1) @ basis[:, :k])[:, 0]
                v /= np.linalg.norm(v, axis=1, keepdims=True)
            basis[:, k] = v
            images[:, k] = np.nan_to_num(
                (self.evaluate(z + h * v)[1] - self.evaluate(z - h * v)[1]) / (2 * h), posinf=0, neginf=0
            )
        return np.asarray(np.einsum("ck,ckn->cn", _lowest_eigenvector(basis @ images.mT), basis))


def _lowest_eigenvector(matrices: np.ndarray) -> np.ndarray:
    finite = np.nan_to_num(matrices.astype(np.float64), posinf=0, neginf=0) / 2
    return np.linalg.eigh(finite + finite.mT)[1][..., 0]


def _random(n: int, columns: int) -> np.ndarray:
    return np.random.default_rng(0).normal(size=(n, columns))
