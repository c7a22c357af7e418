"""What to say of a keyword that a function does not take."""

import functools
import inspect
from collections.abc import Callable
from typing import ParamSpec, TypeVar

from ..solving.request import unknown_option
from ..tracing.recording import outside_trace

Arguments = ParamSpec("Arguments")
Outcome = TypeVar("Outcome")

# What curve_fit takes besides, and why it is not needed.
_OF_SCIPY = dict.fromkeys(("ftol", "xtol", "max_nfev"), "the default stop suits any units, and maxiter limits the work")
_OF_SCIPY |= dict.fromkeys(("epsfcn", "diff_step"), "differences choose their own steps")
_OF_SCIPY |= dict.fromkeys(("check_finite", "nan_policy"), "NaN points are always left out")
_OF_SCIPY["full_output"] = "the result holds everything"


def with_hints(function: Callable[Arguments, Outcome]) -> Callable[Arguments, Outcome]:
    """Wraps an entry point: it explains unknown keywords, and runs apart from any trace that it is called in."""
    known, own = inspect.signature(function).parameters, function.__name__

    @functools.wraps(function)
    def call(*args: Arguments.args, **keywords: Arguments.kwargs) -> Outcome:
        for name in (name for name in keywords if name not in known):
            if name == "x0":
                raise TypeError(f"{own} has no x0; give {'p0' if 'p0' in known else 'starts'}")
            if name in _OF_SCIPY and "p0" in known:
                raise TypeError(f"{own} has no {name}; leave it out, since {_OF_SCIPY[name]}")
            raise unknown_option(name, known, own)
        with outside_trace():
            return function(*args, **keywords)

    return call
