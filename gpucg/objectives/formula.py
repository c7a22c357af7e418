"""Formulas: NumPy expressions as text. They are parsed and interpreted, never run as Python."""

import ast
import importlib
import math
import operator
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from .. import graph
from ..base.arrays import as_array, is_pandas
from ..base.names import unknown
from ..base.text import plain
from ..base.threads import module_lock, warnings_ignored
from ..tracing.special import SPECIAL
from ..tracing.symbolic import Symbolic, call, lift
from ..tracing.tracer import Traced, real
from ..tracing.ufuncs import UFUNCS

MAX_LENGTH = 50_000
MAX_DEPTH = 100  # of nesting; a chain such as a + b + c counts once
MAX_ELEMENTS = 2**32

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.MatMult: operator.matmul,
    ast.BitAnd: np.logical_and,
    ast.BitOr: np.logical_or,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.Invert: np.logical_not,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
}
_STRUCTURE = (ast.BinOp, ast.UnaryOp, ast.Compare, ast.Call, ast.keyword, ast.Subscript, ast.Slice)
_ALLOWED = (*_OPERATORS, *_STRUCTURE, ast.Name, ast.Load, ast.Constant, ast.Tuple, ast.List)
CONSTANTS = {"pi": math.pi, "e": math.e, "inf": math.inf}
_SPELLINGS = {"abs": "absolute", "pow": "power", "mod": "remainder", "atan2": "arctan2", "ln": "log"} | {
    f"a{name}": f"arc{name}" for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")
}
_REDUCTIONS = "sum prod mean max min var std"
# Array functions, and the positions of their arguments that are whole numbers rather than arrays.
_ARRAY_FUNCTIONS: dict[str, slice] = {
    name: wholes
    for names, wholes in (
        (f"{_REDUCTIONS} {_REDUCTIONS.replace(' ', ' nan')} nansum norm ptp any all count_nonzero", slice(1, None)),
        ("cumsum cumprod logsumexp softmax log_softmax trace round matrix_power", slice(1, None)),
        ("roll reshape ravel transpose flip concatenate stack hstack vstack", slice(1, None)),
        ("tile repeat pad tril triu diag diagonal", slice(1, None)),
        ("average", slice(1, 2)),
        ("tensordot", slice(2, None)),
        ("dot vdot vecdot inner outer kron cross matmul convolve correlate polyval trapezoid", slice(0, 0)),
        ("solve inv det slogdet cholesky where clip sinc interp nan_to_num isclose", slice(0, 0)),
        ("append diff gradient zeros_like ones_like", slice(0, 0)),
    )
    for name in names.split()
}
_HOMES = dict.fromkeys(("norm", "solve", "inv", "det", "slogdet", "cholesky", "matrix_power"), "numpy.linalg")
_HOMES |= dict.fromkeys(("logsumexp", "softmax", "log_softmax"), "scipy.special")
_WHOLE_OPTIONS = {"axis", "ord", "shift", "ddof", "keepdims", "k"}
_MODES = ("full", "same", "valid", "constant", "edge", "wrap", "reflect", "symmetric")
_MOST_COPIED = 2**24  # elements; copying makes a table of them
_LOGICAL = {"bitwise_and": np.logical_and, "bitwise_or": np.logical_or, "invert": np.logical_not}
_UFUNCS = {ufunc.__name__: ufunc for ufunc in UFUNCS} | _LOGICAL
NAMES = sorted({*_UFUNCS, *SPECIAL, *_SPELLINGS, *_ARRAY_FUNCTIONS})


_parser_lock = module_lock()  # Python 3.11 keeps one count of a syntax tree's depth for all threads


