"""Projection onto a simplex in a diagonal metric.

One long vector is cut down in each round. Many short ones keep their shape, and get a mask.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ..arguments import Array
from .vectors import dot, double


def onto_simplex(x: Array, total: float, weights: Array | None) -> Array:
    """Return max(x − t/w, 0) with the t that makes it sum to `total`.

    Each round drops the entries that the last t has cut off, which only raises t (Michelot).
    """
    keys = double(x if weights is None else x * weights).ravel()
    keys = keys - keys.max()  # so that a huge x does not swallow the total
    kept, shares = keys, None if weights is None else 1 / weights.ravel()
    while True:
        if shares is None:
            level = (kept.sum() - total) / kept.size
        else:
            level = (dot(kept, shares) - total) / shares.sum()
        above = kept >= min(level, 0.0)
        if above.all() or not np.isfinite(level):
            break
        kept, shares = kept[above], shares if shares is None else shares[above]
    y = np.maximum(keys - level, 0).reshape(x.shape)
    return y if weights is None else y / weights


def onto_simplices(x: Array, total: Array | float, weights: Array | None, axis: Any) -> Array:
    """Do `onto_simplex` to each vector along an axis, or along several."""
    shares = np.ones(x.shape) if weights is None else 1 / weights
    keys = double(x) / shares
    keys -= keys.max(axis, keepdims=True)
    kept = np.ones(x.shape, bool)
    while True:
        sums = [(kept * a).sum(axis, keepdims=True) for a in (keys * shares, shares)]
        level = (sums[0] - total) / sums[1]
        above = kept & ~(keys < np.minimum(level, 0.0))
        if np.array_equal(above, kept):
            return np.maximum(keys - level, 0) * shares
        kept = above
