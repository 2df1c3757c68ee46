"""The adjoint vectors for a batch of projections onto polyhedra, all at once.

Near a point, the projection is that onto the active constraints. With the inverse metric W cut down
to the entries that no bound holds, and the active rows L, a vector r splits into

    r = Ma + Lᵀμ + the duals of the bounds,  where (LWLᵀ)μ = LWr and a = W(r − Lᵀμ)

That gives the duals for r = M(x₀ − x), and the adjoint vectors for r = g. A constraint that holds
with equality counts as active, which at a kink gives one of the one-sided derivatives.
"""

from __future__ import annotations

from functools import reduce
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from ..arguments import Array
from ..linear.operator import as_map
from ..numerics import matrices
from ..objects import recipe_of
from ..resolvents.base import runs_own_code
from ..resolvents.equations import AffineSet, Kernel
from ..resolvents.recipes import arguments_of
from ..resolvents.sets import Box, HalfSpace, Simplex
from ..resolvents.terms import Composed
from ..solvers.nested import Polyhedron
from ..spaces.base import EUCLIDEAN
from ..spaces.blocks import NamedLayout
from ..spaces.layout import Layout
from .adjoints import Adjoints
from .arguments import stacked

# With more rows than this, a dense system for each point costs more than the point's own solve.
_MOST_ROWS = 300
# The points go in groups whose dense matrices hold about this many numbers.
_ENTRIES = 2**21
# The system for unit rows is solved with this shift, so that dependent rows raise no error.
_SHIFT = 1e-14
# If the shift leaves this residual for a random right side, the rows are dependent, or nearly so.
_DEPENDENT_RESIDUAL = 1e-8


class _Rows(NamedTuple):
    """lower ≤ Lx ≤ upper, with bounds for each point. For a box, L is None."""

    L: Array | None
    lower: Array
    upper: Array


def adjoints_of_batch(
    operators: list[Any], layout: Layout, X0: Array, X: Array, G: Array, error: float
) -> tuple[Array, list[Adjoints], Array] | None:
    """Return a, each operator's vectors, and the points whose active rows are dependent.

    The caller must compute the vectors of those points again. The whole result is None unless the
    sets are polyhedra with a few stored rows, in a diagonal metric.
    """
    is_plain = layout.dtype.kind != "c" and not isinstance(layout, NamedLayout)
    if not is_plain or layout.weights is None:
        return None
    parts = [_parts_of(C, layout) for C in operators]
    sets = [rows for own in parts for rows in own]
    if not all(parts) or sum(len(R.L) for R in sets if R.L is not None) > _MOST_ROWS:
        return None
    weights = layout.weights
    x0, x, g = (v.reshape(len(X), -1).astype(float) for v in (X0, X, G))
    lengths = np.sqrt(np.maximum(x0**2 @ weights, x**2 @ weights))
    entry_errors = error * lengths[:, np.newaxis] / np.sqrt(weights)

    active = [_is_active(R, x, entry_errors) for R in sets]
    active_bound_count = np.zeros_like(x)
    L = np.zeros((0, layout.size))
    is_active_row = np.zeros((len(x), 0))
    for R, held in zip(sets, active, strict=True):
        if R.L is None:
            active_bound_count += held
        else:
            L = np.vstack([L, R.L])
            is_active_row = np.hstack([is_active_row, held])
    W = (active_bound_count == 0) / weights
    right_sides = np.stack([weights * (x0 - x), g], axis=-1)
    multipliers, is_dependent = _multipliers(L, is_active_row, W, right_sides)
    remainder = (
        right_sides - L.T @ multipliers
    )  # Ma on free entries, and the bounds' duals on others
    a = W * remainder[..., 1]

    vectors = []
    first = 0
    for R, held in zip(sets, active, strict=True):
        if R.L is None:  # bounds that coincide share their dual
            duals = remainder * (held / np.maximum(active_bound_count, 1))[..., np.newaxis]
            inner = None
        else:
            own = multipliers[:, first : first + len(R.L)]
            first += len(R.L)
            duals = R.L.T @ own
            inner = Adjoints(x @ R.L.T, own[..., 0], a @ R.L.T, own[..., 1])
        whole = Adjoints(x, duals[..., 0], a, duals[..., 1], inner)
        vectors.append(whole.mapped(lambda v: v.reshape(X.shape)))
    each = iter(vectors)
    by_operator = [reduce(_with_both_duals, islice(each, len(own))) for own in parts]
    return a.reshape(X.shape), by_operator, np.flatnonzero(is_dependent)


