"""Objectives and models as a CuPy user writes them, under the real CuPy."""

import functools
import threading

import numpy as np
import pytest
import scipy.optimize
import scipy.special
from helpers import uniform

import gpucg
from gpucg import Status
from gpucg.base.arrays import cupy, to_host
from gpucg.cli import main
from gpucg.objectives.cupy_uses import refers_to_cupy
from gpucg.objectives.record import trace

X = uniform(4, 0.2, 0.9)
W = np.array([1.0, 2.0, 3.0, 4.0])
A = uniform((4, 4), -1, 1, seed=1) + 3 * np.eye(4)
T = np.linspace(0, 3, 20)


@pytest.fixture
def cp(card):
    return cupy()


def assert_same_function(with_cupy, with_numpy, **given):
    """The value is NumPy's own, and the gradient its central difference."""
    value, gradient = gpucg.value_and_grad(with_cupy, X, **given)
    differences = [(with_numpy(X + step) - with_numpy(X - step)) / 2e-6 for step in 1e-6 * np.eye(len(X))]
    np.testing.assert_allclose(value, with_numpy(X), rtol=1e-12)
    np.testing.assert_allclose(gradient, differences, rtol=1e-6, atol=1e-7)


def in_place(xp, x, w):
    y = xp.zeros_like(x)
    y[:2] = w[2:]
    y[xp.asarray([2, 3])] = x[:2]
    y += w
    xp.multiply(y, x, out=y)
    xp.add(y, w, y)
    return xp.sum(y**2)


# Each takes the array module, x, and W in that module's memory.
HABITS = {
    "sum and exp": lambda xp, x, w: xp.sum(xp.exp(x)) / xp.size(x) + xp.log(x[0]),
    "operators": lambda xp, x, w: (w * x + x / w - (w - x) ** 2 + w**x + w[1] * x[0] + (w / 5 > x) * x).sum(),
    "products": lambda xp, x, w: w @ x + (x @ w) ** 2 + w.dot(x) + xp.dot(x, w) + xp.matmul(w, x * x) + x.dot(w),
    "einsum": lambda xp, x, w: xp.einsum("i,ij,j", w, xp.outer(x, x), x),
    "indices": lambda xp, x, w: xp.sum(x[w.astype(int) % 3] ** 3) + x[w > 2].prod() + xp.take(x, w.astype(int) - 1)[2],
    "joins": lambda xp, x, w: xp.prod(xp.concatenate([w, x])) + xp.var(xp.stack((x, w)), axis=0).max(),
    "choices": lambda xp, x, w: xp.mean(xp.where(w > 2, x, xp.maximum(x, 0.5) ** 2) + xp.clip(x, 0.3, w / 5)),
    "conversions": lambda xp, x, w: xp.tanh(xp.array([x[0], 2 * x[1]])).sum() + xp.sin(xp.asarray(x, float))[2],
    "linalg": lambda xp, x, w: xp.linalg.norm(xp.linalg.solve(xp.diag(w + x), x)) + xp.linalg.det(x.reshape(2, 2)),
    "complex": lambda xp, x, w: xp.abs(xp.sum(xp.exp(1j * x) * (w + 1j))),
    "NumPy's functions": lambda xp, x, w: np.sum(np.hypot(w, x)) + np.dot(w, x) + np.concatenate([w, x]).std(),
    "in place": in_place,
}


@pytest.mark.parametrize("habit", HABITS)
def test_cupys_functions_and_arrays_trace_as_numpys_do(cp, habit):
    w, written = cp.asarray(W), HABITS[habit]
    assert_same_function(lambda x: written(cp, x, w), lambda x: written(np, x, W))
    assert_same_function(lambda x, w: written(cp, x, w), lambda x: written(np, x, W), args=w)


