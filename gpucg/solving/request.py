"""A caller's arguments, checked and turned into a task for a back end."""

import functools
import inspect
import math
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, NamedTuple

import numpy as np

from ..backends.task import Task, Tracing
from ..base.arrays import Array, as_array, is_masked, namespace, on_gpu, real_array, to_host
from ..base.box import OPEN, Box
from ..base.names import canonical, choose, unknown
from ..base.resources import TooLarge, check_memory, cores
from ..methods import newton, normal, settings
from ..methods.auto import choose_method
from ..methods.directions import DENSE, OWN_METRIC
from ..methods.rule import Rule
from ..methods.settings import Settings
from ..objectives.catalogue import Problem, from_text
from ..objectives.opaque import Batched
from ..objectives.preconditioner import Preconditioner, preconditioner
from ..objectives.record import trace
from ..objectives.sample import Sample
from ..objectives.traced import Objective
from .bounds import in_solvers_units, read_bounds

BACKENDS = ("cuda", "cpu", "numpy")
DENSE_LIMIT = 20_000  # beyond this n, a dense matrix takes gigabytes for each lane in hand


@dataclass(frozen=True)
class Options:
    """The keyword arguments that `minimize` and `multistart` share."""

    args: Any = ()
    data: Any = ()
    jac: Any = None
    batched: bool = False
    method: str | Rule = "auto"
    options: Mapping[str, float] | None = None
    line_search: str = "auto"
    restart: str | Sequence[str] = "auto"
    protocol: str | None = None
    gtol: float | None = None
    norm: float | str | None = None
    maxiter: int | None = None
    maxfev: int | None = None
    x_scale: Any = None
    backend: str = "auto"
    dtype: Any = None
    threads: int | None = None
    device: int | None = None
    trace: str | None = None
    trace_every: int = 1
    trace_lanes: Any = None
    bounds: Any = None
    precondition: Any = None

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> "Options":
        names = [option.name for option in fields(cls)]
        for name in given.keys() - set(names):
            raise unknown_option(name, names, "minimize")
        return cls(**given)

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> "Options":
        """From a function that has each of them as a parameter."""
        return cls(*(arguments[option.name] for option in fields(cls)))


def unknown_option(name: str, known: Iterable[str], function: str) -> TypeError:
    if name == "constraints":
        return TypeError("gpucg takes bounds, but no other constraints; substitute variables, or add a penalty")
    return TypeError(str(unknown("argument", name, list(known), f"see help(gpucg.{function})")))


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


