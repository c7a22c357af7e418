import functools
import os
import sys
from pathlib import Path

import pytest
from fake_gpu import cupy as stand_in
from hypothesis import settings

from gpucg.backends import choice, cpu, cuda
from gpucg.backends.layouts import Layout

os.environ.setdefault("GPUCG_CACHE", str(Path(__file__).parents[1] / ".pytest_cache" / "gpucg"))
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=100)
settings.load_profile("seeded")

# Every kernel shape, forced whatever the problem's size. Blocks are small so that the harness is quick.
LAYOUTS = {
    "cpu packed": Layout("cpu.cpp", packed=True),
    "cpu twin": Layout("cpu.cpp", packed=True, twin=True),
    "cpu core": Layout("cpu.cpp"),
    "cpu staged": Layout("cpu.cpp", staged=True),
    "thread": Layout("cuda.cu", packed=True, block=32),
    "warp": Layout("cuda.cu", team=32, block=64, shared=True),
    "block": Layout("cuda.cu", team=64, block=64, shared=True),
    "block global": Layout("cuda.cu", team=64, block=64),
    "grid": Layout("cuda.cu", staged=True, team=64, block=64),
}
GPU_SHAPES = [name for name in LAYOUTS if not name.startswith("cpu")]


@functools.cache
def chooser(layout):
    """Always the same function, so that kernels are built once."""
    return lambda shape: layout


@pytest.fixture
def card(monkeypatch):
    """The stand-in for CuPy, in place of the real one. Gives its settings and records."""
    monkeypatch.setitem(sys.modules, "cupy", stand_in)
    stand_in.card.reset()
    choice.cuda_trouble.cache_clear()
    yield stand_in.card
    choice.cuda_trouble.cache_clear()


def _connect(request, place):
    if place == "harness":
        request.getfixturevalue("card")
    elif place == "gpu" and (trouble := choice.cuda_trouble(None)):
        try:
            present = cuda.device_count()
        except RuntimeError:
            present = 0
        (pytest.fail if present else pytest.skip)(trouble)
    return place if place in ("numpy", "cpu") else "cuda"


@pytest.fixture(params=["numpy", "cpu", "harness", pytest.param("gpu", marks=pytest.mark.gpu)])
def backend(request):
    """Each back end's name. `cuda` comes twice: through the harness, and on a real GPU if there is one."""
    return _connect(request, request.param)


@pytest.fixture
def force(monkeypatch):
    """Gives a function that forces a kernel shape, with any changes to it, and returns its back end's name."""

    def force(shape, **changes):
        module, layout = cpu if shape.startswith("cpu") else cuda, LAYOUTS[shape]._replace(**changes)
        if module is cuda:
            assert choice.cuda_trouble(None) is None
        monkeypatch.setattr(module, "layout", chooser(layout))
        monkeypatch.setattr(cuda, "TRIPS_PER_THREAD", 1)
        monkeypatch.setattr(cuda, "PASSES_PER_LOOK", 6)
        return "cpu" if module is cpu else "cuda"

    return force


@pytest.fixture(
    params=[
        "numpy",
        *(f"{'cpu' if name.startswith('cpu') else 'harness'}:{name}" for name in LAYOUTS),
        *(pytest.param(f"gpu:{name}", marks=pytest.mark.gpu) for name in GPU_SHAPES),
    ]
)
def executor(request, force):
    """As `backend`, once for each kernel shape."""
    place, _, shape = request.param.partition(":")
    name = _connect(request, place)
    return force(shape) if shape else name
