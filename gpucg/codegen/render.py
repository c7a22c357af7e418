"""A lane's program as C++ that every skeleton under `kernels/` can compile, for CPU and GPU alike.

Nothing that a user typed appears in it.
"""

from collections.abc import Sequence
from typing import NamedTuple

from ..graph import Node
from ..graph.maps import SHORT
from . import program as ir
from .expressions import ACCUMULATOR, Scope, count_uses
from .nests import work
from .passes import PassScope
from .tables import Code, Itinerary, Tables

LONG_LIFE = 1000  # lines
SPARE_REGISTERS = 32  # long-lived values that a GPU's thread can keep in its 255 registers


def render(program: ir.Program, fixed_sizes: bool, inline: int = 0, cached: bool = False) -> Code:
    """With `fixed_sizes`, sizes are compiled in. A pass of fewer than `inline` trips is never left to the host.

    With `cached`, a loop's local arrays are cheap, as on a CPU.
    """
    tables = Tables(program, fixed_sizes)
    tables.cached = cached
    scopes = {name: _Routine(tables, block, program.n, inline) for name, block in program.routines.items()}
    routines = [line for name, scope in scopes.items() for line in scope.function(name)]
    staged = (k for k, trips in enumerate(tables.code.passes, 1) if trips >= inline)
    cases = [f"    case {k}: pass{k}(c, p, io, on, share); break;" for k in staged]
    dispatch = [
        "#if STAGED",
        "template <class On> ROUTINE void run_pass(int which, PASS_ARGUMENTS) {",
        "  switch (which) {",
        *cases,
    ]
    passes = [line for scope in scopes.values() for line in scope.functions]
    # Finding registers takes a compiler quadratic time, so a long routine keeps its passes apart.
    linkage = f"#define LOOPS {'APART' if scopes['step'].common_lines > 2 * LONG_LIFE else 'ROUTINE'}"
    tables.code.itinerary = scopes["step"].itinerary
    tables.code.serial = any(map(_is_serial, program.routines["step"]))
    tables.code.text = "\n".join([linkage, *passes, *dispatch, "  }", "}", "#endif", "", *routines])
    return tables.code


def _is_serial(statement: ir.Statement) -> bool:
    if isinstance(statement, ir.Pass):
        return any(store.add for loop in statement.nest() for store in loop.stores)
    return isinstance(statement, ir.Repeat | ir.RunningSum | ir.Factor)


class _Moment(NamedTuple):
    line: int
    returns: int  # how often a staged routine may have returned to the host by then


