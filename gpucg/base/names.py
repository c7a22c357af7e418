"""Looking up what a user named, in any letter case, with the nearest name as a hint."""

import difflib
from collections.abc import Iterable, Mapping
from typing import TypeVar

T = TypeVar("T")

MEANT = {"gpu": "cuda", "cupy": "cuda"}  # where the nearest spelling would mislead


def unknown(kind: str, name: object, known: Iterable[str], see: str = "") -> ValueError:
    names = list(known)
    meant = MEANT.get(canonical(name))
    nearest = [meant] if meant in names else difflib.get_close_matches(str(name).lower()[:100], names, 1, 0.5)
    hint = f"did you mean {nearest[0]!r}? " if nearest else ""
    return ValueError(f"unknown {kind} {name!r:.80}; {hint}{see or 'choose from: ' + (', '.join(names) or 'none')}")


def canonical(name: object) -> str:
    return str(name).strip().lower().replace("_", "-")


def choose(kind: str, name: object, known: Iterable[str], see: str = "") -> str:
    """The known spelling of `name`."""
    spellings = {canonical(spelling): spelling for spelling in known}
    if canonical(name) not in spellings:
        raise unknown(kind, name, spellings.values(), see)
    return spellings[canonical(name)]


def look_up(kind: str, name: object, known: Mapping[str, T], see: str = "") -> T:
    return known[name if isinstance(name, str) and name in known else choose(kind, name, known, see)]
