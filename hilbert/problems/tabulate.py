"""Small operators replaced by their matrices, at one product for each unknown."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..linear import maps
from ..linear.maps import LinearMap
from ..numerics import matrices
from .problem import Problem


def _maps(term: Any) -> dict[str, LinearMap]:
    """Return the maps that a term holds, by the names of its fields."""
    return {name: A for name in ("S", "A", "L") if (A := getattr(term, name, None))}


def is_stored(term: Any) -> bool:
    """Tell whether all the maps of an affine or composed term are matrices."""
    return all(A.clinear and A.matrix() is not None for A in _maps(term).values())


def may_be_stored(term: Any) -> bool:
    """Tell whether each map of a term is a matrix, or small enough to become one."""
    held = _maps(term).values()
    return all(A.clinear and (A.matrix() is not None or _is_small(A)) for A in held)


def tabulated(problem: Problem) -> Problem:
    """Store each small map."""
    terms = []
    for term in problem.terms:
        small = {k: A for k, A in _maps(term).items() if A.matrix() is None and _is_small(A)}
        changes: dict[str, Any] = {name: _stored(A) for name, A in small.items()}
        terms.append(replace(term, **changes) if changes else term)
    return problem.with_terms(terms, lambda x, pairs: pairs)


def _is_small(A: LinearMap) -> bool:
    return A.clinear and max(A.shape) * A.shape[1] <= matrices.SMALL


def _stored(A: LinearMap) -> LinearMap:
    matrix = np.column_stack([A.forward(unit) for unit in np.eye(A.shape[1])])
    is_sparse = 4 * np.count_nonzero(matrix) < matrix.size
    return maps.stored(sp.csr_array(matrix) if is_sparse else matrix, A.domain, A.codomain)
