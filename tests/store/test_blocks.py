"""Files of several blocks, as instruments write them. Each gives its numbers, or a refusal with the way out."""

import itertools
import random
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gpucg
from gpucg.cli import main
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
@settings(max_examples=100)
def test_each_table_of_a_file_can_be_had_and_none_is_misread(seed):
    check_file(seed)


def rows_of(count, separator=",", start=0, slope=2):
    return [f"{t}{separator}{1 + slope * t}" for t in range(start, start + count)]


def read(texts, **how):
    return parse_table("\n".join(texts) + "\n", Reading(**how))


@pytest.mark.parametrize("count", [6, 400])
@pytest.mark.parametrize("between", [[""], ["# again"], ["", ""], ["t,y"]])
def test_a_curve_that_starts_again_is_another_table(between, count):
    lines = ["t,y", *rows_of(count), *between, *rows_of(count, slope=3)]
    with pytest.raises(ValueError, match=rf"2 tables: 1 at lines 2\.\.{count + 1} .*--table N"):
        read(lines)
    assert read(lines, table=2).values[-1].tolist() == [count - 1, 1 + 3 * (count - 1)]
    assert read(lines, lines=(1, len(lines))).values.shape == (2 * count, 2)
    with pytest.raises(ValueError, match="there is no table 3"):
        read(lines, table=3)


@pytest.mark.parametrize("count", [6, 400])
@pytest.mark.parametrize("between", [[""], ["# heater on at t = 6"], ["# 6,13", "# 6.5,14"]])
def test_a_curve_that_goes_on_is_one_table(between, count):
    found = read([*rows_of(count, ", "), *between, *rows_of(count, ", ", count)])
    assert found.values[:, 0].tolist() == list(range(2 * count))
    assert (f"left out line{'s' * (len(between) > 1)} {count + 1}" in found.describe()) == any(between)


@pytest.mark.parametrize("count", [3, 400])
def test_a_header_of_numbers_that_comes_again_begins_another_table(count):
    plate = ["well,0,10,20", *(f"A{k},{k}.5,2.5,1.5" for k in range(count))]
    with pytest.raises(ValueError, match="2 tables"):
        read(plate + plate)
    assert read(plate + plate, table=2).names == ["0", "10", "20"]


@pytest.mark.parametrize("place", [1, 200, 400])
def test_a_ragged_row_is_never_passed_over(place):
    lines = [f"{k},2,3" for k in range(400)]
    lines.insert(place, "7,8")
    with pytest.raises(ValueError, match=rf"line {place + 1}: it has 2 values.*--lines A\.\.B"):
        read(lines)
    assert len(read(lines, lines=(1, place)).values) == place


@pytest.mark.parametrize("label", ["Sample #{}", "Plate 2 #{}", "# {}", "a # b {}", "line\nbreak {}"])
@pytest.mark.parametrize("separator", [",", "\t", ";"])
def test_labels_keep_their_signs(label, separator):
    labels = [label.format(k) for k in range(4)]
    quote = '"' * (label[0] == "#" or "\n" in label)
    rows = [separator.join([f"{quote}{each}{quote}", "1.5", "2 # checked"]) for each in labels]
    found = read([separator.join(["Well #", "a", "b"]), *rows])
    assert (found.labels, found.names, found.values.tolist()) == (labels, ["a", "b"], [[1.5, 2]] * 4)


@pytest.mark.parametrize("parameters", [2, 4, 9])
def test_certified_values_above_a_short_table_are_settings(parameters):
    lines = [
        "File Format:   ASCII",
        "     Starting Values   (lines 41 to 42)",
        "Data:   1 Response  (y)",
        "  6 Observations",
    ]
    lines += [
        f"    {parameters} Parameters (b1 and b2)",
        "",
        "      Start 1     Start 2     Parameter     Standard Deviation",
    ]
    lines += [f"  b{k} =   1     100     2.1380940889E+02  1.2354515176E+01" for k in range(parameters)]
    lines += ["", "Degrees of Freedom:     4", "", "Data:   y      x", *rows_of(6, "     ")]
    found = read(lines)
    assert (found.names, found.values.shape) == (["y", "x"], (6, 2))


def fitted(lines, t, spec=""):
    Path("y.txt").write_text("\n".join(lines))
    return gpucg.fit("a + b*t", t, f"y.txt{spec}", [1, 1], backend="numpy")


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("lines", "column"),
    [
        (rows_of(3, " "), "1"),
        (["angle,a,b", *(f"{t},{1 + 2 * t},{1 + 2 * t}" for t in range(9))], "angle"),
        (["Elapsed,a,b", *(f"0:00:0{t},{1 + 2 * t},{1 + 2 * t}" for t in range(9))], "Elapsed"),
    ],
)
def test_an_orientation_in_doubt_is_asked_about(lines, column, scratch):
    with pytest.raises(ValueError, match=f"may run down .* --t {column},"):
        fitted(lines, None)
    np.testing.assert_allclose(np.atleast_2d(fitted(lines, column).x)[-1], [1, 2], atol=1e-6)


@pytest.mark.parametrize(("t", "spec"), [("f", ":z"), ("f", ""), ("y.txt:f", ":table=2"), ("1", ":lines=33..")])
def test_t_comes_from_the_table_that_y_does(t, spec, scratch):
    lines = ["time\tvolts", *rows_of(30, "\t", slope=5), "f\tz", *(f"{t},5\t{2 + 2 * t},0" for t in range(100, 140))]
    found = fitted(lines, t, spec)
    assert np.ravel(found.dof).tolist() == [38]
    np.testing.assert_allclose(np.ravel(found.x), [1, 2], atol=1e-5)


