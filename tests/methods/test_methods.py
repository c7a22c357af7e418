"""Each method against its vector formula, written again here from the papers."""

import itertools
from types import SimpleNamespace

import numpy as np
import pytest
from helpers import SEARCHING, assert_same_bits, exhaustive, rosen, rosen_pair, rosen_rows, uniform
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.linalg import norm
from scipy.optimize import rosen_hess

import gpucg
from gpucg import Status
from gpucg.methods.rule import Step
from gpucg.methods.searches import SEARCHES
from gpucg.methods.settings import METHODS


def dai_liao(v, t):
    return -v.g + (max(v.y @ v.g / (v.d @ v.y), 0) - t * (v.s @ v.g) / (v.d @ v.y)) * v.d


def beta_mdy(v):
    return max(0, v.g @ v.g - 0.1 * v.s @ v.g) / (v.d @ v.y + 1.1 * abs(v.d @ v.g))


def b1(v):
    return v.g @ v.g / (v.s @ v.y) - (v.y @ v.g) * (v.s @ v.g) / (v.s @ v.y) ** 2


def b2(v):
    return v.y @ v.g / (v.s @ v.y) - (v.y @ v.g) * (v.s @ v.g) / (v.s @ v.y) ** 2


def scaled_hybrid(v):
    mus = 10.0 ** -np.arange(1, 11) * v.alpha**2 * (v.g0 @ v.g0)
    gamma = np.min(v.d @ v.d * ((v.df - mus) / (v.d @ v.g0)) ** 2 / (2 * mus))
    return -max(1.1e-24, min(1, gamma, v.g @ v.g / (v.y @ v.g))) * v.g + max(0, min(b1(v), b2(v))) * v.s


def updated(H, s, y, sigma=1.0):
    V = np.eye(len(s)) - np.outer(y, s) / (s @ y)
    return V.T @ H @ V + sigma * np.outer(s, s) / (s @ y)


def projected(v, weight):
    return -v.g + (v.y - weight * v.d * (v.y @ v.y) / (v.d @ v.y)) @ v.g / (v.d @ v.y) * v.d


def floored(v, direction, floor):
    return -v.g + max((direction + v.g) @ v.d / (v.d @ v.d), floor) * v.d


FORMULAS = {
    "sd": lambda v: -v.g,
    "fr": lambda v: -v.g + (norm(v.g) / norm(v.g0)) ** 2 * v.d,
    "pr": lambda v: -v.g + v.g @ v.y / norm(v.g0) ** 2 * v.d,
    "pr+": lambda v: -v.g + max(0, v.g @ v.y) / norm(v.g0) ** 2 * v.d,
    "hs": lambda v: -v.g + v.g @ v.y / (v.d @ v.y) * v.d,
    "cd": lambda v: -v.g - v.g @ v.g / (v.d @ v.g0) * v.d,
    "ls": lambda v: -v.g - v.g @ v.y / (v.d @ v.g0) * v.d,
    "dy": lambda v: -v.g + v.g @ v.g / (v.d @ v.y) * v.d,
    "ba": lambda v: -v.g - v.y @ v.y / (v.d @ v.g0) * v.d,
    "hs-dy": lambda v: -v.g + max(0, min(v.g @ v.y, v.g @ v.g) / (v.d @ v.y)) * v.d,
    "mfr": lambda v: -v.g + v.g @ v.g / (1.1 * abs(v.d @ v.g) + v.g0 @ v.g0) * v.d,
    "mfr2": lambda v: -v.g + max(0, v.g @ v.g - abs(v.g @ v.g0)) / (1.1 * abs(v.d @ v.g) + v.g0 @ v.g0) * v.d,
    "mdy": lambda v: -v.g + beta_mdy(v) * v.d,
    "dl": lambda v: -v.g + v.g @ (v.y - 0.1 * v.s) / (v.d @ v.y) * v.d,
    "dl+": lambda v: dai_liao(v, 0.1),
    "dlk1": lambda v: dai_liao(v, v.s @ v.y / (v.s @ v.s) + norm(v.y) / norm(v.s)),
    "dlk2": lambda v: dai_liao(v, norm(v.y) / norm(v.s)),
    "dlt1": lambda v: dai_liao(v, norm(v.y) / norm(v.s)),
    "dlt2": lambda v: dai_liao(v, (1 + np.hypot(1, v.s @ v.y / norm(v.s) / norm(v.y))) * (v.y @ v.y) / (v.s @ v.y)),
    "hz": lambda v: floored(v, projected(v, 2), -1 / (norm(v.d) * min(0.01, norm(v.g0)))),
    "dk": lambda v: floored(v, projected(v, 1), 0.5 * (v.d @ v.g) / (v.d @ v.d)),
    "perry": lambda v: -v.g + (v.y - v.s) @ v.g / (v.s @ v.y) * v.s,
    "shanno": lambda v: -updated(np.eye(len(v.g)), v.s, v.y) @ v.g,
    "mshn": lambda v: -updated(np.eye(len(v.g)) * (v.s @ v.y) / (v.y @ v.y), v.s, v.y) @ v.g,
    "bayati1": lambda v: -updated(np.eye(len(v.g)), v.s, v.y, v.y @ v.y / (v.s @ v.y)) @ v.g,
    "bayati2": lambda v: projected(v, 1),
    "smdy": lambda v: (
        -v.g
        if v.g @ v.g <= 0.1 * v.s @ v.g
        else -(1 + v.d @ v.g / (v.d @ v.y + 1.1 * abs(v.d @ v.g))) * v.g + beta_mdy(v) * v.d
    ),
    "cgsd": lambda v: -(v.g @ v.g) / (v.y @ v.g) * v.g + b1(v) * v.s,
    "acga": lambda v: -v.g + b2(v) * v.s,
    "scaled-hybrid": scaled_hybrid,
}


