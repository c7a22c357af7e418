"""Arrays from files as people save them."""

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gpucg.store.arrays import open_array
from gpucg.store.tables import parse_table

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
        ("1,5\n2,25\n", {"columns": 2}, [[1, 5], [2, 25]]),
        ("a,b\n1,5\n2,25\n", {}, [[1, 5], [2, 25]]),
        ("a\n1,5\n2,25\n", {}, [[1.5], [2.25]]),
        ("1,5\n2\n", {}, [[1.5], [2]]),
        ("1,5\n2,-3\n", {}, [[1, 5], [2, -3]]),
        ("1,2,3\n", {}, [[1, 2, 3]]),
        ("sep=;\n1;2\n;\n3;NaN\n", {}, [[1, 2], [3, np.nan]]),
        ("1 \t 2\n3  4\n", {}, [[1, 2], [3, 4]]),
        ("−1.5,2\n", {}, [[-1.5, 2]]),
        ("–1.5,2e–1\n", {}, [[-1.5, 0.2]]),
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
        ("1.0,2,3\n4,,6\n", "line 2: column 2: the cell is empty"),
        ("1\t2\t3\n4\t\t6\n", "line 2: column 2: the cell is empty"),
        ("1\t\t3\n4\t\t6\n", "line 1: column 2: the cell is empty"),
        (",1.5,3\n4,5,6\n", "line 1: column 1: the cell is empty"),
        ("1.5,2.O\n3.5,4.0\n", "line 1: column 2: '2.O' is not a number"),
        ("n/a,2.5,3\n3.5,4,5\n", "line 1: column 1: 'n/a' is not a number"),
        ("a,b,c\nabout 1.5,2,3\n4,5,6\n", "line 2: column 1: 'about 1.5'"),
        ("a,b,c\n1.5,2,\n4,5,\n", "line 2: column 3: the cell is empty"),
        ("1.5,2\n3.5,#N/A\n", "line 2: column 2: '#N/A'"),
        ("1;2\n1.234,5;3\n", "line 2: column 1"),
        ("0,1\n0.5,1.5\n2.5,3.5\n", "line 1: .*column names"),
        ("only words\n", "no row of numbers"),
        ("# nothing\n", "no numbers"),
    ],
)
def test_refusals_name_the_line_and_the_cause(text, message):
    with pytest.raises(ValueError, match=message):
        parse_table(text)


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
