"""A problem linearised at its solution, which gives the derivative of a nested resolvent."""

from __future__ import annotations

from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from ..arguments import Array
from ..numerics.cache import Cache
from ..resolvents.derivative import Derivative
from ..resolvents.prepared import AffineTerm, ComposedTerm, ForwardTerm, Pair, Prepared, box
from ..spaces.layout import Layout
from .problem import Problem


def tangent(problem: Problem, pairs: list[Any]) -> tuple[Problem, bool] | None:
    """Replace each term by its derivative at its pair, and tell whether all are symmetric."""
    found = [_term(A, pair, problem.layout) for A, pair in zip(problem.terms, pairs, strict=True)]
    if not all(found):
        return None
    terms, symmetries = zip(*found, strict=True)
    return Problem(list(terms), problem.layout, problem.x, problem.weight, Cache()), all(symmetries)


def _term(term: Any, pair: Pair, layout: Layout) -> Any:
    if isinstance(term, AffineTerm):
        return replace(term, c=0 * term.c), term.is_gradient
    if isinstance(term, ForwardTerm):
        return None
    if isinstance(term, ComposedTerm):
        found = _term(term.B, pair, term.codomain)
        return found and (replace(term, B=found[0]), found[1])

    @lru_cache(maxsize=1)
    def at(step: float) -> Derivative | None:
        # J(y + step·v) = y at every step, so these are the resolvents of one linear operator.
        return term.derivative((pair.point + step * pair.dual).astype(layout.dtype), step)

    def resolve(d: Array, step: float) -> Array:
        J: Any = at(step)
        return J(d.ravel()).reshape(d.shape).astype(d.dtype, copy=False)

    if (J := at(float(np.max(pair.step)))) is None:
        return None
    if term.bounds is not None:
        free = np.where(np.broadcast_to(J.diagonal, pair.point.size) > 0, np.inf, 0.0)
        return box(-free.reshape(layout.shape), free.reshape(layout.shape), layout), True
    return Prepared(resolve, is_affine=True, noise=term.noise), J.is_symmetric
