"""The trace is the function that NumPy computes: its types, views, arguments and data."""

import copy
import numbers

import numpy as np
import pytest
from expressions import random_objective
from helpers import assert_as_numpy, assert_same_bits, compiled_value_and_grad, differences, exhaustive, mixed, uniform

import gpucg

X = np.array([0.3, -0.7, 0.9, 0.2, -0.4, 0.6, 0.8, -0.1, 0.5, -0.9, 0.7, 0.4])


def check_random(seed, found):
    fun, x, rows = random_objective(seed)
    value, gradient = found(fun, x, data=tuple(row[None] for row in rows))
    if fun.single:  # NumPy rounds to float32 on the way, so its differences need a longer step
        slopes = np.array([(fun(x + h, *rows) - fun(x - h, *rows)) / 2e-4 for h in 1e-4 * np.eye(len(x))])
    else:
        slopes = differences(fun, x, *rows)
    np.testing.assert_allclose(value, fun(x, *rows), rtol=1e-10, atol=1e-3 if fun.single else 1e-10)
    np.testing.assert_allclose(
        np.ravel(gradient), slopes, atol=(0.03 if fun.single else 1e-5) * (1 + abs(slopes).max())
    )


@pytest.mark.parametrize("seed", [*range(150), 3107, *map(exhaustive, range(150, 1500))])
def test_random_objectives(seed):
    check_random(seed, gpucg.value_and_grad)


@pytest.mark.parametrize("turn", [0, 1, *map(exhaustive, range(2, 15))])
def test_random_objectives_on_every_back_end(executor, turn, request):
    seed = 2000 + 100 * turn + request.node.callspec.indices["executor"]
    check_random(seed, lambda fun, x, data: compiled_value_and_grad(fun, x, executor, data=data))


@pytest.mark.parametrize(
    "fun",
    [
        lambda x: np.sum((copy.deepcopy(x) - 1) ** 2) + copy.copy(x[0]) * copy.deepcopy({"k": [x]})["k"][0][1],
        lambda x: x @ x if isinstance(x, np.ndarray) else x[0],
        lambda x: x[0] ** 2 if np.isscalar(x[0]) and isinstance(x[0], float | numbers.Real) else x[1],
        lambda x: x[0] if np.iterable(x[0]) or isinstance(x[:1], float) else x[1],
        lambda x: mixed(np.sum([x > 0, x > 0.35], axis=0) * x) + mixed(((x > 0) + (x > 0.35)) * x),
        lambda x: mixed(np.array([x > 0, x > 0.35]).sum(0) * x) + np.array([x[0] > 0, x[2] > 0]).mean() * x[0],
        lambda x: np.array([x[0], x[1] ** 2, 3]).mean() + np.array([x[0], x[2]]).std(ddof=1) + np.array([*x]).var(0),
        lambda x: np.linalg.slogdet(np.array([[x[0], 2], [x[1] ** 2, x[2]]]))[1] + np.max([*x, *x**2]),
        lambda x: np.sum(3.1 * x, dtype=int) * x[0] + np.mean(x > 0) * x[1],
        lambda x: mixed((x > 0).astype(np.uint8) - np.uint8(1)) * x[0],
        lambda x: mixed(np.full_like(x, 2.5, dtype=int) * x) + mixed(np.ones_like(x > 0) * x),
        lambda x: x[0] * ((x > 0) @ (x > 0.5)) + x[1] * np.diff(x > 0).sum(),
        lambda x: mixed(np.linalg.trace(x[:8].reshape(2, 2, 2))) + mixed(np.trace(x.reshape(2, 2, 3), 1, 1, 2)),
        lambda x: mixed((square := x[:9].reshape(3, 3))[np.diag_indices_from(square)] ** 2),
        lambda x: mixed(np.inner(x[:2], x[4:].reshape(2, 2, 2))),
        lambda x: np.sum(x, where=x > 0, initial=2) + np.max(x, where=x < 0.75, initial=-5) + x.mean(where=x > 0),
        lambda x: np.sum(np.sum(x.reshape(3, 4), 0, None, keepdims=True, out=None) ** 2),
        lambda x: mixed(np.divide(1, x, out=np.zeros_like(x), where=x > 0)),
        lambda x: mixed(np.vecdot(x.reshape(3, 4), x[:3, None], axis=0)) + mixed(np.trapezoid(x.reshape(3, 4), axis=0)),
        lambda x: mixed(np.diag(x[:3], 1)) + mixed(np.diag(x.reshape(3, 4), -1)) + mixed(np.kron(x[:2], x[2:5])),
        lambda x: mixed(np.average(x.reshape(3, 4), 0, [1, 2, 3])) + np.linalg.norm(x.reshape(3, 4), 1),
        lambda x: mixed(np.block([[x[0], 1], [x[None, 1:3]]])) + mixed(np.insert(x, [1, 3], x[0] ** 2)),
        lambda x: mixed(np.correlate(x[:4], x, "same")) + mixed(np.linspace(x[0], x[1], 5) ** 2),
        lambda x: mixed(np.einsum("ii,...i->...", x[:9].reshape(3, 3), x.reshape(4, 3))),
        lambda x: mixed(np.multiply(*np.meshgrid(x[:2], x[2:5]))) + mixed(np.fmod(x, 0.27) + np.copysign(x, -x)),
    ],
)
def test_types_and_arguments(fun):
    assert_as_numpy(fun, X)


