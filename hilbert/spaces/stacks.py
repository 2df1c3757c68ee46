"""Inner products of many points at once, which lie along the first axis of a stack."""

from __future__ import annotations

import numpy as np

from ..arguments import Array
from ..numerics.vectors import as_real
from .layout import Layout

# Outside this range, the squares of some entries may have overflowed or underflowed.
_LEAST, _LARGEST = 1e-140, 1e140


def as_rows(X: Array) -> Array:
    """Return a real matrix with one row for each point; a view if X is contiguous."""
    return as_real(X).reshape(len(X), -1)


def dots(X: Array, Y: Array) -> Array:
    """Return Re Σ conj(xᵢ)yᵢ for each pair of points."""
    return np.einsum("ij,ij->i", as_rows(X), as_rows(Y), dtype=float)


def times_metric(layout: Layout, X: Array) -> Array:
    """Return Mx for each of the points that lie end to end in X. It may be X itself."""
    if layout.is_euclidean:
        return X
    rows = X.reshape(-1, layout.size)
    if layout.weights is not None:
        return (rows * layout.weights).reshape(X.shape)
    if layout.matrix is not None:
        return (layout.matrix @ rows.T).T.reshape(X.shape)
    return np.array([layout.apply_metric(row) for row in rows]).reshape(X.shape)


def norms(layout: Layout, X: Array) -> Array:
    """Return ‖x‖ for each point."""
    if not layout.has_metric:
        return np.array([layout.norm(x.reshape(layout.shape)) for x in X])
    lengths = np.sqrt(np.abs(dots(X, times_metric(layout, X))))
    doubtful = np.flatnonzero(~((lengths > _LEAST) & (lengths < _LARGEST)))
    for k in doubtful[X.reshape(len(X), -1)[doubtful].any(axis=1)]:
        lengths[k] = layout.norm(X[k].reshape(layout.shape))
    return lengths


def along(values: Array, X: Array) -> Array:
    """Return one number for each point, in a shape that combines with the stack."""
    return values.reshape(-1, *[1] * (X.ndim - 1))