def _with_both_duals(first: Adjoints, second: Adjoints) -> Adjoints:
    return Adjoints(first.y, first.u + second.u, first.a, first.p + second.p)


def _parts_of(C: Any, layout: Layout) -> list[_Rows]:
    """Return the boxes and rows whose intersection is C, or none if it is no such set."""
    if isinstance(C, Simplex) and not runs_own_code(C) and arguments_of(C)["axis"] is None:
        total = stacked(arguments_of(C)["total"], (1,))
        nonnegative = _Rows(None, np.array(0.0), np.array(np.inf))
        return [nonnegative, _Rows(np.ones((1, layout.size)), total, total)]
    rows = _rows_of(C, layout)
    return [] if rows is None else [rows]


def _rows_of(C: Any, layout: Layout) -> _Rows | None:
    own = arguments_of(C)
    if runs_own_code(C):
        return None
    if isinstance(C, Box):
        lower, upper = (
            stacked(own[name], layout.shape, broadcast=True) for name in ("lower", "upper")
        )
        return _Rows(None, lower.reshape(len(lower), -1), upper.reshape(len(upper), -1))
    if isinstance(C, HalfSpace):
        normal = stacked(own["normal"], layout.shape, broadcast=True).reshape(1, -1)
        return _Rows(normal * layout.weights, np.array(-np.inf), stacked(own["offset"], (1,)))
    if isinstance(C, Composed) and type(own["B"]) is Box and not runs_own_code(own["B"]):
        if own["L"].dimsd[1:] or recipe_of(C).keywords["shape"]:
            return None
        own = arguments_of(own["B"]) | {"A": own["L"]}
    elif not isinstance(C, AffineSet | Kernel | Polyhedron):
        return None
    A = as_map(own["A"])
    if (
        not A.is_stored
        or A.dtype.kind == "c"
        or A.codomain != EUCLIDEAN
        or not matrices.is_small(A.matrix())
    ):
        return None
    b = own.get("b", 0.0)
    lower, upper = (stacked(own.get(name, b), A.shape[:1]) for name in ("lower", "upper"))
    return _Rows(matrices.dense(A.matrix()).astype(float), lower, upper)


def _is_active(R: _Rows, x: Array, errors: Array) -> Array:
    if R.L is not None:
        x = x @ R.L.T
        errors = np.sqrt(errors**2 @ R.L.T**2)
    return (x <= R.lower + errors) | (x >= R.upper - errors)


def _multipliers(L: Array, active: Array, W: Array, sides: Array) -> tuple[Array, Array]:
    """Solve LWLᵀμ = LWr on the active rows, for each point and each of its right sides r.

    Also tell the points whose active rows are dependent, so that μ is not determined.
    """
    count, order = active.shape
    found = np.zeros((count, order, sides.shape[-1]))
    is_dependent = np.zeros(count, bool)
    width = max(_ENTRIES // max(L.size, order**2, 1), 1)
    probe = np.random.default_rng(0).uniform(1, 2, (order, 1))
    for first in range(0, count if order else 0, width):
        own = slice(first, first + width)
        weighted = L * W[own, np.newaxis]
        gram = (weighted.reshape(-1, L.shape[1]) @ L.T).reshape(-1, order, order)
        lengths = np.sqrt(np.einsum("kii->ki", gram))
        scales = (active[own] / np.where(lengths > 0, lengths, 1.0))[..., np.newaxis]
        gram *= scales * scales.swapaxes(1, 2)
        gram += np.eye(order) * (1 - active[own, np.newaxis])
        probes = np.broadcast_to(probe, scales.shape)
        right = np.concatenate([scales * (weighted @ sides[own]), probes], axis=-1)
        solution = np.linalg.solve(gram + _SHIFT * np.eye(order), right)
        # The shift leaves a residual that is large only along the kernel of the Gram matrix.
        is_dependent[own] = _SHIFT * np.abs(solution[..., -1]).max(axis=1) > _DEPENDENT_RESIDUAL
        found[own] = scales * solution[..., :-1]
    return found, is_dependent
