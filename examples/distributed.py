"""Project a vector that is spread over MPI ranks.

The sets: every other smoothed sample is given (a stencil that reaches into the neighbouring
ranks), every seventh value is given, and the mean over all ranks is zero. A second problem has a
box and a ball in place of the stencil. Up to 200,000 unknowns, rank 0 checks both with SciPy.

    mpiexec -n 2 python examples/distributed.py
    OMP_NUM_THREADS=1 mpiexec -n 2 python examples/distributed.py -n 4000000
"""

import argparse
import resource
import sys
import time

import numpy as np
import pylops_mpi
import scipy.sparse as sp
from mpi4py import MPI
from scipy.optimize import brentq
from scipy.sparse.linalg import lsqr

import hilbert as hb

COMM = MPI.COMM_WORLD
GIVEN, BOUND, RMS = 0.25, 0.6, 0.4  # every seventh value, the box, and the ball's radius over √n


class Smoothing(pylops_mpi.MPILinearOperator):
    """(Ax)ᵢ = xᵢ₋₁ + 4xᵢ + xᵢ₊₁ at even i and 0 at odd i, on a ring."""

    def __init__(self, size, indices):
        super().__init__(shape=(size, size), dtype=np.float64)
        self.even = indices % 2 == 0

    def _stencil(self, x):
        after, before = (self.rank + 1) % self.size, (self.rank - 1) % self.size
        y = 4 * x
        y[1:] += x[:-1]
        y[:-1] += x[1:]
        y[0] += COMM.sendrecv(x[-1], dest=after, source=before)
        y[-1] += COMM.sendrecv(x[0], dest=before, source=after)
        return y

    def _matvec(self, x):
        x.local_array[:] = self.even * self._stencil(x.local_array)  # hilbert lends x as scratch
        return x

    def _rmatvec(self, y):
        y.local_array[:] = self._stencil(self.even * y.local_array)
        return y


def start(indices):
    """Return the entries of x₀ at these indices, so that no rank needs the others'."""
    return np.sin(0.01 * indices) + np.sin(indices**2.0 % 97)


def affine_by_scipy(size):
    """Return the first projection, from LSQR on the whole matrix."""
    x0, offsets = start(np.arange(size)), [1 - size, -1, 0, 1, size - 1]
    ring = sp.diags_array([1.0, 1, 4, 1, 1], offsets=offsets, shape=(size, size), format="csr")
    given = sp.eye_array(size, format="csr")[::7]
    A = sp.vstack([ring[::2], given, sp.csr_array(np.full((1, size), size**-0.5))])
    b = np.r_[np.zeros(len(x0[::2])), np.full(len(x0[::7]), GIVEN), 0]
    return x0 - lsqr(A, A @ x0 - b, atol=0, btol=1e-14)[0]


def convex_by_scipy(size):
    """Return the second one: clip(scale·x₀ − shift), with the two numbers from a root finder."""
    x0, free = start(np.arange(size)), np.arange(size) % 7 != 0

    def centred(scale):
        def point(shift):
            return np.where(free, np.clip(scale * x0 - shift, -BOUND, BOUND), GIVEN)

        return point(brentq(lambda shift: point(shift).sum(), -3, 3))

    def excess(scale):
        return np.mean(centred(scale) ** 2) - RMS**2

    return centred(brentq(excess, 0, 1) if excess(1) > 0 else 1)


def draw(signals, path):
    """Save the first 600 entries of x₀ and of its two projections."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 2.6), layout="constrained")
    titles = "x₀", "with the stencil", "with the box and the ball"
    for axes, title, x in zip(figure.subplots(1, 3, sharey=True), titles, signals, strict=True):
        axes.plot(x[:600], ".", markersize=3)
        axes.set(title=title)
    figure.savefig(path, dpi=90)


def main() -> None:
    """Run the example."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("-n", type=int, default=10_001, help="unknowns")
    parser.add_argument("--plot", metavar="PNG", help="save the first entries (needs Matplotlib)")
    arguments = parser.parse_args()
    size = arguments.n
    if size < 2 * COMM.size:
        parser.error("-n must be at least twice the number of ranks")
    indices = np.arange(size * COMM.rank // COMM.size, size * (COMM.rank + 1) // COMM.size)
    x0 = hb.mpi.from_local_parts(start(indices))
    free = indices % 7 != 0
    affine = [
        hb.Kernel(Smoothing(size, indices)),
        hb.Subspace(lambda x: x * free).translate(GIVEN * ~free),
        hb.Subspace(lambda x: x - COMM.allreduce(x.sum()) / size),
    ]

    COMM.barrier()
    begun = time.perf_counter()
    result = hb.project(x0, affine)
    seconds = time.perf_counter() - begun
    peak = COMM.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, MPI.MAX)
    if COMM.rank == 0:
        megabytes = peak / (1e6 if sys.platform == "darwin" else 1e3)
        print(
            f"{size:,} unknowns, {COMM.size} ranks, {seconds:.2f} s, "
            f"{megabytes:.0f} MB a rank: {result}"
        )
    if size > 200_000:
        return

    convex = [*affine[1:], hb.Box(-BOUND, BOUND), hb.Ball(0, RMS * size**0.5)]
    gathered, difference = [result.x.asarray(), hb.project(x0, convex).x.asarray()], 0.0
    if COMM.rank == 0:
        errors = np.subtract(gathered, [affine_by_scipy(size), convex_by_scipy(size)])
        difference = np.linalg.norm(errors) / np.linalg.norm(start(np.arange(size)))
        print(f"relative difference from SciPy: {difference:.1e}")
        if arguments.plot:
            draw([start(np.arange(size)), *gathered], arguments.plot)
    if not COMM.bcast(difference) < 1e-7:
        raise SystemExit("the result differs from SciPy's")


if __name__ == "__main__":
    main()
