"""Telling whether an objective is the one that finished lanes were solved on, when no digest can.

Their values and gradient norms are computed again. Another compiler rounds otherwise, and at a
minimum both numbers may be nothing but rounding, so no relative tolerance will do. What is allowed
is measured instead: the change that a tiny move of the point makes.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..backends.task import Answers
from ..base.arrays import to_host
from ..base.status import Status
from ..solving.finished import Finished
from ..solving.request import Request

LANES = 32  # called from each piece of a run
NUMBERS = 2**18  # and no more than fill this
ULPS = 64  # the shortest move, in roundings of a variable
SLACK = 4  # times the rounding that was measured


def chosen(answers: Answers, lanes: Any, scale: np.ndarray | None = None) -> Finished:
    """A few rows, evenly spaced. `answers` may be on disk; `scale` is what their x was multiplied by."""
    count = min(len(lanes), LANES, max(1, NUMBERS // answers.x.shape[1]))
    rows = np.linspace(0, len(lanes) - 1, count).astype(np.int64)
    few = Answers(*(column[rows] for column in answers))
    return Finished(
        np.array([lanes[row] for row in rows], np.int64), few if scale is None else few._replace(x=few.x / scale)
    )


def objection(witnesses: Finished, request: Request, starts: Any, data: Sequence[Any]) -> str | None:
    """What a lane holds that the request's objective does not give."""
    z, eps = witnesses.answers.x.astype(np.float64), float(np.finfo(request.dtype).eps)
    size = abs(z) + _span(request, starts)
    # Where a lane ran so far that one variable's rounding swallows another, the order of a sum decides f.
    ran_off = (witnesses.answers.status != Status.CONVERGED.value) & (ULPS * eps * size.max(1) > size.min(1))
    usable = (witnesses.answers.nfev > 0) & np.isfinite(z).all(1) & ~ran_off
    if not usable.any():
        return None
    lanes, stored = witnesses.lanes[usable], Answers(*(column[usable] for column in witnesses.answers))
    rows = [np.concatenate([to_host(source[lane : lane + 1]) for lane in lanes]) for source in data]
    with np.errstate(all="ignore"):
        value, value_noise, norm, norm_noise = _measure(request, z[usable], size[usable], rows, lanes)
        was_finite, is_finite = np.isfinite(stored.fun), np.isfinite(value)
        other_value = was_finite & is_finite & (abs(value - stored.fun) > SLACK * value_noise)
        other_norm = (
            np.isfinite(stored.grad_norm) & np.isfinite(norm) & (abs(norm - stored.grad_norm) > SLACK * norm_noise)
        )
    # Rounding can decide whether one lane overflows, but hardly whether all do.
    other_value |= (was_finite != is_finite) & (
        (stored.status == Status.CONVERGED.value) | (was_finite != is_finite).all()
    )
    for name, then, now, differs in ("f", stored.fun, value, other_value), ("‖g‖", stored.grad_norm, norm, other_norm):
        if differs.any():
            k = differs.argmax()
            return f"lane {lanes[k]} ended with {name} = {then[k]:.8g}, where it is now {now[k]:.8g}"
    return None


def _measure(
    request: Request, z: np.ndarray, size: np.ndarray, rows: Sequence[np.ndarray], lanes: np.ndarray
) -> tuple[np.ndarray, ...]:
    """The value at each row of z and a bound on its rounding; then the same for the gradient's norm."""

    def evaluate(at: np.ndarray) -> list[np.ndarray]:
        return [part.astype(np.float64) for part in request.evaluate(at.astype(request.dtype), rows, lanes)]

    eps, order = float(np.finfo(request.dtype).eps), 2 if request.settings("cpu").recipe.euclidean else np.inf
    long, short = eps**0.5, ULPS * eps  # f is flat at a minimum, so it takes the longer move to show its rounding
    value, gradient = evaluate(z)
    norm = np.linalg.norm(gradient, order, 1)
    # These cover the order of a long sum, which no move need disturb.
    value_noise, norm_noise = long * abs(value), long * norm + short * abs(value) / size.min(1)
    random = np.random.default_rng(0)
    for _ in range(2):
        way = size * random.uniform(0.5, 1, z.shape) * random.choice([-1, 1], z.shape)
        (ahead, slope_ahead), (behind, slope_behind) = evaluate(z + long * way), evaluate(z - long * way)
        value_noise = np.fmax.reduce([value_noise, abs(ahead - value), abs(behind - value)])
        # The gradient is linear over so short a way, so its second difference is rounding alone.
        changes = [slope_ahead + slope_behind - 2 * gradient, evaluate(z + short * way)[1] - gradient]
        norm_noise = np.fmax.reduce([norm_noise, *np.linalg.norm(changes, order, 2)])
    return value, value_noise, norm, norm_noise


def _span(request: Request, starts: Any) -> np.ndarray:
    """A length for each variable that is not small, even where the answer is zero."""
    first = to_host(starts[: max(1, min(LANES, NUMBERS // request.n))]).astype(np.float64)
    first = first if request.x_scale is None else first / request.x_scale
    return np.asarray(np.max(abs(first), 0, initial=1, where=np.isfinite(first)))
