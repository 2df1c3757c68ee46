"""A subspace given by a user's own orthogonal projector."""

from __future__ import annotations

from functools import partial
from typing import Any

from ..arguments import Array
from ..indexes import rows_and_columns
from ..linear.operator import adapt, as_map
from ..numerics.cache import Cache
from ..numerics.foreign import is_operator
from ..numerics.matrices import Matrix
from ..numerics.vectors import epsilon
from ..progress import EPS
from ..spaces.base import Space
from ..spaces.layout import Layout
from .base import Definition
from .flat import Flat
from .guards import CheckedSubspace, guarded, projector_noise
from .prepared import Prepared
from .recipes import takes_data

_FAULT = "p is not an orthogonal projector: {}; use Range for a span, translate for an affine set"


class _StoredSubspace(CheckedSubspace):
    """The range of a projector that is a matrix, and so takes many points at once."""

    is_vectorised = True
    matrix: Matrix

    def project_stack(self, X: Array) -> Array:
        return (X.reshape(len(X), -1) @ self.matrix.T).reshape(X.shape).astype(X.dtype, copy=False)


class Subspace(Flat):
    """The range of an orthogonal projector P = P² = P*.

    On first use, four calls on random vectors check that P is linear, idempotent and self-adjoint
    in the space; a `ValueError` says which it is not.

    Parameters
    ----------
    p : callable, array_like, sparse matrix or operator
        A callable receives points in their own shape, and may modify or return its argument.
    space : Space, optional
        The space in which P is orthogonal.

    Examples
    --------
    >>> even = hb.Subspace(lambda x: (x + x[::-1]) / 2)
    >>> hb.project([1, 2, 6], [even, hb.Kernel([1, 1, 1])]).x
    array([ 0.5, -1. ,  0.5])
    """

    @takes_data("p")
    def __init__(self, p: Any, *, space: Space | None = None) -> None:
        P, precision, cache = None, EPS, Cache()
        if is_operator(p) or not callable(p):
            p = adapt(p, "p", domain=space)
            if p.shape[0] != p.shape[1]:
                raise ValueError(f"a projector is square, but p is {p.shape[0]}×{p.shape[1]}")
            P, space, precision = as_map(p), p.domain, epsilon(p.dtype)

        def prepare(layout: Layout) -> Prepared:
            if P is None:
                project = guarded(lambda x, step: p(x), layout)
            else:
                P.check_domain(layout)
                plain = Layout(layout.space, layout.shape, layout.dtype, layout.processes)
                project = guarded(lambda x, step: P.forward(x.ravel()).reshape(x.shape), plain)
            verify = partial(projector_noise, project, layout, _FAULT, precision)
            noise = cache.get("noise", verify, (layout.key, layout.dtype))
            term = CheckedSubspace(project, layout, noise)
            if P is not None and P.matrix() is not None:
                term = _StoredSubspace(project, layout, noise)
                term.matrix = P.matrix()
            term.precision = precision
            return term

        definition = Definition(prepare, P.dims if P else None, bool(P and P.is_complex()), True)
        rows, columns = rows_and_columns(p, "p") if P else ([], [])
        super().__init__(partial(Subspace, p, space=space), space, definition, rows + columns)
