"""Arrays from files as people save them."""

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gpucg.store import tables
from gpucg.store.arrays import read_file
from gpucg.store.reading import Reading

NAN = np.nan
ROWS = [[10, 20, 30], [4, 5, 6]]


def parse_table(text, **how):
    return tables.parse_table(text, Reading(**how)).values


def open_array(spec):
    return read_file(spec).values


TABLE = np.array([[1.5, -2.25, 300.0], [0.125, 4.0, -6.5e-7]])


@given(
    st.sampled_from([",", ", ", ";", "\t", " ", "   ", "|"]),
    st.booleans(),
    st.sampled_from(["{}", "{:.6E}", "{:.6E} D", '"{}"']),
    st.sampled_from(["", "Messwerte für Lauf 7\n\n", "# note, 1 2 3\n", "Run 12, 2024-03-01\n"]),
    st.sampled_from([(), ("a", "b", "c"), ("x1", "x2", "Größe")]),
    st.booleans(),
    st.sampled_from(["\n", "\r\n", "\r", "\n\n", " # why\n"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
)
@settings(max_examples=500)
def test_every_spelling_gives_the_same_table(
    tmp_path_factory, separator, comma, style, title, header, trailing, end, encoding
):
    def cell(value):
        text = style.removesuffix(" D").format(value).replace("E", style[-1] if "D" in style else "E")
        return text.replace(".", ",") if comma and ("," not in separator or '"' in style) else text

    rows = [*([header] if header else []), *([cell(value) for value in row] for row in TABLE)]
    path = tmp_path_factory.getbasetemp() / "table.txt"
    path.write_bytes(
        (title + "".join(separator.join(row) + separator * trailing + end for row in rows)).encode(encoding)
    )
    np.testing.assert_array_equal(open_array(str(path)), TABLE)


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("1,5\n2,25\n", {"decimal": ","}, [[1.5], [2.25]]),
        ("1,5\n2,25\n", {"width": 2}, [[1, 5], [2, 25]]),
        ("a,b\n1,5\n2,25\n", {}, [[1, 5], [2, 25]]),
        ("a\n1,5\n2,25\n", {}, [[1.5], [2.25]]),
        ("1,5\n2\n", {}, [[1.5], [2]]),
        ("1,5\n2,-3\n", {}, [[1, 5], [2, -3]]),
        ("1,2,3\n", {}, [[1, 2, 3]]),
        ("sep=;\n1;2\n;\n3;NaN\n", {}, [[1, 2], [3, np.nan]]),
        ("1 \t 2\n3  4\n", {}, [[1, 2], [3, 4]]),
        ("−1.5,2\n", {}, [[-1.5, 2]]),
        ("–1.5,2e–1\n", {}, [[-1.5, 0.2]]),
        ("1.0,2,3\n4,,6\n", {}, [[1, 2, 3], [4, NAN, 6]]),
        ("1\t2\t3\n4\t\t6\n", {}, [[1, 2, 3], [4, NAN, 6]]),
        ("1\t\t3\n4\t\t6\n", {}, [[1, NAN, 3], [4, NAN, 6]]),
        (",1.5,3\n4,5,6\n", {}, [[NAN, 1.5, 3], [4, 5, 6]]),
        ("n/a,2.5,3\n3.5,4,5\n", {}, [[NAN, 2.5, 3], [3.5, 4, 5]]),
        ("a,b,c\n1.5,2,\n4,5,\n", {}, [[1.5, 2, NAN], [4, 5, NAN]]),
        ("a,b,c\nNA,N/A,1\n#N/A,null,\n", {}, [[NAN, NAN, 1], [NAN, NAN, NAN]]),
        ("1.5,2\n3.5,#N/A\n", {}, [[1.5, 2], [3.5, NAN]]),
        ('a\n1.5\n""\n2\n', {}, [[1.5], [NAN], [2]]),
        ("1;2\n1.234,5;3\n", {}, [[1, 2], [1234.5, 3]]),
        ("1.234;2\n3;4\n", {}, [[1.234, 2], [3, 4]]),
        ("1,234;2\n3;4\n", {}, [[1.234, 2], [3, 4]]),
        ("1.234\t2\n3\t4\n", {}, [[1.234, 2], [3, 4]]),
        ("1 234,5;2\n3;4\n", {}, [[1234.5, 2], [3, 4]]),
        ('"1,010.0",5%,–3\n4,5,6\n', {}, [[1010, 0.05, -3], [4, 5, 6]]),
        ("1,234\t5\n2,500\t6\n", {"decimal": "."}, [[1234, 5], [2500, 6]]),
        ("0,1,2\n10.0,20.0,30.0\n4.0,5.0,6.0\n", {"header": True}, ROWS),
        ("0,1,2\n10.0,20.0,30.0\n", {"header": False}, [[0, 1, 2], ROWS[0]]),
        ("0,1,2\n10,20,30\n", {}, [[0, 1, 2], ROWS[0]]),
        ("1D1,10,20,30\n1E2,4,5,6\n", {"labels": "1"}, ROWS),
        ("1D1,2\n1E2,4\n", {"labels": "none"}, [[10, 2], [100, 4]]),
        ("a,b,c\n,2.5,3\n,5,6\n", {}, [[NAN, 2.5, 3], [NAN, 5, 6]]),
        ("well,a,b,c\n,-,-,-\nA1,10,20,30\nB2,4,5,6\n", {}, ROWS),
        ("1,528\n", {}, [[1, 528]]),
        ("Gain 2\ntime (s)\n-1\n", {}, [[-1]]),
        ("My run, day 3\na\n0,5\n", {}, [[0.5]]),
        ("Results\n0 -675,55\n1 -488,747\n", {}, [[0, -675.55], [1, -488.747]]),
        ("a, b\n1.155, -25.808\n", {}, [[1.155, -25.808]]),
        ("Time,Control,,Treated,\n10,20,30,1,2\n4,5,6,1,2", {"columns": "Time..3"}, ROWS),
        ("t,A\n0,1.5\n1,2\n2,#WERT!\n\nTemperature,25\n", {}, [[0, 1.5], [1, 2], [2, NAN]]),
        ("Run one\n10 20 30\n4 5 6\n", {}, ROWS),
        ("Results\n0 5\n1 6\n2 7\n", {}, [[0, 5], [1, 6], [2, 7]]),
        ("Gain,2\n10,20,30\n4,5,6\nChecksum,77\n", {}, ROWS),
        ("a,b,c,d\n30,x,10,20\n6,y,4,5\n", {"columns": "C..,1"}, ROWS),
        ("# t a b c\n0 10 20 30\n1 4 5 6\n", {"columns": "a..c"}, ROWS),
        ("time,a,b,c\n[s],[mV],[mV],[mV]\n0,10,20,30\n1,4,5,6\n", {"columns": "a,b,c"}, ROWS),
    ],
)
def test_what_settles_a_reading(text, options, expected):
    np.testing.assert_array_equal(parse_table(text, **options), expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,5\n2,25\n", "line 1: the commas could"),
        ("1,234\t5\n2,500\t6\n", "line 1: .*thousands or decimals"),
        ("a,b\n1.0,2\n\n3.0\n", "line 4: it has 1 values, but line 2 has 2"),
        ("1.5,2.O\n3.5,4.0\n", "line 1: column 2: '2.O' is not a number"),
        ("a,b,c\nabout 1.5,2,3\n4,5,6\n", "line 2: column 1: 'about 1.5'"),
        ("0,1,2\n10.0,20.0,30.0\n4.0,5.0,6.0\n", "line 1: .*--header or --no-header"),
        (",400,500,600\n0.1,1,2,3\n0.3,4,5,6\n", "line 1: .*--header or --no-header"),
        ("1D1,10,20\n1E2,4,5\n", "line 1: 1D1 could be a well .*--labels"),
        ("id,a,b,c\nA1,10,20,30\nB2,4,5\n", "line 3: it has 3 values"),
        ("a,b\n1,2\n3,4\nc,d\n5,6\n", "line 5: .*1 at lines 2..3 .*2 at lines 5..5 .*--table N"),
        ("t,a,b\n1.5,2,3\n5,OVER,OVER\n", "line 3: column 2: 'OVER' is not a number"),
        ("id,a,b\nA1,2,3\nA2,4,5\nA3,OVER,OVER\n", "line 4: column 2: 'OVER' is not a number"),
        ("1.5,2\n3,4\n5,OVER\n", "line 3: column 2: 'OVER' is not a number"),
        ("a,b\n1,12 mV\n2,13 mV\n", "line 2: column 2: '12 mV' is not a number"),
        ("0,1\n0.5,1.5\n2.5,3.5\n", "line 1: .*column names"),
        ("only words\n", "no row of numbers"),
        ("# nothing\n", "no numbers"),
    ],
)
def test_refusals_name_the_line_and_the_cause(text, message):
    with pytest.raises(ValueError, match=message):
        parse_table(text)


