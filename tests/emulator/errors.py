"""The errors that the emulated machine raises."""

INVALID_VALUE, OUT_OF_MEMORY, NO_DEVICE, INVALID_DEVICE, INVALID_HANDLE, NOT_READY = 1, 2, 100, 101, 400, 600


class KernelFault(RuntimeError):
    """A launch that a card would refuse, or a kernel that did what CUDA leaves undefined."""


def runtime_error(status: int) -> Exception:
    """What CuPy raises when a function of CUDA's runtime returns this `cudaError_t`."""
    from cupy_backends.cuda.api.runtime import CUDARuntimeError

    return CUDARuntimeError(status)


def driver_out_of_memory() -> Exception:
    """What CuPy raises when the driver lacks memory. Its constructor would ask the driver for the words."""
    from cupy_backends.cuda.api.driver import CUDADriverError

    error = CUDADriverError.__new__(CUDADriverError, "CUDA_ERROR_OUT_OF_MEMORY: out of memory")
    error.status = OUT_OF_MEMORY
    return error
