"""No output destroys a file of the user's."""

import errno
import functools
import os
import pickle
import runpy
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest

import gpucg
from gpucg.cli import main

T = np.arange(4.0)
Y = 1 + 2 * T


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def sweep(out="run.h5", **options):
    with gpucg.multistart("sum(x^2)", n=2, starts=4, box=(1, 2), chunk=2, backend="numpy", out=out, **options) as found:
        return found.lanes


def interrupted(out="run.h5"):
    def interrupt(progress):
        if progress.finished > 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        sweep(out, callback=interrupt)


def line(t, a, b):
    return a + b * t


def mapped():
    return np.load("v.npy", mmap_mode="r")


def distance_to(v):
    return lambda x: np.sum((x - v) ** 2)


READERS = {
    "starts": lambda **how: gpucg.multistart("sum(x^2)", starts="v.npy", **how),
    "data": lambda **how: gpucg.multistart("sum((x-d)^2)", starts=[0.0], data={"d": "v.npy"}, **how),
    "x0": lambda **how: gpucg.minimize("sum(x^2)", mapped()[1:], **how),
    "args": lambda **how: gpucg.minimize("sum((x-d)^2)", T, args={"d": np.asarray(mapped())}, **how),
    "closure": lambda **how: gpucg.minimize(distance_to(mapped()), T, **how),
    "partial": lambda **how: gpucg.minimize(functools.partial(np.dot, mapped()), T, maxiter=1, **how),
    "bounds": lambda **how: gpucg.minimize("sum(x^2)", T, bounds=(mapped(), None), **how),
    "y": lambda **how: gpucg.fit(line, T, "v.npy", **how),
    "t": lambda **how: gpucg.fit(line, mapped(), Y, **how),
    "sigma": lambda **how: gpucg.fit(line, T, Y, sigma="v.npy", **how),
    "p0": lambda **how: gpucg.fit(line, T, Y, {"a": mapped(), "b": 1}, **how),
}


@pytest.mark.parametrize("name", READERS)
@pytest.mark.parametrize("link", [None, os.symlink, os.link])
def test_out_never_replaces_an_array_that_is_read(name, link):
    np.save("v.npy", Y)
    if link:
        link("v.npy", "other")
    before = contents()
    with pytest.raises(ValueError, match="this call reads"):
        READERS[name](out="other" if link else "v.npy", overwrite=True, backend="numpy")
    assert contents() == before


@pytest.mark.parametrize("out", ["real.h5", "view.h5"])
def test_out_never_replaces_the_files_of_a_dataset(out):
    with h5py.File("real.h5", "w") as real, h5py.File("view.h5", "w") as view:
        real["x"], layout = np.ones((3, 2)), h5py.VirtualLayout((3, 2), float)
        layout[:] = h5py.VirtualSource(real["x"])
        view.create_virtual_dataset("x", layout)
    with h5py.File("view.h5") as view:
        for starts in ("view.h5", view["x"]):
            with pytest.raises(ValueError, match="this call reads"):
                gpucg.multistart("sum(x^2)", starts=starts, out=out, overwrite=True, backend="numpy")


def test_out_never_replaces_a_global_of_a_generator():
    with h5py.File("d.h5", "w") as file:
        file["h"] = np.ones((2, 2))
    with h5py.File("d.h5") as file:
        fun = eval("lambda x: sum((x[0] - H[k, 1]) ** 2 for k in range(2))", {"H": file["h"]})
        with pytest.raises(ValueError, match="this call reads"):
            gpucg.minimize(fun, [0.0], out="d.h5", overwrite=True, backend="numpy")


def test_a_run_can_start_from_the_one_that_it_overwrites():
    how = {"out": "run.h5", "overwrite": True, "chunk": 2, "backend": "numpy"}
    with gpucg.multistart("sum(x^2)", n=2, starts=4, box=(1, 2), maxiter=0, **how) as first:
        starts = first.x[()]
        with gpucg.multistart("sum(x^2)", starts=first.x, **how) as second:
            assert second.x[()] == pytest.approx(np.zeros((4, 2)))
        assert np.array_equal(first.x, starts)


@pytest.mark.parametrize("text", ["1\n", "1\n2\n", "1\n2\n3\n", "1\nhost\nand my notes\n"])
def test_a_lock_file_that_begins_with_a_number_is_kept(text):
    Path("run.h5.lock").write_text(text)
    with pytest.raises(FileExistsError, match="gpucg did not"):
        sweep()
    assert Path("run.h5.lock").read_text() == text


@pytest.mark.parametrize("text", ["12\nnode-3.lab\n", "12\n3f2a\n4567\n"])
def test_a_soft_lock_left_behind_is_cleared(text):
    Path("run.h5.lock").write_text(text)
    assert sweep() == 4 and os.listdir() == ["run.h5"]


def test_results_find_their_files_from_another_folder():
    fitted = gpucg.fit(line, T, Y, out="fit.h5", backend="numpy")
    swept = gpucg.multistart("sum((x-1)^2)", starts=[[0.0, 0.0]], out="run.h5", backend="numpy")
    os.mkdir("other")
    os.chdir("other")
    for result, x in ((fitted, [1, 2]), (swept, [1, 1])):
        with result, pickle.loads(pickle.dumps(result)) as copy:
            assert np.ravel(copy.x) == pytest.approx(x) and np.array_equal(result.x, copy.x)


