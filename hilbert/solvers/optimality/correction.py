"""The Newton correction: the solution of F′d = −F, in the least-squares sense if F′ is singular."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ...arguments import Array, Map
from ...krylov.gmres import preconditioned_cycle
from ...krylov.square import refined
from ...numerics import matrices
from ...numerics.groups import assembled, blocks_of, members_of, with_eigenvalues
from ...numerics.vectors import as_real
from ...problems.standard.hessian import WIDEST_RANGE, Hessian, mean_gain
from ...problems.standard.rows import Rows
from ...resolvents.derivative import Derivative
from ...resolvents.prepared import Step
from ...spaces.layout import Layout
from .conditions import ROUNDINGS
from .jacobian import Jacobian

# The factor is that of F′ with this σ added to G′, and with σρ(Id − D) added to D. With a smaller
# one, the rounding errors of redundant constraints would swamp the solve.
PROXIMAL = WIDEST_RANGE**-0.5
# Singular values within this factor of the errors in the entries count as 0.
_RANK_MARGIN = 30
# Refinement ends after this many steps, or when this share of the residual is left.
_MOST_REFINEMENTS, _ENOUGH = 4, 1e-6
# Where F′ is below σ, GMRES goes on until the residual is this share of the rounding errors.
_RESOLVED = 1e-3


class Correction(NamedTuple):
    """A solution d of F′d = −F, and what is known about it."""

    dx: Array
    dw: Array
    residual: Array  # F + F′d
    singular_residual: Array  # the part of that along which F′ is singular
    noise: Callable[[], Array]  # how far typical rounding errors in F move x
    # Whether the solve has resolved even the smallest curvatures, so that dx is the whole error.
    is_reliable: bool = True


def _right_side(jacobian: Jacobian) -> Array:
    point = jacobian.point
    return -np.concatenate([point.stationarity, point.primal]).astype(jacobian.form.row_dtype)


def _rounding_errors(jacobian: Jacobian) -> Array:
    """Return a random sample of the rounding errors in F."""
    form = jacobian.form
    point = jacobian.point
    conditions = jacobian.conditions
    rng = form.layout.rng()
    rows = conditions.noise.primal * rng.standard_normal(form.rows)
    # An error in y = J(w), which also comes from rounding w, enters both parts of F.
    of_w = (rows * np.abs(point.w) / conditions.primal_scale).astype(form.row_dtype)
    of_y = rows + form.blockwise(jacobian.D, of_w)
    for block in form.blocks:
        if block.bounds is not None:
            of_y[block.span] = 0
    of_G = form.G.rounding_errors(point.x, conditions.stationarity_scale / jacobian.step)
    columns = jacobian.step * of_G + form.adjoint(conditions.penalty * of_y)
    return np.concatenate([columns, np.where(of_y == 0, rows, of_y)]).astype(form.row_dtype)


def by_dense_matrix(jacobian: Jacobian) -> Correction:
    """Solve by a rank-revealing QR, with each row and each column divided by its size."""
    conditions = jacobian.conditions
    dtype = jacobian.form.row_dtype
    # A short row must not look singular, so it is divided by its own size and not the typical.
    weights = 1 / np.concatenate([conditions.stationarity_scale, conditions.image_sizes])
    sizes = np.concatenate([conditions.x_sizes, conditions.primal_scale])
    parts = 2 if dtype.kind == "c" else 1
    A = jacobian.matrix() * np.repeat(sizes, parts) * np.repeat(weights, parts)[:, np.newaxis]
    sides = _right_side(jacobian), _rounding_errors(jacobian)
    b = np.column_stack([as_real(weights * side) for side in sides])
    cut = _RANK_MARGIN * jacobian.accuracy
    found = scipy.linalg.lstsq(A, b, cut, lapack_driver="gelsy")[0]
    d, noise = (sizes * np.ascontiguousarray(column).view(dtype) for column in found.T)
    residual = (A @ found[:, 0] - b[:, 0]).view(dtype) / weights
    return Correction(*jacobian.split(d), residual, residual, lambda: jacobian.split(noise)[0])


class Preconditioner:
    """The solve with the regularised F′, which reduces to one with the Hessian.

    With δ = σρ, E = (D + δ(Id − D))⁻¹ and W = ρ(Id − D)E, the solution for (r, s) is

        (step·G′ + σ + LᴴWL)dx = r + LᴴWs,  dw = E(L·dx − s)
    """

    def __init__(self, jacobian: Jacobian, hessian: Hessian) -> None:
        self._jacobian = jacobian
        self._hessian = hessian
        form = jacobian.form
        penalty = np.broadcast_to(jacobian.conditions.penalty, form.rows)
        parts = zip(form.blocks, jacobian.D, jacobian.conditions.own_steps, strict=True)
        pairs = [self._regularised(b, D, step, PROXIMAL * penalty[b.span]) for b, D, step in parts]
        self._E = [E for E, _ in pairs]
        self._W = [W.scaled(penalty[b.span]) for (_, W), b in zip(pairs, form.blocks, strict=True)]
        hessian.update(jacobian.step, jacobian.curvature, PROXIMAL, self._W)
        self.lacks_only_low_rank = hessian.is_factored_whole and not any(J.free for J in jacobian.D)
        self.lacks_nothing = self.lacks_only_low_rank and not any(J.low_rank for J in jacobian.D)

    def _regularised(
        self, block: Rows, D: Derivative, step: Step, delta: Array
    ) -> tuple[Derivative, Derivative]:
        """Return E and (Id − D)E, for the part of D that is stored."""
        if D.matrix is not None and block.B.is_foreign and block.B.takes_array_step:
            return _regularised_by_groups(D, members_of(block.B.groups()), float(delta.max()))
        if D.matrix is not None:
            # By the resolvent identity, δ(Id − D)E is Id − J′ for a step δ times as large.
            point = self._jacobian.point
            y = point.y[block.span]
            share = float(delta.max())
            near = block.derivative(y + share * (point.w[block.span] - y), share * step)
            assert near is not None
            W = Derivative(near.diagonal, near.matrix, is_symmetric=near.is_symmetric)
            W = W.complement().scaled(1 / share)
            return W.scaled(1 - share).plus(1.0), W
        slopes = np.real(D.diagonal)
        if D.free is not None:
            signs = np.sign(block.layout.rng().standard_normal(block.size))
            slopes = slopes + mean_gain(D.free, signs.astype(self._jacobian.form.dtype))
        slopes = np.clip(slopes, 0, 1)
        E = 1 / (slopes + delta * (1 - slopes))
        return Derivative(E), Derivative((1 - slopes) * E)

    def __call__(self, b: Array) -> Array:
        """Return the solution for a right side (r, s)."""
        form = self._jacobian.form
        r, s = self._jacobian.split(b)
        dx = self._hessian.solver.solve(r + form.adjoint(form.blockwise(self._W, s)))
        return np.concatenate([dx, form.blockwise(self._E, form.apply(dx) - s)])


def _regularised_by_groups(
    D: Derivative, members: Array, delta: float
) -> tuple[Derivative, Derivative]:
    """Invert block by block, because differences are too rough for the resolvent identity."""

    def weight(slopes: Array) -> Array:
        slopes = slopes.clip(0, 1)
        return (1 - slopes) / (slopes + delta * (1 - slopes))

    whole = D.matrix + matrices.diagonal(np.broadcast_to(D.diagonal, members.size))
    W = Derivative(matrix=assembled(with_eigenvalues(weight, blocks_of(whole, members)), members))
    return W.scaled(1 - delta).plus(1.0), W


def by_krylov_method(
    jacobian: Jacobian, solve: Preconditioner | None, budget: int
) -> Correction | None:
    """Solve by refinement and GMRES, with at most `budget` products in the latter, or give up."""
    solver = _IterativeSolver(jacobian, solve, budget)
    least_gain = _RANK_MARGIN * jacobian.accuracy
    found = solver.solve(_right_side(jacobian), least_gain if jacobian.has_rough_blocks else 0.0)
    if not (found.has_converged or solver.has_whole_factor):
        return None

    def noise() -> Array:
        # Without a factor this would cost another solve, and the correction is not relied on.
        if not solver.has_factor:
            return jacobian.split(solver.rounding_errors)[0]
        # Along a singular direction they only lead to another solution.
        moved = solver.solve(solver.rounding_errors, least_gain)
        return jacobian.split(moved.d)[0]

    singular = -found.slow if solver.has_factor else 0 * found.slow
    is_reliable = found.has_converged and solver.has_factor
    return Correction(*jacobian.split(found.d), -found.residual, singular, noise, is_reliable)


class _Solved(NamedTuple):
    d: Array
    residual: Array  # b − F′d
    slow: Array  # the part of that where F′ is below σ
    has_converged: bool  # or has shown that F′ is singular along the rest


class _IterativeSolver:
    """A factor resolves all of F′ above σ, and GMRES does the rest."""

    def __init__(self, jacobian: Jacobian, solve: Preconditioner | None, budget: int) -> None:
        form = jacobian.form
        self.has_factor = solve is not None and solve.lacks_only_low_rank
        self.has_whole_factor = solve is not None and solve.lacks_nothing
        self._jacobian = jacobian
        self._precondition: Map = solve or self._negate_primal
        self._budget = budget
        self._columns = form.columns
        self._space = Layout(form.layout.coordinates, (form.columns + form.rows,), form.row_dtype)
        self._noise = self._space.norm(np.concatenate(jacobian.conditions.noise))

    @cached_property
    def rounding_errors(self) -> Array:
        """A sample of the rounding errors in F."""
        return _rounding_errors(self._jacobian)

    @cached_property
    def _slow_noise(self) -> float:
        """The rounding errors where F′ is below σ. Those of a fit are far smaller there."""
        if not self._jacobian.form.G.fits:
            return self._noise
        return self._space.norm(self._slow_part(self.rounding_errors)[: self._columns])

    def _negate_primal(self, b: Array) -> Array:
        """Give F′ a positive semidefinite diagonal."""
        return np.concatenate([b[: self._columns], -b[self._columns :]])

    def _least_squares(self, b: Array) -> Array:
        """Filter out the kernel of F′, which the regularised solve alone would magnify by 1/σ."""
        return self._precondition(self._jacobian(self._precondition(b)))

    def _slow_part(self, residual: Array) -> Array:
        """Return the part of a residual where F′ is below σ; without a factor, all of it."""
        if not self.has_factor:
            return residual
        slow = PROXIMAL * self._precondition(residual)
        slow[self._columns :] *= -self._jacobian.conditions.penalty
        return slow

    def _excess(self, d: Array, residual: Array, slow: Array) -> float:
        """Return how many times larger the residual is than it need be.

        Even below the rounding errors, its slow part may move x far, since the curvature is small.
        """
        norm = self._space.norm
        n = self._columns
        # What refinement leaves outside the slow part is the rounding error of the factor.
        excess = norm(slow[n:] if self.has_whole_factor else residual) / (ROUNDINGS * self._noise)
        if not self.has_factor:
            return excess
        enough = _RESOLVED * max(self._slow_noise, PROXIMAL * norm(d[:n]))
        return max(excess, norm(slow[:n]) / (enough or self._noise))

    def solve(self, b: Array, least_gain: float = 0.0) -> _Solved:
        """Solve F′d = b. F′ counts as singular where it is below `least_gain`."""
        jacobian = self._jacobian
        space = self._space
        d = np.zeros_like(b)
        residual = b
        if self.has_whole_factor:
            enough = max(self._noise, _ENOUGH * space.norm(b))
            d, residual = refined(
                jacobian, self._least_squares, b, enough, _MOST_REFINEMENTS, space.norm
            )
        slow = self._slow_part(residual)
        budget = self._budget
        while (excess := self._excess(d, residual, slow)) > 1 and budget > 0:
            target = space.norm(slow if self.has_whole_factor else residual) / (2 * excess)
            change, used = preconditioned_cycle(
                space, jacobian, self._precondition, residual, target, budget
            )
            budget -= used
            following = residual - jacobian(change)
            slower = self._slow_part(following)
            gains = self._excess(d, following, slower) <= excess / 2
            if not gains or least_gain * space.norm(change) > space.norm(b):
                is_singular = (
                    self.has_whole_factor or space.norm(residual) <= ROUNDINGS * self._noise
                )
                return _Solved(d, residual, slow, is_singular and budget > 0)
            d = d + change
            residual = following
            slow = slower
        return _Solved(d, residual, slow, excess <= 1)
