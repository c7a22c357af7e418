"""With no gtol, the answer and the status do not depend on the units."""

import numpy as np
import pytest
from helpers import assert_same_bits, exhaustive, rosen, rosen_rows, uniform
from scipy import optimize

import gpucg
from gpucg import Status
from gpucg.methods.settings import METHODS

T = np.linspace(0, 4, 30)
NOISE = np.random.default_rng(0).normal(0, 0.02, 30)


def decay(p):
    return p[0] * np.exp(-p[1] * T) + p[2] - (2 * np.exp(-1.3 * T) + 0.5 + NOISE)


def bowl(x):
    """Strictly convex, with its minimum where each x is 1 + its index / n."""
    gap = x - 1 - np.arange(len(x)) / len(x)
    return np.sum(np.cosh(gap)) + 2 * np.sum((gap[1:] - gap[:-1]) ** 2)


def least_squares(residuals, start):
    return optimize.least_squares(residuals, start, x_scale="jac", xtol=1e-15, ftol=1e-15, gtol=None).x


PROBLEMS = {
    "decay": (lambda p: np.sum(decay(p) ** 2), [1, 1, 0.1], least_squares(decay, [1, 1, 0.1])),
    "rosenbrock": (rosen, [-1.2, 1], np.ones(2)),
    "rosenbrock from zero": (rosen, np.zeros(5), np.ones(5)),
    "bowl of 20 from zero": (bowl, np.zeros(20), 1 + np.arange(20) / 20),
    "bowl of 20": (bowl, uniform(20), 1 + np.arange(20) / 20),
    "bowl of 100 from zero": (bowl, np.zeros(100), 1 + np.arange(100) / 100),
    "bowl of 100": (bowl, uniform(100), 1 + np.arange(100) / 100),
}


def in_other_units(name, lanes, dtype=np.float64, decades=(20, 10), **options):
    """Each lane has its own unit of f, and of x; up to n = 32, of each variable. Gives the errors too."""
    fun, start, answer = PROBLEMS[name]
    n, random = len(start), np.random.default_rng(1)
    level = (10 ** random.uniform(-decades[0], decades[0], lanes)).astype(dtype)
    unit = (10 ** random.uniform(-decades[1], decades[1], (lanes, n if n <= 32 else 1)) * np.ones(n)).astype(dtype)
    x0 = (start * unit).astype(dtype)
    result = gpucg.minimize(lambda x, level, unit: level * fun(x / unit), x0, data=(level, unit), **options)
    return result, abs(result.x / unit / answer - 1).max(1)


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_the_same_answer_in_any_units(name, dtype):
    decades, tolerance = ((20, 10), 1e-4) if dtype == "float64" else ((12, 6), 2e-2)
    result, errors = in_other_units(name, 300, dtype, decades)
    assert result.success.all()
    assert errors.max() < tolerance


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", ["decay", "bowl of 100"])
def test_every_method(method, name):
    if method in ("newton", "lm") and name == "bowl of 100":
        name = "rosenbrock from zero"
    result, errors = in_other_units(name, 12, method=method, backend="numpy")
    assert result.success.all() or method == "scaled-hybrid"  # it steers by differences of f, so it halts early
    assert errors.max() < 1e-4


@pytest.mark.parametrize("search", ["strong-wolfe", "wolfe", "bunday"])
def test_every_search(search):
    result, errors = in_other_units("decay", 30, line_search=search, backend="numpy")
    assert result.success.all()
    assert errors.max() < 1e-4


@pytest.mark.parametrize(
    ("name", "method"), [("decay", "dk"), exhaustive("rosenbrock", "newton"), exhaustive("bowl of 100", "lbfgs")]
)
def test_every_kernel_shape(executor, name, method):
    result, errors = in_other_units(name, 9, method=method, backend=executor)
    assert result.success.all()
    assert errors.max() < 1e-4


