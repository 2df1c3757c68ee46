"""The solve with the transpose of F′, the derivative of the optimality conditions.

In the standard form 0 ∈ Gx + L*B(Lx), the conditions of `solvers/optimality/conditions.py` are

    F(x, w) = (step·Gx + LᴴNR(w − Jw), Lx − Jw) = 0

J is the resolvent of B, and D is its derivative at the solution's w. R is the diagonal matrix of
the rows' weights ρ, and N is the metric of the rows. The transpose of F′ gives the adjoint point a
and the adjoint multipliers v by

    G′ᵀa + LᴴNv = g,  (Id − D)ᵀRN·La = step·DᵀNv

If D is symmetric, F′ itself serves: solve F′(a/step, ω) = (g, 0) with G′ᵀ in place of G′, and take
v = R(Id − D)ω.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import TypeAlias

import numpy as np
import scipy.linalg
import scipy.sparse.linalg as spla

from ..arguments import Array, Map
from ..krylov.gmres import preconditioned_cycle
from ..linear.maps import conjugate_transpose
from ..linear.probes import in_field
from ..numerics.vectors import as_real, dot, gaussian, seeded
from ..problems.standard.form import StandardForm
from ..problems.standard.hessian import Hessian
from ..resolvents.derivative import Derivative
from ..solvers.optimality.correction import Preconditioner
from ..solvers.optimality.jacobian import Jacobian
from ..spaces import stacks
from ..spaces.base import EUCLIDEAN
from ..spaces.layout import Layout
from .symmetric import KRYLOV_STEPS, ByMINRES, restarted

# Up to this many real unknowns in (x, w), an SVD of F′ is affordable.
LARGEST_DENSE = 500
# The solution is inexact, so singular values below this fraction of the largest count as 0.
_SINGULAR = 1e-11
# So do those within this factor of the relative error in the entries of F′, which add up in a row.
_ERROR_MARGIN = 30
# LSQR's test on ‖A‖‖x‖ is left to rounding level, since it would pass a system with no solution.
_LSQR_ATOL = 1e-15
# GMRES gets this many products for each cycle with a factor.
_FACTORED_STEPS = 100
# With a factor, a residual this small costs little more than any other, so it replaces rtol.
_FACTORED_RTOL = 1e-12

_norm = EUCLIDEAN.norm

# (g, rtol) ↦ (a, v, the relative residual), in the units of the standard form.
Solve: TypeAlias = Callable[[Array, float], tuple[Array, Array, float]]


def solver(jacobian: Jacobian) -> Solve:
    """Return the cheapest solve: by an SVD, by a factor, by MINRES, or by LSQR."""
    form = jacobian.form
    if is_small(form):
        return _BySVD(jacobian)
    transposed = _with_G_transposed(jacobian)
    if not all(J.is_symmetric for J in jacobian.D):
        return _ByLSQR(jacobian, transposed.curvature)
    if _has_cheap_factor(form):
        return _ByFactor(transposed)
    return ByMINRES(jacobian) if form.G.is_gradient else _ByLSQR(jacobian, transposed.curvature)


def is_small(form: StandardForm) -> bool:
    """Tell whether F′ gets an SVD."""
    return (form.columns + form.rows) * (1 + (form.row_dtype.kind == "c")) <= LARGEST_DENSE


def _has_cheap_factor(form: StandardForm) -> bool:
    return form.is_stored and form.system.cost.repeatable


def _with_G_transposed(jacobian: Jacobian) -> Jacobian:
    """Return F′ with G′ᵀ in place of G′."""
    form = jacobian.form
    if form.G.forward:  # differences give no transpose
        u, v = gaussian(seeded(), (2, form.columns), form.dtype)
        images = [jacobian.curvature(w) - form.G.linear(w) for w in (u, v)]
        if abs(dot(v, images[0]) - dot(u, images[1])) > jacobian.accuracy**0.5 * _norm(images[0]):
            raise _no_transpose("a Forward term")
    if form.G.is_gradient:
        return jacobian
    problem = form.problem
    flipped = {
        A: replace(A, S=conjugate_transpose(A.S))
        for A in problem.affine
        if A.S and not A.is_gradient
    }
    terms = [flipped.get(term, term) for term in problem.terms]  # type: ignore[call-overload]
    other = copy.copy(jacobian)
    other.form = StandardForm(replace(problem, terms=terms), form.unscaled(np.ones(form.columns)))
    other.curvature = other.form.G.derivative(jacobian.point.x, jacobian.conditions.x_sizes)
    return other


def _no_transpose(label: str) -> ValueError:
    return ValueError(
        f"{label} is no gradient, and in a large problem its derivative needs a transpose; give "
        "it a resolvent whose linearize returns a matrix, or an operator with rmatvec"
    )


def _without_metric(form: StandardForm, covector: Array) -> Array:
    """Return the v with Nv = covector. Where it was diagonal, the rows' scales have absorbed N."""

    def own(layout: Layout, weights: Array | float, part: Array) -> Array:
        return part if layout.weights is not None else layout.solve_metric(part) * weights

    return form.joined([own(b.layout, b.weights, covector[b.span]) for b in form.blocks])


def _with_metric(form: StandardForm, v: Array) -> Array:
    return form.blockwise([block.times_metric for block in form.blocks], v)


def _svd(matrix: Array) -> tuple[Array, Array, Array]:
    try:
        return scipy.linalg.svd(matrix)
    except np.linalg.LinAlgError:  # the faster driver can fail on many equal singular values
        return scipy.linalg.svd(matrix, lapack_driver="gesvd")


