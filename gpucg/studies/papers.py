"""The five papers' experiments, each rerun under its own protocol and set beside its printed figures."""

import tomllib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..base.names import choose
from ..base.resources import folder
from ..base.text import read_text
from ..objectives.catalogue import problem
from . import tables
from .study import Study, bench
from .tables import Table

MOST_EVALUATIONS = 20_000  # the papers state no limit
_COUNTS = "iterations/evaluations: ours (printed)"


class Claim(NamedTuple):
    text: str
    holds: bool
    evidence: str

    def __str__(self) -> str:
        return f"{'HOLDS' if self.holds else 'DOES NOT HOLD'}: {self.text}. {self.evidence}."


class Reproduction(NamedTuple):
    study: Study
    tables: list[Table]
    claims: list[Claim]


Printed = dict[str, Any]
Runner = Callable[..., Study]


def printed_figures(paper: str) -> Printed:
    return tomllib.loads(read_text(folder("problems") / "papers" / f"{paper}.toml"))


def reproduce(paper: str, **options: Any) -> Reproduction:
    """`options` go to `bench`."""
    paper = choose("paper", paper, PAPERS)

    def run(*args: Any) -> Study:
        return bench(*args, protocol=paper, maxfev=MOST_EVALUATIONS, **options)

    return PAPERS[paper](run, printed_figures(paper))


def _pairs(study: Study, chosen: Any) -> np.ndarray:
    """Shape (cases, methods, 2): iterations and evaluations, NaN where a run failed."""
    counts = np.stack([study.nit, study.nfev], -1)[:, :, 0]
    return np.where(study.status == 0, counts, np.nan)[np.asarray(chosen)]  # type: ignore[no-any-return]


def _beside(ours: np.ndarray, printed: Sequence[Sequence[int]]) -> list[str]:
    return [
        ("failed" if np.isnan(a) else f"{a:.0f}/{b:.0f}") + f" ({c}/{d})"
        for (a, b), (c, d) in zip(ours, printed, strict=True)
    ]


def _by_problem(title: str, study: Study, printed: Printed, n: int | None) -> tuple[Table, str]:
    """Our counts beside the printed ones, as means over the sizes up to n; and how far apart they lie."""
    names, small = np.array(study.problems), study.sizes <= (n or np.inf)
    ours = {name: _pairs(study, (names == name) & small).mean(0) for name in printed["counts"]}
    rows = [[name, *_beside(ours[name], counts)] for name, counts in printed["counts"].items()]
    gaps = abs(np.array(list(ours.values()))[..., 1] / np.array(list(printed["counts"].values()))[..., 1] - 1)
    distance = (
        "evaluations differ from the printed ones by a median of"
        f" {100 * np.median(np.nan_to_num(gaps, nan=np.inf)):.0f}%"
    )
    return Table(f"{title}; {_COUNTS}", ["problem", *study.methods], rows), distance


def _common_totals(study: Study, chosen: Any = True, methods: slice = slice(None)) -> tuple[np.ndarray, int]:
    """Totals over the cases that all these methods solved, and how many those are."""
    solved = (study.status[:, methods, 0] == 0).all(1) & chosen
    return _pairs(study, solved)[:, methods].sum(0), int(solved.sum())


def _memoryless(run: Runner, printed: Printed) -> Reproduction:
    methods: dict[str, Any] = {name: {"method": name} for name in printed["methods"]}
    methods["FRNAG"] = {"method": "fr", "restart": "every-n+1"}  # the library routine's own search is unknown
    study = run(methods, "memoryless")
    table, distance = _by_problem("Means over n = 100, 1000 and 2000", study, printed, None)
    totals, cases = _common_totals(study, methods=slice(1, None))
    percent = dict(zip(study.methods[1:], 100 * totals / totals[-1], strict=True))
    rows = [[name, *_beside(percent[name][None], [pair])] for name, pair in printed["percent"].items()]
    summary = Table(
        f"Totals over the {cases} cases that all solved, with bayati2 as 100; {_COUNTS}", ["method", "%"], rows
    )
    claims = []
    for k, count in enumerate(("iterations", "evaluations")):
        rival = min(study.methods[1:-1], key=lambda name: percent[name][k])
        evidence = f"The best of the others is {rival}, at {percent[rival][k]:.1f}% of bayati2"
        claims.append(
            Claim(f"bayati2 needs the fewest {count}", bool(percent[rival][k] > 100), evidence + f"; {distance}" * k)
        )
    return Reproduction(study, [table, summary], claims)


