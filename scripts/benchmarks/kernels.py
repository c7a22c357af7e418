"""The CUDA kernels without a card: registers and occupancy from NVRTC, and instructions counted by the emulator."""

import importlib.util
import math
import multiprocessing
import sys
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import gpucg
from gpucg.backends import cuda
from gpucg.backends.kernel import Kernel
from gpucg.solving import solve
from gpucg.studies.tables import Table

from .cards import CARDS, WARP, Card
from .jobs import JOBS, Entry, Job
from .traffic import SHARED, kernel_of, traffic

sys.path.append(str(Path(__file__).parents[2] / "tests"))

THREADS = 2048  # in all of a count's lanes: twice what the emulator's one multiprocessor holds, so that threads refill
TEAMS = 16  # lanes of a count, at most, if each has a team
WORK = 3e8  # the program's estimate of cycles, for a count; the emulator takes some tens of seconds for it
FEWEST_EVALUATIONS, USUAL_EVALUATIONS = 10, 100
METHODS: dict[str, dict[str, Any]] = {
    "dk": {"method": "dk"},
    "lbfgs, m = 4": {"method": "lbfgs", "options": {"m": 4}},
    "lbfgs": {"method": "lbfgs"},
    "ssbfgs": {"method": "ssbfgs"},
}
COMPARED = "small", "regression", "lj13-triu", "lj38-triu", "medium"


class Resources(NamedTuple):
    """What a kernel takes. Of a grid's passes, these are the most that any one takes."""

    registers: int
    spilled: int
    shared: int
    warps: int  # resident on a multiprocessor


class Counts(NamedTuple):
    """Sums over a float32 solve on the emulator, for each lane."""

    evaluations: float
    steps: float
    finished: bool  # or it was cut short, to bound the emulator's time
    instructions: float
    arithmetic: float
    barriers: float
    active: float
    coalescing: float


def shape_name(kernel: Kernel) -> str:
    plan = kernel.layout
    return "grid" if plan.staged else {1: "thread", WARP: "warp"}.get(plan.team, f"block of {plan.team}")


