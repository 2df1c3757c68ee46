"""The left-hand side of Ax = b, set up once for many projections."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cache, cached_property, partial
from itertools import islice
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..arguments import Array
from ..krylov.lsqr import Spectrum, steps
from ..linsolve import cost
from ..linsolve.cost import SMALL_ORDER, Choice, Cost
from ..numerics import matrices
from ..numerics.cache import Cache
from ..numerics.vectors import double, epsilon
from ..progress import EPS, Progress, Run, Tolerance, at
from ..result import Status
from ..spaces import metric
from ..spaces.layout import Layout
from . import maps, probes
from .constraints import Constraints, Rows, scaled_rows
from .dense import DenseRows
from .maps import LinearMap
from .null_space import NullSpaceMethod
from .projection import lsqr
from .sparse import SparseRows

# In a Gram metric, this many rows are solved through the space's own factor.
_FEW_ROWS = 32
# A rough solve that needs more steps than this is left to the full one, which can tell why.
_FEW_STEPS = 200
# A factor would show nearly dependent rows. To show them too, a trial goes on to this share of the
# tolerance.
_STRICTER = 1e-3
# Beyond this many rows, a matrix whose factor is full is never taken for cheap.
_LARGEST_FULL = 20_000


class System:
    """The operator of some equations, with its factor once there is one.

    With `normals`, the rows aᵢ are normal vectors and the equations are ⟨aᵢ, x⟩ = bᵢ, or AMx = b.
    That describes the complement of a range, and needs no solve with M.
    """

    def __init__(
        self,
        A: LinearMap,
        layout: Layout,
        preconditioner: Any = None,
        normals: bool = False,
        parts: Sequence[System] = (),
    ) -> None:
        self._matrix = matrix = A.matrix()
        A = A if matrix is None else maps.stored(matrix)
        self.layout, self.preconditioner, self._parts = layout, preconditioner, parts
        self._normals = normals and not layout.is_euclidean
        self.map = maps.times_metric(A, layout) if self._normals else A
        self.precision: float = max([epsilon(A.dtype), *(part.precision for part in parts)])
        self._cache = Cache()
        self._is_unused = True

    @classmethod
    def stacked(cls, parts: Sequence[System]) -> System:
        """Join systems whose maps all have a matrix."""
        rows = matrices.stack_rows([part.map.matrix() for part in parts])
        return cls(maps.stored(rows), parts[0].layout, parts=parts)

    @property
    def is_stored(self) -> bool:
        """Whether the equations are a matrix that is at hand."""
        return self._matrix is not None and not self._normals

    @property
    def factor(self) -> DenseRows | SparseRows | None:
        """The factorisation, unless a Krylov method should go first."""
        return self._choice.factor

    @property
    def null_space_method(self) -> NullSpaceMethod | None:
        """The Krylov method for stored rows in a metric that is not diagonal, if one applies."""
        if not self.is_stored or self.layout.weights is not None or self._has_preconditioner:
            return None
        return self._cache.get("null space", partial(_null_space_method, self.map, self.layout))

    @property
    def _has_preconditioner(self) -> bool:
        return any(part.preconditioner is not None for part in [self, *self._parts])

    def rows(self, dtype: Any, b: Array | None) -> list[Rows]:
        """Return the scaled equations, for vectors in the field of `dtype`."""
        if any(part.preconditioner is not None for part in self._parts):
            ends = np.cumsum([part.map.shape[0] for part in self._parts])[:-1]
            targets = [None] * len(self._parts) if b is None else np.split(b, ends)
            return [p.rows(dtype, t)[0] for p, t in zip(self._parts, targets, strict=True)]
        layout = self.layout.astype(np.result_type(dtype, float))
        scale = partial(scaled_rows, self.map, layout, self.preconditioner)
        rows = self._cache.get("rows", scale, layout.dtype)
        if b is not None:
            probes.check_size(b, rows.scales.size, layout, "b and the operator's output")
        return [rows.equal_to(b)]

    def run(self, x: Array, b: Array | None, tolerance: Tolerance, limit: int) -> Run:
        """Project x onto {Ax = b}: by the factor, by a Krylov method, or by both in turn."""
        x = double(x)
        if self.factor is None:
            nonzeros = 0 if self._matrix is None else self._matrix.size
            for k, state in enumerate(self._krylov(x, b, tolerance)):
                failed = state.status is Status.STALLED or k == limit - 1
                unsolved = state.status in (None, Status.STALLED)
                if unsolved and self._choice.switch(failed, k, nonzeros):
                    yield replace(state, status=None)
                    break
                yield state
        else:
            yield Progress("stacked-factor", self._residual(x, b), at(x))
        if self.factor is None:
            return
        try:
            y, error, gap = self.factor.projector(b)(x.ravel())
        except MemoryError:
            self._choice.abandon()
            yield from self.run(x, b, tolerance, limit)
            return
        y = y.reshape(x.shape)
        status = Status.INFEASIBLE if gap > tolerance.consistent else tolerance.final_status(error)
        yield Progress("stacked-factor", self._residual(y, b), at(y), status, error)

    def run_once(self, x: Array, b: Array | None, tolerance: Tolerance, limit: int) -> Run:
        """Project a single point: try LSQR for about the cost of a factor, and then do `run`."""
        trial_steps = min(self._trial_length(), limit // 2)
        if trial_steps:
            constraints = Constraints(self.layout, self.rows(double(x).dtype, b))
            strict = replace(tolerance, aim=tolerance.aim * _STRICTER)
            trial = lsqr(constraints, double(x).copy(), strict, "stacked-lsqr", keeps_basis=False)
            for state in islice(trial, trial_steps):
                is_accurate = state.status is Status.CONVERGED and state.error <= tolerance.aim
                if state.status is not None and not is_accurate:
                    break
                yield state
                if state.status is not None:
                    return
        yield from self.run(x, b, tolerance, limit - trial_steps)

    def _trial_length(self) -> int:
        """Return how long to iterate before a factor is made. Only the first point does that."""
        matrix: Any = self._matrix
        is_first = self._is_unused
        self._is_unused = False
        if not (is_first and self.is_stored) or matrices.is_small(matrix):
            return 0
        if self.layout.weights is None or self._has_preconditioner:
            return 0
        rows = matrix.shape[0]
        if rows <= _LARGEST_FULL and cost.is_well_connected(matrix):
            return Cost(rows**3 / 3, depth=0).trial_length(matrix.nnz)
        if self._sparse.is_costly or not (predicted := self._sparse.factor_cost).cheap:
            return 0  # `run` iterates first
        return predicted.trial_length(matrix.nnz)

    @cached_property
    def _sparse(self) -> SparseRows:
        return SparseRows(self._matrix, self.layout, self._normals, self.precision)

    def approach(self, x: Array, b: Array | None, error: float, spectrum: Spectrum) -> bool:
        """Move x in place to about this distance from its projection; tell if few steps did it."""
        if self.null_space_method is not None:  # each step of LSQR would be a whole solve
            return False
        system = Constraints(self.layout, self.rows(x.dtype, b))
        residual = system.residual(x)
        first, weighted = system.measure(residual)
        if first <= EPS * self.layout.norm(x):
            return True
        # Without a step, the outer iteration would see a resolvent that ignores its argument.
        enough = min(error * spectrum.sigma, first)
        run = islice(steps(system, x, residual, weighted, first, spectrum, enough), _FEW_STEPS)
        reached = any(length < enough for length, _ in run)
        spectrum.update()
        return reached

    def _krylov(self, x: Array, b: Array | None, tolerance: Tolerance) -> Run:
        if (method := self.null_space_method) is not None:
            yield from method.run(x, b, tolerance)
            return
        system, places = self._sorted or (self, None)
        start = x
        if places is not None:
            start = np.empty_like(x, order="C")
            start.ravel()[places] = x.ravel()

        def unsorted(state: Progress) -> tuple[Array, Array]:
            return at(state.vectors()[1].ravel()[places].reshape(x.shape))()

        constraints = Constraints(self.layout, system.rows(x.dtype, b))
        for state in lsqr(constraints, start, tolerance, "stacked-lsqr"):
            yield state if places is None else replace(state, vectors=partial(unsorted, state))

    @cached_property
    def _sorted(self) -> tuple[System, Array] | None:
        """The system with its unknowns in an order that is faster for products."""
        matrix: Any = self._matrix
        large = sp.issparse(matrix) and matrix.nnz >= matrices.THREADED_NONZEROS
        if not (large and self.layout.is_euclidean) or self._has_preconditioner:
            return None
        matrix, places = matrices.by_column_length(matrix)
        return System(maps.stored(matrix), self.layout), places

    def _residual(self, x: Array, b: Array | None) -> float:
        """Return ‖Ax − b‖ with the factor's unit rows."""
        assert self.factor is not None
        image = self._matrix @ (self.layout.apply_metric(x) if self._normals else x).ravel()
        return self.layout.coordinates.norm(
            self.factor.scales * (image if b is None else image - b)
        )

    @property
    def _choice(self) -> Choice[DenseRows | SparseRows]:
        return self._cache.get("choice", self._first_choice)

    def _first_choice(self) -> Choice[DenseRows | SparseRows]:
        # A preconditioner for M rules out a factor, except that of one row, which is one solve.
        inverse = metric.approximate_inverse(self.layout.space)
        is_asked = inverse and inverse.is_given and self.layout.size > SMALL_ORDER
        is_wanted = not (is_asked and self.map.shape[0] > 1 and self.null_space_method)
        matrix = self._matrix if is_wanted else None
        self._is_unused = False
        known = vars(self).pop("_sparse", None)
        return _choose(matrix, self.layout, known, self._normals, self.precision)


