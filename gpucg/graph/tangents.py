"""Forward-mode derivatives: how each element of an array changes with each of a few variables."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from . import arrays
from .derive import pull_back, unless_zero
from .hazards import STEEP, Above, Hazards
from .nodes import ONE, ZERO, Node, apply, const, make, total, uniform_factor, walk
from .ops import MEANING
from .partials import FLAT, PARTIALS
from .recurrence import Carry, Output, Recurrence, result, scan, unknown
from .rewriting import rebuild, rewrite

LINEAR = frozenset({"view", "embed", "take", "roll", "cumsum", "copy", "symmetric"})  # in their one argument
JOINING = frozenset({"concat", "scatter"})


class Factored(NamedTuple):
    """A single number times an array, kept apart so that a sum can leave the number out of its loop."""

    factor: Node
    rest: Node = ONE  # a single number stands for itself at every element

    @classmethod
    def of(cls, node: Node) -> "Factored":
        factor = ONE
        while node.shape:
            own, node = uniform_factor(node)
            if own is ONE:
                return cls(factor, node)
            factor = factor * own
        return cls(factor * node)

    def whole(self, like: Node) -> Node:
        return arrays.expand(self.factor * self.rest, like.shape)


Tangents = dict[int, Factored]  # by variable; one that a node does not depend on is left out


def is_linear(node: Node) -> bool:
    return node.op in LINEAR or (node.op == "reduce" and node.attr.op == "add")


class Forward:
    """`twins` gives, for each result of a loop, the same from the loop that also carries the tangents."""

    def __init__(self, roots: Sequence[Node], known: dict[Node, Tangents]) -> None:
        self.known, self.twins = dict(known), dict[Node, Node]()
        self.hazards = Hazards(walk(roots), roots, Above())
        self.aligned = {node for node in known if node.op == "x"}  # element k depends on variable k alone
        self.loops: dict[Node, dict[Output, tuple[Node, Tangents]]] = {}
        for node in walk(roots, known):
            active = [arg for arg in node.args if self.known[arg] or arg in self.loops]
            self.known[node] = self._tangents(node) if active and node.size and node.op not in FLAT else {}
            if node.op in MEANING and node.shape and active and self.aligned.issuperset(active):
                self.aligned.add(node)

    @classmethod
    def by(cls, roots: Sequence[Node], x: Node) -> "Forward":
        units = (arrays.chain(const(i == k) for i in range(x.size)) for k in range(x.size))
        return cls(roots, {x: {k: Factored(ONE, unit) for k, unit in enumerate(units)}})

    def _tangents(self, node: Node) -> Tangents:
        if node.op == "scan":
            self.loops[node] = self._carry(node)
            return {}
        if node.op == "result":
            self.twins[node], found = self.loops[node.args[0]][node.attr]
            return found
        variables: Iterable[int] = sorted({k for arg in node.args for k in self.known[arg]})
        if node.op in ("view", "take") and node.args[0] in self.aligned:
            picked = (node.attr.distinct if node.op == "view" else node.attr).positions()
            variables = sorted(set(picked.tolist()) & set(variables))
        found = {k: self._tangent(node, [self.known[arg].get(k) for arg in node.args]) for k in variables}
        return found if node.shape else {k: Factored(own.factor * own.rest) for k, own in found.items()}

    def _tangent(self, node: Node, given: list[Factored | None]) -> Factored:
        pairs = [(arg, own) for arg, own in zip(node.args, given, strict=True) if own]
        if node.op == "where":
            return _chosen(node.args[0], *given[1:])
        if node.op in PARTIALS:
            parts = zip(node.args, PARTIALS[node.op](node, *node.args), given, strict=True)
            return _sum([self._chain(node, arg, partial, own) for arg, partial, own in parts if own])
        if is_linear(node):
            ((arg, (factor, rest)),) = pairs
            uniform = not rest.shape and node.op in ("view", "take", "roll", "copy")
            return Factored(factor, rest if uniform else rebuild(node, [arrays.expand(rest, arg.shape)]))
        if node.op == "contract":
            left, right = node.args
            sides = (lambda rest: (rest, right)), (lambda rest: (left, rest))
            parts_ = ((own, side) for own, side in zip(given, sides, strict=True) if own)
            return _sum([Factored(own.factor, arrays.contract(*side(own.rest), node.attr)) for own, side in parts_])
        wholes = [(own or Factored(ZERO)).whole(arg) for arg, own in zip(node.args, given, strict=True)]
        if node.op in JOINING:
            return Factored(ONE, rebuild(node, wholes))
        return Factored(ONE, _by_transposing(node, [own and whole for own, whole in zip(given, wholes, strict=True)]))

    def _chain(self, node: Node, arg: Node, partial: Node, tangent: Factored) -> Factored:
        """As in the reverse mode, a zero wins over an infinity wherever the two can meet."""
        own = Factored.of(partial)
        factor, rest = tangent.factor * own.factor, tangent.rest * own.rest
        zeros = [tangent] * (node.op in STEEP)
        unused = node.op in ("maximum", "minimum") and arg in self.hazards.undefined
        zeros += [own] * (unused or self.hazards.saturates(node, arg))
        for zero in zeros:
            if not node.shape:
                factor = unless_zero(zero.factor, factor)
            elif zero.rest.shape:
                rest = unless_zero(zero.rest, rest)
        return Factored(factor, rest)

    def _carry(self, loop: Node) -> dict[Output, tuple[Node, Tangents]]:
        """The same loop, with a further carry for each carry and variable."""
        step: Recurrence = loop.attr
        carried, varying = len(step.carries), len(step.carries) + step.sliced
        variables = sorted({k for arg in loop.args for k in self.known[arg]})
        meant = [unknown(leaf.shape) for leaf in step.inputs[:varying]] + list(loop.args[varying:])
        known = {arg: self.known[arg] for arg in loop.args[varying:]}
        for place, leaf in enumerate(meant[:varying]):
            own = variables if place < carried else self.known[loop.args[place]]
            known[leaf] = {k: Factored.of(unknown(leaf.shape)) for k in own}
        roots = rewrite(step.carries + step.ys, lambda node, args: meant[node.attr] if node.op == "input" else None)
        inner = Forward(roots, known)

        def outside(place: int, k: int) -> Node:
            return self.known[loop.args[place]].get(k, Factored(ZERO)).whole(loop.args[place])

        def inside(node: Node, k: int) -> Node:
            return inner.known[node].get(k, Factored(ZERO)).whole(node)

        carries = [Carry(*parts) for parts in zip(loop.args[:carried], meant, roots, strict=False)]
        rows, ys = list(zip(meant[carried:varying], loop.args[carried:varying], strict=True)), roots[carried:]
        places: dict[Output, dict[int, int]] = defaultdict(dict)
        for k in variables:
            for place in range(carried):
                places[Output("last", place)][k] = places[Output("history", place)][k] = len(carries)
                carries.append(Carry(outside(place, k), inside(meant[place], k), inside(roots[place], k)))
            sliced = (place for place in range(carried, varying) if k in known[meant[place]])
            rows += [(inside(meant[place], k), outside(place, k)) for place in sliced]
            for place, y in enumerate(roots[carried:]):
                places[Output("stacked", place)][k] = len(ys)
                ys.append(inside(y, k))
        both = scan(step.length, carries, rows, ys, step.reverse)
        return {
            output: (
                result(both, output),
                {k: Factored.of(result(both, output._replace(which=which))) for k, which in own.items()},
            )
            for output, own in places.items()
        }


def _sum(parts: Sequence[Factored]) -> Factored:
    factors, rests = zip(*parts, strict=True)
    if len(set(factors)) == 1:
        return Factored(factors[0], total("add", rests))
    if len(set(rests)) == 1:
        return Factored(total("add", factors), rests[0])
    return Factored(ONE, total("add", [factor * rest for factor, rest in parts]))


def _chosen(condition: Node, a: Factored | None, b: Factored | None) -> Factored:
    a, b = (own or Factored((a or b or Factored(ONE)).factor, ZERO) for own in (a, b))
    if not condition.shape:  # an unused factor may be anything
        factors = (ZERO if own.rest is ZERO else own.factor for own in (a, b))
        return Factored(apply("where", condition, *factors), apply("where", condition, a.rest, b.rest))
    if a.factor is b.factor:
        return Factored(a.factor, apply("where", condition, a.rest, b.rest))
    return Factored(ONE, apply("where", condition, a.factor * a.rest, b.factor * b.rest))


def _by_transposing(node: Node, tangents: Sequence[Node | None]) -> Node:
    """The reverse rule is linear in the adjoint, so its own reverse is the forward rule."""
    leaves, adjoint = [unknown(arg.shape) for arg in node.args], unknown(node.shape)
    back = pull_back([(make(node.op, tuple(leaves), node.attr, node.shape), adjoint)], leaves)
    found = pull_back([(part, own) for part, own in zip(back, tangents, strict=True) if own], [adjoint])
    meant = dict(zip(leaves, node.args, strict=True))
    return rewrite(found, lambda leaf, args: meant.get(leaf))[0]
