"""Putting lowered work in order. All loops that wait for the same things make one pass."""

import graphlib
import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

from .. import graph
from ..graph import Node
from . import program as ir
from .forms import Worker
from .jamming import jammed
from .nests import Work, merged
from .ranges import Span
from .tiles import block_rows, is_row_local, tiled

Time = tuple[float, float]  # passes made before; then the turn among scalar statements, or infinity for the pass


@dataclass(eq=False)
class Job:
    """A nest of loops, single elements, or a whole statement. It waits for earlier stages of what it writes."""

    UNREAD: ClassVar[int] = -1  # the stage of writes that only a later trip of a `Repeat` reads

    spans: tuple[Span, ...] = ()
    stores: tuple[ir.Store, ...] = ()
    terms: tuple[ir.Term, ...] = ()
    statement: ir.Statement | None = None
    stage: int = 0

    def values(self) -> list[Node]:
        inner = [node for statement in ir.flatten(filter(None, [self.statement])) for node in ir.inputs(statement)]
        return [*inner, *(value for store in self.stores for value in store.values), *(t.value for t in self.terms)]

    def makes(self) -> set[Any]:
        inner = [memory for statement in ir.flatten(filter(None, [self.statement])) for memory in ir.written(statement)]
        return {*inner, *(store.place.whole for store in self.stores), *(term.total for term in self.terms)}


def schedule(jobs: Sequence[Job], worker: Worker) -> list[ir.Statement]:
    waits = _waits(jobs)
    awaited = {other for others in waits.values() for other in others}
    times: dict[Job, Time] = {}
    for job in graphlib.TopologicalSorter(waits).static_order():
        level, turn = max((_ready(times[other]) for other in waits[job]), default=(0, 0))
        times[job] = level, math.inf if job.spans else turn
    counters = ir.Counters()
    _join_later_loops([job for job in jobs if job.terms and job.spans and job not in awaited], times, counters)
    times |= {job: (math.inf, 0) for job in jobs if not job.spans and job not in awaited and not job.statement}
    levels = sorted({level for level, turn in times.values() if turn == math.inf})
    groups = {level: _groups([job for job in jobs if times[job] == (level, math.inf)], counters) for level in levels}
    tiles = _gather_tiles(groups, times, waits)

    lets, parts = _totals(jobs, times, awaited)
    block: list[ir.Statement] = []
    for time in sorted({*times.values(), *lets}):
        block += lets[time]
        now = [job for job in jobs if times[job] == time]
        if time[1] == math.inf:

            def nest(group: list[Job]) -> list[ir.Loop]:
                return merged([Work(job.spans, job.stores, parts[job]) for job in group], worker)

            loops = [loop for group in groups[time[0]] for loop in nest(group)]
            loops += [tiled([nest(group) for group in tile]) for tile in tiles[time[0]]]
            loops = [own for loop in loops for own in jammed(loop)] if worker is not Worker.SERIAL else loops
            block.append(ir.Pass(tuple(loops)))
        else:
            stores = tuple(store for job in now for store in job.stores)
            block += [*[ir.Put(stores)] * bool(stores), *(job.statement for job in now if job.statement)]
    return block


def _ready(time: Time) -> Time:
    return (time[0] + 1, 0) if time[1] == math.inf else (time[0], time[1] + 1)


def _waits(jobs: Sequence[Job]) -> dict[Job, set[Job]]:
    makers: dict[Any, list[Job]] = defaultdict(list)
    for job in jobs:
        for made in job.makes() if job.stage != Job.UNREAD else ():
            makers[made].append(job)
    reads: dict[Node, frozenset[Any]] = {}
    waits = {}
    for job in jobs:
        for node in graph.walk(job.values(), reads):
            own = {node.attr[0].whole if node.op == "load" else node} & makers.keys()
            reads[node] = frozenset(own).union(*(reads[arg] for arg in node.args))
        made = job.makes()
        needed = frozenset().union(*(reads[value] for value in job.values())) - made
        earlier = {other for memory in made for other in makers.get(memory, ()) if other.stage < job.stage}
        waits[job] = earlier | {other for memory in needed for other in makers[memory]}
    return waits


def _varying(job: Job, counters: ir.Counters) -> set[Node]:
    own = {span.counter for span in job.spans}

    def changing(nodes: Iterable[Node]) -> list[Node]:
        return [node for node in nodes if counters[node] & own]

    return set(graph.walk(changing(job.values()), children=lambda node: changing(node.args)))


