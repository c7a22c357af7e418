"""Putting the objective where the lane step asks for an evaluation."""

import functools

from .. import graph
from ..codegen import program as ir
from ..codegen.estimate import Estimate, estimate
from ..codegen.forms import Worker
from ..codegen.indices import Index
from ..codegen.liveness import prune
from ..codegen.lower import Scratch, lower
from ..codegen.tiles import with_update
from ..graph import Node
from ..graph.derive import gradient, hessian
from ..methods.step import Recipe, lane_program, outputs
from ..objectives.traced import variable
from .layouts import Layout

# An opaque objective is evaluated by the host between steps, through three rows of data.
VALUE, GRADIENT, NEXT_POINT = (ir.Place("data", slot) for slot in range(3))


@functools.lru_cache(maxsize=128)
def _gradient(value: Node, n: int) -> Node:
    return gradient(value, variable(n))


@functools.lru_cache(maxsize=128)
def evaluation_cost(value: Node | None, n: int) -> Estimate:
    return estimate([value, _gradient(value, n)]) if value else Estimate(n)


@functools.lru_cache(maxsize=16)
def _lowered(evaluate: ir.Evaluate, value: Node, n: int, worker: Worker) -> tuple[ir.Block, Scratch]:
    return lower(evaluate, value, _gradient(value, n), hessian(value, variable(n)) if evaluate.hessian else (), worker)


def _given(evaluate: ir.Evaluate, n: int) -> ir.Block:
    own, given = ir.load(evaluate.gradient, ir.EACH), ir.load(GRADIENT, ir.EACH)
    read = (graph.substitute(term.value, lambda leaf: given if leaf is own else None) for term in evaluate.terms)
    terms = tuple(term._replace(value=value) for term, value in zip(evaluate.terms, read, strict=True))
    return ir.sweep(n, [(evaluate.gradient, given)], terms), ir.Let(evaluate.value, ir.load(VALUE, Index()))


def fuse(recipe: Recipe, n: int, traced: bool, value: Node | None, layout: Layout) -> ir.Program:
    """`value` is None for an opaque objective."""
    program = lane_program(recipe, n, traced, deferred=bool(layout.tile and value))
    step = program.routines["step"]
    at, evaluate = next((k, s) for k, s in enumerate(step) if isinstance(s, ir.Evaluate))
    before, offer = step[:at], ir.Block()
    if value is None:
        block, scratch = _given(evaluate, n), Scratch()
        offer = (*before, ir.sweep(n, [(NEXT_POINT, evaluate.point)]))
    else:
        block, scratch = _lowered(evaluate, value, n, layout.worker)
    for update in (statement for statement in before if isinstance(statement, ir.When)):
        before, block = tuple(s for s in before if s is not update), with_update(update, block, n, layout.tile)
    routines = dict(program.routines, step=(*before, *block, *step[at + 1 :], *offer))
    routines["begin"] += offer
    return prune(ir.Program(n, routines, program.sizes | scratch), [*outputs(traced), NEXT_POINT.whole])
