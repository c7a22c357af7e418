"""One kernel: the lane step fused with an objective, set into a skeleton from `kernels/`."""

import functools
import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..base.resources import Unavailable, folder
from ..base.status import RUNNING, Status
from ..codegen import program as ir
from ..codegen.lower import TooIrregular, lower
from ..codegen.render import Code, padded, render
from ..graph import nodes as graph
from ..graph.derive import gradient, hessian
from ..graph.nodes import Node
from ..methods.step import Recipe, lane_program, outputs
from ..objectives.traced import Objective, variable
from .task import TRACE_SCALARS, Task


class Shape(NamedTuple):
    """What a layout is chosen from: the problem alone, never the number of lanes."""

    n: int
    widest: int  # the longest array
    scalars: int
    rows: int
    scratch: int
    data: int
    itemsize: int
    opaque: bool
    operations: int  # in the objective's graph

    @property
    def memory(self) -> int:
        """Numbers that one lane keeps in a team's memory."""
        return padded(self.rows) + self.scratch + self.rows * padded(self.n)


class Layout(NamedTuple):
    skeleton: str
    packed: bool = False
    staged: bool = False
    team: int = 1
    block: int = 1
    shared: bool = False
    twin: bool = False


class Field(NamedTuple):
    """A member of a struct that the host fills in. With `target`, a pointer to that type."""

    name: str
    type: str = "Size"
    target: bool = False
    length: int | None = None


def _pointers(type: str, names: str) -> list[Field]:
    return [Field(name, type, True) for name in names.split()]


_JOB = [
    *map(Field, ("lanes", "n", "x0_stride", "stop", "batch", "slot_count", "part_count", "trace_width", "trace_every")),
    *map(Field, ("memory_size", "rows", "rows_start", "row_stride", "scratch_start")),
    *_pointers("real", "x0 x fun grad_norm memory parts trace"),
    *_pointers("Size", "next live trace_rows trace_lane"),
    *_pointers("int", "nit nfev"),
    *_pointers("signed char", "status trace_lanes"),
    *_pointers("void", "slots"),
]


class Struct:
    """One definition for a C struct and the NumPy record that fills it."""

    def __init__(self, name: str, fields: list[Field], real: np.dtype) -> None:
        self.name, self.fields = name, {field.name: field for field in fields}
        self.types = {
            "real": real,
            "Size": np.dtype(np.int64),
            "int": np.dtype(np.int32),
            "signed char": np.dtype(np.int8),
        }
        members = [
            (f.name, np.uint64 if f.target else self.types[f.type], () if f.length is None else (f.length,))
            for f in fields
        ]
        self.dtype = np.dtype(members, align=True)

    def declaration(self) -> str:
        members = [
            f"  {f.type}{'*' * f.target} {f.name}{'' if f.length is None else f'[{f.length}]'};"
            for f in self.fields.values()
        ]
        check = (
            f'static_assert(sizeof({self.name}) == {self.dtype.itemsize}, "the host lays {self.name} out otherwise");'
        )
        return "\n".join([f"struct {self.name} {{", *members, "};", check])

    def fill(self, values: Mapping[str, Any], address: Callable[[Any], int]) -> np.ndarray:
        """Kernels take raw bytes on trust, so every array's type and order is checked here."""

        def pointer(field: Field, array: Any) -> int:
            if not array.flags.c_contiguous or array.dtype != self.types.get(field.type, array.dtype):
                raise TypeError(f"{field.name} must be a C-contiguous array of {field.type}")
            return address(array)

        record = np.zeros(1, self.dtype)
        for name, value in values.items():
            field = self.fields[name]
            if field.length is None:
                record[name] = pointer(field, value) if field.target else value
            else:
                record[name][0, : len(value)] = [pointer(field, array) for array in value] if field.target else value
        return record


@dataclass(frozen=True, eq=False)
class Kernel:
    source: str
    code: Code
    shape: Shape
    layout: Layout
    job: Struct
    params: Struct
    data_sizes: tuple[int, ...]

    @property
    def slot_bytes(self) -> int:
        """Enough for a GPU's slot; the source checks it."""
        return _slot_bytes(self.code, self.layout)

    def parameters(self, task: Task) -> dict[str, Any]:
        """The run-time tables, with the shared arrays as host arrays."""
        code, named = self.code, task.settings.numbers(task.n)
        shared = task.objective.arrays if isinstance(task.objective, Objective) else ()
        parts = {
            start: shared[key] if isinstance(key, int) else shared[key[0]].reshape(key[1]).T
            for key, start in code.arrays.items()
        }
        with np.errstate(over="ignore"):
            return {
                "number": np.array([named[key] if isinstance(key, str) else key for key in code.numbers], task.dtype),
                "size": code.sizes,
                "arrays": _pool(parts, task.dtype),
                "indices": _pool({start: table.positions() for table, start in code.indices.items()}, np.int64),
            }


def _pool(parts: Mapping[int, np.ndarray], dtype: Any) -> np.ndarray:
    pool = np.zeros(max((start + part.size for start, part in parts.items()), default=1), dtype)
    for start, part in parts.items():
        pool[start : start + part.size].reshape(part.shape)[...] = part
    return pool


def _slot_bytes(code: Code, layout: Layout) -> int:
    return 16 if layout.packed else 8 * (8 + len(code.state) + (code.width + 2 * code.kept) * layout.staged)


def _value(task: Task) -> Node | None:
    return task.objective.value if isinstance(task.objective, Objective) else None


