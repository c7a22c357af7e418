"""Runs the real CuPy and NVRTC without a GPU, by executing their PTX on the CPU. See README.md."""

from .errors import KernelFault
from .installing import install, reset, why_unsupported
from .memory import leave_free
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
    "leave_free",
    "profile",
    "reset",
    "why_unsupported",
]
