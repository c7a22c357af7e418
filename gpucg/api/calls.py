"""The functions that users call."""

import os
import time
from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from ..backends.task import Answers, Run
from ..base.arrays import as_number, device_of, host_copies, namespace, to_host
from ..base.box import Box
from ..base.progress import bar
from ..base.sources import note_read, tracked
from ..base.warning import warn_caller
from ..fitting.result import Fit
from ..methods.rule import Rule
from ..methods.settings import whole
from ..objectives.catalogue import Problem
from ..solving.bounds import read_bounds, variables_of
from ..solving.posing import as_problem, check_rows, named, prepare, starts_and_data, with_bounds_read
from ..solving.request import Options
from ..solving.result import NAN_IN_DATA, Result, Trace
from ..solving.shapes import warn_of_shape
from ..solving.solve import Progress, Watcher, ask, progress_of, solve
from ..store import hdf
from ..store.arrays import labels_of, left_in_place, opened
from ..store.journal import out_path
from ..store.reading import Reading
from ..studies.study import Study, read_study
from ..sweeps.merging import read_merge
from ..sweeps.options import SweepOptions
from ..sweeps.run import Sweeper
from ..sweeps.starts import Sampled, sampled
from ..sweeps.summary import Sweep, default_gtol_of, read_run, stored_trace
from ..tracing.recording import outside_trace
from .keywords import with_hints
from .orders import check_orders

PathLike = str | os.PathLike[str]
Callback = Callable[[Progress], object]


@with_hints
@tracked
def minimize(
    fun: Any,
    x0: Any = None,
    *,
    args: Any = (),
    data: Any = (),
    jac: Any = None,
    batched: bool = False,
    method: str | Rule = "auto",
    options: Mapping[str, float] | None = None,
    line_search: str = "auto",
    restart: str | Sequence[str] = "auto",
    protocol: str | None = None,
    bounds: Any = None,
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
    out: PathLike | None = None,
    resume: bool = False,
    overwrite: bool = False,
    callback: Callback | None = None,
    progress: bool = False,
) -> Result:
    """Minimise `fun` from x0 of shape (n,), or from each row of x0 of shape (lanes, n).

    fun: a function `fun(x, *args, *data_rows)` in plain NumPy, a formula, a catalogue id or a Problem.
    args, data: shared by all lanes; one row per lane. Tuples, or dicts to pass them by name.
    jac, batched: None traces and differentiates. Otherwise `fun` is called: True if it returns
        (value, gradient), a function, or "central". With batched=True it takes (k, n) at once.
    method, options, line_search, restart, protocol: see `gpucg methods`. By default gpucg chooses.
    bounds: (low, high), a pair for each variable, or scipy.optimize.Bounds. None is an open end.
    precondition: g ↦ M⁻¹g as a function, a matrix, its diagonal, or a LinearOperator.
    gtol, norm, x_scale: without gtol, the stop means the same in any units. With it, a lane stops
        at ‖g‖∞ ≤ gtol, where g is the gradient in the variables x / x_scale.
    maxiter, maxfev: limits for each lane.
    backend, dtype, threads, device: "auto" takes "cuda" for a large job or arrays on a GPU, else "cpu", else "numpy".
    trace, trace_every, trace_lanes: "scalars" or "x" keeps each step for `Result.history`.
    out, resume, overwrite: an HDF5 file to write. With it, a long solve can be resumed.
    callback, progress: called between slices of work, and returns True to stop; a progress bar.
    """
    check_orders({"x0": x0}, data, bounds=bounds, x_scale=x_scale)
    bounds = host_copies(bounds)
    given = Options.among(locals())
    if x0 is None:
        problem = as_problem(fun)
        if problem is None or problem.n is None:
            raise TypeError("x0 is needed, unless fun is gpucg.problem(id, n)")
        x0 = problem.x0
    x0, data, single = starts_and_data(x0, given.data)
    given = with_bounds_read(as_problem(fun), given, x0.shape[1])
    if given.bounds and given.bounds.per_lane and len(x0) == 1 and not data:
        x0, single = namespace(x0).repeat(x0, given.bounds.lanes, axis=0), False
    request = prepare(fun, x0.shape[1], x0, data, given)
    if not data:
        warn_of_shape(request, "x0", x0.shape)
    lanes = len(data[0]) if data else len(x0)
    if out is not None:
        how = SweepOptions(
            out=out_path(out),
            resume=resume,
            overwrite=overwrite,
            chunk=lanes,
            callback=callback,
            progress=progress,
            merge="auto" if given.jac in (None, False) else None,  # merging would make calls that nfev does not count
        )
        with Sweeper(request, x0, data, how).run() as sweep, device_of(x0):
            return _as_result(sweep, namespace(x0), single)
    if resume:
        raise ValueError("resume needs out, the file to continue")
    if not (callback or progress):
        return solve(request, x0, data, single=single)
    began = time.monotonic()
    with bar(progress, lanes, "lanes") as show:

        def wants_stop(run: Run, before: int) -> bool:
            finished, lowest = progress_of(run)
            show(before + finished, f"lowest f {lowest:.8g}")
            return callback is not None and ask(
                callback, Progress(lanes, before + finished, lowest, time.monotonic() - began)
            )

        return solve(request, x0, data, Watcher(wants_stop=wants_stop, eager=bool(callback)), single=single)


