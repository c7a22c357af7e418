"""Arrays on the host and on a GPU.

`real_array` is the door: what a user gives passes it once, and is NumPy's or CuPy's from there on.
"""

import contextlib
import sys
from collections.abc import Iterable
from typing import Any

import numpy as np

from . import staging
from .resources import Unavailable, install_hint

Array = Any  # NumPy's or CuPy's

GATHERED_BYTES = 2**17  # a larger array takes longer to copy than a read-back takes to start
ALIGNMENT = 16  # bytes, which suits every type


def cupy() -> Any:
    try:
        import cupy
    except Exception as error:  # it also fails if it cannot make its cache folder
        hint = f"{install_hint('cuda13')} (cuda12 for a driver or card that CUDA 13 does not support)"
        raise Unavailable(f"CuPy cannot be imported ({error}); {hint}") from None
    return cupy


def on_gpu(array: Any) -> bool:
    """For an array of any library. Past the door, ask `namespace`."""
    if hasattr(array, "__dlpack_device__"):
        return int(array.__dlpack_device__()[0]) in (2, 13)  # CUDA's own memory, or managed
    return hasattr(array, "__cuda_array_interface__")


def is_cupy_array(value: Any) -> bool:
    """Whether it is a CuPy array. Asking does not import CuPy."""
    return issubclass(type(value), getattr(sys.modules.get("cupy"), "ndarray", ()))


def is_masked(value: Any) -> bool:
    # np.ma is slow to import, so it is consulted only for a subclass.
    return type(value) is not np.ndarray and isinstance(value, np.ndarray) and isinstance(value, np.ma.MaskedArray)


def is_pandas(value: Any) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.Series | pandas.DataFrame)


def is_xarray(value: Any) -> bool:
    """Whether it is one of xarray's objects, such as a DataArray or a Dataset. Asking does not import xarray."""
    return "xarray" in sys.modules and any(str(kind.__module__).startswith("xarray.") for kind in type(value).__mro__)


def as_array(value: Any) -> Array:
    """A NumPy array, or a CuPy array if `value` is on a GPU. No copy is made if none is needed.

    A list gives a NumPy array, even if its items are CuPy's.
    """
    if type(value) is np.ndarray:
        return value
    if is_masked(value):
        return np.ma.filled(value.astype(np.result_type(value, np.float32)), np.nan)
    if is_pandas(value) and (array := value.to_numpy()).dtype == object:  # mixed columns, or ones that may lack values
        kinds = {dtype.kind for dtype in (value.dtypes if value.ndim == 2 else [value.dtype])}
        return value.to_numpy(float, na_value=np.nan) if kinds <= set("biuf") else array
    value = value.detach() if hasattr(value, "detach") else value
    if not on_gpu(value):
        try:
            return np.asarray(value)
        except TypeError:  # as CuPy raises for its arrays in a list
            return np.asarray(host_copies(value))
    xp = cupy()
    if isinstance(value, xp.ndarray):  # `asarray` would copy it to the current device
        return value
    if not hasattr(value, "__dlpack__"):
        return xp.asarray(value)
    with xp.cuda.Device(int(value.__dlpack_device__()[1])):
        return xp.from_dlpack(value)


def as_number(value: Any) -> Any:
    """The Python number that an array of no dimensions holds, as CuPy's reductions give. All else is left as it is."""
    return value.item() if (type(value) is np.ndarray or is_cupy_array(value)) and not value.ndim else value


def device_of(array: Array) -> contextlib.AbstractContextManager[Any]:
    """A context in which a CuPy array's device is the current one. For a NumPy array it does nothing."""
    return contextlib.nullcontext() if isinstance(array, np.ndarray) else array.device  # type: ignore[no-any-return]


def real_array(name: str, value: Any) -> Array:
    """Only `data` may also hold complex numbers and dates."""
    ragged = f"{name} must be an array whose rows all have one length"
    ragged += "; pad the short ones with NaN, and add the terms up with np.nansum" * (name == "data")
    try:
        if isinstance(value, list | tuple) and value and is_masked(value[0]):
            value = np.ma.stack(value)
        array = as_array(value)
    except ValueError:
        raise ValueError(ragged) from None
    if array.dtype == object and len({np.shape(row) for row in array.flat}) > 1:
        raise ValueError(ragged)
    check_real(name, array.dtype)
    return array


