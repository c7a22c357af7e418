"""pandas' Series and DataFrames: operators align by label, and sums leave NaN out."""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from ..base.arrays import as_array, is_pandas
from .errors import TraceError
from .lanewise import mapped
from .reductions import skipping
from .symbolic import Symbolic, call, implements, lift
from .tracer import is_traced

_REDUCTIONS = {name: getattr(np, name) for name in ("sum", "prod", "mean", "var", "std", "max", "min", "any", "all")}
_ARITHMETIC = {"add": np.add, "sub": np.subtract, "mul": np.multiply, "div": np.divide, "pow": np.power, "abs": np.abs}
_MOVES = ("shift", "head", "tail", "reset_index", "sort_index", "reindex", "squeeze", "transpose")
_KEEP_LABELS = frozenset({np.clip, np.round, np.astype})


class Labelled(Symbolic):
    """`places` is pandas' own object with the same labels. It holds each element's position in `values`."""

    __slots__ = ("places", "values")
    rank = 4
    scalar = False

    def __init__(self, values: Any, like: Any) -> None:
        super().__init__()
        self.values = values
        self.places = _labelled_like(like, np.arange(values.size).reshape(like.shape))

    claims = staticmethod(is_pandas)

    @classmethod
    def of(cls, value: Any) -> "Labelled":
        return cls(lift(as_array(value)), value)

    @classmethod
    def apply(cls, function: Any, args: tuple[Any, ...], options: dict[str, Any]) -> Any:
        args, options = mapped((args, options), _pandas_types(), cls.of)
        first = args[0] if args and type(args[0]) is Labelled else None
        if (isinstance(function, np.ufunc) and not function.signature) or (
            first is not None and function in _KEEP_LABELS
        ):
            args = _aligned(*args) if [*map(type, args)] == [Labelled, Labelled] else args
            like = max((a for a in args if type(a) is Labelled), key=lambda a: a.ndim)
            return cls(call(function, *mapped(args, Labelled, Labelled.plain), **options), like.places)
        name = getattr(function, "__name__", "").replace("amax", "max").replace("amin", "min")
        if first is not None and function is getattr(np, name, None) and name in _REDUCTIONS:
            return first._reduced(name, *args[1:], **{"axis": None} if len(args) < 2 else {} | options)
        if first is not None and function in (np.cumsum, np.cumprod):
            return first._accumulated(function, *args[1:], **options)
        if first is not None and function in (np.transpose, np.squeeze, np.repeat):
            return first._moved(function(first.places, *args[1:], **options))
        if function is np.matmul:
            return _dot(*args)
        return call(function, *mapped(args, Labelled, Labelled.plain), **mapped(options, Labelled, Labelled.plain))

    def each_part(self, change: Callable[[Any], Any]) -> Any:
        return self.values.each_part(change)

    def plain(self) -> Any:
        return self.values

    shape = property(lambda self: self.values.shape)  # type: ignore[assignment]
    dtype = property(lambda self: self.values.dtype)  # type: ignore[assignment]
    T = property(lambda self: self._moved(self.places.T))
    loc = property(lambda self: _Indexer(self, self.places.loc))
    iloc = property(lambda self: _Indexer(self, self.places.iloc))

    def to_numpy(self, dtype: Any = None, copy: bool = False) -> Any:
        return self.values.astype(dtype or self.dtype, copy=copy)

    def copy(self, order: Any = "C") -> "Labelled":
        return Labelled(self.values.copy(), self.places)

    def fillna(self, value: Any) -> "Labelled":
        return Labelled(np.where(np.isnan(self.values), value, self.values), self.places)

    def dropna(self) -> Any:
        return self.values[~np.isnan(self.values).reshape(len(self), -1).any(1)]

    def diff(self, periods: int = 1) -> Any:
        return self - self.shift(periods)

    def dot(self, other: Any) -> Any:
        return _dot(self, other)

    def _moved(self, places: Any) -> Any:
        """The elements that pandas has picked from `places`. Where it has none, they are NaN."""
        positions = np.asarray(places, float)
        found = self.values.ravel()[np.nan_to_num(positions).astype(int)]
        found = np.where(np.isnan(positions), np.nan, found) if np.isnan(positions).any() else found
        return Labelled(found, places) if positions.ndim else found

    def _reduced(self, name: str, axis: Any = 0, skipna: bool = True, **options: Any) -> Any:
        axis = {"index": 0, "columns": 1}.get(axis, axis)
        keep = ~np.isnan(self.values) if skipna else True
        found = skipping(_REDUCTIONS[name], self.values, keep, axis, **options)
        return Labelled(found, self.places.sum(axis=axis)) if found.ndim else found

    def _accumulated(self, function: Any, axis: Any = None) -> "Labelled":
        missing, axis = np.isnan(self.values), {None: 0, "index": 0, "columns": 1}.get(axis, axis)
        found = function(np.where(missing, int(function is np.cumprod), self.values), axis)
        return Labelled(np.where(missing, np.nan, found), self.places)

    def __getitem__(self, key: Any) -> Any:
        if is_traced(key):
            return self.values[key.values if type(key) is Labelled else key]
        return self._moved(self.places[key])

    def __setitem__(self, key: Any, value: Any) -> None:
        if key is not ...:
            raise TraceError("it writes into a traced pandas object; take `.to_numpy()` first")
        self.values = self._aligned_to_itself(value)

    def _aligned_to_itself(self, value: Any) -> Any:
        return value._moved(value.places.reindex_like(self.places)).values if type(value) is Labelled else lift(value)

    def __bool__(self) -> bool:
        raise ValueError("The truth value of a Series or DataFrame is ambiguous")

    def __iter__(self) -> Any:
        return iter(self.values if self.ndim == 1 else self.places)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        return self.values.__array__(dtype, copy)

    def __getattr__(self, name: str) -> Any:
        if name in _REDUCTIONS:
            spread = {"ddof": 1} if name in ("var", "std") else {}
            return lambda *args, **options: self._reduced(name, *args, **spread | options)
        if name in _ARITHMETIC:
            return lambda *others: call(_ARITHMETIC[name], self, *others)
        if name in _MOVES:
            return lambda *args, **options: self._moved(getattr(self.places, name)(*args, **options))
        if name in ("index", "columns"):
            return getattr(self.places, name)
        if self.ndim == 2 and name in self.places.columns:
            return self[name]
        if name == "keys":  # pandas asks this of whatever it is given to hold
            raise TraceError("it stores traced values in a DataFrame or Series; keep them in a variable of their own")
        if name[0] != "_" and hasattr(type(self.places), name) and name not in ("clip", "round", "cumsum", "cumprod"):
            raise TraceError(f"pandas' .{name} is not supported on traced values; take `.to_numpy()` first")
        return super().__getattr__(name)


