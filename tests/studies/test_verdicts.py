"""Verdicts on made-up studies whose margins are known, the runs behind them, and how they are kept and printed."""

import csv
import io
import statistics

import h5py
import numpy as np
import pytest
from click.testing import CliRunner

import gpucg
from gpucg.cli.reproduce import command
from gpucg.studies import papers, verdicts
from gpucg.studies.rerun import PERTURBED_STARTS, rerun
from gpucg.studies.study import COLUMNS, Perturbed, _Work


@pytest.mark.parametrize(
    ("margins", "verdict"),
    [
        ([1.1, 2.1, 3.1], "holds"),  # the noise of each of these is 1
        ([0.9, 1.9, 2.9], "too close to call"),
        ([-0.9, -1.9, -2.9], "too close to call"),
        ([-1.1, -2.1, -3.1], "does not hold"),
        ([0.01, 0.01], "holds"),
        ([-0.01, -0.01], "does not hold"),
        ([0, 0], "too close to call"),
        ([50, 50, np.nan], "too close to call"),
    ],
)
def test_a_margin_counts_beyond_twice_its_noise(margins, verdict):
    assert verdicts.weakest([{"gap": margin} for margin in margins]).verdict == verdict


def test_the_weakest_comparison_is_not_the_smallest():
    found = verdicts.weakest([{"small": 1, "noisy": 30}, {"small": 1.1, "noisy": 0}, {"small": 0.9, "noisy": 15}])
    assert (*found, found.verdict) == ("noisy", 15, 15, 30, "too close to call")


def solver(monkeypatch, count):
    """In place of solving, `count(case, method, start)`. Start 0 is the paper's, and None is a failure."""

    def made_up(self, case):
        starts = range(1, self.starts + 1) if isinstance(self, Perturbed) else [0]
        counts = np.array([[count(case, method, start) or 0 for start in starts] for method in self.methods])
        return dict.fromkeys(COLUMNS, counts) | {"status": 1 * (counts == 0), "fun": 0.0 * counts}

    monkeypatch.setattr(_Work, "_case", made_up)


def test_a_gap_of_one_percent_is_judged_by_its_noise(monkeypatch):
    wobble = [0, 1, -1, 2, -2, 0, 1, -1, 2, -2]
    solver(monkeypatch, lambda _, method, k: {"dy": 1000, "mdy": 990 + 10 * wobble[k], "smdy": 990 + wobble[k]}[method])
    noisy, steady = papers.reproduce("mdy").claims
    for claim, scale, verdict in (noisy, 1, "too close to call"), (steady, 0.1, "holds"):
        for found in claim.overall, claim.certain:
            assert found[1:] == pytest.approx((1, scale * statistics.stdev(wobble), 1))
            assert found.verdict == verdict


def test_an_uncertain_problem_decides_only_one_verdict(monkeypatch):
    solver(monkeypatch, lambda case, method, _: 100 if method != "dy" else 1300 if case.id == "wolfe" else 80)
    found = papers.reproduce("mdy")
    claim = found.claims[0]
    assert (claim.overall.verdict, claim.certain.verdict) == ("holds", "does not hold")
    assert (claim.overall.margin, claim.certain.margin) == pytest.approx((100 * (1 - 1100 / 2100), -25))
    assert "Uncertain problems: ext-cantrell, wolfe, dixon-printed, ext-powell3, ext-miele." in found.notes


@pytest.mark.parametrize(
    ("paper", "better", "margins"),
    [
        ("memoryless", {"bayati2"}, [50, 50]),
        ("sampling", {"m = 1", "m = 9", "m = n/2", "m = n"}, [50, 10]),
        ("hybrid", {"scaled-hybrid"}, [650, 650]),
        ("andrei", {"dlt2"}, [0, 50]),  # the others' profiles rise at τ = 2, half way from 1 to 4
    ],
)
def test_each_papers_margins_when_half_the_work_is_saved(paper, better, margins, monkeypatch):
    solver(monkeypatch, lambda _, method, start: (50 if method in better else 100) * (1 + start))
    assert [claim.overall.margin for claim in papers.reproduce(paper).claims] == pytest.approx(margins)


def test_with_nothing_solved_nothing_is_claimed(monkeypatch):
    solver(monkeypatch, lambda _, method, start: None if method == "dy" and start else 100)
    for claim in papers.reproduce("mdy").claims:
        assert claim.overall.verdict == "too close to call"
        assert "no case was solved by all" in str(claim)


@pytest.mark.parametrize(
    ("paper", "read"),
    [
        ("memoryless", {"dixon-blocks": [100, 1000, 2000]}),
        ("mdy", {"dixon-printed": [100, 1000]}),
        ("sampling", {"dixon": [4, 8], "dixon-blocks": [20, 60, 80, 100, 200, 300, 400]}),
    ],
)
def test_each_paper_runs_its_own_reading_of_dixon(paper, read, monkeypatch):
    solver(monkeypatch, lambda case, *_: len(case.id))
    found = papers.reproduce(paper)
    study, names = found.study, np.array(found.study.problems)
    assert {name: study.sizes[names == name].tolist() for name in names if "dixon" in name} == read
    assert study.nfev[:, 0].tolist() == [[len(name)] for name in names]
    assert "no evidence" in found.notes[-1]


