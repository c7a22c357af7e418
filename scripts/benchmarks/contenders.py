"""One contender on one workload, in a process of its own that times a run whenever it is asked."""

import multiprocessing
import os
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import psutil

from .workloads import WORKLOADS, Array, Workload

GTOL = 1e-6
RUN_SECONDS = 0.5  # a slow contender takes as many lanes as last about this long; a fast one repeats its call
MOST_BYTES = 12e9

Solver = Callable[[Array, Array], Array]  # starts and rows → answers


def ours(work: Workload, shared: Array, **options: Any) -> Solver:
    return lambda x0, rows: work.solve(x0, shared, rows, **options).x


def compiled(work: Workload) -> Any:
    import numba

    return numba.njit(work.by_hand, fastmath={"reassoc", "contract"}, error_model="numpy")


def scipy_peer(work: Workload, shared: Array, method: str) -> Solver:
    from scipy.optimize import minimize

    by_hand = compiled(work)
    options = {"gtol": GTOL, "maxiter": 10**5} | ({"ftol": 0, "maxfun": 10**5} if method == "L-BFGS-B" else {})

    def both(x: Array, row: Array) -> tuple[float, Array]:
        g = np.empty_like(x)
        return by_hand(x, g, shared, row), g

    return lambda x0, rows: np.array(
        [minimize(both, x, (row,), method, jac=True, options=options).x for x, row in zip(x0, rows, strict=True)]
    )


def cg_descent(x0: Array, both: Callable[..., Any], settings: Any, spare: Array) -> Array:
    """`both(g, x)` fills the gradient and returns the value."""
    import pycgdescent

    return pycgdescent.minimize(
        lambda x: both(spare, x), x0.copy(), jac=both, funjac=both, tol=GTOL, options=settings
    ).x


def cg_descent_peer(work: Workload, shared: Array, memory: int) -> Solver:
    import pycgdescent

    by_hand, spare, settings = compiled(work), np.empty(work.n), pycgdescent.OptimizeOptions(memory=memory)

    def one(x0: Array, row: Array) -> Array:
        return cg_descent(x0, lambda g, x: by_hand(x, g, shared, row), settings, spare)

    return lambda x0, rows: np.array([one(x, row) for x, row in zip(x0, rows, strict=True)])


def jax_peer(work: Workload, shared: Array, name: str, batch: int) -> Solver:
    import jax
    import optax
    import optimistix

    jax.config.update("jax_enable_x64", True)
    xp, fixed = jax.numpy, jax.numpy.asarray(shared)

    def objective(x: Array, row: Array) -> Array:
        return work.objective(xp, x, fixed, row)

    def by_optimistix(x0: Array, row: Array) -> Array:
        solver = getattr(optimistix, name)(rtol=1e-10, atol=1e-10)
        return optimistix.minimise(objective, solver, x0, row, max_steps=20_000, throw=False).value

    def by_optax(x0: Array, row: Array) -> Array:
        solver, fun = optax.lbfgs(), lambda x: objective(x, row)

        def step(carry: Any) -> Any:
            x, state = carry
            value, gradient = optax.value_and_grad_from_state(fun)(x, state=state)
            change, state = solver.update(gradient, state, x, value=value, grad=gradient, value_fn=fun)
            return x + change, state

        def unfinished(carry: Any) -> Any:
            count, gradient = (optax.tree_utils.tree_get(carry[1], key) for key in ("count", "grad"))
            return (count == 0) | ((count < 5000) & (abs(gradient).max() > GTOL))

        return jax.lax.while_loop(unfinished, step, (x0, solver.init(x0)))[0]

    solve = jax.jit(jax.vmap(by_optax if name == "optax" else by_optimistix))
    return lambda x0, rows: np.concatenate(
        [solve(x0[k : k + batch], rows[k : k + batch]) for k in range(0, len(x0), batch)]
    )


def peers(work: Workload) -> dict[str, tuple[Any, ...]]:
    found: dict[str, tuple[Any, ...]] = {
        "SciPy CG": (scipy_peer, "CG"),
        "SciPy L-BFGS-B": (scipy_peer, "L-BFGS-B"),
        "CG_DESCENT, memory 0": (cg_descent_peer, 0),
        "CG_DESCENT, memory 11": (cg_descent_peer, 11),
    }
    if work.lanes > 1:
        found |= {"Optax L-BFGS": (jax_peer, "optax"), "Optimistix NonlinearCG": (jax_peer, "NonlinearCG")}
    return found | ({"Optimistix BFGS": (jax_peer, "BFGS")} if work.n <= 100 else {})


