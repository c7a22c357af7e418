"""Newton's direction from the traced Hessian, for a few variables."""

from functools import reduce

import numpy as np

from ..codegen.indices import Index
from .machine import Machine, Value
from .recipe import Recipe
from .rule import Step, Vectors
from .searches import larger

MOST_VARIABLES = 8  # the Hessian and its factors are unrolled to scalars


class Newton:
    """d⁺ = −(H + E)⁻¹·g, by Gill and Murray's modified L·D·Lᵀ.

    E is diagonal, and zero where H is safely positive definite. Elsewhere the pivots are made
    positive, so the direction goes downhill, and away from a saddle.
    """

    def __init__(self, machine: Machine, recipe: Recipe) -> None:
        self.machine, self.z = machine, machine.vector("z")
        # The longest step, times epsilon. A lane's own units come from its start, which it may leave far behind.
        self.reach = float(np.finfo(recipe.dtype).max) ** 0.2 if recipe.scale_free else 1
        self.diagonal: list[Value] = []  # of the last H

    def forget(self) -> None:
        pass

    def propose(self, step: Step, v: Vectors, restart: Value, scale: Value) -> Value:
        return -np.where(restart, scale * v.g, self.z)

    def solve(self, g: Value, unit: Value, per_level: Value, held: Value) -> None:
        """Sets z to (H + E)⁻¹·g, in the lane's units and among the variables that are not `held`."""
        m, n = self.machine, self.machine.n
        z, units = ([m.element(vector, Index(i)) for i in range(n)] for vector in (g, unit))
        rest = {(i, j): m.hessian(i, j) * (units[i] * per_level) * units[j] for i in range(n) for j in range(i + 1)}
        if held is not None:
            out = [m.element(held, Index(i)) for i in range(n)]
            rest = {(i, j): np.where(out[i] | out[j], 0, entry) for (i, j), entry in rest.items()}
        self.diagonal = [rest[j, j] for j in range(n)]
        # No pivot is lost in its diagonal's rounding, nor zero for a variable that f ignores.
        slopes = [abs(slope) * (1 / self.reach) for slope in z]
        least = [m.param("epsilon") * (16 * abs(rest[j, j]) + slopes[j]) + m.param("tiny") for j in range(n)]
        largest = reduce(larger, map(abs, rest.values()))
        factors = {}
        for j in range(n):
            pivot, below = larger(abs(rest[j, j]), least[j]), range(j + 1, n)
            if below:  # this bounds the factors where H is indefinite
                column = reduce(larger, (abs(rest[i, j]) for i in below))
                raised = column * column > pivot * largest
                inverse = np.where(raised, largest, 1) / np.where(raised, column * column, pivot)
            else:
                inverse = 1 / pivot
            for i in below:
                factors[i, j] = rest[i, j] * inverse
                z[i] = z[i] - factors[i, j] * z[j]
                for k in range(j + 1, i + 1):
                    rest[i, k] = rest[i, k] - factors[i, j] * rest[k, j]
            z[j] = z[j] * inverse
        for i, j in sorted(factors, reverse=True):
            z[j] = z[j] - factors[i, j] * z[i]
        m.assemble(self.z, z)
