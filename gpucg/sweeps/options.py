"""How a sweep is run, as opposed to what it solves."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import Any

from ..base.arrays import as_number
from ..methods.settings import whole
from ..solving.solve import Progress
from ..store.journal import out_path
from .invariants import Fingerprint


@dataclass(frozen=True, kw_only=True)
class SweepOptions:
    """`multistart` describes these."""

    out: Path | None = None
    resume: bool = False
    overwrite: bool = False
    client: Any = None
    chunk: int | None = None
    target: float | None = None
    time_limit: float | None = None
    checkpoint: float = 30
    callback: Callable[[Progress], object] | None = None
    progress: bool = False
    merge: str | Fingerprint | None = "auto"  # None finds no minima

    @property
    def may_end_early(self) -> bool:
        return not (self.target is None and self.time_limit is None and self.callback is None)

    @classmethod
    def of(cls, *, out: Any, chunk: Any, **others: Any) -> "SweepOptions":
        """From what a caller gave."""
        path, size = None if out is None else out_path(out), None if chunk is None else whole("chunk", chunk, 1)
        return cls(out=path, chunk=size, **{name: as_number(value) for name, value in others.items()})

    def __post_init__(self) -> None:
        for name, least in (("target", -math.inf), ("time_limit", 0), ("checkpoint", 0)):
            value = getattr(self, name)
            if value is not None and not (isinstance(value, Real) and value >= least):  # type: ignore[operator]
                raise ValueError(f"{name} must be a number{', zero or more' * (not least)}, not {value!r}")
