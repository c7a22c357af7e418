"""What every kind of traced value shares: NumPy's operators and methods, and the way a call finds its meaning."""

import functools
import inspect
import math
import sys
from collections.abc import Callable, Iterable, Iterator
from typing import Any, ClassVar, NoReturn, TypeVar

import numpy as np

from ..base.arrays import host_copies, is_cupy_array, is_xarray
from ..graph.maps import Shape
from .cupy_names import call_namesake
from .errors import MissingAttribute, TraceError, way_out
from .lanewise import mapped
from .recording import recording

Function = TypeVar("Function", bound=Callable[..., Any])

FUNCTIONS: dict[Any, Callable[..., Any]] = {}  # by the very function, never by its name
DIRECT: set[Any] = set()  # those that share, write to or ask about an array, and so are never left to NumPy
FOREIGN: dict[tuple[str, str], Callable[..., Any]] = {}  # by module and name, for modules that are slow to import
KINDS: list[type["Symbolic"]] = []  # those that wrap others come first

OUT = "out"  # the entry of `FUNCTIONS` that takes every call with this argument
KEPT = (
    "it uses a traced value that it kept from an earlier call, as a cache does; work it out afresh in each call,"
    " or keep it outside the objective"
)
AS_NUMBER = (
    "it needs a traced value as a plain number (float(), math.*, dtype=float, or a write into np.zeros); leave out"
    " float() and dtype=, and use NumPy's functions, np.stack, or np.zeros_like(x, shape=...)"
)
AS_INDEX = (
    "it indexes a plain array, or counts, with a traced value, and sizes and indices must be the same in every lane;"
    " use np.where to leave elements out, and np.interp to read a table"
)
_METHODS = "sum prod mean max min var std any all cumsum cumprod dot clip round trace diagonal squeeze swapaxes"
_METHODS += " repeat take conj conjugate nonzero argmax argmin argsort searchsorted"
_METHODS_OF_NUMPY = frozenset(_METHODS.split())
# NumPy and np.ma ask for these before they make an array of their own, as each function that we patch would.
_CONVERSION_PROBES = frozenset({"__array_struct__", "__array_interface__", "_mask", "_data"})
_SEE_THE_TRUE_CLASS = ("gpucg.", "xarray.", "pandas.", "scipy.sparse")


def implements(*functions: Any, direct: bool = False) -> Callable[[Function], Function]:
    """A function is given as itself, or as its module and name."""

    def register(meaning: Function) -> Function:
        for function in functions:
            (FOREIGN if isinstance(function, tuple) else FUNCTIONS)[function] = meaning
        DIRECT.update(functions if direct else ())
        return meaning

    return register


def adopt_loaded() -> list[Any]:
    """Enters the foreign functions whose modules have been imported by now, and returns them."""
    modules = map(sys.modules.get, {module for module, _ in FOREIGN})
    return _adopted(sum(len(vars(module)) for module in modules if module))


@functools.lru_cache(maxsize=1)
def _adopted(names: int) -> list[Any]:
    """The number of `names` in those modules is the cache's key. It grows while one is being imported."""
    found = []
    for (module, path), meaning in FOREIGN.items():
        function = sys.modules.get(module)
        for name in path.split("."):
            function = getattr(function, name, None)
        if function is not None:
            FUNCTIONS[function] = meaning
            DIRECT.update([function] * ((module, path) in DIRECT))
            found.append(function)
    return found


def name_of(function: Any) -> str:
    if isinstance(function, str):
        return function
    owner, name = getattr(function, "__self__", None), getattr(function, "__name__", "a function")
    if isinstance(owner, np.ufunc):
        return f"{name_of(owner)}.{name}"
    modules = ("numpy", "numpy.linalg", "numpy.fft", "numpy.lib.scimath", "scipy.special", "scipy.linalg")
    home = next((module for module in modules if getattr(sys.modules.get(module), name, None) is function), None)
    return (
        f"{home.replace('numpy', 'np').replace('lib.scimath', 'emath')}.{name}"
        if home
        else f"the function {name!r} of another library"
    )


