"""One problem, linearised at its solution."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..arguments import Array
from ..driver import run_to_end
from ..linear.maps import conjugate_transpose
from ..linear.operator import LinearOperator, as_map
from ..numerics.vectors import dot
from ..problems.problem import Problem, Solution
from ..problems.standard.form import Candidate
from ..problems.standard.lowering import Lowering
from ..problems.standard.rows import Rows
from ..progress import SLACK
from ..resolvents.adapters import ingredients
from ..resolvents.base import (
    Entry,
    Resolvent,
    group_axis_of,
    has_own_derivative,
    promises,
    runs_own_code,
)
from ..resolvents.derivative import Derivative, by_differences
from ..resolvents.mapped import AffineTerm
from ..resolvents.prepared import NO_PAIR, EquationForm, KnownPair, Pair, Prepared, Step, Term
from ..resolvents.recipes import arguments_of
from ..resolvents.transforms import Parallel
from ..solvers.optimality.examination import Examination
from ..solvers.optimality.jacobian import Jacobian
from ..solvers.optimality.verdict import Evidence
from ..solvers.options import MAX_ITERATIONS, Options
from ..solvers.routes.affine import affine_solution
from ..solvers.routes.table import multiplier_of, solution_of, start
from ..spaces.base import EUCLIDEAN
from ..spaces.names import Named
from . import transposed
from .adjoints import Adjoints, of_pairs
from .uniqueness import has_other_solution, is_regular, is_strongly_convex


class Linearisation:
    """Gives the adjoint vectors of each term, for any g."""

    def __init__(self, problem: Problem, solution: Solution, rtol: float) -> None:
        """The problem must be the user's. Affine sets may come without their pairs."""
        assert problem.members is not None
        self._operators = problem.members.operators
        self._problem = problem
        self._precise = problem.in_double() or problem
        self._given = solution
        self._rtol = rtol
        for operator, label in zip(self._operators, problem.members.labels, strict=True):
            if any(not _hooks(A) for A in _opaque_parts(operator)):
                raise _no_derivative(label)

    def adjoints(self, g: Array) -> tuple[Array, list[Adjoints]]:
        """Return a, and the vectors of each term."""
        problem = self._precise
        solve = self._of_affine_sets if self._is_large_affine_projection else self._of_any_terms
        primal, adjoint = solve(g)
        pairs = zip(problem.terms, primal.pairs, adjoint.pairs, strict=True)
        vectors = [of_pairs(A, problem.layout, primal.x, adjoint.x, *both) for A, *both in pairs]
        return adjoint.x, vectors

    @property
    def _is_large_affine_projection(self) -> bool:
        """Whether it is a projection onto affine sets that is too large for an SVD."""
        problem = self._problem
        size = problem.layout.size * (1 + len(problem.terms))
        return problem.is_flat and bool(problem.weight) and size > transposed.LARGEST_DENSE

    def _of_affine_sets(self, g: Array) -> tuple[Solution, Solution]:
        """For affine sets, a is the projection of M⁻¹g onto the parallel subspaces."""
        problem = self._precise
        layout = problem.layout
        start_point = layout.solve_metric(g).astype(layout.dtype)
        terms = list(map(_parallel, problem.sets))
        parallel = Problem(terms, layout, start_point, 1.0, problem.cache)
        options = Options(rtol=self._rtol)
        x = self._given.x.astype(layout.dtype)
        # Each set of multipliers costs a solve, and only the gradients of arguments need them.
        parts = list(ingredients(self._operators))
        needs_primal_duals = any(map(_is_matrix, parts))
        needs_adjoint_duals = any(isinstance(part, np.ndarray) for part in parts)
        if needs_primal_duals:
            return self._affine_solution, solution_of(parallel, options)
        if needs_adjoint_duals:
            # The gradient for a right-hand side reads only p, so any pairs can stand for the
            # primal.
            adjoint = solution_of(parallel, options)
            return Solution(x, [pair._replace(point=x) for pair in adjoint.pairs]), adjoint
        a = run_to_end(start(parallel, options), start_point, MAX_ITERATIONS)
        return Solution(x, [NO_PAIR] * len(terms)), Solution(a, [NO_PAIR] * len(terms))

    @cached_property
    def _affine_solution(self) -> Solution:
        return solution_of(self._precise, Options(rtol=self._rtol))

    def _of_any_terms(self, g: Array) -> tuple[Solution, Solution]:
        jacobian = self._jacobian
        form = jacobian.form
        self._check_uniqueness()
        right = (g.ravel() * form.d).astype(form.dtype)
        a, v = np.zeros(form.columns, form.dtype), np.zeros(form.rows, form.row_dtype)
        if right.any():
            rtol = max(self._rtol, jacobian.accuracy)
            a, v, residual = self._solve(right, rtol)
            if not residual <= SLACK * rtol:
                raise ValueError(
                    f"the transposed solve has left a residual of {residual:.0e}, so the "
                    "derivative is too ill-conditioned; add a small SquaredDistance, or loosen rtol"
                )
        point = form.unscaled(a)
        found = form.solution(point, Candidate(a, form.apply(a), v, jacobian.conditions.own_steps))
        pairs = [
            _adjoint_pair(term, point) if isinstance(term, AffineTerm) else pair
            for term, pair in zip(form.problem.terms, found.pairs, strict=True)
        ]
        return self._primal, form.problem.restored(Solution(point, pairs), self._precise)

    @cached_property
    def _primal(self) -> Solution:
        """The solution, with the multipliers of all rows."""
        jacobian = self._jacobian
        form = jacobian.form
        candidate = jacobian.conditions.as_candidate(jacobian.point)
        return form.problem.restored(
            form.solution(form.unscaled(candidate.x), candidate), self._precise
        )

    @cached_property
    def _jacobian(self) -> Jacobian:
        problem = self._problem
        solution = self._given if self._given.pairs else affine_solution(problem, self._given.x)
        lowering = Lowering.in_full(problem, lambda: self._precise, multiplier_of, None)
        candidate = lowering.candidate(problem, solution)
        norm = problem.layout.norm
        tolerance = self._precise.tolerance(self._rtol)
        extent = norm(solution.x) or max(map(EUCLIDEAN.norm, [candidate.v, np.ones(1)]))
        evidence = Evidence(0, extent=extent)
        conditions = Examination(lowering.form, candidate, evidence, tolerance, norm).conditions
        point = conditions.first()
        blocks = list(
            zip(lowering.form.blocks, conditions.own_steps, conditions.block_noise, strict=True)
        )
        sizes = conditions.primal_scale + np.abs(point.w)
        found = [
            self._derivative(b, point.w[b.span], sizes[b.span], step, noise)
            for b, step, noise in blocks
        ]
        jacobian = Jacobian(conditions, point, False, [J for J, _ in found])
        jacobian.accuracy = max([jacobian.accuracy, *(accuracy for _, accuracy in found)])
        return jacobian

    def _derivative(
        self, block: Rows, w: Array, sizes: Array, step: Step, noise: float
    ) -> tuple[Derivative, float]:
        """Return J′(w) and its relative error. Differences serve only pointwise resolvents."""
        increment = noise**0.5  # the best for a one-sided difference, and also its relative error
        if (known := block.derivative(w, step)) is not None:
            may_be_differences = block.B.is_foreign and block.B.has_stored_derivative
            return known, increment if may_be_differences else noise
        # A block does not tell which of the user's objects it came from. If they all rely on
        # `linearize` alone, then one of them has returned None.
        hooks = [_hooks(A) for A in _opaque_parts(self._operators)]
        if hooks and all(names <= {"linearize"} for names in hooks):
            raise _no_derivative(block.label)
        if block.is_entrywise:
            return block.slopes(w, step, increment, sizes), increment
        resolve = partial(block.resolve, own_step=step)
        product = by_differences(resolve, w, resolve(w), increment * sizes, block.layout)
        u, v = block.layout.double().random(2).reshape(2, -1)
        asymmetry = abs(dot(v, product(u)) - dot(u, product(v)))
        # This lies midway, on a log scale, between the differences' error and a true asymmetry.
        is_symmetric = asymmetry <= increment**0.5 * EUCLIDEAN.norm(u)
        return Derivative(free=product, is_symmetric=is_symmetric), increment

    @cached_property
    def _solve(self) -> transposed.Solve:
        return transposed.solver(self._jacobian)

    def _check_uniqueness(self) -> None:
        if not self._is_unique:
            raise ValueError(
                "the solution is not unique, so it has no derivative; add a small SquaredDistance "
                "to choose one"
            )

    @cached_property
    def _is_unique(self) -> bool:
        if self._problem.weight or any(map(is_strongly_convex, self._operators)):
            return True
        return is_regular(self._jacobian, self._solve, self._precise) and not has_other_solution(
            self._jacobian, self._precise, self._given.x, self._rtol
        )


