"""The back ends, kernel shapes and GPU that tests run on. See "Tests" in docs/architecture.md."""

import ctypes
import functools
import os
import sys
import zlib
from collections import defaultdict
from pathlib import Path

import emulator
import pytest
from hypothesis import settings

from gpucg.backends import choice, cpu, cuda, cuda_layouts
from gpucg.backends.layouts import Layout

os.environ.setdefault("GPUCG_CACHE", str(Path(__file__).parents[1] / ".pytest_cache" / "gpucg"))
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=100)
settings.load_profile("seeded")

# Every kernel shape, forced whatever the problem's size. Blocks are small so that the emulator is quick.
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


def has_real_card():
    """Asks the driver itself, since the emulator must be installed before CuPy is imported."""
    try:
        driver = ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
    except OSError:
        return False
    count = ctypes.c_int()
    return driver.cuInit(0) == 0 and driver.cuDeviceGetCount(ctypes.byref(count)) == 0 and count.value > 0


class EmulatorOnly:
    """On a real card it replaces the emulator's settings and records, and skips the test that touches them."""

    def skip(self, *_):
        pytest.skip("only the emulator can show this")

    __getattr__ = __setattr__ = __getitem__ = __call__ = __iter__ = __sub__ = skip


REAL_CARD = has_real_card()
WHY_NO_CARD = None if REAL_CARD else emulator.why_unsupported()
EMULATED = not REAL_CARD and not WHY_NO_CARD
if EMULATED:
    emulator.install()
    emulator.card.plugged_in = False


def pytest_report_header():
    return f"GPU tests: {'on the card' if REAL_CARD else 'on the emulator' if EMULATED else f'skipped; {WHY_NO_CARD}'}"


def skip_without_card():
    if WHY_NO_CARD:
        pytest.skip(f"there is no GPU, and {WHY_NO_CARD}")


def parameters_of(item):
    return item.callspec.params if hasattr(item, "callspec") else {}


def forced_shape(item):
    """The kernel shape that a test's case forces, or None."""
    shape = parameters_of(item).get("executor", parameters_of(item).get("shape"))
    return shape if "force" in item.fixturenames and isinstance(shape, str) and shape in LAYOUTS else None


def uses_card(item):
    """Whether a test runs on the card. One that takes `card` for its GPU shapes does not in its CPU shapes."""
    if shape := forced_shape(item):
        return shape in GPU_SHAPES
    return "card" in item.fixturenames or parameters_of(item).get("backend") == "cuda"


def beyond_the_sample(cases):
    """Of one test's cases in the GPU's shapes, those left to the exhaustive run, since each compiles a kernel.

    The sample is the wrapped diagonal of the table of shapes by variants, so it has each of either at least once.
    """
    rows = defaultdict(list)
    for case in cases:
        rows[forced_shape(case)].append(case)
    if len({len(row) for row in rows.values()}) > 1:  # the test has chosen its own sample
        return []
    period = min(len(rows), len(cases) // len(rows))
    shift = zlib.crc32(cases[0].originalname.encode())  # so that tests pair them differently
    return [case for k, row in enumerate(rows.values()) for j, case in enumerate(row) if (k - j + shift) % period]


@pytest.hookimpl(tryfirst=True)  # before `-m` selects
def pytest_collection_modifyitems(items):
    in_shapes = defaultdict(list)
    for item in filter(uses_card, items):
        item.add_marker(pytest.mark.gpu)
        if forced_shape(item) and not item.get_closest_marker("exhaustive"):
            in_shapes[item.function].append(item)
    for cases in in_shapes.values():
        for item in beyond_the_sample(cases):
            item.add_marker(pytest.mark.exhaustive)


@pytest.fixture
def card(request, monkeypatch):
    """A real card if there is one, else the emulator's, which is unplugged for all other tests.

    Gives the emulator's settings and records (`emulator.card`). On a real card, touching those skips the test.
    """
    if request.node.get_closest_marker("gpu"):
        skip_without_card()
    if not EMULATED:
        for name in ("card", "counts", "profile", "leave_free"):
            monkeypatch.setattr(emulator, name, EmulatorOnly())
        yield EmulatorOnly()
        return
    emulator.reset()
    choice.cuda_trouble.cache_clear()
    yield emulator.card
    emulator.reset()
    emulator.card.plugged_in = False
    choice.cuda_trouble.cache_clear()


@pytest.fixture
def emulated_card(card):
    """As `card`, for a test that only the emulator can run."""
    if not EMULATED:
        pytest.skip("only the emulator can show this")
    return card


@pytest.fixture
def cp(card):
    """CuPy, with a card to run on."""
    import cupy

    return cupy


@pytest.fixture(params=["numpy", "cpu", "cuda"])
def backend(request):
    """Each back end's name."""
    if request.param == "cuda":
        request.getfixturevalue("card")
    return request.param


@pytest.fixture
def force(request, monkeypatch):
    """Gives a function that forces a kernel shape, with any changes to it, and returns its back end's name."""

    def force(shape, **changes):
        module, layout = cpu if shape.startswith("cpu") else cuda, LAYOUTS[shape]._replace(**changes)
        if module is cuda:
            skip_without_card()
            request.getfixturevalue("card")
            assert choice.cuda_trouble(None) is None
        monkeypatch.setattr(module, "layout", chooser(layout))
        monkeypatch.setattr(cuda_layouts, "TRIPS_PER_THREAD", 1)
        monkeypatch.setattr(cuda, "PASSES_PER_READ_BACK", 6)
        return "cpu" if module is cpu else "cuda"

    return force


@pytest.fixture(params=["numpy", *LAYOUTS])
def executor(request, force):
    """As `backend`, once for each kernel shape."""
    return "numpy" if request.param == "numpy" else force(request.param)
