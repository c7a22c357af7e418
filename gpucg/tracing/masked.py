"""NumPy's masked arrays: values, and which of them are hidden."""

import operator
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np

from ..base.arrays import is_masked
from .errors import TraceError
from .lanewise import mapped
from .recording import active
from .reductions import SKIPPING, WITHOUT_NAN, skipping
from .symbolic import DIRECT, Symbolic, call, implements, lift, name_of, run_meaning
from .tracer import is_traced

# As in np.ma, these also hide the results that are not finite.
_WITH_DOMAINS = "divide floor_divide remainder fmod power sqrt log log2 log10 arcsin arccos arccosh arctanh"
_HIDE_FAILURES = frozenset(getattr(np, name) for name in _WITH_DOMAINS.split())
_KEEP_THE_MASK = frozenset({np.diff, np.clip, np.round, np.ptp, np.add.reduce, np.angle})
_ON_THE_VALUES = frozenset({np.real, np.imag, np.astype})


class Masked(Symbolic):
    __slots__ = ("data", "mask")
    rank = 2

    def __init__(self, data: Any, mask: Any) -> None:
        super().__init__()
        self.data = data
        self.mask = mask if mask.shape == data.shape else np.broadcast_to(mask, data.shape).copy()

    claims = staticmethod(is_masked)

    @classmethod
    def of(cls, value: Any) -> "Masked":
        return cls(lift(np.ma.getdata(value)), lift(np.ma.getmaskarray(value)))

    @classmethod
    def apply(cls, function: Any, args: tuple[Any, ...], options: dict[str, Any]) -> Any:
        args, options = mapped((args, options), np.ma.MaskedArray, cls.of)
        first = args[0] if args and type(args[0]) is Masked else None
        if isinstance(function, np.ufunc) and not function.signature:
            found = call(function, *(a.data if type(a) is Masked else a for a in args), **options)
            hidden = reduce(operator.or_, (a.mask for a in args if type(a) is Masked))
            return cls(found, hidden | ~np.isfinite(found) if function in _HIDE_FAILURES else hidden.copy())
        if first is not None and function in WITHOUT_NAN:
            return WITHOUT_NAN[function](_masked(first, np.isnan(first.data)), *args[1:], **options)
        if first is not None and function in SKIPPING:
            axes = {name: options[name] for name in ("axis", "keepdims") if name in options}
            found = skipping(function, first.data, ~first.mask, *args[1:], **options)
            return cls(found, np.all(first.mask, *args[1:2], **axes))
        if first is not None and function in _ON_THE_VALUES:
            return cls(call(function, first.data, *args[1:], **options), first.mask.copy())
        if first is not None and function is np.cumsum:
            sums = np.cumsum(first.filled(0), *args[1:], **options)
            return cls(sums, first.mask.reshape(sums.shape).copy())
        if function in _KEEP_THE_MASK or function in DIRECT or function is np.average:
            return run_meaning(function, args, options)
        active("").suspect(f"{name_of(function)} ignores the mask of a masked array; give it `a.filled(0)`")
        if function is np.where:
            args = (args[0].data if first is not None else args[0], *args[1:])
        return call(function, *mapped(args, Masked, Masked.plain), **mapped(options, Masked, Masked.plain))

    def each_part(self, change: Callable[[Any], Any]) -> "Masked":
        return Masked(self.data.each_part(change), change(self.mask))

    def plain(self) -> Any:
        """What is hidden must not be used."""
        return self.filled(np.nan)

    shape = property(lambda self: self.data.shape)  # type: ignore[assignment]
    dtype = property(lambda self: self.data.dtype)  # type: ignore[assignment]
    scalar = property(lambda self: self.data.scalar)  # type: ignore[assignment]

    def filled(self, fill_value: Any = None) -> Any:
        fill = np.ma.default_fill_value(self.dtype) if fill_value is None else fill_value
        return np.where(self.mask, fill, self.data)[()]

    def count(self, axis: Any = None) -> Any:
        return np.sum(~self.mask, axis)

    def compressed(self) -> Any:
        return self.data.ravel()[~self.mask.ravel()]

    def __getitem__(self, key: Any) -> Any:
        if is_traced(key) and type(key) is not Masked:
            return self.data[key & ~self.mask] if key.dtype == bool else Masked(self.data[key], self.mask[key])
        if type(key) is Masked:
            raise TraceError("it indexes with a masked array; use `index.filled(False)`")
        return Masked(self.data[key], self.mask[key])

    def __setitem__(self, key: Any, value: Any) -> None:
        value = lift(value)
        self.data[key], self.mask[key] = (value.data, value.mask) if type(value) is Masked else (value, False)

    def __bool__(self) -> bool:
        return bool(self.filled(False))

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        raise TraceError(
            "it passes a traced masked array to np.asarray, or to a function of np.ma that is not supported; use"
            " NumPy's plain functions, which keep the mask in sums and means, or `a.filled(0)`"
        )


def _masked(value: Any, where: Any = False) -> Masked:
    value, where = lift(value), lift(where).astype(bool)
    return Masked(value.data, value.mask | where) if type(value) is Masked else Masked(value, where)


def _average(a: Any, axis: Any = None, weights: Any = None) -> Any:
    """Unlike np.average, it leaves out the weights of what is hidden."""
    a = _masked(a)
    return a.mean(axis) if weights is None else np.average(a, axis, weights) / np.average(~a.mask, axis, weights)


def _in_ma(name: str, meaning: Callable[..., Any]) -> None:
    implements(("numpy.ma", name), direct=True)(meaning)


def _on_masked(function: Any) -> Callable[..., Any]:
    return lambda a, *args, **options: function(_masked(a), *args, **options)


for _name in ("add", "sub", "mul", "truediv", "floordiv", "pow", "eq", "ne", "lt", "le", "gt", "ge"):
    _in_ma(f"MaskedArray.__{_name}__", _on_masked(getattr(operator, _name)))
for _name in ("add", "sub", "mul", "truediv"):
    _in_ma(f"MaskedArray.__i{_name}__", _on_masked(getattr(operator, _name)))
for _name in ("sum", "mean", "var", "std", "prod", "max", "min", "power"):
    _in_ma(_name, _on_masked(getattr(np, _name)))
for _name in ("_MaskedUnaryOperation", "_MaskedBinaryOperation", "_DomainedBinaryOperation"):  # np.ma.log and its like
    _in_ma(f"core.{_name}.__call__", lambda self, a, *others: call(self.f, _masked(a), *others))
_in_ma("average", _average)
_in_ma("masked_invalid", lambda a: _masked(a, ~np.isfinite(_masked(a).data)))
_in_ma("masked_where", lambda condition, a: _masked(a, _masked(condition).filled(True)))
_in_ma("filled", _on_masked(Masked.filled))
_in_ma("count", _on_masked(Masked.count))
_in_ma("getmaskarray", lambda arr: _masked(arr).mask)
_in_ma("dot", lambda a, b: np.dot(_masked(a).filled(0), _masked(b).filled(0)))
