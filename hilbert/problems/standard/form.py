"""A problem as 0 ∈ Gx + LᴴBLx, with a single-valued G, in equilibrated units."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ...arguments import Array, Map
from ...linear.probes import in_field
from ...linsolve.system import LinearSystem
from ...numerics import matrices
from ...numerics.matrices import Matrix
from ...resolvents.mapped import SetValued
from ...resolvents.prepared import NO_PAIR, Pair, Steepness, Step
from ...spaces.base import EUCLIDEAN
from ...spaces.layout import Layout
from ..problem import Problem, Solution
from .rows import Rows, rows_of
from .single_valued import SingleValued

# A product with this many entries takes about as long as ten calls.
_FEW_ENTRIES = 50_000


class Candidate(NamedTuple):
    """A point, and a pair v ∈ By for all the rows, in the units of a standard form."""

    x: Array
    y: Array
    v: Array
    steps: Sequence[Step]  # at which each block's resolvent gave its pair, in its own units


class StandardForm:
    """The unknown is x/d. The rows of all the resolvents lie end to end, in `blocks`.

    A resolvent of x, or of a part of it, is a term whose L selects entries. The arithmetic is in
    double precision, and each resolvent is called in its own.
    """

    def __init__(
        self, problem: Problem, units: Array, approximate_inverse: Map | None = None
    ) -> None:
        """With an `approximate_inverse` of G′, in the user's units, nothing is factored."""
        self.approximate_inverse = approximate_inverse
        user = problem.layout
        self.problem = problem
        self.d = units.ravel()
        self.dtype = user.double().dtype
        plain = Layout(user.coordinates, user.shape, user.dtype)
        self.layout = plain.reweighted(units**-2)  # the user's points, with the norm of x/d
        self.G = SingleValued(problem.affine, problem.forward, user, self.d)
        self.terms: list[SetValued] = problem.set_valued
        self.blocks: list[Rows] = []
        self.columns = self.d.size
        self.rows = 0
        for term in self.terms:
            self.blocks.append(rows_of(term, self.layout, self.d, self.rows))
            self.rows = self.blocks[-1].span.stop
        fields = [self.dtype, *(block.layout.double().dtype for block in self.blocks)]
        self.row_dtype = np.result_type(*fields)
        # Whether LᴴWL is wanted, has a diagonal W, and means the same as a complex or real matrix.
        self.is_assemblable = (
            user.is_serial
            and approximate_inverse is None
            and len(set(fields)) == 1
            and all(block.layout.weights is not None for block in self.blocks)
        )

    @cached_property
    def is_stored(self) -> bool:
        """Whether `system` holds all of G and L."""
        stored = all(block.matrix is not None for block in self.blocks)
        return self.is_assemblable and self.G.is_stored and stored

    @cached_property
    def has_stored_derivatives(self) -> bool:
        """Whether it is stored, and each J′ is a matrix plus at most a few terms of low rank."""
        known = (block.is_entrywise or block.B.has_stored_derivative for block in self.blocks)
        return all(known) and self.dtype.kind != "c" and self.is_stored

    @cached_property
    def dense(self) -> tuple[Array, Array]:
        """G′ and L as dense matrices, if it is stored."""
        fits = map(matrices.dense, self.G.fits)
        G = sum((A.conj().T @ A for A in fits), matrices.dense(self.G.S))
        rows = [matrices.dense(block.matrix) for block in self.blocks]
        return G, np.vstack([np.empty((0, self.columns)), *rows])

    @cached_property
    def system(self) -> LinearSystem:
        """The stored part of G′ + LᴴWL. Its blocks are the stored rows, and then G's fits."""
        stored = [block.matrix for block in self.blocks if block.matrix is not None]
        return LinearSystem(self.G.S, stored + self.G.fits, self.G.is_gradient)

    @cached_property
    def row_scale(self) -> Array:
        """The scale of each row."""
        return self.joined([block.row_scale for block in self.blocks])

    @cached_property
    def _whole(self) -> tuple[Map, Map] | None:
        """The products with L as one matrix, where that saves the cost of a call for each block."""
        if len(self.blocks) < 2 or not self.is_stored or self.dtype.kind == "c":
            return None
        parts: list[Matrix] = [block.matrix for block in self.blocks]
        if sum(L.size for L in parts) > _FEW_ENTRIES or len(set(map(sp.issparse, parts))) > 1:
            return None
        return matrices.products(matrices.stack_rows(parts))

    @cached_property
    def _bounds(self) -> tuple[Array, Array] | None:
        """The bounds of all rows, if there are several blocks and each is a box."""
        known = [block.bounds for block in self.blocks if block.bounds]
        if not 1 < len(known) == len(self.blocks):
            return None
        lower, upper = map(np.concatenate, zip(*known, strict=True))
        return lower, upper

    def joined(self, parts: Sequence[Array]) -> Array:
        """Return the vector of all rows that has one part for each block."""
        return np.concatenate(parts, axis=-1) if parts else np.empty(0)

    def blockwise(self, maps: Sequence[Callable[[Array], Array]], y: Array) -> Array:
        """Apply one map to the rows of each block."""
        return self.joined([f(y[block.span]) for f, block in zip(maps, self.blocks, strict=True)])

    def apply(self, x: Array) -> Array:
        """Return Lx."""
        if self._whole is not None and x.ndim == 1:
            return self._whole[0](x)
        return self.joined([block.apply(x) for block in self.blocks])

    def adjoint(self, u: Array) -> Array:
        """Return Lᴴu, with the metrics that the scaling has left."""
        if self._whole is not None and u.ndim == 1:
            return self._whole[1](u)
        total = np.zeros((*u.shape[:-1], self.columns), self.dtype)
        for block in self.blocks:
            total += in_field(block.adjoint(block.times_metric(u[..., block.span])), self.dtype)
        return total

    def spread(self, sizes: Array) -> Array:
        """Return about |L|·sizes."""
        return self.joined([block.spread(sizes) for block in self.blocks])

    def gathered(self, sizes: Array, blocks: Sequence[Rows] | None = None) -> Array:
        """Return about |L|ᵀ·sizes, from some of the blocks or from all."""
        total = np.zeros((*sizes.shape[:-1], self.columns))
        for block in self.blocks if blocks is None else blocks:
            total += block.gathered(sizes[..., block.span])
        return total

    def own_steps(self, steps: Array | float) -> list[Step]:
        """Return the step of each block's resolvent, for a step or one for each row."""
        if self._bounds is not None:
            return [1.0] * len(self.blocks)
        each = np.broadcast_to(steps, self.rows)
        return [1.0 if b.bounds else b.own_step(each[b.span]) for b in self.blocks]

    def resolve(self, w: Array, own_steps: Sequence[Step]) -> Array:
        """Return J(w)."""
        if (bounds := self._bounds) is not None:
            return np.minimum(np.maximum(w, bounds[0]), bounds[1])
        pairs = zip(self.blocks, own_steps, strict=True)
        return self.joined([block.resolve(w[block.span], step) for block, step in pairs])

    def scaled(self, x: Array) -> Array:
        """Return a user's point, or a stack of them, in the units of the form."""
        leading = x.shape[: x.ndim - len(self.layout.shape)]
        return x.reshape(*leading, self.columns).astype(self.dtype) / self.d

    def unscaled(self, x: Array) -> Array:
        """Undo `scaled` for one point."""
        return (x * self.d).reshape(self.layout.shape)

    def point(self, x: Array, y: Array, priority: Array) -> Array:
        """Return the user's point for x and y = J(w).

        It comes from a resolvent of x where there is one, so that bounds hold and zeros are zeros.
        Among entrywise ones, each entry comes from the row of the highest `priority`.
        """
        point = x * self.d
        for rivals in self._selections:
            entrywise = [block for block in rivals if block.B.is_entrywise]
            best = rivals[0]
            found = best.unscaled(y[best.span]).ravel()
            if best.B.is_entrywise and len(entrywise) > 1:
                chosen = np.argmax([priority[block.span] for block in entrywise], axis=0)
                points = np.array([block.unscaled(y[block.span]).ravel() for block in entrywise])
                found = points[chosen, np.arange(found.size)]
            assert best.selects is not None
            point[best.selects.where] = found
        for block in itertools.chain(*self._selections):
            if block.bounds and block.B.bounds and block.selects:
                part = point[block.selects.where].reshape(block.layout.shape)
                point[block.selects.where] = part.real.clip(*block.B.bounds).ravel()
        return point.reshape(self.layout.shape)

    @cached_property
    def _selections(self) -> list[list[Rows]]:
        """The resolvents of x, then those of each block of x; in each list the best is first."""
        lists: dict[tuple[int, int], list[Rows]] = {}
        for block in sorted(self.blocks, key=lambda b: (not b.B.takes_array_step, not b.B.is_set)):
            if block.selects is not None:
                first = int(block.selects.indices[0]) if block.size < self.columns else 0
                lists.setdefault((-block.size, first), []).append(block)
        return [lists[key] for key in sorted(lists)]

    def exported(self, x: Array, y: Array, v: Array) -> Array:
        """Return (x, y, v) in the user's units, which suit a nearby problem with other scales."""
        return np.concatenate([x * self.d, y / self.row_scale, v * self.row_scale])

    def solution(self, point: Array, candidate: Candidate) -> Solution:
        """Return a candidate as a solution of `problem`, whose x is `point`."""
        found = {}
        for term, block, step in zip(self.terms, self.blocks, candidate.steps, strict=True):
            y = block.unscaled(candidate.y[block.span])
            v = block.unscaled(candidate.v[block.span] * block.row_scale**2 / block.weights)
            if term.blocks[:1] and block.place and block.size < self.columns:
                y = block.place.put(np.array(point, self.dtype, order="C"), y)
                v = block.place.padded(v)
                if isinstance(step, np.ndarray):
                    step = block.place.padded(step, step.max())
            found[id(term)] = Pair(y, v, step)
        return Solution(point, [found.get(id(term), NO_PAIR) for term in self.problem.terms])

    def candidate(self, solution: Solution) -> Candidate:
        """Undo `solution`."""
        given = dict(zip(map(id, self.problem.terms), solution.pairs, strict=True))
        x = self.scaled(solution.x)
        points, duals, steps = [], [], []
        for term, block in zip(self.terms, self.blocks, strict=True):
            y, v, step, _ = given[id(term)]
            if (place := block.place) is not None:
                y = place.take(y)
                v = place.take(v)
                step = place.take(step) if isinstance(step, np.ndarray) else step
            shape = (*x.shape[:-1], block.size)
            points.append(y.reshape(shape) * block.row_scale)
            duals.append(v.reshape(shape) * (block.weights / block.row_scale))
            steps.append(step if block.B.takes_array_step else block.layout.largest(step))
        return Candidate(x, self.joined(points), self.joined(duals), steps)

    def steepness(self) -> Steepness:
        """Return the typical curvature and slope of the whole sum."""
        known = [block.B.steepness() for block in self.blocks if not block.B.is_set]
        curvature = np.sqrt(matrices.squares(self.G.S) @ np.ones(self.columns))
        for A in self.G.fits:
            curvature += matrices.squares(A).T @ np.ones(A.shape[0])
        slope = EUCLIDEAN.norm(self.G.c) + sum(one.slope for one in known)
        return Steepness(curvature.mean() + sum(one.curvature for one in known), slope)

    def length(self) -> float:
        """Return a guess at the length of the solution, from the start and the bounds."""
        nearest = [np.clip(0, *block.bounds) for block in self.blocks if block.bounds]
        return max(map(EUCLIDEAN.norm, [self.scaled(self.problem.x), *nearest]))
