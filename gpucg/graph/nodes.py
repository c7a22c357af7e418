"""The expression graph. Every node is a flat array; shapes exist only in the tracer.

Leaves      const, x, array (shared by all lanes), data (a row per lane), count (1, 2, …)
Elementwise `ops.MEANING`; an argument of size one is broadcast
Movement    view: out[p] = a[map[p]];  fold: out[map[p]] ⊕= a[p];  concat
Others      scan (running sum), matvec (a shared matrix times a vector)

Equal nodes are one object. Rewrites keep NaN and infinity: `x * 0` and `x / x` stay as written.
"""

import math
import weakref
from collections.abc import Callable, Container, Iterable, Sequence
from typing import Any

import numpy as np

from .maps import Map, Strided, run
from .ops import IDENTITY, LOGICAL, MASKS, MEANING


class Node:
    __slots__ = ("__weakref__", "args", "attr", "op", "size")

    def __init__(self, op: str, args: tuple["Node", ...], attr: Any, size: int) -> None:
        self.op, self.args, self.attr, self.size = op, args, attr, size

    def __add__(self, other: "Operand") -> "Node":
        return apply("add", self, other)

    def __sub__(self, other: "Operand") -> "Node":
        return apply("sub", self, other)

    def __mul__(self, other: "Operand") -> "Node":
        return apply("mul", self, other)

    def __truediv__(self, other: "Operand") -> "Node":
        return apply("div", self, other)

    def __radd__(self, other: float) -> "Node":
        return apply("add", other, self)

    def __rsub__(self, other: float) -> "Node":
        return apply("sub", other, self)

    def __rmul__(self, other: float) -> "Node":
        return apply("mul", other, self)

    def __rtruediv__(self, other: float) -> "Node":
        return apply("div", other, self)

    def __neg__(self) -> "Node":
        return apply("neg", self)


Operand = Node | float

# Keys hold ids, not nodes, so that a deep graph is freed without deep recursion. A race between
# threads can make a twin, which only loses some sharing.
_known: "weakref.WeakValueDictionary[tuple[Any, ...], Node]" = weakref.WeakValueDictionary()


def make(op: str, args: tuple[Node, ...] = (), attr: Any = None, size: int = 1) -> Node:
    key = (op, attr.hex() if type(attr) is float else attr, size, *map(id, args))
    node = _known.get(key)
    if node is None:
        node = _known[key] = Node(op, args, attr, size)
    return node


def const(value: float) -> Node:
    return make("const", attr=float(value))


ZERO, ONE, MINUS_ONE = const(0), const(1), const(-1)


def number(node: Node) -> Node:
    return make("where", (node, ONE, ZERO), size=node.size) if node.op in MASKS else node


def mask(node: Node) -> Node:
    if node.op in MASKS:
        return node
    if node.op == "where" and node.args[1:] == (ONE, ZERO):
        return node.args[0]
    return make("ne", (node, ZERO), size=node.size)


def _truth(node: Node) -> bool | None:
    """The value of a mask, where it is known already."""
    known = node.op == "ne" and node.args[0].op == "const" and node.args[1] is ZERO
    return node.args[0].attr != 0 if known else None


def apply(op: str, *operands: Operand) -> Node:
    """An elementwise operation, with masks and numbers converted as it needs."""
    args = [a if isinstance(a, Node) else const(a) for a in operands]
    conditions = len(args) if op in LOGICAL else int(op == "where")
    args = [mask(a) if k < conditions else number(a) for k, a in enumerate(args)]
    size = next((a.size for a in args if a.size != 1), 1)
    if all(a.op == "const" for a in args):
        with np.errstate(all="ignore"):
            folded = const(MEANING[op](*(np.float64(a.attr) for a in args)))
        return mask(folded) if op in MASKS else folded
    simpler = _simplify(op, args)
    return simpler if simpler and simpler.size == size else make(op, tuple(args), size=size)


