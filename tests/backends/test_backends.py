"""The suite that every back end passes, in every kernel shape and both types."""

import numpy as np
import pytest
from emulator import ORDERS, card
from helpers import assert_same_bits, exhaustive, rosen, rosen_rows, uniform

import gpucg
from gpucg import Status

both_types = pytest.mark.parametrize("dtype", [np.float64, np.float32])


def bowl(x, weights, centre):
    """Banded, with a scan, a global sum, a shared array and a lane's data. Its minimum is 0, at `centre`."""
    z = x - centre
    return np.sum(weights * z**2 + z**4) + np.sum(np.diff(z) ** 2) + np.sum(z) ** 2 / 9 + np.mean(np.cumsum(z) ** 2) / 9


def solve(backend, dtype, n=33, lanes=3, spoil=lambda x0, centres: None, pick=slice(None), **options):
    x0, centres = uniform((lanes, n), seed=1).astype(dtype), uniform((lanes, n), seed=2).astype(dtype)
    spoil(x0, centres)
    options = {"method": "dk", "trace": "x", "args": (np.linspace(1, 3, n),), "data": (centres[pick],), **options}
    return gpucg.minimize(bowl, x0[pick], backend=backend, **options), centres[pick]


@both_types
def test_first_steps_and_answers_are_numpys(executor, dtype):
    result, centres = solve(executor, dtype)
    reference, _ = solve("numpy", dtype)
    eps, gtol = np.finfo(dtype).eps, 1e-6 if dtype == np.float64 else 1e-3
    assert result.backend == executor
    assert result.x.dtype == result.fun.dtype == dtype
    assert result.success.all()
    np.testing.assert_allclose(result.x, centres, atol=3 * gtol)
    for lane in range(3):
        path, expected = result.history(lane), reference.history(lane)
        np.testing.assert_allclose(path.x[:4], expected.x[:4], atol=2e3 * eps)
        np.testing.assert_allclose(path.step[:4], expected.step[:4], rtol=2e3 * eps)
        assert path.nfev[:4].tolist() == expected.nfev[:4].tolist()
        assert path.nit.tolist() == list(range(result.nit[lane] + 1))
        assert (path.fun[-1], path.nfev[-1]) == (result.fun[lane], result.nfev[lane])
        np.testing.assert_array_equal(path.x[-1], result.x[lane])


@both_types
def test_bits_depend_on_neither_neighbours_nor_threads_nor_slices_nor_thread_order(executor, dtype):
    def spoil(x0, centres):
        x0[1, 0], centres[2, 5], x0[3] = np.nan, np.inf, centres[3]

    options = {"lanes": 5, "spoil": spoil, "maxiter": 4}
    batch, _ = solve(executor, dtype, threads=1, **options)
    assert batch.status.tolist() == [
        Status.MAXITER,
        Status.NON_FINITE,
        Status.NON_FINITE,
        Status.CONVERGED,
        Status.MAXITER,
    ]
    assert_same_bits(solve(executor, dtype, pick=slice(4, 5), **options)[0], batch, there=slice(4, 5))
    assert_same_bits(solve(executor, dtype, threads=3, callback=lambda progress: None, **options)[0], batch)
    for card.order in ORDERS.values() if executor == "cuda" else ():
        assert_same_bits(solve(executor, dtype, **options)[0], batch)


@both_types
def test_a_stopped_run_keeps_its_best_points(executor, dtype):
    calls = []
    result, centres = solve(
        executor, dtype, lanes=2, callback=lambda progress: calls.append(progress) or len(calls) == 2
    )
    assert result.status.tolist() == [Status.STOPPED] * 2
    assert calls[-1].fun < calls[0].fun
    for x, fun, centre in zip(result.x[result.nfev > 0], result.fun, centres, strict=False):
        assert fun == pytest.approx(bowl(x, np.linspace(1, 3, 33), centre), rel=1e-5)
    np.testing.assert_array_equal(result.x[result.nfev == 0], uniform((2, 33), seed=1).astype(dtype)[result.nfev == 0])


@pytest.mark.parametrize("n", [1, 31, exhaustive(32), 131])
def test_sizes_around_a_warp(executor, n):
    result = gpucg.minimize("sum(cosh(x - i/n))", uniform((2, n), -1, 1), backend=executor, method="dk")
    np.testing.assert_allclose(result.x, np.tile(np.arange(1, n + 1) / n, (2, 1)), atol=2e-6)


