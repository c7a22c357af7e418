"""What a test may set or read of the emulated machine."""

import os
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

# The orders in which blocks, warps and threads take their turns. Any number above 1 seeds a random one.
ORDERS = {"lowest first": 0, "highest first": 1, "random": 2, "another random": 77}
MOST_DEVICES = 4

# Totals for the whole process: nvrtc compiles, modules loaded, own launches (of kernels named gpucg...), cupy launches,
# memsets, sorts, read-backs, bytes to host, uploads and bytes to device. Subtract an earlier copy to count one call.
counts: Counter[str] = Counter()


class Launch(NamedTuple):
    """A kernel's launch. Only those of a `RawModule` have their `source` and `arguments`."""

    name: str
    module: int
    device: int
    stream: int
    grid: tuple[int, ...]
    block: tuple[int, ...]
    source: str | None
    arguments: tuple[bytes, ...]


@dataclass
class Card:
    """The settings of the emulated cards, and the record of their work since `reset`."""

    plugged_in: bool = True  # if not, CuPy finds no driver
    devices: int = 1  # up to MOST_DEVICES
    multiprocessors: int = int(os.environ.get("EMULATOR_MULTIPROCESSORS", 1))
    watchdog: bool = False  # whether the card says that it ends long kernels
    memory: int = 2**32  # bytes on each device
    reported_memory: int | None = None  # if it claims another size, as when a second process takes some meanwhile
    pinnable_memory: int = 2**32
    order: int = ORDERS["random"]
    lazy: bool = False  # whether a stream's work waits until something needs it, which exposes a missing wait
    tamper: Callable[[str], str] = str  # changes the source of a `RawModule` at each launch

    launches: list[Launch] = field(default_factory=list)
    downloads: list[int] = field(default_factory=list)  # the bytes of each copy to the host
    refusals: int = 0  # of arrays and launches, for lack of memory
    most_pinned: int = 0  # bytes at any one time

    def __setattr__(self, name: str, value: Any) -> None:
        if name not in self.__dataclass_fields__:
            raise AttributeError(f"the emulated card has no setting {name!r}")
        super().__setattr__(name, value)

    def reset(self) -> None:
        vars(self).update(vars(Card()))

    @property
    def own_launches(self) -> list[Launch]:
        return [launch for launch in self.launches if launch.name.startswith("gpucg")]

    @property
    def modules(self) -> set[int]:
        """The modules of `launches`: those that a new process would have to compile and load for them."""
        return {launch.module for launch in self.launches}


card = Card()
