"""The error for what cannot be recorded. It is noted when it is made, so that no `except` can hide it."""

import contextvars
import sys
import traceback
from collections.abc import Iterable
from types import FrameType
from typing import NamedTuple


class Call(NamedTuple):
    module: str
    function: str
    file: str
    line: int


def calls(frames: Iterable[tuple[FrameType, int]]) -> list[Call]:
    return [Call(f.f_globals.get("__name__") or "", f.f_code.co_name, f.f_code.co_filename, n) for f, n in frames]


def stack() -> list[Call]:
    """The calls in progress, outermost first."""
    return calls(traceback.walk_stack(sys._getframe(1)))[::-1]


class TraceError(TypeError):
    """The function does something that cannot be recorded."""

    def __init__(self, reason: str, where: list[Call] | None = None) -> None:
        super().__init__(reason)
        self.where = stack() if where is None else where
        if (noted := refusals.get()) is not None:
            noted.append(self)


refusals: contextvars.ContextVar[list[TraceError] | None] = contextvars.ContextVar("refusals", default=None)

_FFT = "multiply by the transform's matrix, as in z @ F with F = np.fft.fft(np.eye(n)) made outside the objective"
_ORDER = "np.max, np.min and np.where can stand in for a few elements"
_WAYS_OUT = {
    "np.fft": _FFT,
    "scipy.fft": _FFT,
    "np.piecewise": "write np.where(condition, a, b), or np.select for more pieces",
    **dict.fromkeys(("np.sort", "np.arg", "np.median", "np.partition"), _ORDER),
    "scipy.stats": "write the log-density out, as in -0.5 * ((v - mean) / sd) ** 2 - np.log(sd), with scipy.special's"
    " gammaln, log_ndtr and xlogy where it needs them",
    "scipy.spatial": "write np.linalg.norm(p[i] - p[j], axis=1), with i, j = np.triu_indices(len(p), 1)",
    "scipy.integrate": "take fixed steps with gpucg.scan, or use np.trapezoid",
    "scipy.interpolate": "use np.interp",
    **dict.fromkeys(("scipy.ndimage", "scipy.signal"), "add up shifted slices of np.pad(a, ...), or use np.convolve"),
    "np.emath": "use NumPy's plain function, on `z + 0j` where the result may be complex",
    "np.trim_zeros": "in place of np.poly1d, use np.polyval",
    "numba": "call its .py_func",
    **dict.fromkeys(
        ("cupy", "jax", "torch"), "write NumPy's function in its place, and gpucg compiles that for the GPU"
    ),
}


def way_out(name: str) -> str:
    """What to write in place of a function, as the end of a sentence."""
    return next((f"; {advice}" for prefix, advice in _WAYS_OUT.items() if name.startswith(prefix)), "")


class MissingAttribute(TraceError, AttributeError):
    """One that NumPy's arrays have. `hasattr` swallows it, and would then send the function down another branch."""