@pytest.mark.parametrize("jac", [True, "central"])
@pytest.mark.parametrize("start", [[-1.2, 1, 0.5], [0, 0, 0]])
def test_opaque_objectives(jac, start, backend):
    random = np.random.default_rng(2)
    level, unit = 10 ** random.uniform(-20, 20, 8), 10 ** random.uniform(-10, 10, (8, 3))

    def fun(x, level, unit):
        value, gradient = rosen_rows(x / unit)
        return (level * (value + 1), level[:, None] * gradient / unit) if jac is True else level * (value + 1)

    result = gpucg.minimize(fun, start * unit, data=(level, unit), jac=jac, batched=True, backend=backend)
    assert result.success.all()
    np.testing.assert_allclose(result.x / unit, 1, rtol=1e-4)


def test_a_lanes_bits_do_not_depend_on_its_neighbours_units():
    whole, _ = in_other_units("decay", 40)
    fun, start, _ = PROBLEMS["decay"]
    random = np.random.default_rng(1)
    level, unit = 10 ** random.uniform(-20, 20, 40), 10 ** random.uniform(-10, 10, (40, 3))
    few = gpucg.minimize(
        lambda x, level, unit: level * fun(x / unit), (start * unit)[7:9], data=(level[7:9], unit[7:9])
    )
    assert_same_bits(whole, few, slice(7, 9))


@pytest.mark.parametrize("n", [2, 10, 50])
def test_a_problem_of_unit_scale_pays_next_to_nothing(n):
    default, absolute = (gpucg.minimize(rosen, uniform((300, n)), gtol=gtol) for gtol in (None, 1e-6))
    assert default.success.all()
    assert default.grad_norm.max() <= 1e-6
    assert default.nfev.mean() < 1.03 * absolute.nfev.mean()


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_bright_fit_ends_soon_at_its_floor_and_says_so(dtype):
    fun, start, answer = PROBLEMS["decay"]
    options = {"dtype": dtype, "backend": "numpy"}
    plain, bright = (gpucg.minimize(lambda p, c: c * fun(p), start, args=(c,), **options) for c in (1.0, 1e14))
    assert (plain.success, bright.success) == (True, True)
    assert bright.nfev <= plain.nfev + 15
    np.testing.assert_allclose(bright.x, answer, rtol=1e-3 if dtype == "float32" else 1e-8)
    assert "rounding floor" in bright.message
    assert "gradient is at most" in plain.message


def test_the_message_counts_each_test(tmp_path):
    fun, start, _ = PROBLEMS["decay"]
    for out in (None, tmp_path / "run.h5"):
        result = gpucg.minimize(lambda p, c: c * fun(p), start, data=([1, 1, 1e20],), backend="numpy", out=out)
        assert "in 2 the gradient is at most 1e-06, and in 1 the gradient is at its rounding floor" in result.message
    assert "in 1 the gradient is at its rounding floor" in gpucg.load(out).message


@pytest.mark.parametrize("n", [3, 60])
@pytest.mark.parametrize("level", [1e-20, 1, 1e20])
def test_a_start_at_the_answer_is_a_success_and_a_kink_is_none(n, level):
    options = {"args": (level,), "backend": "numpy"}
    first = gpucg.minimize(lambda x, c: c * bowl(x), uniform(n), **options)
    again = gpucg.minimize(lambda x, c: c * bowl(x), first.x, **options)
    assert (first.success, again.success) == (True, True)
    assert again.nfev <= 20
    kinked = gpucg.minimize(lambda x, c: c * (np.sum(abs(x[1:] - x[:-1])) + 0.01 * bowl(x)), uniform(n), args=(level,))
    assert not kinked.success


def test_a_first_step_does_not_leap_onto_a_plateau():
    t = np.array([1.0, 2, 3, 5, 7, 10])
    y = 210 * (1 - np.exp(-0.55 * t)) + [5, -8, 3, 6, -4, 1]
    answer = least_squares(lambda p: p[0] * (1 - np.exp(-p[1] * t)) - y, [200, 0.5])
    unit = 10 ** uniform((40, 1), -6, 6) * np.tile([[1, 1], [1, 1e4], [1e3, 1], [1, 1e-6]], (10, 1))
    result = gpucg.minimize(
        lambda p, u: np.sum((p[0] / u[0] * (1 - np.exp(-p[1] / u[1] * t)) - y) ** 2), unit, data=(unit,)
    )
    assert result.success.all()
    np.testing.assert_allclose(result.x / unit / answer, 1, rtol=1e-4)


