"""The nearest point as a zero: w(Id − x₀) shared out among the resolvents."""

from __future__ import annotations

from ..resolvents.calculus import plus_identity
from ..resolvents.prepared import ZERO, Prepared, Term
from .problem import Problem


def with_distance(problem: Problem) -> Problem:
    """Move the problem's weight·(Id − x₀) into its terms."""
    if not problem.weight:
        return problem
    resolvents = problem.resolvents or [ZERO]
    share = problem.weight / len(resolvents)
    terms: list[Term] = [plus_identity(A, problem.layout, share, problem.x) for A in resolvents]
    terms += [term for term in problem.terms if not isinstance(term, Prepared)]
    return problem.reformulated(terms=terms, weight=0.0)
