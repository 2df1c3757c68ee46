"""The least-squares problem of the distances to the sets, which has a zero if they meet or not."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from ..arguments import Array
from ..numerics.cache import Cache
from ..numerics.vectors import double
from ..resolvents.flat import translated
from ..resolvents.prepared import ComposedTerm, Prepared, Steepness, pieces_of
from .problem import Problem


def constraints_of(problem: Problem) -> Problem:
    """Return the problem of finding any point of the sets, also of those inside other terms."""
    pieces = [piece for A in problem.terms for piece in ([A] if A.is_set else pieces_of(A))]
    sets = [piece for piece in pieces if piece.is_set]
    return replace(problem, terms=sets, weight=0.0, cache=Cache(), parent=None, members=None)


def offset(term: Any, x: Array) -> Array:
    """Return Lx − P(Lx), which is normal to the set."""
    B, y = (term.B, term.apply(x)) if isinstance(term, ComposedTerm) else (term, x)
    return double(y) - B.resolve(y.copy(), 1.0)


def softened(problem: Problem) -> Problem:
    """Replace each set by the gradient of half the squared distance to it."""

    def soft(C: Prepared) -> Prepared:
        def resolve(x: Array, step: Any) -> Array:
            x += step / (1 + step) * (C.resolve(x.copy(), 1.0) - x)
            return x

        groups = C.groups if C.is_entrywise else None
        known: dict[str, Any] = {"groups": groups, "noise": C.noise, "label": C.label}
        return Prepared(resolve, False, C.is_entrywise, steepness=lambda: Steepness(1.0), **known)

    terms: list[Any] = problem.terms
    soft_terms: list[Any] = [
        replace(C, B=soft(C.B)) if isinstance(C, ComposedTerm) else soft(C) for C in terms
    ]
    return replace(problem, terms=soft_terms, parent=None)


def through(problem: Problem, x: Array) -> Problem:
    """Move each set by its tiny gap to x, so that they meet there."""
    terms = [
        C if not C.is_set
        else replace(C, B=translated(C.B, C.codomain, offset(C, x))) if isinstance(C, ComposedTerm)
        else translated(C, problem.layout, offset(C, x))
        for C in problem.terms
    ]  # fmt: skip
    return problem.with_terms(terms, lambda x, pairs: pairs)
