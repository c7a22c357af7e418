"""What must be the same for one run to continue another."""

import functools
import hashlib
import inspect
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..base.arrays import to_host
from ..graph.maps import Table
from ..graph.nodes import Node, listing
from ..methods.settings import is_auto
from ..objectives.traced import Objective
from ..solving.request import Options, Request
from ..store.flat import Flat
from .contents import DEEPEST, contents
from .starts import Sampled

# Raise it whenever an unchanged objective or rule may get another graph. The digests of anything
# else must never change: they are compared whatever version wrote them.
DIGEST_VERSION = 2
VERSION_KEY = "digest version"
ARGUMENTS_KEY, STATE_KEY = "objective's arguments digest", "objective's state digest"


def is_current(record: Mapping[str, Any]) -> bool:
    """Whether its digests of graphs can be compared with today's. Version 1 left no mark."""
    return bool(record.get(VERSION_KEY, 1) == DIGEST_VERSION)


def left_to_auto(given: Options) -> set[str]:
    """The keys of the `options` record that gpucg chooses, and that another version may choose otherwise."""
    names = ["method", "backend", *(("line_search", "restart") if is_auto(given.protocol) else ())]
    keys = {name for name in names if is_auto(getattr(given, name))}
    return keys | {"options"} if "method" in keys else keys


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
    elif _has_rows(item):
        state.update(f"{item.shape}{item.dtype}".encode())
        rows = max(1, 2**20 // max(1, int(np.prod(item.shape[1:]))))
        for start in range(0, item.shape[0], rows):
            state.update(np.ascontiguousarray(to_host(item[start : start + rows])).view(np.uint8).data)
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


def _has_rows(item: Any) -> bool:
    """Whether it is an array of numbers that gives NumPy's or CuPy's when sliced."""
    sliced = (
        isinstance(item, np.ndarray | Sampled | Flat)
        or hasattr(item, "read_direct")
        or hasattr(item, "__cuda_array_interface__")
    )
    return sliced and bool(item.shape) and item.dtype != object


def opaque_record(request: Request) -> dict[str, str]:
    """Digests of what a function that is only called may read. One that is traced has all that in its graph.

    Its state may differ for no fault, as a count of calls does, so that difference is only a reason to check.
    """
    objective = request.objective
    if isinstance(objective, Objective):
        return {}
    parts = objective.fun, objective.jac, objective.args
    return {ARGUMENTS_KEY: digest(*contents(parts)), STATE_KEY: digest(*contents(parts, DEEPEST))}


def merge_record(merge: Any) -> dict[str, Any]:
    return {"merge": "fingerprint", "fingerprint digest": digest(merge)} if callable(merge) else {"merge": merge}


def _as_json(end: np.ndarray) -> Any:
    return np.where(np.isinf(end), np.array(None), end.astype(object)).squeeze().tolist()


def describe(request: Request, starts: Any, data: list[Any], lanes: int) -> tuple[dict[str, Any], dict[str, Any]]:
    """The `problem` and `options` records of a run file."""
    objective = request.objective
    parts = (
        (objective.value, objective.arrays, objective.columns.key)
        if isinstance(objective, Objective)
        else (objective.fun, objective.jac, objective.args)
    )
    problem = {
        "problem": request.name,
        "n": request.n,
        "starts": lanes,
        VERSION_KEY: DIGEST_VERSION,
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
    return problem, describe_options(request)


def describe_options(request: Request) -> dict[str, Any]:
    """The `options` record of a run file."""
    given = request.given
    settings = request.settings("cpu" if request.backend == "auto" else request.backend)
    options = settings.describe() | {
        "backend": request.backend,
        "trace": given.trace and given.trace.lower(),
        "trace_every": given.trace_every,
    }
    if is_auto(given.method):
        options["method"] = "auto"
    if request.x_scale is not None and not request.x_scale.ndim:  # a digest does not look into such an array
        options["x_scale"] = float(request.x_scale)
    extras = {"x_scale": request.x_scale, "trace_lanes": request.trace_lanes, "rule": settings.recipe.fingerprint}
    if request.box:
        extras["bounds"] = [np.atleast_1d(end) for end in request.box]
        if not request.box.per_lane and request.n <= 100:
            options["bounds"] = [
                _as_json(end * (1 if request.x_scale is None else request.x_scale)) for end in request.box
            ]
    if inverse := request.preconditioner:
        extras["precondition"] = [inverse.image, inverse.arrays] if inverse.image else [*contents(inverse.source)]
    return options | {f"{name} digest": digest(value) for name, value in extras.items() if value is not None}