def test_every_ufunc_whose_namesake_is_traced_gives_the_same_graph(cp):
    import cupyx.scipy.special

    def graph_of(function, inputs):
        return trace(lambda x: np.sum(np.real(function(*[x, x[::-1]][:inputs]))), 4).value

    compared = 0
    for theirs, ours in ((cp, np), (cupyx.scipy.special, scipy.special)):
        for name, ufunc in vars(theirs).items():
            if isinstance(ufunc, cp.ufunc) and ufunc.nout == 1:
                try:
                    expected = graph_of(getattr(ours, name), ufunc.nin)
                except (AttributeError, TypeError):  # it has no namesake, or that is not traced
                    continue
                assert graph_of(ufunc, ufunc.nin) is expected, name
                compared += 1
    assert compared > 90


def test_functions_that_were_imported_by_name(cp):
    from cupy import cumsum, exp
    from cupy.linalg import norm
    from cupyx.scipy.special import erf, gammaln, logsumexp

    def with_numpy(x):
        return np.linalg.norm(np.cumsum(np.exp(x))) + scipy.special.logsumexp(scipy.special.erf(x) * np.log(x))

    assert_same_function(lambda x: norm(cumsum(exp(x))) + logsumexp(erf(x) * cp.log(x)), with_numpy)
    assert_same_function(lambda x: gammaln(x).sum(), lambda x: scipy.special.gammaln(x).sum())


def test_get_array_module_serves_beside_arrays_of_either_kind(cp):
    def written(w):
        def objective(x):
            xp = cp.get_array_module(x)
            return xp.sum(xp.exp(x) * xp.asarray(w) + (xp.arange(4) * w) * x)

        return objective

    for w in (W, cp.asarray(W)):
        assert_same_function(written(w), written(W))


def test_a_least_squares_problem_with_everything_on_the_device(cp, backend):
    matrix, w, targets = cp.asarray(A), cp.asarray(W), uniform((5, 4))

    def objective(x, w, y):
        return cp.sum(w * (matrix @ x - cp.exp(y)) ** 2)

    result = gpucg.minimize(objective, cp.zeros((5, 4)), args=w, data=cp.asarray(targets), backend=backend)
    assert isinstance(result.x, cp.ndarray)
    np.testing.assert_allclose(result.x.get(), np.linalg.solve(A, np.exp(targets).T).T, atol=1e-6)


def test_a_preconditioner_may_hold_a_device_array_though_the_start_is_on_the_host(cp):
    w = cp.asarray(W) ** 4
    result = gpucg.minimize(lambda x: cp.sum(w * (x - 1) ** 2), X, precondition=lambda g: g / w, backend="numpy")
    assert result.nit <= 3
    np.testing.assert_allclose(result.x, 1, atol=1e-6)


def test_a_trace_is_checked_against_a_call_with_device_arrays(cp):
    def two_faced(x):
        return cp.sum(cp.exp(x)) * (2 if type(x) is cp.ndarray else 1)

    with pytest.raises(TypeError, match=r"at the start it gives .* but its trace"):
        gpucg.value_and_grad(two_faced, X)


def test_a_fit_whose_model_and_arrays_are_cupys(cp):
    def model(t, height, rate, floor):
        return height * cp.exp(-rate * t) + floor * cp.cos(t)

    truth = np.array([[2, 0.7, 0.3], [3, 1.1, -0.2]])
    y = np.array([height * np.exp(-rate * T) + floor * np.cos(T) for height, rate, floor in truth])
    p0, bounds = cp.asarray([1.0, 1, 0]), (cp.asarray([0.0, 0, -5]), cp.asarray([9.0, 9, 5]))
    found = gpucg.fit(model, cp.asarray(T), cp.asarray(y), p0, bounds=bounds, sigma=cp.ones(20))
    assert found.backend == "cuda"
    np.testing.assert_allclose(to_host(found.x), truth, rtol=1e-5)


