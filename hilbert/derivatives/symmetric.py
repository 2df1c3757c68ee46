"""The transposed solve by products alone, where all terms are subdifferentials.

The symbols are those of `transposed.py`. The unknowns α = γa/step and ν = Rω solve

    [step·G′/γ    LᴴNR(Id − D)R⁻¹  ] [α]   [g]
    [N(Id − D)L   −γN(Id − D)DR⁻¹  ] [ν] = [0]

which is symmetric. A resolvent's rows are eliminated first, which halves the number of products,
if D is diagonal there and each of its entries is of one of two kinds:

- An entry that is well above 0 adds to LᴴWL in H = step·G′ + LᴴWL, with W = R(Id − D)/D.
- An entry 0 in a row that selects one unknown, such as an active bound, holds that unknown at 0.

H then stands for step·G′ above. γ = ‖Hz‖/‖z‖, for a random z, balances the two block rows.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..arguments import Array, Map
from ..krylov.minres import minres
from ..linear.probes import in_field
from ..numerics.vectors import gaussian, seeded
from ..problems.standard.rows import Rows, Selection
from ..resolvents.derivative import Derivative
from ..solvers.optimality.jacobian import Jacobian
from ..spaces.base import EUCLIDEAN

# A Krylov method gets this many products before a restart.
KRYLOV_STEPS = 20_000
# Restarts from the true residual remove the rounding errors of the recurrences, so a few suffice.
_MOST_RESTARTS = 6
# A row with a smaller slope than this is not eliminated, since its W would be huge.
_LEAST_SLOPE = 1e-3

_norm = EUCLIDEAN.norm


def restarted(
    apply: Map, solve: Callable[[Array, float], Array], b: Array, rtol: float
) -> tuple[Array, float]:
    """Return d and ‖b − Ad‖/‖b‖, from solves that take a residual and a relative tolerance."""
    d = np.zeros_like(b)
    residual = b
    target = rtol * _norm(b)
    for _ in range(_MOST_RESTARTS):
        if (before := _norm(residual)) <= target:
            break
        trial = d + solve(residual, target / before)
        trial_residual = b - apply(trial)
        if _norm(trial_residual) < before:
            d = trial
            residual = trial_residual
        if not _norm(residual) <= before / 2:
            break
    return d, _norm(residual) / (_norm(b) or 1.0)


class ByMINRES:
    """(g, rtol) ↦ (a, v, the relative residual), as in `transposed.py`."""

    def __init__(self, jacobian: Jacobian) -> None:
        self._jacobian = jacobian
        form = jacobian.form
        penalty = np.broadcast_to(jacobian.conditions.penalty, form.rows)
        self._weights: dict[Rows, Array] = {}  # W of the blocks that are eliminated
        self._held: dict[Rows, Array] = {}  # the rows of those that hold an entry
        self._kept: list[tuple[Rows, Derivative, Array, slice]] = []  # with ρ and the place of ν
        self._size = form.columns
        for block, J in zip(form.blocks, jacobian.D, strict=True):
            self._add(block, J, penalty[block.span])
        self._holding_rows = np.zeros(form.columns)
        for block, held in self._held.items():
            assert block.place is not None
            self._holding_rows[block.place.where] += held
        self._is_free = self._holding_rows == 0
        self._weighted = {block: W for block, W in self._weights.items() if W.any()}
        probe = gaussian(seeded(), form.columns, form.dtype)
        self._gamma = _norm(self._curvature(probe)) / _norm(probe) or 1.0

    def _add(self, block: Rows, J: Derivative, rho: Array) -> None:
        slopes = np.broadcast_to(np.real(J.diagonal), block.size)
        has_its_field = block.layout.dtype.kind == self._jacobian.form.row_dtype.kind
        can_hold = isinstance(block, Selection) and has_its_field
        is_held = (slopes == 0) & can_hold
        if (
            J.is_diagonal
            and block.layout.weights is not None
            and (is_held | (slopes >= _LEAST_SLOPE)).all()
        ):
            self._weights[block] = rho * (1 - slopes) / np.where(is_held, np.inf, slopes)
            if is_held.any():
                self._held[block] = is_held
        else:
            self._kept.append((block, J, rho, slice(self._size, self._size + block.size)))
            self._size += block.size

    def _back(self, block: Rows, v: Array) -> Array:
        return in_field(block.adjoint(block.times_metric(v)), self._jacobian.form.dtype)

    def _curvature(self, a: Array) -> Array:
        """Return Ha."""
        total = self._jacobian.step * self._jacobian.curvature(a)
        for block, W in self._weighted.items():
            total = total + self._back(block, W * block.apply(a))
        return total

    def _product(self, d: Array) -> Array:
        """Return the product with the system, in which the held entries still have their rows."""
        form = self._jacobian.form
        a = in_field(d[: form.columns], form.dtype)
        image = np.empty_like(d)
        top = np.divide(self._curvature(a), self._gamma, out=image[: form.columns])
        for block, J, rho, span in self._kept:
            moved = J(d[span] / rho)
            top += self._back(block, d[span] - rho * moved)
            gap = block.apply(a) - self._gamma * moved
            image[span] = block.times_metric(gap - J(gap))
        return image

    def _apply(self, d: Array) -> Array:
        image = self._product(d)
        if self._held:
            image[: self._is_free.size] *= self._is_free
        return image

    def __call__(self, g: Array, rtol: float) -> tuple[Array, Array, float]:
        form = self._jacobian.form
        b = np.zeros(self._size, form.row_dtype)
        b[: form.columns] = g * self._is_free

        def solve(residual: Array, rtol: float) -> Array:
            return minres(self._apply, residual, rtol, KRYLOV_STEPS)

        d, residual = restarted(self._apply, solve, b, rtol)
        a = in_field(d[: form.columns], form.dtype) / self._gamma
        v = np.zeros(form.rows, form.row_dtype)
        for block, J, rho, span in self._kept:
            v[block.span] = d[span] - rho * J(d[span] / rho)
        for block, W in self._weights.items():
            v[block.span] = W * block.apply(a)
        # What is left of g at a held entry is divided among the rows that hold it.
        remainder = (g - self._product(d)[: form.columns]) / np.maximum(self._holding_rows, 1)
        for block, held in self._held.items():
            assert block.place is not None
            v[block.span] += (
                held * remainder[block.place.where] / block.apply(np.ones(form.columns))
            )
        return self._jacobian.step * a, v, residual
