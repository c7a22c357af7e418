"""Whole-number arithmetic on loop counters."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, Literal, NamedTuple

import numpy as np

from ..graph.maps import Table


class Lookup(NamedTuple):
    table: Table
    at: "Index"

    def of(self, at: Any) -> Any:
        return self.table.positions()[at].astype(np.int64)


class Bent(NamedTuple):
    """`at // by` or `at % by`, where `at` is never negative; or `at` clamped to [0, by)."""

    op: Literal["quotient", "remainder", "clamp"]
    at: "Index"
    by: int

    def of(self, at: Any) -> Any:
        return np.clip(at, 0, self.by - 1) if self.op == "clamp" else divmod(at, self.by)[self.op == "remainder"]


Atom = str | Lookup | Bent  # a string names a counter


class Index(NamedTuple):
    """`offset + Σ factor·atom`."""

    offset: int = 0
    terms: tuple[tuple[Atom, int], ...] = ()

    def plus(self, other: "Index") -> "Index":
        if not (self.terms and other.terms):
            return Index(self.offset + other.offset, self.terms or other.terms)
        return combination(self.offset + other.offset, self.terms + other.terms)

    def shifted(self, by: int) -> "Index":
        return Index(self.offset + by, self.terms)

    def times(self, factor: int) -> "Index":
        return Index(self.offset * factor, tuple((atom, own * factor) for atom, own in self.terms if factor))

    @property
    def fixed(self) -> bool:
        return not self.terms

    def atoms(self) -> Iterator[Atom]:
        """Each after those within it."""
        for atom, _ in self.terms:
            yield from () if isinstance(atom, str) else atom.at.atoms()
            yield atom

    @property
    def counters(self) -> frozenset[str]:
        return frozenset(atom for atom in self.atoms() if isinstance(atom, str))

    def stride(self, counter: str) -> int | None:
        """How far it moves with each trip of a loop; None if unevenly."""
        if any(not isinstance(atom, str) and counter in atom.at.counters for atom, _ in self.terms):
            return None
        return dict(self.terms).get(counter, 0)

    def substituted(self, meanings: Mapping[str, "Index"]) -> "Index":
        """With some counters replaced."""
        found = Index(self.offset)
        for atom, factor in self.terms:
            own = index_of(atom if isinstance(atom, str) else atom._replace(at=atom.at.substituted(meanings)))
            found = found.plus(meanings.get(atom, own).times(factor))  # type: ignore[arg-type]
        return found

    def value(self, counters: Mapping[str, Any]) -> Any:
        found = self.offset
        for atom, factor in self.terms:
            found = found + factor * (counters[atom] if isinstance(atom, str) else atom.of(atom.at.value(counters)))
        return found


def combination(offset: int, terms: Iterable[tuple[Atom, int]]) -> Index:
    """In the one form that equal sums share."""
    factors: dict[Atom, int] = defaultdict(int)
    for atom, factor in terms:
        factors[atom] += factor
    return Index(offset, tuple(sorted((term for term in factors.items() if term[1]), key=lambda term: str(term[0]))))


def index_of(atom: Atom) -> Index:
    if not isinstance(atom, str) and atom.at.fixed:
        return Index(int(atom.of(atom.at.offset)))
    return Index(0, ((atom, 1),))
