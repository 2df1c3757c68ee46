"""Run the four schemes on three PyLops operators, and plot their errors against time.

An image is projected onto the images that have no high frequencies, vanish at a few dead pixels,
and vanish at the nodes of a coarse grid after smoothing. No matrix is formed. The errors are
measured from SciPy's LSQR on the stacked operators.
"""

import argparse
import sys
import time

import numpy as np
import pylops
from matplotlib.figure import Figure
from scipy.sparse.linalg import lsqr

import hilbert as hb

METHODS = "auto", "ryu", "malitsky-tam", "campoy", "pocs"


def operators(n: int, rng: np.random.Generator) -> list[pylops.LinearOperator]:
    """Return the three operators on n×n images, whose kernels are the sets."""
    i, j = np.indices((n, n)).reshape(2, -1)

    def pick(mask):
        return pylops.Restriction(n * n, np.flatnonzero(mask))

    spectrum = pylops.signalprocessing.DCT((n, n))
    smooth = pylops.Identity(n * n) + 0.2 * pylops.Laplacian((n, n))
    return [
        pick(np.hypot(i, j) > 0.9 * n) @ spectrum,
        pick(rng.random(n * n) < 0.01),
        pick((i % 8 == 4) & (j % 8 == 4)) @ smooth,
    ]


def trace(x0, sets, method, exact):
    """Return the result, and the seconds and true error of every fifth iterate."""
    points, start = [], time.perf_counter()

    def record(state):
        if state.iteration % 5 == 0:
            points.append((time.perf_counter() - start, np.linalg.norm(state.x - exact)))

    result = hb.project(x0, sets, method=method, callback=record)
    points.append((time.perf_counter() - start, np.linalg.norm(result.x - exact)))
    return result, np.array(points) / [1, np.linalg.norm(x0)]


def main() -> None:
    """Run the example."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("-n", type=int, default=512, help="pixels along each side")
    parser.add_argument("--output", default="matrix_free.png")
    arguments = parser.parse_args()
    n, rng = arguments.n, np.random.default_rng(0)
    if n < 16:
        parser.error("-n must be at least 16")

    maps, x0 = operators(n, rng), rng.standard_normal((n, n))
    stacked = pylops.VStack(maps)
    exact = x0 - lsqr(stacked, stacked @ x0.ravel(), atol=0, btol=1e-13)[0].reshape(n, n)

    figure, worst = Figure(figsize=(6, 3.8), layout="constrained"), 0.0
    axes = figure.subplots()
    print(f"{x0.size:,} unknowns\n{'route':<22}{'iterations':>11}{'seconds':>9}{'error':>8}")
    for method in METHODS:
        result, points = trace(x0, [hb.Kernel(A) for A in maps], method, exact)
        seconds, error = points[-1]
        print(f"{result.method:<22}{result.iterations:>11}{seconds:>9.1f}{error:>8.0e}")
        axes.semilogy(*points.T, label=method)
        worst = max(worst, error)
    axes.set(xlabel="seconds", ylabel="‖x − x*‖ / ‖x₀‖")
    axes.legend()
    figure.savefig(arguments.output, dpi=90)
    print(f"saved {arguments.output}")
    if worst > 1e-6:
        sys.exit("a scheme has missed the answer of LSQR")


if __name__ == "__main__":
    main()
