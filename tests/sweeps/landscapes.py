"""Objectives whose minima are known in closed form."""

import numpy as np


def cluster(atoms):
    i, j = np.triu_indices(atoms, 1)

    def energy(x):
        inverse = np.sum((x.reshape(atoms, 3)[i] - x.reshape(atoms, 3)[j]) ** 2, axis=1) ** -3
        return 4 * np.sum(inverse * inverse - inverse)

    return energy


def radius2(x):
    return x[0] ** 2 + x[1] ** 2


def wells(x):
    return np.sum((x**2 - 1) ** 2)


def ring(x):
    return (radius2(x) - 1) ** 2


# The function, n, half the box's width, the number of minima, and whether they have flat directions.
LANDSCAPES = {
    "four wells": (wells, 2, 2, 4, False),
    "four wells in a wide box": (wells, 2, 1e6, 4, False),
    "four quartic wells": (lambda x: np.sum((x**2 - 1) ** 4), 2, 2, 4, False),
    "two close wells": (lambda x: 1e6 * (x[0] ** 2 - 1e-6) ** 2, 1, 5, 2, False),
    "a bent quartic valley": (lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 4, 2, 3, 1, False),
    "a ring": (ring, 2, 2, 1, True),
    "a ring and its centre": (lambda x: radius2(x) * ring(x), 2, 1.2, 2, True),
    "two rings of one depth": (lambda x: ring(x) * (radius2(x) - 4) ** 2, 2, 2, 2, True),
    "a ring in each of two wells": (lambda x: ring(x) + wells(x[2:]), 3, 2, 2, True),
    "four wells and an unused variable": (lambda x: wells(x[:2]), 3, 2, 4, True),
    "two slanting lines": (lambda x: ((x[0] + x[1]) ** 2 - 1) ** 2, 2, 2, 2, True),
    "a hyperbola": (lambda x: (x[0] * x[1] - 1) ** 2, 2, 2, 1, True),
}
