"""Merging by numbers that a symmetry leaves alone: the value, and a user's fingerprint.

A *label* is a whole number for each end. Ends that share one are taken for one minimum.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..base.arrays import Array, host_copies, namespace, to_host
from ..objectives.cupy_calls import note_mixed_arrays
from .gauge import Ends, Gauge
from .minima import evenly
from .positions import merged

Fingerprint = Callable[[np.ndarray], Any]

SAMPLE = 9
GIVEN_HOST_ARRAY = (
    "The function given as merge was given a NumPy array, as it is on every back end. Write it with NumPy, or begin it"
    " with x = cp.asarray(x)."
)


def split(labels: Array, column: Array, tolerance: Array) -> Array:
    """Labels that also tell apart what a gap in `column` does. They count up with the old label, and then with it."""
    xp = namespace(column)
    order = xp.argsort(column, kind="stable")
    order = order[xp.argsort(labels[order], kind="stable")]
    labels, column, tolerance = labels[order], column[order], (0 * column + tolerance)[order]
    cuts, finer = (
        (labels[1:] != labels[:-1]) | ~(column[1:] - column[:-1] <= tolerance[1:]),
        xp.zeros(len(order), np.int64),
    )
    finer[order[1:]] = xp.cumsum(cuts)
    return finer


def levels(gauge: Gauge, ends: Ends, loose: bool = False) -> Array:
    return split(gauge.land.xp.zeros(len(ends), np.int64), ends.value, gauge.excess(ends, loose))


def shared(labels: Array) -> Array:
    """The ends that are not alone under their label."""
    xp = namespace(labels)
    return xp.flatnonzero(xp.bincount(labels)[labels] > 1)


def firsts(labels: Array) -> Array:
    """The first end under each label."""
    return namespace(labels).unique(labels, return_index=True)[1]


def by_value(gauge: Gauge, ends: Ends) -> Array:
    """Labels. Where two values are too close to call, an end of each goes on to the bottom of its well."""
    xp, labels = gauge.land.xp, levels(gauge, ends)
    heads = ends[firsts(labels)]
    value, excess = heads.value.copy(), gauge.excess(heads)
    if len(doubtful := shared(levels(gauge, heads, loose=True))):
        before = heads[doubtful]
        after = gauge.lowered(before)
        stayed = before.value - after.value <= gauge.excess(before, loose=True)  # not so from a saddle
        value[doubtful] = xp.where(stayed, after.value, before.value)
        excess[doubtful] = xp.where(stayed, gauge.excess(after), gauge.excess(before, loose=True))
    return split(0 * labels[: len(heads)], value, excess)[labels]


def by_fingerprint(gauge: Gauge, ends: Ends, fingerprint: Fingerprint) -> Ends:
    """Ends of one value whose fingerprints agree: as they are, or else at the bottom of their wells."""
    for again in (False, True):
        labels = by_value(gauge, ends)
        if not len(rivals := shared(labels)):
            break
        z = gauge.land.descend(ends.z[rivals]) if again else ends.z[rivals]
        labels[rivals] = len(ends) + gauge.land.here(_told_apart(gauge, to_host(labels[rivals]), z, fingerprint))
        ends = merged(gauge, ends, labels)
    return ends


def _told_apart(gauge: Gauge, labels: np.ndarray, z: Array, fingerprint: Fingerprint) -> np.ndarray:
    """Numbers may differ by ten times what a move within a cell does to them. Anything else must be equal."""
    land, some = gauge.land, evenly(len(z), SAMPLE)
    nudged = land.inside(z[land.here(some)] + gauge.cell * land.random(len(some), 0))
    prints = [checked(fingerprint, x) for x in to_host(land.xp.concatenate([z, nudged]) * land.scale)]
    try:
        table = np.array(prints, np.float64).reshape(len(prints), -1)
    except (TypeError, ValueError):
        texts = [repr(own.tolist() if isinstance(own, np.ndarray) else own) for own in prints[: len(z)]]
        return split(labels, np.unique(texts, return_inverse=True)[1].astype(np.float64), 0)  # type: ignore[no-any-return]
    tolerances = 10 * np.median(abs(table[len(z) :] - table[some]), 0) + 1e3 * land.eps * np.median(abs(table), 0)
    labels = split(labels, np.zeros(len(z)), 0)
    leaders = firsts(labels)[labels]
    for column, tolerance in zip(table[: len(z)].T, tolerances, strict=True):
        if not (abs(column - column[leaders]) <= tolerance).all():
            labels = split(labels, column, tolerance)
            leaders = firsts(labels)[labels]
    return labels


def checked(fingerprint: Fingerprint, x: np.ndarray) -> Any:
    try:
        found = host_copies(fingerprint(x))
    except Exception as error:
        note_mixed_arrays(error, GIVEN_HOST_ARRAY)
        raise
    if found is None:
        raise TypeError("the function given as merge returned None; it must return a point's fingerprint")
    return np.stack([found.real, found.imag]) if isinstance(found, np.ndarray) and found.dtype.kind == "c" else found
