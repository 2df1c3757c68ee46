"""Orthonormal coordinates, in which any space's analysis is the Euclidean one."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import scipy.linalg

from ..arguments import Array, Map
from ..numerics.vectors import gaussian
from ..resolvents.adapters import as_resolvents, common_space, labels_of
from ..resolvents.base import Resolvent, definition_of, prepare
from ..resolvents.subspace import Subspace
from ..spaces.layout import Layout
from ..spaces.points import as_point

Shape: TypeAlias = int | tuple[int, ...] | None

# An SVD of this order takes about 1 GB and a minute.
_MOST_ROWS = 4000
# Singular values and angles below this are rounding errors. NumPy's default is far too small.
CUTOFF = 1e-11


def layout_for(operators: Sequence[Resolvent], shape: Shape) -> Layout:
    """Return the layout with the shape and field of the operators' points."""
    definitions = list(map(definition_of, operators))
    known = [definition.shape for definition in definitions if definition.shape]
    if shape is None and not known:
        raise ValueError("no operator knows the shape of its points; pass shape=")
    space = common_space(list(operators), labels_of(list(operators), "operators"))
    zero = np.broadcast_to(0.0, max(known, key=len) if shape is None else shape)
    layout = as_point(zero, "shape", space, any(own.is_complex for own in definitions))[1]
    if not layout.is_serial:
        raise TypeError("analysis cannot run distributed; use a small serial copy of the problem")
    return layout


class Frame:
    """The coordinates Rx, with M = RᴴR, of points and of stacks of `copies` points."""

    def __init__(self, operators: Sequence[Resolvent], shape: Shape, copies: int = 1) -> None:
        self.operators, self.layout = list(operators), layout_for(operators, shape)
        self.size = self.layout.size
        if copies * self.size > _MOST_ROWS:
            rows = copies * self.size
            raise ValueError(
                f"the dense matrices are too large: {rows} rows, where the limit is {_MOST_ROWS}, "
                f"and {rows**2 * 8 / 1e9:.1f} GB of memory each; use estimate_rate"
            )

    @classmethod
    def of_subspaces(cls, subspaces: Sequence[Any], shape: Shape) -> Frame:
        """Return the frame of sets or of their Euclidean projector matrices."""
        sets = [Subspace(item) if hasattr(item, "shape") else item for item in subspaces]
        return cls(as_resolvents(sets, "subspaces"), shape)

    @cached_property
    def _root(self) -> Array:
        return scipy.linalg.cholesky(tabulate(self.layout.apply_metric, self.layout))

    def _blockwise(self, matrix: Array, left: Array, right: Array) -> Array:
        rows, columns = (length // self.size for length in matrix.shape)
        blocks = matrix.reshape(rows, self.size, columns, self.size).swapaxes(1, 2)
        return (left @ blocks @ right).swapaxes(1, 2).reshape(matrix.shape)

    def orthonormal(self, matrix: Array) -> Array:
        """Return a matrix in the orthonormal coordinates."""
        if self.layout.is_euclidean:
            return matrix
        return self._blockwise(matrix, self._root, np.linalg.inv(self._root))

    def original(self, matrix: Array) -> Array:
        """Undo `orthonormal`."""
        if self.layout.is_euclidean:
            return matrix
        return self._blockwise(matrix, np.linalg.inv(self._root), self._root)

    def projectors(self) -> list[Array]:
        """Return the projectors onto the parallel subspaces, in orthonormal coordinates."""
        matrices = []
        for operator, label in zip(
            self.operators, labels_of(self.operators, "operators"), strict=True
        ):
            if (project := prepare(operator, self.layout, label).parallel) is None:
                raise TypeError(f"{label} is not a subspace or an affine set")
            table = tabulate(lambda x, P=project: P(x, 1.0), self.layout)  # type: ignore[misc]
            matrices.append(self.orthonormal(table))
        return matrices


def tabulate(apply: Map, layout: Layout) -> Array:
    """Return the matrix of an affine map's linear part, or raise if the map is not affine."""
    size, shape, dtype = layout.size, layout.shape, layout.dtype
    offset = apply(np.zeros(shape, dtype)).ravel()
    matrix = np.array(
        [apply(unit.reshape(shape)).ravel() - offset for unit in np.eye(size, dtype=dtype)]
    ).T
    probe = 1e3 * gaussian(np.random.default_rng(0), size, dtype)
    expected = matrix @ probe + offset
    defect = np.linalg.norm(apply(probe.reshape(shape).copy()).ravel() - expected)
    if defect > 1e-6 * (np.linalg.norm(probe) + np.linalg.norm(expected)):
        raise ValueError(
            "the map is not affine, so it has no matrix; use affine sets or linear operators"
        )
    return matrix


def split_null(matrix: Array) -> tuple[Array, Array]:
    """Return orthonormal bases of a matrix's null space and of its complement, as columns."""
    _, values, right = scipy.linalg.svd(matrix, full_matrices=False)
    null = values <= CUTOFF
    return right[null].conj().T, right[~null].conj().T