def _as_result(sweep: Sweep, xp: Any, single: bool) -> Result:
    answers = Answers(*(xp.asarray(getattr(sweep, name)[()]) for name in Answers._fields))
    trace = stored_trace(sweep._open())
    trace = trace and Trace(trace.offsets[()], {name: column[()] for name, column in trace.columns.items()})
    note, gtol = NAN_IN_DATA * (NAN_IN_DATA in sweep.notes), default_gtol_of(sweep.options)
    return Result(answers, sweep.backend, sweep.method, single, trace, _note=note, _default_gtol=gtol)


@with_hints
@tracked
def multistart(
    fun: Any,
    *,
    starts: Any,
    n: int | None = None,
    box: Any = None,
    sampler: str = "sobol",
    seed: int = 0,
    merge: str | Callable[[np.ndarray], Any] = "auto",
    out: PathLike | None = None,
    resume: bool = False,
    overwrite: bool = False,
    client: Any = None,
    chunk: int | None = None,
    target: float | None = None,
    time_limit: float | None = None,
    checkpoint: float = 30,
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
    bounds: Any = None,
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
) -> Sweep:
    """Minimise from many starts in bounded memory, and merge where they end into distinct minima.

    starts: how many to draw in `box`, or else within finite `bounds`; or an array or file of them.
    box: (low, high), a pair for each variable, or scipy.optimize.Bounds. It is no constraint.
    sampler, seed: "sobol" or "uniform".
    merge: "position"; "value"; a function from a point to a fingerprint that a symmetry leaves alone; or "auto",
        which merges by position, and along flat directions such as rotations by what they leave alone.
    out, resume, overwrite: the HDF5 file that keeps every lane. Without it only the summary is kept.
    client: a Dask client. chunk: the lanes solved at a time.
    target, time_limit: end after the chunk that reaches this value, or after so many seconds.
        With `out`, a run that ran out of time can be resumed.
    checkpoint: seconds between saves of a chunk that takes long.
    Other arguments are those of `minimize`.
    """
    check_orders({"starts": starts}, data, box=box, bounds=bounds, x_scale=x_scale)
    box, bounds = host_copies((box, bounds))
    given, problem = Options.among(locals()), as_problem(fun)
    n = whole("n", n, 1) if n is not None else problem.n if problem else None
    starts, tables = opened(as_number(starts), Reading(width=n)), [*map(opened, named(given.data)[0])]
    labelled, data = [*map(labels_of, (*tables, starts))], [left_in_place("data", item) for item in tables]
    if isinstance(starts, Real):
        starts = sampled(starts, *_place_of_starts(n, box, problem, given), sampler, seed)
    else:
        starts = left_in_place("starts", starts)
        starts = starts[:][None] if len(starts.shape) == 1 else starts
        if len(starts.shape) != 2 or not starts.shape[1] or starts.shape[1] != (n or starts.shape[1]):
            raise ValueError(f"the starts must have shape (lanes, {n or 'n'}), not {starts.shape}")
    check_rows(data, starts.shape[0] if starts.shape[0] > 1 else None)
    how = SweepOptions.of(
        out=out,
        resume=resume,
        overwrite=overwrite,
        client=client,
        chunk=chunk,
        target=target,
        time_limit=time_limit,
        checkpoint=checkpoint,
        merge=read_merge(merge),
        callback=callback,
        progress=progress,
    )
    request = prepare(fun, starts.shape[1], starts, data, given)
    if not data and not isinstance(starts, Sampled):
        warn_of_shape(request, "starts", starts.shape)
    return Sweeper(request, starts, data, how, _common_labels(labelled, request.lanes)).run()