def doubled(a):
    a *= 2
    return a


def set_shape_and_flat(a):
    part = a[0]
    part.shape, a[1:].flat = (2, 2), a[0]
    return part[0]


def through_objects(a):
    objects = np.asarray(a)
    a[0, 0] = a[1, 1] ** 2
    objects[2] *= objects[0]
    return objects


def scalar_is_a_copy(a):
    first, alias = a[0, 0], a[0, 1, ...]
    first += 1
    alias += 1
    np.atleast_1d(first)[0] = 5
    return first


@pytest.mark.parametrize(
    "write",
    [
        lambda a: doubled(a[:, 0].ravel()),
        lambda a: doubled(a[:, ::2].reshape(-1)),
        lambda a: doubled(a.T.reshape(-1)),
        lambda a: doubled(a.T.ravel("K")),
        lambda a: doubled(np.asarray(a)),
        lambda a: doubled(np.array(a)),
        lambda a: doubled(a.astype(float, copy=False)),
        lambda a: doubled(np.einsum("ij->ji", a)),
        lambda a: doubled(np.clip(a, None, 5)),
        lambda a: np.fill_diagonal(a, a[2, 3] ** 2) or a,
        set_shape_and_flat,
        through_objects,
        scalar_is_a_copy,
    ],
)
def test_views_and_copies(write):
    def fun(x):
        a = x.reshape(3, 4) * 1
        return mixed(write(a)) + mixed(a * a)

    gpucg.value_and_grad(fun, 0 * X)  # where a view and a copy give one value, so that no check could tell
    assert_as_numpy(fun, X)


def test_adding_to_a_plain_array():
    shared = np.zeros(12)

    def fun(x):
        total = np.zeros(12)
        for k in (1, 2):
            total += np.sin(k * x)
        return mixed(total)

    def aliased(x):
        np.add(x, 1, out=shared)
        return mixed(shared) + x[0]

    assert_as_numpy(fun, X)
    with pytest.raises(TypeError, match=r"line \d+ \(`np.add\(x.*another name"):
        gpucg.value_and_grad(aliased, X)
    assert np.isfinite(shared).all()


def test_remainders_at_near_multiples(backend):
    a = np.array([1.0, 0.3, -1.0, 0.9, 6.0, -0.6, 1e-20, -1e-20, 5.0])
    b = np.array([0.1, 0.1, 0.1, -0.3, 0.2, -0.2, 1.0, 1.0, np.inf])
    for op in (np.floor_divide, np.remainder):
        found = gpucg.minimize(lambda x, b, op=op: op(x[0], b), a[:, None], data=(b,), maxiter=0, backend=backend)
        np.testing.assert_array_equal(found.fun, op(a, b))