def _mdy(run: Runner, printed: Printed) -> Reproduction:
    study = run(printed["methods"], "mdy")
    table, distance = _by_problem("n = 100", study, printed, 100)
    totals, cases = _common_totals(study)
    title = f"Totals over our {cases} cases at two sizes, beside the paper's at three; {_COUNTS}"
    summary = Table(title, ["", *study.methods], [["total", *_beside(totals, printed["totals"])]])
    claims = []
    for k in (1, 2):
        share = 100 * totals[k] / totals[0]
        evidence = f"It takes {share[0]:.1f}% of dy's iterations and {share[1]:.1f}% of its evaluations"
        claims.append(
            Claim(
                f"{study.methods[k]} needs less than dy",
                bool((share < 100).all()),
                evidence + f"; {distance}" * (k == 2),
            )
        )
    return Reproduction(study, [table, summary], claims)


def _sampling(run: Runner, printed: Printed) -> Reproduction:
    memories: list[Callable[[int], dict[str, int]]] = [
        lambda n: {"m": 1},
        lambda n: {"m": 9},
        lambda n: {"m": n // 2},
        lambda n: {"m": n},
    ]
    methods = [{"method": "ppb"}, *({"method": "sampled-pb", "options": memory} for memory in memories)]
    cases = [problem(name, n) for name, sizes in printed["cases"].items() for n in sizes]
    study = run(dict(zip(printed["methods"], methods, strict=True)), cases)
    rows, savings = [], []
    for sizes, counts in printed["counts"].items():
        low, high = map(int, sizes.split(" to "))
        inside = (study.sizes >= low) & (study.sizes <= high)
        totals, solved = _common_totals(study, inside)
        rows.append([sizes, f"{solved} of {inside.sum()}", *_beside(totals, counts)])
        savings += list(100 * (1 - totals[1:, 1] / totals[0, 1]))
    least, most = printed["saving"]
    evidence = f"It saves {min(savings):.0f} to {max(savings):.0f}% of the evaluations"
    claims = [
        Claim("sampled-pb needs fewer evaluations than ppb at every size and m", bool(min(savings) > 0), evidence),
        Claim(f"the saving is {least} to {most}%", bool(min(savings) >= least), evidence),
    ]
    return Reproduction(study, [Table(f"Totals; {_COUNTS}", ["sizes", "solved by all", *study.methods], rows)], claims)


def _hybrid(run: Runner, printed: Printed) -> Reproduction:
    study = run(printed["methods"], "hybrid")
    table, _ = _by_problem("n = 100", study, printed, 100)
    rows, claims = [], []
    for rival, by_count in printed["duels"].items():
        duels = {count: study.duel("scaled-hybrid", rival, count) for count in by_count}
        rows += [
            [rival, count, *(f"{a} ({b})" for a, b in zip(duels[count].values(), by_count[count], strict=True))]
            for count in by_count
        ]
        evidence = "It wins " + " and ".join(f"{d['wins']} to {d['losses']} in {count}" for count, d in duels.items())
        claims.append(
            Claim(
                f"scaled-hybrid beats {rival} more often than it loses",
                all(d["wins"] > d["losses"] for d in duels.values()),
                evidence,
            )
        )
    header = ["against", "count", "wins", "losses", "ties", "not comparable"]
    return Reproduction(study, [Table("scaled-hybrid: ours (printed)", header, rows), table], claims)


def _andrei(run: Runner, printed: Printed) -> Reproduction:
    study = run(printed["methods"], "andrei")
    scores = {}
    for count in ("iterations", "evaluations"):
        factors, shares = study.profile(count)
        grid = np.searchsorted(factors, np.geomspace(1, 4, 200), "right") - 1
        scores[count] = dict(zip(study.methods, 100 * shares[grid].mean(0), strict=True))
    claims = []
    for name in ("dlt1", "dlt2"):
        # dlt1 is dlk2 but for rounding, so the gap between them is what chance alone gives.
        margins = [
            (score[name] - max(score["dlk1"], score["dlk2"]), abs(score["dlt1"] - score["dlk2"]))
            for score in scores.values()
        ]
        evidence = "Its mean profile over τ in [1, 4] leads the better of the two by " + " and ".join(
            f"{lead:+.1f} points in {count} (rounding alone: {chance:.1f})"
            for count, (lead, chance) in zip(scores, margins, strict=True)
        )
        claims.append(
            Claim(f"{name} does better than dlk1 and dlk2", all(lead > chance for lead, chance in margins), evidence)
        )
    return Reproduction(study, [tables.totals(study), tables.profiles(study)], claims)


PAPERS = {"memoryless": _memoryless, "mdy": _mdy, "sampling": _sampling, "hybrid": _hybrid, "andrei": _andrei}
