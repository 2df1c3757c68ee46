"""GMRES (Saad and Schultz).

SciPy's lacks a space's inner product, the least singular value that an error estimate needs, and a
safeguard for singular systems that have no solution.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
from scipy.linalg.blas import dtpsv

from ..arguments import Array, Map
from ..numerics.vectors import combine, epsilon
from .basis import InnerProductSpace, orthogonalise

# The basis has this many vectors, or as many up to this as fit in this many numbers.
_SHORTEST, _LONGEST, _BASIS_ENTRIES = 20, 1000, 4_000_000
# A cycle ends before rounding errors could move the solution by this share of its length.
_DRIFT = 1e-3


def cycle_length(size: int) -> int:
    """Return the number of steps between restarts, for vectors of this size."""
    return min(max(_SHORTEST, min(_LONGEST, _BASIS_ENTRIES // size)), 2 * size)


def holds_whole_basis(size: int) -> bool:
    """Tell whether the basis has its greatest length, so that GMRES seldom restarts."""
    return _LONGEST * size <= _BASIS_ENTRIES


def preconditioned_cycle(
    space: InnerProductSpace, apply: Map, precondition: Map, b: Array, target: float, most: int
) -> tuple[Array, int]:
    """Return a d that makes ‖Ad − b‖ small, and the number of products that it took.

    This is one cycle of flexible GMRES, which ends at the residual `target` or after `most` steps.
    """
    length = min(most, cycle_length(space.size))
    cycle = Cycle(space, np.empty((length + 1, *b.shape), b.dtype), b, space.norm(b))
    directions = np.empty((length, *b.shape), b.dtype)

    def product(v: Array) -> Array:
        directions[cycle.size] = precondition(v)
        return apply(directions[cycle.size])

    for residual in cycle.steps(product, epsilon(b.dtype), 0.0):
        cycle.commit(residual)
        if residual <= target:
            break
    return cycle.correction(directions), max(cycle.size, 1)


class Cycle:
    """An Arnoldi basis, and the QR factor of its Hessenberg matrix."""

    def __init__(
        self, layout: InnerProductSpace, basis: Array, residual: Array, length: float
    ) -> None:
        self._layout = layout
        self._basis = basis
        np.multiply(residual, 1 / length, out=basis[0])
        self._packed = np.zeros(len(basis) * (len(basis) + 1) // 2)  # R, by columns
        self._right, self._probe = np.zeros((2, len(basis)))
        self._right[0] = length
        self.size = self._used = 0
        self.sigma = 1.0  # the least singular value met
        self.least = length  # the residual that `correction` leaves

    def _solve(self, k: int, right: Array, transposed: bool = False) -> Array:
        return dtpsv(k, self._packed, right[:k].copy(), trans=int(transposed))

    def commit(self, residual: float) -> None:
        """Let the correction use all steps so far."""
        self._used = self.size
        self.least = residual

    def correction(self, directions: Array | None = None) -> Array:
        """Return the best combination of the basis, or of its images under a preconditioner."""
        if not self._used:
            return np.zeros_like(self._basis[0])
        vectors = self._basis if directions is None else directions
        return combine(self._solve(self._used, self._right), vectors[: self._used])

    def steps(self, apply: Map, noise: float, scale: float) -> Iterator[float]:
        """Extend the basis and yield the least residual, until rounding errors would take over."""
        layout = self._layout
        basis = self._basis
        right = self._right
        rotations: list[tuple[float, float]] = []
        for k in range(len(basis) - 1):
            w = apply(basis[k])
            *entries, height = orthogonalise(layout, basis[: k + 1], w).tolist()
            for i, (c, s) in enumerate(rotations):
                entries[i : i + 2] = (
                    c * entries[i] + s * entries[i + 1],
                    c * entries[i + 1] - s * entries[i],
                )
            pivot = math.hypot(entries[k], height)
            if pivot <= 4 * noise:
                return
            c = entries[k] / pivot
            s = height / pivot
            entries[k] = pivot
            self._packed[k * (k + 1) // 2 :][: k + 1] = entries
            trial = right.copy()
            trial[k : k + 2] = c * right[k], -s * right[k]

            # On an infeasible problem σ tends to 0, and the error noise·‖r‖/σ² would run away.
            sigma = self._least_singular_value(k + 1)
            estimate = abs(float(trial[k + 1]))
            step = float(np.linalg.norm(self._solve(k + 1, trial)))
            if sigma <= 4 * noise or noise * estimate > _DRIFT * sigma**2 * (scale + step):
                return
            rotations.append((c, s))
            right[:] = trial
            self.size = k + 1
            self.sigma = min(self.sigma, sigma)
            yield estimate
            if height <= 4 * noise:
                return
            np.multiply(w, 1 / height, out=basis[k + 1])

    def _least_singular_value(self, k: int) -> float:
        """Estimate it by inverse iteration from the last estimate's vector."""
        probe = self._probe
        probe[k - 1] = 1.0
        for _ in range(2):
            probe[:k] /= np.linalg.norm(probe[:k])
            probe[:k] = self._solve(k, self._solve(k, probe, transposed=True))
        growth = float(np.linalg.norm(probe[:k]))
        probe[:k] /= growth
        return 1 / math.sqrt(growth)
