"""What release 0.1.0 left on disk resumes, though graphs, kernels and automatic choices are no longer its own."""

import functools
import inspect
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import released_calls
from helpers import COLUMNS
from released_calls import CENTRES, STUDY, SWEEPS

import gpucg
from gpucg.backends import choice
from gpucg.graph.nodes import Node
from gpucg.solving import fallback, request
from gpucg.store.journal import Journal
from gpucg.sweeps import chunked, identity


@pytest.fixture(autouse=True)
def a_later_release(tmp_path, monkeypatch):
    """The released files in the working folder, and a gpucg that chooses otherwise wherever it may."""
    shutil.unpack_archive(Path(__file__).parents[1] / "data" / "digest-v1.zip", tmp_path)
    monkeypatch.chdir(tmp_path)
    feed = identity._feed
    monkeypatch.setattr(identity, "_feed", lambda state, x: [feed(state, x) for _ in range(1 + isinstance(x, Node))])
    monkeypatch.setattr(request, "choose_method", lambda *_: ("hz", {}))
    monkeypatch.setattr(fallback, "_order", lambda asked, _: [asked.backend.replace("auto", "numpy")])
    monkeypatch.setattr(chunked, "default_chunk", lambda *_: 3)


@pytest.fixture
def solved(monkeypatch):
    """The lanes of each run that a back end begins for a chunk or a study, and not to look at minima."""
    counts = []

    def begin(kind, task):
        if not any(frame.function == "_descend_stepwise" for frame in inspect.stack(0)):
            counts.append(task.lanes)
        return kind(task)

    for name, kind in choice.RUNS.items():
        monkeypatch.setitem(choice.RUNS, name, functools.partial(begin, kind))
    return counts


def resume(name, **changes):
    return gpucg.multistart(**SWEEPS[name][0] | changes, out=f"{name}.h5", resume=True)


def unbroken(name, like):
    options = SWEEPS[name][0] | {"backend": like.backend}
    return gpucg.multistart(**{"method": like.method} | options, out="unbroken.h5")


def journal_of(name):
    return Journal(Path(f"{name}.h5"))


def files():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file() and path.suffix != ".lock"}


@pytest.mark.parametrize("name", [name for name in SWEEPS if name.startswith("chunks")])
def test_finished_chunks_are_kept_and_their_choices_adopted(name, solved):
    journal = journal_of(name)
    chunks = [journal.read("chunk-00000000")]
    if journal.has("checkpoint"):  # written as the second chunk's last lane ended
        chunks.append(journal.read("checkpoint"))
        chunks[1]["x"] *= SWEEPS[name][0].get("x_scale", 1)
    kept = 8 * len(chunks)
    with resume(name, chunk=None) as sweep:
        assert solved == [8, 8, 4][len(chunks) :]
        assert [sweep.backend, sweep.method] == chunks[0]["ran on"].tolist()
        assert sweep.problem["digest version"] == identity.DIGEST_VERSION
        with unbroken(name, sweep) as whole:
            for column in COLUMNS:
                np.testing.assert_array_equal(
                    getattr(sweep, column)[:kept], np.concatenate([c[column] for c in chunks])
                )
                np.testing.assert_array_equal(getattr(sweep, column)[kept:], getattr(whole, column)[kept:])
        assert sweep.evaluations == sweep.nfev[:].sum()


@pytest.mark.parametrize(("name", "method"), [("checkpoint-cpu", "ssbfgs"), ("checkpoint-numpy", "bfgs")])
def test_another_kernels_checkpoint_gives_its_finished_lanes_and_no_more(name, method, solved):
    saved, scale = journal_of(name).read("checkpoint"), SWEEPS[name][0].get("x_scale", 1)
    ended = saved["nfev"] > 0
    assert 0 < ended.sum() < 20
    with resume(name) as sweep:
        assert (solved, sweep.method) == ([20 - ended.sum()], method)
        with unbroken(name, sweep) as whole:
            for column in COLUMNS:
                found, kept = getattr(sweep, column)[:], saved[column][ended]
                np.testing.assert_array_equal(found[ended], kept * scale if column == "x" else kept)
                np.testing.assert_array_equal(found[~ended], getattr(whole, column)[:][~ended])
        for lane in range(20) if "trace" in SWEEPS[name][0] else ():
            path = sweep.history(lane)
            np.testing.assert_allclose(path.x[[0, -1]], [released_calls.STARTS[lane], sweep.x[lane]], atol=1e-15)
            assert path.nit.tolist() == [*range(0, sweep.nit[lane], 20), sweep.nit[lane]]


