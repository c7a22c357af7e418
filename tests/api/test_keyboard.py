"""What `help`, `print`, a notebook and pandas get."""

import dataclasses
import inspect

import numpy as np
import pandas as pd
import pytest
from helpers import rosen, uniform

import gpucg
from gpucg.solving.request import Options


@pytest.mark.parametrize("function", [gpucg.minimize, gpucg.multistart, gpucg.fit])
def test_each_option_is_in_the_signature_with_its_default(function):
    shown = inspect.signature(function).parameters
    assert all(own.kind is not own.VAR_KEYWORD for own in shown.values())
    assert {own.name: shown[own.name].default for own in dataclasses.fields(Options)} == vars(Options())


def test_an_unknown_keyword_gets_a_hint():
    with pytest.raises(TypeError, match="did you mean 'time_limit'"):
        gpucg.multistart(rosen, starts=3, timelimt=1)
    with pytest.raises(TypeError, match="no x0; give starts"):
        gpucg.multistart(rosen, x0=[0, 0])


def test_a_result(backend):
    result = gpucg.minimize(rosen, uniform((20, 6)), maxiter=np.int64(30), backend=backend)
    table = result.to_frame()
    np.testing.assert_array_equal(table[[f"x{k}" for k in range(6)]], result.x)
    assert table["status"].tolist() == [gpucg.Status(own).name for own in result.status]
    assert f"{result.fun[7]:.8g}" in str(result)
    assert str(result).endswith("and 12 more; to_frame() has them all")
    assert result._repr_html_().count("<tr>") == 9
    assert len(gpucg.minimize(rosen, [0, 0], backend=backend).to_frame()) == 1


def test_a_sweep(tmp_path):
    starts = pd.DataFrame([[1, 1], [-1, 1], [0, 0]], index=["<a>", "b", "c"])
    with gpucg.multistart("(x[0]^2 - 1)^2 + x[1]^2 + x[0]^3/9", starts=starts, out=tmp_path / "run.h5") as sweep:
        assert sweep.to_frame()[["kind", "label"]].values.tolist() == [
            ["minimum", "b"],
            ["minimum", "<a>"],
            ["saddle", "c"],
        ]
        np.testing.assert_array_equal(sweep.to_frame(lanes=True)["fun"], sweep.fun)
        np.testing.assert_array_equal(sweep.minima.to_frame()["x0"], sweep.minima.x[:, 0])
        assert "2 minima and 1 saddle" in str(sweep)


def test_fits():
    t, slopes = np.arange(4.0), np.arange(6.0).reshape(2, 3)
    picture = gpucg.fit("a*t", t, slopes[..., None] * t, [1], backend="numpy")
    np.testing.assert_allclose(picture.to_frame()["a"].unstack(), slopes, atol=1e-9)
    named = gpucg.fit("a*t", t, pd.DataFrame([t, 2 * t], index=["<script>", "b"]), [1], backend="numpy")
    assert named.to_frame().loc["b", "a"] == pytest.approx(2)
    assert "&lt;script&gt;" in named._repr_html_()
    assert "<script>" not in named._repr_html_()
    assert str(gpucg.fit("a*t", t, 3 * t, [1], backend="numpy")).splitlines()[-1].split()[:2] == ["a", "3"]


def test_a_study():
    @gpucg.rule
    def mine(p):
        return p.gg / p.gg0

    study = gpucg.bench(["fr", mine], ["tridia"], [8, 9], gtol=1e-6, backend="numpy")
    assert study.duel(mine, "FR")["ties"] == 2
    assert study.to_frame().groupby("method")["nfev"].sum().tolist() == [study.nfev[:, 0].sum()] * 2
    assert str(study).splitlines()[-1].split()[:4] == [
        "mine",
        "2",
        *(str(own[:, 1].sum()) for own in (study.nit, study.nfev)),
    ]
