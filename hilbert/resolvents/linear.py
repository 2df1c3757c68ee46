"""The affine monotone operators of the catalogue."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..arguments import as_array, given
from ..indexes import Index, indexes, matching_rows, rows_and_columns
from ..linear import probes
from ..linear.operator import adapt, adapt_blocks, as_map
from ..numerics.vectors import epsilon, precision_of
from ..spaces.base import EUCLIDEAN, Space
from ..spaces.layout import Layout, as_parameter, count_in
from .affine_map import AffineMap, NormalEquations
from .base import Builtin
from .recipes import takes_data


def _square(matrix: Any, name: str, space: Space | None, **vector: Any) -> tuple[Any, list[Index]]:
    """Return the operator, and the indexes of both its sides and of its vector."""
    A = adapt(matrix, name, domain=space)
    if A.shape[0] != A.shape[1]:
        raise ValueError(f"{name} must be square, not {A.shape[0]}×{A.shape[1]}")
    rows, columns = rows_and_columns(A, name)
    return A, rows + columns + indexes(**vector)


class Quadratic(Builtin):
    """The gradient of ½xᴴPx + Re qᴴx. Its resolvent solves (M + step·P)y = Mx − step·q.

    The factor is kept while the step stands. An operator, and a matrix that would fill in, are
    solved by conjugate gradients to a relative residual of 1e-13.

    Parameters
    ----------
    P : array_like, sparse matrix or operator
        Symmetric positive semidefinite.
    q : array_like
        One entry for each row, or one for all.
    space : Space, optional
        The space of x. Its metric M changes the iteration, not the function.
    preconditioner : callable or operator, optional
        A fixed linear approximation of P⁻¹, such as one multigrid cycle. With it, a large
        problem is solved without a factor. It changes only the speed.

    Examples
    --------
    >>> objective = hb.Quadratic([[2, 1], [1, 2]], [-3, 3])
    >>> hb.find_zero([objective, hb.Box(lower=0)], [0, 0]).x
    array([1.5, 0. ])
    """

    @takes_data("P", "q")
    def __init__(
        self, P: Any, q: Any = 0.0, *, space: Space | None = None, preconditioner: Any = None
    ) -> None:
        (P, found), q = _square(P, "P", space, q=q), as_parameter(q, "q")
        affine = AffineMap(A := as_map(P), q, "q", preconditioner=preconditioner)
        recipe = partial(Quadratic, P, q, space=P.domain, **given(preconditioner=preconditioner))
        definition = affine.definition()
        super().__init__(recipe, P.domain, definition, found)
        if not affine.is_serial:
            return
        entries = A.matrix().data if sp.issparse(A.matrix()) else A.matrix()
        rounding = max(epsilon(A.dtype), affine.noise) if entries is None else precision_of(entries)
        try:
            layout = Layout(EUCLIDEAN, A.shape[1:], complex if definition.is_complex else float)
            probes.verify_adjoint(replace(A, backward=A.forward), layout, rounding**0.5)
        except probes.Defect:
            message = "P must be symmetric: pass both triangles, or use MonotoneLinear"
            raise ValueError(message) from None
        affine.check_monotone()


class MonotoneLinear(Builtin):
    """The operator x ↦ Mx + offset, with ⟨Mx, x⟩ ≥ 0; M may be nonsymmetric or skew.

    Its resolvent solves (Id + step·M)y = x − step·offset. The factor is kept while the step
    stands. An operator, and a matrix that would fill in, are solved by SciPy's GCROT.

    Parameters
    ----------
    M : array_like, sparse matrix or operator
        Any square map, not the metric of a space. It needs no adjoint.
    offset : array_like
        One entry for each row, or one for all.
    space : Space, optional
        The space in which M is monotone. M is the operator itself, and not the matrix of a weak
        form: in ``Gram(K)``, a form with the matrix A is the operator K⁻¹A. Without a space it is
        A.
    preconditioner : callable or operator, optional
        A fixed linear approximation of M⁻¹, such as one multigrid cycle. With it, a large
        problem is solved without a factor. It changes only the speed.

    Examples
    --------
    The saddle point of (x₁ − 1)(x₂ − 2) in a square:

    >>> rotation = hb.MonotoneLinear([[0, 1], [-1, 0]], offset=[-2, 1])
    >>> hb.find_zero([rotation, hb.Box(0, 3)], [0, 0]).x
    array([1., 2.])
    """

    @takes_data("M", "offset")
    def __init__(
        self, M: Any, offset: Any = 0.0, *, space: Space | None = None, preconditioner: Any = None
    ) -> None:
        (M, found), offset = _square(M, "M", space, offset=offset), as_array(offset, "offset")
        affine = AffineMap(
            as_map(M), offset, "offset", is_gradient=False, preconditioner=preconditioner
        )
        recipe = partial(
            MonotoneLinear, M, offset, space=M.domain, **given(preconditioner=preconditioner)
        )
        super().__init__(recipe, M.domain, affine.definition(), found)
        affine.check_monotone()


class LeastSquares(Builtin):
    """The gradient of ½‖Ax − b‖². Its resolvent solves (M + step·AᴴA)y = Mx + step·Aᴴb.

    The factor, of the smaller of AᴴA and AAᴴ, is kept while the step stands. An operator, and a
    matrix that would fill in, are solved by conjugate gradients.

    Parameters
    ----------
    A : array_like, sparse matrix, operator, or dict of these
        The norm is that of its codomain, Euclidean unless `aslinearoperator` gave it another.
    b : array_like
        One entry for each row, or one for all.
    space : Space, optional
        The space of x. Its metric M changes the iteration, not the function.
    preconditioner : callable or operator, optional
        A fixed linear approximation of (AᴴA)⁻¹, such as one multigrid cycle. With it, a large
        problem is solved without a factor. It changes only the speed.

    Examples
    --------
    Nonnegative least squares:

    >>> fit = hb.LeastSquares([[1, 0], [1, 1], [0, 1]], [2, 1, -3])
    >>> hb.find_zero([fit, hb.Box(lower=0)], [0, 0]).x
    array([1.5, 0. ])
    """

    @takes_data("A", "b")
    def __init__(
        self, A: Any, b: Any, *, space: Space | None = None, preconditioner: Any = None
    ) -> None:
        A = adapt_blocks(A, "A", domain=space)
        columns, b = matching_rows(A, b=b), as_parameter(b, "b")
        if b.ndim and count_in(np.ones(b.size), A.domain) != A.shape[0]:
            raise ValueError(f"A has {A.shape[0]} rows, but b has shape {b.shape}")
        definition = NormalEquations(as_map(A), b, preconditioner).definition()
        recipe = partial(LeastSquares, A, b, space=A.domain, **given(preconditioner=preconditioner))
        super().__init__(recipe, A.domain, definition, columns)
