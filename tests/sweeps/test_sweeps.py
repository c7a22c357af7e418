import json
import pickle
from pathlib import Path

import h5py
import numpy as np
import pytest
from helpers import COLUMNS, assert_same_bits, rosen, rosen_rows, uniform
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import Bounds
from scipy.stats import qmc

import gpucg
from gpucg import Status
from gpucg.backends import chores
from gpucg.base.arrays import to_host
from gpucg.sweeps import merging
from gpucg.sweeps.starts import sampled

CAMEL = np.array([[0.0898420, -0.7126564], [1.7036067, -0.7960836], [1.6071048, 0.5686515]])


def assert_same_points(found, expected, tolerance=1e-5):
    assert len(found) == len(expected)
    assert np.linalg.norm(found[:, None] - np.array(expected), axis=-1).min(0).max() < tolerance


@given(st.integers(0, 999), st.integers(1, 500))
def test_a_start_depends_on_its_seed_and_index_alone(start, count):
    whole = {"sobol": qmc.Sobol(3, bits=32, rng=7).random(2048), "uniform": np.random.default_rng(7).random((2048, 3))}
    for sampler, points in whole.items():
        np.testing.assert_allclose(
            sampled(2048, 3, (-1, [1, 1, 3]), sampler, 7)[start : start + count],
            (points * [2, 2, 4] - 1)[start : start + count],
            atol=1e-15,
        )


@pytest.mark.parametrize("sampler", ["sobol", "uniform"])
def test_kernels_draw_the_very_same_starts(backend, sampler, monkeypatch):
    monkeypatch.setattr(chores, "WORTH_COMPILING", 0)
    for n, start, stop in ((1, 0, 1), (3, 0, 200), (7, 61, 259), (70, 2**20 - 5, 2**20 + 66)):
        starts = sampled(2**21, n, (-np.arange(n) / 3, 0.7), sampler, 11)
        np.testing.assert_array_equal(to_host(starts.drawn_by(backend, start, stop)), starts[start:stop])


@pytest.mark.parametrize(
    ("box", "low", "high"),
    [
        ([(-1, 1), (-1, 1)], [-1, -1], [1, 1]),
        (((-1, 1), (-1, 1)), [-1, -1], [1, 1]),
        (np.array([[-1, 1], [-1, 1]]), [-1, -1], [1, 1]),
        ([(0, 1), (0, 2)], [0, 0], [1, 2]),
        ([[-5, 5], [0, 5]], [-5, 0], [5, 5]),
        ([(-3, 3), (-2, 2)], [-3, -2], [3, 2]),
        ([(0, 1), (2, 3), (4, 5)], [0, 2, 4], [1, 3, 5]),
        ([(2, 3)], [2], [3]),
        (Bounds([0, 2], [1, 3]), [0, 2], [1, 3]),
        (([0, 1], [2, 3]), [0, 1], [2, 3]),
        (((0, 1), (2, 3)), [0, 1], [2, 3]),
        ([(0, 0), (1, 1)], [0, 0], [1, 1]),
        (([0, 1], [0, 2]), [0, 1], [0, 2]),
        (([2], [3]), [2], [3]),
    ],
)
def test_the_forms_of_a_box(box, low, high):
    assert gpucg.multistart("sum(x^2)", starts=2, box=box, backend="numpy").problem["box"] == [low, high]


@pytest.mark.parametrize(
    ("box", "message"),
    [
        ([(1, 0), (0, -1)], "low ≤ high"),
        ([(0, 1), (0, np.inf), (0, 1)], "finite"),
    ],
)
def test_a_box_that_is_unclear_is_refused(box, message):
    with pytest.raises(ValueError, match=message):
        gpucg.multistart("sum(x^2)", starts=2, box=box)


@pytest.mark.parametrize("box", [[[0, 1], [2, 3]], [(0, 1), (2, 3)]])
def test_a_box_that_reads_both_ways_is_low_and_high_with_a_warning(box):
    with pytest.warns(UserWarning, match="taken as") as said:
        sweep = gpucg.multistart("sum(x^2)", starts=2, box=box, backend="numpy")
    assert sweep.problem["box"] == [[0, 1], [2, 3]] and said[0].filename == __file__


def test_a_sweep_never_shows_the_lanes_of_a_later_one(tmp_path):
    options = {"starts": uniform((3, 2)), "out": tmp_path / "run.h5", "overwrite": True, "backend": "numpy"}
    opened = gpucg.multistart("sum(x^2) + 1", **options)
    assert pickle.loads(pickle.dumps(opened)).fun[0] == opened.fun[0] == pickle.loads(pickle.dumps(opened)).fun[0]
    unopened, _ = (gpucg.multistart(f"sum(x^2) + {k}", **options) for k in (2, 3))
    assert opened.fun[0] == pytest.approx(1)
    with pytest.raises(ValueError, match="another run has replaced"):
        unopened.fun[0]