def direction(name, g0, g, d, alpha, df):
    y = g - g0
    step = Step(g @ g, g0 @ g0, g @ g0, d @ g, d @ g0, d @ d, y @ g, y @ y, alpha, df, 0.0, len(g))
    a, b, c = METHODS[name].coefficients(step, {})
    return a * g + b * d + c * y


def test_every_rule_has_a_formula_here_and_a_source():
    assert len(FORMULAS) == 30
    assert set(FORMULAS) == {name for name, rule in METHODS.items() if not rule.memory}
    assert all(rule.formula and rule.source for rule in METHODS.values())


@pytest.mark.parametrize("name", FORMULAS)
def test_direction_on_random_steps(name):
    random = np.random.default_rng(0)
    for _ in range(300):
        g0, g, d = random.normal(size=(3, 5)) * 10 ** random.uniform(-2, 2, (3, 1))
        alpha, df = 10 ** random.uniform(-2, 2), -(10 ** random.uniform(-3, 1))
        expected = FORMULAS[name](SimpleNamespace(g0=g0, g=g, d=d, y=g - g0, s=alpha * d, alpha=alpha, df=df))
        np.testing.assert_allclose(direction(name, g0, g, d, alpha, df), expected, atol=1e-7 * norm(expected))


def path(method, n=6, steps=12, fun=rosen, **options):
    """The points, gradients, directions and steps of a real run, from its trace."""
    history = gpucg.minimize(
        fun, uniform(n), method=method, maxiter=steps, trace="x", **{"backend": "numpy", "gtol": 1e-6, **options}
    ).history()
    s = np.diff(history.x, axis=0)
    g = gpucg.value_and_grad(fun, history.x)[1]
    return SimpleNamespace(g=g, s=s, y=np.diff(g, axis=0), d=s / history.step[1:, None], history=history)


@pytest.mark.parametrize("name", FORMULAS)
def test_the_lane_step_follows_the_formula(name):
    p = path(name, restart="none")
    for k in range(1, len(p.d)):
        step = SimpleNamespace(g0=p.g[k - 1], g=p.g[k], d=p.d[k - 1], y=p.y[k - 1], s=p.s[k - 1])
        expected = FORMULAS[name](
            SimpleNamespace(**vars(step), alpha=p.history.step[k], df=np.diff(p.history.fun)[k - 1])
        )
        assert p.history.restarted[k + 1] == (expected @ p.g[k] >= 0)
        np.testing.assert_allclose(
            p.d[k], -p.g[k] if p.history.restarted[k + 1] else expected, atol=1e-6 * norm(expected)
        )


