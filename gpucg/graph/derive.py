"""Reverse-mode derivatives, which yield ordinary nodes."""

import math
from collections.abc import Callable, Iterator

from . import nodes as graph
from .maps import run
from .nodes import ONE, ZERO, Node, apply


def sign(a: Node) -> Node:
    return apply("where", apply("lt", 0, a), 1, apply("where", apply("lt", a, 0), -1, a))


def _unless_zero(test: Node, value: Node) -> Node:
    return apply("where", apply("eq", test, 0), 0, value)


def _share(winner: Node, loser: Node) -> Node:
    return apply("where", apply("lt", loser, winner), 1, apply("where", apply("eq", loser, winner), 0.5, 0))


def _pow(out: Node, a: Node, b: Node) -> tuple[Node, Node]:
    return _unless_zero(b, b * apply("pow", a, b - 1)), _unless_zero(out, out * apply("log", a))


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
    "sqrt": lambda out, a: (0.5 / out,),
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
_FLAT = graph.MASKS | {"floor", "rint"}
_STEEP = frozenset({"sqrt", "cbrt", "pow"})  # finite where their slope is not
_CHOOSING = frozenset({"where", "maximum", "minimum", "view"})  # may leave elements unused


def gradient(value: Node, x: Node) -> Node:
    """The gradient of a scalar node.

    Two departures from the plain chain rule keep `0 · NaN` out of it. Beneath a choice, a zero
    adjoint passes on zero, so an unused branch may be undefined. Beneath a root, a square at zero
    passes on zero, so a norm has gradient zero at the origin.
    """
    order = graph.walk([value])
    active = {x}
    for node in order:
        if node.op not in _FLAT and not active.isdisjoint(node.args):
            active.add(node)
    terms: dict[Node, list[Node]] = {value: [ONE]} if value in active else {}
    chosen: set[Node] = set()
    rooted: set[Node] = set()
    for node in reversed(order):
        if node not in terms or node is x:
            continue
        if node in chosen or node.op in _CHOOSING or (node.op == "fold" and node.attr[0] == "maximum"):
            chosen.update(node.args)
        if node in rooted or node.op in _STEEP:
            rooted.update(node.args)
        # An adjoint of size one stands for that value at every element.
        adjoint = graph.total("add", terms.pop(node))
        if node.op in PARTIALS:
            parts = _chain(node, adjoint, node in chosen or node.op in _STEEP, node in rooted)
        else:
            parts = _transpose(node, adjoint)
        for arg, part in zip(node.args, parts, strict=True):
            if arg in active and arg.size:
                if arg.size == 1 and node.op in graph.MEANING:
                    part = _sum_over(part, node.size)
                terms.setdefault(arg, []).append(part)
    return graph.expand(graph.total("add", terms.get(x, [])), x.size)


def hessian(value: Node, x: Node) -> list[Node]:
    """The lower triangle, row by row."""
    slope = gradient(value, x)
    units = (graph.concat(graph.const(i == j) for j in range(x.size)) for i in range(x.size))
    rows = [gradient(graph.reduce_all("add", unit * slope), x) for unit in units]
    return [graph.view(row, run(j, 1)) for i, row in enumerate(rows) for j in range(i + 1)]


def _sum_over(part: Node, size: int) -> Node:
    """The sum of `size` elements, with uniform factors taken out of the loop."""
    if part.size == 1:
        return part * size
    if part.op == "neg":
        return -_sum_over(part.args[0], size)
    factor, rest = _uniform_factor(part)
    return factor * graph.reduce_all("add", rest)


def _uniform_factor(node: Node) -> tuple[Node, Node]:
    """`node` as a product, whose first factor is a constant or one value for all elements."""
    if node.op == "const":
        return node, ONE
    if node.op == "neg":
        factor, rest = _uniform_factor(node.args[0])
        return -factor, rest
    if node.op == "mul":
        for factor, rest in (node.args, node.args[::-1]):
            if factor.op == "const" or factor.size < rest.size:
                return factor, rest
    return ONE, node


def _chain(node: Node, adjoint: Node, maybe_unused: bool, under_root: bool) -> Iterator[Node]:
    for partial in PARTIALS[node.op](node, *node.args):
        if partial is ONE or partial is graph.MINUS_ONE:
            yield partial * adjoint
            continue
        (a, b), (c, d) = _uniform_factor(adjoint), _uniform_factor(partial)
        part = (a * c) * (b * d)
        if maybe_unused and partial.op != "const":
            part = _unless_zero(adjoint, part)
        if under_root and node.op in ("square", "abs", "pow", "mul"):
            at_origin = apply("eq", partial, 0)
            if node.op == "mul":  # x·y is flat only where both vanish
                at_origin = apply("both", *(apply("eq", arg, 0) for arg in node.args))
            part = apply("where", at_origin, 0, part)
        yield part


def _transpose(node: Node, adjoint: Node) -> Iterator[Node]:
    full = graph.expand(adjoint, node.size)
    source = node.args[0]
    if node.op == "where":
        yield from (ZERO, apply("where", source, adjoint, 0), apply("where", source, 0, adjoint))
    elif node.op == "view":
        yield graph.fold("add", full, node.attr, source.size)
    elif node.op == "fold":
        yield _unfold(node, adjoint)
    elif node.op == "scan":
        yield graph.scan(full, not node.attr)
    elif node.op == "matvec":
        yield from (ZERO, graph.matvec(source, full, node.attr[0], not node.attr[1]))
    else:
        start = 0
        for part in node.args:
            yield adjoint if adjoint.size == 1 else graph.view(adjoint, run(start, part.size))
            start += part.size


def _unfold(node: Node, adjoint: Node) -> Node:
    (op, where), source = node.attr, node.args[0]

    def back(value: Node) -> Node:
        return value if value.size == 1 else graph.view(value, where)

    def over(op: str, value: Node) -> Node:
        return back(graph.fold(op, value, where, node.size))

    if op == "add":
        return back(adjoint)
    if op == "maximum":
        wins = apply("eq", source, back(node))
        return apply("where", wins, back(adjoint) / over("add", wins), 0)
    # The product of the others, without dividing by a zero factor.
    zero = apply("eq", source, 0)
    nonzero = apply("where", zero, 1, source)
    no_other_zero = apply("eq", over("add", zero), zero)
    return apply("where", no_other_zero, back(adjoint) * over("mul", nonzero) / nonzero, 0)