def run_meaning(function: Any, args: tuple[Any, ...], options: dict[str, Any], meaning: Any = None) -> Any:
    """An argument that the meaning does not take is refused, unless it is what NumPy takes for none."""
    if meaning is None and function not in FUNCTIONS and function not in adopt_loaded():
        raise TraceError(f"{name_of(function)} is not supported{way_out(name_of(function))}")
    meaning = meaning or FUNCTIONS[function]
    try:
        return meaning(*args, **options)
    except TypeError as error:
        if error.__traceback__ and error.__traceback__.tb_next:  # it was entered
            raise
    strange = options.keys() - inspect.signature(meaning).parameters.keys()
    if unset := {name for name in strange if options[name] is None or options[name] is _default(function, name)}:
        return run_meaning(function, args, {name: options[name] for name in options.keys() - unset}, meaning)
    given = f"{min(strange)}=" if strange else "these arguments; try passing them by name"
    raise TraceError(f"{name_of(function)} is not supported with {given}")


def _default(function: Any, name: str) -> Any:
    try:
        return inspect.signature(function).parameters[name].default
    except (KeyError, TypeError, ValueError):
        return None


def operands(items: Iterable[Any]) -> Iterator[Any]:
    for item in items:
        if type(item) in (list, tuple):
            yield from operands(item)
        elif type(item) not in (float, int):
            yield item


def kind_of(values: Iterable[Any]) -> type["Symbolic"]:
    found = KINDS[-1]
    for value in operands(values):
        own = type(value) if isinstance(value, Symbolic) else next(kind for kind in KINDS if kind.claims(value))
        found = own if own.rank > found.rank else found
    return found


def lift(value: Any) -> Any:
    """Any number, array or nest of traced values as one traced value."""
    if isinstance(value, Symbolic):
        if value.stale:
            raise TraceError(KEPT)
        return value
    if is_xarray(value):
        return lift(value.data)
    if type(value) in (list, tuple) and any(isinstance(item, Symbolic) for item in operands(value)):
        return call(np.stack, [*map(lift, value)])
    return kind_of([value]).of(value)


def call(function: Any, *args: Any, **options: Any) -> Any:
    """A NumPy function on arguments of which some are traced."""
    given = [*operands((*args, *options.values()) if options else args)]
    if "cupy" in sys.modules and any(map(is_cupy_array, given)):
        return call(function, *host_copies(args), **host_copies(options))
    if stale := [value for value in given if isinstance(value, Symbolic) and value.stale]:
        if not recording.get() and all(value.at_start() is not None for value in stale):
            return function(*mapped(args, Symbolic, lambda value: value.at_start()), **options)
        if function not in (np.allclose, np.array_equal):
            raise TraceError(KEPT)
        return False  # a cache that asks whether x is the last call's
    if options and "out" in options:
        return FUNCTIONS[OUT](options.pop("out"), function, args, options)
    return kind_of(given).apply(function, args, options)


def _operator(ufunc: np.ufunc, reflected: bool = False) -> Any:
    def method(self: "Symbolic", other: Any) -> Any:
        if not isinstance(other, Symbolic) and _defers(ufunc, other):
            return NotImplemented
        return call(ufunc, other, self) if reflected else call(ufunc, self, other)

    return method


def _defers(ufunc: Any, other: Any) -> bool:
    """xarray can hold a traced array, and then does its own broadcasting by name."""
    if other is None or isinstance(other, str):
        return True
    return getattr(other, "__array_ufunc__", True) is None or (ufunc is not np.matmul and is_xarray(other))


def _operators(ufunc: np.ufunc) -> tuple[Any, Any, Any]:
    def in_place(self: "Symbolic", other: Any) -> Any:
        return call(ufunc, self, other) if self.scalar else call(ufunc, self, other, out=self)

    return _operator(ufunc), _operator(ufunc, reflected=True), in_place


def _unary(function: Any) -> Any:
    return lambda self: call(function, self)


