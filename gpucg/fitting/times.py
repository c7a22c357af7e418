"""The values of t that a table's headings or labels spell: numbers with a unit, durations, clock readings or dates."""

import contextlib
import datetime
import re
from collections.abc import Sequence

import numpy as np

from ..store.cells import is_date, number

DAY = 86_400  # seconds
SECONDS = {"ms": 1e-3, "s": 1, "sec": 1, "min": 60, "h": 3600, "hr": 3600, "d": DAY}
_CLOCK = re.compile(r"(?:(\d+) days?,? )?(\d+):(\d\d):(\d\d(?:\.\d*)?)")
_WITH_A_UNIT = re.compile(r"(?:X|t ?= ?)?(.*?\d) ?([^\W\d]*)")  # R puts an X before a number
_DURATION_PART = re.compile(rf"(\d+(?:[.,]\d+)?) ?({'|'.join(SECONDS)})\b ?")
FORMS = "numbers, durations such as 1 min 30 s, times such as 0:01:30, or dates such as 2024-03-01 14:30:00"


def as_t_values(texts: Sequence[str]) -> np.ndarray | None:
    """The values of t that these texts spell, or None.

    They are the numbers themselves, if all have one unit or none. Otherwise they are seconds: of durations, of a clock,
    or since the first date.
    """
    if not texts:
        return None
    readers = _clock_readings, _dates, _numbers, _durations
    return next((places for read in readers if (places := read(texts)) is not None), None)


def are_moments(texts: Sequence[str]) -> bool:
    """Whether they are distinct dates or times of day, even in a form that cannot be read with certainty."""
    return len(texts) > 2 and all(map(is_date, texts)) and len(set(texts)) == len(texts)


def _numbers(texts: Sequence[str]) -> np.ndarray | None:
    parts = [match.groups() for text in texts if (match := _WITH_A_UNIT.fullmatch(text))]
    places = np.array([number(text, "," if "," in text else ".") for text, _ in parts], float)
    alike = len(parts) == len(texts) and len({unit for _, unit in parts}) == 1
    return places if alike and np.isfinite(places).all() else None


def _durations(texts: Sequence[str]) -> np.ndarray | None:
    if any(_DURATION_PART.sub("", text) or not text for text in texts):
        return None
    parts = (_DURATION_PART.findall(text.replace(",", ".")) for text in texts)
    return np.array([sum(float(amount) * SECONDS[unit] for amount, unit in each) for each in parts])


def _clock_readings(texts: Sequence[str]) -> np.ndarray | None:
    """A reading that is over half a day before the last one is past midnight, if the clock shows only times of day."""
    clocks = [match.groups("0") for text in texts if (match := _CLOCK.fullmatch(text))]
    if len(clocks) < len(texts):
        return None
    seconds: np.ndarray = np.array(clocks, float) @ np.array([DAY, 3600, 60, 1])
    midnights = np.cumsum(np.diff(seconds, prepend=seconds[0]) < -DAY / 2)
    return seconds + DAY * midnights if seconds.max() < DAY else seconds


def _dates(texts: Sequence[str]) -> np.ndarray | None:
    """Only ISO 8601 says which number is the month."""
    with contextlib.suppress(ValueError, TypeError):
        if all(re.match(r"\d{4}-\d\d-\d\d", text) for text in texts):
            moments = [datetime.datetime.fromisoformat(text) for text in texts]
            return np.array([(moment - moments[0]).total_seconds() for moment in moments])
    return None
