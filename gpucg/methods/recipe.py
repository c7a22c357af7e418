"""What shapes a lane's program, and the tests for a restart that it can name."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from ..base.box import OPEN, Kinds
from .machine import Value
from .rule import Rule, Step


def _was_quadratic(step: Step) -> Value:
    """Dai and Kou's measure. Where it holds, gradients overlap only because the search was inexact."""
    return abs(2 * step.df - step.alpha * (step.dg0 + step.dg)) < -1e-3 * step.alpha * step.dg0


# Each says, from the step and the number of steps since the last restart, whether to restart.
RESTARTS: dict[str, Callable[[Step, Value], Value]] = {
    "none": lambda step, since: False,
    "powell": lambda step, since: abs(step.g_g0) >= 0.2 * step.gg,
    "adaptive": lambda step, since: abs(step.g_g0) >= np.where(_was_quadratic(step), 1, 0.2) * step.gg,
    "every-n": lambda step, since: since >= step.n,
    "every-n+1": lambda step, since: since > step.n,
    "angle": lambda step, since: False,  # needs the new direction, so the lane step has it
}


@dataclass(frozen=True)
class Recipe:
    """All that shapes the generated step. Tolerances, limits and options are run-time numbers."""

    rule: Rule
    search: str
    restarts: tuple[str, ...]
    euclidean: bool  # the norm of the stopping test
    first_step: str  # "max" or "euclidean": the norm that sizes it; "direction": scale d instead
    pairs: int
    dtype: np.dtype
    fingerprint: Any = None  # a user's rule as traced now, in case its closure has changed
    scale_free: bool = False  # the stop and the first steps; otherwise both are absolute
    bounds: Kinds = OPEN
    preconditioner: Literal["inline", "host"] | None = None  # "host": the lane asks, and turns when it has the answer
    given_curvature: bool = False  # the host makes JᵀJ along with the gradient
    reports: bool = False  # a lane that ends hands over what its rule knows of the inverse Hessian
    fit_inputs: tuple[str, ...] = ()  # the ports of its `FitInputs`; with any, a lane that ends reports a fit's errors
    only_evaluates: bool = False  # there is no solve, and none of the above but the type counts
