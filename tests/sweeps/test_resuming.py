"""Real processes are killed, interrupted and starved of disk; what they finished must count."""

import os
import random
import shutil
import signal
import subprocess
import sys
import time
from types import SimpleNamespace

import h5py
import numpy as np
import pytest
from helpers import assert_same_bits, environment, rosen, rosen_rows, uniform

import gpucg
from gpucg.backends import choice
from gpucg.store.journal import Journal
from gpucg.sweeps import checkpoint, cluster, identity

posix = pytest.mark.skipif(os.name != "posix", reason="needs signals and resource limits")


def contents(path):
    found = {}
    with h5py.File(path) as file:
        file.visititems(
            lambda name, item: found.update({name: item[()].tobytes()}) if isinstance(item, h5py.Dataset) else None
        )
        return found, dict(file.attrs)


def start(arguments, out, **options):
    command = [
        sys.executable,
        "-m",
        "gpucg",
        "solve",
        *arguments.split(),
        "--backend",
        "cpu",
        "--out",
        str(out),
        "--resume",
    ]
    # A shell's background job ignores Ctrl-C, and so would its children.
    options.setdefault("preexec_fn", lambda: signal.signal(signal.SIGINT, signal.default_int_handler))
    return subprocess.Popen(
        command, env=environment(), stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True, **options
    )


def progress(out):
    try:
        return {
            (entry.name, entry.stat().st_mtime_ns) for entry in os.scandir(f"{out}.partial") if "." not in entry.name
        }
    except FileNotFoundError:
        return set()


@posix
@pytest.mark.parametrize(
    "arguments",
    [
        "six-hump-camel --starts 300000 --sampler uniform --chunk 2000 --trace scalars --trace-every 4",
        "tridia -n 270000 --maxiter 1500 --checkpoint 0 --trace scalars",
    ],
)
def test_killed_again_and_again(tmp_path, arguments):
    assert start(arguments, tmp_path / "whole.h5").wait() == 0
    out, chance, kills = tmp_path / "broken.h5", random.Random(0), 0
    while not out.exists():
        before, process = progress(out), start(arguments, out)
        while process.poll() is None and progress(out) == before:
            time.sleep(0.005)
        if kills < 6:
            time.sleep(chance.uniform(0, 0.04))
            process.send_signal(signal.SIGINT if kills == 1 else signal.SIGKILL)
            kills += 1
        errors = process.communicate()[1]
        assert process.returncode in (0, 130, -signal.SIGKILL), errors
        assert "Traceback" not in errors
        assert {name for name, _ in before} <= {name for name, _ in progress(out)} or out.exists()
    assert kills == 6
    assert start(arguments, out).wait() == 0
    assert contents(out) == contents(tmp_path / "whole.h5")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["broken.h5", "whole.h5"]


@posix
def test_a_full_disk(tmp_path):
    import resource

    arguments, out = "six-hump-camel --starts 20000 --sampler uniform --chunk 2000", tmp_path / "run.h5"
    assert start(arguments, tmp_path / "whole.h5").wait() == 0
    for room, kept in ((50_000, 0), (300_000, 10)):  # too little for a chunk; then for the whole
        process = start(
            arguments, out, preexec_fn=lambda room=room: resource.setrlimit(resource.RLIMIT_FSIZE, (room, room))
        )
        errors = process.communicate()[1]
        assert (process.returncode, errors.count("\n"), out.exists(), len(progress(out))) == (2, 1, False, kept), errors
        assert "Finished work is kept" in errors
    assert start(arguments, out).wait() == 0
    assert contents(out) == contents(tmp_path / "whole.h5")


def test_a_run_that_cannot_fit_on_the_disk_is_refused_at_once(tmp_path, monkeypatch):
    monkeypatch.setattr("shutil.disk_usage", lambda path: SimpleNamespace(free=50 * 10**6))
    with pytest.raises(OSError, match="needs 82 MB of disk, and 50 MB is free"):
        gpucg.multistart("six-hump-camel", starts=10**6, out=tmp_path / "run.h5")
    assert not list(tmp_path.iterdir())
    assert gpucg.multistart("six-hump-camel", starts=10**6, out=tmp_path / "run.h5", target=0, chunk=50).lanes == 50


