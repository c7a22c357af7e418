"""What a sweep counts over the lanes of a chunk. A GPU's lanes are counted there."""

from typing import NamedTuple

import numpy as np

from ..backends import chores
from ..backends.task import Answers
from ..base.arrays import all_to_host
from ..solving.result import Lane, best_lane, count_at_floor, lane_of, status_counts


class Totals(NamedTuple):
    statuses: np.ndarray  # the lanes with each
    at_floor: int  # lanes that converged with a gradient above gtol
    evaluations: int
    iterations: int
    best: Lane  # on the host


def totals_of(answers: Answers, gtol: float) -> Totals:
    if isinstance(answers.x, np.ndarray):
        evaluations, iterations = (int(column.sum(dtype=np.int64)) for column in (answers.nfev, answers.nit))
        at_floor = count_at_floor(answers, gtol)
        return Totals(status_counts(answers.status), at_floor, evaluations, iterations, best_lane(answers))
    totals, statuses, row = _tallied(answers, gtol, "best")
    best = lane_of(row, 0)._replace(lane=totals["best"])
    return Totals(statuses, totals["at_floor"], totals["evaluations"], totals["iterations"], best)


def progress_on_gpu(answers: Answers) -> tuple[int, float]:
    """The lanes finished, and the lowest value so far, as `solving.solve.progress_of` gives them."""
    totals, _, row = _tallied(answers._replace(x=answers.fun), np.inf, "lowest")
    return totals["finished"], float(row.fun[0]) if row.fun[0] < np.inf else np.nan


def _tallied(answers: Answers, gtol: float, lane: str) -> tuple[dict[str, int], np.ndarray, Answers]:
    """By one read-back: the totals by name, the lanes with each status, and the answer of the lane that is named."""
    totals, at, named = chores.tally(answers, gtol), chores.TOTALS.index(lane), chores.TOTALS[:-1]
    totals, *row = all_to_host([totals, *chores.gather(answers, totals[at : at + 1])])
    return dict(zip(named, totals.tolist(), strict=False)), totals[len(named) :], Answers(*row)
