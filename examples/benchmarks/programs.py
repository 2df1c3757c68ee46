"""A quadratic program, and those of Maros and Mészáros."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse as sp
import scipy.sparse.linalg as spla

import hilbert as hb

from ..matrix_market import SPARSE_ARRAY

# From Maros and Mészáros, "A repository of convex quadratic programming problems" (1999).
OPTIMA = {
    "AUG2DC": 1.8183681e06,
    "AUG3D": 5.5406773e02,
    "DTOC3": 2.3526248e02,
    "CVXQP1_S": 1.1590718e04,
    "DUAL1": 3.5012966e-02,
    "GENHS28": 9.2717369e-01,
    "CONT-050": -4.5638509e00,
}


@dataclass
class Program:
    """Minimise ½xᵀPx + qᵀx + r subject to low ≤ Ax ≤ high and lower ≤ x ≤ upper."""

    P: sp.csr_array
    q: np.ndarray
    A: sp.csr_array
    low: np.ndarray
    high: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    r: float = 0.0

    def sets(self) -> list[hb.Projector]:
        """Return the rows, if there are any, and the bounds."""
        if np.array_equal(self.low, self.high):
            rows = [hb.AffineSet(self.A, self.low)] if self.low.size else []
        else:
            rows = [hb.Polyhedron(self.A, self.low, self.high)]
        return [*rows, hb.Box(self.lower, self.upper)]

    def operators(self) -> list[hb.Resolvent]:
        """Return the operators whose sum has the solution as a zero."""
        return [hb.Quadratic(self.P, self.q), *self.sets()]

    def all_rows(self) -> tuple[sp.csr_array, np.ndarray, np.ndarray]:
        """Return the rows and the bounds as one system, without those that always hold."""
        A = sp.vstack([self.A, sp.eye_array(self.q.size)], format="csr")
        low, high = np.r_[self.low, self.lower], np.r_[self.high, self.upper]
        kept = np.isfinite(low) | np.isfinite(high)
        return A[kept], low[kept], high[kept]

    def objective(self, x: np.ndarray) -> float:
        """Return the value at x."""
        return x @ (self.P @ x) / 2 + self.q @ x + self.r

    def violation(self, x: np.ndarray) -> float:
        """Return the norm of the distances to the rows and bounds, relative to max(‖x‖, 1)."""
        image, lengths = self.A @ x, spla.norm(self.A, axis=1)
        rows = (image - image.clip(self.low, self.high)) / np.where(lengths > 0, lengths, 1)
        distances = np.r_[rows, x - x.clip(self.lower, self.upper)]
        return np.linalg.norm(distances) / max(np.linalg.norm(x), 1)


def load(folder: Path, name: str) -> Program:
    """Read a .mat file of the qpsolvers collection, whose last n constraint rows are the bounds."""
    data = scipy.io.loadmat(Path(folder) / f"{name}.mat", **SPARSE_ARRAY)
    q, low, high = (data[key].astype(float).ravel() for key in "qlu")
    low[low < -9e19], high[high > 9e19] = -np.inf, np.inf  # ±1e20, sometimes rounded
    P, A, n = sp.csr_array(data["P"], dtype=float), sp.csr_array(data["A"], dtype=float), q.size
    return Program(P, q, A[:-n], low[:-n], high[:-n], low[-n:], high[-n:], float(data["r"].item()))
