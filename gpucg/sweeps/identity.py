"""What must be the same for one run to continue another."""

import functools
import hashlib
import inspect
from typing import Any

import numpy as np

from ..base.arrays import to_host
from ..graph.maps import Table
from ..graph.nodes import Node
from ..objectives.traced import Objective, listing
from ..solving.request import Request
from .starts import Sampled


def digest(*items: Any) -> str:
    state = hashlib.sha256()
    for item in items:
        _feed(state, item)
    return state.hexdigest()[:16]


def _feed(state: Any, item: Any) -> None:
    if isinstance(item, Node):
        _feed(state, listing(item))
    elif isinstance(item, Table):
        _feed(state, item.positions())
    elif isinstance(item, tuple | list | dict):
        for part in item.items() if isinstance(item, dict) else item:
            _feed(state, part)
    elif getattr(item, "shape", ()) and hasattr(item, "dtype"):
        state.update(f"{item.shape}{item.dtype}".encode())
        rows = max(1, 2**20 // max(1, int(np.prod(item.shape[1:]))))
        for start in range(0, item.shape[0], rows):
            state.update(np.ascontiguousarray(to_host(item[start : start + rows])).data)
    elif isinstance(item, functools.partial):
        _feed(state, (item.func, item.args, item.keywords))
    elif callable(item):
        try:
            state.update(inspect.getsource(item).encode())
        except (OSError, TypeError):
            state.update(getattr(item, "__qualname__", type(item).__name__).encode())
    else:
        plain = item is None or isinstance(item, str | int | float | np.generic)
        state.update(f"{item if plain else type(item).__name__},".encode())


def describe(request: Request, starts: Any, data: list[Any], lanes: int) -> tuple[dict[str, Any], dict[str, Any]]:
    """The `problem` and `options` records of a run file."""
    objective, given = request.objective, request.given
    parts = (
        (objective.value, objective.arrays)
        if isinstance(objective, Objective)
        else (objective.fun, objective.jac, objective.args)
    )
    problem = {
        "problem": request.name,
        "n": request.n,
        "starts": lanes,
        "objective digest": digest(parts),
        "data digest": digest(data),
    }
    if isinstance(starts, Sampled):
        box = [starts.low.tolist(), starts.high.tolist()]
        problem |= {
            "sampler": starts.sampler,
            "seed": starts.seed,
            **({"box": box} if request.n <= 100 else {"box digest": digest(box)}),
        }
    else:
        problem["x0 digest"] = digest(starts)
    settings = request.settings("cpu" if request.backend == "auto" else request.backend)
    options = settings.describe() | {
        "backend": request.backend,
        "trace": given.trace and given.trace.lower(),
        "trace_every": given.trace_every,
    }
    if isinstance(given.method, str) and given.method.lower() == "auto":
        options["method"] = "auto"
    extras = {"x_scale": request.x_scale, "trace_lanes": request.trace_lanes, "rule": settings.recipe.fingerprint}
    return problem, options | {f"{name} digest": digest(value) for name, value in extras.items() if value is not None}
