"""The optimality conditions as an equation F = 0, and the entrywise backward error.

In the units of the standard form, with y = J(w) and the scaled dual u = step·v = ρ(w − y):

    F(x, w) = (step·Gx + Lᴴu, Lx − y)

The first part is the stationarity residual and the second the primal residual. Complementarity
holds by construction, because (y, v) lies in the graph of B.
"""

from __future__ import annotations

import contextlib
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...arguments import Array
from ...errors import RESOLVENT_FAULTS
from ...numerics.vectors import epsilon
from ...problems.standard.form import Candidate, StandardForm
from ...problems.standard.single_valued import PROBES
from ...resolvents.prepared import Step

# The few operations that form an entry of F leave up to this many rounding errors.
ROUNDINGS = 8
# The scaled duals may be this many times as large as x, and a resolvent's step this many times the
# balanced one.
_LONGEST = 1e4
# A user's resolvent may hold a factor for the step that it was called with. It keeps that step if
# that is within this power of the rounding error of the best: 90 times in double precision.
_LATITUDE_POWER = -1 / 8
# A term is resolved if the stationarity residual is below this share of its dual.
RESOLVED = 1e-2


class Point(NamedTuple):
    """An argument (x, w) of F, with y = J(w) and the two parts of F."""

    x: Array
    w: Array
    y: Array
    stationarity: Array
    primal: Array


class Parts(NamedTuple):
    """A number for each entry of the two parts of F."""

    stationarity: Array
    primal: Array


