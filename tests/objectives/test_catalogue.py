"""The catalogue against reference values that were computed independently."""

import csv
from pathlib import Path

import numpy as np
import pytest
from helpers import compiled_value_and_grad

import gpucg
from gpucg.objectives.catalogue import catalogue, suites

with (Path(__file__).parents[1] / "data" / "problems-reference.csv").open() as file:
    REFERENCE = list(csv.DictReader(file))
IDS = [found.id for found in catalogue()]
ONE_OF_EACH = [
    "quadratic-qf2",
    "ext-beale",
    "ext-wood",
    "wolfe",
    "bdqrtic",
    "ext-trigonometric",
    "staircase1",
    "dixmaane",
]


def check(name, backend, **options):
    rows = [row for row in REFERENCE if row["id"] == name]
    assert len(rows) == (2 if name == "six-hump-camel" else 4)
    for row in rows:
        problem = gpucg.problem(name, int(row["n"]))
        probe = np.sin(np.arange(1, problem.n + 1))
        x = problem.x0 + 0.1 * probe * (row["point"] == "probe")
        size = float(row["grad_norm2"])
        result = gpucg.minimize(problem, x, backend=backend, method="sd", maxiter=0, norm=2, trace="x", **options)
        assert result.fun == pytest.approx(float(row["f"]), rel=1e-11)
        assert result.grad_norm == pytest.approx(size, rel=1e-11)
        # A kernel's gradient is read off a step, which costs digits.
        gradient = (
            problem.value_and_grad(x)[1]
            if backend == "numpy"
            else compiled_value_and_grad(problem, x, backend, norm=2)[1]
        )
        tolerance = (1e-11 if backend == "numpy" else 1e-9) * size * np.sqrt(problem.n)
        assert gradient @ probe == pytest.approx(float(row["grad_dot_probe"]), abs=tolerance)


@pytest.mark.parametrize("name", IDS)
def test_reference_values(name, monkeypatch):
    monkeypatch.setenv("GPUCG_CXXFLAGS", "-O0")  # which halves the time; ONE_OF_EACH is optimised below
    check(name, "numpy")
    check(name, "cpu")


@pytest.mark.parametrize("name", ONE_OF_EACH)
def test_each_structure_on_every_back_end(name, backend):
    check(name, backend)


def test_the_catalogue_is_whole():
    assert set(IDS) == {row["id"] for row in REFERENCE}
    assert len(IDS) == 98
    sizes = {name: len(suite.members()) for name, suite in suites().items()}
    assert sizes == {"memoryless": 15, "mdy": 11, "sampling": 7, "hybrid": 65, "andrei": 75, "multimodal": 6}
    assert {gpucg.problem(name).structure for name in ONE_OF_EACH} == {found.structure for found in catalogue()}
    assert suites()["mdy"].members()[6].at(4).x0.tolist() == [30, 3, 30, 3]


def test_dixon_in_blocks_is_dixon_on_each_ten_variables():
    x = np.cos(np.arange(30))
    assert gpucg.problem("dixon-blocks", 30)(x) == pytest.approx(gpucg.problem("dixon", 10)(x.reshape(3, 10)).sum())


def test_dixmaan_rounds_m_down():
    problem = gpucg.problem("dixmaana", 100)
    assert problem(problem.x0) == gpucg.minimize(problem, maxiter=0, backend="cpu").fun == 945.5


@pytest.mark.parametrize(
    "name", ["raydan1", "diagonal1", "ext-tet", "ext-cliff", "engval1", "bdqrtic", "ext-qp1", "arglinb"]
)
def test_known_minima_are_reached(name):
    problem = gpucg.problem(name, 12)
    assert gpucg.minimize(problem, backend="numpy").fun == pytest.approx(problem.minimum, rel=1e-8)


@pytest.mark.parametrize(
    ("name", "n", "nearest"), [("ext-powell", 10, "8 or 12"), ("bdqrtic", 2, "5"), ("six-hump-camel", 3, "2")]
)
def test_an_invalid_n_gets_the_nearest_valid_ones(name, n, nearest):
    with pytest.raises(ValueError, match=f"try n = {nearest}$"):
        gpucg.problem(name, n)


OWN = 'Formula = "sum(z^2)"  # é\nstart = "i/n"\nn = { min = 2 }\nminimum = 0\n\n[let]\nz = "x - i"\n'


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_users_file(tmp_path, encoding):
    path = tmp_path / "mine.toml"
    path.write_bytes(OWN.replace("\n", "\r\n").encode(encoding))
    problem = gpucg.problem(path, 4)
    assert problem.x0.tolist() == [0.25, 0.5, 0.75, 1]
    np.testing.assert_allclose(gpucg.minimize(problem, backend="numpy").x, [1, 2, 3, 4])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('formul = "x"', "did you mean 'formula'"),
        ("start = 1", "no `formula"),
        ("formula = 3", "formula cannot be 3"),
        ('formula = "x\n', "line 1"),
        ('formula = "sum(x)"\nn = { multiple = 0 }', "above zero"),
        ('formula = "sum(x)"\nstart = "__import__(\'os\').getcwd()"', "bad formula"),
    ],
)
def test_a_bad_file_is_named(tmp_path, text, message):
    (tmp_path / "bad.toml").write_text(text)
    with pytest.raises(ValueError, match=f"bad.toml: .*{message}"):
        gpucg.problem(tmp_path / "bad.toml", 2)
