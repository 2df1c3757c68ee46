"""The nearest point as a zero: the problem's weight·(Id − x₀) moved into its terms."""

from __future__ import annotations

from ..arguments import Array
from ..resolvents.mapped import distance
from ..resolvents.prepared import NO_PAIR, Pair, Prepared, Term, Zero
from ..resolvents.transforms import PlusIdentity
from .problem import Problem


def with_distance_term(problem: Problem) -> Problem:
    """Add it as one affine term."""
    if not problem.weight:
        return problem
    terms = [*problem.terms, distance(problem.layout, problem.weight, problem.x)]
    return problem.with_terms(
        terms, lambda x, pairs: pairs[:-1], lambda x, pairs: [*pairs, NO_PAIR], weight=0.0
    )


def with_distance_shared(problem: Problem) -> Problem:
    """Share it out among the resolvents."""
    if not problem.weight:
        return problem
    share = problem.weight / max(len(problem.resolvents), 1)
    old: list[Term] = problem.terms + [Zero(problem.layout)] * (not problem.resolvents)
    terms = [PlusIdentity(A, share, problem.x) if isinstance(A, Prepared) else A for A in old]

    def restore(x: Array, pairs: list[Pair]) -> list[Pair]:
        return [
            pair if new is A else pair._replace(dual=pair.dual - share * (pair.point - problem.x))
            for A, new, pair in zip(problem.terms, terms, pairs, strict=False)
        ]

    return problem.with_terms(terms, restore, weight=0.0)
