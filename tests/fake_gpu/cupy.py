"""A strict stand-in for the part of CuPy that gpucg uses.

Arrays never mix with NumPy's, fresh memory is full of NaN, every allocation has guard bands, and
launches obey a real card's limits. `card` holds what a test may set or read.
"""

import weakref
from types import SimpleNamespace

import numpy as np

from . import harness

__version__ = "stand-in"
GUARD = 0 if harness.SANITIZED else 256  # the sanitizer has its own


class OutOfMemoryError(MemoryError):
    pass


class Card:
    def __init__(self):
        self.reset()

    def reset(self):
        self.order, self.devices, self.device, self.stream = 2, 1, 0, None
        self.memory = self.reported_memory = 2**31
        self.processors, self.watchdog = 1, 0
        self.launches, self.downloads, self.refusals = [], [], 0
        self.tamper = lambda source: source
        self.blocks = weakref.WeakValueDictionary()

    def used(self):
        return sum(block.size for block in self.blocks.values())

    def allocate(self, shape, dtype, order="C"):
        size = int(np.prod(shape)) * np.dtype(dtype).itemsize
        if self.used() + size > self.memory:
            self.refusals += 1
            raise OutOfMemoryError(f"out of memory allocating {size} bytes")
        block = np.full(size + 2 * GUARD, 0xFF, np.uint8)
        self.blocks[id(block)] = block
        return ndarray(block[GUARD : GUARD + size].view(dtype).reshape(shape, order=order), self.device)

    def check_guards(self):
        for block in self.blocks.values():
            if GUARD and not (block[:GUARD].min() == block[-GUARD:].min() == 0xFF):
                raise harness.KernelFault("overrun of global memory")


card = Card()


def _inner(value):
    if isinstance(value, tuple | list):
        return type(value)(map(_inner, value))
    if isinstance(value, np.ndarray):
        raise TypeError("Unsupported type <class 'numpy.ndarray'>")
    if isinstance(value, ndarray):
        if value.device.id != card.device:
            raise ValueError("the array is on another device")
        return value._values
    return value


def _upload(values):
    values = np.asarray(values)
    made = card.allocate(values.shape, values.dtype, "F" if np.isfortran(values) else "C")
    made._values[...] = values
    return made


def _on_device(function):
    def call(*args, **kwargs):
        with np.errstate(all="ignore"):
            found = function(*_inner(args), **{name: _inner(value) for name, value in kwargs.items()})
        return tuple(map(_upload, found)) if isinstance(found, tuple) else _upload(found)

    return call


class ndarray(np.lib.mixins.NDArrayOperatorsMixin):
    def __init__(self, values, device):
        self._values, self.device = values, Device(device)
        self.shape, self.dtype, self.ndim, self.size, self.flags = (
            getattr(values, name) for name in ("shape", "dtype", "ndim", "size", "flags")
        )
        self.data = SimpleNamespace(ptr=values.ctypes.data)

    def __array__(self, *args, **kwargs):
        raise TypeError("Implicit conversion to a NumPy array is not allowed")

    def __array_ufunc__(self, ufunc, method, *inputs, out=None):
        result = _on_device(getattr(ufunc, method))(*inputs)
        if out:
            out[0][...] = result
        return out[0] if out else result

    def __dlpack_device__(self):
        return 2, self.device.id

    @property
    def __cuda_array_interface__(self):
        return self._values.__array_interface__

    def __len__(self):
        return len(self._values)

    def __getitem__(self, key):
        found = self._values[_inner(key)]
        is_view = isinstance(found, np.ndarray) and np.may_share_memory(found, self._values)
        return ndarray(found, self.device.id) if is_view else _upload(found)

    def __setitem__(self, key, value):
        self._values[_inner(key)] = _inner(value)

    def __float__(self):
        return float(self.get())

    def __int__(self):
        return int(self.get())

    def __bool__(self):
        return bool(self.get())

    def get(self):
        card.downloads.append(self._values.nbytes)
        return self._values.copy()

    def reshape(self, *shape):
        return ndarray(self._values.reshape(*shape), self.device.id)

    def astype(self, dtype, copy=True):
        return self if not copy and dtype == self.dtype else _upload(self._values.astype(dtype))

    def fill(self, value):
        _inner(self).fill(value)

    copy, sum, any, all, max, min, argmax, argmin, take = map(
        _on_device, (np.copy, np.sum, np.any, np.all, np.max, np.min, np.argmax, np.argmin, np.take)
    )


