"""Calling a user's function that may be written with CuPy."""

import re
import sys
import traceback
from collections.abc import Callable
from typing import Any

import numpy as np

from ..base.arrays import cupy, is_cupy_array, to_device, to_host
from ..base.origins import CUPY_PACKAGES, packages_of
from ..tracing.cupy_names import mixing_allowed
from ..tracing.errors import TraceError
from ..tracing.lanewise import mapped

# The CUDA libraries that CuPy loads only when they are needed: each one's name, and what needs it.
LIBRARIES = {
    "cublas": ("cuBLAS", "@, dot and einsum"),
    "curand": ("cuRAND", "cupy.random's functions"),
    "cusolver": ("cuSOLVER", "cupy.linalg"),
    "cusparse": ("cuSPARSE", "sparse matrices"),
    "cufft": ("cuFFT", "cupy.fft"),
}
_MIXED = re.compile(r"numpy\.ndarray|cupy\.ndarray|conversion to a NumPy array")  # in CuPy's own messages


def call_from_host(function: Callable[..., Any], /, *args: Any, **keywords: Any) -> Any:
    """`function` of host arrays or traced values, with its result on the host.

    If CuPy refuses them, the function's own device arrays are read on the host. If it still does, as `cupy.exp`
    refuses any host array, or if the function asks one for `.get()`, it is given device arrays.
    """
    for attempt in (call_as_given, _call_mixing):
        try:
            return _on_host(attempt(function, *args, **keywords))
        except (TypeError, ValueError, AttributeError, AssertionError) as error:
            if isinstance(error, TraceError) or not (_is_from_cupy(error) or _is_get_on_host(error)):
                raise
    args, keywords = mapped((args, keywords), np.ndarray, _on_device)
    return _on_host(call_as_given(function, *args, **keywords))


def call_with_device_arrays(function: Callable[..., Any], /, *args: Any) -> Any:
    """`function` of device arrays. Where they meet its own host arrays, they are read on the host."""
    with mixing_allowed():
        return call_as_given(function, *args)


def note_mixed_arrays(error: Exception, note: str) -> None:
    """Adds the note to an error that came of taking a host array for a device array, or the reverse."""
    if _is_get_on_host(error) or (_is_from_cupy(error) and _MIXED.search(str(error))):
        error.add_note(note)


def is_from_users_function(error: Exception) -> bool:
    """Whether it was raised under `call_as_given`. The function that a user gives may be one of CuPy's own."""
    return any(frame.f_code is call_as_given.__code__ for frame, _ in traceback.walk_tb(error.__traceback__))


def _is_from_cupy(error: Exception) -> bool:
    return not CUPY_PACKAGES.isdisjoint(packages_of(error))


def _is_get_on_host(error: Exception) -> bool:
    """Whether a NumPy array or number was asked for CuPy's `.get()`, in a program that uses CuPy."""
    asked = isinstance(error, AttributeError) and error.name == "get" and type(error.obj).__module__ == "numpy"
    return asked and "cupy" in sys.modules


def _call_mixing(function: Callable[..., Any], /, *args: Any, **keywords: Any) -> Any:
    with mixing_allowed():
        return call_as_given(function, *args, **keywords)


def _on_host(value: Any) -> Any:
    return to_host(value) if is_cupy_array(value) else value


def _on_device(array: np.ndarray) -> Any:
    return to_device(array) if type(array) is np.ndarray and array.dtype.kind in "biufc" else array


def call_as_given(function: Callable[..., Any], /, *args: Any, **keywords: Any) -> Any:
    """`function` of these very arguments. If CuPy lacks a CUDA library, the error says which, and how to get it."""
    try:
        return function(*args, **keywords)
    except ImportError as error:
        missing = re.search("|".join(LIBRARIES), str(error))
        if not missing or not _is_from_cupy(error):
            raise
        (name, users), major = LIBRARIES[missing[0]], cupy().cuda.runtime.runtimeGetVersion() // 1000
        raise ImportError(
            f"CuPy needs {name} for {users}, and gpucg's extras do not bring it; run: pip install"
            f' "cuda-toolkit[{missing[0]}]=={major}.*". A traced function (one without jac=) needs no such library'
            " for what depends on x"
        ) from error
