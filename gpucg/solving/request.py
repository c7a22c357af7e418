"""A caller's options, and the request that turns them into a task for a back end."""

import sys
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from ..backends.cuda_layouts import lane_threads
from ..backends.kernel import expected_shape
from ..backends.task import Task, Tracing
from ..base.arrays import Array, as_number, to_host
from ..base.box import OPEN, Box
from ..base.names import unknown
from ..base.resources import TooLarge, check_memory, cores
from ..methods import newton, normal, settings
from ..methods.auto import choose_method
from ..methods.directions import DENSE, OWN_METRIC
from ..methods.errors import FitInputs
from ..methods.rule import Rule
from ..methods.settings import Settings
from ..objectives.opaque import Batched
from ..objectives.preconditioner import Preconditioner
from ..objectives.traced import Objective
from .units import solver_starts

BACKENDS = ("cuda", "cpu", "numpy")
NUMBERS = ("gtol", "norm", "maxiter", "maxfev", "threads", "device", "trace_every")  # among the options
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

    def __post_init__(self) -> None:
        """A number may be given as an array of no dimensions, and a card as CuPy's `Device`."""
        plain = {name: as_number(getattr(self, name)) for name in NUMBERS}
        if isinstance(self.device, getattr(sys.modules.get("cupy.cuda"), "Device", ())):
            plain["device"] = plain["device"].id
        if isinstance(self.options, Mapping):
            plain["options"] = {name: as_number(value) for name, value in self.options.items()}
        vars(self).update(plain)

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
    fit: FitInputs | None = None  # with rows for the lanes of one solve, which then reports their errors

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

    def _fits_thread(self, method: str) -> bool:
        """Whether a GPU would give each lane of this method to one thread."""
        assert isinstance(self.objective, Objective)
        recipe = settings.resolve(self.n, self.dtype, settings.METHODS[method]).recipe
        return lane_threads(expected_shape(self.objective, recipe)) == 1

    def _resolve(self, backend: str) -> Settings:
        given, n = self.given, self.n
        options: Mapping[str, float] | None
        traced = self.objective if isinstance(self.objective, Objective) else None
        if settings.is_auto(given.method):
            plain = given.protocol is None and settings.is_auto(given.line_search) and settings.is_auto(given.restart)
            fits_thread = self._fits_thread if backend == "cuda" else None
            limits = bool(self.box), bool(self.preconditioner)
            name, options = choose_method(n, traced, fits_thread, *limits) if plain else ("dk", {})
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
            fit_inputs=tuple(self.fit.rows) if self.fit and rule.gauss_newton else (),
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
        tracing = self.tracing
        if tracing and self.trace_lanes is not None:
            tracing = tracing._replace(lanes=np.isin(np.arange(first_lane, first_lane + lanes), self.trace_lanes))
        box = self.box and self.box.of_lanes(slice(first_lane, first_lane + lanes))
        starts = solver_starts(x0, self.x_scale, self.dtype, box)
        posed = self.objective, self.settings(backend), starts, lanes, tuple(data)
        return Task(*posed, tracing, self.threads, self.looped, box, self.preconditioner, self.fit)
