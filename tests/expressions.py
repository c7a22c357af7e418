"""Seeded random objectives from all that the tracer supports: mixed types, views that are written to, and branches.

A program is a list of statements on a pool of arrays. Each is drawn while NumPy itself runs it, and
is kept only if its result is of a moderate size.
"""

import copy

import numpy as np
import scipy.linalg
from scipy import special

SHAPES = [(6,), (2, 3), (3, 3), (4, 4), (2, 2, 3), (20,), (5, 4)]
TYPES = [np.float64, np.float32, np.int64, np.int16, np.uint8, bool]


def positive(a):
    return 0.5 + abs(a) ** 2 if a.dtype.kind in "fc" else 0.5 + 1.0 * (a != 0)


def matrix(a):
    """A square one that is far from singular."""
    n = min(int(np.sqrt(a.size)), 5)
    return np.tanh(a.ravel()[: n * n].reshape(n, n) * 1.0) + (1.5 + 0.1 * np.arange(n)) * np.eye(n)[::-1]


def definite(a):
    return matrix(a) @ matrix(a).T + np.eye(len(matrix(a)))


def turned(a):
    return a * (0.8 + 0.3j) + (0.4 - 0.7j)


def python_branch(a):
    u, v = a.flat[0] * 1.0, a.flat[-1] * 1.0
    return a * max(u, 0.11) if u + 0.05 > v else a - min(abs(u), v, 0.33)


GRID, TABLE = np.array([-3, -1.1, -0.45, 0.13, 0.37, 0.93, 2.6]), np.cos(np.arange(7))
SMOOTH = "sin cos tanh arctan arcsinh square negative sinc exp expm1 cosh sinh exp2 deg2rad conj"
OF_POSITIVES = [np.log, np.log2, np.log10, np.log1p, np.sqrt, np.cbrt, np.reciprocal, special.gamma, special.gammaln]
OF_POSITIVES += [special.digamma, special.entr, lambda a: a**1.7, lambda a: a**-2.5]
SPECIAL = [special.erf, special.erfc, special.erfcx, special.ndtr, special.log_ndtr, special.expit, special.log_expit]
ON_COMPLEX = [np.exp, np.log, np.sqrt, np.sin, np.cos, np.tanh, np.sinh, np.square, np.reciprocal, special.wofz]
ON_COMPLEX += [lambda z: z**3, lambda z: z**0.3, lambda z: 2**z, lambda z: z.conj() / (z + 3), np.cumsum, np.mean]

ONE = [
    *(getattr(np, name) for name in SMOOTH.split()),
    *(lambda a, f=f: f(positive(a)) for f in OF_POSITIVES),
    *SPECIAL,
    *(lambda a, f=f: f(turned(a)).real + 2 * np.imag(f(turned(a))) for f in ON_COMPLEX),
    lambda a: abs(turned(a)) + np.angle(turned(a)),
    lambda a: np.linalg.norm(turned(a), axis=0) + np.var(turned(a)),
    lambda a: (turned(matrix(a)) @ turned(matrix(a)).conj().T).imag,
    lambda a: np.linalg.solve(turned(matrix(a)) + 3j * np.eye(len(matrix(a))), matrix(a)[0]).real,
    lambda a: special.voigt_profile(a * 1.0, positive(a), 0.3),
    lambda a: special.softmax(a * 1.0, axis=-1) + special.log_softmax(a * 1.0),
    lambda a: special.logsumexp(a * 1.0, axis=0, b=positive(a)),
    lambda a: np.logaddexp.reduce(a * 1.0, axis=-1, keepdims=True),
    lambda a: np.linalg.solve(matrix(a), matrix(a)[0] ** 2),
    lambda a: np.linalg.inv(matrix(a)),
    lambda a: np.linalg.det(matrix(a)) / 9 + np.prod(np.linalg.slogdet(matrix(a))),
    lambda a: np.linalg.cholesky(definite(a)),
    lambda a: scipy.linalg.solve_triangular(definite(a), matrix(a), lower=True, trans="T"),
    lambda a: scipy.linalg.cho_solve(scipy.linalg.cho_factor(definite(a)), matrix(a)[0]),
    lambda a: np.interp(a, GRID, TABLE) + np.interp(a, np.linspace(-2.03, 2.11, 7), TABLE, left=1),
    lambda a: np.interp(GRID, np.linspace(-2, 2, a.size), a.ravel()),
    lambda a: np.gradient(a * 1.0, 0.5, axis=-1),
    lambda a: np.gradient(a.ravel(), np.arange(a.size) ** 1.2, edge_order=2),
    lambda a: np.select([a > 0.41, a < -0.23], [a * a, 2], 0.5 * a),
    lambda a: np.bincount(np.arange(a.size) % 3, a.ravel()),
    lambda a: np.tensordot(a, a, (0, 0)),
    lambda a: np.einsum("...i,...i", a, a),
    lambda a: a.sum(0) + a.mean() + a.std() * np.nanmean(a),
    lambda a: np.sum(a > 0.123, axis=-1, keepdims=True) * a,
    lambda a: np.cumsum(a, -1, dtype=np.float64),
    lambda a: np.cumprod(np.tanh(a * 1.0), 0),
    lambda a: (a * 7.3 + 0.123).astype(np.int16) * a,
    lambda a: ((a > 0.21) + (a > 0.52)) * a,
    lambda a: (a * 300.1 + 0.123).astype(np.int64).astype(np.uint8) * np.uint8(3) // 16,
    lambda a: (a + 0.013) % 0.37 + (a + 0.013) // 0.37,
    lambda a: a[a > 0.171].sum() * a,
    lambda a: np.clip(a, -0.331, 0.472) + np.round(a * 1.0 + 0.0013, 1),
    lambda a: np.diff(a, axis=0, prepend=a[:1]),
    lambda a: np.pad(a, 1, constant_values=a.flat[0]),
    lambda a: np.concatenate([a, np.ones(a.shape, np.int8)], -1),
    lambda a: np.roll(a, 1, -1),
    python_branch,
]
TWO = [np.add, np.subtract, np.multiply, np.hypot, np.logaddexp, lambda a, b: a / positive(b)]
TWO += [lambda a, b: np.maximum(a, b + 0.0171), lambda a, b: np.where(b > 0.071, a, b)]
TWO += [lambda a, b: special.xlogy(a * 1.0, positive(b)), lambda a, b: np.stack([a, b], -1)]

