"""The matrix H + LᴴWL, for fixed S and L and changing weights, and its direct back ends."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..arguments import Array, Map
from ..numerics import matrices
from ..numerics.cache import Cache
from ..numerics.matrices import Matrix
from . import factor
from .cost import Cost, factor_cost
from .pardiso import Kind
from .saddle import SHORT_ROW, SaddleMatrix

# A dense factor wins if it has at most this many times the estimated flops of the sparse one.
# LAPACK is ten times faster, but that estimate is for a band, which has far more fill.
_DENSE_SPEED = 2
# A dense solve of this order costs no more than the overhead of a sparse one.
_TINY = 100
# The order up to which a sparse problem may get a dense factor: 200 MB.
_LARGEST_DENSE = 5000


class Weights(NamedTuple):
    """H = scale·S + diag(diagonal) + extra, and W = diag(rows). Rows of weight 0 are left out."""

    scale: float
    diagonal: Array | float
    rows: Sequence[Array]  # one array for each block of L
    extra: Matrix | None = None


class LinearSystem:
    """S and the blocks of rows of L, with the cheapest of three ways to factor H + LᴴWL.

    The dense factor has the order of the unknowns. If the rest is diagonal, a few long rows need
    only a dense factor of their own number (Woodbury). The sparse one is of the saddle form, in
    which long rows cause no fill. `saddle` asks for it, with a multiplier for every row.
    """

    def __init__(
        self, S: Matrix, blocks: Sequence[Matrix], hermitian: bool = True, saddle: bool = False
    ) -> None:
        self.S = S
        self.blocks = list(blocks)
        self.hermitian = hermitian
        self.size: int = S.shape[0]
        self.nonzeros: int = sum(L.size for L in [S, *blocks])
        self._cache = Cache()
        lengths = [_row_lengths(L) for L in blocks]
        self._long = [(length > SHORT_ROW) | saddle for length in lengths]
        couples = (~long & (length > 1) for long, length in zip(self._long, lengths, strict=True))
        is_real_diagonal = matrices.is_diagonal(S) and (hermitian or S.dtype.kind != "c")
        is_tiny = self.size <= matrices.TINY
        self._is_diagonal = is_real_diagonal and not (is_tiny or any(map(np.any, couples)))
        self._saddle: SaddleMatrix | None = None
        self.cost = self._choose(saddle)

    def _choose(self, must_be_saddle: bool) -> Cost:
        order = self.size
        if self._is_diagonal:
            order = min(order, sum(int(long.sum()) for long in self._long))
        assembly = sum(order * (order if sp.issparse(L) else L.size) for L in self.blocks)
        dense_flops = (assembly + order**3 / 3) / _DENSE_SPEED
        if must_be_saddle or (order > _TINY and self.nonzeros < order**2 / 4):
            saddle = SaddleMatrix(self.S, self.blocks, self._long)
            pattern = saddle.pattern()
            cost = factor_cost(pattern if self.hermitian else pattern + pattern.T, exact=True)
            if must_be_saddle or order > _LARGEST_DENSE or cost.flops < dense_flops:
                self._saddle = saddle
                return cost
            return Cost(dense_flops)
        is_smaller_than_data = not all(map(sp.issparse, [self.S, *self.blocks]))
        return Cost(dense_flops, is_compact=is_smaller_than_data)

    def takes(self, L: Matrix) -> bool:
        """Tell whether LᴴKL, for a K with small blocks, may be added without filling the factor."""
        if self._saddle is None:
            return not self._is_diagonal or self.size <= _TINY
        return bool(_row_lengths(L).max(initial=0) <= SHORT_ROW)

    @cached_property
    def curvature(self) -> Array:
        """The moduli of the diagonal of S."""
        return np.abs(self.S.diagonal())

    def diagonal_of_rows(self, weights: Weights) -> Array | float:
        """Return the diagonal of LᴴWL."""
        return sum(w @ matrices.squares(L) for L, w in zip(self.blocks, weights.rows, strict=True))

    def factor(self, weights: Weights) -> Map:
        """Return the solve with H + LᴴWL, or raise `LinAlgError`."""
        if self._saddle is not None:
            return self._by_saddle(self.factor_saddle(weights))
        if self._is_diagonal and weights.extra is None:
            pairs = zip(weights.rows, self._long, strict=True)
            if sum(np.count_nonzero(w[long]) for w, long in pairs) < self.size:
                return self._by_woodbury(weights)
        return self._by_dense(weights)

    def factor_saddle(self, weights: Weights, pivoting: bool = False) -> Map:
        """Return the solve with [H Lᴴ√W; √W·L −Id], which is quasi-definite."""
        assert self._saddle is not None
        diagonal = np.broadcast_to(weights.diagonal, self.size)
        matrix = self._saddle.matrix(weights.scale, diagonal, weights.rows)
        if weights.extra is not None:
            tail = matrix.shape[0] - self.size
            matrix += sp.block_diag([weights.extra, sp.csr_array((tail, tail))], format="csr")
        if pivoting:
            return factor.lu(matrix)
        # Solves outweigh the factor here, and CHOLMOD's are up to three times slower.
        kind = Kind.DEFINITE if matrix.shape[0] == self.size else Kind.SYMMETRIC
        kind = kind if self.hermitian else Kind.GENERAL
        return factor.quasi_definite(matrix, self._cache, kind, not self.cost.is_compact)

    def _by_saddle(self, solve: Map) -> Map:
        size = self.size
        if not (tail := sum(int(long.sum()) for long in self._long)):
            return solve
        return lambda b: solve(np.concatenate([b, np.zeros((tail, *b.shape[1:]))]))[:size]

    def _by_dense(self, weights: Weights) -> Map:
        H = weights.scale * matrices.dense(self.S)
        H[np.diag_indices(self.size)] += weights.diagonal
        for L, w in zip(self._dense_blocks, weights.rows, strict=True):
            if (kept := w > 0).any():
                R = matrices.scaled(L if kept.all() else L[kept], np.sqrt(w[kept]))
                H = H + matrices.dense(matrices.adjoint(R) @ R)
        if weights.extra is not None:
            H = H + matrices.dense(weights.extra)
        return factor.cholesky(H) if self.hermitian else factor.lu(H)

    @cached_property
    def _dense_blocks(self) -> list[Matrix]:
        """The blocks, dense where that is faster than the overhead of a sparse product."""
        limit = _TINY**3 / self.size**2
        return [matrices.dense(L) if L.shape[0] <= limit else L for L in self.blocks]

    def _by_woodbury(self, weights: Weights) -> Map:
        """Use (E + LᴴWL)⁻¹ = E⁻¹ − E⁻¹Lᴴ(W⁻¹ + LE⁻¹Lᴴ)⁻¹LE⁻¹, for a diagonal E and long rows L."""
        entries = weights.scale * self.S.diagonal().real + weights.diagonal
        kept = []
        for L, w, long in zip(self.blocks, weights.rows, self._long, strict=True):
            if not long.all():
                entries += (w * ~long) @ matrices.squares(L)
            kept.append(long & (w > 0))
        if not (entries > 0).all():
            raise np.linalg.LinAlgError("the diagonal is not positive")
        if not any(map(np.any, kept)):
            return lambda b: (b.T / entries).T
        root = entries**-0.5

        def products() -> tuple[Matrix, Array]:
            rows = [
                L if k.all() else L[k] for L, k in zip(self.blocks, kept, strict=True) if k.any()
            ]
            R = matrices.scaled(matrices.stack_rows(rows), columns=root)
            R = matrices.dense(R) if 3 * R.size > R.shape[0] * R.shape[1] else R
            return R, matrices.dense(R @ matrices.adjoint(R))

        R, gram = self._cache.get("gram", products, (root.tobytes(), np.hstack(kept).tobytes()))
        solve = factor.cholesky(gram + np.diag(1 / np.hstack(weights.rows)[np.hstack(kept)]))
        forward, backward = matrices.products(R)

        def invert(b: Array) -> Array:
            factors = root if b.ndim == 1 else root[:, np.newaxis]
            return factors * (factors * b - backward(solve(forward(factors * b))))

        return invert


def _row_lengths(L: Matrix) -> Array:
    """Return the number of entries in each row; a dense row always counts as long."""
    return np.diff(L.indptr) if sp.issparse(L) else np.full(len(L), SHORT_ROW + 1)
