"""The table of minima against what is known in closed form, in any units."""

import numpy as np
import pytest
from emulator import ORDERS
from helpers import rosen_rows, uniform
from hypothesis import given, settings
from hypothesis import strategies as st
from landscapes import LANDSCAPES, cluster, wells
from scipy.spatial.distance import pdist

import gpucg
from gpucg.backends import chores
from gpucg.base.arrays import to_host

# Each variable's unit, the first one's origin, the unit of f, and options.
UNITS = {
    "plain": (1, 0, 1, {}),
    "nanometres and joules": (1e-9, 0, 1e-20, {}),
    "large": (1e6, 0, 1e9, {}),
    "mixed": ([1e-6, 1e4, 1], 0, 1, {}),
    "far from zero": (1, 1e7, 1, {}),
    "float32": (1, 0, 1, {"dtype": "float32"}),
    "a loose gtol": (1, 0, 1, {"gtol": 1e-3}),
}


def sweep_in(units, fun, n, reach, **options):
    unit, first, level, own = UNITS[units]
    unit, origin = np.resize(unit, n).astype(float), first * np.eye(n)[0]
    box = origin - reach * unit, origin + reach * unit
    return gpucg.multistart(lambda x: level * fun((x - origin) / unit), box=box, **own, **options)


@pytest.mark.parametrize("name", LANDSCAPES)
def test_each_minimum_is_listed_once_in_any_units(name):
    *posed, count, flat = LANDSCAPES[name]
    for units in UNITS:
        for starts in (40, 2000):
            sweep = sweep_in(units, *posed, starts=starts, chunk=700, backend="numpy")
            assert (len(sweep.minima), "flat directions" in sweep.message) == (count, flat), (units, starts)
            assert sweep.minima.count.sum() + sweep.saddles.count.sum() == sweep.counts[gpucg.Status.CONVERGED]


@pytest.mark.parametrize("name", ["four quartic wells", "two rings of one depth", "a ring and its centre"])
def test_every_back_end_merges_alike(name, backend):
    *posed, count, flat = LANDSCAPES[name]
    sweep = sweep_in("plain", *posed, starts=300, chunk=200, backend=backend, bounds=(-3, 3), x_scale=2)
    assert (len(sweep.minima), "flat directions" in sweep.message) == (count, flat)


def test_seven_atoms_have_four_minima():
    sweep = gpucg.multistart(cluster(7), n=21, box=(-1, 1), starts=100_000, backend="cpu")
    known = [-16.505384, -15.935043, -15.593211, -15.533060]
    np.testing.assert_allclose(sweep.minima.fun[:4], known, atol=1e-6)
    assert (sweep.minima.fun[4:] > -13).all()  # with an atom lost
    assert sweep.minima.count[:4].sum() > 99_900


@pytest.mark.parametrize("units", ["plain", "nanometres and joules", "float32"])
def test_four_atoms_have_one(units):
    fun = sweep_in(units, cluster(4), 12, 1, starts=100, backend="numpy").minima.fun / UNITS[units][2]
    np.testing.assert_allclose(fun[fun < -3.5], [-6], rtol=1e-5)


def test_heights_above_a_surface_do_not_tell_renumbered_atoms_apart():
    sweep = gpucg.multistart(
        lambda x: cluster(3)(x) + 5 * np.sum((x[2::3] ** 2 - 0.1) ** 2), n=9, box=(-1, 1), starts=200, backend="numpy"
    )
    assert len(sweep.minima) == len(np.unique(sweep.minima.fun.round(7)))


def test_a_symmetry_of_many_variables():
    sweep = gpucg.multistart(lambda x: (x @ x - 1) ** 2, n=50, box=(-1, 1), starts=30, backend="numpy")
    assert (sweep.minima.count.tolist(), len(sweep.saddles)) == ([30], 0)


def test_a_called_objective_with_a_symmetry(backend):
    def rows(x):
        gap = (x * x).sum(axis=1) - 1
        return gap**2, 4 * gap[:, None] * x

    sweep = gpucg.multistart(rows, n=2, box=(-2, 2), starts=100, jac=True, batched=True, backend=backend)
    assert sweep.minima.count.tolist() == [100]


