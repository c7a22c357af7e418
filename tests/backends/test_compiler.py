"""Compilers, the kernel cache, threads and forks."""

import multiprocessing
import os
import platform
import shutil
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from helpers import assert_same_bits, compiled_value_and_grad, python, rosen, uniform

import gpucg
from gpucg.backends import compiler

pytestmark = pytest.mark.skipif(os.name != "posix", reason="uses shell scripts as compilers")
SOLVE = (
    "import sys; sys.modules['cupy'] = None; import gpucg\nfor k in (1.5, 2.7):"
    " r = gpucg.minimize(f'(x[0] - {k + .01})^2', 0.0); print(r.backend, r.success)"
)
OTHER_MACHINES = [
    "-UGPUCG_VECTOR_MATHS",
    *["-march=x86-64-v3", "-march=x86-64 -UGPUCG_VECTOR_MATHS"] * (platform.machine() == "x86_64"),
]


def mixed(x):
    points, (i, j) = x.reshape(-1, 2), np.random.default_rng(0).integers(len(x) // 2, size=(2, 41))
    edges = np.sum(np.sqrt(1 + np.sum((points[np.sort(i) // 9] - points[j]) ** 2, axis=1)))
    rows = np.sum(np.tanh(np.diff(x.reshape(-1, min(len(x), 33)))) * np.rint(3 * x[0]))
    strided = np.sum(np.cosh(x[::2] - x[1::2] ** 3)) + np.sum(np.sqrt(1 + x[::3] ** 2) + abs(x[2::3] - 9))
    return edges + rows + strided + x.max()


@pytest.mark.parametrize(
    ("cxx", "flags"), [("clang++", ""), ("clang++", OTHER_MACHINES[-1]), *(("g++", flags) for flags in OTHER_MACHINES)]
)
def test_other_compilers_and_processors(cxx, flags, monkeypatch, force):
    if not shutil.which(cxx):
        pytest.skip(f"{cxx} is not installed")
    monkeypatch.setattr(compiler, "compilers", lambda: [[shutil.which(cxx)]])
    monkeypatch.setenv("CXX", cxx)
    monkeypatch.setenv("GPUCG_CXXFLAGS", flags)
    for n, dtype, tolerance in (
        (6, np.float32, 1e-4),
        (6, np.float64, 1e-12),
        (330, np.float64, 1e-12),
        (330, np.float32, 1e-4),
    ):
        x = uniform(n, -1, 1).astype(dtype)
        value, gradient = compiled_value_and_grad(mixed, x, force("cpu packed" if n == 6 else "cpu core"))
        assert value == pytest.approx(mixed(x), rel=tolerance)
        np.testing.assert_allclose(gradient, gpucg.value_and_grad(mixed, x)[1], atol=10 * tolerance)
    x0 = uniform((40, 3))
    force("cpu twin")
    assert_same_bits(
        gpucg.minimize(rosen, x0[::3], backend="cpu"),
        gpucg.minimize(rosen, x0, backend="cpu"),
        there=slice(None, None, 3),
    )


def script(path, body):
    path.write_text(f"#!/bin/sh\n{body}\n")
    path.chmod(0o755)
    return str(path)


def test_with_no_compiler_auto_says_so_once_and_solves(tmp_path):
    out, errors = python(SOLVE, PATH=str(tmp_path), CXX="")
    assert out == "numpy True\n" * 2
    assert errors.count("no C++ compiler was found") == 1


def test_a_named_back_end_raises_and_says_why(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setenv("CXX", script(tmp_path / "broken", "echo 'error: no licence' >&2; exit 1"))
    with pytest.raises(RuntimeError, match=r"cpu back end cannot run: .*no licence"):
        gpucg.minimize(rosen, [0, 0], backend="cpu")


@pytest.mark.parametrize("body", ["exit 1", "exit 0", "echo junk > kernel.so"])
def test_a_broken_compiler_costs_only_time(tmp_path, body):
    assert python(SOLVE, CXX=script(tmp_path / "broken", body))[0] == "cpu True\n" * 2


def test_a_compiler_that_failed_is_not_tried_again_and_its_reason_is_told(tmp_path):
    calls = tmp_path / "calls"
    log = "echo 'ld: cannot find -lmvec' >&2; echo 'collect2: error: ld returned 1 exit status' >&2"
    broken = script(tmp_path / "broken", f'echo >> "{calls}"; {log}; exit 1')
    code = "import gpucg\nfor k in [3, 4, 5] * 3: print(gpucg.minimize(f'sum(x^{2 * k})', [1.0] * k).backend)"
    for path, backend in ((str(tmp_path), "numpy"), (os.environ["PATH"], "cpu")):
        calls.write_text("")
        out, errors = python(code, CXX=broken, PATH=path)
        assert out == f"{backend}\n" * 9
        assert len(calls.read_text()) == 2  # the first kernel, and a trivial file that shows whose fault it is
        assert errors.count("cannot find -lmvec") == 1


def test_the_cache_is_used_and_survives_damage_and_races(tmp_path):
    calls, cache = tmp_path / "calls", tmp_path / "cache é"
    settings = {"CXX": script(tmp_path / "counting", f'echo >> "{calls}"; exec g++ "$@"'), "GPUCG_CACHE": str(cache)}

    def compilations():
        calls.write_text("")
        assert python(SOLVE, **settings)[0] == "cpu True\n" * 2
        return len(calls.read_text())

    assert (compilations(), compilations()) == (1, 0)
    (entry,) = (cache / "kernels").iterdir()
    assert entry.parent.stat().st_mode & 0o777 == 0o700
    entry.write_bytes(entry.read_bytes()[:5000])
    with ThreadPoolExecutor(3) as pool:
        assert set(pool.map(lambda _: python(SOLVE, **settings)[0], range(3))) == {"cpu True\n" * 2}
    assert compilations() == 0
    entry.parent.chmod(0o777)  # anyone could have put code there
    assert compilations() == 1
    settings["GPUCG_CACHE"] = str(calls / "not a folder")
    assert compilations() == 1


def test_the_cache_is_bounded(tmp_path, monkeypatch):
    monkeypatch.setenv("GPUCG_CACHE", str(tmp_path))
    monkeypatch.setattr(compiler, "CACHE_BYTES", 40_000)
    for k in range(6):
        assert compiler.load(f'extern "C" __attribute__((visibility("default"))) int f() {{ return {k}; }}').f() == k
    assert 0 < sum(path.stat().st_size for path in (tmp_path / "kernels").iterdir()) <= 40_000


def shifted(k):
    centre = np.full(2, k + 0.3)
    return gpucg.minimize(lambda x: rosen(x - centre), uniform((500, 2)), backend="cpu", threads=2).x


def test_calls_from_several_threads_and_after_a_fork():
    expected = [shifted(k) for k in range(8)]
    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_array_equal(list(pool.map(shifted, range(8))), expected)
    with multiprocessing.get_context("fork").Pool(2) as pool:
        np.testing.assert_array_equal(pool.map_async(shifted, range(8)).get(60), expected)


def test_import_is_light_and_assumes_no_linux():
    code = (
        "import os, sys\nfor name in ('sched_getaffinity', 'getuid', 'confstr'): delattr(os,"
        " name)\nsys.modules.update(fcntl=None, resource=None)\n"
    )
    code += (
        "import gpucg; print([m for m in ('scipy', 'h5py', 'rich', 'cupy',"
        " 'matplotlib') if m in sys.modules], gpucg.base.resources.cores() > 0)"
    )
    assert python(code)[0] == "[] True\n"
