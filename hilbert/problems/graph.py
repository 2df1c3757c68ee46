"""A problem as 0 ∈ Gx + LᴴBLx, with a single-valued G, in equilibrated units."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..arguments import Array, Map
from ..numerics import matrices
from ..numerics.augmented import Augmented
from ..numerics.fill import Cost
from ..numerics.vectors import double
from ..resolvents.blocks import is_plain_box
from ..resolvents.prepared import AffineTerm, ComposedTerm, Pair, Prepared, Steepness
from ..spaces.base import EUCLIDEAN
from ..spaces.layout import Layout
from .blocks import joined
from .equilibrate import admitted, units_of
from .graph_rows import GraphRows, resolvent_of, rows_of
from .nearest import with_distance_term
from .pieces import in_pieces, with_rows
from .polyhedron import merged
from .problem import Problem
from .tabulate import is_stored, tabulated

# A run factors several times, so a factor of a few seconds is the most that pays.
MOST_FLOPS = 2e10
# A factor of F flops takes about as long as ∛F/20 solves with it.
_FLOPS_ROOT_PER_SOLVE = 20
# Rounding can make the matrix indefinite. Its diagonal then grows by these shares in turn.
_SHIFTS = 1e-14, 1e-11, 1e-8, 1e-5


def graph_of(problem: Problem, stored: bool = True) -> Graph | None:
    """Return the graph form, if every resolvent has a diagonal metric.

    With `stored`, G must be affine and every map a matrix.
    """
    if not problem.layout.is_serial:
        return None
    problem = in_pieces(problem)
    problem = merged(with_distance_term(problem if stored else tabulated(with_rows(problem))))
    problem = joined(problem, is_plain_box)
    layouts = [resolvent_of(t, problem.layout)[1] for t in problem.composed + problem.resolvents]
    fields = {Y.dtype.kind for Y in [problem.layout, *layouts]}
    if len(fields) > 1 or any(Y.weights is None for Y in layouts):
        return None
    declines = stored and (problem.forward or not all(map(is_stored, problem.terms)))
    return None if declines else Graph(problem)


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
        self.is_gradient, self.forward = all(t.is_gradient for t in affine), problem.forward
        self._free = [term for term in affine if not is_stored(term)]
        affine = [term for term in affine if is_stored(term)]
        self._S = matrices.diagonal(np.zeros(self.columns))
        for term in affine:
            if term.S is not None:
                self._S = self._S + matrices.scaled(double(term.S.matrix()), self.d, self.d)
        self._A = [matrices.scaled(double(t.A.matrix()), columns=self.d) for t in affine if t.A]
        self.is_curved = bool(self._A) or bool(abs(self._S).sum())
        self._diagonal = np.abs(self._S.diagonal())
        self._diagonal += sum(np.ones(A.shape[0]) @ matrices.squares(A) for A in self._A)
        self._products = [matrices.products(A) for A in self._A]
        self._times_S = matrices.products(self._S)[0]
        if matrices.is_diagonal(self._S):
            self._times_S = partial(np.multiply, self._S.diagonal())

        self._places = [
            i for i, t in enumerate(problem.terms) if isinstance(t, Prepared | ComposedTerm)
        ]
        self.blocks: list[GraphRows] = []
        self.rows = 0
        for place in self._places:
            self.blocks.append(rows_of(problem.terms[place], user, self.layout, self.d, self.rows))
            self.rows = self.blocks[-1].span.stop
        self.called = [block.B for block in self.blocks if block.bounds is None]
        self.root = np.concatenate([np.empty(0), *(block.root for block in self.blocks)])
        self._stored = [block for block in self.blocks if block.matrix is not None]
        stored = [matrices.diagonal(b.matrix) if b.is_direct else b.matrix for b in self._stored]
        self.system = Augmented(self._S, stored + self._A, all(t.is_gradient for t in affine))
        self.is_stored = len(stored) == len(self.blocks) and not (self._free or self.forward)
        self.cost: Cost = self.system.cost
        self.has_factor = self.cost.cheap or self.cost.flops <= MOST_FLOPS
        self.factor_work = self.cost.flops ** (1 / 3) / _FLOPS_ROOT_PER_SOLVE  # in solves with it

    @property
    def least_curvature(self) -> float:
        """The least diagonal entry of the stored part of S."""
        return float(self._diagonal.min())

    @cached_property
    def unit_weights(self) -> Array:
        """The weights that undo the extra weight of equations."""
        weights = np.ones(self.rows)
        for block in self.blocks:
            if block.bounds is not None:
                weights[block.span] = 1 / np.maximum(block.squares, 1)
        return weights

    def scaled(self, x: Array) -> Array:
        """Return a user's point in the units of the graph."""
        return x.ravel().astype(self.dtype) / self.d

    def point(self, x: Array, y: Array, weights: Array) -> Array:
        """Return the user's point for x and y = J(w).

        It comes from a resolvent of x where there is one, so that bounds hold and zeros are zeros.
        Among entrywise ones, each entry comes from the one that holds it back most.
        """
        point = x * self.d
        for own in self._direct:
            where = own[0].place.where if own[0].place else slice(None)
            found = own[0].unscaled(y).ravel()
            if own[0].B.is_entrywise and (own := [b for b in own if b.B.is_entrywise])[1:]:
                firmest = np.argmax([weights[block.span] for block in own], axis=0)
                points = np.array([block.unscaled(y).ravel() for block in own])
                found = points[firmest, np.arange(found.size)]
            point[where] = found
        for block in itertools.chain(*self._direct):
            if block.bounds is not None and block.B.bounds is not None:
                where = block.place.where if block.place else slice(None)
                found = point[where].reshape(block.layout.shape)
                point[where] = found.clip(*block.B.bounds).ravel()
        return point.reshape(self.layout.shape)

    @cached_property
    def _direct(self) -> list[list[GraphRows]]:
        """The resolvents of x, then those of each block of x; in each list the best is first."""
        lists: dict[tuple[int, int], list[GraphRows]] = {}
        for block in sorted(self.blocks, key=lambda b: (b.B.groups is None, not b.B.is_set)):
            if block.is_direct or block.place:
                first = int(block.place.indices[0]) if block.place else 0
                lists.setdefault((-block.root.size, first), []).append(block)
        return [lists[key] for key in sorted(lists)]

    def exported(self, x: Array, y: Array, w: Array, weights: Array, step: float) -> Array:
        """Return (x, y, v) in the user's units, where y is the resolvents' image of w."""
        return np.concatenate([x * self.d, y / self.root, (w - y) * weights * self.root / step])

    def gradient(self, x: Array) -> Array:
        """Return Gx."""
        return self.linear(x) + (self._c + self.evaluated(x) if self.forward else self._c)

    def linear(self, x: Array) -> Array:
        """Return Sx, the linear part of the affine terms."""
        total = self._times_S(x)
        for forward, backward in self._products:
            total += backward(forward(x))
        return total + self.unstored(x) if self._free else total

    def unstored(self, x: Array) -> Any:
        """Return the part of Sx that is known only by products."""
        return self.d * sum(term.linear(self.d * x) for term in self._free)

    def evaluated(self, x: Array) -> Array:
        """Return the sum of the forward terms."""
        user = self.problem.layout
        point = (x * self.d).reshape(user.shape).astype(user.dtype, copy=False)
        total: Any = sum(double(term.apply(point)) for term in self.forward)
        return self.d * user.apply_metric(total).ravel()

    def apply(self, x: Array) -> Array:
        """Return Lx."""
        return np.concatenate([x[:0], *(block.products[0](x) for block in self.blocks)])

    def adjoint(self, y: Array) -> Array:
        """Return Lᴴy."""
        total = np.zeros(self.columns, self.dtype)
        for block in self.blocks:
            total += block.products[1](y[block.span])
        return total

    def resolvent(self, steps: Array) -> Map:
        """Return the resolvent of B, with a step for each row."""
        calls = [block.resolvent(steps) for block in self.blocks]
        return lambda w: np.concatenate([w[:0], *(call(w) for call in calls)])

    def blockwise(self, maps: Sequence[Map], y: Array) -> Array:
        """Apply one map to the rows of each block."""
        parts = (f(y[block.span]) for f, block in zip(maps, self.blocks, strict=True))
        return np.concatenate([y[:0], *parts])

    def pooled(self, squares: Array) -> Array:
        """Return squared sizes, one for each row, made equal where rows must share a step."""
        return np.concatenate([admitted(squares[b.span], [b.B], b.layout) for b in self.blocks])

    def pairs(self, x: Array, w: Array, y: Array, step: float, weights: Array) -> list[Any]:
        """Return the pair of each term of the problem, for y = J(w)."""
        found: list[Any] = [None] * len(self.problem.terms)
        for place, block in zip(self._places, self.blocks, strict=True):
            steps = block.steps(step / weights)
            point, dual = block.unscaled(y), block.unscaled(w - y) / steps
            if (at := block.place) is not None:
                point, dual = at.put((x * self.d).reshape(at.whole.shape), point), at.padded(dual)
                steps = at.padded(steps, np.max(steps))
            found[place] = Pair(point, dual, steps)
        return found

    def duals(self, terms: list[Any], pairs: Any) -> Array:
        """Return v for the rows that belong to these terms, and 0 for the others."""
        known = {id(getattr(A, "B", A)): pair for A, pair in zip(terms, pairs, strict=True)}
        v = np.zeros(self.rows, self.dtype)
        for block in self.blocks:
            if (pair := known.get(id(block.term if block.place else block.B))) is not None:
                dual = block.place.take(pair.dual) if block.place else pair.dual
                v[block.span] = block.layout.apply_metric(dual).ravel() / block.root
        return v

    def steepness(self) -> Steepness:
        """Return the typical curvature and slope of the whole sum."""
        known = [block.B.steepness() for block in self.blocks if not block.B.is_set]
        bending = np.sqrt(matrices.squares(self._S) @ np.ones(self.columns))
        for A in self._A:
            bending += matrices.squares(A).T @ np.ones(A.shape[0])
        slope = EUCLIDEAN.norm(self._c) + sum(one.slope for one in known)
        return Steepness(bending.mean() + sum(one.curvature for one in known), slope)

    def length(self) -> float:
        """Return a guess at the length of the solution, from the start and the bounds."""
        x = self.scaled(self.problem.x)
        found = [EUCLIDEAN.norm(x)]
        for block in self.blocks:
            if block.bounds is not None and block.root.size:
                rows, nearest = block.squares, np.clip(0, *block.bounds)
                found.append(EUCLIDEAN.norm(nearest / np.sqrt(np.where(rows > 0, rows, 1))))
        return max(found)

    def solver(self, step: float, proximal: Any, rows: Array, extra: Any = None) -> Map:
        """Return the solve with the stored part of step·S + proximal + Lᴴ·diag(rows)·L + extra."""
        weights = [rows[block.span] for block in self._stored]
        weights += [np.full(A.shape[0], step) for A in self._A]
        bending = step * self._diagonal
        for shift in _SHIFTS:
            try:
                return self.system.solver(step, proximal + shift * bending, weights, extra)
            except np.linalg.LinAlgError:
                continue
        raise ValueError("the quadratic terms are not positive semidefinite")
