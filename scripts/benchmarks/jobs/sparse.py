"""Products with a sparse matrix."""

from functools import partial

import numpy as np
from scipy.sparse import csr_array

from . import log_loss
from .job import Array, Job, register
from .log_loss import RIDGE, loss, penalised_mean

add = partial(register, structure="sparse matrix", target="1.2")


def word_counts(rows: int, columns: int, each: int, style: str) -> Job:
    """Logistic regression on rows of `each` words, which are drawn by Zipf's law."""
    random = np.random.default_rng(0)
    where = (columns ** random.random((rows, each))).astype(int) - 1
    entries = random.normal(size=(rows, each))
    A = csr_array((entries.ravel(), where.ravel(), np.arange(rows + 1) * each), (rows, columns), copy=True)
    y = np.sign(A @ random.normal(size=columns) + random.logistic(size=rows))

    def gather(w: Array) -> Array:
        return np.mean(np.logaddexp(0, -y * np.sum(entries * w[where], axis=1))) + 0.5 * RIDGE * w @ w

    words = where.astype(np.uint32)

    def by_hand(w: Array, g: Array, scores: Array) -> float:
        total, counts, which = 0.0, entries, words
        g[:] = 0
        for i in range(rows):
            score = 0.0
            for k in range(each):
                score += counts[i, k] * w[which[i, k]]
            scores[i] = score
        for i in range(rows):
            term, scores[i] = loss(scores[i], y[i])
            total += term
        for i in range(rows):
            slope = scores[i]
            for k in range(each):
                g[which[i, k]] += slope * counts[i, k]
        return penalised_mean(total, rows, w, g)

    fun = gather if style == "gather" else lambda w: log_loss.objective(A, y, w)
    return Job(fun, by_hand, np.zeros((1, columns)), (np.empty(rows),), exact=partial(log_loss.exact, A, y))


add("sparse", word_counts, 20_000, 5000, 20, styles=("scipy", "gather"))
