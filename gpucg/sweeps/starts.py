"""Starts drawn in a box. Each depends on the seed and its own index alone, whichever back end draws it."""

import functools
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..backends import chores
from ..base.arrays import Array
from ..base.box import Box
from ..base.names import choose
from ..base.resources import check_memory
from ..methods.settings import whole
from ..solving.bounds import is_pair

SOBOL_DIMENSIONS = 21201
SOBOL_BITS = 32
PCG_FACTOR = 0x2360ED051FC65DA44385DF649FCCF645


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

    def drawn_by(self, backend: str, start: int, stop: int) -> Array:
        """The same rows, in the back end's own memory."""
        xp, rows, n = chores.arrays_of(backend), stop - start, self.shape[1]
        if not chores.uses_kernel(backend, rows * n):
            return self[start:stop]
        if self.sampler == "sobol":
            bits, items = _directions(n, self.seed, _bits_for(stop)), -(-rows // chores.RUN_LENGTH) * n
        else:
            bits, items = _jumps(self.seed, start * n, rows * n), -(-rows * n // chores.RUN_LENGTH)
        tables = {
            "bits": bits.astype(np.uint64),
            "scale": np.full(n, self.high - self.low),
            "shift": np.full(n, self.low),
        }
        fields = {name: xp.asarray(table) for name, table in tables.items()} | {"starts": xp.empty((rows, n))}
        chores.run(backend, [self.sampler], items=items, rows=rows, n=n, offset=start, **fields)
        return fields["starts"]


def sampled(count: Any, n: int, box: Any, sampler: str, seed: Any) -> Sampled:
    count, seed, note = whole("starts", count, 1), whole("seed", seed, 0), ""
    check_memory(8 * n, f"one start with n = {n:,}", "use a smaller n")
    low, high = _read_box(box, n)
    sampler = choose("sampler", sampler, ("sobol", "uniform"))
    if sampler == "sobol" and (n > SOBOL_DIMENSIONS or count > 2**SOBOL_BITS):
        sampler = "uniform"
        note = (
            f"the starts are uniform, because Sobol points reach only n = {SOBOL_DIMENSIONS:,} and 2^{SOBOL_BITS}"
            " starts"
        )
    return Sampled((count, n), low, high, sampler, seed, note)


def _read_box(box: Any, n: int) -> Box:
    """Only with two variables can both readings make sense."""
    box = Box(box.lb.squeeze(), box.ub.squeeze()) if hasattr(box, "lb") else box
    items = list(box) if np.iterable(box) else []
    may_be_pairs = not isinstance(box, Box) and len(items) == n and all(map(is_pair, items))
    ends, pairs = _as_box(items, n), _as_box(zip(*items, strict=True), n) if may_be_pairs else None
    if not (ends and pairs):
        if found := ends or pairs:
            return found
        raise ValueError(
            f"box must be (low, high) with low ≤ high, each one finite number or {n} of them; or such a pair for each"
            f" of the {n} variables"
        )
    own, other = (np.count_nonzero(high - low) for low, high in (ends, pairs))
    doubt, tuples = "this box can be read as (low, high) or as a pair for each variable", isinstance(items[0], tuple)
    if own == other and not isinstance(box, tuple) and not all(map(np.array_equal, ends, pairs)):
        warnings.warn(f"{doubt}, and is taken as (low, high); scipy.optimize.Bounds is never in doubt", stacklevel=6)
    return pairs if other > own and (tuples or not own or not isinstance(box, tuple)) else ends


def _as_box(ends: Any, n: int) -> Box | None:
    try:
        low, high = (np.asarray(end, np.float64) for end in ends)
        with np.errstate(all="ignore"):
            valid = {low.shape, high.shape} <= {(), (n,)} and np.all(low <= high) and np.isfinite(high - low).all()
    except (TypeError, ValueError):
        return None
    return Box(low, high) if valid else None


def _uniform(start: int, stop: int, n: int, seed: int) -> np.ndarray:
    return np.random.Generator(np.random.PCG64(seed).advance(start * n)).random((stop - start, n))


def _jumps(seed: int, skipped: int, count: int) -> np.ndarray:
    """In halves: the generator's state, and then a factor and an addend for 1, 2, 4, … steps."""
    state = np.random.PCG64(seed).advance(skipped).state["state"]
    numbers, factor, addend = [state["state"]], PCG_FACTOR, state["inc"]
    for _ in range(count.bit_length()):
        numbers += [factor, addend]
        factor, addend = factor * factor % 2**128, (factor + 1) * addend % 2**128
    return np.array([divmod(number, 2**64) for number in numbers], np.uint64)


def _bits_for(count: int) -> int:
    return max((count - 1).bit_length(), 1)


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
    first, *flips = _directions(n, seed, _bits_for(stop))

    def flipped(indices: np.ndarray) -> np.ndarray:
        gray, bits = indices ^ (indices >> 1), np.zeros((len(indices), n), np.uint32)
        for bit, flip in enumerate(flips):
            bits[(gray >> bit) & 1 == 1] ^= flip
        return bits

    block = 2 ** ((stop - start).bit_length() // 2)
    bases = flipped(np.arange(start - start % block, stop, block)) ^ first
    bits = (bases[:, None] ^ flipped(np.arange(block))).reshape(-1, n)
    return bits[start % block :][: stop - start] * 2.0**-SOBOL_BITS
