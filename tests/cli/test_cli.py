import csv
import json
import shlex
import subprocess
import sys

import numpy as np
import pytest
from emulator.nvrtc import compile_for
from helpers import environment, python

from gpucg.backends import compiler
from gpucg.cli import main


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Runs a command in a scratch folder. Gives its output, or with `fails` its one line of error."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("GPUCG_DEBUG", raising=False)
    monkeypatch.setattr(sys, "path", list(sys.path))

    def run(line, *more, fails=False):
        with pytest.raises(SystemExit) as ended:
            main([*line.split(), *more])
        out, errors = capsys.readouterr()
        assert ended.value.code == (2 if fails else 0), errors
        assert not fails or (errors.startswith("error: ") and errors.count("\n") == 1)
        return errors if fails else json.loads(out) if "--json" in line else out

    return run


def test_solve_show_export_and_plot(run, tmp_path):
    summary = run("solve Six_Hump_Camel --starts 1e3 --method DK --trace x --out run.h5 --progress")
    assert "1,000 CONVERGED" in summary
    assert "Distinct minima: 6" in summary
    assert summary.splitlines()[1:-1] == run("show run.h5").splitlines()[1:]
    assert "exists" in run("solve six-hump-camel --out run.h5", fails=True)
    shown = run("show run.h5 --json --csv minima.csv")
    rows = list(csv.DictReader((tmp_path / "minima.csv").read_text().splitlines()))
    assert [(float(row["fun"]), int(row["count"])) for row in rows] == [(m["fun"], m["count"]) for m in shown["minima"]]
    run("show run.h5 --csv lanes.csv --lanes")
    assert len((tmp_path / "lanes.csv").read_text().splitlines()) == 1001
    for name, magic in (("a.png", b"\x89PNG"), ("a.pdf", b"%PDF"), ("a.svg", b"<?xml")):
        run(f"plot run.h5 -o {name}", *["--kind", "waterfall"] * (name != "a.png"))
        assert (tmp_path / name).read_bytes().startswith(magic)


@pytest.mark.parametrize(
    "line", ["tridia -n 5", "six-hump-camel --trace x", "log(x[0])+x[1] --starts 9 -n 2 --box -2 -1 --trace x"]
)
def test_any_run_can_be_drawn(run, tmp_path, line):
    run(f"solve {line} --backend numpy --out run.h5")
    run("plot run.h5 -o run.png")
    assert (tmp_path / "run.png").stat().st_size > 5000


def test_bounds_and_a_preconditioner(run, tmp_path):
    solve = "solve sum((x-2)^2) -n 3 --backend numpy --json"
    assert run(f"{solve} --x0 0 --bounds none 1,inf,-0.5")["best"]["x"] == pytest.approx([1, 2, -0.5])
    assert run(f"{solve} --starts 4 --bounds -1 1 --precondition 1,2,3")["best"]["x"] == [1, 1, 1]
    np.savetxt(tmp_path / "high.csv", [[1, 1, 1], [1, 9, 1]], delimiter=",")
    assert run(f"{solve} --starts 2 --box 0 1 --bounds 0 high.csv")["best"]["x"] == pytest.approx([1, 2, 1])
    assert "above the high one" in run(f"{solve} --x0 0 --bounds 1 0", fails=True)
    assert "numbers or none" in run(f"{solve} --x0 0 --bounds low 1", fails=True)
    assert "not positive definite" in run(f"{solve} --x0 0 --precondition 1,-2,3", fails=True)


def test_minus_signs(run):
    found = run("solve -exp(-sum((x-1)^2)) -n 2 --starts 8 --box -0.5 2 --backend numpy --json")
    assert found["best"]["fun"] == pytest.approx(-1)
    found = run("solve --json --backend numpy --box -3,-2 -1,0 --starts 4 --maxiter 0", "-x[0] + x[1]")
    assert -3 <= found["best"]["x"][0] <= -1
    assert run("solve -x[0] --x0 -1 --backend numpy --json")["best"]["status"] == "UNBOUNDED"
    assert run("solve log(x[0]) --x0 -1 --backend numpy --json")["best"]["fun"] is None


def test_fits_from_files(run, tmp_path):
    (tmp_path / "t.txt").write_text("t\n0\n1\n2\n")
    (tmp_path / "y é.csv").write_bytes("a;b;c\r\n1,0;3,0;5,0\r\n0;0,5;1\r\n".encode("utf-16"))
    np.save(tmp_path / "x0.npy", np.zeros(2))
    run("solve sum((x[0]*t+x[1]-k*y)^2) --x0 x0.npy --arg t=t.txt --arg k=2 --out fit.h5 --data", "Y=y é.csv")
    run("show fit.h5 --csv fit.csv")
    np.testing.assert_allclose(
        np.loadtxt("fit.csv", delimiter=",", skiprows=1, usecols=(6, 7)), [[4, 2], [1, 0]], atol=1e-6
    )


MINE = """
import gpucg, math
def bowl(x, c=2): return ((x - c)**2).sum()
def slope(x, c=2): return 2*(x - c)
def opaque(x): return math.hypot(x[0] - 2, 1)
def broken(x): return {}["oops"]
@gpucg.rule
def half(p, k=0.5): return k*p.gg/p.gg0
"""


