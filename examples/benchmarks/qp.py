"""Quadratic programs of Maros and Mészáros, as a quadratic, an affine set and a box."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse as sp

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
    """Minimise ½xᵀPx + qᵀx + r subject to Ax = b and lower ≤ x ≤ upper."""

    P: sp.csr_array
    q: np.ndarray
    r: float
    A: sp.csr_array
    b: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    def operators(self) -> list[hb.Resolvent]:
        """Return the three operators whose sum has the solution as a zero."""
        return [
            hb.Quadratic(self.P, self.q),
            hb.AffineSet(self.A, self.b),
            hb.Box(self.lower, self.upper),
        ]

    def objective(self, x: np.ndarray) -> float:
        """Return the value at x."""
        return x @ (self.P @ x) / 2 + self.q @ x + self.r

    def violation(self, x: np.ndarray) -> float:
        """Return the largest violation of a constraint, relative to the largest entry of x."""
        worst = max(
            np.abs(self.A @ x - self.b).max(), (self.lower - x).max(), (x - self.upper).max()
        )
        return worst / max(1.0, np.abs(x).max())


def load(folder: Path, name: str) -> Program:
    """Read a .mat file of the qpsolvers collection, whose last n constraint rows are the bounds."""
    data = scipy.io.loadmat(Path(folder) / f"{name}.mat", **SPARSE_ARRAY)
    q, low, high = (data[key].astype(float).ravel() for key in "qlu")
    low[low <= -1e20], high[high >= 1e20] = -np.inf, np.inf
    P, A, n = sp.csr_array(data["P"], dtype=float), sp.csr_array(data["A"], dtype=float), q.size
    if not np.array_equal(low[:-n], high[:-n]):
        raise ValueError(f"{name} has inequality rows, which this loader does not cover")
    return Program(P, q, float(data["r"].item()), A[:-n], low[:-n], low[-n:], high[-n:])
