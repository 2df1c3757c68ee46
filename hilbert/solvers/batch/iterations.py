"""Maps T that act on many governing vectors at once, one in each row, each with its own step."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple, TypeAlias

import numpy as np

from ...arguments import Array
from ...errors import blamed
from ...linsolve.solver import LinearSolver
from ...linsolve.system import LinearSystem, Weights
from ...numerics import matrices
from ...numerics.vectors import add_scaled, by_parts
from ...problems.problem import Problem
from ...problems.standard.rows import Rows, StoredRows
from ...resolvents.mapped import ComposedTerm, SetValued
from ...resolvents.prepared import Pair, Term, Wrapper, Zero
from ...schemes.base import SchemeIteration
from ...spaces import stacks
from ..optimality.stack import StackTest

# On many vectors, a dense product does this many flops in the time of a sparse one.
_DENSE_PRODUCT_SPEED = 50


class Call(NamedTuple):
    """The arguments and the results of a projection, and the steps at which they give the duals."""

    X: Array
    Y: Array
    steps: Array


# If an evaluation is given one, it puts the call of each term's projection in it.
Record: TypeAlias = dict[Term, Call] | None


class Projection:
    """Projects flat points onto a term's set; with `rows`, in their units."""

    def __init__(self, term: SetValued, rows: Rows | None = None) -> None:
        self.term = term
        self._rows = rows
        self._project = blamed(term.B.project_stack, term.label if term.maps else "")

    def __call__(
        self, X: Array, steps: Array, record: Record, X0: Array | None = None, share: float = 1.0
    ) -> Array:
        """Return the resolvent of N_C + share·(Id − x₀), or of N_C alone. It may overwrite X."""
        if X0 is not None:
            weights = share * steps
            moved = X0 - X
            moved *= (weights / (1 + weights))[:, np.newaxis]
            X = np.add(moved, X, out=moved)
            steps = steps / (1 + weights)
        if record is None:
            return self._projected(X)
        Y = self._projected(X.copy())
        record[self.term] = Call(X, Y.copy(), steps)
        return Y

    def _projected(self, X: Array) -> Array:
        rows = self._rows
        if rows is not None and rows.bounds is not None:
            return X.clip(*rows.bounds, out=X)
        Y = self.term.codomain
        points = np.ascontiguousarray(X if rows is None else X / rows.row_scale, Y.dtype)
        found = self._project(points.reshape(len(X), *Y.shape)).reshape(X.shape)
        return found.astype(X.dtype, copy=False) if rows is None else found * rows.row_scale

    def pair(self, call: Call, chosen: Array) -> Pair:
        """Return the points and the normals of a call, for some of its points."""
        X, Y, steps = (part[chosen] for part in call)
        V = (X - Y) / steps[:, np.newaxis]
        if (rows := self._rows) is not None:
            Y = Y / rows.row_scale
            V *= rows.row_scale / rows.weights
        shape = (len(X), *self.term.codomain.shape)
        return Pair(Y.reshape(shape), V.reshape(shape))


class BatchIteration(ABC):
    """T for the N_Cᵢ, among which Id − x₀ is shared out. Points are ravelled, like z."""

    name: str
    relaxation: float
    size: int  # of a governing vector
    has_step = True

    def __init__(self, problem: Problem, projections: Sequence[Projection]) -> None:
        self.problem = problem
        self.layout = problem.layout
        self.projections = projections

    @cached_property
    def test(self) -> StackTest:
        """The optimality test of its problem."""
        return StackTest(self.problem)

    def pairs(self, record: dict[Term, Call], chosen: Array) -> list[Pair]:
        """Return the pair of each term from a recorded evaluation, for some of its points."""
        own: dict[Term, Projection] = {P.term: P for P in self.projections}
        return [own[term].pair(record[term], chosen) for term in self.problem.terms]

    @abstractmethod
    def lift(self, X: Array) -> Array:
        """Return the governing vectors of these points with zero duals."""

    @abstractmethod
    def evaluate(self, Z: Array, X0: Array, steps: Array, record: Record) -> tuple[Array, Array]:
        """Return the shadows, and Tz − z."""

    def times_metric(self, Z: Array) -> Array:
        """Apply the metric in which T is nonexpansive. The result may be Z itself."""
        return stacks.times_metric(self.layout, Z)

    def norms(self, Z: Array) -> Array:
        """Return the length of each governing vector."""
        return np.sqrt(np.abs(stacks.dots(Z, self.times_metric(Z))))


