"""Reconstruct an image from a few noisy projections, with total variation, on any number of ranks.

Minimise ½‖Rx − y‖² + weight·‖∇x‖₂,₁ over x ≥ 0. The Radon transform R is known only by its
products. The same list goes to "auto" and to each scheme, and rank 0 checks every result against a
serial Chambolle–Pock loop on stored matrices.

    python examples/tomography.py
    OMP_NUM_THREADS=1 mpiexec -n 2 python examples/tomography.py
    OMP_NUM_THREADS=1 mpiexec -n 2 python examples/tomography.py -n 384 --time
"""

import argparse
import time

import numpy as np
import pylops_mpi
import scipy.sparse as sp
from matplotlib.figure import Figure
from mpi4py import MPI
from scipy.sparse.linalg import svds

import hilbert as hb

COMM = MPI.COMM_WORLD
METHODS = "auto", "ryu", "malitsky-tam", "campoy"
WEIGHT, NOISE, RTOL = 0.5, 0.2, 1e-3


def detector_positions(n: int, rows: np.ndarray, angle: float) -> np.ndarray:
    """Return where the pixels of these rows fall on a detector of 2n bins."""
    x, y = rows - (n - 1) / 2, np.arange(n) - (n - 1) / 2
    return np.add.outer(x * np.cos(angle), y * np.sin(angle) + n - 0.5).ravel()


class Radon(pylops_mpi.MPILinearOperator):
    """Each pixel is shared between two bins. A rank holds some rows, and some of the views."""

    def __init__(self, n: int, angles: np.ndarray) -> None:
        super().__init__(shape=(angles.size * 2 * n, n * n), dtype=np.float64)
        self.n = n
        self.angles = angles
        self.rows = np.array_split(np.arange(n), COMM.size)[COMM.rank]
        self.views = np.array_split(np.arange(angles.size), COMM.size)[COMM.rank]
        self.products = 0

    def _bins(self):
        for angle in self.angles:
            positions = detector_positions(self.n, self.rows, angle)
            lower = positions.astype(int)
            yield lower, positions - lower

    def _matvec(self, x):
        self.products += 1
        sinogram = np.zeros((self.angles.size, 2 * self.n))
        for view, (lower, share) in zip(sinogram, self._bins(), strict=True):
            upper_part = share * x.local_array
            view += np.bincount(lower, x.local_array - upper_part, view.size)
            view[1:] += np.bincount(lower, upper_part, view.size - 1)
        COMM.Allreduce(MPI.IN_PLACE, sinogram)
        return hb.mpi.from_local_parts(sinogram[self.views].ravel())

    def _rmatvec(self, y):
        self.products += 1
        sinogram = y.asarray().reshape(self.angles.size, -1)
        image = np.zeros(self.rows.size * self.n)
        for view, (lower, share) in zip(sinogram, self._bins(), strict=True):
            image += view[lower] + share * np.diff(view)[lower]
        return hb.mpi.from_local_parts(image)


def phantom(n: int) -> np.ndarray:
    """Return a disc with a hole and a denser square."""
    x, y = np.mgrid[-1 : 1 : n * 1j, -1 : 1 : n * 1j]
    image = 0.6 * (np.hypot(x, y) < 0.85) * (np.hypot(x + 0.3, y - 0.25) > 0.25)
    return image + 0.4 * (np.maximum(abs(x - 0.3), abs(y + 0.2)) < 0.2)


def by_serial_loop(n: int, angles: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return the minimiser, from many steps of Chambolle and Pock's method."""
    views = []
    for angle in angles:
        lower, share = np.divmod(detector_positions(n, np.arange(n), angle), 1)
        places = np.r_[lower, lower + 1].astype(int), np.tile(np.arange(n * n), 2)
        views.append(sp.csr_array((np.r_[1 - share, share], places), (2 * n, n * n)))
    R = sp.vstack(views, format="csr")
    line = sp.diags_array([np.r_[-np.ones(n - 1), 0], np.ones(n - 1)], offsets=[0, 1])
    D = sp.vstack([sp.kron(line, sp.eye_array(n)), sp.kron(sp.eye_array(n), line)], format="csr")

    step = 0.003
    data_step = 0.49 / (step * svds(R, 1, return_singular_vectors=False)[0] ** 2)
    x, ahead, q, p = np.zeros(n * n), np.zeros(n * n), 0 * y, np.zeros((2, n * n))
    for _ in range(100 * n):
        q = (q + data_step * (R @ ahead - y)) / (1 + data_step)
        p += 0.49 / (8 * step) * (D @ ahead).reshape(2, -1)
        p /= np.maximum(np.hypot(*p) / WEIGHT, 1)
        following = np.maximum(x - step * (R.T @ q + D.T @ p.ravel()), 0)
        x, ahead = following, 2 * following - x
    return x.reshape(n, n)


def draw(image: np.ndarray, curves: dict[str, list], path: str) -> None:
    """Save the reconstruction, and the error of each method against its products with R and Rᵀ."""
    figure = Figure(figsize=(9, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2)
    figure.colorbar(left.imshow(image, cmap="gray"))
    left.set(title="reconstruction", xticks=[], yticks=[])
    for name, points in curves.items():
        right.semilogy(*np.transpose(points), label=name)
    right.set(xlabel="products", ylabel="relative error")
    right.legend()
    figure.savefig(path, dpi=90)


def main() -> None:
    """Run the example."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("-n", type=int, default=48, help="pixels along each side")
    parser.add_argument("--time", action="store_true", help='only time 100 iterations of "auto"')
    parser.add_argument("--output", default="tomography.png")
    arguments = parser.parse_args()
    n = arguments.n
    if n < 4 * COMM.size:
        parser.error("-n must be at least four times the number of ranks")

    R = Radon(n, np.linspace(0, np.pi, 24, endpoint=False))
    noise = np.random.default_rng(0).normal(0, NOISE, (R.angles.size, 2 * n))
    y = R @ hb.mpi.from_local_parts(phantom(n)[R.rows].ravel())
    y.local_array[:] += noise[R.views].ravel()
    gradient = pylops_mpi.MPIGradient((n, n), kind="forward")
    terms = [hb.Box(0), hb.LeastSquares(R, y), hb.Composed(hb.L21(WEIGHT), gradient)]
    x0 = hb.mpi.from_local_parts(np.zeros((R.rows.size, n)))

    if arguments.time:
        start = time.perf_counter()
        hb.find_zero(terms, x0, max_iterations=100, strict=False)
        if COMM.rank == 0:
            print(f"{n * n:,} unknowns, {COMM.size} ranks: {time.perf_counter() - start:.1f} s")
        return

    data = y.asarray()
    best = COMM.bcast(by_serial_loop(n, R.angles, data) if COMM.rank == 0 else None)

    def error_of(x) -> float:
        return np.linalg.norm(x.asarray() - best) / np.linalg.norm(best)

    curves, errors, points = {}, [], []
    for method in METHODS:
        R.products = 0
        result = hb.find_zero(
            terms,
            x0,
            method=method,
            rtol=RTOL,
            callback=lambda state: points.append((R.products, error_of(state.x))),
        )
        curves[method] = points.copy()
        points.clear()
        errors.append(error_of(result.x))
        if COMM.rank == 0:
            print(f"{method}: {R.products} products, error {errors[-1]:.0e}: {result}")

    image = result.x.asarray()
    if COMM.rank == 0:
        draw(image, curves, arguments.output)
        print(f"saved {arguments.output}")
    if not max(errors) < 2 * RTOL:
        raise SystemExit("a result differs from that of the serial loop")


if __name__ == "__main__":
    main()
