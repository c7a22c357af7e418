import io

import numpy as np
import pytest
from helpers import exhaustive

import gpucg
from gpucg.objectives.catalogue import suites
from gpucg.studies import papers, tables
from gpucg.studies.study import _Work


def by_hand():
    """Five runs: a win, a tie, a loss, a quick failure of b, and a failure of both."""
    counts = np.array([[10, 20], [30, 30], [40, 10], [50, 1], [1, 1]])[..., None]
    status = np.array([[0, 0], [0, 0], [0, 0], [0, 1], [3, 2]])[..., None]
    fun = np.array([[0, 0], [0, 0], [0, 0.5], [0, 9], [9, 9]])[..., None]
    return gpucg.Study(["a", "=b_1"], list("pqrst"), np.full(5, 2), status, fun, fun, counts, counts, counts / 1e3)


@pytest.mark.parametrize("measure", ["iterations", "evaluations", "time"])
def test_a_profile_worked_by_hand(measure):
    factors, shares = by_hand().profile(measure)
    np.testing.assert_allclose(factors, [1, 2, 4])
    assert shares.T.tolist() == [[0.6, 0.6, 0.8], [0.4, 0.6, 0.6]]


def test_duels_and_totals_never_reward_a_failure():
    assert by_hand().duel("a", "=b_1") == {"wins": 2, "losses": 0, "ties": 1, "not comparable": 2}
    assert [row[:4] for row in tables.totals(by_hand()).rows] == [["a", 4, 80, 100], ["=b_1", 3, 60, 75]]


@pytest.mark.parametrize(
    ("style", "cell"), [("csv", ",'=b_1,"), ("markdown", r"| =b\_1 |"), ("latex", r"=b\_1 &"), ("terminal", "=b_1 ")]
)
def test_names_stay_text_in_every_format(style, cell):
    text = io.StringIO()
    tables.write(tables.report(by_hand()), style, text)
    assert cell in text.getvalue()


def test_a_study_is_minimize_on_each_case_and_resumes(tmp_path, monkeypatch):
    (tmp_path / "own.toml").write_text('formula = "sum(i*x^4 + x^2)"\nstart = 1')
    mine = gpucg.rule(name="mine")(lambda p: p.yg / p.dy)
    arguments = (["hs", mine], ["ext-powell3", tmp_path / "own.toml"], [7, 9])
    options = {"starts": 3, "backend": "numpy", "out": tmp_path / "study.h5"}
    solved, solve_case = [], _Work._case

    def counted(self, case):
        solved.append(case.n)
        if case.n == 9 and not options.get("resume"):
            raise KeyboardInterrupt
        return solve_case(self, case)

    monkeypatch.setattr(_Work, "_case", counted)
    with pytest.raises(KeyboardInterrupt):
        gpucg.bench(*arguments, **options)
    with pytest.raises(ValueError, match="gtol of hs was"):
        gpucg.bench(*arguments, resume=True, gtol=1e-3, **options)
    solved.clear()
    options["resume"] = True
    study = gpucg.bench(*arguments, **options)
    assert len(solved) < 4
    assert (study.sizes.tolist(), study.nfev.shape) == ([6, 9, 7, 9], (4, 2, 3))
    assert study.nfev[0, 0, 0] == gpucg.minimize(gpucg.problem("ext-powell3", 6), method="hs", backend="numpy").nfev
    np.testing.assert_array_equal(study.nfev[:, 0], study.nfev[:, 1])
    assert np.ptp(study.fun, axis=2).max() > 0
    np.testing.assert_array_equal(gpucg.load(options["out"]).seconds, study.seconds)


@pytest.mark.parametrize("columns", [[2, 6], exhaustive([1, 2, 3, 4, 5, 6])])
def test_the_memoryless_table_is_matched(columns):
    printed = papers.printed_figures("memoryless")
    matched = set(printed["counts"]) - {"pen1", "pen2", "dixon", "osp", "sum-quartics"}
    problems = [found for found in suites()["memoryless"].members() if found.id in matched]
    methods = [printed["methods"][k] for k in columns]
    study = gpucg.bench(methods, problems, [100, 1000, 2000], protocol="memoryless", backend="numpy")
    theirs = np.array([printed["counts"][found.id] for found in problems])[:, columns, 1]
    assert (study.status == 0).all()
    assert np.median(abs(study.nfev.reshape(10, 3, -1).mean(1) / theirs - 1)) <= 0.10


@pytest.mark.parametrize("paper", papers.PAPERS)
@pytest.mark.parametrize("favoured", [True, False])
def test_verdicts_follow_from_the_run(paper, favoured, monkeypatch):
    """With made-up counts in place of the solver, each claim holds or fails as the counts say."""

    def made_up(self, case):
        own = [
            name in ("bayati2", "mdy", "smdy", "scaled-hybrid", "dlt2") or name.startswith("m =")
            for name in self.methods
        ]
        counts = np.where(np.array(own) == favoured, 50, 100)[:, None]
        return {
            "status": 0 * counts,
            "fun": 0.0 * counts,
            "grad_norm": 0.0 * counts,
            "nit": counts,
            "nfev": counts,
            "seconds": counts / 1e3,
        }

    monkeypatch.setattr(_Work, "_case", made_up)
    found = papers.reproduce(paper)
    assert [claim.holds for claim in found.claims] == [favoured and paper != "andrei", favoured]
    tables.write(found.tables, "terminal", io.StringIO())
