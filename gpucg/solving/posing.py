"""A caller's objective and arrays, checked at the door and made into a request."""

import functools
import inspect
import math
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..backends.task import Tracing
from ..base.arrays import Array, as_array, is_masked, on_gpu, real_array, to_host
from ..base.box import OPEN, Box
from ..base.caches import CACHE
from ..base.names import canonical, choose
from ..methods import settings
from ..objectives.catalogue import Problem, from_text
from ..objectives.opaque import Batched
from ..objectives.preconditioner import preconditioner
from ..objectives.record import trace
from ..objectives.sample import Sample
from ..objectives.traced import Objective
from .bounds import in_solvers_units, read_bounds
from .request import BACKENDS, Options, Request


def named(value: Any) -> tuple[list[Any], list[str]]:
    """The items of `args` or `data`, and their names if they have any."""
    if isinstance(value, Mapping):
        return list(value.values()), list(value)
    return list(value) if isinstance(value, tuple) else [] if value is None else [value], []


def as_problem(fun: Any) -> Problem | None:
    if isinstance(fun, str | os.PathLike):
        return from_text(os.fspath(fun))
    if not callable(fun):
        raise TypeError(f"fun must be a function, a formula, a catalogue id or a Problem, not {type(fun).__name__}")
    return fun if isinstance(fun, Problem) else None


class Posing(NamedTuple):
    """The checked arguments that shape an objective."""

    dtype: np.dtype
    backend: str
    x_scale: np.ndarray | None
    box: Box | None  # in the user's variables
    lanes: int

    @classmethod
    def of(cls, given: Options, n: int, like: Array, data: Sequence[Array]) -> "Posing":
        """Its bounds have been read."""
        CACHE.begin_call()
        backend = choose("backend", given.backend, ("auto", *BACKENDS))
        x_scale = None if given.x_scale is None else _x_scale(given.x_scale, n)
        box = None if given.bounds and given.bounds.kinds == OPEN else given.bounds
        lanes = data[0].shape[0] if data else like.shape[0]
        if box:
            _check_lanes(box, lanes)
            x_scale = None if x_scale is None else 2.0 ** np.round(np.log2(x_scale))  # so that the bounds stay exact
        return cls(_dtype(given.dtype, like.dtype), backend, x_scale, box, lanes)

    def sample(self, like: Array, data: Sequence[Array], masked: Sequence[bool] = ()) -> Sample:
        return Sample.of(self.dtype, like, data, masked, self.box and in_solvers_units(self.box, None, self.dtype))

    def request(
        self, name: str, n: int, objective: Objective | Batched, given: Options, arrays: Sequence[Any]
    ) -> Request:
        """`arrays` are the caller's, which may be on a GPU. The starts come first."""
        dtype, backend, x_scale, box, lanes = self
        counts: dict[str, Any] = {
            name: settings.whole(name, getattr(given, name), least)
            for name, least in (("threads", 1), ("device", 0), ("trace_every", 1))
            if getattr(given, name) is not None
        }
        light = replace(given, args=(), data=(), jac=None, bounds=None, precondition=None, **counts)
        inverse, shared = None, objective.arrays if isinstance(objective, Objective) else ()
        if given.precondition is not None:
            inverse = preconditioner(given.precondition, n, dtype, x_scale, on_gpu(arrays[0]), shared)
        box = box and in_solvers_units(box, x_scale, dtype)
        posed = name, n, dtype, objective, light, backend, x_scale
        request = Request(*posed, *_tracing(light), box, inverse, lanes, _card_of(arrays))
        request.settings("cpu")  # bad options are refused before any work
        return request


def prepare(fun: Any, n: int, like: Array, data: Sequence[Array], given: Options) -> Request:
    """`like` is the starts, or an empty array of their type and place."""
    problem, origin = as_problem(fun), fun
    (args, arg_names), data_names = named(given.args), named(given.data)[1]
    jac, posing = _jac(given.jac), Posing.of(with_bounds_read(problem, given, n), n, like, data)

    if problem:
        if problem.n not in (None, n):
            raise ValueError(f"x0 has {n} variables, but {problem.id} has n = {problem.n}")
        if jac is not None or given.batched:
            raise ValueError("a formula is differentiated by gpucg; leave out jac and batched")
        if len(args) != len(arg_names) or len(data) != len(data_names):
            raise TypeError("a formula's args and data need names: pass dicts, as in data={'y': ys}")
        if {"x", "n", "i"} & {*arg_names, *data_names}:
            raise ValueError("x, n and i have fixed meanings in a formula; give args and data other names")
        fun = problem.at(n).expression
    name = (problem.formula.text if problem.id == "the formula" else problem.id) if problem else name_of(fun)
    if arg_names:
        keywords = dict(zip(arg_names, args, strict=True))
        fun, jac, args = (
            functools.partial(fun, **keywords),
            functools.partial(jac, **keywords) if callable(jac) else jac,
            [],
        )

    objective: Objective | Batched
    arrays = like, *data, *named(given.args)[0]
    if jac is None:
        if given.batched:
            raise ValueError("batched=True needs jac: True, a function, or 'central'")
        masked = [not problem and _was_masked(item) for item in named(given.data)[0]]
        sample = replace(posing.sample(like, data, masked), card=_card_of(arrays))
        sample = replace(sample, starts=None) if problem else sample  # a formula is nothing but its trace
        objective = trace(_by_name(fun, len(args), data_names), n, args, sample, posing.x_scale, origin)
    else:
        gpu = posing.backend == "cuda" or any(map(on_gpu, arrays))
        adaptive = given.gtol is None and settings.is_auto(given.protocol)
        objective = Batched(fun, jac, bool(given.batched), args, posing.x_scale, data_names, gpu, adaptive=adaptive)
    return posing.request(name, n, objective, given, arrays)


