"""Generalised derivatives of resolvents, in a form that a Newton method can factor."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..arguments import Array, Map
from ..linear.blocks import with_columns_at
from ..linear.operator import LinearOperator, adapt, as_map
from ..numerics import matrices
from ..numerics.vectors import all_finite, dot, double
from ..spaces.blocks import Place
from ..spaces.layout import Layout

# A group of up to this many entries is a block of a sparse matrix, and up to this many larger
# ones are a term of low rank each.
LARGEST_BLOCK = 16


@dataclass(frozen=True)
class Derivative:
    """d ↦ diagonal·d + matrix·d + Σ u·Re(vᴴd) + free(d), on flat vectors."""

    diagonal: Any = 0.0
    matrix: Any = None
    low_rank: Sequence[tuple[Array, Array]] = ()
    free: Map | None = None
    is_symmetric: bool = True  # in the metric of the resolvent, as for every subdifferential
    free_transposed: Map | None = None  # if that is known, and it is not symmetric

    def __call__(self, d: Array) -> Array:
        image = self.diagonal * d
        if self.matrix is not None:
            image = image + self.matrix @ d
        for u, v in self.low_rank:
            image = image + u * dot(v, d)
        return image if self.free is None else image + self.free(d)

    @property
    def is_diagonal(self) -> bool:
        """Whether the diagonal is all that there is."""
        return self.matrix is None and self.free is None and not self.low_rank

    def scaled(self, rows: Any, columns: Any = 1.0) -> Derivative:
        """Return diag(rows)·J′·diag(columns), for numbers or arrays."""
        rows, columns = (np.ravel(a) if np.ndim(a) else a for a in (rows, columns))
        matrix = self.matrix
        free = self.free
        back = self.free_transposed
        if matrix is not None:
            sides = (np.broadcast_to(a, matrix.shape[0]) for a in (rows, columns))
            matrix = matrices.scaled(matrix, *sides)
        return Derivative(
            rows * self.diagonal * columns,
            matrix,
            [(rows * u, columns * v) for u, v in self.low_rank],
            free and (lambda d: rows * free(columns * d)),
            self.is_symmetric,
            back and (lambda d: columns * back(rows * d)),
        )

    def transposed(self) -> Derivative | None:
        """Return the transpose in coefficients, if it is known."""
        if self.free is not None and self.free_transposed is None:
            return None
        matrix = None if self.matrix is None else matrices.adjoint(self.matrix)
        low_rank = [(v, u) for u, v in self.low_rank]
        return Derivative(
            np.conj(self.diagonal),
            matrix,
            low_rank,
            self.free_transposed,
            self.is_symmetric,
            self.free,
        )

    def plus(self, diagonal: Any) -> Derivative:
        """Return J′ + diag(diagonal)."""
        return replace(self, diagonal=self.diagonal + diagonal)

    def complement(self) -> Derivative:
        """Return Id − J′."""
        return self.scaled(-1.0).plus(1.0)


def of_linear(apply: Map, layout: Layout, is_symmetric: bool = True) -> Derivative:
    """Return the derivative that is a linear map on the layout's points, which it may overwrite."""

    def free(d: Array) -> Array:
        return apply(d.reshape(layout.shape).astype(layout.dtype)).ravel()

    return Derivative(free=free, is_symmetric=is_symmetric)


def by_differences(f: Map, x: Array, value: Array, steps: Array | float, layout: Layout) -> Map:
    """Return d ↦ f′(x)d by a difference that moves no entry further than its `steps`."""

    def apply(d: Array) -> Array:
        length = layout.largest(np.abs(d) / steps)
        return (f(x + d / length) - value) * length if length else 0 * d

    return apply


def of_shrinking(x: Array, threshold: Any, axis: int | None = None) -> Derivative:
    """Return the derivative of x ↦ max(1 − threshold/‖x_g‖, 0)·x_g, for groups along an axis.

    With t = threshold/‖x_g‖ < 1 and n = x_g/‖x_g‖ it is (1 − t)·Id + t·nnᵀ. Without an axis, each
    entry is a group.
    """
    x = double(x)
    sizes = np.abs(x) if axis is None else np.linalg.norm(x, axis=axis, keepdims=True)
    kept = np.broadcast_to((sizes > threshold) | (threshold == 0), x.shape)
    length = 1 if axis is None else x.shape[axis]
    if length == 1 and x.dtype.kind != "c":
        return Derivative(kept.ravel().astype(float))
    sizes = np.where(sizes > 0, sizes, 1.0)
    t = kept * threshold / sizes
    n = np.sqrt(t) * x / sizes
    return of_groups(kept - t, [(n, n)], axis)


