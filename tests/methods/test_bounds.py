"""Bounds: the answers are L-BFGS-B's, and no point outside them is evaluated."""

import numpy as np
import pytest
from helpers import SEARCHING, assert_same_bits, exhaustive, rosen, rosen_pair, rosen_rows, uniform
from scipy import optimize
from scipy.optimize import Bounds

import gpucg


def boxed(n, lanes):
    """A strictly convex problem with its gradient by hand, and a box and a start for each lane."""
    random = np.random.default_rng(n)
    centre, weight = random.normal(size=n), 10 ** random.uniform(-1, 1, n)

    def fun(x):
        return np.sum(weight * np.cosh(x - centre)) + 3 * np.sum((x[1:] - x[:-1]) ** 2)

    def pair(x):
        return fun(x), weight * np.sinh(x - centre) - 6 * np.diff(np.diff(x), prepend=0, append=0)

    low = random.uniform(-1.5, 0.3, (lanes, n))
    high = low + random.uniform(0.2, 2.5, (lanes, n)) * (random.random((lanes, n)) > 0.1)
    high[random.random((lanes, n)) < 0.2], low[random.random((lanes, n)) < 0.2] = np.inf, -np.inf
    x0 = random.uniform(-1, 1, (lanes, n))
    options = {"jac": True, "method": "L-BFGS-B", "options": {"ftol": 0, "gtol": 1e-6}}
    peer = [
        optimize.minimize(pair, start, bounds=Bounds(*ends), **options)
        for start, *ends in zip(x0, low, high, strict=True)
    ]
    return fun, x0, Bounds(low, high), np.array([own.x for own in peer]), sum(own.nfev for own in peer)


def check(result, bounds, answers, tolerance=1e-4):
    assert result.success.all()
    assert ((result.x >= bounds.lb) & (result.x <= bounds.ub)).all()
    np.testing.assert_allclose(result.x, answers, atol=tolerance)


@pytest.mark.parametrize("n", [2, 5, 12, 32, 100, 3000, 100_000])
def test_random_boxes(n):
    fun, x0, bounds, answers, evaluations = boxed(n, 30 if n <= 100 else 1)
    result = gpucg.minimize(fun, x0, bounds=bounds)
    check(result, bounds, answers)
    assert result.nfev.sum() <= (1.2 if n <= 32 else 2) * evaluations


@pytest.mark.parametrize("method", SEARCHING)
@pytest.mark.parametrize("gtol", [None, 1e-6])
def test_every_method(method, gtol):
    fun, x0, bounds, answers, _ = boxed(6, 5)
    check(gpucg.minimize(fun, x0, bounds=bounds, method=method, gtol=gtol, backend="numpy"), bounds, answers)


@pytest.mark.parametrize("search", ["strong-wolfe", "wolfe", "bunday"])
def test_every_search(search):
    fun, x0, bounds, answers, _ = boxed(6, 10)
    check(gpucg.minimize(fun, x0, bounds=bounds, method="dk", line_search=search, backend="numpy"), bounds, answers)


@pytest.mark.parametrize(("n", "method"), [(37, "lbfgs"), exhaustive(5, "dk"), exhaustive(3, "newton")])
def test_every_kernel_shape(executor, n, method):
    fun, x0, bounds, answers, _ = boxed(n, 5)
    check(gpucg.minimize(fun, x0, bounds=bounds, method=method, backend=executor), bounds, answers)


def test_a_lanes_bits_depend_on_no_other_and_shared_bounds_are_the_same():
    fun, x0, bounds, *_ = boxed(5, 30)
    whole = gpucg.minimize(fun, x0, bounds=bounds)
    assert_same_bits(whole, gpucg.minimize(fun, x0[[7, 7]], bounds=(bounds.lb[7], bounds.ub[7])), [7, 7])