A = np.diag([1.0, 2, 3.5, 5, 8]) + 0.3
START = np.array([1.0, -2, 0.5, 1.5, -1])
NOT_LINEAR_CG = {
    "sd": "β is zero",
    "ba": "with exact steps its β is Fletcher and Reeves's plus one",
    "newton": "it ends in one step",
}


def linear_cg():
    x, g = START, A @ START
    d, points = -g, [START]
    for _ in START:
        x = x - (g @ d) / (d @ A @ d) * d
        d, g = -A @ x + (norm(A @ x) / norm(g)) ** 2 * d, A @ x
        points.append(x)
    return np.array(points)


@pytest.mark.parametrize("name", SEARCHING)
def test_exact_steps_on_a_quadratic_give_linear_cg(name):
    """Bunday's cubic fit is exact on a quadratic."""
    result = gpucg.minimize(
        lambda x: x @ A @ x / 2,
        START,
        method=name,
        line_search="bunday",
        restart="none",
        trace="x",
        backend="numpy",
        maxiter=5,
    )
    matches = result.nit == 5 and np.allclose(result.history().x, linear_cg(), atol=1e-8)
    assert matches == (name not in NOT_LINEAR_CG), NOT_LINEAR_CG.get(name)
    assert result.success == (matches or name == "newton")


@pytest.mark.parametrize("name", ["dk", "hz", "pr+"])
def test_linear_cg_on_every_back_end(name, backend):
    result = gpucg.minimize(
        lambda x: x @ A @ x / 2, START, method=name, line_search="bunday", trace="x", backend=backend
    )
    np.testing.assert_allclose(result.history().x, linear_cg(), atol=1e-9)


@pytest.mark.parametrize("n", [6, 15])
@pytest.mark.parametrize(("name", "pairs"), [("bfgs", 0), ("ssbfgs", 0), *(("lbfgs", m) for m in (1, 3, 6, 7))])
def test_quasi_newton_directions_equal_the_dense_formulas(name, pairs, n):
    p = path(name, n, options={"m": pairs} if pairs else None)
    for k in range(1, len(p.d)):
        scaling = k - 1 if name == "lbfgs" else 0
        H = np.eye(n) * (p.s[scaling] @ p.y[scaling]) / (p.y[scaling] @ p.y[scaling])
        for s, y in list(zip(p.s[:k], p.y[:k], strict=True))[-pairs:]:
            H = updated(H * max(1, s @ y / (y @ H @ y)) if name == "ssbfgs" else H, s, y)
        np.testing.assert_allclose(p.d[k], -H @ p.g[k], atol=1e-8 * norm(p.d[k]))


@pytest.mark.parametrize("n", [2, 4])
def test_newtons_direction_solves_with_scipys_hessian(n, backend):
    p, definite = path("newton", n, steps=20, backend=backend), 0
    for x, g, d in zip(p.history.x, p.g, p.d, strict=False):
        assert g @ d < 0
        if np.linalg.eigvalsh(rosen_hess(x))[0] > 0:
            np.testing.assert_allclose(d, -np.linalg.solve(rosen_hess(x), g), atol=1e-6 * norm(d))
            definite += 1
    assert definite > 8


def test_newton_leaves_saddles_and_bears_singular_hessians(backend):
    """x[0] starts where f curves downward; only x[1] + x[2] matters; x[3] is unused."""
    x0 = uniform((50, 4), -0.5, 0.5)
    result = gpucg.minimize("(x[0]^2 - 1)^2 + (x[1] + x[2] - 1)^2", x0, method="newton", backend=backend)
    assert result.success.all()
    np.testing.assert_allclose(result.fun, 0, atol=1e-12)
    np.testing.assert_array_equal(result.x[:, 3], x0[:, 3])
    assert abs(result.x).max() < 10


