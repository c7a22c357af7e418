"""Starts drawn in a box. Each depends on the seed and its own index alone."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..base.names import choose
from ..base.resources import check_memory
from ..methods.settings import whole

SOBOL_DIMENSIONS = 21201
SOBOL_BITS = 32


@dataclass(frozen=True)
class Sampled:
    """Behaves as a read-only array of shape (count, n) that can be sliced."""

    shape: tuple[int, int]
    low: np.ndarray
    high: np.ndarray
    sampler: str
    seed: int
    note: str = ""
    dtype = np.dtype(np.float64)

    def __getitem__(self, rows: slice) -> np.ndarray:
        start, stop, _ = rows.indices(self.shape[0])
        points = (_sobol if self.sampler == "sobol" else _uniform)(start, stop, self.shape[1], self.seed)
        points *= self.high - self.low
        points += self.low
        return points


def sampled(count: Any, n: int, box: Any, sampler: str, seed: Any) -> Sampled:
    count, seed, note = whole("starts", count, 1), whole("seed", seed, 0), ""
    check_memory(8 * n, f"one start with n = {n:,}", "use a smaller n")
    try:
        low, high = (np.asarray(edge, np.float64) for edge in box)
        valid = {low.shape, high.shape} <= {(), (n,)} and bool(np.all(low <= high) and np.isfinite(high - low).all())
    except (TypeError, ValueError):
        valid = False
    if not valid:
        raise ValueError(f"box must be (low, high) with low ≤ high, each one finite number or {n} of them")
    sampler = choose("sampler", sampler, ("sobol", "uniform"))
    if sampler == "sobol" and (n > SOBOL_DIMENSIONS or count > 2**SOBOL_BITS):
        sampler = "uniform"
        note = (
            f"the starts are uniform, because Sobol points reach only n = {SOBOL_DIMENSIONS:,} and 2^{SOBOL_BITS}"
            " starts"
        )
    return Sampled((count, n), low, high, sampler, seed, note)


def _uniform(start: int, stop: int, n: int, seed: int) -> np.ndarray:
    return np.random.Generator(np.random.PCG64(seed).advance(start * n)).random((stop - start, n))


@functools.lru_cache(maxsize=8)
def _directions(n: int, seed: int, count: int) -> np.ndarray:
    """SciPy's scrambled sequence as bits: its first point, and what each bit of a Gray code flips."""
    from scipy.stats import qmc

    engine = qmc.Sobol(n, bits=SOBOL_BITS, rng=seed)
    rows = []
    for bit in range(count):
        if skip := 2**bit - 1 - engine.num_generated:
            engine.fast_forward(skip) if skip > 0 else engine.reset().fast_forward(2**bit - 1)
        before, after = (engine.random(2) * 2.0**SOBOL_BITS).astype(np.uint32)
        rows += [before ^ after] if bit else [before, before ^ after]
    return np.array(rows)


def _sobol(start: int, stop: int, n: int, seed: int) -> np.ndarray:
    """Any stretch of the sequence, without stepping through what comes before it each time."""
    first, *flips = _directions(n, seed, max((stop - 1).bit_length(), 1))

    def flipped(indices: np.ndarray) -> np.ndarray:
        gray, bits = indices ^ (indices >> 1), np.zeros((len(indices), n), np.uint32)
        for bit, flip in enumerate(flips):
            bits[(gray >> bit) & 1 == 1] ^= flip
        return bits

    block = 2 ** ((stop - start).bit_length() // 2)
    bases = flipped(np.arange(start - start % block, stop, block)) ^ first
    bits = (bases[:, None] ^ flipped(np.arange(block))).reshape(-1, n)
    return bits[start % block :][: stop - start] * 2.0**-SOBOL_BITS
