"""One kernel: the lane step fused with an objective, set into a skeleton from `kernels/`."""

import functools
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..base.caches import cached
from ..base.resources import Unavailable, folder
from ..base.status import RUNNING, Status
from ..codegen import program as ir
from ..codegen.elements import TooIrregular
from ..codegen.render import render
from ..codegen.tables import Code, padded
from ..graph import Node
from ..graph.evaluate import fixed_value
from ..methods.programs import lane_program, ports, report_ports
from ..methods.recipe import Recipe
from ..objectives.traced import Objective, Roots
from .fusion import evaluation_cost, fuse
from .layouts import SHARED_BYTES, Layout, Shape
from .structs import ANY_PASS, JOB, OTHER_PASSES, PROGRESS, Field, Struct, pointers, row_types_declaration
from .task import TRACE_SCALARS, Task

NARROW_EXTENT = 2**30  # half the range of an int, so that the sum of two indices, or an index and a stride, fits too


@dataclass(frozen=True, eq=False)
class Kernel:
    source: str
    program: ir.Program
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

    @functools.cached_property
    def indices(self) -> np.ndarray:
        return _pool({start: table.positions() for table, start in self.code.indices.items()}, np.int32)

    def parameters(self, task: Task) -> dict[str, Any]:
        """The run-time tables, with the shared arrays as host arrays."""
        code, named = self.code, task.numbers()
        shared = task.arrays
        with np.errstate(over="ignore"):
            return {
                "number": np.array([named[key] if isinstance(key, str) else key for key in code.numbers], task.dtype),
                "size": code.sizes,
                "arrays": _pool({start: fixed_value(node, shared) for node, start in code.arrays.items()}, task.dtype),
                "large": [np.ascontiguousarray(fixed_value(node, shared), task.dtype) for node in code.large],
                "indices": self.indices,
            }


def _pool(parts: Mapping[int, np.ndarray], dtype: Any) -> np.ndarray:
    pool = np.zeros(max((start + part.size for start, part in parts.items()), default=1), dtype)
    for start, part in parts.items():
        pool[start : start + part.size] = part
    return pool


def _slot_bytes(code: Code, layout: Layout) -> int:
    staged = (code.width + code.counters + 2 * code.kept) * layout.staged
    return 16 if layout.packed else PROGRESS.dtype.itemsize + 8 * (2 + len(code.state) + staged)


def build(task: Task, choose_layout: Callable[[Shape], Layout]) -> Kernel:
    recipe = task.settings.recipe
    roots = task.objective.roots(recipe.rule.curvature) if isinstance(task.objective, Objective) else ()
    image = task.preconditioner.image if task.preconditioner else None
    found = _build(roots, image, task.n, task.data_sizes, recipe, bool(task.tracing), choose_layout)
    if isinstance(found, str):
        raise Unavailable(f"the objective does not fit a kernel: {found}")
    return found


def expected_shape(objective: Objective, recipe: Recipe) -> Shape:
    """The shape that its layout would be chosen from, but for a preconditioner. Nothing is generated."""
    return _shape(objective.roots(recipe.rule.curvature), None, objective.n, sum(objective.columns.sizes), recipe)


def _shape(roots: Roots, image: Node | None, n: int, data: int, recipe: Recipe) -> Shape:
    """Neither the stop nor tracing the steps changes anything here, so a trace changes no lane's bits."""
    method = lane_program(replace(recipe, scale_free=False), n, False)
    cost = evaluation_cost(roots if recipe.rule.gauss_newton else roots[:2], image, n)
    rows, scratch = sum(method.rows.values()), sum(map(padded, method.scratch.values()))
    # A method goes through each of its vectors about twice in a step.
    cost = cost._replace(
        widest=max(n, cost.widest), looped=cost.looped + 3 * rows * n, passes=cost.passes + 2 * rows - 6
    )
    hosted = not roots or recipe.preconditioner == "host"
    sizes = n, len(method.state), rows, scratch + cost.scratch, data, recipe.dtype.itemsize
    return Shape(*sizes, hosted, cost, recipe.rule.gauss_newton)