class BatchScheme(BatchIteration):
    """A scheme of the catalogue. Its plain iteration on affine sets needs no distance term."""

    def __init__(self, problem: Problem, T: SchemeIteration, has_step: bool) -> None:
        super().__init__(problem, [Projection(C) for C in T.resolvents])
        self.name = T.name
        self.relaxation = T.scheme.relaxation
        self.size = T.governing.size
        self.has_step = has_step
        self._scheme = T.scheme
        self._weights = T.scheme.lift_weights()

    def lift(self, X: Array) -> Array:
        return np.concatenate([weight * X for weight in self._weights], axis=1)

    def evaluate(self, Z: Array, X0: Array, steps: Array, record: Record) -> tuple[Array, Array]:
        def resolve(project: Projection, X: Array, factor: float) -> Array:
            return project(X, factor * steps, record, X0 if self.has_step else None, 1 / len(J))

        components = Z.reshape(len(Z), len(self._weights), -1).swapaxes(0, 1)
        J = [partial(resolve, project) for project in self.projections]
        points, move = self._scheme.evaluate(components, J, 1.0)
        return self._scheme.shadow_of(points), move.swapaxes(0, 1).reshape(Z.shape)


class BatchPair(BatchIteration):
    """Douglas–Rachford on two sets. The first bears the distance, which saves half the passes."""

    name = "douglas-rachford"
    relaxation = 0.8

    def __init__(self, problem: Problem) -> None:
        sets = sorted(problem.sets, key=lambda C: C.is_flat)
        super().__init__(problem, [Projection(C) for C in sets])
        self.size = problem.layout.size

    def lift(self, X: Array) -> Array:
        return X.copy()

    def evaluate(self, Z: Array, X0: Array, steps: Array, record: Record) -> tuple[Array, Array]:
        first, second = self.projections
        X = first(Z, steps, record, X0)
        move = second(add_scaled(X - Z, 1.0, X), steps, record)
        move -= X
        move *= 2
        return X, move


class BatchGraph(BatchIteration):
    """Douglas–Rachford on m copies of x and on y = Lx, for stored maps with rows of length 1.

    The projection onto that graph solves with m·M + LᴴL, so one factor serves every step.
    """

    name = "graph"
    relaxation = 0.8

    def __init__(self, problem: Problem) -> None:
        X = problem.layout
        sets = problem.resolvents or [Zero(X)]
        rows = {
            term: StoredRows(_with_one_scale(term), np.ones(X.size), 0) for term in problem.composed
        }
        projections = [Projection(C) for C in sets] + [Projection(*item) for item in rows.items()]
        super().__init__(problem, projections)
        self._L = matrices.stack_rows([R.matrix for R in rows.values()])
        self._system = LinearSystem(X.matrix, [self._L])
        self.cost = self._system.cost
        if matrices.is_small(self._L) and _DENSE_PRODUCT_SPEED * self._L.size > math.prod(
            self._L.shape
        ):
            self._L = matrices.dense(self._L)
        self._back = matrices.adjoint(self._L)
        self._copies = len(sets)
        ends = np.cumsum([0, *(P.term.codomain.size for P in projections)])
        self._spans = list(map(slice, ends[:-1], ends[1:]))
        self.size = int(ends[-1])
        self._split = X.size * len(sets)

    def factorised(self) -> BatchGraph:
        """Make the factor."""
        self._solver = LinearSolver(self._system)
        self._solver.update(Weights(self._copies, 0.0, [np.ones(self._L.shape[0])]))
        return self

    def lift(self, X: Array) -> Array:
        return np.concatenate([*[X] * self._copies, _times(self._L, X)], axis=1)

    def evaluate(self, Z: Array, X0: Array, steps: Array, record: Record) -> tuple[Array, Array]:
        Y = np.empty_like(Z)
        m = self._copies
        for i, (span, project) in enumerate(zip(self._spans, self.projections, strict=True)):
            if i < m:
                Y[:, span] = project(Z[:, span], steps, record, X0, 1 / m)
            else:
                Y[:, span] = project(Z[:, span].copy(), steps, record)
        # Solving for the change of x makes the error of the solve vanish with the residual.
        X = Y[:, : self.layout.size]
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
