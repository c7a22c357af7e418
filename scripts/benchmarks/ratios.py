"""Verified solves per second, beside every peer."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from gpucg.backends.choice import cuda_trouble
from gpucg.studies.tables import Table

from .contenders import Contender, ours, peers
from .workloads import WORKLOADS

ROUNDS = 5


def race(name: str) -> dict[str, Contender]:
    work = WORKLOADS[name]
    field = {
        "gpucg": Contender(name, (ours,), backend="cpu"),
        "gpucg, 2 threads": Contender(name, (ours,), 2, backend="cpu"),
    }
    if name in ("tiny", "small"):
        field["gpucg, numpy"] = Contender(name, (ours,), backend="numpy")
    if cuda_trouble(None) is None:
        field["gpucg, cuda"] = Contender(name, (ours,), 2, backend="cuda")
    field |= {peer: Contender(name, recipe) for peer, recipe in peers(work).items()}
    for turn in range(ROUNDS if work.lanes > 1 else 3):  # interleaved, so that a noisy moment hits all alike
        leader = max(c.median("rate") for peer, c in field.items() if not peer.startswith("gpucg"))
        for peer, contender in field.items():
            if (
                not turn
                or peer.startswith("gpucg")
                or contender.median("seconds") < 2
                or contender.median("rate") > 0.7 * leader
            ):
                contender.run()
    for contender in field.values():
        contender.close()
    return field


def ratios(names: Sequence[str], charts: Path | None) -> Iterator[Table]:
    headline: list[list[Any]] = []
    for name in names:
        field = race(name)
        rate = {peer: contender.median("rate") for peer, contender in field.items()}
        rows = [
            [peer, c.failure or rate[peer], 100 * c.median("solved"), c.compile_seconds or 0.0]
            for peer, c in field.items()
        ]
        yield Table(name, ["contender", "verified solves/s", "% verified", "compile, s"], rows)
        best = max((peer for peer in field if not peer.startswith("gpucg")), key=rate.__getitem__)
        over_scipy = rate["gpucg, numpy"] / rate["SciPy CG"] if "gpucg, numpy" in rate else "-"
        ratio = rate["gpucg"] / rate[best] if rate[best] else "no peer solved it"
        headline.append(
            [
                name,
                rate["gpucg"],
                best,
                rate[best],
                ratio,
                WORKLOADS[name].target or "-",
                rate["gpucg, 2 threads"] / rate["gpucg"],
                over_scipy,
            ]
        )
    yield Table(
        "Ratios",
        ["workload", "gpucg", "fastest peer", "its rate", "ratio", "target", "2 threads / 1", "numpy / SciPy CG"],
        headline,
    )
    if charts:
        _draw([row for row in headline if row[3]], charts / "ratios.png")


def _draw(headline: list[list[Any]], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 3.1), layout="constrained")
    panel = figure.subplots()
    bars = panel.barh([row[0] for row in headline], [row[4] for row in headline], color="#0072B2")
    panel.bar_label(bars, [f"{row[4]:.0f}× {row[2].partition(',')[0]}" for row in headline], padding=4)
    panel.invert_yaxis()
    panel.set(xlabel="verified solves per second on one CPU core, as a multiple of the fastest peer")
    panel.set_xlim(0, 1.4 * max(row[4] for row in headline))
    panel.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=130)
