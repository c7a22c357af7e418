"""What one writes when no library will do: a quasi-Newton loop that Numba compiles together with the gradient."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .gradients import GTOL, jit
from .jobs import Array, Job
from .solvers import Answers, Solver

DENSE_UP_TO, MEMORY = 16, 6
MOST_CALLS, MOST_TRIALS = 100_000, 40
ARMIJO, ROUNDING = 1e-4, 1e-11

# A direction rule is `turn(d, x, g, old_x, old_g, memory, pairs, scale)`. It learns from the last step, fills d, and
# returns the count of pairs learnt and the scale of the inverse Hessian before any.
Turn = Callable[..., tuple[int, float]]


def _self_scaling_bfgs(n: int) -> tuple[Turn, tuple[Array, ...]]:
    """Oren and Luenberger's scaling, applied as Al-Baali does: only when it enlarges the inverse Hessian."""

    def turn(d: Array, x: Array, g: Array, old_x: Array, old_g: Array, memory: Any, pairs: int, scale: float) -> Any:
        H, s, y, Hy = memory
        sy = yy = yHy = 0.0
        for i in range(n):
            s[i], y[i] = x[i] - old_x[i], g[i] - old_g[i]
            sy, yy = sy + s[i] * y[i], yy + y[i] * y[i]
        if not pairs:
            scale = sy / yy if sy > 0 else scale
            for i in range(n):
                for j in range(n):
                    H[i, j] = scale * (i == j)
        if sy > 0:
            for i in range(n):
                Hy[i] = _dot(H[i], y, n)
                yHy += y[i] * Hy[i]
            grow = max(sy / yHy, 1.0)
            along, across = (1 + grow * yHy / sy) / sy, grow / sy
            for i in range(n):
                by_s, by_Hy = along * s[i] - across * Hy[i], across * s[i]
                for j in range(n):
                    H[i, j] = grow * H[i, j] + by_s * s[j] - by_Hy * Hy[j]
        for i in range(n):
            d[i] = -_dot(H[i], g, n)
        return pairs + (sy > 0), scale

    return turn, (np.zeros((n, n)), np.zeros(n), np.zeros(n), np.zeros(n))


def _limited_memory_bfgs(n: int) -> tuple[Turn, tuple[Array, ...]]:
    """The two-loop recursion, with each update of d in the same pass as the next product."""
    slots = MEMORY + 1  # a pair that is refused must not overwrite one in use

    def turn(d: Array, x: Array, g: Array, old_x: Array, old_g: Array, memory: Any, pairs: int, scale: float) -> Any:
        S, Y, rho, alpha = memory
        s, y, sy, yy = S[pairs % slots], Y[pairs % slots], 0.0, 0.0
        for i in range(n):
            step, change = x[i] - old_x[i], g[i] - old_g[i]
            s[i], y[i], sy, yy = step, change, sy + step * change, yy + change * change
        if sy > 0:
            rho[pairs % slots], scale, pairs = 1 / sy, sy / yy, pairs + 1
        oldest, product, newest = max(pairs - MEMORY, 0), 0.0, S[(pairs - 1) % slots]
        for i in range(n):
            d[i] = -g[i] * (1.0 if pairs else scale)
            product -= g[i] * newest[i]
        for pair in range(pairs - 1, oldest - 1, -1):
            k = pair % slots
            alpha[k] = rho[k] * product
            if pair > oldest:
                product = _update(d, 1.0, -alpha[k], Y[k], S[(pair - 1) % slots], n)
            else:
                product = _update(d, scale, -scale * alpha[k], Y[k], Y[k], n)
        for pair in range(oldest, pairs):
            k = pair % slots
            product = _update(d, 1.0, alpha[k] - rho[k] * product, S[k], Y[min(pair + 1, pairs - 1) % slots], n)
        return pairs, scale

    return turn, (np.zeros((slots, n)), np.zeros((slots, n)), np.zeros(slots), np.zeros(slots))


def _dot(a: Array, b: Array, n: int) -> float:
    total = 0.0
    for i in range(n):
        total += a[i] * b[i]
    return total


def _update(d: Array, keep: float, weight: float, added: Array, other: Array, n: int) -> float:
    """d ← keep·d + weight·added. Returns d·other."""
    total = 0.0
    for i in range(n):
        d[i] = new = keep * d[i] + weight * added[i]
        total += new * other[i]
    return total


def _slope_and_unmet(g: Array, d: Array, n: int) -> tuple[float, int]:
    slope, unmet = 0.0, 0
    for i in range(n):
        slope, unmet = slope + g[i] * d[i], unmet + (abs(g[i]) > GTOL)
    return slope, unmet


def _scratch(scratch: Any, data: None, lane: int) -> Any:
    return scratch


def _scratch_and_row(scratch: Any, data: Array, lane: int) -> Any:
    return scratch + (data[lane],)  # noqa: RUF005


def hand_loop(job: Job, by_hand: Any) -> Solver:
    n = job.n
    turn, memory = (_self_scaling_bfgs if n <= DENSE_UP_TO else _limited_memory_bfgs)(n)
    extra_of: Any = _scratch if job.data is None else _scratch_and_row
    vectors = tuple(np.zeros(n) for _ in range(5))

    def descend(answer: Array, vectors: Any, memory: Any, extra: Any) -> int:
        x, g, new_x, new_g, d = vectors
        for i in range(n):
            x[i] = answer[i]
        f, calls, pairs, reach = by_hand(x, g, *extra), 1, 0, 1.0
        scale = 1 / max(np.sqrt(_dot(g, g, n)), 1.0)
        for i in range(n):
            d[i] = -scale * g[i]
        unmet = _slope_and_unmet(g, d, n)[1]
        while unmet and calls < MOST_CALLS:
            slope, t, accepted = _dot(g, d, n), reach, False
            for _ in range(MOST_TRIALS if slope < 0 else 0):
                for i in range(n):
                    new_x[i] = x[i] + t * d[i]
                new_f, calls = by_hand(new_x, new_g, *extra), calls + 1
                new_slope, new_unmet = _slope_and_unmet(new_g, d, n)
                # Near a minimum the decrease is lost in rounding, and the slopes must judge, as in Hager and Zhang.
                level = abs(new_f - f) <= ROUNDING * abs(f)
                accepted = new_slope < -0.8 * slope if level else new_f <= f + ARMIJO * t * slope
                if accepted:
                    break
                parabola = slope / (slope - new_slope) if level else slope * t / (2 * (f + slope * t - new_f))
                t *= min(parabola, 0.5) if parabola > 0.1 else 0.1
            if accepted:
                x, new_x, g, new_g, f, unmet = new_x, x, new_g, g, new_f, new_unmet
                reach = 1.0 if new_slope > slope else 4 * t  # a concave stretch teaches nothing, so stride out
                if unmet:
                    pairs, scale = turn(d, x, g, new_x, new_g, memory, pairs, scale)
            elif pairs:
                pairs, reach = 0, 1.0
                for i in range(n):
                    d[i] = -scale * g[i]
            else:
                break
        for i in range(n):
            answer[i] = x[i]
        return calls

    def every_lane(x: Array, data: Array, vectors: Any, memory: Any, scratch: Any) -> int:
        calls = 0
        for lane in range(len(x)):
            calls += descend(x[lane], vectors, memory, extra_of(scratch, data, lane))
        return calls

    compiled = jit(every_lane)

    def solve(lanes: int) -> Answers:
        x = job.starts[:lanes].copy()
        return Answers(x, compiled(x, job.data, vectors, memory, job.scratch))

    return Solver(solve, warm_up=lambda: solve(0))
