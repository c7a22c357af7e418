"""What the `cpu` and `cuda` back ends share: a kernel's buffers, its traces, and opaque objectives."""

import hashlib
from typing import Any

import numpy as np

from ..base.arrays import Array, all_to_host, copy_into, moved, to_device, to_host
from ..base.status import RUNNING
from ..codegen.tables import padded
from ..methods.normal import NORMAL
from ..methods.programs import ports, report_ports
from ..methods.step import ASKED, ASKING
from .kernel import Kernel
from .task import Answers, Run, Task

TRACE_NUMBERS = 2**20  # the room for trace rows between two slices


class KernelRun(Run):
    """Subclasses give `xp`, `_address` and `_launch`, and call `_add_worker`."""

    xp: Any

    def __init__(self, task: Task, kernel: Kernel) -> None:
        super().__init__(task)
        xp, dtype = self.xp, task.dtype
        self.kernel, self.steps = kernel, 0
        self.answers = Answers.blank(xp, task)
        self.x0 = self._resident(task.x0, dtype)
        if task.opaque:  # values and gradients in, points out
            self.rows = [moved(d, xp) for d in task.data]
            self.data = [xp.empty((task.lanes, size), dtype) for size in task.data_sizes]
        else:
            self.data = [*map(self._resident_data, task.columns())]
        given = task.port_rows()
        self.ports = {
            name: self._resident(given[name], dtype) if name in given else xp.zeros((task.lanes, size), dtype)
            for name, size in ports(task.settings.recipe, task.n).items()
        }
        self.reports = {name: self.ports[name] for name in report_ports(task.settings.recipe, task.n)}
        self.tables = kernel.parameters(task)
        self.tables |= {name: moved(self.tables[name], xp) for name in ("arrays", "indices")}
        self.tables["large"] = [moved(array, xp) for array in self.tables["large"]]
        self.params = kernel.params.fill(self.tables, self._address)
        self.next = xp.zeros(1, np.int64)
        self.workers: list[dict[str, Any]] = []
        self.jobs: list[np.ndarray] = []

    def _resident(self, array: Array, dtype: Any) -> Array:
        """A C-contiguous array in the kernel's memory."""
        return np.ascontiguousarray(array, dtype) if self.xp is np else to_device(array, dtype)

    def _resident_data(self, rows: Array) -> Array:
        """One of the objective's arrays of data, as the kernel reads it."""
        return self._resident(rows, self.task.dtype)

    def _data_strides(self) -> list[int]:
        """For each array of data, the elements from one lane's row to the next's."""
        return list(self.task.data_sizes)

    def _address(self, array: Array) -> int:
        raise NotImplementedError

    def _launch(self) -> bool:
        """Run every slot up to `self.steps`. Returns whether any still holds a lane."""
        raise NotImplementedError

    def _add_worker(self, places: int, **own: Any) -> None:
        """One job over the shared queue, with its `own` slots for `places` lanes at a time."""
        task, shape, xp = self.task, self.kernel.shape, self.xp
        fields = {
            **self.answers._asdict(),
            "lanes": task.lanes,
            "n": task.n,
            "x0": self.x0,
            "x0_stride": task.n * (len(self.x0) > 1),
            "next": self.next,
            "data": [*self.data, *self.ports.values()],
            "data_size": [*self._data_strides(), *(port.shape[1] * (len(port) > 1) for port in self.ports.values())],
            "rows": shape.rows,
            "scratch_start": padded(shape.rows),
            "rows_start": padded(shape.rows) + shape.scratch,
            "row_stride": shape.row_stride,
            "memory_size": shape.memory,
        }
        if task.tracing:
            # A step adds at most one row for each place, which bounds the steps of a slice.
            self.most_steps = max(1, min(TRACE_NUMBERS // (places * task.trace_width), task.lanes * 64))
            room = places * self.most_steps
            fields |= {
                "trace": xp.empty((room, task.trace_width), task.dtype),
                "trace_lane": xp.empty(room, np.int64),
                "trace_rows": xp.zeros(1, np.int64),
                "trace_width": task.trace_width,
                "trace_every": task.tracing.every,
            }
            if task.tracing.lanes is not None:
                fields["trace_lanes"] = self._resident(task.tracing.lanes, np.int8)
        self.workers.append(fields | own)
        self.jobs.append(self.kernel.job.fill(self.workers[-1], self._address))

    def advance(self, steps: int) -> bool:
        if not self.task.exchanges:
            return self._go(min(steps, self.most_steps))
        if not self.steps:
            self._launch()
        for _ in range(steps):
            if ASKED in self.ports and not self._precondition():
                return False
            if self.task.opaque:
                self._evaluate()
            if not self._go(1):
                return False
        return True

    def stop(self) -> None:
        for job in self.jobs:
            job["stop"] = 1
        self._go(1)

    def _go(self, steps: int) -> bool:
        self.steps += steps
        more = self._launch()
        for worker in self.workers if self.task.tracing else ():
            count = int(to_host(worker["trace_rows"])[0])
            lanes, rows = all_to_host([worker["trace_lane"][:count], worker["trace"][:count]])
            self.trace.append((lanes.copy(), rows.copy()) if self.xp is np else (lanes, rows))
            worker["trace_rows"].fill(0)
        return more

    def _evaluate(self) -> None:
        values, gradients, points = self.data
        live = self.xp.flatnonzero(self.answers.status == RUNNING)
        found = self.call_objective(points[live], [d[live] for d in self.rows], live)
        values[live, 0], gradients[live], *curvature = found
        if curvature:
            self.ports[NORMAL][live] = curvature[0]

    def _precondition(self) -> bool:
        """Answer the lanes that ask, and let them turn. Returns whether work remains."""
        asked = self.ports[ASKED]
        waiting = self.xp.flatnonzero((self.ports[ASKING][:, 0] != 0) & (self.answers.status == RUNNING))
        if not len(waiting):
            return True
        asked[waiting] = self.call(self.task.preconditioner, asked[waiting])
        (job,) = self.jobs
        job["resuming"] = 1
        try:
            return self._go(1)
        finally:
            job["resuming"] = 0

    def _saved(self) -> dict[str, Array]:
        state = {f"{name} {k}": w[name] for k, w in enumerate(self.workers) for name in ("slots", "memory")}
        exchange = {"points": self.data[2]} if self.task.opaque else {}
        exchange |= {name: self.ports[name] for name in (ASKED, ASKING) if name in self.ports}
        return {**state, **exchange, **self.answers._asdict(), "next": self.next}

    def _identity(self) -> str:
        sizes = [array.shape for array in self._saved().values()]
        return hashlib.sha256(f"{self.kernel.source}{sizes}".encode()).hexdigest()

    def save(self) -> dict[str, np.ndarray]:
        saved = self._saved()
        arrays = dict(zip(saved, all_to_host(saved.values()), strict=True))
        return {**arrays, "steps": np.array(self.steps), "kernel": np.array(self._identity())}

    def restore(self, saved: dict[str, np.ndarray]) -> bool:
        if str(saved.get("kernel")) != self._identity():
            return False
        self.steps = int(saved["steps"])
        for name, array in self._saved().items():
            copy_into(array, saved[name])
        return True
