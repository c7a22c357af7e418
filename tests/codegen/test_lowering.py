"""Each structure becomes the loops that an expert would write, and they give the right answers."""

import numpy as np
import pytest
import scipy.sparse
from benchmarks.jobs import JOBS
from benchmarks.traffic import traffic
from helpers import assert_same_bits, compiled_value_and_grad, complex_step, kernel_of, uniform
from samples import STRUCTURES

import gpucg
from gpucg.backends import cpu
from gpucg.codegen import program as ir


def kernel_of_job(name):
    job = JOBS[name].build()
    return kernel_of(job.fun, job.n)


def leaves(kernel):
    passes = (statement for statement in kernel.program.routines["step"] if isinstance(statement, ir.Pass))
    return [loop for statement in passes for loop in statement.nest() if not loop.loops]


@pytest.mark.parametrize("name", ["python loop", "matrix", "blocks", "cumsum", "roll", "image"])
def test_source_does_not_grow_with_n(name):
    def core(shape):
        return cpu.Layout("cpu.cpp")

    assert len({kernel_of(STRUCTURES[name], n, layout=core, method="dk").source for n in (1500, 2100)}) == 1


def test_a_costly_term_is_computed_once_for_both_its_neighbours():
    assert kernel_of(lambda x: np.sum(np.exp(np.diff(x))), 3000).code.text.count("op::exp(") == 1


@pytest.mark.parametrize("name", ["tv-512", "tv-isotropic-512", "tv-deblur-512", "ginzburg-landau"])
def test_stencils_need_no_tables_and_no_tests(name):
    code = kernel_of_job(name).code
    assert not code.indices
    assert not any(word in code.text for word in ("gather", "scatter", "clamp", "position"))


def test_a_large_picture_keeps_only_the_solvers_vectors():
    shape = kernel_of_job("tv-2048").shape
    assert shape.memory < 4.01 * shape.n


@pytest.mark.parametrize("style", ["triu", "broadcast", "mixed", "loops"])
def test_each_pair_is_visited_once_by_a_vector_of_lanes(style):
    kernel = kernel_of_job(f"lj38-{style}")
    assert kernel.layout.packed
    assert [loop.axis.trips for loop in leaves(kernel) if loop.axis.trips > 114] == [38 * 37 // 2]


def test_a_large_matrix_is_read_once():
    assert traffic(kernel_of_job("logistic"), ["array"])[0] == 8 * 20_000 * (200 + 1)


@pytest.mark.parametrize("shape", ["cpu core", "cpu staged", "block global", "grid"])
def test_a_matrix_in_blocks_of_rows(shape, card, force):
    matrix, signs = uniform((2111, 67)) / 9, np.sign(uniform(2111))

    def fun(w):
        return np.mean(np.log1p(np.exp(signs * (matrix @ w + w[0]))))

    x, backend = uniform(67), force(shape)
    assert "sync_worker" in kernel_of(fun, 67, backend).code.text
    np.testing.assert_allclose(compiled_value_and_grad(fun, x, backend)[1], complex_step(fun, x), atol=1e-12)


def test_a_hub_stays_in_the_kernel(executor):
    i, j = np.r_[np.zeros(1000, int), np.arange(150)], np.random.default_rng(0).integers(150, size=1150)
    matrix = scipy.sparse.coo_array((uniform(1150) / 99, (i, j)))

    def fun(x):
        p = x.reshape(-1, 2)
        return np.mean(np.sqrt(1 + np.sum((p[i] - p[j]) ** 2, axis=1))) + np.sum(np.sin(matrix @ x[150:]))

    x = uniform(300)
    np.testing.assert_allclose(compiled_value_and_grad(fun, x, executor)[1], complex_step(fun, x), atol=1e-10)


def test_a_wide_stencil_in_three_dimensions_has_tests_only_in_its_margins():
    def fun(x):
        return sum(np.sum(np.diff(x.reshape(19, 20, 21), 2, axis) ** 2) for axis in range(3))

    x, way = uniform(19 * 20 * 21), uniform(19 * 20 * 21, seed=1)
    kernel = kernel_of(fun, len(x))
    assert "clamp" in kernel.code.text
    assert len(leaves(kernel)) < 40
    assert compiled_value_and_grad(fun, x, "cpu")[1] @ way == pytest.approx(fun(x + 1e-30j * way).imag * 1e30, rel=1e-9)


NEIGHBOURS = {
    "chain": lambda x: np.sum(np.cosh(x - 1)) + np.sum(np.diff(x, 2) ** 2),
    "pairs": lambda x: np.sum((x[1::2] - x[::2] ** 2) ** 2 + (1 - x[::2]) ** 2),
    "picture": lambda x: np.sum(np.cosh(x - 1)) + sum(np.sum(np.diff(x.reshape(-1, 18), axis=k) ** 2) for k in (0, 1)),
    "far": lambda x: np.sum(np.cosh(x - 1)) + np.sum((x - x[::-1]) ** 2),
}


@pytest.mark.parametrize("shape", ["cpu staged", "grid"])
@pytest.mark.parametrize("name", NEIGHBOURS)
def test_the_update_folded_into_the_next_evaluation(name, shape, card, force):
    fun, x0 = NEIGHBOURS[name], uniform((2, 18 * 31), 0, 2)
    options = {"method": "dk", "maxiter": 5}
    expected = gpucg.minimize(fun, x0, backend="numpy", **options)
    options["backend"] = force(shape, tile=40, inline=20)
    assert ("sync_worker" in kernel_of(fun, 18 * 31, options["backend"], method="dk").code.text) == (name != "far")
    result = gpucg.minimize(fun, x0, **options)
    np.testing.assert_allclose(result.x, expected.x, atol=1e-10)
    assert result.nfev.tolist() == expected.nfev.tolist()
    assert_same_bits(gpucg.minimize(fun, x0[1:], threads=3, callback=lambda _: None, **options), result, there=[1])
    if shape == "cpu staged":
        traced = gpucg.minimize(fun, x0, trace="x", **options)
        assert_same_bits(traced, result)
        np.testing.assert_allclose([fun(x) for x in traced.history(0).x], traced.history(0).fun)


@pytest.mark.parametrize("name", ["tv-512", "social-2000", "sparse-scipy", "logistic", "lj13-triu", "network"])
def test_real_jobs_have_the_same_bits_in_any_batch_and_on_any_threads(name):
    job = JOBS[name].build()
    x0 = job.starts[0] + 0.01 * uniform((4, job.n))
    batch = gpucg.minimize(job.fun, x0, backend="cpu", threads=1, maxiter=12)
    assert_same_bits(gpucg.minimize(job.fun, x0[2:3], backend="cpu", threads=3, maxiter=12), batch, there=[2])
    assert_same_bits(gpucg.minimize(job.fun, x0, backend="cpu", threads=2, maxiter=12), batch)
