"""The `numpy` back end: interprets the lane step on arrays of lanes, and so defines what it means."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any

import numpy as np

from .. import graph
from ..base.caches import cached
from ..base.status import Status
from ..codegen import program as ir
from ..graph.evaluate import lane_order, reduce_axis
from ..graph.nodes import Node
from ..graph.ops import MEANING
from ..methods.normal import NORMAL
from ..methods.programs import lane_program, report_ports
from ..methods.recipe import Recipe
from ..methods.step import ASKED
from ..objectives.traced import Objective, evaluator
from .task import Answers, Run, Task

WINDOW = 2**20  # numbers in the state of the lanes in hand; about what stays in cache
Action = Callable[["ArrayRun", dict[Node, Any], Any], None]


@cached
def _compiled(recipe: Recipe, n: int, traced: bool) -> tuple[ir.Program, dict[str, Action]]:
    program = lane_program(recipe, n, traced)
    return program, {name: _block(block, set()) for name, block in program.routines.items()}


def _block(block: ir.Block, known: set[Node]) -> Action:
    actions = [_statement(statement, known) for statement in block]

    def run(lanes: "ArrayRun", values: dict[Node, Any], on: Any) -> None:
        for action in actions:
            action(lanes, values, on)

    return run


def _computer(roots: list[Node], known: set[Node]) -> Callable[["ArrayRun", dict[Node, Any]], None]:
    """Computes the roots into a dict. Reads of memory, and vectors, are not remembered as known."""
    order = [node for node in graph.walk(roots, known) if node.op != "temp"]
    for node in order:
        if node.op not in ("load", "state", "position") and all(a in known or a.op == "temp" for a in node.args):
            known.add(node)

    def compute(lanes: "ArrayRun", values: dict[Node, Any]) -> None:
        for node in order:
            values[node] = MEANING[node.op](*[values[a] for a in node.args]) if node.args else lanes.leaf(node)

    return compute


def _statement(statement: ir.Statement, known: set[Node]) -> Action:
    if isinstance(statement, ir.Evaluate):
        point = _computer([statement.point], known)
        kept = [(statement.gradient, statement.stored)] if statement.stored else []
        sums = _statement(ir.sweep(0, kept, statement.terms), known)

        def evaluate(lanes: "ArrayRun", values: dict[Node, Any], on: Any) -> None:
            point(lanes, values)
            gradient, scalars = lanes.evaluate(values.pop(statement.point))
            values.update(zip((statement.value, *statement.hessian), scalars, strict=True))
            lanes.memory[lanes.key(statement.gradient)] = gradient
            sums(lanes, values, on)

        return evaluate
    if isinstance(statement, ir.Precondition):
        source, sums = _computer([statement.source], known), _statement(ir.sweep(0, (), statement.terms), known)

        def precondition(lanes: "ArrayRun", values: dict[Node, Any], on: Any) -> None:
            source(lanes, values)
            assert lanes.task.preconditioner
            lanes.write(lanes.key(statement.target), lanes.task.preconditioner(values.pop(statement.source).T).T, on)
            sums(lanes, values, on)

        return precondition
    roots = ir.inputs(statement)
    compute = _computer(roots, known)
    passing = [node for node in graph.walk(roots, known) if node.op != "temp"]
    body = _block(statement.body, set(known)) if isinstance(statement, ir.When | ir.Repeat) else None

    def act(lanes: "ArrayRun", values: dict[Node, Any], on: Any) -> None:
        compute(lanes, values)
        match statement:
            case ir.Let(temp, value):
                values[temp] = values[value]
            case ir.Set(name, value):
                lanes.write(("state", name), values[value], on)
            case ir.Put((ir.Store(place, _, elements),)) if place.kind != "scratch":
                row = [np.broadcast_to(values[value], lanes.live.shape) for value in elements]
                lanes.write(lanes.key(place), np.stack(row), on)
            case ir.Put((ir.Store(place, index, (value,)),)):
                lanes.write(lanes.key(place, index), values[value], on)
            case ir.Move(target, source):
                lanes.write(lanes.key(target), lanes.memory[lanes.key(source)], on)
            case ir.Pass((loop,)):
                for total, op, value in loop.terms:
                    values[total] = np.abs(values[value]).max(0) if op == "peak" else reduce_axis(op, values[value])
                for place, _, (value,), _ in loop.stores:
                    lanes.write(lanes.key(place), values[value], on)
                for node in passing:
                    del values[node]
            case ir.When(condition) if body:
                chosen = values[condition] & (lanes.live if on is None else on)
                count = np.count_nonzero(chosen)
                if count:
                    body(lanes, values, None if count == lanes.live_count else chosen)
            case ir.Repeat(counter, count) if body:
                for lanes.counters[counter] in range(count):
                    body(lanes, values, on)

    return act


class ArrayRun(Run):
    """Lanes are taken a window at a time. Finished ones are never evaluated, and are soon dropped."""

    backend = "numpy"

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        program, self.routines = _compiled(task.settings.recipe, task.n, bool(task.tracing))
        per_lane = task.n * (sum(program.rows.values()) + sum(program.aside.values()) + 4)
        if isinstance(task.objective, Objective):
            self.evaluator = evaluator(task.objective.roots(task.settings.recipe.rule.curvature))
            per_lane += 8 * self.evaluator.widest
        self.window = max(1, min(8 * WINDOW // per_lane, 16384 if task.n <= 32 else WINDOW // 8 // task.n + 1))
        if task.opaque:  # the function's own overhead is per call
            self.window = max(1, 64 * WINDOW // per_lane)
        task.check_memory(per_lane * min(self.window, task.lanes))
        self.answers, self.data = Answers.blank(np, task), task.columns()
        self.numbers = {name: task.dtype.type(value) for name, value in task.numbers().items()}
        sizes = report_ports(task.settings.recipe, task.n)
        self.reports = {name: np.zeros((task.lanes, size), task.dtype) for name, size in sizes.items()}
        self.memory: dict[tuple[Any, ...], Any] = defaultdict(task.dtype.type)
        self.lanes = np.arange(0)
        self.live = np.zeros(0, bool)
        self.live_count = self.next = 0
        self.counters: dict[str, int] = {}

    def key(self, place: ir.Place, index: ir.Index | None = None) -> tuple[Any, ...]:
        index = place.row if index is None else index
        return place.kind, place.name, index.value(self.counters)

    def leaf(self, node: Node) -> Any:
        real = self.task.dtype.type
        if node.op in ("const", "constant"):
            return real(node.attr)
        if node.op == "state":
            return self.memory["state", node.attr]
        if node.op == "param":
            return self.numbers[node.attr]
        index = node.attr if node.op == "position" else node.attr[1]
        each = index == ir.EACH
        if node.op == "position":
            return np.arange(self.task.n, dtype=real)[:, None] if each else real(index.value(self.counters))
        if node.attr[0].kind == "scratch":
            return self.memory[self.key(*node.attr)]
        row = self._whole(self.memory[self.key(node.attr[0])])
        return row if each else row[index.value(self.counters)]

    def _whole(self, row: Any) -> np.ndarray:
        shape = (self.task.n, len(self.lanes))
        return row if row.shape == shape else np.full(shape, row, order=lane_order(self.task.n))  # type: ignore[no-any-return]

    def write(self, key: tuple[Any, ...], value: Any, on: Any) -> None:
        self.memory[key] = value if on is None else np.where(on, value, self.memory[key])

    def evaluate(self, point: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        """The gradient; and the value, followed by the Hessian's entries if the method reads them."""
        task, some = self.task, self.live_count < len(self.lanes)
        data = [rows[self.lanes[self.live]] for rows in self.data]
        spread = np.maximum(np.cumsum(self.live) - 1, 0)  # finished lanes borrow a neighbour's numbers
        x = np.compress(self.live, point, axis=1) if some else point
        if isinstance(task.objective, Objective):
            value, gradient, *hessian = self.evaluator(x, task.objective.arrays, data)
            scalars = [part[0] for part in (value, *hessian)]
        else:
            with np.errstate(**self.users_errstate):  # type: ignore[arg-type]
                value, rows, *curvature = self.call_objective(x.T.copy(), data, self.lanes[self.live])
            gradient, scalars = rows.T, [value]
            for matrices in curvature:
                for k, row in enumerate(matrices[spread].reshape(len(self.lanes), -1, task.n).transpose(1, 2, 0)):
                    self.memory["port", NORMAL, k] = row
        if some:
            return np.take(gradient, spread, axis=1), [part[spread] for part in scalars]
        return np.asarray(gradient, order=lane_order(task.n)), scalars

    def advance(self, steps: int) -> bool:
        self.users_errstate = np.geterr()
        with np.errstate(all="ignore"):
            for _ in range(steps):
                if "resume" in self.routines and self.live_count:
                    self._precondition()
                if not self.live_count and not self._refill():
                    break
                self._run("step")
        return bool(self.live_count) or self.next < self.task.lanes

    def _run(self, routine: str) -> None:
        self.routines[routine](self, {}, None)
        self._retire(self.live & (self.memory["state", "status"] >= 0))

    def _precondition(self) -> None:
        if (waiting := self.live & (self.memory["state", "waiting"] != 0)).any():
            asked = self._whole(self.memory["port", ASKED, 0]).copy()
            with np.errstate(**self.users_errstate):  # type: ignore[arg-type]
                asked[:, waiting] = self.call(self.task.preconditioner, asked.T[waiting]).T
            self.memory["port", ASKED, 0] = asked
            self._run("resume")

    def stop(self) -> None:
        with np.errstate(all="ignore"):
            self._retire(self.live.copy())

    def _refill(self) -> bool:
        start, self.next = self.next, min(self.next + self.window, self.task.lanes)
        self.lanes, self.live_count = np.arange(start, self.next), self.next - start
        self.live = np.ones(self.live_count, bool)
        self.memory.clear()
        if self.live_count:
            part = self.task.part(start, self.next)
            self.memory["row", "x", 0] = self._whole(np.asarray(part.x0.T, order=lane_order(part.n)))
            for name, rows in part.port_rows().items():
                self.memory["port", name, 0] = self._whole(rows.T)
            self.routines["begin"](self, {}, None)
        return bool(self.live_count)

    def _state(self, name: str, chosen: np.ndarray) -> np.ndarray:
        return np.broadcast_to(self.memory["state", name], chosen.shape)[chosen]

    def _retire(self, ended: np.ndarray) -> None:
        count = np.count_nonzero(ended)
        if count:
            self.routines["settle"](self, {}, ended)
            lanes, answers = self.lanes[ended], self.answers
            answers.x[lanes] = self.memory["row", "x", 0].T[ended]
            for column, name in zip(answers[1:-1], ("best_f", "best_norm", "nit", "nfev"), strict=True):
                column[lanes] = self._state(name, ended)
            for name, report in self.reports.items():
                size = report.shape[1]  # a few vectors, or a part of one
                rows = (self._whole(self.memory["port", name, k])[:size] for k in range(-(-size // self.task.n)))
                report[lanes] = np.concatenate([*rows]).T[ended]
            status = self._state("status", ended)
            answers.status[lanes] = np.where(status < 0, Status.STOPPED, status)
        if self.task.tracing and self.live_count:
            self._record(ended)
        self.live &= ~ended
        self.live_count -= int(count)
        self.answers.fun[self.lanes[self.live]] = self._state("best_f", self.live)
        if self.live_count <= 0.8 * len(self.lanes):
            kept = np.flatnonzero(self.live)
            for key, value in self.memory.items():
                if value.ndim and value.shape[-1] == len(self.lanes):
                    self.memory[key] = value.take(kept, -1) if self.task.n <= 32 else value.T[kept].T
            self.lanes, self.live = self.lanes[kept], self.live[kept]

    def _record(self, ended: np.ndarray) -> None:
        tracing = self.task.tracing
        assert tracing
        due = (
            self.live
            & (self.memory["state", "moved"] != 0)
            & (ended | (self.memory["state", "nit"] % tracing.every == 0))
        )
        if tracing.lanes is not None:
            due &= tracing.lanes[self.lanes]
        names = ("nit", "best_f", "best_norm", "taken", "nfev", "took_steepest")
        columns = [self._state(name, due) for name in names]
        x = [self.memory["row", "x", 0].T[due]] * tracing.with_x
        self.trace.append((self.lanes[due], np.column_stack(columns + x)))

    def save(self) -> dict[str, np.ndarray]:
        keys = np.array(["/".join(map(str, key)) for key in self.memory])
        saved = {f"memory {k}": value for k, value in enumerate(self.memory.values())}
        return {
            **saved,
            **self.answers._asdict(),
            "keys": keys,
            "lanes": self.lanes,
            "live": self.live,
            "next": np.array(self.next),
        }

    def restore(self, saved: dict[str, np.ndarray]) -> bool:
        if "keys" in saved:
            for k, text in enumerate(saved["keys"]):
                kind, name, *row = text.split("/")
                self.memory[(kind, name, *map(int, row))] = saved[f"memory {k}"][()]
            self.answers = Answers(*(saved[name] for name in Answers._fields))
            self.lanes, self.live, self.next = saved["lanes"], saved["live"], int(saved["next"])
            self.live_count = int(self.live.sum())
        return "keys" in saved
