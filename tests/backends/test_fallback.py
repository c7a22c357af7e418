"""With backend="auto", the CPU takes over from a GPU path that fails, but hides no error of the user's."""

import functools

import numpy as np
import pytest
from helpers import rosen, rosen_rows

import gpucg
from gpucg.backends import choice, cuda
from gpucg.base.arrays import cupy, to_host
from gpucg.base.resources import warn_once


@pytest.fixture
def proven_card(card):
    assert choice.cuda_trouble(0) is None


def warns_of_our_fault():
    warn_once.cache_clear()
    return pytest.warns(RuntimeWarning, match="please report TypeError")


CALLS = {
    "device starts": lambda **how: gpucg.minimize(rosen, cupy().zeros(2), **how),
    "sweep": lambda **how: gpucg.multistart(rosen, n=2, box=(0, 1), starts=8, device=0, **how),
    "opaque": lambda **how: gpucg.minimize(rosen_rows, cupy().zeros(2), jac=True, batched=True, **how),
}


@pytest.mark.parametrize("call", CALLS)
def test_the_cpu_takes_over_when_cupy_refuses_a_call_of_ours(proven_card, monkeypatch, call):
    monkeypatch.setattr(cuda.CudaRun, "advance", staticmethod(functools.partial(cupy().add, np.zeros(2))))
    with warns_of_our_fault():
        result = CALLS[call]()
    assert result.backend == "cpu"
    np.testing.assert_allclose(to_host(result.best.x), [1, 1], atol=1e-4)
    with pytest.raises(TypeError, match="Unsupported type"):
        CALLS[call](backend="cuda")


def test_the_cpu_takes_over_from_a_fault_in_our_own_host_code(proven_card, monkeypatch):
    monkeypatch.setattr(cuda.CudaRun, "_launch", None)
    with warns_of_our_fault():
        result = CALLS["device starts"]()
    assert (result.backend, result.success) == ("cpu", True)
    assert result.fallback["cuda"].startswith("TypeError")


@pytest.mark.parametrize("mistake", [lambda: None + 1, lambda: cupy().exp(np.zeros(2))])
def test_an_error_in_a_callback_is_raised_at_once(proven_card, mistake):
    calls = []
    with pytest.raises(TypeError):
        CALLS["device starts"](callback=lambda progress: calls.append(progress) or mistake())
    assert len(calls) == 1
