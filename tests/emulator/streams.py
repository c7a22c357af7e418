"""Streams and events.

Work ordinarily runs as it is submitted. With `card.lazy` it runs as late as CUDA allows: when the host, or work that
is itself needed, waits for it. Code that lacks a wait then reads stale numbers every time, and not only by bad luck.
"""

import contextlib
import itertools
import threading
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

from . import device
from .errors import INVALID_HANDLE, NOT_READY, runtime_error
from .state import MOST_DEVICES, card

NON_BLOCKING = 1  # cudaStreamNonBlocking
LAST_DEFAULT_HANDLE = 2  # the null, legacy and per-thread streams are all the legacy one here
POLLS = 100  # after so many queries an event's work is done, so that a loop which polls it ends

_lock = threading.RLock()
_handles = itertools.count(LAST_DEFAULT_HANDLE + 1)


def _exclusive() -> contextlib.AbstractContextManager[object]:
    """A lock on all queues. Without `card.lazy` they stay empty, and need none."""
    return _lock if card.lazy else contextlib.nullcontext()


class Stream:
    """A queue of work. A blocking stream and its device's default stream wait for each other."""

    def __init__(self, device: int, blocking: bool) -> None:
        self.device, self.blocking = device, blocking
        self.pending: deque[Callable[[], object]] = deque()
        self.begun = 0

    def submit(self, work: Callable[[], object]) -> None:
        if not card.lazy:
            work()
            return
        with _exclusive():
            self.pending.extend(other.mark().reach for other in self._partners() if other.pending)
            self.pending.append(work)

    def submit_aside(self, work: Callable[[], object]) -> None:
        """Queues the emulator's own bookkeeping, which must not make the stream wait for any other."""
        with _exclusive():
            if self.pending:
                self.pending.append(work)
            else:
                work()

    def mark(self) -> "Mark":
        return Mark(self, self.begun + len(self.pending))

    def synchronize(self) -> None:
        self.submit(lambda: None)
        self.mark().reach()

    def _partners(self) -> list["Stream"]:
        default = _defaults[self.device]
        if self is not default:
            return [default] if self.blocking else []
        return [stream for stream in list(_streams.values()) if stream.blocking and stream.device == self.device]


class Mark(NamedTuple):
    """A point in a stream's work."""

    stream: Stream
    position: int

    def is_reached(self) -> bool:
        return self.stream.begun >= self.position

    def reach(self) -> None:
        with _exclusive():
            while not self.is_reached():
                self.stream.begun += 1
                self.stream.pending.popleft()()


class Event:
    def __init__(self) -> None:
        self.device, self.polls = device.current(), 0
        self.mark = Mark(_defaults[self.device], 0)


_defaults = [Stream(number, blocking=True) for number in range(MOST_DEVICES)]
_streams: dict[int, Stream] = {}
_events: dict[int, Event] = {}


def stream(handle: int) -> Stream:
    if handle <= LAST_DEFAULT_HANDLE:
        return _defaults[device.current()]
    if handle not in _streams:
        raise runtime_error(INVALID_HANDLE)
    return _streams[handle]


def current() -> Stream:
    """CuPy's current stream."""
    from cupy.cuda import get_current_stream

    return stream(get_current_stream().ptr)


def create_stream(flags: int = 0, _priority: int = 0) -> int:
    _streams[handle := next(_handles)] = Stream(device.current(), blocking=not flags & NON_BLOCKING)
    return handle


def destroy_stream(handle: int) -> None:
    _streams.pop(handle).mark().reach()


def query_stream(handle: int) -> int:
    stream(handle).synchronize()
    return 0


def synchronize_all() -> None:
    for each in [*_defaults, *_streams.values()]:
        each.mark().reach()


def create_event(_flags: int = 0) -> int:
    _events[handle := next(_handles)] = Event()
    return handle


def destroy_event(handle: int) -> None:
    del _events[handle]


def record_event(handle: int, stream_handle: int) -> None:
    event, recording = _events[handle], stream(stream_handle)
    if event.device != recording.device:
        raise runtime_error(INVALID_HANDLE)
    recording.submit(lambda: None)
    event.mark, event.polls = recording.mark(), 0


def synchronize_event(handle: int) -> None:
    _events[handle].mark.reach()


def query_event(handle: int) -> int:
    event = _events[handle]
    event.polls += 1
    if event.polls > POLLS:
        event.mark.reach()
    return 0 if event.mark.is_reached() else NOT_READY


def wait_for_event(stream_handle: int, handle: int, _flags: int = 0) -> None:
    stream(stream_handle).submit(_events[handle].mark.reach)
