"""Fits from and to files."""

import csv
import itertools
import json
import os
import re
import shutil
import subprocess
import sys
import time
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, environment, python
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

import gpucg
from gpucg.cli import main
from gpucg.store.flat import Flat
from gpucg.sweeps import cluster

T = np.linspace(0, 6, 40)
MODEL, P0 = "height*exp(-rate*t) + floor", {"height": 100, "rate": 1, "floor": 5}
COLUMNS = ("x", "stderr", "covariance", "chi2", "dof", "status", "nfev")


def movie(*fits):
    return np.random.default_rng(0).poisson(200 * np.exp(-0.8 * T) + 9, (*fits, len(T))).astype(np.uint16)


def assert_same(a, b):
    for name in COLUMNS:
        np.testing.assert_array_equal(getattr(a, name), getattr(b, name), err_msg=name)
    assert (a.names, a.shape, a.message) == (b.names, b.shape, b.message)


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))

    def run(line, *more, code=0):
        with pytest.raises(SystemExit) as ended:
            main([*line.split(), *more])
        out, errors = capsys.readouterr()
        assert ended.value.code == code, errors
        return out + re.sub("note: read .*\n", "", errors)

    return run


@given(st.lists(st.integers(1, 4), max_size=4), st.integers(0, 300), st.integers(0, 300))
def test_any_stretch_of_any_grid(shape, start, count):
    array = np.arange(2 * np.prod(shape, dtype=int)).reshape(2, *shape)
    moved = np.moveaxis(array, 0, -1)
    np.testing.assert_array_equal(
        Flat(moved, len(shape))[start : start + count], moved.reshape(-1, 2)[start : start + count]
    )


def test_every_source_gives_the_same_bits(tmp_path):
    y = movie(7, 11)
    np.save(tmp_path / "y.npy", np.moveaxis(y, -1, 0))
    whole = gpucg.fit(MODEL, T, y, P0, loss="poisson")
    with h5py.File(tmp_path / "y.h5", "w") as file:
        sources = np.moveaxis(np.load(tmp_path / "y.npy", mmap_mode="r"), 0, -1), file.create_dataset("y", data=y)
        for source in sources:
            options = {"loss": "poisson", "chunk": 13, "out": tmp_path / "fits.h5", "overwrite": True}
            with gpucg.fit(MODEL, T, source, P0, **options) as found:
                assert_same(found, whole)
    with gpucg.load(tmp_path / "fits.h5") as stored:
        assert_same(stored, whole)
    with pytest.raises(ValueError, match="closed"):
        _ = stored.x
    with h5py.File(tmp_path / "fits.h5") as file:
        assert (file.attrs["format"], file.attrs["format_version"]) == ("gpucg fit", 2)
        assert json.loads(file.attrs["problem"])["shape"] == [7, 11]
        worst = file["picture/fit"][2]
        assert worst == whole.chi2.argmax()
        height, rate, floor = file["x"][worst]
        np.testing.assert_allclose(file["picture/curve"][2], height * np.exp(-rate * T) + floor)


def test_a_stored_sample_opens():
    with gpucg.load(ROOT / "tests/data/fit-v2.h5") as stored:
        assert (stored.names, stored.shape) == (tuple(P0), (2, 3))
        np.testing.assert_allclose(
            stored.covariance, gpucg.fit(MODEL, T, movie(2, 3), P0, loss="poisson").covariance, rtol=1e-5
        )


def test_a_run_that_an_earlier_release_left_unfinished_goes_on(tmp_path):
    """Its first chunk is there, with errors that the host computed."""
    y = np.round(200 * np.exp(-0.8 * T) + 9) + np.arange(6 * 40).reshape(6, 40) % 7
    y[1, 5], y[2] = np.nan, 0
    shutil.unpack_archive(ROOT / "tests/data/fit-v2-partial.zip", tmp_path)
    fresh = gpucg.fit(MODEL, T, y, P0, backend="numpy")
    with gpucg.fit(MODEL, T, y, P0, backend="numpy", out=tmp_path / "fits.h5", resume=True) as resumed:
        assert (resumed.missing, resumed.dof.tolist()) == (1, fresh.dof.tolist())
        assert resumed.status.tolist() == [0, 0, gpucg.Status.UNDETERMINED, 0, 0, 0] == fresh.status.tolist()
        np.testing.assert_allclose(np.delete(resumed.covariance, 2, 0), np.delete(fresh.covariance, 2, 0), rtol=1e-5)