@pytest.mark.parametrize("keep_pieces", [True, False])
def test_a_run_out_of_time_resumes_to_the_whole(tmp_path, backend, keep_pieces):
    options = {"starts": uniform((30, 3)), "chunk": 8, "backend": backend, "trace": "x", "x_scale": 2}
    out = tmp_path / "run.h5"
    gpucg.multistart(rosen, out=tmp_path / "whole.h5", **options)
    for early in ({"time_limit": 0}, {"callback": lambda progress: progress.finished > 17}):
        with gpucg.multistart(rosen, out=out, resume=True, **early, **options) as part:
            assert part.counts[gpucg.Status.CONVERGED] < 30
            assert "resume goes on" in part.message
        if not keep_pieces:
            shutil.rmtree(f"{out}.partial")
    assert gpucg.multistart(rosen, out=out, resume=True, **options).counts[gpucg.Status.CONVERGED] == 30
    assert contents(out) == contents(tmp_path / "whole.h5")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["run.h5", "whole.h5"]


def test_a_short_time_limit_loses_nothing_that_was_done(tmp_path):
    options = {"starts": 400, "chunk": 50, "backend": "numpy", "out": tmp_path / "run.h5", "resume": True}
    done = gpucg.multistart("six-hump-camel", callback=lambda progress: progress.finished >= 200, **options).counts[0]
    assert gpucg.multistart("six-hump-camel", time_limit=0, **options).counts[0] >= done >= 200


def test_one_long_solve_gets_on_with_each_time_limit(tmp_path, monkeypatch):
    monkeypatch.setattr("gpucg.solving.solve.SLICE_SECONDS", 0)
    options = {"starts": uniform((1, 2)), "backend": "numpy", "out": tmp_path / "run.h5", "resume": True}
    counts = [gpucg.multistart(rosen, time_limit=0, **options).evaluations for _ in range(3)]
    assert counts == [1, 2, 3]
    assert_same_bits(gpucg.multistart(rosen, **options), gpucg.minimize(rosen, options["starts"], backend="numpy"))


def test_a_run_that_reached_its_target_is_complete(tmp_path):
    options = {"starts": 1000, "chunk": 50, "target": 0, "backend": "numpy", "out": tmp_path / "run.h5", "resume": True}
    assert [gpucg.multistart("six-hump-camel", **options).lanes for _ in range(2)] == [50, 50]
    assert [path.name for path in tmp_path.iterdir()] == ["run.h5"]


class Interrupted(Exception):
    pass


def interrupt_after(calls):
    seen = []

    def callback(progress):
        seen.append(progress)
        if len(seen) == calls:
            raise Interrupted

    return callback


def test_a_chunk_goes_on_from_its_checkpoint(tmp_path, backend):
    options = {"starts": uniform((3, 20)), "backend": backend, "trace": "scalars", "checkpoint": 0, "maxiter": 20}
    gpucg.multistart(rosen, out=tmp_path / "whole.h5", **options)
    with pytest.raises(Interrupted):
        gpucg.multistart(rosen, out=tmp_path / "run.h5", callback=interrupt_after(4), **options)
    seen = []
    gpucg.multistart(rosen, out=tmp_path / "run.h5", resume=True, callback=seen.append, **options)
    assert seen[0].fun < 0.9 * min(map(rosen, options["starts"]))
    assert contents(tmp_path / "run.h5") == contents(tmp_path / "whole.h5")


