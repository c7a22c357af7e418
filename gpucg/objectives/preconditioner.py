"""A preconditioner, g ↦ M⁻¹·g: traced where it can be, and otherwise called between two steps."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..base.arrays import Array, as_array, cupy, moved, namespace, real_array, to_host
from ..graph import Node
from ..tracing.tracer import is_sparse
from .cupy_calls import call_as_given, call_from_host, note_mixed_arrays
from .record import trace_map
from .traced import evaluator

MOST_FACTORED = 2000  # rows of a dense matrix whose definiteness is proved beforehand
NOT_DEFINITE = "the preconditioner is not positive definite"
GIVEN_DEVICE_ARRAY = (
    "The function given as precondition was given a CuPy array, because x0 is on a GPU or the function uses CuPy. Move"
    " the NumPy arrays that it uses there with cp.asarray, or begin the function with g = g.get()."
)


@dataclass(frozen=True)
class Preconditioner:
    """In the solver's variables, `x / x_scale`."""

    function: Callable[[Any], Any]  # the user's, of one vector
    source: Any  # what it was made from
    x_scale: np.ndarray | None
    gpu: bool  # whether the function takes CuPy arrays
    image: Node | None = None  # its graph, if it has one
    arrays: tuple[np.ndarray, ...] = ()  # those of the objective's graph, and then its own

    def __call__(self, gradients: Array) -> Array:
        """Of each row."""
        if self.image is not None:
            return evaluator((self.image,))(gradients.T, self.arrays, [])[0].T
        xp = cupy() if self.gpu else np
        rows = moved(gradients, xp).copy()
        scale = 1 if self.x_scale is None else xp.asarray(self.x_scale.astype(rows.dtype))
        for k in range(len(rows)):
            rows[k] = self._image_of(rows[k] / scale) / scale
        return moved(rows, namespace(gradients))

    def _image_of(self, gradient: Array) -> Array:
        try:
            found = as_array((call_as_given if self.gpu else call_from_host)(self.function, gradient))
        except Exception as error:
            note_mixed_arrays(error, GIVEN_DEVICE_ARRAY)
            raise
        if found.dtype.kind not in "biuf" or found.size != gradient.size:
            raise ValueError(
                f"the preconditioner must return {gradient.size} real numbers, not shape {found.shape} of {found.dtype}"
            )
        return moved(found, namespace(gradient)).reshape(-1)


def preconditioner(
    given: Any, n: int, dtype: np.dtype, x_scale: np.ndarray | None, gpu: bool, arrays: Sequence[np.ndarray]
) -> Preconditioner:
    """`arrays` are the objective's."""
    function, traceable = _as_function(given, n)
    called = Preconditioner(function, given, x_scale, gpu and callable(given))
    sample = np.random.default_rng(0).uniform(-1, 1, (1, n)).astype(dtype)
    expected = called(sample).astype(np.float64)
    if not np.isfinite(expected).all():
        raise ValueError("the preconditioner gives numbers that are not finite")
    if np.vdot(sample, expected) <= 0:
        raise ValueError(f"{NOT_DEFINITE}: g·precondition(g) ≤ 0 for a random g; it should act as the inverse Hessian")
    if not expected.all() and not (unmoved := expected + called(sample * sample)).all():
        raise ValueError(
            f"{NOT_DEFINITE}: element {np.argmin(unmoved != 0)} of its result is always zero; to fix a variable, give"
            " it equal bounds"
        )
    scaled = function if x_scale is None else lambda g: np.ravel(function(g / x_scale)) / x_scale
    if traceable and (found := trace_map(scaled, sample, arrays)):
        traced = Preconditioner(function, given, x_scale, False, *found)
        if abs(traced(sample.astype(np.float64)) - expected).max() <= np.finfo(dtype).eps ** 0.5 * abs(expected).max():
            return traced
    return called


def _as_function(given: Any, n: int) -> tuple[Callable[[Any], Any], bool]:
    """And whether it is worth tracing."""
    if hasattr(given, "matvec") or hasattr(given, "solve"):  # a LinearOperator, or a factorisation
        _check_shape(getattr(given, "shape", (n, n)), n)
        return getattr(given, "matvec", None) or given.solve, False
    if callable(given):
        return given, True
    if isinstance(given, tuple) and len(given) == 2 and np.ndim(given[0]) == 2:
        raise TypeError("precondition cannot be a pair of factors; give a function, as lambda g: cho_solve(factors, g)")
    matrix = given if is_sparse(given) else np.asarray(to_host(real_array("precondition", given)), np.float64)
    if matrix.shape != (n,):
        _check_shape(matrix.shape, n)
    diagonal = matrix if matrix.ndim == 1 else matrix.diagonal()
    if not (diagonal > 0).all():
        k = int(np.argmin(diagonal > 0))
        raise ValueError(f"{NOT_DEFINITE}: element {k} of its diagonal is {diagonal[k]:g}")
    if matrix.ndim == 1:
        return functools.partial(np.multiply, matrix), True
    if not is_sparse(matrix) and n <= MOST_FACTORED:
        try:
            np.linalg.cholesky(matrix + matrix.T)
        except np.linalg.LinAlgError:
            raise ValueError(f"{NOT_DEFINITE}: it has an eigenvalue of zero or less") from None
    return functools.partial(_times, matrix), True


def _times(matrix: Any, vector: Any) -> Any:
    return matrix @ vector


def _check_shape(shape: tuple[int, ...], n: int) -> None:
    if tuple(shape) != (n, n):
        raise ValueError(f"precondition has shape {shape}; for {n} variables it must be ({n}, {n}), or its diagonal")
