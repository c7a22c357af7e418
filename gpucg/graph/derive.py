"""Reverse-mode derivatives, which yield ordinary nodes."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np

from . import algebra, arrays
from .arrays import Contraction
from .hazards import STEEP, Above, Hazards, least_of_squares
from .linear import applied
from .maps import SHORT, Rows, Table, block, strided
from .nodes import MINUS_ONE, ONE, ZERO, Node, apply, const, total, uniform_factor, walk
from .ops import MEANING
from .partials import FLAT, PARTIALS, sign
from .recurrence import Carry, Output, Recurrence, result, scan, unknown
from .rewriting import rewrite

MANY_PICKS = 12  # of single elements from one array; their adjoints then go back through a table
HUGE = 1e30  # stands for an infinite adjoint in a sum of products, so that a zero wins over it


def gradient(value: Node, x: Node) -> Node:
    """The gradient of a scalar node.

    Where `hazards` finds that 0 · ∞ can arise, the zero wins. So an unused branch may be undefined,
    a sigmoid may saturate, and a norm has gradient zero at the origin.
    """
    return pull_back([(value, ONE)], [x])[0]


def hessian(value: Node, x: Node) -> list[Node]:
    """The lower triangle, row by row."""
    (slope,) = pull_back([(rewrite([value], _multiplied_out)[0], ONE)], [x], twice=True)
    units = (arrays.chain(const(i == j) for j in range(x.size)) for i in range(x.size))
    rows = [gradient(arrays.reduce("add", unit * slope), x) for unit in units]
    return [arrays.view(row, block((), j)) for i, row in enumerate(rows) for j in range(i + 1)]


def _multiplied_out(node: Node, args: list[Node]) -> Node | None:
    """The slope of a reduced product is piecewise at a zero factor, and its own slope is lost there."""
    if node.op != "reduce" or node.attr.op != "mul" or args[0].size > SHORT * node.size:
        return None
    kept, others = node.attr.maps(args[0].shape)
    return total("mul", [arrays.view(args[0], kept._replace(offset=int(at))) for at in others.positions()])


def unless_zero(test: Node, value: Node, twice: bool = False) -> Node:
    """A value that has `test` as a factor. If it is to be differentiated, only a NaN may be replaced."""
    zero = apply("eq", test, 0)
    return apply("where", apply("both", zero, apply("ne", value, value)) if twice else zero, 0, value)


def pull_back(
    seeds: Sequence[tuple[Node, Node]], leaves: Sequence[Node], outside: Above | None = None, twice: bool = False
) -> list[Node]:
    """The adjoints of some leaves, from those of some nodes. A single number stands for itself at every element."""
    roots = [node for node, _ in seeds]
    order, active = walk(roots), set(leaves)
    for node in order:
        if node.op not in FLAT and not active.isdisjoint(node.args):
            active.add(node)
    terms: dict[Node, list[Node]] = defaultdict(list)
    for node, adjoint in seeds:
        if node in active:
            terms[node].append(adjoint)
    results: dict[Node, dict[Output, Node]] = defaultdict(dict)
    powers, hazards = _inverse_powers(order), Hazards(order, roots, outside or Above())
    for node in reversed(order):
        if not node.args or (node not in terms and node not in results):
            continue
        args = powers[node][0].args[1:] if node in powers else node.args
        least = least_of_squares(args[0]) if node.op == "sqrt" else None  # a norm, or a smoothed one
        steep = node.op in STEEP and least is None
        above = hazards.visit(node, args, steep)
        adjoint = _joined(terms.pop(node, []), node)
        parts: Iterable[Node]
        if node.op == "scan":
            parts = _run_back(node, results.pop(node), active, above, twice)
        elif node.op == "result":
            results[node.args[0]][node.attr] = arrays.expand(adjoint, node.shape)
            continue
        elif node in powers:
            inverse, power = powers[node]
            parts = _chain([-power * (node * inverse)], adjoint, above, twice)
        elif least is not None:
            (part,) = _chain(PARTIALS["sqrt"](node, *args), adjoint, above._replace(root=False), twice)
            factor, rest = uniform_factor(part)
            parts = [part if least > 1e-30 else factor * unless_zero(node, rest)]
        elif node.op in PARTIALS:
            parts = _chain(PARTIALS[node.op](node, *args), adjoint, above._replace(choice=above.choice or steep), twice)
        elif node.op in algebra.OPS:
            parts = algebra.adjoints(node, arrays.expand(adjoint, node.shape), above.choice and not twice)
        elif node.op in ("contract", "symmetric"):
            parts = _through_product(node, arrays.expand(adjoint, node.shape), above, hazards)
        elif node.op == "reduce":
            parts = [_unreduce(node, adjoint, above.zero_wins and not twice)]
        else:
            parts = _transpose(node, adjoint)
        for arg, part in zip(args, parts, strict=True):
            if arg in active and arg.size:
                if arg.size == 1 and node.op in MEANING:
                    part = sum_over(part, node.size)
                terms[arg].append(arrays.reshape(part, arg.shape) if part.shape else part)
    return [arrays.expand(_joined(terms[leaf], leaf), leaf.shape) for leaf in leaves]


def _inverse_powers(order: Iterable[Node]) -> dict[Node, tuple[Node, int]]:
    """Each product of a reciprocal with itself, as that reciprocal and its power. Its slope takes one step."""
    powers: dict[Node, tuple[Node, int]] = {}
    for node in order:
        if node.op == "div" and node.args[0] is ONE:
            powers[node] = node, 1
        elif node.op in ("mul", "square") and all(arg in powers for arg in node.args):
            (inverse, left), (other, right) = powers[node.args[0]], powers[node.args[-1]]
            if inverse is other:
                powers[node] = inverse, left + right
    return powers


def _joined(terms: list[Node], of: Node) -> Node:
    """The sum of a node's adjoints. Those that go through tables go into one array."""
    picks = [term for term in terms if term.op == "embed" and term.args[0].size <= MANY_PICKS]
    if len(picks) > MANY_PICKS and of.size > 16:
        table = Table(np.concatenate([pick.attr.positions() for pick in picks]))
        gone = set(picks)
        terms = [term for term in terms if term not in gone]
        terms.append(arrays.scatter([(arrays.chain(pick.args[0] for pick in picks), Rows(table))], of.shape))
    by_width: dict[int, list[tuple[Node, Rows]]] = defaultdict(list)
    for term in terms:
        if term.op == "scatter":
            by_width[term.attr[0].width] += zip(term.args, term.attr, strict=True)
    scattered = [arrays.scatter(parts, of.shape) for parts in by_width.values()]
    return total("add", [*(term for term in terms if term.op != "scatter"), *scattered])


