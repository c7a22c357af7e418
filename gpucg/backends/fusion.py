"""Putting the objective where the lane step asks for an evaluation."""

from dataclasses import replace

from .. import graph
from ..base.caches import cached
from ..codegen import program as ir
from ..codegen.estimate import Estimate, estimate
from ..codegen.forms import Worker
from ..codegen.indices import Index
from ..codegen.liveness import prune
from ..codegen.lower import Scratch, lower
from ..codegen.tiles import with_update
from ..graph import Node
from ..methods.programs import lane_program, outputs
from ..methods.recipe import Recipe
from ..objectives.traced import Roots
from .layouts import Layout

# An opaque objective is evaluated by the host between steps, through three rows of data.
VALUE, GRADIENT, NEXT_POINT = (ir.Place("data", slot) for slot in range(3))
AFTER_THE_OBJECTIVE = 2**30  # beyond the numbers of its scratch arrays


@cached
def evaluation_cost(roots: Roots, image: Node | None, n: int) -> Estimate:
    return estimate([*roots, *filter(None, [image])]) if roots or image else Estimate(n)


@cached
def _lowered(evaluate: ir.Evaluate, roots: Roots, worker: Worker) -> tuple[ir.Block, Scratch]:
    return lower(evaluate, roots[0], roots[1], roots[2:], worker)


def _given(evaluate: ir.Evaluate, n: int) -> ir.Block:
    own, given = ir.load(evaluate.gradient, ir.EACH), ir.load(GRADIENT, ir.EACH)

    def read(vector: Node) -> Node:
        return graph.substitute(vector, lambda leaf: given if leaf is own else None)

    terms = tuple(term._replace(value=read(term.value)) for term in evaluate.terms)
    stores = [(evaluate.gradient, read(evaluate.stored or own))]
    return ir.sweep(n, stores, terms), ir.Let(evaluate.value, ir.load(VALUE, Index()))


def _preconditioned(block: ir.Block, image: Node, worker: Worker, scratch: Scratch) -> ir.Block:
    """The preconditioner is lowered as a gradient would be. Its memory is added to `scratch`."""
    found: list[ir.Statement] = []
    for statement in block:
        if isinstance(statement, ir.Precondition):
            evaluate = ir.Evaluate(
                statement.source, graph.make("temp", attr="unused"), statement.target, statement.terms
            )
            lowered, own = lower(evaluate, graph.ZERO, image, (), worker, AFTER_THE_OBJECTIVE)
            found += lowered
            scratch |= own
        elif isinstance(statement, ir.When):
            found.append(replace(statement, body=_preconditioned(statement.body, image, worker, scratch)))
        else:
            found.append(statement)
    return tuple(found)


def fuse(recipe: Recipe, n: int, traced: bool, roots: Roots, image: Node | None, layout: Layout) -> ir.Program:
    """An opaque objective has no `roots`. `image` is the graph of a preconditioner."""
    program = lane_program(recipe, n, traced, deferred=bool(layout.tile and roots))
    step = program.routines["step"]
    at, evaluate = next((k, s) for k, s in enumerate(step) if isinstance(s, ir.Evaluate))
    before, offer = step[:at], ir.Block()
    if not roots:
        block, scratch = _given(evaluate, n), Scratch()
        needed = graph.walk([evaluate.point])
        offer = (
            *(s for s in before if isinstance(s, ir.Let) and s.temp in needed),
            ir.sweep(n, [(NEXT_POINT, evaluate.point)]),
        )
    else:
        block, scratch = _lowered(evaluate, roots, layout.worker)
    for update in (statement for statement in before if isinstance(statement, ir.When)):
        before, block = tuple(s for s in before if s is not update), with_update(update, block, n, layout.tile)
    after, scratch = step[at + 1 :], dict(scratch)
    after = _preconditioned(after, image, layout.worker, scratch) if image else after
    routines = dict(program.routines, step=(*before, *block, *after))
    routines |= {name: own + offer for name, own in routines.items() if name != "settle"}
    return prune(ir.Program(n, routines, program.sizes | scratch), [*outputs(recipe, n, traced), NEXT_POINT.whole])
