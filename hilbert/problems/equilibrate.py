"""Diagonal metrics in which all unknowns, and all rows, weigh about the same.

The unknown does not change, so neither do the user's units. A term takes the new metric as an
array of steps.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..arguments import Array
from ..linear import maps, probes
from ..numerics import matrices
from ..numerics.balance import column_scales
from ..numerics.cache import Cache
from ..resolvents.prepared import (
    AffineTerm,
    ComposedTerm,
    ForwardTerm,
    Pair,
    Prepared,
    Steepness,
    pieces_of,
)
from ..resolvents.terms import evaluated
from ..spaces.layout import Layout
from .pieces import in_pieces, with_rows
from .problem import Problem
from .tabulate import is_stored

# Weights within this factor of each other make little difference to a scheme. So they are left
# equal, and they are the levels of an operator that pays a call for each.
_ALIKE = 16
# Rounds of probes for operators that are known only by their products.
_ROUNDS = 6


def _stored_scales(terms: Sequence[Any], layout: Layout) -> Array:
    """Return the squared scale of each unknown, from terms whose maps are all stored."""
    affine = [term for term in terms if isinstance(term, AffineTerm)]
    skew = [sp.csr_array(term.S.matrix()) for term in affine if term.S and not term.is_gradient]
    blocks = [
        (matrices.scaled(t.L.matrix(), np.sqrt(t.codomain.weights)), _labels(t.B, t.codomain))
        for t in terms
        if isinstance(t, ComposedTerm) and t.codomain.weights is not None
    ]
    cost = sum((np.abs(term.c) for term in affine), np.zeros(layout.size))
    skew_part = sum(skew[1:], skew[0]) if skew else None
    return column_scales(blocks, curvature(affine, layout.size), cost, skew_part) ** 2


def curvature(affine: Sequence[AffineTerm], size: int) -> Array:
    """Return the diagonal of the stored affine terms."""
    total = np.zeros(size)
    for term in affine:
        if term.S is not None:
            total += np.abs(term.S.matrix().diagonal())
        if term.A is not None:
            total += matrices.squares(term.A.matrix()).T @ np.ones(term.A.shape[0])
    return total


def admitted(squares: Array, terms: Sequence[Prepared], layout: Layout) -> Array:
    """Return the nearest squared sizes that these terms allow; a size of 0 is unknown."""
    squares = squares.ravel()
    groupings = [_labels(term, layout) for term in terms if not term.is_entrywise]
    groupings = [labels for labels in groupings if labels.max(initial=-1) + 1 < labels.size]
    if any(term.groups is None for term in terms) or any(
        not np.array_equal(labels, groupings[0]) for labels in groupings
    ):
        total, count = layout.total(np.array([squares.sum(), np.count_nonzero(squares)]))
        return np.full(squares.size, total / count if count else 1.0)
    if groupings:
        counts = np.maximum(np.bincount(groupings[0], squares > 0), 1)
        squares = (np.bincount(groupings[0], squares) / counts)[groupings[0]]
    middle = _typical(squares, layout)
    squares = np.where(squares > 0, squares, middle)
    if any(term.is_coarse for term in terms):
        return middle * _ALIKE ** np.round(np.log(squares / middle) / math.log(_ALIKE))
    return squares


def units_of(problem: Problem) -> Array:
    """Return the size of a unit of each unknown, as the maps suggest it."""
    layout, shown = problem.layout, _shown(problem)
    if shown and layout.is_serial and all(map(is_stored, shown)):
        squares = _stored_scales(shown, layout)
    elif layout.weights is None:
        squares = np.ones(layout.shape)
    else:
        squares = _probed_scales(shown, layout) if shown else 1 / layout.weights
    return np.sqrt(squares).reshape(layout.shape)


def _shown(problem: Problem) -> list[Any]:
    """Return the terms with linear maps, also those that a projector solves with."""
    pieces = (problem if problem.is_flat else with_rows(in_pieces(problem))).pieces
    return [piece for piece in pieces if isinstance(piece, AffineTerm | ComposedTerm)]


def equilibrated(problem: Problem, always: bool = False) -> Problem:
    """Change the metrics of x and of each Lx, as far as the terms allow and where it matters.

    With `always`, the rows also get length 1, which a scheme does not need.
    """
    layout, composed = problem.layout, problem.composed
    if layout.weights is None or not _shown(problem):
        return problem
    factors = None
    if all(A.groups for A in problem.resolvents) and all(F.pieces for F in problem.forward):
        units = units_of(problem)
        problem = problem.reformulated(lambda solution: solution, units=units)
        factors = _factors(units.ravel() ** 2 * layout.weights, problem.resolvents, layout)
    X = layout if factors is None else layout.reweighted(factors)
    row_factors = {id(term): _row_factors(term, X, always) for term in composed}
    if factors is None and all(found is None for found in row_factors.values()):
        return problem
    changes = [row_factors.get(id(term), factors) for term in problem.terms]

    def pairs(x: Array, found: list[Pair]) -> list[Pair]:
        return [
            pair
            if f is None
            else Pair(pair.point, (pair.dual * f).astype(pair.dual.dtype), pair.step / f)
            for pair, f in zip(found, changes, strict=True)
        ]

    terms = [in_metric(term, X, f) for term, f in zip(problem.terms, changes, strict=True)]
    return problem.with_terms(terms, pairs, layout=X)


def in_metric(term: Any, layout: Layout, factors: Array | None) -> Any:
    """Return the term for the metric of `layout`, which is the old one times `factors`."""
    if isinstance(term, ComposedTerm):
        Y = term.codomain if factors is None else term.codomain.reweighted(factors)
        return ComposedTerm(in_metric(term.B, Y, factors), term.L, layout, Y, label=term.label)
    if factors is None:
        return term
    if isinstance(term, ForwardTerm):
        return replace(evaluated(pieces_of(term), layout, None, Cache()), label=term.label)

    def steepness() -> Steepness:
        affine = [piece for piece in pieces_of(term) if isinstance(piece, AffineTerm)]
        if not affine:
            return term.steepness()
        (probe,) = layout.double().random(1) / np.sqrt(factors)
        zero, image = (np.sum([A.value(x, layout) for A in affine], 0) for x in (0 * probe, probe))
        return Steepness(layout.norm(image - zero) / layout.norm(probe), layout.norm(zero))

    steps = 1 / factors if term.groups else 1 / layout.largest(factors)
    return Prepared(
        lambda x, step: term.resolve(x, step * steps), term.is_set, is_affine=term.is_affine,
        is_entrywise=term.is_entrywise, groups=term.groups, is_zero=term.is_zero,
        noise=term.noise, inner=term.inner, steepness=steepness, label=term.label,
    )  # fmt: skip


def _labels(term: Prepared, layout: Layout) -> Array:
    return term.groups().ravel() if term.groups else np.zeros(math.prod(layout.shape), int)


def _typical(values: Array, layout: Layout) -> float:
    logs = np.log(values[values > 0])
    total, count = layout.total(np.array([logs.sum(), logs.size]))
    return math.exp(total / count) if count else 1.0


def _factors(squares: Array, terms: Sequence[Prepared], layout: Layout) -> Array | None:
    """Return the factors on a metric that make these sizes equal, or None if they are alike."""
    squares = admitted(squares, terms, layout)
    squares = squares / _typical(squares, layout)
    if layout.largest(squares) * layout.largest(1 / squares) <= _ALIKE:
        return None
    return (1 / squares).reshape(layout.shape)


def _row_factors(term: ComposedTerm, X: Layout, always: bool) -> Array | None:
    Y = term.codomain
    if Y.weights is None or (term.B.groups is None and not always):
        return None
    squares = probes.row_squares(term.L, X) * Y.weights
    if always:
        return 1 / admitted(squares, [term.B], Y).reshape(Y.shape)
    return _factors(squares, [term.B], Y)


def _probed_scales(terms: Sequence[Any], layout: Layout) -> Array:
    """Do the sweeps of `column_scales` on estimates, until the columns look alike."""
    X, own = layout, layout.weights
    assert own is not None
    d2 = 1 / own
    for _ in range(_ROUNDS):
        total = np.zeros(d2.size)
        for term in terms:
            if isinstance(term, AffineTerm):
                S = replace(maps.metric(layout), forward=term.linear, matrix=lambda: None)
                sizes = np.sqrt(d2 * probes.row_squares(S, X))
            elif term.codomain.weights is not None:
                Y = term.codomain
                lengths = admitted(probes.row_squares(term.L, X) * Y.weights, [term.B], Y)
                Y = Y.reweighted((lengths / Y.weights**2).reshape(Y.shape))
                sizes = d2 * probes.row_squares(maps.conjugate_transpose(term.L), Y)
            else:
                continue
            total += sizes / _typical(sizes, layout)
        if (change := _factors(total, [], layout)) is None:
            break
        d2 = d2 * change.ravel()
        X = layout.reweighted((1 / (d2 * own)).reshape(layout.shape))
    return d2
