"""An upper bound on the backward error, one term at a time, for long vectors.

`Conditions` holds a dozen vectors for each term. This bound takes the user's terms as they are, and
needs a few in all. It compares the same residuals with the same sizes, but leaves out every
allowance: for rounding errors, for short rows and for entries that only sets involve. So a point
that it refuses may still pass the full test.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...arguments import Array
from ...kernels import workspace
from ...kernels.sums import combination
from ...numerics.vectors import epsilon
from ...problems.problem import Problem, Solution
from ...resolvents.mapped import ForwardTerm, SetValued
from ...resolvents.prepared import Pair, Prepared, Step, Term
from ...spaces.layout import Layout
from .conditions import RESOLVED


class Bound(NamedTuple):
    """Bounds on the backward errors of the two parts of F."""

    stationarity: float
    primal: float
    farthest: str  # the label of the term with the largest primal residual
    least_error: float  # that rounding hides; infinite if some term may have had no effect yet


def has_bound(problem: Problem) -> bool:
    """Tell a long problem with no matrix to factor, and no solve inside a resolvent."""

    def is_plain(term: Term) -> bool:
        if isinstance(term, ForwardTerm):
            return True
        if not isinstance(term, SetValued) or any(L.is_stored for L in term.maps):
            return False
        B = term.B
        parts = [block.term for block in B.blocks] or [B]
        solves = any(A.equations or (A.has_pieces and not A.is_entrywise) for A in parts)
        return B.layout.weights is not None and not (solves or B.inner_solves())

    X = problem.layout
    return X.size >= workspace.LONG and X.weights is not None and all(map(is_plain, problem.terms))


def bound(problem: Problem, solution: Solution, units: Array, length: float) -> Bound:
    """Return the bounds. No entry of x counts as smaller than its share of `length`."""
    X = problem.layout
    x = solution.x.astype(X.dtype, copy=False)
    sizes = np.abs(x)
    combination(sizes, length / X.norm(units), units.astype(sizes.dtype, copy=False), out=sizes)
    has_objective = problem.weight or not all(term.is_set for term in problem.terms)
    balance = _Balance(X, sizes)
    if problem.weight:
        change = problem.weight * (sizes + np.abs(problem.x))
        balance.add(problem.weight * (x - problem.x), change, is_set=False)
    gaps = [(0.0, "")]
    for term, pair in zip(problem.terms, solution.pairs, strict=True):
        if isinstance(term, ForwardTerm):
            balance.add_forward(term, x)
            continue
        assert isinstance(term, SetValued)
        image = term.apply(x)
        image_sizes = _without_zeros(term.spread(sizes), term.codomain)
        # For sets alone, the dual 0 always serves.
        y = pair.point if has_objective else term.B.resolve(image.copy(), 1.0)
        gaps.append((_largest_share(combination(image, -1, y), image_sizes, X), term.label))
        if has_objective:
            balance.add_pair(term, pair, image_sizes)
    stationarity = _largest_share(balance.residual, balance.summands, X)
    return Bound(stationarity, *max(gaps), balance.least_error())


class _Balance:
    """The sum of the duals, which is the stationarity residual, and the sum of their sizes."""

    def __init__(self, layout: Layout, sizes: Array) -> None:
        self.residual = np.zeros(layout.shape, layout.dtype)
        self.summands = np.zeros_like(sizes)
        self._layout = layout
        self._sizes = sizes
        self._weakest = math.inf  # the least length of a dual of a term that is no set
        self._objective = 0.0  # the length of the summands of such terms
        self._rounding = 0.0  # the length of the errors in the duals

    def add(self, dual: Array, summands: Array, is_set: bool) -> None:
        self.residual += dual
        self.summands += summands
        if not is_set:
            self._weakest = min(self._weakest, self._layout.norm(dual) or math.inf)
            self._objective += self._layout.norm(summands)

    def add_forward(self, term: ForwardTerm, x: Array) -> None:
        share = max(epsilon(x.dtype), self._layout.largest(term.noise())) ** 0.5
        value = term.apply(x)
        moved = term.apply(x + share * _with_random_signs(self._sizes, self._layout))
        self.add(value, np.abs(value) + np.abs(moved - value) / share, is_set=False)

    def add_pair(self, term: SetValued, pair: Pair, image_sizes: Array) -> None:
        X, Y = self._layout, term.codomain
        y, v, step, _ = pair
        step = step if term.B.takes_array_step else Y.largest(step)
        summands = np.abs(v)
        if not term.is_set:  # where a gradient vanishes, only its change shows its size
            summands += _change_of_dual(term.B, y, v, step, _with_random_signs(image_sizes, Y))
        if term.maps:
            summands = X.solve_metric(term.gathered(Y.apply_metric(summands)))
        dual = term.adjoint(v, self.residual.dtype)
        gain = X.norm(dual) / (Y.norm(v) or 1.0)
        self._rounding += epsilon(Y.dtype) * gain * Y.norm(y / step)
        self.add(dual, summands, term.is_set)

    def least_error(self) -> float:
        """Return the rounding error of the residual, relative to the objective's gradient."""
        norm = self._layout.norm
        if norm(self.residual) + self._rounding > RESOLVED * self._weakest:
            return math.inf
        return epsilon(self.residual.dtype) * norm(self.summands) / (self._objective or math.inf)


def _change_of_dual(B: Prepared, y: Array, v: Array, step: Step, push: Array) -> Array:
    """Return |y′ − y − push|/step for y′ = J(y + step·v + push), computed in one array."""
    work = np.multiply(v, step, dtype=B.layout.dtype)
    work += y
    work += push
    work = B.resolve(work, step)
    work -= y
    work -= push
    work /= step
    return np.abs(work)


def _with_random_signs(sizes: Array, layout: Layout) -> Array:
    bits = np.frombuffer(layout.rng().bytes(sizes.size), np.int8).reshape(sizes.shape)
    return np.copysign(sizes, bits, dtype=np.finfo(layout.dtype).dtype)


def _without_zeros(sizes: Array, layout: Layout) -> Array:
    """Give a row of zeros the mean size."""
    if not layout.total(not sizes.all()):
        return sizes
    return np.where(sizes > 0, sizes, layout.total(sizes.sum()) / layout.size)


def _largest_share(residual: Array, scale: Array, layout: Layout) -> float:
    shares = np.abs(residual)
    np.divide(shares, scale, out=shares, where=shares != 0)
    largest = layout.largest(shares)
    return largest if largest < math.inf else math.inf  # NaN too
