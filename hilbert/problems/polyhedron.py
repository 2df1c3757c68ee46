"""The stored rows of many terms, such as half-spaces, joined into one polyhedron."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..arguments import Array
from ..linear import maps
from ..numerics import matrices
from ..resolvents.prepared import ComposedTerm, Pair, rows
from .problem import Problem


def merged(problem: Problem) -> Problem:
    """Join the terms lower ≤ Lx ≤ upper: the dense ones into one, and the sparse into another."""
    return _merged(_merged(problem, sparse=False), sparse=True)


def _merged(problem: Problem, sparse: bool) -> Problem:
    members: dict[int, Any] = {
        i: term
        for i, term in enumerate(problem.terms)
        if isinstance(term, ComposedTerm)
        and term.B.bounds is not None
        and term.codomain.is_euclidean
        and term.L.matrix() is not None
        and sp.issparse(term.L.matrix()) == sparse
    }
    if len(members) < 2:
        return problem
    terms = list(members.values())
    lower, upper = (
        np.concatenate([np.broadcast_to(t.B.bounds[side], t.codomain.shape).ravel() for t in terms])
        for side in (0, 1)
    )
    L = maps.stored(matrices.stack_rows([term.L.matrix() for term in terms]))
    label = f"the rows of {terms[0].label} and {len(terms) - 1} more"
    whole = rows(L, lower, upper, problem.layout)
    B = replace(whole.B, precision=max(term.B.precision for term in terms))
    whole = replace(whole, B=B, label=label)

    def pairs(x: Array, found: list[Pair]) -> list[Pair]:
        ends = np.cumsum([term.L.shape[0] for term in terms])[:-1]
        cuts = zip(members.items(), *(np.split(v, ends) for v in found[-1][:2]), strict=True)
        own = {
            i: Pair(y.reshape(t.codomain.shape), v.reshape(t.codomain.shape))
            for (i, t), y, v in cuts
        }
        others = iter(found)
        return [own[i] if i in own else next(others) for i in range(len(problem.terms))]

    rest = [term for i, term in enumerate(problem.terms) if i not in members]
    return problem.with_terms([*rest, whole], pairs)