@dataclass(frozen=True)
class Request:
    """Everything about a solve but its starts and rows of data, so it serves any chunk of lanes."""

    name: str
    n: int
    dtype: np.dtype
    objective: Objective | Batched
    given: Options = field(repr=False)
    backend: str
    x_scale: np.ndarray | None
    tracing: Tracing | None
    trace_lanes: np.ndarray | None
    box: Box | None = None  # in the solver's variables, as is the preconditioner
    preconditioner: Preconditioner | None = None
    lanes: int = 1  # of the whole job
    card: int | None = None  # that holds the caller's arrays, if one does
    looped: bool = False
    reports: bool = False  # the inverse Hessian, if the method has one
    wolfe: tuple[float | None, float | None] = (None, None)  # SciPy's c1 and c2

    _settings: dict[str, Settings] = field(default_factory=dict, init=False, repr=False, compare=False)

    @property
    def threads(self) -> int:
        return cores() if self.given.threads is None else self.given.threads

    @property
    def calls_back(self) -> bool:
        """Whether solving calls a function of the user's."""
        return not isinstance(self.objective, Objective) or bool(self.preconditioner and not self.preconditioner.image)

    @property
    def device(self) -> int | None:
        return self.card if self.given.device is None else self.given.device

    def settings(self, backend: str) -> Settings:
        if backend not in self._settings:
            self._settings[backend] = self._resolve(backend)
        return self._settings[backend]

    def _resolve(self, backend: str) -> Settings:
        given, n = self.given, self.n
        options: Mapping[str, float] | None
        traced = self.objective if isinstance(self.objective, Objective) else None
        if settings.is_auto(given.method):
            plain = given.protocol is None and settings.is_auto(given.line_search) and settings.is_auto(given.restart)
            name, options = (
                choose_method(n, traced, backend, bool(self.box), bool(self.preconditioner)) if plain else ("dk", {})
            )
            rule = settings.METHODS[name]
            if given.options:
                raise ValueError("options belong to a method: name one with method=")
        else:
            rule, options = settings.find_rule(given.method), given.options
        if self.preconditioner and rule.memory and rule.name in OWN_METRIC:
            raise ValueError(f"{rule.name} builds its own preconditioner; with precondition, use lbfgs or a CG rule")
        if rule.second_order and (n > newton.MOST_VARIABLES or not traced):
            raise ValueError(f"{rule.name} needs a traced objective with n ≤ {newton.MOST_VARIABLES}; use bfgs")
        if rule.gauss_newton and not (
            n <= normal.MOST_TRACED and traced.terms if traced else hasattr(self.objective, "with_curvature")
        ):
            raise ValueError(
                f"{rule.name} needs a traced sum of squares with n ≤ {normal.MOST_TRACED}; use gpucg.fit, or bfgs"
            )
        if rule.memory and rule.name in DENSE:
            way_out = f"use {DENSE[rule.name]}, which keeps only a few vectors"
            if n > DENSE_LIMIT:
                raise TooLarge(f"{rule.name} keeps an n × n matrix, so n is limited to {DENSE_LIMIT:,}; {way_out}")
            check_memory(n * n * self.dtype.itemsize, f"{rule.name} at n = {n:,}", way_out)
        passed = ("line_search", "restart", "protocol", "gtol", "norm", "maxiter", "maxfev")
        found = settings.resolve(
            n, self.dtype, rule, options=options, wolfe=self.wolfe, **{name: getattr(given, name) for name in passed}
        )
        recipe = replace(
            found.recipe,
            bounds=self.box.kinds if self.box else OPEN,
            preconditioner=("inline" if self.preconditioner.image else "host") if self.preconditioner else None,
            given_curvature=rule.gauss_newton and not traced,
            reports=self.reports and rule.unit_step and not rule.second_order,
        )
        return replace(found, recipe=recipe)

    def evaluate(self, z: np.ndarray, data: Sequence[Array] = (), lanes: Any = None) -> tuple[np.ndarray, np.ndarray]:
        """On the host, as the solver sees them: at the nearest points in the box, and with no slope where it holds."""
        if not self.box:
            return self.objective(z, data)
        box = self.box.of_lanes(lanes)
        z = box.clip(z)
        value, gradient = (
            self.objective(z, data, box) if isinstance(self.objective, Batched) else self.objective(z, data)
        )
        return value, box.free_part(z, gradient)

    def task(self, backend: str, x0: Array, data: Sequence[Array], first_lane: int = 0) -> Task:
        lanes = len(data[0]) if data else len(x0)
        if backend != "cuda":
            x0, data = to_host(x0), [to_host(rows) for rows in data]
        if self.x_scale is not None:
            x0 = x0 / namespace(x0).asarray(self.x_scale)
        tracing = self.tracing
        if tracing and self.trace_lanes is not None:
            tracing = tracing._replace(lanes=np.isin(np.arange(first_lane, first_lane + lanes), self.trace_lanes))
        with np.errstate(over="ignore"):
            x0 = x0.astype(self.dtype, copy=False)
        box = self.box and self.box.of_lanes(slice(first_lane, first_lane + lanes))
        posed = self.objective, self.settings(backend), box.clip(x0) if box else x0, lanes, tuple(data)
        return Task(*posed, tracing, self.threads, self.looped, box, self.preconditioner)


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
        card = next((as_array(array).device.id for array in arrays if on_gpu(array)), None)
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
        request = Request(*posed, *_tracing(light), box, inverse, lanes, card)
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
        sample = posing.sample(like, data, masked)
        sample = replace(sample, starts=None) if problem else sample  # a formula is nothing but its trace
        objective = trace(_by_name(fun, len(args), data_names), n, args, sample, posing.x_scale, origin)
    else:
        gpu = posing.backend == "cuda" or any(map(on_gpu, arrays))
        adaptive = given.gtol is None and settings.is_auto(given.protocol)
        objective = Batched(fun, jac, bool(given.batched), args, posing.x_scale, data_names, gpu, adaptive=adaptive)
    return posing.request(name, n, objective, given, arrays)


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
    lanes = np.atleast_1d(given.trace_lanes)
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