# Whether each of these is a view is for NumPy to say.
MAYBE_VIEWS = [
    lambda a: a[::-1],
    lambda a: a[..., ::2],
    lambda a: a[:, 0],
    lambda a: a[[0, 1]],
    lambda a: a.T,
    lambda a: a.reshape(-1),
    lambda a: a.T.reshape(-1),
    lambda a: a.reshape(-1, order="F"),
    lambda a: a.ravel("K"),
    np.ravel,
    np.squeeze,
    np.copy,
    copy.deepcopy,
    lambda a: a.flatten(),
    lambda a: a.astype(np.float64, copy=False),
    lambda a: a.real,
    lambda a: a.T * 1,
    lambda a: np.atleast_2d(a),
    lambda a: np.split(a, 2)[1],
    lambda a: np.einsum("ii->i", a),
    np.zeros_like,
]


def _scaled(a, b):
    a *= b.flat[0]


def _assigned(a, b):
    a[0] = b.flat[-1] + 0.0123


def _masked(a, b):
    a[a > 0.313] = b.flat[0] * 0.5


def _updated(a, b):
    a[a < 0.213] += 1


def _added_at(a, b):
    np.add.at(a, [0, 0, -1], b.flat[0].astype(a.dtype))


def _filled(a, b):
    a.flat = b.ravel()[:2] + 0.0123


def _out(a, b):
    np.multiply(a, a, out=a, where=a > 0.117)


WRITES = [_scaled, _assigned, _masked, _updated, _added_at, _filled, _out]


def _draw(random, pool):
    """A function, and which arrays of the pool it takes."""
    kind = [ONE, ONE, TWO, MAYBE_VIEWS, WRITES][random.integers(5)]
    first = int(random.integers(max(0, len(pool) - 3) if random.random() < 0.7 else 0, len(pool)))
    fitting = [k for k, b in enumerate(pool) if kind is WRITES or b.shape == pool[first].shape]
    taken = (first, int(random.choice(fitting))) if kind in (TWO, WRITES) else (first,)
    return kind[random.integers(len(kind))], taken


def _run(statements, x, rows):
    pool = [x.reshape(rows[0].shape) * 1, *(row.copy() for row in rows)]
    for function, taken in statements:
        found = function(*(pool[k] for k in taken))
        pool += [] if found is None else [np.atleast_1d(found)]
    return pool


def _is_smooth(fun, x):
    way = 1e-4 * np.cos(np.arange(len(x)))
    ahead, here, behind = (fun(x + step) for step in (way, 0, -way))
    return abs(ahead + behind - 2 * here) < 1e-5 * (1 + abs(here))


def _value(pool):
    return sum(np.sum(np.sin(a * np.float64(1)).ravel() * np.cos(k + np.arange(a.size))) for k, a in enumerate(pool))


def random_objective(seed, length=10):
    """An objective, a point, and one lane's rows of data."""
    random = np.random.default_rng(seed)
    shape = SHAPES[random.integers(len(SHAPES))]
    x = random.uniform(-1, 1, int(np.prod(shape)))
    rows = [random.uniform(0, 3, shape).astype(TYPES[k]) for k in random.integers(len(TYPES), size=2)]
    statements, pool = [], _run([], x, rows)
    while len(statements) < length:
        trial = [*statements, _draw(random, pool)]
        try:
            with np.errstate(all="raise"):
                found = _run(trial, x, rows)
                kept = all(0 < a.size <= 100 and a.dtype != np.float16 and abs(a * 1.0).max() < 300 for a in found)
                kept = kept and _is_smooth(lambda z, trial=trial: _value(_run(trial, z, rows)), x)
        except (ValueError, TypeError, IndexError, ArithmeticError):
            continue
        if kept and sum(function is python_branch for function, _ in trial) < 2:
            statements, pool = trial, found
    fun = lambda x, *rows: _value(_run(statements, x, rows))  # noqa: E731
    fun.statements, fun.single = statements, any(a.dtype == np.float32 for a in pool)
    return fun, x, rows
