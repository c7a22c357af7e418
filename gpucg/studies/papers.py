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
from .rerun import PERTURBED_STARTS, SPREAD, rerun
from .study import Study
from .tables import Table
from .verdicts import CLEAR, Claim, Margins, judge, uncertain

MOST_EVALUATIONS = 20_000  # the papers state no limit
_COUNTS = "iterations/evaluations: ours (printed)"
_MEASURES = ("iterations", "evaluations")

Printed = dict[str, Any]


class Reproduction(NamedTuple):
    study: Study  # from the paper's own starts, as the tables are
    tables: list[Table]
    claims: list[Claim]
    notes: list[str]


class Paper(NamedTuple):
    """`tables` and `margins` are given the runs from one start."""

    experiment: Callable[[Printed], tuple[Any, Any]]  # the methods and the problems
    tables: Callable[[Study, Printed], list[Table]]
    margins: Callable[[Study, Printed], Margins]


def printed_figures(paper: str) -> Printed:
    return tomllib.loads(read_text(folder("problems") / "papers" / f"{paper}.toml"))


def reproduce(paper: str, **options: Any) -> Reproduction:
    """`options` are those of `bench`."""
    name = choose("paper", paper, PAPERS)
    found, printed = PAPERS[name], printed_figures(name)
    readings = printed.get("readings", {})
    study = rerun(*found.experiment(printed), readings, protocol=name, maxfev=MOST_EVALUATIONS, **options)
    own = study.part(starts=slice(1))
    notes = [
        f"The margin is the mean over the paper's own start and {PERTURBED_STARTS} within {SPREAD:.0%} of it.",
        "The noise is the standard deviation over those starts. Above zero, a margin favours the claim.",
        f"A margin within {CLEAR} times its noise is too close to call. A claim's weakest comparison is shown.",
        f"Uncertain problems: {', '.join(uncertain(study))}.",
    ]
    for old, new in readings.items():
        notes += [
            f"{new} stands for {old} at every size that it takes.",
            "That reading was chosen because it fits the printed counts, so its agreement is no evidence.",
        ]
    claims = judge(study, lambda runs: found.margins(runs, printed))
    return Reproduction(own, found.tables(own, printed), claims, notes)


def _pairs(study: Study, chosen: Any) -> np.ndarray:
    """Shape (cases, methods, 2): iterations and evaluations, NaN where a run failed."""
    counts = np.stack([study.nit, study.nfev], -1)[:, :, 0]
    return np.where(study.status == 0, counts, np.nan)[np.asarray(chosen)]  # type: ignore[no-any-return]


def _beside(ours: np.ndarray, printed: Sequence[Sequence[int]]) -> list[str]:
    return [
        ("failed" if np.isnan(a) else f"{a:.0f}/{b:.0f}") + f" ({c}/{d})"
        for (a, b), (c, d) in zip(ours, printed, strict=True)
    ]


def _by_problem(title: str, study: Study, printed: Printed, n: int | None) -> list[Table]:
    """Our counts beside the printed ones, as means over the sizes up to n; and how far apart they lie."""
    names, small = np.array(study.problems), study.sizes <= (n or np.inf)
    theirs = {printed.get("readings", {}).get(name, name): counts for name, counts in printed["counts"].items()}
    ours = {name: _pairs(study, (names == name) & small).mean(0) for name in theirs}
    rows = [[name, *_beside(ours[name], counts)] for name, counts in theirs.items()]
    gaps = abs(np.array(list(ours.values()))[..., 1] / np.array(list(theirs.values()))[..., 1] - 1)
    gaps, sure = 100 * np.nan_to_num(gaps, nan=np.inf), ~np.isin(list(theirs), uncertain(study))
    medians = [["all", np.median(gaps).round()], ["without the uncertain", np.median(gaps[sure]).round()]]
    return [
        Table(f"{title}; {_COUNTS}", ["problem", *study.methods], rows),
        Table("Median distance of our evaluations from the printed ones", ["problems", "%"], medians),
    ]


def _common_totals(study: Study, chosen: Any = True, methods: slice = slice(None)) -> tuple[np.ndarray, int]:
    """Totals over the cases that all these methods solved, and how many those are."""
    solved = (study.status[:, methods, 0] == 0).all(1) & chosen
    return _pairs(study, solved)[:, methods].sum(0), int(solved.sum())


def _saved(ours: float, theirs: float) -> float:
    return 100 * (1 - ours / theirs) if theirs else np.nan


def _memoryless_experiment(printed: Printed) -> tuple[Any, Any]:
    methods: dict[str, Any] = {name: {"method": name} for name in printed["methods"]}
    methods["FRNAG"] = {"method": "fr", "restart": "every-n+1"}  # the library routine's own search is unknown
    return methods, "memoryless"


def _memoryless_tables(study: Study, printed: Printed) -> list[Table]:
    totals, cases = _common_totals(study, methods=slice(1, None))
    percent = dict(zip(study.methods[1:], 100 * totals / totals[-1], strict=True))
    rows = [[name, *_beside(percent[name][None], [pair])] for name, pair in printed["percent"].items()]
    return [
        *_by_problem("Means over n = 100, 1000 and 2000", study, printed, None),
        Table(f"Totals over the {cases} cases that all solved, with bayati2 as 100; {_COUNTS}", ["method", "%"], rows),
    ]


