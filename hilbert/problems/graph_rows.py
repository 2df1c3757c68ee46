"""The rows of the graph that belong to one resolvent."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..arguments import Array, Map
from ..linear import probes
from ..linear.blocks import padding, with_columns_at
from ..numerics import matrices
from ..numerics.vectors import double, epsilon
from ..resolvents.derivative import Derivative
from ..resolvents.guards import labelled
from ..resolvents.prepared import ComposedTerm, Prepared
from ..spaces.blocks import Place
from ..spaces.layout import Layout
from .equilibrate import admitted
from .tabulate import is_stored

# An equation is always active, so it weighs more than other rows; a row with no bounds never is.
_EQUATION, _UNBOUNDED = 1e3, 1e-6


def resolvent_of(term: Any, layout: Layout) -> tuple[Prepared, Any, Place | None]:
    """Return what the graph calls of a term, with its layout, and its place if it has a block."""
    if isinstance(term, ComposedTerm):
        return term.B, term.codomain, None
    if len(term.blocks) == 1:
        ((B, place),) = term.blocks
        return B, place.block, place
    return term, layout, None


def rows_of(term: Any, user: Layout, balanced: Layout, d: Array, first: int) -> GraphRows:
    """Return the rows of a term, for the unknown x/d, with rows of length about 1."""
    is_composed = isinstance(term, ComposedTerm)
    B, Y, place = resolvent_of(term, user)
    own = d if place is None else d[place.where]
    squares = probes.row_squares(term.L, balanced) if is_composed else own**2
    weights = Y.weights / admitted(squares * Y.weights, [B], Y)
    if B.bounds is not None:
        lower, upper = (np.broadcast_to(bound, Y.shape).ravel() for bound in B.bounds)
        weights[lower == upper] *= _EQUATION
        weights[np.isinf(lower) & np.isinf(upper)] *= _UNBOUNDED
    root, L, matrix = np.sqrt(weights), getattr(term, "L", None), None
    if not is_composed:
        matrix = own * root
        products: Any = (partial(np.multiply, matrix),) * 2
        if place is not None:
            products = lambda x, a=matrix: a * x[place.where], padding(products[1], place)
            matrix = with_columns_at(matrices.diagonal(matrix), place)
    elif is_stored(term):
        matrix = matrices.scaled(double(term.L.matrix()), root, d)
        products = matrices.products(matrix)
    else:
        assert L is not None
        products = (
            lambda x: root * L.forward(d * x),
            lambda y: d * probes.in_field(L.backward(root * y), user.dtype),
        )
    span = slice(first, first + root.size)
    return GraphRows(term, B, Y, place, matrix, products, root, span, squares * weights)


@dataclass(frozen=True)
class GraphRows:
    """One resolvent, and its rows of the graph: ỹ = root·Lx."""

    term: Any
    B: Prepared
    layout: Layout
    place: Place | None  # if L only picks a block of x
    matrix: Any  # root·L·d, or its diagonal if L is the identity; None if L is not stored
    products: tuple[Map, Map]
    root: Array
    span: slice
    squares: Array  # of the lengths of its rows

    @property
    def is_direct(self) -> bool:
        """Whether L is the identity."""
        return self.matrix is not None and self.matrix.ndim == 1

    def steps(self, steps: Array) -> Any:
        """Return the steps in B's own metric that go with these in the units of the graph."""
        assert self.layout.weights is not None
        own = (steps[self.span] * self.layout.weights / self.root**2).reshape(self.layout.shape)
        if self.B.is_coarse:  # a level must be one number, not several that differ by rounding
            levels, places = np.unique(own.astype(np.float32), return_inverse=True)
            exact = np.empty(levels.size)
            exact[places.ravel()] = own.ravel()
            own = exact[places].reshape(own.shape)
        return (
            own if self.B.groups and own.size and np.ptp(own) > 0 else float(own.max(initial=0.0))
        )

    @cached_property
    def bounds(self) -> list[Array] | None:
        """The bounds of a real box, in the units of the graph."""
        if self.B.bounds is None or self.layout.dtype.kind == "c":
            return None
        return [np.broadcast_to(b, self.layout.shape).ravel() * self.root for b in self.B.bounds]

    def unscaled(self, y: Array) -> Array:
        """Return its part of a vector of the graph, in B's units and shape."""
        return (y[self.span] / self.root).reshape(self.layout.shape)

    def resolvent(self, steps: Array) -> Map:
        """Return the map from a vector of the graph to its part of J(w)."""
        if (bounds := self.bounds) is not None:
            return lambda w: np.minimum(np.maximum(w[self.span], bounds[0]), bounds[1])
        resolve, own, dtype = (
            labelled(self.B.resolve, self.term.label * isinstance(self.term, ComposedTerm)),
            self.steps(steps),
            self.layout.dtype,
        )
        return lambda w: (
            resolve(self.unscaled(w).astype(dtype, copy=False), own).ravel() * self.root
        )

    def derivative(self, w: Array, steps: Array) -> Derivative | None:
        """Return J′(w) in the units of the graph. Differences serve for an entrywise resolvent."""
        point = self.unscaled(w).astype(self.layout.dtype)
        if (found := self.B.derivative(point, self.steps(steps))) is not None:
            return found.scaled(self.root, 1 / self.root)
        if not self.B.is_entrywise or self.layout.dtype.kind == "c":
            return None
        # The difference points away from y, so that a tiny dual does not carry it across a kink.
        resolve, own, near = self.resolvent(steps), w[self.span], epsilon(self.layout.dtype) ** 0.5
        y, moved = resolve(w), w.copy()
        sizes = np.maximum(np.abs(own), np.abs(y))
        h = np.copysign(near * np.where(sizes > 0, sizes, near * (sizes.max() or 1.0)), own - y)
        moved[self.span] += h
        return Derivative(((resolve(moved) - y) / h).clip(0, 1))