@pytest.mark.parametrize("jac", [True, "central"])
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_nothing_outside_is_evaluated(jac, dtype, backend, tmp_path):
    low, high, seen = np.array([0.1, 0.3, 1e-9, 0.25]), np.array([0.7, np.inf, 0.1, 0.25]), []

    def fun(x):
        seen.append(np.array(x.get() if hasattr(x, "get") else x, np.float64))
        return rosen_rows(x) if jac is True else rosen_rows(x)[0]

    options = {"jac": jac, "batched": True, "dtype": dtype, "backend": backend, "x_scale": [0.3, 0.7, 1, 0.1]}
    sweep = gpucg.multistart(fun, starts=uniform((4, 4)), bounds=(low, high), **options)
    assert sweep.counts[gpucg.Status.CONVERGED] == 4
    assert ((np.vstack(seen) >= low) & (np.vstack(seen) <= high)).all()
    peer = optimize.minimize(rosen_pair, low, jac=True, bounds=Bounds(low, high), tol=1e-14)
    np.testing.assert_allclose(sweep.best.x, peer.x, atol=1e-5 if dtype == "float64" else 2e-3)


def test_the_real_call_is_inside_too():
    def entropy(p):
        if type(p) is np.ndarray:
            seen.append(p.copy())
        return np.sum(p * np.log(-p + 1e-300) * -1) + np.sum((p + 0.2) ** 2)

    seen = []
    result = gpucg.minimize(entropy, [3, -0.5], bounds=(None, 0), backend="numpy")
    assert np.max(seen) <= 0
    assert np.max(result.x) <= 0


def test_an_infinite_slope_on_a_bound():
    held = gpucg.minimize(lambda x: np.sqrt(x[0]) + (x[1] - 2) ** 2, [1, 1], bounds=(0, None), backend="numpy")
    assert (held.success, held.x[0], held.x[1]) == (True, 0, pytest.approx(2))
    repelled = gpucg.minimize(lambda x: np.sum(x * np.log(x) + 5 * x), [1, 2], bounds=(0, None), backend="numpy")
    assert repelled.success
    np.testing.assert_allclose(repelled.x, np.exp(-6), rtol=1e-4)


def test_a_linear_objective_ends_in_a_corner_and_fixed_variables_at_once():
    corner = gpucg.minimize(lambda x: x @ [1, -2, 3], np.zeros(3), bounds=(-1e3, [4, 5e6, 6]), backend="numpy")
    assert (corner.success, corner.x.tolist(), corner.grad_norm) == (True, [-1e3, 5e6, -1e3], 0)
    fixed = gpucg.minimize(rosen, [0, 0], bounds=(0.3, 0.3), backend="numpy")
    assert (fixed.success, fixed.x.tolist(), fixed.nfev) == (True, [0.3, 0.3], 1)


def nearest(n, bounds, **options):
    return gpucg.minimize(
        lambda x: np.sum((x - [9, -9, 9][:n]) ** 2), np.zeros(n), bounds=bounds, backend="numpy", **options
    ).x


@pytest.mark.parametrize(
    ("n", "bounds", "answer"),
    [
        (3, (0, None), [9, 0, 9]),
        (3, (None, None), [9, -9, 9]),
        (3, [(0, 1), (None, 2), (-1, np.inf)], [1, -9, 9]),
        (3, np.array([[0, 1], [-2, 2], [3, 4]]), [1, -2, 4]),
        (3, ([0, None, 3], [1, 2, 4]), [1, -9, 4]),
        (3, [(-1, 1)], [1, -1, 1]),
        (3, Bounds(-1, [1, 2, 3]), [1, -1, 3]),
        (3, (-1, [[1, 2, 3], [4, 5, 6]]), [[1, -1, 3], [4, -1, 6]]),
        (3, ([[-1], [-2]], 5), [[5, -1, 5], [5, -2, 5]]),
        (2, [(0, 1), (2, 3)], [1, 2]),
        (2, ([0, -1], [5, 4]), [5, -1]),
        (2, [[0, 5], [-1, 4]], [5, -1]),
        (2, [[0, 1], [1, 2]], [1, 1]),
        (1, (0, 1), [1]),
    ],
)
def test_forms(n, bounds, answer):
    np.testing.assert_allclose(nearest(n, bounds), answer)