class Conditions:
    """F near a candidate, with the sizes of the numbers that each of its entries is summed from.

    No entry of x counts as smaller than `typical`. The step is the one at which the duals are
    about as large as x, whichever step the iteration had.

    With moduli taken entry by entry, the sizes are:

        x_sizes = |x| + typical,  image_sizes = |L|·x_sizes
        primal_scale = max(image_sizes, typical)
        stationarity_scale = step·(|c| + |G′|·x_sizes + |L|ᵀ(|v| + the change of v over x_sizes))

    For a batch of projections, each array has a leading axis, and G acts on x − `origin`.
    """

    def __init__(
        self,
        form: StandardForm,
        candidate: Candidate,
        typical: Array | float,
        origin: Array | None = None,
    ) -> None:
        self.form = form
        self._origin = origin
        self.block_noise = [block.noise() for block in form.blocks]
        self._functions = [block for block in form.blocks if not block.B.is_set]
        if form.G.is_zero and not self._functions:  # for sets alone, the dual 0 always serves
            candidate = candidate._replace(y=form.apply(candidate.x), v=0 * candidate.v)
        self.candidate = candidate
        self.x_sizes = np.abs(candidate.x) + typical + (0 if origin is None else np.abs(origin))
        # A row of zeros holds only the constants inside its resolvent, so it counts as typical.
        self.image_sizes = form.spread(self.x_sizes)
        np.copyto(self.image_sizes, typical, where=self.image_sizes == 0)
        # A resolvent may pass the rounding errors of its longer rows on to the shorter.
        self.primal_scale = self.image_sizes
        if (self.image_sizes < typical).any():
            self.primal_scale = np.maximum(self.image_sizes, typical)

        objective = form.G.sizes(candidate.x, self.x_sizes)
        changes = self._changes_of_duals()
        if self._functions:
            objective += form.gathered(np.abs(candidate.v) + changes, self._functions)
        sets = [block for block in form.blocks if block.B.is_set]
        summands = objective + form.gathered(np.abs(candidate.v), sets)
        has_objective = objective > 0
        self.step = self._balanced_step(self.x_sizes, summands * has_objective, summands)
        # In an entry that only sets involve, all the duals may be 0, so typical ones stand in.
        self.stationarity_scale = self.step * summands + self.x_sizes * ~has_objective
        self._objective = self.step * objective
        # ρ is `step` over the step of each row's resolvent, in the scaled units.
        self.penalty: Array = np.ones(1)
        self.own_steps = form.own_steps(self.step) if origin is None else []
        self._choose_steps(changes)

    def _changes_of_duals(self) -> Array:
        """Return how much v changes over the length of x, for the terms that are no sets.

        The change stands for the constants inside a resolvent: where a gradient vanishes, only its
        change shows its size.
        """
        _, points, duals, steps = self.candidate
        changes = np.zeros(duals.shape)
        for block, own in zip(self.form.blocks, steps, strict=True):
            if block.B.is_set:
                continue
            span = block.span
            step = block.scaled_step(own)
            y = points[span]
            w = y + step * duals[span]
            change = epsilon(block.layout.dtype) * self.primal_scale[span]
            for probe in block.layout.rng().uniform(-1, 1, (PROBES, y.size)):
                push = probe * self.primal_scale[span]
                with contextlib.suppress(*RESOLVENT_FAULTS):
                    change = change + np.abs(push - (block.resolve(w + push, own) - y))
            changes[span] = change / step
        return changes

    def _balanced_step(self, sizes: Array, gradients: Array, duals: Array) -> Array:
        """Return the geometric mean of sizes/gradients, where the latter are not 0.

        It is cut short where step·duals would be so large that x is lost in its rounding errors.
        """
        known = gradients > 0
        logs = np.log(np.divide(sizes, gradients, out=np.ones(sizes.shape), where=known))
        sums = np.array([part.sum(-1, keepdims=True) for part in (logs, known, sizes, duals)])
        total, count, size, dual = self.form.layout.total(sums)
        longest = np.divide(_LONGEST * size, dual, out=np.full(size.shape, np.inf), where=dual > 0)
        return np.minimum(np.exp(total / np.maximum(count, 1)), longest)

    def _choose_steps(self, changes: Array) -> None:
        """Give each term that is no set the step at which its own dual is about as large as x.

        At the balanced step, rounding errors would hide a weak term beside a strong one.
        """
        for i, block in enumerate(self.form.blocks):
            if block.B.is_set:
                continue
            span = block.span
            duals = np.abs(self.candidate.v[span])
            best = self._balanced_step(self.primal_scale[span], changes[span], duals)
            best = best.clip(self.step, _LONGEST * self.step)
            used = self.candidate.steps[i]
            ratio = best / block.scaled_step(used)
            is_near = block.layout.largest(np.maximum(ratio, 1 / ratio)) <= (
                self.block_noise[i] ** _LATITUDE_POWER
            )
            self._set_step(i, used if block.B.is_foreign and is_near else block.own_step(best))

    def _set_step(self, i: int, own_step: Step) -> None:
        block = self.form.blocks[i]
        self.own_steps[i] = own_step
        self.penalty = self.penalty * np.ones(self.form.rows)
        self.penalty[block.span] = self.step / block.scaled_step(own_step)

    @property
    def _scaled_duals(self) -> Array:
        """The candidate's w − y."""
        return self.step / self.penalty * self.candidate.v

    def first(self) -> Point:
        """Evaluate F at the candidate."""
        x, y, _, used = self.candidate
        if self._origin is not None:  # a projector has no step, so its pair still gives y = J(w)
            return self.at(x, y + self._scaled_duals, y)
        with contextlib.suppress(*RESOLVENT_FAULTS):
            return self.at(x, y + self._scaled_duals)
        for i, step in enumerate(used):  # a user's resolvent may take only the steps that it had
            self._set_step(i, step)
        return self.at(x, y + self._scaled_duals)

    def at(self, x: Array, w: Array, y: Array | None = None) -> Point:
        """Evaluate F."""
        form = self.form
        y = form.resolve(w, self.own_steps) if y is None else y
        gradient = form.G(x if self._origin is None else x - self._origin)
        stationarity = self.step * gradient + form.adjoint(self.penalty * (w - y))
        return Point(x, w, y, stationarity, form.apply(x) - y)

    def holds_at_zero(self, allowed: float) -> bool:
        """Tell whether the duals of the terms that are no sets belong to the point 0 too.

        J(t·v) = 0 at step t if they do. Only a tiny t tells 0 from a small x beside large duals.
        """
        for block, step, noise in zip(
            self.form.blocks, self.own_steps, self.block_noise, strict=True
        ):
            if not block.B.is_set:
                t = noise**2
                try:
                    y = block.resolve(t * self._scaled_duals[block.span], t * step)
                except RESOLVENT_FAULTS:
                    return False
                if block.layout.largest(np.abs(y) / self.image_sizes[block.span]) > allowed * t:
                    return False
        return True

    def as_candidate(self, point: Point) -> Candidate:
        """Return a point with its dual."""
        dual = self.penalty * (point.w - point.y) / self.step
        return Candidate(point.x, point.y, dual, self.own_steps)

    @property
    def noise(self) -> Parts:
        """The typical rounding errors in the two parts of F."""
        rows = self.primal_scale.copy()
        for block, noise in zip(self.form.blocks, self.block_noise, strict=True):
            rows[..., block.span] *= noise
        return Parts(self.form.G.noise * self.stationarity_scale, rows)

    @cached_property
    def rounding(self) -> Parts:
        """Bounds on the rounding errors in the two parts of F."""
        columns, rows = self.noise
        # A resolvent rounds w, and not only y.
        rows *= ROUNDINGS * (1 + np.abs(self._scaled_duals) / self.primal_scale)
        return Parts(ROUNDINGS * columns + self.form.gathered(self.penalty * rows), rows)

    @cached_property
    def noise_in_objective(self) -> float:
        """The rounding errors of the stationarity residual, relative to the objective's gradient.

        Where the duals of sets are far larger than that gradient, it is lost in their sum.
        """
        inner = self.form.layout.coordinates.inner
        sizes = self.x_sizes * (self._objective > 0)
        noise = max([self.form.G.noise, *self.block_noise])
        return (
            noise * inner(self.stationarity_scale, sizes) / (inner(self._objective, sizes) or 1.0)
        )

    def resolves_every_term(self, point: Point) -> bool:
        """Tell whether the stationarity residual is small beside the dual of even the weakest term.

        A residual as large as that dual could mean that the term has had no effect yet.
        """
        norm = self.form.layout.coordinates.norm
        residual = norm(np.maximum(np.abs(point.stationarity) - self.rounding.stationarity, 0))
        # The dual of a term that is inactive consists of rounding errors.
        beyond = self.penalty * np.maximum(np.abs(point.w - point.y) - self.rounding.primal, 0)
        duals = [norm(beyond[block.span]) for block in self._functions]
        return all(dual == 0 or residual <= RESOLVED * dual for dual in duals)

    def is_linear(self, corrected: Point, predicted: Array) -> bool:
        """Tell whether F at a corrected point is as the linearisation predicted, up to rounding."""
        columns = self.form.columns
        defect = corrected._replace(
            stationarity=corrected.stationarity - predicted[:columns],
            primal=corrected.primal - predicted[columns:],
        )
        return self.backward_error(defect) == 0

    def backward_errors(self, point: Point) -> Parts:
        """Return, for each entry of the two parts of F, its size beyond rounding over its summands.

        Changing each number of the problem by the largest of these shares makes the point exact.
        """
        columns, rows = self.rounding
        return Parts(
            _share_beyond(point.stationarity, columns, self.stationarity_scale),
            _share_beyond(point.primal, rows, self.primal_scale),
        )

    def backward_error(self, point: Point) -> float:
        """Return the largest of them."""
        return self.form.layout.largest(np.concatenate(self.backward_errors(point)))


def _share_beyond(residual: Array, rounding: Array, scale: Array) -> Array:
    """Return max(|residual| − rounding, 0)/scale, with no temporary arrays."""
    share = np.abs(residual).astype(float, copy=False)
    share -= rounding
    np.maximum(share, 0, out=share)
    share /= scale
    return share
