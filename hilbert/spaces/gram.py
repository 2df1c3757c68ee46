"""The space of a mass or stiffness matrix."""

from __future__ import annotations

import itertools
from functools import cache, partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from .. import indexes
from ..arguments import Array, Map, as_array, given
from ..errors import NotConverged
from ..krylov.lanczos import ritz_range
from ..krylov.square import Krylov
from ..linsolve.approximate import ApproximateInverse
from ..linsolve.cost import SMALL_ORDER
from ..linsolve.definite import is_diagonally_dominant
from ..numerics import matrices
from ..numerics.foreign import Products, is_operator, noise_of, stored_matrix
from ..numerics.vectors import by_parts, dot, double, epsilon, gaussian, seeded
from ..objects import Constructed, construct, insides_of
from . import metric
from .base import Space, processes_with, scaled_norm
from .distributed import Distributed, DistributedProducts
from .layout import Layout, approximate_inverse_on, is_serial
from .processes import communicator_of, local

_NOT_DEFINITE = "M must be symmetric positive definite, but is {}"
_INEXACT = "solver does not return M⁻¹b; it must solve to rounding accuracy"
# Enough Lanczos steps to see a negative eigenvalue that is not tiny.
_LANCZOS_STEPS = 60
# M is close to its diagonal if this many steps show a condition number of diag(M)⁻¹M below this.
# Mass matrices of low order have 4 to 20; that of a stiffness matrix grows with each step.
_MASS_STEPS, _MASS_CONDITION = 20, 25
# This many solves with such a matrix by conjugate gradients cost about as much as its factor.
_SOLVES_PER_FACTOR = 8


class Gram(Constructed, Space):
    """The space with ⟨x, y⟩ = Re xᴴMy.

    M is factored once, and every set in the space shares the factor. A matrix whose factor
    would fill in, an operator with no `solver`, and anything with a `preconditioner`, are solved
    by conjugate gradients. A large matrix that is close to its diagonal, such as a mass matrix, is
    factored only once many solves have been asked for.

    Parameters
    ----------
    M : array_like, sparse matrix or operator
        Symmetric (Hermitian) positive definite. A pylops-mpi operator is checked on first use.
    solver : callable or operator, optional
        b ↦ M⁻¹b on flat vectors, accurate to rounding.
    preconditioner : callable or operator, optional
        A fixed, linear, positive definite approximation of M⁻¹, such as one multigrid cycle. It
        changes only the speed.

    Raises
    ------
    ValueError
        If M is not symmetric positive definite. Where M is not factored, random probes and up
        to 60 Lanczos steps decide, which can miss a small negative eigenvalue.

    Examples
    --------
    >>> space = hb.Gram([[2, 1], [1, 2]])
    >>> hb.Range([1, 0], space=space).project([0, 1])
    array([0.5, 0. ])
    """

    def __init__(self, M: Any, solver: Any = None, *, preconditioner: Any = None) -> None:
        if solver is not None and not (callable(solver) or is_operator(solver)):
            raise TypeError(f"solver must be a callable b ↦ M⁻¹b, not {type(solver).__name__}")
        rows, columns = indexes.rows_and_columns(M, "M")
        indexes.attach(self, rows + columns)
        if not is_serial(M):
            self.base_comm = communicator_of(M)
        elif not is_operator(M) or stored_matrix(M) is not None:
            M = matrices.as_matrix(stored_matrix(M) if is_operator(M) else M, "M")
        try:
            recipe = partial(Gram, M, solver=solver, **given(preconditioner=preconditioner))
            kind = _Metric if is_serial(M) else _DistributedMetric
            construct(self, recipe, kind(M, solver, preconditioner))
        except (np.linalg.LinAlgError, NotConverged) as error:
            cause = "indefinite, singular or too ill-conditioned to solve with"
            raise ValueError(_NOT_DEFINITE.format(cause)) from error

    def inner(self, x: Array, y: Array) -> float:
        own = dot(np.asarray(local(x)), self.apply_metric(np.asarray(local(y))))
        return float(processes_with(self).total(own))

    def norm(self, x: Array) -> float:
        return scaled_norm(self, local(x), processes_with(self).total)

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

    def __init__(self, M: Any, solver: Any, preconditioner: Any) -> None:
        self.inverse: metric.Inverse | None = None
        self.matrix = None if is_operator(M) else M
        source = Products(M, "M").with_true_dtype() if self.matrix is None else M
        self._order: int = source.shape[0]
        columns, self.dtype = source.shape[1], source.dtype
        if self._order != columns or columns == 0:
            raise ValueError(f"M must be square, not {self._order}×{columns}; see also Weighted(w)")
        self.apply: Map = source.forward if self.matrix is None else matrices.products(M)[0]
        if preconditioner is not None:
            apply = ApproximateInverse(preconditioner, columns, self.dtype)
            self.inverse = metric.Inverse(apply, is_given=True)
        if self.matrix is not None:
            self._check_entries(M)
            if matrices.is_diagonal(M):
                self.solve = metric.solver(M)
                return
            is_large = sp.issparse(M) and columns > SMALL_ORDER
            if is_large and solver is None and preconditioner is None and self._defer_factor(M):
                return

        u, v = gaussian(seeded(), (2, columns), np.result_type(self.dtype, float))
        image = self.apply(u)
        self._noise = 0.0 if self.matrix is not None else noise_of(self.apply, columns, self.dtype)
        slack = max(epsilon(self.dtype), self._noise) ** 0.5 * dot(image, image) ** 0.5
        if abs(dot(image, v) - dot(u, self.apply(v))) > slack:
            raise ValueError(_NOT_DEFINITE.format("not symmetric"))
        has_dense_factor = isinstance(M, np.ndarray) and solver is None and preconditioner is None
        if not has_dense_factor and ritz_range(self.apply, u, _LANCZOS_STEPS)[0] <= 0:
            raise ValueError(_NOT_DEFINITE.format("indefinite or singular"))
        self.solve = self._solver(solver)
        if solver is None and preconditioner is not None:  # a solve may cost as much as the problem
            return
        residual = self.apply(self.solve(image)) - image
        self.solve(v)  # fails if M is singular
        if solver is not None and not dot(residual, residual) ** 0.5 <= slack / 10:
            raise ValueError(_INEXACT)

    def _defer_factor(self, M: matrices.Matrix) -> bool:
        """Set `solve`, if M is definite without a factor to show it. A solve may never come."""
        if _is_like_a_mass_matrix(M):
            entries = M.diagonal().real.astype(float)
            self.inverse = metric.Inverse(lambda r: r / entries, is_given=False)
            self.solve = _FactorOnDemand(M, _SOLVES_PER_FACTOR)
        elif is_diagonally_dominant(double(M)):
            self.solve = _FactorOnDemand(M, 0)
        else:
            return False
        return True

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
        if solver is None and self.matrix is not None and self.inverse is None:
            return metric.solver(self.matrix)
        if solver is None:
            precondition = self.inverse and self.inverse.apply
            return Krylov(self.apply, hermitian=True, noise=self._noise, precondition=precondition)
        solve = solver.matvec if is_operator(solver) else solver

        def call(b: Array) -> Array:
            return as_array(solve(b.copy()), "the result of solver").reshape(b.shape)

        return call if self.dtype.kind == "c" else partial(by_parts, call)


