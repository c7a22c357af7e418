"""Seeded random objectives on arrays of several dimensions. All work on complex numbers too."""

import math

import numpy as np
import scipy.sparse

import gpucg

LENGTHS = [1, 2, 3, 3, 5, 7, 17, 19, 23, 36]
LARGEST = 1500


def random_shape(random, largest=LARGEST):
    while math.prod(shape := tuple(map(int, random.choice(LENGTHS, random.integers(1, 4))))) > largest:
        pass
    return shape


def some_axis(random, shape):
    return int(random.integers(len(shape)))


def along(axis, key):
    return (slice(None),) * axis + (key,)


def random_slices(random, shape):
    def one(length):
        low, high = random.integers(min(3, (length + 1) // 2), size=2)
        return slice(int(low), int(length - high), int(random.choice([1, 1, 1, 2, 3])))

    return tuple(map(one, shape))


def smooth(random, shape):
    functions = [np.sin, np.tanh, np.square, lambda a: np.sqrt(1 + a * a), lambda a: 1 / (2 + a * a), np.negative]
    return functions[random.integers(len(functions))]


def sliced(random, shape):
    key, axis = random_slices(random, shape), some_axis(random, shape)
    return (lambda a: np.flip(a, axis)[key]) if random.random() < 0.4 else lambda a: a[key]


def transposed(random, shape):
    order = random.permutation(len(shape))
    return lambda a: a.transpose(order)


def reshaped(random, shape):
    size = math.prod(shape)
    rows = int(random.choice([k for k in range(1, size + 1) if size % k == 0]))
    return (lambda a: a.reshape(rows, -1)) if random.random() < 0.7 else np.ravel


def stencil(random, shape):
    axes, mode = range(len(shape)), str(random.choice(["constant", "edge", "wrap", "reflect", "symmetric"]))
    reach = int(random.choice([1, 1, 2]))

    def apply(a):
        wide, middle = np.pad(a, reach, mode), [slice(reach, reach + length) for length in shape]
        shifts = [(k, by) for k in axes for by in (0, 2 * reach)]
        return a - sum(wide[(*middle[:k], slice(by, by + shape[k]), *middle[k + 1 :])] for k, by in shifts) / len(
            shifts
        )

    return apply


def differenced(random, shape):
    axis = some_axis(random, shape)
    return lambda a: np.diff(a, axis=axis, append=0.3) if shape[axis] < 3 else np.diff(a, axis=axis)


def rolled(random, shape):
    axis, shift = [None, *range(len(shape))][random.integers(len(shape) + 1)], int(random.choice([1, -1, 2, -9]))
    return lambda a: a * np.roll(a, shift, axis)


def reduced(random, shape):
    axes = tuple(k for k in range(len(shape)) if random.random() < 0.5) or (0,)
    how = [np.mean, np.mean, np.max, lambda a, **kept: np.prod(1 + a / 50, **kept)][random.integers(4)]
    if how is np.max:  # no ties
        tilt = random.normal(size=shape)
        return lambda a: np.max(a + tilt, axis=axes, keepdims=True)
    return (lambda a: a * how(a, axis=axes, keepdims=True)) if random.random() < 0.5 else lambda a: how(a, axis=axes)


def gathered(random, shape):
    axis = some_axis(random, shape)
    rows = random.integers(-shape[axis], shape[axis], random.choice([1, 4, 21, 90]))
    rows[random.random(len(rows)) < 0.3] = 0
    rows = np.sort(rows % shape[axis]) if random.random() < 0.3 else rows
    others = random.permutation(rows)
    return lambda a: a[along(axis, rows)] * np.cos(a[along(axis, others)])


def scattered(random, shape):
    size = int(random.choice([1, 6, 40]))
    rows = random.integers(size, size=shape[0])

    def apply(a):
        sums = np.zeros_like(a, shape=(size + 2, *shape[1:]))
        np.add.at(sums, rows, a)
        np.add.at(sums[1:], rows[::-1], np.sin(a[0]))
        return sums / shape[0]

    return apply


def masked(random, shape):
    mask = random.random(shape) < 0.6
    mask.flat[0] = True
    return [lambda a: a[mask], lambda a: np.where(mask, a, 0), lambda a: np.where(a.real > 0.123, a, a * a)][
        random.integers(3)
    ]


def joined(random, shape):
    axis, join = some_axis(random, shape), [np.concatenate, np.stack][random.integers(2)]
    return lambda a: join([a, np.ones(shape), a * a], axis)


def assigned(random, shape):
    key = random_slices(random, shape) if random.random() < 0.7 else random.permutation(shape[0])[: shape[0] // 2]

    def apply(a):
        b = a.copy()
        b[key] = np.sin(a[::-1][key])
        b[..., 0] += 1
        return b

    return apply


def accumulated(random, shape):
    axis = some_axis(random, shape)
    return lambda a: np.cumsum(a, axis) / shape[axis]


def contracted(random, shape):
    matrix = random.normal(size=(shape[-1], random.choice(LENGTHS))) / shape[-1]
    axis, letters = some_axis(random, shape), "abcdef"[: len(shape)]
    other = random.normal(size=(random.choice(LENGTHS), shape[axis])) / shape[axis]
    return [
        lambda a: a @ matrix,
        lambda a: np.tensordot(other, a, (1, axis)),
        lambda a: np.einsum(f"{letters},{letters[:-1]}z->z{letters[-1]}", a, np.sin(a)) * shape[-1] / a.size,
        lambda a: np.cos(a) @ a.reshape(-1, shape[-1])[0],
    ][random.integers(4)]


def sparse(random, shape):
    dense = random.normal(size=(random.choice([3, 20, 41]), shape[0]))
    dense *= (random.random(dense.shape) < 0.3) * (random.random((len(dense), 1)) < 0.7)  # with empty rows
    kinds = [scipy.sparse.csr_array, scipy.sparse.csc_matrix, scipy.sparse.coo_array]
    matrix = kinds[random.integers(3)](dense / 3)
    if random.random() < 0.5:
        return lambda a: a.reshape(shape[0], -1).T @ matrix.T
    return lambda a: matrix @ (a if a.ndim == 1 else a.reshape(shape[0], -1))


def paired(random, shape):
    i, j = np.triu_indices(shape[0], 1)
    style, charges = random.integers(4), random.normal(size=shape[0])

    def apply(a):
        p = a.reshape(shape[0], -1)[:, :3]
        gaps = p[:, None] - p[None]
        terms = np.outer(charges, charges) / (1 + np.sum(gaps**2, axis=-1))
        if style == 3:  # not symmetric
            return a * np.mean(terms * gaps[..., 0] ** 3 * charges)
        return [lambda: a * np.mean(terms), lambda: np.append(terms[i, j], 1), lambda: a * np.mean(np.triu(terms))][
            style
        ]()

    return apply


def looped(random, shape):
    count, style = min(shape[0], 20), random.integers(4)
    weights = random.normal(size=shape[0])

    def term(a, k):
        if style == 0:
            return np.sum(np.sin(a[k:] - a[k]) ** 2) / a.size
        if style == 1:
            return weights[k] * np.mean(np.cos(a[: k + 1].T * weights[: k + 1]).sum(axis=0) * a.mean())
        if style == 2:
            return np.sum(np.stack([a[k].mean(), np.tanh(a[-k].sum()), 1.5]) ** 2) * a[k // 2].mean()
        return np.sum(np.where(weights[k:] > 0, np.tanh(a.T[..., k:]), k)) / a.size

    if random.random() < 0.5:
        return lambda a: np.stack([term(a, k) * a[k].ravel()[:2] for k in range(count)])
    return lambda a: a * sum(term(a, k) for k in range(count)) / count


def scanned(random, shape):
    nested = random.random() < 0.3

    def apply(a):
        rate = np.tanh(a.mean())

        def step(carry, row):
            state, count = carry
            if nested:
                state, _ = gpucg.scan(lambda z, _: (np.sin(z + rate * row), None), state, length=2)
            state = np.sin(0.5 * state + row + rate * np.mean(state * a[0]))
            return (state, count + np.mean(state)), state * count

        (last, count), ys = gpucg.scan(step, (a[-1], 0.5), a)
        return ys / len(a) + last * count / len(a)

    return apply


MOVES = [smooth, smooth, sliced, transposed, reshaped, stencil, differenced, rolled, reduced, gathered, masked]
MOVES += [scattered, joined, assigned, accumulated, contracted, sparse, paired, looped, scanned]


def random_program(seed, terms=2, depth=3, largest=400):
    """An objective, and a point at which to try it."""
    random = np.random.default_rng(seed)
    shape, extra = random_shape(random, largest), int(random.choice([0, 0, 1, 5]))
    x = random.uniform(-1, 1, extra + math.prod(shape))
    values, steps = [x[extra:].reshape(shape)], []
    for _ in range(terms):
        source = int(random.integers(len(values)))
        for _ in range(depth):
            while True:
                move = MOVES[random.integers(len(MOVES))](random, values[source].shape)
                found = np.atleast_1d(move(values[source]))
                if found.size <= LARGEST and found.ndim <= 4:
                    break
            values.append(found)
            steps.append((move, source))
            source = len(values) - 1
    weights = [random.normal(size=value.shape) for value in values[depth::depth]]

    def fun(x):
        arrays = [x[extra:].reshape(shape) * (1 + np.sum(x[:extra]) / 9)]
        for move, source in steps:
            arrays.append(np.atleast_1d(move(arrays[source])))
        return sum(np.sum(np.sin(array) * weight) for array, weight in zip(arrays[depth::depth], weights, strict=True))

    return fun, x
