"""Verified solves per second, beside every peer."""

import contextlib
import subprocess
import tempfile
from collections.abc import Iterator, Sequence
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple

from gpucg.studies.tables import Table

from .contenders import Contender, describe
from .jobs import Entry
from .race import LIBRARIES, Field, Rules, fastest_library, race

Cell = float | str  # text where there is no figure


class Summary(NamedTuple):
    job: str
    structure: str
    rate: Cell
    over_library: Cell = "-"
    library: str = "-"
    target: str = "-"
    with_gtol: Cell = "-"
    over_hand_loop: Cell = "-"
    over_commit: Cell = "-"
    two_threads: Cell = "-"
    compile_seconds: Cell = "-"


@contextlib.contextmanager
def _extracted(commit: str | None) -> Iterator[Path | None]:
    if commit is None:
        yield None
        return
    with tempfile.TemporaryDirectory() as folder:
        tree = subprocess.check_output(["git", "archive", commit], cwd=Path(__file__).parents[2])
        subprocess.run(["tar", "-x", "-C", folder], input=tree, check=True)
        yield Path(folder)


def _rounded(figure: float) -> float:
    return float(f"{figure:.3g}")


def _rate(contender: Contender | None) -> Cell:
    if contender is None:
        return "-"
    return _rounded(contender.rate) or contender.failure.partition(":")[0] or "none verified"


def _ratio(above: Contender | None, below: Contender | None) -> Cell:
    if above is None or below is None:
        return "-"
    if not above.rate:
        return "failed"
    return _rounded(above.rate / below.rate) if below.rate else f"theirs: {_rate(below)}"


def _summary(entry: Entry, field: Field) -> Summary:
    ours, library = field.get("gpucg"), fastest_library(field) or "-"
    unknown = [name for name in field if name in LIBRARIES and field[name].failure and not field[name].outrun]
    return Summary(
        entry.name,
        entry.structure,
        _rate(ours),
        _ratio(ours, field.get(library)),
        f"{library}; no figure for {', '.join(unknown)}" if unknown else library,
        entry.target,
        _ratio(field.get("with-gtol"), field.get(library)),
        _ratio(ours, field.get("hand-loop")),
        _ratio(ours, field.get("beside")),
        _ratio(field.get("two-threads"), ours),
        round(ours.compile_seconds, 1) if ours and ours.compile_seconds else "-",
    )


def _without_figures(styles: Sequence[Entry], why: str) -> list[Summary]:
    return [Summary(entry.name, entry.structure, why, why.partition(":")[0], target=entry.target) for entry in styles]


def _details(name: str, field: Field) -> Table:
    rows: list[list[Any]] = []
    for who, contender in field.items():
        if contender.failure:
            rows.append([who, _rate(contender), *"-" * 6, contender.failure.partition(": ")[2]])
            continue
        run = contender.typical
        figures = 100 * run.verified / run.lanes, run.evaluations / run.lanes, 1e6 * run.seconds / run.evaluations
        compiling = round(contender.compile_seconds, 1)
        rows.append([who, _rate(contender), *figures, run.lanes, len(contender.runs), compiling, contender.remark])
    header = ["verified solves/s", "% verified", "evaluations a solve", "µs an evaluation", "lanes", "runs"]
    return Table(name, ["contender", *header, "compile, s", "remark"], rows)


def ratios(
    entries: Sequence[Entry], named: Sequence[str], rules: Rules, commit: str | None, charts: Path | None
) -> Iterator[Table]:
    summaries = []
    with _extracted(commit) as tree:
        for _, family in groupby(entries, lambda entry: entry.family):
            styles = list(family)
            if styles[0].slow and not any(entry.name in named for entry in styles):
                summaries += _without_figures(styles, "not run: takes minutes")
                continue
            try:
                fields = race(styles, rules._replace(beside=tree))
            except Exception as error:  # building the job or checking its gradient; the other jobs can still run
                yield Table(styles[0].family, ["not run"], [[describe(error)]])
                summaries += _without_figures(styles, "failed")
                continue
            for entry in styles:
                yield _details(entry.name, fields[entry.name])
                summaries.append(_summary(entry, fields[entry.name]))
    header = ["job", "structure", "gpucg, verified solves/s", "× fastest library", "which", "target", "with gtol"]
    header += ["× hand loop", f"× {commit or 'another commit'}", "2 threads / 1", "compile, s"]
    left_out = [name for name in LIBRARIES if Rules().admit(name) and not rules.admit(name)]
    title = f"Ratios, without {', '.join(left_out)}" if left_out else "Ratios"
    yield Table(title, header, summaries)
    if charts:
        _draw(summaries, charts / "ratios.png")


def _draw(summaries: list[Summary], path: Path) -> None:
    from matplotlib.figure import Figure
    from matplotlib.patches import Patch

    win, loss = "#0072B2", "#D55E00"
    figure = Figure(figsize=(7.5, 1.3 + 0.22 * len(summaries)), layout="constrained")
    panel = figure.subplots()
    figures = [1.0]
    for place, row in enumerate(summaries):
        ratio, hand = row.over_library, row.over_hand_loop
        if isinstance(ratio, float):
            panel.barh(place, ratio - 1, left=1, height=0.7, color=win if ratio >= 1 else loss)
            figures.append(ratio)
        if isinstance(hand, float):
            panel.plot(hand, place, "o", color="black", markerfacecolor="white", markersize=4)
            figures.append(hand)
        label = f"{ratio:.2g}×" if isinstance(ratio, float) and ratio < 100 else str(ratio)
        panel.text(1.01, place, label, va="center", transform=panel.get_yaxis_transform())
    panel.axvline(1, color="black", linewidth=1)
    panel.set(xscale="log", xlim=(min(figures) / 2, max(figures) * 2), ylim=(len(summaries) - 0.4, -0.6))
    panel.set_xlabel("gpucg's verified solves per second on one core, as a multiple of a peer's")
    panel.set_yticks(range(len(summaries)), [row.job for row in summaries])
    panel.xaxis.set_major_formatter("{x:g}")
    panel.tick_params(which="minor", labelbottom=False)
    panel.spines[["top", "right"]].set_visible(False)
    keys = [Patch(color=win, label="ahead of the fastest library"), Patch(color=loss, label="behind it")]
    dot = panel.plot([], "o", color="black", markerfacecolor="white", markersize=4, label="over the hand loop")
    figure.legend(handles=[*keys, *dot], loc="outside upper center", ncols=3, frameon=False)
    figure.savefig(path, dpi=130)
