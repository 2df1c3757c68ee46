"""Solves with one fixed matrix: by a factor where that is cheap, and otherwise by Krylov steps."""

from __future__ import annotations

from functools import cache

import scipy.sparse as sp

from ..arguments import Array, Map
from ..errors import NotConverged
from ..krylov.square import Krylov
from ..numerics.matrices import Matrix, is_diagonal, products
from . import factor
from .cost import Choice, Cost, factor_cost

# A factor is made at once if it takes no longer than this many rough solves.
_FEW_SOLVES = 10


def solver(matrix: Matrix, *, hermitian: bool, least_pivot: float | None = None) -> Map:
    """Return b ↦ matrix⁻¹b for a matrix whose Hermitian part is positive definite."""

    def factorise() -> Map:
        fills_in = sp.issparse(matrix) and not cost().is_compact
        return factor.cholesky(matrix, least_pivot, fills_in) if hermitian else factor.lu(matrix)

    if is_diagonal(matrix) and ((entries := matrix.diagonal()).real > (least_pivot or 0)).all():
        return lambda b: b / entries
    if not sp.issparse(matrix):
        return factorise()
    cost = cache(lambda: factor_cost(matrix if hermitian else abs(matrix) + abs(matrix.T)))
    # A factor that fills in may never repay its cost, but a cheap one is kept if it checks pivots.
    may_wait = least_pivot is None and cost().in_rough_solves(matrix.nnz) >= _FEW_SOLVES
    choice = Choice(cost, factorise, lambda: may_wait)
    if choice.factor is not None:
        return choice.factor
    return _UntilFactorPays(matrix, hermitian, choice, cost())


class _UntilFactorPays(Krylov):
    """The Krylov solve for a sparse matrix, until that fails or has cost as much as a factor."""

    def __init__(self, matrix: Matrix, hermitian: bool, choice: Choice[Map], cost: Cost) -> None:
        super().__init__(self._product, hermitian=hermitian, diagonal=matrix.diagonal().real)
        self._times_matrix = products(matrix)[0]
        self._choice = choice
        self._products_left = cost.in_products(matrix.nnz)

    def _product(self, x: Array) -> Array:
        self._products_left -= 1
        return self._times_matrix(x)

    def corrected(self, b: Array, guess: Array | None, rtol: float) -> Array:
        try:
            if not self._choice.switch(failed=self._products_left < 0):
                return super().corrected(b, guess, rtol)
        except NotConverged:
            if not self._choice.switch(failed=True):
                raise
        assert self._choice.factor is not None
        return self._choice.factor(b)
