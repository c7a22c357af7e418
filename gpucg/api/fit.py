"""`gpucg.fit`."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from ..base.arrays import host_copies, is_pandas, on_gpu
from ..base.box import Box
from ..base.sources import tracked
from ..fitting.alignment import Alignment
from ..fitting.axes import coordinates_of, is_labelled, with_points_last
from ..fitting.chunks import Plan
from ..fitting.empty import no_fits
from ..fitting.files import from_files, is_file
from ..fitting.frames import NO_T, ignores_t, with_implied_t
from ..fitting.inputs import Inputs, read_y
from ..fitting.model import Model, Signature, declared_names, signature
from ..fitting.objective import pose
from ..fitting.parameters import Parameters, default_start, read_p0, with_fixed, without_nan_ends
from ..fitting.result import Fit
from ..fitting.run import Fitter, Subject
from ..fitting.starts import Spread
from ..methods.rule import Rule
from ..methods.settings import is_auto, whole
from ..solving.bounds import read_bounds
from ..solving.posing import Posing
from ..solving.request import Options
from ..store.arrays import labels_of, read_file
from ..store.reading import Loaded, Reading
from ..sweeps.options import SweepOptions
from .calls import Callback, PathLike
from .keywords import with_hints


@with_hints
@tracked
def fit(
    model: Any,
    t: Any,
    y: Any,
    p0: Any = None,
    *,
    sigma: Any = None,
    absolute_sigma: bool = False,
    loss: str = "squares",
    f_scale: float = 1.0,
    bounds: Any = None,
    fixed: Any = None,
    starts: int = 1,
    box: Any = None,
    seed: int = 0,
    out: PathLike | None = None,
    resume: bool = False,
    overwrite: bool = False,
    client: Any = None,
    chunk: int | None = None,
    callback: Callback | None = None,
    progress: bool = False,
    args: Any = (),
    data: Any = (),
    jac: Any = None,
    batched: bool = False,
    method: str | Rule = "auto",
    options: Mapping[str, float] | None = None,
    line_search: str = "auto",
    restart: str | Sequence[str] = "auto",
    protocol: str | None = None,
    precondition: Any = None,
    gtol: float | None = None,
    norm: float | str | None = None,
    maxiter: int | None = None,
    maxfev: int | None = None,
    x_scale: Any = None,
    backend: str = "auto",
    dtype: Any = None,
    threads: int | None = None,
    device: int | None = None,
    trace: str | None = None,
    trace_every: int = 1,
    trace_lanes: Any = None,
) -> Fit:
    """Fit `model(t, a, b, ...)` to y of shape (..., points). The leading axes count the fits, and results keep them.

    model: a function, as for scipy.optimize.curve_fit, or a formula in t with named parameters.
    t: shared, or one for each fit; a tuple for several independent variables. It may be a file, or a name in y.
        Dates count their own unit from 1970.
    y: an array, a memory map, an HDF5 dataset or a file. NaN or masked points are left out.
        With a file, t and sigma may be files too, or names of its columns; t=None takes the numbers in its header.
        Of an xarray or a DataFrame, t picks the points' axis, and labelled arguments are matched by label.
    p0: n numbers, such a row for each fit, or a dict by name.
    sigma, absolute_sigma: as in curve_fit; sigma may also have the shape of y.
    loss, f_scale: "squares", "poisson", or with a scale "huber", "soft_l1" or "cauchy".
    bounds, fixed: (low, high), or a dict of such pairs by name; the names of the parameters held at p0,
        or a dict of values, which then need no start.
    starts, box, seed: so many starts for each fit, within `box` or else the bounds. The best is kept.
    jac: `jac(t, a, b, ...)` of shape (points, n), for a model that cannot be traced.
    out, resume, overwrite, client, chunk: as for `multistart`.
    Other arguments are those of `minimize`.
    """
    p0, bounds, box, fixed = host_copies((p0, bounds, box, fixed))
    given = _with_its_method(replace(Options.among(locals()), bounds=None))
    implies_t = t is None and is_pandas(y) and y.ndim == 2 and not ignores_t(model)
    if isinstance(y, str | os.PathLike):
        t, y, sigma = _with_files(t, y, sigma)
    else:
        t, y, sigma = with_implied_t(y, sigma) if implies_t else with_points_last(t, y, sigma)
        t, sigma = _beside_an_array(t, sigma, y)
    match, coordinates = Alignment(y), coordinates_of(y)
    t, sigma = match.per_point("t", t), match.per_point("sigma", sigma)
    p0, fixed = match.parameters("p0", p0), match.parameters("fixed", fixed)
    bounds, box = match.limits("bounds", bounds), match.limits("box", box)
    given = replace(given, data=match.data(given.data))
    how = SweepOptions.of(
        out=out, resume=resume, overwrite=overwrite, client=client, chunk=chunk, callback=callback, progress=progress
    )

    labels, y = labels_of(y), read_y(y)
    values, told = read_p0(p0)
    fits = tuple(y.shape[:-1]) or (() if values is None else values.shape[:-1])
    coordinates = coordinates if fits == y.shape[:-1] else None  # or else p0 counts the fits
    inputs = Inputs(fits, y.shape[-1])
    args, keywords = inputs.further(given.args, given.data)
    (function, title, names, by_name), values, told = _parameters_of(model, values, told, fixed, keywords, len(args))
    n, parameters = len(names), Parameters(names, fits)
    given = replace(given, x_scale=parameters.scales(match.parameters("x_scale", x_scale)))
    if not math.prod(fits):
        problem = {"problem": title, "n": n, "starts": 0, "names": names, "shape": fits, "points": y.shape[-1]}
        dtype, backend, *_ = Posing.of(given, n, np.ones(1) if values is None else values, ())
        record = {"method": getattr(given.method, "name", given.method), "backend": backend, "dtype": dtype.name}
        return no_fits(problem, record | {"loss": loss}, coordinates, how)
    low, high = parameters.limits("bounds", bounds)
    x0 = default_start(low, high) if values is None else parameters.starts(values, told)
    x0, low, high = parameters.fix(fixed, x0, low, high)
    posed = Model(function, names, by_name, y.shape[-1], None, args, keywords)
    if implies_t and t is None and not posed.gives_curve(x0[0], inputs.first_rows()):
        raise ValueError(NO_T)
    if y.shape[-1] < n and y.shape[-1] < (free := (low < high).sum(1).min()):
        raise ValueError(f"the points lie along the last axis of y, of shape {y.shape}: too few for {free} parameters")
    posed = replace(posed, t=inputs.variables(t, lambda t, rows: replace(posed, t=t).gives_curve(x0[0], rows)))
    misfit = inputs.misfit(y, sigma, loss, f_scale)

    spread = None
    if whole("starts", starts, 1) > 1:
        if given.trace:
            raise ValueError("a trace follows one start; leave out starts, or trace")
        spread = Spread.of(int(starts), seed, *parameters.box(box, low, high))
    elif box is not None:
        raise ValueError("box is where further starts are drawn: say how many with starts, or give bounds")

    x0, low, high = without_nan_ends(x0, low, high)
    given = replace(given, bounds=read_bounds(Box(low, high), n))
    posing = Posing.of(given, n, x0, inputs.items)
    objective, curve = pose(posed, misfit, x0, inputs.items, posing, given.jac, given.batched, on_gpu(y))
    request = posing._replace(lanes=posing.lanes * int(starts)).request(title, n, objective, given, [x0, y])
    plan = Plan(request, misfit, posed.points, bool(absolute_sigma), spread)
    subject = Subject(posed, curve, fits, labels, request.card, coordinates)
    return Fitter(plan, subject, x0, inputs.items, how).run()


def _parameters_of(
    model: Any, values: Any, told: Any, fixed: Any, keywords: Mapping[str, Any], unnamed: int
) -> tuple[Signature, Any, Any]:
    """The model's signature; and what `read_p0` gave, with places for the fixed parameters that it left out."""
    in_order = isinstance(told, int)
    if values is not None and isinstance(fixed, Mapping):
        values, told = with_fixed(values, told, fixed, partial(declared_names, model, list(keywords), unnamed))
    found = signature(model, values.shape[-1] if in_order else told, list(keywords), unnamed)
    if not found.names:
        raise ValueError("the model has no parameters to fit")
    return found, values, told


