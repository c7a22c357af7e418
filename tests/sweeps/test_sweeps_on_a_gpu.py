"""Sweeps on a GPU: what they ask of the host, and that each way of merging there gives the host's table."""

from types import SimpleNamespace

import numpy as np
import pytest
from helpers import uniform
from landscapes import LANDSCAPES, cluster, radius2, ring, wells
from scipy.spatial.distance import pdist

import gpucg
from gpucg import Status
from gpucg.backends import chaining, choice, chores, evaluation
from gpucg.backends.task import Answers
from gpucg.base.arrays import cupy
from gpucg.solving import solve
from gpucg.sweeps import landscape, merging, minima, selecting
from gpucg.sweeps.totals import totals_of

CAMEL = {"fun": "six-hump-camel", "starts": 2000}
ATOMS = {"fun": cluster(7), "n": 21, "box": (-1, 1), "starts": 400}
FLOAT32, BOUNDS = {"dtype": "float32"}, {"bounds": (-2.5, 2.5)}


def slow(*values, id):
    return pytest.param(*values, id=id, marks=pytest.mark.exhaustive)


def distances(x):
    return np.sort(pdist(x.reshape(-1, 3)))


def assert_same_table(found, expected):
    """The same lowest values with the same hits. Among lanes of exactly one value, any may stand for a minimum."""
    for kind in ("minima", "saddles"):
        ours, theirs = (getattr(sweep, kind) for sweep in (found, expected))
        assert sorted(zip(ours.fun, ours.count, strict=True)) == sorted(zip(theirs.fun, theirs.count, strict=True))
    assert (found.message, found.dropped) == (expected.message, expected.dropped)


@pytest.mark.parametrize(
    ("job", "count"),
    [
        pytest.param(CAMEL, 6, id="camel"),
        pytest.param(CAMEL | {"merge": "position"}, 6, id="camel by position"),
        pytest.param(CAMEL | {"merge": "value"}, 3, id="camel by value"),
        pytest.param(CAMEL | {"merge": np.abs}, 3, id="camel by fingerprint"),
        pytest.param(CAMEL | FLOAT32 | BOUNDS | {"x_scale": 2, "out": "run.h5"}, 6, id="camel with everything"),
        pytest.param(ATOMS, 4, id="atoms"),
        slow(ATOMS | {"starts": 2000}, 4, id="atoms from 2000 starts"),
        slow(ATOMS | {"merge": "value"}, 4, id="atoms by value"),
        slow(ATOMS | {"merge": distances}, 4, id="atoms by fingerprint"),
        slow(ATOMS | {"merge": "position"}, 400, id="atoms by position"),
        slow(ATOMS | FLOAT32 | BOUNDS | {"out": "run.h5"}, 4, id="atoms with everything"),
    ],
)
def test_a_small_sweep_takes_few_modules_launches_and_read_backs(card, monkeypatch, tmp_path, job, count):
    monkeypatch.setattr(solve, "SLICE_SECONDS", 1e3)  # on a card, so small a job has no long slice and no checkpoint
    monkeypatch.chdir(tmp_path)
    assert choice.cuda_trouble(None) is None  # its test solve is made once, and its module counts
    modules = {launch.module for launch in card.launches}
    card.launches.clear()
    card.downloads.clear()
    sweep = gpucg.multistart(**job, backend="cuda", checkpoint=1e4)
    modules |= {launch.module for launch in card.launches}
    assert len(sweep.minima) == count
    assert all(launch.name.startswith("gpucg_") for launch in card.launches)
    assert len(modules) <= 12
    assert len(card.launches) <= 100
    assert len(card.downloads) <= 30


def test_a_busy_card_is_not_asked_for_ever_shorter_slices(card, monkeypatch):
    monkeypatch.setattr(solve, "SLICE_SECONDS", 0)  # so every slice seems too long
    assert choice.cuda_trouble(None) is None
    card.launches.clear()
    card.downloads.clear()
    assert len(gpucg.multistart(**ATOMS | {"starts": 300}, backend="cuda").minima) == 4
    assert len(card.launches) <= 100
    assert len(card.downloads) <= 30


