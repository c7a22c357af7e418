"""The same table in every format, and what the command line makes of it."""

import bz2
import csv
import datetime
import gzip
import json
import sys
from pathlib import Path

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
import tifffile

import gpucg
from gpucg.cli import main
from gpucg.store.arrays import read_file

ROWS = [[10, 20, 30], [4, 0, 6.5]]
FRAME = pd.DataFrame(ROWS, index=["A1", "=B2"], columns=["a", "b", "c"])
T = np.arange(5.0)
PLATE = pd.DataFrame({"A1": 3 * np.exp(-T), "=B2": 5 * np.exp(-T / 2), "C3": 7 * np.exp(-T / 4)})
FIT = "fit a*exp(-k*t) --p0 a=1,k=1 --backend numpy -o f.h5 --overwrite"


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def run(capsys):
    def run(line, code=0):
        with pytest.raises(SystemExit) as ended:
            main(line.split())
        out, errors = capsys.readouterr()
        assert ended.value.code == code, errors
        assert not code or errors.count("\n") == 1
        return json.loads(out) if "--json" in line else errors

    return run


def workbook(name, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(name)


def test_every_format_gives_the_same_numbers():
    FRAME.to_csv("t.csv.gz")
    FRAME.to_parquet("t.parquet")
    Path("t.bz2").write_bytes(bz2.compress(FRAME.to_csv().encode("utf-16")))
    FRAME.set_axis(["A1", "B2"]).to_excel("t.xlsx", startrow=2, startcol=1)
    for name in ("t.csv.gz", "t.parquet", "t.bz2", "t.xlsx"):
        found = read_file(name)
        assert (found.values.tolist(), found.names, found.labels[0]) == (ROWS, ["a", "b", "c"], "A1")
        turned = read_file(f"{name}:c,a:transpose")
        assert (turned.values.tolist(), turned.labels) == ([[30, 6.5], [10, 4]], ["c", "a"])
    scipy.io.savemat("t.mat", {"y": ROWS, "note": "text"}, do_compression=True)
    with h5py.File("new.mat", "w", userblock_size=512) as file:
        file["y"] = np.transpose(ROWS)
    with open("new.mat", "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    tifffile.imwrite("t.tif", np.array(ROWS), compression="zlib")
    for name in ("t.mat", "t.mat:y", "new.mat", "t.tif"):
        assert read_file(name).values.tolist() == ROWS
    assert read_file("t.mat:y:2..").values.tolist() == [row[1:] for row in ROWS]


def test_sheets_are_chosen_and_their_cells_keep_their_kinds():
    rows = [["day", "a", "b"], [datetime.date(2024, 3, 1), 0, "#N/A"], [datetime.date(2024, 3, 2), "1,010.5", None]]
    workbook("t.xlsx", Notes=[["words only"]], Run=rows, Blank=ROWS)
    with pytest.raises(ValueError, match="holds Run, Blank; name one, as in --sheet Run"):
        read_file("t.xlsx")
    found = read_file("t.xlsx:run")
    np.testing.assert_array_equal(found.values, [[0, np.nan], [1010.5, np.nan]])
    assert found.labels == ["2024-03-01", "2024-03-02"]
    assert read_file("t.xlsx:sheet=Run:a").values.tolist() == [[0], [1010.5]]
    workbook("t.xlsx", Run=[[1, 2], [3, "=A2+1"]])
    with pytest.raises(ValueError, match="line 2: a formula has no stored value"):
        read_file("t.xlsx")


def test_what_unpacks_past_the_limit_is_refused(monkeypatch):
    zeros = np.zeros((1000, 300))
    Path("t.gz").write_bytes(gzip.compress(b"0,0,0\n" * 10**6))
    Path("lying.gz").write_bytes(Path("t.gz").read_bytes() + gzip.compress(b"0,0,0\n"))
    workbook("t.xlsx", Run=[["x" * 30_000 + str(k)] for k in range(50)])
    pd.DataFrame(zeros.reshape(-1, 3), columns=list("abc")).to_parquet("t.parquet")
    scipy.io.savemat("t.mat", {"y": zeros}, do_compression=True)
    tifffile.imwrite("t.tif", zeros, compression="zlib")
    tifffile.imwrite("plain.tif", zeros)
    monkeypatch.setenv("GPUCG_UNPACK_LIMIT", "1e6")
    for name in ("t.gz", "lying.gz", "t.xlsx", "t.parquet", "t.mat", "t.tif"):
        with pytest.raises(ValueError, match=f"{name}: it unpacks to more than the limit of 1 MB"):
            read_file(name)
    assert isinstance(read_file("plain.tif").values, np.memmap)


def test_damage_and_a_missing_library_are_named(run, monkeypatch):
    FRAME.to_csv("t.csv.gz")
    FRAME.to_parquet("t.parquet")
    workbook("t.xlsx", Run=ROWS)
    scipy.io.savemat("t.mat", {"y": np.arange(99.0)})
    tifffile.imwrite("t.tif", np.ones((5, 9, 9)))
    for name in ("t.csv.gz", "t.parquet", "t.xlsx", "t.mat", "t.tif"):
        Path(f"cut-{name}").write_bytes(Path(name).read_bytes()[: Path(name).stat().st_size // 2])
        assert f"cut-{name}: " in run(f"{FIT} --y cut-{name}", code=2)
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    assert 'pip install ".[tables]"' in run(f"{FIT} --y t.xlsx", code=2)


@pytest.mark.parametrize(
    "flags",
    [
        "--y columns.csv --t time",
        "--y columns.csv --t columns.csv:time",
        "--y columns.csv --t time --columns A1..",
        "--y columns.csv:2..4:transpose --t 0,1,2,3,4",
        "--y columns.csv --labels time --transpose",
        "--y rows.csv",
        "--y rows.parquet --t 0,1,2,3,4",
        "--y book.xlsx --sheet Run --t time",
    ],
)
def test_fits_come_out_beside_their_labels(run, flags):
    gappy = PLATE.mask(np.eye(5, 3, dtype=bool))
    gappy.rename_axis("time").to_csv("columns.csv")
    gappy.T.rename_axis("well").to_csv("rows.csv", na_rep="NA")
    gappy.T.rename(columns=str).to_parquet("rows.parquet")
    workbook(
        "book.xlsx",
        Other=ROWS,
        Run=[["time", "A1", "B2", "C3"], *gappy.reset_index().replace({np.nan: None}).values.tolist()],
    )
    assert "3 missing values are NaN" in run(f"{FIT} {flags}")
    run("show f.h5 --csv f.csv")
    rows = list(csv.DictReader(Path("f.csv").read_text().splitlines()))
    assert [row["label"] for row in rows] == ["A1", "B2" if "xlsx" in flags else "'=B2", "C3"]
    np.testing.assert_allclose([[float(row[name]) for name in "ak"] for row in rows], [[3, 1], [5, 0.5], [7, 0.25]])


LINES = "1.5,2.5,3.5,4.5", "2.5,4.5,6.5,8.5"


@pytest.mark.parametrize(
    ("text", "flags", "labels"),
    [
        ("strain,0,10,20,30\nwt,{}\nko,{}", "", ["wt", "ko"]),
        ("0,10,20,30\n{}\n{}", "--header", None),
        ('"0","10","20","30"\n{}\n{}', "", None),
        ("# 0,10,20,30\n{}\n{}", "", None),
        (",0,10,20,30\n#1,{}\n% inhibition,{}", "", ["#1", "% inhibition"]),
        (",,0,10,20,30\nwt,1,{}\nwt,2,{}", "", ["wt 1", "wt 2"]),
        ("well,conc,0,10,20,30\nA1,5,{}\nA2,7,{}", "", ["A1 5", "A2 7"]),
        ("conc,0,10,20,30\n5,{}\n7,{}", "", ["5", "7"]),
        ("well,0 s,10 s,20 s,30 s\nA1,{}\nStd,{}", "", ["A1", "Std"]),
        ("well,X0,X10,X20,X30\nA1,{}\nTotal,{}", "--labels 1", ["A1", "Total"]),
        ("well,0:00:00,0:00:10,0:00:20,0:00:30\nA1,{}\nA2,{}", "", ["A1", "A2"]),
        ("Cycle,1,2,3,4\nSeconds,0,10,20,30\nA1,{}\nA2,{}", "--t Seconds", ["A1", "A2"]),
        ("time,A,B\n0,1.5,2.5\n10,2.5,4.5\n20,3.5,6.5\n30,4.5,8.5\n\nTemperature,25,", "", ["A", "B"]),
        ("Time,A,B\n0:00:00,1.5,2.5\n0:00:10,2.5,4.5\n0:00:20,3.5,6.5\n0:00:30,4.5,8.5", "--t Time", ["A", "B"]),
        ("0 1.5 2.5\n10 2.5 4.5\n20 3.5 6.5\n30 4.5 8.5", "--t 1", None),
    ],
)
def test_times_are_found_and_no_sample_is_lost(run, text, flags, labels):
    Path("y.csv").write_text(text.format(*LINES))
    run(f"fit a+b*t --y y.csv --p0 a=1,b=1 --backend numpy -o f.h5 {flags}")
    with gpucg.load("f.h5") as found:
        np.testing.assert_allclose(found.x, [[1.5, 0.1], [2.5, 0.2]], rtol=1e-5)
        assert found.labels == labels


@pytest.mark.parametrize(
    ("text", "said", "code"),
    [
        ("0,10,20,30\n{}\n{}", "--header or --no-header", 2),
        ("{}\n,,,\n#1,2,3,4\n{}", "left out lines 2–3", 0),
        ("{}\n{}", "no t was given", 0),
        (",0,10,20,30\nx,,,,\ny,{}\nz,,,,", "3 rows × 4 columns", 0),
        ("t;A\n0;900\n10;1.900\n20;2.900", "--decimal , if they mark thousands", 0),
    ],
)
def test_what_is_in_doubt_is_said(run, text, said, code):
    Path("y.csv").write_text(text.format(*LINES))
    assert said in run("fit a+b*t --y y.csv --p0 a=1,b=1 --backend numpy", code)


def test_an_export_does_not_replace_the_data_that_were_fitted(run):
    PLATE.rename_axis("time").to_csv("plate.csv")
    before = Path("plate.csv").read_bytes()
    run(f"{FIT} --y plate.csv")
    assert "--overwrite" in run("show f.h5 --csv plate.csv", code=2)
    assert Path("plate.csv").read_bytes() == before
    run("show f.h5 --csv plate.csv --overwrite")
    run("show f.h5 --csv plate.csv")


def test_files_serve_python_too():
    PLATE.rename_axis("time").to_csv("plate.csv")
    found = gpucg.fit("a*exp(-k*t)", "time", "plate.csv", [1, 1], backend="numpy")
    assert (found.labels, found.params["a"].round(6).tolist()) == (list(PLATE), [3, 5, 7])
    assert gpucg.fit("a*exp(-k*t)", "index", PLATE.reset_index(), [1, 1], backend="numpy").labels == list(PLATE)
    movie = np.exp(-T[:, None, None] / 2) * (1 + np.arange(25.0).reshape(5, 5))
    tifffile.imwrite("movie.tif", movie)
    np.testing.assert_allclose(gpucg.fit("a*exp(-t/2)", T, "movie.tif", [1], backend="numpy").params["a"], movie[0])


def test_starts_and_data_keep_their_labels(run):
    FRAME.to_csv("t.csv")
    said = run("solve sum((x-y)^2) --x0 0,0,0 --data y=t.csv -o run.h5")
    assert "read t.csv: 2 rows × 3 columns; the header is line 1; the labels are column 1" in said
    run("show run.h5 --csv run.csv")
    rows = list(csv.DictReader(Path("run.csv").read_text().splitlines()))
    assert [(row["label"], round(float(row["x2"]), 6)) for row in rows] == [("A1", 30), ("'=B2", 6.5)]
    assert run("solve sum(x^2) --x0 t.csv --columns a,c --maxiter 0 --json")["best"]["label"] == "=B2"
    assert "did you mean" in run("solve sum(x^2) --x0 t.csv --columns aa,c", code=2)
    assert "(read t.csv: 2 rows" in run("solve rastrigin -n 5 --x0 t.csv", code=2)
