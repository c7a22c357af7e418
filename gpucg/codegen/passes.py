"""A pass as a C++ function. Whatever a loop does not change is computed before it."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from itertools import groupby
from typing import Any

from .. import graph
from ..graph import Dtype, Node
from ..graph.maps import SHORT, Table
from ..graph.ops import CYCLES
from . import program as ir
from .expressions import ACCUMULATOR, Scope, count_uses
from .indices import Atom, Index, index_of
from .nests import SHUFFLED
from .stages import BY_THEMSELVES, stages
from .tables import Tables
from .tiles import TILE

JAMMED = 12  # folds in one loop; about what registers hold
CARRIED = 6  # values that one trip computes for the next
REDUCED_TOGETHER = 32  # totals: one for each thread of a warp
ALONE = "Share{0, 1}"


def _chains(sums: int, roots: Sequence[Node]) -> int:
    """Partial sums for each total. A short loop would otherwise wait for its last addition."""
    return 1 if sums > 3 or len(graph.walk(roots)) > 16 else 4 if sums == 1 else 2


def _as_product(node: Node) -> tuple[Node, Node] | None:
    if node.op == "neg" and (factors := _as_product(node.args[0])):
        return -factors[0], factors[1]
    return (node.args[0], node.args[1]) if node.op == "mul" else None


class PassScope(Scope):
    """`repeats` are the counters of the loops that it is called in."""

    def __init__(
        self, tables: Tables, counters: ir.Counters, n: int, loops: ir.Pass, repeats: Sequence[str], rare: bool
    ) -> None:
        super().__init__(tables, {})
        self.linkage, self.unrolled = ("RARE_LOOPS", "RARE_UNROLL") if rare else ("LOOPS", "UNROLL")
        self.counters, self.n, self.loops = counters, n, loops.loops
        self.wide: str | None = None  # the counter that runs along a vector
        self.wide_folds = False
        self.ahead: tuple[str, int] | None = None
        self.before: dict[Any, str] = {}  # what is read before any loop, where a store cannot seem to change it
        self.head: list[str] = []
        self.given = [node for node in self._invariants(ir.inputs(loops), set()) if node.op != "const"]
        self.totals = {term.total: term.op for loop in loops.nest() for term in loop.terms}
        self.sums = {total: self.fresh("sum") for total in self.totals}
        self.repeats, self.open = repeats, set(repeats)

    def function(self, name: str) -> list[str]:
        self.names |= {node: f"given{k}" for k, node in enumerate(self.given)}
        for loop in self.loops:
            self._loop(loop, "share")
        short = self.tables.fixed and all(loop.axis.trips <= 2 * SHORT for loop in self.loops)
        chains = 1 if short else _chains(len(self.totals), [value for loop in self.loops for value in loop.values()])
        return [
            f"template <class On> {self.linkage} void {name}(PASS_ARGUMENTS) {{",
            *(
                f"  const Offset {counter} = io.counter[{k}]; (void){counter};"
                for k, counter in enumerate(self.repeats)
            ),
            *self.head,
            *(f"  const Lane given{k} = io.value[{k}];" for k in range(len(self.given))),
            *(f"  Total<{ACCUMULATOR[op]}, {chains}> {self.sums[total]};" for total, op in self.totals.items()),
            *self.lines,
            *self._reductions(),
            "}",
            "",
        ]

    def _reductions(self) -> Iterator[str]:
        """The lines that reduce each total over the team into `io.value`. Totals of one kind are reduced together."""
        for op in dict.fromkeys(self.totals.values()):
            alike = [(k, self.sums[total]) for k, total in enumerate(self.totals) if self.totals[total] == op]
            for first in range(0, len(alike), REDUCED_TOGETHER):
                places, names = zip(*alike[first : first + REDUCED_TOGETHER], strict=True)
                yield f"  reduce<{', '.join(map(str, places))}>(io.value, {', '.join(names)});"

    def _early(self, key: Any, prefix: str, text: str) -> str:
        self.before[key] = self.fresh(prefix)
        self.head.append(f"  const auto {self.before[key]} = {text};")
        return self.before[key]

    def size(self, value: int) -> str:
        """Nearby sizes share an entry, so that neighbours in an array share an address register."""
        if self.tables.fixed or abs(value) <= SHORT:
            return str(value)
        near = next((key for key in self.before if isinstance(key, int) and abs(key - value) <= SHORT), value)
        name = self.before.get(near) or self._early(value, "n", f"Offset({self.tables.size(value)})")
        return name if near == value else f"({name} + {value - near})"

    def pointer(self, place: ir.Place) -> str:
        label = place.name if place.kind == "row" else place.kind
        return self.before.get(place) or self._early(place, f"{label}_", super().pointer(place))

    def positions(self, table: Table) -> str:
        return self.before.get(table) or self._early(table, "table_", super().positions(table))

    def atom(self, atom: Atom) -> str:
        if isinstance(atom, str) or self.wide in atom.at.counters:
            return super().atom(atom)
        if atom not in self.names:
            text, self.names[atom] = super().atom(atom), self.fresh("q")
            self.add(f"const Offset {self.names[atom]} = {text};")
        return self.names[atom]

    def define(self, text: str, untyped: bool = False) -> str:
        name = self.fresh("v")
        self.add(f"const {'auto' if untyped else self.element} {name} = {text};")
        return name

    def _by_element(self, text: str) -> str:
        return f"{self.wide}, [&](const Offset {self.wide}) LAMBDA {{ return {text}; }}"

    def _start(self, index: Index, stride: int) -> Index:
        return index.plus(index_of(str(self.wide)).times(-stride))

    def leaf(self, node: Node) -> str:
        if not self.wide or self.wide not in self.counters[node]:
            return super().leaf(node)
        if node.op == "position":
            if stride := node.attr.stride(self.wide):
                return f"position({self.index(self._start(node.attr, stride))}, {self.size(stride)}, {self.wide})"
            return f"gather({self._by_element(f'real({self.index(node.attr)})')})"
        place, index = node.attr
        pointer, stride = self.pointer(place), index.stride(self.wide) or 0
        if stride == 1 or (1 < stride <= SHUFFLED and place.kind in ("row", "scratch")):  # these have room around them
            start = self._start(index, stride).shifted(-(phase := index.offset % stride))
            self._prefetch(place, start, index)
            return f"load<{stride}, {phase}>({pointer} + ({self.index(start)}), {self.wide})"
        for second, first in enumerate((index, index.shifted(-1))):  # neighbours come in one load
            both = [ir.load(place, first.shifted(k)) for k in (0, 1)]
            if all(own in self.uses for own in both) and both[1 - second] not in self.names:
                address = self._by_element(f"{pointer} + ({self.index(first)})")
                pair = self.define(f"gather_pair({address})", untyped=True)
                self.names[both[1 - second]] = f"{pair}.{'ba'[second]}"
                return f"{pair}.{'ab'[second]}"
        return f"gather({self._by_element(f'{pointer}[{self.index(index)}]')})"

    def _prefetch(self, place: ir.Place, start: Index, index: Index) -> None:
        if self.ahead and place.kind != "scratch" and (place, "ahead") not in self.names:
            counter, trips = self.ahead
            self.names[place, "ahead"] = later = self.index(start.shifted(trips * (index.stride(counter) or 0)))
            self.add(f"prefetch<{index.stride(str(self.wide))}>({self.pointer(place)} + ({later}), {self.wide});")

    def _invariants(self, roots: Sequence[Node], open: set[str]) -> list[Node]:
        """The largest parts that change with no counter but those that are `open`. Masks have no one type."""

        def inside(node: Node) -> bool:
            changes = not self.counters[node] <= open or node.dtype is Dtype.BOOL
            return node not in self.names and (changes or (not open and node in folded))

        folded: set[Node] = set()
        for node in graph.walk(roots) if not open else ():
            if node.op == "fold" or not folded.isdisjoint(node.args):
                folded.add(node)
        reached = graph.walk(roots, children=lambda node: node.args if inside(node) else ())
        return [node for node in reached if not inside(node)]

    def _hoist(self, roots: Sequence[Node], stores: Sequence[ir.Store] = ()) -> None:
        self.values([node for node in self._invariants(roots, self.open) if node.op != "const"])
        indices = [node.attr[1] for node in graph.walk(roots, self.names) if node.op == "load"]
        for atom in (atom for index in (*indices, *(store.at for store in stores)) for atom in index.atoms()):
            if not isinstance(atom, str) and atom.at.counters <= self.open:
                self.atom(atom)

    @contextmanager
    def _counting(self, counter: str, head: str, tail: str = "}", wide: bool = False) -> Iterator[None]:
        before = self.wide, self.element, self.open
        with self.within(head, tail):
            self.open = self.open | {counter}
            if wide and not self.tables.fixed:
                self.add(f"using E = Element<decltype({counter})>;")
                self.wide, self.element = counter, "E"
                nodes = {key: name for key, name in self.names.items() if isinstance(key, Node)}
                self.names = {key: name for key, name in self.names.items() if key not in nodes}
                self.names |= {node: f"wide<E>({name})" for node, name in nodes.items() if node.dtype is Dtype.REAL}
            yield
        self.wide, self.element, self.open = before

    def _bounds(self, axis: ir.Axis) -> tuple[str, str]:
        whole = (axis.start, axis.stop) == (Index(), Index(self.n)) and not self.tables.fixed
        return self.index(axis.start), "Offset(c.job.n)" if whole else self.index(axis.stop)

    def _overlaps(self, axis: ir.Axis) -> bool:
        """Whether an inner loop may end with a whole vector, which makes some trips again, and not with scalars."""
        inner = bool(self.open - {*self.repeats, TILE})
        return inner and not self.tables.fixed and axis.start.fixed and axis.stop.fixed and axis.trips > SHORT

    def _take(self, name: str, op: str, value: Node, at: str = "") -> str:
        addends = self.values((op == "add" and self.factors(value)) or (value,))
        return f"{name}.take_at({at}, {', '.join(addends)});" if at else f"{name}.take({', '.join(addends)});"

    def _trips(
        self, axis: ir.Axis, share: str, wide: bool, inner: str = ALONE, overlap: bool = False
    ) -> AbstractContextManager[None]:
        """`inner` names this worker's share of each trip, where workers may outnumber trips."""
        counter, (start, stop) = axis.counter, self._bounds(axis)
        if wide and not self.tables.fixed:
            head = f"each{'_whole' * overlap}({share}, {start}, {stop}, [&](const auto {counter}) LAMBDA"
            return self._counting(counter, head, "});", wide=True)
        if share == ALONE or self.tables.fixed:
            how = self.unrolled if wide and axis.trips <= SHORT and axis.start.fixed else "ROLLED"
            return self._counting(counter, f"{how} for (Offset {counter} = {start}; {counter} < {stop}; ++{counter})")
        own = "whole, false" if inner == ALONE else f"{inner}, true"
        return self._counting(counter, f"FOR_ROWS({counter}, {own}, {share}, {start}, {stop})")

    def _loop(self, loop: ir.Loop, share: str) -> None:
        if loop.condition:
            with self.within(f"if ({self.values([loop.condition])[0]})"):
                return self._loop(loop._replace(condition=None), share)
        stores = [store for inner in loop.nest() for store in inner.stores]
        adds = any(store.add for store in stores)
        if adds and share != ALONE and not self.tables.fixed:
            with self.within(f"if ({share}.rank == 0)"):
                return self._loop(loop, ALONE)
        self.uses, ahead = count_uses(loop.values()), self.ahead
        self.ahead = loop.ahead or ahead
        self._hoist(loop.values(), stores)
        if loop.loops:
            inner = ALONE if loop.tile or share == ALONE or self.tables.fixed else self.fresh("share")
            with self._trips(loop.axis, share, False, inner):
                for child in loop.loops:
                    self._loop(child, inner)
                    if loop.tile:
                        self.add("sync_worker();")
        elif adds and loop.vector == "trips" and (early := self._early_values(loop)):
            self._staggered(loop, early)
        elif self._has_many_sums(loop):
            self._in_stages(loop, share)
        else:
            overlap = loop.vector == "trips" and not adds and self._overlaps(loop.axis)
            with self._trips(loop.axis, share, loop.vector == "trips", overlap=overlap):
                self._body(loop, loop.axis.counter * overlap)
        self.ahead = ahead

    def _has_many_sums(self, loop: ir.Loop) -> bool:
        if not self.tables.cached or loop.stores or len(loop.terms) <= BY_THEMSELVES or loop.axis.trips <= SHORT:
            return False
        return loop.vector == "trips" and all(node.op != "fold" for node in graph.walk(loop.values(), self.names))

    def _in_stages(self, loop: ir.Loop, share: str) -> None:
        def addends(term: ir.Term) -> Sequence[Node]:
            return (term.op == "add" and self.factors(term.value)) or (term.value,)

        counter, (start, stop) = loop.axis.counter, self._bounds(loop.axis)
        plan, at = stages(loop.terms, addends, self.names), f"shifted({counter}, -from)"
        self.tables.code.staged_sums = True
        with self.within(f"FOR_STRETCHES({share}, {start}, {stop})"):
            self.add(f"KEPT_ROWS(kept, {sum(len(stage.kept) for stage in plan) or 1});")
            rows: dict[Node, str] = {}
            for kept, terms, afterwards in plan:
                with self._counting(counter, f"each({ALONE}, from, to, [&](const auto {counter}) LAMBDA", "});", True):
                    read = graph.walk(
                        [*kept, *(term.value for term in terms)], children=lambda n: () if n in rows else n.args
                    )
                    self.names |= {
                        node: self.define(f"load<1, 0>({rows[node]}, {at})") for node in read if node in rows
                    }
                    names = self.values([node.args[0] if node in afterwards else node for node in kept])
                    for node, name in zip(kept, names, strict=True):
                        rows[node] = f"kept[{len(rows)}]"
                        self.add(f"store({rows[node]}, {at}, Always(), {name});")
                    for total, op, value in terms:
                        self.add(self._take(self.sums[total], op, value))
                for node in afterwards:
                    self.add(f"ROWWISE({node.op}, {rows[node]}, to - from);")

    def _early_values(self, loop: ir.Loop) -> list[Node]:
        """A trip's roots and quotients, and whatever of theirs the rest of it reads; if those fit in registers."""
        nodes = graph.walk(loop.values(), self.names)
        first = set(graph.walk((node for node in nodes if node.op in ("div", "sqrt")), self.names))
        needed = {*loop.values(), *(arg for node in nodes if node not in first for arg in node.args)}
        early = [node for node in nodes if node in first and node in needed and node.op != "const"]
        calls = any(node.op == "fold" or CYCLES.get(node.op, 0) > CYCLES["sqrt"] for node in nodes)
        return [] if calls or len(early) > CARRIED or any(node.dtype is Dtype.BOOL for node in early) else early

    def _staggered(self, loop: ir.Loop, early: Sequence[Node]) -> None:
        """Compute some values one trip ahead, so that the rest of a trip has nothing to wait for."""
        counter = loop.axis.counter
        head = f"each_ahead({', '.join(self._bounds(loop.axis))}, [&](const auto {counter}) LAMBDA"
        with self._counting(counter, head, "},", wide=True):
            self.add(f"return Early<{self.element}, {len(early)}>{{{{{', '.join(self.values(early))}}}}};")
        with self._counting(counter, f"[&](const auto {counter}, const auto& early) LAMBDA", "});", wide=True):
            self.names |= {node: f"early.value[{k}]" for k, node in enumerate(early)}
            self._body(loop)

    def _body(self, loop: ir.Loop, at: str = "") -> None:
        self.wide_folds = loop.vector == "folds"
        self._folds(loop.values())
        lines = [self._take(self.sums[total], op, value, at) for total, op, value in loop.terms]
        lines += [self._store(store) for store in loop.stores]
        for line in lines:
            self.add(f"if (leads()) {line}" if self.wide_folds else line)
        self.wide_folds = False

    def _store(self, store: ir.Store) -> str:
        pointer = self.pointer(store.place)
        if store.add and self.tables.fixed and all(factors := [*map(_as_product, store.values)]):
            pairs = (f"Pair<Lane>{{{', '.join(self.values(pair or ()))}}}" for pair in factors)
            return f"add_products({pointer} + ({self.index(store.at)}), {', '.join(pairs)});"
        values = ", ".join(self.values(store.values))
        if not self.wide:
            target = f"{pointer} + ({self.index(store.at)})"
            return f"add_to({target}, {values});" if store.add else f"put({target}, on, {values});"
        stride = store.at.stride(self.wide)
        if stride == len(store.values) <= SHUFFLED and not store.add:
            return f"store({pointer} + ({self.index(self._start(store.at, stride))}), {self.wide}, on, {values});"
        return f"scatter<{int(store.add)}>({self._by_element(f'{pointer} + ({self.index(store.at)})')}, {values});"

    def values(self, roots: Sequence[Node]) -> list[str]:
        self._folds(roots)
        return super().values(roots)

    def _folds(self, roots: Sequence[Node]) -> None:
        """Folds along one axis share a loop, and with it their loads."""
        reached = graph.walk(roots, self.names, lambda node: () if node.op == "fold" else node.args)
        folds = [node for node in reached if node.op == "fold"]
        axes = list(dict.fromkeys(fold.attr.axis for fold in folds))
        for k, alike in groupby(
            sorted(folds, key=lambda f: axes.index(f.attr.axis)), lambda f: axes.index(f.attr.axis)
        ):
            group = list(alike)
            size = -(-len(group) // -(-len(group) // JAMMED))
            for first in range(0, len(group), size):
                self._fold(axes[k], group[first : first + size])

    def _fold(self, axis: ir.Axis, folds: Sequence[Node]) -> None:
        bodies = [fold.args[0] for fold in folds]
        outer, self.uses = self.uses, count_uses(bodies)
        self._hoist(bodies)
        wide = self.wide_folds and not any(node.op == "fold" for node in graph.walk(bodies, self.names))
        chains = _chains(len(folds), bodies) if axis.trips > SHORT * (4 if wide else 2) else 1
        sums = [self.fresh("sum") for _ in folds]
        for fold, name in zip(folds, sums, strict=True):
            op = ACCUMULATOR[fold.attr.op]
            self.add(f"Across<{op}, {chains}> {name};" if wide else f"Chain<{op}, {self.element}, {chains}> {name};")
        overlap = wide and self._overlaps(axis)
        with self._trips(axis, ALONE, wide, overlap=overlap):
            self._folds(bodies)
            for fold, name in zip(folds, sums, strict=True):
                self.add(self._take(name, fold.attr.op, fold.args[0], axis.counter * overlap))
        self.uses = outer
        self.names |= {fold: self.define(f"{name}.result()") for fold, name in zip(folds, sums, strict=True)}
