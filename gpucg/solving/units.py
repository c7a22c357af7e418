"""Points between the user's variables x and the solver's, z = x / x_scale.

On a GPU each direction is one kernel, where CuPy's array code would compile and launch one for each operation.
"""

import functools
from typing import Any

import numpy as np

from ..base.arrays import Array, cupy, to_device
from ..base.box import Box

_KERNELS = {
    "solver_starts": (
        "S x, float64 scale, T low, T high",
        "T z",
        "z = T(double(x) / scale); z = z < low ? low : z > high ? high : z",
    ),
    "user_points": (
        "T scale, int32 nit, S start, float64 start_scale",
        "T x",
        "x = nit ? T(x * scale) : T(double(start) * start_scale)",
    ),
}


def solver_starts(x0: Array, x_scale: np.ndarray | None, dtype: np.dtype, box: Box | None) -> Array:
    """x0 / x_scale in the solver's type, projected onto the box, which is in the solver's variables."""
    if isinstance(x0, np.ndarray):
        with np.errstate(over="ignore"):
            z = (x0 if x_scale is None else x0 / x_scale).astype(dtype, copy=False)
        return box.clip(z) if box else z
    if x_scale is None and not box and x0.dtype == dtype:
        return x0
    low, high = box or (-np.inf, np.inf)
    z = cupy().empty(np.broadcast_shapes(x0.shape, np.shape(low), np.shape(high)), dtype)
    return _kernel("solver_starts")(x0, _scale(x_scale, np.float64), _operand(low, dtype), _operand(high, dtype), z)


def to_user_points(
    z: Array, x_scale: np.ndarray | None, nit: Array, starts: Array, starts_scale: np.ndarray | None
) -> None:
    """Overwrites z with z · x_scale; but a lane that took no step gets exactly its start, `starts · starts_scale`."""
    if not isinstance(z, np.ndarray):
        _kernel("user_points")(_scale(x_scale, z.dtype), nit[:, None], starts, _scale(starts_scale, np.float64), z)
        return
    if x_scale is not None:
        z *= x_scale.astype(z.dtype)
    unmoved = np.flatnonzero(nit == 0)
    starts = starts[unmoved] if len(starts) > 1 else starts
    z[unmoved] = starts if starts_scale is None else starts * starts_scale


def _scale(scale: np.ndarray | None, dtype: Any) -> Any:
    return _operand(1 if scale is None else scale, dtype)


def _operand(values: Any, dtype: Any) -> Any:
    """A number goes to a kernel by value, and an array by way of the device's memory."""
    array = np.asarray(values, dtype)
    return to_device(array) if array.ndim else array[()]


@functools.cache
def _kernel(name: str) -> Any:
    return cupy().ElementwiseKernel(*_KERNELS[name], f"gpucg_{name}")
