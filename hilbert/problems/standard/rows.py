"""The rows of the standard form that belong to one resolvent."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ...arguments import Array
from ...errors import blamed
from ...linear import probes
from ...linear.blocks import with_columns_at
from ...linear.maps import LinearMap
from ...linsolve.saddle import SHORT_ROW
from ...numerics import matrices
from ...numerics.matrices import Matrix
from ...numerics.vectors import double, epsilon
from ...resolvents.derivative import Derivative
from ...resolvents.mapped import ComposedTerm, SetValued
from ...resolvents.prepared import Prepared, Step
from ...spaces import stacks
from ...spaces.blocks import Place
from ...spaces.layout import Layout
from ..equilibrate import admitted

# Up to this many long rows cost a Krylov method only an iteration each.
_FEW_LONG_ROWS = 32


class Rows:
    """One term L*BL, in units in which its rows have lengths of about 1.

    With the unknown x/d, its part of a vector of the form is ỹ = row_scale·Lx. Vectors are ravelled
    and in double precision. Those of a stored L's products may have a leading axis for the points
    of a batch. A subclass says what L is.
    """

    matrix: Matrix | None = None  # row_scale·L·d, if L is stored
    place: Place | None = None  # of the block of x, if the term is a resolvent
    selects: Place | None = None  # the entries of x that Lx is a copy of, if that is all L does

    def __init__(self, term: SetValued, B: Prepared, squares: Array, first: int) -> None:
        """`squares` has the squared lengths of the rows of L·d."""
        self.B = B
        self.label = label = term.label
        self._term = term
        self.layout = Y = B.layout
        self.weights = _typical_weight(Y) if Y.weights is None else Y.weights
        self.row_scale = np.sqrt(self.weights / admitted(squares * self.weights, [B], Y))
        self.size: int = self.row_scale.size
        self.span = slice(first, first + self.size)
        self._resolve = blamed(B.resolve, label) if term.maps else B.resolve

    def apply(self, x: Array) -> Array:
        """Return row_scale·L·d·x."""
        raise NotImplementedError

    def adjoint(self, y: Array) -> Array:
        """Return the conjugate transpose of `apply`."""
        raise NotImplementedError

    def spread(self, sizes: Array) -> Array:
        """Do `apply` with the moduli of the entries, or with estimates of them."""
        raise NotImplementedError

    def gathered(self, sizes: Array) -> Array:
        """Do `adjoint` with the moduli of the entries, or with estimates of them."""
        raise NotImplementedError

    def diagonal(self, weights: Array) -> Array | float:
        """Return the diagonal of Lᴴ·diag(weights)·L, as far as that stands for the whole."""
        return 0.0

    def times_metric(self, u: Array) -> Array:
        """Apply what the scaling has left of B's metric: nothing, if that is diagonal."""
        if self.layout.weights is not None:
            return u
        return stacks.times_metric(self.layout, u) / self.weights

    def noise(self) -> float:
        """Return the relative error of a call of B or a product with L. A box is always exact."""
        precision = epsilon(float if self.bounds else self.layout.dtype)
        return self.layout.largest([precision, self._term.noise()])

    @cached_property
    def bounds(self) -> tuple[Array, Array] | None:
        """The scaled bounds, if B is a real box."""
        if self.B.bounds is None or self.layout.dtype.kind == "c":
            return None
        lower, upper = (np.broadcast_to(b, self.layout.shape).ravel() for b in self.B.bounds)
        return lower * self.row_scale, upper * self.row_scale

    def unscaled(self, y: Array) -> Array:
        """Return a vector of these rows in B's units and shape."""
        own = probes.in_field(y / self.row_scale, self.layout.dtype)
        return own.reshape(y.shape[:-1] + self.layout.shape)

    def own_step(self, step: Step) -> Step:
        """Return the step of B that goes with a step, or one for each row, in the scaled units."""
        own = (step * self.weights / self.row_scale**2).reshape(self.layout.shape)
        if self.B.uses_step_levels:  # a level must be one number, whatever the rounding
            levels, places = np.unique(own.astype(np.float32), return_inverse=True)
            exact = np.empty(levels.size)
            exact[places.ravel()] = own.ravel()
            own = exact[places].reshape(own.shape)
        largest = self.layout.largest(own)
        differ = self.B.takes_array_step and self.layout.total(np.any(own != largest))
        return own if differ else largest

    def scaled_step(self, own: Step) -> Array:
        """Undo `own_step`."""
        return np.ravel(own) * self.row_scale**2 / self.weights

    def resolve(self, w: Array, own_step: Step) -> Array:
        """Return J(w)."""
        if (bounds := self.bounds) is not None:
            return np.minimum(np.maximum(w, bounds[0]), bounds[1])
        point = self.unscaled(w).astype(self.layout.dtype, copy=False)
        return self._resolve(point, own_step).ravel() * self.row_scale

    def derivative(self, w: Array, own_step: Step) -> Derivative | None:
        """Return J′(w), if B knows it."""
        if (bounds := self.bounds) is not None:
            return Derivative(((bounds[0] < w.real) & (w.real < bounds[1])).astype(float))
        found = self.B.derivative(self.unscaled(w).astype(self.layout.dtype), own_step)
        return found and found.scaled(self.row_scale, 1 / self.row_scale)

    @property
    def is_entrywise(self) -> bool:
        """Whether J′ is a real diagonal matrix."""
        return self.B.is_entrywise and self.layout.dtype.kind != "c"

    def slopes(
        self, w: Array, own_step: Step, share: float, least: Array | float = 0.0
    ) -> Derivative:
        """Return J′(w) of an entrywise B, by a difference of this share of |w| or of `least`."""
        y = self.resolve(w, own_step)
        sizes = np.maximum(np.maximum(np.abs(w), np.abs(y)), least)
        sizes[sizes == 0] = share * (self.layout.largest(sizes) or 1.0)
        # It points away from y, so that a tiny dual does not carry it across a kink.
        h = np.copysign(share * sizes, (w - y).real)
        return Derivative(((self.resolve(w + h, own_step) - y).real / h).clip(0, 1))


