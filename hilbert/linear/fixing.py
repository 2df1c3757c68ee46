"""Rows with one entry, which only fix an unknown, eliminated before AAᴴ is factored.

With unit rows A = (R; E) and EEᴴ = Id, the Schur complement is R(Id − EᴴE)Rᴴ: the Gram matrix of R
without the fixed columns. It is smaller than AAᴴ, and its graph has fewer edges.
"""

from __future__ import annotations

import numpy as np

from ..arguments import Array, Map
from ..numerics import matrices
from ..numerics.matrices import Matrix


def fixing_rows(A: Matrix) -> FixingRows | None:
    """Return the split of a sparse matrix with unit rows, if it has both kinds."""
    single = np.flatnonzero(np.diff(A.indptr) == 1)
    columns, first = np.unique(A.indices[A.indptr[single]], return_index=True)
    return FixingRows(A, single[first], columns) if 0 < columns.size < A.shape[0] else None


class FixingRows:
    """One row of E for each fixed column; a second one for that column counts among R."""

    def __init__(self, A: Matrix, rows: Array, columns: Array) -> None:
        is_fixing = np.zeros(A.shape[0], bool)
        is_fixing[rows] = True
        self._A, self._columns = A, columns
        self._fixing, self._rest = rows, np.flatnonzero(~is_fixing)
        self.coupling = (A @ matrices.adjoint(A[rows]))[self._rest]  # REᴴ

    def reduced_gram(self) -> Matrix:
        """Return the Schur complement."""
        R, is_fixed = self._A[self._rest], np.zeros(self._A.shape[1], bool)
        is_fixed[self._columns] = True
        R.data[is_fixed[R.indices]] = 0
        R.eliminate_zeros()
        return R @ matrices.adjoint(R)

    def extended(self, solve: Map) -> Map:
        """Return the solve with AAᴴ, for one with the Schur complement."""
        back = matrices.adjoint(self.coupling)

        def whole(r: Array) -> Array:
            fixed = r[self._fixing]
            rest = solve(r[self._rest] - self.coupling @ fixed)
            v = np.empty(r.shape, rest.dtype)
            v[self._rest], v[self._fixing] = rest, fixed - back @ rest
            return v

        return whole