@pytest.mark.parametrize("jac", [None, "central"])
def test_resuming_sees_every_change(tmp_path, jac):
    def model(t, height, rate, floor):
        return height * np.exp(-rate * t) + floor

    first = {"t": T, "y": movie(4), "p0": P0, "sigma": 1 + T, "starts": 2, "box": (0, 9), "jac": jac}
    options = {"model": model, "backend": "numpy", "out": tmp_path / "fits.h5", "resume": True}
    with gpucg.fit(**options, **first) as found, gpucg.fit(**options, **first) as again:
        assert_same(found, again)
    changes = {"t": T + 1, "y": movie(4) + 1, "p0": [1, 1, 1], "sigma": 2 + T, "starts": 3, "box": (0, 8), "seed": 1}
    for name, value in (changes | {"loss": "huber", "absolute_sigma": True, "fixed": "floor"}).items():
        with pytest.raises(ValueError, match="cannot resume"):
            gpucg.fit(**options, **first | {name: value})


@pytest.mark.skipif(os.name != "posix", reason="needs signals")
def test_killed_and_resumed(tmp_path):
    y, out = movie(60_000), tmp_path / "fits.h5"
    np.save(tmp_path / "y.npy", y)
    np.save(tmp_path / "t.npy", T)
    command = [sys.executable, "-m", "gpucg", "fit", MODEL, "--p0", "height=100,rate=1,floor=5", "--loss", "poisson"]
    command += ["--t", "t.npy", "--y", "y.npy", "--chunk", "200", "--out", "fits.h5", "--resume"]

    def pieces():
        return len(list(Path(f"{out}.partial").glob("chunk-*[0-9]")))

    for _ in range(3):
        before, process = pieces(), subprocess.Popen(command, cwd=tmp_path, env=environment())
        while pieces() < before + 3 and process.poll() is None:
            time.sleep(0.002)
        process.kill()
        process.wait()
        assert not out.exists()
        assert pieces() >= before + 3
    with gpucg.fit(MODEL, T, y, P0, loss="poisson", out=out, resume=True) as found:
        assert_same(found, gpucg.fit(MODEL, T, y, P0, loss="poisson"))


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory in Linux's unit")
def test_memory_does_not_follow_the_data(tmp_path):
    y = np.lib.format.open_memmap(tmp_path / "y.npy", "w+", np.uint16, (50_000, 4000))
    y[:] = 5 + np.arange(4000) % 3
    del y
    code = f"""
import gpucg, numpy as np
y = np.load({str(tmp_path / "y.npy")!r}, mmap_mode="r")
found = gpucg.fit("a + 0*t", np.arange(4000), y, [1], out={str(tmp_path / "fits.h5")!r}, backend="cpu")
print(found.success.sum(), next(line for line in open("/proc/self/status") if "VmHWM" in line).split()[1])"""
    successes, kilobytes = map(int, python(code)[0].split())
    assert successes == 50_000
    assert kilobytes < 300_000  # the data take 400 MB as they are


def test_on_a_cluster():
    y = movie(9, 9)
    with cluster.connect(None, 2) as client:
        for jac in (None, "central"):
            options = {"chunk": 20, "jac": jac, "backend": "numpy"}
            assert_same(gpucg.fit(MODEL, T, y, P0, client=client, **options), gpucg.fit(MODEL, T, y, P0, **options))


