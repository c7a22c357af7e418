"""Small networks, from many starts. The peers keep the samples in the last axis, so that their loops vectorise."""

import numpy as np
from scipy.special import expit, log_softmax

from ..contractions import add_small
from ..job import Array, Job, normal_starts

DECAY = 1e-3


def _layer(inputs: Array, weights: Array, biases: Array, out: Array, shape: tuple[int, int, int]) -> None:
    """`weights` is flat, with a row for each input. `shape` counts inputs, outputs and samples."""
    fan_in, fan_out, samples = shape
    for k in range(fan_out):
        for i in range(samples):
            total = biases[k]
            for j in range(fan_in):
                total += weights[j * fan_out + k] * inputs[j, i]
            out[k, i] = total


def _layer_slopes(inputs: Array, back: Array, by_weight: Array, by_bias: Array, shape: tuple[int, int, int]) -> None:
    fan_in, fan_out, samples = shape
    for k in range(fan_out):
        total = 0.0
        for i in range(samples):
            total += back[k, i]
        by_bias[k] = total
        for j in range(fan_in):
            total = 0.0
            for i in range(samples):
                total += inputs[j, i] * back[k, i]
            by_weight[j * fan_out + k] = total


def _decayed_mean(total: float, samples: int, x: Array, g: Array) -> float:
    """Turns the sum of the losses, and its gradient g, into the objective and its gradient."""
    squares = 0.0
    for k in range(len(x)):
        squares, g[k] = squares + x[k] * x[k], g[k] / samples + 2 * DECAY * x[k]
    return total / samples + DECAY * squares


def classifier(features: int, hidden: int, classes: int, samples: int) -> Job:
    """One layer of logistic units, and the cross-entropy of a softmax."""
    random = np.random.default_rng(0)
    labels = np.arange(samples) % classes
    X = random.normal(size=(classes, features))[labels] + 0.7 * random.normal(size=(samples, features))
    onehot = np.eye(classes)[labels]
    first, second, third = np.cumsum([features * hidden, hidden, hidden * classes]).tolist()

    def unpack(x: Array) -> tuple[Array, ...]:
        return x[:first].reshape(features, hidden), x[first:second], x[second:third].reshape(hidden, classes), x[third:]

    def fun(x: Array) -> Array:
        W1, b1, W2, b2 = unpack(x)
        logits = 1 / (1 + np.exp(-(X @ W1 + b1))) @ W2 + b2
        log_p = logits - np.log(np.sum(np.exp(logits), axis=1, keepdims=True))
        return -np.mean(np.sum(onehot * log_p, axis=1)) + DECAY * np.sum(x**2)

    def exact(x: Array) -> tuple[float, Array]:
        W1, b1, W2, b2 = unpack(x)
        units = expit(X @ W1 + b1)
        log_p = log_softmax(units @ W2 + b2, axis=1)
        miss = np.exp(log_p) - onehot
        back = miss @ W2.T * units * (1 - units)
        g = np.r_[(X.T @ back).ravel(), back.sum(axis=0), (units.T @ miss).ravel(), miss.sum(axis=0)]
        return DECAY * x @ x - np.vdot(onehot, log_p) / samples, g / samples + 2 * DECAY * x

    inputs, wanted = X.T.copy(), onehot.T.copy()

    def by_hand(x: Array, g: Array, units: Array, miss: Array, totals: Array) -> float:
        f = 0.0
        _layer(inputs, x, x[first:], units, (features, hidden, samples))
        for k in range(hidden):
            for i in range(samples):  # exp in a loop of its own lets the rest vectorise
                units[k, i] = np.exp(-units[k, i])
            for i in range(samples):
                units[k, i] = 1 / (1 + units[k, i])
        _layer(units, x[second:], x[third:], miss, (hidden, classes, samples))
        totals[:] = 1
        for k in range(1, classes):  # odds against the first class, which then needs no exp
            for i in range(samples):
                miss[k, i] = logit = miss[k, i] - miss[0, i]
                f -= wanted[k, i] * logit
            for i in range(samples):
                miss[k, i] = odds = np.exp(miss[k, i])
                totals[i] += odds
        for i in range(samples):
            f += np.log(totals[i])
        for i in range(samples):
            totals[i], miss[0, i] = 1 / totals[i], 1.0
        for k in range(classes):
            for i in range(samples):
                miss[k, i] = miss[k, i] * totals[i] - wanted[k, i]
        _layer_slopes(units, miss, g[second:], g[third:], (hidden, classes, samples))
        for j in range(hidden):
            for i in range(samples):
                back = 0.0
                for k in range(classes):
                    back += x[second + j * classes + k] * miss[k, i]
                units[j, i] *= back * (1 - units[j, i])
        _layer_slopes(inputs, units, g, g[first:], (features, hidden, samples))
        return _decayed_mean(f, samples, x, g)

    scratch = np.empty((hidden, samples)), np.empty((classes, samples)), np.empty(samples)
    return Job(fun, by_hand, normal_starts(512, third + classes, 0.5), scratch, exact=exact)


