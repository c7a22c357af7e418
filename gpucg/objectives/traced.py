"""A traced objective: the graph of its value, and the arrays that the graph refers to."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from .. import graph
from ..base.caches import cached
from ..graph import Node
from ..graph.derive import gradient, hessian
from ..graph.evaluate import Evaluator
from ..graph.squares import Terms, normal_equations, squares_in
from ..tracing.columns import Columns

Curvature = Literal["hessian", "gauss-newton"] | None
Roots = tuple[Node, ...]  # the value, the gradient, and the curvature's lower triangle, row by row


@dataclass(frozen=True)
class Objective:
    n: int
    value: Node
    arrays: tuple[np.ndarray, ...]
    columns: Columns = field(default_factory=Columns)
    loss: Terms | None = None  # of a fit

    def __call__(self, x: np.ndarray, data: Sequence[np.ndarray] = ()) -> tuple[np.ndarray, np.ndarray]:
        """Values and gradients at the rows of `x`."""
        value, grad = evaluator(self.roots())(x.T, self.arrays, self.columns(data, x.dtype))
        return value[0], grad.T

    @property
    def terms(self) -> tuple[Terms, ...]:
        """What Gauss and Newton's curvature is made of; none if the value is not of that form."""
        return (self.loss,) if self.loss else squares_in(self.value, variable(self.n))

    def roots(self, curvature: Curvature = None) -> Roots:
        return _roots(self.value, self.n, curvature == "hessian", self.terms if curvature == "gauss-newton" else ())


def variable(n: int) -> Node:
    return graph.make("x", shape=(n,))


@cached
def _roots(value: Node, n: int, second_order: bool, terms: tuple[Terms, ...]) -> Roots:
    x = variable(n)
    if terms:
        return normal_equations(value, terms, x)
    return (*_roots(value, n, False, ()), *hessian(value, x)) if second_order else (value, gradient(value, x))


@cached
def evaluator(roots: Roots) -> Evaluator:
    return Evaluator(roots)
