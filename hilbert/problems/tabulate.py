"""Small operators replaced by their matrices, at one product for each unknown."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from ..linear import maps
from ..linear.maps import LinearMap
from ..numerics import matrices
from ..resolvents.mapped import AffineTerm, ComposedTerm
from ..resolvents.prepared import Term
from .problem import Problem, unchanged


def is_stored(term: Term) -> bool:
    """Tell whether all the maps of a term are matrices."""
    return all(A.is_stored for A in term.maps)


def may_be_stored(term: Term) -> bool:
    """Tell whether each map of a term is a matrix, or small enough to become one."""
    return all(A.is_stored or _is_small(A) for A in term.maps)


def tabulated(problem: Problem) -> Problem:
    """Store each small map."""

    def stored(term: Term) -> Term:
        if isinstance(term, AffineTerm):
            return replace(term, S=term.S and _stored(term.S), A=term.A and _stored(term.A))
        return replace(term, L=_stored(term.L)) if isinstance(term, ComposedTerm) else term

    if not problem.layout.is_serial:
        return problem
    return problem.with_terms(list(map(stored, problem.terms)), unchanged, unchanged)


def _is_small(A: LinearMap) -> bool:
    return A.clinear and max(A.shape) * A.shape[1] <= matrices.SMALL


def _stored(A: LinearMap) -> LinearMap:
    if A.is_stored or not _is_small(A):
        return A
    matrix = np.column_stack([A.forward(unit) for unit in np.eye(A.shape[1])])
    is_sparse = 4 * np.count_nonzero(matrix) < matrix.size
    return maps.stored(sp.csr_array(matrix) if is_sparse else matrix, A.domain, A.codomain)