def resources(kernel: Kernel, card: Card) -> Resources:
    from emulator.nvrtc import compile_for

    compiled, threads = compile_for(kernel.source, card.architecture), kernel.layout.block
    names = cuda.kernel_names(kernel)
    usages = [compiled.usage(f"gpucg_{name}") for name in names[1:] or names]  # a grid's time goes to its passes
    registers, spilled = max(usage.registers for usage in usages), max(usage.spilled for usage in usages)
    shared = max(usage.shared for usage in usages) + cuda.shared_bytes(kernel)
    return Resources(registers, spilled, shared, card.resident_blocks(threads, registers, shared) * threads // WARP)


def global_traffic(kernel: Kernel) -> tuple[int, int]:
    """`traffic`, less what a lane keeps in registers or shared memory."""
    return traffic(kernel, SHARED) if kernel.layout.packed or kernel.layout.shared else traffic(kernel)


def _sample(job: Job, kernel: Kernel) -> tuple[int, int]:
    """The lanes to count, and the evaluations that each may make."""
    team, cost = kernel.layout.team, kernel.shape.cost
    each = cost.looped + cost.picked + cost.serial * min(team, WARP)
    lanes = min(job.lanes, THREADS if team == 1 else 1 if kernel.layout.staged else TEAMS * WARP // team)
    lanes = max(1, min(lanes, int(WORK / (USUAL_EVALUATIONS * each)))) if team == 1 else lanes
    return lanes, int(WORK / (lanes * each))


def _count(name: str, options: dict[str, Any]) -> Counts | None:
    """None if even a few evaluations would take too long. It puts the emulator in place of this process's card."""
    import emulator

    emulator.install()
    solve.SLICE_SECONDS = math.inf  # a card needs no more slices for so few lanes
    job = JOBS[name].build()
    lanes, most = _sample(job, kernel_of(job, "cuda", "float32", **options)[1])
    if most < FEWEST_EVALUATIONS:
        return None
    with emulator.profile() as profile:
        starts, data = job.starts[:lanes], job.row(slice(lanes))
        result = gpucg.minimize(job.fun, starts, data=data, backend="cuda", dtype="float32", maxfev=most, **options)
    total = profile.total("gpucg")
    return Counts(
        evaluations=float(np.mean(result.nfev)),
        steps=float(np.mean(result.nit)),
        finished=bool(np.max(result.nfev) < most),
        instructions=total.warp_instructions / lanes,
        arithmetic=total.float_instructions / lanes,
        barriers=total.barriers / lanes,
        active=total.warp_efficiency,
        coalescing=total.coalescing_efficiency,
    )


def counts(name: str, **options: Any) -> Counts | None:
    """A job's counts, from a process of their own, so that a real card stays in use in this one."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_count, name, options).result()


def _resource_row(job: Job) -> list[Any]:
    row: list[Any] = []
    for dtype in ("float32", "float64"):
        method, kernel = kernel_of(job, "cuda", dtype)
        found = [resources(kernel, card) for card in CARDS]
        row += [f"{method}, {shape_name(kernel)}", *found[0][:3], " / ".join(str(own.warps) for own in found)]
    return row


def _count_row(job: Job, found: Counts) -> list[Any]:
    per_evaluation, per_step = global_traffic(kernel_of(job, "cuda", "float32")[1])
    moved = per_evaluation + per_step * found.steps / found.evaluations
    instructions, arithmetic = found.instructions / found.evaluations, found.arithmetic / found.evaluations
    bounds = [card.roofline(instructions, arithmetic, moved) for card in CARDS]
    return [
        *((round(found.evaluations), round(found.instructions)) if found.finished else "--"),
        round(instructions),
        f"{found.active:.0%}",
        f"{found.coalescing:.0%}",
        round(found.barriers / found.evaluations),
        round(moved),
        *(f"{rate:.1e} ({bound})" for rate, bound in bounds),
    ]


def _missing() -> Table | None:
    if not importlib.util.find_spec("cupy"):
        return Table("CUDA kernels: skipped; set GPUCG_EXTRAS=cuda13, which needs no GPU for this", [], [])
    return None


def _uncountable() -> Table | None:
    import emulator

    reason = emulator.why_unsupported()
    return Table(f"Counts of instructions: skipped; {reason}", [], []) if reason else None


def kernels(entries: Sequence[Entry]) -> Iterator[Table]:
    """Resources and counts, for the first style of each family of jobs."""
    if missing := _missing():
        yield missing
        return
    entries = list({entry.family: entry for entry in reversed(entries)}.values())[::-1]
    names = " / ".join(card.name for card in CARDS)
    columns = ["registers", "spilled bytes", "shared bytes", "resident warps"]
    yield Table(
        f"CUDA kernels, from the SASS for sm_{CARDS[0].architecture}; resident warps on a multiprocessor of {names}",
        ["job", "float32", *columns, "float64", *columns],
        [[entry.name, *_resource_row(entry.build())] for entry in entries],
    )
    if uncountable := _uncountable():
        yield uncountable
        return
    columns = ["evaluations", "warp instructions a solve", "an evaluation", "threads active", "coalescing", "barriers"]
    yield Table(
        "Counts of PTX in float32, and a roofline estimate of the most evaluations a second. No card was timed",
        ["job", *columns, "global bytes", *(f"estimate, {card.name}" for card in CARDS)],
        [[entry.name, *_count_row(entry.build(), found)] for entry in entries if (found := counts(entry.name))],
    )


def methods() -> Iterator[Table]:
    """The counts that `auto`'s choice on a GPU rests on."""
    if skipped := _missing() or _uncountable():
        yield skipped
        return

    def cell(name: str, options: dict[str, Any]) -> str:
        found = counts(name, **options)
        return f"{found.instructions:,.0f} ({found.evaluations:.0f})" if found and found.finished else "-"

    yield Table(
        "Warp instructions a solve in float32 (evaluations)",
        ["job", *METHODS, "auto"],
        [[name, *(cell(name, options) for options in (*METHODS.values(), {}))] for name in COMPARED],
    )
