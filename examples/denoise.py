"""Take the noise out of a picture and keep its edges: one large problem, with a variable for each pixel."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import gpucg


def objective(x: np.ndarray, noisy: np.ndarray, weight: float = 0.15, smoothing: float = 0.01) -> float:
    """The distance from the data, plus the total variation. Smoothing rounds the kink where the picture is flat."""
    u = x.reshape(noisy.shape)  # the variables are always a vector
    padded = np.pad(u, (0, 1), mode="edge")
    down, across = padded[1:, :-1] - u, padded[:-1, 1:] - u
    return np.sum((u - noisy) ** 2) / 2 + weight * np.sum(np.sqrt(down**2 + across**2 + smoothing**2))


def shapes(side: int) -> np.ndarray:
    """A square and a ring on a gentle slope."""
    y, x = np.mgrid[0 : 1 : side * 1j, 0 : 1 : side * 1j]
    square = np.maximum(abs(x - 0.25), abs(y - 0.4)) < 0.17
    ring = abs(np.hypot(x - 0.7, y - 0.55) - 0.16) < 0.07
    return np.select([ring, square], [0.9, 0.6], 0.1 + 0.2 * x)


def main(side: int = 128, picture: str | Path = "denoise.png") -> tuple[gpucg.Result, np.ndarray, np.ndarray]:
    clean = shapes(side)
    noisy = clean + np.random.default_rng(0).normal(0, 0.12, clean.shape)

    # "dk" is Dai and Kou's conjugate-gradient rule. It keeps a few vectors, and no matrix.
    result = gpucg.minimize(objective, noisy.ravel(), args=(noisy,), method="dk")
    denoised = result.x.reshape(clean.shape)

    before, after = (np.sqrt(np.mean((image - clean) ** 2)) for image in (noisy, denoised))
    print(f"{clean.size:,} variables, {result.nit} steps, {result.nfev} evaluations. {result.message}")
    print(f"The root-mean-square error went from {before:.4f} to {after:.4f}.")

    draw(clean, noisy, denoised, picture)
    return result, noisy, clean


def draw(clean: np.ndarray, noisy: np.ndarray, denoised: np.ndarray, picture: str | Path) -> None:
    figure, (left, middle, right) = plt.subplots(1, 3, figsize=(10.5, 3.4), layout="constrained")
    row = len(clean) // 2
    for axes, image, title in (left, noisy, "Noisy"), (middle, denoised, "Denoised"):
        axes.imshow(image, "gray", vmin=0, vmax=1, interpolation="nearest")
        axes.axhline(row, color="#E69F00", linestyle=":")
        axes.set(title=title, xlabel="column", ylabel="row")

    right.plot(noisy[row], ".", color="0.7", markersize=3, label="noisy")
    right.plot(clean[row], color="#E69F00", linewidth=3, label="true")
    right.plot(denoised[row], color="#0072B2", label="denoised")
    right.set(title="Along the dotted row", xlabel="column", ylabel="brightness", ylim=(-0.25, 1.5))
    right.legend(loc="upper center", ncols=3, columnspacing=0.8, handlelength=1, handletextpad=0.4)
    figure.savefig(picture)
    plt.close(figure)


if __name__ == "__main__":
    main()
