"""Random programs must give one value and gradient in NumPy itself, in the graph, in lowered loops and in kernels."""

import functools
import itertools

import numpy as np
import pytest
from conftest import LAYOUTS
from helpers import compiled_value_and_grad, complex_step, exhaustive, kernel_of
from programs import random_program

import gpucg
from gpucg import graph
from gpucg.base.caches import CACHE
from gpucg.codegen import forms, pieces, rows
from gpucg.codegen import program as ir
from gpucg.codegen.interpret import Interpreter
from gpucg.codegen.lower import lower
from gpucg.graph.derive import gradient
from gpucg.objectives.record import trace
from gpucg.objectives.traced import variable

THREAD_STACK = 512 * 1024  # bytes; no card launches a kernel that needs more, so such a program is drawn again


@functools.cache
def case(seed, **size):
    fun, x = random_program(seed, **size)
    return fun, x, (fun(x), complex_step(fun, x))


def check(found, expected, tolerance=1e-11):
    assert found[0] == pytest.approx(expected[0], rel=1e-11, abs=1e-11)
    np.testing.assert_allclose(found[1], expected[1], rtol=0, atol=tolerance * (1 + abs(expected[1]).max()))


def interpreted(fun, x, worker):
    objective, (point, slope) = trace(fun, len(x)), (ir.Place("row", name) for name in "xg")
    evaluate = ir.Evaluate(ir.load(point, ir.EACH), graph.make("temp", attr=0), slope, ())
    block, scratch = lower(evaluate, objective.value, gradient(objective.value, variable(len(x))), (), worker)
    memory = {point.whole: x, slope.whole: np.full(len(x), np.nan)}
    interpreter = Interpreter(memory, scratch, objective.arrays, {})
    interpreter.run(block)
    return interpreter.known[evaluate.value], memory[slope.whole]


@pytest.fixture
def strain(monkeypatch):
    """Gives a function that makes small programs take the paths of large ones: blocks, hubs and margins."""

    def forget():
        CACHE.clear()

    def strain():
        for module, limits in {
            forms: {"BLOCKED_FROM": 64, "BLOCK_TERMS": 400},
            rows: {"HUB": 8, "MANY_SHORT": 0.1, "SHORT_ROW": 4, "WINDOW": 30},
            pieces: {"MOST_BOXES": 4},
        }.items():
            for name, limit in limits.items():
                monkeypatch.setattr(module, name, limit)
        forget()

    yield strain
    forget()


@pytest.mark.parametrize("seed", [*range(60), *map(exhaustive, range(60, 1000))])
def test_the_graph_and_its_loops(seed, strain):
    fun, x, expected = case(seed)
    check(gpucg.value_and_grad(fun, x), expected)
    if seed % 2:
        strain()
    for worker in forms.Worker:
        check(interpreted(fun, x, worker), expected)


@pytest.mark.parametrize("turn", [0, 1, 2, *map(exhaustive, range(3, 30))])
@pytest.mark.parametrize("shape", LAYOUTS)
def test_kernels(shape, turn, card, force, strain):
    backend = force(shape)
    if turn % 2:
        strain()
    for seed in itertools.count(1000 + 100 * turn + list(LAYOUTS).index(shape), 10_000):
        fun, x, expected = case(seed, terms=3)
        if shape != "thread" or 8 * kernel_of(fun, len(x), backend, method="sd").shape.memory < THREAD_STACK:
            break
    check(compiled_value_and_grad(fun, x, backend), expected, 1e-8)