def test_newton_does_not_leap_from_an_inflection():
    result = gpucg.minimize("sin(x[0])", [[1e-6], [np.pi - 1e-6]], method="newton", backend="numpy")
    np.testing.assert_allclose(result.x[:, 0], [-np.pi / 2, 3 * np.pi / 2], atol=1e-5)


def test_newton_needs_a_small_traced_objective():
    for fun, n, jac in ((rosen, 9, None), (rosen_pair, 2, True)):
        with pytest.raises(ValueError, match="use bfgs"):
            gpucg.minimize(fun, np.zeros(n), jac=jac, method="newton")


@pytest.mark.parametrize(
    ("fun", "n", "expected"),
    [(rosen, 2, "newton"), ("sum(abs(x))", 2, "bfgs"), (rosen, 10, "ssbfgs"), (rosen, 100, "dk")],
)
def test_auto(fun, n, expected):
    assert gpucg.minimize(fun, np.ones(n), backend="numpy", maxiter=0).method == expected


def sampled(m, count):
    """The numbers of the pairs that are stored after `count` steps."""
    even = m - m % 2
    stored = list(range(1, min(count, even) + 1))
    for c, turn in itertools.product(range(1, 8), range(1, even // 2 + 1)):
        if (entering := 1 + (even // 2 + turn - 1) * 2**c) <= count:
            stored.remove(1 + (2 * turn - 1) * 2 ** (c - 1))
            stored.append(entering)
    return sorted({*stored, count} - {0}) if m % 2 else stored


def test_the_sampling_schedule():
    assert (sampled(4, 7), sampled(4, 13), sampled(5, 14), sampled(1, 6)) == (
        [1, 3, 5, 7],
        [1, 5, 9, 13],
        [1, 5, 9, 13, 14],
        [6],
    )


@pytest.mark.parametrize(("name", "m"), [("pb", 0), ("ppb", 0), *(("sampled-pb", m) for m in (1, 4, 5, 9))])
def test_powell_beale_directions_equal_the_dense_formulas(name, m):
    """The matrix here holds the scheduled pairs, so any other stored pair would show."""
    n = 30
    p = path(
        name,
        n,
        steps=18,
        fun=lambda x: np.sum(np.geomspace(1, 300, n) * (x**2 + x**4 / 99)) / 99,
        options={"m": m} if m else None,
    )
    assert len(p.d) == 18
    sigma, three_terms = {}, 0
    for k in range(1, 18):
        if p.history.restarted[k]:
            first, saved, since = k, None, 0
        H = np.eye(n)
        for pair in sampled(m, k - first) if m else range(1, k - first + 1) if name == "ppb" else ():
            at = first + pair - 2
            H = updated(H, p.s[at], p.y[at], sigma[at] if m else 1)
        g, d, y = p.g[k], p.d[k - 1], p.y[k - 1]
        z, sigma[k - 1], since = H @ g, y @ H @ y / (p.s[k - 1] @ y), since + 1
        expected = -z + y @ z / (d @ y) * d
        third = expected + saved[1] @ z / (saved[0] @ saved[1]) * saved[0] if saved else expected
        if saved and since < n and abs(z @ p.g[k - 1]) < 0.2 * z @ g and -1.2 <= third @ g / (z @ g) <= -0.8:
            expected, three_terms = third, three_terms + 1
        else:
            saved, since = (d, y), 0
        np.testing.assert_allclose(p.d[k], -g if expected @ g >= 0 else expected, atol=1e-6 * norm(expected))
    assert three_terms
    assert not p.history.restarted[2:15].any()


@pytest.mark.parametrize("restart", ["powell", "adaptive", "every-n", "angle"])
def test_restarts(restart):
    p, since = path("fr", n=4, steps=40, restart=restart), 0
    for k in range(1, len(p.d)):
        g, since = p.g[k], since + 1
        own = -g + (norm(g) / norm(p.g[k - 1])) ** 2 * p.d[k - 1]
        trapezium = (g + p.g[k - 1]) @ p.s[k - 1] / 2
        quadratic = abs(np.diff(p.history.fun)[k - 1] - trapezium) < -5e-4 * p.g[k - 1] @ p.s[k - 1]
        due = {
            "adaptive": abs(g @ p.g[k - 1]) >= (1 if quadratic else 0.2) * g @ g,
            "powell": abs(g @ p.g[k - 1]) >= 0.2 * g @ g,
            "every-n": since >= 4,
            "angle": g @ own > -1e-3 * norm(g) * norm(own),
        }
        assert p.history.restarted[k + 1] == (due[restart] or g @ own >= 0)
        since *= not p.history.restarted[k + 1]


def test_the_memoryless_protocol_scales_steepest_descent():
    p = path("hs", protocol="memoryless")
    np.testing.assert_allclose(p.d[0], -p.g[0] / norm(p.g[0]))
    k = 1 + np.flatnonzero(p.history.restarted[2:])[0]
    np.testing.assert_allclose(
        p.d[k], -p.g[k] * p.history.step[k] * norm(p.d[k - 1]) ** 2 / norm(p.g[k]) ** 2, rtol=1e-6
    )
    np.testing.assert_allclose(p.history.grad_norm, norm(p.g, axis=1))


@settings(max_examples=60)
@given(st.sampled_from(list(SEARCHES)), st.sampled_from(["dk", "pr+", "bfgs"]), st.integers(0, 1000))
def test_accepted_steps_meet_their_search_and_nfev_counts_calls(search, method, seed):
    calls = []
    options = {"jac": True, "line_search": search, "method": method, "maxiter": 12, "trace": "x", "backend": "numpy"}
    result = gpucg.minimize(lambda x: calls.append(x) or rosen_pair(x), uniform(5, -3, 3, seed), **options)
    history = result.history()
    assert result.nfev == len(calls)
    np.testing.assert_array_equal(history.x, np.array(calls)[history.nfev - 1])
    (f, g), s = rosen_rows(history.x), np.diff(history.x, axis=0)
    before, after = np.sum(g[:-1] * s, axis=1), np.sum(g[1:] * s, axis=1)
    assert (before < 0).all()
    assert (
        np.diff(f) <= (0 if search == "bunday" else 1e-4 * before + 1e-10 * f[0] * (search == "approx-wolfe"))
    ).all()
    if search == "wolfe":
        assert (after >= 0.9 * before).all()
        assert (abs(after) <= -0.5 * before)[np.diff(history.nfev) == 1].all()
    elif search == "bunday":
        assert (np.diff(history.nfev) >= 2).all()
    else:
        assert (abs(after) <= -(0.9 if (search, method) == ("approx-wolfe", "bfgs") else 0.1) * before).all()


def troubles(x, weights):
    """By its weights: a curved bowl, a slope whose y is zero, a kink, or a wall that overflows."""
    bowl = np.sum((x - 1) ** 2 * [1, 3] + (x - 1) ** 4) + (x[0] - x[1]) ** 2
    return weights[0] * bowl + weights[1] * x[0] + weights[2] * np.sum(abs(x - 0.3)) + np.sum(np.exp(weights[3] * x))


WEIGHTS = np.array([[1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 1, 0], [1, 0, 0, 300], [1e200, 0, 0, 0], [1, 0, 0, 1000]])


PAIRS = [
    (name, search) if k % 4 == j else exhaustive(name, search)
    for k, name in enumerate(SEARCHING)
    for j, search in enumerate(SEARCHES)
]


@pytest.mark.parametrize(("name", "search"), PAIRS)
def test_true_statuses_and_agreement_across_back_ends(name, search, card, monkeypatch):
    monkeypatch.setenv("GPUCG_CXXFLAGS", "-O0")
    options = {"data": (WEIGHTS,), "method": name, "line_search": search, "maxfev": 150, "gtol": 1e-6}
    results = [
        gpucg.minimize(troubles, [2.0, -0.7], backend=backend, **options) for backend in ("numpy", "cpu", "cuda")
    ]
    for result in results:
        value, gradient = gpucg.value_and_grad(troubles, result.x, data=(WEIGHTS,))
        assert result.success.tolist() == (abs(gradient).max(1) <= 1e-6).tolist()
        assert result.status[[1, 5]].tolist() == [Status.UNBOUNDED, Status.NON_FINITE]
        assert Status.UNBOUNDED not in np.delete(result.status, 1)
        assert np.isfinite(result.x).all()
        np.testing.assert_allclose(result.fun, value, rtol=1e-9, atol=1e-9)
        assert (result.fun[:5] < gpucg.value_and_grad(troubles, [2.0, -0.7], data=(WEIGHTS,))[0][:5]).all()
        assert result.status[0] == results[0].status[0]
        np.testing.assert_allclose(result.x[0], results[0].x[0], atol=1e-5)
    assert results[0].success[0] or name == "ba"


def test_a_users_rule_runs_everywhere_and_is_never_stale(backend):
    factor = 1.0

    @gpucg.rule(limits={"t": (0, 1)})
    def mine(p, t=0.5):
        return -1, factor * (p.yg - t * p.sg) / p.dy, 0

    np.testing.assert_allclose(path(mine, backend=backend, options={"t": 0.1}).s, path("dl").s, atol=1e-7)
    factor = 0.0
    np.testing.assert_allclose(path(mine, backend=backend).s, path("sd").s, atol=1e-7)
    with pytest.raises(ValueError, match=r"option t of mine must be .* \[0, 1\]"):
        path(mine, options={"t": 2})


def test_a_kernel_sums_only_what_its_rule_reads():
    from gpucg.codegen.program import Evaluate
    from gpucg.methods.programs import lane_program
    from gpucg.methods.settings import resolve

    def needs(name, restart):
        program = lane_program(resolve(50, np.dtype(float), METHODS[name], restart=restart).recipe, 50, False)
        return len(next(s for s in program.statements() if isinstance(s, Evaluate)).terms), set(program.rows)

    assert needs("fr", "none") == (3, {"x", "d", "g"})
    assert needs("dk", "powell") == (6, {"x", "d", "g", "g0"})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "dkk"}, "did you mean 'dk'"),
        ({"method": "dl", "options": {"tt": 1}}, "'tt'; did you mean 't'"),
        ({"method": "dl", "options": {"t": -1}}, "option t of dl"),
        ({"method": "lbfgs", "options": {"m": 2.5}}, "option m of lbfgs must be a whole number"),
        ({"method": gpucg.rule(lambda p: max(0, p.yg))}, "np.maximum"),
        ({"method": gpucg.rule(lambda p: p.gy)}, "gy"),
        ({"line_search": "wolf"}, "did you mean 'wolfe'"),
        ({"restart": ["powell", "often"]}, "unknown restart 'often'"),
        ({"protocol": "andre"}, "did you mean 'andrei'"),
    ],
)
def test_bad_options_are_refused_by_name(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        gpucg.minimize(rosen, [0, 0], **options)


def test_aliases_and_letter_case():
    assert [
        gpucg.minimize(rosen, [1, 1], method=name, backend="numpy").method for name in ("NEW2", "Dixon", "HS_DY")
    ] == ["bayati2", "cd", "hs-dy"]


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [("bfgs", None, "use lbfgs"), ("ppb", None, "use sampled-pb"), ("lbfgs", {"m": 100_000}, r"needs [\d,.]+ GB")],
)
@pytest.mark.parametrize("backend", ["cpu", "numpy"])
def test_memory_that_cannot_fit_is_refused(method, options, message, backend):
    with pytest.raises(ValueError, match=message):
        gpucg.minimize(rosen, np.zeros(2_000_000), method=method, options=options, backend=backend)


def test_a_rule_brings_its_own_restart():
    twin = gpucg.rule(name="twin", restart="adaptive")(METHODS["dk"].function)
    options = {"x0": uniform((4, 6)), "backend": "numpy"}
    assert_same_bits(gpucg.minimize(rosen, method=twin, **options), gpucg.minimize(rosen, method="dk", **options))
