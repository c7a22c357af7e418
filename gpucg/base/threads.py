"""Process-wide state, made safe for programs that have threads and that fork."""

import contextlib
import os
import threading
import warnings
from collections.abc import Iterator
from typing import Any


def module_lock() -> threading.RLock:
    """A lock for short sections that take no other lock. A fork waits for it, so no child inherits it locked."""
    lock = threading.RLock()
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(before=lock.acquire, after_in_parent=lock.release, after_in_child=lock.release)
    return lock


class _InThisThread:
    """A warning filter's pattern, which matches every message in the thread that made it and none elsewhere."""

    def __init__(self) -> None:
        self.thread: int | None = threading.get_ident()

    def match(self, message: str) -> bool:
        return threading.get_ident() == self.thread


@contextlib.contextmanager
def warnings_ignored() -> Iterator[None]:
    """Ignores this thread's warnings.

    `warnings.catch_warnings` would silence all threads, and for good if two of them left it out of order.
    """
    pattern = _InThisThread()
    filters: Any = warnings.filters
    entry = ("ignore", pattern, Warning, None, 0)
    filters.insert(0, entry)
    try:
        yield
    finally:
        pattern.thread = None  # another thread's `catch_warnings` may have copied the list
        with contextlib.suppress(ValueError):
            filters.remove(entry)
