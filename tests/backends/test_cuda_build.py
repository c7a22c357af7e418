"""The real CuPy and the real NVRTC, neither of which needs a GPU for this."""

import re
import shlex
import shutil
import subprocess
import sys

import numpy as np
import pytest
from benchmarks.jobs import JOBS
from benchmarks.workloads import WORKLOADS
from emulator.nvrtc import compile_for
from fake_gpu import cupy as stand_in
from helpers import exhaustive, kernel_of, python
from samples import STRUCTURES, every_function
from scipy import special

import gpucg
from gpucg.backends import choice, cuda
from gpucg.backends.kernel import build
from gpucg.cli import main
from gpucg.objectives.catalogue import catalogue

pytestmark = pytest.mark.skipif(sys.platform == "darwin", reason="there is no CUDA for macOS")


@pytest.fixture
def card(monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", stand_in)
    stand_in.card.reset()
    choice.cuda_trouble.cache_clear()
    yield stand_in.card
    choice.cuda_trouble.cache_clear()


def check_limits(kernel, architecture):
    compiled = compile_for(kernel.source, architecture)
    assert "warning" not in compiled.log.lower(), compiled.log
    assert compiled.usage().registers * kernel.layout.block <= 65536
    assert compiled.usage().shared + cuda.shared_bytes(kernel) <= 48 * 1024
    assert kernel.job.dtype.itemsize + kernel.params.dtype.itemsize + 8 <= 4096
    return compiled


@pytest.mark.parametrize("architecture", [75, 120])
@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("shape", choice.SHAPES)
def test_every_shape_compiles(shape, dtype, architecture):
    kernel = build(choice.probe_task(dtype=dtype, **choice.SHAPES[shape]), cuda.layout)
    layout = kernel.layout
    actual = "grid" if layout.staged else {1: "thread", 32: "warp", 256: "block"}[layout.team]
    assert actual in shape
    assert layout.shared == (actual in ("warp", "block") and not re.search("global|opaque", shape))
    compiled = check_limits(kernel, architecture)
    assert (".f64" in compiled.ptx) == (dtype == "float64")
    if actual == "block":
        assert 2 * compiled.usage().registers * layout.block <= 65536
    if layout.staged:
        assert compiled.usage("gpucg_pass")[1:3] == (0, 0)


@pytest.mark.parametrize("architecture", [80, 90, 100, exhaustive(86), exhaustive(89)])
def test_the_architectures_between(architecture):
    for shape in ("thread", "warp", "block", "grid"):
        check_limits(build(choice.probe_task(**choice.SHAPES[shape]), cuda.layout), architecture)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("name", ["tiny", "small", "fit"])
def test_thread_kernels_live_in_registers(name, dtype):
    kernel = build(WORKLOADS[name].task("cuda", dtype=dtype), cuda.layout)
    assert kernel.layout.packed
    for architecture in (75, 90, 120):
        compiled = check_limits(kernel, architecture)
        assert (compiled.usage().stack, compiled.usage().spilled) == (0, 0)
        assert (".f64" in compiled.ptx) == (dtype == "float64")


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize(("n", "points", "jac"), [(5, 81, None), (11, 1000, None), (3, 40, "central")])
def test_fits_compile(n, points, jac, dtype, card):
    t = np.linspace(0, 1, points)
    options = {"loss": "poisson", "bounds": (0, None), "jac": jac, "dtype": dtype, "maxiter": 0, "backend": "cuda"}
    gpucg.fit(lambda t, *p: np.exp(np.polyval(p, t)), t, t, np.ones(n), **options)
    with pytest.MonkeyPatch.context() as patch:
        patch.delitem(sys.modules, "cupy")
        compiled = compile_for(card.launches[-1].source, 80)
    assert "warning" not in compiled.log.lower(), compiled.log
    assert (".f64" in compiled.ptx) == (dtype == "float64")


@pytest.mark.parametrize("problem", list(catalogue()), ids=lambda problem: problem.id)
@pytest.mark.parametrize("assemble", [False, exhaustive(True)])
def test_the_catalogue_compiles(problem, assemble):
    source = kernel_of(problem, problem.n or 120, "cuda", method="sd").source
    assert "warning" not in compile_for(source, 80, assemble).log.lower()


@pytest.mark.parametrize(
    ("method", "n"), [("ppb", 3), ("ssbfgs", 40), ("sampled-pb", 2), ("sampled-pb", 300), ("scaled-hybrid", 5)]
)
def test_traced_kernels_with_memory_compile(method, n):
    check_limits(kernel_of("gen-rosenbrock", n, "cuda", method=method, trace="x", protocol="sampling"), 120)


def test_every_operation_compiles():
    for fun, n in (
        (every_function, 18),
        (STRUCTURES["matrix"], 72),
        (STRUCTURES["fancy"], 72),
        (STRUCTURES["cumsum"], 12),
    ):
        check_limits(kernel_of(fun, n, "cuda", dtype="float32"), 75)


@pytest.mark.parametrize(
    "name", ["lj13-triu", "tv-2048", "ginzburg-landau", "social-2000", "sparse-scipy", "logistic", "lotka-volterra"]
)
def test_each_structure_compiles(name):
    job = JOBS[name].build()
    kernel = kernel_of(job.fun, job.n, "cuda", dtype="float32")
    assert ".f64" not in check_limits(kernel, 80).ptx


def test_matrices_tables_and_special_functions_compile():
    def fun(x):
        matrix = x[:9].reshape(3, 3) @ x[:9].reshape(3, 3).T + np.eye(3)
        algebra = np.linalg.slogdet(matrix)[1] + np.linalg.solve(matrix, x[9:]) @ np.linalg.cholesky(matrix)[2]
        table = np.interp(x, np.arange(40.0), np.arange(40.0) ** 2)
        peaks = special.voigt_profile(x, 1 + x[0] ** 2, 0.3) + special.gamma(x) + special.log_ndtr(x)
        return algebra + np.sum(table + peaks + special.gammaln(x) + special.xlogy(x, x % 3) + special.erfc(x))

    for dtype in ("float64", "float32"):
        check_limits(kernel_of(fun, 12, "cuda", dtype=dtype), 80)


@pytest.mark.parametrize("architecture", [75, 120])
def test_a_sweeps_own_kernels_compile(architecture, card):
    gpucg.multistart("rastrigin", n=2, starts=8, backend="cuda")
    launches = {(launch.source, launch.name): launch.arguments for launch in card.launches}
    assert {"gpucg_sobol", "gpucg_locate", "gpucg_elect", "gpucg_follow"} <= {name for _, name in launches}
    with pytest.MonkeyPatch.context() as patch:
        patch.delitem(sys.modules, "cupy")
        for (source, name), arguments in launches.items():
            compiled = compile_for(source, architecture)
            assert "warning" not in compiled.log.lower(), compiled.log
            assert compiled.parameters(name) == [(a.nbytes, a.dtype.kind == "f") for a in arguments]


@pytest.mark.skipif(not shutil.which("nvcc"), reason="nvcc is not installed")
@pytest.mark.parametrize("n", [2, 70, 600, 200_000])
def test_the_printed_kernel_compiles_by_the_printed_nvcc_command(n, tmp_path, capsys):
    with pytest.raises(SystemExit):
        main(["kernel", "gen-rosenbrock", "-n", str(n), "--backend", "cuda"])
    (tmp_path / "kernel.cu").write_text(source := capsys.readouterr().out)
    assert "-ftz=true" in source.splitlines()[0]
    command = shlex.split(source.splitlines()[1].partition(": ")[2])
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")


def test_launches_match_the_compiled_parameters(monkeypatch):
    with monkeypatch.context() as patched:
        patched.setitem(sys.modules, "cupy", stand_in)
        stand_in.card.reset()
        for shape, dtype in (("thread", "float32"), ("opaque, warp", "float64"), ("grid", "float32")):
            cuda.CudaRun(choice.probe_task(dtype=dtype, **choice.SHAPES[shape])).stop()
    launches = {(launch.source, launch.name): launch.arguments for launch in stand_in.card.launches}
    assert len(launches) == 4
    for (source, name), arguments in launches.items():
        assert compile_for(source, 120).parameters(name) == [(a.nbytes, a.dtype.kind == "f") for a in arguments]


def test_the_stand_in_offers_nothing_that_cupy_lacks():
    """The host code runs on the stand-in, so it can use no name or keyword that is not checked here."""
    import cupy

    own = {"GUARD", "Card", "card", "np", "weakref", "harness", "SimpleNamespace", "OutOfMemoryError", "Device"}
    for fake, real in (
        (stand_in, cupy),
        (stand_in.cuda, cupy.cuda),
        (stand_in.cuda.runtime, cupy.cuda.runtime),
        (stand_in.ndarray, cupy.ndarray),
    ):
        assert [name for name in vars(fake) if name[0] != "_" and name not in own and not hasattr(real, name)] == []
    assert all(hasattr(cupy.cuda.Device, name) for name in ("id", "attributes", "compute_capability", "__enter__"))
    assert all(hasattr(cupy.get_default_memory_pool(), name) for name in vars(stand_in.get_default_memory_pool()))
    assert all(hasattr(cupy.cuda.runtime, f"cudaDevAttr{name}") for name in stand_in.Device().attributes)
    assert cupy.RawModule(code="", options=cuda.OPTIONS).options == cuda.OPTIONS


def test_without_cupy_the_reason_says_what_to_install():
    code = "import sys; sys.modules['cupy'] = None; import gpucg\n"
    code += "print(gpucg.minimize('x[0]^2', 1, device=0).fallback['cuda'])"
    assert 'pip install ".[cuda13]"' in python(code)[0]


def test_with_cupy_and_no_gpu():
    code = "import gpucg; r = gpucg.minimize('x[0]^2', 1, device=0); print(r.backend, r.fallback['cuda'])"
    assert re.match("cpu no (NVIDIA driver|GPU)", python(code, CUDA_VISIBLE_DEVICES="")[0])
