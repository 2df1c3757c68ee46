"""Maps T that act on many governing vectors at once, one in each row, each with its own step."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ...arguments import Array, Map
from ...errors import blamed
from ...linsolve.solver import LinearSolver
from ...linsolve.system import LinearSystem, Weights
from ...numerics import matrices
from ...numerics.vectors import add_scaled, by_parts
from ...problems.problem import Problem
from ...problems.standard.rows import Rows, StoredRows
from ...resolvents.mapped import ComposedTerm, SetValued
from ...resolvents.prepared import Prepared, Wrapper, Zero
from ...schemes.base import SchemeIteration
from ...spaces import stacks
from ...spaces.layout import Layout

# On many vectors, a dense product does this many flops in the time of a sparse one.
_DENSE_SPEED = 50


class BatchIteration(ABC):
    """T for the operators N_Cᵢ + (Id − x₀)/n. Points are flat, like governing vectors."""

    name: str
    relaxation: float
    size: int  # of a governing vector
    layout: Layout
    called: Sequence[SetValued]
    has_step = True

    @abstractmethod
    def lift(self, X: Array) -> Array:
        """Return the governing vectors of these points with zero duals."""

    @abstractmethod
    def evaluate(self, Z: Array, X0: Array, steps: Array) -> tuple[Array, Array]:
        """Return the shadows, and Tz − z."""

    def times_metric(self, Z: Array) -> Array:
        """Apply the metric in which T is nonexpansive. The result may be Z itself."""
        return stacks.times_metric(self.layout, Z)

    def norms(self, Z: Array) -> Array:
        """Return the length of each governing vector."""
        return np.sqrt(np.abs(stacks.dots(Z, self.times_metric(Z))))


def _flat(C: Prepared, layout: Layout) -> Map:
    """Return the projection of flat points, which is computed in the layout's precision."""

    def call(X: Array) -> Array:
        points = np.ascontiguousarray(X, layout.dtype).reshape(len(X), *layout.shape)
        return C.project_stack(points).reshape(X.shape).astype(X.dtype, copy=False)

    return call


def _towards(X: Array, X0: Array, shares: Array) -> Array:
    """Return (x + share·x₀)/(1 + share), the argument of P in the resolvent."""
    moved = X0 - X
    moved *= (shares / (1 + shares))[:, np.newaxis]
    moved += X
    return moved


class BatchScheme(BatchIteration):
    """A scheme of the catalogue. Its plain iteration on affine sets needs no distance term."""

    def __init__(self, T: SchemeIteration, has_step: bool) -> None:
        self._scheme, self.layout, self.called, self.name = T.scheme, T.layout, T.resolvents, T.name
        self._weights, self._projectors = (
            T.scheme.lift_weights(),
            [_flat(C, T.layout) for C in T.resolvents],
        )
        self.size, self.relaxation = T.governing.size, T.scheme.relaxation
        self.has_step = has_step

    def lift(self, X: Array) -> Array:
        return np.concatenate([weight * X for weight in self._weights], axis=1)

    def evaluate(self, Z: Array, X0: Array, steps: Array) -> tuple[Array, Array]:
        shares = steps / len(self._projectors)

        def resolve(project: Map, X: Array, factor: float) -> Array:
            return project(_towards(X, X0, factor * shares) if self.has_step else X)

        components = Z.reshape(len(Z), len(self._weights), -1).swapaxes(0, 1)
        J = [partial(resolve, project) for project in self._projectors]
        points, move = self._scheme.evaluate(components, J, 1.0)
        return self._scheme.shadow_of(points), move.swapaxes(0, 1).reshape(Z.shape)


