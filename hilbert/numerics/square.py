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
from .matrices import Matrix, is_diagonal, products
from .vectors import as_real, double, gaussian, seeded

# The relative residual that an iterative solve aims at, and the one that passes if it stalls.
RESIDUAL, _ACCEPTABLE = 1e-13, 1e-9
_MAX_ITERATIONS = 20_000
# With inexact products, it may instead be this many of their errors, up to this.
_ROUNDINGS, _ROUGHEST = 30, 1e-2
# A rough solve leaves at most this share of the residual of its guess.
_LEAST_GAIN = 0.5
# A few cycles that leave more than this share of the residual have stalled.
_STALLED = 0.9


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


class Krylov:
    """b ↦ A⁻¹b by SciPy's CG or GCROT, with the true residual checked.

    With `diagonal`, both work in the units in which that is 1. A map that is not `clinear` is
    solved on real and imaginary parts together. `noise` is the relative error of a product.
    """

    def __init__(
        self,
        apply: Map,
        *,
        hermitian: bool,
        diagonal: Array | None = None,
        clinear: bool = True,
        noise: float = 0.0,
    ) -> None:
        self._noise = noise
        self._apply, self._hermitian, self._clinear = apply, hermitian, clinear
        self.root = 1.0 if diagonal is None else diagonal**-0.5

    def __call__(self, b: Array) -> Array:
        return self.corrected(b, None, 0.0)

    def refined(self, b: Array) -> Array:
        """Solve, and then again for the residual, which shows what the first solve has left."""
        x = self(b)
        return x + self(b - self._apply(x))

    def corrected(self, b: Array, guess: Array | None, rtol: float) -> Array:
        """Solve from a guess to a relative residual; only a full solve, with 0, is checked."""
        root, right = self.root, self.root * double(b)
        length = float(np.linalg.norm(right))
        if length == 0:
            return np.zeros_like(right)
        right, field = right / length, right.dtype

        def flat(v: Array) -> Array:
            return v if self._clinear else as_real(v)

        def apply(v: Array) -> Array:
            return flat(root * self._apply(root * np.ascontiguousarray(v).ravel().view(field)))

        right, start = flat(right), None if guess is None else flat(guess / (root * length))
        if start is not None and rtol:  # it must move, or the guess would hide a change of b
            rest = right - apply(start)
            rtol = min(rtol / (float(np.linalg.norm(rest)) or rtol), _LEAST_GAIN)
            return guess + self.corrected(length * rest.view(field) / root, None, rtol)
        operator = spla.LinearOperator((right.size,) * 2, apply, dtype=right.dtype)
        options: dict[str, Any] = {
            "x0": start,
            "rtol": max(rtol, RESIDUAL, 2 * self._noise),
            "atol": 0.0,
        }
        with np.errstate(all="ignore"):  # a breakdown shows in the residual
            if self._hermitian:
                x, info = spla.cg(operator, right, maxiter=_MAX_ITERATIONS, **options)
            else:
                x, info = _gcrot(operator, right, bool(self._noise), options)
            residual = 0.0 if rtol and not info else float(np.linalg.norm(apply(x) - right))
            acceptable = _ACCEPTABLE
            if residual > acceptable and self._noise:  # the errors grow with the gain of the map
                probe = gaussian(seeded(), x.size, x.dtype)
                gain = float(np.linalg.norm(apply(probe)) / np.linalg.norm(probe))
                rounding = _ROUNDINGS * self._noise * max(gain * float(np.linalg.norm(x)), 1.0)
                acceptable = min(rounding, _ROUGHEST)
        x = length * root * x.view(field)
        if not residual <= acceptable:
            message = (
                f"its inner Krylov solve left a relative residual of {residual:.1e}; the map is "
                "too ill-conditioned or not positive: pass a matrix, a solver or a smaller step"
            )
            history = np.array([residual])
            raise NotConverged(
                Result(x, Status.STALLED, 0, history, "krylov", x[np.newaxis], message=message)
            )
        return x


def _gcrot(operator: Any, right: Array, is_noisy: bool, options: dict[str, Any]) -> Any:
    """Run GCROT. It ends only on the true residual, so with noise it must end when that stalls."""
    if not is_noisy:
        return spla.gcrotmk(operator, right, maxiter=_MAX_ITERATIONS // 40, **options)
    best, least = None, np.inf
    for _ in range(_MAX_ITERATIONS // 200):
        x, info = spla.gcrotmk(operator, right, maxiter=5, **options)
        residual = float(np.linalg.norm(operator @ x - right))
        if not info or not residual <= _STALLED * least:
            return (x if best is None or residual < least else best), info
        best, least, options = x, residual, options | {"x0": x}
    return best, info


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
