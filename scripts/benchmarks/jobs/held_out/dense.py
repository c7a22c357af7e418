"""Products of large dense matrices, which the peers leave to BLAS. Held out: the compiler must not be tuned on them."""

import numpy as np
from scipy.special import log_softmax

from ..contractions import add_large
from ..further.networks import DECAY, _decayed_mean
from ..job import Array, Job, normal_starts


def phase_retrieval(measurements: int, pixels: int) -> Job:
    """A real image, from the intensities alone of the light that a scattering medium makes of it."""
    random = np.random.default_rng(0)
    A, true = random.normal(size=(measurements, pixels)), random.random(pixels)
    true /= np.linalg.norm(true)
    intensity = (A @ true) ** 2 + 0.05 * random.normal(size=measurements)

    def fun(x: Array) -> Array:
        return np.mean(((A @ x) ** 2 - intensity) ** 2) / 4

    def exact(x: Array) -> tuple[float, Array]:
        wave = A @ x
        miss = wave * wave - intensity
        return miss @ miss / (4 * measurements), (miss * wave) @ A / measurements

    def by_hand(x: Array, g: Array, wave: Array) -> float:
        f, seen = 0.0, intensity
        np.dot(A, x, wave)
        for i in range(measurements):
            miss = wave[i] * wave[i] - seen[i]
            f, wave[i] = f + miss * miss, wave[i] * miss / measurements
        np.dot(wave, A, g)
        return f / (4 * measurements)

    return Job(fun, by_hand, normal_starts(1, pixels, pixels**-0.5), (np.empty(measurements),), exact=exact)


def linear_probe(samples: int, features: int, classes: int) -> Job:
    """Multinomial regression of labels on correlated embeddings."""
    random = np.random.default_rng(0)
    labels = random.integers(classes, size=samples)
    X = 0.1 * random.normal(size=(classes, features))[labels] + random.normal(size=(samples, features))
    X += random.normal(size=(samples, 8)) @ random.normal(0, 0.1, (8, features))

    def fun(x: Array) -> Array:
        scores = X @ x.reshape(features, classes)
        scores = scores - scores.max(axis=1, keepdims=True)
        losses = np.log(np.exp(scores).sum(axis=1)) - scores[np.arange(samples), labels]
        return losses.mean() + DECAY * np.sum(x**2)

    def exact(x: Array) -> tuple[float, Array]:
        log_p, onehot = log_softmax(X @ x.reshape(features, classes), axis=1), np.eye(classes)[labels]
        g = X.T @ (np.exp(log_p) - onehot) / samples
        return DECAY * x @ x - np.vdot(onehot, log_p) / samples, g.ravel() + 2 * DECAY * x

    def by_hand(x: Array, g: Array, scores: Array) -> float:
        f = 0.0
        np.dot(X, x.reshape(features, classes), scores)
        for i in range(samples):
            row, label = scores[i], labels[i]
            top, right, total = row[0], row[label], 0.0
            for k in range(1, classes):
                top = max(top, row[k])
            for k in range(classes):
                row[k] = odds = np.exp(row[k] - top)
                total += odds
            f, inverse = f + np.log(total) + top - right, 1 / total
            for k in range(classes):
                row[k] *= inverse
            row[label] -= 1
        np.dot(X.T, scores, g.reshape(features, classes))
        return _decayed_mean(f, samples, x, g)

    return Job(fun, by_hand, np.zeros((1, features * classes)), (np.empty((samples, classes)),), exact=exact)


add_large("held-phase-retrieval", phase_retrieval, 4800, 500)
add_large("held-linear-probe", linear_probe, 5000, 384, 10)
