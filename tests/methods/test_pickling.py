"""Users' rules, and what is solved with them, can be pickled and copied."""

import copy
import pickle
import sys

import numpy as np
import pytest

import gpucg


@gpucg.rule
def damped(step, weight=0.5):
    return weight * step.yg / step.gg0


def bowl(x):
    return np.sum((x - 1) ** 2)


def test_a_decorated_rule_is_pickled_by_reference():
    assert pickle.loads(pickle.dumps(damped)) is damped is copy.deepcopy(damped)


def test_a_rule_reaches_a_worker_that_lacks_its_module(monkeypatch):
    sent = pytest.importorskip("cloudpickle").dumps(damped)
    monkeypatch.delattr(sys.modules[__name__], "damped")
    assert pickle.loads(sent).defaults == {"weight": 0.5}


@pytest.mark.parametrize("method", [damped, gpucg.rule(name="local")(lambda step: step.yg / step.gg0)])
def test_results_of_a_rule_can_be_copied(method):
    how, t = {"method": method, "backend": "numpy"}, np.arange(4.0)
    results = [
        gpucg.minimize(bowl, np.zeros(2), **how),
        gpucg.multistart(bowl, starts=np.zeros((3, 2)), **how),
        gpucg.fit("a + b*t", t, 1 + t, [0, 0], **how),
    ]
    for result in results:
        for twin in pickle.loads(pickle.dumps(result)), copy.deepcopy(result):
            np.testing.assert_allclose(twin.best.x, 1, atol=1e-4)
    study = gpucg.bench([method], ["ext-powell3"], [6], backend="numpy")
    for twin in pickle.loads(pickle.dumps(study)), copy.deepcopy(study):
        np.testing.assert_array_equal(twin.nfev, study.nfev)
