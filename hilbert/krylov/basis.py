"""What Krylov methods need of a space, and the orthogonalisation that all bases share."""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

import numpy as np

from ..arguments import Array
from ..numerics.vectors import combine


class InnerProductSpace(Protocol):
    """Vectors with an inner product, which may be distributed. A `Layout` is one."""

    size: int

    @property
    def norm(self) -> Callable[[Array], float]:
        """The map x ↦ ‖x‖."""

    def inner(self, x: Array, y: Array) -> float:
        """Return ⟨x, y⟩."""

    def inners(self, stack: Array, y: Array) -> Array:
        """Return ⟨stack[i], y⟩ for every i."""


def orthogonalise(layout: InnerProductSpace, basis: Array, w: Array) -> Array:
    """Make w orthogonal to an orthonormal basis, in place; return its coefficients, then ‖w‖.

    Classical Gram–Schmidt runs twice, which is as stable as the modified kind and needs two
    reductions in place of one for each vector.
    """
    column = np.zeros(len(basis) + 1)
    for _ in range(2 if len(basis) else 0):
        overlap = layout.inners(basis, w)
        w -= combine(overlap, basis)
        column[:-1] += overlap
    column[-1] = layout.norm(w)
    return column