def _common_labels(found: list[list[str] | None], lanes: int) -> list[str] | None:
    """Rows are paired by their places, so tables that list the same labels in another order are a mistake."""
    whole = [own for own in found if own and len(own) == lanes]
    if any(own != whole[0] and sorted(own) == sorted(whole[0]) for own in whole):
        warn_caller("two tables list the same labels in different orders, but rows are paired by place")
    return whole[0] if whole else None


def _place_of_starts(n: int | None, box: Any, problem: Problem | None, given: Options) -> tuple[int, Any]:
    """The number of variables, and the box to draw in: the caller's, else finite bounds, else the problem's."""
    limits, own = given.bounds, problem and problem.box
    limits = problem.bounds if problem and limits is None else limits
    if box is None and own is None and limits is None:
        raise ValueError("give box=(low, high), where the starts are drawn")
    edges = box if box is not None else own and Box(*own)
    listed = np.iterable(edges) and any(map(np.ndim, edges))
    n = n or variables_of(edges) or (1 if listed else variables_of(limits))
    if n is None:
        raise ValueError("give n, the number of variables")
    ends = read_bounds(limits, n)
    closed = ends and not ends.per_lane and all(np.isfinite(end).all() for end in ends)
    if box is None and ends and closed and (given.bounds is not None or own is None):
        return n, Box(*(end[0] if end.ndim else end for end in ends))
    if box is None and own is None:
        raise ValueError("give box=(low, high), where the starts are drawn; bounds serve only if finite and shared")
    return n, edges


def load(path: PathLike) -> Sweep | Study | Fit:
    """Reopen a run, a study or a fit. Lanes and traces are read only when asked for."""
    file, kind = hdf.open_own(Path(path))
    note_read(Path(path))
    try:
        if kind == "run":
            return read_run(file, Path(path))
        if kind == "fit":
            return Fit.in_file(file, Path(path))
        with file:
            return read_study(file)
    except (KeyError, OSError, TypeError) as error:
        file.close()
        raise ValueError(f"{path} is damaged: {error}") from None


@outside_trace()
def value_and_grad(fun: Any, x: Any, *, args: Any = (), data: Any = ()) -> tuple[Any, Any]:
    """The value and exact gradient of any objective that `minimize` can trace, at x or at each of its rows."""
    check_orders({"x": x}, data)
    points, rows, single = starts_and_data(x, data)
    request = prepare(fun, points.shape[1], points, rows, Options(args=args, data=data))
    lanes = len(rows[0]) if rows else len(points)
    at = np.broadcast_to(to_host(points).astype(request.dtype), (lanes, request.n))
    xp = namespace(points)
    convert = np.array if xp is np else xp.asarray
    with device_of(points):
        value, gradient = map(convert, request.objective(at, [to_host(item) for item in rows]))
    return (float(value[0]), gradient[0]) if single else (value, gradient)