# The bytes that may leave the card, however many the starts, where n = 2 and the host takes tables of 1000 rows.
SHARP = 16_000  # progress, totals, the gauge's trials and the distinct points: less than a byte for each start
SCATTERED = SHARP + 1024 * 8 + 1000 * 40  # and a sample of values for a quantile, and one table that the host may take
FLAT = SCATTERED + 2 * 72 * 6 * 52  # and two surveys, each of 72 ends nudged 6 times, at 52 bytes for a descent


def test_only_distinct_points_leave_the_card(card):
    gpucg.multistart(wells, n=2, box=(-2, 2), starts=100, backend="cuda")
    card.downloads.clear()
    sweep = gpucg.multistart(wells, n=2, box=(-2, 2), starts=16_000, backend="cuda", callback=lambda progress: False)
    assert len(sweep.minima) == 4
    assert sum(card.downloads) < SHARP


@pytest.mark.parametrize(
    ("name", "merge", "cap"),
    [
        ("four wells", "auto", SHARP),
        ("a ring", "auto", FLAT),
        ("a ring", "value", SCATTERED),
        ("four quartic wells", "auto", SCATTERED),
    ],
)
def test_what_leaves_the_card_does_not_grow_with_the_starts(card, monkeypatch, name, merge, cap):
    monkeypatch.setattr(landscape, "HOST_NUMBERS", 2000)
    monkeypatch.setattr(merging, "MOST_MINIMA", 100)
    fun, n, reach, count, _ = LANDSCAPES[name]
    copied, options = [], {"n": n, "box": (-reach, reach), "merge": merge, "callback": lambda progress: False}
    for starts in (100, 2000, 32_000):
        card.downloads.clear()
        sweep = gpucg.multistart(fun, starts=starts, backend="cuda", **options)
        copied.append(sum(card.downloads))
        assert (len(sweep.minima), sweep.minima.count.sum()) == (count, starts)
    assert copied[2] < min(2 * copied[1], cap)
    if name != "four quartic wells":  # whose scattered ends are thinned by CuPy's array code
        assert all(launch.name.startswith("gpucg_") for launch in card.launches)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a ring in each of two wells", {}),
        ("two slanting lines", FLOAT32 | BOUNDS | {"x_scale": 2}),
        ("two rings of one depth", {}),
        slow("a ring and its centre", {}, id="a ring and its centre"),
        slow("four quartic wells", {}, id="four quartic wells"),
        slow("four wells and an unused variable", {}, id="an unused variable"),
        slow("a hyperbola", {"merge": lambda x: x[0] > 0}, id="a fingerprint"),
    ],
)
def test_a_table_too_large_for_the_host_is_merged_alike_on_the_card(card, monkeypatch, name, options):
    fun, n, reach, count, _ = LANDSCAPES[name]
    options = options | {"n": n, "box": (-reach, reach), "starts": 2000, "backend": "cuda"}
    on_host = gpucg.multistart(fun, **options)
    monkeypatch.setattr(landscape, "HOST_NUMBERS", 500 * n)
    assert_same_table(gpucg.multistart(fun, **options), on_host)
    assert len(on_host.minima) == (2 if "merge" in options else count)


@pytest.mark.parametrize(("ring_hits", "centre_hits"), [(1, 2), (2, 3), (4, 7)])
def test_an_isolated_minimum_at_the_value_of_a_ring_is_kept_as_on_the_host(card, monkeypatch, ring_hits, centre_hits):
    """The centre is not the lowest of its value, and only its few more hits draw a trial to it."""
    turns = np.linspace(0, 2 * np.pi, 1200, endpoint=False)
    on_ring = np.repeat(np.stack([np.cos(turns), np.sin(turns)], 1), ring_hits, 0)
    starts = np.insert(on_ring, [603 * ring_hits] * centre_hits, 0, 0)
    monkeypatch.setattr(landscape, "HOST_NUMBERS", 1000)
    for backend in ("numpy", "cuda"):
        sweep = gpucg.multistart(lambda x: 1 + radius2(x) * ring(x), starts=starts, backend=backend)
        assert sorted(sweep.minima.count) == [centre_hits, len(on_ring)], backend