def check_real(name: str, dtype: np.dtype) -> None:
    if dtype.kind not in ("biufcmM" if name == "data" else "biuf"):
        raise TypeError(f"{name} must hold {'' if name == 'data' else 'real '}numbers, not {dtype}")


def namespace(array: Array) -> Any:
    return np if isinstance(array, np.ndarray) else cupy()


def to_host(array: Array) -> np.ndarray:
    if isinstance(array, np.ndarray):
        return array
    if getattr(array, "nbytes", 0) <= staging.BUFFER_BYTES or not array.flags.c_contiguous:
        return cupy().asnumpy(array)  # type: ignore[no-any-return]
    copy = np.empty(array.shape, array.dtype)
    staging.download(cupy(), array, copy)
    return copy


def host_copies(nest: Any) -> Any:
    """The same lists, tuples and dicts, with each device array copied to the host.

    The copies are read-only, since a write to one would not reach the device.
    """
    if type(nest) in (list, tuple):
        return type(nest)(map(host_copies, nest))
    if type(nest) is dict:
        return {key: host_copies(item) for key, item in nest.items()}
    if not is_cupy_array(nest):
        return nest
    copy = to_host(nest)
    copy.flags.writeable = False
    return copy


def all_to_host(arrays: Iterable[Array]) -> list[np.ndarray]:
    """`to_host` of each. Small device arrays are gathered on the device first, so that one read-back brings them."""
    arrays, offsets, size = list(arrays), {}, 0
    for k, array in enumerate(arrays):
        if not isinstance(array, np.ndarray) and array.flags.c_contiguous and 0 < array.nbytes <= GATHERED_BYTES:
            offsets[k], size = size, size + -(-array.nbytes // ALIGNMENT) * ALIGNMENT
    if len(offsets) > 1:
        with arrays[min(offsets)].device:
            gathered = cupy().empty(size, np.uint8)
            for k, offset in offsets.items():
                (gathered.data + offset).copy_from_device_async(arrays[k].data, arrays[k].nbytes)
            block = to_host(gathered)
        for k, offset in offsets.items():
            arrays[k] = np.ndarray(arrays[k].shape, arrays[k].dtype, block, offset).copy()
    return [*map(to_host, arrays)]


def to_device(array: Array, dtype: Any = None) -> Array:
    """A C-contiguous CuPy array. A host array is converted on the host, which needs no kernel."""
    xp = cupy()
    if not isinstance(array, np.ndarray):
        return xp.asarray(array, dtype, order="C")
    dtype = np.dtype(dtype or array.dtype).newbyteorder("=")
    if array.size * dtype.itemsize <= staging.BUFFER_BYTES:
        return xp.asarray(np.asarray(array, dtype, order="C"))
    copy = xp.empty(array.shape, dtype)
    staging.upload(xp, array, copy)
    return copy


def moved(array: Array, xp: Any) -> Array:
    """In the memory of `xp`, which is NumPy or CuPy."""
    return to_host(array) if xp is np else to_device(array) if isinstance(array, np.ndarray) else xp.asarray(array)


def copy_into(target: Array, source: Array) -> None:
    """`target[...] = source` for C-contiguous arrays of one shape and type, each on the host or a GPU."""
    if isinstance(source, np.ndarray) == isinstance(target, np.ndarray):
        namespace(target).copyto(target, source)  # a plain copy, where CuPy's assignment would launch a kernel
    elif isinstance(source, np.ndarray):
        staging.upload(cupy(), source, target)
    else:
        staging.download(cupy(), source, target)


def filled(xp: Any, size: int, value: float, dtype: Any) -> Array:
    """`xp.full` for NaN, or for any value of a one-byte type. On a GPU it is a memset, which needs no kernel."""
    if xp is np:
        return np.full(size, value, dtype)
    array = xp.empty(size, dtype)
    array.data.memset_async(0xFF if np.isnan(value) else int(value), array.nbytes)  # a float of all ones is NaN
    return array


def dot(a: Array, b: Array) -> Array:
    """Of each row with its partner. It keeps clear of BLAS, which CuPy may lack."""
    return np.einsum("ij,ij->i", a, b) if isinstance(a, np.ndarray) else (a * b).sum(1)
