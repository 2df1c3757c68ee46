"""Scales for the rows and columns of matrices, which do not depend on the units they came in."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, cg

from ..arguments import Array
from .matrices import Matrix

# Conjugate gradients remove the rough part of the units first, and only that slows a solver.
_LOG_ITERATIONS = 100
# The costs only tie together columns that nothing else connects.
_COST_WEIGHT = 0.01
# Each sweep takes the root of the imbalance, so these leave little of even 1e300.
_SWEEPS = 10
# An unknown that costs this many times the usual gets a smaller unit, or the rounding errors of
# its dual would swamp the others. Costs below this share of the largest may be rounding errors.
_DEAREST, _RESOLUTION = 1e5, 1e-15


def column_scales(
    blocks: Sequence[tuple[Matrix, Array]], curvature: Array, cost: Array, skew: Matrix | None
) -> Array:
    """Return d such that all columns weigh about the same in the unknown x/d.

    Each block is a matrix, and labels for its rows: rows with one label share their scale. The
    start is the scaling of Curtis and Reid, which brings the logarithms of all entries nearest to
    0; it is unique, so units have no effect on it. Sweeps of Ruiz's iteration in the 2-norm then
    keep tiny entries from counting. `curvature` is the diagonal of the quadratic part.
    """
    size = curvature.size
    squares = [_grouped(abs(sp.csr_array(matrix)), labels) for matrix, labels in blocks]
    rows = sp.vstack([sp.csr_array((0, size)), *squares], format="csr")
    rows = rows[np.flatnonzero(np.diff(rows.indptr) > 1)]  # one entry says nothing of its column
    coupling = sp.csr_array((size, size)) if skew is None else abs(sp.csr_array(skew)).power(2)
    prices = np.abs(cost) / (
        np.abs(cost).max(initial=0.0) or 1.0
    )  # their squares must not overflow
    objective = sp.csr_array(np.array([curvature, prices**2]))
    weights = np.r_[np.ones(rows.shape[0] + size + 1), _COST_WEIGHT]
    d2 = np.exp(_curtis_reid(sp.vstack([rows, coupling, objective], format="csr"), weights))

    both_ways = coupling + coupling.T
    for _ in range(_SWEEPS):
        spread = d2 * (rows.T @ (1 / (rows @ d2)))
        bending = np.hypot(d2 * curvature, np.sqrt(d2 * (both_ways @ d2)))
        total = spread / typical(spread) + bending / typical(bending)
        d2 = d2 / np.sqrt(np.where(total > 0, total / typical(total), 1.0))
    d = np.sqrt(d2)
    prices = np.where(curvature > 0, 0, d * np.abs(cost))
    if (telling := prices[prices > _RESOLUTION * prices.max(initial=0.0)]).size:
        d /= np.maximum(prices / (_DEAREST * np.quantile(telling, 0.5, method="lower")), 1)
    return d / typical(d)


def typical(values: Array) -> float:
    """Return the geometric mean of the positive values, or 1."""
    logs = np.log(values[values > 0])
    return float(np.exp(logs.mean())) if logs.size else 1.0


def _grouped(sizes: Matrix, labels: Array) -> Matrix:
    """Return the sum of the squared rows of each group."""
    sizes = sizes.astype(float)
    sizes.eliminate_zeros()
    largest = np.zeros(labels.max(initial=0) + 1)  # so that the squares do not overflow
    np.maximum.at(largest, np.repeat(labels, np.diff(sizes.indptr)), sizes.data)
    sizes.data = np.square(sizes.data / np.repeat(largest[labels], np.diff(sizes.indptr)))
    places = labels, np.arange(labels.size)
    return sp.csr_array((np.ones(labels.size), places), (largest.size, labels.size)) @ sizes


def _curtis_reid(entries: Matrix, weights: Array) -> Array:
    """Return the c that, with some r, minimises Σ wᵢ(log aᵢⱼ + rᵢ + cⱼ)² over the nonzeros."""
    entries.eliminate_zeros()
    structure = entries.indices, entries.indptr
    pattern = sp.csr_array((np.ones(entries.nnz), *structure), entries.shape)
    logs = sp.csr_array((np.log(entries.data), *structure), entries.shape)
    share, columns = weights / np.maximum(np.diff(entries.indptr), 1), pattern.T.tocsr()
    counts, size = columns @ weights, entries.shape[1]
    right = columns @ (share * (logs @ np.ones(size))) - logs.T @ weights
    diagonal = np.where(counts > 0, counts, 1.0)
    # The tiny shift pins the constants that each connected part leaves free.
    shifted = diagonal * (1 + 1e-10)
    schur = LinearOperator(
        (size, size), lambda c: shifted * c - columns @ (share * (pattern @ c)), dtype=float
    )
    jacobi = LinearOperator((size, size), lambda c: c / diagonal, dtype=float)
    found = cg(schur, right, rtol=0, atol=1e-3, maxiter=_LOG_ITERATIONS, M=jacobi)[0]
    return found - found.mean()