@pytest.mark.parametrize("how", ["by NumPy", "by round trips", "by CuPy"])
def test_saddles_are_found_wherever_they_are_tested(card, monkeypatch, how):
    """Σ(x² − 1)² is stationary on the lattice {−1, 0, 1}ⁿ, and a minimum just where no coordinate is zero."""
    monkeypatch.setattr(evaluation, "WORTH_A_LAUNCH", np.inf if how == "by NumPy" else 0)
    monkeypatch.setattr(landscape, "HOST_NUMBERS", 0 if how == "by CuPy" else 2**18)
    lattice = np.stack(np.meshgrid(*[[-1.0, 0, 1]] * 3), -1).reshape(-1, 3)
    sweep = gpucg.multistart(wells, starts=lattice, merge="position", backend="cuda")
    assert sorted(sweep.minima.lane) == np.flatnonzero(lattice.all(1)).tolist()
    assert sorted(sweep.saddles.lane) == np.flatnonzero(~lattice.all(1)).tolist()


def test_a_faint_saddle_among_many_variables_takes_few_round_trips(card, monkeypatch):
    monkeypatch.setattr(evaluation, "WORTH_A_LAUNCH", 0)
    turn, curvatures = np.linalg.qr(uniform((40, 40)))[0], np.geomspace(1e-3, 1, 40)

    def fun(x):
        y = turn @ x
        return np.sum(curvatures[1:] * y[1:] ** 2) + 1e-3 * (y[0] ** 2 - 1) ** 2

    gpucg.minimize(wells, np.ones(3), backend="cuda")
    card.downloads.clear()
    sweep = gpucg.multistart(fun, starts=turn[0] * np.array([[0], [1], [-1]]), gtol=1e-9, backend="cuda")
    assert (sorted(sweep.minima.lane), sweep.saddles.lane.tolist()) == ([1, 2], [0])
    assert len(card.downloads) <= 30


def test_descents_that_outlast_their_queued_slices_are_waited_for(card, monkeypatch):
    options = {"n": 2, "box": (-2, 2), "starts": 200, "backend": "cuda"}
    queued = gpucg.multistart(ring, **options)
    monkeypatch.setattr(evaluation, "MOST_QUEUED", 0)
    monkeypatch.setattr(evaluation, "SLICE", 1)
    monkeypatch.setattr(evaluation, "WORTH_A_LAUNCH", 0)
    assert_same_table(gpucg.multistart(ring, **options), queued)
    assert queued.minima.count.tolist() == [200]


@pytest.mark.parametrize("fitting", [0, 1])
def test_descents_that_lack_the_memory_to_be_chained_lose_nothing(card, monkeypatch, fitting):
    options = {"n": 2, "box": (-2, 2), "starts": 200, "backend": "cuda"}
    chained, begun, begin = gpucg.multistart(ring, **options), [], chaining.CudaRun

    def short_of_memory(task):
        begun.append(task)
        if len(begun) % (fitting + 1) == 0:
            raise cupy().cuda.memory.OutOfMemoryError(1, 0)
        return begin(task)

    monkeypatch.setattr(chaining, "CudaRun", short_of_memory)
    assert_same_table(gpucg.multistart(ring, **options), chained)
    assert len(begun) > fitting


def test_a_cut_table_has_the_lowest_minima_with_all_their_hits(card, monkeypatch):
    monkeypatch.setattr(merging, "MOST_MINIMA", 81)  # the origin and its first six shells
    starts = uniform((3000, 3), -5, 5)
    starts[::7] = np.nan
    sweep = gpucg.multistart("rastrigin", starts=cupy().asarray(starts), backend="cuda")
    ends = gpucg.minimize("rastrigin", starts, backend="cuda")
    edge = sweep.minima.fun[-1] - 0.1
    places, hits = np.unique(ends.x[ends.success & (ends.fun < edge)].round() + 0.0, axis=0, return_counts=True)
    found = sweep.minima[sweep.minima.fun < edge]
    assert dict(zip(map(tuple, found.x.round()), found.count, strict=True)) == dict(
        zip(map(tuple, places), hits, strict=True)
    )
    assert sweep.dropped + sweep.minima.count.sum() + sweep.saddles.count.sum() == ends.success.sum()
    assert len(sweep.minima) + len(sweep.saddles) == 81
    assert (sweep.best.lane, sweep.evaluations) == (ends.best.lane, ends.nfev.sum())


