"""Solves with a·S + diag(δ) + ΣLⱼᴴ·diag(wⱼ)·Lⱼ, for fixed matrices and changing weights."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..arguments import Array, Map
from . import factor, fill, matrices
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
            ones = [np.ones(L.shape[0]) for L in blocks]
            pattern = abs(self._quasi_definite(*self._split(1.0, np.ones(size), ones)))
            cost = fill.factor_cost(pattern if hermitian else pattern + pattern.T, exact=True)
            if order > _LARGEST_DENSE or cost.flops < self.cost.flops:
                self._is_dense, self.cost = False, cost
        elif not sp.issparse(S) or any(not sp.issparse(L) for L in blocks):
            self.cost = fill.Cost(
                self.cost.flops, planar=True
            )  # the factor is smaller than the data

    def solver(self, a: float, diagonal: Array, weights: Sequence[Array]) -> Map:
        """Factor the matrix, or raise `LinAlgError`. Rows of weight 0 are left out."""
        H, long = self._split(a, diagonal, weights)
        if not self._is_dense:
            if not long:
                return factor.cholesky(H) if self._hermitian else factor.quasi_definite(H)
            system = self._quasi_definite(H, long)
            solve, tail = factor.quasi_definite(system), np.zeros(system.shape[0] - self._size)
            return lambda b: solve(np.concatenate([b, tail]))[: self._size]
        if self._is_diagonal and sum(L.shape[0] for L in long) < self._size:
            return _woodbury(H.diagonal().real, long)
        H = matrices.dense(H) + sum(matrices.dense(matrices.adjoint(L) @ L) for L in long)
        return factor.cholesky(H) if self._hermitian else factor.lu(H)

    def _split(self, a: float, diagonal: Array, weights: Sequence[Array]) -> tuple[Any, list[Any]]:
        """Return the matrix with its short rows eliminated, and the long rows times √w."""
        H, long = a * self._S + matrices.diagonal(diagonal), []
        for L, w, is_long in zip(self._blocks, weights, self._long, strict=True):
            if (kept := (w > 0) & is_long).any():
                long.append(matrices.scaled(L if kept.all() else L[kept], np.sqrt(w[kept])))
            if (kept := (w > 0) & ~is_long).any():
                short = matrices.scaled(L, np.sqrt(w * kept))
                H = H + matrices.adjoint(short) @ short
        return H, long

    @staticmethod
    def _quasi_definite(H: Matrix, long: list[Matrix]) -> Matrix:
        if not long:
            return sp.csr_array(H)
        L = sp.vstack([sp.csr_array(rows) for rows in long], format="csr")
        blocks = [[sp.csr_array(H), matrices.adjoint(L)], [L, -sp.eye_array(L.shape[0])]]
        return sp.block_array(blocks, format="csr")


def _woodbury(diagonal: Array, long: list[Matrix]) -> Map:
    """Return the solve with diag + LᴴL."""
    if not long:
        return lambda b: b / diagonal
    root = diagonal**-0.5
    L = matrices.scaled(matrices.stack_rows(long), columns=root)
    L = matrices.dense(L) if 3 * L.size > L.shape[0] * L.shape[1] else L
    solve = factor.cholesky(matrices.dense(L @ matrices.adjoint(L)) + np.eye(L.shape[0]))
    forward, backward = matrices.products(L)
    return lambda b: root * (root * b - backward(solve(forward(root * b))))
