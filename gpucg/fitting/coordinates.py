"""The names and coordinates of the fits' axes, as a `Fit` keeps them in memory and in its file."""

import json
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..base.resources import require

GROUP = "coordinates"


class Coordinate(NamedTuple):
    """As xarray takes one."""

    dims: tuple[Any, ...]
    values: np.ndarray
    attrs: dict[str, Any]


class Coordinates(NamedTuple):
    dims: tuple[Any, ...]
    named: dict[Any, Coordinate]

    @classmethod
    def plain(cls, axes: int, labels: Sequence[str] | None) -> "Coordinates":
        """For a y whose axes have no names."""
        dims = ("fit",) if axes == 1 else tuple(f"fit_{k}" for k in range(axes))
        return cls(dims, {"fit": Coordinate(dims, np.array(labels), {})} if labels and axes == 1 else {})

    def write(self, file: Any) -> None:
        """Names become text, dates whole numbers with their type beside them, and other objects their text."""
        import h5py

        group = file.create_group(GROUP)
        group.attrs["dims"] = json.dumps([*map(str, self.dims)])
        for k, (name, (dims, values, attrs)) in enumerate(self.named.items()):
            record = {"name": str(name), "dims": [*map(str, dims)], "dtype": values.dtype.str}
            if values.dtype.kind in "mM":
                values = values.astype(np.int64)
            elif values.dtype.kind not in "biufc":
                texts = [str(own).replace("\0", " ") for own in values.astype(object).flat]
                values, record["dtype"] = np.array(texts, object).reshape(values.shape), "str"
            text_type = h5py.string_dtype() if record["dtype"] == "str" else None
            kept = {str(key): own for key, own in attrs.items() if isinstance(own, str | int | float)}
            group.create_dataset(str(k), data=values, dtype=text_type).attrs["record"] = json.dumps(
                record | {"attrs": kept}
            )

    @classmethod
    def stored(cls, file: Any) -> "Coordinates | None":
        if GROUP not in file:
            return None
        named = {}
        for dataset in file[GROUP].values():
            record = json.loads(dataset.attrs["record"])
            values = np.asarray(dataset.asstr()[()] if record["dtype"] == "str" else dataset[()])
            named[record["name"]] = Coordinate(tuple(record["dims"]), values.astype(record["dtype"]), record["attrs"])
        return cls(tuple(json.loads(file[GROUP].attrs["dims"])), named)

    def dataset(self, names: Sequence[str], columns: Mapping[str, np.ndarray]) -> Any:
        """An xarray Dataset of a `Fit`'s columns, which have the fits' axes first."""
        taken = {*self.dims, *self.named}

        def unused(name: str) -> str:
            while name in taken:
                name += "_fit"
            taken.add(name)
            return name

        variables = {}
        for k, name in enumerate(names):
            variables[unused(name)] = self.dims, columns["x"][..., k]
            variables[unused(f"{name}_stderr")] = self.dims, columns["stderr"][..., k]
        pair = unused("parameter"), unused("other_parameter")
        variables[unused("covariance")] = (*self.dims, *pair), columns["covariance"]
        variables |= {unused(name): (self.dims, columns[name]) for name in ("chi2", "dof", "status", "success")}
        coordinates = {name: tuple(own) for name, own in self.named.items()} | {dim: list(names) for dim in pair}
        return require("xarray", "tables").Dataset(variables, coordinates)
