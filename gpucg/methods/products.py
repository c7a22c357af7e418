"""H⁺·g after each pair, for the quasi-Newton methods, in as few passes over memory as each H allows."""

from typing import Any, Protocol

import numpy as np

from ..base.box import OPEN
from ..codegen.indices import Index
from .machine import Bank, Machine, Value, dot, fma
from .matrices import Dense, Pairs, is_usable
from .recipe import Recipe
from .rule import Step, Vectors
from .symmetric import Rows

Key = tuple[Any, ...]  # an inner product's name, and the pairs that it is of


class Product(Protocol):
    def clear(self) -> None:
        """H = I."""

    def after(self, step: Step, v: Vectors, wanted: Value) -> Value:
        """Take in the step's pair, and give H·g as a vector expression; both only where `wanted` holds."""


def _is_plain(recipe: Recipe) -> bool:
    """The forms that save passes need g0 to be the last step's g, and do not hold H as it stands."""
    return recipe.bounds == OPEN and not recipe.preconditioner and not recipe.reports


def dense(machine: Machine, recipe: Recipe, growing: bool = False) -> Product:
    matrix = Dense(machine, scaled=True, growing=growing)
    return Lagging(matrix, matrix.store) if isinstance(matrix.store, Rows) and _is_plain(recipe) else Direct(matrix)


def limited(machine: Machine, recipe: Recipe) -> Product:
    if recipe.pairs <= _FewPairs.MOST and _is_plain(recipe):
        return _FewPairs(machine, recipe.pairs)
    return Direct(Pairs(machine, recipe.pairs, bool(recipe.preconditioner)))


class Direct:
    def __init__(self, matrix: Dense | Pairs) -> None:
        self.matrix, self.z, self.clear = matrix, matrix.machine.vector("z"), matrix.clear

    def adopt(self, inverse: Bank, g: Value) -> None:
        assert isinstance(self.matrix, Dense)
        self.matrix.adopt(inverse)

    def after(self, step: Step, v: Vectors, wanted: Value) -> Value:
        m = self.matrix.machine
        with m.when(wanted):
            if isinstance(self.matrix, Dense):
                self.matrix.update(step, step.alpha * v.d, v.y, v.g, self.z)
            else:
                with m.when(True if self.matrix.w is None else np.logical_not(v.changed)):
                    self.matrix.update(step, step.alpha * v.d, v.y, v.w)
                self.matrix.apply(v.g, self.z, v.z)
        return self.z


class Lagging:
    """A dense H that is visited once in a step. H·y is H·g less the last step's H·g0, and the update
    that follows from it waits for the next visit.
    """

    def __init__(self, matrix: Dense, store: Rows) -> None:
        self.matrix, self.store, self.clear = matrix, store, matrix.clear

    def adopt(self, inverse: Bank, g: Value) -> None:
        """H = `inverse`, where the gradient is `g`."""
        m = self.matrix.machine
        self.matrix.adopt(inverse)
        m.sweep((m.vector("z"), self.store.times(g)))
        m.sweep((m.vector("u"), 0), (m.vector("s"), 0))
        m.state.growth = 1

    def after(self, step: Step, v: Vectors, wanted: Value) -> Value:
        m, usable = self.matrix.machine, is_usable(step)
        z, Hg, u, s = map(m.vector, ("z", "w", "u", "s"))
        with m.when(wanted):
            with m.when(m.state.empty):
                self.store.fill(diagonal := np.where(usable, step.sy / step.yy, 1))
                m.sweep((z, diagonal * v.g0), (u, 0), (s, 0))
                m.state.empty, m.state.growth = ~usable, 1
            self.store.add_outer(m.state.growth, u, s, v.g, Hg)
            tau, of_s, of_Hy = self.matrix.weights(step, m.sweep(yHy=dot(v.y, Hg - z))["yHy"])
            new = v.d * (step.alpha * of_s) - (Hg - z) * of_Hy
            ug = m.sweep((u, new), (s, step.alpha * v.d), ug=dot(new, v.g))["ug"]
            m.sweep((z, tau * Hg + step.sg * u + ug * s))
            m.state.growth = tau
        return z


class _FewPairs:
    """The two-loop recursion on the pairs' inner products (Chen, Wang and Zhou), so that a step reads each pair twice.

    Pairs are kept oldest first. An empty one is all zeros.
    """

    MOST = 6  # the products are scalars, and grow as the square

    def __init__(self, machine: Machine, size: int) -> None:
        self.machine, self.rows = machine, range(size)
        self.s, self.y = ([bank[Index(k)] for k in self.rows] for bank in (machine.bank(name, size) for name in "SY"))
        self.names: list[Key] = [(name, i) for name in ("rho", "sg", "yg") for i in self.rows]
        self.names += [(name, i, j) for name in ("sy", "yy") for j in self.rows for i in range(j + (name == "yy"))]

    def _read(self) -> dict[Key, Value]:
        return {key: getattr(self.machine.state, _state_name(key)) for key in self.names}

    def _write(self, values: dict[Key, Value]) -> None:
        for key, value in values.items():
            setattr(self.machine.state, _state_name(key), value)

    def clear(self) -> None:
        self.machine.sweep(*((row, 0) for row in self.s + self.y))
        self.machine.state.diagonal = 1
        self._write(dict.fromkeys(self.names, 0))

    def after(self, step: Step, v: Vectors, wanted: Value) -> Value:
        m, last, old = self.machine, self.rows[-1], self._read()
        rows: dict[Key, Value] = {
            (name, k): row for name, own in (("sg", self.s), ("yg", self.y)) for k, row in enumerate(own)
        }
        sums = m.sweep(**{_state_name(key): dot(row, v.g) for key, row in rows.items()})
        self._write(now := {key: sums[_state_name(key)] for key in rows})
        with m.when(wanted & is_usable(step)):
            for bank in (self.s, self.y):
                for k in range(last):
                    m.move(bank[k], bank[k + 1])
            m.sweep((self.s[last], step.alpha * v.d), (self.y[last], v.y))
            new = {(key[0], *(k - 1 for k in key[1:])): value for key, value in (old | now).items() if 0 not in key}
            for name in "sy":  # a product with y is the change in that with g
                new |= {(f"{name}y", k - 1, last): now[f"{name}g", k] - old[f"{name}g", k] for k in self.rows[1:]}
            new |= {
                ("rho", last): 1 / step.sy,
                ("sg", last): step.sg,
                ("yg", last): step.yg,
                ("yy", last, last): step.yy,
            }
            self._write(new)
            m.state.diagonal = step.sy / step.yy
        return self._two_loops(self._read(), m.state.diagonal, v.g)

    def _two_loops(self, known: dict[Key, Value], diagonal: Value, g: Value) -> Value:
        of_y: dict[int, Value] = {}
        of_s: dict[int, Value] = {}
        for i in reversed(self.rows):
            of_y[i] = known["rho", i] * (known["sg", i] - sum(a * known["sy", i, j] for j, a in of_y.items()))
        for i in self.rows:
            yq = known["yg", i] - sum(a * known["yy", min(i, j), max(i, j)] for j, a in of_y.items())
            of_s[i] = of_y[i] - known["rho", i] * (diagonal * yq + sum(b * known["sy", j, i] for j, b in of_s.items()))
        with_y, with_s = diagonal * g, of_s[0] * self.s[0]
        for k in self.rows:
            with_y = fma(-diagonal * of_y[k], self.y[k], with_y)
            with_s = fma(of_s[k], self.s[k], with_s) if k else with_s
        return with_y + with_s


def _state_name(key: Key) -> str:
    return "_".join(map(str, key))
