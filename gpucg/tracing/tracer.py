"""Traced arrays of real numbers: they have NumPy's types, views and copies, and record a graph."""

import math
import operator
import sys
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from .. import graph
from ..base.arrays import as_array, to_host
from ..graph import Dtype, Node
from ..graph.maps import Rows, Shape, Strided, block, listed, strided
from ..graph.nodes import truth
from ..graph.picks import outer_nodes, picked
from . import dtypes, lanewise
from .columns import Row
from .errors import TraceError
from .mirrors import Mirrors
from .recording import active, recording
from .storage import Known, Storage, moved
from .symbolic import AS_NUMBER, DIRECT, KEPT, Symbolic, call, lift, operands, run_meaning

SPARSE_USES = (
    "a sparse matrix can only be on either side of @, with fixed entries; write c * (A @ x) for (c * A) @ x,"
    " and use A.toarray() for anything else"
)
AS_OBJECTS = (
    "np.array or np.asarray of traced values gives an array of objects, which this cannot take; leave the"
    " conversion out, or use np.stack"
)
WITH_UNITS = "it computes with a quantity that has units; take its number first, as in q.to_value(unit) or q.m_as(unit)"
_ALSO_DIRECT = frozenset({(np.where, 1), (np.einsum, 2)})  # with so many arguments


