"""The sparse saddle-point matrix [H Lᴴ√W; √W·L −Id], assembled for changing weights."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from ..arguments import Array
from ..numerics.matrices import Matrix

# Eliminating a row of up to three entries adds no more entries than it removes.
SHORT_ROW = 3


class SaddleMatrix:
    """The rows marked `long` keep their multipliers, and the others are added to H.

    Its entries are one sparse map of (a, 1, δ, w or √w), so new weights need only one product.
    """

    def __init__(self, S: Matrix, blocks: Sequence[Matrix], long: Sequence[Array]) -> None:
        n = S.shape[0]
        S = sp.coo_array(S)
        L = sp.vstack([sp.csr_array((0, n)), *map(sp.csr_array, blocks)], format="csr")
        self._is_long = np.concatenate([np.zeros(0, bool), *long])
        order = n + np.count_nonzero(self._is_long)
        lengths = np.diff(L.indptr)
        rows = np.repeat(np.arange(L.shape[0]), lengths)
        own = np.arange(order)
        at = np.flatnonzero(self._is_long[rows])
        place = (n - 1 + np.cumsum(self._is_long))[rows[at]]
        columns = L.indices[at]
        # Each part has rows, columns, values, and the parameter that multiplies them.
        parts: list[tuple[Array, Array, Array | float, Array | int]] = [
            (S.row, S.col, S.data, 0),
            (own[n:], own[n:], -1.0, 1),
            (own[:n], own[:n], 1.0, 2 + own[:n]),
            (place, columns, L.data[at], 2 + n + rows[at]),
            (columns, place, L.data[at].conj(), 2 + n + rows[at]),
        ]
        for i, j in itertools.product(range(SHORT_ROW), repeat=2):
            short = np.flatnonzero(~self._is_long & (lengths > max(i, j)))
            p = L.indptr[short] + i
            q = L.indptr[short] + j
            parts.append((L.indices[p], L.indices[q], L.data[p].conj() * L.data[q], 2 + n + short))
        rows, columns, values, parameters = (
            np.concatenate([np.broadcast_to(part[k], part[0].shape) for part in parts])
            for k in range(4)
        )
        keys = rows.astype(np.int64) * order + columns
        by_key = np.argsort(keys, kind="stable")
        keys = keys[by_key]
        starts = np.flatnonzero(np.diff(keys, prepend=-1))
        self._map = sp.csr_array(
            (values[by_key], parameters[by_key], np.append(starts, keys.size)),
            shape=(starts.size, 2 + n + L.shape[0]),
        )
        rows, columns = np.divmod(keys[starts], order)
        self._structure = (
            columns.astype(np.intc),
            np.searchsorted(rows, np.arange(order + 1)).astype(np.intc),
        )

    def pattern(self) -> Matrix:
        """Return a matrix with a 1 wherever any weights give an entry."""
        return self._with(np.ones(self._map.shape[0]))

    def matrix(self, a: float, diagonal: Array, weights: Sequence[Array]) -> Matrix:
        """Return the matrix for H = a·S + diag(δ) and these weights."""
        w = np.concatenate([diagonal[:0], *weights])
        parameters = np.concatenate([[a, 1], diagonal, np.where(self._is_long, np.sqrt(w), w)])
        matrix = self._with(self._map @ parameters)
        matrix.eliminate_zeros()
        return matrix

    def _with(self, entries: Array) -> Matrix:
        indices, pointers = self._structure
        return sp.csr_array((entries, indices.copy(), pointers.copy()), (pointers.size - 1,) * 2)
