"""The one rule by which every paper's claims are judged."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..objectives.catalogue import problem
from .study import Study

HOLDS, TOO_CLOSE, FAILS = "holds", "too close to call", "does not hold"
CLEAR = 2  # a margin counts once it is this many times its noise

# For each claim, the comparisons that it needs, each with its margin from one start. Above zero favours the claim.
Margins = dict[str, dict[str, float]]


class Finding(NamedTuple):
    """One comparison over all starts."""

    measure: str
    margin: float  # the mean
    noise: float  # the standard deviation. Not that of the mean: a paper reports one start, not an average
    own: float  # the margin from the paper's own start

    @property
    def clearance(self) -> float:
        """The margin in units of its noise; zero if there was nothing to compare."""
        if math.isnan(self.margin) or self.margin == 0:
            return 0
        return self.margin / self.noise if self.noise else math.copysign(math.inf, self.margin)

    @property
    def verdict(self) -> str:
        return HOLDS if self.clearance > CLEAR else FAILS if self.clearance < -CLEAR else TOO_CLOSE

    def __str__(self) -> str:
        if math.isnan(self.margin):
            return f"No margin in {self.measure}: from some start, no case was solved by all"
        return f"Margin {self.margin:+.1f}, noise {self.noise:.1f} (own start {self.own:+.1f}): {self.measure}"


class Claim(NamedTuple):
    text: str
    overall: Finding
    certain: Finding  # without the problems whose reading is uncertain

    @property
    def holds(self) -> bool:
        return self.overall.verdict == HOLDS

    def __str__(self) -> str:
        return (
            f"{self.overall.verdict.upper()}: {self.text}.\n    {self.overall}.\n"
            f"  Without the uncertain problems: {self.certain.verdict.upper()}.\n    {self.certain}."
        )


def weakest(by_start: Sequence[Mapping[str, float]]) -> Finding:
    """A claim needs all its comparisons, so the weakest gives the verdict. The first start is the paper's."""
    margins = {measure: np.array([found[measure] for found in by_start]) for measure in by_start[0]}
    findings = [Finding(measure, float(m.mean()), float(m.std(ddof=1)), float(m[0])) for measure, m in margins.items()]
    return min(findings, key=lambda finding: (finding.clearance, finding.margin))


def uncertain(study: Study) -> list[str]:
    return [name for name in dict.fromkeys(study.problems) if "Uncertain" in problem(name).note]


def judge(study: Study, margins: Callable[[Study], Margins]) -> list[Claim]:
    """Repeat a paper's whole reckoning from each start, on all problems and on the certain ones."""

    def findings(cases: Study) -> dict[str, Finding]:
        by_start = [margins(cases.part(starts=slice(k, k + 1))) for k in range(cases.status.shape[2])]
        return {text: weakest([found[text] for found in by_start]) for text in by_start[0]}

    certain = findings(study.part(~np.isin(study.problems, uncertain(study))))
    return [Claim(text, finding, certain[text]) for text, finding in findings(study).items()]
