"""What a sweep counts over the lanes of a chunk. A GPU's lanes are counted there."""

from typing import NamedTuple

import numpy as np

from ..backends import chores
from ..backends.task import Answers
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
    totals, statuses, row = chores.tally(answers, gtol, "best")
    best = lane_of(row, 0)._replace(lane=totals["best"])
    return Totals(statuses, totals["at_floor"], totals["evaluations"], totals["iterations"], best)
