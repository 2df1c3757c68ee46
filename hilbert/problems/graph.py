"""A problem with stored matrices as 0 ∈ Sx + c + LᴴBLx, in equilibrated units."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..arguments import Array, Map
from ..numerics import matrices
from ..numerics.augmented import Augmented
from ..numerics.vectors import double
from ..resolvents.guards import labelled
from ..resolvents.prepared import AffineTerm, ComposedTerm, Pair, Prepared, Steepness
from ..spaces.base import EUCLIDEAN
from ..spaces.layout import Layout
from .equilibrate import admitted, is_stored, units_of
from .nearest import with_distance_term
from .pieces import in_pieces
from .polyhedron import merged
from .problem import Problem

# An equation is always active, so it weighs more than other rows; a row with no bounds never is.
_EQUATION, _UNBOUNDED = 1e3, 1e-6
# Rounding can make the matrix indefinite. Its diagonal then grows by these shares in turn.
_SHIFTS = 1e-14, 1e-11, 1e-8, 1e-5


def graph_of(problem: Problem) -> Graph | None:
    """Return the graph form, if every map is stored and every resolvent has a diagonal metric."""
    if not problem.layout.is_serial:
        return None
    problem = merged(with_distance_term(in_pieces(problem)))
    layouts = [t.codomain for t in problem.composed] + [problem.layout] * bool(problem.resolvents)
    fields = {Y.dtype.kind for Y in [problem.layout, *layouts]}
    if problem.forward or len(fields) > 1 or any(Y.weights is None for Y in layouts):
        return None
    return Graph(problem) if all(map(is_stored, problem.terms)) else None


@dataclass(frozen=True)
class _Block:
    """One resolvent, and its rows of the graph: ỹ = root·Lx."""

    B: Prepared
    layout: Layout
    label: str
    matrix: Any  # root·L·d, or its diagonal if L is the identity
    root: Array
    span: slice

    def steps(self, steps: Array) -> Any:
        """Return the steps in B's own metric that go with these in the units of the graph."""
        assert self.layout.weights is not None
        own = (steps[self.span] * self.layout.weights / self.root**2).reshape(self.layout.shape)
        if self.B.is_coarse:  # a level must be one number, not several that differ by rounding
            own = own.astype(np.float32).astype(float)
        return (
            own if self.B.groups and own.size and np.ptp(own) > 0 else float(own.max(initial=0.0))
        )

    @cached_property
    def bounds(self) -> list[Array] | None:
        if self.B.bounds is None or self.layout.dtype.kind == "c":
            return None
        return [np.broadcast_to(b, self.layout.shape).ravel() * self.root for b in self.B.bounds]

    @cached_property
    def products(self) -> tuple[Map, Map]:
        if self.matrix.ndim == 1:
            return (partial(np.multiply, self.matrix),) * 2
        return matrices.products(self.matrix)

    def unscaled(self, y: Array) -> Array:
        return (y[self.span] / self.root).reshape(self.layout.shape)

    def resolvent(self, steps: Array) -> Map:
        if (bounds := self.bounds) is not None:
            return lambda w: np.minimum(np.maximum(w[self.span], bounds[0]), bounds[1])
        resolve, own, dtype = (
            labelled(self.B.resolve, self.label),
            self.steps(steps),
            self.layout.dtype,
        )
        return lambda w: (
            resolve(self.unscaled(w).astype(dtype, copy=False), own).ravel() * self.root
        )


