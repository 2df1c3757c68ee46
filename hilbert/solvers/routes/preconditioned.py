"""Newton's method from the start, with an approximate inverse of G′ in place of any factor."""

from __future__ import annotations

import numpy as np

from ...arguments import Map
from ...linsolve.cost import SMALL_ORDER
from ...problems.pieces import in_pieces
from ...problems.problem import Problem
from ...problems.stack import stacked
from ...problems.standard.form import Candidate
from ...problems.standard.lowering import Lowering, preconditioned_form
from ...resolvents.mapped import ComposedTerm
from ...resolvents.prepared import Term
from ...spaces import metric
from ..iterate import OuterRun
from ..newton.run import NewtonRun
from ..optimality.test import OptimalityTest
from ..optimality.verdict import Freedom
from ..options import Options
from ..restart import point_of

# Each row that the preconditioner does not know costs an iteration in every linear solve.
_FEW_ROWS = 8


def approximate_inverse(problem: Problem) -> Map | None:
    """Return a preconditioner for the affine terms, if they have one and a factor is not cheap.

    That of a term goes before that of the metric. The diagonal of a mass matrix serves only for
    projections onto pointwise sets, since for other problems a factor is faster.
    """
    layout = problem.layout
    if layout.size <= SMALL_ORDER or not layout.is_serial:
        return None
    pieces = in_pieces(problem, lambda term: not term.is_flat)
    for term in pieces.affine:
        if term.approximate_inverse is not None:
            return term.approximate_inverse
    if (inverse := metric.approximate_inverse(layout.space)) is None:
        return None
    if problem.is_flat and _is_one_system(problem):
        return None
    if inverse.is_given:
        return inverse.apply if problem.weight or any(t.maps for t in pieces.affine) else None
    is_pointwise = not pieces.affine and sum(map(_coupling_rows, pieces.terms)) <= _FEW_ROWS
    return inverse.apply if problem.weight and is_pointwise and not problem.is_flat else None


def _is_one_system(problem: Problem) -> bool:
    """Tell whether affine sets stack into equations that use the preconditioner themselves."""
    C, *others = stacked(problem).sets
    return bool(not others and C.equations and C.equations.system.null_space_method)


def _coupling_rows(term: Term) -> float:
    """Return the number of a term's rows that are no single entries of x."""
    if isinstance(term, ComposedTerm):
        is_pointwise = term.B.has_stored_derivative or term.B.is_entrywise
        return 0 if term.selects and is_pointwise else term.L.shape[0]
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
    return NewtonRun(test, first, "preconditioned", 1.0, 0).iterates
