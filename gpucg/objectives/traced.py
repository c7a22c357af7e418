"""A traced objective: the graph of its value, and the arrays that the graph refers to."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from .. import graph
from ..graph import Node
from ..graph.derive import gradient, hessian
from ..graph.evaluate import Evaluator
from ..tracing.columns import Columns


@dataclass(frozen=True)
class Objective:
    n: int
    value: Node
    arrays: tuple[np.ndarray, ...]
    columns: Columns = field(default_factory=Columns)

    def __call__(self, x: np.ndarray, data: Sequence[np.ndarray] = ()) -> tuple[np.ndarray, np.ndarray]:
        """Values and gradients at the rows of `x`."""
        value, grad = evaluator(self.value, self.n)(x.T, self.arrays, self.columns(data, x.dtype))
        return value[0], grad.T


def variable(n: int) -> Node:
    return graph.make("x", shape=(n,))


@functools.lru_cache(maxsize=128)
def evaluator(value: Node, n: int, second_order: bool = False) -> Evaluator:
    x = variable(n)
    return Evaluator([value, gradient(value, x), *(hessian(value, x) if second_order else ())])
