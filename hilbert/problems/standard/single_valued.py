"""The single-valued part G of the standard form."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np

from ...arguments import Array, Map
from ...linear.maps import LinearMap
from ...linear.probes import Magnitudes
from ...numerics import matrices
from ...numerics.matrices import Matrix
from ...numerics.vectors import RESCALED, double, epsilon
from ...resolvents.derivative import by_differences
from ...resolvents.mapped import AffineTerm, ForwardTerm
from ...spaces.layout import Layout

# One random direction may miss the curvature in an entry; this many seldom do.
PROBES = 2


def _stored(A: LinearMap) -> Matrix:
    return double(matrices.fastest(A.matrix()))


class SingleValued:
    """Gx = Sx + ΣAᵢᴴ(Aᵢx − bᵢ) + c + the forward terms, times the metric, for the unknown x/d.

    `S` and the `fits` Aᵢ hold what is stored. The other affine terms are known by their products.
    """

    def __init__(
        self, affine: Sequence[AffineTerm], forward: Sequence[ForwardTerm], layout: Layout, d: Array
    ) -> None:
        self.forward = forward
        self.is_zero = not (affine or forward)
        self.is_gradient = all(term.is_gradient for term in affine)
        # The relative error of an evaluation.
        precision = epsilon(layout.dtype if forward else float)
        self.noise = layout.largest([precision, *(term.noise() for term in [*affine, *forward])])
        self._layout = layout
        self._d = d
        self.c = d * sum((term.c for term in affine), np.zeros(d.size, layout.double().dtype))
        self._constants = d * sum(np.abs(term.c) for term in affine)
        stored = [term for term in affine if all(M.is_stored for M in term.maps)]
        self._applied = [term for term in affine if term not in stored]
        self.is_stored = not (self._applied or forward)

        squares = [matrices.scaled(_stored(t.S), d, d) for t in stored if t.S]
        self.S: Matrix = (
            sum(squares[1:], squares[0]) if squares else matrices.fastest_diagonal(0 * d)
        )
        self.fits = [matrices.scaled(_stored(t.A), columns=d) for t in stored if t.A]
        self._data = [0.0 if t.b is None else t.b for t in stored if t.A]
        others = [t.c for t in affine if t.b is None or t not in stored]
        self._offset = d * sum(others, np.zeros_like(self.c))
        self._fit_products = [matrices.products(A) for A in self.fits]
        self._times_S: Map = partial(np.multiply, self.S.diagonal())
        if not matrices.is_diagonal(self.S):
            product = matrices.products(self.S)[0]
            self._times_S = lambda x: product(x.T).T

    def __call__(self, x: Array) -> Array:
        """Return Gx."""
        return self._affine(x) + self.evaluated(x) if self.forward else self._affine(x)

    def _affine(self, x: Array, share: float = 1.0) -> Array:
        """Return the affine terms, with their constants times `share`."""
        total = self._times_S(x)
        for (forward, backward), b in zip(self._fit_products, self._data, strict=True):
            total = total + backward(forward(x) - share * b if share else forward(x))
        if self._applied:
            total = total + self.applied(x)
        return total + share * self._offset if share else total

    def linear(self, x: Array) -> Array:
        """Return the linear part of the affine terms."""
        return self._affine(x, 0.0)

    def applied(self, x: Array) -> Array:
        """Return the part of `linear` that is known only by products."""
        return self._d * sum(term.linear(self._d * x) for term in self._applied)

    def evaluated(self, x: Array) -> Array:
        """Return the sum of the forward terms."""
        layout = self._layout
        point = (x * self._d).reshape(layout.shape).astype(layout.dtype, copy=False)
        first, *others = (double(term.apply(point)) for term in self.forward)
        return self._d * layout.apply_metric(sum(others, first)).ravel()

    def derivative(self, x: Array, sizes: Array | float) -> Map:
        """Return G′(x). The forward terms get a difference that is small beside `sizes`."""
        if not self.forward:
            return self.linear
        change = by_differences(
            self.evaluated, x, self.evaluated(x), self.noise**0.5 * sizes, self._layout
        )
        return lambda d: self.linear(d) + change(d)

    def sizes(self, x: Array, sizes: Array) -> Array:
        """Return |c| + |G′(x)|·sizes + |the forward terms|: the summands of Gx."""
        total = self._constants + (self._moduli[0] @ sizes.T).T
        for A in self._moduli[1:]:
            total += A.T @ (A @ sizes)
        for term in self._applied:
            if term.S is not None:
                total += self._d * Magnitudes(term.S, self._layout).forward(self._d * sizes)
            if term.A is not None:
                A = Magnitudes(term.A, self._layout)
                total += self._d * A.backward(A.forward(self._d * sizes))
        if self.forward:
            here = self.evaluated(x)
            share = self.noise**0.5
            probes = share * sizes * self._layout.rng().uniform(-1, 1, (PROBES, x.size))
            total += (
                np.abs(here) + sum(np.abs(self.evaluated(x + h) - here) for h in probes) / share
            )
        return total

    def rounding_errors(self, x: Array, sizes: Array) -> Array:
        """Return a sample of the errors in Gx, whose summands have these sizes.

        A model would miss their structure: those of Aᴴ(Ax − b) lie mostly in the range of Aᴴ. So
        the product is made again at another scale, unless the errors are more than rounding.
        """
        random = self._layout.rng().standard_normal(x.size)
        if self.forward or self.noise > epsilon(float):
            return self.noise * sizes * random
        of_products = self._affine(RESCALED * x, RESCALED) / RESCALED - self._affine(x)
        return of_products + self.noise / 2 * np.abs(self._offset) * random

    @cached_property
    def _moduli(self) -> list[Matrix]:
        return [abs(M) for M in [self.S, *self.fits]]

    @cached_property
    def diagonal(self) -> Array:
        """The diagonal of the stored part."""
        fitted = (np.ones(A.shape[0]) @ matrices.squares(A) for A in self.fits)
        return sum(fitted, np.abs(self.S.diagonal()))
