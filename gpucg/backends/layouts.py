"""How a lane's work is spread over a machine, and what that is chosen from."""

from typing import NamedTuple

from ..codegen.estimate import Estimate
from ..codegen.forms import Worker
from ..codegen.tables import PADDING, padded

SHARED_BYTES = 45 * 1024  # every card gives a block this much, beside the kernels' static buffers


class Shape(NamedTuple):
    """The problem alone, never the number of lanes."""

    n: int
    scalars: int
    rows: int
    scratch: int
    data: int
    itemsize: int
    hosted: bool  # the host works on its numbers between steps, as for an opaque objective
    cost: Estimate  # of a step: the evaluation and the method
    fitted: bool = False  # its step sums and factors JᵀJ, which vectors along one lane hardly speed up

    @property
    def widest(self) -> int:
        return self.cost.widest

    @property
    def row_stride(self) -> int:
        """Long rows are set a little apart, or equal positions in them would compete for one place in a cache."""
        return padded(self.n) + 5 * PADDING * (self.n >= 2048)

    @property
    def memory(self) -> int:
        """Numbers that one lane keeps in a team's memory."""
        return padded(self.rows) + self.scratch + self.rows * self.row_stride


class Layout(NamedTuple):
    skeleton: str
    packed: bool = False
    staged: bool = False
    team: int = 1
    block: int = 1
    shared: bool = False  # if the lanes of a block fit there
    twin: bool = False
    inline: int = 0  # a staged kernel runs passes of fewer trips by itself
    tile: int = 0  # if not zero, the update joins the next evaluation, so many elements at a time

    @property
    def worker(self) -> Worker:
        if self.team > 1:
            return Worker.WARP
        return Worker.SERIAL if self.packed or self.skeleton == "cuda.cu" else Worker.VECTOR

    def block_bytes(self, shape: Shape) -> int:
        return self.block // self.team * shape.memory * shape.itemsize
