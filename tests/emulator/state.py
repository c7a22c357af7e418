"""What a test may set or read of the emulated machine."""

import os
from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple

ORDERS = {"lowest first": 0, "highest first": 1, "random": 2, "another random": 77}

KEYS = "nvrtc compiles", "modules loaded", "own launches", "cupy launches"
KEYS += "read-backs", "bytes to host", "uploads", "bytes to device"
counts: Counter[str] = Counter(dict.fromkeys(KEYS, 0))


class Launch(NamedTuple):
    name: str


@dataclass
class Card:
    """The settings of the emulated cards, and the record of their work since `reset`."""

    plugged_in: bool = True  # if not, CuPy finds no driver
    order: int = ORDERS["random"]
    multiprocessors: int = int(os.environ.get("EMULATOR_MULTIPROCESSORS", 1))

    launches: list[Launch] = field(default_factory=list)
    downloads: list[int] = field(default_factory=list)  # the bytes of each copy to the host

    def reset(self) -> None:
        vars(self).update(vars(Card()))


card = Card()
