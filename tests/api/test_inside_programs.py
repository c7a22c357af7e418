"""gpucg as a part of a larger program: threads, forks, inner calls, copies, memory and interrupts."""

import copy
import gc
import os
import pickle
import signal
import subprocess
import sys
import textwrap
import threading
import time
import tracemalloc
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import psutil
import pytest

import gpucg
from gpucg.backends import kernel
from gpucg.base import caches
from gpucg.base.threads import warnings_ignored

ON = {"backend": "numpy", "threads": 1}
T = np.linspace(0, 3, 8)
ROOT = Path(gpucg.__file__).parents[1]
PREAMBLE = """
import os, sys, threading, warnings
from concurrent.futures import ThreadPoolExecutor
import numpy as np, gpucg

def together(work, count=4):
    sys.setswitchinterval(1e-6)
    barrier = threading.Barrier(count)
    with ThreadPoolExecutor(count) as pool:
        return list(pool.map(lambda k: work(k, barrier.wait), range(count)))
"""


def command(code):
    return [sys.executable, "-c", PREAMBLE + textwrap.dedent(code)]


def run_cold(code, **variables):
    done = subprocess.run(command(code), cwd=ROOT, env=os.environ | variables, capture_output=True, timeout=600)
    assert done.returncode == 0, done.stderr.decode()


def test_threads_that_make_the_same_new_nodes_each_find_their_variable():
    run_cold("""
        def work(k, wait):
            slopes = []
            for n in range(40, 340):
                wait()
                slopes.append(gpucg.value_and_grad(lambda x: np.sum((x - 1) ** 2), np.full(n, 3.0))[1])
            return np.concatenate(slopes)

        assert (np.array(together(work)) == 4).all()
    """)


def test_threads_may_import_scipy_inside_their_objectives():
    run_cold("""
        def smooth_maximum(x):
            from scipy.special import logsumexp
            return logsumexp(x) + np.max([x[0], -x[1]])

        def work(k, wait):
            wait()
            return gpucg.value_and_grad(smooth_maximum, [1.0, 1.0])[1]

        assert np.allclose(together(work), [1.5, 0.5])
        assert np.max.__wrapped__.__code__.co_name == "max"
    """)


def test_threads_that_solve_at_once_compile_once_and_leave_the_warnings_alone(tmp_path):
    run_cold(
        """
        from gpucg.backends import compiler
        compile, commands, filters = compiler._compile, [], list(warnings.filters)
        compiler._compile = lambda *args: commands.append(args) or compile(*args)

        def work(k, wait):
            wait()
            return gpucg.minimize("sum((x - c)^2)", [9, 9], args={"c": [k, 7]}, method="fr", backend="cpu").x

        assert np.allclose(together(work), [[k, 7] for k in range(4)], atol=1e-6)
        assert len(commands) == 1 and warnings.filters == filters
        """,
        GPUCG_CACHE=str(tmp_path),
    )


def test_a_process_forked_while_another_thread_traces_can_trace():
    run_cold("""
        import itertools, signal

        def slope(n):
            return gpucg.value_and_grad(lambda x: np.sum([x[0], x[1]]) * n, np.ones(n))[1][0]

        slope(2)
        sys.setswitchinterval(1e-6)
        threading.Thread(target=lambda: [*map(slope, itertools.cycle(range(2, 500)))], daemon=True).start()
        for _ in range(20):
            if not (child := os.fork()):
                signal.alarm(30)
                os._exit(int(slope(1000) != 1000))
            assert os.waitpid(child, 0)[1] == 0
        os._exit(0)
    """)


def test_warnings_are_ignored_in_one_thread_only():
    with warnings.catch_warnings(record=True, action="always") as seen:
        before = list(warnings.filters)
        with warnings_ignored():
            warnings.warn("ours", stacklevel=1)
            other = threading.Thread(target=warnings.warn, args=("theirs",))
            other.start()
            other.join()
        assert warnings.filters == before
    assert [str(warning.message) for warning in seen] == ["theirs"]


def decay(t, a, k):
    return a * np.exp(-k * t)


def in_another_thread(work):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(work).result()


