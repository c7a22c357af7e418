"""Problems as TOML files: the catalogue, and users' own."""

import functools
import math
import tomllib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..base.box import Box
from ..base.names import choose, look_up
from ..base.resources import check_memory, folder
from ..base.sources import note_read
from ..base.text import read_text
from ..graph.evaluate import fixed_value
from ..tracing.recording import outside_trace
from ..tracing.tracer import Traced
from .formula import Formula, standard_names
from .record import trace

_KEYS = {
    "formula": str,
    "let": dict,
    "start": (str, int, float, list),
    "n": (int, dict),
    "box": list,
    "bounds": (list, dict),
    "minimum": (str, int, float, dict),
    "local": bool,
    "structure": str,
    "note": str,
}


@dataclass(frozen=True)
class Sizes:
    """The rule for n."""

    min: int = 1
    max: float = math.inf
    multiple: int = 1

    def __contains__(self, n: int) -> bool:
        return self.min <= n <= self.max and n % self.multiple == 0

    def nearest(self, n: int) -> list[int]:
        low, high = -(-self.min // self.multiple), self.max // self.multiple if self.max < math.inf else math.inf
        return sorted(
            {int(min(max(k, low), high)) * self.multiple for k in (n // self.multiple, -(-n // self.multiple))}
        )

    def __str__(self) -> str:
        if self.min == self.max:
            return f"n = {self.min}"
        if self.multiple > 1 and self.min <= self.multiple and self.max == math.inf:
            return f"n a multiple of {self.multiple}"
        return (
            f"n ≥ {self.min}"
            + f", n ≤ {self.max}" * (self.max < math.inf)
            + f", a multiple of {self.multiple}" * (self.multiple > 1)
        )


@dataclass(frozen=True)
class Problem:
    """A formula with its start and its rule for n. `gpucg.problem` makes one."""

    id: str
    formula: Formula
    let: Mapping[str, Formula] = field(default_factory=dict)
    start: Any = None
    sizes: Sizes = Sizes()
    box: tuple[Any, Any] | None = None
    known_minimum: Any = None
    local: bool = False
    structure: str = ""
    note: str = ""
    n: int | None = None
    bounds: Any = None
    source_file: Path | None = field(default=None, compare=False, repr=False)

    def at(self, n: int | None) -> "Problem":
        """This problem with n variables."""
        if n is None:
            return replace(self, n=self.sizes.min) if self.sizes.min == self.sizes.max else self
        if isinstance(n, bool) or not isinstance(n, int | np.integer):
            raise TypeError(f"n must be a whole number, not {n!r}")
        if n not in self.sizes:
            nearest = " or ".join(map(str, self.sizes.nearest(n)))
            raise ValueError(f"{self.id} needs {self.sizes}, not n = {n}; try n = {nearest}")
        return self if n == self.n else replace(self, n=int(n))

    def _size(self) -> int:
        if self.n is None:
            raise ValueError(f"{self.id} needs a size: give n (it takes {self.sizes})")
        return self.n

    @property
    def x0(self) -> np.ndarray:
        n = self._size()
        if self.start is None:
            raise ValueError(f"{self.id} has no start of its own; give x0, or starts and a box")
        check_memory(24 * n, f"a start with n = {n:,}", "use a smaller n")
        if isinstance(self.start, Formula):
            return _numbers(self.start, n)
        pattern = np.atleast_1d(np.asarray(self.start, np.float64))
        return np.tile(pattern, -(-n // len(pattern)))[:n]

    @property
    def minimum(self) -> float | None:
        """The known least value, or with `local` the one usually reached from x0."""
        known = self.known_minimum
        if isinstance(known, Formula):
            return float(_numbers(known, self._size())[0])
        return known.get(str(self._size())) if isinstance(known, dict) else known  # type: ignore[no-any-return]

    def expression(self, x: Traced, **named: Any) -> Traced:
        scope = {**standard_names(len(x)), **named, "x": x}
        for name, formula in self.let.items():
            scope[name] = formula(scope)
        return self.formula(scope)

    @outside_trace()
    def value_and_grad(self, x: Any) -> tuple[Any, np.ndarray]:
        """The value and gradient at one point, or at each row."""
        x = np.asarray(x, np.float64)
        rows = np.atleast_2d(x)
        if x.ndim > 2 or rows.shape[1] != (self.n or rows.shape[1]):
            raise ValueError(f"x has shape {x.shape}, but {self.id} has n = {self.n}")
        value, gradient = trace(self.at(rows.shape[1]).expression, rows.shape[1])(rows)
        return (value.copy(), gradient.copy()) if x.ndim == 2 else (float(value[0]), gradient[0].copy())

    def __call__(self, x: Any) -> Any:
        return self.expression(x) if isinstance(x, Traced) else self.value_and_grad(x)[0]


def _numbers(formula: Formula, n: int) -> np.ndarray:
    """The value of a formula in n and i, as n numbers."""
    node = formula(standard_names(n)).stretched((n,))
    return fixed_value(node, ()).copy()


def read_problem(path: Path) -> Problem:
    try:
        table = tomllib.loads(read_text(path))
        entries = {choose("key", key, _KEYS): value for key, value in table.items()}
        for key, value in entries.items():
            if not isinstance(value, _KEYS[key]):  # type: ignore[arg-type]
                raise ValueError(f"{key} cannot be {value!r:.40}")
        if "formula" not in entries:
            raise ValueError('it has no `formula = "..."`')
        note_read(path)
        return replace(_from_entries(path.stem, entries), source_file=path.absolute())
    except (ValueError, TypeError, RecursionError) as error:
        raise ValueError(f"{path.name}: {error}") from None


def _from_entries(name: str, entries: dict[str, Any]) -> Problem:
    rule = entries.get("n", {})
    rule = (
        {"min": rule, "max": rule}
        if isinstance(rule, int)
        else {choose("key of n", k, vars(Sizes())): v for k, v in rule.items()}
    )
    if not all(type(value) is int and value > 0 for value in rule.values()):
        raise ValueError("n must be a whole number above zero, or a table of such: min, max, multiple")
    box, start, minimum = entries.get("box"), entries.get("start"), entries.get("minimum")
    if box is not None and len(box) != 2:
        raise ValueError("box must be [low, high]")
    if isinstance(start, list) and not (start and all(type(value) in (int, float) for value in start)):
        raise ValueError("start must be a number, a formula or a list of numbers")
    return Problem(
        name,
        Formula(entries["formula"]),
        {key: Formula(str(text)) for key, text in entries.get("let", {}).items()},
        Formula(start) if isinstance(start, str) else start,
        Sizes(**rule),
        box and tuple(box),
        Formula(minimum) if isinstance(minimum, str) else minimum,
        entries.get("local", False),
        entries.get("structure", ""),
        entries.get("note", ""),
        bounds=_bounds(entries.get("bounds")),
    ).at(None)


def _bounds(entry: Any) -> Any:
    if not isinstance(entry, dict):
        return entry
    ends = {choose("key of bounds", key, Box._fields): value for key, value in entry.items()}
    return Box(ends.get("low"), ends.get("high"))  # type: ignore[arg-type]


@functools.cache
def _files() -> dict[str, Path]:
    return {path.stem: path for path in sorted(folder("problems").glob("*.toml"))}


@functools.cache
def _catalogued(path: Path) -> Problem:
    return read_problem(path)


def catalogue() -> Iterator[Problem]:
    return map(_catalogued, _files().values())


def problem(id: str | Path, n: int | None = None) -> Problem:
    """A problem of the catalogue, or of a TOML file, with n variables."""
    if str(id).lower().endswith(".toml"):
        return read_problem(Path(id)).at(n)
    return _catalogued(look_up("problem", id, _files(), "`gpucg problems` lists them")).at(n)


def from_text(text: str) -> Problem:
    """What a string names: a file, an id or a formula."""
    words = text.strip().lower().replace("_", "-").split("-")
    if text.lower().endswith(".toml") or (all(word.isalnum() for word in words) and "x" not in words):
        return problem(text)
    return Problem("the formula", Formula(text))


@dataclass(frozen=True)
class Suite:
    """A paper's problems and sizes. `starts` replaces some problems' own."""

    problems: list[str]
    sizes: list[int]
    note: str = ""
    starts: Mapping[str, Any] = field(default_factory=dict)

    def members(self) -> list[Problem]:
        return [replace(found, start=self.starts.get(found.id, found.start)) for found in map(problem, self.problems)]


@functools.cache
def suites() -> dict[str, Suite]:
    paths = sorted((folder("problems") / "suites").glob("*.toml"))
    return {path.stem: Suite(**tomllib.loads(read_text(path))) for path in paths}
