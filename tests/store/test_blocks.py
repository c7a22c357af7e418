"""Files of several blocks, as instruments write them. Each gives its own numbers, or a refusal that names the way out."""

import random
import re
from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gpucg.store.reading import Reading
from gpucg.store.tables import parse_table

PREAMBLE = [
    ["Instrument", "DEMO 3000"],
    ["Gain", "2"],
    ["Exposure", "0.5"],
    ["Range", "400", "800"],
    ["Date:", "2024-03-01"],
    ["Points:", "60"],
    ["14 Observations"],
    ["Operator: A. N. Other"],
    ["slit = 2.5 nm"],
    ["b1 =", "1", "5", "4.5"],
    ["[Settings]"],
    ["# saved by version 2.1"],
    ["-----"],
    [""],
]
FOOTER = [["End of data"], ["Checksum", "77"], ["##END="], ["Elapsed:", "12.5"], ["# 3 warnings"], [">>>>>Stop<<<<<"]]
BETWEEN = [[[""], ["Next scan"]], [["##END="], ["##TITLE= dark"]], [["Scan", "two"]], [[""], [""], ["[Data]"], [""]]]
LABELS = [None, None, "A{}", "Sample #{}", "wt {}", "a, b {}", "two\nlines {}"]


class Table(NamedTuple):
    values: np.ndarray
    names: list[str] | None
    labels: list[str] | None
    lines: tuple[int, int]


def instruments_file(seed):
    """A text, and the tables that were written into it."""
    draw, numbers = random.Random(seed), np.random.default_rng(seed)
    separator = draw.choice([",", ";", "\t", " "])
    comma, trailing = separator in ";\t" and draw.random() < 0.3, separator != " " and draw.random() < 0.2
    lines, tables = [], []

    def write(cells, quoting=False):
        cells = [f'"{cell}"' if quoting and (separator in cell or "\n" in cell) else cell for cell in cells]
        cells = [cell.replace(".", ",") if comma and re.fullmatch(r"[-\d.]+", cell) else cell for cell in cells]
        lines.extend((separator.join(cells) + separator * (trailing and quoting)).split("\n"))

    for count in range(draw.choice([1, 1, 1, 2, 3])):
        rows, columns, label = draw.choice([3, 6, 20, 80, 450]), draw.choice([2, 3, 5]), draw.choice(LABELS)
        values = np.round(numbers.normal(50, 40, (rows, columns)), 2)
        if not label and draw.random() < 0.7:
            values[:, 0] = np.arange(rows) / 4
        names = [f"{letter}{count}" for letter in "uvwyz"[:columns]] if draw.random() < 0.7 else None
        preamble = draw.sample(PREAMBLE, draw.choice([0, 1, 3, 8]))
        if not names:  # with no header between, a setting that is just like the rows could be one of them
            preamble = [cells for cells in preamble if not label or len(cells) != 1 + columns] + [[""]]
        for cells in draw.choice(BETWEEN) if count else preamble:
            write(cells)
        if names:
            write(["sample"] * bool(label) + names, quoting=True)
            if not label and draw.random() < 0.3:
                write(["[s]"] + ["[mV]"] * (columns - 1), quoting=True)
        first, labels = len(lines) + 1, label and [label.format(k) for k in range(rows)]
        for k, row in enumerate(values):
            write(([labels[k]] if labels else []) + [f"{value:.2f}" for value in row], quoting=True)
        tables.append(Table(values, names, labels, (first, len(lines))))
    if draw.random() < 0.5:
        write([""])
        for cells in draw.sample(FOOTER, draw.choice([1, 2])):
            write(cells)
    return "\n".join(lines) + "\n", tables


def is_table(found, table):
    same_numbers = found.values.shape == table.values.shape and np.array_equal(found.values, table.values)
    return same_numbers and found.labels == table.labels and (not table.names or found.names == table.names)


def is_small(table, tables):
    """Whether it may pass for settings, and so be left out with a note."""
    return bool(table.labels) and any(other is not table and other.values.size >= table.values.size for other in tables)


def check_file(seed):
    text, tables = instruments_file(seed)
    try:
        found = parse_table(text, Reading())
    except ValueError as error:
        assert "--table N" in str(error)
        assert len(tables) > 1
        listed = int(re.search(r"holds (\d+) tables", str(error))[1])
        offered = [parse_table(text, Reading(table=number)) for number in range(1, listed + 1)]
        assert all(any(is_table(each, table) for each in offered) or is_small(table, tables) for table in tables)
    else:
        (taken,) = [table for table in tables if is_table(found, table)]
        assert all(table is taken or is_small(table, tables) for table in tables)
        assert len(tables) == 1 or "left out line" in found.describe()
    for table in tables:
        assert is_table(parse_table(text, Reading(lines=table.lines)), table)
        if table.names:
            chosen = parse_table(text, Reading(columns=table.names[-1]))
            np.testing.assert_array_equal(chosen.values[:, 0], table.values[:, -1])


@given(st.integers(0, 2**32))
@settings(max_examples=150)
def test_each_table_of_a_file_can_be_had_and_none_is_misread(seed):
    check_file(seed)