T = np.arange(6.0)
ROWS = {
    "flags": (lambda p, flags: np.sum(((flags & 4) == 0) * (p[0] - (flags >> 1)) ** 2), np.arange(1, 7)),
    "wrapping": (lambda p, y: np.sum((p[0] - (y - np.uint8(3))) ** 2), np.arange(6, dtype=np.uint8)),
    "flags add up as or": (lambda p, m: np.sum((m + m[::-1]) * p[0] ** 2), np.arange(6) % 3 == 0),
    "any function": (lambda p, y: (p[0] - np.median(y)) ** 2 + p[1] * np.polyfit(T, np.sort(y), 1)[0], np.cos(T)),
    "fft": (lambda p, y: np.sum(abs(np.fft.rfft(y) - p[0] - 1j * p[1]) ** 2), np.cos(T)),
    "complex": (lambda p, z: np.sum(abs(z * p[0] - np.exp(1j * p[1] * T)) ** 2), np.exp(1j * T)),
    "dates": (lambda p, t: mixed(np.sin(p[0] * ((t - t[0]) / np.timedelta64(2, "D")))), T.astype("datetime64[D]")),
    "index": (lambda p, k: mixed(p[k] ** 2) + mixed(np.bincount(k, p[0] * T, 2) ** 2), np.array([0, 1, 1, 0, 1, 1])),
    "own index": (lambda p, y: p[0] ** 2 * y[np.argmax(y)] + p[1] * y[::-1][np.argsort(y)][1], np.cos(T)),
    "picked": (lambda p, y: np.mean((y[y > 0] - (p[0] * T)[y > 0]) ** 2), np.cos(T)),
    "loop": (lambda p, y: sum((p[0] * np.exp(v) - k) ** 2 for k, v in enumerate(y)), np.cos(np.arange(40))),
    "matrix": (lambda p, a: mixed(np.linalg.solve(a @ a.T, p) ** 2), np.cos(T).reshape(2, 3)),
    "written": (lambda p, y: mixed(doubled(y[::2])) * p[0] + mixed(y) * p[1], np.cos(T)),
    "branch": (lambda p, y: p[0] ** 2 if y[0] > y[1] else p[1] ** 3, np.cos(T)),
}


@pytest.mark.parametrize("name", ROWS)
def test_data_have_their_own_types_in_every_lane(name):
    fun, row = ROWS[name]
    rows, p = np.stack([row, row[::-1], np.roll(row, 2), row, row, np.roll(row, 1)]), np.array([0.3, 0.8])
    values, gradients = gpucg.value_and_grad(fun, p, data=(rows,))
    for value, gradient, own in zip(values, gradients, rows, strict=True):
        assert value == pytest.approx(fun(p, own.copy()), rel=1e-12)
        np.testing.assert_allclose(gradient, differences(lambda q, own=own: fun(q, own.copy()), p), 1e-6, 1e-7)


@pytest.mark.parametrize("objective", ["function", "formula", "shared"])
def test_timestamps_survive_a_float32_solve(backend, objective):
    t = 1.7e9 + 10 * np.arange(50.0)
    data, formula = {"t": t[None], "y": 2 + (t[None] - t[0]) / 100}, "mean((x[0] + x[1] * (t - t[0]) / 100 - y)^2)"
    fun = formula if objective != "function" else lambda p, t, y: np.mean((p[0] + p[1] * (t - t[0]) / 100 - y) ** 2)
    args = {"t": data.pop("t")[0]} if objective == "shared" else ()
    found = gpucg.minimize(fun, np.zeros(2, np.float32), args=args, data=data, backend=backend)
    np.testing.assert_allclose(found.x, [[2, 1]], atol=1e-2)


def test_derived_data_are_made_in_pieces_and_a_bad_lane_harms_no_other(monkeypatch):
    def fun(p, a):
        return np.sum((p - np.linalg.inv(a)[0] / a.std()) ** 2)

    matrices = uniform((40, 2, 2))
    whole = gpucg.minimize(fun, [0.0, 0], data=(matrices,))
    monkeypatch.setattr("gpucg.backends.task.DERIVED_NUMBERS", 14)
    monkeypatch.setattr("gpucg.tracing.columns.BLOCK", 4)
    matrices[0] = matrices[20] = [[1, 2], [2, 4]]
    pieces, good = gpucg.minimize(fun, [0.0, 0], data=(matrices,)), np.arange(40) % 20 > 0
    assert_same_bits(whole, pieces, good, good)
    assert (pieces.status[~good] == gpucg.Status.NON_FINITE).all()


def test_a_repeated_call_traces_once_and_calls_nothing():
    seen = []

    def fun(x):
        seen.append(type(x) is np.ndarray)
        return x @ x

    for start in ([1.0, 2], [1.0, 2], [3.0, 4]):
        gpucg.value_and_grad(fun, start)
    assert seen == [False, False, True, False, False, True]


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_rounding_is_no_difference(dtype):
    t = np.linspace(0, 1, 5000).astype(dtype)
    y = (0.3 * t**3 / 7 + 1e4).astype(dtype)

    def chaos(x):
        return gpucg.scan(lambda z, _: (3.9 * z / 7 * 7 - 3.9 * z**3 / z, None), x[0], length=300)[0]

    for fun in (lambda p: np.sum((p[0] / 7 * t**3 + 1e4 - y) ** 2), lambda p: np.sum(p[0] * t) - p[0] * t.sum(), chaos):
        assert np.isfinite(gpucg.value_and_grad(fun, np.array([0.3], dtype))[0])
