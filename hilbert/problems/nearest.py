"""The nearest point as a zero: the problem's weight·(Id − x₀) moved into its terms."""

from __future__ import annotations

from ..arguments import Array
from ..resolvents.calculus import distance, plus_identity
from ..resolvents.prepared import ZERO, Pair, Prepared, Term
from .problem import Problem


def with_distance_term(problem: Problem) -> Problem:
    """Add it as one affine term."""
    if not problem.weight:
        return problem
    terms = [*problem.terms, distance(problem.layout, problem.weight, problem.x)]
    return problem.with_terms(terms, lambda x, pairs: pairs[:-1], weight=0.0)


def with_distance_shared(problem: Problem) -> Problem:
    """Share it out among the resolvents."""
    if not problem.weight:
        return problem
    share, x0 = problem.weight / max(len(problem.resolvents), 1), problem.x
    old: list[Term] = problem.terms + [ZERO] * (not problem.resolvents)
    terms = [
        plus_identity(A, problem.layout, share, x0) if isinstance(A, Prepared) else A for A in old
    ]

    def pairs(x: Array, found: list[Pair]) -> list[Pair]:
        return [
            Pair(y, u - share * (y - x0), step) if isinstance(A, Prepared) else Pair(y, u, step)
            for A, (y, u, step, _) in zip(problem.terms, found, strict=False)
        ]

    return problem.with_terms(terms, pairs, weight=0.0)
