"""Repair a correlation matrix while keeping the entries that are trusted.

The answer is the projection onto the positive semidefinite matrices with a unit diagonal and a
fixed leading block. Dykstra's alternating projections, in NumPy, check it.
"""

import argparse

import numpy as np
from matplotlib.figure import Figure

import hilbert as hb


def by_dykstra(measured: np.ndarray, fixed: np.ndarray) -> np.ndarray:
    """Alternate between the two sets; only the cone needs Dykstra's correction."""
    X, correction = measured, 0.0
    for _ in range(200):
        values, vectors = np.linalg.eigh(X - correction)
        positive = (vectors * values.clip(0)) @ vectors.T
        X, correction = np.where(fixed, measured, positive), positive - (X - correction)
    return X


def main() -> None:
    """Run the example."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--output", default="nearest_correlation.png")
    arguments = parser.parse_args()

    n, trusted, rng = 100, 10, np.random.default_rng(0)
    true = np.corrcoef(
        rng.standard_normal((n, 5)) @ rng.standard_normal((5, 400))
        + 2 * rng.standard_normal((n, 400))
    )
    fixed = np.eye(n, dtype=bool)
    fixed[:trusted, :trusted] = True
    noise = 0.15 * rng.standard_normal((n, n))
    measured = np.where(fixed, true, true + (noise + noise.T) / 2)

    entries = hb.Box(np.where(fixed, measured, -np.inf), np.where(fixed, measured, np.inf))
    result = hb.project(measured, [hb.PSDCone(), entries])

    print(result)
    figure = Figure(figsize=(6, 3.4), layout="constrained")
    axes = figure.subplots()
    for name, matrix in [("measured", measured), ("repaired", result.x)]:
        eigenvalues = np.linalg.eigvalsh(matrix)
        print(
            f"{name}: least eigenvalue {eigenvalues[0]:+.1e}, "
            f"fixed entries off by {np.abs(matrix - true)[fixed].max():.1e}, "
            f"distance from the truth {np.linalg.norm(matrix - true):.2f}"
        )
        axes.plot(eigenvalues[:-5], ".", label=name)
    difference = np.abs(result.x - by_dykstra(measured, fixed)).max()
    print(f"largest difference from Dykstra's method: {difference:.1e}")

    axes.axhline(0, color="k", linewidth=0.5)
    axes.set(title="eigenvalues, without the five largest")
    axes.legend()
    figure.savefig(arguments.output, dpi=90)
    print(f"saved {arguments.output}")
    if not difference < 1e-6:
        raise SystemExit("the result differs from Dykstra's")


if __name__ == "__main__":
    main()