def fused_program(task: Task) -> ir.Program:
    return _fuse(task.settings.recipe, task.n, bool(task.tracing), _value(task))


def build(task: Task, choose_layout: Callable[[Shape], Layout]) -> Kernel:
    value = _value(task)
    sizes = tuple(math.prod(d.shape[1:]) for d in task.data) if value else (1, task.n, task.n)
    found = _build(value, task.n, sizes, task.settings.recipe, bool(task.tracing), choose_layout)
    if isinstance(found, str):
        raise Unavailable(f"the objective does not fit a kernel: {found}")
    return found


@functools.lru_cache(maxsize=128)
def _build(
    value: Node | None,
    n: int,
    data_sizes: tuple[int, ...],
    recipe: Recipe,
    traced: bool,
    choose_layout: Callable[[Shape], Layout],
) -> Kernel | str:
    try:
        program = _fuse(recipe, n, traced, value)
    except TooIrregular as reason:
        return str(reason)
    nodes = graph.walk([value] if value else [])
    widest = max([n, *(node.size for node in nodes if node.op != "array")])
    scratch = sum(map(padded, program.scratch.values()))
    shape = Shape(
        n,
        widest,
        len(program.state),
        sum(program.rows.values()),
        scratch,
        sum(data_sizes),
        recipe.dtype.itemsize,
        value is None,
        len(nodes),
    )
    layout = choose_layout(shape)
    code = render(program, {node.attr: node.size for node in nodes if node.op == "array"}, layout.packed)

    slots = max(len(data_sizes), 1)
    job = Struct("Job", [*_JOB, Field("data", "real", True, slots), Field("data_size", length=slots)], recipe.dtype)
    tables = [Field("size", length=len(code.sizes) + 1), Field("number", "real", length=len(code.numbers))]
    params = Struct("Params", [*_pointers("real", "arrays"), *_pointers("Size", "indices"), *tables], recipe.dtype)
    switches: dict[str, int] = {
        "DOUBLE": recipe.dtype == np.float64,
        "TRACED": traced,
        **{name.upper(): setting for name, setting in layout._asdict().items() if name != "skeleton"},  # type: ignore[misc]
    }
    counts = {
        "STATE": len(code.state),
        "WIDTH": code.width,
        "TEMPS": code.kept,
        "SLOT_BYTES": _slot_bytes(code, layout),
    }
    counts |= {"RUNNING": RUNNING, "STOPPED": Status.STOPPED, "TRACE_SCALARS": len(TRACE_SCALARS)}
    if layout.packed:
        counts |= {"N": n, "ROWS": code.rows, "SCRATCH": code.scratch, "DATA": len(data_sizes)}
    starts = " + ".join(["0", *(f"(which > {k}) * {size}" for k, size in enumerate(data_sizes))])
    head = [
        "// Generated by gpucg.",
        *(f"#define {name} {int(setting)}" for name, setting in switches.items()),
        f"typedef {'double' if recipe.dtype == np.float64 else 'float'} real;",
        "typedef long long Size;",
        f"enum {{ {', '.join(f'{name} = {int(count)}' for name, count in counts.items())} }};",
        f"enum {{ {', '.join(f's_{name}' for name in code.state)} }};",
        *[f"#define data_start(which) Size({starts})"] * layout.packed,
        job.declaration(),
        params.declaration(),
        "",
        _skeleton(layout.skeleton, layout.packed).replace("//@ generated", code.text),
    ]
    return Kernel("\n".join(head), code, shape, layout, job, params, data_sizes)


@functools.cache
def _skeleton(name: str, packed: bool) -> str:
    """A file of `kernels/` with its includes in place, less the driver that is not used."""
    if name == ("team.h" if packed else "packed.h"):
        return ""
    text = (folder("kernels") / name).read_text(encoding="utf-8")
    return re.sub(r"^//@ include (\S+)$", lambda found: _skeleton(found[1], packed), text, flags=re.MULTILINE)


@functools.lru_cache(maxsize=16)
def _lowered(evaluate: ir.Evaluate, value: Node, n: int) -> tuple[ir.Block, dict[tuple[str, Any], int]]:
    x = variable(n)
    return lower(evaluate, value, gradient(value, x), hessian(value, x) if evaluate.hessian else ())


def _fuse(recipe: Recipe, n: int, traced: bool, value: Node | None) -> ir.Program:
    """Put the objective where the step asks for an evaluation.

    An opaque one is evaluated by the host between steps, through three rows of data: the kernel
    reads the value and the gradient, and leaves the next point.
    """
    program = lane_program(recipe, n, traced)
    step = program.routines["step"]
    at, evaluate = next((k, s) for k, s in enumerate(step) if isinstance(s, ir.Evaluate))
    offer: ir.Block = ()
    if value is None:
        given = graph.make("data", attr=0), graph.make("data", attr=1, size=program.n)
        block, scratch = lower(evaluate, *given, unrolled=False)
        point = ir.Store(ir.Place("data", 2), (evaluate.point,))
        offer = (*step[:at], ir.Pass((ir.Span(0, program.n, (point,), ()),)))
    else:
        block, scratch = _lowered(evaluate, value, program.n)
    routines = dict(program.routines, step=(*step[:at], *block, *step[at + 1 :], *offer))
    routines["begin"] += offer
    return ir.prune(ir.Program(n, routines, program.sizes | scratch), [*outputs(traced), ("data", 2)])