class BatchPair(BatchIteration):
    """Douglas–Rachford on two sets. The first bears the distance, which saves half the passes."""

    name, relaxation = "douglas-rachford", 0.8

    def __init__(self, problem: Problem) -> None:
        self.layout, self.size = problem.layout, problem.layout.size
        self.called = sets = sorted(problem.sets, key=lambda C: C.is_flat)
        self._first, self._second = (_flat(C, self.layout) for C in sets)

    def lift(self, X: Array) -> Array:
        return X.copy()

    def evaluate(self, Z: Array, X0: Array, steps: Array) -> tuple[Array, Array]:
        X = self._first(_towards(Z, X0, steps))
        move = self._second(add_scaled(X - Z, 1.0, X))
        move -= X
        move *= 2
        return X, move


class BatchGraph(BatchIteration):
    """Douglas–Rachford on m copies of x and on y = Lx, for stored maps with rows of length 1.

    The projection onto that graph solves with m·M + LᴴL, so one factor serves every step.
    """

    name, relaxation = "graph", 0.8

    def __init__(self, problem: Problem) -> None:
        self.layout = X = problem.layout
        sets, ones = problem.resolvents or [Zero(X)], np.ones(X.size)
        rows = [StoredRows(_with_one_scale(term), ones, 0) for term in problem.composed]
        self._L = matrices.stack_rows([R.matrix for R in rows])
        self._system = LinearSystem(X.matrix, [self._L])
        if matrices.is_small(self._L) and _DENSE_SPEED * self._L.size > math.prod(self._L.shape):
            self._L = matrices.dense(self._L)
        self._back, self._copies = matrices.adjoint(self._L), len(sets)
        self.cost = self._system.cost
        self._projectors = [_flat(C, X) for C in sets] + list(map(_of_rows, rows))
        ends = np.cumsum([0, *[X.size] * len(sets), *(R.root.size for R in rows)])
        self._spans = list(map(slice, ends[:-1], ends[1:]))
        self.size = int(ends[-1])
        self.called = problem.set_valued
        self._split = X.size * len(sets)

    def factorised(self) -> BatchGraph:
        """Make the factor."""
        self._solver = LinearSolver(self._system)
        self._solver.update(Weights(self._copies, 0.0, [np.ones(self._L.shape[0])]))
        return self

    def lift(self, X: Array) -> Array:
        return np.concatenate([*[X] * self._copies, _times(self._L, X)], axis=1)

    def evaluate(self, Z: Array, X0: Array, steps: Array) -> tuple[Array, Array]:
        Y, m, n = np.empty_like(Z), self._copies, self.layout.size
        for i, (span, project) in enumerate(zip(self._spans, self._projectors, strict=True)):
            Y[:, span] = project(
                _towards(Z[:, span], X0, steps / m) if i < m else Z[:, span].copy()
            )
        # Solving for the change of x makes the error of the solve vanish with the residual.
        X = Y[:, :n]
        move = self.lift(X) - Y
        rest = Y - Z - move
        right = stacks.times_metric(self.layout, sum(rest[:, span] for span in self._spans[:m]))
        right = right + _times(self._back, rest[:, self._split :])
        move += self.lift(self._solver.solve(right.T).T)
        move *= 2
        return X, move

    def times_metric(self, Z: Array) -> Array:
        if self.layout.is_euclidean:
            return Z
        copies, rows = np.split(Z, [self._split], axis=1)
        return np.concatenate([stacks.times_metric(self.layout, copies), rows], axis=1)


def _with_one_scale(term: ComposedTerm) -> ComposedTerm:
    """Let rows differ in scale only where that leaves the projector as it is."""
    B = Wrapper(term.B)
    B.takes_array_step &= B.is_entrywise
    return replace(term, B=B)


def _times(matrix: matrices.Matrix, X: Array) -> Array:
    """Return the product of a matrix with each row of X."""
    return X @ matrix.T if matrix.dtype.kind == "c" else by_parts(lambda X: X @ matrix.T, X)


def _of_rows(rows: Rows) -> Map:
    """Return the projection onto a term's set, in the units of its rows."""
    if (bounds := rows.bounds) is not None:
        return lambda Y: Y.clip(*bounds, out=Y)
    project = blamed(_flat(rows.B, rows.layout), rows.label)
    return lambda Y: project(Y / rows.root) * rows.root