def _simplify(op: str, args: list[Node]) -> Node | None:
    a, b = args[0], args[-1]
    if op == "add":
        if a is ZERO or b is ZERO:
            return b if a is ZERO else a
        if b.op == "neg":
            return a - b.args[0]
        if a.op == "neg":
            return b - a.args[0]
    elif op == "sub":
        if b is ZERO:
            return a
        if b.op == "neg":
            return a + b.args[0]
    elif op == "mul":
        if b.op == "const":
            return b * a
        if a is ONE or a is MINUS_ONE:
            return b if a is ONE else -b
        if a is b:
            return apply("square", a)
    elif op == "div" and b.op == "const" and abs(math.frexp(b.attr)[0]) == 0.5:
        return a * (1 / b.attr) if 2**-60 < abs(b.attr) < 2**60 else None
    elif op in ("neg", "invert") and a.op == op:
        return a.args[0]
    elif op == "ne" and b is ZERO:
        return mask(a)
    elif op == "where":
        if args[1] is b or _truth(a) is not None:
            return args[1] if _truth(a) else b
    elif op in ("both", "either"):
        for known, other in ((a, b), (b, a)):
            if _truth(known) is not None:
                return other if _truth(known) == (op == "both") else known
    return None


def total(op: str, terms: Sequence[Node]) -> Node:
    """Terms combined pairwise, which keeps dependency chains short."""
    if len(terms) < 2:
        return terms[0] if terms else const(IDENTITY[op])
    if len(terms) <= 4:
        return apply(op, total(op, terms[:-1]), terms[-1])
    half = len(terms) // 2
    return apply(op, total(op, terms[:half]), total(op, terms[half:]))


def view(node: Node, where: Map) -> Node:
    if node.op in MASKS:
        return mask(view(number(node), where))
    if isinstance(where, Strided):
        if where == run(0, node.size):
            return node
        inner = node.attr if node.op == "view" else None
        if isinstance(inner, Strided) and len(inner.dims) == 1:
            stride = inner.dims[0][1]
            dims = tuple((length, step * stride) for length, step in where.dims)
            return view(node.args[0], Strided(inner.offset + where.offset * stride, dims))
        if node.op == "concat" and all(step == 1 for _, step in where.dims) and len(where.dims) < 2:
            return concat(_cut(node.args, where.offset, where.offset + where.size))
    return make("view", (node,), where, where.size)


def _cut(parts: Iterable[Node], start: int, stop: int) -> Iterable[Node]:
    for part in parts:
        low, high = max(start, 0), min(stop, part.size)
        if low < high:
            yield part if high - low == part.size else view(part, run(low, high - low))
        start, stop = start - part.size, stop - part.size


def expand(node: Node, size: int) -> Node:
    return node if node.size == size else view(node, run(0, size, 0))


def fold(op: str, node: Node, where: Map, size: int) -> Node:
    if node.size == 0:
        return expand(const(IDENTITY[op]), size)
    node = number(node)
    return node if where == run(0, size) else make("fold", (node,), (op, where), size)


def reduce_all(op: str, node: Node) -> Node:
    return fold(op, node, run(0, node.size, 0), 1)


def concat(parts: Iterable[Node]) -> Node:
    flat: list[Node] = []
    for part in parts:
        flat += part.args if part.op == "concat" else [number(part)] if part.size else []
    if len(flat) < 2:
        return flat[0] if flat else expand(ZERO, 0)
    return make("concat", tuple(flat), size=sum(part.size for part in flat))


def scan(node: Node, reverse: bool = False) -> Node:
    return number(node) if node.size < 2 else make("scan", (number(node),), reverse, node.size)


def matvec(matrix: Node, vector: Node, shape: tuple[int, int], transposed: bool) -> Node:
    return make("matvec", (matrix, number(vector)), (shape, transposed), shape[transposed])


def walk(
    roots: Iterable[Node],
    done: Container[Any] = (),
    children: Callable[[Node], Sequence[Node]] = lambda node: node.args,
) -> list[Node]:
    """The nodes under `roots` that are not `done`, each after its arguments."""
    order: list[Node] = []
    seen: set[Node] = set()
    stack = [(root, False) for root in reversed(list(roots))]
    while stack:
        node, ready = stack.pop()
        if ready:
            order.append(node)
        elif node not in seen and node not in done:
            seen.add(node)
            stack.append((node, True))
            stack += [(arg, False) for arg in reversed(children(node))]
    return order


def rebuild(node: Node, args: Sequence[Node]) -> Node:
    """The same operation on other arguments."""
    if node.op in MEANING:
        return apply(node.op, *args)
    return make(node.op, tuple(args), node.attr, node.size)


def substitute(root: Node, replace: Callable[[Node], Node | None]) -> Node:
    """The graph with some of its leaves replaced."""
    new: dict[Node, Node] = {}
    for node in walk([root]):
        new[node] = rebuild(node, [new[a] for a in node.args]) if node.args else replace(node) or node
    return new[root]