def test_a_column_that_is_t_is_no_fit_when_the_table_is_transposed(scratch):
    found = fitted(["t,a,b", *(f"{t},{1 + 2 * t},{3 - t}" for t in range(5))], "1", ":transpose")
    np.testing.assert_allclose(found.x, [[1, 2], [3, -1]], atol=1e-6)


def test_settings_beside_the_samples_and_padding_with_zeros_cost_no_point(scratch):
    beside = ["Record Length,60", "Source,CH2", ",", "Units,V\0\0\0\0", *[","] * 56]
    found = fitted([f"{left},,{row}," for left, row in zip(beside, rows_of(60), strict=True)], "4")
    assert np.ravel(found.dof).tolist() == [58]
    np.testing.assert_allclose(np.ravel(found.x), [1, 2], atol=1e-6)


def test_the_flags_pick_a_table_of_a_text_or_a_sheet(scratch, capsys):
    rows = [["t", "y"], *([t, 1 + 2 * t] for t in range(5)), ["t", "y"], *([t, 4 - t] for t in range(5))]
    Path("y.csv").write_text("\n".join(",".join(map(str, row)) for row in rows))
    pd.DataFrame(rows).to_excel("y.xlsx", header=False, index=False)
    for name, flags in itertools.product(
        ("y.csv", "y.xlsx"), ("", "--table 2", "--lines 8..12", "--lines 0..", "--table x")
    ):
        with pytest.raises(SystemExit) as ended:
            main(f"fit a+b*t --y {name} --p0 a=1,b=1 --backend numpy -o f.h5 --overwrite {flags}".split())
        said = capsys.readouterr().err
        if flags in ("--table 2", "--lines 8..12"):
            with gpucg.load("f.h5") as found:
                np.testing.assert_allclose(np.ravel(found.x), [4, -1], atol=1e-6)
        else:
            assert ended.value.code == 2
            assert (f"{flags[2:7]} takes" if flags else "--table N") in said


@pytest.mark.parametrize("rows", [["ctl,1", "trt,3", "ctl,1", "trt,6", "ctl,2"], ["A,1,2", "B,3,4", "A,1,2", "C,5,6"]])
def test_a_row_that_comes_twice_is_data(rows):
    assert read(rows).labels == [row.partition(",")[0] for row in rows]


@pytest.mark.parametrize(
    ("texts", "how", "message"),
    [
        (["cond,a,b", *(f"T={k},1,2" for k in range(4)), "", "slope,offset", "1.5,2", "3.5,4"], {}, "2 tables"),
        (["a,b", *rows_of(3), "b,a", *rows_of(3)], {"lines": (1, 8)}, "2 tables"),
        ([*(f"{k} 2 3" for k in range(11)), "# x", "7 8"], {}, "line 13: it has 2 values"),
        (["1,2 # a; 3", "3,4 # b; 4", "5,6 # c; 5"], {}, "the commas could"),
    ],
)
def test_what_may_be_data_is_not_passed_over(texts, how, message):
    with pytest.raises(ValueError, match=message):
        read(texts, **how)


@pytest.mark.parametrize(
    "times",
    [
        ["0 s", "30 s", "1 min", "1 min 30 s"],
        ["2026-01-05 23:59:00", "2026-01-05 23:59:30", "2026-01-06 00:00:00", "2026-01-06T00:00:30"],
        ["23:59:00", "23:59:30", "0:00:00", "0:00:30"],
    ],
)
def test_times_in_words_are_seconds(times, scratch):
    along = fitted([",".join(["well", *times]), "A1,1.5,61.5,121.5,181.5"], None)
    down = fitted(["time,A1", *(f"{time},{1.5 + 60 * k}" for k, time in enumerate(times))], None)
    np.testing.assert_allclose([along.params["b"], down.params["b"]], 2, rtol=1e-5)


def test_times_that_could_be_read_in_two_ways_are_not_replaced_by_a_count(scratch):
    times = ["00:00", "00:30", "01:00", "01:30"]
    for texts in (["time,A1", *(f"{time},1.5" for time in times)], [",".join(["well", *times]), "A1,1,2,3,5"]):
        with pytest.raises(ValueError, match="--t "):
            fitted(texts, None)


def test_a_row_of_times_is_t_before_the_cycles(scratch):
    found = fitted(["Cycle Nr.,1,2,3", "Time [s],0,0.5,1", "A1,1,2,3", "A2,1,3,5"], None)
    np.testing.assert_allclose(found.x, [[1, 2], [1, 4]], atol=1e-6)


def test_a_bad_first_row_a_count_and_an_overflowing_column_are_left_out_by_name():
    assert read(["time,y", "0,OVER", *rows_of(4)], lines=(3, 9)).names == ["time", "y"]
    assert "left out line 1" in read(["40", *rows_of(40, " ")]).describe()
    found = read(["time,A1,A2", *(f"{t},OVER,2.5" for t in range(5))])
    assert (found.labels, "left out column 'A1'" in found.describe()) == (None, True)


@pytest.mark.parametrize("heading", ["NA", "#DIV/0!", "\N{FULLWIDTH DIGIT ZERO}"])
def test_a_spoilt_first_heading_does_not_turn_its_points_into_labels(heading):
    with pytest.raises(ValueError, match=r"line 1: column 2: .* is not a number"):
        read([f"well,{heading},10,20,30", "A1,4.5,2.5,1.5,0.5", "A2,5.5,3.5,2.5,0.5"], of_fits=True)