@pytest.mark.parametrize("refuser", ["version", "kernel"])
def test_finished_lanes_outlive_one_foreign_checkpoint_after_another(tmp_path, backend, monkeypatch, refuser):
    def shifted(x, centre):
        return rosen(x - centre)

    out, centres = tmp_path / "run.h5", uniform((12, 3))
    starts = centres + 1 + np.geomspace(1e-9, 2, 12)[np.arange(12) * 5 % 12, None]  # so they end one by one
    options = {"starts": starts, "data": (centres,), "backend": backend, "checkpoint": 0, "chunk": 12, "x_scale": 2}
    options |= {"trace": "x", "trace_lanes": [0, 3, 7, 10]}
    gpucg.multistart(shifted, out=tmp_path / "whole.h5", **options)
    monkeypatch.setattr("gpucg.solving.solve.SLICE_SECONDS", 0)
    monkeypatch.setattr("gpucg.sweeps.run.SOLVING_PER_SAVING", 0)
    kept, kind = [0], choice.RUNS[backend]
    begun, begin = [], kind.__init__
    monkeypatch.setattr(kind, "__init__", lambda run, task: begun.append(task.lanes) or begin(run, task))

    def one_more_lane(progress):
        if progress.finished > kept[-1]:
            raise Interrupted

    for foreign in (False, True, False, True):
        with monkeypatch.context() as patch, pytest.raises(Interrupted):
            if foreign and refuser == "kernel":
                patch.setattr(kind, "restore", lambda run, saved: False)
            elif foreign:
                monkeypatch.setattr(identity, "DIGEST_VERSION", identity.DIGEST_VERSION + 1)
            gpucg.multistart(shifted, out=out, resume=True, callback=one_more_lane, **options)
        assert begun[-1] == (12 - kept[-1] if foreign else 12 - kept[max(len(kept) - 2, 0)])
        kept.append(len(checkpoint.Checkpoint.find(Journal(out)).finished))
    gpucg.multistart(shifted, out=out, resume=True, **options)
    assert kept == sorted(set(kept))
    assert contents(out)[0] == contents(tmp_path / "whole.h5")[0]


@pytest.mark.parametrize(
    ("name", "n", "dtype"),
    [
        ("ext-trigonometric", 200, "float64"),  # its gradient is what is left of n − Σcos
        ("full-hessian3", 12, "float64"),  # its lanes run off to 1e17
        ("rastrigin", 3, "float32"),
    ],
)
def test_rounding_is_not_taken_for_a_changed_objective(tmp_path, monkeypatch, name, n, dtype):
    starts = 1 / n + np.random.default_rng(0).normal(size=(32, n))
    options = {"x0": starts, "dtype": dtype, "maxiter": 300, "backend": "cpu", "out": tmp_path / "run.h5"}
    first = gpucg.minimize(gpucg.problem(name, n), **options)
    monkeypatch.setattr(identity, "DIGEST_VERSION", identity.DIGEST_VERSION + 1)
    assert_same_bits(gpucg.minimize(gpucg.problem(name, n), resume=True, **options), first)


def test_what_is_left_to_auto_is_taken_from_the_file(tmp_path):
    options = {"starts": uniform((6, 3)), "out": tmp_path / "run.h5"}
    named = {"method": "lbfgs", "options": {"m": 2}, "line_search": "wolfe", "backend": "numpy", "chunk": 2}
    gpucg.multistart(rosen, **options | named | {"out": tmp_path / "whole.h5"})

    def after_a_chunk(progress):
        if progress.finished > 2:
            raise Interrupted

    with pytest.raises(Interrupted):
        gpucg.multistart(rosen, callback=after_a_chunk, **options | named)
    gpucg.multistart(rosen, resume=True, **options)
    assert contents(tmp_path / "run.h5") == contents(tmp_path / "whole.h5")


