"""Dense linear algebra on stacks of matrices, of shape (count, n, ·) with n > 1.

solve     X with A·X = B; its attribute says whether A is "general", "lower" or "upper"
cholesky  the lower factor, from the lower triangle
det       the determinant           logdet  the logarithm of its magnitude
pivots    numbers whose product is the determinant; they have no derivative

Once derivatives are made, each is written out around a `factor`: one of `factoring.ROUTINES`, run in place.
"""

from collections.abc import Iterator
from typing import Literal

from . import arrays
from .arrays import Contraction
from .maps import Shape, strided
from .nodes import ONE, ZERO, Node, apply, make

Form = Literal["general", "lower", "upper"]
OPS = frozenset({"solve", "cholesky", "det", "logdet", "pivots"})

_TRANSPOSED: dict[Form, Form] = {"general": "general", "lower": "upper", "upper": "lower"}


def solve(a: Node, b: Node, form: Form = "general") -> Node:
    """A Cholesky factor, or its transpose, is known to be triangular."""
    source = a
    while source.op == "view":
        source = source.args[0]
    if form == "general" and source.op == "cholesky" and source.shape == a.shape:
        form = "lower" if a is source else "upper" if a is transposed(source) else form
    return make("solve", (a, b), form, b.shape)


def cholesky(a: Node) -> Node:
    return make("cholesky", (a,), shape=a.shape)


def det(a: Node, nudge: float) -> Node:
    """The slope at a singular matrix is taken at one whose diagonal is larger by `nudge` times its largest entry."""
    return make("det", (a,), nudge, a.shape[:1])


def logdet(a: Node) -> Node:
    return make("logdet", (a,), shape=a.shape[:1])


def pivots(a: Node) -> Node:
    return make("pivots", (a,), shape=a.shape[:2])


def identity(shape: Shape) -> Node:
    return arrays.number(apply("eq", *_indices(shape)))


def transposed(a: Node) -> Node:
    return arrays.spread(a, (0, 1, 2), (0, 2, 1), a.shape)


def _indices(shape: Shape) -> tuple[Node, Node]:
    """Each element's row and column."""
    count = make("count", shape=shape[1:2])
    return arrays.spread(count, [1], range(3), shape), arrays.spread(count, [2], range(3), shape)


def _triangle(a: Node, form: Form) -> Node:
    row, column = _indices(a.shape)
    if form == "general":
        return a
    return apply("where", apply("le", *((column, row) if form == "lower" else (row, column))), a, ZERO)


def _each(value: Node, shape: Shape) -> Node:
    """One number for each matrix, at all its elements."""
    return arrays.spread(value, [0], range(3), shape) if value.shape else value


def _times_transposed(a: Node, b: Node) -> Node:
    if a.shape[0] > 1:
        return arrays.contract(a, b, Contraction((0, 1, 3), (0, 2, 3), (0, 1, 2), (*a.shape[:2], *b.shape[1:])))
    product = arrays.contract(a, b, Contraction((0, 2), (1, 2), (0, 1), (a.shape[1], *b.shape[1:])))
    return arrays.reshape(product, (*a.shape[:2], b.shape[1]))


def adjoints(node: Node, adjoint: Node, maybe_unused: bool) -> Iterator[Node]:
    """A matrix whose whole result is unused may be singular."""
    unused = apply("eq", arrays.reduce("add", apply("abs", adjoint), range(1, len(node.shape))), 0)
    unused = unused if node.shape[1:] else apply("eq", adjoint, 0)
    for part in _adjoints(node, adjoint):
        yield apply("where", _each(unused, part.shape), ZERO, part) if maybe_unused else part


def _adjoints(node: Node, adjoint: Node) -> list[Node]:
    a, unit = node.args[0], identity(node.args[0].shape)
    if node.op == "solve":
        back = solve(transposed(a), adjoint, _TRANSPOSED[node.attr])
        return [_triangle(-_times_transposed(back, node), node.attr), back]
    if node.op == "cholesky":  # Murray (2016), "Differentiation of the Cholesky decomposition"
        upper, halved = transposed(node), 1 - 0.5 * unit
        inner = _triangle(_times_transposed(upper, transposed(_triangle(adjoint, "lower"))), "lower") * halved
        both = solve(upper, transposed(solve(upper, inner, "upper")), "upper")
        return [_triangle(both + transposed(both), "lower") * halved]
    if node.op == "logdet":
        return [_each(adjoint, a.shape) * solve(transposed(a), unit)]
    largest = arrays.reduce("maximum", apply("abs", a), (1, 2))
    nudged = a + _each(apply("where", apply("eq", node, 0), node.attr * largest, ZERO), a.shape) * unit
    slope = _each(adjoint * det(nudged, node.attr), a.shape) * solve(transposed(nudged), unit)
    return [apply("where", _each(apply("eq", largest, 0), a.shape), ZERO, slope)]


def written_out(node: Node, a: Node, b: Node = ONE) -> Node:
    count, n, _ = a.shape
    if node.op == "cholesky":
        return _triangle(transposed(_factor("cholesky", transposed(a))), "lower")
    if node.op == "solve":
        if node.attr == "lower":  # read backwards, it is upper
            a, b = _reversed(_reversed(a, 1), 2), _reversed(b, 1)
        width = n + b.shape[2]
        both = _factor(
            "eliminate" if node.attr == "general" else "substitute", arrays.concat([a, b], 2, (count, n, width))
        )
        found = arrays.view(both, strided(n, b.shape, (n * width, width, 1)))
        return _reversed(found, 1) if node.attr == "lower" else found
    diagonal = arrays.view(_factor("eliminate", a), strided(0, (count, n), (n * n, n + 1)))
    if node.op == "logdet":
        return arrays.reduce("add", apply("log", apply("abs", diagonal)), [1])
    return arrays.reduce("mul", diagonal, [1]) if node.op == "det" else diagonal


def _factor(routine: str, matrices: Node) -> Node:
    return make("factor", (matrices,), routine, matrices.shape)


def _reversed(a: Node, axis: int) -> Node:
    strides = [a.shape[1] * a.shape[2], a.shape[2], 1]
    offset, strides[axis] = strides[axis] * (a.shape[axis] - 1), -strides[axis]
    return arrays.view(a, strided(offset, a.shape, strides))