def test_the_command_and_its_pictures(run):
    y = movie(4, 5)
    np.save("y.npy", y)
    np.savetxt("t.txt", T)
    said = run(
        "fit --t t.txt --y y.npy --p0 height=100,rate=1,floor=5 --loss poisson --bounds floor=0 none -o f.h5", MODEL
    )
    assert "4 × 5 fits of 40 points" in said
    assert "20 CONVERGED" in said
    assert said.splitlines()[1:-1] == run("show f.h5 --csv f.csv").splitlines()[1:]
    table, expected = (
        pd.read_csv("f.csv", converters=dict.fromkeys(["floor", "rate_stderr"], float)),
        gpucg.load("f.h5"),
    )
    assert table["label"].tolist() == [f"{i} {j}" for i, j in itertools.product(range(4), range(5))]
    np.testing.assert_array_equal(table["rate_stderr"], expected.stderr[..., 1].ravel())
    np.testing.assert_array_equal(table["floor"], expected.params["floor"].ravel())
    assert json.loads(run("show f.h5 --json"))["parameters"]["rate"]["median"] == np.median(expected.params["rate"])
    run("plot f.h5 -o f.svg")
    drawing = Path("f.svg").read_text("utf-8")
    assert all(words in drawing for words in ("Best fit", "Median fit", "Worst fit", "residual", "<!-- floor -->"))
    assert "needs a run" in run("plot f.h5 -o f.png --kind basins", code=2)


def test_one_fit_of_a_function_to_a_table(run):
    y = movie(3).astype(float)
    np.savetxt("columns.csv", y.T, delimiter=",")
    np.savetxt("one.csv", y[2])
    np.savetxt("t.txt", T)
    Path("mine.py").write_text("import numpy as np\ndef decay(t, a, k, c=9):\n    return a * np.exp(-k * t) + c\n")
    found = json.loads(run("fit mine.py:decay --t t.txt --y one.csv --p0 a=99,k=1 --sigma 2 --json -o one.h5"))
    x, covariance = optimize.curve_fit(lambda t, a, k: a * np.exp(-k * t) + 9, T, y[2], [99, 1], ftol=1e-15)
    np.testing.assert_allclose([found["parameters"][name]["value"] for name in "ak"], x, rtol=1e-6)
    np.testing.assert_allclose(found["covariance"], covariance, rtol=1e-3)
    run("plot one.h5 -o one.png")
    assert "each column is a fit" in run("fit mine.py:decay --t t.txt --y columns.csv --p0 99,1,9 --fixed c -o all.h5")
    np.testing.assert_allclose(gpucg.load("all.h5").x[2, :2], x, rtol=1e-6)
    run("plot all.h5 -o all.pdf")
    assert run("fit a*t+b --y one.csv --p0 a=1", code=2) == "error: p0 has no start for b\n"


def test_labels_come_out_as_text(run):
    labels = ["well A1", "=cmd|' /C calc'!A0", "µ$x$"]
    gpucg.fit(MODEL, T, pd.DataFrame(movie(3), labels), P0, out="f.h5").close()
    run("show f.h5 --csv f.csv")
    with open("f.csv", encoding="utf-8") as file:
        assert [row["label"] for row in csv.DictReader(file)] == [labels[0], f"'{labels[1]}", labels[2]]
    run("plot f.h5 -o f.png")


def test_a_run_that_a_callback_stopped_goes_on(tmp_path):
    y, options = movie(50), {"out": tmp_path / "fits.h5", "chunk": 10}
    with gpucg.fit(MODEL, T, y, P0, callback=lambda progress: progress.finished >= 20, **options) as stopped:
        assert stopped.counts[gpucg.Status.STOPPED] == 30
    with gpucg.fit(MODEL, T, y, P0, resume=True, **options) as resumed:
        assert_same(resumed, gpucg.fit(MODEL, T, y, P0))
    assert [path.name for path in tmp_path.iterdir()] == ["fits.h5"]


def test_the_data_are_not_overwritten(tmp_path):
    with h5py.File(tmp_path / "y.h5", "w") as file:
        file["y"] = movie(3)
    np.save(tmp_path / "y.npy", movie(3))
    for path in (tmp_path / "y.h5", tmp_path / "y.npy"):
        with pytest.raises(ValueError, match="holds the data"):
            gpucg.fit(MODEL, T, path, P0, out=path, overwrite=True)
