"""How a lane ended."""

from enum import IntEnum
from typing import Any


class Status(IntEnum):
    CONVERGED = 0
    MAXITER = 1
    MAXFEV = 2
    PRECISION_LIMIT = 3
    NON_FINITE = 4
    UNBOUNDED = 5
    STOPPED = 6
    UNDETERMINED = 7
    INDEFINITE = 8

    @property
    def message(self) -> str:
        return _MESSAGES[self]

    # CuPy takes no subclass of int as a scalar. Through these two hooks its operators and ufuncs get a plain one.

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        return _with_plain_integers(getattr(ufunc, method), inputs, options)

    def __cupy_override_elementwise_kernel__(self, kernel: Any, *inputs: Any, **options: Any) -> Any:
        return _with_plain_integers(kernel, inputs, options)


def _with_plain_integers(function: Any, inputs: tuple[Any, ...], options: dict[str, Any]) -> Any:
    def plain(value: Any) -> Any:
        return int(value) if isinstance(value, Status) else value

    return function(*map(plain, inputs), **{name: plain(value) for name, value in options.items()})


RUNNING = -1
CODES = max(Status) + 1

_MESSAGES = {
    Status.CONVERGED: "the gradient test holds",
    Status.MAXITER: "the iteration limit was reached; raise maxiter, or precondition",
    Status.MAXFEV: "the evaluation limit was reached; raise maxfev, or precondition",
    Status.PRECISION_LIMIT: "rounding, a kink or a plateau allows no further progress",
    Status.NON_FINITE: "the value or gradient is not finite at the start, or just beyond the point returned",
    Status.UNBOUNDED: "the objective appears to fall without bound",
    Status.STOPPED: "the run was stopped early",
    Status.UNDETERMINED: "the data do not determine every parameter",
    Status.INDEFINITE: "the preconditioner is not positive definite, or gave numbers that are not finite",
}
