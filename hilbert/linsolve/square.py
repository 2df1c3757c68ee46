"""Solves with one fixed matrix: by a factor where that is cheap, and otherwise by Krylov steps."""

from __future__ import annotations

import scipy.sparse as sp

from ..arguments import Array, Map
from ..errors import NotConverged
from ..krylov.square import Krylov
from ..numerics.matrices import Matrix, is_diagonal, products
from . import factor
from .cost import Choice, factor_cost


def solver(matrix: Matrix, *, hermitian: bool, least_pivot: float | None = None) -> Map:
    """Return b ↦ matrix⁻¹b for a matrix whose Hermitian part is positive definite."""

    def factorise() -> Map:
        return factor.cholesky(matrix, least_pivot) if hermitian else factor.lu(matrix)

    if is_diagonal(matrix) and ((entries := matrix.diagonal()).real > (least_pivot or 0)).all():
        return lambda b: b / entries
    if not sp.issparse(matrix):
        return factorise()
    choice = Choice(
        lambda: factor_cost(matrix if hermitian else abs(matrix) + abs(matrix.T)), factorise
    )
    if choice.factor is not None:
        return choice.factor
    return _UntilItFails(matrix, hermitian, choice)


class _UntilItFails(Krylov):
    """The Krylov solve for a sparse matrix, which gets a costly factor if that fails."""

    def __init__(self, matrix: Matrix, hermitian: bool, choice: Choice[Map]) -> None:
        super().__init__(products(matrix)[0], hermitian=hermitian, diagonal=matrix.diagonal().real)
        self._choice = choice

    def corrected(self, b: Array, guess: Array | None, rtol: float) -> Array:
        try:
            if self._choice.factor is None:
                return super().corrected(b, guess, rtol)
        except NotConverged:
            if not self._choice.switch(failed=True):
                raise
        assert self._choice.factor is not None
        return self._choice.factor(b)
