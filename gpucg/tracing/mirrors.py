"""`np.asarray` of a traced array. NumPy needs one of its own, so it gets one of objects, which is kept in step."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..graph.maps import Shape, Strided


@dataclass
class _Mirror:
    objects: np.ndarray
    positions: np.ndarray
    seen: np.ndarray  # a copy of it, which also keeps the addresses from being used again


class Mirrors:
    """Those of one storage, whose elements `read` and `write` reach by position."""

    def __init__(self, read: Callable[[int], Any], write: Callable[[int, Any], None]) -> None:
        self.read, self.write = read, write
        self._mirrors: dict[Strided, _Mirror] = {}
        self._busy = False

    def of(self, where: Strided, shape: Shape) -> np.ndarray:
        if where not in self._mirrors:
            objects = np.fromiter(map(self.read, where.positions()), object, where.size)
            self._mirrors[where] = _Mirror(objects, where.positions(), objects.copy())
        self.take_writes()
        return self._mirrors[where].objects.reshape(shape)

    def take_writes(self) -> None:
        """Make in the storage whatever writes were made in a mirror."""
        if self._busy:
            return
        for mirror in list(self._mirrors.values()):
            if mirror.objects.tobytes() != mirror.seen.tobytes():
                pairs = zip(mirror.positions, mirror.objects, mirror.seen, strict=True)
                writes = [(position, now) for position, now, before in pairs if now is not before]
                mirror.seen = mirror.objects.copy()
                for position, value in writes:
                    self.write(position, value)

    def show_write(self, positions: np.ndarray) -> None:
        self._busy = True
        for mirror in self._mirrors.values():
            for k in np.flatnonzero(np.isin(mirror.positions, positions)):
                mirror.objects[k] = mirror.seen[k] = self.read(mirror.positions[k])
        self._busy = False
