"""Objectives that several tests share."""

import itertools
import math

import numpy as np
import scipy.special
from helpers import uniform


def matrix(rows, columns):
    return uniform((rows, columns), -1, 1, seed=5) / math.sqrt(columns)


def filled_by_loop(x):
    r = np.zeros_like(x)
    for k in range(len(x) - 1):
        r[k] = x[k + 1] - (k + 1) * x[k] ** 2 / len(x)
    return r @ r


def written_through_a_view(x):
    y = x.copy()
    tail = y[1::2]
    tail *= x[::2]
    y[[0, 3]] = 2
    total = y[1]
    total += np.sum(y**3)
    return total + y[1]


def pairwise(x):
    p = x.reshape(-1, 2)
    return np.sum(1 / np.sqrt(np.sum((p[:, None] - p[None, :]) ** 2, axis=-1) + 1))


def image(x):
    u = x.reshape(-1, len(x) // 6).T if len(x) < 100 else x.reshape(20, -1)
    return (
        np.sum(np.diff(u, axis=0) ** 2)
        + np.sum(np.sin(np.diff(u, axis=1)))
        + np.sum(u.mean(0) ** 2)
        + np.sum(u.sum(1) ** 3)
    )


STRUCTURES = {
    "python loop": lambda x: sum(100 * (x[k + 1] - x[k] ** 2) ** 2 + (k + 0.5) * x[k] for k in range(len(x) - 1)),
    "list": lambda x: np.sum(np.exp(np.array([v * w for v, w in itertools.pairwise(x)]))) + np.asarray(x)[2],
    "filled by a loop": filled_by_loop,
    "views": written_through_a_view,
    "dot and norm": lambda x: x.dot(x) ** 2 + np.vdot(x[::-1], np.sin(x)) + np.inner(x[1:], x[:-1]),
    "matrix": lambda x: np.sum(np.tanh(matrix(90, len(x)) @ x)) + x @ matrix(len(x), len(x)) @ x,
    "short matrix": lambda x: np.sum((matrix(3, len(x)) @ x) ** 2) + np.sum(np.cos(matrix(len(x), 3) @ x[:3])),
    "blocks": lambda x: np.sum(np.prod(x.reshape(-1, 3), axis=1) ** 2) + np.sum((x.reshape(-1, 2) * [1.0, 2.5]) ** 3),
    "halves": lambda x: np.sum(x.reshape(2, -1)[0] * x.reshape(2, -1).sum(0) ** 2),
    "pairwise": pairwise,
    "image": image,
    "cumsum": lambda x: np.sum(np.sin(np.cumsum(x))) + np.sum(np.cumsum(x.reshape(2, -1), axis=1) ** 2) / len(x),
    "roll": lambda x: np.sum(x * np.roll(x, 1) ** 2 + np.roll(x, -5) * np.pad(x, (0, 2))[2:]),
    "joined": lambda x: (
        np.sum(np.concatenate([[1.0], x, x[:4] ** 2])[1:] ** 3) + np.sum(np.stack([x, x**2], 1).ravel()[1:] ** 2)
    ),
    "fancy": lambda x: np.sum(x[np.random.default_rng(0).integers(len(x), size=2 * len(x))] ** 2 * np.tile(x, 2)),
    "mask": lambda x: np.sum(x[np.arange(len(x)) % 5 < 2] ** 3) + np.sum(x[::17] ** 3),
    "einsum": lambda x: np.einsum("ij,i,j", matrix(len(x), len(x)), x, x**2) + np.sum(np.outer(x[:3], x) ** 2),
    "costly neighbours": lambda x: np.sum(np.sqrt(np.diff(x) ** 2 + 1)) + np.sum(np.diff(np.exp(x), 2) ** 2),
    "product": lambda x: np.prod(1 + x / len(x)) + np.mean(x**2) * np.polyval([1, 2, 3], x[0]),
}


ONE_ARGUMENT = (
    "sqrt cbrt exp exp2 expm1 log log2 log10 log1p sin cos tan arcsin arccos arctan sinh cosh tanh"
    " arcsinh arctanh reciprocal sign floor ceil rint trunc deg2rad rad2deg sinc fabs"
)
TWO_ARGUMENTS = "power hypot arctan2 logaddexp maximum minimum fmax fmin remainder floor_divide heaviside"
FUNCTIONS = [
    *(getattr(np, name) for name in ONE_ARGUMENT.split()),
    *(lambda x, name=name: getattr(np, name)(x, x[::-1] + 0.013) for name in TWO_ARGUMENTS.split()),
    scipy.special.erf,
    scipy.special.expit,
    lambda x: scipy.special.log_expit(x) + scipy.special.xlogy(x, x) + np.arccosh(1 + x),
    lambda x: np.clip(x, 0.3, 0.6) + (x > 0.5) * x**-2 + np.where((x < 0.3) | ~(x <= 0.7), 2**x, abs(x - 0.5)),
    lambda x: x.max() * x.min() + np.var(x) + x.std(ddof=1) + np.trapezoid(x, x**2) + np.average(x, weights=x),
    lambda x: sum(np.linalg.norm(x - 0.5, order) for order in (None, 1, 3, np.inf)),
]


def every_function(x):
    return sum(np.sum(function(x)) * (1 + k / 10) for k, function in enumerate(FUNCTIONS))