@pytest.mark.parametrize(
    ("n", "bounds", "words"),
    [
        (2, [[0, 1], [2, 3]], "can be read as .* Bounds|scipy.optimize.Bounds"),
        (3, ([0, 2, 0], 1), "low bound of variable 1, 2, is above the high one, 1"),
        (3, (0, [[1, 1, 1], [1, 1, -1]]), "variable 2 in lane 1"),
        (3, (0, [1, np.nan, 1]), "hold NaN"),
        (3, (np.inf, None), "no point can meet"),
        (3, ([0, 0], [1, 1]), r"shape \(2,\), but there are 3 variables"),
        (3, [(0, 1)] * 4, "4 pairs, but there are 3 variables"),
        (3, ("0", 1), "real numbers"),
        (3, 5, "cannot be 5"),
        (3, (np.zeros((2, 3)), np.ones((4, 3))), "2 rows"),
    ],
)
def test_bad_bounds(n, bounds, words):
    with pytest.raises((ValueError, TypeError), match=words):
        nearest(n, bounds)


def test_rows_must_match_the_lanes():
    with pytest.raises(ValueError, match="3 rows, one for each lane, but the lanes number 5"):
        gpucg.minimize(rosen, uniform((5, 2)), bounds=(-1, uniform((3, 2), 0, 1)))


def test_a_sweep_draws_within_them_and_finds_the_minima_on_them(tmp_path):
    def hill(x):
        return -(x[0] ** 2) + (x[1] - 0.5) ** 2

    options = {"bounds": [(-1, 2), (0, 1)], "starts": 64, "out": tmp_path / "run.h5", "backend": "numpy"}
    sweep = gpucg.multistart(hill, **options)
    np.testing.assert_allclose(sweep.minima.x, [[2, 0.5], [-1, 0.5]], atol=1e-6)
    assert (len(sweep.saddles), sweep.options["bounds"]) == (0, [[-1, 0], [2, 1]])
    with pytest.raises(ValueError, match="bounds"):
        gpucg.multistart(hill, **options | {"bounds": [(-1, 2), (0, 1.5)], "box": ([-1, 0], [2, 1]), "resume": True})
    with pytest.raises(ValueError, match="give box"):
        gpucg.multistart(hill, n=2, bounds=(0, None), starts=8)


def test_each_chunk_gets_its_own_lanes_bounds(tmp_path):
    fun, x0, bounds, answers, _ = boxed(5, 30)
    with gpucg.multistart(fun, starts=x0, bounds=bounds, chunk=7, out=tmp_path / "run.h5") as sweep:
        np.testing.assert_allclose(sweep.x[:], answers, atol=1e-4)
        assert "own bounds" in sweep.message


@pytest.mark.parametrize("entry", ["[0, 0.5]", "[[0, 0.5], [-inf, inf], [0, 0.5]]", "{ high = [0.5, inf, 0.5] }"])
def test_in_a_problem_file(entry, tmp_path):
    (path := tmp_path / "mine.toml").write_text(f'formula = "sum((x - 1)^2)"\nstart = 0\nn = 3\nbounds = {entry}')
    assert gpucg.minimize(path, backend="numpy").x[::2].tolist() == [0.5, 0.5]
    np.testing.assert_allclose(gpucg.minimize(path, bounds=(None, None), backend="numpy").x, 1)


@pytest.mark.parametrize("method", ["newton", "ssbfgs"])
def test_a_tiny_bound_that_guards_a_logarithm(method):
    c, low = np.array([1, 3, 5.0]), np.tile([1e-12, 1e-30, 1e-100, 1e-300], 3)[:, None]
    x0 = np.repeat([[1, 1, 1], [0, 1, 1], [0, 0, 0]], 4, axis=0)
    r = gpucg.minimize(lambda x: np.sum(x * np.log(x) + c * x), x0, bounds=(low, None), method=method, backend="numpy")
    assert r.success[:10].all()  # the last two start a hundred decades away, and nothing shows the unit
    assert not (r.status == gpucg.Status.UNBOUNDED).any()
    np.testing.assert_allclose(r.x[r.success] / np.exp(-1 - c), 1, rtol=1e-4)
