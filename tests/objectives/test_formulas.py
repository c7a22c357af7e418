import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

import gpucg

X = np.array([0.5, 1.5, 2.5, 3.5])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-x[0]^2", -0.25),
        ("2 × x[1] – x[0]", 2.5),
        ("2^3^2 * x[0]", 256),
        ("sum(i*x)/n", 25 / 4),
        ("SUM(X[n//2:])", 6),
        ("sum(where((x > 1) & (x < 3), x, 0))", 4),
        ("sum(reshape(x, (-1, 2))[:, 1])", 5),
        ("x @ roll(x, 1) + norm(x, inf)", 15 + 3.5),
        ("x[0] * pi + atan2(0, x[1]) + abs(-x[-1])", np.pi / 2 + 3.5),
        ("x[0] + 9^9^9^9", np.inf),
        (" + ".join(["x[1]"] * 900), 1350),
    ],
)
def test_meaning(text, expected):
    assert gpucg.value_and_grad(text, X)[0] == pytest.approx(expected)


@pytest.mark.parametrize(
    "text",
    [
        *(f"nan{name}(x*gaps)" for name in ("sum", "prod", "mean", "max", "min", "var", "std")),
        *(f"sum({name}(x)*x)" for name in ("cumprod", "softmax", "log_softmax", "gradient", "ones_like", "zeros_like")),
        *(f"sum({name}(m + eye)*m)" for name in ("inv", "tril", "triu", "diag", "diagonal", "trace", "det")),
        *(f"sum({name}(x, x**2)**2)" for name in ("vdot", "vecdot", "inner", "kron", "convolve", "correlate")),
        "ptp(x) + logsumexp(x) + count_nonzero(x > 1) + any(x > 1) + all(x > 1) + var(x, ddof=1)",
        "average(x, weights=x) + trapezoid(x**2, x) + sum(round(x*1.3)) + sum(isclose(x, 0.5))",
        "sum(solve(m + eye, x[:2])) + slogdet(m + eye)[1] + sum(cholesky(m @ transpose(m))) + sum(matrix_power(m, 3))",
        "sum(cross(x[:3], x[1:]**2)) + tensordot(m, m, 2) + sum(matmul(m, m)) + sum(nan_to_num(gaps)*x)",
        "tile(x, 2) @ repeat(x, 2) + sum(pad(x, 2, mode='edge')**2) + sum(convolve(x, x[:3], mode='same'))",
        "sum(hstack([x, x])**2) + sum(vstack([x, x**2])) + sum(interp(x, knots, knots**2))",
    ],
)
def test_what_the_tracer_knows_means_what_it_does_in_numpy(text):
    shared = {"gaps": np.array([1, np.nan, 2, 3]), "eye": np.eye(2), "knots": np.arange(6.0)}
    names = vars(np.linalg) | vars(special) | vars(np) | shared
    formula = re.sub(r"\bm\b", "reshape(x, (2, 2))", text)
    expected = eval(formula, names | {"x": X})
    assert gpucg.value_and_grad(formula, X, args=shared)[0] == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("text", ["tile(x, 10^9)", "repeat(x, 10^9)", "pad(x, 10^9)", "diag(x, 10^6)"])
def test_a_formula_cannot_fill_the_memory_with_copies(text):
    with pytest.raises(ValueError, match="would make more than"):
        gpucg.value_and_grad(f"sum({text})", X)


def test_a_fit_leaves_gaps_out_through_nansum():
    found = gpucg.minimize("nansum((x[0] - y)^2)", [0], data={"y": [[1, np.nan, 3], [np.nan, 5, 7]]}, backend="numpy")
    np.testing.assert_allclose(found.x, [[2], [6]])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_problem_files_as_windows_saves_them(tmp_path, encoding):
    (tmp_path / "p.toml").write_bytes('formula = "sum((x – 2)^2)"\r\nnote = "Größe in µm"\r\n'.encode(encoding))
    found = gpucg.problem(tmp_path / "p.toml", 1)
    assert (found.note, found([5.0])) == ("Größe in µm", 9)


def test_named_arrays():
    result = gpucg.minimize(
        "sum((x[0]*t - y)^2)", [0.0], args={"t": X}, data={"y": np.outer([2, 3], X)}, backend="numpy"
    )
    np.testing.assert_allclose(result.x, [[2], [3]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("sum(x", "never closed"),
        ("summ(x)", "did you mean 'sum'"),
        ("x[0] + y", "unknown name 'y'"),
        ("np.sum(x)", "not np.sum"),
        ("x^2", "one number"),
        ("x[9]", "out of bounds"),
        ("x[i]", "not a fixed whole number"),
        ("2(x[0])", "is a . missing"),
        ("max(x[0], 0)", "maximum"),
        ("__import__('os').system('true')", "a dot is not allowed"),
        ("(lambda: x)()", "named functions"),
        ("sum([v for v in x])", "ListComp is not allowed"),
        ("x[0] + 'a'", "not a real number"),
        ("x[0] + 1" + "0" * 400, "too large"),
        ("sin(" * 150 + "x[0]" + ")" * 150, "nested"),
        ("-" * 20_000 + "x[0]", "nested|too many"),
        ("x[0]+" * 20_000 + "1", "the limit is"),
        ("rosenbrok", "did you mean '.*rosenbrock'"),
    ],
    ids=lambda value: value[:20],
)
def test_refusals_are_one_line(text, message):
    with pytest.raises(ValueError, match=message) as caught:
        gpucg.value_and_grad(text, X)
    assert "\n" not in str(caught.value)
    assert len(str(caught.value)) < 300


TOKENS = (
    "x n i pi inf 0 1 -1 2 .5 1e308 9^9 None + - * / // % ^ @ & ~ < == ( ) [ ] , :"
    " = . ' \\ \0 é sum( where( reshape( roll( norm( cumsum( stack( concatenate( dot( outer( diff( clip("
    " max( exp( polyval( axis= x[ x[0] lambda"
)
ATOMS = st.sampled_from(
    ["x", "n", "i", "x[0]", "0", "-1", "2", "9^9", "inf", "None", "[]", "[x, x]", "(2, -1)", "x[:0]", "x[:, None]"]
)
CALLS = (
    "sum where reshape roll norm cumsum stack concatenate dot outer diff clip max mean var polyval"
    " append flip transpose exp hypot"
)
TREES = st.recursive(
    ATOMS,
    lambda parts: (
        st.builds("({} {} {})".format, parts, st.sampled_from(["+", "/", "^", "@", "%", "<", "&"]), parts)
        | st.builds("{}[{}]".format, parts, parts)
        | st.builds(
            lambda name, args: f"{name}({', '.join(args)})", st.sampled_from(CALLS.split()), st.lists(parts, max_size=3)
        )
    ),
    max_leaves=6,
)


@settings(max_examples=1500)
@given(
    st.lists(st.sampled_from(TOKENS.split(" ")), max_size=12).map(" ".join)
    | TREES.map("sum({})".format)
    | st.text(max_size=20)
)
def test_fuzz_finds_only_clean_refusals(text):
    try:
        _, gradient = gpucg.value_and_grad(f"x[0] + {text}", X)
    except ValueError as error:
        assert str(error).startswith(("bad formula", "unknown", "the objective must")), error
    else:
        assert gradient.shape == X.shape