LABS = {
    "pandas": (",a,b,c\n0,10,20,30\n1,4,5,6", "abc", ["0", "1"]),
    "write.csv": ('"","V1","V2","V3"\n"1",10,20,30\n"2",4,5,6', ["V1", "V2", "V3"], ["1", "2"]),
    "write.csv2": ('"";"a";"b";"c"\n"1";10,0;20;30\n"2";4;5;6', "abc", ["1", "2"]),
    "write.table": ('"V1" "V2" "V3"\n"7" 10 20 30\n"2" 4 5 6', ["V1", "V2", "V3"], ["7", "2"]),
    "write.table, unquoted": ("a\tb\tc\n1\t10\t20\t30\n2\t4\t5\t6", "abc", ["1", "2"]),
    "a plate": ("well,a,b,c\n1D1,10,20,30\n1E2,4,5,6", "abc", ["1D1", "1E2"]),
    "pandas, from an array": (",0,1,2\n0,10,20,30\n1,4,5,6", "012", ["0", "1"]),
    "pandas, twice": (",Unnamed: 0,a,b,c\n0,x,10,20,30\n1,y,4,5,6", "abc", ["0 x", "1 y"]),
    "ids": ("id,a,b,c\nA1,10,20,30\nNA,4,5,6", "abc", ["A1", "NA"]),
    "no header": ("Sample 1,10,20,30\nSample 2,4,5,6", None, ["Sample 1", "Sample 2"]),
    "times": ("well;0;2,5;5\nA1;10,0;20;30\nB2;4;5;6", ["0", "2,5", "5"], ["A1", "B2"]),
    "dates": ("day,a,b,c\n2024-03-01,10,20,30\n2024-03-02,4,5,6", "abc", ["2024-03-01", "2024-03-02"]),
    "odd text": ('id,a,b,c\n"=1+1, #2",10,20,30\n"say ""x""",4,5,6', "abc", ["=1+1, #2", 'say "x"']),
    "an instrument": ("Exposure,0.5\nGain,2\n\na,b,c\n10,20,30\n4,5,6\nEnd of data", "abc", None),
    "the same, padded": ("Exposure,0.5,\nGain,2,\n,,\na,b,c\n10,20,30\n4,5,6\nEnd of data,,", "abc", None),
    "and labelled": ("Gain,2,,\n,,,\nid,a,b,c\nA1,10,20,30\nB2,4,5,6\nTotal,14,25,36\nEnd,,,", "abc", ["A1", "B2"]),
    "R, numbered columns": ('"0" "10" "20"\n"1" 10 20 30\n"2" 4 5 6', ["0", "10", "20"], ["1", "2"]),
    "a wide setting": ("Filter,,600,nm\nGain,,25,\nwell,0,1,2\nA1,10,20,30\nB2,4,5,6", "012", ["A1", "B2"]),
    "a comment in one row": ("a\tb\tc\tComment\n10\t20\t30\tfirst run\n4\t5\t6", "abc", None),
    "a margin": ("Title,,,,\n,,a,b,c\n,,10,20,30\n,,4,5,6", "abc", None),
}


