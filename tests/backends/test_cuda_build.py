"""Kernels compile under NVRTC for real architectures, and within their limits. That needs no GPU."""

import importlib.util
import re
import shlex
import shutil
import subprocess

import numpy as np
import pytest
from benchmarks.jobs import JOBS
from benchmarks.workloads import WORKLOADS
from emulator.nvrtc import compile_for
from helpers import exhaustive, kernel_of, python
from samples import STRUCTURES, every_function
from scipy import special

import gpucg
from gpucg.backends import choice, cuda
from gpucg.backends.kernel import build
from gpucg.cli import main
from gpucg.objectives.catalogue import catalogue

pytestmark = pytest.mark.skipif(not importlib.util.find_spec("cupy"), reason="CuPy is not installed")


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
    actual = "grid" if layout.staged else {1: "thread", 32: "warp"}.get(layout.team, "block")
    assert actual in shape
    assert layout.shared == (actual in ("warp", "block") and not re.search("global|opaque", shape))
    compiled = check_limits(kernel, architecture)
    assert (".f64" in compiled.ptx) == (dtype == "float64")
    if actual == "block":
        assert 2 * compiled.usage().registers * layout.block <= 65536
    for name in cuda.kernel_names(kernel)[1:]:
        assert compiled.usage(f"gpucg_{name}")[1:3] == (0, 0)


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


@pytest.mark.parametrize("dtype", [exhaustive("float64"), "float32"])
@pytest.mark.parametrize(("n", "points", "jac"), [(5, 81, None), (11, 1000, None), (3, 40, "central")])
def test_fits_compile(n, points, jac, dtype, card):
    t = np.linspace(0, 1, points)
    options = {"loss": "poisson", "bounds": (0, None), "jac": jac, "dtype": dtype, "maxiter": 0, "backend": "cuda"}
    gpucg.fit(lambda t, *p: np.exp(np.polyval(p, t)), t, t, np.ones(n), **options)
    solver = [launch for launch in card.launches if launch.name == "gpucg_advance"][-1]
    compiled = compile_for(solver.source, 80)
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


def check_launches(card, architecture):
    """The kernels that were launched take the same arguments when compiled for another card."""
    compiled = {source: compile_for(source, architecture) for source in {each.source for each in card.own_launches}}
    assert not [module.log for module in compiled.values() if "warning" in module.log.lower()]
    for launch in card.own_launches:
        assert compiled[launch.source].parameter_bytes(launch.name) == list(map(len, launch.arguments))


@pytest.mark.parametrize("architecture", [75, 120])
def test_a_sweeps_own_kernels_compile(architecture, card):
    gpucg.multistart("rastrigin", n=2, starts=8, backend="cuda")
    assert "gpucg_sobol" in {launch.name for launch in card.own_launches}
    check_launches(card, architecture)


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


def test_launches_match_the_compiled_parameters(card):
    for shape, dtype in (("thread", "float32"), ("opaque, warp", "float64"), ("grid", "float32")):
        cuda.CudaRun(choice.probe_task(dtype=dtype, **choice.SHAPES[shape])).stop()
    assert len({(launch.source, launch.name) for launch in card.own_launches}) >= 4
    check_launches(card, 120)


def test_without_cupy_the_reason_says_what_to_install():
    code = "import sys; sys.modules['cupy'] = None; import gpucg\n"
    code += "print(gpucg.minimize('x[0]^2', 1, device=0).fallback['cuda'])"
    assert 'pip install ".[cuda13]"' in python(code)[0]


def test_with_cupy_and_no_gpu():
    code = "import gpucg; r = gpucg.minimize('x[0]^2', 1, device=0); print(r.backend, r.fallback['cuda'])"
    assert re.match("cpu no (NVIDIA driver|GPU)", python(code, CUDA_VISIBLE_DEVICES="")[0])