READING_THE_OUTER_VARIABLE = {
    "closure": lambda p: gpucg.value_and_grad(lambda x: (x[0] * p[0]) ** 2, [1.0])[0],
    "returned": lambda p: gpucg.value_and_grad(lambda x: p[0], [1.0])[0],
    "compared": lambda p: gpucg.value_and_grad(lambda x: x[0] * np.allclose(x, p), [1.0])[0],
    "args": lambda p: gpucg.minimize(lambda x, c: np.sum((x - c) ** 2), [0.0], args=(p,), **ON).fun,
    "formula": lambda p: gpucg.minimize("sum((x - c)^2)", [0.0], args={"c": p}, **ON).fun,
    "start": lambda p: gpucg.minimize(lambda x: x @ x, p, **ON).fun,
    "listed start": lambda p: gpucg.value_and_grad(lambda x: x @ x, [p[0]])[0],
    "called": lambda p: gpucg.minimize(lambda x: (x[0] - p[0]) ** 2, [0.0], jac="central", **ON).fun,
    "model": lambda p: gpucg.fit(lambda t, a: decay(t, a, p[0]), T, np.exp(-T), [1], **ON).chi2,
    "y": lambda p: gpucg.fit(decay, T, p[0] * np.exp(-T), [1, 1], **ON).chi2,
    "sweep": lambda p: gpucg.multistart(lambda x: (x[0] - p[0]) ** 2, starts=[[0.0]], **ON).best.fun,
    "two deep": lambda p: gpucg.value_and_grad(lambda x: gpucg.value_and_grad(lambda z: z @ p, [1.0])[0], [1.0])[0],
    "thread": lambda p: in_another_thread(lambda: gpucg.value_and_grad(lambda x: x[0] * p[0], [1.0])[0]),
}


@pytest.mark.parametrize("name", READING_THE_OUTER_VARIABLE)
def test_an_inner_call_that_reads_the_outer_variable_is_refused_with_that_cause(name):
    with warnings.catch_warnings(action="error"), pytest.raises(TypeError, match="a call inside an objective"):
        gpucg.value_and_grad(READING_THE_OUTER_VARIABLE[name], [1.0])


def test_an_inner_call_that_reads_the_outer_variable_works_with_differences():
    def fun(p):
        return READING_THE_OUTER_VARIABLE["closure"](p) + (p[0] - 3) ** 2

    assert gpucg.minimize(fun, [1.0], jac="central", **ON).x == pytest.approx([1.5])


def test_inner_calls_that_leave_the_outer_variable_alone_are_constants():
    def fun(p):
        before = 2 * p
        centre = gpucg.minimize(lambda x: np.sum((x - [1, 2]) ** 2), np.zeros(len(p)), **ON).x
        slope = gpucg.value_and_grad(lambda x: x @ x, [3.0, 4.0])[1]
        with warnings.catch_warnings(action="ignore"):  # the inner refusal is not the outer function's
            rate = gpucg.fit(lambda t, k: np.exp(-float(k) * t), T, np.exp(-0.5 * T), [1], **ON).x[0]
        return np.sum((before - centre - slope - rate) ** 2)

    assert gpucg.minimize(fun, [0.0, 0.0], **ON).x == pytest.approx([3.75, 5.25])


COPIES = pytest.mark.parametrize("copied", [lambda value: pickle.loads(pickle.dumps(value)), copy.deepcopy])


@pytest.fixture
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("y.csv").write_text("sample,0,1,2,3\nfirst,4,2,1,0.5\nsecond,8,4,2,1\n")
    return "y.csv"


@COPIES
def test_what_is_returned_in_memory_can_be_copied(copied, table):
    result = gpucg.minimize(lambda x: np.sum((x - 1) ** 2), [0.0, 0.0], trace="x", **ON)
    sweep = gpucg.multistart(lambda x: np.sum(x**2), starts=table, merge=lambda x: x, **ON)
    fits = [gpucg.fit(lambda t, a, k: decay(t, a, k), None, table, [1, 1], trace=t, **ON) for t in (None, "x")]
    study = gpucg.bench(["fr"], ["ext-rosenbrock"], [2], **ON)
    for value in (result, sweep, *fits, study):
        assert copied(value).to_frame().equals(value.to_frame())
    for value in (result.best, result.history(), sweep.minima):
        assert np.array_equal(copied(value).x, value.x)
    problem = gpucg.problem("dixmaana", 6)
    assert copied(problem)(problem.x0) == problem(problem.x0)