class _BySVD:
    """Of all solutions, it gives that whose multipliers are shortest in the user's units."""

    def __init__(self, jacobian: Jacobian) -> None:
        self._jacobian = jacobian
        form = jacobian.form
        conditions = jacobian.conditions
        parts = 1 + (form.row_dtype.kind == "c")
        rows = np.concatenate([conditions.stationarity_scale, conditions.image_sizes])
        columns = np.concatenate([conditions.x_sizes, conditions.primal_scale])
        self._row_scales = 1 / np.repeat(rows, parts)
        self._column_scales = np.repeat(columns, parts)
        matrix = jacobian.matrix() * self._column_scales * self._row_scales[:, np.newaxis]
        left, values, right = _svd(matrix)
        rank = np.count_nonzero(
            values > max(_SINGULAR, _ERROR_MARGIN * jacobian.accuracy) * values[0]
        )
        self._left_over_values = left[:, :rank] / values[:rank]
        self._right = right[:rank]
        self._kernel = left[:, rank:] * self._row_scales[:, np.newaxis]
        self._to_user = np.repeat(np.concatenate([np.zeros(form.columns), form.row_scale]), parts)

    def __call__(self, g: Array, rtol: float) -> tuple[Array, Array, float]:
        form = self._jacobian.form
        b = self._column_scales * as_real(_padded(g, form))
        inside = self._right @ b
        found = self._row_scales * (self._left_over_values @ inside)
        if self._kernel.size:  # move along the kernel to the shortest multipliers
            shifts = self._to_user[:, np.newaxis] * self._kernel
            found -= self._kernel @ np.linalg.lstsq(shifts, self._to_user * found, rcond=None)[0]
        a, covector = self._jacobian.split(found.view(form.row_dtype))
        residual = _norm(b - inside @ self._right) / _norm(b)
        return self._jacobian.step * a, _without_metric(form, covector), residual


def _padded(g: Array, form: StandardForm) -> Array:
    return np.concatenate([g, np.zeros(form.rows)]).astype(form.row_dtype)


def _duals(jacobian: Jacobian, omega: Array) -> Array:
    return jacobian.conditions.penalty * (omega - jacobian.form.blockwise(jacobian.D, omega))


class _ByFactor:
    """GMRES, with the factor of the regularised F′ that the optimality test uses."""

    def __init__(self, jacobian: Jacobian) -> None:
        form = jacobian.form
        self._jacobian = jacobian
        self._precondition = Preconditioner(jacobian, Hessian(form))
        self._space = Layout(EUCLIDEAN, (form.columns + form.rows,), form.row_dtype)

    def __call__(self, g: Array, rtol: float) -> tuple[Array, Array, float]:
        jacobian = self._jacobian

        def cycle(b: Array, rtol: float) -> Array:
            steps = _FACTORED_STEPS if self._precondition.lacks_only_low_rank else KRYLOV_STEPS
            target = rtol * _norm(b)
            return preconditioned_cycle(
                self._space, jacobian, self._precondition, b, target, steps
            )[0]

        d, residual = restarted(jacobian, cycle, _padded(g, jacobian.form), _FACTORED_RTOL)
        a, omega = jacobian.split(d)
        return jacobian.step * a, _duals(jacobian, omega), residual


def _on_reals(forward: Map, backward: Map, like: Array) -> spla.LinearOperator:
    def real(apply: Map) -> Map:
        return lambda v: as_real(apply(np.ascontiguousarray(v).ravel().view(like.dtype)))

    size = as_real(like).size
    return spla.LinearOperator((size, size), real(forward), real(backward), dtype=float)


class _ByLSQR:
    """For operators that are no gradients. The unknowns are a/step and Nv."""

    def __init__(self, jacobian: Jacobian, transposed_curvature: Map) -> None:
        self._jacobian = jacobian
        self._curvature = transposed_curvature

    @cached_property
    def _transposes(self) -> list[Map]:
        form = self._jacobian.form
        penalty = np.broadcast_to(self._jacobian.conditions.penalty, form.rows)

        def transposed(J: Derivative, i: int) -> Map:
            Y = form.blocks[i].layout
            rho = penalty[form.blocks[i].span]
            if (known := J.transposed()) is not None:
                return known
            if not J.is_symmetric:
                raise _no_transpose(form.blocks[i].label)
            if Y.weights is not None:
                return lambda d: rho * J(d / rho)
            return lambda d: stacks.times_metric(Y, J(Y.solve_metric(d)))

        return [transposed(J, i) for i, J in enumerate(self._jacobian.D)]

    def _apply(self, d: Array) -> Array:
        jacobian = self._jacobian
        form = jacobian.form
        a, covector = jacobian.split(d)
        back = sum(in_field(b.adjoint(covector[b.span]), form.dtype) for b in form.blocks)
        image = jacobian.conditions.penalty * _with_metric(form, form.apply(a))
        bottom = image - form.blockwise(self._transposes, image + covector)
        return np.concatenate([jacobian.step * self._curvature(a) + back, bottom]).astype(d.dtype)

    def __call__(self, g: Array, rtol: float) -> tuple[Array, Array, float]:
        jacobian = self._jacobian

        def solve(b: Array, rtol: float) -> Array:
            A = _on_reals(self._apply, jacobian, b)
            options = {"atol": _LSQR_ATOL, "btol": rtol, "conlim": 0, "iter_lim": KRYLOV_STEPS}
            return spla.lsqr(A, as_real(b), **options)[0].view(b.dtype)

        d, residual = restarted(self._apply, solve, _padded(g, jacobian.form), rtol)
        a, covector = jacobian.split(d)
        return jacobian.step * a, _without_metric(jacobian.form, covector), residual