def _memoryless_margins(study: Study, printed: Printed) -> Margins:
    totals, _ = _common_totals(study, methods=slice(1, None))
    return {
        f"bayati2 needs the fewest {count}": {
            f"% of {rival}'s {count} saved": _saved(totals[-1, k], theirs[k])
            for rival, theirs in zip(study.methods[1:-1], totals[:-1], strict=True)
        }
        for k, count in enumerate(_MEASURES)
    }


def _mdy_tables(study: Study, printed: Printed) -> list[Table]:
    totals, cases = _common_totals(study)
    title = f"Totals over our {cases} cases at two sizes, beside the paper's at three; {_COUNTS}"
    summary = Table(title, ["", *study.methods], [["total", *_beside(totals, printed["totals"])]])
    return [*_by_problem("n = 100", study, printed, 100), summary]


def _mdy_margins(study: Study, printed: Printed) -> Margins:
    totals, _ = _common_totals(study)
    return {
        f"{name} needs less than dy": {
            f"% of dy's {count} saved": _saved(ours[k], totals[0, k]) for k, count in enumerate(_MEASURES)
        }
        for name, ours in zip(study.methods[1:], totals[1:], strict=True)
    }


def _sampling_experiment(printed: Printed) -> tuple[Any, Any]:
    memories: list[Callable[[int], dict[str, int]]] = [
        lambda n: {"m": 1},
        lambda n: {"m": 9},
        lambda n: {"m": n // 2},
        lambda n: {"m": n},
    ]
    methods = [{"method": "ppb"}, *({"method": "sampled-pb", "options": memory} for memory in memories)]
    cases = [problem(name, n) for name, sizes in printed["cases"].items() for n in sizes]
    return dict(zip(printed["methods"], methods, strict=True)), cases


def _within(study: Study, sizes: str) -> np.ndarray:
    low, high = map(int, sizes.split(" to "))
    return (study.sizes >= low) & (study.sizes <= high)


def _sampling_tables(study: Study, printed: Printed) -> list[Table]:
    rows = []
    for sizes, counts in printed["counts"].items():
        inside = _within(study, sizes)
        totals, solved = _common_totals(study, inside)
        rows.append([sizes, f"{solved} of {inside.sum()}", *_beside(totals, counts)])
    return [Table(f"Totals; {_COUNTS}", ["sizes", "solved by all", *study.methods], rows)]


def _sampling_margins(study: Study, printed: Printed) -> Margins:
    savings = {}
    for sizes in printed["counts"]:
        totals, _ = _common_totals(study, _within(study, sizes))
        for name, ours in zip(study.methods[1:], totals[1:], strict=True):
            savings[f"{name}, n = {sizes}"] = _saved(ours[1], totals[0, 1])
    least, most = printed["saving"]  # to save more than the paper says is not held against it
    return {
        "sampled-pb needs fewer evaluations than ppb at every size and m": {
            f"% saved with {where}": saving for where, saving in savings.items()
        },
        f"the saving is {least} to {most}%, or more": {
            f"% saved beyond {least} with {where}": saving - least for where, saving in savings.items()
        },
    }


def _hybrid_tables(study: Study, printed: Printed) -> list[Table]:
    rows = []
    for rival, by_count in printed["duels"].items():
        for count, theirs in by_count.items():
            ours = study.duel("scaled-hybrid", rival, count).values()
            rows.append([rival, count, *(f"{a} ({b})" for a, b in zip(ours, theirs, strict=True))])
    header = ["against", "count", "wins", "losses", "ties", "not comparable"]
    return [Table("scaled-hybrid: ours (printed)", header, rows), *_by_problem("n = 100", study, printed, 100)]


def _hybrid_margins(study: Study, printed: Printed) -> Margins:
    def lead(rival: str, count: str) -> int:
        duel = study.duel("scaled-hybrid", rival, count)
        return duel["wins"] - duel["losses"]

    return {
        f"scaled-hybrid beats {rival} more often than it loses": {
            f"wins less losses in {count}": lead(rival, count) for count in _MEASURES
        }
        for rival in printed["duels"]
    }


def _andrei_tables(study: Study, printed: Printed) -> list[Table]:
    return [tables.totals(study), tables.profiles(study)]


def _andrei_margins(study: Study, printed: Printed) -> Margins:
    """A method's score is the mean height of its profile, in %, over τ from 1 to 4."""
    scores = {}
    for count in _MEASURES:
        factors, shares = study.profile(count)
        grid = np.searchsorted(factors, np.geomspace(1, 4, 200), "right") - 1
        scores[count] = dict(zip(study.methods, 100 * shares[grid].mean(0), strict=True))
    return {
        f"{name} does better than dlk1 and dlk2": {
            f"points of profile over {rival} in {count}": score[name] - score[rival]
            for rival in ("dlk1", "dlk2")
            for count, score in scores.items()
        }
        for name in ("dlt1", "dlt2")
    }


def _on_suite(suite: str) -> Callable[[Printed], tuple[Any, Any]]:
    return lambda printed: (printed["methods"], suite)


PAPERS = {
    "memoryless": Paper(_memoryless_experiment, _memoryless_tables, _memoryless_margins),
    "mdy": Paper(_on_suite("mdy"), _mdy_tables, _mdy_margins),
    "sampling": Paper(_sampling_experiment, _sampling_tables, _sampling_margins),
    "hybrid": Paper(_on_suite("hybrid"), _hybrid_tables, _hybrid_margins),
    "andrei": Paper(_on_suite("andrei"), _andrei_tables, _andrei_margins),
}
