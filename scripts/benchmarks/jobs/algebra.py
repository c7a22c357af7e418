"""Small dense matrices that depend on the variables."""

from functools import partial

import numpy as np

from .job import Array, Job, register, uniform_starts

add = partial(register, structure="small dense algebra", target="2")


def gaussian_process(points: int, style: str) -> Job:
    """The marginal likelihood, in the logarithms of the amplitude, the length and the noise."""
    random = np.random.default_rng(0)
    t = np.sort(random.uniform(0, 5, points))
    y = np.sin(2 * t) + 0.2 * random.normal(size=points)
    gaps, jitter = (t[:, None] - t) ** 2, 1e-6

    def covariance(x: Array) -> Array:
        return np.exp(2 * x[0] - 0.5 * gaps * np.exp(-2 * x[1])) + (np.exp(2 * x[2]) + jitter) * np.eye(points)

    def linalg(x: Array) -> Array:
        factor = np.linalg.cholesky(covariance(x))
        white = np.linalg.solve(factor, y)
        return 0.5 * white @ white + np.sum(np.log(np.diag(factor)))

    def eliminated(x: Array) -> Array:
        K, r, total = covariance(x), y, 0.0
        for _ in range(points - 1):
            total += r[0] ** 2 / K[0, 0] + np.log(K[0, 0])
            column = K[1:, 0] / K[0, 0]
            K, r = K[1:, 1:] - np.outer(column, K[0, 1:]), r[1:] - column * r[0]
        return 0.5 * (total + r[0] ** 2 / K[0, 0] + np.log(K[0, 0]))

    def exact(x: Array) -> tuple[float, Array]:
        amplitude, length, noise = np.exp(2 * x)
        signal = amplitude * np.exp(-gaps / (2 * length))
        inverse = np.linalg.inv(K := signal + (noise + jitter) * np.eye(points))
        W = inverse - np.outer(weights := inverse @ y, weights)
        g = np.vdot(W, signal), 0.5 * np.vdot(W, signal * gaps) / length, noise * np.trace(W)
        return 0.5 * (y @ weights + np.linalg.slogdet(K)[1]), np.array(g)

    def by_hand(x: Array, g: Array, signal: Array, L: Array, back: Array, white: Array, weights: Array) -> float:
        """On one triangle: the factor L, the transpose of its inverse, and from that the covariance's inverse."""
        rate, noise, squares, f = 0.5 * np.exp(-2 * x[1]), np.exp(2 * x[2]), gaps, 0.0
        for i in range(points):
            for j in range(i + 1):
                signal[i, j] = total = np.exp(2 * x[0] - rate * squares[i, j])
                for k in range(j):
                    total -= L[i, k] * L[j, k]
                L[i, j] = total * back[j, j] if j < i else np.sqrt(total + noise + jitter)
            back[i, i], total = 1 / L[i, i], y[i]
            for k in range(i):
                total -= L[i, k] * white[k]
            white[i] = total * back[i, i]
            f += 0.5 * white[i] ** 2 + np.log(L[i, i])
            for j in range(i):
                total = 0.0
                for k in range(j, i):
                    total -= L[i, k] * back[j, k]
                back[j, i] = total * back[i, i]
        for i in range(points):
            total = 0.0
            for k in range(i, points):
                total += back[i, k] * white[k]
            weights[i] = total
        by_amplitude = by_length = by_noise = 0.0
        for i in range(points):
            for j in range(i + 1):
                total = -weights[i] * weights[j]
                for k in range(i, points):
                    total += back[i, k] * back[j, k]
                by_amplitude += total * signal[i, j] * (2 if j < i else 1)
                by_length += total * signal[i, j] * squares[i, j]
            by_noise += total
        g[0], g[1], g[2] = by_amplitude, 2 * rate * by_length, noise * by_noise
        return f if np.isfinite(f) else np.inf

    scratch = *(np.empty((points, points)) for _ in range(3)), np.empty(points), np.empty(points)
    fun = linalg if style == "linalg" else eliminated
    return Job(fun, by_hand, uniform_starts(1000, 3, -2, 1), scratch, exact=exact)


add("gp", gaussian_process, 20, styles=("linalg", "by-hand"))