def test_out_never_replaces_a_problem_or_a_function():
    Path("p.toml").write_text('formula = "sum(x^2)"\nstart = 1\nn = 2')
    Path("f.py").write_text("def f(x):\n    return x @ x")
    how = {"overwrite": True, "backend": "numpy"}
    for fun, out in (("p.toml", "p.toml"), (gpucg.problem("p.toml"), "p.toml"), (runpy.run_path("f.py")["f"], "f.py")):
        with pytest.raises(ValueError, match="this call reads"):
            gpucg.minimize(fun, [1.0, 1.0], out=out, **how)
    with pytest.raises(ValueError, match="this call reads"):
        gpucg.bench(["fr"], ["p.toml"], out="p.toml", **how)


@pytest.mark.parametrize(
    "command",
    [
        "solve sum(x^2) --x0 v.csv --out v.csv",
        "solve sum((x-d)^2) --x0 1,2 --arg d=v.csv --out v.csv",
        "solve sum(x^2) --x0 1,2 --bounds v.csv none --out v.csv",
        "solve f.py:f --x0 1,2 --out f.py",
        "fit a*t --t v.csv --y 2,4 --out v.csv",
        "fit a*t --t 1,2 --y 2,4 --p0 a=v.csv --out v.csv",
        "show run.h5 --csv run.png",
        "plot run.h5 --out run.png",
    ],
)
def test_no_command_replaces_what_it_reads(command, capsys):
    Path("v.csv").write_text("1.0,2.0\n")
    Path("f.py").write_text("def f(x):\n    return x @ x")
    sweep()
    os.symlink("run.h5", "run.png")
    before, flags = contents(), [] if "run.h5" in command else ["--overwrite", "--backend", "numpy"]
    with pytest.raises(SystemExit):
        main([*command.split(), *flags])
    assert "this call reads" in capsys.readouterr().err and contents() == before


def test_an_object_that_keeps_its_last_result_can_overwrite_it():
    class Experiment:
        def model(self, t, a, b):
            return a + b * t

    own = Experiment()
    for scale in (1, 2):
        own.last = gpucg.fit(own.model, T, scale * Y, out="fit.h5", overwrite=True, backend="numpy")
    assert own.last.x == pytest.approx([2, 4])


@pytest.mark.parametrize("how", [{}, {"resume": True}, {"overwrite": True}])
@pytest.mark.parametrize(
    "name", [".partial/notes.txt", ".partial/run.json", ".partial/checkpoint", ".partial", ".lock"]
)
def test_what_is_in_the_way_is_kept(name, how):
    path = Path(f"run.h5{name}")
    path.parent.mkdir(exist_ok=True)
    path.write_text('{"starts": 3}')
    with pytest.raises(FileExistsError, match="gpucg did not"):
        sweep(**how)
    assert contents() == {path: b'{"starts": 3}'}


@pytest.mark.parametrize("how", ["resume", "overwrite"])
def test_a_note_left_among_the_pieces_outlives_them(how):
    interrupted()
    Path("run.h5.partial/notes.txt").write_text("mine")
    assert sweep(**{how: True}) == 4
    assert os.listdir("run.h5.partial") == ["notes.txt"]


def test_pieces_that_lost_their_manifest_are_cleared():
    interrupted()
    os.rename("run.h5.partial/run.json", "run.h5.partial/run.json.draft")
    assert sweep() == 4 and os.listdir() == ["run.h5"]


def test_a_link_is_written_through():
    os.mkdir("scratch")
    os.symlink("scratch/real.h5", "run.h5")
    interrupted()
    with pytest.raises(FileNotFoundError, match="not finished"):
        gpucg.load("run.h5")
    assert sweep(resume=True) == sweep(overwrite=True) == 4
    assert Path("run.h5").is_symlink() and os.listdir("scratch") == ["real.h5"]


def test_pieces_beside_a_link_are_resumed():
    interrupted()
    os.symlink("real.h5", "run.h5")
    with pytest.raises(ValueError, match="seed was 0"):
        sweep(resume=True, seed=1)
    assert "chunk-00000000" in os.listdir("real.h5.partial")
    assert sweep(resume=True) == 4 and sorted(os.listdir()) == ["real.h5", "run.h5"]


def test_a_file_that_another_program_holds_is_called_locked():
    sweep()
    code = "import h5py; file = h5py.File('run.h5', 'a'); print(flush=True); input()"
    with subprocess.Popen([sys.executable, "-c", code], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        holder.stdout.readline()
        try:
            for call in (lambda: gpucg.load("run.h5"), lambda: gpucg.multistart("sum(x^2)", starts="run.h5:x")):
                with pytest.raises(ValueError, match="is locked"):
                    call()
        finally:
            holder.communicate(b"\n")
    gpucg.load("run.h5").close()


@pytest.mark.filterwarnings("ignore:.*(no locks|flock)")
@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_a_file_system_without_flock(monkeypatch, code):
    def flock(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", flock)
    assert sweep() == 4 and os.listdir() == ["run.h5"]
