"""The scripts of examples/, each run small and checked against something that gpucg did not compute."""

import importlib.util
import re
from types import SimpleNamespace

import matplotlib
import numpy as np
import pytest
import scipy.optimize
import scipy.stats
from helpers import ROOT
from matplotlib.image import imread
from scipy.spatial.distance import pdist

EXAMPLES = ROOT / "examples"


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Gives a function that runs a script's `main` in an empty folder, and returns the script and the result."""
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")

    def run(name, **sizes):
        spec = importlib.util.spec_from_file_location(name, EXAMPLES / f"{name}.py")
        script = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(script)
        result = script.main(**sizes)
        assert [path.name for path in tmp_path.iterdir()] == [f"{name}.png"]
        assert np.ptp(imread(f"{name}.png")[..., :3]) > 0.5  # not blank
        return script, result

    return run


def test_the_lowest_cluster_is_the_icosahedron(run):
    _, sweep = run("cluster", starts=300)
    assert sweep.minima.fun[:2] == pytest.approx([-44.326801, -41.471980], abs=1e-6)

    # From the centre to 12 corners, along 30 edges, across 30 pentagons, and along 6 diameters.
    distances = np.sort(pdist(sweep.minima.x[0].reshape(13, 3)))
    edge, golden = 1 / np.sin(2 * np.pi / 5), (1 + np.sqrt(5)) / 2
    assert distances / distances[0] == pytest.approx(np.repeat([1, edge, golden * edge, 2], [12, 30, 30, 6]), rel=1e-5)


def test_spots_are_found_within_their_errors(run):
    _, (fit, truth) = run("spots", spots=2000)
    assert fit.success.mean() > 0.995 and fit.stderr[fit.success, :2].max() < 0.6
    scores = ((fit.x - truth) / fit.stderr)[fit.success]
    assert scores[:, :2].mean(axis=0) == pytest.approx(0, abs=0.1)
    assert scores.std(axis=0) == pytest.approx(1, abs=0.1)


def test_denoising_agrees_with_scipy(run):
    script, (result, noisy, clean) = run("denoise", side=16)
    found = scipy.optimize.minimize(
        script.objective, noisy.ravel(), args=(noisy,), method="L-BFGS-B", options={"ftol": 1e-13, "maxfun": 10**6}
    )
    assert result.success and result.method == "dk"
    assert result.x == pytest.approx(found.x, abs=1e-4)
    assert np.linalg.norm(result.x - clean.ravel()) < 0.8 * np.linalg.norm(noisy - clean)


def test_bounded_estimates_agree_with_scipy(run):
    script, (result, ys) = run("likelihood", repeats=10)

    def misfit(p, y):
        return -scipy.stats.norm.logpdf(y, p[0], np.sqrt(script.ERRORS**2 + p[1])).sum()

    bounds = [(None, None), (0, None)]
    found = np.array([scipy.optimize.minimize(misfit, [5, 1], args=(y,), bounds=bounds, tol=1e-12).x for y in ys])
    assert result.success.all() and result.x == pytest.approx(found, abs=1e-4)

    # On the bound, the best mean has a closed form.
    held = result.x[:, 1] == 0
    assert 5 < held.sum() < len(ys) - 5 and np.array_equal(held, found[:, 1] == 0)
    assert result.x[held, 0] == pytest.approx(np.average(ys[held], axis=1, weights=script.ERRORS**-2), abs=1e-5)


def test_the_own_rule_reaches_known_minima_in_its_study(run):
    n = 20
    script, study = run("own_rule", problems=["raydan1"], sizes=[n], starts=3)
    assert study.methods == ["mine", "fr", "pr+", "dk"] and not study.status.any()
    assert study.fun == pytest.approx(n * (n + 1) / 20, abs=1e-9)  # Σ i/10·(exp(x) − x) is least at x = 0

    # The rule by hand: Hestenes and Stiefel's yg/dy, Dai and Yuan's gg/dy, and halfway.
    assert [script.mine(SimpleNamespace(yg=2.0, gg=3.0, dy=4.0), t=t) for t in (0, 1, 0.5)] == [0.5, 0.75, 0.625]


def test_the_page_shows_every_script_and_its_links_lead_somewhere():
    page = (EXAMPLES / "README.md").read_text("utf-8")
    for script in EXAMPLES.glob("*.py"):
        assert f"python examples/{script.name}" in page and f"({script.stem}.png)" in page
    for link in re.findall(r"\]\(([\w./-]+)", page):
        assert (EXAMPLES / link).is_file(), link
