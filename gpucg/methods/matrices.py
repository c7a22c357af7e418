"""Approximations H of the inverse Hessian, built from the pairs (s, y) of accepted steps."""

from typing import Protocol

import numpy as np

from ..codegen.indices import Index
from .machine import Bank, Machine, Value, dot
from .rule import Step
from .symmetric import Rows, Triangle


class Matrix(Protocol):
    def clear(self) -> None:
        """H = I."""

    def apply(self, vector: Value, into: Value) -> None:
        """into = H·vector."""

    def update(self, step: Step, s: Value, y: Value) -> None:
        """Take in a pair. One whose sy is not positive is skipped."""


def is_usable(step: Step) -> Value:
    return (step.sy > 0) & (1 / step.sy < np.inf) & (step.yy < np.inf)


class Identity:
    def __init__(self, machine: Machine) -> None:
        self.machine = machine

    def clear(self) -> None:
        pass

    def apply(self, vector: Value, into: Value) -> None:
        self.machine.sweep((into, vector))

    def update(self, step: Step, s: Value, y: Value) -> None:
        pass


class Dense:
    """The BFGS matrix of every pair.

    With `scaled`, the first pair scales I by sy/yy. With `growing`, H is scaled up by sy/yHy before
    each update where that exceeds 1 (Al-Baali), since BFGS is slow to correct an H that is too small.
    """

    def __init__(self, machine: Machine, scaled: bool = False, growing: bool = False) -> None:
        self.machine, self.scaled, self.growing = machine, scaled, growing
        self.store = (
            Triangle(machine)
            if machine.n <= Triangle.MOST
            else Rows(machine, machine.bank("H", machine.n), machine.vector("u"))
        )

    def clear(self) -> None:
        self.machine.state.empty = True

    def adopt(self, inverse: Bank) -> None:
        self.store.take(inverse)
        self.machine.state.empty = False

    def report(self, target: Bank, scale: Value, per_level: Value) -> None:
        with self.machine.when((self.machine.state.empty != 0) | (self.machine.state.nit < 1)):
            self.store.fill(1)
        self.store.give(target, scale, per_level)

    def apply(self, vector: Value, into: Value) -> None:
        with self.machine.when(self.machine.state.empty):
            self.store.fill(1)
        self.store.write(into, self.store.times(self.store.read(vector)))

    def update(self, step: Step, s: Value, y: Value, vector: Value = None, into: Value = None) -> None:
        """H = τ·H + u·sᵀ + s·uᵀ and, in the same visit to each element, into = H·vector."""
        m, store, usable = self.machine, self.store, is_usable(step)
        with m.when(m.state.empty):
            store.fill(np.where(usable, step.sy / step.yy, 1) if self.scaled else 1)
            m.state.empty = ~usable
        s, y = store.read(s), store.read(y)
        Hy = store.times(y)
        tau, of_s, of_Hy = self.weights(step, store.dot(y, Hy))
        store.add_outer(tau, store.held(s * of_s - Hy * of_Hy), s, vector, into)

    def weights(self, step: Step, yHy: Value) -> tuple[Value, Value, Value]:
        """τ, and the multiples of s and of −H·y that make u."""
        usable = is_usable(step)
        rho = np.where(usable, 1 / step.sy, 0)
        tau = np.where(usable & (step.sy > yHy), step.sy / yHy, 1) if self.growing else 1
        return tau, rho * (1 + rho * tau * yHy) / 2, rho * tau