@pytest.mark.parametrize("method", [exhaustive("ppb"), "sampled-pb", "lbfgs", "ssbfgs"])
def test_rules_with_memory_in_every_shape(executor, method):
    options = {
        "n": 18,
        "lanes": 2,
        "method": method,
        "maxiter": 7,
        "options": {"m": 3} if method in ("sampled-pb", "lbfgs") else None,
    }
    np.testing.assert_allclose(
        solve(executor, np.float64, **options)[0].x, solve("numpy", np.float64, **options)[0].x, atol=1e-9
    )


@pytest.mark.parametrize("method", ["lbfgs", "ssbfgs"])
def test_a_lane_takes_nothing_from_the_last_one_in_its_place(method):
    x0, options = uniform((40, 20)), {"method": method, "backend": "cpu", "threads": 1}
    options["options"] = {"m": 4} if method == "lbfgs" else None
    x0[::3] *= 1e70  # these overflow
    batch = gpucg.minimize(rosen, x0, **options)
    for lane in (22, 38):
        assert batch.success[lane]
        assert_same_bits(gpucg.minimize(rosen, x0[[lane]], **options), batch, there=[lane])


def test_many_lanes_are_each_solved_once_and_alike(backend):
    x0 = uniform((1300, 2))
    result = gpucg.minimize(rosen, x0, backend=backend, threads=3)
    assert result.success.all()
    assert abs(rosen_rows(result.x)[1]).max() <= 1e-6
    assert_same_bits(gpucg.minimize(rosen, x0[::-7], backend=backend, threads=1), result, there=slice(None, None, -7))


def test_huge_n_has_the_same_bits_on_any_number_of_threads():
    x0 = uniform((1, 300_001), 1.5, 2.5)
    results = [gpucg.minimize("engval1", x0, backend="cpu", threads=threads) for threads in (1, 2, 5)]
    assert abs(gpucg.value_and_grad("engval1", results[0].x)[1]).max() <= 1e-6
    for result in results[1:]:
        assert_same_bits(result, results[0])


@pytest.mark.parametrize("points", [40, 3000])
def test_fits_find_the_least_squares_line(backend, points):
    t, ys = np.linspace(0, 1, points), uniform((5, points))
    result = gpucg.minimize(
        lambda p, t, y: np.sum((p[0] * t + p[1] - y) ** 2), [0, 0], args=(t,), data=(ys,), backend=backend
    )
    np.testing.assert_allclose(result.x, np.polyfit(t, ys.T, 1).T, atol=1e-6)


def test_a_subset_of_lanes_and_steps_is_traced(backend):
    x0, options = uniform((6, 2)), {"backend": backend, "trace": "scalars"}
    full, thin = (
        gpucg.minimize(rosen, x0, **options),
        gpucg.minimize(rosen, x0, trace_every=4, trace_lanes=[1, 4], **options),
    )
    for lane in (1, 4):
        kept = sorted({*range(0, full.nit[lane], 4), full.nit[lane]})
        assert thin.history(lane).nit.tolist() == kept
        np.testing.assert_array_equal(thin.history(lane).fun, full.history(lane).fun[kept])
    with pytest.raises(ValueError, match="lane 2 was not traced"):
        thin.history(2)


@pytest.mark.parametrize("n", [2, 40])
def test_opaque_objectives_are_called_exactly_nfev_times(backend, n):
    rows = []

    def fun(x, scale):
        rows.append(len(x))
        value, gradient = rosen_rows(x)
        return value * scale, gradient * scale[:, None]

    result = gpucg.minimize(
        fun, uniform((4, n), 0.5, 1.5), data=([1.0, 2, 3, 4],), jac=True, batched=True, backend=backend
    )
    np.testing.assert_allclose(result.x, 1, atol=1e-4)
    assert sum(rows) == result.nfev.sum()


@pytest.mark.parametrize("shape", ["cpu staged", "block global", "grid"])
def test_opaque_objectives_in_the_large_shapes(shape, card, force):
    options = {"jac": True, "batched": True, "method": "dk", "maxiter": 5}
    x0 = uniform((2, 150))
    expected = gpucg.minimize(rosen_rows, x0, backend="numpy", **options)
    result = gpucg.minimize(rosen_rows, x0, backend=force(shape), **options)
    np.testing.assert_allclose(result.x, expected.x, atol=1e-10)
    assert result.nfev.tolist() == expected.nfev.tolist()
