"""Newton's method from the start, with an approximate inverse of G′ in place of any factor."""

from __future__ import annotations

import operator
from functools import reduce

import numpy as np
import scipy.sparse as sp

from ...arguments import Map
from ...linsolve.cost import SMALL_ORDER, factor_cost
from ...numerics.matrices import Matrix
from ...problems.nearest import with_distance_term
from ...problems.pieces import in_pieces
from ...problems.problem import Problem
from ...problems.stack import stacked
from ...problems.standard.form import Candidate
from ...problems.standard.lowering import Lowering, preconditioned_form
from ...resolvents.mapped import ComposedTerm
from ...resolvents.prepared import Prepared, Term
from ...spaces import metric
from ..iterate import OuterRun
from ..newton.multipliers import COLD_PENALTY, FIRST_PENALTY, has_only_boxes
from ..newton.run import NewtonRun
from ..optimality.test import OptimalityTest
from ..optimality.verdict import Freedom
from ..options import Options
from ..restart import point_of

# Each row that the preconditioner does not know costs an iteration in every linear solve.
_FEW_ROWS = 8
# Newton's method with a diagonal beats the graph route if a factor costs this many rough solves.
_SOLVES_PER_FACTOR = 20


def approximate_inverse(problem: Problem) -> Map | None:
    """Return a preconditioner for the affine terms, if they have one and a factor is not cheap.

    That of a term goes before that of the metric. Without either, a diagonal serves if the other
    terms are pointwise: that of a mass matrix, or of a matrix whose factor would fill in.
    """
    layout = problem.layout
    if layout.size <= SMALL_ORDER or not layout.is_serial:
        return None
    pieces = in_pieces(problem, lambda term: not term.is_flat)
    for term in pieces.affine:
        if term.approximate_inverse is not None:
            return term.approximate_inverse
    inverse = metric.approximate_inverse(layout.space)
    if problem.is_flat and (inverse is None or not inverse.is_given or _is_one_system(problem)):
        return None
    if inverse is not None and inverse.is_given:
        return inverse.apply if problem.weight or any(t.maps for t in pieces.affine) else None
    if sum(_coupling_rows(term) for term in pieces.terms if term not in pieces.affine) > _FEW_ROWS:
        return None
    if inverse is not None and problem.weight and not pieces.affine:
        return inverse.apply
    return _jacobi(with_distance_term(pieces))


def _jacobi(problem: Problem) -> Map | None:
    """Return the inverse of the diagonal of the affine terms, if their factor would fill in."""
    parts: list[Matrix] = [
        term.S.matrix() if term.S and not term.A else None for term in problem.affine
    ]
    if not parts or not all(map(sp.issparse, parts)):
        return None
    S = reduce(operator.add, parts)
    entries = S.diagonal().real
    is_symmetric = all(term.is_gradient for term in problem.affine)
    if not (entries > 0).all() or S.nnz == entries.size:
        return None
    cost = factor_cost(S if is_symmetric else abs(S) + abs(S.T))
    return (lambda r: r / entries) if cost.in_rough_solves(S.nnz) >= _SOLVES_PER_FACTOR else None


def _is_one_system(problem: Problem) -> bool:
    """Tell whether affine sets stack into equations that use the preconditioner themselves."""
    C, *others = stacked(problem).sets
    return bool(not others and C.equations and C.equations.system.null_space_method)


def _coupling_rows(term: Term) -> float:
    """Return the number of a term's rows that are no single entries of x."""
    if isinstance(term, ComposedTerm):
        is_pointwise = term.B.has_stored_derivative or term.B.is_entrywise
        return 0 if term.selects and is_pointwise else term.L.shape[0]
    if isinstance(term, Prepared) and term.is_entrywise:
        return 0
    return term.equations.system.map.shape[0] if term.equations else np.inf


def preconditioned(problem: Problem, options: Options) -> OuterRun | None:
    """Return the run, or None if the problem has no such form.

    It ends with no status where a derivative is missing, or there is no solution.
    """
    inverse = approximate_inverse(problem)
    if inverse is None or (form := preconditioned_form(problem, inverse)) is None:
        return None
    posed = form.problem
    called = [term for term in form.terms if term.B.bounds is None]
    tolerance = posed.tolerance(options.rtol, [*called, *posed.affine])
    test = OptimalityTest(Lowering.of_form(form), tolerance, Freedom.FINISH)
    x = form.scaled(posed.x if options.restart is None else point_of(options.restart, posed))
    image = form.apply(x)
    first = Candidate(x, image, np.zeros_like(image), [])
    penalty = FIRST_PENALTY if has_only_boxes(form) else COLD_PENALTY
    return NewtonRun(test, first, "preconditioned", 1.0, 0, penalty).iterates
