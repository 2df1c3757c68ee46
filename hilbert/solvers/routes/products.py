"""The cheapest use of terms that are known by their products."""

from __future__ import annotations

from ...problems.equilibrate import column_factors, with_units
from ...problems.fits import is_matrix_free_gradient, with_fits_composed, with_gradients_forward
from ...problems.orthogonal import Orthogonal, squared_row_length, with_resolvents
from ...problems.problem import Problem
from ...problems.tabulate import is_stored
from ...resolvents.prepared import Term
from ..options import Options


def gains_from_products(problem: Problem, options: Options) -> bool:
    """Tell whether a quadratic term would nest a Krylov solve in a scheme that is not linear."""
    if not options.is_free or options.relaxation or options.workers > 1:
        return False
    is_linear = all(term.is_affine or is_matrix_free_gradient(term) for term in problem.terms)
    return not is_linear and any(map(is_matrix_free_gradient, problem.terms))


def by_products(problem: Problem) -> Problem:
    """Use the quadratic terms by forward steps beside at most two resolvents, else by duals."""
    problem = with_fits_composed(problem)
    gradients = list(filter(is_matrix_free_gradient, problem.terms))
    problem = without_compositions(problem, gradients)
    others = [term for term in problem.set_valued if term not in gradients]
    if len(others) > 2 or any(term in others for term in problem.composed):
        return problem
    return with_gradients_forward(problem, gradients)


def without_compositions(problem: Problem, ignored: list[Term]) -> Problem:
    """Give resolvents to all matrix-free compositions, if that can be and makes at most two.

    Such a resolvent takes only one step for all entries, so the unknowns must be in like units.
    """
    others = [term for term in problem.set_valued if term not in ignored]
    composed = [term for term in problem.composed if term not in ignored]
    if not composed or len(others) > 2 or any(map(is_stored, composed)):
        return problem
    if not all(lengths := list(map(squared_row_length, composed))):
        return problem
    problem = with_units(problem)
    if column_factors(problem) is not None:
        return problem
    return with_resolvents(problem, list(map(Orthogonal, composed, lengths)))
