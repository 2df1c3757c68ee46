"""Diagonal metrics in which all unknowns, and all rows, weigh about the same.

The unknown does not change, so neither do the user's units. A term takes the new metric as an
array of steps.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from ..arguments import Array
from ..linear import maps, probes
from ..numerics import matrices
from ..numerics.balance import column_scales
from ..resolvents.mapped import ComposedTerm
from ..resolvents.prepared import Pair, Prepared
from ..resolvents.transforms import in_metric
from ..spaces.layout import Layout
from .pieces import in_pieces, with_rows
from .problem import Problem
from .tabulate import is_stored

# Weights within this factor of each other make little difference to a scheme. So they are left
# equal, and they are the levels of an operator that pays a call for each.
_ALIKE = 16
# Rounds of probes for operators that are known only by their products.
_ROUNDS = 6


def _stored_scales(problem: Problem) -> Array:
    """Return the squared scale of each unknown, from terms whose maps are all stored."""
    size = problem.layout.size
    curvature = np.zeros(size)
    cost = np.zeros(size)
    skew = None
    for term in problem.affine:
        cost += np.abs(term.c)
        if term.S is not None:
            curvature += np.abs(term.S.matrix().diagonal())
        if term.S is not None and not term.is_gradient:
            skew = sp.csr_array(term.S.matrix()) + (0 if skew is None else skew)
        if term.A is not None:
            curvature += matrices.squares(term.A.matrix()).T @ np.ones(term.A.shape[0])
    blocks = [
        (matrices.scaled(t.L.matrix(), np.sqrt(t.codomain.weights)), t.B.groups().ravel())
        for t in problem.composed
        if t.codomain.weights is not None
    ]
    return column_scales(blocks, curvature, cost, skew) ** 2


def admitted(squares: Array, terms: Sequence[Prepared], layout: Layout) -> Array:
    """Return the nearest squared sizes that these terms allow; a size of 0 is unknown."""
    squares = squares.ravel()
    is_free = all(A.is_entrywise and A.takes_array_step and not A.uses_step_levels for A in terms)
    if is_free and not layout.total(not squares.all()):
        return squares
    if _spread(squares, layout) == 1:
        return np.full(squares.size, layout.largest(squares) or 1.0)
    takes_array = all(term.takes_array_step for term in terms)
    groupings = [term.groups().ravel() for term in terms if takes_array and not term.is_entrywise]
    groupings = [labels for labels in groupings if labels.max(initial=-1) + 1 < labels.size]
    if not takes_array or any(not np.array_equal(labels, groupings[0]) for labels in groupings):
        total, count = layout.total(np.array([squares.sum(), np.count_nonzero(squares)]))
        return np.full(squares.size, total / count if count else 1.0)
    if groupings:
        counts = np.maximum(np.bincount(groupings[0], squares > 0), 1)
        squares = (np.bincount(groupings[0], squares) / counts)[groupings[0]]
    middle = geometric_mean(squares, layout)
    squares = np.where(squares > 0, squares, middle)
    if any(term.uses_step_levels for term in terms):
        return middle * _ALIKE ** np.round(np.log(squares / middle) / math.log(_ALIKE))
    return squares


def _spread(values: Array, layout: Layout) -> float:
    """Return the largest value over the least positive one, on all processes; 1 if all are 0."""
    least = float(np.min(values, where=values > 0, initial=math.inf))
    least = min(layout.processes.gather(least))
    return layout.largest(values) / least or 1.0


def units_of(problem: Problem, by_products: bool = False) -> Array:
    """Return the size of a unit of each unknown, as the maps suggest it.

    With `by_products`, no matrix is formed.
    """
    layout = problem.layout
    shown = _with_maps(problem)
    has_maps = bool(shown.affine or shown.composed)
    if has_maps and not by_products and layout.is_serial and all(map(is_stored, shown.terms)):
        squares = _stored_scales(shown)
    elif layout.weights is None:
        squares = np.ones(layout.shape)
    else:
        squares = _probed_scales(shown) if has_maps else 1 / layout.weights
    return np.sqrt(squares).reshape(layout.shape)


def _with_maps(problem: Problem) -> Problem:
    """Show the linear maps of all terms, also those that a projector solves with."""
    return in_pieces(problem) if problem.is_flat else with_rows(in_pieces(problem))


def with_units(problem: Problem) -> Problem:
    """Record the units of the unknowns, which may cost many products."""
    if problem.units is not None:
        return problem
    return problem.reformulated(lambda solution: solution, units=units_of(problem))


def column_factors(problem: Problem) -> Array | None:
    """Return the factors on the metric that the recorded units ask for; None if all are alike."""
    layout = problem.layout
    if problem.units is None or layout.weights is None:
        return None
    return _factors(problem.units.ravel() ** 2 * layout.weights, problem.resolvents, layout)


def equilibrated(problem: Problem, always: bool = False) -> Problem:
    """Change the metrics of x and of each Lx, as far as the terms allow and where it matters.

    With `always`, the rows also get length 1, which a scheme does not need.
    """
    layout = problem.layout
    shown = _with_maps(problem)
    if layout.weights is None or not (shown.affine or shown.composed):
        return problem
    factors = None
    takes_metric = all(A.takes_array_step for A in problem.resolvents)
    if takes_metric and all(term.has_pieces for term in problem.forward):
        problem = with_units(problem)
        factors = column_factors(problem)
    X = layout if factors is None else layout.reweighted(factors)
    row_factors = {id(term): _row_factors(term, X, always) for term in problem.composed}
    if factors is None and all(found is None for found in row_factors.values()):
        return problem
    changes = [row_factors.get(id(term), factors) for term in problem.terms]

    def restore(x: Array, pairs: list[Pair]) -> list[Pair]:
        return [
            pair
            if f is None
            else Pair(pair.point, (pair.dual * f).astype(pair.dual.dtype), pair.step / f)
            for pair, f in zip(pairs, changes, strict=True)
        ]

    terms = [in_metric(term, X, f) for term, f in zip(problem.terms, changes, strict=True)]
    return problem.with_terms(terms, restore, layout=X)


def geometric_mean(values: Array, layout: Layout) -> float:
    """Return the geometric mean of the positive values on all processes, or 1."""
    logs = np.log(values[values > 0])
    total, count = layout.total(np.array([logs.sum(), logs.size]))
    return math.exp(total / count) if count else 1.0


def _factors(squares: Array, terms: Sequence[Prepared], layout: Layout) -> Array | None:
    """Return the factors on a metric that make these sizes equal, or None if they are alike."""
    if _spread(squares, layout) <= _ALIKE:
        return None
    squares = admitted(squares, terms, layout)
    squares = squares / geometric_mean(squares, layout)
    if layout.largest(squares) * layout.largest(1 / squares) <= _ALIKE:
        return None
    return (1 / squares).reshape(layout.shape)


def _row_factors(term: ComposedTerm, X: Layout, always: bool) -> Array | None:
    Y = term.codomain
    if Y.weights is None or not (term.B.takes_array_step or always):
        return None
    squares = probes.row_squares(term.L, X) * Y.weights
    if always:
        return 1 / admitted(squares, [term.B], Y).reshape(Y.shape)
    return _factors(squares, [term.B], Y)


def _probed_scales(problem: Problem) -> Array:
    """Do the sweeps of `column_scales` on estimates, until the columns look alike."""
    X = layout = problem.layout
    own = layout.weights
    assert own is not None
    d2 = 1 / own
    for _ in range(_ROUNDS):
        found = []
        for affine in problem.affine:
            S = replace(maps.metric(layout), forward=affine.linear, matrix=lambda: None)
            if affine.A is None and affine.S is not None and affine.S.structure():
                S = replace(S, structure=affine.S.structure)
            found.append(np.sqrt(d2 * probes.row_squares(S, X)))
        for term in problem.composed:
            if (weights := term.codomain.weights) is not None:
                Y = term.codomain
                lengths = admitted(probes.row_squares(term.L, X) * weights, [term.B], Y)
                Y = Y.reweighted((lengths / weights**2).reshape(Y.shape))
                found.append(d2 * probes.row_squares(maps.conjugate_transpose(term.L), Y))
        if layout.is_serial and all(s.all() and _spread(s, layout) <= _ALIKE for s in found):
            break
        total = sum((sizes / geometric_mean(sizes, layout) for sizes in found), np.zeros(d2.size))
        if (change := _factors(total, [], layout)) is None:
            break
        d2 = d2 * change.ravel()
        X = layout.reweighted((1 / (d2 * own)).reshape(layout.shape))
    return d2
