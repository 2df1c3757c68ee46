"""Solves with a·S + diag(δ) + ΣLⱼᴴ·diag(wⱼ)·Lⱼ, for fixed matrices and changing weights."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..arguments import Array, Map
from . import factor, fill, matrices
from .cache import Cache
from .matrices import Matrix

# Eliminating a row of up to three entries adds no more entries than it removes.
_SHORT_ROW = 3
# LAPACK does this many flops in the time that a sparse factorisation needs for one.
_DENSE_SPEED = 10
# A dense solve of this order costs no more than the overhead of a sparse one.
_TINY = 100
# The order up to which a sparse problem may get a dense factor: 200 MB.
_LARGEST_DENSE = 5000


class Augmented:
    """Chooses once among three factorisations.

    The dense one has the order of the unknowns. If the rest is diagonal, a few long rows need only
    a dense one of their own number (Woodbury). The sparse one is of the quasi-definite matrix
    [H Lᴴ; L −1/w], in which long rows cause no fill.
    """

    def __init__(self, S: Matrix, blocks: Sequence[Matrix], hermitian: bool) -> None:
        self._S, self._blocks, self._hermitian = S, list(blocks), hermitian
        self._size = size = S.shape[0]
        self._long = [
            np.diff(L.indptr) > _SHORT_ROW if sp.issparse(L) else np.ones(len(L), bool)
            for L in blocks
        ]
        rows = sum(map(np.count_nonzero, self._long))
        entries = sum(L.size for L in [S, *blocks])  # of a sparse matrix, the nonzeros
        singletons = all(
            (long | (np.diff(L.indptr) <= 1)).all()
            for L, long in zip(blocks, self._long, strict=True)
            if sp.issparse(L)
        )
        self._is_diagonal = singletons and matrices.is_diagonal(S)
        order = min(rows, size) if self._is_diagonal else size
        dense_work = (
            sum(order * (order if sp.issparse(L) else L.size) for L in blocks if order)
            + order**3 / 3
        )
        self._is_dense, self.cost = True, fill.Cost(dense_work / _DENSE_SPEED)
        if order > _TINY and entries < order**2 / 4:
            self._assembly, self._order = _Assembly(S, blocks, self._long), Cache()
            pattern = self._assembly.pattern()
            cost = fill.factor_cost(pattern if hermitian else pattern + pattern.T, exact=True)
            if order > _LARGEST_DENSE or cost.flops < self.cost.flops:
                self._is_dense, self.cost = False, cost
        elif not sp.issparse(S) or any(not sp.issparse(L) for L in blocks):
            self.cost = fill.Cost(
                self.cost.flops, planar=True
            )  # the factor is smaller than the data

    def takes(self, L: Matrix) -> bool:
        """Tell whether LᴴKL, for a K with small blocks, may be added without filling the factor."""
        if self._is_dense:
            return not self._is_diagonal or self._size <= _TINY
        return bool(sp.issparse(L) and np.diff(L.indptr).max(initial=0) <= _SHORT_ROW)

    def solver(self, a: float, diagonal: Array, weights: Sequence[Array], extra: Any = None) -> Map:
        """Factor the matrix plus `extra`, or raise `LinAlgError`. Rows of weight 0 are left out."""
        if not self._is_dense:
            return self._sparse_solver(self._assembly.matrix(a, diagonal, weights), extra)
        if self._is_diagonal and extra is None:
            entries, long = a * self._S.diagonal().real + diagonal, []
            for L, w, is_long in zip(self._blocks, weights, self._long, strict=True):
                if not is_long.all():
                    entries += (w * ~is_long) @ matrices.squares(L)
                long += _kept_rows(L, w * is_long)
            if sum(L.shape[0] for L in long) < self._size:
                return _woodbury(entries, long)
        H = a * matrices.dense(self._S) + np.diag(diagonal)
        for L, w in zip(self._dense_blocks, weights, strict=True):
            H = H + sum(matrices.dense(matrices.adjoint(R) @ R) for R in _kept_rows(L, w))
        H = H if extra is None else H + matrices.dense(extra)
        return factor.cholesky(H) if self._hermitian else factor.lu(H)

    @cached_property
    def _dense_blocks(self) -> list[Matrix]:
        """The blocks, dense where that is faster than the overhead of a sparse product."""
        small = [L.shape[0] * self._size**2 <= _TINY**3 for L in self._blocks]
        return [matrices.dense(L) if s else L for L, s in zip(self._blocks, small, strict=True)]

    def _sparse_solver(self, system: Matrix, extra: Any) -> Map:
        size, tail = self._size, system.shape[0] - self._size
        if extra is not None:
            system = system + sp.block_diag([extra, sp.csr_array((tail, tail))], format="csr")
        # Solves outweigh the factor here, and CHOLMOD's are up to three times slower.
        solve = factor.quasi_definite(system, self._order)
        if not tail:
            return solve
        return lambda b: solve(np.concatenate([b, np.zeros((tail, *b.shape[1:]))]))[:size]


def _kept_rows(L: Matrix, weights: Array) -> list[Matrix]:
    """Return the rows of positive weight, times its root, if there are any."""
    kept = weights > 0
    rows = L if kept.all() else L[kept]
    return [matrices.scaled(rows, np.sqrt(weights[kept]))] if kept.any() else []


class _Assembly:
    """The quasi-definite matrix, with short rows eliminated and long ones times √w.

    Its entries are one sparse map of (a, 1, δ, w or √w), so new weights need only one product.
    """

    def __init__(self, S: Matrix, blocks: Sequence[Matrix], long: Sequence[Array]) -> None:
        n, S = S.shape[0], sp.coo_array(S)
        L = sp.vstack([sp.csr_array((0, n)), *map(sp.csr_array, blocks)], format="csr")
        self._is_long = np.concatenate([np.zeros(0, bool), *long])
        order, lengths = n + np.count_nonzero(self._is_long), np.diff(L.indptr)
        rows, own = np.repeat(np.arange(L.shape[0]), lengths), np.arange(order)
        at = np.flatnonzero(self._is_long[rows])
        place, columns = (n - 1 + np.cumsum(self._is_long))[rows[at]], L.indices[at]
        # Each part has rows, columns, values, and the parameter that multiplies them.
        parts: list[tuple[Any, ...]] = [
            (S.row, S.col, S.data, 0),
            (own[n:], own[n:], -1.0, 1),
            (own[:n], own[:n], 1.0, 2 + own[:n]),
            (place, columns, L.data[at], 2 + n + rows[at]),
            (columns, place, L.data[at].conj(), 2 + n + rows[at]),
        ]
        for i, j in itertools.product(range(_SHORT_ROW), repeat=2):
            short = np.flatnonzero(~self._is_long & (lengths > max(i, j)))
            p, q = L.indptr[short] + i, L.indptr[short] + j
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
        return self._with(np.ones(self._map.shape[0]))

    def matrix(self, a: float, diagonal: Array, weights: Sequence[Array]) -> Matrix:
        w = np.concatenate([diagonal[:0], *weights])
        parameters = np.concatenate([[a, 1], diagonal, np.where(self._is_long, np.sqrt(w), w)])
        matrix = self._with(self._map @ parameters)
        matrix.eliminate_zeros()
        return matrix

    def _with(self, entries: Array) -> Matrix:
        indices, pointers = self._structure
        return sp.csr_array((entries, indices.copy(), pointers.copy()), (pointers.size - 1,) * 2)


def _woodbury(diagonal: Array, long: list[Matrix]) -> Map:
    """Return the solve with diag + LᴴL."""
    if not long:
        return lambda b: (b.T / diagonal).T
    root = diagonal**-0.5
    L = matrices.scaled(matrices.stack_rows(long), columns=root)
    L = matrices.dense(L) if 3 * L.size > L.shape[0] * L.shape[1] else L
    solve = factor.cholesky(matrices.dense(L @ matrices.adjoint(L)) + np.eye(L.shape[0]))
    forward, backward = matrices.products(L)

    def invert(b: Array) -> Array:
        factors = root if b.ndim == 1 else root[:, np.newaxis]
        return factors * (factors * b - backward(solve(forward(factors * b))))

    return invert