class _Array(np.ndarray):
    """What an array claims to be. A subclass, so that nothing takes it for one whose memory can be read."""


class Symbolic:
    """A value that is not known while the function is traced."""

    __slots__ = ("run",)
    __hash__ = None  # type: ignore[assignment]
    __array_priority__ = __pandas_priority__ = 10_000  # so that masked arrays and pandas leave operators to it
    rank: ClassVar[int]
    shape: Shape
    dtype: np.dtype
    scalar: bool  # as against an array of no dimensions, which can be written to

    def __init_subclass__(cls) -> None:
        KINDS[:] = sorted([*KINDS, cls], key=lambda kind: -kind.rank)

    def __init__(self) -> None:
        active = recording.get()
        self.run = active.run if active else None
        if active:
            active.count_operation()

    @staticmethod
    def claims(value: Any) -> bool:
        """Whether a value that is not traced becomes one of this kind."""
        return False

    @classmethod
    def of(cls, value: Any) -> "Symbolic":
        raise NotImplementedError

    @classmethod
    def apply(cls, function: Any, args: tuple[Any, ...], options: dict[str, Any]) -> Any:
        raise NotImplementedError

    def each_part(self, change: Callable[[Any], Any]) -> Any:
        """The same kind of value, with each of the plain traced arrays that it consists of changed."""
        raise NotImplementedError

    def plain(self) -> Any:
        """As a plain array of real numbers, for a function that knows no other."""
        raise NotImplementedError

    @property
    def is_known(self) -> bool:
        """Whether it depends on no variable, so that NumPy can be given its `known` value."""
        return False

    def at_start(self) -> Any:
        """The plain value of one that outlives a refused trace, where that can be had."""
        return None

    @property
    def stale(self) -> bool:
        """Whether the call that made it is over. Every use of a value asks this first."""
        if self.run is None:
            return False
        if not self.run.over:
            self.run.check_readable()
        return self.run.over

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """So that the function's `isinstance` takes the branch that it would for NumPy's own values."""
        if sys._getframe(1).f_globals.get("__name__", "").startswith(_SEE_THE_TRUE_CLASS) or not self.run:
            return type(self)
        return self.dtype.type if self.scalar else _Array

    __lt__, __le__, __eq__, __ne__ = map(_operator, (np.less, np.less_equal, np.equal, np.not_equal))
    __gt__, __ge__ = map(_operator, (np.greater, np.greater_equal))
    __add__, __radd__, __iadd__ = _operators(np.add)
    __sub__, __rsub__, __isub__ = _operators(np.subtract)
    __mul__, __rmul__, __imul__ = _operators(np.multiply)
    __matmul__, __rmatmul__, __imatmul__ = _operators(np.matmul)
    __truediv__, __rtruediv__, __itruediv__ = _operators(np.divide)
    __floordiv__, __rfloordiv__, __ifloordiv__ = _operators(np.floor_divide)
    __mod__, __rmod__, __imod__ = _operators(np.remainder)
    __divmod__, __rdivmod__, _ = _operators(np.divmod)
    __pow__, __rpow__, __ipow__ = _operators(np.power)
    __lshift__, __rlshift__, __ilshift__ = _operators(np.left_shift)
    __rshift__, __rrshift__, __irshift__ = _operators(np.right_shift)
    __and__, __rand__, __iand__ = _operators(np.bitwise_and)
    __or__, __ror__, __ior__ = _operators(np.bitwise_or)
    __xor__, __rxor__, __ixor__ = _operators(np.bitwise_xor)
    __neg__, __pos__, __abs__, __invert__ = map(_unary, (np.negative, np.positive, np.absolute, np.invert))
    del _

    def __round__(self, digits: int | None = None) -> Any:
        return call(np.rint, self).astype(int) if digits is None else call(np.round, self, digits)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if "out" not in options and ufunc is not np.matmul and any(map(is_xarray, inputs)):
            return NotImplemented
        if method == "outer":
            a, b = map(lift, inputs)
            return call(ufunc, a.reshape(a.shape + (1,) * b.ndim), b, **options)
        return call(ufunc if method == "__call__" else getattr(ufunc, method), *inputs, **options)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        return call(function, *args, **options)

    def __cupy_override_elementwise_kernel__(self, kernel: Any, *args: Any, **options: Any) -> Any:
        """CuPy's ufuncs hand their calls over by this."""
        inputs, outputs = args[: kernel.nin], args[kernel.nin :]
        return call_namesake(kernel, *inputs, **options, **({"out": outputs} if outputs else {}))

    @property
    def size(self) -> Any:
        return math.prod(self.shape)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def T(self) -> Any:
        return self.transpose()

    @property
    def mT(self) -> Any:
        return call(np.swapaxes, self, -1, -2)

    @property
    def itemsize(self) -> int:
        return self.dtype.itemsize

    def transpose(self, *axes: Any) -> Any:
        return self.each_part(lambda part: part.rearranged(lambda a: a.transpose(*axes)))

    def reshape(self, *shape: Any, **options: Any) -> Any:
        return self.each_part(lambda part: part.reshape(*shape, **options))

    def ravel(self, order: Any = "C") -> Any:
        return self.each_part(lambda part: part.ravel(order))

    def flatten(self, order: Any = "C") -> Any:
        return self.ravel(order).copy()

    def copy(self, order: Any = "C") -> Any:
        return self.each_part(lambda part: part.copy(order))

    def __copy__(self) -> Any:
        return self.copy("K")

    def __deepcopy__(self, memo: Any) -> Any:
        return self.copy("K")

    def __reduce_ex__(self, protocol: Any) -> NoReturn:
        raise TraceError("it pickles a traced value; use copy.deepcopy, and keep the work in this process")

    def astype(self, dtype: Any, **options: Any) -> Any:
        return call(np.astype, self, dtype, **options)

    def fill(self, value: Any) -> None:
        self[...] = value

    def item(self, *index: int) -> Any:
        return self[index] if len(index) > 1 else self.ravel()[index] if index else self.reshape(())[()]

    def tolist(self) -> Any:
        return [row.tolist() for row in self] if self.shape else self[()]

    def __getitem__(self, key: Any) -> Any:
        raise NotImplementedError

    def __setitem__(self, key: Any, value: Any) -> None:
        raise NotImplementedError

    def __len__(self) -> int:
        if not self.shape:
            raise TypeError("len() of unsized object")
        return self.shape[0]

    def __iter__(self) -> Iterator[Any]:
        return (self[k] for k in range(len(self)))

    def __getattr__(self, name: str) -> Any:
        if name in _CONVERSION_PROBES and (record := recording.get()):
            record.require_patches()
        # Methods such as x.sum(), and the x.exp() that NumPy calls on arrays of objects.
        function = vars(np).get(name)
        if name in _METHODS_OF_NUMPY or isinstance(function, np.ufunc):
            return lambda *args, **options: call(function, self, *args, **options)
        if name in ("real", "imag"):
            return call(function, self)
        if name == "get" and (record := recording.get()) and record.with_cupy:  # CuPy's copy to the host
            return lambda stream=None, order="C", blocking=True: self.copy(order)
        if name[0] != "_" and hasattr(np.ndarray, name):
            raise MissingAttribute(f"an array's .{name} is not supported")
        raise AttributeError(f"a traced array has no attribute {name!r}")

    def refuse(self, reason: str) -> NoReturn:
        """Raises the refusal; or, in a call from inside the objective, the refusal of that call."""
        if self.run and not self.run.over:
            self.run.check_readable()
        raise TraceError(reason)

    def __float__(self) -> NoReturn:
        self.refuse(AS_NUMBER)

    __int__ = __complex__ = __float__

    def __index__(self) -> NoReturn:
        self.refuse(AS_INDEX)

    def __repr__(self) -> str:
        return f"<traced array of shape {self.shape}>"

    def __format__(self, spec: str) -> str:
        return repr(self)
