"""What a program needs, and for how long."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

from .. import graph
from ..graph import Node
from . import program as ir


def prune(program: ir.Program, wanted: Iterable[ir.Memory]) -> ir.Program:
    """Drop every scalar, sum and vector on which the `wanted` state and memory do not depend."""
    live: set[Any] = set(wanted)
    seen: set[Node] = set()

    def keep(block: ir.Block) -> ir.Block:
        kept = []
        for statement in reversed(block):
            needed = _needed(statement, live, keep)
            if needed is None:
                continue
            kept.append(needed)
            if isinstance(needed, ir.Move):
                live.add(needed.source.whole)
            for node in graph.walk(ir.inputs(needed), seen):
                seen.add(node)
                if node.op == "load":
                    live.add(node.attr[0].whole)
                elif node.op in ("state", "temp"):
                    live.add(node if node.op == "temp" else ("state", node.attr))
        return tuple(reversed(kept))

    while True:
        before = len(live)
        routines = {name: keep(block) for name, block in program.routines.items()}
        if len(live) == before:
            return ir.Program(program.n, routines, {k: v for k, v in program.sizes.items() if k in live})


def _needed(statement: ir.Statement, live: set[Any], keep: Callable[[ir.Block], ir.Block]) -> ir.Statement | None:
    """The part of a statement that has a live result."""
    match statement:
        case ir.Let():
            return statement if statement.temp in live else None
        case ir.Set():
            return statement if ("state", statement.name) in live else None
        case ir.RunningSum() | ir.Factor():
            return statement if statement.place.whole in live else None
        case ir.Move():
            return statement if statement.target.whole in live else None
        case ir.Put():
            stores = tuple(store for store in statement.stores if store.place.whole in live)
            return ir.Put(stores) if stores else None
        case ir.Pass():
            loops = _needed_loops(statement.loops, live)
            return ir.Pass(loops) if loops else None
        case ir.Evaluate() | ir.Precondition():
            live.add((statement.gradient if isinstance(statement, ir.Evaluate) else statement.target).whole)
            return replace(statement, terms=tuple(term for term in statement.terms if term.total in live))
    body = keep(statement.body)
    return replace(statement, body=body) if body else None


def _needed_loops(loops: Iterable[ir.Loop], live: set[Any]) -> tuple[ir.Loop, ...]:
    trimmed = (
        loop._replace(
            loops=_needed_loops(loop.loops, live),
            stores=tuple(store for store in loop.stores if store.place.whole in live),
            terms=tuple(term for term in loop.terms if term.total in live),
        )
        for loop in loops
    )
    return tuple(loop for loop in trimmed if loop.loops or loop.stores or loop.terms)


def scratch_offsets(program: ir.Program, rounded: Callable[[int], int]) -> tuple[dict[Any, int], int]:
    """Where each scratch array starts, and the room for all. Those of an evaluation take turns."""
    lives: dict[Any, range] = {}
    step = program.routines["step"]
    for time, statement in enumerate(step):
        touched: set[ir.Memory] = set()
        for inner in ir.flatten([statement]):
            touched |= ir.written(inner) | {place.whole for place, _ in ir.loads(ir.inputs(inner))}
        for kind, name in touched:
            if kind == "scratch" and isinstance(name, int):
                lives[name] = range(lives[name].start if name in lives else time, time + 1)
    offsets: dict[Any, int] = {}
    taken: list[tuple[int, int, range]] = []
    for name, size in program.scratch.items():
        life, start = lives.get(name, range(len(step))), 0
        for first, last, other in taken:
            if life.start < other.stop and other.start < life.stop and first < start + rounded(size):
                start = max(start, last)
        offsets[name] = start
        taken = sorted([*taken, (start, start + rounded(size), life)], key=lambda entry: entry[0])
    return offsets, max((last for _, last, _ in taken), default=0)
