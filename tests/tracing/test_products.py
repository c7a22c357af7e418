"""Dense and sparse products, and sums over pairs, against NumPy and SciPy."""

import numpy as np
import pytest
import scipy.sparse
from helpers import compiled_value_and_grad, complex_step, uniform

import gpucg
from gpucg import graph
from gpucg.graph.derive import gradient
from gpucg.graph.linear import written_out
from gpucg.objectives.record import trace
from gpucg.objectives.traced import variable


def check(function, n, backend=None):
    def fun(x):
        found = np.ravel(function(x))
        return np.sum(np.sin(found) * np.cos(np.arange(len(found))))

    x = uniform(n, -1, 1)
    value, slope = compiled_value_and_grad(fun, x, backend) if backend else gpucg.value_and_grad(fun, x)
    assert value == pytest.approx(fun(x), rel=1e-11)
    np.testing.assert_allclose(slope, complex_step(fun, x), atol=1e-8)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x.reshape(2, 1, 3, 4) @ x[:20].reshape(5, 4, 1),
        lambda x: x[:4] @ x.reshape(3, 4, 2),
        lambda x: np.dot(x.reshape(2, 3, 4), x.reshape(3, 4, 2)),
        lambda x: np.inner(x.reshape(2, 3, 4), x[:8].reshape(2, 4)),
        lambda x: np.tensordot(x.reshape(2, 3, 4), x.reshape(4, 2, 3), ([0, -1], [1, 0])),
        lambda x: np.tensordot(x.reshape(2, 3, 4), uniform((3, 4))),
        lambda x: np.tensordot(x[:2], x[:3], 0),
        lambda x: np.einsum("ij,jk,kl->li", x.reshape(4, 6), x.reshape(6, 4), uniform((4, 3))),
        lambda x: np.einsum("ijk->ki", x.reshape(2, 3, 4)),
        lambda x: np.einsum("ij,ij->i", x.reshape(4, 6), x[:6].reshape(1, 6)),
        lambda x: np.einsum("ba,cb", x.reshape(4, 6), np.asfortranarray(uniform((5, 4)))),
        lambda x: x.reshape(24, 1)[:, :0] @ np.ones((0, 2)) + x[0],
    ],
)
def test_dense_products(function):
    check(function, 24)


@pytest.mark.parametrize("kind", ["csr_array", "csc_array", "coo_array", "csr_matrix", "dia_matrix", "lil_matrix"])
def test_sparse_matrices_on_either_side(kind):
    matrix = getattr(scipy.sparse, kind)(np.triu(uniform((7, 5), -9, 9).astype(int), -1))
    check(lambda x: (matrix @ x[:5]) @ matrix + matrix.T.dot(x[5:12]), 15)
    check(lambda x: (matrix @ x.reshape(5, 3)).T @ matrix, 15)


def test_a_star_multiplies_by_an_older_sparse_matrix_only():
    dense = uniform((5, 5))
    check(lambda x: scipy.sparse.csr_matrix(dense) * x + x * scipy.sparse.csr_matrix(dense), 5)
    check(lambda x: scipy.sparse.coo_array(dense[0]) @ x * (x @ scipy.sparse.coo_array(dense[1])), 5)
    for misuse in (
        lambda x: x * scipy.sparse.csr_array(dense),
        lambda x: x[0] * scipy.sparse.csr_matrix(dense),
        lambda x: scipy.sparse.csr_array(dense).multiply(x),
    ):
        with pytest.raises(TypeError, match=r"sparse matrix can only be on either side of @.*c \* \(A @ x\)"):
            gpucg.value_and_grad(lambda x, misuse=misuse: misuse(x).sum(), np.ones(5))


def test_repeated_entries_add_up_and_a_matrix_may_have_none(backend):
    rows, columns = np.random.default_rng(0).integers(20, size=(2, 300))
    matrix = scipy.sparse.coo_array((uniform(300) / 9, (rows, columns)), (25, 20))
    check(lambda x: matrix @ x + scipy.sparse.csr_array((25, 20)) @ x, 20, backend)


