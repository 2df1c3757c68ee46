"""MINRES (Paige and Saunders) for a symmetric map, which may be singular.

SciPy's stops on ‖r‖/(‖A‖‖x‖). That is small for the long x of a system with no solution too.
"""

from __future__ import annotations

import math

import numpy as np

from ..arguments import Array, Map
from ..numerics.vectors import add_scaled, dot

# The residual counts as lying in the kernel when ‖Ar‖ is below this share of ‖A‖‖r‖. The
# recurrences cannot resolve much less.
_IN_KERNEL = 1e-8


def minres(apply: Map, b: Array, rtol: float, most: int) -> Array:
    """Return an x with ‖b − Ax‖ ≤ rtol·‖b‖, or the best that `most` products can give."""
    x = np.zeros_like(b)
    residual = math.sqrt(dot(b, b))
    target = rtol * residual
    v = b / residual
    v_before, w, w_before = np.zeros((3, *b.shape), b.dtype)
    beta = size = 0.0
    cosine, sine = -1.0, 0.0  # of the last rotation
    lower = corner = 0.0  # what the rotations so far have left in the next column
    for _ in range(most):
        following = add_scaled(apply(v), -beta, v_before)
        alpha = dot(v, following)
        add_scaled(following, -alpha, v)
        beta = math.sqrt(dot(following, following))
        size = max(size, math.hypot(alpha, beta))

        second = corner
        first = cosine * lower + sine * alpha
        diagonal = sine * lower - cosine * alpha
        corner = sine * beta
        lower = -cosine * beta
        if math.hypot(diagonal, lower) <= _IN_KERNEL * size:
            break
        pivot = math.hypot(diagonal, beta)
        cosine = diagonal / pivot
        sine = beta / pivot

        w_before *= -second
        w_before += v
        w, w_before = add_scaled(w_before, -first, w), w
        w /= pivot
        add_scaled(x, cosine * residual, w)
        residual *= sine
        if residual <= target:
            break
        v_before, v = v, np.divide(following, beta, out=following)
    return x
