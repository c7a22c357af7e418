"""The trace in progress, and the arrays that it has met. They become kernel arguments, never source text."""

import contextvars
import hashlib
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from .. import graph
from ..graph.arrays import Shared
from .branches import Paths
from .columns import Steps
from .errors import Call, TraceError, refusals, stack

MAX_OPERATIONS = 500_000
BORROWED_FROM = 2**17  # elements
_COLUMNS = 1021  # a prime, so that moving whole rows of an array changes its checksum

NESTED = (
    "it calls minimize, fit or value_and_grad on something that depends on its own x or data, and a call inside an"
    " objective is not differentiated; minimise over both sets of variables at once, or write the inner steps with"
    " gpucg.scan"
)


class ReadWhileSuspended(BaseException):
    """Unwinds an inner call that has met the outer trace's values. It is no Exception, so no fallback takes it."""


class PatchesNeeded(BaseException):
    """Ends a call of the function, which is then made again with the patches of `diverting` in place."""


class Run:
    """One call of the function. The values made in it mean nothing once it is over."""

    over = False
    suspended = False  # while the function is in a call of gpucg's own
    read_while_suspended = False

    def __init__(self, readers: list[Callable[[graph.Node], np.ndarray]]) -> None:
        self.undo: list[Callable[[], object]] = []
        self.readers = readers

    def check_readable(self) -> None:
        """Refuses the use of its values by an inner call, to which the outer x would be the same node as its own."""
        if self.suspended:
            self.read_while_suspended = True
            raise ReadWhileSuspended
        if (record := recording.get()) and record.run is not self:  # the inner call is in another thread
            raise TraceError(NESTED)


class Recording:
    """With `borrow`, large arrays are not copied. The trace then holds only if they are `intact` at its end.

    Equal arrays are one, so equal calls of the function give the very same nodes.
    """

    def __init__(self, borrow: bool = False, arrays: Sequence[np.ndarray] = (), limit: int | None = None) -> None:
        self.arrays, self.limit = list(arrays), limit or MAX_OPERATIONS
        # A function that is refused may then be called on plain arrays, and meet the values that it kept.
        self.readers: list[Callable[[graph.Node], np.ndarray]] = []
        self.steps, self.paths, self.run = Steps(), Paths(), Run(self.readers)
        self.pivots: list[graph.Node] = []  # of this run's Cholesky factors; NumPy raises unless they are positive
        self.operations = 0
        self.coarsest = np.dtype(np.float64)  # of the floats in which NumPy would have computed
        self.suspects: list[tuple[str, list[Call]]] = []  # what to blame, should NumPy's value be another
        self.with_cupy = False  # whether the function or its arrays are CuPy's, so that a traced array has `.get()`
        self.patched = True  # whether the patches of `diverting` are in place for this trace
        self.needs_patches = False
        self._borrow = borrow
        self._leaves: dict[bytes, list[graph.Node]] = defaultdict(list)
        self._borrowed: list[tuple[np.ndarray, bytes]] = []

    @contextmanager
    def running(self) -> Iterator[None]:
        self.run = run = Run(self.readers)
        self.pivots = []
        try:
            yield
        finally:
            run.over = True
            while run.undo:
                run.undo.pop()()

    def count_operation(self) -> None:
        self.operations += 1
        if self.operations > self.limit:
            raise TraceError(f"it takes over {self.limit:,} operations; use arrays or gpucg.scan, not loops")

    def require_patches(self) -> None:
        if not self.patched:
            self.needs_patches = True  # in case the function catches everything
            raise PatchesNeeded

    def suspect(self, reason: str) -> None:
        if all(reason != known for known, _ in self.suspects):
            self.suspects.append((reason, stack()))

    def capture(self, array: np.ndarray) -> graph.Node:
        if array.ndim > 1 and not array.flags.c_contiguous and array.flags.f_contiguous:
            axes = range(array.ndim)  # A and A.T are one array
            return graph.spread(self.capture(array.T), axes[::-1], axes, array.shape)
        plain = array.dtype == np.float64 and array.flags.c_contiguous and array.flags.aligned
        borrowed = self._borrow and plain and array.size >= BORROWED_FROM
        flat = array.ravel() if borrowed else np.array(array, np.float64, order="C").ravel()
        checksum = _checksum(flat)
        leaf = next((leaf for leaf in self._leaves[checksum] if _same(self.arrays[leaf.attr.slot], flat)), None)
        if leaf is None:
            leaf = graph.make("array", attr=Shared(len(self.arrays), bool(np.isfinite(flat.sum()))), shape=flat.shape)
            self._leaves[checksum].append(leaf)
            self.arrays.append(flat)
            self._borrowed += [(flat, checksum)] * borrowed
        return graph.reshape(leaf, array.shape)

    @property
    def intact(self) -> bool:
        return all(_checksum(array) == checksum for array, checksum in self._borrowed)

    @property
    def contents(self) -> tuple[object, ...]:
        """What tells its arrays and steps from those of another trace."""
        return *self._leaves, *self.steps.keys


def _same(a: np.ndarray, b: np.ndarray) -> bool:
    return a.size < BORROWED_FROM or a.ctypes.data == b.ctypes.data or np.array_equal(a, b, equal_nan=True)


def _checksum(flat: np.ndarray) -> bytes:
    words = flat.view(np.uint64)
    if len(words) >= BORROWED_FROM:  # a digest of it all would take longer than a step of the solve
        rest = len(words) % _COLUMNS
        sums = words[rest:].reshape(-1, _COLUMNS).sum(axis=0)
        words = np.concatenate([np.array([len(words)], np.uint64), words[:rest], sums])
    return hashlib.sha256(words.data).digest()


recording: contextvars.ContextVar[Recording | None] = contextvars.ContextVar("recording", default=None)


@contextmanager
def outside_trace() -> Iterator[None]:
    """Suspends any trace in progress, so that a call from inside an objective runs as it would outside."""
    if (record := recording.get()) is None:
        yield
        return
    run, tokens = record.run, (recording.set(None), refusals.set(None))
    run.suspended, run.read_while_suspended = True, False
    try:
        yield
    except (Exception, ReadWhileSuspended):
        if not run.read_while_suspended:
            raise
    finally:
        run.suspended = False
        recording.reset(tokens[0])
        refusals.reset(tokens[1])
    if run.read_while_suspended:
        raise TraceError(NESTED)


def active(what: str) -> Recording:
    if (found := recording.get()) is None:
        raise TraceError(what)
    return found
