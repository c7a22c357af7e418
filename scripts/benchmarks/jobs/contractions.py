"""Products of dense matrices: small ones in many lanes, and large ones that the peers leave to BLAS."""

from functools import partial

import numpy as np

from . import log_loss
from .job import Array, Job, normal_starts, register
from .log_loss import loss, penalised_mean

add_small = partial(register, structure="small contractions", target="4")
add_large = partial(register, structure="large contractions", target="1.2")


def network(hidden: int, points: int) -> Job:
    """Two inputs, one layer of tanh units and one output, with weight decay."""
    random = np.random.default_rng(0)
    X = random.uniform(-1, 1, (points, 2))
    y = np.sin(3 * X[:, 0]) * X[:, 1] + 0.05 * random.normal(size=points)
    decay, inputs = 1e-4, np.vstack([X.T, np.ones(points)]).copy()

    def fun(x: Array) -> Array:
        W, b, v, c = x[: 2 * hidden].reshape(2, hidden), x[2 * hidden : 3 * hidden], x[3 * hidden : -1], x[-1]
        return np.mean((np.tanh(X @ W + b) @ v + c - y) ** 2) + decay * np.sum(x**2)

    def exact(x: Array) -> tuple[float, Array]:
        units, v = np.tanh(inputs.T @ x[: 3 * hidden].reshape(3, hidden)), x[3 * hidden : -1]
        miss = units @ v + x[-1] - y
        g = np.r_[((inputs * miss) @ (1 - units * units) * v).ravel(), miss @ units, miss.sum()]
        return miss @ miss / points + decay * x @ x, 2 / points * g + 2 * decay * x

    def by_hand(x: Array, g: Array, units: Array, miss: Array) -> float:
        for i in range(points):
            miss[i] = x[4 * hidden] - y[i]
        for k in range(hidden):
            first, second, bias, v = x[k], x[hidden + k], x[2 * hidden + k], x[3 * hidden + k]
            for i in range(points):  # exp is much faster than tanh, and in a loop of its own it lets the rest vectorise
                units[k, i] = np.exp(2 * (first * inputs[0, i] + second * inputs[1, i] + bias))
            for i in range(points):
                units[k, i] = unit = 1 - 2 / (units[k, i] + 1)
                miss[i] += v * unit
        for k in range(hidden):
            first = second = bias = v = 0.0
            for i in range(points):
                back = miss[i] * (1 - units[k, i] ** 2)
                first, second = first + back * inputs[0, i], second + back * inputs[1, i]
                bias, v = bias + back, v + miss[i] * units[k, i]
            out = x[3 * hidden + k]
            g[k], g[hidden + k], g[2 * hidden + k], g[3 * hidden + k] = out * first, out * second, out * bias, v
        f = offset = 0.0
        for i in range(points):
            f, offset = f + miss[i] ** 2 / points, offset + miss[i]
        g[4 * hidden] = offset
        for k in range(len(x)):
            f, g[k] = f + decay * x[k] ** 2, 2 / points * g[k] + 2 * decay * x[k]
        return f

    scratch = np.empty((hidden, points)), np.empty(points)
    return Job(fun, by_hand, normal_starts(1000, 4 * hidden + 1, 0.5), scratch, exact=exact)


def logistic(rows: int, columns: int) -> Job:
    """Logistic regression on correlated features."""
    random = np.random.default_rng(0)
    A = random.normal(size=(rows, columns))
    A += 0.5 * random.normal(size=(rows, 1))
    y = np.sign(A @ random.normal(size=columns) / np.sqrt(columns) + 0.5 * random.logistic(size=rows))

    def by_hand(w: Array, g: Array, scores: Array) -> float:
        total = 0.0
        np.dot(A, w, scores)
        for i in range(rows):
            term, scores[i] = loss(scores[i], y[i])
            total += term
        np.dot(scores, A, g)
        return penalised_mean(total, rows, w, g)

    def fun(w: Array) -> Array:
        return log_loss.objective(A, y, w)

    return Job(fun, by_hand, np.zeros((1, columns)), (np.empty(rows),), exact=partial(log_loss.exact, A, y))


def factorisation(rows: int, columns: int, rank: int) -> Job:
    """A matrix of low rank, from half of its entries."""
    random = np.random.default_rng(0)
    M = random.normal(size=(rows, rank)) @ random.normal(size=(rank, columns))
    M += 0.1 * random.normal(size=M.shape)
    seen = 1.0 * (random.random(M.shape) < 0.5)

    def fun(x: Array) -> Array:
        U, V = x[: rows * rank].reshape(rows, rank), x[rows * rank :].reshape(columns, rank)
        return 0.5 * np.sum(seen * (U @ V.T - M) ** 2) + 0.5 * np.sum(x**2)

    def exact(x: Array) -> tuple[float, Array]:
        U, V = np.split(x.reshape(-1, rank), [rows])
        misses = seen * (U @ V.T - M)
        return (np.vdot(misses, misses) + x @ x) / 2, np.vstack([misses @ V, misses.T @ U]).ravel() + x

    def by_hand(x: Array, g: Array, misses: Array) -> float:
        factors, slopes, f = x.reshape(rows + columns, rank), g.reshape(rows + columns, rank), 0.0
        np.dot(factors[:rows], factors[rows:].T, misses)
        for i in range(rows):
            for j in range(columns):
                misses[i, j] = miss = seen[i, j] * (misses[i, j] - M[i, j])
                f += miss * miss
        np.dot(misses, factors[rows:], slopes[:rows])
        np.dot(misses.T, factors[:rows], slopes[rows:])
        for k in range(len(x)):
            f, g[k] = f + x[k] * x[k], g[k] + x[k]
        return f / 2

    return Job(fun, by_hand, normal_starts(20, (rows + columns) * rank), (np.empty(M.shape),), exact=exact)


add_small("network", network, 16, 100)
add_large("logistic", logistic, 20_000, 200)
add_large("factorisation", factorisation, 200, 100, 5)
