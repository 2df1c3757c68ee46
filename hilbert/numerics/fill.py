"""What a sparse factorisation would cost, judged before it starts."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ..arguments import Array
from .matrices import Matrix

# About a second of factoring, and about ten minutes.
_CHEAP_FLOPS, _AFFORDABLE_FLOPS = 3e9, 2e12
# Up to this order even a full factor is cheap.
_SMALL_ORDER = 1500


@dataclass(frozen=True)
class Cost:
    """An estimate of the work in a factorisation."""

    flops: float = math.inf
    planar: bool = False  # separators of about √n nodes, so the factor has about n·log n entries

    @property
    def cheap(self) -> bool:
        """Whether to factor without trying a Krylov method first."""
        return self.planar or self.flops <= _CHEAP_FLOPS

    @property
    def affordable(self) -> bool:
        """Whether to factor when a Krylov method is too slow."""
        return self.planar or self.flops <= _AFFORDABLE_FLOPS


def _long(lengths: Array) -> Array:
    """Mark the rows, such as means over a region, that are shortcuts across a mesh."""
    counts = np.cumsum(np.bincount(lengths, minlength=3)[2:])
    median = 2 + np.searchsorted(counts, counts[-1] / 2) if counts[-1] else 1
    return lengths > 2.5 * median + 4


def factor_cost(matrix: Matrix, exact: bool = False) -> Cost:
    """Estimate the cost for a structurally symmetric matrix from the front of a band ordering.

    The front is a separator of the matrix's graph, and a minimum degree factorisation costs
    about as much as a dozen dense ones of that size. Unless `exact`, a small matrix counts as full.
    """
    size = matrix.shape[0]
    if size <= _SMALL_ORDER and not exact:
        return Cost(size**3 / 3)
    ones = np.ones(matrix.nnz, dtype=bool)
    graph = sp.csr_array((ones, matrix.indices, matrix.indptr), shape=matrix.shape)
    graph = graph + sp.eye_array(size, dtype=bool, format="csr")
    starts, long = graph.indptr[:-1], _long(np.diff(graph.indptr))
    short = np.flatnonzero(~long)
    core = graph[short][:, short] if long.any() else graph

    # Order the short rows, and put each long one just after its last short neighbour.
    place = np.full(size, -1)
    place[short[reverse_cuthill_mckee(core, symmetric_mode=True)]] = np.arange(short.size)
    place[long] = np.maximum.reduceat(place[graph.indices], starts)[long]
    place += 1

    first, leaving = np.minimum.reduceat(place[graph.indices], starts), np.bincount(place)
    front = np.cumsum(np.bincount(first, minlength=leaving.size) - leaving) + (leaving - 1.0)
    width, flops = float(front.max()), float(np.square(front) @ leaving)
    return Cost(min(flops, 12 * width**3), width**2 <= 12 * size)


def expands(rows: Matrix) -> bool:
    """Tell in a few products whether AAᴴ has the exponential neighbourhoods of a random graph."""
    size = rows.shape[0]
    limit = max(6000, 10 * math.sqrt(size))
    if size <= limit:
        return False
    ones = np.ones(rows.nnz, dtype=np.float32)
    pattern = sp.csr_array((ones, rows.indices, rows.indptr), shape=rows.shape)
    short = ~_long(np.diff(rows.indptr))
    reached = np.zeros(size, dtype=bool)
    reached[:: size // 16] = True
    for _ in range(5):
        reached = pattern @ (pattern.T @ (reached & short).astype(np.float32)) > 0
        if np.count_nonzero(reached) > limit:
            return True
    return False


def gram_fits(rows: Matrix) -> bool:
    """Tell whether AAᴴ is about as cheap to form and hold as A; a dense column fills it."""
    per_column = np.bincount(rows.indices, minlength=1).astype(float)
    work = float(np.square(per_column).sum())
    return min(work, rows.shape[0] ** 2) <= 50 * rows.nnz + 1e7 and work <= 1e3 * rows.nnz + 1e9
