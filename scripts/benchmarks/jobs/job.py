"""What a job is, and how one joins the list."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

Array = Any


@dataclass(frozen=True)
class Job:
    """An objective with its starts. Each function takes the lane's `row` of `data` last, if there are data.

    fun: the objective in plain NumPy, which is all that gpucg is given.
    by_hand: `by_hand(x, g, *scratch)` fills g and returns the value. Numba compiles it for the peers, together with the
        functions that it calls and the constants that it closes over. It may allocate nothing. Numba reloads a large
        constant's address at each use, so an inner loop vectorises only if it reads one through a local name.
    exact: the value and gradient in NumPy, to check `by_hand` and every answer. Without it `by_hand` is checked against
        differences of `fun`, and then checks the answers itself.
    residuals: a vector whose squares sum to `fun`, for Levenberg-Marquardt.
    """

    fun: Callable[..., Array]
    by_hand: Callable[..., float]
    starts: Array
    scratch: tuple[Array, ...] = ()
    data: Array = None
    exact: Callable[..., tuple[float, Array]] | None = None
    residuals: Callable[..., Array] | None = None

    @property
    def lanes(self) -> int:
        return self.starts.shape[0]

    @property
    def n(self) -> int:
        return self.starts.shape[1]

    def row(self, lanes: int | slice) -> tuple[Array, ...]:
        return () if self.data is None else (self.data[lanes],)


class Entry(NamedTuple):
    """A job that is not yet built. The entries of one `family` are styles: they differ only in how `fun` is written."""

    name: str
    family: str
    structure: str
    target: str
    build: Callable[[], Job]
    slow: bool  # a solve takes minutes, so it is raced only when asked for by name


JOBS: dict[str, Entry] = {}


def register(
    family: str,
    build: Callable[..., Job],
    *arguments: Any,
    structure: str,
    target: str,
    styles: Sequence[str] = (),
    slow: bool = False,
) -> None:
    """List `build(*arguments)`, or `build(*arguments, style)` for each style. The peers run on the first style.

    A bare number in `target` is a multiple of the fastest library.
    """
    variants = {f"{family}-{style}": (style,) for style in styles} if styles else {family: ()}
    for name, style in variants.items():
        JOBS[name] = Entry(name, family, structure, target, partial(build, *arguments, *style), slow)


def uniform_starts(lanes: int, n: int, low: Array, high: Array) -> Array:
    return np.random.default_rng(1).uniform(low, high, (lanes, n))


def normal_starts(lanes: int, n: int, scale: float = 1.0) -> Array:
    return scale * np.random.default_rng(1).normal(size=(lanes, n))