@pytest.mark.parametrize(
    ("merge", "count"),
    [
        ("position", 4),
        ("value", 1),
        (np.abs, 1),
        (np.sort, 3),
        (lambda x: x[0] * x[1], 2),
        (lambda x: "left" if x[0] < 0 else "right", 2),
    ],
)
def test_the_ways_to_merge(merge, count, backend):
    sweep = gpucg.multistart(wells, n=2, box=(-2, 2), starts=150, chunk=100, merge=merge, backend=backend)
    assert (len(sweep.minima), sweep.minima.count.sum()) == (count, 150)


def test_merging_keeps_other_values_apart_and_position_keeps_copies():
    options = {"n": 12, "box": (-1, 1), "starts": 60, "backend": "numpy"}
    copies = gpucg.multistart(cluster(4), merge="position", **options).minima
    shapes = gpucg.multistart(cluster(4), merge=lambda x: np.sort(pdist(x.reshape(4, 3))), **options).minima
    assert (copies.fun < -5.9).sum() == shapes.count[0] > 50
    for merge in ("value", lambda x: 0):
        assert len(gpucg.multistart("six-hump-camel", starts=500, merge=merge, backend="numpy").minima) == 3


@pytest.mark.parametrize(
    ("merge", "message"), [("values", "value"), (3, "must be 'auto'"), (lambda x: None, "returned None")]
)
def test_a_bad_merge_is_refused_before_the_work(merge, message):
    with pytest.raises((TypeError, ValueError), match=message):
        gpucg.multistart(wells, n=2, box=(-2, 2), starts=10**12, merge=merge)


@pytest.mark.parametrize("n", [2, 40])
def test_a_plateau_is_no_minimum(n):
    def two_wells(x):
        return -np.exp(-np.sum((x - 2) ** 2)) - 0.5 * np.exp(-np.sum((x + 2) ** 2))

    starts = np.array([2.1, -2.1, 30, -40, 2.2])[:, None] + uniform((5, n), -0.01, 0.01)
    sweep = gpucg.multistart(two_wells, starts=starts, backend="numpy")
    np.testing.assert_allclose(sweep.minima.fun, [-1, -0.5])
    assert (sweep.saddles.count.sum(), "2 lanes ended on plateaus" in sweep.message) == (2, True)


@pytest.mark.parametrize("level", [1e-6, 1.65e-21])
def test_six_atoms_in_faint_units(level):
    sweep = gpucg.multistart(lambda x: level * cluster(6)(x), n=18, box=(-1, 1), starts=1000, backend="cpu")
    np.testing.assert_allclose(sweep.minima.fun / level, [-12.712062, -12.302928], atol=1e-6)
    assert sweep.minima.count.sum() == 1000


def test_sums_of_many_variables_keep_their_minima():
    sweep = gpucg.multistart(lambda x: wells(x.reshape(2, 17).sum(1)), n=34, box=(-1, 1), starts=500, backend="numpy")
    assert len(sweep.minima) == 4


def test_a_plateau_joins_no_two_wells():
    t = np.linspace(0, 100, 201)
    y = np.exp(-((t - 20) ** 2) / 4) + np.exp(-((t - 80) ** 2) / 4)
    misfit = lambda p: np.sum((p[0] * np.exp(-((t - p[1]) ** 2) / 4) - y) ** 2)  # noqa: E731
    sweep = gpucg.multistart(misfit, starts=[[1, 20.5], [1, 80.5]], backend="numpy")
    np.testing.assert_allclose(np.sort(sweep.minima.x[:, 1]), [20, 80], atol=1e-4)


@pytest.mark.parametrize("units", UNITS)
@pytest.mark.parametrize("n", [2, 40])
def test_units_neither_invent_nor_hide_a_saddle(units, n):
    unit, first, level, options = UNITS[units]
    unit, origin = np.resize(unit, n if n < 33 else 1).astype(float), first * np.eye(n)[0]

    def fun(x):
        z = (x - origin) / unit
        return level * (np.sum(np.cosh(z[:-1])) + (z[-1] ** 2 - 1) ** 2 - np.cos(3 * z[0]))

    places = np.eye(n)[-1] * np.array([[0], [1], [-1]])
    sweep = gpucg.multistart(fun, starts=origin + places * unit, backend="numpy", **options)
    assert (sorted(sweep.minima.lane), sweep.saddles.lane.tolist()) == ([1, 2], [0])