def of_groups(diagonal: Array, pairs: list[tuple[Array, Array]], axis: int | None) -> Derivative:
    """Return diag + Σ uvᴴ on each vector along an axis, or on each entry, for shaped arrays."""
    shape, size, outer = diagonal.shape, diagonal.size, Derivative(diagonal.ravel())
    length = 1 if axis is None else shape[axis]

    def free(d: Array) -> Array:
        total = np.zeros(shape, d.dtype)
        for u, v in pairs:
            along = (v.conj() * d.reshape(shape)).real
            total += u * (along if axis is None else along.sum(axis, keepdims=True))
        return total.ravel()

    if (
        axis is None
        or np.iscomplexobj(pairs[0][0])
        or LARGEST_BLOCK < length < size / LARGEST_BLOCK
    ):
        return replace(outer, free=free)
    places = np.moveaxis(np.arange(size).reshape(shape), axis, -1).ravel()
    structure = places, np.arange(0, size + 1, length)

    def by_group(w: Array) -> Any:
        return sp.csr_array((w.ravel()[places], *structure), (size // length, size))

    left, right = (sp.vstack(list(map(by_group, side))) for side in zip(*pairs, strict=True))
    if length > LARGEST_BLOCK:
        return replace(outer, low_rank=list(zip(left.toarray(), right.toarray(), strict=True)))
    return replace(outer, matrix=sp.csr_array(left.T @ right))


def of_blocks(parts: Sequence[Derivative], places: Sequence[Place]) -> Derivative:
    """Return the derivative of a map that acts block by block, and keeps the rest."""
    blocks, diagonal = list(zip(parts, places, strict=True)), np.ones(places[0].whole.size)
    for J, place in blocks:
        diagonal[place.where] = np.real(J.diagonal)

    def padded(v: Array, place: Place) -> Array:
        return place.padded(v).ravel()

    def free(d: Array) -> Array:
        return np.sum([padded(J.free(d[at.where]), at) for J, at in blocks if J.free], axis=0)

    stored = [
        with_columns_at(sp.csr_array(J.matrix), place, square=True)
        for J, place in blocks
        if J.matrix is not None
    ]
    return Derivative(
        diagonal,
        sum(stored[1:], stored[0]) if stored else None,
        [(padded(u, at), padded(v, at)) for J, at in blocks for u, v in J.low_rank],
        free if any(J.free for J in parts) else None,
        all(J.is_symmetric for J in parts),
    )


class Linearization(LinearOperator):
    """What `linearize` of the catalogue returns. A user's method may pass it on to the solvers."""

    def __init__(self, derivative: Derivative, layout: Layout) -> None:
        super().__init__((layout.size, layout.size), layout.dtype, layout.space, layout.space)
        self.derivative, self._layout = derivative, layout.double()
        self.dims = self.dimsd = layout.shape
        self.clinear = layout.dtype.kind != "c"

    def _matvec(self, x: Array) -> Array:
        return self.derivative(x.astype(self._layout.dtype))

    def _rmatvec(self, y: Array) -> Array:
        if not self.derivative.is_symmetric:
            return self._transposed(y)
        return self._layout.apply_metric(self._matvec(self._layout.solve_metric(y)))

    def _transposed(self, y: Array) -> Array:
        size = self.shape[0]
        if self._stored is not None:
            return self._stored.T @ y
        if size**2 > matrices.SMALL:
            raise ValueError(
                "the derivative of a large operator that is no gradient has no adjoint"
            )
        # Entry j of the adjoint is the inner product of y with the image of unit vector j.
        units = np.array([1, 1j] if not self.clinear else [1])
        return units @ [[dot(self._matvec(c * e), y) for e in np.eye(size)] for c in units]

    @cached_property
    def _stored(self) -> Any:
        J = self.derivative
        if J.free or J.low_rank or not self.clinear:
            return None
        diagonal = matrices.diagonal(np.broadcast_to(J.diagonal, self.shape[0]).astype(float))
        return diagonal if J.matrix is None else diagonal + J.matrix

    def as_matrix(self) -> Any:
        return self._stored


def of_users(value: Any, layout: Layout, is_entrywise: bool) -> Derivative | None:
    """Return the derivative for what a user's `linearize` has returned."""
    if value is None:
        return None
    size = math.prod(layout.shape)
    A = value if isinstance(value, Linearization) else adapt(value, "the result of linearize")
    if A.shape != (size, size):
        raise ValueError(f"linearize must return a {size}×{size} matrix or operator, not {A!r}")
    if isinstance(A, Linearization):
        return A.derivative
    L = as_map(A)
    matrix = L.matrix()
    if layout.dtype.kind != "c" and (
        is_entrywise or (matrix is not None and matrices.is_diagonal(matrix))
    ):
        return Derivative(L.forward(np.ones(size)).real)
    u, v = layout.double().random(2)
    images = [L.forward(w.ravel()).reshape(layout.shape) for w in (u, v)]
    if not all(map(all_finite, images)):
        raise ValueError("linearize returned NaN or infinity")
    twist = abs(layout.inner(images[0], v) - layout.inner(u, images[1]))
    is_symmetric = twist <= np.finfo(layout.dtype).eps ** 0.5 * layout.norm(u)
    if matrix is None or layout.dtype.kind == "c":
        return Derivative(free=L.forward, is_symmetric=is_symmetric, free_transposed=L.backward)
    return Derivative(matrix=double(matrix).real, is_symmetric=is_symmetric)
