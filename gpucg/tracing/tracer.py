"""Traced arrays: they behave as NumPy's do, and record a graph."""

import math
import sys
from collections.abc import Callable, Iterator
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from .. import graph
from ..base.arrays import is_masked
from ..graph import Dtype, Node
from ..graph.maps import Strided, block, listed, strided
from ..graph.picks import outer_nodes, picked
from .recording import TraceError, recording
from .ufuncs import UFUNCS

SPARSE_USES = (
    "a sparse matrix can only be on either side of @, with fixed entries; write c * (A @ x) for (c * A) @ x,"
    " and use A.toarray() for anything else"
)

# NumPy's array functions, filled in by `functions` and `products`.
FUNCTIONS: dict[str, Callable[..., Any]] = {}


class _Storage:
    """What an array and its views share, so that a write through one shows in all."""

    def __init__(self, node: Node) -> None:
        self.node = node
        self.bytes: np.ndarray | None = None


class Traced(NDArrayOperatorsMixin):
    """An array of unknown values.

    A view keeps a never-touched byte array of its shape, so NumPy itself works out every slice,
    transpose and broadcast.
    """

    __hash__ = None  # type: ignore[assignment]
    dtype = np.dtype(np.float64)

    def __init__(self, node: Node, shape: tuple[int, ...] = ()) -> None:
        self._storage = _Storage(node)
        self._layout: np.ndarray | None = None
        self.shape = shape
        if (active := recording.get()) is not None:
            active.count_operation()

    @property
    def node(self) -> Node:
        whole = self._storage.node
        return graph.reshape(whole, self.shape) if self._layout is None else graph.view(whole, self._map())

    @property
    def layout(self) -> np.ndarray:
        if self._layout is not None:
            return self._layout
        if self._storage.bytes is None:
            self._storage.bytes = np.empty(self._storage.node.size, np.uint8)
        return self._storage.bytes.reshape(self.shape)

    def _map(self) -> Strided:
        layout, base = self.layout, self._storage.bytes
        assert base is not None
        offset = layout.__array_interface__["data"][0] - base.__array_interface__["data"][0]
        return strided(offset, layout.shape, layout.strides)

    def rearranged(self, change: Callable[[np.ndarray], np.ndarray]) -> "Traced":
        """The view that `change` makes of an ordinary array."""
        layout = change(self.layout)
        if layout.base is not self._storage.bytes and layout.size:  # NumPy had to copy
            return self.gathered(change)
        made = Traced(self._storage.node, layout.shape)
        made._storage, made._layout = self._storage, layout
        return made

    def gathered(self, change: Callable[[np.ndarray], Any]) -> "Traced":
        """The copy that `change` makes by picking elements."""
        positions = np.asarray(change(np.arange(self.size).reshape(self.shape)))
        node = self.node
        fewer = self.ndim > 1 and 1 < positions.size <= self.size  # such as one half of all pairs
        return Traced(picked(node, positions, outer_nodes(node) if fewer else ()), positions.shape)

    def stretched(self, shape: tuple[int, ...]) -> Node:
        """The node of this array broadcast to `shape`."""
        if self.shape == shape:
            return self.node
        layout = np.broadcast_to(np.empty(self.shape, np.uint8), shape)
        return graph.view(self.node, strided(0, shape, layout.strides))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def T(self) -> "Traced":
        return self.transpose()

    @property
    def real(self) -> "Traced":
        return self

    def transpose(self, *axes: Any) -> "Traced":
        return self.rearranged(lambda a: a.transpose(*axes))

    def reshape(self, *shape: Any, order: Any = "C") -> "Traced":
        if order == "C" and not self.layout.flags.c_contiguous and self.ndim > 1:
            return self.copy().reshape(*shape)
        return self.rearranged(lambda a: a.reshape(*shape, order=order))

    def ravel(self, order: Any = "C") -> "Traced":
        return self.reshape(-1, order=order)

    def flatten(self, order: Any = "C") -> "Traced":
        return self.ravel(order).copy()

    def copy(self) -> "Traced":
        return Traced(self.node, self.shape)

    def astype(self, dtype: Any, copy: bool = True) -> "Traced":
        if np.dtype(dtype).kind != "f" and self.node.dtype is not Dtype.BOOL:
            raise TraceError(f"it converts a value that depends on x to {np.dtype(dtype)}")
        return Traced(graph.number(self.node), self.shape)

    def item(self) -> "Traced":
        return self.reshape(()).copy()

    def tolist(self) -> Any:
        return [row.tolist() for row in self] if self.shape else self

    def __len__(self) -> int:
        if not self.shape:
            raise TypeError("len() of unsized object")
        return self.shape[0]

    def __iter__(self) -> Iterator["Traced"]:
        return (self[k] for k in range(len(self)))

    def __getitem__(self, key: Any) -> "Traced":
        basic = _basic(key)
        if basic is None:
            return self.gathered(lambda a: a[key])
        found = self.rearranged(lambda a: a[basic])
        return found if found.shape else found.copy()

    def __setitem__(self, key: Any, value: Any) -> None:
        basic = _basic(key)
        if basic is None:
            self.layout  # noqa: B018 - makes the bytes that _map measures from
            positions = self._map().positions().reshape(self.shape)[key]
            where, shape = listed(positions, self._storage.node.size), positions.shape
        else:
            target = self.rearranged(lambda a: a[basic])
            where, shape = target._map(), target.shape
        old, new = self._storage.node, graph.number(lift(value).stretched(shape))
        if not new.size:
            return
        if isinstance(where, Strided) and where.contiguous:
            start, end = where.offset, where.offset + new.size
            parts = graph.view(old, block([start])), new, graph.view(old, block([old.size - end], end))
            self._storage.node = graph.chain(parts, old.shape)
        elif isinstance(where, Strided) and not where.repeated:
            inside, spaced = (graph.embed(part, where, old.shape) for part in (graph.ONE, new))
            self._storage.node = graph.apply("where", inside, spaced, old)
        else:
            source = np.arange(old.size)
            source[where.positions()] = old.size + np.arange(new.size)
            self._storage.node = picked(graph.chain([old, new]), source, ())

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        name = ufunc.__name__ if method == "__call__" else f"{ufunc.__name__}.{method}"
        (out,) = options.pop("out", (None,))
        if name == "multiply" and any(is_sparse(a) and sys.modules["scipy.sparse"].isspmatrix(a) for a in inputs):
            name = "matmul"  # as `*` is for SciPy's older matrices
        if name in UFUNCS and not options:
            result = elementwise(UFUNCS[name], *inputs)
        elif method == "outer" and not options:
            a, b = lift(inputs[0]), lift(inputs[1])
            result = ufunc(a.reshape(a.shape + (1,) * b.ndim), b)
        elif name in FUNCTIONS:
            result = FUNCTIONS[name](*inputs, **options)
        else:
            raise TraceError(f"np.{name}{' with options' if options else ''} is not supported")
        if out is None or (isinstance(out, Traced) and not out.shape):  # scalars are immutable
            return result
        if not isinstance(out, Traced):
            raise TraceError("it writes into a plain array; write `a = a + b`, or use np.zeros_like(x)")
        out[...] = result
        return out

    def __array_function__(self, func: Any, types: Any, args: Any, kwargs: Any) -> Any:
        if func.__name__ not in FUNCTIONS:
            raise TraceError(f"np.{func.__name__} is not supported")
        return FUNCTIONS[func.__name__](*args, **kwargs)

    def __getattr__(self, name: str) -> Any:
        if name == "__array__" and (caller := sys._getframe(1)).f_globals.get("__name__", "").startswith(
            "scipy.sparse"
        ):
            return lambda *args, **kwargs: _for_scipy_sparse(caller.f_code.co_name)
        # Methods such as x.sum(), and the x.exp() that NumPy calls on arrays of objects.
        if name in FUNCTIONS:
            return lambda *args, **kwargs: FUNCTIONS[name](self, *args, **kwargs)
        if name in UFUNCS:
            return lambda *args: elementwise(UFUNCS[name], self, *args)
        raise AttributeError(f"a traced array has no attribute {name!r}")

    def __bool__(self) -> NoReturn:
        raise TraceError("it branches on a traced value; use np.where, np.maximum or np.minimum")

    def __float__(self) -> NoReturn:
        raise TraceError(
            "it needs a traced value as a plain number (float(), math.*, dtype=float, or a write into"
            " np.zeros); use NumPy's functions, and np.stack or np.zeros_like(x)"
        )

    __int__ = __index__ = __complex__ = __float__

    def __repr__(self) -> str:
        return f"<traced array of shape {self.shape}>"

    def __format__(self, spec: str) -> str:
        return repr(self)


