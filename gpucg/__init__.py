"""Batched nonlinear conjugate gradients: a plain NumPy objective, millions of starts, one fused kernel."""

from .api import load, minimize, multistart, value_and_grad
from .catalogue import Problem, problem
from .methods.rule import rule
from .resources import __version__
from .result import Result
from .scipy_adapter import scipy_method
from .status import Status
from .studies.study import Study, bench
from .sweeps.summary import Sweep

__all__ = [
    "Problem",
    "Result",
    "Status",
    "Study",
    "Sweep",
    "__version__",
    "bench",
    "load",
    "minimize",
    "multistart",
    "problem",
    "rule",
    "scipy_method",
    "value_and_grad",
]