def pin(cores: int) -> None:
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])
    if cores == 1:
        os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false intra_op_parallelism_threads=1"
        os.environ["JAX_PLATFORMS"] = "cpu"


def _serve(pipe: Any, workload: str, recipe: tuple[Any, ...], options: dict[str, Any], cores: int) -> None:
    pin(cores)
    work = WORKLOADS[workload]
    x0, shared, rows = work.inputs()
    check, spare = compiled(work), np.empty(work.n)

    def timed(solver: Solver, lanes: int, at_least: float = 0) -> dict[str, float]:
        began, calls = time.perf_counter(), 0
        while not calls or time.perf_counter() - began < at_least:
            answers, calls = solver(x0[:lanes], rows[:lanes]), calls + 1
        seconds, solved = (time.perf_counter() - began) / calls, 0
        for x, row in zip(answers, rows, strict=False):
            check(np.ascontiguousarray(x), spare, shared, row)
            solved += abs(spare).max() <= GTOL
        return {"rate": solved / seconds, "solved": solved / lanes, "seconds": seconds}

    make, *arguments = recipe
    batches = ((16, 64, 256, 1024) if work.n <= 100 else (1, 8)) if make is jax_peer else (1,)
    trials = []
    for batch in batches:
        solver = make(work, shared, *arguments, *[batch] * (make is jax_peer), **options)
        if work.lanes == 1 and make is not ours:  # too slow to run twice; it is compiled on a small case
            began = time.perf_counter()
            make(replace(work, n=100), shared, *arguments)(x0[:, :100], rows)
            trials.append((0.0, time.perf_counter() - began, solver, 1))
            break
        whole = make is ours and options.get("backend") != "numpy"
        lanes = work.lanes if whole else batch if make is jax_peer else min(4096, work.lanes) if make is ours else 2
        first, second = timed(solver, lanes), timed(solver, lanes)
        if not whole:
            lanes = min(max(1, round(RUN_SECONDS / second["seconds"])), work.lanes // lanes) * lanes
        rate = timed(solver, lanes)["rate"] if len(batches) > 1 else 0
        trials.append((rate, max(first["seconds"] - second["seconds"], 0), solver, lanes))
        if (rate < 0.8 * max(trial[0] for trial in trials)) or second["seconds"] > 5:
            break
    _, compile_seconds, solver, lanes = max(trials, key=lambda trial: trial[0])
    pipe.send(compile_seconds)
    while pipe.recv():
        pipe.send(timed(solver, lanes, RUN_SECONDS / 2))


class Contender:
    """`failure` says why, if it passed a cap on time or memory, or crashed."""

    def __init__(self, workload: str, recipe: tuple[Any, ...], cores: int = 1, **options: Any) -> None:
        context = multiprocessing.get_context("spawn")
        self.pipe, theirs = context.Pipe()
        self.process = context.Process(target=_serve, args=(theirs, workload, recipe, options, cores), daemon=True)
        self.process.start()
        self.runs: list[dict[str, float]] = []
        self.failure = ""
        self.compile_seconds = self._answer()

    def _answer(self, seconds: float = 120) -> Any:
        deadline = time.monotonic() + seconds
        while not self.pipe.poll(0.25):
            if not self.process.is_alive():
                self.failure = "crashed"
            elif time.monotonic() > deadline:
                self.failure = f"over {seconds:g} s"
            elif psutil.Process(self.process.pid).memory_info().rss > MOST_BYTES:
                self.failure = "out of memory"
            if self.failure:
                return self.close()
        return self.pipe.recv()

    def run(self) -> None:
        if not self.failure:
            self.pipe.send(True)
            self.runs += filter(None, [self._answer()])

    def median(self, key: str) -> float:
        return float(np.median([run[key] for run in self.runs])) if self.runs else 0.0

    def close(self) -> None:
        self.process.kill()
        self.process.join()
