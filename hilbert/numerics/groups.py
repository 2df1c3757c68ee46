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
    values, vectors = np.linalg.eigh((blocks + blocks.swapaxes(1, 2)) / 2)
    return (vectors * function(values)[:, np.newaxis]) @ vectors.swapaxes(1, 2)


def _positions(members: Array) -> tuple[Array, Array]:
    length = members.shape[1]
    return np.repeat(members, length), np.tile(members, length).ravel()
