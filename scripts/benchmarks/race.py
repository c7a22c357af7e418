"""Who runs on a job, and in what turns."""

import os
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import gpucg

from . import peers
from .contenders import Contender, Plan
from .gradients import GTOL, Referee
from .hand_loop import hand_loop
from .jobs import Entry, Job
from .solvers import Solver, ours

# Those of gpucg, which run on each style of a job: their cores and options.
OURS: dict[str, tuple[int, dict[str, Any]]] = {
    "gpucg": (1, {}),
    "with-gtol": (1, {"gtol": GTOL}),  # the peers' own stop
    "beside": (1, {}),
    "two-threads": (2, {}),
    "backend-cuda": (2, {"backend": "cuda"}),
    "backend-numpy": (1, {"backend": "numpy"}),
}
# The likeliest winner comes first, since its time caps the others'.
LOOPED: dict[str, Callable[[Job, Any], Solver]] = {
    "hand-loop": hand_loop,
    "cg-descent-0": partial(peers.cg_descent_peer, memory=0),
    "cg-descent-11": partial(peers.cg_descent_peer, memory=11),
    "l-bfgs-b": partial(peers.scipy_peer, method="L-BFGS-B"),
    "scipy-cg": partial(peers.scipy_peer, method="CG"),
}
# Each with the most variables at which it can match the looped peers.
BATCHED: dict[str, tuple[Callable[[Job], Iterable[Solver]], int]] = {
    "optimistix-bfgs": (peers.optimistix_bfgs, 100),
    "optimistix-lm": (peers.optimistix_lm, 16),
    "optax-lbfgs": (peers.optax_lbfgs, 16),
}
EVERYONE = [*OURS, *LOOPED, *BATCHED]
LIBRARIES = [name for name in (*LOOPED, *BATCHED) if name != "hand-loop"]
ONLY_BY_NAME = ("backend-cuda", "backend-numpy", "scipy-cg")

JAX_ON_ONE_CORE = {
    "XLA_FLAGS": "--xla_cpu_multi_thread_eigen=false intra_op_parallelism_threads=1",
    "JAX_PLATFORMS": "cpu",
}
OUTRUN = 1.5  # a library is given up when it has taken so many times as long as the fastest


class Rules(NamedTuple):
    """Times are in seconds. `Plan` explains the cap and the shares."""

    chosen: Sequence[str] = ()  # contenders; none for the usual ones
    beside: Path | None = None  # another commit's tree
    rounds: int = 5
    cap: float = 120
    our_share: float = 8
    peer_share: float = 0.3
    enough: float = 5  # of timed runs, after which a contender is not run again

    def admit(self, name: str) -> bool:
        if name == "beside":
            return self.beside is not None
        return name in self.chosen if self.chosen else name not in ONLY_BY_NAME


QUICK = Rules(
    ["gpucg", "hand-loop", "cg-descent-0", "cg-descent-11", "l-bfgs-b"], rounds=1, cap=20, our_share=1, peer_share=0.15
)

Field = dict[str, Contender]


def _our_plan(name: str, entry: Entry, rules: Rules) -> Plan:
    (cores, options), beside = OURS[name], rules.beside if name == "beside" else None
    cache = Path(os.environ["GPUCG_CACHE"], entry.name, "beside" if beside else "here")
    environment = {"GPUCG_CACHE": str(cache)} | ({} if name == "backend-cuda" else {"CUDA_VISIBLE_DEVICES": ""})
    share, cap = (min(rules.our_share, 2), min(rules.cap, 30)) if beside else (rules.our_share, rules.cap)
    source = beside or Path(gpucg.__file__).parents[1]
    return Plan(partial(ours, entry.name, **options), share, cap, cores, source, environment)


def _peer_plans(referee: Referee, rules: Rules) -> dict[str, Plan]:
    job, plans, plan = referee.job, {}, partial(Plan, share=rules.peer_share, cap=rules.cap)
    for name in filter(rules.admit, LOOPED):
        plans[name] = plan(partial(_alone, LOOPED[name], job, referee.by_hand))
    for name in filter(rules.admit, BATCHED):
        make, most_variables = BATCHED[name]
        if job.lanes >= max(peers.BATCHES) and job.n <= most_variables and (job.residuals or name != "optimistix-lm"):
            plans[name] = plan(partial(make, job), environment=JAX_ON_ONE_CORE)
    return plans


def _alone(make: Callable[[Job, Any], Solver], job: Job, by_hand: Any) -> list[Solver]:
    return [make(job, by_hand)]


def fastest_library(field: Field) -> str | None:
    return max(
        (name for name in field if name in LIBRARIES and field[name].rate),
        key=lambda name: field[name].rate,
        default=None,
    )


def race(styles: Sequence[Entry], rules: Rules) -> dict[str, Field]:
    """The contenders of each style of one job, after their runs. The peers are the same objects in each."""
    referee = Referee(styles[0].build())
    started: list[Contender] = []
    others: Field = {}
    fields: dict[str, Field] = {}

    def enter(plan: Plan, cap: float = np.inf) -> Contender:
        started.append(contender := Contender(plan, referee))
        contender.run(cap)
        return contender

    def leader() -> Contender | None:
        return others.get(fastest_library(others) or "")

    try:
        for name, plan in _peer_plans(referee, rules).items():
            best = leader() if name in LIBRARIES and referee.job.lanes == 1 else None
            others[name] = enter(plan, 1 + OUTRUN * best.typical.seconds if best else np.inf)
            if name in LOOPED:
                others[name].compile_seconds += referee.compile_seconds
        for entry in styles:
            field: Field = {}
            for name in filter(rules.admit, OURS):
                if name != "two-threads" or "gpucg" not in field or _takes_a_second(field["gpucg"]):
                    field[name] = enter(_our_plan(name, entry, rules))
            fields[entry.name] = field | others
        best = leader()
        outrun = [others[name] for name in others if name in LIBRARIES and best and 2 * others[name].rate < best.rate]
        for _ in range(rules.rounds - 1):  # in turns, so that a noisy moment hits all alike
            for contender in started:
                if contender not in outrun and sum(run.seconds for run in contender.runs) < rules.enough:
                    contender.run()
    finally:
        for contender in started:
            contender.close()
    return fields


def _takes_a_second(contender: Contender) -> bool:
    return bool(contender.rate) and contender.typical.seconds >= 1
