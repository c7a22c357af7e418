"""The graph's one node type, and its elementwise operations.

Equal nodes are one object. Rewrites keep NaN and infinity: `x * 0` and `x / x` stay as written.
"""

import math
import weakref
from collections.abc import Callable, Container, Iterable, Sequence
from enum import Enum
from operator import attrgetter
from typing import Any, TypeVar

import numpy as np

from ..base.threads import module_lock
from .maps import Shape
from .ops import IDENTITY, LOGICAL, MASKS, MEANING


class Dtype(Enum):
    REAL = "real"  # of the solve's precision
    BOOL = "bool"


class Node:
    """An array. One of a single element always has the shape ()."""

    __slots__ = ("__weakref__", "args", "attr", "dtype", "op", "shape", "size")

    def __init__(self, op: str, args: tuple["Node", ...], attr: Any, shape: Shape) -> None:
        self.op, self.args, self.attr, self.shape = op, args, attr, shape
        self.size = math.prod(shape)
        self.dtype = Dtype.BOOL if op in MASKS else Dtype.REAL

    def __reduce__(self) -> tuple[Any, ...]:
        return _from_listing, (listing(self),)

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
Item = TypeVar("Item")

# Keys hold ids, not nodes, so that a deep graph is freed without deep recursion.
_known: "weakref.WeakValueDictionary[tuple[Any, ...], Node]" = weakref.WeakValueDictionary()
_lock = module_lock()  # nodes are told apart by identity, so two threads must never each make the same one


def make(op: str, args: tuple[Node, ...] = (), attr: Any = None, shape: Shape = ()) -> Node:
    if shape and math.prod(shape) == 1:
        shape = ()
    key = (op, attr.hex() if type(attr) is float else attr, shape, *map(id, args))
    node = _known.get(key)
    if node is None:
        with _lock:
            node = _known.setdefault(key, Node(op, args, attr, shape))
    return node


def const(value: float) -> Node:
    return make("const", attr=float(value))


ZERO, ONE, MINUS_ONE = const(0), const(1), const(-1)


def number(node: Node) -> Node:
    return make("where", (node, ONE, ZERO), shape=node.shape) if node.dtype is Dtype.BOOL else node


def mask(node: Node) -> Node:
    if node.dtype is Dtype.BOOL:
        return node
    if node.op == "where" and node.args[1:] == (ONE, ZERO) and node.args[0].shape == node.shape:
        return node.args[0]
    return make("ne", (node, ZERO), shape=node.shape)


def truth(node: Node) -> bool | None:
    """The value of a mask, where it is known already."""
    known = node.op == "ne" and node.args[0].op == "const" and node.args[1] is ZERO
    return node.args[0].attr != 0 if known else None


def apply(op: str, *operands: Operand) -> Node:
    """An elementwise operation on single numbers and arrays of one shape. Masks and numbers are converted."""
    args = [a if isinstance(a, Node) else const(a) for a in operands]
    conditions = len(args) if op in LOGICAL else int(op == "where")
    args = [mask(a) if k < conditions else number(a) for k, a in enumerate(args)]
    shape = next((a.shape for a in args if a.shape), ())
    if all(a.op == "const" for a in args):
        with np.errstate(all="ignore"):
            folded = const(MEANING[op](*(np.float64(a.attr) for a in args)))
        return mask(folded) if op in MASKS else folded
    simpler = _simplify(op, args)
    return simpler if simpler and simpler.shape == shape else make(op, tuple(args), shape=shape)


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
        if args[1] is b or truth(a) is not None:
            return args[1] if truth(a) else b
    elif op in ("both", "either"):
        for known, other in ((a, b), (b, a)):
            if truth(known) is not None:
                return other if truth(known) == (op == "both") else known
    return None


def total(op: str, terms: Sequence[Node]) -> Node:
    """Terms combined pairwise, which keeps dependency chains short."""
    if len(terms) < 2:
        return terms[0] if terms else const(IDENTITY[op])
    if len(terms) <= 4:
        return apply(op, total(op, terms[:-1]), terms[-1])
    half = len(terms) // 2
    return apply(op, total(op, terms[:half]), total(op, terms[half:]))


def uniform_factor(node: Node) -> tuple[Node, Node]:
    """`node` as a product, whose first factor is a constant or one value for all elements."""
    if node.op == "const":
        return node, ONE
    if node.op == "neg":
        factor, rest = uniform_factor(node.args[0])
        return -factor, rest
    if node.op == "mul":
        for factor, rest in (node.args, node.args[::-1]):
            if factor.op == "const" or factor.size < rest.size:
                return factor, rest
    return ONE, node


def walk(
    roots: Iterable[Item],
    done: Container[Any] = (),
    children: Callable[[Item], Sequence[Item]] = attrgetter("args"),
) -> list[Item]:
    """The nodes under `roots` that are not `done`, each after its arguments."""
    order: list[Item] = []
    seen: set[Item] = set()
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


def listing(root: Node) -> list[tuple[Any, ...]]:
    """A graph as a flat list, which can be pickled or hashed however deep it is."""
    order = walk([root])
    place = {node: k for k, node in enumerate(order)}
    return [(node.op, [place[arg] for arg in node.args], node.attr, node.shape) for node in order]


def _from_listing(entries: list[tuple[Any, ...]]) -> Node:
    made: list[Node] = []
    for op, args, attr, shape in entries:
        made.append(make(op, tuple(made[k] for k in args), attr, shape))
    return made[-1]
