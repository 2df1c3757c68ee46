"""Projection onto {x : Ax = b} for a sparse A: factor once, then refine."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import scipy.sparse as sp

from ..arguments import Array, Map
from ..linsolve import cost, factor
from ..linsolve.system import LinearSystem, Weights
from ..numerics import matrices
from ..numerics.matrices import Matrix
from ..numerics.vectors import double, gaussian, seeded
from ..progress import EPS
from ..spaces.base import EUCLIDEAN
from ..spaces.layout import Layout
from .dense import Direct, DirectOnStacks
from .fixing import FixingRows, fixing_rows

# Added to the diagonal of the multipliers, so that dependent rows leave a nonzero pivot.
# A saddle-point matrix needs more, since it is factored without pivoting.
_SHIFT, _UNPIVOTED_SHIFT = 1e-13, 1e-9
# The weight of x in the last-resort system. It resolves singular values down to √(_SHIFT·_WEIGHT).
_WEIGHT = 1e-9
# Each step of refinement halves the residual or ends it, so this many reach rounding level.
_MOST_STEPS = 60

_norm = EUCLIDEAN.norm


def _column_norms(X: Array) -> Array:
    """Return the length of each column; NaN where its square is out of range."""
    squares = np.einsum("ij,ij->j", X.conj() if X.dtype.kind == "c" else X, X).real
    doubtful = np.flatnonzero(~((squares > 1e-280) & (squares < 1e280)))
    squares[doubtful[X[:, doubtful].any(axis=0)]] = np.nan
    return np.sqrt(squares)


@dataclass(frozen=True)
class _Factor:
    """`start()` gives a map from each residual of one solve to its correction."""

    start: Callable[[], Map]
    invert_gram: Map
    shift: float  # singular values below √shift are treated as zero


class SparseRows:
    """Iterative refinement on the equations with unit rows, in variables where diag M = 1.

    The first factor is of AAᴴ + δ·Id, or of the saddle-point matrix if M is not diagonal. If
    refinement stalls on a random vector too, the rows are nearly dependent, and a pivoted factor
    that does not square their condition takes over. If it stalls only on b, then b is
    inconsistent. With `normals`, the equations are AMx = b.
    """

    def __init__(self, A: Matrix, layout: Layout, normals: bool, precision: float) -> None:
        self._precision = precision
        A, self._root, self._metric = double(A), None, None
        if not layout.is_euclidean:
            weights, metric = layout.weights, layout.matrix
            assert metric is not None
            self._root = np.sqrt(metric.diagonal().real.astype(float))
            A = matrices.scaled(A, columns=self._root if normals else 1 / self._root)
            if weights is None:
                self._metric = matrices.scaled(
                    sp.csr_array(double(metric)), 1 / self._root, 1 / self._root
                )
        self.scales = matrices.inverse_row_norms(A)
        self._filled = self.scales > 0
        A = matrices.scaled(A, self.scales)
        self._directions = A if self._filled.all() else A[self._filled]  # as rows
        self._saddle = self._metric is not None and not normals
        self._rows = self._directions
        if self._metric is not None and normals:
            self._rows = self._directions @ self._metric
        self._last_resort, self._lock = False, threading.Lock()
        self._sound: bool | None = None

    @cached_property
    def _orthogonal(self) -> bool:
        if self._metric is None and np.bincount(self._rows.indices, minlength=1).max() <= 1:
            return True
        if self._saddle or self._expands or not cost.gram_fits(self._rows):
            return self._rows.shape[0] == 0
        sizes = np.abs(self._gram.data)
        exact = self._metric is None and np.count_nonzero(sizes > EPS) == self._gram.shape[0]
        return bool(exact) and not (self._fixing and self._fixing.coupling.nnz)

    @cached_property
    def _fixing(self) -> FixingRows | None:
        return fixing_rows(self._rows) if self._metric is None else None

    @cached_property
    def _expands(self) -> bool:
        return cost.expands(self._rows)

    @cached_property
    def _gram(self) -> Matrix:
        """AAᴴ, without the rows that only fix an unknown."""
        if self._fixing:
            return self._fixing.reduced_gram()
        return self._rows @ matrices.adjoint(self._directions)

    @cached_property
    def _system(self) -> LinearSystem:
        """The saddle form of the metric and the rows."""
        size = self._rows.shape[1]
        metric = matrices.diagonal(np.ones(size)) if self._metric is None else self._metric
        return LinearSystem(metric, [self._rows], saddle=True)

    @cached_property
    def factor_cost(self) -> cost.Cost:
        """An estimate of the cost of the first factor."""
        if self._orthogonal:
            return cost.Cost(0.0)
        if self._saddle:
            return self._system.cost
        return cost.factor_cost(self._gram) if cost.gram_fits(self._rows) else cost.Cost()

    @property
    def is_costly(self) -> bool:
        """Whether the pattern is random, which shows without forming AAᴴ."""
        return not self._orthogonal and self._expands

    def factorised(self) -> SparseRows:
        """Make the first factor."""
        if not self._orthogonal:
            self._factor = self._first_factor()
            vars(self).pop("_gram", None)  # frees it
        return self

    def projector(self, b: Array | None) -> Direct:
        """Return the projection for one right-hand side; None stands for zero."""
        target = None if b is None else (b * self.scales)[self._filled]
        impossible = math.inf if b is not None and b[~self._filled].any() else 0.0

        def project(x: Array) -> tuple[Array, float, float]:
            x = double(x) if self._root is None else x * self._root
            if self._orthogonal:
                y, error, gap = self._products[1](self._residual(x, target)), EPS, 0.0
                y += x
            else:
                y, error, gap = self._solve(x, target)
            return y if self._root is None else y / self._root, error, gap + impossible

        return project

    def projector_of_stacks(self, b: Array | None) -> DirectOnStacks:
        """Do `projector` for many points, with only as much refinement as they need."""
        target = 0.0 if b is None else (b * self.scales)[self._filled, np.newaxis]
        impossible = math.inf if b is not None and b[~self._filled].any() else 0.0
        apply, spread = self._products

        def project(X: Array, aim: float) -> tuple[Array, Array]:
            correct = spread if self._orthogonal else self._factor.start()
            X = np.array((double(X) if self._root is None else X * self._root).T, order="C")
            residual, start, before = target - apply(X), _column_norms(X), np.full(1, np.inf)
            for _ in range(_MOST_STEPS):
                X += correct(residual)
                residual = target - apply(X)
                levels = _column_norms(residual) / np.maximum(start, _column_norms(X)).clip(1e-300)
                errors = np.maximum(levels, EPS / 2) / self._sigma
                is_open = (errors > aim) & (levels > EPS * self._rounding) & (levels < before / 2)
                if not is_open.any():
                    break
                before = levels
            return X.T if self._root is None else X.T / self._root, errors + impossible

        return project

    def nearest_to_zero(self, B: Array) -> tuple[Array, Array]:
        """Return the projection of 0 for each row of B as b, with an error that may be infinite."""
        zero = np.zeros(self._rows.shape[1], np.result_type(B, self._rows.dtype))
        points, errors, gaps = zip(*(self.projector(b)(zero) for b in B), strict=True)
        return np.array(points), np.where(gaps, np.inf, errors)

    @cached_property
    def _sigma(self) -> float:
        """What a residual is divided by to give the error, as a random vector shows it."""
        if self._orthogonal:
            return 1.0
        probe = gaussian(seeded(), self._rows.shape[1], self._rows.dtype)
        _, error, level = self._refine(self._factor, probe, None)
        is_sound = level <= 8 * self._precision * self._rounding and not self._last_resort
        return max(level, EPS / 2) / error if is_sound else EPS

    def invert_gram(self, r: Array) -> Array:
        """Return about (AA*)†r."""
        v, target = np.zeros_like(r), (r * self.scales)[self._filled]
        v[self._filled] = target if self._orthogonal else self._factor.invert_gram(target)
        return v * self.scales

    @cached_property
    def _products(self) -> tuple[Map, Map]:
        # Not on threads: the solve dominates, and its BLAS threads would be in the way.
        return self._rows.__matmul__, self._directions.T.conj(copy=False).__matmul__

    @cached_property
    def _rounding(self) -> float:
        """A bound on the relative rounding error of a residual, in units of the precision."""
        sizes = abs(self._rows)
        return max(math.sqrt(sizes.sum(axis=0).max() * sizes.sum(axis=1).max()), 1.0)

    def _residual(self, x: Array, target: Array | None) -> Array:
        image = self._products[0](x)
        return -image if target is None else target - image

    def _solve(self, x: Array, target: Array | None) -> tuple[Array, float, float]:
        used, explained = self._factor, 8 * self._precision * self._rounding
        y, error, level = self._refine(used, x, target)
        if level <= explained:
            return y, error, 0.0
        with self._lock:
            if self._factor is used and self._sound is None:
                probe = gaussian(seeded(), x.size, x.dtype)
                self._sound = self._refine(used, probe, None)[2] <= explained
            if self._factor is used and not (self._sound or self._last_resort):
                self._factor = self._saddle_factor(_WEIGHT, _SHIFT, pivoting=True)
                self._last_resort, self._sound = True, None
            is_current, is_sound = self._factor is used, self._sound
        if not is_current:
            return self._solve(x, target)
        return (y, error, level) if is_sound and target is not None else (y, math.inf, 0.0)

    def _refine(
        self, solver: _Factor, x: Array, target: Array | None
    ) -> tuple[Array, float, float]:
        """Return the projection, its relative error and its relative residual."""
        correct, start = solver.start(), _norm(x)
        # The last resort takes one step on rounding errors alone, to see how it magnifies them.
        enough = 0.0 if self._last_resort else EPS * self._rounding
        residual = self._residual(x, target)
        length, move, sigma, scale = _norm(residual), math.inf, 1.0, max(start, 1e-300)
        x, smallest = x.copy(), length
        for steps in range(_MOST_STEPS):
            if length <= enough * scale and (steps or length == 0):
                return x, max(length / scale, EPS / 2) / sigma, length / scale
            step = correct(residual)
            x += step
            residual = self._residual(x, target)
            before, last_move, length, move = length, move, _norm(residual), _norm(step)
            scale = max(start, _norm(x), 1e-300)
            if move > 0:
                sigma = max(min(sigma, max(before, EPS * scale) / move), math.sqrt(solver.shift))
            if length >= smallest / 2 and (move >= last_move / 2 or move <= EPS * scale):
                break
            smallest = min(smallest, length)
        return x, max(move / scale, EPS / 2 / sigma), length / scale

    def _first_factor(self) -> _Factor:
        if self._saddle:
            return self._saddle_factor(1.0, _UNPIVOTED_SHIFT, pivoting=False)
        gram = self._gram
        sizes = gram.diagonal().real
        diagonal = matrices.diagonal(np.ones(sizes.size) if self._fixing else sizes)
        least = max(_SHIFT, 1e5 * self._precision**2)
        cholesky = partial(factor.cholesky, fills_in=not self.factor_cost.is_compact)
        solve, shift = factor.shifted(lambda s: cholesky(gram + s * diagonal), least)
        solve = self._fixing.extended(solve) if self._fixing else solve
        spread = self._products[1]
        return _Factor(lambda: lambda residual: spread(solve(residual)), solve, shift)

    def _saddle_factor(self, weight: float, shift: float, pivoting: bool) -> _Factor:
        """Factor [weight·M Aᴴ; A −shift]. The system holds it divided by the shift."""
        count, size = self._rows.shape
        metric = self._system.S
        back = self._rows.T.conj(copy=False)
        weights = Weights(weight / shift, 0.0, [np.full(count, shift**-2)])
        solve_both = self._system.factor_saddle(weights, pivoting)

        def solve(top: Array, bottom: Array) -> tuple[Array, Array]:
            both = solve_both(np.concatenate([top, bottom])) / shift
            return both[:size], both[size:]

        def start() -> Map:
            stationarity: Array | float = 0.0

            def correct(residual: Array) -> Array:
                nonlocal stationarity
                dx, dv = solve(np.zeros((size, *residual.shape[1:])) - stationarity, residual)
                stationarity = stationarity + weight * (metric @ dx) + back @ dv
                return dx

            return correct

        def invert_gram(r: Array) -> Array:
            return -solve(np.zeros(size), r)[1] / weight

        return _Factor(start, invert_gram, weight * shift)
