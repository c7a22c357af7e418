"""Find the shapes that 13 Lennard-Jones atoms can settle into, by minimising their energy from many starts."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy.spatial import ConvexHull

import gpucg

ATOMS = 13
FIRST, SECOND = np.triu_indices(ATOMS, 1)  # every pair of atoms, once


def energy(x: np.ndarray) -> float:
    """The energy of one cluster, in plain NumPy. gpucg derives the gradient and runs it for every start."""
    atoms = x.reshape(ATOMS, 3)
    inverse6 = np.sum((atoms[FIRST] - atoms[SECOND]) ** 2, axis=1) ** -3
    return 4 * np.sum(inverse6**2 - inverse6)


def main(starts: int = 20_000, picture: str | Path = "cluster.png") -> gpucg.Sweep:
    # The box is only where the starts are drawn. Moved, turned and renumbered copies count as one minimum.
    sweep = gpucg.multistart(energy, n=3 * ATOMS, box=(-1, 1), starts=starts, seed=0)

    minima = sweep.minima  # the lowest comes first
    print(f"{starts:,} starts found {len(minima):,} distinct minima. The lowest known energy is -44.326801.")
    print("    energy  starts")
    for value, count in zip(minima.fun[:5], minima.count[:5], strict=True):
        print(f"{value:10.6f}  {count:6}")
    print(f"One more start would find a new minimum with a chance of about {sweep.unseen:.1%}.")

    draw(sweep, picture)
    return sweep


def draw(sweep: gpucg.Sweep, picture: str | Path) -> None:
    minima, figure = sweep.minima, plt.figure(figsize=(10, 4.2), layout="constrained")
    left = figure.add_subplot(1, 2, 1, title=f"{len(minima):,} distinct minima", yscale="log")
    left.scatter(minima.fun[1:], minima.count[1:], s=12, color="#0072B2", alpha=0.5, linewidths=0, label="the others")
    left.scatter(minima.fun[0], minima.count[0], s=140, color="#D55E00", marker="*", label="the lowest")
    left.set(xlabel="energy / ε", ylabel="starts that ended there")
    left.legend(reverse=True)

    atoms = minima.x[0].reshape(ATOMS, 3)
    atoms = atoms - atoms.mean(axis=0)
    right = figure.add_subplot(1, 2, 2, projection="3d", title=f"The lowest: energy {minima.fun[0]:.6f} ε")
    right.computed_zorder = False  # draw the atoms over the faces
    faces = ConvexHull(atoms).simplices
    right.plot_trisurf(*atoms.T, triangles=faces, color="#56B4E9", edgecolor="0.3", alpha=0.6, shade=False)
    right.scatter(*atoms.T, s=200, color="#D55E00", edgecolors="white")
    right.view_init(elev=15, azim=-40)
    right.set(xlabel="x / σ", ylabel="y / σ", zlabel="z / σ", xticks=[-1, 0, 1], yticks=[-1, 0, 1], zticks=[-1, 0, 1])
    right.set_box_aspect((1, 1, 1))
    right.grid(False)
    figure.savefig(picture)
    plt.close(figure)


if __name__ == "__main__":
    main()