def autoencoder(channels: int, codes: int, samples: int) -> Job:
    """Readings of sensors through a bottleneck of units z / √(1 + z²), with the same weights in and out."""
    random = np.random.default_rng(0)
    causes = random.uniform(-1, 1, (samples, codes))
    X = np.sin(causes @ random.normal(size=(codes, channels))) + 0.05 * random.normal(size=(samples, channels))
    first, second = channels * codes, (channels + 1) * codes

    def fun(x: Array) -> Array:
        W, b, c = x[:first].reshape(channels, codes), x[first:second], x[second:]
        z = X @ W + b
        rebuilt = (z / np.sqrt(1 + z**2)) @ W.T + c
        return 0.5 * np.sum((rebuilt - X) ** 2) / samples + DECAY * np.sum(x**2)

    def exact(x: Array) -> tuple[float, Array]:
        W, b, c = x[:first].reshape(channels, codes), x[first:second], x[second:]
        z = X @ W + b
        root = np.hypot(1, z)
        miss = z / root @ W.T + c - X
        back = miss @ W / root**3
        g = np.r_[(X.T @ back + miss.T @ (z / root)).ravel(), back.sum(axis=0), miss.sum(axis=0)]
        return np.vdot(miss, miss) / (2 * samples) + DECAY * x @ x, g / samples + 2 * DECAY * x

    inputs = X.T.copy()

    def by_hand(x: Array, g: Array, units: Array, back: Array, miss: Array) -> float:
        f = 0.0
        _layer(inputs, x, x[first:], units, (channels, codes, samples))
        for k in range(codes):
            for i in range(samples):
                shrink = 1 / np.sqrt(1 + units[k, i] ** 2)
                units[k, i], back[k, i] = units[k, i] * shrink, shrink * shrink * shrink
        for j in range(channels):
            total = 0.0
            for i in range(samples):
                off = x[second + j] - inputs[j, i]
                for k in range(codes):
                    off += x[j * codes + k] * units[k, i]
                f, total, miss[j, i] = f + off * off, total + off, off
            g[second + j] = total
        for k in range(codes):
            total = 0.0
            for i in range(samples):
                pull = 0.0
                for j in range(channels):
                    pull += x[j * codes + k] * miss[j, i]
                back[k, i] = pull = pull * back[k, i]
                total += pull
            g[first + k] = total
            for j in range(channels):
                total = 0.0
                for i in range(samples):
                    total += inputs[j, i] * back[k, i] + miss[j, i] * units[k, i]
                g[j * codes + k] = total
        return _decayed_mean(f / 2, samples, x, g)

    scratch = np.empty((codes, samples)), np.empty((codes, samples)), np.empty((channels, samples))
    return Job(fun, by_hand, normal_starts(512, second + channels, 0.3), scratch, exact=exact)


add_small("classifier", classifier, 4, 6, 3, 150)
add_small("autoencoder", autoencoder, 10, 3, 80)
