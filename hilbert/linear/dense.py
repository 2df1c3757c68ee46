"""Projection onto {x : Ax = b} for a dense A, by an orthogonal factorisation."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import scipy.linalg

from ..arguments import Array
from ..linsolve import factor
from ..numerics import matrices
from ..numerics.vectors import double
from ..progress import EPS
from ..spaces.layout import Layout

# x ↦ (its projection, the relative error, the relative inconsistency of the equations).
Direct: TypeAlias = Callable[[Array], tuple[Array, float, float]]
# (flat points in rows, the error to aim for) ↦ (their projections, the relative error of each).
DirectOnStacks: TypeAlias = Callable[[Array, float], tuple[Array, Array]]

# With more rows than this the SVD is worth skipping, if the least singular value is this clear.
_SVD_UP_TO, _INDEPENDENT = 100, 1e-7
# Rounding leaves this share of a consistent b outside the range.
_CONSISTENT = 100 * EPS


class RowBasis:
    """Orthonormal rows Q with the span of A's rows, so that Ax = b becomes Qx = c."""

    def __init__(self, A: Array, precision: float) -> None:
        self.scales = matrices.inverse_row_norms(A)
        self._filled = self.scales > 0
        unit = matrices.scaled(double(A[self._filled]), self.scales[self._filled])
        rows, columns = unit.shape
        self._left: Array | None = None
        self.rows, self._lower, self.sigma = unit, np.empty((0, 0)), 1.0
        if rows == 0:
            return
        # Singular values this far below the largest are rounding errors in dependent rows.
        longest = max(rows, columns, 16)
        cut = max(EPS * min(longest, 1000), precision * min(math.sqrt(longest), 16))
        q, r = scipy.linalg.qr(unit.conj().T, mode="economic", check_finite=False)
        self.rows, self._lower = q.conj().T, r.conj().T
        if _SVD_UP_TO < rows <= columns:
            inverse, singular = scipy.linalg.get_lapack_funcs("trtri", [r])(r)
            length = float(scipy.linalg.norm(inverse.ravel(), check_finite=False))
            self.sigma = 0.0 if singular else 1 / length
            if self.sigma > max(cut * math.sqrt(rows), _INDEPENDENT):
                return
        left, values, right = scipy.linalg.svd(self._lower, full_matrices=False, check_finite=False)
        rank = int(np.count_nonzero(values > cut * values[0]))
        self._left, self._values = left[:, :rank], values[:rank]
        self.rows, self.sigma = right[:rank] @ self.rows, float(values[rank - 1])

    def invert_gram(self, r: Array) -> Array:
        """Return (AAᴴ)†r."""
        v, target = np.zeros_like(r), (r * self.scales)[self._filled]
        if self._left is not None:
            v[self._filled] = self._left @ (self._left.conj().T @ target / self._values**2)
        elif target.size:
            v[self._filled] = scipy.linalg.cho_solve((self._lower, True), target)
        return v * self.scales

    def reduce(self, b: Array) -> tuple[Array, float]:
        """Return c, and the least residual of Ax = b with unit rows."""
        C, residuals = self.reduce_each(b[np.newaxis])
        return C[0], float(residuals[0])

    def reduce_each(self, B: Array) -> tuple[Array, Array]:
        """Do `reduce` for each row of B."""
        targets = (B * self.scales)[:, self._filled].T
        impossible = np.where(B[:, ~self._filled].any(axis=1), math.inf, 0.0)
        if targets.size == 0:
            return targets.T, impossible
        if self._left is None:
            return scipy.linalg.solve_triangular(self._lower, targets, lower=True).T, impossible
        inside = self._left.conj().T @ targets
        return inside.T / self._values, impossible + _lengths((targets - self._left @ inside).T)


def _lengths(rows: Array) -> Array:
    return np.hypot.reduce(np.abs(rows), axis=1, initial=0.0)


class DenseRows:
    """x ↦ x − D(Qx − c), with D = M⁻¹Qᴴ(QM⁻¹Qᴴ)⁻¹.

    With `normals`, the equations are AMx = b.
    """

    def __init__(self, A: Array, layout: Layout, normals: bool, precision: float) -> None:
        weights = layout.weights
        self._refine = weights is None
        if weights is None:
            self._basis = RowBasis(A, precision)
            rows, directions = self._in_metric(self._basis.rows, layout, normals)
        else:
            root = np.sqrt(weights)
            self._basis = RowBasis(
                A if layout.is_euclidean else A * (root if normals else 1 / root), precision
            )
            rows, directions = self._basis.rows, self._basis.rows.conj().T
            if not layout.is_euclidean:
                rows, directions = rows * root, matrices.scaled(directions, 1 / root)
        self._apply, self._spread = matrices.products(rows)[0], matrices.products(directions)[0]
        self._matrices = rows, directions
        self._layout, self.scales = layout, self._basis.scales
        self.invert_gram = self._basis.invert_gram  # exact in a diagonal metric

    @staticmethod
    def _in_metric(basis: Array, layout: Layout, normals: bool) -> tuple[Array, Array]:
        rows, directions = basis, basis.conj().T
        if len(basis) == 0:
            return rows, directions
        if normals:
            rows = np.array([layout.apply_metric(row.conj()).conj() for row in basis])
        else:
            directions = np.array([layout.solve_metric(row.conj()) for row in basis]).T
        return rows, factor.cholesky(rows @ directions)(directions.conj().T).conj().T

    def projector(self, b: Array | None) -> Direct:
        """Return the projection for one right-hand side; None stands for zero."""
        apply, spread, refine = self._apply, self._spread, self._refine
        c, outside = (None, 0.0) if b is None else self._basis.reduce(double(b))
        error = EPS / 2 / self._basis.sigma
        least = 0.0 if c is None else float(scipy.linalg.norm(c))
        consistent = outside <= _CONSISTENT * least

        def project(x: Array) -> tuple[Array, float, float]:
            y = x - spread(apply(x) if c is None else apply(x) - c)
            if refine:
                y -= spread(apply(y) if c is None else apply(y) - c)
            if consistent:
                return y, error, 0.0
            length = (
                float(scipy.linalg.norm(x))
                if refine
                else self._layout.norm(x.reshape(self._layout.shape))
            )
            return y, error, outside / max(least, length, 1e-300)

        return project

    def projector_of_stacks(self, b: Array | None) -> DirectOnStacks:
        """Do `projector` for many points. Their errors are infinite if b is inconsistent."""
        rows, directions = self._matrices
        c, outside = (np.zeros(len(rows)), 0.0) if b is None else self._basis.reduce(double(b))
        consistent = outside <= _CONSISTENT * float(scipy.linalg.norm(c))
        error = EPS / 2 / self._basis.sigma if consistent else math.inf

        def project(X: Array, aim: float) -> tuple[Array, Array]:
            for _ in range(1 + self._refine):
                moved = (c - X @ rows.T) @ directions.T
                X = np.add(moved, X, out=moved)
            return X, np.full(len(X), error)

        return project

    def nearest_to_zero(self, B: Array) -> tuple[Array, Array]:
        """Return the projection of 0 for each row of B as b, with an error that may be infinite."""
        C, outside = self._basis.reduce_each(B)
        is_consistent = outside <= _CONSISTENT * _lengths(C)
        return C @ self._matrices[1].T, np.where(is_consistent, EPS / 2 / self._basis.sigma, np.inf)