class _Indexer:
    def __init__(self, array: Labelled, indexer: Any) -> None:
        self.array, self.indexer = array, indexer

    def __getitem__(self, key: Any) -> Any:
        return self.array[key] if is_traced(key) else self.array._moved(self.indexer[key])


def _pandas_types() -> Any:
    return sys.modules["pandas"].Series | sys.modules["pandas"].DataFrame


def _labelled_like(like: Any, values: np.ndarray) -> Any:
    pandas = sys.modules["pandas"]
    return pandas.Series(values, like.index) if like.ndim == 1 else pandas.DataFrame(values, like.index, like.columns)


def _aligned(a: Labelled, b: Labelled) -> tuple[Any, Any]:
    """A Series meets a DataFrame's columns."""
    if a.ndim < b.ndim:
        return _aligned(b, a)[::-1]
    if all(u.equals(v) for u, v in zip(a.places.axes[::-1], b.places.axes[::-1], strict=False)):
        return a, b
    first, second = a.places.align(b.places, axis=None if a.ndim == b.ndim else 1)
    return a._moved(first), b._moved(second)


@implements(("pandas", "DataFrame.dot"), ("pandas", "Series.dot"), direct=True)
def _dot(a: Any, b: Any) -> Any:
    a, b = lift(a), lift(b)
    if type(a) is Labelled and type(b) is Labelled:
        if set(inner := a.places.axes[-1]) != set(b.index):
            raise ValueError("matrices are not aligned")
        b = b if inner.equals(b.index) else b.reindex(inner)
    found = np.matmul(*(own.values if type(own) is Labelled else own for own in (a, b)))
    rows = [a.index] if type(a) is Labelled and a.ndim == 2 else []
    columns = [b.columns] if type(b) is Labelled and b.ndim == 2 else []
    if not rows + columns:
        return found
    pandas, blank = sys.modules["pandas"], np.zeros(found.shape)
    if found.ndim == 1:
        return Labelled(found, pandas.Series(blank, (rows + columns)[0]))
    return Labelled(found, pandas.DataFrame(blank, next(iter(rows), None), next(iter(columns), None)))