def _join_later_loops(free: Iterable[Job], times: dict[Job, Time], counters: ir.Counters) -> None:
    """A sum that nothing waits for goes where most of its terms' work is done anyway."""
    done: dict[tuple[Time, int], set[Node]] = defaultdict(set)
    for job, time in times.items():
        if job.spans and job.stores:
            done[time, len(job.spans)] |= _varying(job, counters)
    for job in free:
        own = _varying(job, counters)
        later = sorted(time for time, depth in done if time >= times[job] and depth == len(job.spans))
        times[job] = max([times[job], *later], key=lambda time: len(own & done.get((time, len(job.spans)), set())))


def _groups(jobs: Sequence[Job], counters: ir.Counters) -> list[list[Job]]:
    """Jobs that share work or loads, and so should share loops."""
    groups: list[tuple[set[Any], list[Job]]] = []
    for job in jobs:
        nodes = _varying(job, counters)
        margin = job.spans * job.spans[0].rigid  # merged, it would only be cut up further
        kind = margin, len(job.spans), any(node.op == "fold" for node in graph.walk(job.values()))
        pieces_of = {*(store.place for store in job.stores if not store.add), *(term.total for term in job.terms)}
        marks = {(kind, mark) for mark in nodes | pieces_of}
        met = [group for group in groups if not marks.isdisjoint(group[0])]
        groups = [group for group in groups if marks.isdisjoint(group[0])]
        groups.append((marks.union(*(own for own, _ in met)), [*(j for _, others in met for j in others), job]))
    return [group for _, group in groups]


def _gather_tiles(
    groups: dict[float, list[list[Job]]], times: dict[Job, Time], waits: dict[Job, set[Job]]
) -> dict[float, list[list[list[Job]]]]:
    """Take out of `groups` each sum over blocks of rows, with the loops that make those rows.

    Run block by block, they read a large matrix from memory once.
    """
    tiles: dict[float, list[list[list[Job]]]] = defaultdict(list)

    def works(group: list[Job]) -> list[Work]:
        return [Work(job.spans, job.stores, job.terms) for job in group]

    def matrices(group: list[Job]) -> set[ir.Place]:
        return {place for job in group for place, index in ir.loads(job.values()) if len(index.counters) > 1}

    for level, own in groups.items():
        for last in list(own):
            if last not in own or (blocks := block_rows(works(last))) is None:
                continue
            tile = [last]
            for earlier in sorted((other for other in groups if other <= level), reverse=True):
                for group in [group for group in groups[earlier] if group is not last]:
                    sooner = {job for job in times if times[job] <= (level, math.inf) and waits[job] & {*group}}
                    useful = sooner or (matrices(group) & matrices(last) and block_rows(works(group)) is None)
                    free = sooner <= {job for stage in tile for job in stage}
                    if useful and free and is_row_local([*map(works, (group, *tile))], blocks):
                        groups[earlier].remove(group)
                        tile.insert(0, group)
                        times |= dict.fromkeys(group, (level, math.inf))
            if len(tile) > 1:
                own.remove(last)
                tiles[level].append(tile)
    return tiles


def _totals(
    jobs: Sequence[Job], times: dict[Job, Time], awaited: set[Job]
) -> tuple[dict[Time, list[ir.Let]], dict[Job, tuple[ir.Term, ...]]]:
    """Each total is joined from a part for each pass, and from its single elements."""
    by_total: dict[Node, list[tuple[Job, ir.Term]]] = defaultdict(list)
    parts: dict[Job, tuple[ir.Term, ...]] = defaultdict(tuple)
    for job in jobs:
        for term in job.terms:
            by_total[term.total].append((job, term))
    lets: dict[Time, list[ir.Let]] = defaultdict(list)
    for total, entries in by_total.items():
        looped: dict[Node, None] = {}
        for job, term in entries:
            if job.spans:
                looped[part := graph.make("temp", attr=(total.attr, times[job][0]))] = None
                parts[job] += (term._replace(total=part),)
        value = _joined(entries[0][1].op, list(looped), [term.value for job, term in entries if not job.spans])
        time = max(_ready(times[job]) for job, _ in entries) if entries[0][0] in awaited else (math.inf, 1)
        lets[time].append(ir.Let(total, value))
    return lets, parts


def _joined(op: str, parts: list[Node], elements: list[Node]) -> Node:
    if op != "peak":
        return graph.total(op, parts + elements)
    largest, *others = [*parts, *(graph.apply("abs", element) for element in elements)]
    for other in others:  # NaN may be lost: the slope, a plain sum, shows it
        largest = graph.apply("where", graph.apply("lt", largest, other), other, largest)
    return largest
