"""A scatter as sums of rows whose terms are adjacent, which needs no thread to add to another's memory."""

from collections.abc import Container

import numpy as np

from .. import graph
from ..graph import Node
from ..graph.maps import Rows, Table, listed
from ..graph.picks import picked

HUB = 256  # terms of one row that one GPU thread may add
SHORT_ROW = 32
MANY_SHORT = 64  # bundles of short rows, from which bundling repays its padding
WINDOW = 2**14  # rows; those of a bundle lie so near, and read nearby elements


def row_sums(part: Node, where: Rows, count: int, through: Container[Node], bundle: int, hubs: bool) -> Node:
    """Terms are picked beneath the nodes of `through`. With `hubs`, no long row is left among short ones."""
    (table, width), order = where, where.table.order
    rows = table.positions() if order is None else table.positions()[order]
    terms = np.arange(table.size) if order is None else order
    lengths = np.bincount(rows, minlength=count)

    def of(chosen: np.ndarray) -> Node:
        positions = chosen[..., None] * width + np.arange(width) if width > 1 else chosen
        return picked(part, positions, through)

    short = lengths <= SHORT_ROW
    if width > 1 or np.count_nonzero(short & (lengths > 0)) < MANY_SHORT * bundle:
        return _compressed(part if order is None else of(terms), rows, count, width, hubs)
    members = _bundles(np.flatnonzero(short), lengths, bundle)
    depths = lengths[members[:, 0]]
    owner = np.repeat(np.arange(len(members)), depths)
    turn = np.arange(len(owner)) - (np.cumsum(depths) - depths)[owner]
    slots = terms[(np.cumsum(lengths) - lengths)[members[owner]] + turn[:, None]]
    sums = [graph.scatter([(of(slots), Rows(Table(owner), bundle))], members.shape)]
    found = np.empty(count, np.int64)
    found[members.ravel()[::-1]] = np.arange(members.size)[::-1]
    if len(long := np.flatnonzero(~short)):
        sums.append(
            _compressed(of(terms[~short[rows]]), np.repeat(range(len(long)), lengths[long]), len(long), 1, hubs)
        )
        found[long] = members.size + np.arange(len(long))
    joined = graph.chain(sums)
    return graph.take(joined, listed(found, joined.size), (count,))


def _bundles(rows: np.ndarray, lengths: np.ndarray, bundle: int) -> np.ndarray:
    """Rows of one length, which vectors can sum side by side. The last of a kind is repeated to fill its bundle."""
    kinds = rows // WINDOW * (SHORT_ROW + 1) + lengths[rows]
    order = np.argsort(kinds, kind="stable")
    alike = np.split(rows[order], np.flatnonzero(np.diff(kinds[order])) + 1)
    return np.concatenate([np.pad(own, (0, -len(own) % bundle), "edge") for own in alike]).reshape(-1, bundle)


def _compressed(terms: Node, rows: np.ndarray, count: int, width: int, hubs: bool) -> Node:
    while hubs and (lengths := np.bincount(rows)).max() > HUB + 32 * lengths.mean():
        firsts = (np.arange(len(rows)) - (np.cumsum(lengths) - lengths)[rows]) % (HUB // 4) == 0  # of a hub's chunks
        terms = graph.scatter([(terms, Rows(Table(np.cumsum(firsts) - 1), width))], (int(firsts.sum()), width))
        rows = rows[firsts]
    return graph.scatter([(terms, Rows(Table(rows), width))], (count, width) if width > 1 else (count,))