def _with_files(t: Any, y: PathLike, sigma: Any) -> tuple[Any, Loaded, Any]:
    """A t that is given in memory stays as it is."""
    parts = (
        [] if t is None else list(t) if isinstance(t, tuple) and not all(isinstance(own, Real) for own in t) else [t]
    )
    found, table, sigma = from_files(parts, y, sigma, Reading())
    return found if t is None or any(isinstance(part, str | os.PathLike) for part in parts) else t, table, sigma


def _beside_an_array(t: Any, sigma: Any, y: Any) -> tuple[Any, Any]:
    """t and sigma, read if they name files. Other text in t is the model's to read."""

    def read(source: Any) -> Any:
        """A file with a row for each point, and not a column, is turned."""
        values, shape = np.asarray(read_file(source).values), np.shape(y)
        if values.size == math.prod(shape[-1:]):
            return values.ravel()
        turned = values.ndim == 2 and values.shape[:1] == shape[-1:] != values.shape[1:] and values.shape != shape
        return values.T if turned and values.shape[1] > 1 else values

    def variable(source: Any) -> Any:
        if isinstance(source, str) and not (Path(source.partition(":")[0]).suffix or is_file(source)):
            if is_labelled(y):
                raise ValueError(f"t names {source!r:.40}, but y has no such column or coordinate, nor is it a file")
            return source
        return read(source) if isinstance(source, str | os.PathLike) else source

    t = tuple(map(variable, t)) if type(t) is tuple else variable(t)
    return t, read(sigma) if isinstance(sigma, str | os.PathLike) else sigma


def _with_its_method(given: Options) -> Options:
    searches = given.protocol, given.line_search, given.restart
    plain = is_auto(given.method) and all(map(is_auto, searches)) and given.precondition is None and not given.options
    return replace(given, method="lm") if plain or given.method in ("trf", "dogbox") else given
