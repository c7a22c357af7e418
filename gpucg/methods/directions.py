"""How each kind of method makes its next direction."""

from collections.abc import Callable, Mapping
from dataclasses import fields
from typing import Any, Protocol

import numpy as np

from . import products
from .machine import Bank, Machine, Value, dot
from .matrices import Dense, Identity, Matrix, SampledPairs
from .newton import Newton
from .recipe import Recipe
from .rule import Rule, Step, Vectors


class Direction(Protocol):
    def forget(self) -> None:
        """Called whenever the lane turns to steepest descent, the start included."""

    def propose(self, step: Step, v: Vectors, restart: Value, scale: Value) -> Value:
        """The next direction as a vector expression: `−scale·g` where `restart` holds."""


class Coefficients:
    """A rule that needs only the step's inner products."""

    def __init__(self, machine: Machine, rule: Rule) -> None:
        self.rule = rule
        self.options = {name: machine.param(f"option {name}") for name in rule.defaults}

    def forget(self) -> None:
        pass

    def has_two_terms(self) -> bool:
        products = {field.name: Machine.param(field.name) for field in fields(Step)}
        return _is_zero(self.rule.coefficients(Step(**products), self.options)[2])

    def coefficients(self, step: Step, restart: Value, scale: Value) -> tuple[Value, Value, Value]:
        """Those of g, d and y; None for a term that the rule does not have."""
        a, b, c = self.rule.coefficients(step, self.options)
        b, c = (None if _is_zero(own) else np.where(restart, 0, own) for own in (b, c))
        return np.where(restart, -scale, a), b, c

    def propose(self, step: Step, v: Vectors, restart: Value, scale: Value) -> Value:
        terms = zip(self.coefficients(step, restart, scale), (v.z, v.d, v.w), strict=True)
        return sum(coefficient * vector for coefficient, vector in terms if coefficient is not None)


def _is_zero(coefficient: Value) -> bool:
    return isinstance(coefficient, int | float) and coefficient == 0


class QuasiNewton:
    """d⁺ = −H⁺·g."""

    def __init__(self, product: products.Product) -> None:
        self.product = product
        self.dense: products.Direct | products.Lagging | None = None
        if isinstance(product, products.Direct | products.Lagging) and isinstance(product.matrix, Dense):
            self.dense = product

    def report(self, target: Bank, scale: Value, per_level: Value) -> None:
        """What it knows of the inverse Hessian, in the user's units."""
        assert isinstance(self.product, products.Direct)
        self.product.matrix.report(target, scale, per_level)

    def forget(self) -> None:
        self.product.clear()

    def propose(self, step: Step, v: Vectors, restart: Value, scale: Value) -> Value:
        return -np.where(restart, scale * v.z, self.product.after(step, v, ~restart))


class PowellBeale:
    """d⁺ = −z + (y·z/dy)·d + (y_t·z/d_t·y_t)·d_t, with z = H·g from before the newest pair."""

    def __init__(self, machine: Machine, matrix: Matrix) -> None:
        self.machine, self.matrix = machine, matrix
        self.has_memory = not isinstance(matrix, Identity)

    def forget(self) -> None:
        self.matrix.clear()
        state = self.machine.state
        state.since_beale, state.since_reset = np.inf, 0

    def propose(self, step: Step, v: Vectors, restart: Value, scale: Value) -> Value:
        m, state = self.machine, self.machine.state
        z, saved_d, saved_y = m.vector("z"), m.vector("dt"), m.vector("yt")
        with m.when(~restart):
            if self.has_memory:
                state.since_reset = state.since_reset + 1
                with m.when(state.since_reset == m.param("option reset")):
                    self.matrix.clear()
                    state.since_reset = 0
            self.matrix.apply(v.z, z)
            sums = m.sweep(zg=dot(z, v.g), zg0=dot(z, v.g0), yz=dot(v.y, z), ytz=dot(saved_y, z), dtg=dot(saved_d, v.g))
            zg, beta, gamma = sums["zg"], sums["yz"] / step.dy, sums["ytz"] / state.saved_dy
            slope = beta * step.dg + gamma * sums["dtg"] - zg
            state.since_beale = state.since_beale + 1
            sound = (abs(sums["zg0"]) < 0.2 * zg) & (slope >= -1.2 * zg) & (slope <= -0.8 * zg)
            keep = sound & (state.since_beale < m.param("n"))
            m.sweep((z, beta * v.d - z + np.where(keep, gamma * saved_d, 0)))
            with m.when(~keep):
                m.sweep((saved_d, v.d), (saved_y, v.y))
                state.saved_dy, state.since_beale = step.dy, 0
            self.matrix.update(step, step.alpha * v.d, v.y)
        return np.where(restart, -scale * v.z, z)


def direction(machine: Machine, recipe: Recipe) -> Direction:
    rule = recipe.rule
    return rule.function(machine, recipe) if rule.memory else Coefficients(machine, rule)  # type: ignore[no-any-return]


def _method(
    name: str, build: Callable[[Machine, Recipe], Direction], formula: str, source: str, **options: Any
) -> Rule:
    limits: Mapping[str, tuple[float, float]] = {"m": (1, 100_000), "reset": (0, 2**24)}
    return Rule(name, build, formula, source, options, limits, memory=True, unit_step=name.endswith("bfgs"))


_SAMPLING = "Al-Bayati and Hassen"
WITH_MEMORY = [
    _method("pb", lambda m, _: PowellBeale(m, Identity(m)), "−g + (yg/dy)·d + (y_t·g/d_t·y_t)·d_t", "Beale; Powell"),
    _method("ppb", lambda m, _: PowellBeale(m, Dense(m)), "pb on H·g, with the dense BFGS H", _SAMPLING, reset=0),
    _method(
        "sampled-pb",
        lambda m, recipe: PowellBeale(m, SampledPairs(m, recipe.pairs)),
        "pb on H·g, with a self-scaled H from m sampled pairs",
        f"{_SAMPLING}; sampling by Morales and Nocedal",
        m=9,
        reset=0,
    ),
    _method(
        "bfgs",
        lambda m, recipe: QuasiNewton(products.dense(m, recipe)),
        "−H·g, H dense",
        "Broyden, Fletcher, Goldfarb and Shanno",
    ),
    _method(
        "ssbfgs",
        lambda m, recipe: QuasiNewton(products.dense(m, recipe, growing=True)),
        "bfgs, with H scaled by max(1, sy/y·Hy) before each update",
        "Oren and Luenberger; Al-Baali",
    ),
    _method(
        "lbfgs",
        lambda m, recipe: QuasiNewton(products.limited(m, recipe)),
        "−H·g, H from the last m pairs",
        "Nocedal",
        m=9,
    ),
    Rule(
        "newton",
        Newton,
        "−H⁻¹·g, with the traced Hessian H made positive definite",
        "Gill and Murray",
        memory=True,
        unit_step=True,
        second_order=True,
    ),
    Rule(
        "lm",
        lambda *_: None,  # marquardt.py has all of it
        "−(JᵀJ + λ·D)⁻¹·g, for a sum of squares",
        "Levenberg; Marquardt; Nielsen",
        memory=True,
        unit_step=True,
        gauss_newton=True,
    ),
]
DENSE = {"bfgs": "lbfgs", "ssbfgs": "lbfgs", "ppb": "sampled-pb"}  # and what to use where the matrix does not fit
OWN_METRIC = (*DENSE, "sampled-pb", "newton", "lm")  # these take no preconditioner
