"""Batched nonlinear conjugate gradients: a plain NumPy objective, millions of starts, one fused kernel."""

from .api.calls import load, minimize, multistart, value_and_grad
from .api.fit import fit
from .api.scipy_adapter import scipy_method
from .base.resources import __version__
from .base.status import Status
from .fitting.result import Fit
from .methods.rule import rule
from .objectives.catalogue import Problem, problem
from .solving.result import Result
from .studies.study import Study, bench
from .sweeps.summary import Sweep
from .tracing.loops import scan

__all__ = [
    "Fit",
    "Problem",
    "Result",
    "Status",
    "Study",
    "Sweep",
    "__version__",
    "bench",
    "fit",
    "load",
    "minimize",
    "multistart",
    "problem",
    "rule",
    "scan",
    "scipy_method",
    "value_and_grad",
]