class Selection(Rows):
    """A resolvent of x, or of a block of it."""

    place: Place

    def __init__(self, term: Prepared, d: Array, first: int) -> None:
        B = term
        self.place = Place(term.layout, term.layout, slice(None))
        if len(term.blocks) == 1:
            ((B, self.place),) = term.blocks
        self.selects = self.place
        self._columns = d.size
        self._where = self.place.where
        super().__init__(term, B, d[self._where] ** 2, first)
        self._factors = self.row_scale * d[self._where]

    @cached_property
    def matrix(self) -> Matrix | None:  # type: ignore[override]
        """row_scale·L·d. It is formed only for a factor."""
        if not self.layout.is_serial or self.place.is_real_part:
            return None
        if self._columns <= matrices.TINY:
            return self._factors[:, np.newaxis] * np.eye(self._columns)[self._where]
        own = matrices.diagonal(self._factors)
        return own if self._factors.size == self._columns else with_columns_at(own, self.place)

    def apply(self, x: Array) -> Array:
        return probes.in_field(self._factors * x[..., self._where], self.layout.dtype)

    def adjoint(self, y: Array) -> Array:
        part = probes.in_field(self._factors * y, self.layout.dtype)
        if self._factors.size == self._columns:
            return part
        whole = np.zeros((*y.shape[:-1], self._columns), part.dtype)
        whole[..., self._where] = part
        return whole

    def spread(self, sizes: Array) -> Array:
        return self.apply(sizes)

    def gathered(self, sizes: Array) -> Array:
        return self.adjoint(sizes)

    def diagonal(self, weights: Array) -> Array:
        return self.adjoint(self._factors * weights).real


class StoredRows(Rows):
    """A term whose L is a matrix."""

    matrix: Matrix

    def __init__(self, term: ComposedTerm, d: Array, first: int) -> None:
        L = double(matrices.fastest(term.L.matrix()))
        self.selects = term.selects
        super().__init__(term, term.B, matrices.squares(L) @ d**2, first)
        self.matrix = matrices.scaled(L, self.row_scale, d)
        self._forward, self._backward = matrices.products(self.matrix)

    @cached_property
    def _moduli(self) -> Matrix:
        return abs(self.matrix)

    @cached_property
    def _transposed_moduli(self) -> Matrix:
        return self._moduli.T

    def apply(self, x: Array) -> Array:
        return self._forward(x.T).T

    def adjoint(self, y: Array) -> Array:
        return self._backward(y.T).T

    def spread(self, sizes: Array) -> Array:
        return (self._moduli @ sizes.T).T

    def gathered(self, sizes: Array) -> Array:
        return (self._transposed_moduli @ sizes.T).T

    def diagonal(self, weights: Array) -> Array:
        return self._local_squares @ weights

    @cached_property
    def _local_squares(self) -> Matrix:
        """|L|² transposed. A few long rows, such as means, are of low rank and left out."""
        squares = matrices.squares(self.matrix)
        is_long = (squares > 0) @ np.ones(squares.shape[1]) > SHORT_ROW
        is_kept = ~is_long | (is_long.sum() > _FEW_LONG_ROWS)
        return matrices.scaled(squares, is_kept.astype(float)).T


class AppliedRows(Rows):
    """A term whose L is known by its products."""

    def __init__(self, term: ComposedTerm, scaled: Layout, d: Array, first: int) -> None:
        super().__init__(term, term.B, probes.row_squares(term.L, scaled), first)
        self._L: LinearMap = term.L
        self._d = d
        self._magnitudes = probes.Magnitudes(term.L, scaled)

    def apply(self, x: Array) -> Array:
        return self.row_scale * self._L.forward(self._d * x)

    def adjoint(self, y: Array) -> Array:
        return self._d * self._L.backward(probes.in_field(self.row_scale * y, self.layout.dtype))

    def spread(self, sizes: Array) -> Array:
        return self.row_scale * self._magnitudes.forward(self._d * sizes)

    def gathered(self, sizes: Array) -> Array:
        return self._d * self._magnitudes.backward(self.row_scale * sizes)


def rows_of(term: SetValued, scaled: Layout, d: Array, first: int) -> Rows:
    """Return the rows of a term for the unknown x/d, whose norm is that of the layout `scaled`."""
    if isinstance(term, Prepared):
        return Selection(term, d, first)
    if term.L.is_stored:
        return StoredRows(term, d, first)
    return AppliedRows(term, scaled, d, first)


def _typical_weight(layout: Layout) -> float:
    """Return about the mean of the diagonal of the metric."""
    probe = np.sign(layout.rng().standard_normal(layout.shape))
    return layout.norm(probe) ** 2 / layout.size
