"""How fine a landscape is. Merging and the saddle test take all their lengths from here, and so hold in any units.

Neither the box nor the size of x tells that: wells may lie 1e-3 apart in a box of 1e3, or 1 apart near 1e7. So the
objective is asked, at a few ends, how far each variable can move before its slope stops changing in proportion.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..backends.chores import ValueTolerance
from ..base.arrays import Array, to_host
from ..methods.few import FEW
from .landscape import Landscape
from .minima import Minima, evenly, moved_to

SAMPLE = 5
LONGEST = 1e-2  # of the size
SHORTER, LONGER = 10.0 ** -np.arange(12), 100.0 ** np.arange(1, 9)  # steps to try, as multiples of that
BEND = 0.1  # by which the curvature may change over a step
SHARP = 1e-3  # of a step: how near the bottom of a sharp well its ends lie
NOISE_ULPS = 32  # by which rounding may change a value


@dataclass(frozen=True)
class Ends(Minima):
    """With the place in the solver's variables, and the value and the free part of the gradient there."""

    z: Array
    value: Array
    slope: Array


@dataclass(frozen=True)
class Gauge:
    """Each length has an entry for each variable."""

    land: Landscape
    size: Array  # of the variables, or of the region
    step: Array  # over which the landscape is a plain bowl
    rounding: float  # in f, beyond that of its own last digits
    hits: int  # of all the points that are being merged

    def suited_to(self, points: int) -> "Gauge":
        """With the arrays that suit work on so many points."""
        land = self.land.suited_to(points)
        return replace(self, land=land, size=land.here(self.size), step=land.here(self.step))

    @property
    def cell(self) -> Array:
        """Points this close are one, untested. It is more than a sharp minimum's ends scatter."""
        return self.step * (1e-3 if self.land.request.dtype == np.float64 else 3e-2)

    def hair(self, z: Array) -> Array:
        """For differences of the gradient."""
        return self.land.xp.maximum(self.step * self.land.eps ** (1 / 3), self.land.eps**0.75 * abs(z))

    def value_tolerance(self, loose: bool = False) -> ValueTolerance:
        """For ends that are as near the bottom of their wells as a sharp one is; or if `loose`, for any."""
        lengths = 0.05 * self.size if loose else SHARP * self.step
        return ValueTolerance(lengths, self.rounding, NOISE_ULPS * self.land.eps)

    def noise(self, value: Array) -> Array:
        return self.value_tolerance().noise(value)

    def ends(self, points: Minima) -> Ends:
        z = self.land.place(points.x)
        return self._ends(points, z, *self.land.evaluate(z))

    def lowered(self, ends: Ends, move: Array = 0, times: int = 1) -> Ends:
        """After a move and some descents. The stop is at its strictest from a start that is near, as a second is."""
        return self._ends(ends, *self.land.descend_and_evaluate(ends.z + move, times))

    def _ends(self, points: Minima, z: Array, value: Array, gradient: Array) -> Ends:
        return Ends(points.x, points.fun, points.count, points.lane, z, value, self.land.free_part(z, gradient))

    def excess(self, ends: Ends, loose: bool = False) -> Array:
        """How far each may lie above the bottom of its well: if it is as near as a sharp end is, or else at worst."""
        return self.value_tolerance(loose).at(ends.value, ends.slope)


