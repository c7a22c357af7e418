"""A dataset that acts as the array that it holds, and reads no more of it than it must."""

from typing import Any

import h5py
import numpy as np


def _read(value: Any) -> Any:
    return np.asarray(value) if isinstance(value, Column) else value


class Column(np.lib.mixins.NDArrayOperatorsMixin, h5py.Dataset):
    """A slice reads just its rows. Arithmetic, and an array's methods, read it all."""

    __hash__ = h5py.Dataset.__hash__

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if any(isinstance(target, Column) for target in options.get("out", ())):
            raise ValueError("a run's file is only read; change a copy, from np.array(column)")
        return getattr(ufunc, method)(*map(_read, inputs), **{name: _read(own) for name, own in options.items()})

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(f"a sweep's column has no attribute {name!r}")
        return getattr(self[()], name)

    def __getitem__(self, key: Any, new_dtype: Any = None) -> Any:
        """HDF5 itself takes no step backward, and lists of rows only in rising order."""
        if not self.id.valid:
            raise ValueError("the sweep's file has been closed; open it again with gpucg.load")
        parts = tuple(map(_read, key if isinstance(key, tuple) else (key,)))
        if all(map(_is_plain, parts)):
            return super().__getitem__(parts, new_dtype)
        rows = np.asarray(parts[0])
        if rows.dtype.kind in "iu" and 0 < rows.size <= 1000 and -len(self) <= rows.min() <= rows.max() < len(self):
            needed, places = np.unique(rows % len(self), return_inverse=True)
            return super().__getitem__(needed, new_dtype)[(places.reshape(rows.shape), *parts[1:])]
        return super().__getitem__((), new_dtype)[parts]

    def __iter__(self) -> Any:
        rows = max(1, 2**16 // max(1, self.size // max(len(self), 1)))
        return (row for start in range(0, len(self), rows) for row in self[start : start + rows])

    def astype(self, dtype: Any, **options: Any) -> np.ndarray:
        return np.asarray(self[()].astype(dtype, **options))

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy is a plain array."""
        return np.asarray, (self[()],)

    def __repr__(self) -> str:
        if not self.id.valid or self.size > 1000:
            return f"<column of shape {self.shape}, read on demand>" if self.id.valid else "<column of a closed file>"
        return repr(self[()])


def _is_plain(part: Any) -> bool:
    if isinstance(part, slice):
        return part.step is None or part.step > 0
    return part is Ellipsis or (isinstance(part, int | np.integer) and not isinstance(part, bool))
