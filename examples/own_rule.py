"""Write a conjugate-gradient rule of your own, and compare it with built-in rules on standard problems."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np

import gpucg

PROBLEMS = ("ext-rosenbrock", "ext-wood", "ext-powell", "tridia", "engval1", "raydan1")  # see `gpucg problems`
RIVALS = ("fr", "pr+", "dk")  # see `gpucg methods`


@gpucg.rule(limits={"t": (0, 1)})
def mine(p: Any, t: float = 0.5) -> float:
    """β for the next direction, −g + β·d: Hestenes and Stiefel's at t = 0, Dai and Yuan's at t = 1, never below 0.

    `p` holds inner products of the gradient g, its change y and the last direction d. So `p.yg` is y·g.
    """
    return np.maximum(0, ((1 - t) * p.yg + t * p.gg) / p.dy)


def main(
    problems: Sequence[str] = PROBLEMS,
    sizes: Sequence[int] = (100, 1000),
    starts: int = 10,
    picture: str | Path = "own_rule.png",
) -> gpucg.Study:
    # With a gtol, every method stops by the same plain test of the gradient. Each keeps its own default restart.
    study = gpucg.bench([mine, *RIVALS], problems, sizes, starts=starts, seed=0, gtol=1e-6)

    cost = study.cost("evaluations")  # shape (runs, methods), and infinite where a run failed
    solved = np.isfinite(cost)
    print(f"method  solved of {len(cost)}  evaluations in the runs that all solved")
    for k, method in enumerate(study.methods):
        print(f"{method:6}  {solved[:, k].sum():13}  {cost[solved.all(axis=1), k].sum():11,.0f}")
    for rival in RIVALS:
        print(f"mine against {rival}: {study.duel('mine', rival, 'evaluations')}")

    draw(study, picture)
    return study


def draw(study: gpucg.Study, picture: str | Path) -> None:
    """Performance profiles: the share of runs that a method solved within a factor of the least cost. High is good."""
    figure, panels = plt.subplots(1, 2, figsize=(10, 4), sharey=True, layout="constrained")
    styles = [("#D55E00", "-"), ("#009E73", ":"), ("#0072B2", "--"), ("black", "-.")]
    for axes, measure in zip(panels, ["evaluations", "iterations"], strict=True):
        factors, shares = study.profile(measure)
        for method, share, (colour, dashes) in zip(study.methods, shares.T, styles, strict=True):
            axes.step(factors, 100 * share, where="post", color=colour, linestyle=dashes, label=method)
        axes.set(title=f"Performance profile by {measure}", xlabel=f"τ, a multiple of the fewest {measure}")
    panels[0].set(ylabel="runs solved within τ / %", ylim=(0, 102))
    panels[0].legend(loc="lower right")
    figure.savefig(picture)
    plt.close(figure)


if __name__ == "__main__":
    main()