def test_columns_act_as_arrays(tmp_path):
    starts = uniform((50, 2))
    starts[7] = np.nan
    plain = gpucg.minimize(rosen, starts, backend="numpy")
    with gpucg.multistart(rosen, starts=starts, out=tmp_path / "run.h5", backend="numpy") as sweep:
        for use in (
            lambda r: r.status == 0,
            lambda r: r.status != Status.CONVERGED,
            lambda r: r.success,
            lambda r: r.nit.min() + r.nfev.sum() + r.x.mean(axis=1),
            lambda r: np.asarray(r.x) - r.x + 2 * r.fun[:, None] / -r.nfev[:, None],
            lambda r: r.x[r.status == 0],
            lambda r: r.x[np.argsort(r.fun)[:5], 1],
            lambda r: r.x[[3, -1, 3]],
            lambda r: r.x[r.nit[:5], [0, 1, 0, 1, 1]],
            lambda r: r.fun[::-1] * r.x.T,
            lambda r: r.nit.astype(float) + np.nanmedian(r.fun) + np.nanmax(r.fun) + np.sum(r.nit) + len(r.x),
            lambda r: [*r.x, r.x[-1], r.x[..., 0][:2], r.x.shape, np.float32(r.x)[0]],
            lambda r: r.status.tolist(),
        ):
            np.testing.assert_array_equal(use(sweep), use(plain))
        column = sweep.x
    with pytest.raises(ValueError, match="has been closed"):
        column[0]


def test_beyond_sobols_reach():
    sweep = gpucg.multistart("sum(x^2)", n=30_000, starts=2, box=(1, 2), backend="numpy")
    assert sweep.problem["sampler"] == "uniform"
    assert "uniform" in sweep.message
    assert len(sweep.minima) == 1


def test_the_camels_six_minima(backend):
    sweep = gpucg.multistart("six-hump-camel", starts=3000, chunk=700, backend=backend)
    assert_same_points(sweep.minima.x, [*CAMEL, *-CAMEL])
    assert sweep.minima.count.sum() == sweep.counts[Status.CONVERGED] == 3000
    assert sweep.best.fun == sweep.minima.fun[0] == pytest.approx(-1.03162845348988)
    assert sweep.unseen == 0


@pytest.mark.parametrize(
    ("formula", "n", "options", "expected", "tolerance"),
    [
        ("ext-himmelblau", 2, {}, [[3, 2], [-2.805118, 3.131312], [-3.779310, -3.283186], [3.584428, -1.848126]], 1e-5),
        (
            "ext-himmelblau",
            2,
            {"dtype": "float32"},
            [[3, 2], [-2.805118, 3.131312], [-3.779310, -3.283186], [3.584428, -1.848126]],
            1e-3,
        ),
        ("sum((x - 1)^4)", 20, {}, [[1] * 20], 0.05),
        ("sum((x - 1)^6)", 2, {"x_scale": 0.5}, [[1, 1]], 0.1),
        ("ext-powell", 4, {}, [[0] * 4], 0.01),
        ("100*(x[1] - x[0]^2)^2 + (1 - x[0])^4", 2, {}, [[1, 1]], 0.01),
        ("1e6*(x[0]^2 - 1e-6)^2", 1, {}, [[-1e-3], [1e-3]], 1e-6),
    ],
)
def test_flat_minima_stay_one_and_near_ones_stay_apart(formula, n, options, expected, tolerance):
    sweep = gpucg.multistart(formula, n=n, starts=2000, chunk=500, **{"box": (-5, 5), "backend": "numpy", **options})
    assert_same_points(sweep.minima.x, expected, tolerance)


@pytest.mark.parametrize("n", [2, 60])
def test_saddles_and_failures_are_not_minima(n):
    starts = uniform((40, n))
    starts[:3, 0], starts[3] = 0, np.nan
    sweep = gpucg.multistart("(x[0]^2 - 1)^2 + sum(i[1:]*x[1:]^2)", starts=starts, backend="numpy")
    assert_same_points(sweep.minima.x, np.eye(n)[:1] * [[1], [-1]])
    assert_same_points(sweep.saddles.x, np.zeros((1, n)))
    assert (sweep.saddles.count.tolist(), sweep.minima.count.sum(), sweep.counts[Status.NON_FINITE]) == ([3], 36, 1)


def test_an_inflection_is_no_minimum():
    sweep = gpucg.multistart("x[0]^3 + x[0]^4", starts=[[0.0], [1e-4], [-2.0]], backend="numpy")
    assert_same_points(sweep.minima.x, [[-0.75]])
    assert sweep.saddles.count.tolist() == [2]


def test_the_table_is_bounded_and_exact_for_what_it_keeps(monkeypatch):
    options = {"n": 3, "starts": 1500, "chunk": 200, "backend": "numpy"}
    whole = gpucg.multistart("rastrigin", **options)
    np.testing.assert_array_equal(np.unique(whole.minima.x.round(), axis=0).shape, whole.minima.x.shape)
    assert whole.unseen == (whole.minima.count == 1).sum() / 1500 > 0.1
    monkeypatch.setattr(merging, "MOST_MINIMA", 27)  # the origin and its first three shells
    cut = gpucg.multistart("rastrigin", **options)
    assert len(cut.minima) == 27
    low = whole.minima.fun < cut.minima.fun[-1] - 0.1
    assert sorted(zip(cut.minima.lane[: low.sum()], cut.minima.count, strict=False)) == sorted(
        zip(whole.minima.lane[low], whole.minima.count, strict=False)
    )
    assert cut.dropped + cut.minima.count.sum() == 1500
    assert "cut to the 27 lowest" in cut.message