@pytest.mark.parametrize(("name", "period"), [("ext-powell", 4), ("ext-rosenbrock", 2), ("biggsb1", 1)])
def test_a_perturbed_start_keeps_its_blocks_at_every_size(name, period):
    small, large = (Perturbed([], {}, 9, 0.01, 0)._points(gpucg.problem(name, n)) for n in (4, 40))
    np.testing.assert_allclose(large, np.tile(small[:, :period], 40 // period), rtol=1e-14)
    x0 = gpucg.problem(name, 4).x0
    moves = abs(small - x0).max(1) / (abs(x0).max() or 1)
    assert len(set(moves)) == 9
    assert 0.002 < moves.max() <= 0.02


CASES = [gpucg.problem("ext-beale", 4), gpucg.problem("dixon", 20)]


def small_rerun(**options):
    return rerun(["hs", "dy"], CASES, {"dixon": "dixon-blocks"}, backend="numpy", gtol=1e-2, **options)


def test_a_rerun_is_minimize_from_each_start():
    study, blocks = small_rerun(), gpucg.problem("dixon-blocks", 20)
    starts = [blocks.x0, *Perturbed([], {}, PERTURBED_STARTS, 0.01, 0)._points(blocks)]
    for k in 0, 1, PERTURBED_STARTS:
        alone = gpucg.minimize(blocks, starts[k], method="dy", backend="numpy", gtol=1e-2)
        assert (study.nfev[1, 1, k], study.fun[1, 1, k]) == (alone.nfev, pytest.approx(alone.fun, rel=1e-6))


@pytest.mark.parametrize("finished", [False, True])
def test_a_study_stored_without_the_further_runs_keeps_its_cases(finished, tmp_path, monkeypatch):
    out, solved, solve_case = tmp_path / "study.h5", [], _Work._case
    with monkeypatch.context() as patch:
        if not finished:
            patch.setattr("gpucg.store.journal.Journal.publish", lambda *_: None)
        before = gpucg.bench(["hs", "dy"], CASES, backend="numpy", gtol=1e-2, out=out)

    def counted(self, case):
        if isinstance(self, Perturbed) and "interrupted" not in solved:
            solved.append("interrupted")
            raise KeyboardInterrupt
        solved.append((case.id, self.starts))
        return solve_case(self, case)

    monkeypatch.setattr(_Work, "_case", counted)
    with pytest.raises(KeyboardInterrupt):
        small_rerun(out=out, resume=True)
    study = small_rerun(out=out, resume=True)
    assert set(solved) == {("dixon-blocks", 1), "interrupted", ("ext-beale", 9), ("dixon-blocks", 9)}
    assert gpucg.load(out).problems == before.problems
    np.testing.assert_array_equal(gpucg.load(out).seconds, before.seconds)
    with h5py.File(out) as file:
        np.testing.assert_array_equal(file["perturbed/nfev"], study.nfev[:, :, 1:])

    solved[:], stored = ["interrupted"], out.read_bytes()
    np.testing.assert_array_equal(small_rerun(out=out, resume=True).seconds, study.seconds)
    monkeypatch.setattr("gpucg.studies.rerun.SPREAD", 0.5)
    with pytest.raises(ValueError, match="the set of perturbed runs changed"):
        small_rerun(out=out, resume=True)
    assert (solved, out.read_bytes()) == (["interrupted"], stored)


def printed(*words):
    result = CliRunner().invoke(command, words, catch_exceptions=False)
    assert result.exit_code == 0
    return result.output


@pytest.mark.parametrize("paper", ["memoryless", "sampling"])  # whose tables are the widest
def test_a_terminal_gets_every_column_within_100(paper, monkeypatch):
    solver(monkeypatch, lambda *_: 12345)
    text = printed(paper)
    assert max(map(len, text.splitlines())) <= 100
    assert text.count("12345/12345") == (15 * 7 if paper == "memoryless" else 0)
    assert all(f" {method}" in text for method in papers.printed_figures(paper)["methods"])


def test_every_format_carries_both_verdicts(monkeypatch):
    solver(monkeypatch, lambda case, method, _: 100 if method != "dy" else 1300 if case.id == "wolfe" else 80)
    rows = [
        row for row in csv.reader(io.StringIO(printed("mdy", "--format", "csv"))) if "mdy needs less than dy" in row
    ]
    assert [[row[0], row[2], *row[4:]] for row in rows] == [
        ["Claims", "holds", "47.62", "0.0", "47.62"],
        ["Claims without the uncertain problems", "does not hold", "-25.0", "0.0", "-25.0"],
    ]
    for style, *parts in [
        ("terminal", "HOLDS: mdy", "Margin +47.6, noise 0.0", "problems: DOES NOT HOLD", "Margin -25.0, noise 0.0"),
        ("markdown", "| holds |", "| 47.62 | 0 |", "| does not hold |", "| -25 | 0 |"),
        ("latex", "& holds &", "& 47.62 & 0 &", "& does not hold &", "& -25 & 0 &"),
    ]:
        text = printed("mdy", "--format", style)
        assert all(part in text for part in (*parts, "fits the printed counts"))
