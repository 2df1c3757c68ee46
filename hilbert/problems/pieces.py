"""Terms replaced by several with the same sum: the sets of an intersection, or their matrices."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from ..arguments import Array
from ..linear.multipliers import multipliers
from ..numerics.cache import Cache
from ..numerics.vectors import double
from ..resolvents.mapped import AffineTerm, ComposedTerm, ForwardAffine, rows
from ..resolvents.prepared import NO_PAIR, Pair, Term, parts_of, pieces_of
from .problem import Problem

# (rows, x, u) ↦ v with L*v = u, for a normal u at x of the set that the rows define.
MultiplierSolve: TypeAlias = Callable[[ComposedTerm, Array, Array], Array]


def opened(problem: Problem) -> Problem:
    """Replace each intersection by its sets."""
    return replaced(problem, parts_of)


def with_sums_opened(problem: Problem) -> Problem:
    """Replace each sum by its members, so that no solve is nested in another."""
    while any(term.is_sum for term in problem.terms):
        problem = replaced(problem, lambda term: term.parts() if term.is_sum else [term])
    return problem


def in_pieces(
    problem: Problem, wanted: Callable[[Term], object] = bool, solve: MultiplierSolve | None = None
) -> Problem:
    """Replace the wanted terms by their affine parts, their rows and what is left.

    With `solve`, the dual of a polyhedron can be taken to its rows.
    """
    return replaced(problem, lambda term: pieces_of(term) if wanted(term) else [term], solve)


def with_forward_steps(problem: Problem) -> Problem:
    """Turn the affine pieces, which no scheme takes as they are, into forward terms."""

    def split(term: Term) -> list[Term]:
        if not isinstance(term, AffineTerm):
            return [term]
        return [ForwardAffine([term], term.layout, None, Cache()).labelled(term.label)]

    return replaced(problem, split) if problem.affine else problem


def with_rows(problem: Problem) -> Problem:
    """Replace each projector that solves equations by those equations."""

    def split(term: Term) -> list[Term]:
        if term.equations is None:
            return [term]
        system, b = term.equations
        X = problem.layout
        zero = 0 * system.map.forward(np.zeros(math.prod(X.shape), X.dtype))
        target = zero if b is None else zero + b
        dtype = np.result_type(X.dtype, 1j if target.dtype.kind == "c" else 1.0)
        equations = rows(system.map, target, target, X, term.precision, dtype)
        if system.map.matrix() is None:
            equations.noise_of_map = max(part.noise for part in system.rows(X.dtype, None))
        return [equations.labelled(term.label)]

    return replaced(problem, split)


def replaced(
    problem: Problem, split: Callable[[Term], list[Term]], solve: MultiplierSolve | None = None
) -> Problem:
    """Replace each term by those that `split` makes of it, which have the same sum."""
    groups = [split(term) for term in problem.terms]

    def restore(x: Array, pairs: list[Pair]) -> list[Pair]:
        remaining = iter(pairs)
        return [
            _summed(term, group, [next(remaining) for _ in group], x)
            for term, group in zip(problem.terms, groups, strict=True)
        ]

    def lower(x: Array, pairs: list[Pair]) -> list[Pair]:
        found = zip(problem.terms, groups, pairs, strict=True)
        return [part for term, group, pair in found for part in _shared(term, group, pair, solve)]

    return problem.with_terms([piece for group in groups for piece in group], restore, lower)


def _summed(term: Term, group: list[Term], pairs: list[Pair], x: Array) -> Pair:
    """Return the pair of a term, from those of its pieces."""
    if group[0] is term:
        return pairs[0]
    first, *others = (piece.dual(pair, x) for piece, pair in zip(group, pairs, strict=True))
    has_rows = len(group) == 1 and isinstance(group[0], ComposedTerm)
    return Pair(x, sum(others, first), multiplier=pairs[0].dual if has_rows else None)


def _shared(term: Term, group: list[Term], pair: Pair, solve: MultiplierSolve | None) -> list[Pair]:
    """Return the pairs of a term's pieces. Those that are not affine act on separate entries."""
    if group[0] is term:
        return [pair]
    affine = [piece for piece in group if isinstance(piece, AffineTerm)]
    if len(affine) == len(group):
        return [NO_PAIR] * len(group)
    x = double(pair.point)
    u = double(pair.dual) - sum(piece.value(x) for piece in affine)

    def own(piece: Term) -> Pair:
        if not isinstance(piece, ComposedTerm):
            return Pair(x, u, pair.step)
        if piece.selects is not None:
            coefficients = piece.apply(piece.domain.apply_metric(u))
            return Pair(piece.apply(x), piece.codomain.solve_metric(coefficients))
        v = pair.multiplier if len(group) == 1 else None
        if v is None and term.equations is not None:
            v = multipliers(term.equations.system, u)
        elif v is None and piece.L.shape[0] == 1:
            length = piece.apply(piece.adjoint(np.ones(1), x.dtype))
            v = piece.apply(u) / np.where(length == 0, 1, length)
        elif v is None:
            assert solve is not None
            v = solve(piece, x, u)
        return Pair(piece.B.resolve(piece.apply(x), 1.0), v)

    return [own(piece) for piece in group]