def sum_over(part: Node, size: int) -> Node:
    """The sum of `size` elements, with uniform factors taken out of the loop."""
    if part.size == 1:
        return part * size
    if part.op == "neg":
        return -sum_over(part.args[0], size)
    factor, rest = uniform_factor(part)
    return factor * arrays.reduce("add", rest)


def _chain(partials: Iterable[Node], adjoint: Node, above: Above, twice: bool) -> Iterator[Node]:
    for partial in partials:
        if partial is ONE or partial is MINUS_ONE:
            yield partial * adjoint
            continue
        (a, b), (c, d) = uniform_factor(adjoint), uniform_factor(partial)
        factor = a * c
        if b.op == "view" and b.attr.repeated and not factor.shape:  # it costs less before the broadcast
            own, source = uniform_factor(b.args[0])
            factor, b = ONE, arrays.view(arrays.expand((factor * own) * source, b.args[0].shape), b.attr)
        part = factor * (b * d)
        if above.zero_wins and partial.op != "const":
            part = unless_zero(adjoint, part, twice)
        if above.root and (partial.op != "const" or not partial.attr):
            part = unless_zero(partial, part, twice)
        yield part


def _through_product(node: Node, adjoint: Node, above: Above, hazards: Hazards) -> Iterator[Node]:
    """The guards go on the operands, so that the sum of products keeps its form."""
    if above.root:
        adjoint = apply("where", apply("eq", apply("abs", adjoint), math.inf), HUGE * sign(adjoint), adjoint)
    if node.op == "symmetric":
        yield applied(node.attr, adjoint)
        return
    left, right = (
        apply("where", apply("lt", apply("abs", arg), math.inf), arg, 0)
        if above.zero_wins and arg in hazards.undefined
        else arg
        for arg in node.args
    )
    how = node.attr
    yield arrays.contract(adjoint, right, Contraction(how.out, how.right, how.left, how.lengths))
    yield arrays.contract(left, adjoint, Contraction(how.left, how.out, how.right, how.lengths))


