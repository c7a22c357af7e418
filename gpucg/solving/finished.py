"""Lanes that have ended, so that a solve can leave them out and still return them."""

from dataclasses import dataclass, field

import numpy as np

from ..backends.task import Answers, Task

TraceRows = list[tuple[np.ndarray, np.ndarray]]  # lanes and their rows, oldest first


@dataclass(frozen=True)
class Finished:
    """On the host, in order of lane, and in the solver's variables, `x / x_scale`."""

    lanes: np.ndarray
    answers: Answers
    trace: TraceRows = field(default_factory=list)

    @classmethod
    def among(cls, answers: Answers, trace: TraceRows) -> "Finished":
        """Those of a run in progress."""
        ended = answers.nfev > 0
        rows = [(lanes[ended[lanes]], rows[ended[lanes]]) for lanes, rows in trace]
        return cls(np.flatnonzero(ended), Answers(*(column[ended] for column in answers)), rows)

    def __len__(self) -> int:
        return len(self.lanes)

    def _others(self, count: int) -> np.ndarray:
        """The first `count` lanes that are not among these."""
        return np.setdiff1d(np.arange(len(self) + count), self.lanes, assume_unique=True)[:count]

    def rest_of(self, task: Task) -> Task:
        rest = self._others(task.lanes - len(self))
        return task.of_lanes(rest, len(rest))

    def joined(self, later: "Finished") -> "Finished":
        """`later` numbers its lanes as `rest_of` does."""
        rest = self._others(int(later.lanes.max(initial=-1)) + 1)
        lanes = np.concatenate([self.lanes, rest[later.lanes]])
        order = np.argsort(lanes)
        answers = Answers(*(np.concatenate(pair)[order] for pair in zip(self.answers, later.answers, strict=True)))
        return Finished(lanes[order], answers, self.trace + [(rest[own], rows) for own, rows in later.trace])
