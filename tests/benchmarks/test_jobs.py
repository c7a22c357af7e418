"""The gradients that judge the benchmark's answers are those of its objectives."""

from dataclasses import replace

import numpy as np
import pytest
from benchmarks.gradients import Referee, check_against_differences, check_against_exact, returning
from benchmarks.jobs import JOBS, contractions, graphs, pairs, sparse, stencils
from benchmarks.jobs.classic import as_job
from benchmarks.workloads import WORKLOADS

LARGER_TWINS = ("tv-512", "tv-2048", "mesh-200000", "social-200000")


def build(name):
    if name in WORKLOADS:
        return as_job(replace(WORKLOADS[name], n=min(WORKLOADS[name].n, 200), lanes=2))
    return JOBS[name].build()


@pytest.mark.parametrize("name", [name for name in JOBS if name not in LARGER_TWINS])
def test_gradient_and_residuals_agree_with_the_objective(name):
    job = build(name)
    check_against_differences(job, job.exact or returning(job, job.by_hand))
    if job.residuals:
        at = job.starts[0], *job.row(0)
        assert np.sum(job.residuals(*at) ** 2) == pytest.approx(job.fun(*at), rel=1e-12)


@pytest.mark.parametrize(
    "make, sizes",
    [
        (pairs.lennard_jones, (5, "triu")),
        (pairs.thomson_by_vectors, (5,)),
        (pairs.thomson_by_angles, (5,)),
        (stencils.denoising, (7,)),
        (stencils.isotropic_denoising, (7,)),
        (stencils.deblurring, (7,)),
        (stencils.ginzburg_landau, (5,)),
        (graphs.sensors, (graphs.social, 41)),
        (sparse.word_counts, (30, 11, 3, "scipy")),
        (contractions.network, (3, 7)),
        (contractions.logistic, (30, 7)),
        (contractions.factorisation, (9, 7, 2)),
    ],
)
def test_the_peers_gradient_is_exact_whatever_its_scratch_held(make, sizes):
    job = make(*sizes)
    for scratch in job.scratch:
        scratch.fill(np.nan)
    check_against_exact(job, returning(job, job.by_hand))


def test_a_wrong_gradient_is_caught():
    job = pairs.lennard_jones(5, "triu")
    for check in (check_against_differences, check_against_exact):
        with pytest.raises(AssertionError):
            check(job, lambda x: (job.fun(x), 1.001 * job.exact(x)[1]))


def test_only_stationary_answers_are_verified():
    bottom = 2 ** (1 / 6)
    answers = np.zeros((3, 6))
    answers[:, 0] = bottom, bottom + 1e-6, np.nan
    assert Referee(pairs.lennard_jones(2, "triu")).verified(answers) == 1
