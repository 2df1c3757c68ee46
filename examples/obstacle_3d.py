"""Solve an obstacle problem in a cube, with one multigrid cycle of pyamg and no factor.

Minimise ½∫|∇u|² on [−1, 1]³ with u ≥ ψ = 0.5 − 2r². The boundary values are those of a known
solution, which touches ψ up to the radius A and is harmonic beyond. The result must be as near to
it as the grid allows.

    python examples/obstacle_3d.py           # 103,823 unknowns
    python examples/obstacle_3d.py -n 101    # a million
"""

import argparse
import time

import numpy as np
import pyamg
import scipy.sparse as sp
from matplotlib.figure import Figure

import hilbert as hb

A = 0.45


def true_solution(r: np.ndarray) -> np.ndarray:
    """Return the radial solution, whose value and slope meet those of ψ at r = A."""
    return np.where(r <= A, 0.5 - 2 * r**2, 4 * A**3 / np.maximum(r, A) + 0.5 - 6 * A**2)


def discretise(cells: int) -> tuple[sp.csr_matrix, np.ndarray, np.ndarray]:
    """Return the seven-point Laplacian, the load from the boundary values, and r at each node."""
    ticks = np.linspace(-1, 1, cells + 1)
    r = np.linalg.norm(np.meshgrid(ticks, ticks, ticks, indexing="ij"), axis=0)
    inner = (slice(1, -1),) * 3
    boundary = true_solution(r)
    boundary[inner] = 0
    load = sum(np.roll(boundary, shift, axis) for axis in range(3) for shift in (-1, 1))
    K = pyamg.gallery.poisson((cells - 1,) * 3, format="csr")
    return K, load[inner].ravel(), r[inner].ravel()


def main() -> None:
    """Run the example."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("-n", type=int, default=48, help="cells along each side")
    parser.add_argument("--output", default="obstacle_3d.png")
    arguments = parser.parse_args()
    if arguments.n < 8:
        parser.error("-n must be at least 8")

    K, load, r = discretise(arguments.n)
    obstacle = 0.5 - 2 * r**2

    start = time.perf_counter()
    cycle = pyamg.smoothed_aggregation_solver(K).aspreconditioner()
    energy = hb.Quadratic(K, -load, preconditioner=cycle)
    result = hb.find_zero([energy, hb.Box(obstacle)], np.zeros(r.size))
    seconds = time.perf_counter() - start

    distance = np.abs(result.x - true_solution(r)).max()
    print(f"{r.size:,} unknowns in {seconds:.1f} s: {result}")
    print(f"largest distance from the true solution: {distance:.1e}")

    figure = Figure(figsize=(9, 3.8), layout="constrained")
    cut, side = figure.subplots(1, 2)
    middle = np.arange(r.size).reshape((arguments.n - 1,) * 3)[arguments.n // 2 - 1]
    figure.colorbar(cut.imshow(result.x[middle], extent=(-1, 1, -1, 1)))
    cut.contour((result.x - obstacle)[middle], [1e-6], colors="red", extent=(-1, 1, -1, 1))
    cut.set(title="the middle plane and the edge of contact")
    radii = np.linspace(0, r[middle].max())
    side.plot(r[middle].ravel(), result.x[middle].ravel(), ".", color="C1", label="computed")
    side.plot(radii, true_solution(radii), "k", linewidth=1, label="true")
    side.fill_between(radii, 0.5 - 2 * radii**2, -0.6, color="0.85", label="obstacle")
    side.set(xlabel="r", ylim=(-0.6, 0.55))
    side.legend()
    figure.savefig(arguments.output, dpi=90)
    print(f"saved {arguments.output}")
    if not distance < 2 * (2 / arguments.n) ** 2:  # the differences are of second order
        raise SystemExit("the result is further from the true solution than the grid explains")


if __name__ == "__main__":
    main()
