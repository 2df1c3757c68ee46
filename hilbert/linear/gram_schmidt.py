"""The orthogonalisation that all Krylov bases share."""

from __future__ import annotations

import numpy as np

from ..arguments import Array
from ..numerics.vectors import combine
from ..spaces.layout import Layout


def orthogonalise(layout: Layout, basis: Array, w: Array) -> Array:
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
