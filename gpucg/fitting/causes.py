"""Why a fit met numbers that are not finite, and the way out."""

from collections.abc import Sequence

import numpy as np

from ..backends.task import Answers
from ..base.arrays import Array, to_host
from ..base.status import Status
from .losses import Misfit


def out_of_range(dtype: np.dtype) -> str:
    wider = ", or give dtype='float64'" * (dtype == np.float32)
    return f"the squares of these numbers are too small or large for {dtype.name}: change their units{wider}"


def why_not_finite(misfit: Misfit, answers: Answers, data: Sequence[Array]) -> list[str]:
    """Of the first fit that could not start, or else of those that met a wall."""
    walled, poisson = answers.status == Status.NON_FINITE.value, misfit.loss == "poisson"
    unstarted = np.flatnonzero(walled & (answers.nit == 0))
    if not len(unstarted):
        wall = "zero: bound the background and every height there" if poisson else "the end of its domain: give bounds"
        return [f"the model reached {wall}"] * bool(walled.any())
    rows = [to_host(own[unstarted[0] : unstarted[0] + 1]) for own in data]
    y, sigma = rows[misfit.y], 1 if misfit.sigma is None else rows[misfit.sigma]
    causes = {
        "y holds an infinity: make it NaN to leave that point out": np.isinf(y).any(),
        "y holds negative numbers, which are no counts: use loss='squares'": poisson and (y < 0).any(),
        "sigma holds a zero: for counts use loss='poisson'": not np.all(sigma),
        "y holds NaN, and one covariance matrix serves all fits: give a sigma for each point, or fit singly": (
            np.ndim(misfit.weights) == 2 and np.isnan(y).any()
        ),
    }
    model = f"the model or its slope is not finite{', or it is not positive,' * poisson} at p0: start elsewhere, or"
    model += " look for NaN in what it reads or in the bounds"
    model += f"; or {out_of_range(answers.x.dtype)}" * (answers.x.dtype == np.float32)
    return [next((cause for cause, holds in causes.items() if holds), model)]
