"""The matrix M of any space: from `as_matrix` where that agrees with `inner`, else from `inner`."""

from __future__ import annotations

import contextlib
import math
import warnings
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..arguments import Map
from ..linsolve import square
from ..numerics import matrices
from ..numerics.matrices import Matrix
from ..numerics.threads import filtering_warnings
from ..numerics.vectors import dot, gaussian, seeded
from ..objects import Constructed, cache_of, insides_of, still_holds
from ..progress import EPS

Shape: TypeAlias = tuple[int, ...]

# Assembling M takes n² calls of `inner`, which is seconds at this dimension.
ASSEMBLE_UP_TO = 1000
# Two ways to one inner product differ by less than this, relative to the lengths, by rounding.
_AGREEMENT = 1e-12


class Composite:
    """A space that can put its matrix together, once the shape of its points is known."""

    def matrix_for(self, shape: Shape) -> Matrix | None:
        """Return M, if that of each part is stored."""
        raise NotImplementedError


class Inverse(NamedTuple):
    """An approximation of M⁻¹ on flat vectors."""

    apply: Map
    is_given: bool  # by the user; otherwise it is the inverse of the diagonal


def approximate_inverse(space: Any) -> Inverse | None:
    """Return the preconditioner of a `Gram` space, if it has one."""
    insides = insides_of(space) if isinstance(space, Constructed) else None
    return getattr(insides, "inverse", None)


class NoMatrix(TypeError):
    """A space is too large to be known by its inner product alone."""


def agrees(space: Any, shape: Shape, apply: Map, diagonal: Any = 1.0) -> bool:
    """Tell by random vectors whether ⟨u, v⟩ = Re uᴴ·apply(v), in units where diag M is 1."""
    u, v = gaussian(seeded(), (2, math.prod(shape)), float) / np.sqrt(diagonal)
    if is_complex(space, shape):
        u = u + 1j * u[::-1]
    image, u, v = apply(v), u.reshape(shape), v.reshape(shape)
    return abs(space.inner(u, v).real - dot(u, image)) <= _AGREEMENT * space.norm(u) * space.norm(v)


def is_complex(space: Any, shape: Shape) -> bool:
    """Tell whether M has an imaginary part, so that real vectors do not stay real."""

    def probe() -> bool:
        u, v = gaussian(seeded(), (2, *shape), float)
        with filtering_warnings(), contextlib.suppress(TypeError, ValueError):
            warnings.simplefilter("ignore")  # `inner` may be written for real vectors only
            twist = abs(space.inner(1j * u, v + 0j).real)
            return bool(twist > _AGREEMENT * space.norm(u) * space.norm(v))
        return False

    return cache_of(space).get("complex", probe)


def shown(space: Any, size: int) -> Matrix | None:
    """Return a copy of what `as_matrix` gives, if that has the right order."""

    def copy() -> Matrix | None:
        matrix = space.as_matrix()
        return None if matrix is None else matrices.as_matrix(matrix, f"the matrix of {space!r}")

    matrix = cache_of(space).get("shown", copy)
    if matrix is None or matrix.shape == (size, size):
        return matrix
    if still_holds(space, "as_matrix", "inner"):
        raise ValueError(f"the space has dimension {matrix.shape[0]}, but the point size {size}")
    return None


def stored(space: Any, shape: Shape) -> Matrix | None:
    """Return M if the space shows it. An inherited matrix counts only if it still fits `inner`."""

    def checked() -> Matrix | None:
        if isinstance(space, Composite):
            return space.matrix_for(shape)
        if (matrix := shown(space, math.prod(shape))) is None:
            return None
        entries = matrix.diagonal().real.astype(float)
        if (entries > 0).all() and agrees(space, shape, matrix.__matmul__, entries):
            return matrix
        if still_holds(space, "as_matrix", "inner", "apply_metric"):
            raise ValueError(f"as_matrix of {space!r} is not the positive definite M of its inner")
        return None

    return cache_of(space).get("stored", checked, math.prod(shape))


def tabulated(space: Any, shape: Shape, apply: Map | None = None) -> Matrix:
    """Return M: as stored, or from the products `apply`, or from inner products."""
    size = math.prod(shape)

    def assemble() -> Matrix:
        if size > ASSEMBLE_UP_TO:
            raise NoMatrix(
                f"an adjoint in {space!r} needs its metric: with more than {ASSEMBLE_UP_TO} "
                "unknowns, define as_matrix, or apply_metric and solve_metric, to go with inner"
            )
        units = np.eye(size).reshape(size, *shape)
        if apply is not None:
            return np.array([apply(unit).ravel() for unit in units]).T
        matrix = np.array([[space.inner(u, v).real for v in units] for u in units])
        if not is_complex(space, shape):
            return matrix
        return matrix + 1j * np.array(
            [[space.inner(1j * u, v + 0j).real for v in units] for u in units]
        )

    matrix = stored(space, shape)
    return cache_of(space).get("assembled", assemble, size) if matrix is None else matrix


def inverse(space: Any, shape: Shape, apply: Map | None = None) -> Map:
    """Return b ↦ M⁻¹b on flat vectors, by one factor that all sets in the space share."""

    def factorise() -> Map:
        try:
            return solver(tabulated(space, shape, apply))
        except np.linalg.LinAlgError:
            raise ValueError(f"{space!r} is not positive definite") from None

    return cache_of(space).get("inverse", factorise, math.prod(shape))


def solver(matrix: Matrix) -> Map:
    """Return b ↦ M⁻¹b, or raise `LinAlgError` if M is not positive definite."""
    entries = matrix.diagonal().real.astype(float)
    if not (entries > 0).all():
        raise np.linalg.LinAlgError("the diagonal is not positive")
    if matrices.is_diagonal(matrix):
        return lambda b: b / entries
    # With a unit diagonal, a pivot at rounding level means a singular matrix.
    root = entries**-0.5
    unit = matrices.scaled(matrix, root, root)
    solve = square.solver(unit, hermitian=True, least_pivot=8 * entries.size * EPS)
    return lambda b: root * solve(root * b)