@pytest.mark.parametrize("name", LABS)
def test_tables_as_labs_save_them(name):
    text, names, labels = LABS[name]
    found = tables.parse_table(text, Reading())
    assert (found.values.tolist(), found.names, found.labels) == (ROWS, names and list(names), labels)


@given(
    st.sampled_from([",", ";", "\t", " "]),
    st.sampled_from(["", "index", "text", "quoted"]),
    st.sampled_from(["", "Gain{0}2\n\n", "# note\n" * 30]),
    st.sampled_from(["", "\nEnd of data\n", "Total{0}1{0}2{0}3\n"]),
    st.sampled_from(["7", "NA", "5%", "1D1"]),
    st.booleans(),
)
def test_a_long_table_is_read_as_a_short_one_is(separator, labels, preamble, footer, cell, comma):
    side = {"": None, "index": "{}", "text": "A{}", "quoted": '"s {}"'}[labels]
    rows = [([side.format(k)] if side else []) + [f"{k}.5", "-2e-3", cell if k == 450 else "1"] for k in range(500)]
    lines = [separator.join(row) for row in [['""'] * bool(side) + ["a", "b", "c"], *rows]]
    text = preamble.format(separator) + "\n".join(lines) + "\n" + footer.format(separator)
    found = tables.parse_table(text.replace(".", ",") if comma and separator != "," else text, Reading())
    expected = np.column_stack([np.arange(500) + 0.5, np.full(500, -2e-3), np.ones(500)])
    expected[450, 2] = {"7": 7, "NA": NAN, "5%": 0.05, "1D1": 10}[cell]
    np.testing.assert_array_equal(found.values, expected)
    assert (found.names, found.labels) == (["a", "b", "c"], side and [side.format(k).strip('"') for k in range(500)])


