"""The matrix step·G′ + σ + LᴴWL of Newton's method and of the optimality test."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ...arguments import Array, Map
from ...linsolve.solver import LinearSolver
from ...linsolve.system import Weights
from ...numerics import matrices
from ...resolvents.derivative import Derivative
from ...spaces.base import EUCLIDEAN
from .form import StandardForm

# A factor loses too many digits if the weights W exceed σ plus the curvature this many times.
WIDEST_RANGE = 1e13


class Hessian:
    """Factors the stored part, if it is told to, and applies the whole.

    The rest is the terms of low rank, which would fill the factor and cost a Krylov method only an
    iteration each, and whatever is known only by its products.
    """

    def __init__(self, form: StandardForm, factors: bool = True) -> None:
        self.solver = LinearSolver(form.system if factors else None)
        self.is_factored_whole = False  # whether the factor is that of the whole matrix
        self._form = form
        self._factors = factors
        self._signs = np.sign(form.layout.rng().standard_normal(max(form.columns, form.rows)))

    def update(self, step: float, curvature: Map, proximal: float, W: Sequence[Derivative]) -> bool:
        """Set G′, σ and a weight for each block; tell whether that took a new factor."""
        self._step = step
        self._curvature = curvature
        self._proximal = proximal
        self._W = W
        if self._form.approximate_inverse is not None:
            self.solver.precondition_by(self._masked_inverse())
        return self._factors and self.solver.update(self._stored_weights())

    def _masked_inverse(self) -> Map:
        """Use the approximate inverse of G′ where that dominates, and the diagonal elsewhere.

        With the diagonals g of step·G′ and h of the rest, and m = g/(g + h), it is
        m·(step·G′)⁻¹·m + (1 − m)/(g + h).
        """
        form = self._form
        inverse = form.approximate_inverse
        assert inverse is not None
        g = self._step * self._diagonal_of_G
        h = np.full(form.columns, self._proximal)
        for block, J in zip(form.blocks, self._W, strict=True):
            weights = J.diagonal if J.matrix is None else J.diagonal + J.matrix.diagonal()
            h += block.diagonal(np.broadcast_to(np.maximum(np.real(weights), 0), block.size))
        mask = g / (g + h)
        sides = mask / form.d * (self._gain_of_inverse / self._step) ** 0.5
        self._penalised = (1 - mask) / (g + h)
        return lambda r: sides * inverse(sides * r) + self.penalised_part(r)

    def penalised_part(self, r: Array) -> Array:
        """Return the diagonal part of the preconditioner, applied to r."""
        return self._penalised * r

    @cached_property
    def _diagonal_of_G(self) -> Array:
        G = self._form.G
        unstored = 0.0 if G.is_stored else mean_gain(G.applied, self._probe(self._form.columns))
        return G.diagonal + max(unstored, 0.0)

    @cached_property
    def _gain_of_inverse(self) -> float:
        """The factor that makes the approximate inverse one of G′, in the units of the form."""
        form = self._form
        assert form.approximate_inverse is not None
        probe = self._probe(form.columns)
        image = form.G.linear(form.approximate_inverse(probe / form.d) / form.d)
        return EUCLIDEAN.norm(probe) / (EUCLIDEAN.norm(image) or 1.0)

    def apply(self, d: Array) -> Array:
        """Return the product with d."""
        form = self._form
        penalty = form.adjoint(form.blockwise(self._W, form.apply(d)))
        return self._step * self._curvature(d) + self._proximal * d + penalty

    def _stored_weights(self) -> Weights:
        form = self._form
        self.is_factored_whole = form.is_stored
        rows, extras = [], []
        for block, J in zip(form.blocks, self._W, strict=True):
            if (L := block.matrix) is None:
                continue
            weights = np.maximum(np.real(J.diagonal), 0)
            self.is_factored_whole &= not (J.low_rank or J.free)
            if J.matrix is not None and J.is_symmetric and form.system.takes(L):
                extras.append(matrices.adjoint(L) @ (J.matrix @ L))
            elif J.free or J.matrix is not None:
                weights = max(mean_gain(J, self._probe(block.size)), 0)
                self.is_factored_whole = False
            rows.append(np.broadcast_to(weights, block.size))
        rows += [np.full(A.shape[0], self._step) for A in form.G.fits]
        diagonal = self._proximal + (0.0 if form.is_stored else self._unstored_gain())
        return Weights(self._step, diagonal, rows, sum(extras[1:], extras[0]) if extras else None)

    def _unstored_gain(self) -> float:
        """Return the root mean square gain of the terms with no matrices, for use in a factor."""
        form = self._form
        probe = self._probe(form.columns)
        image = self._step * (self._curvature(probe) - form.G.linear(probe) + form.G.applied(probe))
        for block, J in zip(form.blocks, self._W, strict=True):
            if block.matrix is None:
                image = image + block.adjoint(J(block.apply(probe)))
        return EUCLIDEAN.norm(image) / form.columns**0.5

    def _probe(self, size: int) -> Array:
        return self._signs[:size].astype(self._form.dtype)


def mean_gain(J: Map, signs: Array) -> float:
    """Estimate the mean of the diagonal of a map, from a vector of random signs (Hutchinson)."""
    return EUCLIDEAN.inner(signs, J(signs)) / signs.size