@pytest.mark.parametrize("place", ["box", "bounds"])
def test_a_sweep_draws_its_starts_between_device_arrays(cp, place):
    ends = {place: (cp.asarray([-2.0, -1]), cp.asarray([2.0, 1]))}
    sweep = gpucg.multistart(lambda x: (x[0] ** 2 - 1) ** 2 + cp.square(x[1]), starts=20, backend="numpy", **ends)
    np.testing.assert_allclose(sorted(sweep.minima.x.tolist()), [[-1, 0], [1, 0]], atol=1e-5)


def test_statuses_on_the_device_compare_with_a_status(cp):
    result = gpucg.minimize(lambda x: np.sum((x - 1) ** 2), cp.asarray([[0.0], [np.nan], [3.0]]))
    status, converged = result.status, [True, False, True]
    assert isinstance(status, cp.ndarray)
    for found in (
        status == Status.CONVERGED,
        Status.CONVERGED == status,  # noqa: SIM300
        status != Status.NON_FINITE,
        status < Status.MAXITER,
        cp.equal(status, Status.CONVERGED),
        np.equal(Status.CONVERGED, status),
        cp.isin(status, cp.array([Status.CONVERGED, Status.MAXITER])),
        result.success,
    ):
        assert found.tolist() == converged
    assert cp.where(result.success, Status.STOPPED, status).tolist() == [Status.STOPPED, 4, Status.STOPPED]
    assert status[1] == Status.NON_FINITE
    assert (status.get() == Status.CONVERGED).tolist() == converged


def written_into(cp, x):
    y = cp.zeros(4)
    y[0] = x[0]
    return y.sum()


def added_into(cp, x):
    y = cp.zeros(4)
    y += x
    return y.sum()


@pytest.mark.parametrize(
    ("objective", "message"),
    [
        (lambda cp, x: cp.sort(x)[0], r"cp.sort.*np.sort is not supported"),
        (lambda cp, x: cp.ElementwiseKernel("T a", "T b", "b = a", "same")(x).sum(), r"CuPy's 'same'.*NumPy's func"),
        (written_into, r"y\[0\] = x\[0\].*a write into.*zeros_like"),
        (added_into, r"y \+= x.*writes into a plain array.*zeros_like"),
    ],
)
def test_what_cannot_be_traced_is_refused_with_its_line_and_cause(cp, objective, message):
    with pytest.raises(TypeError, match=message):
        gpucg.value_and_grad(lambda x: objective(cp, x), X)


def test_a_mistake_in_shapes_is_reported_as_such(cp):
    w = cp.asarray(W[:3])
    with pytest.raises(ValueError, match=r"fails for n = 4.*broadcast"):
        gpucg.value_and_grad(lambda x: cp.sum(w * x), X)


def test_cupy_is_itself_in_other_threads_and_afterwards(cp):
    w, seen = cp.asarray(W), []
    before = dict(vars(cp.ndarray)), cp.size, cp.sum.__code__, cp.sum.__kwdefaults__

    def use_cupy():
        seen.append(cp.sum(w * w, axis=0))
        for mixing in (lambda: w * W, lambda: np.asarray(w)):
            try:
                seen.append(mixing())
            except TypeError:
                seen.append("refused")

    def objective(x):
        thread = threading.Thread(target=use_cupy)
        thread.start()
        thread.join()
        return cp.sum(w * x)

    gpucg.value_and_grad(objective, X)
    with pytest.raises(TypeError, match="sort"):
        gpucg.value_and_grad(lambda x: cp.sort(x)[0], X)
    use_cupy()
    assert all(type(total) is cp.ndarray and total == 30 for total in seen[::3])
    assert set(seen[1::3] + seen[2::3]) == {"refused"}
    assert (dict(vars(cp.ndarray)), cp.size, cp.sum.__code__, cp.sum.__kwdefaults__) == before


