"""Errors of x that a Newton correction does not show, because F′ is singular.

The least-squares correction then leaves a part of F. Both functions say how far, relative to x,
that part could move the solution, and are 0 if rounding errors explain it.
"""

from __future__ import annotations

import numpy as np

from .conditions import ROUNDINGS, Conditions
from .correction import Correction


def along_flat_directions(conditions: Conditions, correction: Correction, trust: float) -> float:
    """Judge what is left of the stationarity residual, as on a nearly flat edge.

    It is a force r along a direction p with no curvature. Errors t in the entries explain it if
    −⟨r, p⟩ ≤ Σtᵢ|pᵢ|. With matrices and boxes, those are rounding errors. Other terms may hold
    large constants, and so are right only to the share `trust`.
    """
    form = conditions.form
    errors = ROUNDINGS / 2 * conditions.noise.stationarity
    others = [block for block in form.blocks if block.bounds is None]
    if others or form.G.forward:
        errors += trust * conditions.column_sizes
        errors += form.gathered(conditions.penalty * conditions.rounding.primal, others)
    inner = form.layout.coordinates.inner
    p = correction.drift
    descent = -inner(correction.residual[: form.columns], p)
    if descent <= (explained := inner(errors, np.abs(p))):
        return 0.0
    return (1 - explained / descent) * form.layout.largest(np.abs(p) / conditions.x_sizes)


def along_touching_sets(conditions: Conditions, correction: Correction) -> float:
    """Judge what is left of the primal residual: a gap between sets with parallel normals.

    Between planes it moves x no further than its width. Where curved sets touch, it is the root.
    """
    form = conditions.form
    gaps = np.abs(correction.residual[form.columns :]) - ROUNDINGS * conditions.noise.primal
    gaps /= conditions.row_sizes
    curved = [b for b in form.blocks if b.B.is_set and not (b.bounds or b.B.is_flat)]
    return form.layout.largest(form.joined([gaps[block.span] for block in curved])) ** 0.5