@settings(max_examples=1500)
@given(st.text('0123456789,,..;\t \n\n"#-+eDxn|%\x0c\x85٣', max_size=30) | st.text(max_size=20))
def test_fuzz_finds_only_clean_refusals(text):
    try:
        table = parse_table(text)
    except ValueError as error:
        assert str(error).startswith(("line ", "it holds no numbers"))
    else:
        assert (table.ndim, table.dtype, table.size > 0) == (2, np.float64, True)


def test_binary_files_stay_on_disk(tmp_path):
    np.save(tmp_path / "a.npy", TABLE)
    np.savez(tmp_path / "a.npz", other=[1], Starts=np.asfortranarray(TABLE))
    np.savez_compressed(tmp_path / "packed.npz", TABLE)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["group/starts"] = TABLE
    for spec, kind in (
        ("a.npy", np.memmap),
        ("a.npz:starts", np.memmap),
        ("packed.npz", np.ndarray),
        ("a.h5:/Group/starts", h5py.Dataset),
        ("a.h5", h5py.Dataset),
    ):
        array = open_array(f"{tmp_path}/{spec}")
        assert type(array) is kind
        np.testing.assert_array_equal(array[:], TABLE)
    np.save(tmp_path / "objects.npy", np.array([{}]))
    (tmp_path / "short.npy").write_bytes((tmp_path / "a.npy").read_bytes()[:-9])
    for spec, message in (
        ("a.npz", "name one"),
        ("a.h5:/group/start", "did you mean"),
        ("objects.npy", "objects.npy"),
        ("short.npy", "short.npy"),
    ):
        with pytest.raises(ValueError, match=message):
            open_array(f"{tmp_path}/{spec}")