class Traced(Symbolic):
    """A view is a never-touched array of bytes, its `layout`, which says where in the storage its elements lie."""

    __slots__ = ("_last", "_layout", "_shape", "_storage", "dtype", "scalar")
    rank = 0

    def __init__(self, content: Node | Known | Storage, shape: Shape = (), dtype: np.dtype | None = None) -> None:
        super().__init__()
        if type(content) is Node:
            self._storage = Storage(content, None, content.size)
            self.dtype = dtype or (dtypes.BOOL if content.dtype is Dtype.BOOL else dtypes.FLOAT)
        elif isinstance(content, Storage):
            self._storage, self.dtype = content, dtype or dtypes.FLOAT
        else:
            assert not isinstance(content, Node)
            self._storage, self.dtype = Storage(None, content, math.prod(shape)), content.dtype
        self._layout: np.ndarray | None = None
        self._last: tuple[Node | None, Node] = None, graph.ZERO  # the storage's node, and this view's of it
        self._shape, self.scalar = shape, not shape

    @staticmethod
    def claims(value: Any) -> bool:
        return True

    @classmethod
    def of(cls, value: Any) -> "Traced":
        if type(value) in (float, int):
            return cls(graph.const(value), (), dtypes.FLOAT if type(value) is float else dtypes.INT)
        if isinstance(value, Row):
            return cls(value, value.shape)
        if isinstance(value, np.matrix):
            raise TraceError("it uses an np.matrix; use a plain array and @")
        if is_sparse(value):
            raise TraceError(SPARSE_USES)
        if type(value) is not np.ndarray and _has_units(value):
            raise TraceError(WITH_UNITS)
        array = to_host(as_array(value))
        if array.dtype != object:
            return cls(array, array.shape)
        if not array.ndim and not isinstance(array.item(), Symbolic | int | float):
            raise TraceError(f"it computes with a {type(value).__name__}, which is no number or array")
        items = [real(item) for item in array.flat]
        if any(item.size != 1 for item in items):
            raise TraceError("it makes an array whose rows have unequal lengths; pad them, or use np.concatenate")
        dtype = np.result_type(*{item.dtype for item in items}, bool)
        return cls(graph.chain((item.node for item in items), array.shape), array.shape, dtype)

    @classmethod
    def apply(cls, function: Any, args: tuple[Any, ...], options: dict[str, Any]) -> Any:
        found = by_numpy(function, args, options)
        return run_meaning(function, args, options) if found is None else found

    def each_part(self, change: Callable[[Any], Any]) -> Any:
        return change(self)

    @property
    def _current(self) -> Storage:
        if self.stale:
            raise TraceError(KEPT)
        if self._storage.watcher:
            self._storage.watcher.take_writes()
        return self._storage

    @property
    def node(self) -> Node:
        whole = self._current.node
        if self._layout is None:
            return graph.reshape(whole, self._shape)
        if self._last[0] is not whole:
            self._last = whole, graph.view(whole, self._map())
        return self._last[1]

    def at_start(self) -> Any:
        if not (self.run and self.run.readers):
            return None
        whole = self.run.readers[0](self._storage.node)
        return whole[self._map().positions()].reshape(self._shape).astype(self.dtype)[()]

    @property
    def is_known(self) -> bool:
        return self._current.known is not None or self._storage.node.op == "const"

    @property
    def known(self) -> Known:
        whole = self._current.known
        if whole is None:
            return np.broadcast_to(np.float64(self._storage.node.attr).astype(self.dtype), self._shape)
        if self._layout is None and whole.shape == self._shape:
            return whole
        return moved(lanewise.window, whole, self._map(), self._shape)

    @property
    def layout(self) -> np.ndarray:
        return self._storage.bytes.reshape(self._shape) if self._layout is None else self._layout

    def _map(self) -> Strided:
        if self._layout is None:
            return block(self._shape)
        offset = self._layout.__array_interface__["data"][0] - self._storage.bytes.__array_interface__["data"][0]
        return strided(offset, self._shape, self._layout.strides)

    @property  # type: ignore[override]
    def shape(self) -> Shape:
        return self._shape

    @shape.setter
    def shape(self, shape: Any) -> None:
        layout = self.layout.reshape(shape)
        if layout.base is not self._storage.bytes and layout.size:
            raise AttributeError("Incompatible shape for in-place modification")
        self._layout, self._shape, self._last = layout, layout.shape, (None, graph.ZERO)

    @property
    def flat(self) -> "_Flat":
        return _Flat(self)

    @flat.setter
    def flat(self, value: Any) -> None:
        _Flat(self)[:] = value

    def rearranged(self, change: Callable[[np.ndarray], np.ndarray]) -> "Traced":
        """The view that `change` makes of an ordinary array; or the copy, where NumPy makes one."""
        source = self.copy() if self.scalar else self
        layout = change(source.layout)
        if layout.base is source._current.bytes or not layout.size:
            return source._viewed(layout)
        return source.gathered(change, like_itself=True)

    def reshape(self, *shape: Any, order: Any = "C", **options: Any) -> "Traced":
        strided_matrix = order == "C" and self._layout is not None and self.ndim > 1 and not options
        if strided_matrix and self.size and self.layout.reshape(*shape).base is not self._storage.bytes:
            return self.copy().reshape(*shape)  # which needs no table of positions
        return self.rearranged(lambda a: a.reshape(*shape, order=order, **options))

    def ravel(self, order: Any = "C") -> "Traced":
        return (self.copy(order) if self._storage.interleaved and self.size > 1 else self).raveled(order)

    def interleave(self) -> None:
        """Makes it a complex array's real or imaginary part, which is never contiguous in NumPy."""
        self._storage.interleaved = True

    def raveled(self, order: Any) -> "Traced":
        """As `ravel`, for an array that has its memory to itself."""
        source = self.copy() if order == "C" and not self.layout.flags.c_contiguous else self
        return source.rearranged(lambda a: a.ravel(order))

    def _viewed(self, layout: np.ndarray) -> "Traced":
        made = Traced(self._storage, layout.shape, self.dtype)
        made._layout, made.scalar = layout, False
        return made

    def gathered(self, change: Callable[[np.ndarray], Any], like_itself: bool = False) -> "Traced":
        """The copy that `change` makes by picking elements."""
        numbered = np.arange(self.size).reshape(self._shape)
        if like_itself:  # for those that go by the order in memory
            numbered, ordered = np.empty_like(self.layout, np.intp), numbered
            numbered[...] = ordered
        positions = np.asarray(change(numbered))
        if self._current.known is not None:
            return Traced(moved(lanewise.picked, self.known, positions), positions.shape).laid_out_like([positions])
        node = self.node
        fewer = self.ndim > 1 and 1 < positions.size <= self.size  # such as one half of all pairs
        found = picked(node, positions, outer_nodes(node) if fewer else ())
        return Traced(found, positions.shape, self.dtype).laid_out_like([positions])

    def stretched(self, shape: Shape) -> Node:
        """The node of this array broadcast to `shape`."""
        if self._shape == shape:
            return self.node
        layout = np.broadcast_to(np.empty(self._shape, np.uint8), shape)
        return graph.view(self.node, strided(0, shape, layout.strides))

    def laid_out_like(self, sources: Iterable[Any]) -> "Traced":
        """This new array in the order of memory that NumPy gives a result. Whether a reshape is a view turns on it."""
        if len(self._shape) < 2:
            return self
        layouts = [a.layout if isinstance(a, Traced) else a for a in sources if isinstance(a, Traced | np.ndarray)]
        if not self.size or all(a.flags.c_contiguous for a in layouts):
            return self
        whole = np.broadcast_to(np.uint8(0), self._shape)
        types = [*(a.dtype for a in layouts), whole.dtype, whole.dtype]
        made = np.nditer([*layouts, whole, None], ["refs_ok"], op_dtypes=types).operands[-1]
        return self if made.flags.c_contiguous else self.ordered(made.strides)

    def ordered(self, strides: Shape) -> "Traced":
        """This new array with its axes in memory in the order of these strides."""
        axes = np.argsort(np.negative(strides), kind="stable")
        if (np.diff(axes) > 0).all():
            return self
        made: Traced = self.transpose(axes).copy().transpose(np.argsort(axes))
        if self._storage.known is None:
            made._last = made._storage.node, self.node
        return made

    def copy(self, order: Any = "C") -> "Traced":
        storage = self._current
        if isinstance(storage.known, np.ndarray):
            made = Traced(np.array(self.known) if any(storage.known.strides) else self.known, self._shape)
        else:
            made = Traced(self.node, self._shape, self.dtype) if storage.known is None else self._alike(self.known)
        made.scalar = self.scalar
        if order == "C" or self.ndim < 2:
            return made
        return made.ordered(np.empty_like(self.layout, order=order).strides)

    def _alike(self, known: Known) -> "Traced":
        """The same numbers, for which the graph needs no further column of data."""
        node = self.node if self.dtype.kind in "biuf" else None
        return Traced(Storage(node, known, self.size), self._shape, known.dtype)

    def converted(self, dtype: np.dtype) -> "Traced":
        if dtype == self.dtype:
            return self.copy("K")
        if self._current.known is not None:
            known = moved(lanewise.converted, self.known, dtype)
            exact = isinstance(known, Row) and np.can_cast(self.dtype, dtype)
            made = self._alike(known) if exact else Traced(known, self._shape)
        elif dtype.kind in "biuf":
            made = typed(dtypes.cast(self.node, self.dtype, dtype), self._shape, dtype, fit=False)
        else:
            raise TraceError(f"it converts a value that depends on x to {dtype}")
        made.scalar = self.scalar
        return made.laid_out_like([self])

    def __getitem__(self, key: Any) -> Any:
        basic = _basic(key)
        if basic is None:
            return call(operator.getitem, self, key) if is_traced(key) else self.gathered(lambda a: a[key])
        found = self.rearranged(lambda a: a[basic])
        if found._shape or key is ... or basic is key:
            return found
        found = found.copy()
        found.scalar = True
        return found

    def __setitem__(self, key: Any, value: Any) -> None:
        if self.scalar:
            raise TypeError(f"'numpy.{self.dtype}' object does not support item assignment")
        if not self.layout.flags.writeable:
            raise ValueError("assignment destination is read-only")
        if is_traced(key):
            return call(operator.setitem, self, key, value)  # type: ignore[no-any-return]
        where: Strided | Rows
        if (basic := _basic(key)) is None:
            positions = np.asarray(self._map().positions().reshape(self._shape)[key])
            where, shape = listed(positions, self._storage.size), positions.shape
        else:
            target = self._viewed(self.layout[basic])
            where, shape = target._map(), target._shape
        new, storage = real(value), self._current
        new = new if new.dtype == self.dtype else new.converted(self.dtype)
        if (extra := new.ndim - len(shape)) > 0 and set(new.shape[:extra]) == {1}:
            new = new.reshape(new.shape[extra:])
        if storage.known is not None and new.is_known:
            storage.write_known(where, new.rearranged(lambda a: np.broadcast_to(a, shape)).known)
        elif (node := new.stretched(shape)).size:
            storage.write(where, node)
        if storage.watcher:
            storage.watcher.show_write(where.positions())

    def __add__(self, other: Any) -> Any:
        # NumPy sums an array of objects by adding them, where it would count flags and widen small integers.
        summed = self.dtype.kind in "biu" and sys._getframe(1).f_globals.get("__name__", "").startswith("numpy._core")
        return Symbolic.__add__(self.converted(dtypes.of_sums(self.dtype)) if summed else self, other)

    def __bool__(self) -> bool:
        if self.size != 1:
            raise ValueError("The truth value of an array with more than one element is ambiguous")
        condition = graph.mask(self.node)
        if (certain := truth(condition)) is not None:
            return certain
        return active("it branches on a traced value; use np.where, np.maximum or np.minimum").paths.decide(condition)

    def __getattr__(self, name: str) -> Any:
        if name == "__array__":
            if (caller := sys._getframe(1)).f_globals.get("__name__", "").startswith("scipy.sparse"):
                return lambda *args, **kwargs: _for_scipy_sparse(caller.f_code.co_name)
            if self._shape:
                return self._objects
        return super().__getattr__(name)

    def _objects(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        if dtype is not None and np.dtype(dtype) != object:
            self.refuse(AS_NUMBER)
        storage = self._current
        if self.run:
            active(KEPT).require_patches()
            active(KEPT).suspect(AS_OBJECTS)
        if storage.watcher is None:
            whole = self._viewed(storage.bytes)
            storage.watcher = Mirrors(whole.__getitem__, whole.__setitem__)
        objects: np.ndarray = storage.watcher.of(self._map(), self._shape)
        return objects.copy() if copy else objects


class _Flat:
    def __init__(self, array: Traced) -> None:
        self.array = array

    def __len__(self) -> int:
        return int(self.array.size)

    def __iter__(self) -> Iterator[Any]:
        return (self[k] for k in range(len(self)))

    def __getitem__(self, key: Any) -> Any:
        return self.array.flatten()[key]

    def __setitem__(self, key: Any, value: Any) -> None:
        places, values = np.arange(len(self))[key].ravel(), real(value).ravel()
        self.array[np.unravel_index(places, self.array.shape)] = values[np.arange(len(places)) % len(values)]


def is_traced(key: Any) -> bool:
    return any(isinstance(part, Symbolic) for part in operands([key]))


def _basic(key: Any) -> tuple[Any, ...] | None:
    """The key in a form that always gives a view, or None if it picks elements."""
    parts = key if type(key) is tuple else (key,)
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


def _has_units(value: Any) -> bool:
    """As astropy's, unyt's and Pint's quantities do."""
    is_quantity = hasattr(type(value), "to_value") or hasattr(type(value), "m_as")
    return is_quantity and str(getattr(value, "unit", getattr(value, "units", ""))) not in ("", "dimensionless")


def is_sparse(value: Any) -> bool:
    sparse = sys.modules.get("scipy.sparse")
    return sparse is not None and sparse.issparse(value)


def real(value: Any) -> Traced:
    """As `lift`, where only a plain array of real numbers will do."""
    found = lift(value)
    return found if type(found) is Traced else found.plain()  # type: ignore[no-any-return]


def _note_rounding(dtype: np.dtype) -> None:
    if dtype.itemsize < 8 and dtype.kind == "f" and (record := recording.get()):
        record.coarsest = min(record.coarsest, dtype)


def typed(node: Node, shape: Shape, dtype: np.dtype, fit: bool = True) -> Traced:
    """A result that NumPy would hold in this type."""
    if dtype.kind == "f":
        _note_rounding(dtype)
    elif fit:
        node = dtypes.fitted(node, dtype)
    return Traced(node, shape, dtype)


def elementwise(build: Callable[..., Node], *inputs: Any, dtype: np.dtype = dtypes.FLOAT, fit: bool = True) -> Traced:
    arrays = [real(value) for value in inputs]
    shapes = {array._shape for array in arrays if array._shape}
    shape = np.broadcast_shapes(*shapes) if len(shapes) > 1 else next(iter(shapes), ())
    nodes = [array.stretched(shape) if array._shape and array.size != 1 else array.node for array in arrays]
    made = typed(graph.expand(build(*nodes), shape), shape, dtype, fit)
    return made.laid_out_like(inputs) if len(shape) > 1 else made


def by_numpy_only(function: Any, args: tuple[Any, ...], options: dict[str, Any]) -> Any:
    """For what picks elements by traced indices."""
    if (found := by_numpy(function, args, options, always=True)) is None:
        raise TraceError(
            "it indexes with a value that depends on x, or with data along a later axis; use np.where to choose"
            " elements, and np.interp to read a table"
        )
    return found


def by_numpy(function: Any, args: tuple[Any, ...], options: dict[str, Any], always: bool = False) -> Any:
    """The result from NumPy itself, if no argument depends on a variable; otherwise None."""
    worthwhile = always  # the graph folds single numbers by itself
    for value in operands((*args, *options.values())):
        if isinstance(value, Symbolic):
            if not value.is_known:
                return None
            worthwhile = worthwhile or type(value) is not Traced or value._storage.known is not None
        elif isinstance(value, np.ndarray) and value.dtype != object:
            worthwhile = True
        elif not (value is None or isinstance(value, str | complex | bool | np.generic | np.dtype | type | slice)):
            return None
    if not worthwhile or (function in DIRECT and not always) or (function, len(args)) in _ALSO_DIRECT:
        return None
    given = args
    args, options = lanewise.mapped((args, options), Symbolic, lambda value: value.known)
    if any(isinstance(value, Row) for value in operands((*args, *options.values()))):
        found = active("it uses data outside an objective").steps.apply(function, args, options)
    else:
        with np.errstate(all="ignore"):
            found = function(*lanewise.mapped(args, np.ndarray, _read_only), **options)
    if found is None:
        raise TraceError(f"np.{function.__name__} is not supported")
    if isinstance(found, tuple | list):
        return getattr(found, "_make", tuple)(map(lift, found))
    keeps_order = lanewise.is_elementwise(function) or function is np.cumsum
    found = lift(found)
    _note_rounding(found.real.dtype)
    return found.each_part(lambda part: part.laid_out_like(given)) if keeps_order else found


def _read_only(array: np.ndarray) -> np.ndarray:
    view = array.view()
    view.flags.writeable = False
    return view
