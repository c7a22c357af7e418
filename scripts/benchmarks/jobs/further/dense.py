"""Products of large dense matrices, which the peers leave to BLAS."""

import numpy as np

from ..contractions import add_large
from ..job import Array, Job

FEE, SMALL_TRADE, BUDGET = 0.05, 0.01, 0.01  # a trade's cost, its square where that is rounded, and a net trade's price
SPARSITY, FAINT = 0.1, 0.01  # the weight of the sources' norms, and what is under their roots


def portfolio(assets: int) -> Job:
    """Markowitz's holdings under a full covariance, with fees on trades that should pay for one another."""
    random = np.random.default_rng(0)
    days = 2 * assets
    returns = random.normal(size=(days, 12)) @ random.normal(0, 0.1, (12, assets))
    returns += random.normal(size=(days, assets)) * random.uniform(0.5, 1.5, assets)
    covariance, expected = np.cov(returns, rowvar=False), random.normal(0.3, 0.3, assets)
    held = random.uniform(0, 1, assets)

    def fun(w: Array) -> Array:
        trades = w - held
        fees = FEE * np.sum(np.sqrt(trades**2 + SMALL_TRADE))
        return 0.5 * w @ covariance @ w - expected @ w + fees + 0.5 * BUDGET * np.sum(trades) ** 2

    def exact(w: Array) -> tuple[float, Array]:
        risk, trades = covariance @ w, w - held
        size, net = np.sqrt(trades * trades + SMALL_TRADE), trades.sum()
        f = w @ (risk / 2 - expected) + FEE * size.sum() + BUDGET / 2 * net * net
        return f, risk - expected + FEE * trades / size + BUDGET * net

    def by_hand(w: Array, g: Array) -> float:
        f = net = 0.0
        np.dot(covariance, w, g)  # by symmetry, one product serves the value and the gradient
        for k in range(assets):
            net += w[k] - held[k]
        for k in range(assets):
            trade = w[k] - held[k]
            size = np.sqrt(trade * trade + SMALL_TRADE)
            f += w[k] * (g[k] / 2 - expected[k]) + FEE * size
            g[k] += FEE * trade / size + BUDGET * net - expected[k]
        return f + BUDGET / 2 * net * net

    return Job(fun, by_hand, held[None].copy(), exact=exact)


def source_imaging(sensors: int, sources: int, instants: int) -> Job:
    """The few active sources behind a magnetoencephalogram, by a smoothed norm of each source's time course."""
    random = np.random.default_rng(0)
    gain = random.normal(size=(sensors, sources)) / np.sqrt(sensors)
    true = random.normal(size=(sources, instants)) * (random.random((sources, 1)) < 0.02)
    measured = gain @ true + 0.02 * random.normal(size=(sensors, instants))

    def fun(x: Array) -> Array:
        currents = x.reshape(sources, instants)
        strengths = np.sqrt(np.sum(currents**2, axis=1) + FAINT)
        return 0.5 * np.sum((gain @ currents - measured) ** 2) + SPARSITY * np.sum(strengths)

    def exact(x: Array) -> tuple[float, Array]:
        currents = x.reshape(sources, instants)
        miss, strengths = gain @ currents - measured, np.sqrt(np.sum(currents**2, axis=1, keepdims=True) + FAINT)
        g = gain.T @ miss + SPARSITY * currents / strengths
        return np.vdot(miss, miss) / 2 + SPARSITY * strengths.sum(), g.ravel()

    def by_hand(x: Array, g: Array, miss: Array) -> float:
        currents, slope, f = x.reshape(sources, instants), g.reshape(sources, instants), 0.0
        np.dot(gain, currents, miss)
        for i in range(sensors):
            for t in range(instants):
                miss[i, t] = off = miss[i, t] - measured[i, t]
                f += off * off / 2
        np.dot(gain.T, miss, slope)
        for j in range(sources):
            square = FAINT
            for t in range(instants):
                square += currents[j, t] ** 2
            strength = np.sqrt(square)
            f, shrink = f + SPARSITY * strength, SPARSITY / strength
            for t in range(instants):
                slope[j, t] += shrink * currents[j, t]
        return f

    return Job(fun, by_hand, np.zeros((1, sources * instants)), (np.empty(measured.shape),), exact=exact)


add_large("portfolio", portfolio, 1500)
add_large("source-imaging", source_imaging, 306, 2500, 20)
