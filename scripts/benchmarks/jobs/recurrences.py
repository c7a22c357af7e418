"""Long chains of steps, written with `gpucg.scan`."""

from functools import partial

import numpy as np

import gpucg

from .job import Array, Job, register, uniform_starts

add = partial(register, structure="recurrence", target="7")


def lotka_volterra(steps: int, every: int, span: float) -> Job:
    """The four rates of prey and predators, fitted through Runge-Kutta steps to counts taken `every` so many."""
    h, first = span / steps, np.array([1.0, 0.5])

    def slope(z: Array, p: Array) -> Array:
        return np.array([p[0] * z[0] - p[1] * z[0] * z[1], p[2] * z[0] * z[1] - p[3] * z[1]])

    def advance(z: Array, p: Array) -> Array:
        k1 = slope(z, p)
        k2 = slope(z + h / 2 * k1, p)
        k3 = slope(z + h / 2 * k2, p)
        k4 = slope(z + h * k3, p)
        return z + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)

    true = [first]
    for _ in range(steps):
        true.append(advance(true[-1], [1.1, 0.9, 0.8, 1.0]))
    seen = np.array(true[every::every]) + 0.05 * np.random.default_rng(0).normal(size=(steps // every, 2))

    def residuals(p: Array) -> Array:
        def step(z: Array, _: None) -> tuple[Array, Array]:
            z = advance(z, p)
            return z, z

        _, path = gpucg.scan(step, first, length=steps)
        return path[every - 1 :: every] - seen

    def fun(p: Array) -> Array:
        return np.sum(residuals(p) ** 2)

    weights, reaches = np.array([h / 6, h / 3, h / 3, h / 6]), np.array([h / 2, h / 2, h, 0])  # of the four stages

    def by_hand(p: Array, g: Array, tape: Array) -> float:
        """Forwards, keeping the point of each stage; then the adjoint, backwards."""
        a, b, c, d = p[0], p[1], p[2], p[3]
        prey, predators = first[0], first[1]
        for step in range(steps):
            u, v, du, dv = prey, predators, 0.0, 0.0
            for stage in range(4):
                tape[step, stage, 0], tape[step, stage, 1] = u, v
                ku, kv = u * (a - b * v), v * (c * u - d)
                du, dv = du + weights[stage] * ku, dv + weights[stage] * kv
                u, v = prey + reaches[stage] * ku, predators + reaches[stage] * kv
            prey, predators = prey + du, predators + dv
        tape[steps, 0, 0], tape[steps, 0, 1] = prey, predators
        f = by_prey = by_predators = by_a = by_b = by_c = by_d = 0.0
        for step in range(steps - 1, -1, -1):
            if (step + 1) % every == 0:
                u, v = tape[step + 1, 0, 0] - seen[step // every, 0], tape[step + 1, 0, 1] - seen[step // every, 1]
                f, by_prey, by_predators = f + u * u + v * v, by_prey + 2 * u, by_predators + 2 * v
            by_u = by_v = du = dv = 0.0
            for stage in range(3, -1, -1):
                u, v = tape[step, stage, 0], tape[step, stage, 1]
                ku = weights[stage] * by_prey + reaches[stage] * by_u
                kv = weights[stage] * by_predators + reaches[stage] * by_v
                by_u, by_v = ku * (a - b * v) + kv * (c * v), kv * (c * u - d) - ku * (b * u)
                by_a, by_b, by_c, by_d = by_a + ku * u, by_b - ku * u * v, by_c + kv * u * v, by_d - kv * v
                du, dv = du + by_u, dv + by_v
            by_prey, by_predators = by_prey + du, by_predators + dv
        g[0], g[1], g[2], g[3] = by_a, by_b, by_c, by_d
        return f

    return Job(fun, by_hand, uniform_starts(2000, 4, 0.5, 1.5), (np.empty((steps + 1, 4, 2)),), residuals=residuals)


add("lotka-volterra", lotka_volterra, 200, 10, 10.0)
