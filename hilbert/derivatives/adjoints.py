"""What the gradients with respect to one operator's arguments are made from.

At the solution, operator i has a point y and a dual uᵢ on its graph. The transposed solve gives an
adjoint point a and adjoint duals pᵢ, such that each (a, pᵢ) lies on the transpose of the linearised
graph, and

    Σpᵢ = g for a zero of the sum,  Ma + Σpᵢ = g for a projection in the metric M

Suppose that a change of an operator's arguments moves its graph so that (y + δy, u + δu) lies on
the new one. Then the loss changes by Re(pᴴδy − aᴴδu), to first order.

For example, a box has a = 0 in the entries that a bound holds, and p = 0 in the others. A change of
an active bound is a δy, so the gradient for that bound is p.

Duals are covectors here: the metric times the vectors that the solvers hold.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..arguments import Array, Map
from ..resolvents.mapped import ComposedTerm
from ..resolvents.prepared import NO_PAIR, Pair, Term
from ..spaces.layout import Layout


class Adjoints(NamedTuple):
    """The four vectors of an operator. Each has a first axis that runs over the points of a batch.

    If the operator has a map L, then `rows` has the vectors on the side of Lx, whose duals are the
    multipliers. Those of a composition are all that is needed of it besides y and a.
    """

    y: Array
    u: Array
    a: Array
    p: Array
    rows: Adjoints | None = None

    def mapped(self, function: Map) -> Adjoints:
        """Apply a function, such as the choice of a block, to the four vectors."""
        return Adjoints(*map(function, self[:4]), self.rows)  # type: ignore[arg-type, call-arg]


def of_pairs(
    term: Term, layout: Layout, x: Array, a: Array, primal: Pair, adjoint: Pair
) -> Adjoints:
    """Return a term's vectors at one point, from its pairs in the two solutions.

    Zeros stand for the vectors that no rule reads: u and p of a forward term or a composition, and
    y and a on the rows of a set of equations or inequalities.
    """

    def stack(y: Array, u: Array, a: Array, p: Array, X: Layout | None = None) -> Adjoints:
        u, p = (v if X is None else X.apply_metric(v) for v in (u, p))
        return Adjoints(y[np.newaxis], u[np.newaxis], a[np.newaxis], p[np.newaxis])

    zero = np.zeros_like(a)
    if primal is NO_PAIR or adjoint is NO_PAIR:
        return stack(x, zero, a, zero)
    if isinstance(term, ComposedTerm):
        rows = stack(primal.point, primal.dual, adjoint.point, adjoint.dual, term.codomain)
        return stack(x, zero, a, zero)._replace(rows=rows)
    whole = stack(primal.point, primal.dual, a, adjoint.dual, layout)
    if primal.multiplier is None or adjoint.multiplier is None:
        return whole
    unknown = np.zeros_like(primal.multiplier)
    return whole._replace(rows=stack(unknown, primal.multiplier, unknown, adjoint.multiplier))


def joined(parts: Sequence[Adjoints]) -> Adjoints:
    """Return the vectors of several points as one stack."""
    y, u, a, p = map(np.concatenate, zip(*(part[:4] for part in parts), strict=True))
    rows = [part.rows for part in parts if part.rows is not None]
    return Adjoints(y, u, a, p, joined(rows) if len(rows) == len(parts) else None)
