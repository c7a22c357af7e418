"""Products with a sparse matrix, on either side. Held out: the compiler must not be tuned on them."""

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from ..further.sparse import _packed
from ..job import Array, Job
from ..sparse import add

SLACK = 0.01  # how far a margin may miss its total, for each unit of its multiplier
PRIOR = 1.0  # the precision of a log rate about zero


def raking(respondents: int, levels: tuple[int, ...]) -> Job:
    """The multipliers that reweight a survey to a census's totals, for each level of each question."""
    random, questions, margins = np.random.default_rng(0), len(levels), sum(levels)
    answers = np.transpose([random.choice(n, respondents, p=random.dirichlet(np.full(n, 3))) for n in levels])
    answers = answers + np.cumsum([0, *levels[:-1]])
    members = csr_array((np.ones(answers.size), (answers.ravel(), np.arange(respondents).repeat(questions))))
    design = random.uniform(0.005, 0.015, respondents)
    totals = members @ (design * np.exp(random.normal(0, 0.15, margins) @ members))

    def fun(multipliers: Array) -> Array:
        weights = design * np.exp(multipliers @ members)
        return weights.sum() - totals @ multipliers + 0.5 * SLACK * np.sum(multipliers**2)

    def exact(multipliers: Array) -> tuple[float, Array]:
        weights = design * np.exp(multipliers[answers].sum(axis=1))
        f = weights.sum() + multipliers @ (SLACK / 2 * multipliers - totals)
        return f, members @ weights - totals + SLACK * multipliers

    chosen = np.ascontiguousarray(answers, np.uint32)  # rows of one length, so their loops unroll

    def by_hand(multipliers: Array, g: Array, factors: Array) -> float:
        f, cells, base = 0.0, chosen, design
        for m in range(margins):  # there are fewer margins than respondents, so take the exponentials here
            factors[m], g[m] = np.exp(multipliers[m]), SLACK * multipliers[m] - totals[m]
            f += multipliers[m] * (SLACK / 2 * multipliers[m] - totals[m])
        for person in range(respondents):
            weight = base[person]
            for q in range(questions):
                weight *= factors[cells[person, q]]
            f += weight
            for q in range(questions):
                g[cells[person, q]] += weight
        return f

    return Job(fun, by_hand, np.zeros((1, margins)), (np.empty(margins),), exact=exact)


def disease_map(districts: int, clinics: int, ages: int) -> Job:
    """Each district's log rate of illness in each age group, from the cases at clinics whose catchments overlap."""
    random = np.random.default_rng(0)
    homes, sites = (random.uniform(0, np.sqrt(districts), (count, 2)) for count in (districts, clinics))
    reach = KDTree(sites).sparse_distance_matrix(KDTree(homes), 2.5, output_type="coo_matrix")
    A = csr_array((np.exp(-reach.data), (reach.row, reach.col)), reach.shape)
    visitors = 0.1  # the cases expected from outside the map
    cases = 1.0 * random.poisson(A @ random.lognormal(0, 0.7, (districts, ages)) + visitors)

    def fun(x: Array) -> Array:
        expected = A @ np.exp(x.reshape(districts, ages)) + visitors
        return np.sum(expected - cases * np.log(expected)) + 0.5 * PRIOR * np.sum(x**2)

    def exact(x: Array) -> tuple[float, Array]:
        rates = np.exp(x).reshape(districts, ages)
        expected = A @ rates + visitors
        f = expected.sum() - np.vdot(cases, np.log(expected)) + PRIOR / 2 * x @ x
        return f, (rates * (A.T @ (1 - cases / expected))).ravel() + PRIOR * x

    catchments = _packed(A)

    def by_hand(x: Array, g: Array, rates: Array, row: Array) -> float:
        (bounds, columns, shares), seen, f = catchments, cases, 0.0
        rate, slope = rates.reshape(districts, ages), g.reshape(districts, ages)
        for k in range(len(x)):
            rates[k], g[k] = np.exp(x[k]), 0.0
        for clinic in range(clinics):  # there and back while the row is in cache
            row[:] = visitors
            for k in range(bounds[clinic], bounds[clinic + 1]):
                district, share = columns[np.uint64(k)], shares[np.uint64(k)]
                for age in range(ages):
                    row[age] += share * rate[district, age]
            for age in range(ages):
                expected, count = row[age], seen[clinic, age]
                f, row[age] = f + expected - count * np.log(expected), 1 - count / expected
            for k in range(bounds[clinic], bounds[clinic + 1]):
                district, share = columns[np.uint64(k)], shares[np.uint64(k)]
                for age in range(ages):
                    slope[district, age] += share * row[age]
        for k in range(len(x)):
            f, g[k] = f + PRIOR / 2 * x[k] * x[k], g[k] * rates[k] + PRIOR * x[k]
        return f

    scratch = np.empty(districts * ages), np.empty(ages)
    return Job(fun, by_hand, np.zeros((1, districts * ages)), scratch, exact=exact)


add("held-raking", raking, 60_000, (40, 90, 150, 300, 600, 1200))
add("held-disease-map", disease_map, 5000, 3000, 4)
