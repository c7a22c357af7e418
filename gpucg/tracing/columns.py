"""What depends on a lane's data and on no variable. NumPy computes it before the solve, in the data's own types."""

import hashlib
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .. import graph
from ..base.arrays import Array, to_host
from ..graph import Node
from ..graph.maps import Shape, block
from .lanewise import Batch, mapped, over_lanes

BLOCK = 2**17  # elements that a step makes at a time


@dataclass(frozen=True, eq=False)
class Row:
    """The result of a step, with what it is in the first few lanes."""

    step: int
    samples: np.ndarray

    @property
    def shape(self) -> Shape:
        return tuple(self.samples.shape[1:])

    @property
    def dtype(self) -> np.dtype:
        return self.samples.dtype

    @property
    def leaf(self) -> Node:
        return graph.make("row", attr=self.step, shape=self.shape)


class Earlier(NamedTuple):
    step: int


class Step(NamedTuple):
    """A call whose arguments may hold `Earlier` results. With no function, it is an item of the data."""

    function: Callable[..., Any] | None
    args: tuple[Any, ...]
    options: dict[str, Any]
    part: int | None  # of a result that is a tuple
    blank: np.ndarray  # of its shape and type
    inputs: tuple[int, ...]


@dataclass(frozen=True)
class Columns:
    """A graph's `data` leaves: the items of the data that it reads as they are, then all that is derived, as one."""

    given: tuple[int, ...] = ()
    derived: tuple[int, ...] = ()
    sizes: tuple[int, ...] = ()
    steps: Mapping[int, Step] | None = None
    key: str = ""  # the same for the same steps
    added: tuple[int, ...] = ()  # items that a graph built on the trace reads too; they come last

    def __call__(self, data: Sequence[Array], dtype: np.dtype) -> list[Array]:
        derived = [self._derive(data, dtype)] if self.derived else []
        return [*(data[k] for k in self.given), *derived, *(data[k] for k in self.added)]

    def with_item(self, item: int, shape: Shape) -> tuple[Node, "Columns"]:
        """The leaf for an item of the data, and the columns that have it."""
        if item in self.given:
            return graph.make("data", attr=self.given.index(item), shape=shape), self
        grown = replace(self, added=(*self.added, item), sizes=(*self.sizes, math.prod(shape)))
        return graph.make("data", attr=len(self.sizes), shape=shape), grown

    @property
    def derived_size(self) -> int:
        return self.sizes[len(self.given)] if self.derived else 0

    def _derive(self, data: Sequence[Array], dtype: np.dtype) -> np.ndarray:
        steps = self.steps or {}
        found = np.empty((len(data[0]), self.derived_size), dtype)
        widths = [step.blank.size for step in steps.values()]
        lanes = max(1, BLOCK // max(*widths, sum(widths) // 64, 1))
        for start in range(0, len(found), lanes):
            values: dict[int, np.ndarray] = {}
            rows = slice(start, start + lanes)
            for k, step in steps.items():
                values[k] = _run(step, values) if step.function else np.ascontiguousarray(to_host(data[k][rows]))
            parts = [values[k].reshape(len(values[k]), -1) for k in self.derived]
            with np.errstate(over="ignore"):
                np.concatenate(parts, 1, out=found[rows], casting="unsafe")
        return found


def _run(step: Step, values: Mapping[int, np.ndarray]) -> np.ndarray:
    assert step.function
    args, options = mapped((step.args, step.options), Earlier, lambda earlier: Batch(values[earlier.step]))
    found = over_lanes(step.function, args, options, len(values[step.inputs[0]]), (step.part, step.blank))
    assert isinstance(found, np.ndarray)
    return found


class Steps:
    """The steps of a trace. The first are the items of the data; equal ones are one."""

    def __init__(self) -> None:
        self._steps: list[Step] = []
        self.keys: dict[str, Any] = {}

    def given(self, samples: np.ndarray) -> Row:
        return self._add(None, ((), {}), None, np.ascontiguousarray(samples), ())

    def apply(self, function: Callable[..., Any], args: tuple[Any, ...], options: dict[str, Any]) -> Any:
        """A `Row`, or a tuple of them."""
        rows: list[Row] = []

        def earlier(row: Row) -> Earlier:
            rows.append(row)
            return Earlier(row.step)

        kept = mapped((args, options), Row, earlier)
        key = hashlib.sha256(repr((_name(function), mapped(kept, np.ndarray, _digest))).encode()).hexdigest()
        if key not in self.keys:
            kept, inputs = mapped(kept, np.ndarray, np.array), tuple(row.step for row in rows)
            args, options = mapped((args, options), Row, lambda row: Batch(row.samples))
            found = over_lanes(function, args, options, len(rows[0].samples))
            if isinstance(found, tuple):
                parts = (self._add(function, kept, k, part, inputs) for k, part in enumerate(found))
                self.keys[key] = getattr(found, "_make", tuple)(parts)
            else:
                self.keys[key] = self._add(function, kept, None, found, inputs)
        return self.keys[key]

    def _add(self, function: Any, given: Any, part: int | None, samples: Any, inputs: Any) -> Row:
        blank = np.broadcast_to(np.zeros((), samples.dtype), samples.shape[1:])
        self._steps.append(Step(function, given[0], given[1], part, blank, inputs))
        return Row(len(self._steps) - 1, samples)

    def resolved(self, value: Node) -> tuple[Node, Columns]:
        """The graph on `data` leaves, in place of the rows that it reads."""
        if not self._steps:
            return value, Columns()
        leaves = sorted((node for node in graph.walk([value]) if node.op == "row"), key=lambda node: node.attr)
        given = [leaf for leaf in leaves if self._steps[leaf.attr].function is None]
        derived = [leaf for leaf in leaves if self._steps[leaf.attr].function is not None]
        new = {leaf: graph.make("data", attr=slot, shape=leaf.shape) for slot, leaf in enumerate(given)}
        packed, start = graph.make("data", attr=len(given), shape=(sum(leaf.size for leaf in derived),)), 0
        for leaf in derived:
            new[leaf], start = graph.view(packed, block(leaf.shape, start)), start + leaf.size
        needed = graph.walk((leaf.attr for leaf in derived), children=lambda k: self._steps[k].inputs)
        return graph.substitute(value, new.get), Columns(
            tuple(leaf.attr for leaf in given),
            tuple(leaf.attr for leaf in derived),
            (*(math.prod(leaf.shape) for leaf in given), *[packed.size] * bool(derived)),
            {k: self._steps[k] for k in needed},
            hashlib.sha256(repr([*self.keys, *(leaf.attr for leaf in leaves)]).encode()).hexdigest(),
        )


def _name(function: Any) -> str:
    owner = getattr(function, "__self__", None)  # of a ufunc's method
    return f"{getattr(function, '__module__', '')} {getattr(owner, '__name__', '')} {function.__name__}"


def _digest(array: np.ndarray) -> str:
    return f"{array.dtype}{array.shape}{hashlib.sha256(array.tobytes()).hexdigest()}"