def test_with_no_finished_lane_nothing_is_kept_and_so_nothing_is_mixed():
    with resume("no-lane", args=(7.0,)) as sweep:
        fresh = gpucg.multistart(**SWEEPS["no-lane"][0] | {"args": (7.0,)})
        assert (sweep.best.fun, sweep.best.nfev) == (fresh.best.fun, fresh.best.nfev)


@pytest.mark.parametrize("name", ["finished", "finished-float32"])
def test_a_finished_file_is_returned_as_it_is(name, solved):
    before = files()
    with resume(name) as sweep:
        assert (solved, sweep.lanes, sweep.x.shape[0]) == ([], 20, 20)
    assert files() == before


def steeper(x, centre):
    return 1.01 * released_calls.wells(x, centre)


steeper.__qualname__ = "wells"


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        *(
            (name, {"args": (90.0,)}, r"the objective changed \(lane \d+ ended with")  # with the same minimum
            for name in ("chunks-valley", "checkpoint-cpu", "finished")
        ),
        *(
            (name, {"fun": steeper}, "the objective changed")
            for name in ("chunks-float32", "checkpoint-numpy", "finished-float32")
        ),
        ("chunks-valley", {"args": (np.nan,)}, "the objective changed"),
        ("chunks-opaque", {"args": (2.5,)}, "the objective changed"),
        ("chunks-float32", {"data": (CENTRES[::-1],)}, "the data changed"),
        ("chunks-valley", {"x_scale": 2}, "the objective changed"),
        ("chunks-own-rule", {"method": "auto"}, "the rule changed"),
        ("chunks", {"method": "dk"}, "method was 'auto', not 'dk'"),
        ("chunks", {"seed": 1}, "seed was 0, not 1"),
        ("no-lane", {"gtol": 1e-3}, "gtol was"),
    ],
)
def test_a_change_is_refused_and_leaves_the_files_alone(name, change, message):
    before = files()
    with pytest.raises(ValueError, match=message):
        resume(name, **change)
    assert files() == before


def test_once_resumed_a_run_is_known_by_todays_digest():
    def interrupt(progress):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        resume("chunks-valley", callback=interrupt)
    assert identity.is_current(json.loads(Path("chunks-valley.h5.partial/run.json").read_text()))
    with pytest.raises(ValueError, match=r"the objective changed\. "):
        resume("chunks-valley", args=(100 + 1e-12,))
    with resume("chunks-valley") as sweep:
        assert (sweep.lanes, sweep.backend, sweep.method) == (20, "cpu", "ssbfgs")


@pytest.mark.parametrize("name", released_calls.STUDIES)
def test_a_study_keeps_its_finished_cases(name, monkeypatch):
    sizes, solve_case = [], gpucg.studies.study._Work._case
    monkeypatch.setattr("gpucg.studies.study._Work._case", lambda *call: sizes.append(call[1].n) or solve_case(*call))
    seconds = (
        journal_of(name).read("case-000001")["seconds"] if name == "study" else gpucg.load(f"{name}.h5").seconds[1]
    )
    for change, message in ({"sizes": [2, 6, 41]}, "problems and sizes changed"), ({"gtol": 1e-3}, "gtol of auto was"):
        with pytest.raises(ValueError, match=message):
            gpucg.bench(**STUDY | change, out=f"{name}.h5", resume=True)
    study = gpucg.bench(**STUDY, out=f"{name}.h5", resume=True)
    assert (sizes, study.sizes.tolist()) == ([40] if name == "study" else [], [2, 6, 40])
    np.testing.assert_array_equal(study.seconds[1], seconds)
