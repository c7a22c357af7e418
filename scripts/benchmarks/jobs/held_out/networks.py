"""Small networks, from many starts. Held out: the compiler must not be tuned on them."""

import numpy as np

from ..contractions import add_small
from ..further.networks import DECAY, _decayed_mean, _layer, _layer_slopes
from ..job import Array, Job, normal_starts


def radial_basis(features: int, units: int, samples: int) -> Job:
    """A response surface of Gaussian units, whose centres, widths and heights are all learnt."""
    random = np.random.default_rng(0)
    X = random.uniform(-1.5, 1.5, (samples, features))
    y = np.sin(2 * X[:, 0]) * np.cos(X[:, 1]) + 0.3 * X[:, -1] + 0.05 * random.normal(size=samples)
    first, second = units * features, units * (features + 1)

    def unpack(x: Array) -> tuple[Array, ...]:
        return x[:first].reshape(units, features), np.exp(x[first:second]), x[second:-1], x[-1]

    def fun(x: Array) -> Array:
        centres, sharpness, heights, offset = unpack(x)
        squares = np.sum((X[:, None, :] - centres) ** 2, axis=2)
        return np.mean((np.exp(-sharpness * squares) @ heights + offset - y) ** 2) + DECAY * np.sum(x**2)

    def exact(x: Array) -> tuple[float, Array]:
        centres, sharpness, heights, offset = unpack(x)
        gaps = X[:, None] - centres
        exponent = -sharpness * np.sum(gaps * gaps, axis=2)
        bumps = np.exp(exponent)
        miss = bumps @ heights + offset - y
        back = miss[:, None] * bumps * heights
        by_centre = np.einsum("ik,ikj->kj", 2 * sharpness * back, gaps)
        g = np.r_[by_centre.ravel(), np.sum(back * exponent, axis=0), miss @ bumps, miss.sum()]
        return miss @ miss / samples + DECAY * x @ x, 2 * g / samples + 2 * DECAY * x

    inputs = X.T.copy()

    def by_hand(x: Array, g: Array, exponents: Array, bumps: Array, miss: Array, sharpness: Array) -> float:
        f = by_offset = 0.0
        for k in range(units):
            sharpness[k] = sharp = np.exp(x[first + k])
            for i in range(samples):
                square = 0.0
                for j in range(features):
                    square += (inputs[j, i] - x[k * features + j]) ** 2
                exponents[k, i] = -sharp * square
            for i in range(samples):  # exp in a loop of its own lets the rest vectorise
                bumps[k, i] = np.exp(exponents[k, i])
        for i in range(samples):
            off = x[second + units] - y[i]
            for k in range(units):
                off += x[second + k] * bumps[k, i]
            f, by_offset, miss[i] = f + off * off, by_offset + 2 * off, 2 * off
        for k in range(units):
            by_height = by_width = 0.0
            for i in range(samples):
                bumps[k, i] = back = bumps[k, i] * miss[i]
                by_height, by_width = by_height + back, by_width + back * exponents[k, i]
            g[first + k], g[second + k] = x[second + k] * by_width, by_height
            for j in range(features):
                moment = 0.0
                for i in range(samples):
                    moment += bumps[k, i] * inputs[j, i]
                g[k * features + j] = 2 * sharpness[k] * x[second + k] * (moment - by_height * x[k * features + j])
        g[second + units] = by_offset
        return _decayed_mean(f, samples, x, g)

    scratch = np.empty((units, samples)), np.empty((units, samples)), np.empty(samples), np.empty(units)
    return Job(fun, by_hand, normal_starts(512, second + units + 1, 0.6), scratch, exact=exact)


def _squash(units: Array, width: int, samples: int) -> None:
    """tanh in place, through exp, which is quicker."""
    for k in range(width):
        for i in range(samples):
            units[k, i] = np.exp(2 * units[k, i])
        for i in range(samples):
            units[k, i] = 1 - 2 / (1 + units[k, i])


