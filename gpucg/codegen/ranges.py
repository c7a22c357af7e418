"""Arithmetic on indices over a loop's range.

A question that has no single answer over the range raises: the caller splits the range, unrolls
the loop, or falls back on a table of positions.
"""

import math
from dataclasses import dataclass

from .program import Index

LONGEST_PERIOD = 16
MOST_SPLITS = 8


class Split(Exception):
    """The answer changes where J reaches `at`."""

    def __init__(self, at: int) -> None:
        self.at = at


class Unroll(Exception):
    """The answer repeats every `factor` trips."""

    def __init__(self, factor: int) -> None:
        self.factor = factor


class Irregular(Exception):
    """Neither splitting nor unrolling gives an answer."""


@dataclass(frozen=True)
class Range:
    """J runs over [start, stop), each trip making `period` elements; K over [0, inner)."""

    start: int = 0
    stop: int = 1
    period: int = 1
    inner: int = 1

    def bounds(self, index: Index) -> tuple[int, int]:
        js, ks = (index.j * self.start, index.j * (self.stop - 1)), (0, index.k * (self.inner - 1))
        return index.offset + min(js) + min(ks), index.offset + max(js) + max(ks)

    def below(self, index: Index, limit: int) -> bool:
        low, high = self.bounds(index)
        if (low < limit) == (high < limit):
            return high < limit
        if index.k:
            raise Irregular
        gap = limit - index.offset
        raise Split(-(-gap // index.j) if index.j > 0 else gap // index.j + 1)

    def within(self, index: Index, length: int) -> bool:
        return not self.below(index, 0) and self.below(index, length)

    def divide(self, index: Index, by: int) -> tuple[Index, Index]:
        """Quotient and remainder."""
        whole = Index(0, *(0 if step % by else step // by for step in index[1:]))
        rest = index.plus(whole.times(-by))
        low, high = (bound // by for bound in self.bounds(rest))
        if low == high:
            return whole.shifted(low), rest.shifted(-low * by)
        if not rest.k:
            factor = by // math.gcd(by, rest.j)
            if self.period * factor <= LONGEST_PERIOD:
                raise Unroll(factor)
            if high - low <= MOST_SPLITS:
                self.below(rest, high * by)
        raise Irregular