def gauge(land: Landscape, points: Minima, hits: int) -> Gauge:
    """Up to n = 32 each variable is gauged by itself, and above that with all of like size. The ends' median counts.

    `hits` is the sum of the points' counts. The points may be on a GPU, but the gauge has the host's arrays.
    """
    z, region, box = land.place(_typical(points, hits)), land.region, land.request.box
    sizes = np.maximum(abs(z), np.maximum(region.high - region.low, abs(region.high)))
    sizes = np.where(sizes > 0, sizes, 1)
    if box:
        width = box.high.astype(np.float64) - box.low
        sizes = np.where(width > 0, np.minimum(sizes, width), sizes)
    size, n = np.sort(sizes, 0)[(len(z) - 1) // 2], z.shape[1]
    groups = (
        np.arange(n) if n <= FEW else np.unique((np.log10(size / size.max()) // -3).clip(0, 7), return_inverse=True)[1]
    )
    ways = (groups == np.arange(groups.max() + 1)[:, None]) * (1.0 if n <= FEW else land.random(1, 0))
    at, moves = np.repeat(z, len(ways), 0), (LONGEST * sizes[:, None] * ways).reshape(-1, z.shape[1])
    if box:
        moves = np.where(box.clip(at + moves) == at + moves, moves, -moves)
    shares, plain, rounding = _plain_shares(land.suited_to(4 * len(at)), at, moves)
    steps, plain = LONGEST * sizes * shares.reshape(len(z), -1)[:, groups], plain.reshape(len(z), -1)[:, groups]
    counts = plain | ~plain.any(0)
    step = np.sort(np.where(counts, steps, np.inf), 0)[(counts.sum(0) - 1) // 2, np.arange(z.shape[1])]
    return Gauge(land, size, step, 16 * rounding, hits)


def _typical(points: Minima, hits: int) -> np.ndarray:
    """The places of a few from the lower half of the hits. The upper may hold lanes that ran off."""
    rows = evenly(hits, 8 * SAMPLE)
    if hits > len(points):  # or else each point has one hit, and the counts need not be read
        rows = np.searchsorted(np.cumsum(to_host(points.count)), 1 + rows)
    sample = moved_to(points[rows], np)
    lower = np.argsort(sample.fun, kind="stable")[: (len(sample) + 1) // 2]
    return np.asarray(sample.x[lower[evenly(len(lower), SAMPLE)]])


def _plain_shares(land: Landscape, at: np.ndarray, moves: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """How much of each move to trust; whether that much was seen to be plain; the most rounding of f met there."""
    shares, found, curved, rounding = np.ones(len(at)), np.zeros(len(at), bool), np.ones(len(at), bool), 0.0
    shortest = np.where(moves == 0, 0, 8 * land.eps**0.75 * abs(at / moves)).max(1)
    longest = np.maximum(LONGEST / abs(moves).max(1), 1)  # a narrow box may show nothing but rounding
    ladder, together = np.array([*SHORTER, *LONGER])[:, None], land.rungs_at_once(4 * len(at))

    def open_at(share: np.ndarray) -> np.ndarray:
        return np.asarray(~found & (shortest <= share) & (share <= longest) & (curved | (share > 1)))

    for rungs in (ladder[k : k + together] for k in range(0, len(ladder), together)):
        rung_of, move_of = np.nonzero(open_at(rungs))
        if not len(move_of):
            continue
        plain, bends, noise = _is_plain(land, at[move_of], rungs[rung_of] * moves[move_of])
        for rung, share in enumerate(rungs):
            trials = np.flatnonzero((rung_of == rung) & open_at(share)[move_of])
            which = move_of[trials]
            found[which], curved[which] = plain[trials], bends[trials]
            shares[which[found[which] | (share < 1)]] = share
            rounding = noise[trials][found[which]].max(initial=rounding)
    return shares, found, float(rounding)


def _is_plain(land: Landscape, at: np.ndarray, moves: np.ndarray) -> tuple[np.ndarray, ...]:
    """Whether each move meets the curvature that a hair's breadth of it does; whether it meets any; f's rounding."""
    xp, z, move = land.xp, land.here(at), land.here(moves)
    hair = xp.where(move == 0, 0, land.eps**0.75 * abs(z) / abs(move)).max(1)[:, None]
    shares = 0, 1, xp.maximum(hair, land.eps ** (1 / 3)), xp.maximum(hair, land.eps**0.2)
    places = land.inside(xp.concatenate([z + share * move for share in shares]))
    value, gradient = land.evaluate(places)
    value, gradient, places = (array.reshape(4, len(at), -1) for array in (value, gradient, places))
    ways, change = places[1:] - places[0], gradient[1:] - gradient[0]
    whole, fine, _ = to_host((change * move).sum(2) / (ways * move).sum(2))
    missed = abs(value[3, :, 0] - value[0, :, 0] - ((gradient[0] + gradient[3]) * ways[2]).sum(1) / 2)
    noise = to_host(missed - 8 * land.eps * abs(value[0, :, 0]))
    return (abs(whole - fine) < BEND * abs(whole)), whole != 0, np.fmax(noise, 0)
