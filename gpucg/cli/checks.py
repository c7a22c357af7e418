"""The self-test of `gpucg doctor`: whole public calls on problems whose answers are known in closed form."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from ..api.calls import minimize, multistart
from ..api.fit import fit
from ..backends import choice
from ..backends.cuda_layouts import STAGED_FROM
from ..base.arrays import Array, namespace, to_device, to_host
from ..base.status import Status

Check = Callable[..., None]  # takes `backend` and `dtype`, and raises if the call fails or its answer is wrong

TOLERANCE = {"float64": 1e-4, "float32": 1e-2}  # well above the default stop's error; every answer is of order one
TEAMS = ("thread", "warp", "block", "grid")
SWEEP_STARTS = {"thread": 200, "warp": 16, "block": 8, "grid": 2}
FIT_POINTS = {"thread": 20, "warp": 1000, "block": 5000, "grid": STAGED_FROM}


class WrongAnswer(Exception):
    """A call returned, but not with the known answer."""


def gpu_checks() -> Iterator[tuple[str, str, Check]]:
    """Each check, after the name of its call and the shape of kernel that it is sized for."""
    for shape, sizes in choice.SHAPES.items():
        yield "minimize, NumPy starts", shape, partial(check_minimize, **sizes)
        yield "minimize, CuPy starts", shape, partial(check_minimize, **sizes, on_device=True)
    for shape in TEAMS:
        yield "multistart", shape, partial(check_multistart, n=choice.SHAPES[shape]["n"], starts=SWEEP_STARTS[shape])
    for shape in TEAMS:
        yield "fit", shape, partial(check_fit, points=FIT_POINTS[shape])
    yield "fit, CuPy data", "thread", partial(check_fit, points=FIT_POINTS["thread"], on_device=True)


def check_minimize(
    backend: str,
    dtype: str,
    n: int = 2,
    lanes: int = 5,
    data: int = 2,
    method: str = "dk",
    opaque: bool = False,
    on_device: bool = False,
) -> None:
    """With data y of mean 1, the probe's minimum is at x = 1. Its value there is var(y), or 0 if it is opaque."""
    random = np.random.default_rng(0)
    x0, y = random.uniform(0, 2, (lanes, n)).astype(dtype), random.uniform(-1, 1, (lanes, data))
    y += 1 - y.mean(1, keepdims=True)
    starts, rows = (to_device(array, dtype) if on_device else array.astype(dtype) for array in (x0, y))
    posed: dict[str, Any] = {"jac": True, "batched": True} if opaque else {}
    objective = choice.opaque_probe if opaque else choice.traced_probe
    result = minimize(objective, starts, data=rows, method=method, backend=backend, **posed)
    _expect_converged(result, starts)
    _expect("x", result.x, np.ones((lanes, n)), dtype)
    values = np.zeros(lanes) if opaque else y.var(1)
    _expect("f", result.fun, values, dtype)
    _expect("the best f", np.array(result.best.fun), values.min(), dtype)


def check_multistart(backend: str, dtype: str, n: int, starts: int) -> None:
    """A tilted double well in x[0], whose slope 4 (x + 1)(x − 1/4)(x − 1) gives minima at ∓1 with f = ∓2/3 − 1."""

    def double_well(x: Any) -> Any:
        return x[0] ** 4 - x[0] ** 3 / 3 - 2 * x[0] ** 2 + x[0] + np.sum((x[1:] - 0.5) ** 2)

    expected = np.full((2, n), 0.5)
    expected[:, 0] = -1, 1
    # Of so few drawn starts, all might end in one well; so they are given, one in each.
    given: dict[str, Any] = {"starts": expected + 0.1} if starts == 2 else {"starts": starts, "box": (-1.5, 1.5)}
    sweep = multistart(double_well, n=n, backend=backend, dtype=dtype, **given)
    if (converged := sweep.counts[Status.CONVERGED]) != starts:
        raise WrongAnswer(f"{converged} of {starts} starts converged")
    _expect("the minima's x", sweep.minima.x, expected, dtype)
    _expect("the minima's f", sweep.minima.fun, np.array([-5 / 3, -1 / 3]), dtype)


def check_fit(backend: str, dtype: str, points: int, on_device: bool = False) -> None:
    """Exact decays, so the parameters are the true ones. With σ = 1 their errors are √diag (JᵀJ)⁻¹."""

    def decay(t: Any, height: Any, rate: Any) -> Any:
        return height * np.exp(-rate * t)

    t, truth = np.linspace(0, 3, points), np.array([[2.0, 0.7], [1.5, 1.2]])
    y = decay(t, truth[:, :1], truth[:, 1:])
    jacobians = np.stack([y / truth[:, :1], -t * y], axis=2)
    errors = np.sqrt(np.linalg.inv(jacobians.mT @ jacobians).diagonal(0, 1, 2))
    given = to_device(y) if on_device else y
    found = fit(decay, t, given, [1, 1], absolute_sigma=True, backend=backend, dtype=dtype)
    _expect_converged(found, given)
    _expect("the parameters", found.x, truth, dtype)
    _expect("the errors, relative to the true ones,", to_host(found.stderr) / errors, np.ones_like(errors), dtype)


def _expect_converged(result: Any, given: Array) -> None:
    """Every lane has converged, and the answers are arrays of the kind that was given."""
    if namespace(result.x) is not namespace(given):
        raise WrongAnswer(f"the answers are {namespace(result.x).__name__} arrays, unlike those given")
    if not to_host(result.status == Status.CONVERGED).all():
        raise WrongAnswer(result.message)


def _expect(name: str, found: Array, expected: np.ndarray, dtype: str) -> None:
    found = to_host(found)
    if found.shape != expected.shape:
        raise WrongAnswer(f"{name} has shape {found.shape}, not {expected.shape}")
    if not (error := np.abs(found - expected).max()) <= TOLERANCE[dtype]:
        raise WrongAnswer(f"{name} is off by {error:.3g}")