@pytest.mark.parametrize("centre", [0, 1, 1e4])
@pytest.mark.parametrize("width", [1e-12, 1e-9])
def test_a_narrow_box_hides_no_saddle(centre, width):
    def fun(x):
        return np.exp(x[0] - centre) - (x[0] - centre) + np.cos(x[1] - centre + 1 - 1)

    sweep = gpucg.multistart(fun, n=2, box=(centre - width, centre + width), starts=8, gtol=1e-6, backend="numpy")
    assert (len(sweep.minima), sweep.saddles.count.tolist()) == (0, [8])


@settings(max_examples=30)
@given(st.integers(0, 10**6), st.integers(2, 12), st.integers(0, 3), st.booleans())
def test_a_saddle_is_what_the_eigenvalues_say(seed, n, flat, saddle):
    random = np.random.default_rng(seed)
    curvatures = 10 ** random.uniform(-3, 0, n) * np.where(np.arange(n) >= n - min(flat, n - 1), 0, 1)
    curvatures[0] *= -1 if saddle else 1
    turn, units = np.linalg.qr(random.normal(size=(n, n)))[0], 10 ** random.uniform(-6, 6, n)
    fun = lambda x: 3 + np.sum(curvatures * (turn @ (x / units - 1)) ** 2)  # noqa: E731
    sweep = gpucg.multistart(fun, starts=[units, units], gtol=1e-3, backend="numpy")
    assert (len(sweep.minima), len(sweep.saddles)) == (1 - saddle, saddle)


def test_a_minimum_on_a_bound_is_a_minimum(backend):
    starts = [[0.5, 0.5], [-0.5, 0.5], [0, 0.5], [0.5, 0]]
    sweep = gpucg.multistart("-x[0]^2 - x[1]^2", starts=starts, bounds=([-1, 0], [2, 1]), backend=backend)
    assert sweep.minima.x.tolist() == [[2, 1], [-1, 1]]
    assert sweep.saddles.x.tolist() == [[2, 0], [0, 1]]  # with no slope against the bound, or none along it


def test_no_probe_leaves_the_bounds():
    def within(x):
        assert ((x >= 0) & (x <= 0.5)).all()
        return rosen_rows(x)

    sweep = gpucg.multistart(within, n=3, starts=80, bounds=(0, 0.5), jac=True, batched=True, backend="numpy")
    assert (len(sweep.minima), len(sweep.saddles)) == (1, 0)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_ten_thousand_minima_of_a_lattice(dtype):
    options = {"dtype": dtype, "backend": "cpu"}
    sweep = gpucg.multistart("rastrigin", n=5, box=(-5, 5), starts=2**16, chunk=5000, **options)
    ends = gpucg.minimize("rastrigin", gpucg.sweeps.starts.sampled(2**16, 5, (-5, 5), "sobol", 0)[:], **options)
    low = ends.success & (ends.fun < sweep.minima.fun[-1] - 0.1)
    places, hits = np.unique(ends.x[low].round() + 0.0, axis=0, return_counts=True)
    found = sweep.minima[sweep.minima.fun < sweep.minima.fun[-1] - 0.1]
    assert len(sweep.minima) + len(sweep.saddles) == 10_000
    assert dict(zip(map(tuple, found.x.round()), found.count, strict=True)) == dict(
        zip(map(tuple, places), hits, strict=True)
    )


def test_cells_are_the_same_on_every_back_end_and_in_every_order(card, monkeypatch):
    points, values = uniform((500, 3), -1.5, 1.5), uniform(500).round()
    scale, shift = np.array([1, 2, 0.5]), np.array([0.3, 0, -0.1])
    cells = np.floor(points * scale + shift)
    expected = [min(np.flatnonzero((cells == own).all(1)), key=values.__getitem__) for own in cells]
    monkeypatch.setattr(chores, "WORTH_COMPILING", 0)
    for backend, card.order in [("numpy", 0), ("cpu", 0), *(("cuda", order) for order in ORDERS.values())]:
        arrays = map(chores.arrays_of(backend).asarray, (points, values))
        assert to_host(chores.lowest_in_cell(backend, *arrays, scale, shift)).tolist() == expected