def empty(shape, dtype=float):
    return card.allocate(shape, dtype)


def asarray(values, dtype=None):
    made = values if isinstance(values, ndarray) else _upload(values)
    return made.astype(dtype or made.dtype, copy=False)


def asnumpy(values):
    return values.get() if isinstance(values, ndarray) else np.asarray(values)


def ascontiguousarray(values, dtype=None):
    inner = _inner(values)
    converted = np.ascontiguousarray(inner, dtype)
    return values if converted is inner else _upload(converted)


def from_dlpack(tensor):
    if tensor.__dlpack_device__()[0] != 2:
        raise TypeError("CPU arrays cannot be directly imported to CuPy")
    return tensor.__dlpack__(stream=card.stream or 1)


def bincount(values, weights=None, minlength=0):
    assert values.size, "CuPy takes the largest of them"
    return _on_device(np.bincount)(values, weights=weights, minlength=minlength)


for _name in (
    *("zeros", "full", "arange", "concatenate", "stack", "repeat", "where", "maximum", "minimum", "sqrt", "isfinite"),
    *("flatnonzero", "cumsum", "argsort", "lexsort", "partition", "searchsorted", "unique"),
):
    globals()[_name] = _on_device(getattr(np, _name))


class Device:
    compute_capability = "80"

    def __init__(self, device=None):
        self.id = card.device if device is None else device

    @property
    def attributes(self):
        return {"MultiProcessorCount": card.processors, "KernelExecTimeout": card.watchdog}

    def __enter__(self):
        self._outer, card.device = card.device, self.id

    def __exit__(self, *error):
        card.device = self._outer


class RawModule:
    def __init__(self, *, code, options):
        assert isinstance(options, tuple)
        self.code = code

    def get_function(self, name):
        def kernel(grid, block, args, *, shared_mem=0):
            assert all(type(value) is tuple for value in (grid, block, args))
            assert all(type(value) is int for value in (*grid, *block, shared_mem))
            assert 1 <= grid[0] < 2**31
            assert 1 <= block[0] <= 1024
            assert shared_mem <= 48 * 1024
            raw = [_as_bytes(argument) for argument in args]
            launch = SimpleNamespace(source=self.code, name=name, arguments=raw, device=card.device, stream=card.stream)
            card.launches.append(launch)
            harness.launch(card.tamper(self.code), name, grid[0], block[0], raw, shared_mem, card.order)
            card.check_guards()

        return kernel


def _as_bytes(argument):
    if isinstance(argument, ndarray):
        return np.array([argument.data.ptr], np.uint64)
    if not isinstance(argument, int | float | np.generic | np.ndarray) or np.size(argument) != 1:
        raise TypeError(f"Unsupported type {type(argument)}")
    assert not np.asarray(argument).dtype.names, "a record with fields takes CuPy ten times as long as its bytes"
    return np.array(argument).reshape(1)


def get_default_memory_pool():
    return SimpleNamespace(free_bytes=lambda: 0, used_bytes=card.used, get_limit=lambda: 0)


cuda = SimpleNamespace(
    Device=Device,
    runtime=SimpleNamespace(
        driverGetVersion=lambda: 13000,
        runtimeGetVersion=lambda: 13000,
        getDeviceCount=lambda: card.devices,
        getDeviceProperties=lambda device: {"name": b"Stand-in"},
        memGetInfo=lambda: (card.reported_memory - card.used(), card.reported_memory),
    ),
)
