"""Wraps CuPy's `RawModule`, to see what the driver cannot: a kernel's source, and the types of its arguments."""

import functools
from typing import Any

import cupy
import numpy as np
from cupy import RawModule as CupysRawModule

from . import kernels, ptx
from .errors import KernelFault
from .state import card


def _fits(argument: Any, parameter: ptx.Variable) -> bool:
    """Whether an argument has a parameter's width and kind. Untyped bytes may be of either kind."""
    if argument is None or isinstance(argument, cupy.ndarray | cupy.cuda.MemoryPointer):
        argument = np.uintp(0)
    value = np.asarray(argument)
    same_kind = parameter.type[0] == "b" or (value.dtype.kind == "f") == (parameter.type[0] == "f")
    return value.nbytes == parameter.size and same_kind


class CheckedKernel:
    """A `RawKernel` that checks its arguments, which CuPy and a card pass on as mere bytes."""

    def __init__(self, module: "RawModule", name: str) -> None:
        vars(self).update(_module=module, _name=name, _kernel=CupysRawModule.get_function(module, name))

    def __getattr__(self, name: str) -> Any:
        return getattr(self._kernel, name)

    def __setattr__(self, name: str, value: Any) -> None:
        setattr(self._kernel, name, value)

    def __call__(self, grid: tuple[int, ...], block: tuple[int, ...], args: tuple[Any, ...], **options: Any) -> None:
        source, kernel = card.tamper(self._module.code), self._kernel
        if source != self._module.code:
            kernel = _compiled(source, self._module.options, self._name)
        parameters = kernels.function(kernel.kernel.ptr).kernel.parameters
        if len(args) != len(parameters) or not all(map(_fits, args, parameters)):
            raise KernelFault(f"{self._name}: the arguments do not match the parameters in number, width or kind")
        kernels.caller.source = source
        try:
            kernel(grid, block, args, **options)
        finally:
            kernels.caller.source = None


class RawModule(CupysRawModule):
    def get_function(self, name: str) -> CheckedKernel:
        return CheckedKernel(self, name)


@functools.cache
def _compiled(source: str, options: tuple[str, ...], name: str) -> Any:
    return CupysRawModule(code=source, options=options).get_function(name)