def test_the_box_may_be_on_the_gpu(card):
    ends = np.array([[-3.0, -2], [3, 2]])
    on_gpu = cupy().asarray(ends)
    for box in (on_gpu, tuple(on_gpu), (on_gpu[0], [3, 2])):
        sweep = gpucg.multistart("six-hump-camel", starts=8, box=box, backend="cuda")
        assert sweep.problem["box"] == ends.tolist()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("statuses", [[*Status], [Status.MAXITER, Status.STOPPED]], ids=["some", "none converged"])
def test_lanes_are_tallied_as_on_the_host(card, dtype, statuses):
    random, lanes = np.random.default_rng(0), 1000
    status = random.choice(statuses, lanes).astype(np.int8)
    fun = np.where(status == 0, random.integers(0, 9, lanes), random.choice([-np.inf, np.nan, -1, 2], lanes))
    floats = (column.astype(dtype) for column in (uniform((lanes, 3)), fun, random.choice([0, 1e-6, 1], lanes)))
    answers = Answers(*floats, *random.choice([0, 5, 2**31 - 1], (2, lanes)).astype(np.int32), status)
    on_gpu = Answers(*map(cupy().asarray, answers))
    np.testing.assert_equal(totals_of(on_gpu, 1e-6), totals_of(answers, 1e-6))
    assert solve.progress_of(SimpleNamespace(backend="cuda", answers=on_gpu)) == (
        np.count_nonzero(answers.nfev),
        -np.inf,
    )


@pytest.mark.parametrize("size", [1, chores.RUN_LENGTH, 2 * chores.RUN_LENGTH * chores.RUNS_PER_GROUP + 1])
def test_compaction_keeps_the_order(card, size):
    hits = np.random.default_rng(0).choice([0, 0, 3], size)
    for own in (hits, 0 * hits, 1 + hits):
        np.testing.assert_array_equal(chores.nonzero(cupy().asarray(own)).get(), np.flatnonzero(own))


def test_compaction_writes_no_further_than_its_count(card, monkeypatch):
    xp = cupy()
    hits, guarded, zeros = xp.asarray(np.arange(200) % 2), xp.asarray(np.full(200, -1)), xp.zeros
    monkeypatch.setattr(xp, "zeros", lambda size, dtype: guarded[:5] if size == 5 else zeros(size, dtype))
    chores.nonzero(hits, 5)
    assert guarded.get().tolist() == [1, 3, 5, 7, 9] + [-1] * 195


def test_rows_are_gathered_as_by_numpy_or_not_at_all(card):
    xp, rows = cupy(), np.array([0, -1, 3, -5])
    columns = [uniform((5, 3)), uniform(5).astype(np.float32), np.arange(5, dtype=np.int8)]
    on_gpu = [*map(xp.asarray, columns)]
    for own in (rows, xp.asarray(rows)):
        np.testing.assert_equal([found.get() for found in chores.gather(on_gpu, own)], [c[rows] for c in columns])
    for stray in (5, -6, 2**40):
        with pytest.raises(IndexError, match=f"index {stray} is out of bounds"):
            chores.gather(on_gpu, np.array([stray]))
        assert not chores.gather(on_gpu, xp.asarray(np.array([stray])))[0].get().any()
    for dtype in (np.float16, np.complex128):
        with pytest.raises(AssertionError, match="bytes can be gathered"):
            chores.gather([xp.asarray(np.ones(5, dtype))], rows)


@pytest.mark.parametrize("values", ["distinct", "tied", "with a misleading sample"])
def test_the_lowest_points_are_those_of_a_stable_sort(card, values):
    fun = uniform(5000).round(0 if values == "tied" else 15)
    if values == "with a misleading sample":
        fun[minima.evenly(5000, selecting.QUANTILE_SAMPLE)] -= 10
    points = minima.Minima(uniform((5000, 2)), fun, np.ones(5000, np.int64), np.arange(5000))
    found = selecting.lowest(minima.moved_to(points, cupy()), 300)
    np.testing.assert_array_equal(found.lane.get(), np.sort(np.argsort(fun, kind="stable")[:300]))
