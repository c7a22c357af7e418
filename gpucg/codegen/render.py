"""A lane's program as C++ that every skeleton under `kernels/` can compile, for CPU and GPU alike.

Sizes and the objective's numbers go into tables that are filled at run time, so one source serves
every n once loops take over. Nothing that a user typed appears in it.
"""

import math
import re
from collections import ChainMap, Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from ..graph import nodes as graph
from ..graph.nodes import Node
from ..graph.ops import MASKS
from . import program as ir
from .lower import UNROLLED
from .program import Index, Place

TABLE_LIMIT = 160  # entries per table; kernel arguments are limited to 4 KB
PADDING = 16  # elements; keeps vectors aligned, and lets a strided load finish its last group
LONG_LIFE = 1000  # lines
GROUPED = 8  # strides up to this are loaded whole and shuffled

_INFIX = {"add": "+", "sub": "-", "mul": "*", "div": "/"}
_ACCUMULATOR = {"add": "Sum", "mul": "Product", "maximum": "Maximum", "peak": "Peak"}


def padded(size: int) -> int:
    return -(-size // PADDING) * PADDING


@dataclass
class Code:
    """Source text, and what its tables must hold."""

    text: str = ""
    numbers: list[str | float] = field(default_factory=list)  # a parameter's name, or a value
    sizes: list[int] = field(default_factory=list)
    arrays: dict[Any, int] = field(default_factory=dict)  # where each starts in the pool
    indices: dict[Any, int] = field(default_factory=dict)
    state: list[str] = field(default_factory=list)
    rows: int = 0
    scratch: int = 0
    kept: int = 1  # the most temporaries that a routine needs again after a pass
    passes: list[int] = field(default_factory=list)  # the trips that each makes
    width: int = 1  # the most values that enter or leave a pass


def render(program: ir.Program, array_sizes: Mapping[int, int], fixed_sizes: bool) -> Code:
    """With `fixed_sizes`, sizes are compiled in."""
    return _Renderer(program, array_sizes, fixed_sizes).code


def _literal(value: float) -> str:
    if math.isfinite(value):
        return f"real({value!r})"
    return "not_a_number()" if math.isnan(value) else "infinity()" if value > 0 else "-infinity()"


class _Scope:
    """Straight-line code in the making: its lines, and the names of what it has computed."""

    def __init__(self, element: str, at: str | None) -> None:
        self.element, self.at = element, at
        self.lines: list[str] = []
        self.declared: list[str] = []
        self.names: ChainMap[Node, str] = ChainMap()
        self.pointers: dict[Place, str] | None = None
        self.depth = 1

    def add(self, line: str) -> None:
        self.depth -= line.startswith("}")
        self.lines.append("  " * self.depth + line)
        self.depth += line.endswith("{")

    def open(self, line: str) -> None:
        self.add(line + " {")
        self.names = self.names.new_child()

    def close(self, line: str = "}") -> None:
        self.add(line)
        self.names = self.names.parents


class _Renderer:
    def __init__(self, program: ir.Program, array_sizes: Mapping[int, int], fixed: bool) -> None:
        self.n, self.array_sizes, self.fixed = program.n, array_sizes, fixed
        self.code = code = Code(state=program.state)
        self.first_row, self.first_scratch = {}, {}
        for name, count in sorted(program.rows.items(), key=lambda item: (item[0] != "x", item[1] > 1)):
            self.first_row[name], code.rows = code.rows, code.rows + count
        for name, size in program.scratch.items():
            self.first_scratch[name], code.scratch = code.scratch, code.scratch + (size if fixed else padded(size))
        roots = [node for statement in program.statements() for node in ir.inputs(statement)]
        self.uses = Counter(roots) + Counter(arg for node in graph.walk(roots) for arg in node.args)
        self.functions: list[str] = []
        self.serial = self.pool = self.index_pool = 0
        routines = [self._routine(name, block) for name, block in program.routines.items()]
        cases = [f"    case {k}: pass{k}(c, p, io, on, share); break;" for k in range(1, len(code.passes) + 1)]
        dispatch = ["#if STAGED", "ROUTINE void run_pass(int which, PASS_ARGUMENTS) {", "  switch (which) {"]
        code.text = "\n".join([*self.functions, *dispatch, *cases, "  }", "}", "#endif", "", *routines])

    def _name(self, prefix: str) -> str:
        self.serial += 1
        return f"{prefix}{self.serial}"

    def _size(self, value: int) -> str:
        if self.fixed or abs(value) <= UNROLLED or len(self.code.sizes) >= TABLE_LIMIT:
            return str(value)
        self.code.sizes.append(value)
        return f"p.size[{len(self.code.sizes) - 1}]"

    def _number(self, key: str | float) -> str:
        numbers = self.code.numbers
        if key not in numbers:
            if isinstance(key, float) and len(numbers) >= TABLE_LIMIT:
                return _literal(key)
            numbers.append(key)
        return f"p.number[{numbers.index(key)}]"

    def _offset(self, index: Index) -> str:
        parts = [self._size(index.offset)] if index.offset or not index.k else []
        return " + ".join(parts + ["k" if index.k == 1 else f"{self._size(index.k)} * k"] * bool(index.k))

    def _row(self, place: Place) -> str:
        return self._offset(place.row.shifted(self.first_row[place.name]))

    def _pointer(self, place: Place, scope: _Scope) -> str:
        if scope.pointers is not None:
            label = place.name if place.kind == "row" else place.kind
            return scope.pointers.get(place) or scope.pointers.setdefault(place, self._name(f"{label}_"))
        code = self.code
        if place.kind == "row":
            return f"c.row({self._row(place)})"
        if place.kind == "scratch":
            return f"c.scratch({self._size(self.first_scratch[place.name])})"
        if place.kind == "data":
            return f"c.data({place.name})"
        if place.kind == "indices":
            if place.name not in code.indices:
                code.indices[place.name], self.index_pool = self.index_pool, self.index_pool + place.name.size
            return f"(p.indices + {self._size(code.indices[place.name])})"
        if place.name not in code.arrays:
            size = self.array_sizes[place.name[0] if isinstance(place.name, tuple) else place.name]
            code.arrays[place.name], self.pool = self.pool, self.pool + padded(size)
        return f"(p.arrays + {self._size(code.arrays[place.name])})"

    def _invariant(self, text: str, scope: _Scope) -> str:
        """A size read before the loop, where a store cannot seem to change it."""
        if scope.pointers is None or "p.size" not in text or "k" in text:
            return text
        return scope.pointers.setdefault(Place("size", text), self._name("n"))

    def _leaf(self, node: Node, scope: _Scope) -> str:
        if node.op == "state":
            return f"c.s[s_{node.attr}]"
        if node.op in ("const", "param", "constant"):
            return f"WIDE({scope.element}, {_literal(node.attr) if node.op == 'const' else self._number(node.attr)})"
        index = node.attr if node.op == "position" else node.attr[1]
        along = bool(index.j)
        stride = self._invariant(self._size(index.j), scope)
        if node.op == "position":
            offset = self._invariant(self._offset(index), scope)
            return f"position({offset}, {stride}, at)" if along else f"wide<{scope.element}>(real({offset}))"
        pointer = self._pointer(node.attr[0], scope)
        grouped = index.j == 1 or (1 < index.j <= GROUPED and node.attr[0].kind in ("row", "scratch"))
        phase = index.offset % index.j if grouped and node.op == "load" else 0
        offset = self._invariant(self._offset(index.shifted(-phase)), scope)
        if node.op == "lookup":
            table = self._pointer(node.attr[2], scope)
            found = f"lookup({pointer}, {table} + {offset}, {stride}, at)" if along else f"{pointer}[{table}[{offset}]]"
        elif not along:
            found = f"{pointer}[{offset}]"
        elif grouped:
            found = f"load<{index.j}, {phase}>({pointer} + {offset}, at)"
        else:
            found = f"gather({pointer} + {offset}, {stride}, at)"
        own = node.attr[0].kind != "array" and (self.fixed or along or not scope.at)
        return found if own else f"wide<{scope.element}>({found})"

    def _fused(self, node: Node, scope: _Scope) -> tuple[Node, Node] | None:
        """The factors of a product that is used once, and so can join its sum in one instruction."""
        once = node.op in ("mul", "square") and self.uses[node] == 1 and node not in scope.names
        return (node.args[0], node.args[-1]) if once else None

    def _form(self, node: Node, scope: _Scope) -> tuple[str, Sequence[Node]]:
        """The node as a template and its operands."""
        if node.op in ("add", "sub"):
            sign = "-" * (node.op == "sub")
            if factors := self._fused(node.args[1], scope):
                return f"op::fma({sign}{{}}, {{}}, {{}})", (*factors, node.args[0])
            if factors := self._fused(node.args[0], scope):
                return f"op::fma({{}}, {{}}, {sign}{{}})", (*factors, node.args[1])
        if node.op in _INFIX:
            return f"{{}} {_INFIX[node.op]} {{}}", node.args
        if node.op in ("neg", "square"):
            return "-{0}" if node.op == "neg" else "{0} * {0}", node.args
        return f"op::{node.op}({', '.join(['{}'] * len(node.args))})", node.args

    def _value(self, root: Node, scope: _Scope) -> str:
        forms: dict[Node, tuple[str, Sequence[Node]]] = {}

        def operands(node: Node) -> Sequence[Node]:
            if node.op == "loop":
                return []
            forms[node] = self._form(node, scope)
            return forms[node][1]

        for node in graph.walk([root], scope.names, operands):
            if node in scope.names:
                continue
            if node.op == "loop":
                scope.names[node] = self._loop(node, scope)
            elif node.args:
                template, args = forms[node]
                scope.names[node] = self._define(template.format(*map(scope.names.get, args)), scope, node.op in MASKS)
            elif node.op == "const":
                scope.names[node] = self._leaf(node, scope)
            else:
                scope.names[node] = self._define(self._leaf(node, scope), scope)
        return scope.names[root]

    def _define(self, text: str, scope: _Scope, mask: bool = False) -> str:
        if scope.at:
            name = self._name("v")
            scope.add(f"const {'auto' if mask else 'E'} {name} = {text};")
        else:
            name = self._name("m" if mask else "t")
            scope.declared.append(name)
            scope.add(f"{name} = {text};")
        return name

    def _loop(self, node: Node, scope: _Scope) -> str:
        (op, count), body = node.attr, node.args[0]
        inner = _varying([body], "k")
        for outside in {arg: None for n in inner for arg in n.args if arg not in inner}:
            self._value(outside, scope)
        name = self._name("v") if scope.at else self._define(f"wide<Lane>({_ACCUMULATOR[op]}::start())", scope)
        if scope.at:
            scope.add(f"E {name} = wide<E>({_ACCUMULATOR[op]}::start());")
        scope.open(f"for (Size k = 0; k < {self._invariant(self._size(count), scope)}; ++k)")
        if op == "add" and (factors := self._fused(body, scope)):
            a, b = (self._value(factor, scope) for factor in factors)
            scope.add(f"{name} = op::fma({a}, {b}, {name});")
        else:
            scope.add(f"{name} = {_ACCUMULATOR[op]}::join({name}, {self._value(body, scope)});")
        scope.close()
        return name

    def _routine(self, name: str, block: ir.Block) -> str:
        scope = _Scope("Lane", None)
        self._block(block, scope, "on", top=name == "step")
        kept, declared = _outliving_a_pass(scope.lines), []
        parked = _long_lived(scope.lines) - set(kept)
        declared += [f"  volatile Lane {line};" for line in _in_lines([t for t in scope.declared if t in parked])]
        for prefix, kind, macro in (("t", "Lane", "KEPT"), ("m", "Mask", "KEPT_MASK")):
            names = [t for t in scope.declared if t[0] == prefix and t not in parked]
            temps = [f"{macro}({t}, {kept.index(t)})" if t in kept else t for t in names]
            declared += [f"  {kind} {line};" for line in _in_lines(temps)]
        self.code.kept = max(self.code.kept, len(kept))
        head = f"ROUTINE bool {name}(Context& c, const Params& p, const Mask on) {{"
        return "\n".join([head, *declared, "  ENTER", *scope.lines, "  LEAVE", "}", ""])

    def _block(self, block: ir.Block, scope: _Scope, on: str, top: bool = False) -> None:
        for statement in block:
            match statement:
                case ir.Let(temp, value):
                    # A read is always made afresh: memory may have changed since an equal one.
                    fresh = value.op in ("state", "load")
                    scope.names[temp] = (
                        self._define(self._leaf(value, scope), scope) if fresh else self._value(value, scope)
                    )
                case ir.Set(name, value):
                    text = self._value(value, scope)
                    scope.add(f"c.s[s_{name}] = {text};" if top else f"assign(c.s[s_{name}], {on}, {text});")
                case ir.Put(writes):
                    texts = [self._value(value, scope) for _, _, value in writes]
                    scope.add("if (begin_writes()) {")
                    for (place, index, _), text in zip(writes, texts, strict=True):
                        target = f"{self._pointer(place, scope)}[{self._offset(index)}]"
                        scope.add(f"{target} = {text};" if top else f"assign({target}, {on}, {text});")
                    scope.add("}")
                    scope.add("end_writes();")
                case ir.Pass(spans):
                    self._pass(spans, scope, "Always()" if top else on)
                case ir.Scan(place, size, reverse):
                    scope.add(f"scan<{str(reverse).lower()}>({self._pointer(place, scope)}, {self._size(size)});")
                case ir.Move(target, source):
                    scope.add(f"c.move({self._row(target)}, {self._row(source)}, {on});")
                case ir.When(condition, body):
                    inner = self._name("on") if self.fixed else on  # only packed lanes need masks
                    scope.open(f"WHEN({inner}, {on}, {self._value(condition, scope)})")
                    self._block(body, scope, inner)
                    scope.close()
                case ir.Repeat(count, body):
                    scope.open(f"{'REPEAT_FEW' if self.fixed and count <= UNROLLED else 'REPEAT'}({self._size(count)})")
                    self._block(body, scope, on)
                    scope.close()

    def _pass(self, spans: Sequence[ir.Span], caller: _Scope, on: str) -> None:
        roots = [value for span in spans for value in span.values()]
        given = _given(roots)
        sent = [self._value(node, caller) for node in given]
        totals = {term.total: term.op for span in spans for term in span.terms}
        scope = _Scope("E", "at")
        pointers: dict[Place, str] = {}
        scope.pointers = pointers
        sums = {total: self._name("sum") for total in totals}
        for span in spans:
            whole = (span.start, span.stop) == (0, self.n) and not self.fixed
            few = span.stop - span.start <= (UNROLLED if self.fixed else 4) and not whole
            bounds = f"{self._size(span.start)}, {'c.job.n' if whole else self._size(span.stop)}"
            scope.open(f"{'each_few' if few else 'each'}(share, {bounds}, [&](const auto at) LAMBDA")
            scope.add("using E = Element<decltype(at)>;")
            scope.names.update({node: f"wide<E>(given{k})" for k, node in enumerate(given)})
            for term in span.terms:
                parts = (term.op == "add" and self._fused(term.value, scope)) or (term.value,)
                scope.add(f"{sums[term.total]}.take({', '.join([self._value(part, scope) for part in parts])});")
            stored = [[self._value(value, scope) for value in store.values] for store in span.stores]
            for store, texts in zip(span.stores, stored, strict=True):
                scope.add(f"store({self._pointer(store.place, scope)}, at, on, {', '.join(texts)});")
            scope.close("});")
        self.code.passes.append(sum(span.stop - span.start for span in spans))
        number = len(self.code.passes)
        self.code.width = max(self.code.width, len(given), len(totals))
        self.functions += [
            f"template <class On> ROUTINE void pass{number}(Context& c, const Params& p, Io& io, const On on,"
            f" const Share share) {{",
            "  const Size k = io.k; (void)k;",
            *(
                f"  const auto {name} = {place.name if place.kind == 'size' else self._pointer(place, caller)};"
                for place, name in pointers.items()
            ),
            *(f"  const Lane given{k} = io.value[{k}];" for k in range(len(given))),
            *(f"  Total<{_ACCUMULATOR[op]}> {sums[total]};" for total, op in totals.items()),
            *scope.lines,
            *(f"  io.value[{k}] = {name}.result();" for k, name in enumerate(sums.values())),
            "}",
            "",
        ]
        for k, text in enumerate(sent):
            caller.add(f"io.value[{k}] = {text};")
        caller.add(f"PASS({number}, {on})")
        for k, (total, op) in enumerate(totals.items()):
            caller.names[total] = self._define(f"RESULT({_ACCUMULATOR[op]}, {k})", caller)


def _in_lines(items: Sequence[str]) -> list[str]:
    return [", ".join(items[k : k + 10]) for k in range(0, len(items), 10)]


def _long_lived(lines: Sequence[str]) -> set[str]:
    """Temporaries to keep in memory. A long recurrence holds thousands until its derivative needs
    them, and a compiler takes quadratic time to find that they fit in no register.
    """
    if len(lines) <= LONG_LIFE:
        return set()
    first: dict[str, int] = {}
    mentions = ((name, k) for k, line in enumerate(lines) for name in re.findall(r"\bt\d+", line))
    return {name for name, k in mentions if k - first.setdefault(name, k) > LONG_LIFE}


def _outliving_a_pass(lines: Sequence[str]) -> list[str]:
    """The temporaries that a staged routine must save, since it returns at each pass."""
    born: dict[str, int] = {}
    kept: dict[str, None] = {}
    passes = 0
    for line in lines:
        passes += line.lstrip().startswith(("PASS", "REPEAT"))  # a loop may come back from a later pass
        kept.update({name: None for name in re.findall(r"\b[tm]\d+\b", line) if born.setdefault(name, passes) < passes})
    return list(kept)


def _varying(roots: Iterable[Node], counters: str) -> dict[Node, None]:
    """The nodes that change with any of the named loop counters, in a fixed order."""
    found: dict[Node, None] = {}
    for node in graph.walk(roots):
        index = node.attr if node.op == "position" else node.attr[1] if node.op in ("load", "lookup") else Index()
        if any(getattr(index, counter) for counter in counters) or any(arg in found for arg in node.args):
            found[node] = None
    return found


def _given(roots: Sequence[Node]) -> list[Node]:
    """The scalars that a pass reads: the largest parts of it that stay the same throughout."""
    varying = _varying(roots, "jk")

    def inside(node: Node) -> bool:
        return node in varying or node.op in MASKS or node.op == "loop"

    reached = graph.walk(roots, children=lambda node: node.args if inside(node) else ())
    return [node for node in reached if not inside(node) and node.op != "const"]
