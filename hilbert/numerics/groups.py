"""Matrices with one small block for each group of entries. All groups have the same size."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from ..arguments import Array, Map
from .matrices import Matrix


def members_of(labels: Array) -> Array:
    """Return the positions of the entries, with one row for each of the labels 0, 1, …."""
    return np.argsort(labels, axis=None, kind="stable").reshape(labels.max() + 1, -1)


def assembled(blocks: Array, members: Array) -> Matrix:
    """Return the sparse matrix that has blocks[g] in the rows and columns members[g]."""
    rows, columns = _positions(members)
    return sp.csr_array((blocks.ravel(), (rows, columns)), shape=(members.size, members.size))


def blocks_of(matrix: Matrix, members: Array) -> Array:
    """Undo `assembled`."""
    return np.asarray(matrix[_positions(members)]).reshape(*members.shape, -1)


def with_eigenvalues(function: Map, blocks: Array) -> Array:
    """Apply a function to the eigenvalues of the symmetric part of each block."""
    if blocks.shape[1] == 2:
        return _with_two_eigenvalues(function, blocks)
    values, vectors = np.linalg.eigh((blocks + blocks.swapaxes(1, 2)) / 2)
    return (vectors * function(values)[:, np.newaxis]) @ vectors.swapaxes(1, 2)


def _with_two_eigenvalues(function: Map, blocks: Array) -> Array:
    """Write a block as mean·Id + radius·R for a reflection R, which is faster than LAPACK."""
    (a, b), (c, d) = blocks.transpose(1, 2, 0)
    mean = (a + d) / 2
    radius = np.hypot(a - d, b + c) / 2
    high = function(mean + radius)
    low = function(mean - radius)
    gain = (high - low) / np.where(radius > 0, 4 * radius, 1.0)
    middle = (high + low) / 2
    along = gain * (a - d)
    across = gain * (b + c)
    return np.stack([middle + along, across, across, middle - along], axis=1).reshape(-1, 2, 2)


def _positions(members: Array) -> tuple[Array, Array]:
    length = members.shape[1]
    return np.repeat(members, length), np.tile(members, length).ravel()
