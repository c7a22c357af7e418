"""How a lane ended."""

from enum import IntEnum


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