def _back_through_tanh(units: Array, weights: Array, back: Array, shape: tuple[int, int, int]) -> None:
    """Replaces a layer's inputs, which are tanh units, by the slopes in their arguments."""
    fan_in, fan_out, samples = shape
    for j in range(fan_in):
        for i in range(samples):
            pull = 0.0
            for k in range(fan_out):
                pull += weights[j * fan_out + k] * back[k, i]
            units[j, i] = pull * (1 - units[j, i] ** 2)


def arm(joints: int, wide: int, narrow: int, samples: int) -> Job:
    """Where a planar robot's hand is, from its joints' angles, by two hidden layers of tanh units."""
    random = np.random.default_rng(0)
    angles = random.uniform(-1, 1, (samples, joints))
    headings = np.cumsum(angles, axis=1)
    hand = np.c_[np.cos(headings).mean(axis=1), np.sin(headings).mean(axis=1)] + 0.01 * random.normal(size=(samples, 2))
    *cuts, n = np.cumsum([joints * wide, wide, wide * narrow, narrow, narrow * 2, 2]).tolist()

    def unpack(x: Array) -> tuple[Array, ...]:
        W1, b1, W2, b2, W3, b3 = np.split(x, cuts)
        return W1.reshape(joints, wide), b1, W2.reshape(wide, narrow), b2, W3.reshape(narrow, 2), b3

    def fun(x: Array) -> Array:
        W1, b1, W2, b2, W3, b3 = unpack(x)
        predicted = np.tanh(np.tanh(angles @ W1 + b1) @ W2 + b2) @ W3 + b3
        return np.mean((predicted - hand) ** 2) + DECAY * (x @ x)

    def exact(x: Array) -> tuple[float, Array]:
        W1, b1, W2, b2, W3, b3 = unpack(x)
        lower = np.tanh(angles @ W1 + b1)
        upper = np.tanh(lower @ W2 + b2)
        miss = upper @ W3 + b3 - hand
        at_upper = miss @ W3.T * (1 - upper**2)
        at_lower = at_upper @ W2.T * (1 - lower**2)
        layers = (angles, at_lower), (lower, at_upper), (upper, miss)
        g = np.concatenate([np.r_[(fed.T @ back).ravel(), back.sum(axis=0)] for fed, back in layers])
        return np.mean(miss**2) + DECAY * x @ x, g / samples + 2 * DECAY * x

    inputs, wanted, (biases1, weights2, biases2, weights3, biases3) = angles.T.copy(), hand.T.copy(), cuts

    def by_hand(x: Array, g: Array, lower: Array, upper: Array, miss: Array) -> float:
        f = 0.0
        _layer(inputs, x, x[biases1:], lower, (joints, wide, samples))
        _squash(lower, wide, samples)
        _layer(lower, x[weights2:], x[biases2:], upper, (wide, narrow, samples))
        _squash(upper, narrow, samples)
        _layer(upper, x[weights3:], x[biases3:], miss, (narrow, 2, samples))
        for k in range(2):
            for i in range(samples):
                miss[k, i] -= wanted[k, i]
                f += miss[k, i] ** 2
        _layer_slopes(upper, miss, g[weights3:], g[biases3:], (narrow, 2, samples))
        _back_through_tanh(upper, x[weights3:], miss, (narrow, 2, samples))
        _layer_slopes(lower, upper, g[weights2:], g[biases2:], (wide, narrow, samples))
        _back_through_tanh(lower, x[weights2:], upper, (wide, narrow, samples))
        _layer_slopes(inputs, lower, g, g[biases1:], (joints, wide, samples))
        return _decayed_mean(f / 2, samples, x, g)

    scratch = np.empty((wide, samples)), np.empty((narrow, samples)), np.empty((2, samples))
    return Job(fun, by_hand, normal_starts(512, n, 0.5), scratch, exact=exact)


add_small("held-radial-basis", radial_basis, 3, 7, 90)
add_small("held-arm", arm, 3, 5, 4, 42)
