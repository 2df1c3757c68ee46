"""The cost model: what a factorisation would cost, and when it beats a Krylov method."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Generic, TypeVar

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ..arguments import Array
from ..numerics.matrices import Matrix

Factor = TypeVar("Factor")

# Factorisations of a few milliseconds, about a second, a few seconds and about ten minutes.
_NEGLIGIBLE_FLOPS, _CHEAP_FLOPS, _REPEATABLE_FLOPS, _AFFORDABLE_FLOPS = 3e7, 3e9, 2e10, 2e12
# A factorisation does up to this many flops in the time that an iteration spends on one nonzero.
# That rate serves where a factor is only to end a slow run.
_FLOPS_PER_NONZERO = 30
# On a mesh in three dimensions, SuperLU does only this many of the estimated flops in that time.
# That rate serves where iterating may well be faster.
_SPARSE_FLOPS_PER_NONZERO = 4
# A solve takes this many products beyond the depth, and a call as long as this many nonzeros.
_LEAST_PRODUCTS, _CALL_NONZEROS = 20, 20_000
# A factor of F flops takes about as long as ∛F/40 iterations that solve with it.
_FLOPS_ROOT_PER_ITERATION = 40
# A Krylov method gets this many iterations before a costly factor is considered, and so on.
_PATIENCE = 1000
# It must cross the graph of a mesh about this many times.
_CROSSINGS = 10
# A minimum degree factor costs as much as this many dense ones of the order of the widest front.
_FRONTS = 12
# On a planar mesh, the square of that width is at most this many times the order.
_PLANAR = 12
# No row of a mesh has more entries than this factor times the median, plus this many.
_LONG_FACTOR, _LONG_OFFSET = 2.5, 4
# Up to this order even a full factor is cheap.
SMALL_ORDER = 1500


@dataclass(frozen=True)
class Cost:
    """An estimate of the work in a factorisation."""

    flops: float = math.inf
    # Whether the factor is hardly larger than the matrix, as on a planar mesh or with dense data.
    is_compact: bool = False
    # The number of fronts across the graph of a sparse matrix, which a Krylov method must cross.
    depth: float = math.inf

    @property
    def cheap(self) -> bool:
        """Whether to factor without trying a Krylov method first."""
        return self.is_compact or self.flops <= _CHEAP_FLOPS

    @property
    def affordable(self) -> bool:
        """Whether to factor when a Krylov method is too slow."""
        return self.is_compact or self.flops <= _AFFORDABLE_FLOPS

    @property
    def repeatable(self) -> bool:
        """Whether a run can afford to factor several times."""
        return self.is_compact or self.flops <= _REPEATABLE_FLOPS

    @property
    def in_iterations(self) -> float:
        """The number of iterations, each with one solve, that take as long as making the factor."""
        return self.flops ** (1 / 3) / _FLOPS_ROOT_PER_ITERATION

    def in_products(self, nonzeros: int) -> float:
        """Return the number of products with the matrix that take as long as a sparse factor."""
        return self.flops / (_SPARSE_FLOPS_PER_NONZERO * (nonzeros + _CALL_NONZEROS))

    def in_rough_solves(self, nonzeros: int) -> float:
        """Do that for rough Krylov solves. A factor that does not fill in always wins."""
        return (
            0.0 if self.is_compact else self.in_products(nonzeros) / (self.depth + _LEAST_PRODUCTS)
        )

    def trial_length(self, nonzeros: int) -> int:
        """Return how many Krylov steps to try before a cheap factor: as many as it would cost.

        That is 0 if they would not even cross the graph a few times.
        """
        steps = min(self.in_products(nonzeros), _PATIENCE)
        return 0 if self.is_compact or steps < _CROSSINGS * self.depth else int(steps)

    def is_within(self, products: float, nonzeros: int) -> bool:
        """Tell whether it takes no longer than this many products with a matrix, or no time."""
        return self.flops <= max(_FLOPS_PER_NONZERO * products * nonzeros, _NEGLIGIBLE_FLOPS)


class Choice(Generic[Factor]):
    """A cheap factor is made at once, and an affordable one when the Krylov method is slower.

    A factor that runs out of memory leaves the Krylov method. If `costly` says that it is not
    cheap, even the estimate of its cost waits.
    """

    def __init__(
        self,
        estimate: Callable[[], Cost],
        factorise: Callable[[], Factor],
        costly: Callable[[], bool] = lambda: False,
    ) -> None:
        self._cost = cache(estimate)
        self._factorise = factorise
        self.factor: Factor | None = None
        self._exhausted = False
        self._lock = threading.Lock()
        self._factor_if(lambda: not costly() and self._cost().cheap)

    def switch(self, failed: bool, iterations: int = 0, nonzeros: int = 0) -> bool:
        """Factor if the Krylov method has failed or has cost as much; tell if there is a factor."""
        if failed or (iterations and iterations % _PATIENCE == 0):
            self._factor_if(
                lambda: (
                    self._cost().affordable
                    and (failed or self._cost().is_within(iterations, nonzeros))
                )
            )
        return self.factor is not None

    def abandon(self) -> None:
        """Use the Krylov method from now on, for want of memory."""
        self.factor = None
        self._exhausted = True

    def _factor_if(self, pays: Callable[[], bool]) -> None:
        try:
            with self._lock:
                if self.factor is None and not self._exhausted and pays():
                    self.factor = self._factorise()
        except MemoryError:
            self.abandon()


def _long(lengths: Array) -> Array:
    """Mark the rows, such as means over a region, that are shortcuts across a mesh."""
    counts = np.cumsum(np.bincount(lengths, minlength=3)[2:])
    median = 2 + np.searchsorted(counts, counts[-1] / 2) if counts[-1] else 1
    return lengths > _LONG_FACTOR * median + _LONG_OFFSET


def factor_cost(matrix: Matrix, exact: bool = False) -> Cost:
    """Estimate the cost for a structurally symmetric matrix from the front of a band ordering.

    The front is a separator of the matrix's graph. Unless `exact`, a small matrix counts as full.
    """
    size = matrix.shape[0]
    if size <= SMALL_ORDER and not exact:
        return Cost(size**3 / 3)
    ones = np.ones(matrix.nnz, dtype=bool)
    graph = sp.csr_array((ones, matrix.indices, matrix.indptr), shape=matrix.shape)
    graph = graph + sp.eye_array(size, dtype=bool, format="csr")
    starts = graph.indptr[:-1]
    long = _long(np.diff(graph.indptr))
    short = np.flatnonzero(~long)
    core = graph[short][:, short] if long.any() else graph

    # Order the short rows, and put each long one just after its last short neighbour.
    place = np.full(size, -1)
    place[short[reverse_cuthill_mckee(core, symmetric_mode=True)]] = np.arange(short.size)
    place[long] = np.maximum.reduceat(place[graph.indices], starts)[long]
    place += 1

    first = np.minimum.reduceat(place[graph.indices], starts)
    leaving = np.bincount(place)
    front = np.cumsum(np.bincount(first, minlength=leaving.size) - leaving) + (leaving - 1.0)
    width = float(front.max())
    flops = float(np.square(front) @ leaving)
    return Cost(min(flops, _FRONTS * width**3), width**2 <= _PLANAR * size, size / max(width, 1.0))


def expands(rows: Matrix) -> bool:
    """Tell in a few products whether AAᴴ has the exponential neighbourhoods of a random graph."""
    size = rows.shape[0]
    limit = max(6000, 10 * math.sqrt(size))
    if size <= limit:
        return False
    return _reaches(rows, slice(None, None, size // 16), limit)


def is_well_connected(rows: Matrix) -> bool:
    """Tell whether one row is a few steps from most others, so that a factor of AAᴴ is full."""
    size = rows.shape[0]
    return _reaches(rows, slice(size // 2, size // 2 + 2), size / 2)


def _reaches(rows: Matrix, starts: slice, limit: float) -> bool:
    """Tell whether five steps in the graph of AAᴴ reach more rows than `limit`."""
    size = rows.shape[0]
    ones = np.ones(rows.nnz, dtype=np.float32)
    pattern = sp.csr_array((ones, rows.indices, rows.indptr), shape=rows.shape)
    short = ~_long(np.diff(rows.indptr))
    reached = np.zeros(size, dtype=bool)
    reached[starts] = True
    transposed = pattern.T
    for _ in range(5):
        reached = pattern @ (transposed @ (reached & short).astype(np.float32)) > 0
        if np.count_nonzero(reached) > limit:
            return True
    return False


def gram_fits(rows: Matrix) -> bool:
    """Tell whether AAᴴ is about as cheap to form and hold as A; a dense column fills it."""
    count = rows.shape[0]
    lengths = np.diff(rows.indptr)
    is_long = _long(lengths)
    work, short_work = (
        float(np.square(np.bincount(indices, minlength=1).astype(float)).sum())
        for indices in (rows.indices, rows.indices[np.repeat(~is_long, lengths)])
    )
    entries = min(work, count**2, short_work + 2 * count * int(is_long.sum()))
    return entries <= 50 * rows.nnz + 1e7 and work <= 1e3 * rows.nnz + 1e9
