"""Which stationary points have a way down.

A point is a saddle only if f is seen to fall, on a walk that has not risen first. So a poor direction or length can
miss a saddle, but cannot invent one. Conjugate gradients on differences of the gradient find the least curved way.
"""

import functools
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from ..base.arrays import Array, dot
from ..base.box import is_held
from ..methods.few import FEW
from .gauge import Gauge
from .landscape import Landscape

BATCH = 50_000  # numbers in the points that are tested together, so that they stay in a core's cache
GPU_BATCH = 2**21  # likewise on a GPU, where it bounds the memory
HESSIAN_NUMBERS = 2**20  # a product with matrices of this size takes about as long as a round trip to a GPU
MOST_STEPS = 300
FAINTEST = 1e-6  # curvature that still sets a variable's unit, as a share of the largest
CONCAVE = 1e-4  # of a usual curvature: more than differences can be wrong by
DESCENTS = 4  # one may leap into another well
FAR = 2  # sizes
UNFELT = 1e-9  # of the depth at the lowest point
GROWTH = 4  # of a walk's steps
MOST_RUNGS = 12  # steps of a walk that are evaluated together; it seldom has more


def are_saddles(gauge: Gauge, z: Array) -> tuple[Array, Array]:
    """For points in order of value: which have a way down; and which of the others lie on a plateau."""
    land, rows = gauge.land, max(1, (BATCH if isinstance(z, np.ndarray) else GPU_BATCH) // z.shape[1])
    batches, test = [z[k : k + rows] for k in range(0, len(z), rows)], functools.partial(_have_way_down, gauge)
    if land.backend != "cpu" or land.request.calls_back or len(batches) == 1:
        found = [*map(test, batches)]
    else:
        with ThreadPoolExecutor(land.request.threads, "gpucg") as pool:
            found = [*pool.map(test, batches)]
    falls, depths = (land.xp.concatenate(parts) for parts in zip(*found, strict=True))
    return falls, _on_plateaus(gauge, z, depths) & ~falls


def _on_plateaus(gauge: Gauge, z: Array, depths: Array) -> Array:
    """Where f ignores a variable that matters at the lowest point, as when an atom or a peak has wandered off."""
    land, xp, flat = gauge.land, gauge.land.xp, gauge.land.xp.zeros(len(z), bool)
    unfelt = depths < UNFELT * depths[0]
    if len(which := xp.flatnonzero(unfelt.any(1))):
        variable = unfelt[which].argmax(1)
        way = variable[:, None] == xp.arange(z.shape[1]) if depths.shape == z.shape else land.random(1, 0)
        start, move = z[which], 0.1 * gauge.size * way
        value = land.evaluate(start)[0]
        for end in (land.inside(start + move), land.inside(start - move)):
            level = abs(land.evaluate(end)[0] - value) <= UNFELT * depths[0][variable] + gauge.noise(value)
            flat[which] |= level & ((end == start + move) | (end == start - move)).all(1)
    return flat


def _gradients_along_axes(land: Landscape, z: Array, steps: Array, numbers: int) -> Iterator[tuple[range, Array]]:
    """Ranges of variables k, each with the gradients at z + steps[:, k]·eₖ, in an array of shape (k, points, n).

    About so many `numbers` are evaluated at a time.
    """
    (count, n), together = z.shape, max(1, numbers // z.size)
    for first in range(0, n, together):
        variables = range(first, min(first + together, n))
        moved = land.xp.concatenate([z] * len(variables)).reshape(-1, count, n)
        for at, k in enumerate(variables):
            moved[at, :, k] += steps[:, k]
        yield variables, land.evaluate(moved.reshape(-1, n))[1].reshape(moved.shape)


def _inward(land: Landscape, z: Array, hair: Array) -> Array:
    """The steps for one-sided differences: forward, unless that would cross a bound."""
    return land.xp.where(z + hair > land.box.high, -hair, hair) if land.box else hair


def curvatures(land: Landscape, z: Array, gradient: Array, hair: Array) -> Array:
    """The Hessian's diagonal, times the square of `hair`."""
    hair, moved = _inward(land, z, hair), land.xp.empty(z.shape)
    for variables, gradients in _gradients_along_axes(land, z, hair, 4 * BATCH):
        for at, k in enumerate(variables):
            moved[:, k] = gradients[at, :, k]
    return (moved - gradient) * hair


def _hessians(land: Landscape, z: Array, gradient: Array, hair: Array) -> np.ndarray | None:
    """Each point's Hessian, by differences of the gradient, if that is the quicker way to its products.

    It is where each product would be a round trip to a GPU, and the matrices are small.
    """
    if not land.needs_round_trip(len(z)) or z.size * z.shape[1] > HESSIAN_NUMBERS:
        return None
    hair = _inward(land, z, hair)
    ((_, gradients),) = _gradients_along_axes(land, z, hair, HESSIAN_NUMBERS)
    rows = (gradients - gradient).transpose(1, 0, 2) / hair[:, :, None]
    return np.ascontiguousarray((rows + rows.transpose(0, 2, 1)) / 2)


@dataclass(frozen=True)
class _Points:
    z: Array
    value: Array
    gradient: Array
    unit: Array  # for each variable, so that all are about equally curved; zero if a bound holds it
    slope: Array  # the gradient's length, in those units


@np.errstate(all="ignore")
def _have_way_down(gauge: Gauge, z: Array) -> tuple[Array, Array]:
    """Also each point's depth: how far its curvature would raise f over the size, for each variable or for all."""
    land, xp, hair = gauge.land, gauge.land.xp, gauge.hair(z)
    value, gradient = land.evaluate(z)
    base, slope, free = _off_the_bounds(land, z, gradient, hair) if land.box else (z, gradient, True)
    unit, ways, free = hair, [], free & (z == z)
    hessians = _hessians(land, base, slope, hair)
    if z.shape[1] <= FEW:
        bend = abs(curvatures(land, base, slope, hair) if hessians is None else hessians.diagonal(0, 1, 2) * hair**2)
        most = bend.max(1)[:, None]
        unit = hair / xp.sqrt(xp.where(most > 0, xp.maximum(bend / most, FAINTEST), 1))
        depths = xp.where(free, bend * (gauge.size / hair) ** 2, np.nan)
        softest = xp.where(depths > 0, depths, np.inf).argmin(1)
        ways.append(1.0 * (softest[:, None] == xp.arange(z.shape[1])))  # at an inflection, units mislead
    unit = unit * free
    points = _Points(z, value, gradient, unit, xp.sqrt(dot(gradient * unit, gradient * unit)))
    least_curved, concave, usual = _least_curved(land, base, slope, unit, hair, hessians)
    depths = depths if ways else xp.where(usual >= 0, usual * (gauge.size / hair).max(1) ** 2, 0)[:, None]
    falls = _falls_along_any(gauge, points, [sign * way for way in (*ways, least_curved) for sign in (1, -1)])
    far = (abs(z) > FAR * gauge.size).any(1)  # where a way down may be too faint to see
    falls[_drain(gauge, points, xp.flatnonzero((concave | far) & ~falls))] = True
    return falls, depths


def _drain(gauge: Gauge, points: _Points, which: Array) -> Array:
    """The way down may bend too soon for a straight walk. Those points count from which every descent goes lower."""
    land, xp = gauge.land, gauge.land.xp
    together = DESCENTS if land.backend == "cuda" and not land.request.calls_back else 1  # a GPU has lanes to spare
    for first in range(0, DESCENTS, together):
        if len(which):
            z, start = points.z[which], points.value[which]
            gradient = land.free_part(z, points.gradient[which])
            explained = dot(abs(gradient), 10 * gauge.step[None]) + 4 * gauge.noise(start)
            nudged = [z + 0.1 * gauge.step * land.random(len(z), seed) for seed in range(first, first + together)]
            reached = land.descend_and_evaluate(xp.concatenate(nudged), times=2)[1].reshape(together, -1)
            which = which[(reached < start - explained).all(0)]
    return which


def _off_the_bounds(land: Landscape, z: Array, gradient: Array, hair: Array) -> tuple[Array, Array, Array]:
    """Points with room for differences, their gradients, and the variables that no slope presses against a bound."""
    xp, box = land.xp, land.box
    assert box
    room = xp.minimum(2 * hair, (box.high - box.low) / 2)
    inner = xp.minimum(xp.maximum(z, box.low + room), box.high - room)
    free = ~(is_held(z, gradient, *box) & is_held(z, land.evaluate(inner)[1], *box))
    base = xp.where(free, inner, z)
    return base, land.evaluate(base)[1], free


def _least_curved(
    land: Landscape, z: Array, gradient: Array, unit: Array, hair: Array, hessians: np.ndarray | None
) -> tuple[Array, Array, Array]:
    """Minimise the local quadratic from a random place. That meets a direction that curves down, or else fails to
    remove a flat one; or it comes home, and the least curved direction on the way is kept. Also says whether
    it clearly curves down, and gives a usual curvature.
    """
    xp, enough, per_hair = land.xp, 3 * land.eps ** (1 / 3), unit / hair
    best, left = xp.zeros(z.shape), xp.arange(len(z))

    def times(vector: Array) -> Array:
        if hessians is not None:
            return np.einsum("pij,pj->pi", hessians, vector * unit) * unit
        length = 1 / xp.sqrt(dot(vector * per_hair, vector * per_hair))[:, None]
        return (land.evaluate(z + (length * vector) * unit)[1] - gradient) * unit / length

    place = land.random(1, 0) * (unit > 0)
    residual = way = -times(place)
    square = first = dot(residual, residual)
    least, concave, usual = xp.full(len(z), np.inf), xp.zeros(len(z), bool), xp.sqrt(first / dot(place, place))
    for steps_left in range(min(2 * z.shape[1] + 10, MOST_STEPS), -1, -1):
        image = times(way)
        bend = dot(way, image)
        quotient = bend / dot(way, way)
        lower = quotient < least
        best[left[lower]], least = way[lower], xp.where(lower, quotient, least)
        concave[left] = quotient < -CONCAVE * usual[left]
        step = (square / bend)[:, None]
        place, residual, before = place + step * way, residual - step * image, square
        square = dot(residual, residual)
        away = dot(place, place) > 100 * enough**2 * z.shape[1]
        going = (bend > 0) & away & (square > enough**2 * first) & (steps_left > 0)
        stuck = (bend > 0) & away & ~going
        best[left[stuck]] = place[stuck]
        way = residual + (square / before)[:, None] * way
        if not len(kept := xp.flatnonzero(going)):
            break
        if len(kept) < len(left):
            state = left, z, gradient, unit, per_hair, place, residual, way, square, first, least
            left, z, gradient, unit, per_hair, place, residual, way, square, first, least = (a[kept] for a in state)
            hessians = None if hessians is None else hessians[kept]
    return xp.where(best.any(1)[:, None], best, land.random(1, 0)), concave, usual


def _falls_along_any(gauge: Gauge, points: _Points, ways: list[Array]) -> Array:
    """Whether f falls from each point along any of these directions."""
    land, xp, count = gauge.land, gauge.land.xp, len(points.z)
    together = len(ways) if land.needs_round_trip(count * len(ways)) else 1
    falls = xp.zeros(count, bool)
    for first in range(0, len(ways), together):
        repeated = (
            points if together == 1 else _Points(*(xp.concatenate([a] * together) for a in vars(points).values()))
        )
        way = ways[first] if together == 1 else xp.concatenate(ways)
        falls |= _falls(gauge, repeated, way).reshape(together, count).any(0)
    return falls


def _falls(gauge: Gauge, points: _Points, way: Array) -> Array:
    """Whether f falls on a walk along `way`: from within a cell outward, until it has clearly risen or fallen."""
    land, xp, move = gauge.land, gauge.land.xp, way * points.unit
    in_steps = move / gauge.step
    share = land.eps**0.2 / xp.sqrt(dot(in_steps, in_steps))
    move, explained = move * share[:, None], 2 * points.slope * xp.sqrt(dot(way, way)) * share
    falls, left, reach = xp.zeros(len(way), bool), xp.flatnonzero(share < np.inf), xp.maximum(gauge.size, 1)
    z, start, move, explained = (
        a if len(left) == len(way) else a[left] for a in (points.z, points.value, move, explained)
    )
    ahead: list[tuple[Array, Array]] = []  # the values and gradients at the next rungs
    while len(left):
        (value, gradient), *ahead = ahead or _ladder(land, z, move)
        change, noise = value - start, gauge.noise(start)
        if not len(open := xp.flatnonzero(change <= noise)):
            break
        left, z, start, move, explained, change, noise = (
            a[open] for a in (left, z, start, move, explained, change, noise)
        )
        # Rounding has no slope to match.
        fell = (change < -(explained + 4 * noise)) & (dot(gradient[open], move) < change / 2)
        falls[left[fell]] = True
        on = xp.flatnonzero(~fell & (GROWTH * abs(move) <= reach).all(1))
        left, z, start, move, explained = left[on], z[on], start[on], GROWTH * move[on], GROWTH * explained[on]
        ahead = [(values[open[on]], gradients[open[on]]) for values, gradients in ahead]
    return falls


def _ladder(land: Landscape, z: Array, move: Array) -> list[tuple[Array, Array]]:
    """The values and gradients at z + GROWTHᵏ·move, for k = 0 and as many more as come at little cost."""
    if (rungs := min(land.rungs_at_once(len(z)), MOST_RUNGS)) == 1:
        return [land.evaluate(z + move)]
    values, gradients = land.evaluate(np.concatenate([z + GROWTH**k * move for k in range(rungs)]))
    return list(zip(np.split(values, rungs), np.split(gradients, rungs), strict=True))
