"""A set {x : Lx ∈ C} with an affine C, as equations in x, which have a projector."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from ..arguments import Array
from ..linear import maps
from ..linear.maps import LinearMap
from ..linear.multipliers import multipliers
from ..linear.system import System
from ..numerics import matrices
from ..numerics.vectors import double
from ..resolvents.equations import InnerSolve, SolutionSet
from ..resolvents.inexact import InnerState
from ..resolvents.mapped import ComposedTerm
from ..resolvents.prepared import EquationForm, Pair, Prepared, Term
from ..spaces.layout import Layout
from .problem import Problem


def with_affine_preimages(problem: Problem) -> Problem:
    """Replace each composition with an affine set {y : Ey = b} by the set {x : ELx = b}."""
    rows = {term: _equations_of(term.B) for term in problem.composed if term.B.is_flat}
    if not rows:
        return problem
    sets: dict[Term, Prepared] = {term: _preimage(term, *own) for term, own in rows.items()}

    def own_pair(term: ComposedTerm, x: Array, pair: Pair) -> Pair:
        equations = sets[term].equations
        assert equations is not None
        v = multipliers(equations.system, pair.dual) if pair.multiplier is None else pair.multiplier
        Y = term.codomain
        return Pair(term.apply(x), Y.solve_metric(rows[term][0].backward(v)).reshape(Y.shape))

    def restore(x: Array, pairs: list[Pair]) -> list[Pair]:
        return [
            own_pair(term, x, pair) if isinstance(term, ComposedTerm) and term in rows else pair
            for term, pair in zip(problem.terms, pairs, strict=True)
        ]

    return problem.with_terms([sets.get(term, term) for term in problem.terms], restore)


def _equations_of(C: Prepared) -> tuple[LinearMap, Array | None]:
    """Return E and b. For a set that is known by its projector P, E is Id − P + P0."""
    if C.equations is not None:
        return C.equations.system.map, C.equations.b
    Y = C.layout

    def normal_part(y: Array) -> Array:
        return y - C.parallel(y.reshape(Y.shape).astype(Y.dtype), 1.0).ravel()

    def transposed(y: Array) -> Array:
        return Y.apply_metric(normal_part(Y.solve_metric(y)))

    E = replace(maps.metric(Y), forward=normal_part, backward=transposed, matrix=lambda: None)
    return E, double(C.resolve(np.zeros(Y.shape, Y.dtype), 1.0)).ravel()


def _preimage(term: ComposedTerm, E: LinearMap, b: Array | None) -> Prepared:
    X: Layout = term.domain
    product = maps.composition(E, term.L)
    if E.is_stored and term.L.is_stored:
        matrix = E.matrix() @ term.L.matrix()
        product = maps.stored(matrices.canonical(matrix) if sp.issparse(matrix) else matrix)
    equations = EquationForm(System(product, X.double()), b)
    return SolutionSet(equations, X, term.precision, InnerSolve(), InnerState()).labelled(
        term.label
    )