def test_the_file_is_plain_hdf5_with_minimizes_own_answers(tmp_path, backend):
    starts, options = uniform((50, 2)), {"backend": backend, "trace": "x"}
    expected = gpucg.minimize(rosen, starts, **options)
    gpucg.multistart(rosen, starts=starts, chunk=16, out=tmp_path / "run.h5", **options)
    with h5py.File(tmp_path / "run.h5") as file:
        assert file.attrs["format_version"] == 1
        assert json.loads(file.attrs["options"])["gtol"] == 1e-6
        for name in COLUMNS:
            np.testing.assert_array_equal(file[name], getattr(expected, name))
        np.testing.assert_array_equal(np.diff(file["trace/offsets"]), expected.nit + 1)
        np.testing.assert_array_equal(file["x"][file["minima/lane"][0]], file["minima/x"][0])
    with gpucg.load(tmp_path / "run.h5") as run:
        for lane in (0, 17, -1):
            for found, wanted in zip(run.history(lane), expected.history(lane), strict=True):
                np.testing.assert_array_equal(found, wanted)
    assert_same_bits(gpucg.minimize(rosen, starts, out=tmp_path / "same.h5", **options), expected)


def test_streamed_starts_and_data_and_chosen_traces(tmp_path):
    centres = uniform((30, 2))
    np.save(tmp_path / "c.npy", centres)
    options = {"chunk": 7, "trace": "scalars", "trace_lanes": [2, 20], "backend": "numpy", "out": tmp_path / "run.h5"}
    with gpucg.multistart("sum((x - c)^2)", starts=[0, 0], data={"c": tmp_path / "c.npy"}, **options) as sweep:
        np.testing.assert_allclose(sweep.x, centres)
        assert np.flatnonzero(np.diff(sweep._open()["trace/offsets"])).tolist() == [2, 20]
        assert (len(sweep.minima), sweep.history(20).fun[0]) == (0, np.sum(centres[20] ** 2))


def test_an_opaque_sweep():
    sweep = gpucg.multistart(rosen_rows, starts=64, box=([-2, -2], [2, 2]), jac=True, batched=True)
    assert_same_points(sweep.minima.x, [[1, 1]])


def test_early_ends(tmp_path):
    options = {"n": 2, "starts": 10**9, "chunk": 50, "backend": "numpy"}
    with gpucg.multistart("rastrigin", target=1e-6, out=tmp_path / "run.h5", **options) as sweep:
        assert sweep.best.fun < 1e-6 < sweep.fun[: sweep.lanes - 50].min(initial=1)
        assert "target was reached" in sweep.message
    assert "time limit" in gpucg.multistart("rastrigin", time_limit=0, **options).message
    assert gpucg.multistart("rastrigin", callback=lambda progress: progress.finished >= 100, **options).lanes == 100


STORED = Path(__file__).parents[1] / "data"


def test_files_of_format_version_1_open():
    with gpucg.load(STORED / "run-v1.h5") as run:
        assert_same_points(run.minima.x, [*CAMEL, *-CAMEL])
        assert (run.lanes, run.problem["problem"], run.counts[Status.CONVERGED], run.success.all()) == (
            64,
            "six-hump-camel",
            64,
            True,
        )
        assert run.best.fun == run.fun[:].min()
        history = run.history(3)
        np.testing.assert_allclose(history.fun, gpucg.value_and_grad("six-hump-camel", history.x)[0])
        np.testing.assert_array_equal(history.x[-1], run.x[3])
    study = gpucg.load(STORED / "study-v1.h5")
    assert (study.methods, study.problems, study.sizes.tolist()) == (["dk", "hz"], ["raydan2", "tridia"], [10, 10])
    np.testing.assert_allclose(study.fun[0], 10)


def test_files_that_cannot_be_opened_say_why(tmp_path):
    content, path = (STORED / "run-v1.h5").read_bytes(), tmp_path / "file.h5"

    def refusal():
        with pytest.raises((ValueError, FileNotFoundError)) as caught:
            gpucg.load(path)
        return str(caught.value)

    assert "no file" in refusal()
    path.write_bytes(content[: len(content) // 2])
    assert "truncated" in refusal()
    path.write_text("x,y")
    assert "not an HDF5 file" in refusal()
    path.write_bytes(content)
    with h5py.File(path, "r+") as file:
        del file["minima"]
    assert "damaged" in refusal()
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 2
    assert "upgrade gpucg" in refusal()
    h5py.File(path, "w").close()
    assert "gpucg did not write it" in refusal()
