"""JᵀJ in a lane: kept, multiplied, and factored as L·D·Lᵀ. A few variables make scalars of it, and more make loops."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..codegen.indices import Index
from .machine import Bank, Machine, Value, dot
from .searches import larger
from .symmetric import Rows, Triangle

NORMAL = "normal"  # the port by which the host gives its rows, and then its diagonal
MOST_UNROLLED = 8
MOST_TRACED = 32  # each entry is a sum of its own in the kernel


class Shift(NamedTuple):
    """What is factored: `JᵀJ + diag(extra) + learnt·S`, among the variables that are not `out`."""

    extra: Value = None
    learnt: Value = None
    out: Value = None


def _pivot(machine: Machine, found: Value, diagonal: Value) -> Value:
    """None is lost in its diagonal's rounding, nor zero for a variable that f ignores."""
    return larger(abs(found), 4 * machine.param("epsilon") * abs(diagonal) + machine.param("tiny"))


class Normal:
    """Beside the `kept` JᵀJ it has S, the further curvature that has been `learnt` from trials."""

    kept: Rows | Triangle
    learnt: Rows | Triangle

    def __init__(self, machine: Machine, given: bool) -> None:
        self.m, self.port = machine, machine.port(NORMAL) if given else None
        self.product, self.further = (machine.aside(name, 1)[Index()] for name in ("product", "further"))

    def latest(self, i: int, j: int) -> Value:
        """An entry from the evaluation of this step."""
        return self.m.element(self.port[Index(i)], Index(j)) if self.port else self.m.hessian(max(i, j), min(i, j))

    def latest_diagonal(self) -> Value:
        if self.port:
            return self.port[Index(self.m.n)]
        self.m.assemble(self.product, [self.latest(k, k) for k in range(self.m.n)])
        return self.product

    def keep(self) -> None:
        """Take over the latest."""
        raise NotImplementedError

    def times(self, vector: Value) -> Value:
        """By JᵀJ + S."""
        self.kept.write(self.product, self.kept.times(self.kept.read(vector)))
        self.learnt.write(self.further, self.learnt.times(self.learnt.read(vector)))
        return self.product + self.further

    def learn(self, weight: Value, vector: Value) -> None:
        own = self.learnt.read(vector)
        self.learnt.add_outer(1, own * (0.5 * weight), own, None, None)

    def factor(self, shift: Shift) -> Callable[[Value, Value], None]:
        """Gives a function of a target and a right side, which sets the first to the solution for the second."""
        raise NotImplementedError

    def invert(self, out: Value, target: Bank, diagonal: Value) -> None:
        """Writes the inverse of JᵀJ among the variables that are not `out`, and its diagonal."""
        m, solve = self.m, self.factor(Shift(out=out))
        m.sweep((diagonal, 0))
        with m.repeat(m.n) as k:
            unit = m.position() == m.position(k)
            solve(self.product, 1.0 * unit)
            m.sweep((target[k], self.product), (diagonal, np.where(unit, self.product, diagonal)))


