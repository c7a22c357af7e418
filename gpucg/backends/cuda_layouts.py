"""How a GPU's threads share the lanes: a thread, a team of threads or a grid of blocks for each. See docs/gpus.md."""

from .layouts import Layout, Shape

WARP = 32
SMALL_BLOCK = 128  # threads, where a block holds several lanes

# A thread for each lane
THREAD_BYTES = 576  # of a lane's state: what registers hold beside the work in hand
THREAD_VARIABLES, HOSTED_THREAD_VARIABLES = 16, 4  # the second where the state lies in memory, for the host to reach
THREAD_DATA = 256  # longer data is spread over a warp
THREAD_HISTORY = 4096  # numbers that a recurrence may keep in a thread's local memory

# A team for each lane
LARGEST_TEAM = 256
TEAM_SCALARS = 40  # of a method; more would spill from the 128 registers that two of the largest teams leave a thread
FEWEST_TRIPS, MOST_TRIPS = 8, 64  # of a team's thread along the widest array, between which memory decides its size
WARP_BYTES = 8 * 1024  # of shared memory, so that a dozen warps fit in the 100 KB of a small multiprocessor

# A grid for each lane, with a launch for each pass
STAGED_FROM = 2**17  # elements of the widest array
STAGED_VARIABLES = 2**15  # such lanes lie in global memory in any shape, and are seldom enough to fill a card by blocks
LONGEST_STEP = 2**26  # cycles of work that one block may be given at once, so that it ends far within a watchdog's 2 s
INLINE = 2**12  # trips; a shorter pass is not worth a launch
TRIPS_PER_THREAD = 8  # at least
MOST_PARTS = 2048
FOLDED_FROM, TILE = 2**22, 256  # all the resident warps' tiles should fit in the second-level cache


def layout(shape: Shape) -> Layout:
    """The layout of a problem's CUDA kernel."""
    if _needs_grid(shape):
        tile = TILE * (shape.n >= FOLDED_FROM)
        return Layout("cuda.cu", staged=True, team=LARGEST_TEAM, block=LARGEST_TEAM, inline=INLINE, tile=tile)
    if _suits_thread(shape):
        return Layout("cuda.cu", packed=not shape.hosted, block=SMALL_BLOCK)
    team = _team(shape)
    return Layout("cuda.cu", team=team, block=SMALL_BLOCK if team == WARP else team, shared=not shape.hosted)


def _needs_grid(shape: Shape) -> bool:
    long_step = shape.widest >= INLINE and shape.cost.looped >= LONGEST_STEP
    return shape.widest >= STAGED_FROM or shape.n >= STAGED_VARIABLES or long_step


def _suits_thread(shape: Shape) -> bool:
    """Whether a lane fits in a thread's registers, or is mostly a recurrence that a warp would only repeat."""
    if shape.hosted:
        return shape.widest <= THREAD_DATA and shape.n <= HOSTED_THREAD_VARIABLES
    if shape.cost.steps and shape.cost.serial > shape.cost.looped and shape.memory <= THREAD_HISTORY:
        return True
    state_bytes = (shape.scalars + shape.rows * shape.n + shape.scratch) * shape.itemsize
    return shape.widest <= THREAD_DATA and shape.n <= THREAD_VARIABLES and state_bytes <= THREAD_BYTES


def _team(shape: Shape) -> int:
    """The threads that share one lane.

    Every warp repeats the step's scalar work and takes part in each sum, so the smallest team makes the fewest
    instructions. It is doubled while its loops are long; or, if there is work for more threads, while the lane's memory
    would leave a multiprocessor with too few warps to hide their latency.
    """
    team, lane_bytes = WARP, shape.memory * shape.itemsize
    largest = LARGEST_TEAM if shape.scalars <= TEAM_SCALARS else LARGEST_TEAM // 2
    while team < largest:
        trips, crowded = shape.widest // team, lane_bytes > WARP_BYTES * team // WARP
        if trips <= MOST_TRIPS and not (crowded and trips >= FEWEST_TRIPS):
            break
        team *= 2
    return team


def parts(shape: Shape, plan: Layout) -> int:
    """The blocks that share a staged pass. Sums are joined by parts, so this depends on the problem alone."""
    return min(max(shape.widest // (TRIPS_PER_THREAD * plan.block), 1), MOST_PARTS)


def lane_threads(shape: Shape) -> int:
    """The threads that one lane keeps busy."""
    plan = layout(shape)
    return plan.team * (parts(shape, plan) if plan.staged else 1)
