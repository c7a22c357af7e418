"""Questions about an index over the trips of a nest of loops.

One that has no single answer raises, and the caller splits a loop or makes two of it. Where neither
would help, the answer is left to run time.
"""

import math
from typing import NamedTuple

from ..graph.maps import SHORT, Strided
from .indices import Atom, Bent, Index, Lookup, combination, index_of

DEEPEST = 6  # loops in a nest


class Split(Exception):
    """The answer changes where `counter` reaches `at`."""

    def __init__(self, counter: str, at: int) -> None:
        self.counter, self.at = counter, at


class Factor(Exception):
    """The answer repeats: `counter` runs through rows of `width`, one of which begins at `origin`."""

    def __init__(self, counter: str, width: int, origin: int) -> None:
        self.counter, self.width, self.origin = counter, width, origin


class Span(NamedTuple):
    counter: str
    start: int
    stop: int
    rigid: bool = False  # its loop cannot be split or factored

    @property
    def trips(self) -> int:
        return self.stop - self.start


class Range(NamedTuple):
    spans: tuple[Span, ...] = ()
    room: int = SHORT  # how many times over a trip may still be unrolled

    def _span(self, counter: Atom) -> Span:
        return next(span for span in self.spans if span.counter == counter)

    def _extremes(self, atom: Atom) -> tuple[int, int]:
        if isinstance(atom, str):
            return (span := self._span(atom)).start, span.stop - 1
        if isinstance(atom, Lookup):
            return atom.table.bounds
        low, high = self.bounds(atom.at)
        return (low // atom.by, high // atom.by) if atom.op == "quotient" else (0, atom.by - 1)

    def bounds(self, index: Index) -> tuple[int, int]:
        low = high = index.offset
        for atom, factor in index.terms:
            ends = [factor * end for end in self._extremes(atom)]
            low, high = low + min(ends), high + max(ends)
        return low, high

    def _leading(self, index: Index) -> tuple[Span, int, int, int] | None:
        """The loop that moves an index furthest, its factor, and the bounds of the rest; if that loop may change."""
        moving = [(atom, factor) for atom, factor in index.terms if len({*self._extremes(atom)}) > 1]
        atom, factor = max(moving, key=lambda term: abs(term[1]))
        if not isinstance(atom, str) or self._span(atom).rigid:
            return None
        return self._span(atom), factor, *self.bounds(index.plus(index_of(atom).times(-factor)))

    def below(self, index: Index, limit: int) -> bool | None:
        low, high = self.bounds(index)
        if (low < limit) == (high < limit):
            return high < limit
        if leading := self._leading(index):
            span, factor, *rest = leading
            first, last = sorted(
                -((end - limit) // factor) if factor > 0 else (limit - end) // factor + 1 for end in rest
            )
            if last - first <= 2:  # more would be a staircase
                cuts = (at for at in (first, last, span.start + 1) if span.start < at < span.stop)
                raise Split(span.counter, next(cuts))
        return None

    def within(self, index: Index, length: int) -> bool | None:
        before = self.below(index, 0)
        inside = False if before else self.below(index, length)
        return None if inside and before is None else inside

    def divide(self, index: Index, by: int) -> tuple[Index, Index]:
        """Quotient and remainder."""
        if index.fixed:
            return Index(index.offset // by), Index(index.offset % by)
        wholes = [(atom, factor // by) for atom, factor in index.terms if factor % by == 0]
        nearest = [(atom, round(factor / by)) for atom, factor in index.terms]
        for terms in (nearest, wholes):
            whole = combination(0, terms)
            rest = index.plus(whole.times(-by))
            low, high = (bound // by for bound in self.bounds(rest))
            if low == high:
                return whole.shifted(low), rest.shifted(-low * by)
        if leading := self._leading(rest):
            span, factor, least, most = leading
            width = by // math.gcd(by, factor)
            rows = by % factor == 0 and len(self.spans) < DEEPEST
            if span.trips >= 2 * width and (rows or width <= self.room):
                raise Factor(span.counter, width, -((least if factor > 0 else by - 1 - most) // abs(factor)))
            if high - low <= 2:
                self.below(rest, high * by)
        quotient, remainder = (index_of(Bent(op, rest.shifted(-low * by), by)) for op in ("quotient", "remainder"))
        return whole.shifted(low).plus(quotient), remainder

    def follow(self, where: Strided, index: Index) -> Index:
        """Where a map takes an element."""
        found, dims = Index(where.offset), where.dims
        for length, stride in reversed(dims[1:]):
            index, along = self.divide(index, length)
            found = found.plus(along.times(stride))
        return found.plus(index.times(dims[0][1])) if dims else found

    def wrapped(self, index: Index, length: int) -> Index:
        """An index modulo a length. Only an innermost loop is split for it."""
        match index.terms:
            case ((Bent("remainder", at, by), 1),) if by == length:
                index = at.shifted(index.offset)
        low, high = (bound // length for bound in self.bounds(index))
        if low != high and self.spans[-1].counter not in index.counters:
            return index_of(Bent("remainder", index.shifted(-low * length), length))
        return self.divide(index, length)[1]
