"""A lane that only evaluates, so that any back end can give gradients. It ends with the gradient in the place of x."""

from ..base.status import RUNNING, Status
from .machine import Machine


class Once:
    def __init__(self, n: int) -> None:
        self.m = Machine(n)
        self.x, self.g = map(self.m.vector, ("x", "g"))

    def begin(self) -> None:
        s = self.m.state
        s.status, s.nit, s.nfev, s.best_f, s.best_norm = RUNNING, 0, 1, 0, 0

    def step(self) -> None:
        self.m.state.best_f = self.m.evaluate(self.x, self.g, False, None)["f"]
        self.m.state.status = Status.CONVERGED

    def settle(self) -> None:
        self.m.sweep((self.x, self.g))
