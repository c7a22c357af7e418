"""Reverse-mode derivatives, which yield ordinary nodes."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence

import numpy as np

from . import arrays
from .arrays import Contraction
from .linear import applied
from .maps import Rows, Table, block, strided
from .nodes import MINUS_ONE, ONE, ZERO, Node, apply, const, total, uniform_factor, walk
from .ops import MASKS, MEANING
from .recurrence import Carry, Output, Recurrence, result, scan, unknown
from .rewriting import rewrite

MANY_PICKS = 12  # of single elements from one array; their adjoints then go back through a table


def sign(a: Node) -> Node:
    return apply("where", apply("lt", 0, a), 1, apply("where", apply("lt", a, 0), -1, a))


def least_of_squares(root: Node) -> float | None:
    """A bound below a sum of squares and of numbers that are not negative; None for anything else."""
    least: dict[Node, float | None] = {}

    def adds(node: Node) -> bool:
        return node.size > 0 and (node.op in ("add", "view") or (node.op == "reduce" and node.attr.op == "add"))

    for node in walk([root], children=lambda node: node.args if adds(node) else ()):
        if adds(node):
            parts = [bound for arg in node.args if (bound := least[arg]) is not None]
            least[node] = sum(parts) if len(parts) == len(node.args) else None
        else:
            least[node] = 0 if node.op == "square" else node.attr if node.op == "const" and node.attr >= 0 else None
    return least[root]


def _unless_zero(test: Node, value: Node) -> Node:
    return apply("where", apply("eq", test, 0), 0, value)


def _share(winner: Node, loser: Node) -> Node:
    return apply("where", apply("lt", loser, winner), 1, apply("where", apply("eq", loser, winner), 0.5, 0))


def _pow(out: Node, a: Node, b: Node) -> tuple[Node, Node]:
    by_base = _unless_zero(b, b * apply("pow", a, b - 1))
    if b.op == "const":  # a division costs far less than a second power
        by_base = apply("where", apply("eq", a, 0), _unless_zero(b, b * apply("pow", 0, b - 1)), b * (out / a))
    return by_base, _unless_zero(out, out * apply("log", a))


# The partial derivative by each argument, from the result and the arguments.
PARTIALS: dict[str, Callable[..., tuple[Node, ...]]] = {
    "add": lambda out, a, b: (ONE, ONE),
    "sub": lambda out, a, b: (ONE, -ONE),
    "neg": lambda out, a: (-ONE,),
    "mul": lambda out, a, b: (b, a),
    "div": lambda out, a, b: (1 / b, out * -(1 / b)),
    "square": lambda out, a: (2 * a,),
    "abs": lambda out, a: (sign(a),),
    "maximum": lambda out, a, b: (_share(a, b), _share(b, a)),
    "minimum": lambda out, a, b: (_share(b, a), _share(a, b)),
    "sqrt": lambda out, a: (0.5 * (1 / out),),
    "cbrt": lambda out, a: (1 / (3 * (out * out)),),
    "exp": lambda out, a: (out,),
    "expm1": lambda out, a: (apply("exp", a),),
    "log": lambda out, a: (1 / a,),
    "log1p": lambda out, a: (1 / (1 + a),),
    "pow": _pow,
    "sin": lambda out, a: (apply("cos", a),),
    "cos": lambda out, a: (-apply("sin", a),),
    "tan": lambda out, a: (1 + out * out,),
    "asin": lambda out, a: (1 / apply("sqrt", (1 - a) * (1 + a)),),
    "acos": lambda out, a: (-1 / apply("sqrt", (1 - a) * (1 + a)),),
    "atan": lambda out, a: (1 / (1 + a * a),),
    "atan2": lambda out, a, b: (b / (a * a + b * b), -a / (a * a + b * b)),
    "hypot": lambda out, a, b: (_unless_zero(out, a / out), _unless_zero(out, b / out)),
    "sinh": lambda out, a: (apply("cosh", a),),
    "cosh": lambda out, a: (apply("sinh", a),),
    "tanh": lambda out, a: ((1 - out) * (1 + out),),
    "asinh": lambda out, a: (1 / apply("hypot", a, 1),),
    "acosh": lambda out, a: (1 / apply("sqrt", (a - 1) * (a + 1)),),
    "atanh": lambda out, a: (1 / ((1 - a) * (1 + a)),),
    "erf": lambda out, a: (2 / math.sqrt(math.pi) * apply("exp", -(a * a)),),
}
_FLAT = MASKS | {"floor", "rint"}
_STEEP = frozenset({"sqrt", "cbrt", "pow"})  # finite where their slope is not


def gradient(value: Node, x: Node) -> Node:
    """The gradient of a scalar node.

    Two departures from the plain chain rule keep `0 · NaN` out of it. Beneath a choice, a zero
    adjoint passes on zero, so an unused branch may be undefined. Beneath a root, a square at zero
    passes on zero, so a norm has gradient zero at the origin.
    """
    return _pull_back([(value, ONE)], [x])[0]


def hessian(value: Node, x: Node) -> list[Node]:
    """The lower triangle, row by row."""
    slope = gradient(value, x)
    units = (arrays.chain(const(i == j) for j in range(x.size)) for i in range(x.size))
    rows = [gradient(arrays.reduce("add", unit * slope), x) for unit in units]
    return [arrays.view(row, block((), j)) for i, row in enumerate(rows) for j in range(i + 1)]


def _pull_back(
    seeds: Sequence[tuple[Node, Node]], leaves: Sequence[Node], under_choice: bool = False, under_root: bool = False
) -> list[Node]:
    """The adjoints of some leaves, from those of some nodes. A single number stands for itself at every element."""
    roots = [node for node, _ in seeds]
    order, active = walk(roots), set(leaves)
    for node in order:
        if node.op not in _FLAT and not active.isdisjoint(node.args):
            active.add(node)
    terms: dict[Node, list[Node]] = defaultdict(list)
    for node, adjoint in seeds:
        if node in active:
            terms[node].append(adjoint)
    results: dict[Node, dict[Output, Node]] = defaultdict(dict)
    powers = _inverse_powers(order)
    chosen, rooted = set(roots * under_choice), set(roots * under_root)
    for node in reversed(order):
        if not node.args or (node not in terms and node not in results):
            continue
        args = powers[node][0].args[1:] if node in powers else node.args
        if node in chosen or _chooses(node):
            chosen.update(args)
        least = least_of_squares(args[0]) if node.op == "sqrt" else None  # a norm, or a smoothed one
        if node in rooted or (node.op in _STEEP and least is None):
            rooted.update(args)
        parts: Iterable[Node]
        if node.op == "scan":
            parts = _run_back(node, results.pop(node), active, node in chosen, node in rooted)
        elif node.op == "result":
            results[node.args[0]][node.attr] = arrays.expand(_joined(terms.pop(node), node), node.shape)
            continue
        elif node in powers:
            inverse, power = powers[node]
            parts = _chain(node, [-power * (node * inverse)], _joined(terms.pop(node), node), node in chosen, False)
        elif least is not None:
            (part,) = _chain(node, PARTIALS["sqrt"](node, *args), _joined(terms.pop(node), node), node in chosen, False)
            factor, rest = uniform_factor(part)
            parts = [part if least > 1e-30 else factor * _unless_zero(node, rest)]
        elif node.op in PARTIALS:
            partials, unused = PARTIALS[node.op](node, *args), node in chosen or node.op in _STEEP
            parts = _chain(node, partials, _joined(terms.pop(node), node), unused, node in rooted)
        else:
            parts = _transpose(node, _joined(terms.pop(node), node))
        for arg, part in zip(args, parts, strict=True):
            if arg in active and arg.size:
                if arg.size == 1 and node.op in MEANING:
                    part = _sum_over(part, node.size)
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


def _chooses(node: Node) -> bool:
    """Whether it may leave elements unused."""
    if node.op == "view":
        return bool(node.attr.distinct.size < node.args[0].size)
    if node.op == "take":
        return bool(np.count_nonzero(node.attr.table.counts) * node.attr.width < node.args[0].size)
    return node.op in ("where", "maximum", "minimum") or (node.op == "reduce" and node.attr.op == "maximum")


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


def _sum_over(part: Node, size: int) -> Node:
    """The sum of `size` elements, with uniform factors taken out of the loop."""
    if part.size == 1:
        return part * size
    if part.op == "neg":
        return -_sum_over(part.args[0], size)
    factor, rest = uniform_factor(part)
    return factor * arrays.reduce("add", rest)


def _chain(node: Node, partials: Iterable[Node], adjoint: Node, maybe_unused: bool, under_root: bool) -> Iterator[Node]:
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
        if maybe_unused and partial.op != "const":
            part = _unless_zero(adjoint, part)
        if under_root and node.op in ("square", "abs", "pow", "mul"):
            at_origin = apply("eq", d if node.op == "square" else partial, 0)
            if node.op == "mul":  # x·y is flat only where both vanish
                at_origin = apply("both", *(apply("eq", arg, 0) for arg in node.args))
            part = apply("where", at_origin, 0, part)
        yield part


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
        case "reduce":
            yield _unreduce(node, adjoint)
        case "roll":
            yield arrays.roll(adjoint, attr.axis, -attr.shift)
        case "symmetric":
            yield applied(attr, full)
        case "cumsum":
            yield arrays.cumsum(full, not attr.reverse)
        case "contract":
            yield arrays.contract(full, node.args[1], Contraction(attr.out, attr.right, attr.left, attr.lengths))
            yield arrays.contract(source, full, Contraction(attr.left, attr.out, attr.right, attr.lengths))
        case "concat":
            start = 0
            for part in node.args:
                width = part.size // attr.rows
                where = strided(start, (attr.rows, width), (node.size // attr.rows, 1))
                yield arrays.view(adjoint, where) if adjoint.shape else adjoint
                start += width


def _unreduce(node: Node, adjoint: Node) -> Node:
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
    return apply("where", no_other_zero, back(adjoint) * over("mul", nonzero) / nonzero, 0)


def _run_back(
    loop: Node, adjoints: Mapping[Output, Node], active: set[Node], under_choice: bool, under_root: bool
) -> list[Node]:
    """A loop's adjoint is a loop the other way, which works each step out again from the carries' history."""
    step: Recurrence = loop.attr
    carried, varying = len(step.carries), len(step.carries) + step.sliced
    later = [unknown(carry.shape) for carry in step.carries]
    seen = {output: unknown(output.of_step(step).shape) for output in adjoints if output.kind != "last"}
    seeds = [*zip(step.carries, later, strict=True), *((output.of_step(step), row) for output, row in seen.items())]
    wanted = [k for k, arg in enumerate(loop.args) if k < carried or arg in active]
    pulled = _pull_back(seeds, [step.inputs[k] for k in wanted], under_choice, under_root)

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
