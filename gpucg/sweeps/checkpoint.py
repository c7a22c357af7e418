"""The saved state of the chunk in hand.

Only the kernel that wrote it can go on with the lanes in mid-solve. Any other keeps the finished
ones, which every run saves under the names of `Answers`, and starts the rest again.
"""

from dataclasses import dataclass

import numpy as np

from ..backends.task import Answers, Run
from ..base.resources import __version__
from ..solving.finished import Finished, TraceRows
from ..store.journal import Arrays, Journal
from . import identity
from .chunks import group

PIECE = "checkpoint"
_TRACE = ("trace lanes", "trace rows")


class OtherKernel(Exception):
    """The run cannot take up the saved state."""


@dataclass(frozen=True)
class Checkpoint:
    """The state itself can be huge, and stays on disk until it is restored."""

    journal: Journal
    chunk: int
    method: str | None  # digest version 1 did not record it
    backend: str | None
    own: bool  # written by this version, so that a back end can tell whether the state is its own
    left_out: Finished | None  # of the saved run, because they had ended before it
    finished: Finished  # those, and the saved run's own
    state: str  # the digest of an opaque objective's, if it raised

    @classmethod
    def find(cls, journal: Journal) -> "Checkpoint | None":
        if not journal.has(PIECE):
            return None
        saved = journal.read(PIECE)
        finished, left_out = Finished.among(_answers(saved), _trace(saved)), None
        if earlier := group(saved, "left out/"):
            left_out = Finished(earlier["lanes"], _answers(earlier), _trace(earlier))
            finished = left_out.joined(finished)
        method, backend = (str(saved[name]) if name in saved else None for name in ("method", "backend"))
        own = str(saved.get("writer")) == _writer()
        return cls(
            journal, int(saved["chunk"]), method, backend, own, left_out, finished, str(saved.get("objective", ""))
        )

    def restore(self, run: Run) -> None:
        saved = self.journal.read(PIECE)
        if run.task.lanes != len(saved["nfev"]) or not run.restore(saved):
            raise OtherKernel
        run.trace += _trace(saved)


def save(journal: Journal, chunk: int, run: Run, left_out: Finished | None, state: str = "") -> None:
    marks = {"chunk": chunk, "method": run.task.settings.recipe.rule.name, "writer": _writer(), "objective": state}
    marks["backend"] = run.backend
    arrays = run.save() | _trace_arrays(run.trace) | {name: np.array(mark) for name, mark in marks.items()}
    if left_out:
        earlier = {"lanes": left_out.lanes, **left_out.answers._asdict(), **_trace_arrays(left_out.trace)}
        arrays |= {f"left out/{name}": array for name, array in earlier.items()}
    journal.write(PIECE, arrays)


def _writer() -> str:
    return f"gpucg {__version__}, digest version {identity.DIGEST_VERSION}"


def _answers(saved: Arrays) -> Answers:
    return Answers(*(saved[name] for name in Answers._fields))


def _trace(saved: Arrays) -> TraceRows:
    lanes, rows = _TRACE
    return [(saved[lanes], saved[rows])] if rows in saved else []


def _trace_arrays(trace: TraceRows) -> Arrays:
    return dict(zip(_TRACE, map(np.concatenate, zip(*trace, strict=True)), strict=False))