@pytest.mark.parametrize(
    ("library", "term"), [("cuBLAS", lambda cp, x: x @ cp.asarray(A)), ("cuRAND", lambda cp, x: cp.random.rand(2, 4))]
)
def test_a_missing_cuda_library_is_named_with_the_way_to_get_it(cp, library, term):
    try:
        term(cp, cp.zeros((2, 4)))
    except ImportError:
        pass
    else:
        pytest.skip(f"{library} is installed")
    with pytest.raises(ImportError, match=rf'needs {library}.*pip install "cuda-toolkit\[{library.lower()}\]==1\d'):
        gpucg.minimize(lambda x: (term(cp, x).sum(1), x), cp.zeros((2, 4)), jac=True, batched=True)


def bowl(x):
    return np.sum((x - W) ** 2)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_branch_for_device_arrays_is_refused_if_the_start_is_one(cp, dtype):
    def two_faced(x):
        return cp.sum((x - 3) ** 2) + (cp.sum(x**2) if isinstance(x, cp.ndarray) else 0)

    def guarded(x):
        assert isinstance(x, cp.ndarray)
        return cp.sum(x**2)

    def either(x):
        return (cp if isinstance(x, cp.ndarray) else np).sum((x - 3) ** 2)

    def branching(x):
        return ((x - 3) ** 2).sum() + ((x**2).sum() if isinstance(x, cp.ndarray) else 0)

    assert gpucg.value_and_grad(branching, np.zeros(4, dtype))[0] == 36
    assert gpucg.value_and_grad(either, cp.zeros(4, dtype))[0] == 36
    for objective in (two_faced, branching, guarded):
        with pytest.raises(TypeError, match=r"isinstance\(x, cp.ndarray\).*leave that test out"):
            gpucg.minimize(objective, cp.zeros(4, dtype), backend="numpy")


def test_only_a_function_that_can_refer_to_cupy_is_called_with_device_arrays(cp):
    kinds = set()

    def plain(x, w):
        kinds.add(type(x))
        return np.sum(w * x)

    def importing(x):
        import cupy

        return cupy.sum(x)

    class Energy:
        def __call__(self, x):
            return importing(x)

    gpucg.value_and_grad(plain, cp.asarray(X), args=cp.asarray(W))
    assert np.ndarray in kinds
    assert cp.ndarray not in kinds
    assert not refers_to_cupy(bowl, scipy.optimize.rosen, functools.partial(bowl))
    for function in (importing, Energy(), Energy().__call__, functools.partial(bowl, xp=cp), lambda x, f=cp.exp: f(x)):
        assert refers_to_cupy(function)


def test_an_error_from_the_other_kind_of_array_says_what_was_given_and_why(cp):
    w = cp.asarray(W)

    def on_device(x):
        return float(cp.sum((x - w) ** 2))

    for run, note in [
        (lambda: gpucg.minimize(on_device, X, jac="central", backend="numpy"), "objective was given NumPy.*'cuda'"),
        (lambda: gpucg.minimize(bowl, X, jac=lambda x: x - w, backend="numpy"), "jac was given NumPy.*cp.asarray"),
        (lambda: gpucg.minimize(bowl, w, jac="central", backend="numpy"), r"objective was given CuPy.*x.get\(\)"),
        (lambda: gpucg.multistart(bowl, starts=A, merge=cp.abs, backend="numpy"), "merge was given a NumPy"),
        (lambda: gpucg.scipy_method(on_device, X, backend="numpy"), "given NumPy.*options= for scipy_method"),
    ]:
        with pytest.raises(TypeError, match=note) as caught:  # which looks in the notes too
            run()
        assert str(caught.value) == "Unsupported type <class 'numpy.ndarray'>"
    with pytest.raises(TypeError, match=r"jac='central'.*backend='cuda'"):
        gpucg.minimize(on_device, X)
    with pytest.raises(ValueError, match="broadcast") as caught:
        gpucg.minimize(lambda x: cp.sum(x - w[:3]), w, jac="central", backend="numpy")
    assert not hasattr(caught.value, "__notes__")