def test_a_plateau_is_no_success():
    """The second variable has all but lost its effect, though not its slope."""
    result = gpucg.minimize(lambda x: (x[0] - 170) ** 2 + 1e4 + 50 * np.exp(-1e5 * x[1]) * np.cos(x[1]), [100, 15e-4])
    assert (result.success, result.x[0]) == (False, pytest.approx(170))


def test_a_cluster_in_joules_and_metres():
    """Its Hessian is singular, since it can move and turn."""
    i, j = np.triu_indices(5, 1)

    def energy(x):
        d = np.linalg.norm(x.reshape(5, 3)[i] - x.reshape(5, 3)[j], axis=1) / 3.4e-10
        return 4 * 1.65e-21 * np.sum(d**-12 - d**-6)

    result = gpucg.minimize(energy, 3.4e-10 * uniform((50, 15), -0.8, 0.8))
    assert result.success.mean() > 0.95
    assert result.best.fun / 1.65e-21 == pytest.approx(-9.103852, abs=1e-5)


def test_a_peak_far_from_zero():
    t = 1.7e9 + np.arange(100.0)
    y = 3e-9 * np.exp(-(((t - t[50]) / 8) ** 2))
    result = gpucg.minimize(lambda p: np.sum((p[0] * np.exp(-(((t - p[1]) / p[2]) ** 2)) - y) ** 2), [2e-9, t[46], 10])
    assert result.success
    np.testing.assert_allclose(result.x - [0, t[0], 0], [3e-9, 50, 8], rtol=1e-5)


def test_the_limits_hold_while_it_probes():
    fun, start, _ = PROBLEMS["decay"]
    for maxfev in range(1, 12):
        result = gpucg.minimize(lambda p: fun(p * [1e6, 1, 1]), np.array(start) / [1e6, 1, 1], maxfev=maxfev)
        assert (result.status, result.nfev) == (Status.MAXFEV, maxfev)
        assert result.fun == pytest.approx(fun(result.x * [1e6, 1, 1]))


@pytest.mark.parametrize("method", ["bfgs", "lbfgs", "hz"])
@pytest.mark.parametrize(("span", "line"), [(1e-9, [2, 3e9]), (1e-9, [3e-12, 2e-3]), (1e-5, [2, 3])])
def test_a_variable_that_is_hardly_felt_at_a_start_of_ones(method, span, line):
    t = np.linspace(0, span, 31)
    y = line[0] + line[1] * t
    r = gpucg.minimize(lambda p: np.sum((p[0] + p[1] * t - y) ** 2), [1.0, 1], method=method, backend="numpy")
    assert r.success
    np.testing.assert_allclose(r.x, line, rtol=1e-5)


def test_differences_of_a_variable_in_joules():
    r = gpucg.minimize(lambda p: (np.exp(30 - p[0] / 4e-21) - 1) ** 2, [1.15e-19], jac="central", backend="numpy")
    assert r.success
    np.testing.assert_allclose(r.x, 1.2e-19, rtol=1e-6)


@pytest.mark.parametrize("level", [1e-6, 1e-9, 1e-12, 1.65e-21])
def test_a_start_on_a_steep_wall_makes_no_faint_f_look_finished(level):
    i, j = np.triu_indices(6, 1)

    def energy(x):
        inverse = np.sum((x.reshape(6, 3)[i] - x.reshape(6, 3)[j]) ** 2, axis=1) ** -3
        return 4 * np.sum(inverse * inverse - inverse)

    found = gpucg.minimize(
        lambda x: level * energy(x), np.random.default_rng(0).uniform(-1, 1, (1000, 18)), backend="cpu"
    )
    assert found.success.mean() > 0.99
    assert abs(gpucg.value_and_grad(energy, found.x[found.success])[1]).max() < 0.05


def test_a_tail_that_never_ends_is_a_success(backend):
    found = gpucg.minimize(gpucg.problem("ext-himmelbg", 6), backend=backend)
    assert found.success
    assert found.fun < 1e-20