def _null_space_method(A: LinearMap, layout: Layout) -> NullSpaceMethod | None:
    """It needs a cheap factor in a diagonal metric, and a preconditioner or the entries of M."""
    inverse = metric.approximate_inverse(layout.space)
    if inverse is None and not sp.issparse(layout.matrix):
        return None
    M = layout.matrix
    weights = np.ones(layout.size) if M is None else M.diagonal().real.astype(float)
    plain = Layout(layout.coordinates, layout.shape, layout.dtype)
    factor = System(A, plain.reweighted(weights.reshape(layout.shape))).factor
    if factor is None:
        return None
    precondition = inverse.apply if inverse else lambda r: r / weights
    return NullSpaceMethod(A.matrix(), layout, weights, factor, precondition)


def _unaffordable() -> Cost:
    return Cost(math.inf)


def _choose(matrix: Any, layout: Layout, known: SparseRows | None, *options: Any) -> Choice[Any]:
    """Return the factorisation that suits the matrix and the metric, with its cost."""

    def dense() -> DenseRows:
        return DenseRows(matrices.dense(matrix), layout, *options)

    sparse = cache(lambda: known or SparseRows(matrix, layout, *options))
    if matrix is None:
        return Choice(_unaffordable, dense)
    if matrices.is_small(matrix) or (matrix.shape[0] <= _FEW_ROWS and layout.weights is None):
        return Choice(partial(Cost, 0.0), dense)
    if layout.weights is not None or sp.issparse(layout.matrix):
        return Choice(
            lambda: sparse().factor_cost,
            lambda: sparse().factorised(),
            lambda: sparse().is_costly,
        )
    # A dense metric is larger than the dense rows.
    fits = layout.matrix is not None and matrix.shape[0] <= matrix.shape[1]
    return Choice(partial(Cost, 0.0) if fits else _unaffordable, dense)
