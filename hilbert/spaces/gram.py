"""The space of a mass or stiffness matrix."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from .. import indexes
from ..arguments import Array, Map, as_array
from ..errors import NotConverged
from ..krylov.lanczos import ritz_range
from ..krylov.square import Krylov
from ..numerics import matrices
from ..numerics.foreign import Products, is_operator, noise_of, stored_matrix
from ..numerics.vectors import by_parts, dot, epsilon, gaussian, seeded
from ..objects import Constructed, construct, insides_of
from . import metric
from .base import Space

_NOT_DEFINITE = "M must be symmetric positive definite, but is {}"
# Enough Lanczos steps to see a negative eigenvalue that is not tiny.
_LANCZOS_STEPS = 60


class Gram(Constructed, Space):
    """The space with ⟨x, y⟩ = Re xᴴMy.

    M is factored once, here, and every set in the space shares the factor. A matrix whose factor
    would fill in, and an operator with no `solver`, are solved by conjugate gradients.

    Parameters
    ----------
    M : array_like, sparse matrix or operator
        Symmetric (Hermitian) positive definite.
    solver : callable or operator, optional
        b ↦ M⁻¹b on flat vectors, accurate to rounding.

    Raises
    ------
    ValueError
        If M is not symmetric positive definite. Where M is not factored, random probes and 60
        Lanczos steps decide, which can miss a small negative eigenvalue.

    Examples
    --------
    >>> space = hb.Gram([[2, 1], [1, 2]])
    >>> hb.Range([1, 0], space=space).project([0, 1])
    array([0.5, 0. ])
    """

    def __init__(self, M: Any, solver: Any = None) -> None:
        if solver is not None and not (callable(solver) or is_operator(solver)):
            raise TypeError(f"solver must be a callable b ↦ M⁻¹b, not {type(solver).__name__}")
        rows, columns = indexes.rows_and_columns(M, "M")
        indexes.attach(self, rows + columns)
        if not is_operator(M) or stored_matrix(M) is not None:
            M = matrices.as_matrix(stored_matrix(M) if is_operator(M) else M, "M")
        try:
            construct(self, partial(Gram, M, solver=solver), _Metric(M, solver))
        except (np.linalg.LinAlgError, NotConverged) as error:
            cause = "indefinite, singular or too ill-conditioned to solve with"
            raise ValueError(_NOT_DEFINITE.format(cause)) from error

    def inner(self, x: Array, y: Array) -> float:
        return dot(np.asarray(x), self.apply_metric(np.asarray(y)))

    def as_matrix(self) -> Any:
        matrix = insides_of(self).matrix
        return None if matrix is None else matrix.copy()

    def apply_metric(self, x: Array) -> Array:
        M = insides_of(self)
        return M.apply(M.flattened(x)).reshape(x.shape)

    def solve_metric(self, x: Array) -> Array:
        M = insides_of(self)
        flat = M.flattened(x).astype(np.result_type(x, M.dtype, float), copy=False)
        return M.solve(flat).reshape(x.shape)


class _Metric:
    """M and M⁻¹ on flat vectors, checked."""

    def __init__(self, M: Any, solver: Any) -> None:
        self.matrix = None if is_operator(M) else M
        source = Products(M, "M").with_true_dtype() if self.matrix is None else M
        self._order: int = source.shape[0]
        columns, self.dtype = source.shape[1], source.dtype
        if self._order != columns or columns == 0:
            raise ValueError(f"M must be square, not {self._order}×{columns}; see also Weighted(w)")
        self.apply: Map = source.forward if self.matrix is None else matrices.products(M)[0]
        if self.matrix is not None:
            self._check_entries(M)
            if matrices.is_diagonal(M):
                self.solve = metric.solver(M)
                return

        u, v = gaussian(seeded(), (2, columns), np.result_type(self.dtype, float))
        image = self.apply(u)
        self._noise = 0.0 if self.matrix is not None else noise_of(self.apply, columns, self.dtype)
        slack = max(epsilon(self.dtype), self._noise) ** 0.5 * dot(image, image) ** 0.5
        if abs(dot(image, v) - dot(u, self.apply(v))) > slack:
            raise ValueError(_NOT_DEFINITE.format("not symmetric"))
        unfactored = self.matrix is None or solver is not None or sp.issparse(M)
        if unfactored and ritz_range(self.apply, u, _LANCZOS_STEPS)[0] <= 0:
            raise ValueError(_NOT_DEFINITE.format("indefinite or singular"))
        self.solve = self._solver(solver)
        residual = self.apply(self.solve(image)) - image
        self.solve(v)  # fails if M is singular
        if solver is not None and not dot(residual, residual) ** 0.5 <= slack / 10:
            raise ValueError("solver does not return M⁻¹b; it must solve to rounding accuracy")

    def flattened(self, x: Array) -> Array:
        if x.size != self._order:
            raise ValueError(f"the space has dimension {self._order}, but the point size {x.size}")
        return x.ravel()

    def _check_entries(self, M: matrices.Matrix) -> None:
        entries = M.diagonal().real.astype(float)
        if not (entries > 0).all():
            raise ValueError(_NOT_DEFINITE.format("not positive on its diagonal"))
        root = entries**-0.5
        if matrices.asymmetry(matrices.scaled(M, root, root)) > epsilon(self.dtype) ** 0.7:
            raise ValueError(_NOT_DEFINITE.format("not symmetric"))

    def _solver(self, solver: Any) -> Map:
        if solver is None:
            stored = self.matrix is not None
            return (
                metric.solver(self.matrix)
                if stored
                else Krylov(self.apply, hermitian=True, noise=self._noise)
            )
        given = solver.matvec if is_operator(solver) else solver

        def call(b: Array) -> Array:
            return as_array(given(b.copy()), "the result of solver").reshape(b.shape)

        return call if self.dtype.kind == "c" else partial(by_parts, call)
