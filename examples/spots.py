"""Locate many dim spots to a fraction of a pixel, and check the reported errors against the real scatter."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import gpucg

SIDE = 9
PIXELS = tuple(np.indices((SIDE, SIDE)).reshape(2, -1) - SIDE // 2)  # each pixel's y and x, from the centre


def spot(pixels: tuple[np.ndarray, ...], x: float, y: float, photons: float, width: float, floor: float) -> np.ndarray:
    """The expected count in each pixel, written as for SciPy's curve_fit."""
    distance2 = (pixels[1] - x) ** 2 + (pixels[0] - y) ** 2
    return photons / (2 * np.pi * width**2) * np.exp(-distance2 / (2 * width**2)) + floor


def main(spots: int = 100_000, picture: str | Path = "spots.png") -> tuple[gpucg.Fit, np.ndarray]:
    rng = np.random.default_rng(0)
    truth = rng.uniform([-1, -1, 0, 1.1, 1], [1, 1, 0, 1.4, 3], (spots, 5))  # a row of parameters for each spot
    truth[:, 2] = rng.choice([100, 200, 400, 800, 1600, 3200], spots)
    counts = rng.poisson(spot(PIXELS, *truth.T[..., None]))  # shape (spots, 81)

    # One call fits them all. A guess is one number for every spot, or an array with a number for each.
    guess = {"x": 0, "y": 0, "photons": counts.sum(axis=1), "width": 1.5, "floor": 1}
    fit = gpucg.fit(spot, PIXELS, counts, guess, loss="poisson")

    miss, error = fit.params["x"] - truth[:, 0], fit.stderr[:, 0]
    print(f"{fit.success.sum():,} of {spots:,} fits converged.")
    print(f"The true x is within 1.96 reported errors in {np.mean(abs(miss) < 1.96 * error):.1%}; the ideal is 95%.")
    print("photons  real scatter  reported error  (of x, in pixels)")
    table = []
    for photons in np.unique(truth[:, 2]):
        these = fit.success & (truth[:, 2] == photons)
        table.append((photons, np.sqrt(np.mean(miss[these] ** 2)), np.sqrt(np.mean(error[these] ** 2))))
        print("{:7.0f}  {:12.4f}  {:14.4f}".format(*table[-1]))

    draw(counts, fit, truth, np.array(table), picture)
    return fit, truth


def draw(counts: np.ndarray, fit: gpucg.Fit, truth: np.ndarray, table: np.ndarray, picture: str | Path) -> None:
    figure, (left, middle, right) = plt.subplots(1, 3, figsize=(12, 3.8), layout="constrained")
    dim = np.flatnonzero(truth[:, 2] == 200)[:40]
    image = left.imshow(counts[dim[0]].reshape(SIDE, SIDE), "gray", origin="lower", extent=[-SIDE / 2, SIDE / 2] * 2)
    left.plot(*truth[dim[0], :2], "o", color="#D55E00", markersize=13, fillstyle="none", mew=2, label="true")
    left.plot(*fit.x[dim[0], :2], "+", color="#0072B2", markersize=10, mew=2, label="fitted")
    left.set(title="One spot of 200 photons", xlabel="x / pixels", ylabel="y / pixels")
    figure.colorbar(image, label="counts", location="left")

    middle.axline((0, 0), slope=1, color="#D55E00", label="fitted = true")
    middle.errorbar(truth[dim, 0], fit.x[dim, 0], fit.stderr[dim, 0], fmt=".", color="#0072B2", label="fit ± error")
    middle.set(title=f"{len(dim)} such spots", xlabel="true x / pixels", ylabel="fitted x / pixels")

    right.loglog(table[:, 0], table[:, 1], "o", color="#D55E00", label="real scatter")
    right.loglog(table[:, 0], table[:, 2], color="#0072B2", label="reported error")
    right.set(title=f"All {len(truth):,} spots", xlabel="photons", ylabel="root-mean-square error of x / pixels")
    right.set_xticks(table[:, 0], [f"{photons:.0f}" for photons in table[:, 0]])
    right.set_yticks([0.02, 0.05, 0.1, 0.2], ["0.02", "0.05", "0.1", "0.2"])
    right.minorticks_off()
    for axes in left, middle, right:
        axes.legend()
    figure.savefig(picture)
    plt.close(figure)


if __name__ == "__main__":
    main()
