"""Maximise a likelihood with a bound, for many data sets at once.

Each data set is twelve measurements of one quantity, with known errors. They may also scatter by an unknown extra
variance, as in a random-effects meta-analysis. A variance cannot be negative, so its best estimate is often exactly 0.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import gpucg

ERRORS = np.linspace(0.7, 1.3, 12)
EXTRAS = np.array([0, 0.25, 0.5, 1, 1.5, 2, 3])  # the true extra variances to try


def negative_log_likelihood(p: np.ndarray, errors: np.ndarray, y: np.ndarray) -> float:
    """For one data set, less a constant."""
    mean, extra = p
    variance = errors**2 + extra
    return np.sum(np.log(variance) + (y - mean) ** 2 / variance) / 2


def main(repeats: int = 20_000, picture: str | Path = "likelihood.png") -> tuple[gpucg.Result, np.ndarray]:
    truth = np.repeat(EXTRAS, repeats)
    ys = np.random.default_rng(0).normal(5, np.sqrt(ERRORS**2 + truth[:, None]))  # a row for each data set

    # Every solve gets all of `args`, and its own row of `data`. The mean is free, and the extra variance is at least 0.
    starts = np.column_stack([ys.mean(axis=1), ys.var(axis=1)])
    bounds = [(None, None), (0, None)]
    result = gpucg.minimize(negative_log_likelihood, starts, args=(ERRORS,), data=(ys,), bounds=bounds)

    on_bound = (result.x[:, 1] == 0).reshape(len(EXTRAS), repeats).mean(axis=1)  # exactly 0: no tolerance is needed
    print(f"{result.success.sum():,} of {len(ys):,} solves converged.")
    print("true extra variance  estimates on the bound")
    for extra, share in zip(EXTRAS, on_bound, strict=True):
        print(f"{extra:19.2f}  {share:22.1%}")

    draw(result, ys, on_bound, picture)
    return result, ys


def draw(result: gpucg.Result, ys: np.ndarray, on_bound: np.ndarray, picture: str | Path) -> None:
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    extras = np.linspace(-0.4, 3, 300)
    weights = 1 / (ERRORS**2 + extras[:, None])
    lanes = np.argmax(result.x[:, 1] == 0), np.argmax(result.x[:, 1] > 0.5)  # one on the bound, and one well inside
    for lane, colour in zip(lanes, ["#D55E00", "#0072B2"], strict=True):
        means = weights @ ys[lane] / weights.sum(axis=1)  # the best mean for each extra variance
        curve = [negative_log_likelihood(p, ERRORS, ys[lane]) for p in np.column_stack([means, extras])]
        left.plot(extras, -np.array(curve), color=colour)
        left.plot(result.x[lane, 1], -result.fun[lane], "o", color=colour, label=f"estimate {result.x[lane, 1]:.3g}")
    left.axvspan(extras[0], 0, color="0.9", label="out of bounds")
    left.set(title="Two of the data sets", xlabel="extra variance", ylabel="log-likelihood, at the best mean")
    left.set(xlim=extras[[0, -1]], ylim=(-result.fun[lanes[1]] - 4, None))
    left.legend()

    right.plot(EXTRAS, 100 * on_bound, "o-", color="#D55E00")
    right.set(title=f"All {len(ys):,} data sets", xlabel="true extra variance", ylabel="estimates on the bound / %")
    right.set_ylim(bottom=0)
    figure.savefig(picture)
    plt.close(figure)


if __name__ == "__main__":
    main()