def _card_of(arrays: Sequence[Any]) -> int | None:
    """The GPU that holds the first of them that is on one."""
    return next((as_array(array).device.id for array in arrays if on_gpu(array)), None)


def with_bounds_read(problem: Problem | None, given: Options, n: int) -> Options:
    """The caller's bounds take the place of the problem's."""
    return replace(given, bounds=read_bounds(problem.bounds if problem and given.bounds is None else given.bounds, n))


def _check_lanes(box: Box, lanes: int) -> None:
    if box.per_lane and box.lanes != lanes:
        raise ValueError(f"the bounds have {box.lanes:,} rows, one for each lane, but the lanes number {lanes:,}")


def _was_masked(rows: Any) -> bool:
    return is_masked(rows[0] if isinstance(rows, list | tuple) and rows else rows)


def name_of(fun: Callable[..., Any]) -> str:
    return str(getattr(inspect.unwrap(fun), "__qualname__", type(fun).__name__))


def _by_name(fun: Callable[..., Any], positional: int, names: Sequence[str]) -> Callable[..., Any]:
    if not names:
        return fun
    return lambda *inputs: fun(*inputs[: 1 + positional], **dict(zip(names, inputs[1 + positional :], strict=True)))


def _dtype(asked: Any, of_starts: np.dtype) -> np.dtype:
    if asked is None:
        return np.dtype(np.float32 if of_starts.kind == "f" and of_starts.itemsize <= 4 else np.float64)
    try:
        dtype = np.dtype(asked.lower() if isinstance(asked, str) else asked)
    except TypeError:
        dtype = np.dtype(object)
    if dtype not in (np.float32, np.float64):
        raise ValueError(f"dtype must be float32 or float64, not {asked!r}")
    return dtype


def _jac(jac: Any) -> Any:
    if jac is None or jac is False:
        return None
    if jac is True or callable(jac) or (isinstance(jac, str) and canonical(jac) == "central"):
        return jac
    raise ValueError(f"jac must be None, True, a function or 'central', not {jac!r:.40}")


def _x_scale(value: Any, n: int) -> np.ndarray:
    scale = to_host(real_array("x_scale", value)).astype(np.float64)
    if scale.shape not in ((), (1,), (n,)) or not ((scale > 0) & (scale < math.inf)).all():
        raise ValueError(f"x_scale must be one positive number, or {n} of them")
    return scale


def _tracing(given: Options) -> tuple[Tracing | None, np.ndarray | None]:
    if given.trace is None:
        if given.trace_every != 1 or given.trace_lanes is not None:
            raise ValueError("trace_every and trace_lanes need trace='scalars' or trace='x'")
        return None, None
    tracing = Tracing(choose("trace", given.trace, ("scalars", "x")) == "x", given.trace_every)
    if given.trace_lanes is None:
        return tracing, None
    lanes = np.atleast_1d(to_host(as_array(given.trace_lanes)))
    if lanes.size and (lanes.dtype.kind not in "iu" or lanes.min() < 0):
        raise ValueError("trace_lanes must be lane numbers, from 0")
    return tracing, np.unique(lanes)


def starts_and_data(x0: Any, data: Any) -> tuple[Array, list[Array], bool]:
    """x0 as rows, the arrays of data, and whether the caller posed a single problem."""
    x0 = real_array("x0", x0)
    if x0.ndim > 2 or (x0.ndim and not x0.shape[-1]):
        raise ValueError(f"x0 must have shape (n,) or (lanes, n) with n ≥ 1, not {x0.shape}")
    rows = [real_array("data", item) for item in named(data)[0]]
    check_rows(rows, len(x0) if x0.ndim == 2 else None)
    return x0 if x0.ndim == 2 else x0.reshape(1, -1), rows, x0.ndim < 2 and not rows


def check_rows(data: Sequence[Any], lanes: int | None) -> None:
    for rows in data:
        lanes = rows.shape[0] if lanes is None and rows.shape else lanes
        if rows.shape[:1] != (lanes,):
            raise ValueError(
                f"data must have one row for each of the {lanes or 'same'} lanes, not shape {rows.shape};"
                " what all lanes share goes in args"
            )