def refuse_traced_index(key: Any) -> None:
    if any(isinstance(part, Traced) for part in (key if isinstance(key, tuple) else (key,))):
        raise TraceError("it indexes with a traced value, and indices must be the same in every lane; use np.where")


def _basic(key: Any) -> tuple[Any, ...] | None:
    """The key in a form that always gives a view, or None if it picks elements."""
    refuse_traced_index(key)
    parts = key if isinstance(key, tuple) else (key,)
    if not all(p is None or p is ... or type(p) in (int, slice) or isinstance(p, np.integer) for p in parts):
        return None
    return parts if any(part is ... for part in parts) else (*parts, ...)


def _for_scipy_sparse(caller: str) -> np.ndarray:
    """SciPy leaves `A @ x` to x only if NumPy sees x as one object, and passes `A.dot(x)` on to `@` only if it
    does not. Everyone else must see a traced array's elements.
    """
    if caller != "dot" and not caller.endswith("mul_dispatch"):
        raise TraceError(SPARSE_USES)
    return np.empty((0,) * (caller == "dot"), object)


def is_sparse(value: Any) -> bool:
    sparse = sys.modules.get("scipy.sparse")
    return sparse is not None and sparse.issparse(value)


def lift(value: Any) -> Traced:
    """Any number, array or nest of traced values as one traced array."""
    if isinstance(value, Traced):
        return value
    if isinstance(value, int | float):
        return Traced(graph.const(value))
    if isinstance(value, np.matrix) or is_masked(value):
        raise TraceError(f"it uses {'a masked array' if is_masked(value) else 'an np.matrix'}; use a plain array")
    if is_sparse(value):
        raise TraceError(SPARSE_USES)
    array = np.asarray(value.get() if hasattr(value, "__cuda_array_interface__") else value)
    if array.dtype == object and (array.ndim or isinstance(array.item(), Traced)):
        return Traced(graph.chain((lift(item).node for item in array.flat), array.shape), array.shape)
    if array.dtype.kind not in "biuf":
        raise TraceError(f"it uses a value of type {type(value).__name__} ({array.dtype}), not real numbers")
    if array.size <= 1:
        return Traced(graph.expand(graph.const(array.sum()), array.shape), array.shape)
    active = recording.get()
    if active is None:
        raise TraceError("it uses an array where only numbers are allowed")
    return Traced(active.capture(array), array.shape)


def elementwise(build: Callable[..., Node], *inputs: Any) -> Traced:
    arrays = [lift(value) for value in inputs]
    shapes = {array.shape for array in arrays if array.shape}
    shape = np.broadcast_shapes(*shapes) if len(shapes) > 1 else next(iter(shapes), ())
    nodes = [array.node if array.size == 1 else array.stretched(shape) for array in arrays]
    return Traced(graph.expand(build(*nodes), shape), shape)
