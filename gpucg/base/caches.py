"""One cache, bounded by bytes, for all that is derived from graphs: gradients, programs and kernel sources.

An entry belongs to the call of gpucg that last used it. The oldest call's entries are dropped once the later calls'
hold over `BUDGET` bytes besides. So the cache holds at most `BUDGET` and one call's entries, and a problem of any size
stays in it for as long as it is the only large one. An entry whose key is a weak reference is dropped at the first call
after its referent has died.
"""

import functools
import gc
import itertools
import sys
import weakref
from collections import Counter, OrderedDict
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from types import BuiltinFunctionType, FunctionType, ModuleType
from typing import Any, TypeVar, cast

import numpy as np

from .threads import module_lock

BUDGET = 2**27  # bytes
_CODE = (type, ModuleType, FunctionType, BuiltinFunctionType)  # what these refer to lives on without the cache

Function = TypeVar("Function", bound=Callable[..., Any])


@dataclass(eq=False)
class _Entry:
    key: Hashable
    value: Any
    arrays: dict[int, int]  # the bytes of each, by its id: entries share them, and they count once
    other_bytes: int
    call: int


def _footprint(*roots: object) -> tuple[dict[int, int], int]:
    """The bytes of each array that these objects keep alive, by its id; and the bytes of all else."""
    arrays: dict[int, int] = {}
    other_bytes, seen, level = 0, set[int](), list(roots)
    while level:
        new = {id(item): item for item in level if id(item) not in seen and not issubclass(type(item), _CODE)}
        seen.update(new)
        level = gc.get_referents(*new.values())
        for identity, item in new.items():
            if type(item) is np.ndarray:
                arrays[identity] = sys.getsizeof(item)  # with its elements, unless they are its base's
                level.append(item.base)
            else:
                other_bytes += sys.getsizeof(item)
    return arrays, other_bytes


class Cache:
    def __init__(self) -> None:
        self._lock = module_lock()
        self._call = 0
        self._entries: dict[Hashable, _Entry] = {}
        self._by_age: OrderedDict[_Entry, None] = OrderedDict()
        self._holders: Counter[int] = Counter()  # how many entries hold each array
        self._weak: dict[_Entry, weakref.ref[Any]] = {}  # the entries whose keys are weak references
        self.bytes = 0

    def begin_call(self) -> None:
        with self._lock:
            self._call += 1
            self._drop([entry for entry, key in self._weak.items() if key() is None])

    def get(self, key: Hashable, default: Any = None) -> Any:
        entry = self._entries.get(key)
        if entry is None:
            return default
        if entry.call != self._call:
            with self._lock:
                if entry in self._by_age:
                    entry.call = self._call
                    self._by_age.move_to_end(entry)
        return entry.value

    def put(self, key: Hashable, value: Any) -> None:
        arrays, other_bytes = _footprint(key, value)
        with self._lock:
            if replaced := self._entries.get(key):
                self._drop([replaced])
            entry = self._entries[key] = _Entry(key, value, arrays, other_bytes, self._call)
            self._by_age[entry] = None
            if isinstance(key, weakref.ref):
                self._weak[entry] = key
            self.bytes += other_bytes + sum(size for array, size in arrays.items() if not self._holders[array])
            self._holders.update(arrays.keys())
            self._trim()

    def clear(self) -> None:
        with self._lock:
            self._drop(list(self._by_age))

    def _trim(self) -> None:
        while self.bytes > BUDGET and self._by_age:
            oldest = list(next(itertools.groupby(self._by_age, lambda entry: entry.call))[1])
            arrays = {array: size for entry in oldest for array, size in entry.arrays.items()}
            if self.bytes - sum(arrays.values()) - sum(entry.other_bytes for entry in oldest) <= BUDGET:
                return
            self._drop(oldest)

    def _drop(self, entries: Iterable[_Entry]) -> None:
        for entry in entries:
            del self._by_age[entry]
            self._weak.pop(entry, None)
            self._entries.pop(entry.key, None)
            self.bytes -= entry.other_bytes
            for array, size in entry.arrays.items():
                self._holders[array] -= 1
                if self._holders[array] <= 0:
                    del self._holders[array]
                    self.bytes -= size


CACHE = Cache()
_ABSENT = object()


def cached(function: Function) -> Function:
    """As `functools.cache`, in `CACHE`. Threads that miss at once each compute the value."""

    @functools.wraps(function)
    def look_up(*args: Hashable, **keywords: Hashable) -> Any:
        key = function, args, *keywords.items()
        value = CACHE.get(key, _ABSENT)
        if value is _ABSENT:
            value = function(*args, **keywords)
            CACHE.put(key, value)
        return value

    return cast(Function, look_up)
