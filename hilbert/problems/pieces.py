"""Terms replaced by several with the same sum: the sets of an intersection, or their matrices."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ..arguments import Array
from ..resolvents.guards import blaming, named
from ..resolvents.prepared import AffineTerm, ComposedTerm, Pair, Prepared, Term, pieces_of, rows
from ..spaces.layout import Layout
from .problem import Problem


def opened(problem: Problem) -> Problem:
    """Replace each intersection by its sets."""
    return replaced(problem, parts_of)


def in_pieces(problem: Problem, wanted: Callable[[Any], object] = bool) -> Problem:
    """Replace the wanted terms by their affine parts, their rows and what is left."""
    return replaced(problem, lambda term: _relabelled(term, pieces_of) if wanted(term) else [term])


def with_rows(problem: Problem) -> Problem:
    """Replace each projector that solves equations by those equations."""

    def split(term: Any) -> list[Term]:
        if getattr(term, "equations", None) is None:
            return [term]
        (system, b), X = term.equations, problem.layout
        zero = 0 * system.map.forward(np.zeros(math.prod(X.shape), X.dtype))
        target = zero if b is None else zero + b
        dtype = np.result_type(X.dtype, 1j if target.dtype.kind == "c" else 1.0)
        return [replace(rows(system.map, target, target, X, dtype), label=term.label)]

    return replaced(problem, split)


def parts_of(term: Term) -> list[Term]:
    """Return the sets of an intersection, or else the term."""
    parts = getattr(term, "parts", None)
    return [term] if parts is None else _relabelled(term, lambda _: parts())


def dual_of(term: Term, pair: Pair, x: Array, layout: Layout) -> Array:
    """Return the u ∈ Ax that goes with a term's pair."""
    if isinstance(term, AffineTerm):
        return term.value(x, layout)
    return term.adjoint(pair.dual) if isinstance(term, ComposedTerm) else pair.dual


def _relabelled(term: Term, split: Callable[[Term], list[Term]]) -> list[Term]:
    with blaming(term.label):
        found = split(term)
    return [
        piece if piece.label.startswith(term.label)
        else named(piece, term.label) if isinstance(piece, Prepared)
        else replace(piece, label=": ".join(filter(None, [term.label, piece.label])))
        for piece in found
    ]  # fmt: skip


def replaced(problem: Problem, split: Callable[[Term], list[Term]]) -> Problem:
    """Replace each term by those that `split` makes of it, which have the same sum."""
    groups = [split(term) for term in problem.terms]

    def pairs(x: Array, found: list[Pair]) -> list[Pair]:
        remaining, joined = iter(found), []
        for term, group in zip(problem.terms, groups, strict=True):
            own = [next(remaining) for _ in group]
            if group[0] is term:
                joined.append(own[0])
                continue
            duals = [
                dual_of(A, pair, x, problem.layout) for A, pair in zip(group, own, strict=True)
            ]
            has_rows = len(group) == 1 and isinstance(group[0], ComposedTerm)
            joined.append(
                Pair(x, sum(duals[1:], duals[0]), multiplier=own[0].dual if has_rows else None)
            )
        return joined

    return problem.with_terms([piece for group in groups for piece in group], pairs)
