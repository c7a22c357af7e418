"""Which back end takes a request, and which takes over if that one cannot."""

import contextlib
import math
from collections.abc import Callable
from typing import TypeVar

from ..backends import choice, cuda
from ..backends.cuda_layouts import lane_threads
from ..backends.fusion import evaluation_cost
from ..backends.kernel import expected_shape
from ..base.origins import CUPY_PACKAGES, packages_of, raiser_of
from ..base.resources import Unavailable, warn_once
from ..objectives.cupy_calls import is_from_users_function
from ..objectives.traced import Objective
from .request import BACKENDS, Request

GPU_START = 4e9  # cycles of a core, for CUDA's own start, the test solve and NVRTC
INTERPRETED = 30  # about how much longer `numpy` takes than `cpu`
THREADS_PER_CORE = 256  # about how many of a GPU's threads do a core's work, when too few run to hide their latency
TOO_FEW = "the job's lanes would keep too little of a GPU busy to beat the CPU; backend='cuda' takes one anyway"
TOO_SMALL = "the job is too small to repay starting a GPU; backend='cuda' takes one anyway"

Outcome = TypeVar("Outcome")
Reasons = dict[str, str]  # why each faster back end was not used


def _cycles(request: Request) -> float:
    """A guess at each core's share of the whole job on the `cpu` back end."""
    assert isinstance(request.objective, Objective)
    n, cost = request.n, evaluation_cost(request.objective.roots(), None, request.n)
    evaluations = min(10 + 20 * math.sqrt(n), 2000, request.settings("cpu").maxfev)
    step = 100 + 5 * n + cost.looped / 4 + cost.serial + cost.picked
    return request.lanes * evaluations * step / request.threads


def _outworks_cpu(request: Request) -> bool:
    """Whether the threads that the job keeps busy on a GPU do more than the cores that it keeps busy on the CPU."""
    assert isinstance(request.objective, Objective)
    threads = request.lanes * lane_threads(expected_shape(request.objective, request.settings("cuda").recipe))
    return threads > THREADS_PER_CORE * min(request.threads, request.lanes)


def _order(request: Request, reasons: Reasons) -> tuple[str, ...]:
    if request.backend != "auto":
        return (request.backend,)
    if request.device is not None or not isinstance(request.objective, Objective):
        return BACKENDS
    large = (cycles := _cycles(request)) >= GPU_START
    if large and _outworks_cpu(request):
        return BACKENDS
    reasons["cuda"] = TOO_FEW if large else TOO_SMALL
    return ("cpu", "cuda", "numpy") if INTERPRETED * cycles >= GPU_START else ("cpu", "numpy")


def _cuda_trouble(request: Request) -> str | None:
    on_host = not (isinstance(request.objective, Objective) or request.objective.gpu)
    return "the objective works on host arrays" if on_host else choice.cuda_trouble(request.device)


def starts_on_gpu(request: Request) -> bool:
    return _order(request, {})[0] == "cuda" and not _cuda_trouble(request)


def _is_failure_of_gpu_path(error: Exception, request: Request) -> bool:
    """Whether the CPU might succeed. It would not mend bad input, a bad file, or an error in a user's function."""
    raiser = "user" if is_from_users_function(error) else raiser_of(error)
    if raiser == "cupy" or not isinstance(request.objective, Objective):
        return raiser == "cupy"
    if isinstance(error, RuntimeError | MemoryError) and not CUPY_PACKAGES.isdisjoint(packages_of(error)):
        return True
    return raiser == "gpucg" and (
        isinstance(error, MemoryError) or not isinstance(error, ValueError | OSError | Warning)
    )


def on_first_that_works(request: Request, work: Callable[[str, Reasons], Outcome], preferring: str = "") -> Outcome:
    """Calls `work` with a back end's name, on the request's card.

    One that the request names raises if it cannot run. With `preferring`, any slower one may stand in for that.
    """
    reasons: Reasons = {}
    for backend in BACKENDS[BACKENDS.index(preferring) :] if preferring else _order(request, reasons):
        if backend == "cuda" and (trouble := _cuda_trouble(request)):
            reasons[backend] = trouble
            continue
        if backend == "numpy" and "cpu" in reasons:
            warn_once(f"gpucg is using its slower numpy back end: {reasons['cpu']}", RuntimeWarning)
        uses_card = backend == "cuda" or request.card is not None
        try:
            with cuda.on_device(request.device) if uses_card else contextlib.nullcontext():
                return work(backend, reasons)
        except Unavailable as error:
            reasons[backend] = str(error)
        except Exception as error:
            insisted = request.backend == "cuda" and not preferring
            if backend != "cuda" or insisted or not _is_failure_of_gpu_path(error, request):
                raise
            reasons[backend] = f"{type(error).__name__}: {error}"
            if not isinstance(error, RuntimeError | MemoryError):  # no card would cause it, so the fault is ours
                warn_once(
                    f"gpucg's GPU path failed, so the CPU took over; please report {reasons[backend]}", RuntimeWarning
                )
    raise Unavailable(f"the {backend} back end cannot run: {reasons[backend]}")