def test_python_files(run, tmp_path):
    (tmp_path / "mine.py").write_text(MINE)
    for flags in (
        "bowl --method mine.py:half --option k=0.3",
        "bowl --jac mine.py:slope --arg c=2",
        "opaque --jac central",
    ):
        assert run(f"solve mine.py:{flags} --x0 0 --json")["best"]["x"] == pytest.approx([2], abs=1e-5)
    assert "mine.py, line 5" in run("solve mine.py:opaque --x0 0", fails=True)
    assert "did you mean 'bowl'" in run("solve mine.py:bowel --x0 0", fails=True)
    assert "KeyError" in run("solve mine.py:broken --x0 0", fails=True)
    report = run(
        "bench --problems tridia,raydan2 -n 20 --methods dl:t=0.5,mine.py:half --starts 2 --backend numpy"
        " --out s.h5 --plot s.svg"
    )
    assert "dl:t=0.5 against half" in report
    assert run("show s.h5") == report
    assert run("show s.h5 --format latex").count(r"\begin{tabular}") == 3
    run("plot s.h5 -o s.png")


def test_local_workers(run):
    line = "solve ext-himmelblau -n 2 --starts 200 --box -5 5 --chunk 50 --sampler uniform --backend numpy --json"
    assert run(f"{line} --workers 2")["minima"] == run(line)["minima"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("solve rastrign -n 2", "did you mean 'rastrigin'"),
        ("solve rastrigin", "give n"),
        ("solve sum(x^2 -n 2", "bad formula"),
        ("solve sum(x^2) -n 2", "--x0"),
        ("solve sum(x^2) -n 2 --starts 5", "box"),
        ("solve rastrigin -n 2 --starts 5 --box 1 0", "low ≤ high"),
        ("solve rastrigin -n 2 --starts 0.5", "whole number"),
        ("solve rastrigin -n 2 --x0 1,2,3", r"(lanes, 2)"),
        ("solve rastrigin -n 2 --x0 missing.csv", "no file missing.csv"),
        ("solve rastrigin -n 2 --out missing/run.h5", "folder does not exist"),
        ("solve rastrigin -n 2 --resume", "give out"),
        ("solve rastrigin -n 1e13", "GB of memory"),
        ("solve rastrigin -n 1e13 --starts 2", "GB of memory"),
        ("solve rastrigin -n 2 --metod dk", "--method"),
        ("bench --suite andre --methods dk", "did you mean 'andrei'"),
        ("reproduce nothing", "memoryless"),
        ("problems ext-rosenbrok", "did you mean"),
        ("show nothing.h5", "no file"),
    ],
)
def test_errors_are_one_line(run, line, message):
    assert message in run(line, fails=True)


def test_a_missing_extra_gives_the_line_that_installs_it(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert 'pip install ".[plot]"' in run("reproduce mdy --plot a.png", fails=True)
    assert 'pip install ".[cluster]"' in run("solve six-hump-camel --workers 2", fails=True)


def test_listings(run):
    assert len(run("problems --json")) == 98
    assert len(run("problems --suite mdy --structure banded --json")) == 2
    assert "Uncertain" in run("problems pen1")
    assert "reconstruction" in run("problems --suites")
    assert "so it is dlk2" in run("methods --format csv")
    assert "cpu:   works" in run("doctor")


def test_the_printed_command_is_the_one_that_compiles(run, monkeypatch, tmp_path):
    commands, start = [], subprocess.Popen
    monkeypatch.setenv("GPUCG_CACHE", str(tmp_path))
    monkeypatch.setattr(subprocess, "Popen", lambda command, **how: commands.append(command) or start(command, **how))
    compiler.load("int only_this_test_compiles_it;")
    printed = run("kernel six-hump-camel").splitlines()[0].partition(": ")[2]
    assert commands[0] == shlex.split(printed)


def test_printed_kernels_compile_and_hold_no_text_of_the_users(run, tmp_path):
    source = run("kernel sum((x-secret)^2) -n 100 --arg secret=3.25 --backend cpu")
    assert "secret" not in source
    (tmp_path / "kernel.cpp").write_text(source)
    subprocess.run(shlex.split(source.splitlines()[0].partition(": ")[2]), check=True)
    if sys.platform != "darwin":
        assert "gpucg_advance" in compile_for(run("kernel six-hump-camel --backend cuda"), 80).ptx


def test_a_narrow_encoding_and_a_closed_pipe():
    command = [sys.executable, "-m", "gpucg", "methods"]
    done = subprocess.run(command, env=environment(PYTHONIOENCODING="ascii"), capture_output=True, text=True)
    assert (done.returncode, done.stderr, "bayati2" in done.stdout) == (0, "", True)
    with subprocess.Popen(command, env=environment(), stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.close()
        assert process.stderr.read() == b""


def test_the_methods_fit_a_hundred_columns_and_solve_says_how_to_pick_one(run):
    assert max(map(len, run("methods").splitlines())) <= 100
    assert "chose the method newton" in run("solve six-hump-camel --x0 1,1")
    assert "chose" not in run("solve six-hump-camel --x0 1,1 --method mdy")


def test_lack_of_memory_is_one_clear_line(run, monkeypatch):
    monkeypatch.setattr("gpucg.cli.solve.multistart", lambda *_, **__: bytearray(2**62))
    assert "there is not enough memory" in run("solve six-hump-camel --x0 1,1", fails=True)


INTERRUPTED_IN_A_FINALISER = """
import signal, time, gpucg.cli.solve
signal.signal(signal.SIGINT, signal.default_int_handler)
class Doomed:
    def __del__(self):
        raise KeyboardInterrupt
def work(*_, **__):
    Doomed()
    for _ in range(3000):
        time.sleep(0.01)
gpucg.cli.solve.multistart = work
try:
    gpucg.cli.main(["solve", "six-hump-camel", "--x0", "1,1"])
except SystemExit as ended:
    print(ended.code)
"""


def test_ctrl_c_in_a_finaliser_is_not_lost():
    out, errors = python(INTERRUPTED_IN_A_FINALISER)
    assert (out, "Traceback" in errors) == ("130\n", False)