class Pairs:
    """H from the newest `size` pairs by the two-loop recursion, on I scaled by the newest sy/yy.

    Pairs are kept oldest first and end at the last row. An empty row has rho = 0. With a preconditioner P in place of
    I, each y is kept with P·y, so that P is applied only to the gradient.
    """

    def __init__(self, machine: Machine, size: int, preconditioned: bool = False) -> None:
        self.machine, self.size = machine, size
        self.s, self.y = machine.bank("S", size), machine.bank("Y", size)
        self.w = machine.bank("PY", size) if preconditioned else None
        self.rho, self.sigma, self.first = (machine.table(name, size) for name in ("rho", "sigma", "first"))

    def clear(self) -> None:
        self.machine.state.diagonal = 1
        with self.machine.repeat(self.size) as k:
            self.rho[k] = 0

    def apply(self, vector: Value, into: Value, z: Value = None) -> None:
        """`z` is P·vector."""
        m = self.machine
        image = into if self.w is None else m.vector("u")
        m.sweep((into, vector), *[(image, z)] * (self.w is not None))
        with m.repeat(self.size, reverse=True) as k, m.when((rho := self.rho[k]) > 0):
            self.first[k] = first = rho * m.sweep(sq=dot(self.s[k], into))["sq"]
            m.sweep((into, into - first * self.y[k]), *([] if self.w is None else [(image, image - first * self.w[k])]))
        m.sweep((into, m.state.diagonal * image))
        with m.repeat(self.size) as k, m.when((rho := self.rho[k]) > 0):
            second = rho * m.sweep(yr=dot(self.y[k], into))["yr"]
            m.sweep((into, into + (self.sigma[k] * self.first[k] - second) * self.s[k]))

    def update(self, step: Step, s: Value, y: Value, w: Value = None) -> None:
        with self.machine.when(is_usable(step)):
            self.machine.state.diagonal = step.sy / step.yy
            self._drop(0, self.size)
            self._write(self.size - 1, step, s, y, 1)
            if self.w is not None:
                self.machine.sweep((self.w[Index(self.size - 1)], w))

    def report(self, target: Bank, scale: Value, per_level: Value) -> None:
        """Each s, and then each y. Empty rows are zero."""
        m = self.machine
        with m.repeat(self.size) as k:
            used = (self.rho[k] > 0) & (m.state.nit > 0)
            s, y = np.where(used, self.s[k] * scale, 0), np.where(used, self.y[k] / (scale * per_level), 0)
            m.sweep((target[k], s), (target[k.shifted(self.size)], y))

    def _drop(self, row: Value, rows: int) -> None:
        """Close up the first `rows` rows over `row`, which frees the last of them."""
        m = self.machine
        with m.repeat(rows - 1) as k, m.when(m.position(k) >= row):
            after = k.shifted(1)
            for bank in filter(None, (self.s, self.y, self.w)):
                m.move(bank[k], bank[after])
            self.rho[k], self.sigma[k] = self.rho[after], self.sigma[after]

    def _write(self, row: int, step: Step, s: Value, y: Value, sigma: Value) -> None:
        at = Index(row)
        self.machine.sweep((self.s[at], s), (self.y[at], y))
        self.rho[at], self.sigma[at] = 1 / step.sy, sigma


class SampledPairs(Pairs):
    """Al-Bayati's self-scaled update on pairs spread over the whole run, as Morales and Nocedal do.

    With M the even part of `size`, pairs 1 … M enter. Then for c = 1, 2, … and l = 1 … M/2, pair
    1 + (M/2 + l − 1)·2^c enters and pair 1 + (2l − 1)·2^(c−1), which is in row l, leaves. An odd
    size keeps the newest pair as well.
    """

    def clear(self) -> None:
        super().clear()
        state = self.machine.state
        state.pairs, state.gap, state.turn = 0, 2, 1

    def update(self, step: Step, s: Value, y: Value, w: Value = None) -> None:
        m, state, work = self.machine, self.machine.state, self.machine.vector("u")
        even = self.size - self.size % 2
        half = np.floor(m.param("option m") / 2)
        with m.when(is_usable(step)):
            self.apply(y, work)
            sigma = m.sweep(yHy=dot(y, work))["yHy"] / step.sy
            state.pairs = state.pairs + 1
            filling = state.pairs <= 2 * half
            sampled = ~filling & (state.pairs == 1 + (half + state.turn - 1) * state.gap) & (half > 0)
            if even:
                with m.when(filling | sampled):
                    self._drop(np.where(filling, 0, state.turn), even)
                    self._write(even - 1, step, s, y, sigma)
            if self.size % 2:
                self.rho[Index(even)] = 0
                with m.when(~(filling | sampled)):
                    self._write(even, step, s, y, sigma)
            with m.when(sampled):
                last = state.turn == half
                state.gap, state.turn = np.where(last, 2 * state.gap, state.gap), np.where(last, 1, state.turn + 1)
