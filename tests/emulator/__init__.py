"""Runs the real CuPy and NVRTC without a GPU, by executing their PTX on the CPU. See README.md."""

from .device import KernelFault, install, why_unsupported
from .profiling import KernelProfile, Profile, profile
from .state import ORDERS, card, counts

__all__ = [
    "ORDERS",
    "KernelFault",
    "KernelProfile",
    "Profile",
    "card",
    "counts",
    "install",
    "profile",
    "why_unsupported",
]
