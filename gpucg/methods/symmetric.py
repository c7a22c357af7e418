"""Two ways to keep a symmetric n × n matrix in a lane, with the same few operations."""

from typing import Any

import numpy as np

from ..codegen.indices import Index
from .machine import Bank, Machine, Value, dot, fma


class Rows:
    """As n vectors, which passes go through. Its vectors are the machine's own."""

    def __init__(self, machine: Machine, rows: Bank, work: Value) -> None:
        self.machine, self.rows, self.work = machine, rows, work

    def read(self, vector: Value) -> Value:
        return vector

    def write(self, into: Value, vector: Value) -> None:
        self.machine.sweep((into, vector))

    def dot(self, a: Value, b: Value) -> Value:
        return self.machine.sweep(total=dot(a, b))["total"]

    def fill(self, diagonal: Value) -> None:
        m = self.machine
        with m.repeat(m.n) as k:
            m.sweep((self.rows[k], np.where(m.position() == m.position(k), diagonal, 0)))

    def times(self, vector: Value) -> Value:
        m = self.machine
        m.sweep((self.work, 0))
        with m.repeat(m.n) as k:  # the rows serve as the columns
            m.sweep((self.work, self.work + m.element(vector, k) * self.rows[k]))
        return self.work

    def take(self, source: Bank) -> None:
        with self.machine.repeat(self.machine.n) as k:
            self.machine.sweep((self.rows[k], source[k]))

    def give(self, target: Bank, scale: Value, factor: Value) -> None:
        """`factor` times the matrix, with its rows and columns multiplied by `scale`."""
        m = self.machine
        with m.repeat(m.n) as k:
            m.sweep((target[k], factor * m.element(scale, k) * scale * self.rows[k]))

    def add_square(self, weight: Value, vector: Value) -> None:
        m = self.machine
        with m.repeat(m.n) as k:
            m.sweep((self.rows[k], self.rows[k] + weight * m.element(vector, k) * vector))

    def held(self, vector: Value) -> Value:
        self.write(self.work, vector)
        return self.work

    def add_outer(self, scale: Value, u: Value, s: Value, vector: Value, into: Value) -> None:
        m = self.machine
        if into is not None:
            m.sweep((into, 0))
        with m.repeat(m.n) as k:
            row = scale * self.rows[k] + m.element(u, k) * s + m.element(s, k) * u
            m.sweep((self.rows[k], row), *([] if into is None else [(into, into + m.element(vector, k) * row)]))


class Triangle:
    """As the scalars of one triangle: half the work, and no loops. Its vectors are arrays of scalars."""

    MOST = 12

    def __init__(self, machine: Machine, letter: str = "h") -> None:
        self.machine, self.letter = machine, letter
        self.entries = {f"{letter}{i}_{j}": (i, j) for i in range(machine.n) for j in range(i + 1)}

    def read(self, vector: Value) -> Any:
        return _Scalars([self.machine.element(vector, Index(i)) for i in range(self.machine.n)])

    def write(self, into: Value, vector: Any) -> None:
        self.machine.assemble(into, vector)

    def dot(self, a: Any, b: Any) -> Value:
        return sum(u * v for u, v in zip(a, b, strict=True))

    def fill(self, diagonal: Value) -> None:
        for name, (i, j) in self.entries.items():
            setattr(self.machine.state, name, diagonal if i == j else 0)

    def times(self, vector: Any) -> Any:
        product = _Scalars([0] * len(vector))
        for name, (i, j) in self.entries.items():
            self._gather(product, getattr(self.machine.state, name), i, j, vector)
        return product

    def take(self, source: Bank) -> None:
        for name, (i, j) in self.entries.items():
            setattr(self.machine.state, name, self.machine.element(source[Index(i)], Index(j)))

    def give(self, target: Bank, scale: Value, factor: Value) -> None:
        m, scales = self.machine, self.read(scale)
        for i, own in enumerate(scales):
            row = (getattr(m.state, f"{self.letter}{max(i, j)}_{min(i, j)}") for j in range(m.n))
            m.assemble(
                target[Index(i)], [factor * own * other * entry for other, entry in zip(scales, row, strict=True)]
            )

    def held(self, vector: Any) -> Any:
        return vector

    def add_outer(self, scale: Value, u: Any, s: Any, vector: Value, into: Value) -> None:
        m, product = self.machine, _Scalars([0] * len(u))
        vector = None if into is None else self.read(vector)
        for name, (i, j) in self.entries.items():
            entry = fma(u[i], s[j], fma(s[i], u[j], scale * m.reread(name)))
            setattr(m.state, name, entry)
            if into is not None:
                self._gather(product, entry, i, j, vector)
        if into is not None:
            self.write(into, product)

    def _gather(self, product: Any, entry: Value, i: int, j: int, vector: Any) -> None:
        """Each sum is fixed at once, so that an entry need not wait in a register."""
        for a, b in {(i, j), (j, i)}:
            product[a] = self.machine.fixed(product[a] + entry * vector[b])


class _Scalars(list[Value]):
    def __mul__(self, factor: Value) -> "_Scalars":  # type: ignore[override]
        return _Scalars(value * factor for value in self)

    def __sub__(self, other: "_Scalars") -> "_Scalars":
        return _Scalars(a - b for a, b in zip(self, other, strict=True))
