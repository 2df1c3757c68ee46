"""Scales for the rows and columns of matrices, which do not depend on the units they came in."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, cg

from ..arguments import Array
from . import matrices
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
    rows = _stacked([_grouped(matrix, labels, size) for matrix, labels in blocks], size)
    # One entry says nothing of its column.
    rows = rows[np.flatnonzero((rows > 0) @ np.ones(size) > 1)]
    prices = np.abs(cost) / (np.abs(cost).max(initial=0.0) or 1.0)  # so that squares stay finite
    coupling = [] if skew is None else [matrices.fastest(matrices.squares(skew))]
    entries = _stacked([rows, *coupling, np.array([curvature, prices**2])], size)
    weights = np.append(np.ones(entries.shape[0] - 1), _COST_WEIGHT)
    d2 = np.exp(_curtis_reid(entries, weights))

    columns = rows.T
    both_ways = [part + part.T for part in coupling]
    for _ in range(_SWEEPS):
        spread = d2 * (columns @ (1 / (rows @ d2)))
        bending = d2 * curvature
        for part in both_ways:
            bending = np.hypot(bending, np.sqrt(d2 * (part @ d2)))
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
    return math.exp(logs.sum() / logs.size) if logs.size else 1.0


def _stacked(parts: Sequence[Matrix], size: int) -> Matrix:
    if size <= matrices.TINY:
        return np.vstack([np.empty((0, size)), *map(matrices.dense, parts)])
    sparse = [part if sp.issparse(part) else sp.csr_array(part) for part in parts]
    return sp.vstack(sparse or [sp.csr_array((0, size))], format="csr")


def _grouped(matrix: Matrix, labels: Array, size: int) -> Matrix:
    """Return the sum of the squared rows of each group."""
    rows, columns, values = matrices.triplets(matrix)
    groups = labels[rows]
    sizes = np.abs(values).astype(float, copy=False)
    largest = np.zeros(labels.max(initial=0) + 1)  # so that the squares do not overflow
    np.maximum.at(largest, groups, sizes)
    squares = np.square(sizes / largest[groups])
    if size > matrices.TINY:
        return sp.csr_array((squares, (groups, columns)), (largest.size, size))
    return np.bincount(groups * size + columns, squares, largest.size * size).reshape(-1, size)


def _curtis_reid(entries: Matrix, weights: Array) -> Array:
    """Return the c that, with some r, minimises Σ wᵢ(log aᵢⱼ + rᵢ + cⱼ)² over the nonzeros."""
    count, size = entries.shape
    i, j, values = matrices.triplets(entries)
    logs = np.log(values)
    pattern = (entries > 0).astype(float)
    columns = pattern.T
    share = weights / np.maximum(np.bincount(i, minlength=count), 1)
    counts = columns @ weights
    right = columns @ (share * np.bincount(i, logs, count)) - np.bincount(
        j, weights[i] * logs, size
    )
    diagonal = np.where(counts > 0, counts, 1.0)
    # The tiny shift pins the constants that each connected part leaves free.
    shifted = diagonal * (1 + 1e-10)
    if not sp.issparse(entries):
        found = np.linalg.solve(np.diag(shifted) - (columns * share) @ pattern, right)
        return found - found.mean()
    schur = LinearOperator(
        (size, size), lambda c: shifted * c - columns @ (share * (pattern @ c)), dtype=float
    )
    jacobi = LinearOperator((size, size), lambda c: c / diagonal, dtype=float)
    found = cg(schur, right, rtol=0, atol=1e-3, maxiter=_LOG_ITERATIONS, M=jacobi)[0]
    return found - found.mean()
