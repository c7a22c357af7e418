"""Nodes, their maps, the validator and the printer."""

import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from programs import random_program

from gpucg import graph
from gpucg.graph.arrays import Reduction
from gpucg.graph.derive import gradient
from gpucg.graph.maps import Rows, Strided, Table, block, listed
from gpucg.graph.printer import show
from gpucg.graph.validate import Malformed, validate
from gpucg.objectives.record import trace
from gpucg.objectives.traced import variable

X = variable(6)


def test_nodes_keep_shapes_and_types():
    value = trace(lambda x: np.sum(np.where(x.reshape(2, 3).T > 0, 2, x[:2])), 6).value
    assert show([value]).splitlines() == [
        "%0: real[6] = x()",
        "%1: real[3, 2] = view(%0, Strided(offset=0, shape=(3, 2), strides=(1, 3)))",
        "%2: bool[3, 2] = lt(0, %1)",
        "%3: real[3, 2] = view(%0, Strided(offset=0, shape=(3, 2), strides=(0, 1)))",
        "%4: real[3, 2] = where(%2, 2, %3)",
        "%5: real[] = reduce(%4, Reduction(op='add', axes=(0, 1)))",
        "return %5",
    ]


@pytest.mark.parametrize(
    ("node", "fault"),
    [
        (graph.make("add", (X, graph.view(X, block([3]))), shape=(6,)), "shapes"),
        (graph.make("view", (X,), block([3], 4), (3,)), "shapes"),
        (graph.make("take", (X,), Rows(Table(np.array([0, 3])), 2), (2, 2)), "shapes"),
        (graph.make("reduce", (X,), Reduction("add", (1,))), "shapes"),
        (graph.make("where", (X, X, X), shape=(6,)), "argument of the wrong type"),
        (graph.make("roll", (X,), (0, 1), (6,)), "attribute of the wrong type"),
        (graph.make("input", attr=0), "no operation"),
    ],
)
def test_the_validator_refuses(node, fault):
    with pytest.raises(Malformed, match=f"{node.op} .*{fault}"):
        validate([node])


@pytest.mark.parametrize("seed", range(20))
def test_traced_graphs_are_valid_and_survive_pickling(seed):
    fun, x = random_program(seed)
    value = trace(fun, len(x)).value
    validate([value, gradient(value, variable(len(x)))])
    assert pickle.loads(pickle.dumps(value)) is value is trace(fun, len(x)).value


@given(st.data())
def test_maps_find_what_is_regular_in_positions(data):
    whole = np.arange(120).reshape(4, 5, 6)
    key = tuple(data.draw(st.slices(length)) for length in whole.shape)
    positions = whole[key].transpose(data.draw(st.permutations(range(3))))
    regular = listed(positions, 120)
    assert isinstance(regular, Strided)
    assert regular.positions().tolist() == positions.ravel().tolist()
    rows = whole[[3, 0, 0, 2]]
    assert listed(rows, 120) == Rows(Table(np.array([3, 0, 0, 2])), 30)