class _Routine(Scope):
    def __init__(self, tables: Tables, block: ir.Block, n: int, inline: int) -> None:
        super().__init__(tables, count_uses([node for statement in ir.flatten(block) for node in ir.inputs(statement)]))
        self.block, self.n, self.inline, self.counters = block, n, inline, ir.Counters()
        self.functions: list[str] = []
        self.repeats: list[str] = []
        self.itinerary = Itinerary()  # of the innermost loop that is being written
        self.returns, self.common_lines, self.rare = 0, 0, False
        self.born: dict[str, _Moment] = {}
        self.last_read: dict[str, _Moment] = {}

    @property
    def now(self) -> _Moment:
        return _Moment(self.common_lines, self.returns)

    def add(self, line: str) -> None:
        super().add(line)
        self.common_lines += not self.rare

    def define(self, text: str, untyped: bool = False) -> str:
        name = self.fresh("m" if untyped else "t")
        self.born[name] = self.last_read[name] = self.now
        self.add(f"{name} = {text};")
        return name

    def read(self, node: Node) -> str:
        self.last_read[self.names[node]] = self.now
        return self.names[node]

    def function(self, name: str) -> list[str]:
        self._block(self.block, "on", top=name == "step")
        # A staged routine returns at each pass, and must save what it needs afterwards.
        saved = (temp for temp, born in self.born.items() if self.last_read[temp].returns > born.returns)
        kept = {temp: k for k, temp in enumerate(() if self.tables.fixed else saved)}
        # A long recurrence holds thousands of values until its derivative needs them, and a compiler
        # takes quadratic time to find that they fit in no register.
        long_lived = (temp for temp, born in self.born.items() if self.last_read[temp].line - born.line > LONG_LIFE)
        parked = dict.fromkeys(temp for temp in long_lived if temp[0] == "t" and temp not in kept)
        if not self.tables.cached and len(parked) <= SPARE_REGISTERS:
            parked = {}
        declared = [f"  PARKED Lane {line};" for line in _in_lines(list(parked))]
        for prefix, kind, macro in (("t", "Lane", "KEPT"), ("m", "Mask", "KEPT_MASK")):
            names = [temp for temp in self.born if temp[0] == prefix and temp not in parked]
            temps = [f"{macro}({temp}, {kept[temp]})" if temp in kept else temp for temp in names]
            declared += [f"  {kind} {line};" for line in _in_lines(temps)]
        counters = sorted(
            {statement.counter for statement in ir.flatten(self.block) if isinstance(statement, ir.Repeat)}
        )
        declared += [f"  COUNTER({counter}, {k})" for k, counter in enumerate(counters)]
        code = self.tables.code
        code.kept, code.counters = max(code.kept, len(kept)), max(code.counters, len(counters))
        head = f"ROUTINE bool {name}(Context& c, const Params& p, const Mask on) {{"
        return [head, *declared, "  ENTER", *self.lines, "  LEAVE", "}", ""]

    def _block(self, block: ir.Block, on: str, top: bool = False) -> None:
        """At the `top` of a step, every lane that is in hand takes part, so nothing needs a mask."""
        mask = "Always()" if top else on
        for statement in block:
            match statement:
                case ir.Let(temp, value):
                    stale = [value] * (value.op in ("load", "state"))  # at each reading they may differ
                    self._forget(stale)
                    self.names[temp] = self.values([value])[0]
                    self._forget(stale)
                case ir.Set(name, value):
                    text = self.values([value])[0]
                    self.add(f"c.s[s_{name}] = {text};" if top else f"assign(c.s[s_{name}], {on}, {text});")
                case ir.Put(stores):
                    texts = [", ".join(self.values(store.values)) for store in stores]
                    with self.within("if (begin_writes())"):
                        for store, text in zip(stores, texts, strict=True):
                            target = f"{self.pointer(store.place)} + ({self.index(store.at)})"
                            self.add(f"add_to({target}, {text});" if store.add else f"put({target}, {mask}, {text});")
                    self.add("end_writes();")
                case ir.Pass():
                    self._pass(statement, mask)
                case ir.RunningSum(place, rows, length, reverse):
                    self.add(
                        f"running_sums<{int(reverse)}>({self.pointer(place)}, {self.size(rows)}, {self.size(length)});"
                    )
                case ir.Factor(place, routine, shape):
                    self.add(f"{routine}({self.pointer(place)}, {', '.join(map(self.size, shape))});")
                case ir.Move(target, source):
                    self.add(
                        f"c.move({self.index(self.tables.row(target))}, {self.index(self.tables.row(source))}, {on});"
                    )
                case ir.When(condition, body, rare):
                    inner = self.fresh("on") if self.tables.fixed else on  # only packed lanes need masks
                    head, outer = (
                        f"{'RARELY' if rare else 'WHEN'}({inner}, {on}, {self.values([condition])[0]})",
                        self.rare,
                    )
                    self.rare = outer or rare
                    with self.within(head):
                        self._block(body, inner)
                    self.rare = outer
                case ir.Repeat(counter, count, body):
                    few = self.tables.fixed and count <= SHORT and not top and not self.rare
                    self.returns += 1  # it may come back from a later pass
                    self.repeats.append(counter)
                    head = f"for ({counter} = 0; {counter} < {self.size(count)}; ++{counter})"
                    around, self.itinerary = self.itinerary, Itinerary(count)
                    with self.within(f"{'UNROLL' if few else 'ROLLED'} {head}"):
                        self._block(body, on, top)
                    around.passes.append(self.itinerary)
                    self.itinerary = around
                    self.repeats.pop()

    def _forget(self, nodes: Sequence[Node]) -> None:
        for node in nodes:
            self.names.pop(node, None)

    def _pass(self, statement: ir.Pass, on: str) -> None:
        scope, code = (
            PassScope(self.tables, self.counters, self.n, statement, self.repeats, self.rare),
            self.tables.code,
        )
        for k, text in enumerate(self.values(scope.given)):
            self.add(f"io.value[{k}] = {text};")
        for k, counter in enumerate(self.repeats):
            self.add(f"io.counter[{k}] = {counter};")
        code.passes.append(sum(map(work, statement.loops)))
        code.width = max(code.width, len(scope.given), len(scope.totals))
        self.functions += scope.function(f"pass{len(code.passes)}")
        inline = code.passes[-1] < self.inline
        self.add(f"{'INLINE_PASS' if inline else 'RARE_PASS' if self.rare else 'PASS'}({len(code.passes)}, {on})")
        self.returns += not inline
        if not inline and not self.rare:
            self.itinerary.passes.append(len(code.passes))
        for k, (total, op) in enumerate(scope.totals.items()):
            self.names[total] = self.define(f"io.value[{k}]" if inline else f"RESULT({ACCUMULATOR[op]}, {k})")


def _in_lines(items: Sequence[str]) -> list[str]:
    return [", ".join(items[k : k + 10]) for k in range(0, len(items), 10)]
