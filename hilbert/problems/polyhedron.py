"""The stored rows of many terms, such as half-spaces, joined into one polyhedron."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from ..arguments import Array
from ..linear import maps
from ..numerics import matrices
from ..resolvents.mapped import rows
from ..resolvents.prepared import Pair
from ..spaces.product import join
from .problem import Problem


def merged(problem: Problem) -> Problem:
    """Join the terms lower ≤ Lx ≤ upper: the dense ones into one, and the sparse into another."""
    return _merged(_merged(problem, sparse=False), sparse=True)


def _merged(problem: Problem, sparse: bool) -> Problem:
    members = [
        term
        for term in problem.composed
        if term.B.bounds is not None
        and term.selects is None  # its bounds are to hold exactly
        and term.codomain.is_euclidean
        and term.L.matrix() is not None
        and sp.issparse(term.L.matrix()) == sparse
    ]
    if len(members) < 2:
        return problem
    bounds = [[np.broadcast_to(b, t.codomain.shape) for b in t.B.bounds or ()] for t in members]
    lower, upper = map(join, zip(*bounds, strict=True))
    L = maps.stored(matrices.stack_rows([term.L.matrix() for term in members]))
    whole = rows(L, lower, upper, problem.layout, max(term.precision for term in members))
    whole.label = f"the rows of {members[0].label} and {len(members) - 1} more"
    inside = set(members)

    def restore(x: Array, pairs: list[Pair]) -> list[Pair]:
        ends = np.cumsum([term.L.shape[0] for term in members])[:-1]
        cuts = zip(
            members, np.split(pairs[-1].point, ends), np.split(pairs[-1].dual, ends), strict=True
        )
        own = (Pair(y.reshape(t.codomain.shape), v.reshape(t.codomain.shape)) for t, y, v in cuts)
        others = iter(pairs)
        return [next(own if term in inside else others) for term in problem.terms]

    def lower_pairs(x: Array, pairs: list[Pair]) -> list[Pair]:
        own = [pair for term, pair in zip(problem.terms, pairs, strict=True) if term in inside]
        rest = [pair for term, pair in zip(problem.terms, pairs, strict=True) if term not in inside]
        return [*rest, Pair(join([p.point for p in own]), join([p.dual for p in own]))]

    rest = [term for term in problem.terms if term not in inside]
    return problem.with_terms([*rest, whole], restore, lower_pairs)
