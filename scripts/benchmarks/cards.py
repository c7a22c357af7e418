"""Two cards by their data sheets: how many warps of a kernel they hold, and a roofline estimate of its speed."""

from typing import NamedTuple

from gpucg.backends.cuda_layouts import WARP

REGISTERS = 65_536  # of a multiprocessor, a quarter for each scheduler
SCHEDULERS = 4  # each issues one warp instruction in a cycle
REGISTER_UNIT = 8  # a thread's registers are allocated in multiples of this
RESERVED_SHARED = 1024  # bytes that the driver takes for each block


class Card(NamedTuple):
    name: str
    architecture: int
    multiprocessors: int
    clock: float  # cycles a second, boosted
    float32_units: int  # of a multiprocessor
    bandwidth: float  # bytes a second
    most_warps: int  # this and the rest are a multiprocessor's
    most_blocks: int
    shared_bytes: int

    def resident_blocks(self, threads: int, registers: int, shared: int) -> int:
        """The blocks of so many threads, registers a thread and bytes of shared memory that a multiprocessor holds."""
        allocated = -(-registers // REGISTER_UNIT) * REGISTER_UNIT * WARP
        warps = min(self.most_warps, REGISTERS // SCHEDULERS // allocated * SCHEDULERS)
        return min(self.most_blocks, warps // (threads // WARP), self.shared_bytes // (shared + RESERVED_SHARED))

    def roofline(self, instructions: float, arithmetic: float, moved: float) -> tuple[float, str]:
        """The most times a second that a full card could do some float32 work, and what sets that bound.

        rate = min(issue rate / instructions, arithmetic rate / arithmetic, bandwidth / moved), after Williams, Waterman
        and Patterson (2009). The first two are counts of warp instructions, and `moved` is in bytes.
        """
        cycles = self.multiprocessors * self.clock
        seconds = {
            "issue": instructions / (SCHEDULERS * cycles),
            "arithmetic": arithmetic / (self.float32_units / WARP * cycles),
            "memory": moved / self.bandwidth,
        }
        bound = max(seconds, key=seconds.__getitem__)
        return 1 / seconds[bound], bound


# From NVIDIA's Ampere and Ada white papers, and the CUDA programming guide's table of compute capabilities.
DATA_CENTRE = Card("A100", 80, 108, 1.41e9, 64, 1555e9, 64, 32, 164 * 1024)
CONSUMER = Card("RTX 4090", 89, 128, 2.52e9, 128, 1008e9, 48, 24, 100 * 1024)
CARDS = DATA_CENTRE, CONSUMER