def _adjoint_pair(term: AffineTerm, a: Array) -> Pair:
    """Return a and the transpose of the term's linear part applied to it."""
    if term.S is not None and not term.is_gradient:
        term = replace(term, S=conjugate_transpose(term.S))
    return KnownPair(a, term.layout.solve_metric(term.linear(a)).reshape(a.shape))


def _parallel(C: Prepared) -> Term:
    if C.is_linear:
        return C
    parallel = Parallel(C)
    parallel.takes_array_step = False
    parallel.equations = C.equations and EquationForm(C.equations.system, None)
    return parallel


def _is_matrix(argument: Any) -> bool:
    """Tell a map that gets a gradient: a stored one, or a dict, of which some part may be."""
    if not isinstance(argument, LinearOperator):
        return False
    return as_map(argument).is_stored or isinstance(argument.domain, Named)


def _opaque_parts(operator: Any) -> Iterator[Resolvent]:
    """Yield the resolvents in an operator, or in a list, that are not the catalogue's own."""
    for part in ingredients(operator):
        wraps_pyproximal = isinstance(part, Entry) and any(
            hasattr(a, "prox") for a in arguments_of(part).values()
        )
        if runs_own_code(part) or (wraps_pyproximal and isinstance(part, Resolvent)):
            yield part


def _hooks(A: Resolvent) -> set[str]:
    """Return the hooks from which the derivative of such a resolvent can be had."""
    found = {
        "linearize": has_own_derivative(A),
        "is_entrywise": promises(A, "is_entrywise"),
        "is_affine": promises(A, "is_affine"),
        "group_axis": group_axis_of(A) is not None,
    }
    return {name for name, holds in found.items() if holds}


def _no_derivative(label: str) -> ValueError:
    return ValueError(
        f"{label} has a resolvent with no derivative; make it a Resolvent that defines linearize, "
        "is_entrywise or group_axis"
    )