class Graph:
    """The unknown is x/d, and the rows of all terms lie end to end, each of length about 1.

    A resolvent of x itself is a term whose L is the identity. The arithmetic is in double
    precision, and each resolvent is called in its own.
    """

    def __init__(self, problem: Problem) -> None:
        user = problem.layout
        self.columns, self.dtype = user.size, user.double().dtype
        self.d = units_of(problem).ravel()
        self.problem = replace(problem, units=self.d.reshape(user.shape))
        plain = Layout(EUCLIDEAN, user.shape, user.dtype)
        self.layout = plain.reweighted((self.d**-2).reshape(user.shape))

        affine = [term for term in problem.terms if isinstance(term, AffineTerm)]
        self._c = self.d * sum((term.c for term in affine), np.zeros(self.columns, self.dtype))
        self._S = matrices.diagonal(np.zeros(self.columns))
        for term in affine:
            if term.S is not None:
                self._S = self._S + matrices.scaled(double(term.S.matrix()), self.d, self.d)
        self._A = [matrices.scaled(double(t.A.matrix()), columns=self.d) for t in affine if t.A]
        self._is_gradient = all(term.is_gradient for term in affine)
        self.is_curved = bool(self._A) or bool(abs(self._S).sum())
        self._products = [matrices.products(A) for A in self._A]
        self._times_S = matrices.products(self._S)[0]
        if matrices.is_diagonal(self._S):
            self._times_S = partial(np.multiply, self._S.diagonal())

        self._blocks: list[_Block] = []
        self._places = [i for i, t in enumerate(problem.terms) if not isinstance(t, AffineTerm)]
        self.rows = 0
        for place in self._places:
            self._blocks.append(self._block(problem.terms[place]))
            self.rows = self._blocks[-1].span.stop
        self.called = [block.B for block in self._blocks if block.bounds is None]
        self.root = np.concatenate([np.empty(0), *(block.root for block in self._blocks)])
        stored = [
            matrices.diagonal(b.matrix) if b.matrix.ndim == 1 else b.matrix for b in self._blocks
        ]
        self._system = Augmented(self._S, stored + self._A, self._is_gradient)
        self.cost = self._system.cost

    def _block(self, term: Any) -> _Block:
        is_composed = isinstance(term, ComposedTerm)
        B, Y = (term.B, term.codomain) if is_composed else (term, self.problem.layout)
        L = matrices.scaled(double(term.L.matrix()), columns=self.d) if is_composed else self.d
        squares = matrices.squares(L) @ np.ones(self.columns) if is_composed else L**2
        weights = Y.weights / admitted(squares * Y.weights, [B], Y)
        if B.bounds is not None:
            lower, upper = (np.broadcast_to(bound, Y.shape).ravel() for bound in B.bounds)
            weights[lower == upper] *= _EQUATION
            weights[np.isinf(lower) & np.isinf(upper)] *= _UNBOUNDED
        root, span = np.sqrt(weights), slice(self.rows, self.rows + weights.size)
        matrix = matrices.scaled(L, root) if is_composed else L * root
        return _Block(B, Y, term.label * is_composed, matrix, root, span)

    def scaled(self, x: Array) -> Array:
        """Return a user's point in the units of the graph."""
        return x.ravel().astype(self.dtype) / self.d

    def point(self, x: Array, y: Array, weights: Array) -> Array:
        """Return the user's point for x and y = J(w).

        It comes from a resolvent of x where there is one, so that bounds hold and zeros are zeros.
        Among entrywise ones, each entry comes from the one that holds it back most.
        """
        own = sorted(
            (block for block in self._blocks if block.matrix.ndim == 1),
            key=lambda block: (block.B.groups is None, not block.B.is_set),
        )
        point = own[0].unscaled(y) if own else (x * self.d).reshape(self.layout.shape)
        if own and own[0].B.is_entrywise and (own := [b for b in own if b.B.is_entrywise])[1:]:
            firmest = np.argmax([weights[block.span] for block in own], axis=0)
            points = np.array([block.unscaled(y).ravel() for block in own])
            point = points[firmest, np.arange(self.columns)].reshape(point.shape)
        for block in own:
            point = (
                point
                if block.bounds is None or block.B.bounds is None
                else point.clip(*block.B.bounds)
            )
        return point

    def gradient(self, x: Array) -> Array:
        """Return Sx + c."""
        total = self._times_S(x) + self._c
        for forward, backward in self._products:
            total += backward(forward(x))
        return total

    def apply(self, x: Array) -> Array:
        """Return Lx."""
        return np.concatenate([x[:0], *(block.products[0](x) for block in self._blocks)])

    def adjoint(self, y: Array) -> Array:
        """Return Lᴴy."""
        total = np.zeros(self.columns, self.dtype)
        for block in self._blocks:
            total += block.products[1](y[block.span])
        return total

    def resolvent(self, steps: Array) -> Map:
        """Return the resolvent of B, with a step for each row."""
        calls = [block.resolvent(steps) for block in self._blocks]
        return lambda w: np.concatenate([w[:0], *(call(w) for call in calls)])

    def pooled(self, squares: Array) -> Array:
        """Return squared sizes, one for each row, made equal where rows must share a step."""
        return np.concatenate([admitted(squares[b.span], [b.B], b.layout) for b in self._blocks])

    def pairs(self, w: Array, y: Array, step: float, weights: Array) -> list[Any]:
        """Return the pair of each term of the problem, for y = J(w)."""
        found: list[Any] = [None] * len(self.problem.terms)
        for place, block in zip(self._places, self._blocks, strict=True):
            steps = block.steps(step / weights)
            found[place] = Pair(block.unscaled(y), block.unscaled(w - y) / steps, steps)
        return found

    def steepness(self) -> Steepness:
        """Return the typical curvature and slope of the whole sum."""
        known = [block.B.steepness() for block in self._blocks if not block.B.is_set]
        bending = np.sqrt(matrices.squares(self._S) @ np.ones(self.columns))
        for A in self._A:
            bending += matrices.squares(A).T @ np.ones(A.shape[0])
        slope = EUCLIDEAN.norm(self._c) + sum(one.slope for one in known)
        return Steepness(bending.mean() + sum(one.curvature for one in known), slope)

    def length(self) -> float:
        """Return a guess at the length of the solution, from the start and the bounds."""
        x = self.scaled(self.problem.x)
        found = [EUCLIDEAN.norm(x)]
        for block in self._blocks:
            if block.bounds is not None and block.root.size:
                rows = matrices.squares(block.matrix)
                rows = rows if rows.ndim == 1 else rows @ np.ones(self.columns)
                nearest = np.clip(0, *block.bounds)
                found.append(EUCLIDEAN.norm(nearest / np.sqrt(np.where(rows > 0, rows, 1))))
        return max(found)

    def solver(self, step: float, proximal: float, rows: Array) -> Map:
        """Return the solve with step·S + proximal + Lᴴ·diag(rows)·L."""
        weights = [rows[block.span] for block in self._blocks]
        weights += [np.full(A.shape[0], step) for A in self._A]
        bending = step * np.abs(self._S.diagonal())
        for A in self._A:
            bending += step * (matrices.squares(A).T @ np.ones(A.shape[0]))
        for shift in _SHIFTS:
            try:
                return self._system.solver(step, proximal + shift * bending, weights)
            except np.linalg.LinAlgError:
                continue
        raise ValueError("the quadratic terms are not positive semidefinite")