@pytest.mark.parametrize("kind", [np.array, scipy.sparse.csr_array])
def test_a_quadratic_form_needs_one_product_exactly_if_its_matrix_is_symmetric(kind, backend):
    halves = uniform((140, 140)) * (uniform((140, 140), seed=1) > 1.5) / 9
    for flaw, products in ((0, 1), (1e-9, 2)):
        dense = halves + halves.T
        dense[3, 135] += flaw

        def fun(x, matrix=kind(dense)):  # noqa: B008
            return 0.5 * (x - 1) @ matrix @ (x - 1)

        check(fun, 140, backend)
        value = trace(fun, 140).value
        nodes = graph.walk(written_out([value, gradient(value, variable(140))]))
        assert sum(node.op in ("contract", "scatter") for node in nodes) == products


def test_shapes_that_do_not_fit_are_named():
    for product in (
        lambda x: scipy.sparse.eye(4) @ x,
        lambda x: np.eye(4) @ x,
        lambda x: np.tensordot(x, np.eye(4), 1),
    ):
        with pytest.raises(ValueError, match=r"\(4, 4\).* do not fit"):
            gpucg.value_and_grad(lambda x, product=product: product(x).sum(), np.ones(5))


def gaps(x):
    p = x.reshape(-1, 3)
    return p[:, None] - p[None]


def squares(x):
    return np.sum(gaps(x) ** 2, axis=-1)


def by_loops(x):
    p = x.reshape(-1, 3)
    return sum(np.exp(-np.sum((p[a] - p[b]) ** 2)) * (a + 1) for a in range(9) for b in range(a))


def by_rows(x):
    p, total = x.reshape(-1, 3), 0
    for a in range(8):
        gaps = p[a + 1 :] - p[a]
        total -= p[a, 0] * np.sum(WEIGHTS[a, a + 1 :] * np.exp(-np.sum(gaps**2, axis=1)) * gaps[:, 1])
    return total


WEIGHTS = uniform((9, 9))


@pytest.mark.parametrize(
    ("fun", "terms"),
    [
        (lambda x: np.sum(np.exp(-squares(x))), 36 + 9),
        (lambda x: np.sum((WEIGHTS + WEIGHTS.T) * np.exp(-squares(x))), 36 + 9),
        (lambda x: np.sum(np.exp(-np.sum(np.sin(gaps(x)) ** 2, axis=2))), 36 + 9),
        (lambda x: np.sum(np.exp(-squares(x))[np.triu_indices(9, 1)]), 36),
        (lambda x: np.sum(np.triu(np.exp(-squares(x)), 1)), 36),
        (lambda x: np.sum(np.where(~np.eye(9, dtype=bool), np.exp(-1 / squares(x)), 0)), 36),
        (lambda x: np.sum(np.sqrt(np.exp(-squares(x)).sum(axis=1))), 36 + 9),
        (lambda x: np.sum(np.sqrt((WEIGHTS**2 * np.exp(-squares(x))).sum(axis=0))), 81),
        (by_loops, 36),
        (by_rows, 36),
        (lambda x: np.sum(WEIGHTS * np.exp(-squares(x))), 81),
        (lambda x: np.sum(np.exp(gaps(x)[..., 0])), 81),
        (lambda x: np.sum(np.exp(gaps(x).sum(-1) ** 3 / 99)), 81),
    ],
)
def test_a_pair_has_one_term_exactly_where_its_two_are_equal(fun, terms):
    with np.errstate(all="ignore"):
        check(fun, 27)
    assert sum(node.size for node in graph.walk([trace(fun, 27).value]) if node.op == "exp") == terms


@pytest.mark.parametrize("fun", [by_loops, by_rows])
def test_python_loops_over_pairs_become_arrays(fun):
    assert sum(node.op == "exp" for node in graph.walk([trace(fun, 27).value])) <= 2
