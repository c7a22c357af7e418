"""Noticing that ends lie on flat directions, as the rotated copies of a cluster do, and merging along them.

Ends of equal value are nudged and solved again. An isolated minimum takes them back. On a flat direction they stay
where they were put, at the value that they had.
"""

from collections.abc import Iterator
from dataclasses import replace
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np

from ..base.arrays import Array, dot, to_host
from ..methods.few import FEW
from ..objectives.traced import Objective
from .gauge import Ends, Gauge
from .invariants import by_value, firsts, levels, shared, split
from .minima import Minima, evenly, moved_to
from .positions import merged, thinned
from .saddles import curvatures

MOST_TRIED = 24  # of each kind: lowest of their value, most hit, and any
THOROUGH = 4  # times as many, in a second survey
NUDGES = 3  # of each length; one may happen to have no part along a flat direction
LONG = 1 / 32  # of the way to the farthest end of the same value
MOST_SUMMED = 200  # variables, among which sums that no flat direction changes are looked for
BACK = 0.01  # of a nudge: what may be left of it in an end that came back


class Trial(NamedTuple):
    """Of some ends, in order of value."""

    which: Array
    near: Ends  # after one short nudge
    far: Array  # where the long nudge from there that slid farthest ended
    returns: Array  # it is isolated
    stays: Array  # it may be on a flat direction
    slides: Array  # it is


def scatters(gauge: Gauge, points: Minima) -> bool:
    """Whether some minimum seems to be met in more than one cell."""
    rows = evenly(len(points), 3 * _affordable(gauge))
    gauge = gauge.suited_to(len(rows))
    some = gauge.ends(moved_to(points[rows], gauge.land.xp))
    again = gauge.lowered(some, gauge.step * gauge.land.random(len(some), 0))
    level = abs(again.value - some.value) <= gauge.excess(some, loose=True)
    return bool((level & (abs(again.z - some.z) > 0.1 * gauge.cell).any(1)).any())


class Invariants(NamedTuple):
    """Linear functions of z / step that no flat direction changes."""

    variables: np.ndarray  # flags
    sums: np.ndarray  # a row of weights for each


class _Finding(Enum):
    """What trials show of some ends."""

    NO_SLIDE = auto()  # no end slid along a flat direction
    NO_RIVALS = auto()  # some slid, but a second survey left nothing to merge by value
    FLATS = auto()  # some slid, and the ends that are flagged are to be merged


class _Flats(NamedTuple):
    """A finding, with its evidence. The last two fields are given only with `FLATS`."""

    finding: _Finding
    ends: Ends  # in order of value
    rough: Array  # labels for values that may be equal
    trial: Any = None  # the Trial
    flat: Array = None  # flags for the ends that lie on flat directions


def along_flat_directions(gauge: Gauge, ends: Ends) -> tuple[Ends, bool]:
    """The ends, merged; and whether any lay on such directions."""
    xp, (finding, ends, rough, trial, flat) = gauge.land.xp, _find_flats(gauge, ends)
    if finding is not _Finding.FLATS:
        return ends, finding is _Finding.NO_RIVALS
    labels = _split_by_invariants(gauge, ends, by_value(gauge, ends), _invariants(gauge, rough, trial))
    for unit, which in _differently_curved(gauge, rough, trial):
        column = xp.zeros(len(ends))
        column[which] = (_diagonal(gauge, ends.z[which]) * unit**2).sum(1)
        labels = split(labels, column, 0.03 * abs(column))
    return merged(gauge, ends, xp.where(flat, labels, len(ends) + xp.arange(len(ends)))), True


def merging_by_invariants(gauge: Gauge, sample: Ends) -> tuple[Ends, Invariants] | None:
    """The ends of a sample at whose values all ends merge by value and these invariants alone; None if there are none.

    A value is left out if it is also that of an isolated minimum, or of minima that only their curvature tells apart.
    """
    finding, ends, rough, trial, flat = _find_flats(gauge, sample)
    if finding is not _Finding.FLATS:
        return None
    plain = np.bincount(rough, weights=~flat)[rough] == 0
    for _, which in _differently_curved(gauge, rough, trial):
        plain[which] = False
    return (ends[plain], _invariants(gauge, rough, trial)) if plain.any() else None


def _find_flats(gauge: Gauge, ends: Ends) -> _Flats:
    xp = gauge.land.xp
    ends, rough, trial = _survey(gauge, ends, thorough=False)
    if trial is None or not trial.slides.any():
        return _Flats(_Finding.NO_SLIDE, ends, rough)
    if not trial.returns.any():
        return _Flats(_Finding.FLATS, ends, rough, trial, xp.full(len(ends), True))
    # Each value has to show what it is. Where it is both flat and isolated, twins are gathered first.
    mixed = xp.bincount(rough[trial.which], weights=1.0 * trial.returns)[rough[trial.which]] * trial.slides
    ends, rough, trial = _survey(gauge, thinned(gauge, ends) if mixed.any() else ends, thorough=True)
    if trial is None:
        return _Flats(_Finding.NO_RIVALS, ends, rough)
    flat = xp.bincount(rough[trial.which], weights=1.0 * trial.stays, minlength=len(ends))[rough] > 0
    flat[trial.which[trial.returns]] = False
    return _Flats(_Finding.FLATS, ends, rough, trial, flat)


