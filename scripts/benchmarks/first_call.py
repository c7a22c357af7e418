"""What a job's first calls cost in a new process. `costs` runs this in one."""

import json
import re
from pathlib import Path

from .contenders import describe
from .jobs import JOBS, Job
from .solvers import minimize, seconds_of

LARGE = 10**6  # below so many variables, the interpreter's own memory hides that of the vectors


def resident(kind: str) -> int:
    return 1024 * int(re.findall(rf"{kind}:(.*)kB", Path("/proc/self/status").read_text())[0])


def _peak_vectors(job: Job, before: int) -> float:
    """Tracing and set-up count, and so does the caller's start."""
    minimize(job, job.lanes, maxiter=20)
    return 1 + (resident("VmHWM") - before) / job.starts.nbytes


def report(name: str) -> None:
    """Prints the back end, the extra seconds of the first call, those of a later one, and the peak memory."""
    try:
        job, backends = JOBS[name].build(), []
        weighed = job.n >= LARGE and Path("/proc/self/clear_refs").exists()
        if weighed:
            Path("/proc/self/clear_refs").write_text("5")  # forgets the peak that building the data reached
        before = resident("VmRSS") if weighed else 0
        first, later = (seconds_of(lambda: backends.append(minimize(job, job.lanes, maxiter=0).backend)) for _ in "12")
        print(json.dumps([backends[0], first - later, later, _peak_vectors(job, before) if weighed else "-"]))
    except Exception as error:
        print(json.dumps([describe(error), *"---"]))
