"""Python's own branches: the function runs once for each way through it, and the results become one graph."""

import dis
import traceback
from collections import deque
from collections.abc import Callable

import numpy as np

from .. import graph
from ..graph import Node
from ..graph.ops import MEANING
from .errors import Call, TraceError, stack

MOST_PATHS = 1024
MOST_BRANCHES = 64  # on one path

_WAY_OUT = "use np.where, np.maximum or np.minimum, and give a loop a fixed length"

Answers = tuple[bool, ...]


class Unsteady(Exception):
    """The same answers led to another question."""


class Paths:
    """One exploration. Paths with few branches come first, so that too many are noticed early."""

    def __init__(self) -> None:
        self.questions: dict[Answers, Node] = {}
        self.ties: list[list[Call]] = []  # where it tests for equality
        self._pending: deque[Answers] = deque([()])
        self._script: Answers = ()
        self._given: dict[Node, bool] = {}
        self._asked_by: set[str] = set()
        self._steady = True

    def decide(self, condition: Node) -> bool:
        if condition.op == "invert":
            return not self.decide(condition.args[0])
        if condition not in self._given:
            self._given[condition] = self._answer(condition, tuple(self._given.values()))
        return self._given[condition]

    def _answer(self, condition: Node, before: Answers) -> bool:
        if len(before) < len(self._script):
            self._steady &= self.questions.get(before) is condition
            return self._script[len(before)]
        self.questions[before] = condition
        self._pending.append((*before, True))
        if len(before) >= MOST_BRANCHES:
            raise TraceError(f"it branches on traced values over {MOST_BRANCHES} times in a row; {_WAY_OUT}")
        if len(self.questions) >= MOST_PATHS:
            raise TraceError(f"its branches on traced values make over {MOST_PATHS:,} paths; {_WAY_OUT}")
        where = stack()
        self._asked_by |= {call.file for call in where if not call.module.startswith("gpucg.")}
        self.ties += [where] * bool(_gap(condition))
        return False

    def explore(self, run: Callable[[], list[Node]]) -> list[Node]:
        """A path on which the function itself raises is outside its domain, and gives NaN."""
        results: dict[Answers, list[Node] | Exception] = {}
        while self._pending:
            self._script, self._given = self._pending.popleft(), {}
            found: list[Node] | Exception
            try:
                found = run()
            except Exception as error:
                if not (self._given and self._is_guard(error)):
                    raise
                found = error
            if not self._steady or len(self._given) < len(self._script):
                raise Unsteady
            results[tuple(self._given.values())] = found
        ended = self._joined(results, ())
        if isinstance(ended, Exception):
            raise ended
        return ended

    def _is_guard(self, error: Exception) -> bool:
        *_, (frame, _) = traceback.walk_tb(error.__traceback__)
        deliberate = dis.opname[frame.f_code.co_code[frame.f_lasti]] == "RAISE_VARARGS"
        own = frame.f_code.co_filename in self._asked_by and not isinstance(error, TypeError)
        return own and (deliberate or isinstance(error, ArithmeticError) or str(error) == "math domain error")

    def _joined(self, results: dict[Answers, list[Node] | Exception], answers: Answers) -> list[Node] | Exception:
        if answers in results:
            return results[answers]
        condition = self.questions[answers]
        yes, no = (self._joined(results, (*answers, answer)) for answer in (True, False))
        if isinstance(yes, Exception):
            yes = yes if isinstance(no, Exception) else [graph.expand(graph.const(np.nan), a.shape) for a in no]
        if isinstance(yes, Exception):
            return yes
        if isinstance(no, Exception):
            no = [graph.expand(graph.const(np.nan), a.shape) for a in yes]
        if [a.shape for a in yes] != [b.shape for b in no]:
            raise TraceError("its branches give results of different shapes")
        merged = _merged(condition, yes, no)
        if gap := _gap(condition):
            # What holds at one point has no slope there. This zero's is infinite, so no lane takes it for a minimum.
            spike = graph.apply("sqrt", graph.apply("where", graph.apply("eq", gap, 0), gap, 0))
            merged = [node + spike for node in merged]
        return merged


def _gap(condition: Node) -> Node | None:
    """The difference of two values that are tested for equality."""
    tie = condition.op in ("eq", "ne") and condition.args[0] is not condition.args[1]
    return condition.args[0] - condition.args[1] if tie else None


def _merged(condition: Node, yes: list[Node], no: list[Node]) -> list[Node]:
    """The choice goes down to where the two sides differ, so that what they do alike is done once."""
    common = set(graph.walk(yes)).intersection(graph.walk(no))

    def alike(a: Node, b: Node) -> bool:
        if not a.args or (a.op, a.attr, a.shape, len(a.args)) != (b.op, b.attr, b.shape, len(b.args)):
            return False
        if a in common or b in common or (a.op == "result" and not alike(a.args[0], b.args[0])):
            return False
        return a.op in MEANING or [arg.shape for arg in a.args] == [arg.shape for arg in b.args]

    def below(pair: tuple[Node, Node]) -> list[tuple[Node, Node]]:
        return list(zip(pair[0].args, pair[1].args, strict=True)) if alike(*pair) else []

    roots, new = list(zip(yes, no, strict=True)), dict[tuple[Node, Node], Node]()
    for a, b in graph.walk(roots, children=below):
        args = [new[pair] for pair in below((a, b))]
        new[a, b] = a if a is b else graph.rebuild(a, args) if args else graph.apply("where", condition, a, b)
    return [new[pair] for pair in roots]
