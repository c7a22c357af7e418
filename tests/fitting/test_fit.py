"""`gpucg.fit` against SciPy, closed forms and the truth behind simulated data."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, optimize, stats

import gpucg
from gpucg import Status

T = np.linspace(0, 6, 40)
TRUTH, P0 = np.array([20, 0.8, 3]), [10, 1, 1]
TIGHT = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15}
PIXELS = tuple(axis.ravel() for axis in np.meshgrid(np.arange(9), np.arange(9)))


def decay(t, height, rate, floor):
    return height * np.exp(-rate * t) + floor


def decay_slopes(t, height, rate, floor):
    return np.stack([np.exp(-rate * t), -height * t * np.exp(-rate * t), np.ones_like(t)], -1)


def untraceable(t, height, rate, floor):
    return height * stats.expon.pdf(rate * t) + floor


def spot(t, height, x0, y0, width, floor):
    x, y = t
    return height * np.exp(-((x - x0) ** 2 + (y - y0) ** 2) / (2 * width**2)) + floor


def noisy(*fits, seed=0):
    return decay(T, *TRUTH) + np.random.default_rng(seed).normal(0, 0.4, (*fits, len(T)))


def fit(*args, **options):
    return gpucg.fit(*args, **{"backend": "numpy"} | options)


def assert_as_scipy(found, y, at=(), t=T, model=decay, **options):
    x, covariance = optimize.curve_fit(model, t, y, P0, jac=decay_slopes, **TIGHT, **options)
    assert np.all(found.success)
    np.testing.assert_allclose(found.x[at], x, rtol=2e-6)
    np.testing.assert_allclose(found.covariance[at], covariance, rtol=1e-4)
    np.testing.assert_allclose(found.stderr[at], np.sqrt(covariance.diagonal()), rtol=1e-4)


CORRELATED = 0.2 * 0.6 ** abs(np.subtract.outer(np.arange(40), np.arange(40)))


@pytest.mark.parametrize("absolute_sigma", [False, True])
@pytest.mark.parametrize("sigma", [None, 0.3, 0.2 + T / 10, CORRELATED], ids=["none", "one", "each", "matrix"])
def test_as_curve_fit(backend, sigma, absolute_sigma):
    y = noisy(2, 3)
    found = fit(decay, T, y, P0, sigma=sigma, absolute_sigma=absolute_sigma, backend=backend)
    assert (found.x.shape, found.covariance.shape, found.chi2.shape) == ((2, 3, 3), (2, 3, 3, 3), (2, 3))
    assert (found.method, found.backend, found.names) == ("lm", backend, ("height", "rate", "floor"))
    sigma = np.full(40, sigma) if isinstance(sigma, float) else sigma
    assert_as_scipy(found, y[1, 2], (1, 2), sigma=sigma, absolute_sigma=absolute_sigma)
    miss, matrix = y[1, 2] - decay(T, *found.x[1, 2]), np.diag(np.ones(40) * (1 if sigma is None else np.square(sigma)))
    np.testing.assert_allclose(found.chi2[1, 2], miss @ np.linalg.solve(sigma if np.ndim(sigma) == 2 else matrix, miss))
    assert (found.dof == 37).all()
    np.testing.assert_array_equal(found.params["rate"], found.x[..., 1])


def test_errors_from_every_kernel_shape(executor):
    y = noisy(5)
    assert_as_scipy(fit(decay, T, y, P0, backend=executor), y[4], 4)


@pytest.mark.parametrize("n", [11, 35])
def test_many_parameters(backend, n):
    t = np.linspace(-1, 1, 90)
    basis, y = np.polynomial.chebyshev.chebvander(t, n - 1), np.random.default_rng(0).normal(size=(2, 90))
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        found = fit(lambda t, *c: basis @ np.array(c), t, y, np.ones(n), absolute_sigma=True, backend=backend)
    assert ["at most 32 parameters" in str(own.message) for own in said] == [True] * (n > 32)
    assert found.success.all()
    assert found.names[-1] == f"c{n - 1}"
    np.testing.assert_allclose(found.x, np.linalg.lstsq(basis, y.T)[0].T, atol=1e-6)
    np.testing.assert_allclose(found.covariance[1], np.linalg.inv(basis.T @ basis), atol=1e-7)


@pytest.mark.parametrize("loss", ["huber", "soft_l1", "cauchy"])
def test_robust_losses(backend, loss):
    y = noisy(12)
    y[:, 5::9] += 30
    found = fit(decay, T, y, P0, loss=loss, f_scale=0.5, backend=backend)
    for k, own in enumerate(y):
        assert_as_scipy(found, own, k, method="trf", loss=loss, f_scale=0.5)
    peer = optimize.least_squares(lambda p: decay(T, *p) - y[0], P0, loss=loss, f_scale=0.5, **TIGHT)
    np.testing.assert_allclose(found.chi2[0], 2 * peer.cost)


@pytest.mark.parametrize("level", [0.6, 1e8])
def test_poisson(backend, level):
    y = np.random.default_rng(0).poisson(level * decay(T, *TRUTH))
    found = fit(decay, T, y, [10 * level, 1, level], loss="poisson", backend=backend)
    mean, slopes = decay(T, *found.x), decay_slopes(T, *found.x)
    assert found.success
    assert (abs(found.covariance @ ((1 - y / mean) @ slopes)) < 1e-4 * found.stderr).all()
    np.testing.assert_allclose(found.covariance, np.linalg.inv(slopes.T / mean @ slopes), rtol=1e-8)
    deviance = 2 * np.sum(stats.poisson.logpmf(y, y) - stats.poisson.logpmf(y, mean))
    np.testing.assert_allclose(found.chi2, deviance, rtol=1e-5)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_the_intervals_of_poisson_spots_cover_the_truth(dtype):
    random = np.random.default_rng(0)
    truth = random.uniform([100, 3.5, 3.5, 1, 5], [500, 4.5, 4.5, 1.6, 20], (20_000, 5))
    y = random.poisson(spot(PIXELS, *truth.T[..., None])).astype(np.uint16)
    found = gpucg.fit(spot, PIXELS, y, [300, 4, 4, 1.3, 10], loss="poisson", dtype=dtype)
    assert found.x.dtype == dtype
    assert found.success.mean() > 0.999
    covered = np.mean(abs(found.x - truth) < 1.96 * found.stderr, 0)
    assert ((covered > 0.94) & (covered < 0.96)).all()


@settings(max_examples=25)
@given(st.integers(-20, 20), st.integers(-10, 10), st.sampled_from([decay, untraceable]))
def test_any_units(decades_of_y, decades_of_t, model):
    y, unit = noisy(), 10.0 ** np.array([decades_of_y, -decades_of_t, decades_of_y])
    plain = fit(decay, T, y, P0)
    jac = "central" if model is untraceable else None
    found = fit(model, T / unit[1], y * unit[0], P0 * unit, jac=jac)
    assert found.success
    np.testing.assert_allclose(found.x / unit, plain.x, rtol=1e-5)
    np.testing.assert_allclose(found.stderr / unit, plain.stderr, rtol=1e-4)


@pytest.mark.parametrize("jac", [None, "central"])
@pytest.mark.parametrize("way", ["nan", "mask", "t", "own t", "sigma", "own sigma", "matrix"])
def test_missing_points(way, jac):
    y, gone, t, sigma = noisy(3), np.arange(40) % 6 == 0, T, None
    mark = np.where(gone, np.nan, 1)
    given = {"nan": y * mark, "mask": np.ma.array(y, mask=np.tile(gone, (3, 1)))}.get(way, y)
    t = {"t": T * mark, "matrix": T * mark, "own t": np.tile(T * mark, (3, 1))}.get(way, T)
    sigma = {"sigma": mark, "own sigma": np.tile(mark, (3, 1)), "matrix": CORRELATED}.get(way)
    found = fit(lambda t, a, k, c: decay(t, a, k, c) * (t / t), t, given, P0, sigma=sigma, jac=jac)  # NaN at t = 0
    kept = CORRELATED[np.ix_(~gone, ~gone)] if way == "matrix" else None
    assert_as_scipy(found, y[2, ~gone], 2, T[~gone], sigma=kept)
    assert (found.missing, found.dof.tolist()) == (21, [30] * 3)
    assert "21 missing points" in found.message


def test_each_fit_has_its_own_t_sigma_start_and_data(backend):
    random = np.random.default_rng(0)
    t, sigma, gain = random.uniform(0, 6, (2, 3, 40)), random.uniform(0.2, 1, (2, 1, 40)), random.uniform(1, 2, (2, 3))
    y = gain[..., None] * decay(t, *TRUTH) + random.normal(0, sigma, t.shape) + 7 * T

    def model(t, height, rate, floor, *, gain, drift):
        return gain * decay(t[0], height, rate, floor) + drift * t[1]

    p0 = {"rate": 1, "floor": np.ones((2, 3)), "height": np.full(3, 10)}
    found = fit(model, (t, T), y, p0, sigma=sigma, data={"gain": gain}, args={"drift": 7}, chunk=4, backend=backend)
    assert_as_scipy(found, (y[1, 1] - 7 * T) / gain[1, 1], (1, 1), t[1, 1], sigma=sigma[1, 0])


@pytest.mark.parametrize("jac", [None, "central"])
def test_fixed_parameters_and_bounds(backend, jac):
    y = noisy(3)
    held = [optimize.curve_fit(lambda t, a, k: decay(t, a, k, 4), T, own, P0[:2], **TIGHT) for own in y]
    fixed = fit(decay, T, y, {"height": 10, "rate": 1, "floor": 4}, fixed=["floor"], jac=jac, backend=backend)
    bounded = fit(decay, T, y, P0, bounds={"floor": (4, None)}, jac=jac, backend=backend)
    for found, dof in (fixed, 38), (bounded, 37):
        assert found.success.all()
        assert (found.dof == dof).all()
        np.testing.assert_allclose(found.x, [[*x, 4] for x, _ in held], rtol=1e-6)
        np.testing.assert_allclose(found.covariance[:, :2, :2], [own * 38 / dof for _, own in held], rtol=1e-4)
    assert not fixed.covariance[:, 2].any()
    assert np.isnan(bounded.stderr[:, 2]).all()


@pytest.mark.parametrize(
    ("options", "answer"),
    [
        ({"bounds": ((0, 0), (1, 4))}, [1, 3]),
        ({"bounds": [[0, 0], [1, 4]]}, [1, 3]),
        ({"bounds": (0, 1)}, [1, 1]),
        ({"bounds": optimize.Bounds([0, 0], [1, 4])}, [1, 3]),
        ({"bounds": ({"b": 4}, None)}, [2, 4]),
        ({"fixed": "a"}, [0.5, 3]),
        ({"fixed": {"a": True, "b": False}}, [0.5, 3]),
        ({"fixed": {"b": 7}}, [2, 7]),
        ({"fixed": [False, True]}, [2, 0.5]),
        ({"x_scale": [100, 0.1]}, [2, 3]),
    ],
)
def test_forms_of_bounds_and_fixed(options, answer):
    t = np.linspace(-1, 1, 11)
    np.testing.assert_allclose(fit("a + b*t", t, 2 + 3 * t, [0.5, 0.5], **options).x, answer)


def test_x_scale_and_other_methods_leave_the_errors(backend):
    y = noisy(2)
    assert_as_scipy(fit(decay, T, y, P0, x_scale=[10, 0.1, 3], backend=backend), y[1], 1)
    other = fit(decay, T, y, P0, method="bfgs", backend=backend)
    assert other.method == "bfgs"
    assert_as_scipy(other, y[1], 1)


def test_several_starts(backend):
    truth = np.array([[2.2], [5.1], [8.7]])
    y = 2 * np.sin(truth * T) + np.random.default_rng(0).normal(0, 0.1, (3, 40))
    options = {"p0": {"a": 1, "w": 1}, "backend": backend, "chunk": 2}
    assert (abs(fit("a*sin(w*t)", T, y, **options).params["w"] - truth[:, 0]) > 0.5).any()
    found = fit("a*sin(w*t)", T, y, starts=33, box={"w": (0, 10)}, **options)
    assert found.success.all()
    assert (abs(found.params["w"] - truth[:, 0]) < 4 * found.stderr[:, 1]).all()
    within = fit("a*sin(w*t)", T, y, starts=9, bounds=(np.c_[[0] * 3, truth - 1], np.c_[[5] * 3, truth + 1]), **options)
    np.testing.assert_allclose(within.x, found.x, rtol=1e-5)


def peak(t, height, centre, width, floor):
    return height * np.exp(-(((t - centre) / width) ** 2)) + floor


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize(
    ("model", "y", "p0", "names"),
    [
        ("a*b*t + c", 2 * T + np.sin(9 * T), [1, 2, 0], "a b"),
        ("a*exp(b - k*t) + c", noisy(), [5, 1, 1, 1], "a b"),
        (lambda t, a, unused: a * t, T + np.sin(9 * T), [1, 1], "unused"),
        (peak, np.full(40, 3.0), [1, 3, 1, 1], "centre width"),
        (peak, np.zeros(40), [1, 3, 1, 1], "centre width"),
        ("a*(1 - exp(-k*(t + 1)))", 5 + np.exp(-T) / 9, [4, 2], "k"),
        ("a + b*t + c*t^2", np.where(np.arange(40) < 38, np.nan, T), [1, 1, 1], "a b c"),
        (decay, np.full(40, np.nan), P0, "height rate floor"),
    ],
    ids=["product", "two heights", "unused", "flat", "dark", "plateau", "two points", "no point"],
)
def test_what_the_data_do_not_determine(model, y, p0, names, dtype):
    found = fit(model, T, y, p0, dtype=dtype)
    assert found.status == Status.UNDETERMINED
    assert not found.success
    assert f"undetermined: {', '.join(names.split())}" in found.message
    assert np.isinf(found.stderr).tolist() == [name in names.split() for name in found.names]


def test_the_determined_keep_their_errors():
    y = noisy()
    found, reduced = (
        fit("a*b*exp(-k*t) + c", T, y, [2, 3, 1, 1], absolute_sigma=True),
        fit(decay, T, y, P0, absolute_sigma=True),
    )
    np.testing.assert_allclose(found.stderr[2:], reduced.stderr[1:], rtol=1e-5)


def test_exact_data_and_no_freedom():
    exact = fit(decay, T, decay(T, 20, 0.8, 0), [10, 1, 0])
    assert exact.success
    assert exact.stderr.max() < 1e-9
    two = fit("a + b*t", [0, 1], [1, 3], [1, 1])
    assert (two.success, two.dof, two.stderr.tolist()) == (True, 0, [np.inf] * 2)
    assert np.isnan(fit(decay, T, noisy(), P0, maxiter=1).stderr).all()


def test_frames_with_no_spot_end_soon():
    y = np.random.default_rng(0).poisson(8, (300, 81))
    found = gpucg.fit(spot, PIXELS, y, [5, 4, 4, 1.3, 5])
    assert found.counts[Status.CONVERGED] + found.counts[Status.UNDETERMINED] > 290
    assert found.nfev.mean() < 300


@pytest.mark.parametrize("jac", [None, decay_slopes])
def test_a_model_that_cannot_be_traced(backend, jac):
    y = noisy(3)
    with pytest.warns(UserWarning, match=r"test_fit\.py, line \d+ .*stats\.expon\.pdf") as said:
        found = fit(untraceable, T, y, P0, jac=jac, backend=backend, chunk=2)
    assert len(said) == 1
    assert said[0].filename == __file__
    assert_as_scipy(found, y[2], 2)


def test_differences_stay_within_the_bounds_and_suit_a_narrow_peak():
    t, seen = 1.7e9 + 40 * np.linspace(-4, 4, 60), []
    y = peak(t, 5, 1.7e9 + 9, 40, -1) + np.cos(t) / 50

    def called(t, *p):
        seen.append(p[3])
        return peak(t, *p)

    options = {"p0": [4, 1.7e9, 50, 1], "bounds": ([-np.inf] * 3 + [0], np.inf)}
    found, traced = fit(called, t, y, jac="central", **options), fit(peak, t, y, **options)
    assert min(seen) == 0
    assert found.success
    assert (abs(found.x - traced.x)[:3] < 1e-3 * traced.stderr[:3]).all()
    np.testing.assert_allclose(found.stderr, traced.stderr, rtol=1e-4)


def test_a_batched_model():
    y, shapes = noisy(4), set()

    def batched(t, *p):
        shapes.add(np.shape(p)[::2])
        return decay(t, *p)

    assert_as_scipy(fit(batched, T, y, P0, batched=True), y[3], 3)
    assert shapes == {(3, 1)}


def test_kinetics_by_a_scan_and_by_an_integrator(backend):
    def by_scan(t, height, rate, floor):
        return gpucg.scan(lambda u, dt: (u * np.exp(-rate * dt), u), height, np.diff(t, append=0))[1] + floor

    def by_integrator(t, height, rate, floor):
        return integrate.odeint(lambda u, _: -rate * u, height, t)[:, 0] + floor

    y = noisy()
    assert_as_scipy(found := fit(by_scan, T, y, P0, backend=backend), y)
    integrated = fit(by_integrator, T, y, P0, jac="central", backend=backend)
    assert integrated.success
    assert (abs(integrated.x - found.x) < 0.01 * found.stderr).all()


def test_signatures():
    y = noisy()
    answer = fit(decay, T, y, P0).x

    def with_defaults(t, height, rate, power=1.0, floor=0.0):
        return decay(t**power, height, rate, floor)

    by_name = fit(with_defaults, T, y, {"floor": 1, "rate": 1, "height": 10})
    assert by_name.names == ("height", "rate", "floor")
    starred = fit(lambda t, *p: decay(t, *p), T, y, {"a": 10, "k": 1, "c": 1})
    assert starred.names == ("a", "k", "c")
    formula = fit("A*exp(-t*k) + E", list(T), pd.Series(y), pd.Series({"A": 10, "k": 1, "E": 1}))
    table = fit(lambda table, a, k, c: decay(table["time"], a, k, c), pd.DataFrame({"time": T}), y)
    branching = fit(lambda t, a, k, c: decay(t, a, max(k, 1e-9), c) if a > 0 else 0 * t, T, y, P0)
    for found in by_name, starred, formula, table, branching:
        np.testing.assert_allclose(found.x, answer, rtol=1e-6)
    assert type(formula.params["A"]) is type(formula.chi2) is float
    assert f"k = {formula.params['k']:.7g} ± {formula.stderr[1]:.2g}" in repr(formula)
    assert fit(lambda t, level: level, T, y).x == pytest.approx(y.mean())
    assert fit(decay, T, y, [P0, TRUTH]).shape == (2,)


@pytest.mark.parametrize(
    ("y", "options", "words"),
    [
        (-1, {"loss": "poisson"}, "negative numbers"),
        (np.inf, {}, "infinity"),
        (0, {"sigma": "root"}, "sigma holds a zero"),
        (np.nan, {"sigma": CORRELATED}, "one covariance matrix"),
    ],
)
def test_a_bad_fit_harms_no_other(y, options, words):
    data = noisy(4)

    def fitted():
        own = {"sigma": np.sqrt(data)} if options.get("sigma") is not None and np.ndim(options["sigma"]) == 0 else {}
        return gpucg.fit(decay, T, data, P0, **options | own)

    clean = fitted()
    data[1, 7] = y
    found = fitted()
    assert found.status.tolist() == [0, Status.NON_FINITE, 0, 0]
    assert words in found.message
    assert np.isnan(found.stderr[1]).all()
    np.testing.assert_array_equal(np.delete(found.covariance, 1, 0), np.delete(clean.covariance, 1, 0))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"p0": [1, 2]}, "p0 has 2 values, but after t decay takes height, rate, floor"),
        ({"p0": {"height": 1, "rat": 1}}, "did you mean 'rate'"),
        ({"p0": {"height": 1}}, "no start for rate, floor"),
        ({"p0": np.ones((5, 3))}, r"p0 has shape \(5, 3\).*fits have shape \(2,\)"),
        ({"model": lambda t, p: p[0] * t}, r"write model\(t, \*p\)"),
        ({"model": lambda t, *p: t, "p0": None}, "give p0"),
        ({"model": lambda t, a, b, c: None}, "`return` missing"),
        ({"model": lambda t, a, b, c: 1j * a * t}, "real and imaginary"),
        ({"model": "a*exp(-k*x) + c"}, "independent variable is t"),
        ({"t": T[:-1]}, "y has 40 points along its last axis"),
        ({"t": T[:-1], "jac": "central"}, "y has 40 points along its last axis"),
        ({"model": untraceable, "jac": lambda t, *p: np.ones((3, 40))}, r"jac must give shape \(40, 3\)"),
        ({"sigma": np.ones(7)}, r"sigma has shape \(7,\)"),
        ({"sigma": T}, "is 0 at point 0"),
        ({"sigma": np.ones((40, 40))}, "positive definite"),
        ({"sigma": 1, "loss": "poisson"}, "leave sigma out"),
        ({"loss": "hubert"}, "did you mean 'huber'"),
        ({"f_scale": 2}, "robust"),
        ({"bounds": {"rate": (2, 1)}}, "low bound of rate"),
        ({"bounds": {"rate": 2}}, r"must be \(low, high\)"),
        ({"fixed": ["flor"]}, "did you mean 'floor'"),
        ({"starts": 5}, "give box"),
        ({"box": (0, 1)}, "starts"),
        ({"ftol": 1e-9}, "leave it out"),
        ({"t": T[:, None], "y": noisy()[:, None]}, r"last axis of y, of shape \(40, 1\)"),
        ({"resume": True}, "needs out"),
    ],
)
@pytest.mark.filterwarnings("ignore:the model is called")
def test_mistakes(changes, words):
    with pytest.raises((ValueError, TypeError), match=words):
        fit(**{"model": decay, "t": T, "y": noisy(2), "p0": P0} | changes)


def test_traces_and_callbacks():
    y = noisy(2, 5)
    found = fit(decay, T, y, P0, trace="x", chunk=3)
    assert found.history((1, 2)).x[[0, -1]].tolist() == [P0, found.x[1, 2].tolist()]
    assert found.best.fun == found.fun.min()
    stopped = fit(decay, T, y, P0, chunk=3, callback=lambda progress: progress.finished >= 3)
    assert stopped.status.ravel().tolist() == [0] * 3 + [Status.STOPPED] * 7
    assert np.isnan(stopped.stderr[1]).all()


@pytest.mark.parametrize("height", [5, 200, 1e4])
def test_a_decay_from_ones(height):
    t = np.linspace(0, 8, 50)
    found = gpucg.fit(decay, t, decay(t, height, 0.7, 5) + np.random.default_rng(0).normal(0, height / 100, (200, 50)))
    assert found.success.all()
    np.testing.assert_allclose(found.params["rate"], 0.7, rtol=0.1)


def test_a_narrow_line_far_from_zero_in_float32(backend):
    t = np.linspace(6562, 6564, 200).astype(np.float32)
    y = peak(t.astype(float), 100, 6563, 0.07, 10) + np.random.default_rng(0).normal(0, 0.2, 200)
    narrow, wide = (fit(peak, t, y, own([80, 6563.02, 0.08, 5]), backend=backend) for own in (np.float32, np.float64))
    assert narrow.success
    assert (abs(narrow.x - wide.x) < narrow.stderr).all()
    np.testing.assert_allclose(narrow.stderr[[0, 2, 3]], wide.stderr[[0, 2, 3]], rtol=0.05)


@pytest.mark.parametrize("unit", [1e-22, 1e-26, 1e19])
def test_numbers_whose_squares_float32_cannot_hold(unit):
    found = fit(decay, T, noisy() * unit, [10 * unit, 1, unit], dtype="float32")
    assert not found.success
    assert np.isnan(found.stderr).all()
    assert "give dtype='float64'" in found.message


def test_a_called_model_that_rounds_to_float32():
    y = noisy()
    found, exact = fit(lambda t, *p: decay(t, *p).astype("f4"), T, y, P0, jac="central"), fit(decay, T, y, P0)
    assert found.success
    assert (abs(found.x - exact.x) < 0.01 * exact.stderr).all()
    np.testing.assert_allclose(found.stderr, exact.stderr, rtol=1e-3)


@pytest.mark.filterwarnings("ignore:the model is called")
def test_a_wrong_jac_is_named():
    assert "jac" not in fit(untraceable, T, noisy(), P0, jac=decay_slopes).message
    wrong = fit(untraceable, T, noisy(), P0, jac=lambda t, a, k, c: decay_slopes(t, 1, k, c))
    assert "jac is not the model's slope by rate," in wrong.message


def test_two_rows_of_t_and_two_fits():
    truth = np.array([[300, 4, 3.5, 1.2, 9], [200, 3.7, 4.2, 1.5, 5]])
    for model in spot, "a*exp(-((t[0] - x0)^2 + (t[1] - y0)^2)/(2*w^2)) + c":
        found = fit(model, np.array(PIXELS), spot(PIXELS, *truth.T[..., None]), [250, 4, 4, 1, 7], method="trf")
        np.testing.assert_allclose(found.x, truth)
    t = np.array([T, 2 * T])
    np.testing.assert_allclose(fit(decay, t, decay(t, *TRUTH), P0).x, [TRUTH] * 2)
