"""Indexing with traced values. What a traced mask picks keeps its place, since sizes are the same in every lane."""

import operator
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np

from .errors import TraceError
from .lanewise import is_elementwise
from .reductions import SKIPPING, skipping
from .symbolic import Symbolic, call, implements, lift, name_of
from .tracer import Traced, by_numpy_only, real

_WAY_OUT = "keep the whole array, as in np.where(mask, a, 0), and count with np.sum(mask)"


class Selection(Symbolic):
    """`values[keep]`, along the first axis."""

    __slots__ = ("keep", "values")
    rank = 3
    scalar = True  # in that `+=` makes a new one

    def __init__(self, values: Any, keep: Traced) -> None:
        super().__init__()
        self.values, self.keep = values, keep

    @classmethod
    def apply(cls, function: Any, args: tuple[Any, ...], options: dict[str, Any]) -> Any:
        if function in (operator.getitem, operator.setitem):
            return (_get if function is operator.getitem else _set)(*args)
        own = next((a for a in args if isinstance(a, Selection)), None)
        if own is None:
            _refuse(function)
        if is_elementwise(function) or function is np.astype:
            return Selection(call(function, *map(own.beside, args), **options), own.keep)
        axis = options.get("axis", args[1] if function in SKIPPING and args[1:] else None)
        if function in SKIPPING and axis not in (None, 0, -own.ndim) and isinstance(axis, int):
            return Selection(call(function, own.values, *args[1:], **options), own.keep)
        if function in SKIPPING:
            return skipping(function, own.values, own.keep.reshape(-1, *[1] * (own.ndim - 1)), *args[1:], **options)
        if function in (np.dot, np.matmul, np.inner) and all(isinstance(a, Selection) and a.ndim == 1 for a in args):
            return np.sum(args[0] * args[1])
        if function is np.linalg.norm and len(args) == 1 and not options:
            return np.sqrt(np.sum(abs(own) ** 2))
        if function in (np.nansum, np.size) and len(args) == 1 and not options:
            return own.size if function is np.size else np.sum(np.where(np.isnan(own), 0, own))
        _refuse(function)

    def beside(self, other: Any) -> Any:
        """Another operand, as it lies beside all the values."""
        if isinstance(other, Selection) and other.keep.node is self.keep.node and other.ndim == self.ndim:
            return other.values
        if isinstance(other, Selection) or np.shape(other)[: max(0, np.ndim(other) - self.ndim + 1)] not in ((), (1,)):
            raise TraceError(f"it joins the elements that a traced mask picks with another array; {_WAY_OUT}")
        return other

    def each_part(self, change: Callable[[Any], Any]) -> NoReturn:
        self.plain()

    def plain(self, *args: Any, **options: Any) -> NoReturn:
        raise TraceError(f"it needs to know which elements a traced mask picks, and lanes differ; {_WAY_OUT}")

    __len__ = __iter__ = __getitem__ = __setitem__ = __bool__ = __array__ = plain
    shape = property(plain)  # type: ignore[assignment]
    dtype = property(lambda self: self.values.dtype)  # type: ignore[assignment]
    ndim = property(lambda self: self.values.ndim)
    size = property(lambda self: np.sum(self.keep) * (self.values.size // len(self.keep)))

    def copy(self, order: Any = "C") -> "Selection":
        return Selection(self.values.copy(), self.keep)

    def __repr__(self) -> str:
        return "<the elements that a traced mask picks>"


class Places(Selection):
    """What `np.nonzero` gives for one axis of a mask. As an index it is that mask."""

    __slots__ = ("axis", "mask")

    def __init__(self, mask: Traced, axis: int) -> None:
        super().__init__(lift(np.indices(mask.shape)[axis].ravel()), mask.flatten())
        self.mask, self.axis = mask, axis


@implements(np.nonzero, direct=True)
def places(mask: Any) -> tuple[Places, ...]:
    mask = real(mask).astype(bool)
    return tuple(Places(mask, axis) for axis in range(mask.ndim))


def _refuse(function: Any) -> NoReturn:
    raise TraceError(f"{name_of(function)} is not supported on the elements that a traced mask picks; {_WAY_OUT}")


def _index(key: Any) -> Any:
    """The one traced array that a key stands for."""
    parts = key if isinstance(key, tuple) else (key,)
    mask = parts[0].mask if isinstance(parts[0], Places) else None
    if mask is not None and [(p.mask is mask, p.axis) for p in parts if isinstance(p, Places)] == [
        (True, axis) for axis in range(len(parts))
    ]:
        return mask if mask.ndim == len(parts) else None
    rest_whole = all(part is ... or (isinstance(part, slice) and part == slice(None)) for part in parts[1:])
    return real(parts[0]) if rest_whole and isinstance(parts[0], Symbolic) else None


def _rows(a: Any, mask: Traced) -> tuple[Any, Traced]:
    if mask.shape != a.shape[: mask.ndim]:
        raise IndexError(f"a mask of shape {mask.shape} does not match an array of shape {a.shape}")
    return a.reshape(mask.size, *a.shape[mask.ndim :]), mask.flatten()


@implements(operator.getitem, direct=True)
def _get(a: Any, key: Any) -> Any:
    index = _index(key)
    if index is not None and index.dtype == bool:
        values, keep = _rows(a, index)
        return Selection(values.copy(), keep)
    if index is None or a.is_known or not index.is_known:
        return by_numpy_only(operator.getitem, (a, key), {})
    # Each lane has its own rows, so all are tried.
    rows = np.take_along_axis(np.arange(len(a)), index.ravel(), 0).reshape(*index.shape, *[1] * a.ndim)
    chosen = rows == np.arange(len(a)).reshape(-1, *[1] * (a.ndim - 1))
    return np.sum(np.where(chosen, a, 0), index.ndim).astype(a.dtype)


@implements(operator.setitem, direct=True)
def _set(a: Any, key: Any, value: Any) -> None:
    mask = _index(key)
    if mask is None or mask.dtype != bool:
        raise TraceError("it writes at a traced index, and indices must be the same in every lane; use np.where")
    old, keep = _rows(a, mask)
    new = lift(Selection(old, keep).beside(value)).astype(a.dtype)
    a[...] = np.where(keep.reshape(-1, *[1] * (old.ndim - 1)), new, old).reshape(a.shape)