class Formula:
    def __init__(self, text: str) -> None:
        if len(text) > MAX_LENGTH:
            raise ValueError(f"the formula has {len(text):,} characters; the limit is {MAX_LENGTH:,}")
        self.text = " ".join(plain(text).split())
        try:
            with _parser_lock, warnings_ignored():
                self.tree = ast.parse(self.text.replace("^", "**"), mode="eval").body
        except (SyntaxError, ValueError) as error:
            raise self._refusal(getattr(error, "msg", str(error))) from None
        except (RecursionError, MemoryError):
            raise self._refusal("it has too many terms in a row; use arrays and sum") from None
        self.names = self._checked_names()

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return Formula, (self.text,)

    def _refusal(self, reason: str) -> ValueError:
        shown = self.text if len(self.text) <= 60 else self.text[:57] + "..."
        return ValueError(f"bad formula {shown!r}: {reason}")

    def _checked_names(self) -> list[str]:
        """In the order in which they first appear."""
        found: list[ast.Name] = []
        stack: list[tuple[ast.AST, int]] = [(self.tree, 1)]
        while stack:
            node, depth = stack.pop()
            if depth > MAX_DEPTH:
                raise self._refusal(f"it is nested more than {MAX_DEPTH} deep")
            if isinstance(node, ast.Attribute):
                raise self._refusal("a dot is not allowed; write pi, not np.pi")
            if not isinstance(node, _ALLOWED):
                raise self._refusal(f"{type(node).__name__} is not allowed; use array operations and where")
            if isinstance(node, ast.Constant) and not (node.value is None or type(node.value) in (int, float)):
                raise self._refusal(f"{node.value!r:.20} is not a real number")
            if isinstance(node, ast.Compare) and len(node.ops) > 1:
                raise self._refusal("write a < b < c as (a < b) & (b < c)")
            if isinstance(node, ast.Name):
                found.append(node)
            children = [] if isinstance(node, ast.keyword) and _mode(node) else list(ast.iter_child_nodes(node))
            if isinstance(node, ast.Call):
                if isinstance(node.func, ast.Attribute):
                    raise self._refusal("a dot is not allowed; write sum(x), not np.sum(x) or x.sum()")
                if not isinstance(node.func, ast.Name):
                    raise self._refusal("only named functions can be called; is a * missing?")
                if node.func.id.lower() not in NAMES:
                    raise unknown("function", node.func.id, NAMES, "docs/tracing.md lists them")
                children.remove(node.func)
            chain = node.left if isinstance(node, ast.BinOp) else None
            stack += [(child, depth + (child is not chain)) for child in children]
        return list(dict.fromkeys(node.id for node in sorted(found, key=lambda node: node.col_offset)))

    def __call__(self, scope: Mapping[str, Any]) -> Traced:
        """The formula's graph, with names taken from `scope`."""
        try:
            return lift(_Interpreter(scope).value(self.tree))  # type: ignore[no-any-return]
        except (TypeError, ValueError, IndexError, OverflowError, AttributeError, MemoryError) as error:
            raise self._refusal(str(error)) from None


def _mode(word: ast.keyword) -> str | None:
    """One of our own texts, and never the user's."""
    given = getattr(word.value, "id", None) or getattr(word.value, "value", None)
    return next((mode for mode in _MODES if word.arg == "mode" and given == mode), None)


def standard_names(n: int) -> dict[str, Any]:
    return {"n": n, "i": Traced(graph.make("count", shape=(n,)), (n,))}


def _as_floats(value: Any) -> Symbolic:
    """Counts stored as small integers must not wrap around, since a formula has no way to convert them."""
    found: Symbolic = lift(as_array(value) if is_pandas(value) else value)
    return found.astype(float) if found.dtype.kind in "iu" else found


def _made(name: str, array: Symbolic, other: Any = 0, *_: Any) -> float:
    """At most so many elements."""
    if name == "kron":
        return array.size * float(getattr(other, "size", 1))
    counts = abs(np.array(other, float))
    if name in ("pad", "diag"):
        grown = np.add(array.shape, 2 * counts.max(initial=0))
        return float(np.prod(grown)) ** (1 + (name == "diag" and array.ndim == 1))
    return array.size * float(counts.prod() if name == "tile" else counts.max(initial=0))


