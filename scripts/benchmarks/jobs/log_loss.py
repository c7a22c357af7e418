"""What logistic regression on a dense matrix shares with that on a sparse one."""

import numpy as np
from scipy.special import expit, log_expit

from .job import Array

RIDGE = 1e-4


def objective(A: Array, y: Array, w: Array) -> Array:
    return np.mean(np.logaddexp(0, -y * (A @ w))) + 0.5 * RIDGE * w @ w


def exact(A: Array, y: Array, w: Array) -> tuple[float, Array]:
    margin = y * (A @ w)
    return RIDGE / 2 * np.sum(w * w) - np.mean(log_expit(margin)), RIDGE * w - (y * expit(-margin)) @ A / len(y)


def loss(score: float, label: float) -> tuple[float, float]:
    """One row's loss and its slope in the score, from one exponential."""
    margin = label * score
    odds = np.exp(-abs(margin))
    return np.log(1 + odds) + max(-margin, 0.0), -label * (odds if margin > 0 else 1.0) / (1 + odds)


def penalised_mean(total: float, rows: int, w: Array, g: Array) -> float:
    """Turns the sum of the losses, and its gradient g, into the objective and its gradient."""
    squares = 0.0
    for k in range(len(w)):
        squares += w[k] * w[k]
        g[k] = g[k] / rows + RIDGE * w[k]
    return total / rows + RIDGE / 2 * squares
