"""Dense linear algebra, by NumPy's names and SciPy's."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from .. import graph
from ..graph import Node, algebra
from ..graph.maps import Shape
from .errors import TraceError
from .recording import recording
from .symbolic import implements, lift, run_meaning
from .tracer import Traced, real, typed


class Slogdet(NamedTuple):
    sign: Any
    logabsdet: Any


def _square(a: Any) -> Any:
    a = lift(a)
    if a.ndim < 2 or a.shape[-1] != a.shape[-2]:
        raise np.linalg.LinAlgError("Last 2 dimensions of the array must be square")
    return a if a.dtype.kind in "fc" else a.astype(float)


def _of_stacks(build: Callable[..., Node], tail: Shape, *arrays: Any) -> Traced:
    """A graph's operation on arrays whose leading axes count matrices."""
    batch = np.broadcast_shapes(*(a.shape[:-2] for a in arrays))
    count = int(np.prod(batch))
    nodes = (graph.reshape(real(a).stretched((*batch, *a.shape[-2:])), (count, *a.shape[-2:])) for a in arrays)
    shape = (*batch, *tail)
    return typed(graph.reshape(build(*nodes), shape), shape, np.result_type(*(a.dtype for a in arrays)))


def _solve(a: Any, b: Any, form: algebra.Form = "general") -> Any:
    a, b = _square(a), lift(b)
    if b.ndim == 1:
        return _solve(a, b[:, None], form)[..., 0]
    n = a.shape[-1]
    if b.shape[-2:-1] != (n,):
        raise ValueError(f"shapes {a.shape} and {b.shape} do not fit a linear system")
    if n == 1:
        return b / a
    if a.is_known:  # it is inverted once
        return np.linalg.inv(a if form == "general" else np.tril(a) if form == "lower" else np.triu(a)) @ b
    if "c" not in (a.dtype.kind, b.dtype.kind):
        return _of_stacks(partial(algebra.solve, form=form), b.shape[-2:], a, b)
    a = a if form == "general" else np.tril(a) if form == "lower" else np.triu(a)
    rows = np.concatenate([a.real, -a.imag], -1), np.concatenate([a.imag, a.real], -1)
    both = _solve(np.concatenate(rows, -2), np.concatenate([b.real, b.imag], -2))
    return both[..., :n, :] + 1j * both[..., n:, :]


@implements(np.linalg.inv)
def _inv(a: Any) -> Any:
    a = _square(a)
    return _solve(a, np.eye(a.shape[-1], dtype=a.dtype))


@implements(np.linalg.det)
def _det(a: Any) -> Any:
    a = _square(a)
    if a.shape[-1] == 1:
        return a[..., 0, 0] * 1
    if a.shape[-1] == 2:
        return a[..., 0, 0] * a[..., 1, 1] - a[..., 0, 1] * a[..., 1, 0]
    if a.shape[-1] == 3:
        return np.sum(a[..., 0, :] * np.cross(a[..., 1, :], a[..., 2, :]), -1)
    return _of_stacks(partial(algebra.det, nudge=2.0 ** (-36 if a.dtype == np.float64 else -18)), (), a)


@implements(np.linalg.slogdet)
def _slogdet(a: Any) -> Slogdet:
    a = real(_square(a))
    if a.shape[-1] == 1:
        return Slogdet(np.sign(a[..., 0, 0]), np.log(abs(a[..., 0, 0])))
    return Slogdet(np.prod(np.sign(_of_stacks(algebra.pivots, a.shape[-1:], a)), -1), _of_stacks(algebra.logdet, (), a))


@implements(np.linalg.cholesky)
def _cholesky(a: Any, *, upper: bool = False) -> Any:
    a = real(_square(a))
    if upper:
        return _cholesky(a.mT).mT
    factor = np.sqrt(a) if a.shape[-1] == 1 else _of_stacks(algebra.cholesky, a.shape[-2:], a)
    if record := recording.get():
        record.pivots.append(factor[..., -1, -1].node)  # a failure anywhere reaches the last
    return factor


@implements(np.linalg.matrix_power)
def _matrix_power(a: Any, n: int) -> Any:
    if n < 2:
        return (
            _matrix_power(_inv(a), -n) if n < 0 else a if n else np.zeros_like(a) + np.eye(a.shape[-1], dtype=a.dtype)
        )
    half = _matrix_power(a, n // 2)
    return half @ half @ a if n % 2 else half @ half


implements(np.linalg.solve)(lambda a, b: _solve(a, b))
implements(np.linalg.multi_dot)(lambda arrays: reduce(np.dot, arrays))


def _scipy(name: str) -> Callable[[Callable[..., Any]], Any]:
    """Leave to overwrite, and a check for finite numbers, change no finite result."""

    def register(meaning: Callable[..., Any]) -> None:
        def without_hints(*args: Any, **options: Any) -> Any:
            hints = ("overwrite_a", "overwrite_b", "check_finite")
            return run_meaning(
                f"scipy.linalg.{name}", args, {k: options[k] for k in options if k not in hints}, meaning
            )

        implements(("scipy.linalg", name))(without_hints)

    return register


@_scipy("solve_triangular")
def _solve_triangular(a: Any, b: Any, trans: Any = 0, lower: bool = False, unit_diagonal: bool = False) -> Any:
    a = _square(a)
    a = np.where(np.eye(a.shape[-1], dtype=bool), 1, a) if unit_diagonal else a
    if trans not in (0, "N"):
        a, lower = (a if trans in (1, "T") else np.conj(a)).mT, not lower
    return _solve(a, b, "lower" if lower else "upper")


@_scipy("cho_solve")
def _cho_solve(c_and_lower: Any, b: Any) -> Any:
    factor = real(c_and_lower[0]) if c_and_lower[1] else real(c_and_lower[0]).mT
    return _solve(factor.mT, _solve(factor, b, "lower"), "upper")


@_scipy("solve")
def _scipy_solve(a: Any, b: Any, lower: bool = False, *, assume_a: str | None = None, transposed: bool = False) -> Any:
    a = _square(a)
    if assume_a in ("pos", "positive definite", "sym", "symmetric"):
        a = np.where(np.tri(a.shape[-1], dtype=bool) == bool(lower), real(a), a.mT)
    elif assume_a not in (None, "gen", "general"):
        raise TraceError(f"scipy.linalg.solve is not supported with assume_a={assume_a!r}; use solve_triangular")
    return _solve(a.mT if transposed else a, b)


_scipy("cholesky")(lambda a, lower=False: _cholesky(a, upper=not lower))
_scipy("cho_factor")(lambda a, lower=False: (_cholesky(a, upper=not lower), lower))
_scipy("inv")(_inv)
_scipy("det")(_det)
_scipy("norm")(lambda a, ord=None, axis=None, keepdims=False: np.linalg.norm(lift(a), ord, axis, keepdims))
