"""A loop as one node, `scan`, whose step is a graph of its own.

Its arguments are the first carries, the arrays that each step takes a row of, and what the step
uses from outside. The step sees them as `input` leaves, in that order. `result` nodes read it.
"""

import itertools
from collections.abc import Sequence
from typing import Literal, NamedTuple

from .arrays import expand
from .maps import Shape
from .nodes import Node, make, number, walk
from .rewriting import rewrite

_serial = itertools.count()


class Recurrence(NamedTuple):
    length: int
    reverse: bool
    inputs: tuple[Node, ...]
    carries: tuple[Node, ...]  # as a step leaves them
    sliced: int
    ys: tuple[Node, ...]


class Output(NamedTuple):
    """A carry's `last` value, its `history` as each step met it, or a y of every step, `stacked`."""

    kind: Literal["last", "history", "stacked"]
    which: int

    def of_step(self, loop: Recurrence) -> Node:
        return {"last": loop.carries, "history": loop.inputs, "stacked": loop.ys}[self.kind][self.which]


class Carry(NamedTuple):
    first: Node
    before: Node  # an `unknown`
    after: Node


def unknown(shape: Shape) -> Node:
    """What stands for a carry or a row while a step is being written."""
    return make("unknown", attr=next(_serial), shape=shape)


def scan(
    length: int, carries: Sequence[Carry], rows: Sequence[tuple[Node, Node]], ys: Sequence[Node], reverse: bool = False
) -> Node:
    """`rows` pairs an `unknown` with the array that it is a row of. What no step changes moves out of the loop."""
    own = {carry.before: expand(number(carry.first), carry.before.shape) for carry in carries}
    own |= {row: number(whole) for row, whole in rows}
    roots = [*(expand(number(carry.after), carry.before.shape) for carry in carries), *map(number, ys)]
    varying = set(own)
    for node in walk(roots):
        if not varying.isdisjoint(node.args):
            varying.add(node)

    def inside(node: Node) -> bool:
        free = node.op in ("const", "array", "count") or number(node) is not node
        return free or node in varying or (node.op == "view" and node.size > node.args[0].size)

    reached = walk(roots, children=lambda node: node.args if inside(node) or node.op == "scan" else ())
    given = own | {node: node for node in reached if not inside(node) and node.op != "scan"}
    inputs = {node: make("input", attr=k, shape=node.shape) for k, node in enumerate(given)}
    closed = tuple(rewrite(roots, lambda node, args: inputs.get(node)))
    step = Recurrence(
        length, reverse, tuple(inputs.values()), closed[: len(carries)], len(rows), closed[len(carries) :]
    )
    return make("scan", tuple(given.values()), step)


def result(loop: Node, output: Output) -> Node:
    shape = output.of_step(loop.attr).shape
    return make("result", (loop,), output, shape if output.kind == "last" else (loop.attr.length, *shape))
