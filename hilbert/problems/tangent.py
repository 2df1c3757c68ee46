"""A problem linearised at its solution, which gives the derivative of a nested resolvent."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..arguments import Array
from ..numerics.cache import Cache
from ..resolvents.derivative import Derivative
from ..resolvents.prepared import Bounds, Pair, Prepared, Step, Term
from .problem import Problem


class Tangent(Prepared):
    """The linear operator that touches the graph of `inner` at a pair (y, v).

    J(y + step·v) = y at every step, so the derivatives of J there are its resolvents.
    """

    is_affine = True

    def __init__(self, inner: Prepared, pair: Pair) -> None:
        super().__init__(inner.layout)
        self.inner = inner
        self.pair = pair
        self._latest = Cache()

    def derivative(self, x: Array, step: Step) -> Derivative | None:
        def build() -> Derivative | None:
            point = self.pair.point + step * self.pair.dual
            return self.inner.derivative(point.astype(self.layout.dtype), step)

        return self._latest.get("derivative", build, step)

    def resolve(self, x: Array, step: Step) -> Array:
        J = self.derivative(x, step)
        assert J is not None
        return J(x.ravel()).reshape(x.shape).astype(x.dtype, copy=False)

    def noise(self) -> float:
        return self.inner.noise()


def tangent(problem: Problem, pairs: list[Pair]) -> tuple[Problem, bool] | None:
    """Replace each term by its derivative at its pair, and tell whether all are symmetric."""
    if problem.forward:
        return None
    terms: list[Term] = [replace(term, c=0 * term.c, b=None) for term in problem.affine]
    is_symmetric = all(term.is_gradient for term in problem.affine)
    own = dict(zip(problem.terms, pairs, strict=True))
    for term in problem.set_valued:
        pair = own[term]
        B: Prepared = Tangent(term.B, pair)
        if (J := B.derivative(pair.point, float(np.max(pair.step)))) is None:
            return None
        if term.B.bounds is not None:
            free = np.where(np.broadcast_to(J.diagonal, pair.point.size) > 0, np.inf, 0.0)
            B = Bounds(-free.reshape(B.layout.shape), free.reshape(B.layout.shape), B.layout)
        terms.append(term.with_inner(B))
        is_symmetric &= J.is_symmetric
    return Problem(terms, problem.layout, problem.x, problem.weight, Cache()), is_symmetric