def test_an_exception_arrives_unchanged_and_the_work_is_kept(tmp_path, backend):
    x0, rows, failure = np.array([[1.0, 1], [-1.2, 1]]), [], KeyError("mine")

    def fragile(x):
        rows.append(len(x))
        if len(rows) == 10:
            raise failure
        return rosen_rows(x)

    options = {"jac": True, "batched": True, "backend": backend, "out": tmp_path / "run.h5"}
    with pytest.raises(KeyError) as caught:
        gpucg.minimize(fragile, x0, **options)
    kept = caught.value.gpucg_result
    assert caught.value is failure
    assert (kept.status.tolist(), kept.nfev.tolist()) == ([gpucg.Status.CONVERGED, gpucg.Status.STOPPED], [1, 9])
    assert kept.fun[1] == pytest.approx(rosen(kept.x[1]))
    resumed = gpucg.minimize(fragile, x0, resume=True, **options)
    assert sum(rows) == resumed.nfev.sum() + 1
    assert_same_bits(resumed, gpucg.minimize(rosen_rows, x0, **options | {"out": None}))


@pytest.mark.parametrize("finished", [False, True])
def test_resuming_another_run_names_the_difference(tmp_path, finished):
    options = {
        "fun": "sum((x - c)^2)",
        "args": {"c": np.ones(2)},
        "n": 2,
        "box": (0, 1),
        "starts": 8,
        "chunk": 4,
        "backend": "numpy",
        "out": tmp_path / "run.h5",
    }
    try:
        gpucg.multistart(**options, callback=None if finished else interrupt_after(2))
    except Interrupted:
        with pytest.raises(FileExistsError, match="unfinished run"):
            gpucg.multistart(**options)
        with pytest.raises(FileNotFoundError, match="--resume"):
            gpucg.load(options["out"])
    changes = {
        "seed was 0, not 1": {"seed": 1},
        "gtol was": {"gtol": 1e-3},
        "the objective changed": {"args": {"c": np.zeros(2)}},
        "method was": {"method": "hz"},
        "merge was 'auto', not 'value'": {"merge": "value"},
    }
    for message, change in changes.items():
        with pytest.raises(ValueError, match=message):
            gpucg.multistart(**options | change, resume=True)
    assert gpucg.multistart(**options, resume=True).counts[gpucg.Status.CONVERGED] == 8


def test_one_number_as_x_scale_is_compared_too(tmp_path):
    options = {"jac": True, "batched": True, "backend": "numpy", "out": tmp_path / "run.h5"}
    gpucg.minimize(rosen_rows, [0, 0], x_scale=2, **options)
    with pytest.raises(ValueError, match=r"x_scale was 2\.0, not 3\.0"):
        gpucg.minimize(rosen_rows, [0, 0], x_scale=3, resume=True, **options)


def test_two_runs_cannot_write_one_file(tmp_path):
    out, refusals = tmp_path / "run.h5", []

    def meddle(progress):
        refusals.append(start("x[0]^2 --x0 1", out).communicate()[1])
        return True

    gpucg.minimize(rosen, [0, 0], out=out, callback=meddle)
    assert "another run is writing" in refusals[0]


def test_two_dask_workers_with_one_killed(tmp_path):
    options = {
        "starts": 40_000,
        "chunk": 1000,
        "sampler": "uniform",
        "backend": "cpu",
        "trace": "scalars",
        "trace_lanes": [5, 39_000],
    }
    gpucg.multistart("six-hump-camel", out=tmp_path / "local.h5", **options)
    with cluster.connect(None, 2) as client:
        workers, in_flight = client.run(os.getpid), []
        assert len(workers) == 2
        assert all(address.startswith("tcp://127.0.0.1:") for address in workers)

        def kill_one(progress):
            in_flight.append(len(client.futures))
            if len(in_flight) == 10:
                os.kill(min(workers.values()), getattr(signal, "SIGKILL", signal.SIGTERM))

        gpucg.multistart("six-hump-camel", out=tmp_path / "spread.h5", client=client, callback=kill_one, **options)
        assert set(client.run(os.getpid, on_error="ignore").values()) != set(workers.values())
    assert max(in_flight) <= 8
    assert contents(tmp_path / "spread.h5") == contents(tmp_path / "local.h5")
