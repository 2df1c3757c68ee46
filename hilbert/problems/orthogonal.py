"""Compositions with a map whose rows are orthogonal and equally long, which have a resolvent."""

from __future__ import annotations

from ..arguments import Array
from ..errors import blaming
from ..numerics.vectors import epsilon
from ..resolvents.inexact import InnerState
from ..resolvents.mapped import ComposedTerm
from ..resolvents.prepared import Pair, Prepared, Steepness, Step, Term
from ..spaces.layout import Layout
from .problem import Problem

# The filters of some wavelets are tabulated only to this accuracy. It is still below the backward
# error that the optimality test asks for by default.
_TABULATED = 1e-11
# Two products leave up to this many rounding errors.
_ROUNDINGS = 20


class Orthogonal(Prepared):
    """L*BL with LL* = ν·Id. Its resolvent is x ↦ x + L*(J_{ν·step}(Lx) − Lx)/ν."""

    def __init__(self, term: ComposedTerm, nu: float) -> None:
        super().__init__(term.domain)
        self.term = term
        self.nu = nu
        self.label = term.label
        self.is_set = term.is_set
        self.is_affine = term.is_affine
        self.is_foreign = term.B.is_foreign

    def resolve(self, x: Array, step: Step) -> Array:
        with blaming(self.label):
            image = self.term.apply(x)
            x += (
                self.term.adjoint(self.term.B.resolve(image.copy(), self.nu * step) - image)
                / self.nu
            )
        return x

    def steepness(self) -> Steepness:
        curvature, slope = self.term.B.steepness()
        return Steepness(self.nu * curvature, self.nu**0.5 * slope)

    def noise(self) -> float:
        return self.term.noise()

    def inner_solves(self) -> list[InnerState]:
        return self.term.inner_solves()


def with_resolvents(problem: Problem, resolvents: list[Orthogonal]) -> Problem:
    """Put these in the places of their compositions."""
    found: dict[Term, Orthogonal] = {A.term: A for A in resolvents}

    def own_pair(A: Orthogonal, pair: Pair) -> Pair:
        return Pair(A.term.apply(pair.point), A.term.apply(pair.dual) / A.nu, A.nu * pair.step)

    def restore(x: Array, pairs: list[Pair]) -> list[Pair]:
        return [
            own_pair(found[term], pair) if term in found else pair
            for term, pair in zip(problem.terms, pairs, strict=True)
        ]

    return problem.with_terms([found.get(term, term) for term in problem.terms], restore)


def squared_row_length(term: ComposedTerm) -> float:
    """Return ν if LL*y = νy for a random y, and otherwise 0."""
    Y = term.codomain.double()
    if _real_size(Y) > _real_size(term.domain):  # the rows cannot be independent
        return 0.0
    (y,) = Y.random(1)
    image = term.apply(term.adjoint(y, term.domain.double().dtype))
    nu = Y.inner(y, image) / Y.inner(y, y)
    allowed = max(_TABULATED, _ROUNDINGS * max(term.noise_of_map, epsilon(term.domain.dtype)))
    return nu if Y.norm(image - nu * y) <= allowed * nu * Y.norm(y) else 0.0


def _real_size(layout: Layout) -> int:
    return layout.size * (2 if layout.dtype.kind == "c" else 1)