def _survey(gauge: Gauge, ends: Ends, thorough: bool) -> tuple[Ends, Array, Trial | None]:
    """The ends in order of value; labels for values that may be equal; and a trial of some that share one."""
    ends = ends[gauge.land.xp.argsort(ends.value)]
    rough = levels(gauge, ends, loose=True)
    return ends, rough, _try(gauge, ends, rough, _chosen(gauge, ends, rough, thorough))


def _affordable(gauge: Gauge) -> int:
    """Where a solve may be costly, the trials stay a small share of the sweep."""
    request = gauge.land.request
    cheap = isinstance(request.objective, Objective) and request.n <= 100
    return MOST_TRIED if cheap else min(max(gauge.hits // 512, 1), MOST_TRIED)


def _chosen(gauge: Gauge, ends: Ends, rough: Array, thorough: bool) -> Array:
    land, xp, rivals = gauge.land, gauge.land.xp, shared(rough)
    most = _affordable(gauge) * (THOROUGH if thorough else 1)
    if len(rivals) <= 3 * most:
        return rivals
    lowest = rivals[firsts(rough[rivals])]
    lowest = lowest if thorough else lowest[land.here(evenly(len(lowest), most))]
    most_hit = rivals[xp.argsort(-ends.count[rivals], kind="stable")[:most]]
    return xp.unique(xp.concatenate([lowest, most_hit, rivals[land.here(evenly(len(rivals), most))]]))


def _extents(gauge: Gauge, ends: Ends, rough: Array, which: Array) -> Array:
    """How far other ends of the same value lie in each variable, by a few of them."""
    xp = gauge.land.xp
    first, members, found = firsts(rough)[rough[which]], xp.bincount(rough)[rough[which]], 0
    for eighths in range(9):
        found = xp.maximum(found, abs(ends.z[first + (members - 1) * eighths // 8] - ends.z[which]))
    return found


def _try(gauge: Gauge, ends: Ends, rough: Array, which: Array) -> Trial | None:
    """None if no end stays where a first nudge puts it."""
    land, xp = gauge.land, gauge.land.xp
    if not len(which) or not ((extents := _extents(gauge, ends, rough, which)) > gauge.step).any():
        return None
    some = ends[which]
    near = gauge.lowered(some, gauge.step * land.random(len(which), 1))
    level = abs(near.value - some.value) <= gauge.excess(some, loose=True)
    if not (level & (abs(near.z - some.z) > BACK * gauge.step).any(1)).any():
        return None
    near = gauge.lowered(replace(some, z=xp.where(level[:, None], near.z, some.z)))  # the rest leapt to other wells

    short = xp.maximum(gauge.step, gauge.hair(near.z))  # a lane that ran off would not feel less
    lengths = xp.concatenate([short] * NUDGES + [xp.maximum(LONG * extents, short)] * NUDGES)
    start = near[xp.arange(2 * NUDGES * len(which)) % len(which)]
    nudges = lengths * land.random(len(start), 2)
    end, rise = gauge.lowered(start, nudges, times=2), land.evaluate(start.z + nudges)[0] - start.value
    left = (abs(end.z - start.z) / lengths).max(1)
    gap, tolerance = abs(end.value - start.value), gauge.excess(start) + gauge.excess(end)
    level = gap <= gauge.excess(start, loose=True) + gauge.excess(end, loose=True)
    # At the bottom of a quartic well, so much would have been left of the rise.
    slid = (gap <= tolerance) & (left > BACK) & (left < 4) & (tolerance < 0.01 * rise * left**4)
    width = land.here(land.region.high - land.region.low)
    resolved = 1e-4 * xp.minimum(abs(start.z) + 1e-4 * gauge.size, xp.where(width > 0, width, np.inf))
    slid &= (abs(end.z - start.z) > resolved).any(1)
    left, level, slid = (own.reshape(2, NUDGES, -1) for own in (left, level, slid))
    displaced = (level[0] & (left[0] > BACK)).any(0)
    sharp = ~displaced & ((left[0] <= BACK).sum(0) > 1)
    soft = ~slid[1].any(0) & ((level[1] & (left[1] <= 0.3)).sum(0) > 1)
    farthest = (NUDGES + (left[1] * slid[1]).argmax(0)) * len(which) + xp.arange(len(which))
    return Trial(which, near, end.z[farthest], sharp | soft, displaced & ~soft, displaced & slid[1].any(0))


def _pairs(gauge: Gauge, rough: Array, trial: Trial) -> tuple[Array, Array]:
    """Among the ends that were tried: each that slides, and the next that does at its value."""
    sliding = gauge.land.xp.flatnonzero(trial.slides)
    alike = rough[trial.which[sliding[:-1]]] == rough[trial.which[sliding[1:]]]
    return sliding[:-1][alike], sliding[1:][alike]


def _invariants(gauge: Gauge, rough: Array, trial: Trial) -> Invariants:
    """The variables, and the weighted sums of variables, that no flat direction changes and that tell minima apart.

    There are none if they go with the other variables, as the heights of atoms on a surface do. That shows when one end
    is given another's values of them, and f changes.
    """
    land, near, (a, b) = gauge.land, trial.near, _pairs(gauge, rough, trial)
    none = Invariants(np.zeros(land.request.n, bool), np.zeros((0, land.request.n)))
    if not trial.slides.any():
        return none
    slides, gaps = (to_host(way / gauge.step) for way in (_slides(gauge, trial), near.z[b] - near.z[a]))
    unmoved, sums = _across(slides)
    crossed = near.z[a] + land.here(gaps * unmoved + gaps @ sums.T @ sums) * gauge.step
    allowed = abs(near.value[b] - near.value[a]) + 100 * gauge.excess(near[a])
    if not (unmoved.any() or len(sums)) or (abs(land.evaluate(crossed)[0] - near.value[a]) > allowed).any():
        return none
    return Invariants(unmoved, sums)


def _split_by_invariants(gauge: Gauge, ends: Ends, labels: Array, invariants: Invariants) -> Array:
    if not (invariants.variables.any() or len(invariants.sums)):
        return labels
    z = ends.z / gauge.step
    varied = np.flatnonzero(invariants.variables & to_host(z.max(0) - z.min(0) > 1)).tolist()
    for column in (*(z[:, k] for k in varied), *(dot(z, gauge.land.here(row[None])) for row in invariants.sums)):
        labels = split(labels, column, 1)
    return labels


def _slides(gauge: Gauge, trial: Trial) -> Array:
    """Moves along flat directions; where solves are cheap, enough to span them."""
    land, near, found = gauge.land, trial.near[trial.slides], (trial.far - trial.near.z)[trial.slides]
    lacking = land.request.n + 4 - len(found)
    if lacking <= 0 or land.request.calls_back or land.request.n > MOST_SUMMED:
        return found
    start = near[land.xp.arange(lacking) % len(near)]
    end = gauge.lowered(start, gauge.step * land.random(lacking, 3), times=2)
    stayed = (abs(end.z - start.z) < 4 * gauge.step).all(1)
    return land.xp.concatenate([found, (end.z - start.z)[stayed]])


def _across(slides: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The variables that these moves leave alone; and, if they are enough to tell, such sums of the others."""
    unmoved = np.asarray((abs(slides) <= BACK).all(0))
    sums = np.zeros((0, len(unmoved)))
    if slides.shape[1] <= MOST_SUMMED:
        _, lengths, ways = np.linalg.svd(np.concatenate([slides, np.diag(1e3 * unmoved)]))
        if (rank := np.count_nonzero(lengths > BACK)) - unmoved.sum() < len(slides) - 2:
            sums = ways[rank:]
    return unmoved, sums


def _differently_curved(gauge: Gauge, rough: Array, trial: Trial) -> Iterator[tuple[Array, Array]]:
    """Units for the variables, each with the ends that the Hessian's trace in those units tells apart.

    A rotation leaves the trace alone too, which tells apart two rings of one depth. It may be a rotation in the user's
    units, or in those of the box.
    """
    land, xp, (a, b) = gauge.land, gauge.land.xp, _pairs(gauge, rough, trial)
    if land.request.n > FEW or not len(a):
        return
    level, diagonals = rough[trial.which], _diagonal(gauge, xp.concatenate([trial.near.z, trial.far]))

    def by_level(levels: Array, flags: Array) -> Array:
        return xp.bincount(levels, weights=1.0 * flags, minlength=len(rough))

    for unit in (1 / land.scale, land.here(land.region.high - land.region.low)):
        near, far = (diagonals * unit**2).sum(1).reshape(2, -1)
        kept = by_level(level, trial.slides & (abs(far - near) <= 1e-3 * abs(near))) > 0.8 * by_level(
            level, trial.slides
        )
        differs = by_level(level[a], abs(near[b] - near[a]) > 0.05 * abs(near[a])) > 0
        if len(which := xp.flatnonzero((kept & differs)[rough])):
            yield unit, which


def _diagonal(gauge: Gauge, z: Array) -> Array:
    hair = gauge.hair(z)
    return curvatures(gauge.land, z, gauge.land.evaluate(z)[1], hair) / hair**2