@cached
def _build(
    roots: Roots,
    image: Node | None,
    n: int,
    data_sizes: tuple[int, ...],
    recipe: Recipe,
    traced: bool,
    choose_layout: Callable[[Shape], Layout],
) -> Kernel | str:
    own = ports(recipe, n)
    slots = {name: slot for slot, name in enumerate(own, len(data_sizes))}
    data_sizes += tuple(own.values())
    shape = _shape(roots, image, n, sum(data_sizes), recipe)
    layout = choose_layout(shape)
    try:
        program = fuse(recipe, n, traced, roots, image, layout)
    except TooIrregular as reason:
        return str(reason)
    code = render(program, layout.packed, layout.inline, cached=layout.skeleton == "cpu.cpp")
    if any(table.positions().dtype != np.int32 for table in code.indices):
        return "it indexes beyond element 2³¹"
    shape = shape._replace(rows=code.rows, scratch=code.scratch)
    layout = layout._replace(shared=layout.shared and layout.block_bytes(shape) <= SHARED_BYTES)

    count = max(len(data_sizes), 1)
    data = [Field("data", "real", True, count), Field("data_size", length=count), Field("data_type", length=count)]
    job = Struct("Job", JOB + data, recipe.dtype)
    offset = _offset_type(code, shape, layout)
    tables = [Field("size", offset, length=len(code.sizes) + 1), Field("number", "real", length=len(code.numbers) + 1)]
    arrays = [
        *pointers("real", "arrays"),
        Field("large", "real", True, len(code.large) + 1),
        *pointers("int", "indices"),
    ]
    params = Struct("Params", arrays + tables, recipe.dtype)
    source = [*_head(code, shape, layout, traced, data_sizes), *(s.declaration() for s in (job, params, PROGRESS))]
    source += [f"enum {{ port_{name} = {slot} }};" for name, slot in slots.items()]
    source.append(f"#define RESUMES {int('resume' in program.routines)}")
    source += [f"#define REPORTS {len(report_ports(recipe, n))}", ""]
    algebra = any(isinstance(statement, ir.Factor) for statement in program.statements())
    source.append(_skeleton(layout.skeleton, layout, algebra, code.staged_sums).replace("//@ generated", code.text))
    return Kernel("\n".join(source), program, code, shape, layout, job, params, data_sizes)


def _offset_type(code: Code, shape: Shape, layout: Layout) -> str:
    """The C type of indices within one lane: `int` where it suffices on a GPU, which has no 64-bit integer unit."""
    arrays = [sum(padded(node.size) for node in code.arrays), *(node.size for node in code.large)]
    tables = sum(table.size for table in code.indices)
    extent = max(shape.memory, shape.widest, shape.data + code.aside, tables, *arrays, *code.passes)
    return "int" if layout.skeleton == "cuda.cu" and extent < NARROW_EXTENT else "Size"


def _head(code: Code, shape: Shape, layout: Layout, traced: bool, data_sizes: tuple[int, ...]) -> list[str]:
    switches = {"DOUBLE": shape.itemsize == 8, "TRACED": traced}
    switches |= {
        name.upper(): getattr(layout, name) for name in ("packed", "staged", "team", "block", "shared", "twin")
    }
    counts = {"STATE": len(code.state), "WIDTH": code.width, "TEMPS": code.kept, "COUNTERS": code.counters}
    counts |= {"SLOT_BYTES": _slot_bytes(code, layout), "TRACE_SCALARS": len(TRACE_SCALARS)}
    counts |= {"RUNNING": RUNNING, "STOPPED": Status.STOPPED, "ANY_PASS": ANY_PASS, "OTHER_PASSES": OTHER_PASSES}
    if layout.packed:
        counts |= {"N": shape.n, "ROWS": code.rows, "SCRATCH": code.scratch, "LASTING": code.lasting}
        counts |= {"DATA": len(data_sizes), "ASIDE": code.aside}
    starts = " + ".join(["0", *(f"(which > {k}) * {size}" for k, size in enumerate(data_sizes))])
    return [
        "// Generated by gpucg.",
        *(f"#define {name} {int(setting)}" for name, setting in switches.items()),
        f"typedef {'double' if switches['DOUBLE'] else 'float'} real;",
        "typedef long long Size;  // counts lanes, and indexes across them",
        f"typedef {_offset_type(code, shape, layout)} Offset;  // indexes within one lane",
        f"enum {{ {', '.join(f'{name} = {int(count)}' for name, count in counts.items())} }};",
        f"enum {{ {', '.join(f's_{name}' for name in code.state)} }};",
        *[f"#define USUAL_PASSES(X) {' '.join(f'X({k})' for k in code.itinerary.distinct())}"] * layout.staged,
        *[f"#define data_start(which) Offset({starts})"] * layout.packed,
        *row_types_declaration() * (layout.packed and layout.skeleton == "cpu.cpp"),
    ]


@functools.cache
def _skeleton(name: str, layout: Layout, algebra: bool, stages: bool) -> str:
    """A file of `kernels/` with its includes in place, less those that are not used."""
    used = {"packed.h": layout.packed, "twin.h": layout.twin, "algebra.h": algebra, "stages.h": stages}
    used |= dict.fromkeys(("team.h", "along.h"), not layout.packed)
    if not used.get(name, True):
        return ""
    text = (folder("kernels") / name).read_text(encoding="utf-8")
    include = re.compile(r"^//@ include (\S+)$", re.MULTILINE)
    return include.sub(lambda found: _skeleton(found[1], layout, algebra, stages), text)
