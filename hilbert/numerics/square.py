"""Solves with a square matrix or map, by a factor where that is cheap and by SciPy otherwise."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg as spla

from ..arguments import Array, Map
from ..errors import NotConverged
from ..result import Result, Status
from . import factor
from .choice import Choice
from .fill import factor_cost
from .matrices import Matrix, products
from .vectors import double

# The relative residual that an iterative solve aims at, and the one that passes if it stalls.
RESIDUAL, _ACCEPTABLE = 1e-13, 1e-9
_MAX_ITERATIONS = 20_000


def solver(matrix: Matrix, *, hermitian: bool, least_pivot: float | None = None) -> Map:
    """Return b ↦ matrix⁻¹b for a matrix whose Hermitian part is positive definite."""

    def factorise() -> Map:
        return factor.cholesky(matrix, least_pivot) if hermitian else factor.lu(matrix)

    if not sp.issparse(matrix):
        return factorise()
    choice = Choice(
        lambda: factor_cost(matrix if hermitian else abs(matrix) + abs(matrix.T)), factorise
    )
    if choice.factor is not None:
        return choice.factor
    iterative = krylov(products(matrix)[0], hermitian=hermitian, diagonal=matrix.diagonal().real)

    def solve(b: Array) -> Array:
        try:
            return (choice.factor or iterative)(b)
        except NotConverged:
            if not choice.switch(failed=True):
                raise
        return solve(b)

    return solve


def krylov(apply: Map, *, hermitian: bool, diagonal: Array | None = None) -> Map:
    """Return b ↦ A⁻¹b by SciPy's CG or GCROT, with the true residual checked.

    With `diagonal`, both work in the units in which that is 1.
    """
    if diagonal is not None:
        root = diagonal**-0.5
        scaled = krylov(lambda v: root * apply(root * v), hermitian=hermitian)
        return lambda b: root * scaled(root * b)

    def solve(b: Array) -> Array:
        length = float(np.linalg.norm(double(b)))
        if length == 0:
            return np.zeros_like(double(b))
        b = double(b) / length
        shape = (b.size, b.size)
        operator = spla.LinearOperator(shape, lambda v: apply(v.ravel()), dtype=b.dtype)
        options: dict[str, Any] = {"rtol": RESIDUAL, "atol": 0.0}
        with np.errstate(all="ignore"):  # a breakdown shows in the residual
            if hermitian:
                x, _ = spla.cg(operator, b, maxiter=_MAX_ITERATIONS, **options)
            else:
                x, _ = spla.gcrotmk(operator, b, maxiter=_MAX_ITERATIONS // 40, **options)
            residual = float(np.linalg.norm(apply(x) - b))
        x *= length
        if not residual <= _ACCEPTABLE:
            message = (
                f"its inner Krylov solve left a relative residual of {residual:.1e}; the map is "
                "too ill-conditioned or not positive: pass a matrix, a solver or a smaller step"
            )
            history = np.array([residual])
            raise NotConverged(
                Result(x, Status.STALLED, 0, history, "krylov", x[np.newaxis], message=message)
            )
        return x

    return solve
