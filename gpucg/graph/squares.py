"""Sums of squares and their kin, whose curvature follows from first derivatives: JᵀWJ, with no J ever stored."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

from ..base.caches import cached
from . import arrays
from .derive import pull_back, sum_over, unless_zero
from .nodes import ONE, Node, apply, total, walk
from .partials import FLAT
from .recurrence import unknown
from .rewriting import rewrite
from .tangents import JOINING, Factored, Forward, is_linear


class Terms(NamedTuple):
    """Part of a value, which adds up one function of each element of `inner`. J is the Jacobian of `inner`."""

    inner: Node
    slope: Node  # of that function
    weight: Node  # what stands for its curvature


def normal_equations(value: Node, parts: Sequence[Terms], x: Node) -> tuple[Node, ...]:
    """The value, its gradient, and the lower triangle of JᵀWJ, row by row."""
    forward = Forward.by([part.inner for part in parts], x)

    def summed(by: str, *variables: int) -> Node:
        found = []
        for part in parts:
            if all(k in forward.known[part.inner] for k in variables):
                own = [Factored.of(getattr(part, by)), *(forward.known[part.inner][k] for k in variables)]
                products = functools.reduce(Node.__mul__, (rest for _, rest in own))
                found.append(functools.reduce(Node.__mul__, (f for f, _ in own), sum_over(products, part.inner.size)))
        return total("add", found)

    gradient = arrays.chain(summed("slope", k) for k in range(x.size))
    entries = (summed("weight", i, j) for i in range(x.size) for j in range(i + 1))
    roots = rewrite([value, gradient, *entries], lambda node, args: forward.twins.get(node))
    exact = set(walk(node for node in walk(roots) if node.op in FLAT - {"ne"} or node.op == "mod"))

    def by_inverse(node: Node, args: list[Node]) -> Node | None:
        """The slopes need the inverse anyway. A comparison might notice the other rounding."""
        divides = node.op == "div" and node.shape and not args[1].shape and node not in exact
        return args[0] * (1 / args[1]) if divides else None

    return tuple(rewrite(roots, by_inverse))


@cached
def squares_in(value: Node, x: Node) -> tuple[Terms, ...]:
    """Its terms if the value is a constant plus weighted squares, however that is written; otherwise none."""
    (value,) = rewrite([value], _as_square)
    active = {x}
    for node in walk([value]):
        if node.op not in FLAT and not active.isdisjoint(node.args):
            active.add(node)

    def linear_in(node: Node) -> list[Node]:
        moving = [arg for arg in node.args if arg in active]
        scales = (node.op in ("mul", "contract") and len(moving) == 1) or (
            node.op == "div" and node.args[1] not in active
        )
        adds = node.op in ("add", "sub", "neg", "where") or node.op in JOINING or is_linear(node)
        return moving if scales or adds else []

    above = walk([value], children=linear_in)
    squares = [node for node in above if not linear_in(node)]
    if value not in active or any(node.op != "square" for node in squares):
        return ()
    leaves = {node: unknown(node.shape) for node in squares}
    meant = {leaf: node for node, leaf in leaves.items()}
    weights = pull_back([(rewrite([value], lambda node, args: leaves.get(node))[0], ONE)], list(meant))
    weights = [2 * _uniform(weight) for weight in rewrite(weights, lambda node, args: meant.get(node))]
    if any((factor := Factored.of(weight).factor).op == "const" and factor.attr < 0 for weight in weights):
        return ()
    chooses = any(node.op in ("where", "view", "take") for node in above)  # what it leaves out may be NaN
    found = []
    for square, weight in zip(squares, weights, strict=True):
        inner = unless_zero(weight, square.args[0]) if chooses and weight.shape else square.args[0]
        found.append(Terms(inner, weight * inner, apply("abs", weight)))
    return tuple(found)


def _uniform(node: Node) -> Node:
    return node.args[0] if node.op == "view" and not node.args[0].shape else node


def _as_square(node: Node, args: list[Node]) -> Node | None:
    if node.op == "square":
        (root,) = args
        if root.op in ("abs", "hypot"):
            return total("add", [arg * arg for arg in root.args])
        return root.args[0] if root.op == "sqrt" else None
    if node.op == "mul":  # w * r * r
        for scaled, other in (args, args[::-1]):
            if scaled.op in ("mul", "div") and scaled.args[0] is other:
                return apply(scaled.op, other * other, scaled.args[1])
            if scaled.op == "mul" and scaled.args[1] is other:
                return scaled.args[0] * (other * other)
    return None