class _Interpreter:
    """Every number is a traced float, so `9^9^9^9` is infinity at once, not a huge integer."""

    def __init__(self, scope: Mapping[str, Any]) -> None:
        self.scope = {**CONSTANTS, **scope}

    def value(self, node: ast.AST) -> Any:
        found = self._value(node)
        if isinstance(found, Traced) and found.size > MAX_ELEMENTS:
            raise ValueError(f"it makes an array of {found.size:,} elements")
        return found

    def _value(self, node: Any) -> Any:
        if isinstance(node, ast.BinOp):
            chain = []
            while isinstance(node, ast.BinOp):
                chain.append(node)
                node = node.left
            result = lift(self.value(node))
            for link in reversed(chain):
                result = _OPERATORS[type(link.op)](result, lift(self.value(link.right)))
            return result
        if isinstance(node, ast.UnaryOp):
            return _OPERATORS[type(node.op)](lift(self.value(node.operand)))
        if isinstance(node, ast.Compare):
            return _OPERATORS[type(node.ops[0])](lift(self.value(node.left)), self.value(node.comparators[0]))
        if isinstance(node, ast.Constant):
            return lift(float(node.value) if isinstance(node.value, int) else node.value)
        if isinstance(node, ast.Name):
            return _as_floats(self.scope[self._name(node.id)])
        if isinstance(node, ast.Subscript):
            return lift(self.value(node.value))[self.whole(node.slice)]
        if isinstance(node, ast.Call):
            return self._call(node)
        if isinstance(node, ast.Slice):
            raise ValueError("a slice belongs in square brackets")
        return [self.value(item) for item in node.elts]

    def _name(self, name: str) -> str:
        alike = [known for known in self.scope if known.lower() == name.lower()]
        if name not in self.scope and len(alike) != 1:
            raise unknown("name", name, self.scope, f"the names are {', '.join(self.scope)}")
        return name if name in self.scope else alike[0]

    def _call(self, node: Any) -> Any:
        name = node.func.id.lower()
        name = _SPELLINGS.get(name, name)
        if name in _UFUNCS or name in SPECIAL:
            ufunc = _UFUNCS.get(name) or getattr(importlib.import_module("scipy.special"), name)
            if node.keywords or len(node.args) != ufunc.nin:
                raise ValueError(f"{node.func.id} takes {ufunc.nin} argument{'s' * (ufunc.nin > 1)}")
            return call(ufunc, *(lift(self.value(arg)) for arg in node.args))
        options = {word.arg: self._option(word) for word in node.keywords}
        if not set(options) <= {*_WHOLE_OPTIONS, "mode", "weights"} or (name == "diff" and len(node.args) != 1):
            raise ValueError(f"{name} does not take these arguments")
        if name in ("max", "min") and len(node.args) > 1:
            raise ValueError(f"write {name}imum(a, b) for two values, or {name}(a, axis=k)")
        arguments = [*self._arguments(name, node.args)]
        if name in ("tile", "repeat", "pad", "diag", "kron") and arguments and _made(name, *arguments) > _MOST_COPIED:
            raise ValueError(f"{name} would make more than {_MOST_COPIED:,} elements")
        return call(getattr(importlib.import_module(_HOMES.get(name, "numpy")), name), *arguments, **options)

    def _option(self, word: ast.keyword) -> Any:
        return _mode(word) or (lift(self.value(word.value)) if word.arg == "weights" else self.whole(word.value))

    def _arguments(self, name: str, nodes: list[ast.AST]) -> Iterator[Any]:
        wholes = range(len(nodes))[_ARRAY_FUNCTIONS[name]]
        for position, node in enumerate(nodes):
            if position in wholes:
                yield self.whole(node)
            else:
                yield (
                    self.value(node) if name in ("concatenate", "stack", "hstack", "vstack") else lift(self.value(node))
                )

    def whole(self, node: ast.AST | None) -> Any:
        """An index, a slice, a shape or an axis."""
        if node is None or (isinstance(node, ast.Constant) and node.value is None):
            return None
        if isinstance(node, ast.Slice):
            return slice(self.whole(node.lower), self.whole(node.upper), self.whole(node.step))
        if isinstance(node, ast.Tuple | ast.List):
            items = [self.whole(item) for item in node.elts]
            return tuple(items) if isinstance(node, ast.Tuple) else items
        found = real(self.value(node)).node
        if found.op != "const" or (math.isfinite(found.attr) and found.attr % 1):
            raise ValueError(f"{ast.unparse(node):.30} is not a fixed whole number; x[1:] - x[:-1] pairs neighbours")
        return found.attr if math.isinf(found.attr) else int(found.attr)
