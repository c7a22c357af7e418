"""What makes a graph well formed. Generated code trusts its indices, so this runs before any is made."""

import math
from collections.abc import Callable, Sequence

from .arrays import Contraction, Joint, Reduction, Roll, Running, Shared
from .factoring import ROUTINES
from .maps import Rows, Strided
from .nodes import Dtype, Node, walk
from .ops import IDENTITY, LOGICAL, MEANING
from .printer import show
from .recurrence import Output, Recurrence


class Malformed(AssertionError):
    """A fault in gpucg, not in the objective."""


def validate(roots: Sequence[Node], inputs: Sequence[Node] = ()) -> None:
    for node in walk(roots):
        conditions = len(node.args) if node.op in LOGICAL else int(node.op == "where")
        kind, rule = (type(None), _elementwise) if node.op in MEANING else _RULES.get(node.op, (None, None))
        if kind is None or rule is None or (node.op == "input" and node not in inputs):
            fault = "is no operation here"
        elif any((arg.dtype is Dtype.BOOL) != (k < conditions) for k, arg in enumerate(node.args)):
            fault = "has an argument of the wrong type"
        elif not isinstance(node.attr, kind):
            fault = "has an attribute of the wrong type"
        elif not rule(node, *node.args):
            fault = "has shapes that do not fit"
        else:
            continue
        raise Malformed(f"{node.op} {fault}:\n" + "\n".join(show([node]).splitlines()[-6:-1]))


def _elementwise(node: Node, *args: Node) -> bool:
    return {arg.shape for arg in args} | {()} == {node.shape, ()}


def _inside(where: Strided, array: Node) -> bool:
    return not where.size or (where.bounds[0] >= 0 and where.bounds[1] < array.size)


def _listed(where: Rows, picked: Node, array: Node) -> bool:
    rows, rest = divmod(array.size, where.width)
    return where.size == picked.size and not rest and where.table.bounds[0] >= 0 and where.table.bounds[1] < rows


def _scatter(node: Node, *parts: Node) -> bool:
    one_width = len({where.width for where in node.attr}) == 1
    return one_width and all(_listed(where, part, node) for part, where in zip(parts, node.attr, strict=True))


def _reduce(node: Node, a: Node) -> bool:
    kept = [length for axis, length in enumerate(a.shape) if axis not in node.attr.axes]
    return node.attr.op in IDENTITY and math.prod(kept) == node.size and max(node.attr.axes) < len(a.shape)


def _concat(node: Node, *parts: Node) -> bool:
    return sum(part.size for part in parts) == node.size and not any(part.size % node.attr.rows for part in parts)


def _contract(node: Node, a: Node, b: Node) -> bool:
    how = node.attr
    labels = how.left + how.right + how.out
    sizes = [math.prod(how.shape(own)) for own in (how.left, how.right, how.out)]
    return sizes == [a.size, b.size, node.size] and all(labels.count(label) > 1 for label in labels)


def _scan(node: Node, *args: Node) -> bool:
    loop = node.attr
    validate(loop.carries + loop.ys, loop.inputs)
    sliced = range(len(loop.carries), len(loop.carries) + loop.sliced)
    sizes = [leaf.size * (loop.length if k in sliced else 1) for k, leaf in enumerate(loop.inputs)]
    kept = all(carry.shape == leaf.shape for carry, leaf in zip(loop.carries, loop.inputs, strict=False))
    return loop.length > 0 and kept and sizes == [arg.size for arg in args]


def _result(node: Node, loop: Node) -> bool:
    steps = 1 if node.attr.kind == "last" else loop.attr.length
    return bool(node.size == steps * node.attr.of_step(loop.attr).size)


def _square(a: Node) -> bool:
    return len(a.shape) == 3 and a.shape[1] == a.shape[2]


def _leaf(node: Node, *args: Node) -> bool:
    return not args


_RULES: dict[str, tuple[type, Callable[..., bool]]] = {
    **dict.fromkeys(("x", "count"), (type(None), _leaf)),
    **dict.fromkeys(("data", "input"), (int, _leaf)),
    "array": (Shared, _leaf),
    "const": (float, _leaf),
    "view": (Strided, lambda node, a: node.attr.shape == node.shape and _inside(node.attr, a)),
    "copy": (type(None), lambda node, a: a.shape == node.shape),
    "symmetric": (Node, lambda node, a: a.shape == node.shape == node.attr.shape),
    "embed": (Strided, lambda node, a: node.attr.distinct.shape == a.shape and _inside(node.attr, node)),
    "take": (Rows, lambda node, a: _listed(node.attr, node, a)),
    "scatter": (tuple, _scatter),
    "reduce": (Reduction, _reduce),
    "concat": (Joint, _concat),
    "roll": (Roll, lambda node, a: a.shape == node.shape and node.attr.axis < len(a.shape)),
    "cumsum": (Running, lambda node, a: a.shape == node.shape),
    "contract": (Contraction, _contract),
    "lookup": (Node, lambda node, a: a.shape == node.shape and node.attr.op == "array"),
    "solve": (str, lambda node, a, b: _square(a) and b.shape == node.shape == (*a.shape[:2], b.shape[-1])),
    "cholesky": (type(None), lambda node, a: _square(a) and a.shape == node.shape),
    "det": (float, lambda node, a: _square(a) and node.size == a.shape[0]),
    "logdet": (type(None), lambda node, a: _square(a) and node.size == a.shape[0]),
    "pivots": (type(None), lambda node, a: _square(a) and node.shape == a.shape[:2]),
    "factor": (str, lambda node, a: node.attr in ROUTINES and a.shape == node.shape and a.shape[1] <= a.shape[2]),
    "scan": (Recurrence, _scan),
    "result": (Output, _result),
}