@COPIES
@pytest.mark.parametrize("closed", [False, True])
def test_a_copy_of_what_is_in_a_file_opens_it_for_itself(copied, closed, table, monkeypatch):
    gpucg.fit(decay, None, table, [1, 1], out="fits.h5", trace="x", **ON).close()
    gpucg.multistart("sum(x^2)", starts=table, out="run.h5", trace="x", **ON).close()
    for name in ("fits.h5", "run.h5"):
        with gpucg.load(name) as original:
            x, steps, frame = copied(original.x), original.history(1).x, original.to_frame()
            if closed:
                original.close()
            twin = copied(original)
        with monkeypatch.context() as elsewhere, twin:
            elsewhere.chdir(ROOT)
            assert list(twin.labels) == ["first", "second"]
            assert np.array_equal(twin.x, x) and np.array_equal(twin.history(1).x, steps)
            assert twin.to_frame().equals(frame)


def test_a_copy_of_a_fit_does_not_read_the_run_that_replaced_its_file(tmp_path):
    with gpucg.fit(decay, T, np.exp(-T), [1, 1], out=tmp_path / "fits.h5", **ON) as first:
        twin = copy.deepcopy(first)
    gpucg.fit(decay, T, 2 * np.exp(-T), [1, 1], out=tmp_path / "fits.h5", overwrite=True, **ON).close()
    with pytest.raises(ValueError, match="another run has replaced"):
        _ = twin.x


@COPIES
@pytest.mark.parametrize("fun", [lambda x: float(x[0]), lambda x: x.flags, lambda x: x[5], lambda x: None, "x +"])
def test_errors_can_be_copied(copied, fun):
    with pytest.raises((TypeError, ValueError)) as caught:
        gpucg.minimize(fun, [1.0], **ON)
    twin = copied(caught.value)
    assert (type(twin), str(twin)) == (caught.type, str(caught.value))


def springs(seed, edges=50_000):
    i, j = np.random.default_rng(seed).integers(0, 1000, (2, edges))
    return lambda x: np.sum((x[i] - x[j] - 1) ** 2)


def test_finished_graphs_are_let_go_though_their_functions_live(monkeypatch):
    monkeypatch.setattr(caches, "BUDGET", 2**20)
    functions, held = [springs(seed) for seed in range(12)], []
    tracemalloc.start()
    try:
        for fun in functions:
            gpucg.minimize(fun, np.zeros(1000), maxiter=1, **ON)
            gc.collect()
            held.append(tracemalloc.get_traced_memory()[0])
    finally:
        tracemalloc.stop()
    assert held[-1] - held[5] < 8 * 50_000  # the indices of one graph


def test_one_problem_beyond_the_budget_is_not_built_again(monkeypatch):
    monkeypatch.setattr(caches, "BUDGET", 2**21)
    fun, fuse, built = springs(0, 300_000), kernel.fuse, []
    monkeypatch.setattr(kernel, "fuse", lambda *args: built.append(args) or fuse(*args))
    for _ in range(3):
        gpucg.minimize(fun, np.zeros(1000), maxiter=1, backend="cpu", threads=1)
        gpucg.value_and_grad(fun, np.ones(1000))
        gpucg.value_and_grad(lambda x: x @ x, [1.0])
    assert len(built) == 1 and caches.CACHE.bytes > caches.BUDGET


def test_an_interrupt_ends_the_compilers_children_and_removes_their_files(tmp_path):
    compiler, note, scratch = tmp_path / "slow", tmp_path / "pid", tmp_path / "scratch"
    compiler.write_text(
        f'#!/bin/sh\ntouch "$TMPDIR/part.s"\nsleep 600 &\necho $! > {note}.new\nmv {note}.new {note}\nwait\n'
    )
    compiler.chmod(0o755)
    scratch.mkdir()
    code = """
        import signal
        signal.signal(signal.SIGINT, signal.default_int_handler)
        gpucg.minimize("sum(x^2)", [1.0], backend="cpu")
    """
    variables = {"CXX": str(compiler), "GPUCG_CACHE": str(tmp_path / "cache"), "TMPDIR": str(scratch)}
    with subprocess.Popen(command(code), cwd=ROOT, env=os.environ | variables, stderr=subprocess.PIPE) as python:
        while python.poll() is None and not note.exists():
            time.sleep(0.02)
        grandchild = psutil.Process(int(note.read_text()))
        python.send_signal(signal.SIGINT)
        assert b"KeyboardInterrupt" in python.communicate()[1]
    for _ in range(500):
        try:
            if grandchild.status() == psutil.STATUS_ZOMBIE:
                break
        except psutil.NoSuchProcess:
            break
        time.sleep(0.02)
    else:
        grandchild.kill()
        pytest.fail("the compiler's child still runs")
    assert not list(scratch.iterdir())
