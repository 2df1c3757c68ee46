"""The Newton correction: the solution of F′d = −F, in the least-squares sense if F′ is singular."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ...arguments import Array, Map
from ...krylov.gmres import preconditioned_cycle
from ...krylov.square import refined
from ...numerics.vectors import as_real
from ...problems.standard.hessian import WIDEST_RANGE, Hessian, mean_gain
from ...problems.standard.rows import Rows
from ...resolvents.derivative import Derivative
from ...resolvents.prepared import Step
from ...spaces.layout import Layout
from .conditions import ROUNDINGS
from .jacobian import Jacobian

# The factor is that of F′ with this σ added to G′, and with σ(Id − D) added to D. With a smaller
# one, the rounding errors of redundant constraints would swamp the solve.
PROXIMAL = WIDEST_RANGE**-0.5
# Singular values within this factor of the errors in the entries count as 0.
_RANK_MARGIN = 30
# Refinement ends after this many steps, or when this share of the residual is left.
_MOST_REFINEMENTS, _ENOUGH = 4, 1e-6


class Correction(NamedTuple):
    """A solution d of F′d = −F, and what is known about it."""

    dx: Array
    dw: Array
    residual: Array  # F + F′d
    drift: Array  # how far that residual would move x, at the least curvature that the solve sees
    noise: Callable[[], Array]  # how far typical rounding errors in F move x


def _right_side(jacobian: Jacobian) -> Array:
    point = jacobian.point
    return -np.concatenate([point.stationarity, point.primal]).astype(jacobian.form.row_dtype)


def _rounding_errors(jacobian: Jacobian) -> Array:
    """Return a random sample of the rounding errors in F."""
    form = jacobian.form
    point = jacobian.point
    conditions = jacobian.conditions
    rng = form.layout.rng()
    columns, rows = (size * rng.standard_normal(size.size) for size in conditions.noise)
    # An error in y = J(w), which also comes from rounding w, enters both parts of F.
    of_w = (rows * np.abs(point.w) / conditions.row_sizes).astype(form.row_dtype)
    rows = rows + form.blockwise(jacobian.D, of_w)
    noise = np.concatenate([columns + form.adjoint(conditions.penalty * rows), rows])
    return noise.astype(form.row_dtype)


def by_dense_matrix(jacobian: Jacobian) -> Correction:
    """Solve by a rank-revealing QR, with each row and each column divided by its size."""
    conditions = jacobian.conditions
    dtype = jacobian.form.row_dtype
    weights = 1 / np.concatenate([conditions.column_sizes, conditions.image_sizes])
    sizes = np.concatenate([conditions.x_sizes, conditions.row_sizes])
    parts = 2 if dtype.kind == "c" else 1
    A = jacobian.matrix() * np.repeat(sizes, parts) * np.repeat(weights, parts)[:, np.newaxis]
    sides = _right_side(jacobian), _rounding_errors(jacobian)
    b = np.column_stack([as_real(weights * side) for side in sides])
    cut = _RANK_MARGIN * jacobian.accuracy
    found = scipy.linalg.lstsq(A, b, cut, lapack_driver="gelsy")[0]
    d, noise = (sizes * np.ascontiguousarray(column).view(dtype) for column in found.T)
    left = (A @ found[:, 0] - b[:, 0]).view(dtype)
    drift = -jacobian.split(sizes * left)[0] / max(cut, PROXIMAL)
    return Correction(*jacobian.split(d), left / weights, drift, lambda: jacobian.split(noise)[0])


class Preconditioner:
    """The solve with the regularised F′, which reduces to one with the Hessian.

    With E = (D + σ(Id − D))⁻¹ and W = ρ(Id − D)E, the solution for (r, s) is

        (step·G′ + σ + LᴴWL)dx = r + LᴴWs,  dw = E(L·dx − s)
    """

    def __init__(self, jacobian: Jacobian, hessian: Hessian) -> None:
        self._jacobian = jacobian
        self._hessian = hessian
        form = jacobian.form
        penalty = np.broadcast_to(jacobian.conditions.penalty, form.rows)
        parts = zip(form.blocks, jacobian.D, jacobian.conditions.own_steps, strict=True)
        pairs = [self._regularised(*part) for part in parts]
        self._E = [E for E, _ in pairs]
        self._W = [W.scaled(penalty[b.span]) for (_, W), b in zip(pairs, form.blocks, strict=True)]
        hessian.update(jacobian.step, jacobian.curvature, PROXIMAL, self._W)
        # Whether F′ differs from what was factored by terms of low rank at most, or not at all.
        self.is_complete = hessian.is_exact and not any(J.free for J in jacobian.D)
        self.is_exact = self.is_complete and not any(J.low_rank for J in jacobian.D)

    def _regularised(self, block: Rows, D: Derivative, step: Step) -> tuple[Derivative, Derivative]:
        """Return E and (Id − D)E, for the part of D that is stored."""
        if D.matrix is not None:
            # By the resolvent identity, σ(Id − D)E is Id − J′ for a step σ times as large.
            point = self._jacobian.point
            y = point.y[block.span]
            near = block.derivative(y + PROXIMAL * (point.w[block.span] - y), PROXIMAL * step)
            assert near is not None
            W = Derivative(near.diagonal, near.matrix, is_symmetric=near.is_symmetric)
            W = W.complement().scaled(1 / PROXIMAL)
            return W.scaled(1 - PROXIMAL).plus(1.0), W
        slopes = np.real(D.diagonal)
        if D.free is not None:
            signs = np.sign(block.layout.rng().standard_normal(block.root.size))
            slopes = slopes + mean_gain(D.free, signs.astype(self._jacobian.form.dtype))
        slopes = np.clip(slopes, 0, 1)
        E = 1 / (slopes + PROXIMAL * (1 - slopes))
        return Derivative(E), Derivative((1 - slopes) * E)

    def __call__(self, b: Array) -> Array:
        """Return the solution for a right side (r, s)."""
        form = self._jacobian.form
        r, s = self._jacobian.split(b)
        dx = self._hessian.solver.solve(r + form.adjoint(form.blockwise(self._W, s)))
        return np.concatenate([dx, form.blockwise(self._E, form.apply(dx) - s)])


def by_krylov_method(
    jacobian: Jacobian, solve: Preconditioner | None, budget: int
) -> Correction | None:
    """Solve by refinement and GMRES, with at most `budget` products in the latter, or give up."""
    form = jacobian.form
    right = _right_side(jacobian)
    space = Layout(form.layout.coordinates, right.shape, right.dtype)
    target = space.norm(np.concatenate(jacobian.conditions.noise))
    is_exact = solve is not None and solve.is_exact

    def negate_primal(b: Array) -> Array:  # F′ then has a positive semidefinite diagonal
        return np.concatenate([b[: form.columns], -b[form.columns :]])

    precondition: Map = solve or negate_primal

    def least_squares(b: Array) -> Array:
        """Filter out the kernel of F′, which the regularised solve alone would magnify by 1/σ."""
        return precondition(jacobian(precondition(b)))

    def slow_part(residual: Array) -> Array:
        """Return the part of a residual that lies where F′ is below σ, as far as that is known."""
        return PROXIMAL * precondition(residual) if is_exact else residual

    def noise() -> Array:
        errors = _rounding_errors(jacobian)
        return jacobian.split(least_squares(errors) if is_exact else errors)[0]

    d = np.zeros_like(right)
    residual = right
    if is_exact:
        enough = max(target, _ENOUGH * space.norm(right))
        d, residual = refined(jacobian, least_squares, right, enough, _MOST_REFINEMENTS, space.norm)
    slow = slow_part(residual)
    while not (is_solved := space.norm(slow) <= ROUNDINGS * target) and budget > 0:
        change, used = preconditioned_cycle(space, jacobian, precondition, residual, target, budget)
        budget -= used
        following = residual - jacobian(change)
        if not space.norm(following) <= space.norm(residual) / 2:
            break  # the rest has no solution
        d = d + change
        residual = following
        slow = slow_part(residual)
    if not (is_solved or is_exact):
        return None
    drift = jacobian.split(slow)[0] / max(_RANK_MARGIN * jacobian.accuracy, PROXIMAL)
    return Correction(*jacobian.split(d), -residual, drift if is_exact else 0 * drift, noise)
