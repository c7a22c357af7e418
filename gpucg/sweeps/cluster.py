"""Chunks on a Dask cluster. Dask schedules them, and runs again those of a worker that dies."""

import contextlib
import itertools
from collections import deque
from collections.abc import Generator, Iterable, Iterator
from dataclasses import replace
from typing import Any

from ..backends import cuda
from ..base.caches import CACHE
from ..base.resources import Unavailable, cores, require
from ..store.journal import Arrays

AHEAD = 2  # chunks in flight for each worker thread


def run_chunks(client: Any, plan: Any, jobs: Iterable[tuple[Any, ...]]) -> Generator[Arrays, None, None]:
    """The results of `plan.run(*job)`, in order."""
    # A task rather than scattered data, so that it can be made again if its worker is lost.
    shared = client.submit(_unwrap, _Sealed(plan), pure=False)
    flying: deque[Any] = deque()
    jobs = iter(jobs)
    try:
        while True:
            room = AHEAD * max(1, sum(client.nthreads().values())) - len(flying)
            flying += [
                client.submit(_run, shared, _Sealed(job), pure=False) for job in itertools.islice(jobs, max(room, 0))
            ]
            if not flying:
                return
            yield flying.popleft().result()
    finally:
        client.cancel([shared, *flying])


class _Sealed:
    """Keeps Dask from looking inside tuples and dataclasses for tasks."""

    def __init__(self, content: Any) -> None:
        self.content = content


def _unwrap(sealed: _Sealed) -> Any:
    CACHE.begin_call()
    return sealed.content


def _run(plan: Any, job: _Sealed) -> Arrays:
    worker, given = require("distributed", "cluster").get_worker(), plan.request.given
    if given.device is None and isinstance(worker.name, int):  # local workers take a card each
        with contextlib.suppress(Unavailable, ZeroDivisionError):
            given = replace(given, device=worker.name % cuda.device_count())
    return replace(plan, request=replace(plan.request, given=given)).run(*job.content)


@contextlib.contextmanager
def connect(scheduler: str | None, workers: int | None) -> Iterator[Any]:
    """A client of a running scheduler, or of local worker processes that listen on loopback."""
    distributed = require("distributed", "cluster")
    with contextlib.ExitStack() as stack:
        if scheduler is None:
            quiet = {
                "dashboard_address": None,
                "worker_dashboard_address": None,
                "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            }
            scheduler = stack.enter_context(
                distributed.LocalCluster(
                    n_workers=workers, threads_per_worker=1, host="127.0.0.1", silence_logs=50, **quiet
                )
            )
        yield stack.enter_context(distributed.Client(scheduler, set_as_default=False))


def threads_each(workers: int) -> int:
    return max(1, cores() // workers)