def test_the_command_line_prints_which_arrays_a_function_was_given(cp, tmp_path, capsys):
    (tmp_path / "on_device.py").write_text("import cupy\n\ndef f(x):\n    return cupy.exp(x).sum()\n")
    with pytest.raises(SystemExit):
        main(["solve", f"{tmp_path}/on_device.py:f", "--x0", "1,2", "--jac", "central", "--backend", "numpy"])
    assert "--backend cuda" in capsys.readouterr().err


def test_lists_of_device_values_serve_as_arrays(cp):
    w = cp.asarray(W)
    np.testing.assert_allclose(gpucg.minimize(bowl, [w[3], 0, 0, 0], backend="numpy").x, W, atol=1e-6)
    np.testing.assert_allclose(gpucg.fit("a*t", w, [w, 2 * w], [1], backend="numpy").x, [[1], [2]])
    found = gpucg.minimize(lambda x: (cp.sum((x - w) ** 2), [*2 * (x - w)]), cp.zeros(4), jac=True, backend="numpy")
    np.testing.assert_allclose(found.x.get(), W, atol=1e-6)


def test_a_mistake_in_calling_one_of_cupys_functions_is_not_blamed_on_the_gpu(cp, recwarn):
    with pytest.raises(TypeError, match="argument"):
        gpucg.minimize(cp.add, cp.zeros(2), jac="central")
    assert not [warning for warning in recwarn if "please report" in str(warning.message)]


def test_get_is_traced_as_a_copy_and_checked(cp):
    def written(x):
        copy = x.get()
        copy[0] = 0
        return (cp.sum(cp.exp(x)) + cp.asarray(np.sum(copy * W))).get()

    assert_same_function(written, lambda x: np.sum(np.exp(x)) + x[1:] @ W[1:])
    assert gpucg.value_and_grad(lambda x: x.sum().get(), cp.asarray(W))[0] == 10
    assert gpucg.value_and_grad(lambda x: x.sum() + hasattr(x, "get"), W)[0] == 10
    with pytest.raises(TypeError, match="but its trace"):
        gpucg.value_and_grad(lambda x: x.get().sum() * (2 if type(x) is cp.ndarray else 1), X)


def test_full_like_a_device_array_takes_a_traced_value(cp):
    w = cp.asarray(W)
    assert_same_function(lambda x: cp.sum(cp.full_like(w, x[0]) * x), lambda x: x[0] * x.sum())


def test_options_may_be_device_scalars(cp):
    one, two = cp.asarray(1.0), cp.asarray(2)
    found = gpucg.minimize(
        lambda x: np.cosh(W * x).sum(), A, gtol=one, maxiter=two, device=one.device, trace="x", backend="numpy"
    )
    assert found.nit.tolist() == [2] * 4
    np.testing.assert_array_equal(found.history(two).x, found.history(2).x)
    sweep = gpucg.multistart(bowl, starts=two, n=4, box=(0, 1), target=one, chunk=1, backend="numpy")
    assert sweep.counts[Status.CONVERGED] == 1  # and the other start is not needed
    fits = [gpucg.fit("a*t", W, W**2, [1], loss="huber", f_scale=scale, backend="numpy") for scale in (two, 2)]
    assert fits[0].x == fits[1].x
    with pytest.raises(ValueError, match="did you mean 'cuda'"):
        gpucg.minimize(bowl, X, backend="gpu")


def test_a_called_model_is_fitted_where_y_is_and_edits_to_the_fit_last(cp):
    y = cp.asarray(np.exp(-np.outer([0.7, 0.3], T)))
    found = gpucg.fit(lambda t, k: cp.exp(-k * t), cp.asarray(T), y, [1], jac="central", batched=True)
    assert (found.backend, found.fallback) == ("cuda", {})
    found.params["k"][0] = 5
    np.testing.assert_allclose(found.params["k"].get(), [5, 0.3], rtol=1e-6)