class Unrolled(Normal):
    kept: Triangle
    learnt: Triangle

    def __init__(self, machine: Machine, given: bool) -> None:
        super().__init__(machine, given)
        self.kept, self.learnt = Triangle(machine), Triangle(machine, "s")

    def keep(self) -> None:
        for name, (i, j) in self.kept.entries.items():
            setattr(self.m.state, name, self.latest(i, j))

    def factor(self, shift: Shift) -> Callable[[Value, Value], None]:
        solve = self._factor(shift)
        return lambda target, right: self.m.assemble(target, solve(self.kept.read(right)))

    def invert(self, out: Value, target: Bank, diagonal: Value) -> None:
        m, solve = self.m, self._factor(Shift(out=out))
        rows = [solve([float(i == k) for i in range(m.n)]) for k in range(m.n)]
        for k, row in enumerate(rows):
            m.assemble(target[Index(k)], row)
        m.assemble(diagonal, [row[k] for k, row in enumerate(rows)])

    def _factor(self, shift: Shift) -> Callable[[list[Value]], list[Value]]:
        m, n = self.m, self.m.n
        extra, out = (None if own is None else self.kept.read(own) for own in (shift.extra, shift.out))
        rest = {(i, j): getattr(m.state, name) for name, (i, j) in self.kept.entries.items()}
        if shift.learnt is not None:
            rest = {at: rest[at] + shift.learnt * getattr(m.state, name) for name, at in self.learnt.entries.items()}
        if extra:
            rest |= {(k, k): rest[k, k] + extra[k] for k in range(n)}
        if out:
            rest = {(i, j): np.where(out[i] | out[j], float(i == j), entry) for (i, j), entry in rest.items()}
        diagonal, inverses, factors = [rest[k, k] for k in range(n)], [], {}
        for j in range(n):
            inverses.append(1 / _pivot(m, rest[j, j], diagonal[j]))
            for i in range(j + 1, n):
                factors[i, j] = rest[i, j] * inverses[j]
                for k in range(j + 1, i + 1):
                    rest[i, k] = rest[i, k] - factors[i, j] * rest[k, j]

        def solve(right: list[Value]) -> list[Value]:
            z = [np.where(own, 0, value) for own, value in zip(out, right, strict=True)] if out else list(right)
            for (i, j), factor in factors.items():
                z[i] = z[i] - factor * z[j]
            z = [value * inverse for value, inverse in zip(z, inverses, strict=True)]
            for i, j in sorted(factors, reverse=True):
                z[j] = z[j] - factors[i, j] * z[i]
            return z

        return solve


class Looped(Normal):
    kept: Rows
    learnt: Rows

    def __init__(self, machine: Machine, given: bool) -> None:
        super().__init__(machine, given)
        self.kept = Rows(machine, machine.aside("JJ", machine.n), self.product)
        self.learnt = Rows(machine, machine.aside("S", machine.n), self.further)
        self.factors = machine.aside("L", machine.n)  # row k holds column k of L, below its diagonal
        self.pivots, self.column = (machine.aside(name, 1)[Index()] for name in ("pivots", "column"))

    def keep(self) -> None:
        if self.port:
            return self.kept.take(self.port)
        for i in range(self.m.n):
            self.m.assemble(self.kept.rows[Index(i)], [self.latest(i, j) for j in range(self.m.n)])
        return None

    def factor(self, shift: Shift) -> Callable[[Value, Value], None]:
        m, rows, pivots, column = self.m, self.factors, self.pivots, self.column
        with m.repeat(m.n) as k:
            row, own = self.kept.rows[k], m.position() == m.position(k)
            if shift.learnt is not None:
                row = row + shift.learnt * self.learnt.rows[k]
            if shift.extra is not None:
                row = row + np.where(own, shift.extra, 0)
            if shift.out is not None:
                row = np.where(shift.out | m.element(shift.out, k), 1.0 * own, row)
            m.sweep((rows[k], row), (pivots, np.where(own, row, pivots)))
        with m.repeat(m.n) as k:
            pivot = m.fixed(_pivot(m, m.element(rows[k], k), m.element(pivots, k)))
            below = np.where(m.position() > m.position(k), rows[k], 0)
            own = m.position() == m.position(k)
            m.sweep((column, below), (rows[k], below * (1 / pivot)), (pivots, np.where(own, pivot, pivots)))
            with m.repeat(m.n) as i:
                m.sweep((rows[i], rows[i] - m.element(column, i) * (column * (1 / pivot))))

        def solve(target: Value, right: Value) -> None:
            m.sweep((target, right if shift.out is None else np.where(shift.out, 0, right)))
            with m.repeat(m.n) as k:
                m.sweep((target, target - m.element(target, k) * rows[k]))
            m.sweep((target, target / pivots))
            with m.repeat(m.n, reverse=True) as k:
                later = m.sweep(total=dot(rows[k], target))["total"]
                m.sweep((target, np.where(m.position() == m.position(k), target - later, target)))

        return solve
