"""Cutting an array's elements into pieces: nests of loops within which nothing branches."""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple, TypeVar

from .indices import Index, index_of
from .ranges import Factor, Range, Span, Split
from .unrolling import FEW

MOST_RUNS = 200  # pieces along one axis
MOST_BOXES = 32  # pieces of several axes

Made = TypeVar("Made")
Widths = set[tuple[int, int]]  # the size of each array that was found to have rows, and their width


class Piece(NamedTuple):
    """Each trip through `spans` makes the elements at `indices`."""

    spans: tuple[Span, ...]
    indices: tuple[Index, ...]

    @property
    def size(self) -> int:
        return len(self.indices) * math.prod(span.trips for span in self.spans)

    def narrowed(self, counter: str, start: int, stop: int) -> "Piece":
        spans = tuple(s._replace(start=start, stop=stop) if s.counter == counter else s for s in self.spans)
        return Piece(spans, self.indices)

    def span(self, counter: str) -> Span:
        return next(span for span in self.spans if span.counter == counter)

    def split(self, counter: str, at: int) -> list["Piece"]:
        span = self.span(counter)
        return [self.narrowed(counter, span.start, at), self.narrowed(counter, at, span.stop)]

    def unrolled(self, counter: str) -> "Piece":
        span, spans = self.span(counter), tuple(s for s in self.spans if s.counter != counter)
        meanings = [{counter: Index(at)} for at in range(span.start, span.stop)]
        return Piece(spans, tuple(index.substituted(meaning) for meaning in meanings for index in self.indices))

    def factored(self, factor: Factor, letter: str, most: int) -> list["Piece"]:
        """The whole rows first, and then what is left at either end. A trip makes at `most` so many elements."""
        span, width = self.span(factor.counter), factor.width
        short = width * len(self.indices) <= most
        origin = 0 if short and 0 < factor.origin < width else factor.origin  # x[1::2] goes with x[::2]
        origin -= max(0, origin - span.start) // width * width
        first, last = -((origin - span.start) // width), (span.stop - origin) // width
        at = self.spans.index(span)
        spans = (*self.spans[:at], Span("row", first, last), Span("column", 0, width), *self.spans[at + 1 :])
        meaning = {span.counter: index_of("row").times(width).plus(index_of("column")).shifted(origin)}
        rows = Piece(spans, tuple(index.substituted(meaning) for index in self.indices))
        if short or ((last - first) <= FEW and (last - first) * len(self.indices) <= most):
            rows = rows.unrolled("column" if short else "row")
        names = {own.counter: f"{letter}{depth}" for depth, own in enumerate(rows.spans)}
        meaning = {old: index_of(new) for old, new in names.items()}
        renamed = tuple(own._replace(counter=names[own.counter]) for own in rows.spans)
        ends = (span.start, origin + first * width), (origin + last * width, span.stop)
        found = [Piece(renamed, tuple(index.substituted(meaning) for index in rows.indices))]
        return found + [self.narrowed(span.counter, start, stop) for start, stop in ends if start < stop]

    def around(self, inner: "Piece") -> list["Piece"]:
        """The margins that it has around a piece cut from it. They test each element at run time."""
        margins, rest = [], self
        for own, kept in zip(self.spans, inner.spans, strict=True):
            ends = (own.start, kept.start), (kept.stop, own.stop)
            margins += [rest.narrowed(own.counter, start, stop) for start, stop in ends if start < stop]
            rest = rest.narrowed(own.counter, kept.start, kept.stop)
        return [Piece(tuple(span._replace(rigid=True) for span in m.spans), m.indices) for m in margins]


def singles(positions: Iterable[int]) -> list[Piece]:
    return [Piece((), (Index(at),)) for at in positions]


class Cutter:
    """`make(range, index)` is asked for each element of each piece, and may raise `Split` or `Factor`.

    The counters are `letter` and a depth. Those of `outer` are not this cutter's to change.
    """

    def __init__(self, widths: Widths, letter: str, outer: Range, keep_loops: bool = False) -> None:
        self.widths, self.letter, self.outer, self.few = widths, letter, outer, 0 if keep_loops else FEW

    def cut(self, shape: tuple[int, ...], make: Callable[[Range, Index], Made]) -> list[tuple[Piece, list[Made]]]:
        size, counter = math.prod(shape), f"{self.letter}0"
        if size <= self.outer.room and self.few:
            return [(piece, self._made(piece, make)) for piece in singles(range(size))]
        start = [Piece((Span(counter, 0, size),), (index_of(counter),))]
        # Like arrays get like loops, which can then be merged.
        for width in sorted({math.prod(shape[axis:]) for axis in range(1, len(shape))}, reverse=True):
            last = start[0].spans[-1]
            if last.trips >= 2 * width and any(w == width and size <= 2 * own <= 4 * size for own, w in self.widths):
                start[:1] = start[0].factored(Factor(last.counter, width, 0), self.letter, self.outer.room)
        return self._cut(start, make, frugal=False) or self._cut(start, make, frugal=True)

    def _made(self, piece: Piece, make: Callable[[Range, Index], Made]) -> list[Made]:
        over = Range(self.outer.spans + piece.spans, max(1, self.outer.room // len(piece.indices)))
        return [make(over, index) for index in piece.indices]

    def _cut(
        self, start: list[Piece], make: Callable[[Range, Index], Made], frugal: bool
    ) -> list[tuple[Piece, list[Made]]]:
        """Nothing if that takes too many pieces. `frugal` makes only an interior and its margins."""
        found: list[tuple[Piece, list[Made]]] = []
        pending, whole = [(piece, piece) for piece in start], start[0].size
        while pending:
            pending.sort(key=lambda pair: pair[0].size)
            piece, source = pending.pop()
            margins = [(margin, margin) for margin in source.around(piece)]
            try:
                if piece.spans and piece.size <= self.few:
                    for span in piece.spans:
                        piece = piece.unrolled(span.counter)
                    found += [(one, self._made(one, make)) for one in singles(i.offset for i in piece.indices)]
                else:
                    found.append((piece, self._made(piece, make)))
                pending += margins
            except Split as split:
                if not split.counter.startswith(self.letter):
                    raise
                halves = piece.split(split.counter, split.at)
                pending += [(max(halves, key=lambda p: p.size), source)] if frugal else [(p, p) for p in halves]
            except Factor as factor:
                if not factor.counter.startswith(self.letter):
                    raise
                self.widths.add((piece.size, factor.width * _inner_size(piece, factor.counter)))
                if piece.size >= 0.9 * whole and _counts_alike(piece, start[0]):  # the edges have such rows too
                    start = [*start[0].factored(factor, self.letter, self.outer.room), *start[1:]]
                    found, pending = [], [(p, p) for p in start]
                else:
                    pending += margins + [(p, p) for p in piece.factored(factor, self.letter, self.outer.room)]
            boxes = sum(len(piece.spans) > 1 for piece, _ in found)
            if not frugal and (boxes > MOST_BOXES or len(found) > MOST_RUNS):
                return []
        return sorted(found, key=lambda pair: (pair[0].spans, pair[0].indices[0].offset))


def _inner_size(piece: Piece, counter: str) -> int:
    return abs(piece.indices[0].stride(counter) or 1)


def _counts_alike(a: Piece, b: Piece) -> bool:
    return a.indices == b.indices