def _transpose(node: Node, adjoint: Node) -> Iterator[Node]:
    full, source, attr = arrays.expand(adjoint, node.shape), node.args[0], node.attr
    match node.op:
        case "where":
            yield from (ZERO, apply("where", source, adjoint, 0), apply("where", source, 0, adjoint))
        case "view" if not adjoint.shape and attr.distinct.size == source.size:
            yield adjoint * (node.size // source.size)
        case "view":
            yield arrays.embed(arrays.reduce("add", full, attr.repeated), attr.distinct, source.shape)
        case "embed":
            yield arrays.view(full, attr)
        case "take":
            yield arrays.scatter([(full, attr)], source.shape)
        case "scatter":
            yield from (arrays.take(full, where, part.shape) for part, where in zip(node.args, attr, strict=True))
        case "roll":
            yield arrays.roll(adjoint, attr.axis, -attr.shift)
        case "cumsum":
            yield arrays.cumsum(full, not attr.reverse)
        case "concat":
            start = 0
            for part in node.args:
                width = part.size // attr.rows
                where = strided(start, (attr.rows, width), (node.size // attr.rows, 1))
                yield arrays.view(adjoint, where) if adjoint.shape else adjoint
                start += width


def _unreduce(node: Node, adjoint: Node, maybe_unused: bool) -> Node:
    (op, axes), source = node.attr, node.args[0]
    labels = range(len(source.shape))

    def back(value: Node) -> Node:
        return (
            arrays.spread(value, [k for k in labels if k not in axes], labels, source.shape) if value.shape else value
        )

    def over(op: str, value: Node) -> Node:
        return back(arrays.reduce(op, value, axes))

    if op == "add":
        return back(adjoint)
    if op == "maximum":
        wins = apply("eq", source, back(node))
        return apply("where", wins, back(adjoint / arrays.reduce("add", wins, axes)), 0)
    # The product of the others, without dividing by a zero factor.
    zero = apply("eq", source, 0)
    nonzero = apply("where", zero, 1, source)
    no_other_zero = apply("eq", over("add", zero), zero)
    part = apply("where", no_other_zero, back(adjoint) * over("mul", nonzero) / nonzero, 0)
    return unless_zero(back(adjoint), part) if maybe_unused else part


def _run_back(loop: Node, adjoints: Mapping[Output, Node], active: set[Node], above: Above, twice: bool) -> list[Node]:
    """A loop's adjoint is a loop the other way, which works each step out again from the carries' history."""
    step: Recurrence = loop.attr
    carried, varying = len(step.carries), len(step.carries) + step.sliced
    later = [unknown(carry.shape) for carry in step.carries]
    seen = {output: unknown(output.of_step(step).shape) for output in adjoints if output.kind != "last"}
    seeds = [*zip(step.carries, later, strict=True), *((output.of_step(step), row) for output, row in seen.items())]
    wanted = [k for k, arg in enumerate(loop.args) if k < carried or arg in active]
    pulled = pull_back(seeds, [step.inputs[k] for k in wanted], above, twice)

    meant = {leaf: unknown(leaf.shape) if k < varying else loop.args[k] for k, leaf in enumerate(step.inputs)}
    found = dict(zip(wanted, rewrite(pulled, lambda node, args: meant.get(node)), strict=True))
    rows = [
        (meant[step.inputs[k]], result(loop, Output("history", k)) if k < carried else loop.args[k])
        for k in range(varying)
    ]
    carries = {k: Carry(adjoints.get(Output("last", k), ZERO), later[k], found[k]) for k in range(carried)}
    carries |= {k: Carry(ZERO, so_far := unknown(found[k].shape), so_far + found[k]) for k in wanted if k >= varying}
    ys = [k for k in wanted if k not in carries]
    rows += [(row, adjoints[output]) for output, row in seen.items()]
    back = scan(step.length, list(carries.values()), rows, [found[k] for k in ys], not step.reverse)
    parts = {k: result(back, Output("last", place)) for place, k in enumerate(carries)}
    parts |= {k: result(back, Output("stacked", place)) for place, k in enumerate(ys)}
    return [parts.get(k, ZERO) for k in range(len(loop.args))]
