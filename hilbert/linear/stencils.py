"""Maps that need no matrix and no probing: stencils, scalings, selections, and their blocks."""

from __future__ import annotations

import itertools
import math
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..arguments import Array, Map
from ..kernels import workspace
from ..kernels.sums import add_combination, combination
from ..numerics.vectors import add_scaled


class Part(Protocol):
    """One block of a `Structure`."""

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and columns."""

    def apply(self, x: Array, out: Array, factor: Any, adds: bool) -> None:
        """Write factor·Ax to `out`, or add it. Both are flat and contiguous."""

    def adjoint(self) -> Part:
        """Return the conjugate transpose."""

    def with_entries(self, function: Map) -> Part:
        """Apply a function that keeps 0 and 1 to each entry."""


def _around(dims: tuple[int, ...], axis: int) -> tuple[int, int, int]:
    return math.prod(dims[:axis]), dims[axis], math.prod(dims[axis + 1 :])


class Stencil:
    """A real banded matrix along one axis, which is constant on its diagonals except at the ends.

    `model` is that matrix for a shorter axis, whose middle row is not disturbed by the ends.
    """

    def __init__(self, model: Array, dims: tuple[int, ...], axis: int) -> None:
        self._model = model
        self._dims = dims
        self._axis = axis
        self._folded = _around(dims, axis)
        self.shape = (math.prod(dims),) * 2
        size = len(model)
        middle = size // 2
        offsets = np.flatnonzero(model[middle]) - middle
        self._taps = [(int(k), float(model[middle, middle + k])) for k in offsets]
        usual = sum((c * np.eye(size, k=k) for k, c in self._taps), np.zeros_like(model))
        # An end row differs from the middle one, or has taps outside the axis.
        is_end = (model != usual).any(axis=1) | (size == dims[axis])
        is_end[: -offsets.min(initial=0)] = True
        is_end[size - offsets.max(initial=0) :] = True
        rows = np.flatnonzero(is_end)
        columns = np.flatnonzero(model[rows].any(axis=0))
        self._ends = model[np.ix_(rows, columns)]
        # Indices past the middle move to the far end of the real axis.
        stretch = dims[axis] - size
        self._rows, self._columns = (k + stretch * (k > middle) for k in (rows, columns))

    def apply(self, x: Array, out: Array, factor: Any, adds: bool) -> None:
        """Apply the taps to the whole flat vector, and then put the rows at the ends right."""
        folded = out.reshape(self._folded)
        ends = folded[:, self._rows] if adds else 0.0
        if len(self._rows) < self._folded[1]:
            self._apply_taps(x, out, factor, adds)
        if self._columns.size:
            near = x.reshape(self._folded)[:, self._columns]
            ends = ends + np.einsum("rc,icj->irj", factor * self._ends, near)
        folded[:, self._rows] = ends

    def _apply_taps(self, x: Array, out: Array, factor: float, adds: bool) -> None:
        stride = self._folded[2]
        start = -min(self._taps[0][0], 0) * stride
        stop = x.size - max(self._taps[-1][0], 0) * stride
        terms = [(c, x[start + k * stride : stop + k * stride]) for k, c in self._taps]
        if not adds:
            out[:start] = out[stop:] = 0
        out = out[start:stop]
        if len(terms) == 1 and not adds:
            out[:] = 0
        for k in range(0, len(terms) - 1, 2):
            (a, u), (b, v) = terms[k : k + 2]
            if adds or k:
                add_combination(out, u, b / a, v, factor * a)
            else:
                combination(u, b / a, v, factor * a, out)
        if len(terms) % 2:
            add_scaled(out, factor * terms[-1][0], terms[-1][1])

    @cached_property
    def _transposed(self) -> Stencil:
        return Stencil(self._model.T, self._dims, self._axis)

    def adjoint(self) -> Stencil:
        return self._transposed

    def with_entries(self, function: Map) -> Stencil:
        return Stencil(function(self._model), self._dims, self._axis)


class Scaling(NamedTuple):
    """A diagonal matrix, whose entries broadcast against an array of the shape `dims`."""

    entries: Array
    dims: tuple[int, ...]

    @property
    def shape(self) -> tuple[int, int]:
        return math.prod(self.dims), math.prod(self.dims)

    def apply(self, x: Array, out: Array, factor: Any, adds: bool) -> None:
        image = workspace.empty(out.shape, out.dtype) if adds else out
        np.multiply(x.reshape(self.dims), self.entries, out=image.reshape(self.dims))
        _finish(image, out, factor, adds)

    def adjoint(self) -> Scaling:
        return self.with_entries(np.conj) if self.entries.dtype.kind == "c" else self

    def with_entries(self, function: Map) -> Scaling:
        return Scaling(function(self.entries), self.dims)


class Selection(NamedTuple):
    """The entries at some indices along one axis; with `scatters`, the transpose of that."""

    indices: Array
    dims: tuple[int, ...]
    axis: int
    scatters: bool = False

    @property
    def shape(self) -> tuple[int, int]:
        before, length, after = _around(self.dims, self.axis)
        short, long = before * len(self.indices) * after, before * length * after
        return (long, short) if self.scatters else (short, long)

    def apply(self, x: Array, out: Array, factor: Any, adds: bool) -> None:
        before, length, after = _around(self.dims, self.axis)
        short = before, len(self.indices), after
        image = workspace.empty(out.shape, out.dtype) if adds else out
        if not self.scatters:
            np.take(x.reshape(before, length, after), self.indices, 1, image.reshape(short), "wrap")
        elif before == after == 1:  # NumPy is ten times faster on flat arrays
            image[:] = 0
            np.add.at(image, self.indices, x)
        else:
            image[:] = 0
            where = (slice(None), self.indices)
            np.add.at(image.reshape(before, length, after), where, x.reshape(short))  # type: ignore[arg-type]
        _finish(image, out, factor, adds)

    def adjoint(self) -> Selection:
        return self._replace(scatters=not self.scatters)

    def with_entries(self, function: Map) -> Selection:
        return self


def _finish(image: Array, out: Array, factor: Any, adds: bool) -> None:
    if adds:
        add_scaled(out, factor, image)
    elif factor != 1:
        out *= factor


class Block(NamedTuple):
    """A real multiple of a part, and the place of its first entry."""

    part: Part
    factor: float = 1.0
    row: int = 0
    column: int = 0


class Structure(NamedTuple):
    """The sum of some blocks, which may overlap."""

    blocks: list[Block]
    shape: tuple[int, int]
    is_complex: bool = False

    def apply(self, x: Array, out: Array | None = None) -> Array:
        """Return Ax, in the precision of x or in a flat and contiguous `out`."""
        if out is None:
            out = workspace.empty(self.shape[:1], np.result_type(x, 1j if self.is_complex else 1.0))
        spans = sorted({(block.row, block.row + block.part.shape[0]) for block in self.blocks})
        ends = [0, *itertools.chain(*spans), self.shape[0]]
        is_tiled = ends[::2] == ends[1::2]
        if not is_tiled:
            out[:] = 0
        self._apply(x, out, 1.0, {start for start, _ in spans} if is_tiled else set())
        return out

    def add_to(self, out: Array, factor: float, x: Array) -> None:
        """Do out += factor·Ax, for a flat and contiguous `out`."""
        self._apply(x, out, factor, set())

    def _apply(self, x: Array, out: Array, factor: float, unwritten: set[int]) -> None:
        x = np.ascontiguousarray(x, out.dtype)
        for part, own, row, column in self.blocks:
            rows, columns = part.shape
            if not rows:
                continue
            adds = row not in unwritten
            part.apply(x[column : column + columns], out[row : row + rows], factor * own, adds)
            unwritten.discard(row)

    def adjoint(self) -> Structure:
        """Return Aᴴ."""
        blocks = [Block(part.adjoint(), c, column, row) for part, c, row, column in self.blocks]
        return Structure(blocks, self.shape[::-1], self.is_complex)

    def moduli(self, power: int = 1) -> Structure:
        """Return the matrix of the |aᵢⱼ|ᵖ. Where blocks overlap, each gives a summand."""

        def size(entries: Any) -> Any:
            return np.abs(entries).astype(float) ** power

        blocks = [
            block._replace(part=block.part.with_entries(size), factor=abs(block.factor) ** power)
            for block in self.blocks
        ]
        return Structure(blocks, self.shape)

    def norm_bound(self) -> float:
        """Return the root of the largest row sum of |A|ᵀ|A|, which is sharp for derivatives."""
        moduli = self.moduli()
        sums = moduli.adjoint().apply(moduli.apply(np.ones(self.shape[1])))
        return math.sqrt(sums.max(initial=0.0))


def single(part: Part, is_complex: bool = False) -> Structure:
    """Return the structure that has one part."""
    return Structure([Block(part)], part.shape, is_complex)
