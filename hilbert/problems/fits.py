"""Matrix-free quadratic terms, used by their products and not by a linear solve.

A fit ½‖Ax − b‖² may be stated as a resolvent, as a forward term, or as a distance composed with A.
All three become the last, unless more is added to the fit, and take a dual variable. If nothing
else needs one, they become forward terms, which allow momentum.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..arguments import Array
from ..linear import maps
from ..linear.probes import in_field
from ..numerics.cache import Cache
from ..resolvents.distance import PreparedDistance
from ..resolvents.mapped import AffineTerm, ComposedTerm, ForwardAffine
from ..resolvents.prepared import Pair, Term, pieces_of
from ..spaces.layout import Layout
from .pieces import replaced
from .problem import Problem
from .tabulate import is_stored


def is_matrix_free_gradient(term: Term) -> bool:
    """Tell the gradient of a quadratic function that holds an operator and no preconditioner."""
    pieces = _gradient_pieces(term.B if isinstance(term, ComposedTerm) else term)
    has_operator = not all(map(is_stored, [term, *pieces]))
    return bool(pieces) and has_operator and not any(A.approximate_inverse for A in pieces)


def _gradient_pieces(term: Term) -> list[AffineTerm]:
    """Return the pieces of a term, if all are affine gradients."""
    pieces = pieces_of(term)
    affine = [A for A in pieces if isinstance(A, AffineTerm) and A.is_gradient]
    return affine if len(affine) == len(pieces) else []


def with_fits_composed(problem: Problem) -> Problem:
    """Replace each matrix-free ½‖Ax − b‖² by the distance to b, composed with A."""

    def split(term: Term) -> list[Term]:
        if isinstance(term, ComposedTerm) or not is_matrix_free_gradient(term):
            return [term]
        fit, *others = _gradient_pieces(term)
        if others or fit.S is not None or fit.A is None or fit.b is None:
            return [term]
        X = problem.layout
        is_complex = "c" in (X.dtype.kind, fit.A.dtype.kind, fit.b.dtype.kind) or not fit.A.clinear
        dtype = np.result_type(X.dtype, 1j) if is_complex else X.dtype
        distance = PreparedDistance(fit.b, np.ones(()), Layout(X.coordinates, fit.b.shape, dtype))
        return [ComposedTerm(distance, fit.A, X, term.label, noise_of_map=fit.noise_of_maps)]

    return replaced(problem, split)


def with_gradients_forward(problem: Problem, terms: list[Term]) -> Problem:
    """Replace these quadratic terms by one forward term, their sum."""
    summands = [piece for term in terms for piece in _as_affine(term)]
    total = ForwardAffine(summands, problem.layout, None, Cache(), is_watched=True)
    others = [term for term in problem.terms if term not in terms]

    def restore(x: Array, pairs: list[Pair]) -> list[Pair]:
        kept = iter(pairs)
        return [_pair_at(term, x) if term in terms else next(kept) for term in problem.terms]

    label = " with ".join(term.label for term in terms)
    return problem.with_terms([*others, total.labelled(label)], restore)


def _as_affine(term: Term) -> list[AffineTerm]:
    if not isinstance(term, ComposedTerm):
        return _gradient_pieces(term)
    L = term.L
    X = term.domain
    found = []
    for piece in _gradient_pieces(term.B):
        inner = replace(maps.metric(term.codomain), forward=piece.linear, backward=piece.linear)
        S = maps.composition(maps.conjugate_transpose(L), maps.composition(inner, L))
        c = in_field(L.backward(piece.c), X.dtype)
        found.append(AffineTerm(X, c, S, noise_of_maps=term.noise()))
    return found


def _pair_at(term: Term, x: Array) -> Pair:
    B, y = (term.B, term.apply(x)) if isinstance(term, ComposedTerm) else (term, x)
    return Pair(y, np.sum([piece.value(y) for piece in _gradient_pieces(B)], axis=0))
