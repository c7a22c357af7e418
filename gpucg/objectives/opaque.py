"""Objectives that are called, not traced: the many ways to give one, as one batched function."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..base.arrays import Array, as_array, cupy, moved, namespace
from ..base.box import Box
from .cupy_calls import call_as_given, note_mixed_arrays
from .differences import Line

GIVEN_HOST_ARRAYS = (
    "was given NumPy arrays, because none of x0 (or the array of starts), args and data is on a GPU. For CuPy arrays,"
    " put one of them there, or pass backend='cuda' (--backend cuda on the command line, and in options= for"
    " scipy_method); or begin the function with x = cp.asarray(x)"
)
GIVEN_DEVICE_ARRAYS = (
    "was given CuPy arrays, because backend='cuda', or x0 (or the array of starts), args or data is on a GPU. Move"
    " the NumPy arrays that it uses there with cp.asarray, or begin the function with x = x.get()"
)


@dataclass(frozen=True)
class Batched:
    """Values and gradients for rows of x. The user's functions only ever get arrays of their own."""

    fun: Callable[..., Any]
    jac: Any
    batched: bool
    args: Sequence[Any]
    x_scale: np.ndarray | None = None
    names: Sequence[str] = ()  # of the rows of data that go by keyword
    gpu: bool = False  # whether the functions take CuPy arrays
    absolute_step: Any = None  # of central differences, in place of the default
    relative_step: Any = None
    adaptive: bool = False  # whether the default step may change to suit a variable's unit

    def __call__(self, x: Array, data: Sequence[Array] = (), box: Box | None = None) -> tuple[Array, Array]:
        outer = namespace(x)
        xp = cupy() if self.gpu else np
        x, *data = (moved(a, xp) for a in (x, *data))
        scale = None if self.x_scale is None else xp.asarray(self.x_scale.astype(x.dtype))
        point = x if scale is None else x * scale
        value, gradient = xp.empty(len(x), x.dtype), xp.empty(x.shape, x.dtype)
        size = 1.0 if scale is None else scale
        ends = (
            [xp.zeros(x.shape, x.dtype) + xp.asarray(end) * size for end in box]
            if box and self.jac == "central"
            else []
        )
        for rows in [slice(None)] if self.batched else range(len(x)):
            value[rows], gradient[rows] = self._both(
                point[rows], [d[rows] for d in data], size, [e[rows] for e in ends]
            )
        if scale is not None:
            gradient *= scale
        return moved(value, outer), moved(gradient, outer)

    def _call(self, function: Callable[..., Any], x: Array, rows: Sequence[Array]) -> Any:
        # A line search steps outside the domain as a matter of course, which deserves no warning.
        with np.errstate(**{kind: "ignore" for kind, how in np.geterr().items() if how == "warn"}):  # type: ignore[arg-type]
            try:
                if self.names:
                    return call_as_given(function, x, *self.args, **dict(zip(self.names, rows, strict=True)))
                return call_as_given(function, x, *self.args, *rows)
            except Exception as error:
                role = "The objective" if function is self.fun else "The function given as jac"
                note_mixed_arrays(error, f"{role} {GIVEN_DEVICE_ARRAYS if self.gpu else GIVEN_HOST_ARRAYS}.")
                raise

    def _both(self, x: Array, rows: Sequence[Array], size: Any, box: Sequence[Array]) -> tuple[Array, Array]:
        if self.jac is True:
            pair = self._call(self.fun, x.copy(), rows)
            if not isinstance(pair, tuple | list) or len(pair) != 2:
                raise TypeError("with jac=True the objective must return (value, gradient)")
            value, gradient = self._value(pair[0], x), pair[1]
        else:
            value = self._value(self._call(self.fun, x.copy(), rows), x)
            exact = callable(self.jac)
            gradient = self._call(self.jac, x.copy(), rows) if exact else self._central(x, rows, value, size, box)
        gradient = self._real("jac", gradient, x)
        if gradient.shape != x.shape and not (x.shape[-1] == 1 and gradient.size == x.size):
            raise ValueError(f"jac gave a gradient of shape {gradient.shape} for x of shape {x.shape}")
        return value, gradient.reshape(x.shape)

    def _real(self, source: str, returned: Any, x: Array) -> Array:
        array = as_array(returned)
        if array.dtype.kind not in "biuf":
            raise TypeError(f"{source} must return real numbers, not {type(returned).__name__} ({array.dtype})")
        return moved(array, namespace(x))

    def _value(self, returned: Any, x: Array) -> Array:
        if isinstance(returned, tuple):
            raise TypeError("the objective returned a tuple; pass jac=True if that is (value, gradient)")
        value = self._real("the objective", returned, x)
        if value.size != x.size // x.shape[-1]:
            wanted = "one value for each row" if self.batched else "one number"
            raise ValueError(
                f"the objective must return {wanted}, but gave shape {value.shape} for x of shape {x.shape}"
            )
        return value.reshape(x.shape[:-1]).copy()

    def _central(self, x: Array, rows: Sequence[Array], value: Array, size: Any, box: Sequence[Array]) -> Array:
        xp, eps = namespace(x), float(np.finfo(x.dtype).eps)
        relative = eps ** (1 / 3) if self.relative_step is None else self.relative_step
        steps = relative * xp.maximum(abs(x), size) if self.absolute_step is None else 0 * x + self.absolute_step
        adaptive = self.adaptive and self.absolute_step is None and self.relative_step is None
        gradient = xp.empty(x.shape, x.dtype)
        for k in range(x.shape[-1]):

            def at(place: Array, k: int = k) -> Array:
                point = x.copy()
                point[..., k] = place
                return self._value(self._call(self.fun, point, rows), x)

            line = Line(at, x[..., k], value, *(end[..., k] for end in box))
            gradient[..., k] = line.adapted_slope(steps[..., k]) if adaptive else line.slope(steps[..., k])[0]
        return gradient
