"""The least-squares problem of the distances to the sets, which has a zero if they meet or not."""

from __future__ import annotations

from dataclasses import replace

from ..arguments import Array
from ..numerics.cache import Cache
from ..numerics.vectors import double
from ..resolvents.mapped import SetValued
from ..resolvents.prepared import Prepared, Steepness, Step, Term, Transformed, pieces_of
from ..resolvents.transforms import Translated
from .problem import Problem, unchanged


def constraints_of(problem: Problem) -> Problem:
    """Return the problem of finding any point of the sets, also of those inside other terms."""
    pieces = [piece for A in problem.terms for piece in ([A] if A.is_set else pieces_of(A))]
    sets = [piece for piece in pieces if piece.is_set]
    return replace(problem, terms=sets, weight=0.0, cache=Cache(), parent=None, members=None)


def offset(term: SetValued, x: Array) -> Array:
    """Return Lx − P(Lx), which is normal to the set."""
    y = term.apply(x)
    return double(y) - term.B.resolve(y.copy(), 1.0)


class DistanceToSet(Transformed):
    """The gradient of half the squared distance to a set, x ↦ x − Px."""

    def __init__(self, inner: Prepared) -> None:
        super().__init__(inner)
        self.takes_array_step = inner.is_entrywise and inner.takes_array_step

    def resolve(self, x: Array, step: Step) -> Array:
        x += step / (1 + step) * (self.inner.resolve(x.copy(), 1.0) - x)
        return x

    def steepness(self) -> Steepness:
        return Steepness(1.0)


def softened(problem: Problem) -> Problem:
    """Replace each set by the gradient of half the squared distance to it."""
    terms = [C.with_inner(DistanceToSet(C.B)) for C in problem.set_valued]
    return replace(problem, terms=terms, parent=None)


def through(problem: Problem, x: Array) -> Problem:
    """Move each set by its tiny gap to x, so that they meet there."""
    moved: dict[Term, Term] = {
        C: C.with_inner(Translated(C.B, offset(C, x))) for C in problem.set_valued if C.is_set
    }
    return problem.with_terms([moved.get(term, term) for term in problem.terms], unchanged)
