"""Errors of x that a Newton correction does not show, because F′ is singular.

The least-squares correction then leaves a part r of F, which is the projection of F on the singular
directions. Rounding errors t in the entries of F explain it if ‖r‖² ≤ Σtᵢ|rᵢ|.
"""

from __future__ import annotations

import numpy as np

from ...arguments import Array
from .conditions import ROUNDINGS, Conditions, Point
from .correction import Correction

# Below this share of the others, the weights of one sign may be rounding errors.
_NEGLIGIBLE = 0.1


def _unexplained(conditions: Conditions, r: Array, t: Array, sizes: Array) -> float:
    """Return the largest entry of r over its size, or 0 if rounding errors explain r."""
    layout = conditions.form.layout
    shares = np.abs(r) / sizes
    is_explained = layout.total(np.sum(shares * (shares - t / sizes))) <= 0
    return 0.0 if is_explained else layout.largest(shares)


def stationarity_in_kernel(conditions: Conditions, correction: Correction) -> float:
    """Return what is left of the stationarity residual.

    It is the slope of the objective along a direction with no curvature, as on a nearly flat edge.
    However small it is, x* lies as far along that direction as the next kink.
    """
    form = conditions.form
    inexact = [block for block in form.blocks if block.bounds is None]
    errors = ROUNDINGS / 2 * conditions.noise.stationarity
    errors += form.gathered(conditions.penalty * conditions.rounding.primal, inexact)
    slope = correction.singular_residual[: form.columns]
    return _unexplained(conditions, slope, errors, conditions.stationarity_scale)


def gap(conditions: Conditions, point: Point, correction: Correction) -> tuple[float, float]:
    """Return what is left of the primal residual, and its part where curved sets touch.

    It is a gap between sets with parallel normals. Between planes it moves x no further than its
    width. Where curved sets touch, it moves x by the root of that.
    """
    form = conditions.form
    left = correction.singular_residual[form.columns :]
    is_curved = np.zeros(form.rows, bool)
    for block in form.blocks:
        is_curved[block.span] = block.B.is_set and not (block.bounds or block.B.is_flat)
    errors = ROUNDINGS * conditions.noise.primal
    width = _unexplained(conditions, left, errors, conditions.primal_scale)
    if not width or _has_both_signs(conditions, point, left):
        return width, 0.0
    return width, _unexplained(conditions, left * is_curved, errors, conditions.primal_scale)


def _has_both_signs(conditions: Conditions, point: Point, left: Array) -> bool:
    """Tell whether `left` combines the outer normals with weights of both signs.

    The normals of sets that touch cancel with weights of one sign. With both, the constraints are
    only dependent, as on a mesh with more elements than nodes, and one of them can be released.
    """
    form = conditions.form
    weights = [np.zeros(0)]
    for block in form.blocks:
        if block.B.is_set and not block.B.is_flat:
            normal = (point.w - point.y)[block.span]
            if block.bounds is not None:
                normal = normal * (block.bounds[0] < block.bounds[1])
            labels = block.B.groups().ravel()
            lengths = np.sqrt(np.bincount(labels, np.abs(normal) ** 2))
            products = np.bincount(labels, (normal.conj() * left[block.span]).real)
            weights.append(products[lengths > 0] / lengths[lengths > 0])
    joined = np.concatenate(weights)
    sums = form.layout.total(np.array([joined[joined > 0].sum(), -joined[joined < 0].sum()]))
    return bool(sums.min() > _NEGLIGIBLE * sums.max())
