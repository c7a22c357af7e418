"""The libraries that gpucg is measured against, each at its best."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

import gpucg

from .gradients import GTOL, returning
from .jobs import Array, Job
from .solvers import Answers, Solver

MOST_STEPS = 100_000
BATCHES = (8, 64, 512)


def _looped(job: Job, one: Callable[..., tuple[Array, int]]) -> Solver:
    """`one(x0, row, gtol)` gives a lane's answer and its count of evaluations."""

    def solve(lanes: int) -> Answers:
        answers, calls = zip(*(one(job.starts[lane], job.row(lane), GTOL) for lane in range(lanes)), strict=True)
        return Answers(np.array(answers) if lanes > 1 else answers[0][None], sum(calls))

    return Solver(solve, warm_up=lambda: one(job.starts[0], job.row(0), np.inf))


def scipy_peer(job: Job, by_hand: Any, method: str) -> Solver:
    from scipy.optimize import minimize

    both = returning(job, by_hand)
    options: dict[str, float] = {"maxiter": MOST_STEPS}
    if method == "L-BFGS-B":
        options |= {"ftol": 0, "maxfun": MOST_STEPS}

    def copied(x: Array, *row: Array) -> tuple[float, Array]:
        f, g = both(x, *row)
        return f, g.copy()  # CG holds on to the last gradient

    def one(x0: Array, row: tuple[Array, ...], gtol: float) -> tuple[Array, int]:
        result = minimize(
            copied if method == "CG" else both, x0, row, method, jac=True, options=options | {"gtol": gtol}
        )
        return result.x, result.nfev

    return _looped(job, one)


def cg_descent(n: int, memory: int) -> Callable[..., Array]:
    """Gives `solve(both, x0)`, where `both(g, x)` fills the gradient and returns the value."""
    import pycgdescent

    options, spare = pycgdescent.OptimizeOptions(memory=memory, maxit=MOST_STEPS), np.empty(n)
    work = pycgdescent.allocate_work_for(options, n)
    work.fill(0)  # a NaN that is left in it fails the next solve

    def solve(both: Callable[[Array, Array], float], x0: Array, gtol: float = GTOL) -> Array:
        result = pycgdescent.minimize(
            partial(both, spare), x0.copy(), jac=both, funjac=both, tol=gtol, options=options, work=work
        )
        if not result.success:
            work.fill(0)
        return result.x

    return solve


def cg_descent_peer(job: Job, by_hand: Any, memory: int) -> Solver:
    solve = cg_descent(job.n, memory)

    def one(x0: Array, row: tuple[Array, ...], gtol: float) -> tuple[Array, int]:
        calls, extra = 0, job.scratch + row

        def both(g: Array, x: Array) -> float:
            nonlocal calls
            calls += 1
            return by_hand(x, g, *extra)

        return solve(both, x0, gtol), calls

    return _looped(job, one)


def _in_batches(
    job: Job, one: Callable[..., tuple[Array, Array]], batches: Sequence[int] = BATCHES
) -> Iterator[Solver]:
    """A solver for each batch size. It turns the objective's NumPy into JAX's, so it needs a process of its own."""
    import jax

    jax.config.update("jax_enable_x64", True)
    for function in filter(None, [job.fun, job.residuals]):
        function.__globals__["np"] = jax.numpy
    gpucg.scan = jax.lax.scan  # type: ignore[assignment]
    compiled = jax.jit(jax.vmap(lambda x0, *row: one(x0, row)))

    def solve(batch: int, lanes: int) -> Answers:
        parts = (slice(first, first + batch) for first in range(0, lanes, batch))
        answers, steps = zip(*(compiled(job.starts[part], *job.row(part)) for part in parts), strict=True)
        return Answers(np.concatenate(answers), int(np.concatenate(steps).sum()), f"batches of {batch}")

    for batch in batches:
        yield Solver(partial(solve, batch), partial(solve, batch, batch), batch)


def _stopping_at_gtol(solver: type, gradient: Callable[[Any], Array], **options: Any) -> Any:
    """Optimistix stops when steps are small, which is later than the others need to."""

    class Stopping(solver):  # type: ignore[valid-type, misc]
        def terminate(self, fn: Any, y: Any, args: Any, options: Any, state: Any, tags: Any) -> Any:
            stalled, result = super().terminate(fn, y, args, options, state, tags)
            return stalled | (~state.first_step & (abs(gradient(state.f_info)).max() <= GTOL)), result

    return Stopping(rtol=1e-12, atol=1e-12, **options)


def optimistix_bfgs(job: Job) -> Iterator[Solver]:
    import optimistix

    def one(x0: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
        solver = _stopping_at_gtol(optimistix.BFGS, lambda info: info.grad)
        found = optimistix.minimise(lambda x, row: job.fun(x, *row), solver, x0, row, max_steps=5000, throw=False)
        return found.value, found.stats["num_steps"]

    return _in_batches(job, one)


def optimistix_lm(job: Job) -> Iterator[Solver]:
    import lineax
    import optimistix

    def residuals(x: Array, row: tuple[Array, ...]) -> Array:
        assert job.residuals
        return job.residuals(x, *row)

    def one(x0: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
        solver = _stopping_at_gtol(
            optimistix.LevenbergMarquardt,
            lambda info: 2 * info.compute_grad(),  # it minimises half of the sum
            linear_solver=lineax.Normal(lineax.Cholesky()),
        )
        found = optimistix.least_squares(residuals, solver, x0, row, max_steps=1000, throw=False)
        return found.value, found.stats["num_steps"]

    return _in_batches(job, one)


def optax_lbfgs(job: Job) -> Iterator[Solver]:
    import jax
    import optax

    get = optax.tree_utils.tree_get

    def one(x0: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
        solver, fun = optax.lbfgs(), lambda x: job.fun(x, *row)

        def step(carry: Any) -> Any:
            x, state, calls = carry
            value, gradient = optax.value_and_grad_from_state(fun)(x, state=state)
            change, state = solver.update(gradient, state, x, value=value, grad=gradient, value_fn=fun)
            return x + change, state, calls + get(state, "num_linesearch_steps")

        def unfinished(carry: Any) -> Any:
            count, gradient = get(carry[1], "count"), get(carry[1], "grad")
            return (count == 0) | ((count < 5000) & (abs(gradient).max() > GTOL))

        return jax.lax.while_loop(unfinished, step, (x0, solver.init(x0), 1))[::2]

    return _in_batches(job, one, [64])  # it is slow to compile, and where it leads this size is its best
