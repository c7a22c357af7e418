"""Timing on a noisy machine."""

import contextlib
import json
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np


@contextlib.contextmanager
def one_core() -> Iterator[None]:
    if not hasattr(os, "sched_setaffinity"):
        yield
        return
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, [min(allowed)])
    try:
        yield
    finally:
        os.sched_setaffinity(0, allowed)


def seconds(jobs: Sequence[Callable[[], object]], rounds: int = 5, all_cores: bool = False) -> list[float]:
    """The median time of each job, by default on one core. They take turns, after a round that warms them up."""
    times = np.zeros((rounds + 1, len(jobs)))
    with contextlib.nullcontext() if all_cores else one_core():
        for turn, k in np.ndindex(times.shape):
            began = time.perf_counter()
            jobs[k]()
            times[turn, k] = time.perf_counter() - began
    return list(np.median(times[1:], axis=0))


def in_new_process(code: str, cap: float = 900, **environment: str) -> Any:
    """What the code prints, as JSON."""
    environment["PYTHONDONTWRITEBYTECODE"] = ""  # an installed package has its bytecode
    done = subprocess.run(
        [sys.executable, "-c", code], env=os.environ | environment, capture_output=True, check=True, timeout=cap
    )
    return json.loads(done.stdout)