class _DistributedMetric:
    """Do `_Metric` on local parts. Only the first vector shows how long they are."""

    matrix = None

    def __init__(self, M: Any, solver: Any, preconditioner: Any) -> None:
        if M.shape[0] != M.shape[1]:
            raise ValueError(f"M must be square, not {M.shape[0]}×{M.shape[1]}")
        products = DistributedProducts(M, "M")
        self.dtype = products.dtype
        self.apply = products.forward
        self.inverse: metric.Inverse | None = None
        self.solve: Map
        self._space = Distributed(communicator_of(M))
        self._given = solver, preconditioner
        self._is_ready = False

    def flattened(self, x: Array) -> Array:
        if not self._is_ready:
            self._set_up(Layout(self._space, (x.size,), np.result_type(self.dtype, float)))
            self._is_ready = True
        return x.ravel()

    def _set_up(self, layout: Layout) -> None:
        solver, preconditioner = self._given
        u, v = layout.random(2)
        image = self.apply(u)
        slack = epsilon(self.dtype) ** 0.5 * layout.norm(image)
        if abs(layout.inner(image, v) - layout.inner(u, self.apply(v))) > slack:
            raise ValueError(_NOT_DEFINITE.format("not symmetric"))
        if ritz_range(self.apply, u, _LANCZOS_STEPS, layout.inner)[0] <= 0:
            raise ValueError(_NOT_DEFINITE.format("indefinite or singular"))
        if preconditioner is not None:
            apply = approximate_inverse_on(layout, preconditioner, self.dtype)
            self.inverse = metric.Inverse(apply, is_given=True)
        self.solve = Krylov(
            self.apply,
            hermitian=True,
            noise=epsilon(self.dtype),
            precondition=self.inverse and self.inverse.apply,
            space=self._space,
        )
        if solver is not None:
            self.solve = approximate_inverse_on(layout, solver, self.dtype)
            if not layout.norm(self.apply(self.solve(image)) - image) <= slack / 10:
                raise ValueError(_INEXACT)


def _is_like_a_mass_matrix(M: matrices.Matrix) -> bool:
    """Tell a matrix that is close to its diagonal."""
    root = M.diagonal().real.astype(float) ** -0.5
    unit = matrices.scaled(double(M), root, root)
    start = gaussian(seeded(), root.size, unit.dtype)
    least, greatest = ritz_range(unit.__matmul__, start, _MASS_STEPS)
    return greatest <= _MASS_CONDITION * least


class _FactorOnDemand:
    """b ↦ M⁻¹b by conjugate gradients in the first `patience` calls, and then by a factor."""

    def __init__(self, M: matrices.Matrix, patience: int) -> None:
        diagonal = M.diagonal().real.astype(float)
        self._patience = patience
        self._iterate = Krylov(M.__matmul__, hermitian=True, diagonal=diagonal)
        self._factor = cache(partial(metric.solver, M))
        self._calls = itertools.count()

    def __call__(self, b: Array) -> Array:
        if next(self._calls) < self._patience:
            return self._iterate.refined(b)
        try:
            return self._factor()(b)
        except np.linalg.LinAlgError:
            raise ValueError(_NOT_DEFINITE.format("indefinite or singular")) from None
